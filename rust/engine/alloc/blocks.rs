// SPDX-License-Identifier: GPL-2.0

//! Allocating and freeing blocks.

use super::block_group::BlockGroup;
use super::fences::Reach;
use crate::engine::store::Handle;
use crate::engine::trace::Event;
use crate::engine::volume::counters::Claim;
use crate::engine::{Credits, Inode, Result, Store, Transaction};
use crate::ondisk::{Block, BlockRange, FileBlock, Structure};

/// Journal credits for allocating or freeing blocks in one group: its bitmap and descriptor.
pub const GROUP_CREDITS: Credits = Credits::blocks(2);

/// What freed blocks held.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contents {
    /// File data, which the journal never saw.
    Data,
    /// Metadata. Each block takes one revoke credit.
    Metadata,
}

/// A request for data blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AllocationRequest {
    /// How many are needed now. They are reserved already.
    pub need: u32,
    /// How long a preallocation to open if one is needed, these blocks included.
    pub want: u32,
    /// For a small file, the run that is worth opening for it and for those that follow; else 0.
    pub shared: u32,
    /// The block that would continue the file's previous extent.
    pub goal: Option<Block>,
    /// What is left of the preallocation that the last allocation came from.
    pub prealloc: BlockRange,
    /// Where in the file the blocks go, unless it is too small to be aligned to a RAID stripe.
    pub logical: Option<FileBlock>,
}

/// Blocks taken from the start of a free run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Allocation {
    /// The blocks, at least one.
    pub blocks: BlockRange,
    /// What is left of the preallocation for next time.
    pub prealloc: BlockRange,
}

impl<S: Store> Transaction<'_, S> {
    /// Allocates some of the data blocks that `inode` needs, and charges them to it.
    ///
    /// The reservation of the blocks granted is used up; that of the others stays.
    pub fn allocate_data(
        &self,
        inode: &mut Inode,
        request: AllocationRequest,
    ) -> Result<Allocation> {
        let allocation = self.place_data(self.geometry().group_of_ino(inode.ino), request)?;
        let asked = (request.goal, request.need);
        self.charge(inode, allocation.blocks, asked, Contents::Data);
        Ok(allocation)
    }

    /// Turns `blocks` that `inode` has reserved into blocks that it owns, and traces that.
    fn charge(
        &self,
        inode: &mut Inode,
        blocks: BlockRange,
        (goal, needed): (Option<Block>, u32),
        contents: Contents,
    ) {
        inode.reservation.spend(blocks.len);
        inode.charge(self.geometry(), blocks.len);
        self.store().trace(Event::AllocateBlocks {
            ino: inode.ino,
            blocks,
            goal,
            needed,
            contents,
        });
    }

    /// Like [`Transaction::allocate_data`], for the first free blocks of `within`, up to `need`.
    pub(in crate::engine) fn allocate_within(
        &self,
        inode: &mut Inode,
        within: BlockRange,
        need: u32,
    ) -> Result<Option<BlockRange>> {
        self.allocate_first_fit(inode, within, (1, need))
    }

    /// Like [`Transaction::allocate_within`], for the first free run that has all of `len` blocks.
    pub(in crate::engine) fn allocate_run(
        &self,
        inode: &mut Inode,
        within: BlockRange,
        len: u32,
    ) -> Result<Option<BlockRange>> {
        self.allocate_first_fit(inode, within, (len, len))
    }

    fn allocate_first_fit(
        &self,
        inode: &mut Inode,
        within: BlockRange,
        (fit, need): (u32, u32),
    ) -> Result<Option<BlockRange>> {
        let blocks = self.first_fit(within, (fit, need), Reach::Advisory)?;
        if let Some(blocks) = blocks {
            self.charge(inode, blocks, (Some(within.start), need), Contents::Data);
        }
        Ok(blocks)
    }

    /// Allocates a directory block, extent node or xattr block for `inode`, and charges it.
    ///
    /// It goes in the metadata area of the inode's flex group: at `goal` or after it, if that is in
    /// a metadata area.
    pub fn allocate_metadata(
        &self,
        inode: &mut Inode,
        goal: Option<Block>,
        claim: Claim,
    ) -> Result<Block> {
        self.reserve(inode, 1, claim)?;
        (self.allocate_reserved(inode, goal)).inspect_err(|_| self.unreserve(inode, 1))
    }

    /// Like [`Transaction::allocate_metadata`], for a block that `inode` has reserved.
    pub(in crate::engine) fn allocate_reserved(
        &self,
        inode: &mut Inode,
        goal: Option<Block>,
    ) -> Result<Block> {
        let block = self.place_metadata(self.geometry().group_of_ino(inode.ino), goal)?;
        self.charge(
            inode,
            BlockRange::new(block, 1),
            (goal, 1),
            Contents::Metadata,
        );
        Ok(block)
    }

    /// Frees blocks that `inode` no longer points to, and takes them off its count.
    pub fn free_blocks(&self, inode: &mut Inode, range: BlockRange, held: Contents) -> Result {
        let withheld = self.give_back(inode, range, held)?;
        self.space.release(range.len - withheld);
        self.follow_reservation(inode);
        Ok(())
    }

    /// Like [`Transaction::free_blocks`], but the blocks stay reserved for `inode`.
    pub fn unallocate(&self, inode: &mut Inode, range: BlockRange, held: Contents) -> Result {
        let withheld = self.give_back(inode, range, held)?;
        self.space.withhold(withheld);
        inode.reservation.restore(range.len);
        Ok(())
    }

    /// Frees `range` in the bitmaps, and returns how many of its blocks do not become available.
    ///
    /// Those of a group whose bitmap is damaged or unreadable stay in use, for e2fsck to free.
    fn give_back(&self, inode: &mut Inode, range: BlockRange, held: Contents) -> Result<u64> {
        let geometry = self.geometry();
        self.check_owned(range)
            .map_err(|flaw| self.damaged(Structure::BlockBitmap, range.start, flaw))?;
        let (mut rest, mut withheld) = (range, 0);
        while let Some(part) = geometry
            .group_range(geometry.group_of(rest.start))
            .intersect(rest)
        {
            let group = geometry.group_of(part.start);
            withheld += match BlockGroup::lock_if_sound(self, group, drop)? {
                Some(mut locked) => locked.give_back(self, part)?,
                None => self.note_leak().map(|()| part.len)?,
            };
            rest = BlockRange::between(part.end(), rest.end());
        }
        if held == Contents::Metadata {
            range.blocks().try_for_each(|block| self.revoke(block))?;
        }
        self.handle.freed(range);
        self.store()
            .trace(Event::FreeBlocks(inode.ino, range, held));
        inode.refund(geometry, range.len);
        Ok(withheld)
    }
}
