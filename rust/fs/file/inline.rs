// SPDX-License-Identifier: GPL-2.0

//! Moving a tiny file into its inode, and out again, on a volume with `inline_data`.
//!
//! Both take `invalidate_lock`, so a read sees one state or the other. Moving in also takes
//! `i_rwsem`, under which a writer moves the file out. A memory mapping has no such lock, so a file
//! that has been written through one stays out.
//!
//! See the [lock order](crate::fs).

use core::ops::Range;

use super::Io;
use crate::engine::file::{data, inline};
use crate::engine::inode::STORE_CREDITS;
use crate::fs::error::failure;
use crate::fs::inode::{self, State};
use crate::fs::Inode;
use crate::ondisk::inode::flags;
use crate::ondisk::Block;
use crate::runtime::Vec;
use crate::sys::prelude::*;
use crate::sys::sync::Access;

fn is_candidate(inode: &Inode) -> bool {
    inline::may_hold(inode.mount().volume.geometry(), inode.size())
        && inline::is_unplaced(&inode.info().read())
}

/// Moves a file in if it is tiny and has no block yet. Otherwise writeback gives it one.
///
/// Its page stays dirty, and writeback finds nothing to do for it.
pub(super) fn try_move_in(inode: &Inode) {
    if !is_candidate(inode) {
        return;
    }
    // A direct write already holds `i_rwsem` when it asks for an fsync, so this must not wait for
    // it.
    let Some(_locked) = inode.try_lock(Access::Exclusive) else {
        return;
    };
    // After any error the data is still in the cache.
    let _ = inode.with_locked_folios(0..1, |folios| {
        if !is_candidate(inode) {
            return Ok(());
        }
        let mut contents = Vec::filled(0, inode.size() as usize)?;
        if !folios.copy_start(&mut contents) {
            return Ok(());
        }
        inode::change(inode, STORE_CREDITS, |tx, core| {
            match inline::is_unplaced(core) && !inode.info().has_state(State::Mapped) {
                true => inline::move_in(tx, core, &contents),
                false => Ok(()),
            }
        })
    });
}

/// Keeps a file from moving into its inode from now on. It may have done so just before.
pub(super) fn keep_out(inode: &Inode) {
    if inline::may_hold(inode.mount().volume.geometry(), 0) {
        let _unchanged = inode.info().read();
        inode.info().set_state(State::Mapped);
    }
}

/// Gives an inline file a block. The caller holds `invalidate_lock`.
#[inline(never)]
pub(super) fn move_out(inode: &Inode) -> Result {
    let mount = inode.mount();
    let write = |block: Block, contents: &[u8]| {
        let written = mount
            .volume
            .store()
            .device
            .write_uncached(block.0, contents);
        let start = block.0 << inode.block_bits();
        inode
            .sb()
            .staging()
            .forget(start..start + (1 << inode.block_bits()));
        written.map_err(failure)
    };
    inode::change_allocating(inode, data::credits(&mount.volume), |tx, core| {
        inline::move_out(tx, core, write)
    })
}

/// Writes in the inode itself, for a file that could not move out. Any other write gets `refusal`.
pub(super) fn overwrite(io: &mut Io<'_>, refusal: Error) -> Result<usize> {
    let inode = io.file().inode();
    let is_inline = || inode.info().has_flag(flags::INLINE_DATA);
    if !is_inline() {
        return Err(refusal);
    }
    let locked = io.lock(Access::Exclusive)?;
    let most = inode.mount().volume.geometry().inode_size() as u64;
    if !io.check_write(&locked)? || io.bytes().end > inode.size().min(most) {
        return Err(refusal);
    }
    io.note_modified(&locked)?;
    let Range { start, end } = io.bytes();
    let mut bytes = Vec::filled(0, (end - start) as usize)?;
    io.take(&mut bytes)?;
    let invalidating = inode.invalidate_lock(Access::Exclusive);
    // A store to a memory mapping can have moved it out, once there was room.
    if !is_inline() {
        return Err(refusal);
    }
    inode::change(inode, STORE_CREDITS, |tx, core| {
        inline::overwrite(tx, core, start as usize, &bytes)
    })?;
    inode.truncate_pagecache(0..u64::MAX);
    drop((invalidating, locked));
    io.sync_if_asked(bytes.len())
}
