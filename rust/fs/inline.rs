// SPDX-License-Identifier: GPL-2.0

//! Moving a tiny file into its inode, and out again, on a volume with `inline_data`.
//!
//! Both take `invalidate_lock`, so a read sees one state or the other. Moving in also takes
//! `i_rwsem`, under which a writer moves the file out. A memory mapping has no such lock, so a file
//! that has been written through one stays out.

use super::error::failure;
use super::node::{self, Mark};
use super::Inode;
use crate::engine::inode::STORE_CREDITS;
use crate::engine::{data, inline};
use crate::ondisk::Block;
use crate::runtime::Vec;
use crate::sys::prelude::*;
use crate::sys::sync::Access;

fn is_candidate(inode: &Inode) -> bool {
    inline::may_hold(inode.mount().volume.geometry(), inode.size())
        && inline::is_unplaced(&inode.node().read())
}

/// Moves a file in if it is tiny and has no block yet. Otherwise writeback gives it one.
///
/// Its page stays dirty, and writeback finds nothing to do for it.
pub(super) fn try_move_in(inode: &Inode) {
    if !is_candidate(inode) {
        return;
    }
    // A direct write holds the lock when it asks for an fsync.
    let Some(_locked) = inode.try_lock(Access::Exclusive) else {
        return;
    };
    // After any error the data is still in the cache.
    let _ = inode.while_still(0..1, || {
        if !is_candidate(inode) {
            return Ok(());
        }
        let mut contents = Vec::filled(0, inode.size() as usize)?;
        if !inode.copy_cached(&mut contents) {
            return Ok(());
        }
        node::change(inode, STORE_CREDITS, |tx, core| {
            match inline::is_unplaced(core) && !inode.node().is(Mark::Mapped) {
                true => inline::move_in(tx, core, &contents),
                false => Ok(()),
            }
        })
    });
}

/// Keeps a file from moving in from now on. It may have done so just before.
pub(super) fn keep_out(inode: &Inode) {
    if inline::may_hold(inode.mount().volume.geometry(), 0) {
        let _unchanged = inode.node().read();
        inode.node().mark(Mark::Mapped);
    }
}

/// Gives an inline file a block. The caller holds `invalidate_lock`.
pub(super) fn move_out(inode: &Inode) -> Result {
    let mount = inode.mount();
    let write = |block: Block, contents: &[u8]| {
        let written = mount.volume.store().device.write_now(block.0, contents);
        let start = block.0 << inode.block_bits();
        (mount.staging).forget(start..start + (1 << inode.block_bits()));
        written.map_err(failure)
    };
    node::change(inode, data::credits(&mount.volume), |tx, core| {
        inline::move_out(tx, core, write)
    })
}
