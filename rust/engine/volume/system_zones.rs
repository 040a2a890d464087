// SPDX-License-Identifier: GPL-2.0

//! The system zones: superblocks, descriptors, bitmaps, inode tables and the journal.
//!
//! No file may own a block of them. Every mapping is checked against them, so they are read under
//! RCU, and a resize replaces the list whole.

use super::groups::Groups;
use crate::engine::alloc::fences::Fence;
use crate::engine::error::Result;
use crate::ondisk::{Block, BlockRange, Geometry};
use crate::runtime::{boxed, sort_by, Boxed, Rcu, Vec};

/// The most pieces of a journal. The largest that mke2fs makes, on a block map, has about 40,000.
pub const MOST_JOURNAL_RUNS: usize = 1 << 16;

/// The blocks that no file may own, as sorted ranges that do not overlap.
///
/// One task at a time changes them.
pub struct SystemZones(Rcu<List>);

struct List {
    ranges: Vec<BlockRange>,
    /// Their sum, which each `statfs` needs.
    blocks: u64,
}

/// A new list for [`SystemZones::adopt`], which then needs no memory.
pub(in crate::engine) struct Draft(Boxed<List>);

impl Draft {
    /// `ranges` are sorted, and do not overlap.
    pub(in crate::engine) fn new(ranges: Vec<BlockRange>) -> Result<Self> {
        let blocks = ranges.iter().map(|range| range.len).sum();
        Ok(Self(boxed(List { ranges, blocks })?))
    }
}

impl SystemZones {
    /// The fixed metadata of every group, or a block that two structures both claim.
    pub(in crate::engine) fn of_groups(
        geometry: &Geometry,
        groups: &Groups,
    ) -> Result<core::result::Result<Self, Block>> {
        let mut parts = Vec::<BlockRange>::new();
        // One pass for each kind, so that flex_bg's neighbours join before they take memory.
        for kind in 0..4 {
            for (group, info) in geometry.groups().zip(groups.iter()) {
                let own = info.metadata(geometry).get(kind).copied();
                append(
                    &mut parts,
                    own.unwrap_or_else(|| geometry.base_metadata(group)),
                )?;
            }
        }
        sort_by(&mut parts, Ord::cmp);
        let mut ranges = Vec::<BlockRange>::new();
        for &range in parts.iter() {
            if ranges.last().is_some_and(|last| last.end() > range.start) {
                return Ok(Err(range.start));
            }
            append(&mut ranges, range)?;
        }
        ranges.shrink_to_fit();
        Ok(Ok(Self(Rcu::new(Draft::new(ranges)?.0))))
    }

    /// Adds a range that overlaps none of the others.
    pub(in crate::engine) fn insert(&mut self, range: BlockRange) -> Result {
        let List { ranges, blocks } = self.0.get_mut();
        *blocks += range.len;
        let index = ranges.partition_point(|zone| zone.start < range.start);
        Ok(ranges.insert(index, range)?)
    }

    /// A copy of the ranges, for the task that changes them.
    pub(in crate::engine) fn list(&self) -> Result<Vec<BlockRange>> {
        let mut ranges = Vec::new();
        let all = BlockRange::between(Block(0), Block(u64::MAX));
        self.within(all).try_for_each(|zone| ranges.push(zone))?;
        Ok(ranges)
    }

    /// The ranges without the blocks of `old`, and with `new`, which overlap none that stays.
    pub(in crate::engine) fn replacing(
        &self,
        old: &[BlockRange],
        new: &[BlockRange],
    ) -> Result<Draft> {
        let (mut gone, mut ranges) = (Vec::new(), Vec::new());
        gone.extend_from_slice(old)?;
        sort_by(&mut gone, Ord::cmp);
        let gone = Fence::around(gone.iter().copied())?;
        for &zone in self.list()?.iter() {
            gone.outside(zone).try_for_each(|part| ranges.push(part))?;
        }
        ranges.extend_from_slice(new)?;
        sort_by(&mut ranges, Ord::cmp);
        Draft::new(ranges)
    }

    /// Replaces the ranges.
    pub(in crate::engine) fn adopt(&self, Draft(ranges): Draft) {
        self.0.replace(ranges);
    }

    fn first_within(&self, range: BlockRange) -> Option<BlockRange> {
        self.0.read(|List { ranges: zones, .. }| {
            let first = zones.partition_point(|zone| zone.end() <= range.start);
            zones.get(first)?.intersect(range)
        })
    }

    /// The parts of `range` that are fixed metadata, in order.
    pub fn within(&self, mut range: BlockRange) -> impl Iterator<Item = BlockRange> + '_ {
        core::iter::from_fn(move || {
            let part = self.first_within(range)?;
            range = BlockRange::between(part.end(), range.end());
            Some(part)
        })
    }

    /// Whether any of `range` is fixed metadata.
    pub fn overlaps(&self, range: BlockRange) -> bool {
        self.first_within(range).is_some()
    }

    /// How many blocks of `range` are fixed metadata.
    pub fn count(&self, range: BlockRange) -> u64 {
        self.within(range).map(|part| part.len).sum()
    }

    /// The number of blocks in all zones.
    pub fn blocks(&self) -> u64 {
        self.0.read(|list| list.blocks)
    }
}

/// Adds `range` to `ranges`, as part of the last if it continues that.
pub(in crate::engine) fn append(ranges: &mut Vec<BlockRange>, range: BlockRange) -> Result {
    match ranges.last_mut() {
        _ if range.is_empty() => {}
        Some(last) if last.end() == range.start => last.len += range.len,
        _ => ranges.push(range)?,
    }
    Ok(())
}
