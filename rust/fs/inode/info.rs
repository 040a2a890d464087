// SPDX-License-Identifier: GPL-2.0

//! What kinfs keeps of an inode beside the VFS's part, as ext4 does in `ext4_inode_info`.
//!
//! Its lock comes after a transaction in the [lock order](crate::fs).

use kernel::sync::atomic::{Acquire, Atomic, Full, Relaxed};

use crate::engine;
use crate::sys::prelude::*;
use crate::sys::sync::{ReadGuard, RwLock, WriteGuard};

/// Something that has happened to an inode since it came into memory, like `EXT4_STATE_*`.
#[derive(Clone, Copy)]
pub(crate) enum State {
    /// The directory has been listed.
    Listed = 1,
    /// The file was emptied, and what replaces its contents has not been written out.
    Replaced = 2,
    /// A write has bypassed the staging area, so reads of this file must too.
    BypassedStaging = 4,
    /// Whatever changed the inode before it came into memory is known to be committed.
    OldChangesCommitted = 8,
    /// The file has been written through a memory mapping.
    Mapped = 16,
    /// There was no room to give the file extents, so an overwrite does not try again.
    Unconverted = 32,
    /// The write that holds `i_rwsem` is appending into preallocated blocks.
    Appending = 64,
    /// A read has asked not to wait, so none waits for the staging area.
    ReadsWithoutWaiting = 128,
    /// An ordered write of the file may be held back.
    Ordered = 256,
    /// An open file of the inode has held a global rule or a preferred range.
    HasHeldRule = 1 << 15,
}

/// What is kept of an inode beside the VFS's part.
#[pin_data]
pub(crate) struct InodeInfo {
    #[pin]
    pub(super) core: RwLock<engine::Inode>,
    /// Counts changes to the mapping, as iomap's validity cookie. `core` is locked for each.
    version: Atomic<u64>,
    /// A copy of the record's flags, which is read without the lock.
    pub(super) flags: Atomic<u32>,
    state: Atomic<u32>,
}

impl InodeInfo {
    pub(crate) fn new() -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            core <- RwLock::new(engine::Inode::default()),
            version: Atomic::new(0),
            flags: Atomic::new(0),
            state: Atomic::new(0),
        })
    }

    pub(crate) fn read(&self) -> ReadGuard<'_, engine::Inode> {
        self.core.read()
    }

    /// Locks the inode for a change that touches neither its record nor an existing mapping.
    pub(crate) fn write_unstored(&self) -> WriteGuard<'_, engine::Inode> {
        self.core.write(0)
    }

    pub(crate) fn version(&self) -> u64 {
        self.version.load(Acquire)
    }

    /// Makes every iomap that has been handed out stale. The caller holds the lock of `core`.
    pub(crate) fn invalidate(&self) {
        self.version.fetch_add(1, Full);
    }

    pub(crate) fn has_flag(&self, flag: u32) -> bool {
        self.flags.load(Relaxed) & flag != 0
    }

    pub(crate) fn has_state(&self, state: State) -> bool {
        self.state.load(Relaxed) & state as u32 != 0
    }

    pub(crate) fn set_state(&self, state: State) {
        self.change_state(state, true);
    }

    /// Clears `state`, and says whether it was set.
    pub(crate) fn clear_state(&self, state: State) -> bool {
        self.change_state(state, false)
    }

    /// Returns whether `state` was set. It writes the word only to change it.
    fn change_state(&self, state: State, on: bool) -> bool {
        let (bit, mut old) = (state as u32, self.state.load(Relaxed));
        while (old & bit != 0) != on {
            match self.state.cmpxchg(old, old ^ bit, Relaxed) {
                Ok(_) => break,
                Err(current) => old = current,
            }
        }
        old & bit != 0
    }
}
