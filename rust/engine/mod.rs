// SPDX-License-Identifier: GPL-2.0

//! Everything between the format and the VFS: trees, directories, allocators and readahead.
//!
//! The engine runs on any [`Store`](store::Store). Its caller owns each in-core
//! [`Inode`](inode::Inode) and the lock around it.
//!
//! # Lock order
//!
//! 1. a [`Transaction`]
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
pub mod buffer;
pub mod dir;
pub mod error;
pub mod fast_commit;
pub mod file;
pub mod fsmap;
pub mod inode;
pub mod map;
pub mod namespace;
pub mod orphans;
pub mod readahead;
pub mod recovery;
pub mod resize;
pub mod store;
pub mod trace;
pub mod volume;
pub mod xattr;

pub use error::{Damage, Error, Result};
pub use inode::Inode;
pub use store::{Credits, Store};
pub use volume::transaction::Transaction;
pub use volume::{OpenVolume, Volume};
