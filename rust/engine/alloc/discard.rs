// SPDX-License-Identifier: GPL-2.0

//! Lending free runs to the device, for it to discard.
//!
//! A discard can take seconds, so no group's lock is held meanwhile. The allocator passes the run
//! by, as it does blocks that are busy.

use super::block_group::BlockGroup;
use super::fences::Reach;
use crate::engine::volume::groups::GroupInfo;
use crate::engine::{Result, Store, Volume};
use crate::ondisk::{BlockRange, Group, Structure};
use crate::runtime::MutexGuard;

/// A free run that is not allocated, nor cut off by a shrink, for as long as this lives.
pub struct Discard<'v> {
    /// The run.
    pub blocks: BlockRange,
    info: &'v GroupInfo,
    _alone: MutexGuard<'v, ()>,
}

impl<'v> Discard<'v> {
    /// The first free run of at least `least` blocks that `group` has in `within`.
    ///
    /// Blocks whose freeing is not on the disk yet are no part of a run.
    pub fn next<S: Store>(
        volume: &'v Volume<S>,
        group: Group,
        within: BlockRange,
        least: u32,
    ) -> Result<Option<Self>> {
        let (info, _alone) = (volume.group(group)?, volume.allocator.erasing.lock());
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
            info,
            _alone,
        }))
    }
}

impl Drop for Discard<'_> {
    fn drop(&mut self) {
        self.info.block_lock.lock().end_discard();
    }
}
