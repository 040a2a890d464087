// SPDX-License-Identifier: GPL-2.0

//! Reading the data of neighbouring files ahead.
//!
//! Files that are read one after another tend to lie side by side, so the plan is physical: the
//! blocks in use around the ones that are needed. The caller keeps them until a file asks.

use super::plan::window_around;
use super::Readahead;
use crate::engine::inode::locality::LocalityGroup;
use crate::engine::{Result, Store};
use crate::ondisk::{Block, BlockRange};
use crate::runtime::atomic::{AtomicU64, Ordering::Relaxed};
use crate::runtime::Vec;

/// A reader is scanning a directory once it has opened this many of its files in a row...
const SCAN_FILES: u32 = 4;

/// ...and this share of them.
const SCAN_SHARE: u32 = 32;

/// A scan is late after a third of the directory, and this many files.
const LATE_FILES: u32 = 32;

/// For a few readers at once, the directory that each is in and how many files it has read there.
#[derive(Default)]
pub(super) struct Readers([AtomicU64; 32]);

/// What a reader's last files say about its next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pattern {
    /// Nothing.
    Isolated,
    /// It is reading through a directory.
    Scan,
    /// It is so far into a large directory that a window's misses no longer foretell as many again.
    LateScan,
}

impl Readers {
    fn note(&self, reader: u32, locality: &LocalityGroup) -> Pattern {
        let Some(slot) = self.0.get(reader as usize % self.0.len()) else {
            return Pattern::Isolated;
        };
        let packed = slot.load(Relaxed);
        let same_dir = (packed >> 32) as u32 == locality.dir.0;
        let streak = if same_dir { packed as u32 } else { 0 }.saturating_add(1);
        slot.store(
            (u64::from(locality.dir.0) << 32) | u64::from(streak),
            Relaxed,
        );
        if streak > LATE_FILES.max(locality.entries() / 3) {
            Pattern::LateScan
        } else if streak >= SCAN_FILES.max(locality.entries() / SCAN_SHARE) {
            Pattern::Scan
        } else {
            Pattern::Isolated
        }
    }
}

impl<S: Store> Readahead<'_, S> {
    /// Whether a file of `size` bytes is too small to fill a window by itself.
    pub fn has_neighbours(&self, size: u64) -> bool {
        size >> self.volume.geometry().block_bits() < self.state.data.widest() / 2
    }

    /// Notes that `reader` starts on an uncached file of `locality`.
    pub fn note_reader(&self, reader: u32, locality: &LocalityGroup) -> Pattern {
        self.state.readers.note(reader, locality)
    }

    /// The requests that bring in `needed`, which is not at hand, and the data around it.
    ///
    /// There are none if `needed` is best read alone.
    pub fn plan_neighbours(&self, needed: BlockRange, pattern: Pattern) -> Result<Vec<BlockRange>> {
        let budget = &self.state.data;
        budget.grant(needed.len / 2);
        let width = match pattern {
            Pattern::Scan | Pattern::LateScan => budget.window_on_trust(),
            Pattern::Isolated => budget.window(),
        };
        let may_be_dense = width < budget.widest() && pattern != Pattern::LateScan;
        let width = match may_be_dense && self.is_worth_a_window(needed) {
            true => budget.widest(),
            false => width,
        };
        // Outside a scan, a narrow window would cost a bitmap and save next to nothing.
        let least = match pattern {
            Pattern::Scan | Pattern::LateScan => 2 * needed.len,
            Pattern::Isolated => 2 * needed.len.max(self.state.bridge()),
        };
        if width < least.min(budget.widest().max(1)) {
            return Ok(Vec::new());
        }
        if self.state.taken.has(needed.start) {
            // The file has lost its pages since, and so have its neighbours, most likely.
            (self.state.taken).set(window_around(needed.start, budget.widest()), false);
        }
        let mut requests = self.plan_window(window_around(needed.start, width))?;
        if let Some(last) = requests.last_mut().filter(|last| last.overlaps(needed)) {
            *last = BlockRange::between(last.start, last.end().max(needed.end()));
        }
        Ok(requests)
    }

    /// Counts a miss of `needed`, and says whether misses are dense enough to read all around it.
    fn is_worth_a_window(&self, needed: BlockRange) -> bool {
        let (density, widest) = (&self.state.data_misses, self.state.data.widest());
        density.repay(needed.len.div_ceil(2));
        // Without another sign of a long job, a few dozen reads may be all that there are.
        let times = if self.state.data.has_trust() { 1 } else { 2 };
        density.miss(needed.start.0 / widest, times) && density.borrow(widest, self.room())
    }

    /// Notes that `blocks` were found read ahead, which has saved a request.
    pub fn note_hit(&self, blocks: BlockRange) {
        self.state.data.hit(blocks.len);
        self.state
            .data_misses
            .repay(blocks.len + self.state.bridge());
        self.note_taken(blocks);
    }

    /// The window after the one that holds `hit`, if a scan has earned reading it now.
    pub fn window_after(&self, hit: Block) -> Option<BlockRange> {
        let budget = &self.state.data;
        let next = window_around(hit.plus(budget.widest()), budget.widest());
        let due = next.start.since(hit) <= next.len / 2 && budget.can_run_ahead();
        (due && !self.state.taken.has(next.start)
            && self.volume.geometry().is_valid_block(next.start))
        .then_some(next)
    }

    /// Notes that a file takes `blocks` from what was read ahead.
    pub fn note_taken(&self, blocks: BlockRange) {
        self.state.taken.set(blocks, true);
    }

    /// The requests that bring in the data in `window`, but for what files have taken.
    pub fn plan_window(&self, window: BlockRange) -> Result<Vec<BlockRange>> {
        let mut requests = Vec::new();
        for &run in self.owned_runs(window, self.data_bridge())?.iter() {
            (self.state.taken.others(run)).try_for_each(|part| requests.push(part))?;
        }
        Ok(requests)
    }
}
