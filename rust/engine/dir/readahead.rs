// SPDX-License-Identifier: GPL-2.0

//! Reading a directory's own blocks ahead. An error here is left for the real read to find.

use super::blocks::{Purpose, Reader, FIRST};
use crate::engine::{Inode, Store, Volume};
use crate::ondisk::{Block, BlockRange, FileBlock};
use crate::runtime::Vec;

/// How many of the widest windows a scan reads at once. Hash order visits the blocks at random.
const SCAN_WINDOWS: u64 = 16;

/// How much a search reads at once, until hits have earned it more.
const SEARCH_KIB: u32 = 256;

/// Starts reading the blocks of a directory that is about to be scanned.
pub fn read_ahead<S: Store>(vol: &Volume<S>, dir: &Inode) {
    match Reader::new(vol, dir, Purpose::Scan) {
        Ok(reader) if reader.len > 1 => reader.read_ahead_scan(FIRST),
        _ => {}
    }
}

impl<S: Store> Reader<'_, S> {
    /// Starts reading the part of the directory that holds `at`.
    pub(super) fn read_ahead_scan(&self, at: FileBlock) {
        let volume = BlockRange::new(Block(0), self.geometry().block_count());
        let width = SCAN_WINDOWS * self.vol.readahead().metadata().widest();
        self.read_ahead_around(at, width, volume);
    }

    /// Starts reading `at`, which is in `block`, and the directory's blocks close to it.
    pub(super) fn read_ahead_search(&self, at: FileBlock, block: Block) {
        let width = self
            .blocks_in(SEARCH_KIB)
            .max(self.vol.readahead().metadata().window());
        self.read_ahead_around(at, width, self.vol.readahead().vicinity(block));
    }

    fn blocks_in(&self, kib: u32) -> u64 {
        (u64::from(kib) << 10) >> self.geometry().block_bits()
    }

    fn read_ahead_around(&self, at: FileBlock, width: u64, within: BlockRange) {
        let width = u32::try_from(width).unwrap_or(u32::MAX).max(1);
        let mut from = FileBlock(at.0 - at.0 % width);
        let end = from.plus(width).min(FileBlock(self.len));
        let mut runs = Vec::new();
        while let Ok(Some((first, run))) = self.next_run(from..end) {
            if run
                .intersect(within)
                .is_some_and(|run| runs.push(run).is_err())
            {
                return;
            }
            from = first.plus((run.len as u32).max(1));
        }
        self.vol.readahead().read_ahead_known(&mut runs);
    }
}
