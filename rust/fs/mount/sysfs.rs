// SPDX-License-Identifier: GPL-2.0

//! The files in `/sys/fs/kinfs/DEV`. `Documentation/operations.md` describes them for users.
//!
//! Each is answered from memory, so that a monitor never waits for a failing disk.

use core::sync::atomic::Ordering;

use kernel::sync::atomic::Relaxed;

use crate::fs::store::Disk;
use crate::fs::Mount;
use crate::ondisk::error_log::ErrorLog;
use crate::sys::prelude::*;
use crate::sys::sysfs::Action::{Number, Store, Text};
use crate::sys::sysfs::Attribute;
use crate::sys::task::{self, Capability};

/// The files that wake `poll` when they change.
pub(super) const WATCHED: [&CStr; 2] = [c"state", c"errors_count"];

/// The state, and the files that ext4 has too.
#[rustfmt::skip]
pub(super) const HEALTH: &[Attribute<Mount>] = &[
    Attribute(c"state", Text(|m, out| out.write_str(state(disk(m))))),
    Attribute(c"errors_count", Number(|m| errors(m).count.into())),
    Attribute(c"warning_count", Number(|m| disk(m).log.warnings.load(Relaxed))),
    Attribute(c"msg_count", Number(|m| disk(m).log.messages.load(Relaxed))),

    Attribute(c"first_error_time", Number(|m| errors(m).first.time as u64)),
    Attribute(c"first_error_errcode", Number(|m| errors(m).first.errcode.into())),
    Attribute(c"first_error_ino", Number(|m| errors(m).first.ino.0.into())),
    Attribute(c"first_error_block", Number(|m| errors(m).first.block.0)),
    Attribute(c"first_error_func", Text(|m, out| write!(out, "{}", errors(m).first.func().escape_ascii()))),
    Attribute(c"first_error_line", Number(|m| errors(m).first.line.into())),

    Attribute(c"last_error_time", Number(|m| errors(m).last.time as u64)),
    Attribute(c"last_error_errcode", Number(|m| errors(m).last.errcode.into())),
    Attribute(c"last_error_ino", Number(|m| errors(m).last.ino.0.into())),
    Attribute(c"last_error_block", Number(|m| errors(m).last.block.0)),
    Attribute(c"last_error_func", Text(|m, out| write!(out, "{}", errors(m).last.func().escape_ascii()))),
    Attribute(c"last_error_line", Number(|m| errors(m).last.line.into())),

    Attribute(c"session_write_kbytes", Number(|m| disk(m).session_write_kbytes())),
    Attribute(c"lifetime_write_kbytes", Number(|m| disk(m).figures().kbytes_written)),
    Attribute(c"delayed_allocation_blocks", Number(|m| m.volume.reserved_blocks())),
    Attribute(c"trigger_fs_error", Store(trigger_error)),
];

/// The counters, which `/proc/self/mountstats` has too, in this order.
#[rustfmt::skip]
pub(super) const COUNTERS: &[Attribute<Mount>] = &[
    Attribute(c"block_size", Number(|m| m.volume.geometry().block_size() as u64)),
    Attribute(c"meta_ahead_read", Number(|m| m.volume.readahead().metadata().counts().read)),
    Attribute(c"meta_ahead_used", Number(|m| m.volume.readahead().metadata().counts().used)),
    Attribute(c"meta_ahead_wasted", Number(|m| m.volume.readahead().metadata().counts().wasted)),
    Attribute(c"data_ahead_read", Number(|m| m.volume.readahead().data().counts().read)),
    Attribute(c"data_ahead_used", Number(|m| m.volume.readahead().data().counts().used)),
    Attribute(c"data_ahead_wasted", Number(|m| m.volume.readahead().data().counts().wasted)),
    Attribute(c"areas_reserved", Number(|m| count(&m.volume.allocator().counters.areas))),
    Attribute(c"inodes_in_area", Number(|m| count(&m.volume.allocator().counters.in_area))),
    Attribute(c"inodes_in_run", Number(|m| count(&m.volume.allocator().counters.in_run))),
    Attribute(c"inodes_anywhere", Number(|m| count(&m.volume.allocator().counters.anywhere))),
    Attribute(c"reserved_blocks", Number(|m| m.volume.reserved_blocks())),
];

fn disk(mount: &Mount) -> &Disk {
    mount.volume.store()
}

fn errors(mount: &Mount) -> ErrorLog {
    disk(mount).figures().errors
}

fn count(counter: &crate::runtime::atomic::AtomicU64) -> u64 {
    counter.load(Ordering::Relaxed)
}

/// The worst that holds.
fn state(disk: &Disk) -> &'static str {
    if disk.is_shut_down() {
        "shutdown"
    } else if disk.is_emergency_ro() {
        "emergency_ro"
    } else if disk.figures().has_errors {
        "errors"
    } else {
        "ok"
    }
}

fn trigger_error(mount: &Mount, text: &[u8]) -> Result {
    if !task::is_capable(Capability::Admin) {
        return Err(EPERM);
    }
    disk(mount).trigger_error(text);
    Ok(())
}
