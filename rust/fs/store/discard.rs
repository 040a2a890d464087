// SPDX-License-Identifier: GPL-2.0

//! Discarding free blocks: for the option `discard`, and for `fstrim`.
//!
//! The engine's `Discard` keeps a run from being allocated meanwhile. See the
//! [lock order](crate::fs).

use crate::engine::alloc::discard::Discard;
use crate::fs::Volume;
use crate::ondisk::{BlockRange, Group};
use crate::sys::prelude::*;
use crate::sys::task;

/// Discards the blocks whose freeing is on the disk. The caller holds the mutex of the pending
/// work.
pub(crate) fn discard_committed(volume: &Volume) {
    let disk = volume.store();
    let runs = disk.pending.take_committed(disk);
    let mut runs = runs.iter().copied().peekable();
    while let Some(mut blocks) = runs.next() {
        while let Some(next) = runs.next_if(|next| next.start <= blocks.end()) {
            blocks = BlockRange::between(blocks.start, blocks.end().max(next.end()));
        }
        if discard_free(volume, blocks).is_err() {
            return;
        }
    }
}

/// Discards those of `blocks` that are still free.
fn discard_free(volume: &Volume, mut blocks: BlockRange) -> Result {
    for group in volume.groups_of(blocks) {
        while let Some(run) = discard_next(volume, group, blocks, 1)? {
            blocks = BlockRange::between(run.end(), blocks.end());
            task::cond_resched();
        }
    }
    Ok(())
}

/// Discards the group's first run of at least `least` blocks in `within`, and returns it.
pub(crate) fn discard_next(
    volume: &Volume,
    group: Group,
    within: BlockRange,
    least: u32,
) -> Result<Option<BlockRange>> {
    let Some(discard) = Discard::next(volume, group, within, least)? else {
        return Ok(None);
    };
    let (disk, run) = (volume.store(), discard.blocks);
    // After the journal stops, its last frees never reach the disk, and files still own those
    // blocks.
    if disk.has_stopped() {
        return Err(EIO);
    }
    disk.device.discard(disk.bytes_of(run))?;
    Ok(Some(run))
}
