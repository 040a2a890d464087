// SPDX-License-Identifier: GPL-2.0

//! A model of free space, from which places are chosen.

use std::collections::{BTreeMap, BTreeSet};

use kinfs_core::ondisk::{Block, BlockRange};

/// How many runs on each side of a goal are tried before nearness is given up.
const NEARBY: usize = 512;

/// Runs of free blocks that do not touch. It serves for any other set of blocks too.
#[derive(Clone, Default)]
pub struct FreeSpace {
    by_start: BTreeMap<Block, u64>,
    by_len: BTreeSet<(u64, Block)>,
    blocks: u64,
}

impl FromIterator<BlockRange> for FreeSpace {
    fn from_iter<I: IntoIterator<Item = BlockRange>>(runs: I) -> Self {
        let mut space = Self::default();
        space.extend(runs);
        space
    }
}

impl Extend<BlockRange> for FreeSpace {
    fn extend<I: IntoIterator<Item = BlockRange>>(&mut self, runs: I) {
        runs.into_iter().for_each(|run| self.give(run));
    }
}

impl FreeSpace {
    pub fn runs(&self) -> impl Iterator<Item = BlockRange> + '_ {
        self.by_start.iter().map(as_run)
    }

    /// The runs that end after `block`.
    pub fn runs_from(&self, block: Block) -> impl Iterator<Item = BlockRange> + '_ {
        let before = self.by_start.range(..block).next_back().map(as_run);
        let holding = before.filter(|run| run.contains(block));
        (holding.into_iter()).chain(self.by_start.range(block..).map(as_run))
    }

    /// The parts of its runs that lie in `range`.
    pub fn within(&self, range: BlockRange) -> impl Iterator<Item = BlockRange> + '_ {
        (self.runs_from(range.start)).map_while(move |run| run.intersect(range))
    }

    pub fn has(&self, block: Block) -> bool {
        self.blocks_in(BlockRange::new(block, 1)) > 0
    }

    pub fn blocks(&self) -> u64 {
        self.blocks
    }

    pub fn blocks_in(&self, range: BlockRange) -> u64 {
        self.within(range).map(|run| run.len).sum()
    }

    pub fn longest(&self) -> u64 {
        self.by_len.last().map_or(0, |run| run.0)
    }

    fn insert(&mut self, run: BlockRange) {
        if !run.is_empty() {
            self.by_start.insert(run.start, run.len);
            self.by_len.insert((run.len, run.start));
            self.blocks += run.len;
        }
    }

    /// Removes the runs that overlap or touch `range`, and returns all that they and it span.
    fn remove_around(&mut self, range: BlockRange) -> BlockRange {
        let mut whole = range;
        while let Some(run) = self.by_start.range(..=range.end()).next_back().map(as_run) {
            if run.end() < range.start {
                break;
            }
            self.by_start.remove(&run.start);
            self.by_len.remove(&(run.len, run.start));
            self.blocks -= run.len;
            whole = BlockRange::between(whole.start.min(run.start), whole.end().max(run.end()));
        }
        whole
    }

    pub fn give(&mut self, range: BlockRange) {
        let whole = self.remove_around(range);
        self.insert(whole);
    }

    /// Makes whatever is free of `range` no longer so.
    pub fn take(&mut self, range: BlockRange) {
        if !range.is_empty() {
            let whole = self.remove_around(range);
            self.insert(BlockRange::between(whole.start, range.start));
            self.insert(BlockRange::between(range.end(), whole.end()));
        }
    }

    /// `len` blocks of the shortest run that has them.
    pub fn tightest(&self, len: u64) -> Option<BlockRange> {
        let &(_, start) = self.by_len.range((len, Block(0))..).next()?;
        Some(BlockRange::new(start, len))
    }

    /// `len` blocks in one piece, near `goal` if there are any.
    pub fn nearest(&self, len: u64, goal: Block) -> Option<BlockRange> {
        let anywhere = self.tightest(len)?;
        let fits = |run: &BlockRange| run.len >= len;
        let before = self
            .by_start
            .range(..goal)
            .rev()
            .take(NEARBY)
            .map(as_run)
            .find(fits);
        let after = self
            .by_start
            .range(goal..)
            .take(NEARBY)
            .map(as_run)
            .find(fits);
        let starts = before.into_iter().chain(after).map(|run| run.start);
        let start = starts.min_by_key(|start| start.0.abs_diff(goal.0));
        Some(start.map_or(anywhere, |start| BlockRange::new(start, len)))
    }

    /// `len` blocks in the fewest pieces, in order, unless that is more than `most`.
    pub fn fewest(&self, len: u64, goal: Block, most: u64) -> Option<Vec<BlockRange>> {
        if let Some(place) = self.nearest(len, goal).filter(|_| most > 0) {
            return Some(vec![place]);
        }
        let (mut places, mut missing) = (Vec::new(), len);
        for &(len, start) in self.by_len.iter().rev().take(most as usize) {
            places.push(BlockRange::new(start, len.min(missing)));
            missing = missing.saturating_sub(len);
            if missing == 0 {
                places.sort_unstable();
                return Some(places);
            }
        }
        None
    }

    /// A place for each of `sizes`: each whole, and after the one before it wherever that fits.
    pub fn pack(&self, sizes: &[u64], goal: Block) -> Option<Vec<BlockRange>> {
        let mut runs = (self.by_len.iter().rev()).map(|&(len, start)| BlockRange::new(start, len));
        let mut room = self.nearest(sizes.iter().sum(), goal).unwrap_or_default();
        let place = |&len: &u64| {
            if room.len < len {
                room = runs.next().filter(|run| run.len >= len)?;
            }
            let place = BlockRange::new(room.start, len);
            room = BlockRange::between(place.end(), room.end());
            Some(place)
        };
        sizes.iter().map(place).collect()
    }
}

fn as_run((&start, &len): (&Block, &u64)) -> BlockRange {
    BlockRange::new(start, len)
}
