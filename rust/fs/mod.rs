// SPDX-License-Identifier: GPL-2.0

//! The filesystem: the engine, joined to the kernel.
//!
//! # Lock order
//!
//! 1. `i_rwsem`, then [`Mount::moving`]
//! 2. `invalidate_lock`
//! 3. a locked page of a file
//! 4. a transaction
//! 5. the inodes' [`Node`]s: directories first, then the inodes that they name
//! 6. the engine's own locks
//!
//! A commit waits for transactions alone, and never for file data. So a task may wait for a commit
//! under any of the first three, and finishing a write needs nothing above a transaction.

mod attr;
mod chores;

mod direct;
mod disk;
mod error;
mod export;
mod fallocate;
mod file;
mod inline;
mod ioctl;
mod journal;
mod lazy_init;
mod lifecycle;
mod list;
mod load;
mod mapping;
mod mount;
mod names;
mod neighbours;
mod node;
mod options;
mod resizer;
mod room;
mod writeback;
mod xattr;

use kernel::sync::atomic::{Atomic, AtomicFlag};

use crate::runtime::Mutex;
use crate::sys::prelude::*;

use crate::{engine, sys};
use disk::Disk;
use node::Node;
use options::Settings;

type Inode = sys::inode::Inode<Kinfs>;
type InodeRef<'a> = sys::inode::InodeRef<'a, Kinfs>;
type File = sys::file::File<Kinfs>;
type SuperBlock = sys::superblock::SuperBlock<Kinfs>;
type Volume = engine::Volume<Disk>;
type Transaction<'v> = engine::Transaction<'v, Disk>;

/// The filesystem type.
pub(crate) struct Kinfs;

/// A mounted volume.
pub(crate) struct Mount {
    /// Somebody is writing out the neighbours of a file.
    gathering: AtomicFlag,
    /// Held by a rename that locks two unrelated directories.
    moving: Mutex<()>,

    volume: Volume,
    settings: Mutex<Settings>,
    /// A copy of the option `grpid`, which each creation reads.
    inherits_group: AtomicFlag,
    /// Counts the inodes that shrinks have given new numbers.
    renumbered: Atomic<u32>,
    ioctls: ioctl::State,
}

impl sys::Types for Kinfs {
    type Mount = Mount;
    type Node = Node;

    fn node() -> impl PinInit<Node, Error> {
        Node::new()
    }
}

impl sys::FileSystem for Kinfs {}
