// SPDX-License-Identifier: GPL-2.0

//! The start and the end of a write to the device, from the page cache or past it.
//!
//! The file's folios may be locked or under writeback, so this takes only a transaction and then
//! the `InodeInfo`. See the [lock order](crate::fs).

use core::ops::Range;

use super::enospc;
use crate::engine;
use crate::engine::file::data;
use crate::engine::file::in_flight::{self, Write, Writer};
use crate::engine::map::Extent;
use crate::fs::inode::{self, Locked, State};
use crate::fs::Inode;
use crate::ondisk::FileBlock;
use crate::sys::prelude::*;
use crate::sys::sync::WriteGuard;
use crate::sys::task;

/// Writes zeros over the blocks of `extent`, past the page cache.
pub(super) fn zero_blocks(inode: &Inode, extent: Extent) -> Result {
    let disk = inode.mount().volume.store();
    // Once the journal has stopped, the blocks may be another file's after a replay.
    disk.check_writable()?;
    let bytes = disk.bytes_of(extent.range());
    let position = u64::from(extent.logical.0) << inode.block_bits();
    let zeroed = match inode.is_encrypted() {
        true => inode.write_encrypted_zeros(position, bytes.clone()),
        false => disk.device.zero(bytes.clone()),
    };
    // Even a failed write may have changed the device.
    inode.sb().staging().forget(bytes);
    zeroed
}

/// Makes sure that `bytes`, which the cache is about to write, can be marked written afterwards.
pub(super) fn begin(inode: &Inode, writer: Writer, bytes: Range<u64>) -> Result {
    let write = Write {
        writer,
        blocks: data::blocks_touching(inode.mount().volume.geometry(), &bytes),
        is_new: false,
        extends: false,
    };
    loop {
        match try_begin(inode, inode.info().write_unstored(), &write, bytes.end) {
            Ok(true) => return Ok(()),
            Ok(false) => {}
            // Writeback cannot be tried again, so a failure would lose the data.
            Err(error) if error == ENOMEM => task::memalloc_retry_wait(),
            Err(error) => return Err(error),
        }
    }
}

/// Puts `write`, which ends at byte `end`, in flight. If no extent nodes can be reserved for that,
/// it zeroes some unwritten blocks, marks them written and returns false, and the caller tries
/// again.
fn try_begin(
    inode: &Inode,
    mut core: WriteGuard<'_, engine::Inode>,
    write: &Write,
    end: u64,
) -> Result<bool> {
    let volume = &inode.mount().volume;
    // A truncation that has begun waits for this write, and then sets the size.
    let size = || inode.size().max(end);
    let Some(zeroed) = in_flight::begin_or_zero(volume, &mut core, write, size())? else {
        return Ok(true);
    };
    // The inode's lock keeps other writes from beginning in these blocks meanwhile.
    zero_blocks(inode, zeroed)?;
    drop(core);
    inode::change(inode, in_flight::zeroed_credits(volume), |tx, core| {
        in_flight::mark_zeroed(tx, core, write, size(), zeroed)
    })?;
    Ok(false)
}

/// Whether a write to `blocks` goes past the last block of the file, which is locked.
pub(super) fn extends(inode: &Inode, core: &engine::Inode, blocks: &Range<FileBlock>) -> bool {
    let size = inode.size().max(core.record.size);
    u64::from(blocks.end.0) > size.div_ceil(1 << inode.block_bits())
}

/// Puts a write of `bytes` to the cache in flight if `extent`, which is unwritten and has their
/// start, takes them past the file's end. If it returns false, the caller looks the extent up
/// again.
///
/// The caller holds `i_rwsem` exclusively, and calls [`end_append`] before it lets go.
pub(super) fn begin_append(
    inode: &Inode,
    core: WriteGuard<'_, engine::Inode>,
    extent: Extent,
    bytes: &Range<u64>,
) -> Result<bool> {
    let end = (bytes.end).min(u64::from(extent.end().0) << inode.block_bits());
    let write = Write {
        writer: Writer::APPEND,
        blocks: data::blocks_touching(inode.mount().volume.geometry(), &(bytes.start..end)),
        is_new: false,
        extends: true,
    };
    if !extends(inode, &core, &write.blocks) {
        return Ok(true);
    }
    inode.info().set_state(State::Appending);
    try_begin(inode, core, &write, end)
}

/// Ends what [`begin_append`] began. If that zeroed more blocks than the write filled, `i_disksize`
/// goes back to `i_size`.
pub(super) fn end_append(inode: &Inode) -> Result {
    if !inode.info().clear_state(State::Appending) {
        return Ok(());
    }
    end(inode, Writer::APPEND);
    if inode.info().read().record.size <= inode.size() {
        return Ok(());
    }
    // Journal credits for marking zeroed blocks unwritten again, and for freeing them if the extent
    // tree has no room for that.
    let credits =
        data::credits(&inode.mount().volume) + data::remove_credits(&inode.mount().volume);
    enospc::retry_after_writeback(inode, || {
        inode::change_in_steps(inode, credits, |tx, core| {
            data::retract(tx, core, inode.size())
        })
    })
}

/// Notes that the device has `bytes`, which were in unwritten blocks or may lie past `i_disksize`.
pub(super) fn mark_written(inode: &Inode, mut bytes: Range<u64>) -> Result {
    if bytes.is_empty() {
        return Ok(());
    }
    inode::change_in_steps(inode, data::credits(&inode.mount().volume), |tx, core| {
        bytes.start = data::mark_written(tx, core, bytes.clone())?;
        Ok(bytes.is_empty())
    })
}

/// Gives back what `writer` had reserved for marking its blocks.
pub(super) fn end(inode: &Inode, writer: Writer) {
    let volume = &inode.mount().volume;
    in_flight::end(volume, &mut inode.info().write_unstored(), writer);
}

/// Frees the blocks that a direct write was given and has failed to fill.
pub(super) fn give_back(inode: &Inode, writer: Writer) -> Result {
    let (volume, bits) = (&inode.mount().volume, inode.block_bits());
    let byte = |block: FileBlock| (u64::from(block.0) << bits).min(inode.size());
    let take = || in_flight::take_new(&mut inode.info().write_unstored(), writer);
    while let Some(mut blocks) = take() {
        while !blocks.is_empty() {
            blocks.start = volume.transact_with_retry(data::remove_credits(volume), |tx| {
                let mut core = Locked::new(inode, 0);
                // A write that has come to these blocks since needs them kept. A buffered one
                // either has its folio in the cache by now, or will find its iomap stale.
                inode.info().invalidate();
                match in_flight::is_shared(&core, writer, &blocks)
                    || inode.is_cached(byte(blocks.start)..byte(blocks.end))
                {
                    true => Ok(blocks.end),
                    false => data::free_unwritten(tx, &mut core, blocks.clone()),
                }
            })?;
        }
    }
    Ok(())
}
