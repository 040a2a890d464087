// SPDX-License-Identifier: GPL-2.0

//! Making a volume writable, and leaving it clean: at a mount, a remount, a freeze or an unmount.
//!
//! Both take the mutex of the pending work, and stopping then keeps transactions out. See the
//! [lock order](crate::fs).

use core::fmt;

use super::options::quota::QuotaSettings;
use crate::engine::{orphans, recovery, Store};
use crate::fs::error::failure;
use crate::fs::quota::files;
use crate::fs::store::discard;
use crate::fs::{Kinfs, Volume};
use crate::ondisk::features::{Feature, Obstacle, Verdict};
use crate::ondisk::superblock::Superblock;
use crate::sys::prelude::*;
use crate::sys::superblock::Exclusive;
use crate::sys::{quota, seconds_now};

/// Why a volume cannot be written.
pub(crate) enum Unwritable {
    Format(Obstacle),
    NoQuotas,
    Device,
    JournalSkipped,
    JournalRemoved,
    Stopped,
}

impl fmt::Display for Unwritable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Format(obstacle) => return obstacle.fmt(f),
            Self::NoQuotas => "the volume has quotas, and the kernel has none",
            Self::Device => "the device is read-only",
            Self::JournalSkipped => "the journal was not loaded",
            Self::JournalRemoved => "the journal has been removed; unmount it first",
            Self::Stopped => "an error has stopped the journal; unmount it and run e2fsck",
        })
    }
}

pub(crate) fn obstacle_to_writing(volume: &Volume) -> Result<Option<Unwritable>> {
    let disk = volume.store();
    volume.follow_superblock()?;
    let was_removed = volume.superblock(|superblock| disk.journal.was_removed(superblock))?;
    let has_quotas = volume.geometry().has(Feature::QUOTA);
    Ok(match volume.superblock(Superblock::verdict)? {
        Verdict::ReadOnly(obstacle) | Verdict::Refused(obstacle) => {
            Some(Unwritable::Format(obstacle))
        }
        _ if !quota::IS_CONFIGURED && has_quotas => Some(Unwritable::NoQuotas),
        _ if disk.device.is_read_only() => Some(Unwritable::Device),
        _ if !disk.journal.is_loaded() => Some(Unwritable::JournalSkipped),
        _ if was_removed => Some(Unwritable::JournalRemoved),
        _ if disk.has_stopped() => Some(Unwritable::Stopped),
        _ => None,
    })
}

/// The occasion for [`start_writing`].
#[derive(Clone, Copy)]
pub(crate) enum Start<'a> {
    /// No orphan is in memory, so those on the disk are left from a crash.
    Mount(&'a Exclusive<Kinfs>, &'a QuotaSettings),
    Thaw,
}

/// Marks the volume as in use, and lets transactions start.
pub(crate) fn start_writing(volume: &Volume, occasion: Start<'_>) -> Result {
    let (disk, now) = (volume.store(), seconds_now());
    let has_old_error = disk.journal.prepare_for_writing(volume.geometry())?;
    if has_old_error {
        disk.bookkeeping.mark_errors();
    }
    let no_work = disk.pending.mutex.lock();
    let (figures, mut was_clean) = (disk.take_figures(), false);
    disk.allow_recording();
    volume.write_superblock(|superblock| {
        was_clean = superblock.is_clean();
        disk.journal.mark_in_use(superblock);
        orphans::mark_in_use(superblock);
        figures.copy_to(superblock);
        if has_old_error {
            superblock.mark_errors();
        }
        if let Start::Mount(..) = occasion {
            superblock.record_mount(now);
        }
    })?;
    disk.journal.clear_old_error();
    disk.set_writable(true);
    drop(no_work);
    disk.pending.resume();
    if let Start::Mount(sb, quotas) = occasion {
        if figures.has_errors {
            let count = figures.errors.count;
            disk.log_error(format_args!(
                "the volume has had errors, {count} of them recorded; run e2fsck"
            ));
        } else if !was_clean {
            disk.log_notice(format_args!(
                "the volume was not unmounted cleanly; run e2fsck"
            ));
        }
        let finish = || Ok(recovery::finish_all(volume, now)?);
        let recovery::Finished {
            deleted, truncated, ..
        } = match recovery::has_leftovers(volume)? {
            true => files::with_journaled(sb, quotas, finish)?,
            false => finish()?,
        };
        files::convert_hidden(sb);
        if deleted > 0 || truncated > 0 {
            disk.log_notice(format_args!(
                "orphans: deleted {deleted}, truncated {truncated}"
            ));
        }
    }
    Ok(orphans::begin_writing(volume)?)
}

/// Empties the journal and marks the volume as clean, unless an error has stopped the journal.
pub(crate) fn stop_writing(volume: &Volume) -> Result {
    let (disk, now) = (volume.store(), seconds_now());
    if disk.check_writable().is_err() {
        return Ok(());
    }
    let _no_work = disk.pending.mutex.lock();
    let stopped = disk.journal.while_empty(|| {
        disk.set_writable(false);
        let figures = disk.take_figures();
        Ok(orphans::end_writing(volume, |superblock| {
            disk.journal.mark_unused(superblock);
            superblock.set_write_time(now);
            figures.copy_to(superblock);
        })?)
    });
    // The journal is of no use after a failed write of its own or of the superblock.
    stopped.inspect_err(|&error| disk.abort(failure(error)))?;
    discard::discard_committed(volume);
    Ok(())
}
