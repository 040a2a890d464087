// SPDX-License-Identifier: GPL-2.0

//! Direct I/O: which writes may run side by side.
//!
//! `i_rwsem` is first in the [lock order](crate::fs). It is shared for reads and aligned
//! overwrites, and exclusive for other writes.

use super::{copy_to_cache, prepare_write, Io};
use crate::fs::inode::State;
use crate::ondisk::inode::flags;
use crate::sys::prelude::*;
use crate::sys::sync::{Access, Held};

pub(super) fn read(io: &mut Io<'_>) -> Result<usize> {
    if io.bytes().is_empty() {
        return Ok(0);
    }
    let locked = io.lock(Access::Shared)?;
    let inode = io.file().inode();
    match inode.info().has_flag(flags::INLINE_DATA) || inode.needs_post_read() {
        true => io.read_cached(),
        false => io.read_direct(&locked),
    }
}

/// Whether the write moves `i_disksize`, or has iomap zero part of a block that another may write.
fn must_run_alone(io: &Io<'_>) -> bool {
    let (inode, bytes) = (io.file().inode(), io.bytes());
    let is_aligned = (bytes.start | bytes.end).trailing_zeros() >= inode.block_bits();
    !is_aligned || io.is_append() || bytes.end > inode.info().read().record.size
}

pub(super) fn write(io: &mut Io<'_>) -> Result<usize> {
    let inode = io.file().inode();
    inode.info().set_state(State::BypassedStaging);
    let mut locked = io.lock(Access::Shared)?;
    let mut alone = must_run_alone(io);
    let is_exclusive = alone || io.drops_privileges();
    if is_exclusive {
        drop(locked);
        locked = io.lock(Access::Exclusive)?;
        alone = must_run_alone(io);
    }
    if alone {
        io.may_wait()?;
        inode.wait_for_direct_io();
    }
    if !prepare_write(io, &locked)? {
        return Ok(0);
    }
    let end = io.bytes().end;
    let direct = match io.write_direct(&locked, alone) {
        // Cached pages that could not be dropped are in the way, or the file is encrypted.
        Err(error) if error == ENOTBLK => 0,
        // After `EIOCBQUEUED` the request may already have ended, so it is not looked at again.
        result => result?,
    };
    if io.bytes().start == end {
        return Ok(direct);
    }
    if !is_exclusive {
        drop(locked);
        locked = inode.lock(Access::Exclusive);
    }
    match write_through_cache(io, &locked) {
        Err(_) if direct > 0 => Ok(direct),
        cached => Ok(direct + cached?),
    }
}

/// Writes the rest of a direct write to the page cache, and from there to the device.
fn write_through_cache(io: &mut Io<'_>, locked: &Held<'_>) -> Result<usize> {
    io.may_wait()?;
    if !prepare_write(io, locked)? {
        return Ok(0);
    }
    let count = copy_to_cache(io, locked)?;
    let end = io.bytes().start;
    io.file().write_and_wait(end - count as u64..end)?;
    io.sync_if_asked(count)
}
