// SPDX-License-Identifier: GPL-2.0

//! Direct I/O: which writes may run side by side.

use super::file::{prepare_write, Io};
use super::node::Mark;
use crate::ondisk::inode::flags;
use crate::sys::prelude::*;
use crate::sys::sync::Access;

pub(super) fn read(io: &mut Io<'_>) -> Result<usize> {
    if io.bytes().is_empty() {
        return Ok(0);
    }
    let locked = io.lock(Access::Shared)?;
    match io.file().inode().node().has_flag(flags::INLINE_DATA) {
        true => io.read_cached(),
        false => io.read_direct(&locked),
    }
}

/// Whether the write changes the size, or has iomap zero part of a block that another may write.
fn must_run_alone(io: &Io<'_>) -> bool {
    let (inode, bytes) = (io.file().inode(), io.bytes());
    let is_aligned = (bytes.start | bytes.end).trailing_zeros() >= inode.block_bits();
    !is_aligned || bytes.end > inode.size() || io.is_append()
}

pub(super) fn write(io: &mut Io<'_>) -> Result<usize> {
    let inode = io.file().inode();
    inode.node().mark(Mark::Unstaged);
    let mut locked = io.lock(Access::Shared)?;
    let mut alone = must_run_alone(io);
    if alone || io.drops_privileges() {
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
    io.write_direct(&locked, alone)
}
