// SPDX-License-Identifier: GPL-2.0

//! The operations on a mounted volume as a whole: syncing, freezing, unmounting and reporting.
//!
//! See the [lock order](crate::fs).

use kernel::seq_file::{seq_print, SeqFile};

use super::sysfs::{COUNTERS, HEALTH, WATCHED};
use super::writable::{start_writing, stop_writing, Start};
use crate::engine::Store;
use crate::fs::error::failure;
use crate::fs::inode::{self, iget};
use crate::fs::quota::{self, project};
use crate::fs::store::{bookkeeping, work};
use crate::fs::{File, Inode, Kinfs, Mount, SuperBlock};
use crate::sys::prelude::*;
use crate::sys::superblock::{Exclusive, Statistics, SuperOps};
use crate::sys::sysfs::{Action, Attribute};

impl SuperOps for Kinfs {
    const ATTRIBUTES: &'static [&'static [Attribute<Mount>]] = &[HEALTH, COUNTERS];

    fn open_file(file: &File) -> Result {
        let volume = &file.inode().mount().volume;
        if file.is_writable() && volume.store().has_stopped() {
            return Err(EROFS);
        }
        bookkeeping::note_mount_point(volume, || file.mount_point());
        Ok(())
    }

    fn write_inode(inode: &Inode, wait: bool) -> Result {
        // The VFS would take a failure for lost data. Only times are lost, and the cause is logged.
        if inode.mount().volume.store().check_writable().is_err() {
            return Ok(());
        }
        inode.mount().volume.store().update_now_and_then();
        inode::store_if_changed(inode)?;
        if wait {
            inode::make_durable(inode)?;
        }
        Ok(())
    }

    fn evict(inode: &Inode) {
        iget::evict(inode);
    }

    fn sync(sb: &SuperBlock, wait: bool) -> Result {
        let disk = sb.mount().volume.store();
        if wait {
            let synced = disk.make_durable(None);
            sb.mount().volume.release_committed();
            return synced;
        }
        disk.journal.settle_ordered();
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

    fn run_delayed_work(sb: &SuperBlock) {
        let volume = &sb.mount().volume;
        if volume.store().mmp.is_lost() {
            volume.store().shut_down();
        }
        if volume.store().take_news() {
            WATCHED.into_iter().for_each(|file| sb.notify_sysfs(file));
        }
        work::run(volume, sb.is_read_only());
    }

    fn shut_down(sb: &SuperBlock) {
        sb.mount().volume.store().shut_down();
    }

    fn unmount(sb: &Exclusive<Self>) {
        quota::files::stop(sb);
        // A failure has been logged, and leaves the volume to be recovered.
        let _ = stop_writing(&sb.mount().volume);
    }

    fn statistics(inode: &Inode) -> Statistics {
        let volume = &inode.mount().volume;
        let usage = volume.usage();
        let mut figures = Statistics {
            blocks: usage.blocks,
            free_blocks: usage.free_blocks,
            available_blocks: usage.available_blocks,
            inodes: volume.geometry().inode_count().into(),
            free_inodes: usage.free_inodes,
            name_len: crate::ondisk::dirent::MAX_NAME_LEN as u32,
        };
        project::limit(inode, &mut figures);
        figures
    }

    fn show_options(sb: &SuperBlock, out: &SeqFile) {
        sb.mount().settings.lock().show(out);
        let disk = sb.mount().volume.store();
        if disk.is_emergency_ro() {
            seq_print!(out, ",emergency_ro");
        }
        if disk.is_shut_down() {
            seq_print!(out, ",shutdown");
        }
    }

    fn show_counters(sb: &SuperBlock, out: &SeqFile) {
        for (index, Attribute(name, action)) in COUNTERS.iter().enumerate() {
            if let Action::Number(number) = action {
                let space = if index == 0 { "" } else { " " };
                seq_print!(out, "{space}{name}={}", number(sb.mount()));
            }
        }
    }
}
