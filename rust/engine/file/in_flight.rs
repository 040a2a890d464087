// SPDX-License-Identifier: GPL-2.0

//! Writes to unwritten blocks, from just before the device gets them until they are marked written.
//!
//! Marking part of an extent cuts it, and the tree may need a node for that. So a write
//! [begins](begin) by reserving nodes for a cut before and after each of its blocks.
//!
//! If the volume has none to give, the unwritten extent is zeroed and marked written whole, and the
//! write becomes an overwrite. The blocks of writes that are in flight are spared: the zeroing stops
//! at their ends, where their reservations pay for a cut. Nothing ever waits for another write.
//!
//! An append to the page cache is in flight too, for as long as it copies into unwritten blocks past
//! the file's end. Writeback can therefore tell which blocks out there nobody counts on.

use core::ops::Range;

use super::data;
use crate::engine::map::{self, Extent, Funds};
use crate::engine::volume::counters::Claim;
use crate::engine::{Credits, Error, Inode, Result, Store, Transaction, Volume};
use crate::ondisk::extent::MAX_DEPTH;
use crate::ondisk::FileBlock;
use crate::runtime::Vec;

/// Tells a write from the others that are in flight.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Writer(pub usize);

impl Writer {
    /// The append to the page cache. It holds `i_rwsem` exclusively, so there is only one.
    pub const APPEND: Self = Self(0);
}

/// A write, or the part of one that lies in one extent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Write {
    /// Whose it is.
    pub writer: Writer,
    /// Where in the file it goes.
    pub blocks: Range<FileBlock>,
    /// The blocks were allocated for it, and so are to be freed if it fails.
    pub is_new: bool,
    /// It goes past the file's last block, so it also pays for a cut at the old end of the file.
    pub extends: bool,
}

impl Write {
    fn cuts(&self) -> u64 {
        u64::from(self.blocks.end.since(self.blocks.start)) + 1 + u64::from(self.extends)
    }

    fn overlaps(&self, blocks: &Range<FileBlock>) -> bool {
        self.blocks.start < blocks.end && blocks.start < self.blocks.end
    }
}

/// One inode's writes in flight.
#[derive(Debug, Default)]
pub struct InFlight {
    /// A hash table by writer: scattered writeback can have tens of thousands in flight.
    buckets: Vec<Vec<Write>>,
    len: usize,
    cuts: u64,
}

impl InFlight {
    /// The most times that marking them written can cut an extent.
    pub(in crate::engine) fn cuts(&self) -> u64 {
        self.cuts
    }

    fn writes(&self) -> impl Iterator<Item = &Write> {
        self.buckets.iter().flat_map(|bucket| bucket.iter())
    }

    fn bucket_of(&self, writer: Writer) -> usize {
        const MIX: u64 = 0x9e37_79b9_7f4a_7c15;
        ((writer.0 as u64).wrapping_mul(MIX) >> u32::BITS) as usize % self.buckets.len().max(1)
    }

    /// The bucket that has the writes of `writer`, in the order that they began.
    fn bucket(&mut self, writer: Writer) -> Option<&mut Vec<Write>> {
        let index = self.bucket_of(writer);
        self.buckets.get_mut(index)
    }

    fn push(&mut self, write: Write) -> Result {
        let cuts = write.cuts();
        (self.bucket(write.writer).ok_or(Error::NoMemory)?).push(write)?;
        (self.len, self.cuts) = (self.len + 1, self.cuts + cuts);
        Ok(())
    }

    fn add(&mut self, write: Write) -> Result {
        const LOAD: usize = 32;
        if self.len == LOAD * self.buckets.len() {
            // Without memory for a larger table, the buckets only get longer.
            if let Ok(larger) = self.with_buckets((4 * self.buckets.len()).max(1)) {
                *self = larger;
            }
        }
        self.push(write)
    }

    fn with_buckets(&self, count: usize) -> Result<Self> {
        let mut copy = Self::default();
        (0..count).try_for_each(|_| copy.buckets.push(Vec::new()))?;
        self.writes()
            .try_for_each(|write| copy.push(write.clone()))?;
        Ok(copy)
    }

    /// The widest range around `block` that no write touches, or else where one that holds it ends.
    fn gap_around(&self, block: FileBlock) -> core::result::Result<Range<FileBlock>, FileBlock> {
        let mut gap = FileBlock(0)..FileBlock::END;
        for Write { blocks, .. } in self.writes() {
            if blocks.end <= block {
                gap.start = gap.start.max(blocks.end);
            } else if blocks.start > block {
                gap.end = gap.end.min(blocks.start);
            } else {
                return Err(blocks.end);
            }
        }
        Ok(gap)
    }
}

/// Reserves the nodes for `write` and notes that it is in flight, or changes nothing.
pub fn begin<S: Store>(volume: &Volume<S>, inode: &mut Inode, write: Write) -> Result {
    map::cover(volume, inode, write.cuts(), Claim::InFlight)?;
    let added = inode.in_flight.add(write);
    added.inspect_err(|_| map::trim_reservation(volume, inode))
}

/// Like [`begin`], but without nodes it returns blocks that have to be zeroed first.
///
/// The caller zeroes them before it unlocks the inode, calls [`mark_zeroed`], and asks again. The
/// file is `size` bytes long, and the write lies within those.
pub fn begin_or_zero<S: Store>(
    volume: &Volume<S>,
    inode: &mut Inode,
    write: &Write,
    size: u64,
) -> Result<Option<Extent>> {
    match begin(volume, inode, write.clone()) {
        Err(Error::NoSpace) => {}
        begun => return begun.map(|()| None),
    }
    match next_to_zero(volume, inode, write, size)? {
        Some((part, _)) => Ok(Some(part)),
        // What is still unwritten is in other writes, whose cuts are reserved.
        None => inode.in_flight.add(write.clone()).map(|()| None),
    }
}

