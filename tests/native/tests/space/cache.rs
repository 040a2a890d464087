// SPDX-License-Identifier: GPL-2.0

//! One file with a page cache, which calls the engine as the module does.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use kinfs_core::engine::file::data::{self, Part, Zeroing};
use kinfs_core::engine::file::in_flight::{self, Write, Writer};
use kinfs_core::engine::file::truncate;
use kinfs_core::engine::inode::STORE_CREDITS;
use kinfs_core::engine::map::Extent;
use kinfs_core::engine::{Credits, Error, Inode, Result, Transaction};
use kinfs_core::image::Image;
use kinfs_core::ondisk::{Block, FileBlock};
use kinfs_tests::tree::Fs;

/// What a block holds: the number of the write that filled it, or 0.
pub type Tag = u64;

/// A write that has been sent to the device.
pub struct Flight {
    writer: Writer,
    blocks: Range<u32>,
    start: Block,
    /// What the device has yet to store.
    tags: Option<Vec<Tag>>,
}

pub struct File {
    pub inode: Inode,
    /// The size in blocks, as readers see it.
    pub size: u32,
    /// What every accepted write has put in each block.
    pub contents: BTreeMap<u32, Tag>,
    pub dirty: BTreeSet<u32>,
    pub flights: Vec<Flight>,
    pub zeroings: u64,
    writes: usize,
}

fn blocks(range: &Range<u32>) -> Range<FileBlock> {
    FileBlock(range.start)..FileBlock(range.end)
}

fn bytes(fs: &Fs, blocks: u32) -> u64 {
    u64::from(blocks) << fs.geometry().block_bits()
}

fn store(fs: &Fs, start: Block, tags: &[Tag]) {
    let block = |tag: &Tag| tag.to_le_bytes().repeat(fs.geometry().block_size() / 8);
    let data: Vec<_> = tags.iter().flat_map(block).collect();
    fs.store().write_data(start, &data).unwrap();
}

fn zero(fs: &Fs, extent: Extent) {
    store(fs, extent.start, &vec![0; extent.len as usize]);
}

/// What the device shows of a block of `inode`.
pub fn stored(fs: &Fs, inode: &Inode, block: u32) -> Tag {
    let mut tag = [0; 8];
    match data::lookup(fs, inode, FileBlock(block)).unwrap() {
        Part::Mapped(extent) if !extent.unwritten => {
            fs.store().read_data(extent.start, &mut tag).unwrap();
        }
        _ => {}
    }
    Tag::from_le_bytes(tag)
}

impl File {
    pub fn new(inode: Inode) -> Self {
        Self {
            inode,
            size: 0,
            contents: BTreeMap::new(),
            dirty: BTreeSet::new(),
            flights: Vec::new(),
            zeroings: 0,
            writes: 0,
        }
    }

