// SPDX-License-Identifier: GPL-2.0

//! The list of bad blocks, which is the block map of inode 1.
//!
//! Its blocks are marked as in use, so the allocator needs no word of it. They can lie over fixed
//! metadata, though, which is written, and freed by a shrink, without the allocator.

use core::ops::ControlFlow;

use super::alloc::fences::Fence;
use super::inode::{slot, Record};
use super::map::{self, Item};
use super::{Inode, Result, Store, Volume};
use crate::ondisk::inode::{stored_i_block, FileType};
use crate::ondisk::{Block, BlockRange, FileBlock, Ino};
use crate::runtime::{sort_by, Vec};

impl<S: Store> Volume<S> {
    /// Inode 1, which has no type to be decoded by, as a file.
    pub(super) fn bad_blocks_inode(&self) -> Result<Inode> {
        let (geometry, ino) = (self.geometry(), Ino::BAD_BLOCKS);
        let i_block = stored_i_block(slot(geometry, &self.inode_slot(ino)?.bytes(), ino));
        let record = Record {
            mode: FileType::Regular.mode_bits(),
            i_block,
            ..Record::default()
        };
        Inode::new(geometry, ino, record)
    }

    /// Keeps readahead off the blocks on the list. One that cannot be read is left to e2fsck.
    pub fn spare_bad_blocks(&mut self) {
        const PAGE_BITS: u32 = 12;
        let per_page = 1 << PAGE_BITS.saturating_sub(self.geometry().block_bits());
        let in_pages = |run: BlockRange| {
            let start = Block(run.start.0 - run.start.0 % per_page);
            BlockRange::between(start, Block(run.end().0.next_multiple_of(per_page)))
        };
        let whole = BlockRange::new(Block(0), self.geometry().block_count());
        let pages =
            (self.bad_blocks()).and_then(|bad| Fence::around(bad.inside(whole).map(in_pages)));
        self.readahead.bad_blocks = pages.unwrap_or_default();
    }

    /// The blocks on the list.
    pub fn bad_blocks(&self) -> Result<Fence> {
        let (inode, mut runs) = (self.bad_blocks_inode()?, Vec::new());
        map::for_each(self, &inode, FileBlock(0)..FileBlock::END, |item| {
            if let Item::Extent(extent) = item {
                runs.push(extent.range())?;
            }
            Ok(ControlFlow::Continue(()))
        })?;
        sort_by(&mut runs, Ord::cmp);
        Fence::around(runs.iter().copied())
    }
}
