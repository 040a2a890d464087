// SPDX-License-Identifier: GPL-2.0

//! A mounted volume as a whole: starting and stopping to write, syncing, and what it reports.

use core::fmt;
use core::sync::atomic::Ordering::Relaxed;

use kernel::page::PAGE_SIZE;
use kernel::seq_file::{seq_print, SeqFile};

use super::error::failure;
use super::{chores, load, node, Inode, Kinfs, SuperBlock, Volume};
use crate::engine::{orphans, Store};
use crate::ondisk::features::{Obstacle, Verdict};
use crate::ondisk::superblock::Superblock;

use crate::sys::prelude::*;
use crate::sys::seconds_now;
use crate::sys::superblock::{Statistics, SuperOps};

/// Why a volume cannot be written.
pub(super) enum Unwritable {
    Format(Obstacle),
    LargeBlocks,
    Device,
    JournalSkipped,
    JournalRemoved,
    Stopped,
}

impl fmt::Display for Unwritable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Format(obstacle) => return obstacle.fmt(f),
            Self::LargeBlocks => "the volume has blocks larger than a page",
            Self::Device => "the device is read-only",
            Self::JournalSkipped => "the journal was not loaded",
            Self::JournalRemoved => "the journal has been removed; unmount it first",
            Self::Stopped => "an error has stopped the journal; unmount it and run e2fsck",
        })
    }
}

pub(super) fn obstacle_to_writing(volume: &Volume) -> Result<Option<Unwritable>> {
    let disk = volume.store();
    volume.follow_superblock()?;
    let was_removed = volume.superblock(|superblock| disk.journal.was_removed(superblock))?;
    Ok(match volume.superblock(Superblock::verdict)? {
        Verdict::ReadOnly(obstacle) | Verdict::Refused(obstacle) => {
            Some(Unwritable::Format(obstacle))
        }
        _ if volume.geometry().block_size() > PAGE_SIZE => Some(Unwritable::LargeBlocks),
        _ if disk.device.is_read_only() => Some(Unwritable::Device),
        _ if !disk.journal.is_loaded() => Some(Unwritable::JournalSkipped),
        _ if was_removed => Some(Unwritable::JournalRemoved),
        _ if disk.has_stopped() => Some(Unwritable::Stopped),
        _ => None,
    })
}

/// The occasion for [`start_writing`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Start {
    /// No orphan is in memory, so those on the disk are left from a crash.
    Mount,
    Thaw,
}

/// Marks the volume as in use, and lets transactions start.
pub(super) fn start_writing(volume: &Volume, occasion: Start) -> Result {
    let (disk, now) = (volume.store(), seconds_now());
    let mut has_errors = disk.journal.prepare_for_writing(volume.geometry())?;
    let mut was_clean = false;
    volume.write_superblock(|superblock| {
        was_clean = superblock.is_clean();
        disk.journal.mark_in_use(superblock);
        if has_errors {
            superblock.mark_errors();
        }
        if occasion == Start::Mount {
            superblock.record_mount(now);
        }
        has_errors = superblock.has_errors();
    })?;
    disk.journal.clear_old_error();
    disk.set_writable(true);
    disk.backlog.resume();
    if occasion == Start::Mount {
        if has_errors {
            disk.log_error(format_args!("the volume has had errors; run e2fsck"));
        } else if !was_clean {
            disk.log_notice(format_args!(
                "the volume was not unmounted cleanly; run e2fsck"
            ));
        }
        let orphans::Finished {
            deleted, truncated, ..
        } = orphans::finish_all(volume, now)?;
        if deleted > 0 || truncated > 0 {
            disk.log_notice(format_args!(
                "orphans: deleted {deleted}, truncated {truncated}"
            ));
        }
    }
    Ok(orphans::begin_writing(volume)?)
}

