// SPDX-License-Identifier: GPL-2.0

//! What the superblock tells the administrator: errors, "Lifetime writes" and "Last mounted on".
//!
//! The figures in memory are the authority, and are copied whole, so a second copy does no harm.
//!
//! | The volume | Its superblock is updated |
//! |---|---|
//! | Becomes writable, or stops being so | In the write that is made anyway. |
//! | Is writable | Through the journal: after an error, for a new mount point, and hourly. |
//! | Is frozen | At the thaw. |
//! | Has stopped, or is mounted read-only | After an error, on the device and in the cache apart. |
//!
//! The mutex here is taken under any lock, and none is taken under it.

use kernel::sync::atomic::{Atomic, AtomicFlag, Relaxed};

use super::Disk;
use crate::engine::{Credits, Store};
use crate::fs::{Transaction, Volume};
use crate::ondisk::error_log::{ErrorLog, ErrorRecord};
use crate::ondisk::superblock::{self, LastMounted, Superblock};
use crate::runtime::{mutex, Mutex};
use crate::sys::device::Device;
use crate::sys::prelude::*;
use crate::sys::seconds_now;

/// How long a volume that is being written goes without an update: ext4's `sb_update_sec`.
const UPDATE_SECONDS: u64 = 60 * 60;

pub(crate) struct Bookkeeping {
    figures: Mutex<Figures>,
    /// The device's own count, when the mount began.
    sectors_before: u64,
    /// When the superblock was last updated.
    updated: Atomic<i64>,
    /// The superblock lacks an error.
    errors_are_due: AtomicFlag,
    /// The superblock lacks something that can wait for the next commit.
    update_is_due: AtomicFlag,
    knows_mount_point: AtomicFlag,
    /// The mount has succeeded or has begun to write, and nothing forbids writing to the volume.
    may_write: AtomicFlag,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Figures {
    pub(crate) errors: ErrorLog,
    /// The volume is to be checked, which it can be without a count of errors.
    pub(crate) has_errors: bool,
    /// Some of `errors` were not in the superblock that the mount found.
    has_new_errors: bool,
    pub(crate) kbytes_written: u64,
    last_mounted: Option<LastMounted>,
}

impl Figures {
    pub(crate) fn copy_to(&self, superblock: &mut Superblock) {
        if self.has_new_errors {
            superblock.set_error_log(&self.errors);
        }
        if let Some(path) = self.last_mounted {
            superblock.set_last_mounted(path);
        }
        superblock.set_kbytes_written(self.kbytes_written);
    }

    /// Changes the superblock that `bytes` start with, unless it is not valid.
    fn patch(&self, bytes: Option<&mut [u8]>) -> Result {
        let superblock = Superblock::from_bytes_mut(bytes.ok_or(EIO)?).map_err(|_| EIO)?;
        superblock.verify().map_err(|_| EIO)?;
        self.copy_to(superblock);
        superblock.set_checksum();
        Ok(())
    }
}

impl Bookkeeping {
    pub(super) fn new(device: &Device) -> Result<Self> {
        Ok(Self {
            figures: mutex!(Figures::default())?,
            sectors_before: device.sectors_written(),
            updated: Atomic::new(seconds_now()),
            errors_are_due: AtomicFlag::new(false),
            update_is_due: AtomicFlag::new(false),
            knows_mount_point: AtomicFlag::new(false),
            may_write: AtomicFlag::new(false),
        })
    }

    /// Starts from `superblock`. A mount calls this both before and after a replay, which can bring
    /// back a superblock from before the error that stopped the journal.
    pub(crate) fn start_from(&self, superblock: &Superblock) {
        let (mut figures, stored) = (self.figures.lock(), superblock.error_log());
        figures.has_new_errors = stored.count < figures.errors.count;
        if !figures.has_new_errors {
            figures.errors = stored;
        }
        figures.has_errors = figures.has_new_errors || superblock.has_errors();
        figures.kbytes_written = figures.kbytes_written.max(superblock.kbytes_written());
    }

    /// Notes that the journal holds an error of which there may be no record.
    pub(crate) fn mark_errors(&self) {
        self.figures.lock().has_errors = true;
    }

    pub(super) fn add_error(&self, error: ErrorRecord) {
        let mut figures = self.figures.lock();
        figures.errors.add(error);
        (figures.has_errors, figures.has_new_errors) = (true, true);
        self.errors_are_due.store(true, Relaxed);
    }

    /// Notes that an update through the journal may never be committed.
    pub(super) fn record_errors_again(&self) {
        self.errors_are_due.store(true, Relaxed);
    }

    /// Whether the superblock has yet to be told of an error.
    pub(super) fn has_unrecorded_errors(&self) -> bool {
        self.errors_are_due.load(Relaxed)
    }
}

impl Disk {
    /// What has been written to the device since the mount began, by anybody.
    pub(crate) fn session_write_kbytes(&self) -> u64 {
        (self.device.sectors_written()).saturating_sub(self.bookkeeping.sectors_before) / 2
    }

    pub(crate) fn figures(&self) -> Figures {
        let mut figures = *self.bookkeeping.figures.lock();
        figures.kbytes_written =
            (figures.kbytes_written).saturating_add(self.session_write_kbytes());
        figures
    }

