// SPDX-License-Identifier: GPL-2.0

//! Which window a file's data goes in, and how long a new one is.
//!
//! A directory's small files share one window, sized for all that they have waiting in the cache,
//! so they lie together in whatever order they are written out. Any other file has its own, which
//! grows with the file, so files that are appended to in turn do not cut each other into pieces.

use super::blocks::Demand;
use crate::ondisk::{Block, BlockRange, FileBlock, Geometry};

/// The largest file that lies with its neighbours.
const SMALL_KIB: u64 = 512;

/// The longest window of a directory.
const FAMILY_MOST_KIB: u64 = 8192;

/// The room left for more files, in a directory that fills slower than data is written out.
const FAMILY_SLACK_KIB: u64 = 192;

/// The least room left for a file that has grown before.
const GROWTH_LEAST_KIB: u64 = 1024;

/// How many times its present size is left for a file that has grown before.
const GROWTH_FACTOR: u64 = 4;

/// What is known when a file needs blocks.
#[derive(Clone, Copy, Debug, Default)]
pub struct Situation {
    /// How many it needs now.
    pub need: u32,
    /// The first block past all that it is known to need.
    pub end: FileBlock,
    /// Where the block before them is, if it has a place.
    pub follows: Option<Block>,
    /// It has no data blocks yet.
    pub is_first: bool,
    /// How many blocks it owns.
    pub owned: u64,
    /// What is left of its own window.
    pub own_window: BlockRange,
    /// What is left of its directory's window, and the blocks that the directory's files await.
    pub family: Option<(BlockRange, u64)>,
}

/// What to ask the allocator for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Plan {
    /// The request.
    pub demand: Demand,
    /// The window is the directory's.
    pub with_family: bool,
}

fn blocks(geometry: &Geometry, kib: u64) -> u64 {
    (kib << 10) >> geometry.block_bits()
}

/// Whether a file that ends at `end` lies with its neighbours.
pub fn is_small(geometry: &Geometry, end: FileBlock) -> bool {
    u64::from(end.0) <= blocks(geometry, SMALL_KIB)
}

/// Decides where a file's next blocks go.
pub fn plan(geometry: &Geometry, situation: &Situation) -> Plan {
    let need = u64::from(situation.need);
    let joins = situation.is_first && is_small(geometry, situation.end);
    let family = situation.family.filter(|_| joins);
    let (window, want) = match family {
        Some((window, pending)) => {
            // Everything is known if all of several files wait at once, and none came earlier.
            let is_complete = pending > need && window.start == Block(0);
            let slack = if is_complete { 0 } else { FAMILY_SLACK_KIB };
            let awaited = pending.min(blocks(geometry, FAMILY_MOST_KIB)).max(need);
            (window, awaited + blocks(geometry, slack))
        }
        None if situation.is_first => (situation.own_window, need),
        None => {
            let room = situation.owned.saturating_mul(GROWTH_FACTOR);
            let room = room.max(blocks(geometry, GROWTH_LEAST_KIB));
            (situation.own_window, need.saturating_add(room))
        }
    };
    Plan {
        demand: Demand {
            need: situation.need,
            want: want.min(geometry.blocks_per_group().into()) as u32,
            goal: situation.follows.map(|block| block.plus(1)),
            window,
        },
        with_family: family.is_some(),
    }
}
