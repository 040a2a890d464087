// SPDX-License-Identifier: GPL-2.0

//! Blocks that are free in the bitmap, but not yet on the disk.
//!
//! Until the commit that frees a block is written, a crash gives the block back to its old owner.
//! File data does not go through the journal, so nobody may write there before.

use core::ops::Range;

use crate::engine::error::Result;
use crate::engine::store::Commit;
use crate::ondisk::bitmap;
use crate::runtime::Vec;

/// One group's busy blocks. At most two commits are unwritten at a time.
#[derive(Default)]
pub struct Busy {
    /// Two bitmaps, or nothing: the blocks that either commit frees, then those of the newer one.
    bits: Vec<u8>,
    newer: Commit,
    older: Option<Commit>,
}

impl Busy {
    /// The busy blocks, if there are any.
    pub fn bits(&self) -> Option<&[u8]> {
        let both = self.bits.get(..self.bits.len() / 2);
        both.filter(|bits| !bits.is_empty())
    }

    /// Forgets what has reached the disk, and says whether there was any.
    pub fn expire(&mut self, is_committed: impl Fn(Commit) -> bool) -> bool {
        if self.bits.is_empty() {
            return false;
        }
        if is_committed(self.newer) {
            *self = Self::default();
            return true;
        }
        let expired = self.older.is_some_and(is_committed);
        if expired {
            let (both, newer) = self.halves();
            both.copy_from_slice(newer);
            self.older = None;
        }
        expired
    }

    /// Notes that `commit` frees `blocks`, in a group whose bitmap is `size` bytes.
    pub fn add(&mut self, commit: Commit, blocks: Range<u32>, size: usize) -> Result {
        if self.bits.is_empty() {
            self.bits = Vec::filled(0, 2 * size)?;
        } else if self.newer != commit {
            self.halves().1.fill(0);
            self.older = Some(self.newer);
        }
        self.newer = commit;
        let (both, newer) = self.halves();
        bitmap::set_range(both, blocks.start, blocks.end);
        bitmap::set_range(newer, blocks.start, blocks.end);
        Ok(())
    }

    fn halves(&mut self) -> (&mut [u8], &mut [u8]) {
        let size = self.bits.len() / 2;
        self.bits.split_at_mut(size)
    }
}
