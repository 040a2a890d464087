// SPDX-License-Identifier: GPL-2.0

//! How much may be read on a guess.
//!
//! Every block read ahead takes one from the balance and every one that is then used earns two.
//! Windows therefore double while guesses are right and close when they are wrong, and what is
//! wasted never exceeds what was used, plus what was granted on other evidence.

use crate::runtime::atomic::{AtomicU64, Ordering::Relaxed};

/// How many of the widest windows can be saved up, which bounds the waste when a scan ends.
const SAVED_WINDOWS: u64 = 8;

/// How many of the widest windows can be had on trust, however much speaks for them.
const MOST_TRUST: u64 = 1024;

/// After so many windows that a scan has not made use of, the next ones are half as wide.
const TRUSTED_WINDOWS: u64 = 16;

/// The balance and the counters of one kind of readahead, in blocks.
#[derive(Debug, Default)]
pub struct Budget {
    widest: AtomicU64,
    balance: AtomicU64,
    /// How far windows on trust may overdraw the balance.
    trust: AtomicU64,
    /// The windows given on trust, less one for each hit since.
    doubt: AtomicU64,
    read: AtomicU64,
    used: AtomicU64,
}

/// Blocks read ahead since the volume was opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Counts {
    /// All of them.
    pub read: u64,
    /// Those that somebody then asked for.
    pub used: u64,
    /// Those that nobody has asked for so far.
    pub wasted: u64,
}

impl Budget {
    /// The widest window; 0 if readahead is off.
    pub fn widest(&self) -> u64 {
        self.widest.load(Relaxed)
    }

    pub(super) fn set_widest(&self, blocks: u64) {
        self.widest.store(blocks, Relaxed);
    }

    /// The widest window that the balance covers: the widest of all, halved as often as needed.
    pub fn window(&self) -> u64 {
        self.halved_to(self.balance.load(Relaxed))
    }

    fn halved_to(&self, most: u64) -> u64 {
        let mut window = self.widest();
        while window > most {
            window /= 2;
        }
        window
    }

    /// Notes a sign that about so many `blocks` will be read.
    pub fn expect(&self, blocks: u64) {
        let most = MOST_TRUST * self.widest();
        let more = |trust: u64| (trust < most).then(|| most.min(trust.saturating_add(blocks)));
        let _ = self.trust.fetch_update(Relaxed, Relaxed, more);
    }

    /// Whether any of what [`Budget::expect`] was told is left.
    pub(super) fn has_trust(&self) -> bool {
        self.trust.load(Relaxed) > 0
    }

    /// A window for a reader who looks like using it, which is wide before any budget is earned.
    pub fn window_on_trust(&self) -> u64 {
        let halvings = self.add_doubt(1) / TRUSTED_WINDOWS;
        let covered = self.halved_to(self.balance.load(Relaxed) + self.trust.load(Relaxed));
        (self.widest() >> halvings).min(covered).max(self.window())
    }

    /// Returns the doubt that there was. It stays small enough for hits to dispel.
    fn add_doubt(&self, more: u64) -> u64 {
        let added = |doubt| Some(u64::min(doubt + more, 8 * TRUSTED_WINDOWS));
        self.doubt
            .fetch_update(Relaxed, Relaxed, added)
            .unwrap_or(0)
    }

    /// Whether the balance is enough for a window that nobody is waiting for yet.
    pub fn can_run_ahead(&self) -> bool {
        self.widest() > 0 && self.balance.load(Relaxed) >= 2 * self.widest()
    }

    /// Adds to the balance. One large grant may exceed what can be saved up from small ones.
    pub fn grant(&self, blocks: u64) {
        let most = (SAVED_WINDOWS * self.widest()).max(blocks);
        let _ = self.balance.fetch_update(Relaxed, Relaxed, |balance| {
            (balance < most).then(|| most.min(balance + blocks))
        });
    }

    /// Notes that `blocks` that were read ahead have been used.
    pub fn hit(&self, blocks: u64) {
        self.used.fetch_add(blocks, Relaxed);
        let _ = (self.doubt).fetch_update(Relaxed, Relaxed, |doubt| doubt.checked_sub(1));
        // What the balance cannot hold still speaks for a scan.
        if self.balance.load(Relaxed) >= SAVED_WINDOWS * self.widest() {
            self.expect(2 * blocks);
        }
        self.grant(2 * blocks);
    }

    /// Notes that reading ahead of `blocks` has started, or that memory was too short for it.
    pub fn spend(&self, blocks: Option<u64>) {
        match blocks {
            Some(blocks) => self.read.fetch_add(blocks, Relaxed),
            None => self.add_doubt(TRUSTED_WINDOWS),
        };
        let overdraft = blocks
            .unwrap_or(0)
            .saturating_sub(self.balance.load(Relaxed));
        let less = |trust: u64| (overdraft > 0).then(|| trust.saturating_sub(overdraft));
        let _ = self.trust.fetch_update(Relaxed, Relaxed, less);
        let _ = self.balance.fetch_update(Relaxed, Relaxed, |balance| {
            Some(match blocks {
                Some(blocks) => balance.saturating_sub(blocks),
                None => balance.min(self.widest()) / 2,
            })
        });
    }

    /// Notes that a block counted by [`Budget::spend`] was the one being waited for, not a guess.
    pub fn demanded(&self) {
        let fewer = |read: u64| read.checked_sub(1);
        let _ = self.read.fetch_update(Relaxed, Relaxed, fewer);
        self.grant(1);
    }

    /// The counters.
    pub fn counts(&self) -> Counts {
        let read = self.read.load(Relaxed);
        let used = self.used.load(Relaxed).min(read);
        Counts {
            read,
            used,
            wasted: read - used,
        }
    }
}
