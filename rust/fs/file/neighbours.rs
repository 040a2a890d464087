// SPDX-License-Identifier: GPL-2.0

//! Moving a file's data with its neighbours': reading theirs ahead, and writing theirs along.
//!
//! The staging area is never stale. A write from the page cache drops its blocks from the area
//! before its pages count as clean, and a file that has had any other write does not use it.
//!
//! The `InodeInfo` is locked only briefly, and never across I/O. See the [lock order](crate::fs).

use core::ops::Range;

use kernel::sync::atomic::{Acquire, Release};

use crate::engine::map::Extent;
use crate::engine::readahead::data::Pattern;
use crate::fs::inode::State;
use crate::fs::{Inode, SuperBlock};
use crate::ondisk::{Block, BlockRange, FileBlock};
use crate::sys::task;

fn is_staged(sb: &SuperBlock, block: Block) -> bool {
    (sb.staging()).holds(block.0 << sb.mount().volume.geometry().block_bits())
}

/// Starts reading `requests` into the staging area. All but `needed` blocks count as readahead.
fn prefetch(sb: &SuperBlock, requests: &[BlockRange], needed: u64) {
    let volume = &sb.mount().volume;
    let start = |&run: &BlockRange| sb.staging().prefetch(volume.store().bytes_of(run));
    let start = |run: &BlockRange| volume.store().trace_staging(*run, start(run));
    let bytes: Option<u64> = requests.iter().map(start).sum();
    let bits = volume.geometry().block_bits();
    let guessed = bytes.map(|bytes| (bytes >> bits).saturating_sub(needed));
    volume.readahead().data().spend(guessed);
}

/// Keeps one readahead window ahead of a scan that has reached the block `hit`.
fn run_ahead(sb: &SuperBlock, hit: Block) {
    let volume = &sb.mount().volume;
    let Some(next) = volume
        .readahead()
        .window_after(hit)
        .filter(|next| !is_staged(sb, next.start))
    else {
        return;
    };
    let requests = volume.readahead().plan_window(next).unwrap_or_default();
    if requests
        .first()
        .is_some_and(|first| !is_staged(sb, first.start))
    {
        prefetch(sb, &requests, 0);
    }
}

/// Gets ready for a read of `blocks`, which start in `extent`. Says whether they may be staged.
pub(super) fn stage(inode: &Inode, extent: Extent, blocks: Range<FileBlock>) -> bool {
    let (sb, mount) = (inode.sb(), inode.mount());
    let (volume, budget) = (&mount.volume, mount.volume.readahead().data());
    if budget.widest() == 0 || inode.info().has_state(State::BypassedStaging) {
        return false;
    }
    let needed = BlockRange::new(
        extent.start,
        extent.len.min(blocks.end.since(blocks.start)).into(),
    );
    if inode.info().has_state(State::ReadsWithoutWaiting) {
        return sb.staging().has_ready(volume.store().bytes_of(needed));
    }
    let is_small = volume.readahead().has_neighbours(inode.size());
    let pattern = match &inode.info().read().locality {
        Some(locality) if is_small && blocks.start == FileBlock(0) => {
            volume.readahead().note_reader(task::id(), locality)
        }
        _ => Pattern::Isolated,
    };
    if is_staged(sb, needed.start) {
        volume.readahead().note_hit(needed);
        if is_small {
            run_ahead(sb, needed.start);
        }
        return true;
    }
    if !is_small {
        return false;
    }
    // If planning fails, nothing is read ahead. The read itself reports what is wrong.
    let requests = volume
        .readahead()
        .plan_neighbours(needed, pattern)
        .unwrap_or_default();
    if !requests.is_empty() {
        prefetch(sb, &requests, needed.len);
        volume.readahead().note_taken(needed);
    }
    !requests.is_empty()
}

/// Starts writing the other small files of the directory, now that writeback has come to `inode`.
///
/// Writeback takes files in the order that they were dirtied. Where directories fill in turn that
/// is not their order on the disk, and each file would be a request of its own.
pub(super) fn write_with(inode: &Inode) {
    let Some(locality) = inode.info().read().locality.clone() else {
        return;
    };
    // Letting go of a neighbour may evict it, which waits for its writeback. Two tasks that did so
    // to each other's files would wait for ever.
    let is_writing_neighbours = &inode.mount().is_writing_neighbours;
    if is_writing_neighbours.xchg(true, Acquire) {
        return;
    }
    let waiting = locality.take_waiting();
    let others = waiting.iter().map(|ino| u64::from(ino.0));
    for number in others.filter(|&number| number != inode.number()) {
        if let Some(neighbour) = inode
            .sb()
            .cached_inode(number)
            .filter(|found| found.is_regular())
        {
            neighbour.start_writeback_if_closed();
        }
        task::cond_resched();
    }
    is_writing_neighbours.store(false, Release);
}
