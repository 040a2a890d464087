// SPDX-License-Identifier: GPL-2.0

//! Inodes in memory: changing them, and keeping the VFS's part and the engine's in step.
//!
//! The VFS owns the mode, the owner, the times and a regular file's `i_size`. The engine owns the
//! rest, `i_disksize` included. A time that the VFS changes is not journaled then, but the next
//! time that the inode is stored.
//!
//! The [lock order](crate::fs) is a transaction, then the inode's [`InodeInfo`].

pub(super) mod attr;
pub(super) mod crypt;
pub(super) mod iget;
mod info;
pub(super) mod new;
mod xattr;

pub(crate) use info::{InodeInfo, State};

use core::ops::{Deref, DerefMut};

use kernel::sync::atomic::Relaxed;

use super::file::enospc;
use super::quota::accounts;
use super::{Inode, Transaction};
use crate::engine::inode::{Record, STORE_CREDITS};
use crate::engine::{self, Credits};
use crate::ondisk::inode::{flags, Timestamp};
use crate::ondisk::Ino;
use crate::sys::inode::{InodeFlags, Status, Time};
use crate::sys::prelude::*;
use crate::sys::sync::WriteGuard;
use crate::sys::task;

impl From<Time> for Timestamp {
    fn from(Time { seconds, nanos }: Time) -> Self {
        Self { seconds, nanos }
    }
}

impl From<Timestamp> for Time {
    fn from(Timestamp { seconds, nanos }: Timestamp) -> Self {
        Self { seconds, nanos }
    }
}

/// The part of a record that the VFS owns.
pub(crate) fn status_of(record: &Record) -> Status {
    Status {
        mode: record.mode,
        uid: record.uid,
        gid: record.gid,
        atime: record.atime.into(),
        mtime: record.mtime.into(),
        ctime: record.ctime.into(),
    }
}

pub(crate) fn set_status(record: &mut Record, status: &Status) {
    (record.mode, record.uid, record.gid) = (status.mode, status.uid, status.gid);
    record.atime = status.atime.into();
    record.mtime = status.mtime.into();
    record.ctime = status.ctime.into();
}

/// Whether `inode` is a journal that has a name. Whatever its flags say, nobody may change it.
pub(crate) fn is_journal(inode: &Inode) -> bool {
    (inode.mount().volume.geometry()).is_journal(Ino(inode.number() as u32))
}

/// Copies the link count, the block count, the flags and any size but a regular file's to the VFS.
fn copy_to_vfs(inode: &Inode, core: &engine::Inode) {
    let record = &core.record;
    if inode.links() != u32::from(record.links) {
        inode.set_links(record.links.into());
    }
    inode.set_sectors(core.sectors(inode.mount().volume.geometry()));
    if !inode.is_regular() {
        inode.set_size(record.size);
    }
    let is_journal = is_journal(inode);
    if inode.info().flags.load(Relaxed) != record.flags || is_journal {
        inode.info().flags.store(record.flags, Relaxed);
        inode.set_flags(InodeFlags {
            sync: record.has_flag(flags::SYNC),
            dirsync: record.has_flag(flags::DIRSYNC),
            append: record.has_flag(flags::APPEND),
            immutable: record.has_flag(flags::IMMUTABLE) || is_journal,
            noatime: record.has_flag(flags::NOATIME),
            casefold: record.has_flag(flags::CASEFOLD),
            encrypted: record.has_flag(flags::ENCRYPT),
            verity: record.has_flag(flags::VERITY) && inode.is_regular(),
        });
    }
}

/// Copies the part that the VFS owns to the record, and returns its mtime and ctime.
fn copy_from_vfs(inode: &Inode, core: &mut engine::Inode) -> (Time, Time) {
    let status = inode.status();
    core.is_modified |= status_of(&core.record) != status;
    set_status(&mut core.record, &status);
    (status.mtime, status.ctime)
}

/// Gives an inode that nobody else can reach yet its contents.
pub(crate) fn install(inode: &Inode, core: engine::Inode) {
    inode.set_size(core.record.size);
    copy_to_vfs(inode, &core);
    *inode.info().write_unstored() = core;
}

/// An inode that is locked for a change, with the VFS's part copied into its record.
///
/// Dropping it copies the changes back to the VFS, and makes every iomap of the file stale.
pub(crate) struct Locked<'a> {
    inode: &'a Inode,
    core: WriteGuard<'a, engine::Inode>,
    copied: (Time, Time),
}

impl<'a> Locked<'a> {
    /// Locks `inode`. A task that locks several gives each a higher `level` than the last.
    pub(crate) fn new(inode: &'a Inode, level: u8) -> Self {
        let mut core = inode.info().core.write(level);
        let copied = copy_from_vfs(inode, &mut core);
        Self {
            inode,
            core,
            copied,
        }
    }

    /// Copies the VFS's part again, after the caller has changed it.
    pub(crate) fn follow_vfs(&mut self) {
        self.copied = copy_from_vfs(self.inode, &mut self.core);
    }
}

impl Deref for Locked<'_> {
    type Target = engine::Inode;

    fn deref(&self) -> &engine::Inode {
        &self.core
    }
}

