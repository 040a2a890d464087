// SPDX-License-Identifier: GPL-2.0

//! How wide a window kinfs reads around a miss: its budget, its trust, and dense misses.

use std::collections::HashMap;

/// The widest windows that can be saved up, and that can be had on trust.
const SAVED_WINDOWS: u64 = 8;
const MOST_TRUST: u64 = 1024;

/// So many windows on trust without a hit halve the next.
const TRUSTED_WINDOWS: u64 = 16;

/// A window is dense after so many misses, or at its second if so many are usual.
pub const OWN_MISSES: u64 = 8;
const USUAL_MISSES: u64 = 3;

/// What is usual is an average over about this many misses, in this many windows.
const SPAN: u64 = 16;
const WINDOWS_KEPT: u64 = 1024;

/// One kind of readahead, in blocks.
#[derive(Default)]
pub struct Budget {
    pub widest: u64,
    balance: u64,
    trust: u64,
    doubt: u64,
    /// For some windows, their number and their misses.
    misses: HashMap<u64, (u64, u64)>,
    level: u64,
    /// What dense windows have read less what hits have saved, and the most that this may be.
    debt: u64,
    pub room: u64,
}

impl Budget {
    pub fn new(widest: u64, memory: u64) -> Self {
        Self {
            widest,
            room: memory / 4,
            ..Self::default()
        }
    }

    fn halved_to(&self, most: u64) -> u64 {
        let mut widths = (0..u64::BITS).map(|halvings| self.widest >> halvings);
        widths.find(|&width| width <= most).unwrap_or(0)
    }

    pub fn window(&self) -> u64 {
        self.halved_to(self.balance)
    }

    pub fn window_on_trust(&mut self) -> u64 {
        let doubted = self.widest >> (self.doubt / TRUSTED_WINDOWS);
        self.doubt = (self.doubt + 1).min(8 * TRUSTED_WINDOWS);
        (doubted.min(self.halved_to(self.balance + self.trust))).max(self.window())
    }

    pub fn has_trust(&self) -> bool {
        self.trust > 0
    }

    pub fn can_run_ahead(&self) -> bool {
        self.balance >= 2 * self.widest
    }

    pub fn expect(&mut self, blocks: u64) {
        self.trust = (self.trust + blocks).min(MOST_TRUST * self.widest);
    }

    pub fn grant(&mut self, blocks: u64) {
        let most = (SAVED_WINDOWS * self.widest).max(blocks);
        self.balance = self.balance.max((self.balance + blocks).min(most));
    }

    pub fn hit(&mut self, blocks: u64) {
        self.doubt = self.doubt.saturating_sub(1);
        if self.balance >= SAVED_WINDOWS * self.widest {
            self.expect(2 * blocks);
        }
        self.grant(2 * blocks);
    }

    pub fn spend(&mut self, blocks: u64) {
        self.trust = self
            .trust
            .saturating_sub(blocks.saturating_sub(self.balance));
        self.balance = self.balance.saturating_sub(blocks);
    }

    pub fn repay(&mut self, blocks: u64) {
        self.debt = self.debt.saturating_sub(blocks);
    }

    fn misses_around(&mut self, block: u64) -> &mut u64 {
        let window = block / self.widest.max(1);
        let slot = self.misses.entry(window % WINDOWS_KEPT).or_default();
        if slot.0 != window {
            *slot = (window, 0);
        }
        &mut slot.1
    }

    /// Counts a miss of `block` for its window alone, and returns how many came before.
    pub fn count_miss(&mut self, block: u64) -> u64 {
        let misses = self.misses_around(block);
        std::mem::replace(misses, *misses + 1)
    }

    /// Counts a miss, and says whether `times` the usual number have earned the widest window.
    pub fn is_dense(&mut self, block: u64, times: u64) -> bool {
        let (before, is_usual) = (
            self.count_miss(block),
            self.level >= times * USUAL_MISSES * SPAN,
        );
        self.level = self.level - self.level.div_ceil(SPAN) + before;
        if before < times * OWN_MISSES && !(before > 0 && is_usual) {
            return false;
        }
        *self.misses_around(block) = 0;
        let has_room = self.debt < self.room;
        self.debt += if has_room { self.widest } else { 0 };
        has_room
    }
}
