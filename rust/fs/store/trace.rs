// SPDX-License-Identifier: GPL-2.0

//! The engine's events and readahead, as tracepoints.

use core::ops::Range;

use super::Disk;
use crate::engine::alloc::blocks::Contents;
use crate::engine::trace::Event;
use crate::ondisk::BlockRange;
use crate::sys::trace;

fn numbers(blocks: BlockRange) -> Range<u64> {
    blocks.start.0..blocks.end().0
}

impl Disk {
    #[inline]
    pub(super) fn trace_event(&self, event: Event) {
        let device = &self.device;
        match event {
            Event::AllocateBlocks {
                ino,
                blocks,
                goal,
                needed,
                contents,
            } => {
                let asked = (goal.unwrap_or_default().0, needed.into());
                let metadata = contents == Contents::Metadata;
                trace::allocate_blocks(device, ino.0.into(), numbers(blocks), asked, metadata);
            }
            Event::FreeBlocks(ino, blocks, contents) => {
                let metadata = contents == Contents::Metadata;
                trace::free_blocks(device, ino.0.into(), numbers(blocks), metadata);
            }
            Event::AllocateInode { ino, dir, is_dir } => {
                trace::allocate_inode(device, ino.0.into(), dir.0.into(), is_dir);
            }
            Event::FreeInode { ino, is_dir } => trace::free_inode(device, ino.0.into(), is_dir),
        }
    }

    /// Traces the readahead of metadata in `blocks`, and passes on how many it `started`.
    pub(super) fn trace_prefetch(&self, blocks: BlockRange, started: Option<u64>) -> Option<u64> {
        trace::readahead(&self.device, numbers(blocks), started, true);
        started
    }

    /// Traces the readahead of file data in `blocks`, and passes on how many `bytes` it started.
    pub(crate) fn trace_staging(&self, blocks: BlockRange, bytes: Option<u64>) -> Option<u64> {
        let started = bytes.map(|bytes| bytes >> self.device.block_size().trailing_zeros());
        trace::readahead(&self.device, numbers(blocks), started, false);
        bytes
    }
}
