// SPDX-License-Identifier: GPL-2.0

//! What a directory and its files share in memory.
//!
//! All of it is advice to the allocator and to readahead, so races on it are harmless.

use core::fmt;
use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use super::error::Result;
use crate::ondisk::{Block, BlockRange, Ino};
use crate::runtime::{mutex, Mutex, Vec};

/// A block number takes 48 bits, which leaves 16 for a window's length.
const LENGTH_BITS: u32 = 16;
const MAX_WINDOW: u64 = (1 << LENGTH_BITS) - 1;

/// What a directory and its files share in memory.
pub struct Family {
    /// The directory.
    pub dir: Ino,
    /// Roughly how many entries it has.
    entries: AtomicU32,
    /// The blocks that its files have written to the cache and not allocated yet.
    pending: AtomicU64,
    /// The files that those blocks are for, oldest first. Some may be done with or gone.
    waiting: Mutex<Vec<Ino>>,
    /// Where its small files go next.
    window: AtomicU64,
}

impl Family {
    /// The family of `dir`, which is `size` bytes long.
    pub fn new(dir: Ino, size: u64) -> Result<Self> {
        let family = Self {
            dir,
            entries: AtomicU32::new(0),
            pending: AtomicU64::new(0),
            waiting: mutex!(Vec::new())?,
            window: AtomicU64::new(0),
        };
        family.set_size(size);
        Ok(family)
    }

    /// Notes that the directory is now `size` bytes long.
    pub fn set_size(&self, size: u64) {
        // An entry takes about 24 bytes, in blocks that are three quarters full.
        const BYTES_PER_ENTRY: u64 = 32;
        let entries = u32::try_from(size / BYTES_PER_ENTRY).unwrap_or(u32::MAX);
        self.entries.store(entries, Relaxed);
    }

    /// Roughly how many entries the directory has.
    pub fn entries(&self) -> u32 {
        self.entries.load(Relaxed)
    }

    pub(super) fn pending(&self) -> u64 {
        self.pending.load(Relaxed)
    }

    /// Notes that the share of `file` in the pending blocks went from `before` to `after`.
    pub(super) fn change_pending(&self, file: Ino, before: u64, after: u64) {
        if before == after {
            return;
        }
        let change = after.wrapping_sub(before);
        if self.pending.fetch_add(change, Relaxed).wrapping_add(change) == 0 {
            self.take_waiting();
        } else if before == 0 {
            // A file that is left out is only written later than its neighbours.
            let _ = self.waiting.lock().push(file);
        }
    }

    /// Returns, and forgets, the small files that may have data waiting for a place.
    pub fn take_waiting(&self) -> Vec<Ino> {
        core::mem::take(&mut *self.waiting.lock())
    }

    pub(super) fn window(&self) -> BlockRange {
        let packed = self.window.load(Relaxed);
        BlockRange::new(Block(packed >> LENGTH_BITS), packed & MAX_WINDOW)
    }

    pub(super) fn set_window(&self, window: BlockRange) {
        let packed = (window.start.0 << LENGTH_BITS) | window.len.min(MAX_WINDOW);
        self.window.store(packed, Relaxed);
    }
}

impl fmt::Debug for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "family of {}", self.dir)
    }
}
