// SPDX-License-Identifier: GPL-2.0

//! The blocks that files have lately taken from the staging area.
//!
//! Such a block has left the area, so without this a window around it would read it a second time.
//! It is only advice: a race or a collision costs a read.

use core::iter::from_fn;

use crate::engine::Result;
use crate::ondisk::{Block, BlockRange};
use crate::runtime::atomic::{AtomicU64, Ordering::Relaxed};
use crate::runtime::Vec;

/// A slot covers 32 blocks, so this is 512 MiB of blocks of 4 KiB.
const SLOTS: usize = 4096;
const SLOT_BLOCKS: u64 = 32;

/// Each slot has the low half of its stretch's number, above one bit for each block.
pub(super) struct Taken(Vec<AtomicU64>);

impl Taken {
    pub(super) fn new() -> Result<Self> {
        let mut slots = Vec::new();
        slots.reserve(SLOTS)?;
        (0..SLOTS).try_for_each(|_| slots.push(AtomicU64::new(0)))?;
        Ok(Self(slots))
    }

    /// The slot of `block`, what it holds for that block's stretch, and the block's bit.
    fn slot(&self, block: Block) -> Option<(&AtomicU64, u64, u64)> {
        let number = block.0 / SLOT_BLOCKS;
        let (slot, tag) = (self.0.get(number as usize % SLOTS)?, number << SLOT_BLOCKS);
        let word = Some(slot.load(Relaxed)).filter(|word| (word ^ tag) >> SLOT_BLOCKS == 0);
        Some((slot, word.unwrap_or(tag), 1 << (block.0 % SLOT_BLOCKS)))
    }

    pub(super) fn has(&self, block: Block) -> bool {
        self.slot(block)
            .is_some_and(|(_, word, bit)| word & bit != 0)
    }

    pub(super) fn set(&self, blocks: BlockRange, is_taken: bool) {
        for (slot, word, bit) in blocks.blocks().filter_map(|block| self.slot(block)) {
            slot.store(if is_taken { word | bit } else { word & !bit }, Relaxed);
        }
    }

    /// The runs of `blocks` that have not been taken.
    pub(super) fn others(&self, blocks: BlockRange) -> impl Iterator<Item = BlockRange> + '_ {
        let mut rest = blocks.blocks();
        from_fn(move || {
            let start = rest.find(|&block| !self.has(block))?;
            let end = rest.find(|&block| self.has(block));
            Some(BlockRange::between(start, end.unwrap_or(blocks.end())))
        })
    }
}
