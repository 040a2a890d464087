// SPDX-License-Identifier: GPL-2.0

//! The block maps of ext2 and ext3.
//!
//! `i_block` has 12 pointers to data, then one each to a tree of one, two and three
//! levels of pointer blocks. A zero pointer is a hole.

use super::raw::{require, U32};
use super::{Block, FileBlock, Flaw, Geometry};
use zerocopy::FromBytes as _;

/// How many of `i_block`'s pointers lead straight to data.
pub const DIRECT: usize = 12;
/// The most pointer blocks between `i_block` and the data.
pub const MAX_DEPTH: usize = 3;

/// The way from `i_block` to the pointer for one block of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Path {
    root_slot: usize,
    depth: u32,
    /// The block's number among those under `i_block`'s pointer.
    offset: u64,
    /// The logarithm of the pointers per block.
    fan_bits: u32,
}

/// One pointer on a [`Path`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    /// Its position, in `i_block` for the first step and in the previous step's block after that.
    pub slot: usize,
    /// How many file blocks, from the one sought on, lie under it: the hole's size if it is zero.
    pub remaining: u64,
}

impl Path {
    /// The path to `block`, unless that is beyond what a block map can reach.
    pub fn to(geometry: &Geometry, block: FileBlock) -> Option<Self> {
        let fan_bits = geometry.block_bits().wrapping_sub(2);
        let Some(mut offset) = u64::from(block.0).checked_sub(DIRECT as u64) else {
            return Some(Self {
                root_slot: block.0 as usize,
                depth: 0,
                offset: 0,
                fan_bits,
            });
        };
        for (root_slot, depth) in (DIRECT..).zip(1..=MAX_DEPTH as u32) {
            match offset.checked_sub(1 << fan_bits.wrapping_mul(depth)) {
                Some(rest) => offset = rest,
                None => {
                    return Some(Self {
                        root_slot,
                        depth,
                        offset,
                        fan_bits,
                    })
                }
            }
        }
        None
    }

    /// The number of pointer blocks on the way.
    pub fn depth(self) -> usize {
        self.depth as usize
    }

    /// The pointers to follow, from `i_block`'s to the one that names the data.
    pub fn steps(self) -> impl Iterator<Item = Step> {
        let low_bits = |value: u64, bits: u32| value & !(!0 << bits);
        (0..=self.depth).rev().map(move |below| {
            let bits = self.fan_bits.wrapping_mul(below);
            let slot = low_bits(self.offset >> bits, self.fan_bits) as usize;
            Step {
                slot: if below == self.depth {
                    self.root_slot
                } else {
                    slot
                },
                remaining: (1u64 << bits).wrapping_sub(low_bits(self.offset, bits)),
            }
        })
    }
}

/// Pointers that are all holes, or that name consecutive blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    /// The first block, or `None` for a hole.
    pub start: Option<Block>,
    /// The number of pointers.
    pub len: u32,
}

/// A view of `i_block` or of a pointer block.
#[derive(Clone, Copy)]
pub struct Pointers<'a>(&'a [U32]);

impl<'a> Pointers<'a> {
    /// Views `bytes` as pointers, without verifying them.
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(<[U32]>::ref_from_prefix(bytes).map_or(&[], |(pointers, _)| pointers))
    }

    /// Checks that each pointer is a hole or lies in the volume. There is no checksum.
    pub fn verify(self, geometry: &Geometry) -> Result<(), Flaw> {
        require(
            self.iter()
                .flatten()
                .all(|block| geometry.is_valid_block(block)),
            Flaw::OutsideVolume,
        )
    }

    /// Every pointer in turn.
    #[inline]
    pub fn iter(self) -> impl Iterator<Item = Option<Block>> + 'a {
        self.0.iter().map(decode)
    }

    /// The pointer at `slot`.
    #[inline]
    pub fn get(self, slot: usize) -> Option<Block> {
        self.0.get(slot).and_then(decode)
    }

    /// The longest run of data pointers from `slot` on. In `i_block` it stops after the direct ones.
    pub fn run(self, slot: usize) -> Run {
        let is_root = self.0.len() == DIRECT + MAX_DEPTH;
        let end = if is_root { DIRECT } else { self.0.len() };
        let start = self.get(slot);
        let len = (self.0.get(slot..end).unwrap_or_default().iter().zip(0..))
            .take_while(|&(pointer, distance)| {
                decode(pointer) == start.map(|block| block.plus(distance))
            })
            .count();
        Run {
            start,
            len: len as u32,
        }
    }
}

#[inline]
fn decode(pointer: &U32) -> Option<Block> {
    (pointer.get() != 0).then_some(Block(pointer.get().into()))
}
