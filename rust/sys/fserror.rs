// SPDX-License-Identifier: GPL-2.0

//! Raising `FAN_FS_ERROR`. iomap does so itself for file data.

use core::ptr::null_mut;

use kernel::new_mutex;
use kernel::sync::atomic::{atomic_load, Relaxed};
use kernel::sync::{rcu, Arc, Mutex};

use super::bindings;
use super::prelude::*;

/// Tells those who watch a mount of its errors. It may outlive the mount.
///
/// # Invariants
///
/// The pointer is null, or a live superblock.
#[pin_data]
pub struct Reporter {
    #[pin]
    superblock: Mutex<*mut bindings::super_block>,
}

// SAFETY: Any task may report to a superblock.
unsafe impl Send for Reporter {}

// SAFETY: The pointer is behind a mutex.
unsafe impl Sync for Reporter {}

impl Reporter {
    /// Reports are dropped until [`Reporter::enable`].
    pub(super) fn new() -> Result<Arc<Self>> {
        // INVARIANT: The pointer is null.
        let init = pin_init!(Self { superblock <- new_mutex!(null_mut()) });
        Arc::pin_init(init, GFP_KERNEL)
    }

    /// # Safety
    ///
    /// `superblock` lives until [`Reporter::disable`].
    pub(super) unsafe fn enable(&self, superblock: *mut bindings::super_block) {
        // INVARIANT: The caller says so.
        *self.superblock.lock() = superblock;
    }

    pub(super) fn disable(&self) {
        // INVARIANT: The pointer is null.
        *self.superblock.lock() = null_mut();
    }

    /// Reports `error`, with the handle of the inode `number` if that is in memory.
    ///
    /// The caller may hold any sleeping lock: a worker sends the event and lets go of the inode.
    pub fn report(&self, number: Option<u64>, error: Error) {
        let superblock = self.superblock.lock();
        let sb = *superblock;
        // SAFETY: By the invariants a superblock is alive. Its flags may change at any time.
        let flags = || unsafe { atomic_load(&raw mut (*sb).s_flags, Relaxed) };
        // Nobody can watch during a mount or an unmount, and the kernel would log a lost report.
        if sb.is_null() || flags() & bindings::SB_ACTIVE == 0 {
            return;
        }
        let _rcu = rcu::read_lock();
        // SAFETY: The superblock is alive, and RCU keeps an inode that is found from being freed.
        // The report does not sleep, and takes a count of its own on the inode.
        unsafe {
            let inode = number.map_or(null_mut(), |it| bindings::find_inode_by_ino_rcu(sb, it));
            bindings::report_metadata_error(sb, inode, error.to_errno());
        }
    }
}
