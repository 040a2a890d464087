// SPDX-License-Identifier: GPL-2.0

//! The ext4 on-disk format: layouts, checksums, name hashes and verifiers.
//!
//! Nothing here does I/O, allocates or locks. Each kind of block has a `verify`, run once when the
//! block is read, and a `set_checksum`, which sets its checksum after a change. Other operations give
//! meaningful answers only on a verified block, but no content can make one panic or loop forever.

#![deny(
    clippy::arithmetic_side_effects,
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unwrap_used
)]

pub mod bitmap;
pub mod blockmap;
pub mod checksum;
pub mod dirent;
pub mod error;
pub mod error_log;
pub mod extent;
pub mod fast_commit;
pub mod features;
pub mod geometry;
pub mod group;
pub mod hash;
pub mod htree;
pub mod inline;
pub mod inode;
pub mod journal;
pub mod mmp;
pub mod name;
pub mod orphan;
mod raw;
pub mod superblock;
pub mod units;
pub mod xattr;

pub use checksum::Seed;
pub use error::{Flaw, Structure};
pub use geometry::Geometry;
pub use units::{Block, BlockRange, FileBlock, Group, Ino};
