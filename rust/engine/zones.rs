// SPDX-License-Identifier: GPL-2.0

//! The blocks that no file may own: superblocks, descriptors, bitmaps, inode tables, the journal.

use super::error::Result;
use super::groups::Groups;
use crate::ondisk::{Block, BlockRange, Geometry};
use crate::runtime::{sort_by, Vec};

/// Sorted ranges that do not overlap.
pub struct Zones(Vec<BlockRange>);

impl Zones {
    /// The fixed metadata of every group, or a block that two structures both claim.
    pub(super) fn of_groups(
        geometry: &Geometry,
        groups: &Groups,
    ) -> Result<core::result::Result<Self, Block>> {
        let mut parts = Vec::<BlockRange>::new();
        // One pass for each kind, so that flex_bg's neighbours join before they take memory.
        for kind in 0..4 {
            for (group, info) in geometry.groups().zip(groups.iter()) {
                let range = match kind {
                    0 => geometry.base_metadata(group),
                    1 => BlockRange::new(info.block_bitmap, 1),
                    2 => BlockRange::new(info.inode_bitmap, 1),
                    _ => info.inode_table(geometry),
                };
                append(&mut parts, range)?;
            }
        }
        sort_by(&mut parts, Ord::cmp);
        let mut zones = Vec::<BlockRange>::new();
        for &range in parts.iter() {
            if zones.last().is_some_and(|last| last.end() > range.start) {
                return Ok(Err(range.start));
            }
            append(&mut zones, range)?;
        }
        Ok(Ok(Self(zones)))
    }

    /// Adds a range that overlaps none of the others.
    pub(super) fn insert(&mut self, range: BlockRange) -> Result {
        let index = self.0.partition_point(|zone| zone.start < range.start);
        Ok(self.0.insert(index, range)?)
    }

    /// The parts of `range` that are fixed metadata, in order.
    pub fn within(&self, range: BlockRange) -> impl Iterator<Item = BlockRange> + '_ {
        let first = self.0.partition_point(|zone| zone.end() <= range.start);
        let zones = self.0.iter().skip(first);
        zones.map_while(move |zone| zone.intersect(range))
    }

    /// Whether any of `range` is fixed metadata.
    pub fn overlaps(&self, range: BlockRange) -> bool {
        self.within(range).next().is_some()
    }

    /// The number of blocks in all zones.
    pub fn blocks(&self) -> u64 {
        self.0.iter().map(|zone| zone.len).sum()
    }
}

fn append(ranges: &mut Vec<BlockRange>, range: BlockRange) -> Result {
    match ranges.last_mut() {
        _ if range.is_empty() => {}
        Some(last) if last.end() == range.start => last.len += range.len,
        _ => ranges.push(range)?,
    }
    Ok(())
}
