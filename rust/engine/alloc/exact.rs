// SPDX-License-Identifier: GPL-2.0

//! Taking the very blocks and inodes that another driver has chosen.

use super::block_group::BlockGroup;
use super::fences::Reach;
use super::inode_group::InodeGroup;
use crate::engine::{Result, Store, Transaction, Volume};
use crate::ondisk::{BlockRange, Flaw, Ino, Structure};

impl<S: Store> Volume<S> {
    /// Whether the bitmaps show any block of `range` as free.
    pub(in crate::engine) fn has_free_blocks(&self, range: BlockRange) -> Result<bool> {
        for group in self.groups_of(range) {
            let locked = BlockGroup::lock(self, group)?;
            if !locked.find(range, 1, 1, Reach::Everywhere).is_empty() {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl<S: Store> Transaction<'_, S> {
    /// Takes those blocks of `range` that are free and not busy, and returns how many they are.
    ///
    /// They need no reservation, and are charged to nobody. The volume has no rules.
    pub(in crate::engine) fn take_free_blocks(&self, range: BlockRange) -> Result<u64> {
        let mut taken = 0;
        for group in self.groups_of(range) {
            let (mut locked, mut rest) = (BlockGroup::lock(self, group)?, range);
            loop {
                let run = locked.find(rest, 1, u32::MAX, Reach::Open);
                if run.is_empty() {
                    break;
                }
                locked.take(self, run)?;
                self.space.withhold(run.len);
                taken += run.len;
                rest = BlockRange::between(run.end(), rest.end());
            }
        }
        Ok(taken)
    }

    /// Takes the free inode `ino`.
    pub(in crate::engine) fn take_inode(&self, ino: Ino, is_dir: bool) -> Result {
        let (group, index) = self.geometry().ino_position(ino);
        let mut locked = InodeGroup::lock(self, group)?;
        if !locked.is_used(index) && locked.take(self, index, 0, is_dir)?.is_some() {
            return Ok(());
        }
        let bitmap = self.group(group)?.inode_bitmap();
        Err(self.damaged_in(ino, Structure::InodeBitmap, bitmap, Flaw::BitmapCount))
    }
}
