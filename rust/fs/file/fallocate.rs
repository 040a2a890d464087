// SPDX-License-Identifier: GPL-2.0

//! The modes of `fallocate`.
//!
//! Each holds `i_rwsem` and then `invalidate_lock`, both exclusively, across all its transactions.
//! See the [lock order](crate::fs).

use core::ops::Range;

use super::{enospc, iomap, writeback};
use crate::engine::file::data::{self, Zeroing};
use crate::engine::inode::STORE_CREDITS;
use crate::engine::map::{self, Shift};
use crate::fs::inode::{self, attr};
use crate::fs::{ioctl, File, Inode, Transaction};
use crate::ondisk::FileBlock;
use crate::sys::file::Fallocate;
use crate::sys::prelude::*;
use crate::sys::sync::Access;
use crate::sys::task;

pub(super) fn run(file: &File, what: Fallocate, bytes: Range<u64>) -> Result {
    let inode = file.inode();
    inode.mount().volume.store().check_writable()?;
    let locked = inode.lock(Access::Exclusive);
    // The VFS has looked before the lock was taken, and `quotaon` may have had it since.
    if inode.is_immutable() {
        return Err(EPERM);
    }
    iomap::ensure_extents(inode)?;
    inode.wait_for_direct_io();
    let _invalidating = inode.invalidate_lock(Access::Exclusive);
    check(inode, what, &bytes)?;
    // Most modes take several transactions. The inode's block and the extent nodes are read first,
    // so that a failed read refuses the call before any of them.
    let volume = &inode.mount().volume;
    let Range { start, mut end } = data::blocks_touching(volume.geometry(), &bytes);
    if matches!(what, Fallocate::Collapse | Fallocate::Insert) {
        end = FileBlock::END;
    }
    let _slot = volume.inode_slot(inode.info().read().ino)?;
    let before = FileBlock(start.0.saturating_sub(1));
    let _nodes = map::preload(volume, &inode.info().read(), before..end)?;
    file.note_modified(&locked)?;
    match what {
        Fallocate::Allocate { keep_size } => allocate(inode, bytes, keep_size)?,
        Fallocate::Zero { keep_size } => {
            // Only the allocation can run out of space, and it destroys no data.
            allocate(inode, bytes.clone(), keep_size)?;
            zero(inode, zero_cache(inode, bytes)?)?;
        }
        Fallocate::Punch => free(inode, zero_cache(inode, bytes)?)?,
        Fallocate::Collapse => collapse(inode, bytes)?,
        Fallocate::Insert => insert(inode, bytes)?,
    }
    match file.is_synchronous() {
        true => inode::make_durable(inode),
        false => Ok(()),
    }
}

fn check(inode: &Inode, what: Fallocate, bytes: &Range<u64>) -> Result {
    let size = inode.size();
    let is_aligned = (bytes.start | bytes.end).trailing_zeros() >= inode.block_bits();
    let most = inode.mount().volume.geometry().max_file_size();
    match what {
        Fallocate::Allocate { keep_size: false } | Fallocate::Zero { keep_size: false } => {
            inode.check_size(bytes.end.max(size))
        }
        // A block's IV depends on its place in the file.
        Fallocate::Collapse | Fallocate::Insert if inode.is_encrypted() => Err(EOPNOTSUPP),
        Fallocate::Collapse if !is_aligned || bytes.end >= size => Err(EINVAL),
        Fallocate::Insert if !is_aligned || bytes.start >= size => Err(EINVAL),
        Fallocate::Insert if bytes.end - bytes.start > most.saturating_sub(size) => Err(EFBIG),
        _ => Ok(()),
    }
}

fn allocate(inode: &Inode, bytes: Range<u64>, keep_size: bool) -> Result {
    let volume = &inode.mount().volume;
    if let Some(preference) = ioctl::Preference::of_caller(inode) {
        preference.fill_holes(inode, &bytes)?;
    }
    let Range { mut start, end } = data::blocks_touching(volume.geometry(), &bytes);
    let (credits, mut outcome) = (data::preallocate_credits(volume), Ok(()));
    while start < end && outcome.is_ok() {
        outcome = inode::change_allocating(inode, credits, |tx, core| match keep_size {
            true => data::preallocate(tx, core, start..end),
            false => data::allocate(tx, core, start..end, true),
        })
        .map(|reached| start = reached);
        if task::fatal_signal_pending() {
            outcome = outcome.and(Err(EINTR));
        }
        task::cond_resched();
    }
    // As under ext4, the file keeps what it got before the space ran out.
    let reached = bytes.end.min(u64::from(start.0) << inode.block_bits());
    if !keep_size && reached > inode.size().max(bytes.start) {
        attr::extend(inode, reached)?;
    }
    outcome
}

