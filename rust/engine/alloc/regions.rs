// SPDX-License-Identifier: GPL-2.0

//! Regions: the stretch of a volume that goes with one set of inode tables.
//!
//! A region is a flex group. After its inode tables comes a zone for directory blocks, extent nodes
//! and xattr blocks, and then file data. A cursor moves through the data part and hands out
//! windows. Nothing records a window: it stays free for its owner because the cursor has passed it.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::engine::error::Result;
use crate::engine::groups::Groups;
use crate::ondisk::{Block, BlockRange, Geometry, Group};
use crate::runtime::Vec;

/// The share of a region that file data leaves to metadata for as long as it can.
const ZONE_SHARE: u64 = 64;

/// The share of a region that must have been freed for the cursor to start over.
const REWIND_SHARE: u64 = 8;

/// One region.
pub struct Region {
    /// Where metadata clusters.
    pub zone: BlockRange,
    /// The rest, up to the next region.
    pub data: BlockRange,
    cursor: AtomicU64,
    /// Blocks freed since the cursor last started over.
    freed: AtomicU64,
}

impl Region {
    /// The data blocks that the cursor has not passed.
    pub(super) fn ahead(&self) -> BlockRange {
        BlockRange::between(Block(self.cursor.load(Relaxed)), self.data.end())
    }

    /// Moves the cursor past `window`.
    pub(super) fn pass(&self, window: BlockRange) {
        self.cursor.fetch_max(window.end().0, Relaxed);
    }

    /// Takes back the unused rest of a window, if it is the last that was handed out.
    pub(super) fn take_back(&self, window: BlockRange) {
        if !window.is_empty() && self.data.covers(window) {
            let (end, start) = (window.end().0, window.start.0);
            let _ = self.cursor.compare_exchange(end, start, Relaxed, Relaxed);
        }
    }

    pub(super) fn note_freed(&self, blocks: u64) {
        self.freed.fetch_add(blocks, Relaxed);
    }

    /// Starts over if that promises more than the unused ends of other owners' windows.
    pub(super) fn rewind(&self) -> bool {
        let worth_it = self.freed.load(Relaxed) > self.data.len / REWIND_SHARE;
        if worth_it {
            self.freed.store(0, Relaxed);
            self.cursor.store(self.data.start.0, Relaxed);
        }
        worth_it
    }
}

/// Every region of a volume.
pub struct Regions {
    regions: Vec<Region>,
    /// The logarithm of the groups in a region.
    shift: u32,
}

impl Regions {
    pub(super) fn new(geometry: &Geometry, groups: &Groups) -> Result<Self> {
        let groups_per_region = geometry.groups_per_flex();
        let mut regions = Vec::new();
        for first in (0..geometry.group_count()).step_by(groups_per_region as usize) {
            let end = first.saturating_add(groups_per_region);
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
            let zone = BlockRange::new(after_tables.unwrap_or(whole.start), whole.len / ZONE_SHARE);
            regions.push(Region {
                zone,
                data: BlockRange::between(zone.end(), whole.end()),
                cursor: AtomicU64::new(zone.end().0),
                freed: AtomicU64::new(0),
            })?;
        }
        Ok(Self {
            regions,
            shift: groups_per_region.trailing_zeros(),
        })
    }

    /// mke2fs puts the journal right after one region's inode tables, where the zone would be.
    pub(super) fn avoid(&mut self, fixed: BlockRange) {
        for region in self.regions.iter_mut() {
            let lost = region.zone.intersect(fixed).map_or(0, |lost| lost.len);
            let zone = BlockRange::new(fixed.end(), region.zone.len);
            if lost > zone.len / 2 && zone.end() <= region.data.end() {
                region.zone = zone;
                region.data = BlockRange::between(zone.end(), region.data.end());
                region.cursor.store(zone.end().0, Relaxed);
            }
        }
    }

    /// The region that `group` is in.
    pub fn of(&self, group: Group) -> Option<&Region> {
        self.regions.get((group.0 >> self.shift) as usize)
    }

    /// Every region, from that of `group` onward and then around.
    pub(super) fn from(&self, group: Group) -> impl Iterator<Item = &Region> {
        let first = (group.0 >> self.shift) as usize;
        let all = self.regions.iter();
        all.clone().skip(first).chain(all.take(first))
    }
}
