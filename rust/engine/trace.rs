// SPDX-License-Identifier: GPL-2.0

//! The allocators' decisions, which the module shows as tracepoints.

use super::alloc::blocks::Contents;
use crate::ondisk::{Block, BlockRange, Ino};

/// What [`Store::trace`](super::Store::trace) is told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// An inode has been given blocks.
    AllocateBlocks {
        /// Their owner.
        ino: Ino,
        /// What it got.
        blocks: BlockRange,
        /// Where it would have liked them.
        goal: Option<Block>,
        /// How many it asked for.
        needed: u32,
        /// What they are for.
        contents: Contents,
    },
    /// An inode has given up blocks.
    FreeBlocks(Ino, BlockRange, Contents),
    /// An inode number has been taken.
    AllocateInode {
        /// The number.
        ino: Ino,
        /// The directory that it was placed for.
        dir: Ino,
        /// Whether it is for a directory.
        is_dir: bool,
    },
    /// An inode number has been freed.
    FreeInode {
        /// The number.
        ino: Ino,
        /// Whether it was a directory's.
        is_dir: bool,
    },
}