    fn change<T>(
        &mut self,
        fs: &Fs,
        credits: Credits,
        mut work: impl FnMut(&Transaction<'_, Image>, &mut Inode) -> Result<T>,
    ) -> Result<T> {
        fs.transact_with_retry(credits, |tx| work(tx, &mut self.inode))
    }

    pub fn part(&self, fs: &Fs, block: u32) -> Part {
        data::lookup(fs, &self.inode, FileBlock(block)).unwrap()
    }

    /// Writes as much of `range` to the cache as is accepted. Only a hole can refuse.
    pub fn write(&mut self, fs: &Fs, range: Range<u32>, tag: Tag) {
        for block in range.clone() {
            if let Part::Hole(len) = self.part(fs, block) {
                let wanted = len.min(range.end - block);
                match data::delay(fs, &mut self.inode, FileBlock(block), wanted) {
                    Err(Error::NoSpace) => return,
                    other => other.unwrap(),
                };
            }
            self.contents.insert(block, tag);
            self.dirty.insert(block);
            self.size = self.size.max(block + 1);
        }
    }

    /// Sends up to `most` dirty blocks from `first` on. As in the kernel, none is sent twice at once.
    pub fn start_writeback(&mut self, fs: &Fs, first: u32, most: u32) {
        let is_ready = |file: &Self, block: &u32| {
            file.dirty.contains(block) && !file.flights.iter().any(|it| it.blocks.contains(block))
        };
        if !is_ready(self, &first) {
            return;
        }
        let extent = loop {
            match self.part(fs, first) {
                Part::Mapped(extent) => break extent,
                part => assert!(matches!(part, Part::Delayed(_)), "{part:?} is dirty"),
            }
            let range = blocks(&(first..first + 1));
            let allocated = self.change(fs, data::credits(fs), |tx, inode| {
                data::allocate(tx, inode, range.clone(), false)
            });
            allocated.expect("an accepted write gets no blocks");
        };
        let run = (first..first + most.min(extent.len)).take_while(|block| is_ready(self, block));
        let range = first..first + run.count() as u32;
        let write = self.new_write(&range);
        if extent.unwritten {
            self.begin(fs, &write);
        }
        self.dirty.retain(|block| !range.contains(block));
        self.send(write, extent);
    }

    fn new_write(&mut self, range: &Range<u32>) -> Write {
        self.writes += 1;
        Write {
            writer: Writer(self.writes),
            blocks: blocks(range),
            is_new: false,
            extends: false,
        }
    }

    fn begin(&mut self, fs: &Fs, write: &Write) {
        let size = bytes(fs, self.size);
        while let Some(part) = in_flight::begin_or_zero(fs, &mut self.inode, write, size).unwrap() {
            zero(fs, part);
            self.zeroings += 1;
            let marked = self.change(fs, in_flight::zeroed_credits(fs), |tx, inode| {
                in_flight::mark_zeroed(tx, inode, write, size, part)
            });
            marked.expect("an accepted write cannot begin");
        }
    }

    fn send(&mut self, write: Write, extent: Extent) {
        let blocks = write.blocks.start.0..write.blocks.end.0;
        self.flights.push(Flight {
            writer: write.writer,
            start: extent.start,
            tags: Some(blocks.clone().map(|block| self.contents[&block]).collect()),
            blocks,
        });
    }

    /// Sends a direct write into owned blocks inside the file, unless it has to use the cache.
    pub fn write_direct(&mut self, fs: &Fs, range: Range<u32>, tag: Tag) {
        let Part::Mapped(extent) = self.part(fs, range.start) else {
            return;
        };
        let range = range.start..range.end.min(extent.end().0).min(self.size);
        if range.is_empty() {
            return;
        }
        self.write_out(fs, range.clone());
        let write = self.new_write(&range);
        if extent.unwritten && in_flight::begin(fs, &mut self.inode, write.clone()).is_err() {
            return self.write(fs, range, tag);
        }
        self.contents.extend(range.map(|block| (block, tag)));
        self.send(write, extent);
    }

    /// Has the device store a write, or if it has, ends that.
    pub fn advance(&mut self, fs: &Fs, index: usize) {
        let flight = &mut self.flights[index];
        if let Some(tags) = flight.tags.take() {
            return store(fs, flight.start, &tags);
        }
        let flight = self.flights.remove(index);
        let mut rest = bytes(fs, flight.blocks.start)..bytes(fs, flight.blocks.end);
        while !rest.is_empty() {
            let marked = self.change(fs, data::credits(fs), |tx, inode| {
                data::mark_written(tx, inode, rest.clone())
            });
            rest.start = marked.expect("a write cannot be marked");
        }
        in_flight::end(fs, &mut self.inode, flight.writer);
    }

    /// Writes out `range`, and waits.
    pub fn write_out(&mut self, fs: &Fs, range: Range<u32>) {
        let overlaps = |it: &Flight| it.blocks.start < range.end && range.start < it.blocks.end;
        loop {
            if let Some(index) = self.flights.iter().position(overlaps) {
                self.advance(fs, index);
            } else if let Some(&first) = self.dirty.range(range.clone()).next() {
                self.start_writeback(fs, first, range.end - first);
            } else {
                return;
            }
        }
    }

    /// Says whether all of `range` has blocks now.
    pub fn fallocate(&mut self, fs: &Fs, range: Range<u32>, keep_size: bool) -> bool {
        let Range { mut start, end } = blocks(&range);
        while start < end {
            let step = |tx: &Transaction<'_, Image>, inode: &mut _| match keep_size {
                true => data::preallocate(tx, inode, start..end),
                false => data::allocate(tx, inode, start..end, true),
            };
            start = match self.change(fs, data::preallocate_credits(fs), step) {
                Err(Error::NoSpace) => return false,
                other => other.unwrap(),
            };
        }
        if !keep_size && range.end > self.size {
            self.size = range.end;
            self.inode.record.size = bytes(fs, range.end);
            (self.change(fs, STORE_CREDITS, |tx, inode| tx.store_inode(inode))).unwrap();
        }
        true
    }

    /// Zeroes the blocks of `range` that the file owns, which cannot fail.
    pub fn zero(&mut self, fs: &Fs, range: Range<u32>) {
        self.write_out(fs, range.clone());
        let mut rest = blocks(&range);
        while !rest.is_empty() {
            let step = self.change(fs, data::credits(fs), |tx, inode| {
                data::zero(tx, inode, rest.clone())
            });
            rest.start = match step.unwrap() {
                Zeroing::Reached(block) => block,
                Zeroing::Overwrite(extent) => {
                    zero(fs, extent);
                    extent.end()
                }
            };
        }
        self.contents.retain(|block, _| !range.contains(block));
    }

    /// Runs `step` until it is done, after writing all out if it meets `NoSpace` the first time.
    fn free(
        &mut self,
        fs: &Fs,
        step: impl Fn(&Transaction<'_, Image>, &mut Inode) -> Result<bool>,
    ) -> Result {
        let run = |file: &mut Self| {
            while !file.change(fs, data::remove_credits(fs), &step)? {}
            Ok(())
        };
        run(self).or_else(|error: Error| {
            assert_eq!(error, Error::NoSpace);
            self.write_out(fs, 0..u32::MAX);
            run(self)
        })
    }

    /// A hole that is refused may have been punched in part.
    pub fn punch(&mut self, fs: &Fs, range: Range<u32>) {
        self.write_out(fs, range.clone());
        let _ = self.free(fs, |tx, inode| data::punch(tx, inode, blocks(&range)));
        for block in range {
            if matches!(self.part(fs, block), Part::Hole(_)) {
                self.contents.remove(&block);
            }
        }
    }

    pub fn truncate(&mut self, fs: &Fs, size: u32) {
        self.dirty.split_off(&size);
        self.write_out(fs, size..u32::MAX);
        self.contents.split_off(&size);
        self.size = size;
        let sizes = (self.inode.record.size, bytes(fs, size));
        let truncated = self.free(fs, |tx, inode| truncate::step(tx, inode, sizes));
        truncated.expect("a truncation needs space");
    }
}
