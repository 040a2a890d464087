// SPDX-License-Identifier: GPL-2.0

//! The filesystem: the engine, joined to the kernel.
//!
//! | Part | Holds |
//! |---|---|
//! | [`store`] | The device and the journal under the engine, and the work in the background. |
//! | [`mount`] | Mounting, options, and the operations on a whole volume. |
//! | [`inode`] | Inodes in memory, their attributes and their xattrs. |
//! | [`file`](mod@file) | File data: reads, writes, iomap, writeback and `fallocate`. |
//! | [`namei`], [`names`], [`readdir`] | Directories. |
//! | [`quota`] | Quotas and projects. |
//! | [`ioctl`] | The ioctls, resizing among them. |
//!
//! # Lock order
//!
//! 1. `i_rwsem`, then [`Mount::rename_mutex`]
//! 2. `invalidate_lock`
//! 3. a locked folio of a file
//! 4. a transaction
//! 5. the lock in an [`InodeInfo`]: directories first, then the inodes that they name
//! 6. the locks of the kernel's quota code, then the `InodeInfo` of a quota file
//! 7. the engine's own locks
//! 8. the contents of one block
//!
//! Three mutexes come before a transaction, and are taken under none of the first three:
//! [`Mount::settings`] and then that of the pending work, and the ioctls' `is_resizing`.
//!
//! A commit waits for transactions alone, and never for file data. So a task may wait for a commit
//! under any of the first three, and finishing a write needs nothing above a transaction.

mod error;
mod file;
mod inode;
mod ioctl;
mod mount;
mod namei;
mod names;
mod quota;
mod readdir;
mod store;

use kernel::sync::atomic::{Atomic, AtomicFlag};

use self::inode::InodeInfo;
use self::mount::options::Settings;
use self::store::Disk;
use crate::ondisk::Ino;
use crate::runtime::{Mutex, Vec};
use crate::sys::prelude::*;
use crate::{engine, sys};

type Inode = sys::inode::Inode<Kinfs>;
type InodeRef<'a> = sys::inode::InodeRef<'a, Kinfs>;
type File = sys::file::File<Kinfs>;
type SuperBlock = sys::superblock::SuperBlock<Kinfs>;
type Setup<'a> = sys::mount::Setup<'a, Kinfs>;
type Volume = engine::OpenVolume<Disk>;
type Transaction<'v> = engine::Transaction<'v, Disk>;

/// The filesystem type.
pub(crate) struct Kinfs;

/// A mounted volume.
pub(crate) struct Mount {
    /// A task is in `neighbours::write_with`, which only one may be at a time.
    is_writing_neighbours: AtomicFlag,
    /// Held by a rename that locks two unrelated directories.
    rename_mutex: Mutex<()>,
    volume: Volume,
    settings: Mutex<Settings>,
    /// A copy of the option `grpid`, which each creation reads.
    inherits_group: AtomicFlag,
    /// A copy of the option `auto_da_alloc`: a file that replaces another is safe across a crash.
    auto_da_alloc: AtomicFlag,
    /// The files whose blocks count as written though the device has failed to take their data.
    unreadable: Mutex<Vec<Ino>>,
    /// Counts the inodes that shrinks have given new numbers.
    renumbered: Atomic<u32>,
    ioctls: ioctl::IoctlState,
}

impl sys::Types for Kinfs {
    type Mount = Mount;
    type InodeInfo = InodeInfo;

    fn new_info() -> impl PinInit<InodeInfo, Error> {
        InodeInfo::new()
    }
}

impl sys::FileSystem for Kinfs {}
