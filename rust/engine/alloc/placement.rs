// SPDX-License-Identifier: GPL-2.0

//! Which preallocation a file's data goes in, and how long a new one is.
//!
//! A directory's small files share one preallocation, sized for all that they have waiting in the
//! cache, so they lie together in whatever order they are written out. It follows that of the last
//! directory, so that a few new files in each of many directories are one request too. Any other file
//! has its own, which grows with the file, so files that are appended to in turn do not cut each
//! other into pieces.

use super::blocks::AllocationRequest;
use crate::ondisk::{Block, BlockRange, FileBlock, Geometry};

/// The largest file that lies with its neighbours.
const SMALL_KIB: u64 = 512;

/// The longest preallocation of a directory.
const LOCALITY_MOST_KIB: u64 = 8192;

/// The room left for more files, in a directory that is written out in turn with others.
const LOCALITY_SLACK_KIB: u64 = 192;

/// The least room left for a file that has grown before.
const GROWTH_LEAST_KIB: u64 = 1024;

/// How many times its present size is left for a file that has grown before.
const GROWTH_FACTOR: u64 = 4;

/// The state of a file that needs blocks.
#[derive(Clone, Copy, Debug, Default)]
pub struct AllocationContext {
    /// How many it needs now.
    pub need: u32,
    /// Where in the file they go.
    pub start: FileBlock,
    /// The first block past all that it is known to need.
    pub end: FileBlock,
    /// Where the block before them is, if it has a place.
    pub follows: Option<Block>,
    /// It has no data blocks yet.
    pub is_first: bool,
    /// How many blocks it owns.
    pub owned: u64,
    /// What is left of its own preallocation.
    pub own_prealloc: BlockRange,
    /// Its directory, if it is to lie with the other files there.
    pub locality: Option<Locality>,
}

/// The state of a directory whose files need blocks.
#[derive(Clone, Copy, Debug, Default)]
pub struct Locality {
    /// What is left of its preallocation. It starts at block 0 if there has never been one.
    pub prealloc: BlockRange,
    /// The blocks that its files await.
    pub pending: u64,
    /// No other directory's files have got blocks since its own last did.
    pub was_last: bool,
}

/// A request, and the preallocation that it draws on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Plan {
    /// The request.
    pub request: AllocationRequest,
    /// The preallocation is the directory's.
    pub with_locality_group: bool,
}

fn blocks(geometry: &Geometry, kib: u64) -> u64 {
    (kib << 10) >> geometry.block_bits()
}

/// Whether a file that ends at `end` lies with its neighbours.
pub fn is_small(geometry: &Geometry, end: FileBlock) -> bool {
    u64::from(end.0) <= blocks(geometry, SMALL_KIB)
}

/// Decides where a file's next blocks go.
pub fn plan(geometry: &Geometry, context: &AllocationContext) -> Plan {
    let need = u64::from(context.need);
    let joins = context.is_first && is_small(geometry, context.end);
    let locality = context.locality.filter(|_| joins);
    let (prealloc, want) = match locality {
        Some(dir) => {
            let is_in_turn = dir.prealloc.start != Block(0) && !dir.was_last;
            let slack = if is_in_turn { LOCALITY_SLACK_KIB } else { 0 };
            let awaited = dir.pending.min(blocks(geometry, LOCALITY_MOST_KIB));
            (dir.prealloc, awaited.max(need) + blocks(geometry, slack))
        }
        None if context.is_first => (context.own_prealloc, need),
        None => {
            let room = context.owned.saturating_mul(GROWTH_FACTOR);
            let room = room.max(blocks(geometry, GROWTH_LEAST_KIB));
            (context.own_prealloc, need.saturating_add(room))
        }
    };
    Plan {
        request: AllocationRequest {
            need: context.need,
            want: want.min(geometry.blocks_per_group().into()) as u32,
            shared: if joins {
                blocks(geometry, SMALL_KIB) as u32
            } else {
                0
            },
            goal: context.follows.map(|block| block.plus(1)),
            prealloc,
            logical: locality.is_none().then_some(context.start),
        },
        with_locality_group: locality.is_some(),
    }
}
