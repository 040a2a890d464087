// SPDX-License-Identifier: GPL-2.0

//! The locks on the contents of blocks.
//!
//! `BH_Lock` will not do: it is exclusive, jbd2 takes it, and it is held for the whole of a write.
//! A buffer head has no room for another lock, so each device has a table of semaphores, and a
//! block's number picks one. Blocks that share a semaphore cannot deadlock, since no task holds
//! the contents of two blocks. Devices share none, since one may be a file on another's volume.

use kernel::sync::Arc;
use kernel::types::Opaque;

use super::bindings;
use super::prelude::*;
use super::sync::{Access, Held};

/// The logarithm of the number of locks of a device.
const TABLE_BITS: u32 = 8;

/// The kernel's `GOLDEN_RATIO_64`. It spreads blocks that are whole groups apart.
const HASH_FACTOR: u64 = 0x61c8_8646_80b5_83eb;

/// The lock on the contents of some blocks.
///
/// # Invariants
///
/// `semaphore` is initialised.
#[pin_data]
pub(super) struct ContentsLock {
    #[pin]
    semaphore: Opaque<bindings::rw_semaphore>,
}

// SAFETY: A semaphore that nobody holds may be freed by any task.
unsafe impl Send for ContentsLock {}

// SAFETY: A semaphore may be used by many tasks at once.
unsafe impl Sync for ContentsLock {}

impl ContentsLock {
    fn new() -> Result<Arc<Self>> {
        // SAFETY: `slot` is where the semaphore will stay.
        let semaphore = Opaque::ffi_init(|slot| unsafe { bindings::contents_lock_init(slot) });
        // INVARIANT: That initialises it.
        Arc::pin_init(pin_init!(Self { semaphore <- semaphore }), GFP_KERNEL)
    }

    pub(super) fn lock(&self, access: Access) -> Held<'_> {
        // SAFETY: The semaphore is initialised by the invariants, and lives as long as `self`.
        unsafe { Held::take(self.semaphore.get(), access, 0) }
    }
}

/// All the locks of one device.
///
/// Each has its own reference count, so a buffer keeps its lock alive without touching a cache
/// line that the whole device shares.
pub(super) struct ContentsLocks(KVec<Arc<ContentsLock>>);

impl ContentsLocks {
    pub(super) fn new() -> Result<Self> {
        let mut locks = KVec::with_capacity(1 << TABLE_BITS, GFP_KERNEL)?;
        for _ in 0..1 << TABLE_BITS {
            locks.push(ContentsLock::new()?, GFP_KERNEL)?;
        }
        Ok(Self(locks))
    }

    /// The lock of `block`.
    pub(super) fn of(&self, block: u64) -> Arc<ContentsLock> {
        self.0[(block.wrapping_mul(HASH_FACTOR) >> (u64::BITS - TABLE_BITS)) as usize].clone()
    }
}
