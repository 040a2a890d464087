// SPDX-License-Identifier: GPL-2.0

//! The flags of `chattr`, under ext4's rules, and conversion to extents on request.
//!
//! The [lock order](crate::fs) is `i_rwsem`, `invalidate_lock`, a transaction, the `InodeInfo`.

use crate::engine::dir;
use crate::engine::inode::STORE_CREDITS;
use crate::fs::file::iomap;
use crate::fs::{inode, File, Inode};
use crate::ondisk::features::Feature;
use crate::ondisk::inode::flags::*;
use crate::ondisk::name::Naming;
use crate::sys::prelude::*;
use crate::sys::sync::Access;
use crate::sys::task::{self, Capability};

/// Bits that the format once gave a meaning, and that ext4 still passes on.
const OLD_COMPRESSION: u32 = 0x300;
const OLD_EOF_BLOCKS: u32 = 0x40_0000;

const DIRECTORY_ONLY: u32 = DIRSYNC | TOPDIR | PROJINHERIT | CASEFOLD;

const CHANGEABLE: u32 = DIRECTORY_ONLY
    | SECRM
    | UNRM
    | COMPR
    | SYNC
    | IMMUTABLE
    | APPEND
    | NODUMP
    | NOATIME
    | JOURNAL_DATA
    | NOTAIL
    | EXTENTS
    | OLD_EOF_BLOCKS
    | DAX;

const VISIBLE: u32 =
    CHANGEABLE | OLD_COMPRESSION | NOCOMPR | ENCRYPT | INDEX | VERITY | INLINE_DATA;

pub(super) fn visible(inode: &Inode) -> u32 {
    let hidden = if inode.is_dir() { 0 } else { PROJINHERIT };
    inode.info().read().record.flags & VISIBLE & !hidden
}

fn check(inode: &Inode, old: u32, new: u32) -> Result {
    let changed = (old ^ new) & CHANGEABLE;
    if new & !VISIBLE != 0 || (!inode.is_dir() && new & DIRECTORY_ONLY != 0) {
        return Err(EOPNOTSUPP);
    }
    if inode::is_journal(inode)
        || inode.info().read().is_exempt()
        || (old & new & IMMUTABLE != 0 && changed != 0)
        || (changed & JOURNAL_DATA != 0 && !task::is_capable(Capability::Resource))
    {
        return Err(EPERM);
    }
    let can_fold = inode.mount().volume.geometry().has(Feature::CASEFOLD);
    if (changed & CASEFOLD != 0 && !can_fold) || (new & DAX != 0 && (old | new) & JOURNAL_DATA != 0)
    {
        return Err(EOPNOTSUPP);
    }
    Ok(())
}

pub(super) fn set(inode: &Inode, new: u32) -> Result {
    let old = visible(inode);
    check(inode, old, new)?;
    inode.mount().volume.store().check_writable()?;
    if new & EXTENTS != 0 {
        iomap::ensure_extents(inode)?;
    }
    let _invalidating = inode.invalidate_lock(Access::Exclusive);
    if inode.is_regular() && new & !old & IMMUTABLE != 0 {
        // This also makes every mapped page fault on its next store.
        inode.wait_for_direct_io();
        inode.write_and_wait(0..u64::MAX)?;
    }
    inode::change(inode, STORE_CREDITS, |tx, core| {
        const COPIED: u32 = CHANGEABLE & !EXTENTS;
        if (old ^ new) & CASEFOLD != 0 {
            dir::set_naming(tx, core, Naming::of(core.record.flags ^ CASEFOLD))?;
        }
        core.record.flags = (core.record.flags & !COPIED) | (new & COPIED);
        core.record.ctime = inode.set_ctime_now().into();
        tx.store_inode(core)
    })?;
    inode::sync_if_asked(inode)?;
    // As when ext4 cannot go back to a block map, the other flags have changed.
    match old & !new & EXTENTS {
        0 => Ok(()),
        _ => Err(EOPNOTSUPP),
    }
}

pub(super) fn migrate(file: &File) -> Result {
    if !file.is_owned_by_caller() {
        return Err(EACCES);
    }
    let _writing = file.want_write()?;
    let inode = file.inode();
    let _locked = inode.lock(Access::Exclusive);
    if inode::is_journal(inode) {
        return Err(EPERM);
    }
    if inode.info().has_flag(EXTENTS | INLINE_DATA) {
        return Err(EINVAL);
    }
    iomap::ensure_extents(inode)?;
    inode::sync_if_asked(inode)
}
