// SPDX-License-Identifier: GPL-2.0

//! What an error leads to: a line in the log, a count, an event, and what `errors=` says.
//!
//! Errors are found under any lock, so nothing here waits for more than the device and the mutexes
//! of the [bookkeeping](super::bookkeeping) and the [`Reporter`].

use core::fmt::Arguments;

use kernel::sync::atomic::{Atomic, AtomicFlag, Relaxed};

use super::Disk;
use crate::engine::{self, Damage};
use crate::ondisk::error_log::{ErrorCode, ErrorRecord};
use crate::ondisk::superblock::OnError;
use crate::ondisk::{Block, Flaw, Ino, Structure};
use crate::runtime::Arc;
use crate::sys::fserror::Reporter;
use crate::sys::prelude::*;
use crate::sys::{log, seconds_now};

/// How far errors have put a mount out of use.
pub(super) struct Health {
    /// An error or a shutdown has ended all writing by this mount.
    stopped: AtomicFlag,
    /// It was an error that did.
    emergency_ro: AtomicFlag,
    /// A shutdown has ended all reading too.
    shut_down: AtomicFlag,
    /// There is a change that those who poll sysfs have not been told of.
    has_news: AtomicFlag,
    /// An [`OnError`].
    on_error: Atomic<u32>,
    reporter: Arc<Reporter>,
}

impl Health {
    pub(super) fn new(reporter: Arc<Reporter>) -> Self {
        Self {
            stopped: AtomicFlag::new(false),
            emergency_ro: AtomicFlag::new(false),
            shut_down: AtomicFlag::new(false),
            has_news: AtomicFlag::new(false),
            on_error: Atomic::new(OnError::Continue as u32),
            reporter,
        }
    }

    fn asks_for(&self, action: OnError) -> bool {
        self.on_error.load(Relaxed) == action as u32
    }
}

/// The state.
impl Disk {
    /// Whether an error or a shutdown has ended all writing.
    pub(crate) fn has_stopped(&self) -> bool {
        self.health.stopped.load(Relaxed) || self.journal.is_aborted()
    }

    /// Whether it was an error that ended all writing. A shutdown may have followed.
    pub(crate) fn is_emergency_ro(&self) -> bool {
        self.health.emergency_ro.load(Relaxed) || (self.has_stopped() && !self.is_shut_down())
    }

    pub(crate) fn is_shut_down(&self) -> bool {
        self.health.shut_down.load(Relaxed)
    }

    /// Fails once the volume has been shut down.
    pub(crate) fn check_alive(&self) -> engine::Result {
        match self.is_shut_down() {
            true => Err(engine::Error::Io),
            false => Ok(()),
        }
    }

    /// Like [`Disk::has_stopped`], but a journal that has stopped by itself now counts as an error.
    pub(super) fn notice_stop(&self) -> bool {
        let has_stopped = self.has_stopped();
        if has_stopped && !self.health.stopped.load(Relaxed) {
            self.stop(engine::Error::Io);
        }
        has_stopped
    }

    /// Says whether the state or the errors have changed since the last call.
    pub(crate) fn take_news(&self) -> bool {
        self.health.has_news.xchg(false, Relaxed)
    }

    pub(crate) fn set_on_error(&self, action: OnError) {
        self.health.on_error.store(action as u32, Relaxed);
    }
}

/// The errors.
impl Disk {
    /// Handles a structure that is damaged or cannot be read.
    pub(super) fn handle_damage(&self, damage: Damage) {
        let (error, func) = (engine::Error::Damaged(damage), damage.structure.as_str());
        let record = ErrorRecord::new(
            seconds_now(),
            code_of(error),
            damage.ino,
            damage.block,
            func,
        );
        self.handle_error(record, error.into(), format_args!("{damage}"));
    }

