// SPDX-License-Identifier: GPL-2.0

//! A file on a scratch volume, and a model of it that knows each block alone.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range};

use kinfs_core::engine::alloc::blocks::{AllocationRequest, Contents, GROUP_CREDITS};
use kinfs_core::engine::inode::STORE_CREDITS;
use kinfs_core::engine::map::{self, Extent, Item, Mapping, Shift};
use kinfs_core::engine::volume::counters::Claim;
use kinfs_core::engine::{Credits, Error, Inode, OpenVolume, Result, Transaction};
use kinfs_core::image::Image;
use kinfs_core::ondisk::extent::Node;
use kinfs_core::ondisk::{Block, BlockRange, FileBlock, Ino};
use kinfs_tests::Disk;

/// Every block that a file can have.
pub const ALL: Range<u32> = 0..u32::MAX;

/// The extents in a leaf of 1 KiB.
pub const LEAF: u32 = 84;

pub fn blocks(range: Range<u32>) -> Range<FileBlock> {
    FileBlock(range.start)..FileBlock(range.end)
}

/// The inode at `path`, according to debugfs.
pub fn ino_of(disk: &Disk, path: &str) -> Ino {
    let text = disk.debugfs(&format!("stat {path}"));
    let mut words = text.split_whitespace().skip_while(|&word| word != "Inode:");
    Ino(words.nth(1).unwrap().parse().unwrap())
}

pub struct File {
    pub volume: OpenVolume<Image>,
    pub disk: Disk,
    pub inode: Inode,
    /// Where each block is, and whether it is unwritten.
    pub model: BTreeMap<u32, (Block, bool)>,
}

impl File {
    /// An empty file of the greatest size, on a volume of 1 KiB blocks.
    pub fn new(options: &str, mib: u64) -> Self {
        let disk = Disk::new(&format!("-b 1024 {options}"), mib);
        let size = u64::from(u32::MAX) << 10;
        disk.debugfs(&format!("write /dev/null file\nsif file size {size}"));
        Self::open(disk, "file")
    }

    /// Opens a file that exists. The model starts empty.
    pub fn open(disk: Disk, path: &str) -> Self {
        let ino = ino_of(&disk, path);
        let volume = disk.open();
        Self {
            inode: volume.load_inode(ino).unwrap(),
            model: BTreeMap::new(),
            volume,
            disk,
        }
    }

    /// A file of `count` blocks, with a hole after each.
    pub fn striped(count: u32) -> Self {
        let mut file = Self::new("", 32);
        (0..count).for_each(|n| file.fill(2 * n..2 * n + 1, false));
        file
    }

    /// Runs `work` with no more than `credits`, and stores the inode.
    pub fn step<T>(
        &mut self,
        credits: Credits,
        work: impl FnOnce(&Transaction<'_, Image>, &mut Inode) -> Result<T>,
    ) -> Result<T> {
        self.volume.transact(credits + STORE_CREDITS, |tx| {
            let result = work(tx, &mut self.inode);
            tx.store_inode(&mut self.inode)?;
            result
        })
    }

    /// Allocates up to `need` consecutive blocks.
    pub fn allocate(&mut self, need: u32) -> Result<BlockRange> {
        self.allocate_at(need, None)
    }

    fn allocate_at(&mut self, need: u32, goal: Option<Block>) -> Result<BlockRange> {
        let need = self
            .volume
            .reserve(&mut self.inode, need, Claim::Essential)?;
        let request = AllocationRequest {
            need,
            logical: None,
            want: need,
            shared: 0,
            goal,
            prealloc: BlockRange::default(),
        };
        let allocation = self.step(GROUP_CREDITS, |tx, inode| tx.allocate_data(inode, request));
        let granted = allocation.map_or(0, |allocation| allocation.blocks.len);
        (self.volume).unreserve(&mut self.inode, u64::from(need) - granted);
        allocation.map(|allocation| allocation.blocks)
    }

    pub fn free(&mut self, range: BlockRange) {
        let free = |tx: &Transaction<'_, Image>, inode: &mut Inode| {
            tx.free_blocks(inode, range, Contents::Data)
        };
        self.step(GROUP_CREDITS.times(8), free).unwrap();
    }

    fn note(&mut self, extent: Extent) {
        for (logical, block) in (extent.logical.0..extent.end().0).zip(extent.range().blocks()) {
            self.model.insert(logical, (block, extent.unwritten));
        }
    }

    pub fn insert(&mut self, logical: u32, at: BlockRange, unwritten: bool) -> Result {
        let extent = extent(logical, at, unwritten);
        let credits = map::step_credits(&self.volume);
        self.step(credits, |tx, inode| map::insert(tx, inode, extent))?;
        self.note(extent);
        Ok(())
    }

    pub fn replace(&mut self, logical: u32, at: BlockRange, unwritten: bool) -> Result {
        let extent = extent(logical, at, unwritten);
        let credits = map::step_credits(&self.volume);
        self.step(credits, |tx, inode| map::replace(tx, inode, extent))?;
        self.note(extent);
        Ok(())
    }

    /// Gives blocks to the holes in `range`, after those before them if it can.
    pub fn try_fill(&mut self, mut range: Range<u32>, unwritten: bool) -> Result {
        while !range.is_empty() {
            let next = self.model.range(range.clone()).next();
            let len = next.map_or(range.end, |(&logical, _)| logical) - range.start;
            if len == 0 {
                range.start += 1;
                continue;
            }
            let before = self.model.get(&range.start.wrapping_sub(1));
            let at = self.allocate_at(len, before.map(|(block, _)| block.plus(1)))?;
            let inserted = self.insert(range.start, at, unwritten);
            if inserted == Err(Error::NoSpace) {
                self.free(at);
            }
            inserted?;
            range.start += at.len as u32;
        }
        Ok(())
    }

