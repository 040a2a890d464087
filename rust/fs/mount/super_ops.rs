// SPDX-License-Identifier: GPL-2.0

//! The operations on a mounted volume as a whole: syncing, freezing, unmounting and reporting.
//!
//! See the [lock order](crate::fs).

use core::sync::atomic::Ordering::Relaxed;

use kernel::seq_file::{seq_print, SeqFile};

use super::writable::{start_writing, stop_writing, Start};
use crate::engine::Store;
use crate::fs::error::failure;
use crate::fs::inode::{self, iget};
use crate::fs::store::work;
use crate::fs::{Inode, Kinfs, SuperBlock};
use crate::sys::prelude::*;
use crate::sys::superblock::{Statistics, SuperOps};

impl SuperOps for Kinfs {
    fn write_inode(inode: &Inode, wait: bool) -> Result {
        // The VFS would take a failure for lost data. Only times are lost, and the cause is logged.
        if inode.mount().volume.store().check_writable().is_err() {
            return Ok(());
        }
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
        work::run(&sb.mount().volume);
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
        for (kind, budget) in [("meta", readahead.metadata()), ("data", readahead.data())] {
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
