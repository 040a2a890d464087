// SPDX-License-Identifier: GPL-2.0

//! Reading and changing an inode's attributes, its size among them.
//!
//! The [lock order](crate::fs) is the VFS's `i_rwsem`, `invalidate_lock`, a transaction, the
//! `InodeInfo`.

use kernel::page::PAGE_SIZE;

use super::State;
use crate::engine::file::data;
use crate::engine::file::truncate;
use crate::engine::inode::quota::Owners;
use crate::engine::inode::STORE_CREDITS;
use crate::engine::{map, namespace, Store};
use crate::fs::error::failure;
use crate::fs::file::{enospc, iomap, replace};
use crate::fs::quota::accounts;
use crate::fs::{inode, Inode, Kinfs};
use crate::ondisk::inode::flags;
use crate::sys::attr::{AttrOps, Change, Details};
use crate::sys::inode::Status;
use crate::sys::prelude::*;
use crate::sys::sync::Access;

/// Zeroes what follows the file's end in its last page or block, up to `new_end`, before the file grows.
///
/// A memory mapping, a truncation or a crash can have left data there. The caller holds `i_rwsem`
/// exclusively.
pub(crate) fn zero_past_end(inode: &Inode, new_end: u64) -> Result {
    let (volume, size) = (&inode.mount().volume, inode.size());
    let tail =
        size..new_end.min(size.next_multiple_of((PAGE_SIZE as u64).max(1 << inode.block_bits())));
    if !inode.zero(tail.clone())? {
        return Ok(());
    }
    // The zeros must be on the disk before an `i_disksize` that covers them is.
    let block = data::blocks_touching(volume.geometry(), &tail).start;
    let part = data::lookup(volume, &inode.info().read(), block)?;
    match part {
        data::Part::Mapped(_) => inode.write_and_wait(tail),
        _ => Ok(()),
    }
}

/// Makes a file longer. The caller holds `i_rwsem` exclusively, and no direct I/O is in progress.
pub(crate) fn extend(inode: &Inode, size: u64) -> Result {
    zero_past_end(inode, size)?;
    inode::change(inode, STORE_CREDITS, |tx, core| {
        core.record.size = size;
        tx.store_inode(core)
    })?;
    inode.truncate_setsize(size);
    Ok(())
}

/// Makes a file shorter, or drops the blocks past its end. The caller has locked it as for
/// [`extend`], and holds `invalidate_lock`.
pub(crate) fn shorten(inode: &Inode, size: u64) -> Result {
    let (volume, old) = (&inode.mount().volume, inode.size());
    replace::hurry(inode);
    // The extent nodes are read first, so a failed read refuses the truncation before any data is
    // lost.
    let beyond = data::blocks_within(volume.geometry(), &(size..u64::MAX));
    let _nodes = map::preload(volume, &inode.info().read(), beyond)?;
    // ext4 counts on the rest of the last block being zero.
    if !inode.info().has_flag(flags::INLINE_DATA) {
        inode.zero(size..old.min(size.next_multiple_of(1 << inode.block_bits())))?;
    }
    inode.truncate_setsize(size);
    if size == 0 && old > 0 {
        inode.info().set_state(State::Replaced);
    }
    let i_disksize = inode.info().read().record.size;
    let truncated = enospc::retry_after_writeback(inode, || {
        inode::change_in_steps(inode, data::remove_credits(volume), |tx, core| {
            truncate::step(tx, core, (i_disksize, size))
        })
    });
    truncated.inspect_err(|&error| {
        let core = inode.info().read();
        inode.set_size(core.record.size.max(size));
        if core.is_orphan() && core.record.links > 0 {
            // It has blocks past its end, which only the next mount can free.
            volume.store().abort(failure(error));
        }
    })
}

/// Makes all of `change` but that of the size, and moves the inode's usage to any new owner.
fn set_status(inode: &Inode, change: &Change<'_>) -> Result {
    let (volume, (uid, gid)) = (&inode.mount().volume, change.owner());
    let old = volume.owners(&inode.info().read().record);
    let (new, mut _held) = (Owners { uid, gid, ..old }, None);
    if new != old {
        accounts::attach(inode)?;
        _held = Some(accounts::hold(volume.store(), new)?);
    }
    // The VFS inode changes only after the transaction has started and has read the inode's block,
    // so that a failure changes nothing.
    Ok(volume.transact(STORE_CREDITS, |tx| {
        let mut core = inode::Locked::new(inode, 0);
        tx.pin_inode(&core)?;
        tx.transfer(&mut core, new)?;
        change.apply();
        core.follow_vfs();
        tx.store_inode(&mut core)
    })?)
}

impl AttrOps for Kinfs {
    fn details(inode: &Inode, wants_birth: bool) -> Details {
        let device = &inode.mount().volume.store().device;
        let birth = wants_birth.then(|| {
            let record = &inode.info().read().record;
            record.has_crtime().then(|| record.crtime.into())
        });
        Details {
            birth: birth.flatten(),
            nodump: inode.info().has_flag(flags::NODUMP),
            compressed: inode.info().has_flag(flags::COMPR),
            direct_alignment: match inode.needs_post_read() {
                true => (0, 0),
                false => (device.memory_alignment(), device.sector_size()),
            },
        }
    }

    fn change(inode: &Inode, change: &Change<'_>) -> Result {
        inode.mount().volume.store().check_writable()?;
        // The VFS does not refuse a descriptor that was opened before the immutable flag was set.
        if inode.is_immutable() {
            return Err(EPERM);
        }
        inode::expand_extra_isize(inode);
        let Status { uid, gid, .. } = inode.status();
        if change.size().is_none() || change.owner() != (uid, gid) {
            set_status(inode, change)?;
        }
        let Some(size) = change.size() else {
            return inode::sync_if_asked(inode);
        };
        if !inode.is_regular() {
            return Err(EINVAL);
        }
        if size > inode.size() {
            // A block map cannot reach as far as extents, and e2fsck holds the size to that.
            iomap::ensure_extents(inode)?;
        }
        inode.wait_for_direct_io();
        let _invalidating = inode.invalidate_lock(Access::Exclusive);
        let _slot = (inode.mount().volume).inode_slot(inode.info().read().ino)?;
        change.apply();
        if size != inode.size() {
            inode.set_mtime(inode.set_ctime_now());
        }
        match size > inode.size() {
            true => extend(inode, size)?,
            false => shorten(inode, size)?,
        }
        inode::sync_if_asked(inode)
    }

    fn read_link(inode: &Inode) -> Result<KVec<u8>> {
        let target = namespace::read_link(&inode.mount().volume, &inode.info().read())?;
        let mut copy = KVec::with_capacity(target.len() + 1, GFP_KERNEL)?;
        copy.extend_from_slice(&target, GFP_KERNEL)?;
        Ok(copy)
    }
}