fn free(inode: &Inode, blocks: Range<FileBlock>) -> Result {
    if blocks.is_empty() {
        return Ok(());
    }
    let credits = data::remove_credits(&inode.mount().volume);
    enospc::retry_after_writeback(inode, || {
        inode::change_in_steps(inode, credits, |tx, core| {
            data::punch(tx, core, blocks.clone())
        })
    })
}

/// Makes `blocks`, which are not cached, read as zeros. The file keeps them.
fn zero(inode: &Inode, mut blocks: Range<FileBlock>) -> Result {
    let credits = data::credits(&inode.mount().volume);
    while !blocks.is_empty() {
        let step = |tx: &Transaction<'_>, core: &mut _| data::zero(tx, core, blocks.clone());
        blocks.start = match inode::change(inode, credits, step)? {
            Zeroing::Reached(block) => block,
            Zeroing::Overwrite(extent) => {
                writeback::zero_blocks(inode, extent)?;
                extent.end()
            }
        };
        task::cond_resched();
    }
    Ok(())
}

/// Zeroes the parts of blocks at the ends of `bytes`. It drops the blocks between them from the
/// cache, and returns those.
fn zero_cache(inode: &Inode, bytes: Range<u64>) -> Result<Range<FileBlock>> {
    // Dropping dirty pages could drop the write whose end would have raised `i_disksize`.
    inode.write_and_wait(bytes.clone())?;
    let blocks = data::blocks_within(inode.mount().volume.geometry(), &bytes);
    let byte = |block: FileBlock| u64::from(block.0) << inode.block_bits();
    let whole = byte(blocks.start).min(bytes.end)..byte(blocks.end).min(bytes.end);
    let size = inode.size();
    inode.zero(bytes.start..whole.start.min(size))?;
    inode.zero(whole.end..bytes.end.min(size))?;
    inode.truncate_pagecache(whole);
    Ok(blocks)
}

/// Empties the cache from `start` on, since what is there is about to move.
fn uncache_from(inode: &Inode, start: u64) -> Result {
    // All of the file is written out, which also makes `i_disksize` equal to `i_size`.
    inode.write_and_wait(0..u64::MAX)?;
    inode.invalidate_pages_from(start)?;
    let everything = FileBlock(0)..FileBlock::END;
    data::abandon(
        &inode.mount().volume,
        &mut inode::Locked::new(inode, 0),
        everything,
    );
    Ok(())
}

fn shift(inode: &Inode, mut shift: Shift) -> Result {
    // Journal credits for one step of the shift in the extent tree, and for storing the inode.
    let credits = map::step_credits(&inode.mount().volume) + STORE_CREDITS;
    inode::change_in_steps(inode, credits, |tx, core| {
        let done = map::shift(tx, core, &mut shift);
        tx.store_inode(core)?;
        done
    })
}

fn set_size(inode: &Inode, size: u64) -> Result {
    inode::change(inode, STORE_CREDITS, |tx, core| {
        core.record.size = size;
        tx.store_inode(core)
    })?;
    inode.set_size(size);
    Ok(())
}

fn collapse(inode: &Inode, bytes: Range<u64>) -> Result {
    let blocks = data::blocks_within(inode.mount().volume.geometry(), &bytes);
    uncache_from(inode, bytes.start)?;
    free(inode, blocks.clone())?;
    shift(inode, Shift::collapse(blocks))?;
    set_size(inode, inode.size() - (bytes.end - bytes.start))
}

fn insert(inode: &Inode, bytes: Range<u64>) -> Result {
    let blocks = data::blocks_within(inode.mount().volume.geometry(), &bytes);
    let size = inode.size();
    uncache_from(inode, bytes.start)?;
    // `i_disksize` grows first, so that no crash leaves data beyond it.
    set_size(inode, size + (bytes.end - bytes.start))?;
    shift(inode, Shift::insert(blocks)).or_else(|error| {
        // A refusal comes before any extent has moved. After any other error the journal has
        // stopped.
        if error == ENOSPC || error == EFBIG {
            set_size(inode, size)?;
        }
        Err(error)
    })
}