impl DerefMut for Locked<'_> {
    fn deref_mut(&mut self) -> &mut engine::Inode {
        &mut self.core
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        let Status { mtime, ctime, .. } = status_of(&self.record);
        // The VFS may have set a later time meanwhile, which must not be undone.
        if mtime != self.copied.0 {
            self.inode.set_mtime(mtime);
        }
        if ctime != self.copied.1 {
            self.inode.set_ctime(ctime);
        }
        copy_to_vfs(self.inode, &self.core);
        self.inode.info().invalidate();
    }
}

/// Runs `work` on `inode` in a transaction.
pub(crate) fn change<T>(
    inode: &Inode,
    credits: Credits,
    work: impl FnMut(&Transaction<'_>, &mut engine::Inode) -> engine::Result<T>,
) -> Result<T> {
    // A quota file that cannot be used stops neither writeback nor a deletion.
    let _ = accounts::attach(inode);
    transact(inode, credits, work)
}

/// Like [`change`], for work that changes no usage, or an inode that has its account.
fn transact<T>(
    inode: &Inode,
    credits: Credits,
    mut work: impl FnMut(&Transaction<'_>, &mut engine::Inode) -> engine::Result<T>,
) -> Result<T> {
    let volume = &inode.mount().volume;
    Ok(volume.transact_with_retry(credits, |tx| {
        let mut core = Locked::new(inode, 0);
        tx.pin_inode(&core)?;
        work(tx, &mut core)
    })?)
}

/// Like [`change`], for work that allocates blocks. The caller holds no locked folio.
pub(crate) fn change_allocating<T>(
    inode: &Inode,
    credits: Credits,
    mut work: impl FnMut(&Transaction<'_>, &mut engine::Inode) -> engine::Result<T>,
) -> Result<T> {
    accounts::attach(inode)?;
    enospc::retry_on_enospc(inode, || transact(inode, credits, &mut work))
}

/// Runs `step` on `inode`, each time in a transaction of its own, until it returns true.
pub(crate) fn change_in_steps(
    inode: &Inode,
    credits: Credits,
    mut step: impl FnMut(&Transaction<'_>, &mut engine::Inode) -> engine::Result<bool>,
) -> Result {
    while !change(inode, credits, &mut step)? {
        task::cond_resched();
    }
    Ok(())
}

/// The latest of the ctimes that some inodes have just got, each after the one that it had.
fn latest(touched: &[Option<(&Inode, Time, Time)>]) -> Timestamp {
    let now = touched.iter().flatten().map(|&(_, _, now)| now).max();
    now.map(Into::into).unwrap_or_default()
}

/// Runs `work`, which gives `inodes` the ctime that it is passed unless it fails.
///
/// That ctime differs from every one that `stat` has shown for these inodes, as NFS clients need.
#[inline(always)]
pub(crate) fn with_new_ctime<T, const N: usize>(
    inodes: [Option<&Inode>; N],
    work: impl FnOnce(Timestamp) -> Result<T>,
) -> Result<T> {
    let touched =
        inodes.map(|inode| inode.map(|inode| (inode, inode.status().ctime, inode.set_ctime_now())));
    work(latest(&touched)).inspect_err(|_| {
        for &(inode, before, now) in touched.iter().flatten() {
            if before != now && inode.status().ctime == now {
                inode.set_ctime(before);
                // The record has a copy of the new ctime, which nothing else would correct before a
                // freeze.
                let _ = store_if_changed(inode);
            }
        }
    })
}

/// Grows `i_extra_isize` to hold the times in full, if the xattrs there can move to a block.
pub(crate) fn expand_extra_isize(inode: &Inode) {
    let core = inode.info().read();
    if core.is_narrow(inode.mount().volume.geometry()) && core.may_have_xattrs() {
        drop(core);
        let _ = change(
            inode,
            engine::xattr::SET_CREDITS,
            engine::xattr::make_room_for_fields,
        );
    }
}

/// Journals what the VFS has changed.
pub(crate) fn store(inode: &Inode) -> Result {
    expand_extra_isize(inode);
    transact(inode, STORE_CREDITS, |tx, core| tx.store_inode(core))
}

/// Journals what the VFS has changed, unless an earlier store of the inode already has.
pub(crate) fn store_if_changed(inode: &Inode) -> Result {
    let is_stored = {
        let core = inode.info().read();
        !core.is_modified && status_of(&core.record) == inode.status()
    };
    if is_stored {
        return Ok(());
    }
    store(inode)
}

/// Puts the inode's last store, and every completed write, on stable storage.
pub(crate) fn make_durable(inode: &Inode) -> Result {
    let (disk, info) = (inode.mount().volume.store(), inode.info());
    let commit = info.read().stored_in;
    if commit.is_none() && info.has_state(State::OldChangesCommitted) {
        return disk.flush();
    }
    disk.make_durable(commit)?;
    info.set_state(State::OldChangesCommitted);
    Ok(())
}

/// Makes a change to `inode` durable if a flag or a mount option asks for that.
pub(crate) fn sync_if_asked(inode: &Inode) -> Result {
    match inode.is_synchronous() {
        true => make_durable(inode),
        false => Ok(()),
    }
}
