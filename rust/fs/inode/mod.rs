// SPDX-License-Identifier: GPL-2.0

//! What is kept of an inode beside the VFS's part, and how the two stay in step.
//!
//! The VFS owns the mode, the owner, the times and a regular file's visible size. The engine owns
//! the rest. A time that the VFS changes is not journaled then, but with the inode's next store.

use core::ops::{Deref, DerefMut};

use kernel::sync::atomic::{Acquire, Atomic, Full, Relaxed};

use super::{room, Inode, Transaction};
use crate::engine::inode::{Record, STORE_CREDITS};
use crate::engine::{self, xattr, Credits};
use crate::ondisk::inode::{flags, Timestamp};
use crate::ondisk::Ino;
use crate::sys::inode::{Behaviour, Status, Time};
use crate::sys::prelude::*;
use crate::sys::sync::{ReadGuard, RwLock, WriteGuard};
use crate::sys::task;

/// Something that has happened to an inode since it came into memory.
#[derive(Clone, Copy)]
pub(super) enum Mark {
    /// The directory has been listed.
    Listed = 1,
    /// The file was emptied, and what replaces its contents has not been written out.
    Replaced = 2,
    /// The file has had a write that left what was staged of its blocks as it was.
    Unstaged = 4,
    /// What was changed before the inode came into memory is known to be committed.
    Settled = 8,
    /// The file has been written through a memory mapping.
    Mapped = 16,
    /// There was no room to give the file extents, so an overwrite does not try again.
    Unconverted = 32,
    /// The write that holds `i_rwsem` is appending into preallocated blocks.
    Appending = 64,
    /// An open file of the inode has held a global rule or a preferred range.
    Ruled = 1 << 15,
}

/// What is kept of an inode beside the VFS's part.
#[pin_data]
pub(crate) struct Node {
    #[pin]
    core: RwLock<engine::Inode>,
    /// Counts changes to the mapping. It changes under the lock.
    version: Atomic<u64>,
    /// A copy of the record's flags.
    flags: Atomic<u32>,
    marks: Atomic<u32>,
}

impl Node {
    pub(super) fn new() -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            core <- RwLock::new(engine::Inode::default()),
            version: Atomic::new(0),
            flags: Atomic::new(0),
            marks: Atomic::new(0),
        })
    }

    pub(super) fn read(&self) -> ReadGuard<'_, engine::Inode> {
        self.core.read()
    }

    /// Locks the inode for a change that touches neither its record nor an existing mapping.
    pub(super) fn write_unstored(&self) -> WriteGuard<'_, engine::Inode> {
        self.core.write(0)
    }

    pub(super) fn version(&self) -> u64 {
        self.version.load(Acquire)
    }

    /// Makes every mapping that has been handed out stale. The caller holds the lock.
    pub(super) fn invalidate(&self) {
        self.version.fetch_add(1, Full);
    }

    pub(super) fn has_flag(&self, flag: u32) -> bool {
        self.flags.load(Relaxed) & flag != 0
    }

    pub(super) fn is(&self, mark: Mark) -> bool {
        self.marks.load(Relaxed) & mark as u32 != 0
    }

    pub(super) fn mark(&self, mark: Mark) {
        self.set_mark(mark, true);
    }

    /// Takes a mark off, and says whether it was on.
    pub(super) fn unmark(&self, mark: Mark) -> bool {
        self.set_mark(mark, false)
    }

    /// Returns whether the mark was on. It writes the word only to change it.
    fn set_mark(&self, mark: Mark, on: bool) -> bool {
        let (bit, mut old) = (mark as u32, self.marks.load(Relaxed));
        while (old & bit != 0) != on {
            match self.marks.cmpxchg(old, old ^ bit, Relaxed) {
                Ok(_) => break,
                Err(current) => old = current,
            }
        }
        old & bit != 0
    }
}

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
pub(super) fn status_of(record: &Record) -> Status {
    Status {
        mode: record.mode,
        uid: record.uid,
        gid: record.gid,
        atime: record.atime.into(),
        mtime: record.mtime.into(),
        ctime: record.ctime.into(),
    }
}

pub(super) fn set_status(record: &mut Record, status: &Status) {
    (record.mode, record.uid, record.gid) = (status.mode, status.uid, status.gid);
    record.atime = status.atime.into();
    record.mtime = status.mtime.into();
    record.ctime = status.ctime.into();
}

/// Whether `inode` is a journal that has a name. Whatever its flags say, nobody may change it.
pub(super) fn is_journal(inode: &Inode) -> bool {
    (inode.mount().volume.geometry()).is_journal(Ino(inode.number() as u32))
}

