// SPDX-License-Identifier: GPL-2.0

//! The blocks that no file may own: superblocks, descriptors, bitmaps, inode tables, the journal.
//!
//! Every mapping is checked against them, so readers take no lock and write nothing. A resize fills
//! a table that is not in use and then switches to it, and a reader who may have seen that asks again.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{fence, AtomicU64, AtomicUsize};

use super::error::{Error, Result};
use super::groups::Groups;
use crate::ondisk::{Block, BlockRange, Geometry};
use crate::runtime::{sort_by, Once, Vec};

/// Two for each power of two that can be a table's capacity.
const TABLES: usize = 64;

/// Sorted ranges that do not overlap, each as its start and its end.
struct Table {
    ranges: Vec<[AtomicU64; 2]>,
    len: AtomicUsize,
}

impl Table {
    fn with_capacity(capacity: usize) -> Result<Self> {
        let mut ranges = Vec::new();
        ranges.reserve(capacity)?;
        for _ in 0..capacity {
            ranges.push(Default::default())?;
        }
        let len = AtomicUsize::new(0);
        Ok(Self { ranges, len })
    }

    fn in_use(&self) -> &[[AtomicU64; 2]] {
        (self.ranges.get(..self.len.load(Relaxed))).unwrap_or_default()
    }
}

fn decode([start, end]: &[AtomicU64; 2]) -> BlockRange {
    BlockRange::between(Block(start.load(Relaxed)), Block(end.load(Relaxed)))
}

/// The blocks that no file may own. One task at a time changes them.
pub struct Zones {
    tables: Vec<Once<Table>>,
    /// Counts switches in steps of [`TABLES`], and the remainder is the table in use.
    state: AtomicUsize,
}

/// Zones that are ready for [`Zones::adopt`], until the next draft is made.
pub(super) struct Draft(usize);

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
        let mut tables = Vec::new();
        for _ in 0..TABLES {
            tables.push(Once::default())?;
        }
        let state = AtomicUsize::new(0);
        let zones = Self { tables, state };
        zones.adopt(zones.draft(&ranges)?);
        Ok(Ok(zones))
    }

    /// Adds a range that overlaps none of the others.
    pub(super) fn insert(&mut self, range: BlockRange) -> Result {
        let mut ranges = self.list()?;
        ranges.insert(
            ranges.partition_point(|zone| zone.start < range.start),
            range,
        )?;
        self.adopt(self.draft(&ranges)?);
        Ok(())
    }

    /// A copy of the ranges, for the task that changes them.
    pub(super) fn list(&self) -> Result<Vec<BlockRange>> {
        let mut ranges = Vec::new();
        let zones = self.table(self.state.load(Relaxed)).iter();
        zones.map(decode).try_for_each(|zone| ranges.push(zone))?;
        Ok(ranges)
    }

    /// Does all that can fail of replacing the zones by `ranges`, which are sorted and apart.
    pub(super) fn draft(&self, ranges: &[BlockRange]) -> Result<Draft> {
        let capacity = ranges.len().next_power_of_two();
        let even = 2 * capacity.trailing_zeros() as usize;
        let index = even + usize::from(even == self.state.load(Relaxed) % TABLES);
        let cell = self.tables.get(index).ok_or(Error::TooBig)?;
        if cell.get().is_none() {
            cell.set(Table::with_capacity(capacity)?);
        }
        let table = cell.get().ok_or(Error::NoMemory)?;
        // A reader who sees any of these stores also sees that the table went out of use before.
        fence(Release);
        for ([start, end], range) in table.ranges.iter().zip(ranges) {
            start.store(range.start.0, Relaxed);
            end.store(range.end().0, Relaxed);
        }
        table.len.store(ranges.len(), Relaxed);
        Ok(Draft(index))
    }

    pub(super) fn adopt(&self, Draft(index): Draft) {
        let next = (self.state.load(Relaxed) | (TABLES - 1)).wrapping_add(1);
        self.state.store(next | index, Release);
    }

    #[inline]
    fn table(&self, state: usize) -> &[[AtomicU64; 2]] {
        let table = self.tables.get(state % TABLES).and_then(Once::get);
        table.map_or(&[], Table::in_use)
    }

    #[inline]
    fn read<T>(&self, look: impl Fn(&[[AtomicU64; 2]]) -> T) -> T {
        loop {
            let state = self.state.load(Acquire);
            let value = look(self.table(state));
            fence(Acquire);
            if self.state.load(Relaxed) == state {
                return value;
            }
        }
    }

    fn first_within(&self, range: BlockRange) -> Option<BlockRange> {
        self.read(|zones| {
            let first = zones.partition_point(|[_, end]| end.load(Relaxed) <= range.start.0);
            decode(zones.get(first)?).intersect(range)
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
        self.read(|zones| {
            (zones.iter()).fold(0, |sum: u64, zone| sum.wrapping_add(decode(zone).len))
        })
    }
}

/// Adds `range` to `ranges`, as part of the last if it continues that.
pub(super) fn append(ranges: &mut Vec<BlockRange>, range: BlockRange) -> Result {
    match ranges.last_mut() {
        _ if range.is_empty() => {}
        Some(last) if last.end() == range.start => last.len += range.len,
        _ => ranges.push(range)?,
    }
    Ok(())
}
