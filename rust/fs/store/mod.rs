// SPDX-License-Identifier: GPL-2.0

//! The engine's store in the kernel: the buffer cache and the journal.

pub(super) mod discard;
pub(super) mod journal;
pub(super) mod lazy_init;
mod survey;
mod traits;
pub(super) mod work;

use core::fmt::Arguments;
use core::ops::Range;

use kernel::sync::atomic::{Atomic, AtomicFlag, Relaxed};

use self::journal::Journal;
use self::work::PendingWork;
use crate::engine;
use crate::engine::store::{Commit, Store};
use crate::ondisk::superblock::{self, ErrorCode, ErrorRecord, Superblock};
use crate::ondisk::{Block, BlockRange, Ino, Structure};
use crate::runtime::Arc;
use crate::sys::delayed_work::DelayedWork;
use crate::sys::device::Device;
use crate::sys::log::RateLimit;
use crate::sys::prelude::*;
use crate::sys::seconds_now;

/// A device, its journal, and whether they may be written.
pub(crate) struct Disk {
    pub(crate) journal: Journal,
    pub(crate) device: Device,
    writable: AtomicFlag,
    /// An error or a shutdown has ended all writing by this mount.
    stopped: AtomicFlag,
    /// A shutdown has ended all reading too.
    shut_down: AtomicFlag,
    pub(crate) stops_on_damage: AtomicFlag,
    pub(crate) barriers: AtomicFlag,
    /// The user and the group who may take reserved blocks, as root may.
    pub(crate) reserve_owners: [Atomic<u32>; 2],
    pub(crate) pending: PendingWork,
    log_limit: RateLimit,
}

impl Disk {
    pub(crate) fn new(device: Device, delayed_work: Arc<DelayedWork>) -> Result<Self> {
        Ok(Self {
            journal: Journal::NotLoaded,
            device,
            writable: AtomicFlag::new(false),
            stopped: AtomicFlag::new(false),
            shut_down: AtomicFlag::new(false),
            stops_on_damage: AtomicFlag::new(false),
            barriers: AtomicFlag::new(true),
            reserve_owners: [Atomic::new(0), Atomic::new(0)],
            pending: PendingWork::new(delayed_work)?,
            log_limit: RateLimit::new()?,
        })
    }

    pub(crate) fn log_error(&self, message: Arguments<'_>) {
        log_error(&self.device, message);
    }

    /// Logs an error that can recur, unless many have just been logged.
    pub(crate) fn warn(&self, message: Arguments<'_>) {
        if self.log_limit.allows() {
            self.log_error(message);
        }
    }

    pub(crate) fn log_notice(&self, message: Arguments<'_>) {
        let name = self.device.name();
        crate::sys::log::notice(format_args!("kinfs ({name}): {message}"));
    }

    /// Where `blocks` lie on the device.
    pub(crate) fn bytes_of(&self, blocks: BlockRange) -> Range<u64> {
        let bits = self.device.block_size().trailing_zeros();
        blocks.start.0 << bits..blocks.end().0 << bits
    }

    pub(crate) fn set_writable(&self, writable: bool) {
        self.writable.store(writable, Relaxed);
    }

    /// Whether an error has ended all writing.
    pub(crate) fn has_stopped(&self) -> bool {
        self.stopped.load(Relaxed) || self.journal.is_aborted()
    }

    /// Fails once the volume has been shut down.
    pub(crate) fn check_alive(&self) -> engine::Result {
        match self.shut_down.load(Relaxed) {
            true => Err(engine::Error::Io),
            false => Ok(()),
        }
    }

    /// Fails unless a change made now can reach the disk.
    pub(crate) fn check_writable(&self) -> engine::Result {
        self.check_alive()?;
        match self.writable.load(Relaxed) && !self.has_stopped() {
            true => Ok(()),
            false => Err(engine::Error::ReadOnly),
        }
    }

    /// Does what the option `errors=` says.
    fn stop_if_asked(&self, cause: engine::Error) {
        if self.stops_on_damage.load(Relaxed) && self.writable.load(Relaxed) {
            self.abort(cause);
        }
    }

    /// Stops all use of the device, and leaves it as a crash would.
    pub(crate) fn shut_down(&self) {
        if !self.shut_down.xchg(true, Relaxed) {
            self.log_notice(format_args!("shut down"));
            self.stopped.store(true, Relaxed);
            self.journal.abort(ESHUTDOWN);
        }
    }

    /// Puts `commit`, or every commit if there is none, and all completed writes on stable storage.
    pub(crate) fn make_durable(&self, commit: Option<Commit>) -> Result {
        self.journal.settle_ordered();
        if self.check_writable().is_ok() && self.journal.commit(commit)? {
            return Ok(());
        }
        self.flush()
    }

    /// Puts all completed writes on stable storage.
    pub(crate) fn flush(&self) -> Result {
        if self.has_stopped() {
            return Err(EIO);
        }
        match self.writable.load(Relaxed) && self.barriers.load(Relaxed) {
            true => self.device.flush(),
            false => Ok(()),
        }
    }
}

impl Disk {
    /// Records in the superblock on the device that an error has stopped the journal.
    ///
    /// It bypasses the cached superblock, which may hold changes that were never committed.
    fn record_stop(&self) -> Result {
        let bits = self.device.block_size().trailing_zeros();
        let block = superblock::OFFSET >> bits;
        let (offset, block) = (superblock::OFFSET - (block << bits), block as u64);
        let mut bytes = self.device.read_uncached(block)?;
        let stored = bytes.get_mut(offset..).ok_or(EIO)?;
        let stored = Superblock::from_bytes_mut(stored).map_err(|_| EIO)?;
        stored.verify().map_err(|_| EIO)?;
        stored.record_error(&self.pending.take_damage().unwrap_or(ErrorRecord {
            time: seconds_now(),
            code: ErrorCode::Io,
            ino: Ino(0),
            block: Block(0),
            origin: Structure::Journal.as_str(),
        }));
        stored.set_checksum();
        self.device.write_uncached(block, &bytes)?;
        self.device.flush()
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        if self.has_stopped() && self.check_alive().is_ok() {
            // The journal and the cache write what they still can first. The device may have
            // failed, so errors are ignored.
            self.journal = Journal::NotLoaded;
            let _ = self.device.drop_cache();
            let _ = self.record_stop();
        }
    }
}

pub(crate) fn log_error(device: &Device, message: Arguments<'_>) {
    crate::sys::log::error(format_args!("kinfs ({}): {message}", device.name()));
}
