// SPDX-License-Identifier: GPL-2.0

//! The engine's store in the kernel: the buffer cache and the journal.

pub(super) mod bookkeeping;
pub(super) mod discard;
mod health;
pub(super) mod journal;
pub(super) mod lazy_init;
mod log;
pub(super) mod mmp;
mod survey;
mod trace;
mod traits;
pub(super) mod work;

use core::ops::Range;

use kernel::sync::atomic::{Atomic, AtomicFlag, Relaxed};

use self::bookkeeping::Bookkeeping;
use self::health::Health;
use self::journal::Journal;
pub(crate) use self::log::log_error;
use self::log::Log;
use self::mmp::Protection;
use self::work::PendingWork;
use crate::engine;
use crate::engine::store::Commit;
use crate::fs::{Kinfs, Setup};
use crate::ondisk::BlockRange;
use crate::runtime::Arc;
use crate::sys::device::Device;
use crate::sys::prelude::*;
use crate::sys::quota::Accounts;
use crate::sys::unicode::Encoding;

/// A device, its journal, and whether they may be written.
pub(crate) struct Disk {
    pub(crate) journal: Journal,
    // Fields drop in order, and the journal is closed before other machines may have the volume.
    pub(crate) mmp: Protection,
    pub(crate) device: Device,
    writable: AtomicFlag,
    health: Health,
    pub(crate) bookkeeping: Bookkeeping,
    pub(crate) barriers: AtomicFlag,
    /// The user and the group who may take reserved blocks, as root may.
    pub(crate) reserve_owners: [Atomic<u32>; 2],
    pub(crate) pending: PendingWork,
    pub(crate) accounts: Arc<Accounts<Kinfs>>,
    pub(crate) log: Log,
    /// What names are folded by, with `casefold`.
    pub(crate) encoding: Option<Encoding>,
}

impl Disk {
    pub(crate) fn new(setup: &mut Setup<'_>) -> Result<Self> {
        let device = setup.device()?;
        Ok(Self {
            journal: Journal::NotLoaded,
            mmp: Protection::new(setup.delayed_work())?,
            writable: AtomicFlag::new(false),
            health: Health::new(setup.reporter()),
            bookkeeping: Bookkeeping::new(&device)?,
            barriers: AtomicFlag::new(true),
            reserve_owners: [Atomic::new(0), Atomic::new(0)],
            pending: PendingWork::new(setup.delayed_work())?,
            accounts: setup.accounts(),
            log: Log::new()?,
            encoding: None,
            device,
        })
    }

    /// Where `blocks` lie on the device.
    pub(crate) fn bytes_of(&self, blocks: BlockRange) -> Range<u64> {
        let bits = self.device.block_size().trailing_zeros();
        blocks.start.0 << bits..blocks.end().0 << bits
    }

    pub(crate) fn set_writable(&self, writable: bool) {
        self.writable.store(writable, Relaxed);
    }

    /// Fails unless a change made now can reach the disk.
    pub(crate) fn check_writable(&self) -> engine::Result {
        self.check_alive()?;
        match !self.notice_stop() && self.writable.load(Relaxed) {
            true => Ok(()),
            false => Err(engine::Error::ReadOnly),
        }
    }

    /// Puts `commit`, or every commit if there is none, and all completed writes on stable storage.
    pub(crate) fn make_durable(&self, commit: Option<Commit>) -> Result {
        self.journal.settle_ordered();
        if self.check_writable().is_ok() {
            let has_flushed = self.journal.commit(commit);
            self.notice_stop();
            if has_flushed? {
                return Ok(());
            }
        }
        self.flush()
    }

    /// Puts all completed writes on stable storage.
    pub(crate) fn flush(&self) -> Result {
        if self.notice_stop() {
            return Err(EIO);
        }
        match self.writable.load(Relaxed) && self.barriers.load(Relaxed) {
            true => self.device.flush(),
            false => Ok(()),
        }
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        if (self.notice_stop() || self.bookkeeping.has_unrecorded_errors()) && !self.is_shut_down()
        {
            // The journal and the cache write what they still can first. The device may have
            // failed, so errors are ignored.
            self.journal = Journal::NotLoaded;
            let _ = self.device.drop_cache();
            let _ = self.record_on_device();
        } else if self.mmp.is_claimed() {
            // Nothing may be left to write once the claim has ended.
            self.journal = Journal::NotLoaded;
            let _ = self.device.drop_cache();
        }
    }
}
