// SPDX-License-Identifier: GPL-2.0

//! Lending free runs to the device, for it to discard.
//!
//! A discard can take seconds, so no group's lock is held meanwhile. The allocator passes the run
//! by, as it does blocks that are busy.

use super::block_group::BlockGroup;
use super::fences::Reach;
use super::group_lock::GroupLock;
use crate::engine::{Result, Store, Volume};
use crate::ondisk::{BlockRange, Group, Structure};
use crate::runtime::atomic::Ordering::Relaxed;
use crate::runtime::MutexGuard;

/// A free run that is not allocated, nor cut off by a shrink, for as long as this lives.
pub struct Discard<'v, S: Store> {
    /// The run.
    pub blocks: BlockRange,
    volume: &'v Volume<S>,
    group: Group,
    _alone: MutexGuard<'v, ()>,
}

impl<'v, S: Store> Discard<'v, S> {
    /// The first free run of at least `least` blocks that `group` has in `within`.
    ///
    /// Blocks whose freeing is not on the disk yet are no part of a run.
    pub fn next(
        volume: &'v Volume<S>,
        group: Group,
        within: BlockRange,
        least: u32,
    ) -> Result<Option<Self>> {
        let _alone = volume.allocator.erasing.lock();
        let Some(mut locked) = BlockGroup::lock_if_sound(volume, group, drop)? else {
            return Ok(None);
        };
        let blocks = locked.find(within, least, u32::MAX, Reach::Everywhere);
        if blocks.len < least.into() {
            return Ok(None);
        }
        (volume.check_owned(blocks))
            .map_err(|flaw| volume.damaged(Structure::BlockBitmap, blocks.start, flaw))?;
        locked.begin_discard(blocks);
        volume.allocator.note_busy();
        Ok(Some(Self {
            blocks,
            volume,
            group,
            _alone,
        }))
    }
}

impl<S: Store> Drop for Discard<'_, S> {
    fn drop(&mut self) {
        if let Ok(mut locked) = GroupLock::new(self.volume, self.group) {
            locked.state.discarding = 0..0;
            let was_missed = locked.info.missed_discard.swap(false, Relaxed);
            locked.allow_runs_of(if was_missed { u32::MAX } else { 0 });
        }
    }
}
