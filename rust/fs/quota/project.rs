// SPDX-License-Identifier: GPL-2.0

//! Projects: the id that a tree of directories passes on, and what follows from it.
//!
//! The [lock order](crate::fs) is the VFS's `i_rwsem`, a transaction, the `InodeInfo`.

use super::accounts;
use crate::engine::inode::quota::Owners;
use crate::engine::inode::STORE_CREDITS;
use crate::fs::{inode, Inode};
use crate::ondisk::features::Feature;
use crate::ondisk::inode::flags::PROJINHERIT;
use crate::sys::prelude::*;
use crate::sys::quota::{Allowance, Kind};
use crate::sys::superblock::Statistics;

pub(crate) fn of(inode: &Inode) -> u32 {
    (inode.mount().volume).project(inode.info().read().record.projid)
}

/// The project that everything in `dir` has to have, if any.
pub(crate) fn inherited(dir: &Inode) -> Option<u32> {
    dir.info().has_flag(PROJINHERIT).then(|| of(dir))
}

/// Fails unless `inode` may get a name in `dir`. `mv` then copies it, which charges the project.
pub(crate) fn check_entry(dir: &Inode, inode: &Inode) -> Result {
    match inherited(dir) {
        Some(project) if project != of(inode) => Err(EXDEV),
        _ => Ok(()),
    }
}

pub(super) fn set(inode: &Inode, projid: u32) -> Result {
    let volume = &inode.mount().volume;
    if !volume.geometry().has(Feature::PROJECT) {
        return Err(EOPNOTSUPP);
    }
    if !inode.info().read().record.has_projid() {
        // Storing an inode gives it the missing fields, if there is room.
        inode::store(inode)?;
        if !inode.info().read().record.has_projid() {
            return Err(EOPNOTSUPP);
        }
    }
    let owners = volume.owners(&inode.info().read().record);
    let owners = Owners { projid, ..owners };
    accounts::attach(inode)?;
    let _held = accounts::hold(volume.store(), owners)?;
    inode::change(inode, STORE_CREDITS, |tx, core| {
        tx.transfer(core, owners)?;
        core.record.ctime = inode.set_ctime_now().into();
        tx.store_inode(core)
    })?;
    inode::sync_if_asked(inode)
}

/// Cuts the figures of `statfs` down to the limits of the project that `inode` passes on.
pub(crate) fn limit(inode: &Inode, figures: &mut Statistics) {
    let allowances = |project| inode.sb().allowances(Kind::Project, project);
    let Some([bytes, inodes]) = inherited(inode).and_then(allowances) else {
        return;
    };
    let blocks = Allowance {
        used: bytes.used >> inode.block_bits(),
        limit: bytes.limit >> inode.block_bits(),
    };
    if blocks.limit > 0 {
        let left = blocks.limit.saturating_sub(blocks.used);
        figures.blocks = figures.blocks.min(blocks.limit);
        figures.free_blocks = figures.free_blocks.min(left);
        figures.available_blocks = figures.available_blocks.min(left);
    }
    if inodes.limit > 0 {
        figures.inodes = figures.inodes.min(inodes.limit);
        figures.free_inodes = (figures.free_inodes).min(inodes.limit.saturating_sub(inodes.used));
    }
}
