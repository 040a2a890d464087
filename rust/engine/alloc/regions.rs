// SPDX-License-Identifier: GPL-2.0

//! Regions: the stretch of a volume that goes with one set of inode tables.
//!
//! A region is a flex group. After its inode tables comes a zone for directory blocks, extent nodes
//! and xattr blocks, and then file data. A cursor moves through the data part and hands out
//! windows. Nothing records a window: it stays free for its owner because the cursor has passed it.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::engine::error::Result;
use crate::engine::groups::Groups;
use crate::engine::shelf::Shelf;
use crate::ondisk::{Block, BlockRange, Geometry, Group};
use crate::runtime::Vec;

/// The share of a region that file data leaves to metadata for as long as it can.
const ZONE_SHARE: u64 = 64;

/// The share of a region that must have been freed for the cursor to start over.
const REWIND_SHARE: u64 = 8;

/// One region. It only guides searches, so one that sees a resize half done comes to no harm.
#[derive(Default)]
pub struct Region {
    zone_start: AtomicU64,
    data_start: AtomicU64,
    end: AtomicU64,
    cursor: AtomicU64,
    /// Blocks freed since the cursor last started over.
    freed: AtomicU64,
}

impl Region {
    /// Where metadata clusters.
    pub fn zone(&self) -> BlockRange {
        BlockRange::between(Block(self.zone_start.load(Relaxed)), self.data().start)
    }

    /// The rest, up to the next region.
    pub fn data(&self) -> BlockRange {
        BlockRange::between(
            Block(self.data_start.load(Relaxed)),
            Block(self.end.load(Relaxed)),
        )
    }

    fn set_zone(&self, zone: BlockRange) {
        self.zone_start.store(zone.start.0, Relaxed);
        self.data_start.store(zone.end().0, Relaxed);
        self.cursor.store(zone.end().0, Relaxed);
    }

    /// mke2fs puts the journal right after one region's inode tables, where the zone would be.
    fn avoid(&self, fixed: BlockRange) {
        let lost = self.zone().intersect(fixed).map_or(0, |lost| lost.len);
        let zone = BlockRange::new(fixed.end(), self.zone().len);
        if lost > zone.len / 2 && zone.end() <= self.data().end() {
            self.set_zone(zone);
        }
    }

    /// The data blocks that the cursor has not passed.
    pub(super) fn ahead(&self) -> BlockRange {
        BlockRange::between(Block(self.cursor.load(Relaxed)), self.data().end())
    }

    /// Moves the cursor past `window`.
    pub(super) fn pass(&self, window: BlockRange) {
        self.cursor.fetch_max(window.end().0, Relaxed);
    }

    /// Takes back the unused rest of a window, if it is the last that was handed out.
    pub(super) fn take_back(&self, window: BlockRange) {
        if !window.is_empty() && self.data().covers(window) {
            let (end, start) = (window.end().0, window.start.0);
            let _ = self.cursor.compare_exchange(end, start, Relaxed, Relaxed);
        }
    }

    pub(super) fn note_freed(&self, blocks: u64) {
        self.freed.fetch_add(blocks, Relaxed);
    }

    /// Starts over if that promises more than the unused ends of other owners' windows.
    pub(super) fn rewind(&self) -> bool {
        let worth_it = self.freed.load(Relaxed) > self.data().len / REWIND_SHARE;
        if worth_it {
            self.freed.store(0, Relaxed);
            self.cursor.store(self.data().start.0, Relaxed);
        }
        worth_it
    }
}

/// Every region of a volume.
pub struct Regions {
    regions: Shelf<Region>,
    /// The logarithm of the groups in a region.
    shift: u32,
    /// What the zones keep out of.
    avoided: Vec<BlockRange>,
}

impl Regions {
    pub(super) fn new(geometry: &Geometry, groups: &Groups) -> Result<Self> {
        let mut first = Vec::new();
        for _ in 0..geometry.group_count().div_ceil(geometry.groups_per_flex()) {
            first.push(Region::default())?;
        }
        let regions = Self {
            regions: Shelf::new(first)?,
            shift: geometry.groups_per_flex().trailing_zeros(),
            avoided: Vec::new(),
        };
        regions.lay_out(geometry, groups, Group(0));
        Ok(regions)
    }

    /// Takes the memory that [`Regions::lay_out`] needs for a volume of the shape `resized`.
    pub(super) fn make_room(&self, resized: &Geometry) -> Result {
        let count = resized.group_count().div_ceil(1 << self.shift);
        (self.regions).make_room(count as usize, || Ok(Region::default()))
    }

    /// Fits the region of `from`, and those after it, to the volume as it is now.
    pub(super) fn lay_out(&self, geometry: &Geometry, groups: &Groups, from: Group) {
        let count = geometry.group_count().div_ceil(1 << self.shift);
        for index in from.0 >> self.shift..count {
            let Some(region) = self.regions.slot(index as usize) else {
                break;
            };
            let first = index << self.shift;
            let end = first.saturating_add(1 << self.shift);
            let members = first..end.min(geometry.group_count());
            let whole = BlockRange::between(
                geometry.group_range(Group(first)).start,
                geometry.group_range(Group(members.end - 1)).end(),
            );
            let tables = members.filter_map(|group| groups.get(Group(group)));
            // Growing a volume leaves tables in odd places. The zone follows the leading ones.
            let leading = BlockRange::new(whole.start, whole.len / 2);
            let after_tables = tables
                .map(|info| info.inode_table(geometry).end())
                .filter(|&end| leading.contains(end))
                .max();
            region.end.store(whole.end().0, Relaxed);
            region.set_zone(BlockRange::new(
                after_tables.unwrap_or(whole.start),
                whole.len / ZONE_SHARE,
            ));
            self.avoided.iter().for_each(|&fixed| region.avoid(fixed));
        }
        self.regions.set_len(count as usize);
    }

    /// Moves a zone that `fixed` takes most of to just after it.
    pub(super) fn avoid(&mut self, fixed: BlockRange) -> Result {
        self.from(Group(0)).for_each(|region| region.avoid(fixed));
        Ok(self.avoided.push(fixed)?)
    }

    /// The region that `group` is in.
    pub fn of(&self, group: Group) -> Option<&Region> {
        self.regions.get((group.0 >> self.shift) as usize)
    }

    /// Every region, from that of `group` onward and then around.
    pub(super) fn from(&self, group: Group) -> impl Iterator<Item = &Region> {
        self.regions.around((group.0 >> self.shift) as usize)
    }
}