    pub fn fill(&mut self, range: Range<u32>, unwritten: bool) {
        self.try_fill(range, unwritten).unwrap();
    }

    pub fn mark_written(&mut self, mut range: Range<u32>) -> Result {
        while !range.is_empty() {
            let credits = map::step_credits(&self.volume);
            let FileBlock(reached) = self.step(credits, |tx, inode| {
                map::mark_written(tx, inode, blocks(range.clone()))
            })?;
            assert!(range.start < reached && reached <= range.end);
            for (_, (_, unwritten)) in self.model.range_mut(range.start..reached) {
                *unwritten = false;
            }
            range.start = reached;
        }
        Ok(())
    }

    pub fn remove_step(&mut self, range: Range<u32>) -> Result<bool> {
        let credits = map::remove_credits(&self.volume);
        self.step(credits, |tx, inode| map::remove(tx, inode, blocks(range)))
    }

    /// Returns the number of steps.
    pub fn remove(&mut self, range: Range<u32>) -> Result<u32> {
        let mut steps = 1;
        while !self.remove_step(range.clone())? {
            steps += 1;
            assert!(steps < 10_000);
        }
        self.model.retain(|logical, _| !range.contains(logical));
        Ok(steps)
    }

    /// Runs `shift` to its end, and walks the tree after each step.
    fn shift(&mut self, mut shift: Shift, moved: impl Fn(u32) -> u32) -> Result {
        let credits = map::step_credits(&self.volume);
        while !self.step(credits, |tx, inode| map::shift(tx, inode, &mut shift))? {
            self.items(ALL)?;
        }
        let model = self.model.iter();
        self.model = model.map(|(&logical, &at)| (moved(logical), at)).collect();
        Ok(())
    }

    pub fn collapse(&mut self, hole: Range<u32>) -> Result {
        let moved = |at| at - if at < hole.end { 0 } else { hole.len() as u32 };
        self.shift(Shift::collapse(blocks(hole.clone())), moved)
    }

    pub fn open_hole(&mut self, hole: Range<u32>) -> Result {
        let moved = |at| {
            at + if at < hole.start {
                0
            } else {
                hole.len() as u32
            }
        };
        self.shift(Shift::insert(blocks(hole.clone())), moved)
    }

    pub fn lookup(&self, block: u32) -> Result<Mapping> {
        map::lookup(&self.volume, &self.inode, FileBlock(block))
    }

    /// The extents in `range`, and the nodes above them.
    pub fn items(&self, range: Range<u32>) -> Result<(Vec<Extent>, Vec<Block>)> {
        let (mut extents, mut nodes) = (Vec::new(), Vec::new());
        map::for_each(&self.volume, &self.inode, blocks(range), |item| {
            match item {
                Item::Extent(extent) => extents.push(extent),
                Item::Node(block) => nodes.push(block),
            }
            Ok(ControlFlow::Continue(()))
        })?;
        Ok((extents, nodes))
    }

    /// The depth, and the numbers of nodes and extents.
    pub fn shape(&self) -> (u16, usize, usize) {
        let (extents, nodes) = self.items(ALL).unwrap();
        let depth = Node::new(&self.inode.record.i_block).depth();
        (depth, nodes.len(), extents.len())
    }

    /// Compares a walk of `range`, and lookups at its ends, with the model.
    pub fn compare(&self, range: Range<u32>) {
        let (extents, _) = self.items(range.clone()).unwrap();
        let found = extents.iter().flat_map(|extent| {
            let places = extent.range().blocks().map(|at| (at, extent.unwritten));
            (extent.logical.0..extent.end().0).zip(places)
        });
        let expected = self.model.range(range.clone()).map(|(&key, &at)| (key, at));
        assert!(found.eq(expected), "{range:?} is mapped as {extents:?}");
        self.compare_lookup(range.start);
        self.compare_lookup(range.end - 1);
    }

    pub fn compare_lookup(&self, block: u32) {
        match self.lookup(block).unwrap() {
            Mapping::Hole { len } => {
                assert!(len > 0);
                assert_eq!(self.model.range(block..block + len).next(), None);
            }
            Mapping::Mapped(extent) => {
                assert_eq!(extent.logical.0, block);
                for (logical, at) in (block..extent.end().0).zip(extent.range().blocks()) {
                    assert_eq!(self.model.get(&logical), Some(&(at, extent.unwritten)));
                }
            }
        }
    }

    /// Fails unless the file agrees with the model and e2fsck has nothing to say.
    pub fn check(&self) {
        self.compare(ALL);
        self.disk.check(&self.volume);
    }

    /// Like [`File::check`], but e2fsck may find that the tree could be packed tighter.
    pub fn check_loosely(&self) {
        self.compare(ALL);
        self.fsck_loosely();
    }

    pub fn fsck_loosely(&self) {
        self.disk.check_loosely(&self.volume);
    }
}

pub fn extent(logical: u32, at: BlockRange, unwritten: bool) -> Extent {
    Extent {
        logical: FileBlock(logical),
        start: at.start,
        len: at.len as u32,
        unwritten,
    }
}

/// The `len` blocks that lie `offset` into `range`.
pub fn part(range: BlockRange, offset: u32, len: u32) -> BlockRange {
    assert!(u64::from(offset + len) <= range.len);
    BlockRange::new(range.start.plus(offset.into()), len.into())
}