    /// Handles an error that an administrator has made up, to try the monitors.
    pub(crate) fn trigger_error(&self, text: &[u8]) {
        let (code, text) = (ErrorCode::Corrupt, text.trim_ascii_end().escape_ascii());
        let record = ErrorRecord::new(seconds_now(), code, Ino(0), Block(0), "trigger_fs_error");
        self.handle_error(record, EUCLEAN, format_args!("test error: {text}"));
    }

    fn handle_error(&self, record: ErrorRecord, error: Error, message: Arguments<'_>) {
        if self.is_shut_down() {
            return;
        }
        if self.log.error_limit.allows() {
            self.log_critical(message, record.ino);
        }
        // What follows a stop would only push its cause out of the superblock.
        if self.notice_stop() {
            return;
        }
        self.count(record, error);
        if !self.health.asks_for(OnError::Continue) && self.writable.load(Relaxed) {
            self.stop_journal(error, message);
        }
        self.panic_if_asked();
    }

    /// Stops the journal because of `cause`. Damage has been counted, and any other cause is now.
    pub(super) fn stop(&self, cause: engine::Error) {
        use engine::Error::{Damaged, Io, ReadOnly};
        // A transaction is told "read-only" when the journal fails under it.
        let cause = if cause == ReadOnly { Io } else { cause };
        if self.stop_journal(cause.into(), format_args!("{cause}")) && !matches!(cause, Damaged(_))
        {
            let (now, func) = (seconds_now(), Structure::Journal.as_str());
            let record = ErrorRecord::new(now, code_of(cause), Ino(0), Block(0), func);
            self.count(record, cause.into());
            self.panic_if_asked();
        }
    }

    /// Says whether this is the call that has stopped it.
    fn stop_journal(&self, error: Error, cause: Arguments<'_>) -> bool {
        let is_first = !self.health.stopped.xchg(true, Relaxed);
        // Even a second caller may have half a change, which must not outrun the first one's abort.
        self.journal.abort(error);
        if is_first {
            self.health.emergency_ro.store(true, Relaxed);
            self.log_critical(
                format_args!("read-only from here on, because of: {cause}"),
                Ino(0),
            );
            self.bookkeeping.record_errors_again();
            self.announce();
        }
        is_first
    }

    /// Stops all use of the device, and leaves it as a crash would.
    pub(crate) fn shut_down(&self) {
        self.notice_stop();
        if !self.health.shut_down.xchg(true, Relaxed) {
            self.log_notice(format_args!("shut down"));
            self.health.stopped.store(true, Relaxed);
            self.journal.abort(ESHUTDOWN);
            self.health.reporter.report(None, ESHUTDOWN);
            self.announce();
        }
    }

    fn count(&self, record: ErrorRecord, error: Error) {
        self.bookkeeping.add_error(record);
        let ino = (record.ino != Ino(0)).then_some(record.ino.0.into());
        self.health.reporter.report(ino, error);
        // Recording damage to the superblock in that superblock would only find the damage again.
        if record.func() != Structure::Superblock.as_str().as_bytes() {
            self.announce();
        }
    }

    /// Has the delayed work tell the superblock and those who poll sysfs.
    fn announce(&self) {
        self.health.has_news.store(true, Relaxed);
        self.pending.resume();
    }

    fn panic_if_asked(&self) {
        // Devices may be gone before their volumes are while the machine shuts down.
        if self.health.asks_for(OnError::Panic) && !log::system_is_going_down() {
            // With the error recorded, the next boot checks the volume and does not panic again.
            let _ = self.record_on_device();
            let name = self.device.name();
            log::panic(format_args!("kinfs ({name}): panic forced after error"));
        }
    }
}

fn code_of(error: engine::Error) -> ErrorCode {
    match error {
        engine::Error::Damaged(damage) => match damage.flaw {
            Flaw::Checksum => ErrorCode::Checksum,
            Flaw::Unreadable => ErrorCode::Io,
            _ => ErrorCode::Corrupt,
        },
        engine::Error::NoMemory => ErrorCode::NoMemory,
        _ => ErrorCode::Io,
    }
}