/// The next blocks to zero for `write`, and those of their extent that lie beyond the file's end.
///
/// The caller has read `size` with the inode locked.
fn next_to_zero<S: Store>(
    volume: &Volume<S>,
    inode: &Inode,
    write: &Write,
    size: u64,
) -> Result<Option<(Extent, Option<Extent>)>> {
    let eof = data::blocks_touching(volume.geometry(), &(0..size.max(inode.record.size))).end;
    let mut at = write.blocks.start;
    while at < write.blocks.end.min(eof) {
        at = match (
            inode.in_flight.gap_around(at),
            map::extent_at(volume, inode, at)?,
        ) {
            (Err(end), _) => end,
            (Ok(gap), Some(extent)) if extent.unwritten => {
                let beyond = map::clip(extent, eof..FileBlock::END).filter(|_| eof < gap.end);
                if beyond.is_some() {
                    let is_idle = |other: &&Extent| {
                        let gap = inode.in_flight.gap_around(other.logical);
                        gap.is_ok_and(|gap| other.end() <= gap.end.min(eof))
                    };
                    let candidates = map::merge_candidates(volume, inode, at)?;
                    if let Some(&other) = candidates.iter().find(is_idle) {
                        return Ok(Some((other, None)));
                    }
                }
                let part = map::clip(extent, gap.start..gap.end.min(eof));
                return Ok(part.map(|part| (part, beyond)));
            }
            (Ok(_), extent) => extent.map_or(at.plus(1), Extent::end),
        };
    }
    Ok(None)
}

/// Journal credits for [`mark_zeroed`]: one conversion, and the two removals of its last resort.
pub fn zeroed_credits<S: Store>(volume: &Volume<S>) -> Credits {
    data::credits(volume) + map::remove_credits(volume).times(2)
}

/// Marks the blocks that [`begin_or_zero`] gave as written, and stores the inode.
///
/// It does nothing if other writes have changed meanwhile what has to be zeroed.
pub fn mark_zeroed<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    write: &Write,
    size: u64,
    zeroed: Extent,
) -> Result {
    tx.pin_inode(inode)?;
    let is_zeroed = |part: Extent| map::clip(zeroed, part.logical..part.end()) == Some(part);
    let next = next_to_zero(tx, inode, write, size)?;
    let Some((part, beyond)) = next.filter(|&(part, _)| is_zeroed(part)) else {
        return Ok(());
    };
    let written = Extent {
        unwritten: false,
        ..part
    };
    let is_extended =
        (inode.in_flight.writes()).any(|other| other.blocks.end > part.end() && other.extends);
    let marked = match beyond.filter(|_| !is_extended) {
        None => map::replace_with(tx, inode, written, Funds::Reserved).map(|()| true),
        Some(beyond) => cut_at_end(tx, inode, written, beyond),
    };
    if marked == Ok(true) {
        let end = u64::from(part.end().0) << tx.geometry().block_bits();
        inode.raise_disksize(end.min(size));
    }
    tx.store_inode(inode)?;
    marked.map(drop)
}

/// Tries to make `written` an extent, where that leaves the blocks `beyond` the file's end another.
///
/// A leaf that kinfs preallocated has room for that. In any other, the last resort is to give up
/// the last blocks of `beyond`, which become the nodes. If a rule takes those, all of them go. No
/// write is using them: it would be in flight, and pay for this cut.
fn cut_at_end<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    written: Extent,
    beyond: Extent,
) -> Result<bool> {
    let last_few = FileBlock(beyond.end().0 - beyond.len.min(MAX_DEPTH.into()));
    for given_up in [last_few..beyond.end(), beyond.logical..last_few] {
        match map::replace_with(tx, inode, written, Funds::SpareEntry) {
            Err(Error::NoSpace) if !tx.starved.get() => map::remove(tx, inode, given_up)?,
            replaced => return replaced.map(|()| true),
        };
    }
    Ok(false)
}

/// Takes the last range of blocks that were allocated for `writer`, and are still to be freed.
pub fn take_new(inode: &mut Inode, writer: Writer) -> Option<Range<FileBlock>> {
    let mut writes = inode.in_flight.bucket(writer)?.iter_mut();
    let write = writes.rfind(|write| write.writer == writer && write.is_new)?;
    write.is_new = false;
    Some(write.blocks.clone())
}

/// Whether `writer` has a write in flight.
pub fn has(inode: &Inode, writer: Writer) -> bool {
    let bucket = (inode.in_flight.buckets).get(inode.in_flight.bucket_of(writer));
    bucket.is_some_and(|bucket| bucket.iter().any(|write| write.writer == writer))
}

/// Whether anybody but `writer` has a write to `blocks` in flight.
pub fn is_shared(inode: &Inode, writer: Writer, blocks: &Range<FileBlock>) -> bool {
    let mut writes = inode.in_flight.writes();
    writes.any(|write| write.writer != writer && write.overlaps(blocks))
}

/// Notes that the writes of `writer` have been marked written, or have failed.
pub fn end<S: Store>(volume: &Volume<S>, inode: &mut Inode, writer: Writer) {
    let (in_flight, mut ended, mut cuts) = (&mut inode.in_flight, 0, 0);
    if let Some(bucket) = in_flight.bucket(writer) {
        bucket.retain(|write| {
            if write.writer == writer {
                (ended, cuts) = (ended + 1, cuts + write.cuts());
            }
            write.writer != writer
        });
    }
    (in_flight.len, in_flight.cuts) = (in_flight.len - ended, in_flight.cuts - cuts);
    if in_flight.len == 0 {
        *in_flight = InFlight::default();
    }
    map::trim_reservation(volume, inode);
}