/// Shows the VFS the part that the engine owns.
fn publish(inode: &Inode, core: &engine::Inode) {
    let record = &core.record;
    if inode.links() != u32::from(record.links) {
        inode.set_links(record.links.into());
    }
    inode.set_sectors(core.sectors(inode.mount().volume.geometry()));
    if !inode.is_regular() {
        inode.set_size(record.size);
    }
    let is_journal = is_journal(inode);
    if inode.node().flags.load(Relaxed) != record.flags || is_journal {
        inode.node().flags.store(record.flags, Relaxed);
        inode.set_behaviour(Behaviour {
            sync: record.has_flag(flags::SYNC),
            dirsync: record.has_flag(flags::DIRSYNC),
            append: record.has_flag(flags::APPEND),
            immutable: record.has_flag(flags::IMMUTABLE) || is_journal,
            noatime: record.has_flag(flags::NOATIME),
        });
    }
}

/// Gives an inode that nobody else can reach yet its contents.
pub(super) fn install(inode: &Inode, core: engine::Inode) {
    inode.set_size(core.record.size);
    publish(inode, &core);
    *inode.node().write_unstored() = core;
}

/// An inode that is locked for a change, with the VFS's part copied into its record.
///
/// Dropping it shows the VFS what has changed.
pub(super) struct Locked<'a> {
    inode: &'a Inode,
    core: WriteGuard<'a, engine::Inode>,
    copied: (Time, Time),
}

impl<'a> Locked<'a> {
    /// Locks `inode`. A task that locks several gives each a higher `level` than the last.
    pub(super) fn new(inode: &'a Inode, level: u8) -> Self {
        let mut core = inode.node().core.write(level);
        let status = inode.status();
        core.is_modified |= status_of(&core.record) != status;
        set_status(&mut core.record, &status);
        Self {
            inode,
            core,
            copied: (status.mtime, status.ctime),
        }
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
        publish(self.inode, &self.core);
        self.inode.node().invalidate();
    }
}

/// Runs `work` on `inode` in a transaction.
pub(super) fn change<T>(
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

/// Like [`change`], for work that takes blocks. The caller holds no locked folio.
pub(super) fn grow<T>(
    inode: &Inode,
    credits: Credits,
    mut work: impl FnMut(&Transaction<'_>, &mut engine::Inode) -> engine::Result<T>,
) -> Result<T> {
    room::with_room(inode, || change(inode, credits, &mut work))
}

/// Runs `step` on `inode`, each time in a transaction of its own, until it returns true.
pub(super) fn change_in_steps(
    inode: &Inode,
    credits: Credits,
    mut step: impl FnMut(&Transaction<'_>, &mut engine::Inode) -> engine::Result<bool>,
) -> Result {
    while !change(inode, credits, &mut step)? {
        task::yield_if_due();
    }
    Ok(())
}

/// Runs `work`, which gives `inodes` the ctime that it is passed unless it fails.
///
/// That time differs from each that anybody has seen on them, as an NFS client needs it to.
pub(super) fn touching<T, const N: usize>(
    inodes: [Option<&Inode>; N],
    work: impl FnOnce(Timestamp) -> Result<T>,
) -> Result<T> {
    let touched =
        inodes.map(|inode| inode.map(|inode| (inode, inode.status().ctime, inode.touch())));
    let now = touched.iter().flatten().map(|&(_, _, now)| now).max();
    work(now.map(Into::into).unwrap_or_default()).inspect_err(|_| {
        for &(inode, before, now) in touched.iter().flatten() {
            if before != now && inode.status().ctime == now {
                inode.set_ctime(before);
                // The record has a copy, which nothing else would make it store before a freeze.
                let _ = store_if_changed(inode);
            }
        }
    })
}

/// Moves xattrs that keep a narrow inode from holding its times in full. Without room they stay.
pub(super) fn widen(inode: &Inode) {
    let core = inode.node().read();
    if core.is_narrow(inode.mount().volume.geometry()) && core.may_have_xattrs() {
        drop(core);
        let _ = change(inode, xattr::SET_CREDITS, xattr::make_room_for_fields);
    }
}

/// Journals what the VFS has changed.
pub(super) fn store(inode: &Inode) -> Result {
    widen(inode);
    change(inode, STORE_CREDITS, |tx, core| tx.store_inode(core))
}

/// Journals what the VFS has changed, unless another store has taken it along.
pub(super) fn store_if_changed(inode: &Inode) -> Result {
    let is_stored = {
        let core = inode.node().read();
        !core.is_modified && status_of(&core.record) == inode.status()
    };
    if is_stored {
        return Ok(());
    }
    store(inode)
}

/// Puts the inode's last store, and every completed write, on stable storage.
pub(super) fn make_durable(inode: &Inode) -> Result {
    let (disk, node) = (inode.mount().volume.store(), inode.node());
    let commit = node.read().stored_in;
    if commit.is_none() && node.is(Mark::Settled) {
        return disk.flush();
    }
    disk.make_durable(commit)?;
    node.mark(Mark::Settled);
    Ok(())
}

/// Makes a change to `inode` durable if a flag or a mount option asks for that.
pub(super) fn sync_if_asked(inode: &Inode) -> Result {
    match inode.is_synchronous() {
        true => make_durable(inode),
        false => Ok(()),
    }
}
