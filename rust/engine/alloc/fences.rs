// SPDX-License-Identifier: GPL-2.0

//! The global rules as the block allocator sees them: ranges to keep out of.

use crate::engine::error::Result;
use crate::ondisk::BlockRange;
use crate::runtime::Vec;

/// Which free blocks a search may find.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// Those that no rule covers.
    Open,
    /// Those that no mandatory rule covers.
    Advisory,
    /// All of them. It is not for allocating.
    Everywhere,
}

/// Ranges in order, no two of which touch.
#[derive(Default)]
pub struct Fence(Vec<BlockRange>);

impl Fence {
    /// The union of `ranges`, which come in the order of their first blocks.
    pub fn around(ranges: impl Iterator<Item = BlockRange>) -> Result<Self> {
        let mut parts = Vec::<BlockRange>::new();
        for range in ranges {
            match parts.last_mut().filter(|last| last.end() >= range.start) {
                Some(last) => *last = BlockRange::between(last.start, last.end().max(range.end())),
                None => parts.push(range)?,
            }
        }
        Ok(Self(parts))
    }

    /// The parts of `range` that are fenced off, in order.
    pub fn inside(&self, range: BlockRange) -> impl Iterator<Item = BlockRange> + '_ {
        let first = self.0.partition_point(|part| part.end() <= range.start);
        let parts = self.0.iter().skip(first);
        parts.map_while(move |part| part.intersect(range))
    }

    /// The other parts of `range`, in order.
    pub fn outside(&self, range: BlockRange) -> impl Iterator<Item = BlockRange> + '_ {
        let stops = self.inside(range).chain([BlockRange::new(range.end(), 0)]);
        let gaps = stops.scan(range.start, |from, stop| {
            let start = core::mem::replace(from, stop.end());
            Some(BlockRange::between(start, stop.start))
        });
        gaps.filter(|gap| !gap.is_empty())
    }

    /// How many blocks of `range` are fenced off.
    pub fn count(&self, range: BlockRange) -> u64 {
        self.inside(range).map(|part| part.len).sum()
    }
}

/// The rules at one moment. Each group that they touch holds a reference under its block lock.
pub struct Fences {
    /// What the mandatory rules cover.
    pub mandatory: Fence,
    /// What any rule covers.
    pub all: Fence,
}

impl Fences {
    /// What a search must keep out of.
    pub fn beyond(&self, reach: Reach) -> Option<&Fence> {
        match reach {
            Reach::Open => Some(&self.all),
            Reach::Advisory => Some(&self.mandatory),
            Reach::Everywhere => None,
        }
    }
}
