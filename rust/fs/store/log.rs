// SPDX-License-Identifier: GPL-2.0

//! A volume's lines in the kernel log, and their counts.

use core::fmt::Arguments;

use kernel::sync::atomic::{Atomic, Relaxed};

use super::Disk;
use crate::ondisk::Ino;
use crate::sys::device::Device;
use crate::sys::log::{self, RateLimit};
use crate::sys::prelude::*;
use crate::sys::task;

pub(crate) struct Log {
    pub(super) error_limit: RateLimit,
    warning_limit: RateLimit,
    /// Calls of [`Disk::warn`], whether or not they were printed.
    pub(crate) warnings: Atomic<u64>,
    /// Calls of [`Disk::log_error`] and [`Disk::log_notice`].
    pub(crate) messages: Atomic<u64>,
}

impl Log {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            error_limit: RateLimit::new()?,
            warning_limit: RateLimit::new()?,
            warnings: Atomic::new(0),
            messages: Atomic::new(0),
        })
    }
}

impl Disk {
    /// Logs an error of the volume, with the inode unless that is 0, and the process that met it.
    pub(super) fn log_critical(&self, message: Arguments<'_>, ino: Ino) {
        let (name, comm) = (self.device.name(), task::comm());
        match ino {
            Ino(0) => log::critical(format_args!("kinfs ({name}): {message} (comm {comm})")),
            _ => log::critical(format_args!(
                "kinfs ({name}): {message} (inode #{ino}, comm {comm})"
            )),
        }
    }

    /// Logs trouble that is no damage and can recur, unless much has just been logged.
    pub(crate) fn warn(&self, message: Arguments<'_>) {
        self.log.warnings.add(1, Relaxed);
        if self.log.warning_limit.allows() {
            log_error(
                &self.device,
                format_args!("{message} (comm {})", task::comm()),
            );
        }
    }

    pub(crate) fn log_error(&self, message: Arguments<'_>) {
        self.log.messages.add(1, Relaxed);
        log_error(&self.device, message);
    }

    pub(crate) fn log_notice(&self, message: Arguments<'_>) {
        self.log.messages.add(1, Relaxed);
        log::notice(format_args!("kinfs ({}): {message}", self.device.name()));
    }
}

pub(crate) fn log_error(device: &Device, message: Arguments<'_>) {
    log::error(format_args!("kinfs ({}): {message}", device.name()));
}