    /// The figures, for a caller that is about to put them in the superblock.
    pub(crate) fn take_figures(&self) -> Figures {
        self.bookkeeping.errors_are_due.store(false, Relaxed);
        self.bookkeeping.update_is_due.store(false, Relaxed);
        self.bookkeeping.updated.store(seconds_now(), Relaxed);
        // The mount point goes in only once, since tune2fs may set another.
        let last_mounted = self.bookkeeping.figures.lock().last_mounted.take();
        Figures {
            last_mounted,
            ..self.figures()
        }
    }

    /// Lets errors be recorded from now on, even while the volume is not writable.
    pub(crate) fn allow_recording(&self) {
        self.bookkeeping.may_write.store(true, Relaxed);
        if self.bookkeeping.has_unrecorded_errors() {
            self.pending.resume();
        }
    }

    /// Undoes [`Disk::allow_recording`]. The caller holds the mutex of the pending work.
    pub(super) fn forbid_recording(&self) {
        self.bookkeeping.may_write.store(false, Relaxed);
    }

    /// Whether the device has the superblock that is cached, which another machine's mount changes.
    pub(crate) fn is_superblock_current(&self) -> Result<bool> {
        let (block, offset) = self.superblock_location();
        let (stored, cached) = (self.device.read_uncached(block)?, self.device.read(block)?);
        let (part, cached) = (offset..offset + superblock::SIZE, cached.bytes());
        Ok(stored.get(part.clone()) == cached.get(part))
    }

    /// Asks for an update if the last one was long ago, so that a crash loses little of the count.
    pub(crate) fn update_now_and_then(&self) {
        if seconds_now().abs_diff(self.bookkeeping.updated.load(Relaxed)) >= UPDATE_SECONDS {
            self.bookkeeping.update_is_due.store(true, Relaxed);
            self.pending.resume();
        }
    }

    fn may_record(&self) -> bool {
        self.bookkeeping.may_write.load(Relaxed)
            && !self.is_shut_down()
            && !self.mmp.is_lost()
            && !self.device.is_read_only()
    }

    /// The block that holds the superblock, and where in it that starts.
    fn superblock_location(&self) -> (u64, usize) {
        let bits = self.device.block_size().trailing_zeros();
        let block = superblock::OFFSET >> bits;
        (block as u64, superblock::OFFSET - (block << bits))
    }

    /// Updates the superblock on the device. The caller may hold any lock.
    ///
    /// It bypasses the cached superblock, which may hold changes that were never committed.
    pub(super) fn record_on_device(&self) -> Result {
        if !self.may_record() {
            return Err(EROFS);
        }
        let (block, offset) = self.superblock_location();
        let mut bytes = self.device.read_uncached(block)?;
        self.figures().patch(bytes.get_mut(offset..))?;
        self.device.write_uncached(block, &bytes)?;
        self.device.flush()
    }

    /// Updates the cached superblock, which is what tune2fs reads, and does not have it written.
    fn record_in_cache(&self) -> Result {
        let ((block, offset), figures) = (self.superblock_location(), self.figures());
        let buffer = self.device.cached(block).ok_or(EIO)?;
        buffer.change_between_writes(|bytes| figures.patch(bytes.get_mut(offset..)))
    }
}

/// Notes where the volume is mounted, the first time that it is called on a writable one.
pub(crate) fn note_mount_point(volume: &Volume, find: impl FnOnce() -> Result<KVec<u8>>) {
    let (disk, books) = (volume.store(), &volume.store().bookkeeping);
    if books.knows_mount_point.load(Relaxed)
        || disk.check_writable().is_err()
        || books.knows_mount_point.xchg(true, Relaxed)
    {
        return;
    }
    let Ok(path) = find().map(|path| LastMounted::new(&path)) else {
        return;
    };
    if volume.superblock(Superblock::last_mounted) == Ok(path) {
        return;
    }
    books.figures.lock().last_mounted = Some(path);
    books.update_is_due.store(true, Relaxed);
    // An `open` should not wait for a discard or a freeze.
    match disk.pending.mutex.try_lock() {
        Some(_stays_writable) => record(volume, false),
        None => disk.pending.resume(),
    }
}

/// Updates the superblock if that is due. The caller holds the mutex of the pending work.
pub(super) fn record(volume: &Volume, is_mounted_read_only: bool) {
    let (disk, books) = (volume.store(), &volume.store().bookkeeping);
    let has_errors = books.has_unrecorded_errors();
    if disk.check_writable().is_ok() {
        if !has_errors && !books.update_is_due.load(Relaxed) {
            return;
        }
        let (figures, now) = (disk.take_figures(), seconds_now());
        let update = |tx: &Transaction<'_>| {
            tx.edit_superblock(|superblock| {
                figures.copy_to(superblock);
                superblock.set_write_time(now);
            })
        };
        // The one journal credit is for the superblock. After a failure the next update has it all.
        if volume.transact(Credits::blocks(1), update).is_ok() && has_errors {
            let _ = disk.commit_all();
        }
    } else if has_errors && disk.may_record() && (is_mounted_read_only || disk.journal.is_aborted())
    {
        books.errors_are_due.store(false, Relaxed);
        // The cache comes first, since it may still be written over what the device has.
        let _ = disk.record_in_cache();
        if disk.record_on_device().is_err() {
            // The unmount tries again.
            books.record_errors_again();
        }
    }
}
