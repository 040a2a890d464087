// SPDX-License-Identifier: GPL-2.0

//! Reading metadata ahead, into the block cache.
//!
//! This runs inside [`Volume::read`](crate::engine::Volume::read), under any lock but that of a
//! block's contents. It therefore takes no lock itself, and looks at bitmaps unverified: a wrong
//! one costs only a wasted read.

use super::density::OWN_MISSES;
use super::plan::{bridged, in_use, window_around, without};
use super::Readahead;
use crate::engine::store::Buffer;
use crate::engine::volume::groups::GroupInfo;
use crate::engine::{Inode, Result, Store};
use crate::ondisk::{Block, BlockRange, Group, Ino, Structure};
use crate::runtime::atomic::{AtomicU64, Ordering::Relaxed};
use crate::runtime::{sort_by, Vec};

/// The window of an inode table that is read even without budget.
const TABLE_FLOOR_KIB: u32 = 64;

/// Below this width a window is read whole: its bitmap would cost a request and save less.
const BITMAP_WORTH_KIB: u32 = 256;

/// How many groups' bitmaps are read together.
const BITMAP_BATCH: u32 = 16;

/// How many groups past the end of one inode table are searched for the next that is in use.
const HOT_GROUP_REACH: u32 = 16;

impl<S: Store> Readahead<'_, S> {
    /// Returns `block` from the cache or the device, and learns from which it was.
    pub(in crate::engine) fn fetch(&self, block: Block, structure: Structure) -> Result<S::Buffer> {
        let budget = &self.state.metadata;
        if let Some(buffer) = self.volume.store().cached(block) {
            if buffer.claim_prefetched() {
                budget.hit(1);
                self.state.metadata_misses.repay(self.state.bridge());
                self.run_ahead(block, structure);
            }
            return Ok(buffer);
        }
        if budget.widest() > 0 {
            budget.grant(1);
            self.read_around(block, structure);
        }
        let buffer = self.volume.store().read(block)?;
        if buffer.claim_prefetched() {
            budget.demanded();
        }
        Ok(buffer)
    }

    fn read_around(&self, block: Block, structure: Structure) {
        match structure {
            Structure::Inode => {
                if let Some(group) = self.table_owner(block) {
                    let width = self
                        .dense_width(block)
                        .unwrap_or(self.state.metadata.window());
                    self.read_table_around(group, block, width);
                }
            }
            Structure::BlockBitmap | Structure::InodeBitmap => self.read_bitmaps_around(block),
            Structure::DirectoryBlock | Structure::DirectoryIndex | Structure::XattrBlock => {
                let earned = self.state.metadata.window();
                let width = match self.is_clustered(block) {
                    true => self.dense_width(block).unwrap_or(earned),
                    false if self.has_proved_dense(block) => earned,
                    false => 0,
                };
                self.read_metadata_area(window_around(block, width));
            }
            _ => {}
        }
    }

    fn start_reading(&self, requests: impl Iterator<Item = BlockRange>) {
        for request in requests.flat_map(|request| self.state.bad_blocks.outside(request)) {
            let started = self.volume.store().prefetch(request);
            self.state.metadata.spend(started);
            if started.is_none() {
                break;
            }
        }
    }

    /// The groups whose bitmaps and tables are likely to be near `block`.
    fn groups_near(&self, block: Block) -> impl Iterator<Item = (Group, &GroupInfo)> {
        const MOST: u32 = 4096;
        let geometry = self.volume.geometry();
        let count = geometry.groups_per_flex().min(MOST);
        let first = geometry.group_of(block).0 / count * count;
        let groups = (first..first.saturating_add(count)).map(Group);
        groups.map_while(|group| Some((group, self.volume.groups.get(group)?)))
    }

    fn table_owner(&self, block: Block) -> Option<Group> {
        let mut groups = self.groups_near(block);
        let owner =
            groups.find(|(_, info)| info.inode_table(self.volume.geometry()).contains(block));
        owner.map(|(group, _)| group)
    }

    fn read_bitmaps_around(&self, block: Block) {
        let near = window_around(block, (2 * BITMAP_BATCH).into());
        let near = BlockRange::new(Block(near.start.since(Block(near.len))), 3 * near.len);
        let of_blocks = self.groups_near(block).filter_map(|(_, info)| {
            (!info.block_uninit.load(Relaxed)).then_some(info.block_bitmap())
        });
        let of_inodes = self.groups_near(block).filter_map(|(_, info)| {
            (info.inodes_opened.load(Relaxed) > 0).then_some(info.inode_bitmap())
        });
        let mut bitmaps = Vec::new();
        for bitmap in of_blocks
            .chain(of_inodes)
            .filter(|&bitmap| near.contains(bitmap))
        {
            if bitmaps.push(BlockRange::new(bitmap, 1)).is_err() {
                return;
            }
        }
        sort_by(&mut bitmaps, Ord::cmp);
        // They are few and sure to be needed by a writer, so they are not charged as guesses.
        let requests = bridged(bitmaps.iter().copied(), self.state.bridge());
        for request in requests.flat_map(|request| self.state.bad_blocks.outside(request)) {
            let started = self.volume.store().prefetch(request);
            self.state.metadata.spend(started);
            self.state.metadata.grant(started.unwrap_or(0));
        }
    }

    /// The runs of `window` that the bitmap at `location` has in use, with small gaps bridged.
    fn used_runs(
        &self,
        (location, structure): (Block, Structure),
        origin: Block,
        bits_per_block: u32,
        (window, bridge): (BlockRange, u64),
    ) -> Result<Vec<BlockRange>> {
        let mut runs = Vec::new();
        let small = window.len < self.state.blocks(BITMAP_WORTH_KIB);
        if (small && !self.volume.store().is_cached(location))
            || self.volume.geometry().cluster_bits() > 0
        {
            runs.push(window)?;
            return Ok(runs);
        }
        let bitmap = self.fetch(location, structure)?;
        let bitmap = bitmap.bytes();
        let used = in_use(&bitmap, origin, bits_per_block, window);
        for run in bridged(used, bridge) {
            runs.push(run)?;
        }
        Ok(runs)
    }

    /// The requests that read what files own in `window`, as far as it is in one group.
    pub(super) fn owned_runs(&self, window: BlockRange, bridge: u64) -> Result<Vec<BlockRange>> {
        let geometry = self.volume.geometry();
        let group = geometry.group_of(Block(window.end().0.saturating_sub(1)));
        let group = group.min(Group(geometry.group_count() - 1));
        let (own, mut requests) = (geometry.group_range(group), Vec::new());
        let Some(info) = self.volume.groups.get(group) else {
            return Ok(requests);
        };
        let window = window.intersect(own);
        let Some(window) = window.filter(|_| !info.block_uninit.load(Relaxed)) else {
            return Ok(requests);
        };
        let bitmap = (info.block_bitmap(), Structure::BlockBitmap);
        for &run in self
            .used_runs(bitmap, own.start, 1, (window, bridge))?
            .iter()
        {
            for part in without(run, self.volume.system_zones.within(run)) {
                for part in self.state.bad_blocks.outside(part) {
                    requests.push(part)?;
                }
            }
        }
        Ok(requests)
    }

    /// Whether `block` is in the part of its metadata area that the flex group's directories alone
    /// would fill.
    ///
    /// Beyond it, on a volume that ext4 has aged, a directory block lies alone among file data.
    fn is_clustered(&self, block: Block) -> bool {
        let counts = self
            .groups_near(block)
            .map(|(_, info)| info.directories.load(Relaxed));
        let directories: u64 = counts.map(u64::from).sum();
        let flex_group = self
            .volume
            .allocator
            .flex_group_of(self.volume.geometry().group_of(block));
        // Some directories have several blocks.
        let expected = directories + directories / 4;
        flex_group.is_some_and(|flex_group| {
            BlockRange::new(flex_group.metadata_area().start, expected).contains(block)
        })
    }

    /// Counts a miss of `block`, and says whether its window has had many.
    fn has_proved_dense(&self, block: Block) -> bool {
        let window = block.0 / self.state.metadata.widest().max(1);
        self.state.metadata_misses.count(window) >= OWN_MISSES
    }

    /// Counts a miss of `block`, and gives the widest window if misses are dense enough for that.
    fn dense_width(&self, block: Block) -> Option<u64> {
        let (misses, widest) = (&self.state.metadata_misses, self.state.metadata.widest());
        let is_dense = misses.miss(block.0 / widest.max(1), 1);
        (is_dense && misses.borrow(widest, self.room())).then_some(widest)
    }

    fn read_metadata_area(&self, window: BlockRange) {
        if window.len > 1 {
            if let Ok(requests) = self.owned_runs(window, self.state.bridge()) {
                self.start_reading(requests.iter().copied());
                self.note_front(Structure::DirectoryBlock, window.len, window.end());
            }
        }
    }

    fn read_table_around(&self, group: Group, block: Block, width: u64) {
        let (geometry, budget) = (self.volume.geometry(), &self.state.metadata);
        let Some(info) = self.volume.groups.get(group) else {
            return;
        };
        let floor = self.state.blocks(TABLE_FLOOR_KIB).min(budget.widest());
        let (table, width) = (info.opened_table(geometry), width.max(floor));
        let window = window_around(Block(block.since(table.start)), width);
        let window = BlockRange::new(table.start.plus(window.start.0), window.len);
        let Some(window) = window.intersect(table) else {
            return;
        };
        let bitmap = (info.inode_bitmap(), Structure::InodeBitmap);
        let (bits, bridge) = (geometry.inodes_per_block(), self.state.bridge());
        if let Ok(runs) = self.used_runs(bitmap, table.start, bits, (window, bridge)) {
            self.start_reading(runs.iter().copied());
            self.note_front(Structure::Inode, width, window.end());
        }
    }

    fn front(&self, structure: Structure) -> Option<&AtomicU64> {
        let [tables, areas] = &self.state.fronts;
        match structure {
            Structure::Inode => Some(tables),
            Structure::DirectoryBlock | Structure::DirectoryIndex => Some(areas),
            _ => None,
        }
    }

    fn note_front(&self, structure: Structure, width: u64, end: Block) {
        if let Some(front) = self.front(structure) {
            let is_scan = width >= self.state.metadata.widest();
            front.store(if is_scan { end.0 } else { 0 }, Relaxed);
        }
    }

    /// Starts on the next window when a scan has reached the second half of the last one.
    fn run_ahead(&self, hit: Block, structure: Structure) {
        let budget = &self.state.metadata;
        let Some(front) = self.front(structure) else {
            return;
        };
        let end = Block(front.load(Relaxed));
        if hit >= end || end.since(hit) > budget.widest() / 2 || !budget.can_run_ahead() {
            return;
        }
        front.store(0, Relaxed);
        if structure != Structure::Inode {
            if self.is_clustered(end) {
                self.read_metadata_area(window_around(end, budget.widest()));
            }
            return;
        }
        let Some(group) = self.table_owner(hit) else {
            return;
        };
        let mut onward = (0..HOT_GROUP_REACH).map_while(|step| {
            let group = group.plus(step);
            Some((
                group,
                self.volume
                    .groups
                    .get(group)?
                    .opened_table(self.volume.geometry()),
            ))
        });
        if let Some((group, table)) = onward.find(|(_, table)| table.len > 0 && table.end() > end) {
            self.read_table_around(group, end.max(table.start), budget.window());
        }
    }

    /// Roughly how many blocks a walk of `dir` and its subdirectories starts with.
    fn scan_blocks(&self, dir: &Inode) -> u64 {
        let entries = dir
            .locality
            .as_ref()
            .map_or(0, |locality| locality.entries());
        // Each subdirectory is likely to have a table block and a directory block to itself.
        let subdirectories = u64::from(dir.record.links.saturating_sub(2));
        u64::from(entries.div_ceil(self.volume.geometry().inodes_per_block())) + 2 * subdirectories
    }

    /// Notes that `dir` is being listed for the first time, which foretells a use of its inodes.
    pub fn expect_scan(&self, dir: &Inode) {
        let mut blocks = 2 * self.scan_blocks(dir) + self.state.bridge();
        if blocks > self.state.metadata.widest() {
            blocks = blocks.min(self.room());
        }
        self.state.metadata.grant(blocks);
        // If the files are read too, there may well be this much of them.
        let entries = dir.locality.as_ref().map_or(0, |it| it.entries());
        let subdirectories = u64::from(dir.record.links.saturating_sub(2));
        let data =
            u64::from(entries) * self.state.blocks(16) + subdirectories * self.state.blocks(512);
        self.state.data.expect(data);
    }

    /// Starts reading the inode table around each of these `children` of `dir` that is not cached.
    pub fn read_ahead_inodes(&self, dir: &Inode, children: impl Iterator<Item = Ino>) {
        let budget = &self.state.metadata;
        // Entries come in no order, so narrow windows would read a large table in many scraps.
        let least = (self.scan_blocks(dir) / 2).min(budget.widest()).max(1);
        let mut last = None;
        for ino in children {
            if budget.window() < least {
                return;
            }
            let block = self.volume.inode_block(ino);
            if let Some(block) =
                block.filter(|&b| last != block && !self.volume.store().is_cached(b))
            {
                let group = self.volume.geometry().group_of_ino(ino);
                self.read_table_around(group, block, budget.window());
            }
            last = block;
        }
    }

    /// Whether metadata is read ahead and `block` is not cached, so that a plan is worth making.
    pub fn would_wait_for(&self, block: Block) -> bool {
        self.state.metadata.widest() > 0 && !self.volume.store().is_cached(block)
    }

    /// The blocks within reach of `block`: half of the widest window on either side.
    pub fn vicinity(&self, block: Block) -> BlockRange {
        let reach = self.state.metadata.widest() / 2;
        BlockRange::between(Block(block.0.saturating_sub(reach)), block.plus(reach))
    }

    /// Starts reading metadata that is known to exist and likely to be needed, in any order.
    ///
    /// Gaps are bridged for as long as that reads less than the runs themselves hold.
    pub fn read_ahead_known(&self, runs: &mut [BlockRange]) {
        if self.state.metadata.widest() == 0 {
            return;
        }
        sort_by(runs, Ord::cmp);
        let runs = || {
            runs.iter()
                .copied()
                .filter(|&run| self.volume.check_owned(run).is_ok())
        };
        let useful: u64 = runs().map(|run| run.len).sum();
        let mut bridge = self.state.bridge();
        let total = |bridge| bridged(runs(), bridge).map(|run| run.len).sum::<u64>();
        while bridge > 0 && total(bridge) > 2 * useful {
            bridge /= 2;
        }
        self.start_reading(bridged(runs(), bridge));
    }
}
