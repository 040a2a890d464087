// SPDX-License-Identifier: GPL-2.0

//! What a directory and its files share in memory.
//!
//! All of it is advice to the allocator and to readahead, so races on it are harmless.

use core::fmt;

use crate::engine::error::Result;
use crate::ondisk::{Block, BlockRange, Ino};
use crate::runtime::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use crate::runtime::{mutex, Mutex, Vec};

/// A block number takes 48 bits, which leaves 16 for a preallocation's length.
const LENGTH_BITS: u32 = 16;
const MAX_PREALLOC: u64 = (1 << LENGTH_BITS) - 1;

/// A directory and its files, which share a preallocation and are read ahead together.
pub struct LocalityGroup {
    /// The directory.
    pub dir: Ino,
    /// Roughly how many entries it has.
    entries: AtomicU32,
    /// The blocks that its files have written to the cache and not allocated yet.
    pending: AtomicU64,
    /// The files that those blocks are for, oldest first. Some may be done with or gone.
    waiting: Mutex<Vec<Ino>>,
    /// Where its small files go next.
    prealloc: AtomicU64,
}

impl LocalityGroup {
    /// The locality group of `dir`, which is `size` bytes long.
    pub fn new(dir: Ino, size: u64) -> Result<Self> {
        let locality = Self {
            dir,
            entries: AtomicU32::new(0),
            pending: AtomicU64::new(0),
            waiting: mutex!(Vec::new())?,
            prealloc: AtomicU64::new(0),
        };
        locality.set_size(size);
        Ok(locality)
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

    pub(in crate::engine) fn pending(&self) -> u64 {
        self.pending.load(Relaxed)
    }

    /// Notes that the share of `file` in the pending blocks went from `before` to `after`.
    pub(in crate::engine) fn change_pending(&self, file: Ino, before: u64, after: u64) {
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

    pub(in crate::engine) fn prealloc(&self) -> BlockRange {
        let packed = self.prealloc.load(Relaxed);
        BlockRange::new(Block(packed >> LENGTH_BITS), packed & MAX_PREALLOC)
    }

    pub(in crate::engine) fn set_prealloc(&self, prealloc: BlockRange) {
        let packed = (prealloc.start.0 << LENGTH_BITS) | prealloc.len.min(MAX_PREALLOC);
        self.prealloc.store(packed, Relaxed);
    }
}

impl fmt::Debug for LocalityGroup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "locality group of {}", self.dir)
    }
}
