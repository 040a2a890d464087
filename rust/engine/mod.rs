// SPDX-License-Identifier: GPL-2.0

//! Everything between the format and the VFS: trees, directories, allocators and readahead.
//!
//! The engine runs on any [`Store`](store::Store). Its caller owns each in-core
//! [`Inode`](inode::Inode) and the lock around it.
//!
//! # Lock order
//!
//! 1. a [`Transaction`](transaction::Transaction)
//! 2. the caller's inode locks
//! 3. the orphan list, or the sharing of one xattr block, or the list of rules
//! 4. one group's inode lock
//! 5. one group's block lock
//! 6. the contents of one block

#![deny(
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unwrap_used
)]

pub mod alloc;
mod bad_blocks;
pub mod data;
pub mod delayed;
pub mod delete;
pub mod dir;
pub mod error;
pub mod family;
pub mod groups;
pub mod in_flight;
pub mod inline;
pub mod inode;
pub mod map;
pub mod metadata;
pub mod namespace;
pub mod orphans;
pub mod readahead;
pub mod resize;
mod shelf;
pub mod space;
pub mod store;
pub mod superblock;
pub mod survey;
pub mod transaction;
pub mod volume;
pub mod xattr;
pub mod zones;

pub use error::{Damage, Error, Result};
pub use inode::Inode;
pub use store::{Credits, Store};
pub use transaction::Transaction;
pub use volume::Volume;
