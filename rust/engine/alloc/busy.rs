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
    /// The blocks that either commit frees, or nothing. The two bitmaps are allocated apart, since
    /// an allocation of more than a page can fail for a task that is being killed.
    bits: Vec<u8>,
    newer_bits: Vec<u8>,
    newer: Commit,
    older: Option<Commit>,
}

impl Busy {
    /// The busy blocks, if there are any.
    pub fn bits(&self) -> Option<&[u8]> {
        (!self.bits.is_empty()).then_some(&self.bits)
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
            self.bits.copy_from_slice(&self.newer_bits);
            self.older = None;
        }
        expired
    }

    /// Notes that `commit` frees `blocks`, in a group whose bitmap is `size` bytes.
    pub fn add(&mut self, commit: Commit, blocks: Range<u32>, size: usize) -> Result {
        if self.bits.is_empty() {
            (self.bits, self.newer_bits) = (Vec::filled(0, size)?, Vec::filled(0, size)?);
        } else if self.newer != commit {
            self.newer_bits.fill(0);
            self.older = Some(self.newer);
        }
        self.newer = commit;
        bitmap::set_range(&mut self.bits, blocks.start, blocks.end);
        bitmap::set_range(&mut self.newer_bits, blocks.start, blocks.end);
        Ok(())
    }
}
