// SPDX-License-Identifier: GPL-2.0

//! As much of jbd2's format as it takes to put one commit in a log that is empty.
//!
//! The commit is a descriptor block, the blocks that it lists, and a commit block. It has no
//! checksums, so its writer flushes it before the superblock that leads to it.

use zerocopy::big_endian::{U16, U32};
use zerocopy::IntoBytes as _;

use super::raw::{at, at_mut, copy_prefix, layout, require, span_mut};
use super::{Block, Flaw};

const MAGIC: u32 = 0xc03b_3998;

const DESCRIPTOR_BLOCK: u32 = 1;
const COMMIT_BLOCK: u32 = 2;
const SUPERBLOCK_V2: u32 = 4;

const INCOMPAT_64BIT: u32 = 2;

const FLAG_ESCAPE: u16 = 1;
const FLAG_SAME_UUID: u16 = 2;
const FLAG_LAST_TAG: u16 = 8;

layout! {
    struct Header[12] {
        magic: U32,
        blocktype: U32,
        sequence: U32,
    }
}

layout! {
    /// The start of `journal_superblock_t`.
    struct Superblock[48] {
        header: Header,
        blocksize: U32,
        maxlen: U32,
        first: U32,
        sequence: U32,
        start: U32,
        errno: U32,
        feature_compat: U32,
        feature_incompat: U32,
        feature_ro_compat: U32,
    }
}

layout! {
    /// `journal_block_tag_t`. Without 64-bit block numbers it ends before `blocknr_high`.
    struct Tag[12] {
        blocknr: U32,
        checksum: U16,
        flags: U16,
        blocknr_high: U32,
    }
}

/// The only commit of a log.
#[derive(Clone, Copy, Debug)]
pub struct LoneCommit {
    /// The block of the log that has its descriptor.
    pub start: u32,
    sequence: u32,
    is_wide: bool,
}

impl LoneCommit {
    /// A commit for the empty log that has `superblock`, with 64-bit block numbers if `is_wide`.
    ///
    /// Its number is one that the log has left behind, so no later replay can take its remains for
    /// a commit of jbd2's.
    pub fn new(superblock: &[u8], is_wide: bool) -> Result<Self, Flaw> {
        let superblock: &Superblock = at(superblock, 0)?;
        let (header, start) = (&superblock.header, superblock.first.get());
        require(header.magic.get() == MAGIC, Flaw::Magic)?;
        require(header.blocktype.get() == SUPERBLOCK_V2, Flaw::Magic)?;
        require(superblock.start.get() == 0 && start > 0, Flaw::EntryCount)?;
        Ok(Self {
            start,
            sequence: superblock.sequence.get().wrapping_sub(1),
            is_wide,
        })
    }

    fn begin_block(self, block: &mut [u8], blocktype: u32) {
        let header = Header {
            magic: U32::new(MAGIC),
            blocktype: U32::new(blocktype),
            sequence: U32::new(self.sequence),
        };
        block.fill(0);
        copy_prefix(block, header.as_bytes());
    }

    /// Makes `block` the descriptor of `changes`: each a place, and its new contents.
    pub fn describe<'a>(
        self,
        block: &mut [u8],
        changes: impl Iterator<Item = (Block, &'a [u8])>,
    ) -> Result<(), Flaw> {
        self.begin_block(block, DESCRIPTOR_BLOCK);
        let len = match self.is_wide {
            true => size_of::<Tag>(),
            false => core::mem::offset_of!(Tag, blocknr_high),
        };
        let (mut offset, mut changes) = (size_of::<Header>(), changes.peekable());
        while let Some((place, contents)) = changes.next() {
            let flag = |flag, is_on| if is_on { flag } else { 0 };
            let flags = FLAG_SAME_UUID
                | flag(FLAG_ESCAPE, contents.starts_with(&MAGIC.to_be_bytes()))
                | flag(FLAG_LAST_TAG, changes.peek().is_none());
            let tag = Tag {
                blocknr: U32::new(place.0 as u32),
                checksum: U16::new(0),
                flags: U16::new(flags),
                blocknr_high: U32::new((place.0 >> 32) as u32),
            };
            copy_prefix(span_mut(block, offset, len)?, tag.as_bytes());
            offset = offset.saturating_add(len);
        }
        Ok(())
    }

    /// Makes `block` the log's copy of `contents`, which must not pass for a block of the log's own.
    pub fn copy(self, block: &mut [u8], contents: &[u8]) {
        copy_prefix(block, contents);
        if contents.starts_with(&MAGIC.to_be_bytes()) {
            copy_prefix(block, &[0; size_of::<u32>()]);
        }
    }

    /// Makes `block` the commit block.
    pub fn end(self, block: &mut [u8]) {
        self.begin_block(block, COMMIT_BLOCK);
    }

    /// Has `superblock` lead to the commit. Each mount chooses the features of its own commits anew.
    pub fn announce(self, superblock: &mut [u8]) -> Result<(), Flaw> {
        let superblock: &mut Superblock = at_mut(superblock, 0)?;
        superblock.start.set(self.start);
        superblock.sequence.set(self.sequence);
        superblock.feature_compat.set(0);
        (superblock.feature_incompat).set(if self.is_wide { INCOMPAT_64BIT } else { 0 });
        Ok(())
    }
}
