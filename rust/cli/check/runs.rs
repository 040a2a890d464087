// SPDX-License-Identifier: GPL-2.0

//! Sets of numbers as sorted runs, which take memory by fragmentation and not by the volume's size.

use std::iter::from_fn;

use kinfs_core::engine::readahead::plan::{bridged, without};
use kinfs_core::ondisk::bitmap::{next_one, next_zero};
use kinfs_core::ondisk::{Block, BlockRange};

/// Sorted runs that do not touch. Inode numbers borrow the type of blocks here.
pub struct Runs(Vec<BlockRange>);

impl Runs {
    pub fn new(mut runs: Vec<BlockRange>) -> Self {
        runs.sort_unstable();
        Self(bridged(runs.into_iter(), 0).collect())
    }

    pub fn within(&self, range: BlockRange) -> impl Iterator<Item = BlockRange> + '_ {
        let first = self.0.partition_point(|run| run.end() <= range.start);
        let onward = self.0[first..].iter();
        onward.map_while(move |run| run.intersect(range))
    }

    pub fn minus<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = BlockRange> + 'a {
        (self.0.iter()).flat_map(|&run| without(run, other.within(run)))
    }

    pub fn total(&self) -> u64 {
        self.0.iter().map(|run| run.len).sum()
    }
}

/// The runs of ones among the first `bits` bits, where bit `n` stands for `origin + (n << shift)`.
pub fn ones(
    bitmap: &[u8],
    bits: u32,
    origin: u64,
    shift: u32,
) -> impl Iterator<Item = BlockRange> + '_ {
    let place = move |bit: u32| Block(origin + (u64::from(bit) << shift));
    let mut from = 0;
    from_fn(move || {
        let start = next_one(bitmap, from, bits)?;
        from = next_zero(bitmap, start, bits).unwrap_or(bits);
        Some(BlockRange::between(place(start), place(from)))
    })
}
