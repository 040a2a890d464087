// SPDX-License-Identifier: GPL-2.0

//! Keeping a file that is replaced without `fsync` whole across a crash.
//!
//! Programs do that by a `rename` over it, and by writing it after `O_TRUNC`. The new data gets its
//! blocks and is marked written at once, and the commit of that waits for the device, so the caller
//! need not. This is the one case where blocks count as written before they are. Until then their
//! folios are under writeback, so nobody reads or frees them.
//!
//! It takes a transaction and then the `InodeInfo`. See the [lock order](crate::fs).

use core::ops::Range;

use kernel::sync::atomic::Relaxed;

use crate::engine::file::data::{self, Zeroing};
use crate::engine::file::in_flight::{self, Writer};
use crate::engine::{self, Store};
use crate::fs::inode::{self, Locked, State};
use crate::fs::Inode;
use crate::sys::ordered::{Failure, Unsent};
use crate::sys::prelude::*;

/// The caller waits for a larger file, since every `fsync` would wait behind its commit.
const MOST_ORDERED_BYTES: u64 = 16 << 20;

/// Makes sure that no commit from now on is without the data that `inode` has in the cache.
///
/// It waits for the device unless the caller `holds_i_rwsem` exclusively. A direct read that is past
/// its own wait for writeback would otherwise find the new blocks written, and read what they held.
pub(crate) fn secure(inode: &Inode, holds_i_rwsem: bool) -> Result {
    let (info, mount) = (inode.info(), inode.mount());
    if !mount.auto_da_alloc.load(Relaxed) || inode.is_clean() {
        return Ok(());
    }
    // An overwrite by ordinary writeback leaves no trace in the extents, and no commit waits for it.
    let is_new = || data::has_written(&mount.volume, &info.read(), inode.size()) == Ok(false);
    // A cgroup's `io.max` would hold up the commit, and with it every other cgroup.
    let disk = mount.volume.store();
    let is_quick = inode.size() <= MOST_ORDERED_BYTES && !disk.device.is_throttled();
    if holds_i_rwsem && disk.journal.can_order() && is_quick && is_new() {
        info.write_unstored().is_replacement = true;
        let started = inode.write_ordered();
        info.write_unstored().is_replacement = false;
        // Ordinary writeback may have come first, and no commit waits for that.
        let is_written = || data::is_written(&mount.volume, &info.read(), inode.size());
        if started.is_err() || is_written() == Ok(true) {
            return started;
        }
    }
    hurry(inode);
    inode.forget_write_errors();
    inode.write_and_wait(0..u64::MAX)
}

/// Sends the writes of `inode` that are being held back, for a caller who may wait for its folios.
pub(crate) fn hurry(inode: &Inode) {
    if inode.info().has_state(State::Ordered) && inode.info().clear_state(State::Ordered) {
        inode.mount().volume.store().journal.send_ordered();
    }
}

/// Marks `bytes` as written in a commit that waits for `write`.
///
/// What one transaction cannot mark is left to the end of the write, as for any other.
pub(super) fn order(inode: &Inode, writer: Option<Writer>, bytes: Range<u64>, write: Unsent) {
    let volume = &inode.mount().volume;
    // It must not wait for a commit, as a retry would, while it has a write that is not sent.
    let _ = volume.transact(data::credits(volume), |tx| {
        let mut core = Locked::new(inode, 0);
        let reached = data::mark_written(tx, &mut core, bytes.clone());
        if let Some(writer) = writer.filter(|_| reached == Ok(bytes.end)) {
            in_flight::end(tx, &mut core, writer);
        }
        drop(core);
        tx.handle().order(write);
        reached
    });
    inode.info().set_state(State::Ordered);
}

/// Makes `bytes` unwritten again, since the device has failed to take them.
///
/// If their commit has begun by now, it is not written and the journal stops.
pub(super) fn undo(inode: &Inode, bytes: Range<u64>, failure: Failure) {
    let volume = &inode.mount().volume;
    let mut blocks = data::blocks_touching(volume.geometry(), &bytes);
    let mut failure = Some(failure);
    let undone = inode::change_in_steps(inode, data::remove_credits(volume), |tx, core| {
        match data::zero(tx, core, blocks.clone())? {
            Zeroing::Reached(block) => blocks.start = block,
            Zeroing::Overwrite(_) => return Err(engine::Error::NoSpace),
        }
        if let Some(failure) = failure.take_if(|_| blocks.is_empty()) {
            tx.handle().excuse(failure);
        }
        Ok(blocks.is_empty())
    });
    if undone.is_err() {
        let disk = volume.store();
        disk.abort(engine::Error::Io);
        // An alias would end with the inode's time in memory.
        let ino = inode.info().read().ino;
        if inode.mount().unreadable.lock().push(ino).is_err() {
            disk.shut_down();
        }
    }
}

/// Fails if [`undo`] has had to leave `inode` with blocks that hold something else.
pub(super) fn check_readable(inode: &Inode) -> Result {
    let mount = inode.mount();
    if !mount.volume.store().has_stopped() {
        return Ok(());
    }
    let ino = inode.info().read().ino;
    match mount.unreadable.lock().contains(&ino) {
        true => Err(EIO),
        false => Ok(()),
    }
}
