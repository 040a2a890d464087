// SPDX-License-Identifier: GPL-2.0

//! Moving a file's data with its neighbours': reading theirs ahead, and writing theirs along.
//!
//! What is staged is never stale. A write from the page cache drops its blocks from there before
//! its pages count as clean, and a file that has had any other write does not use the area.

use core::ops::Range;
use core::sync::atomic::Ordering::{Acquire, Release};

use super::node::Mark;
use super::{Inode, Mount};
use crate::engine::map::Extent;
use crate::engine::readahead::data::Pattern;
use crate::ondisk::{Block, BlockRange, FileBlock};
use crate::sys::task;

impl Mount {
    fn is_staged(&self, block: Block) -> bool {
        self.staging
            .holds(block.0 << self.volume.geometry().block_bits())
    }

    /// Starts `requests`, of which `needed` blocks are no guess.
    fn stage(&self, requests: &[BlockRange], needed: u64) {
        let bits = self.volume.geometry().block_bits();
        let start = |run: &BlockRange| {
            self.staging
                .prefetch(run.start.0 << bits..run.end().0 << bits)
        };
        let bytes: Option<u64> = requests.iter().map(start).sum();
        let guessed = bytes.map(|bytes| (bytes >> bits).saturating_sub(needed));
        self.volume.readahead().data.spend(guessed);
    }

    /// Keeps one window ahead of a scan that has reached `hit`.
    fn run_ahead(&self, hit: Block) {
        let Some(next) = self
            .volume
            .window_after(hit)
            .filter(|next| !self.is_staged(next.start))
        else {
            return;
        };
        let requests = self.volume.plan_window(next).unwrap_or_default();
        if requests
            .first()
            .is_some_and(|first| !self.is_staged(first.start))
        {
            self.stage(&requests, 0);
        }
    }
}

/// Gets ready for a read of `blocks`, which start in `extent`. Says whether they may be staged.
pub(super) fn stage(inode: &Inode, extent: Extent, blocks: Range<FileBlock>) -> bool {
    let mount = inode.mount();
    let (volume, budget) = (&mount.volume, &mount.volume.readahead().data);
    if budget.widest() == 0 || inode.node().is(Mark::Unstaged) {
        return false;
    }
    let needed = BlockRange::new(
        extent.start,
        extent.len.min(blocks.end.since(blocks.start)).into(),
    );
    let is_small = volume.has_neighbours(inode.size());
    let pattern = match &inode.node().read().family {
        Some(family) if is_small && blocks.start == FileBlock(0) => {
            volume.note_reader(task::id(), family)
        }
        _ => Pattern::Isolated,
    };
    if mount.is_staged(needed.start) {
        budget.hit(needed.len);
        if is_small {
            mount.run_ahead(needed.start);
        }
        return true;
    }
    if !is_small {
        return false;
    }
    // A plan that cannot be made is no plan: the read itself reports what is wrong.
    let requests = volume.plan_neighbours(needed, pattern).unwrap_or_default();
    if !requests.is_empty() {
        mount.stage(&requests, needed.len);
    }
    !requests.is_empty()
}

/// Starts writing the other small files of the directory, now that writeback has come to `inode`.
///
/// Writeback takes files in the order that they were dirtied. Where directories fill in turn that
/// is not their order on the disk, and each file would be a request of its own.
pub(super) fn write_with(inode: &Inode) {
    let Some(family) = inode.node().read().family.clone() else {
        return;
    };
    // Letting go of a neighbour may evict it, which waits for its writeback. Two tasks that did so
    // to each other's files would wait for ever.
    let gathering = &inode.mount().gathering;
    if gathering.swap(true, Acquire) {
        return;
    }
    let waiting = family.take_waiting();
    let others = waiting.iter().map(|ino| u64::from(ino.0));
    for number in others.filter(|&number| number != inode.number()) {
        if let Some(neighbour) = inode
            .sb()
            .cached_inode(number)
            .filter(|found| found.is_regular())
        {
            neighbour.start_writeback_if_closed();
        }
        task::yield_if_due();
    }
    gathering.store(false, Release);
}
