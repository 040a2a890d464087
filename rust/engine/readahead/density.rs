// SPDX-License-Identifier: GPL-2.0

//! Noticing that reads in no order keep coming back to the same windows.
//!
//! Such a reader earns no budget in time, since what one window holds is asked for only over the
//! whole job. But if windows have had several misses each, they will probably have as many again.
//! All of this is advice, so races on it cost at most a request.

use crate::engine::Result;
use crate::runtime::atomic::{AtomicU64, Ordering::Relaxed};
use crate::runtime::Vec;

/// Misses that are spread over more windows than this push each other out, and are never dense.
const SLOTS: usize = 1024;
const COUNT_BITS: u32 = 8;

/// A window is dense at its second miss if windows have had this many on average...
const USUAL_MISSES: u64 = 3;

/// ...and in any case after this many of its own.
pub(super) const OWN_MISSES: u64 = 8;

/// The average is over about this many misses.
const SPAN: u64 = 16;

/// The misses of recent windows.
pub(super) struct Density {
    /// Each has a window's number, above its count.
    slots: Vec<AtomicU64>,
    /// [`SPAN`] times the average count that a miss has found.
    level: AtomicU64,
    /// The blocks that were read for being dense, less what hits have saved since.
    debt: AtomicU64,
}

impl Density {
    pub(super) fn new() -> Result<Self> {
        let mut slots = Vec::new();
        slots.reserve(SLOTS)?;
        (0..SLOTS).try_for_each(|_| slots.push(AtomicU64::new(0)))?;
        Ok(Self {
            slots,
            level: AtomicU64::new(0),
            debt: AtomicU64::new(0),
        })
    }

    /// Replaces the count of `window` with what `next` makes of it, and returns the old one.
    fn update(&self, window: u64, next: impl FnOnce(u64) -> u64) -> u64 {
        let Some(slot) = self.slots.get(window as usize % SLOTS) else {
            return 0;
        };
        let tag = window << COUNT_BITS;
        let count = Some(slot.load(Relaxed) ^ tag).filter(|count| count >> COUNT_BITS == 0);
        let count = count.unwrap_or(0);
        slot.store(tag + next(count).min((1 << COUNT_BITS) - 1), Relaxed);
        count
    }

    /// Counts a miss in `window` alone, and returns how many came before.
    pub(super) fn count(&self, window: u64) -> u64 {
        self.update(window, |count| count + 1)
    }

    /// Counts a miss in `window`, and says whether that is dense. If so, its count starts over.
    ///
    /// It takes `times` the usual number of misses.
    pub(super) fn miss(&self, window: u64, times: u64) -> bool {
        let level = self.level.load(Relaxed);
        let is_dense = |count| {
            count >= times * OWN_MISSES || (count > 0 && level >= times * USUAL_MISSES * SPAN)
        };
        let count = self.update(window, |count| if is_dense(count) { 0 } else { count + 1 });
        (self.level).store(level - level.div_ceil(SPAN) + count, Relaxed);
        is_dense(count)
    }

    /// Adds `blocks` to the debt, unless it has reached `limit`.
    pub(super) fn borrow(&self, blocks: u64, limit: u64) -> bool {
        let more = |debt| (debt < limit).then_some(debt + blocks);
        self.debt.fetch_update(Relaxed, Relaxed, more).is_ok()
    }

    pub(super) fn repay(&self, blocks: u64) {
        let less = |debt: u64| (debt > 0).then_some(debt.saturating_sub(blocks));
        let _ = self.debt.fetch_update(Relaxed, Relaxed, less);
    }
}
