// SPDX-License-Identifier: GPL-2.0

//! How much may be read on a guess.
//!
//! Every block read ahead costs one credit and every one that is then used earns two. Windows
//! therefore double while guesses are right and close when they are wrong, and what is wasted never
//! exceeds what was used, plus what was granted on other evidence.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// How many of the widest windows can be saved up, which bounds the waste when a scan ends.
const SAVED_WINDOWS: u64 = 8;

/// The credit and the counters of one kind of readahead, in blocks.
#[derive(Debug, Default)]
pub struct Budget {
    widest: AtomicU64,
    credit: AtomicU64,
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

    /// The widest window that the credit covers: the widest of all, halved as often as needed.
    pub fn window(&self) -> u64 {
        let credit = self.credit.load(Relaxed);
        let mut window = self.widest();
        while window > credit {
            window /= 2;
        }
        window
    }

    /// Whether there is credit for a window that nobody is waiting for yet.
    pub fn can_run_ahead(&self) -> bool {
        self.widest() > 0 && self.credit.load(Relaxed) >= 2 * self.widest()
    }

    /// Adds credit. One large grant may exceed what can be saved up from small ones.
    pub fn grant(&self, blocks: u64) {
        let most = (SAVED_WINDOWS * self.widest()).max(blocks);
        let _ = self.credit.fetch_update(Relaxed, Relaxed, |credit| {
            (credit < most).then(|| most.min(credit + blocks))
        });
    }

    /// Notes that `blocks` that were read ahead have been used.
    pub fn hit(&self, blocks: u64) {
        self.used.fetch_add(blocks, Relaxed);
        self.grant(2 * blocks);
    }

    /// Notes that reading ahead of `blocks` has started, or that memory was too short for it.
    pub fn spend(&self, blocks: Option<u64>) {
        self.read.fetch_add(blocks.unwrap_or(0), Relaxed);
        let _ = self.credit.fetch_update(Relaxed, Relaxed, |credit| {
            Some(match blocks {
                Some(blocks) => credit.saturating_sub(blocks),
                None => credit.min(self.widest()) / 2,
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