/// Empties the journal and marks the volume as clean, unless an error has stopped the journal.
pub(super) fn stop_writing(volume: &Volume) -> Result {
    let (disk, now) = (volume.store(), seconds_now());
    if disk.check_writable().is_err() {
        return Ok(());
    }
    let _turn = disk.backlog.turn.lock();
    let stopped = disk.journal.while_empty(|| {
        disk.set_writable(false);
        let damage = disk.backlog.take_damage();
        Ok(orphans::end_writing(volume, |superblock| {
            disk.journal.mark_unused(superblock);
            superblock.set_write_time(now);
            if let Some(damage) = damage {
                superblock.record_error(&damage);
            }
        })?)
    });
    // The journal is of no use after a failed write of its own or of the superblock.
    stopped.inspect_err(|&error| disk.abort(failure(error)))?;
    chores::discard_committed(volume);
    Ok(())
}

impl SuperOps for Kinfs {
    fn write_inode(inode: &Inode, wait: bool) -> Result {
        // The VFS would take a failure for lost data. Only times are lost, and the cause is logged.
        if inode.mount().volume.store().check_writable().is_err() {
            return Ok(());
        }
        node::store_if_changed(inode)?;
        if wait {
            node::make_durable(inode)?;
        }
        Ok(())
    }

    fn evict(inode: &Inode) {
        load::evict(inode);
    }

    fn sync(sb: &SuperBlock, wait: bool) -> Result {
        let disk = sb.mount().volume.store();
        if wait {
            return disk.make_durable(None);
        }
        disk.journal.start_commit();
        Ok(())
    }

    fn freeze(sb: &SuperBlock) -> Result {
        stop_writing(&sb.mount().volume)
    }

    fn thaw(sb: &SuperBlock) {
        let volume = &sb.mount().volume;
        if !volume.store().has_stopped() {
            if let Err(error) = start_writing(volume, Start::Thaw) {
                volume.store().abort(failure(error));
            }
        }
    }

    fn do_chores(sb: &SuperBlock) {
        chores::run(&sb.mount().volume);
    }

    fn shut_down(sb: &SuperBlock) {
        sb.mount().volume.store().shut_down();
    }

    fn unmount(sb: &SuperBlock) {
        // A failure has been logged, and leaves the volume to be recovered.
        let _ = stop_writing(&sb.mount().volume);
    }

    fn statistics(sb: &SuperBlock) -> Statistics {
        let volume = &sb.mount().volume;
        let usage = volume.usage();
        Statistics {
            blocks: usage.blocks,
            free_blocks: usage.free_blocks,
            available_blocks: usage.available_blocks,
            inodes: volume.geometry().inode_count().into(),
            free_inodes: usage.free_inodes,
            name_len: crate::ondisk::dirent::MAX_NAME_LEN as u32,
        }
    }

    fn show_options(sb: &SuperBlock, out: &SeqFile) {
        sb.mount().settings.lock().show(out);
    }

    fn show_counters(sb: &SuperBlock, out: &SeqFile) {
        let volume = &sb.mount().volume;
        seq_print!(out, "block_size={}", volume.geometry().block_size());
        let readahead = volume.readahead();
        for (kind, budget) in [("meta", &readahead.metadata), ("data", &readahead.data)] {
            let counts = budget.counts();
            let counts = [
                ("read", counts.read),
                ("used", counts.used),
                ("wasted", counts.wasted),
            ];
            for (name, blocks) in counts {
                seq_print!(out, " {kind}_ahead_{name}={blocks}");
            }
        }
        let counters = &volume.allocator().counters;
        let counters = [
            ("areas_reserved", &counters.areas),
            ("inodes_in_area", &counters.in_area),
            ("inodes_in_run", &counters.in_run),
            ("inodes_anywhere", &counters.anywhere),
        ];
        for (name, count) in counters {
            seq_print!(out, " {name}={}", count.load(Relaxed));
        }
        seq_print!(out, " reserved_blocks={}", volume.reserved_blocks());
    }
}
