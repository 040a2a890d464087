// SPDX-License-Identifier: GPL-2.0

//! Commits for a volume that has no journal.
//!
//! Changed blocks are held back from the kernel's writeback, and then written in place together
//! while no change is under way. The disk is therefore inconsistent only during a commit.
//!
//! Lock order: `commit_mutex`, `updates`, `changed`, a block's `BH_Lock`.

use kernel::error::to_result;
use kernel::sync::atomic::{Acquire, Atomic, AtomicFlag, Relaxed, Release};
use kernel::sync::Mutex;
use kernel::types::Opaque;

use super::buffer::Buffer;
use super::device::{Claim, Device};
use super::prelude::*;
use super::sync::{Access, Held};
use super::task::{self, NoFsScope, TransactionScope};
use super::{bindings, seconds_now};

/// How many changed blocks are held in memory before they are committed.
const MOST_BLOCKS: usize = 4096;

/// The changes to a device's cache that have not been written.
///
/// # Invariants
///
/// `updates` is initialised, and the buffers in `changed` are in the cache of `device`.
#[pin_data(PinnedDrop)]
pub struct Batch {
    /// Held for a whole commit.
    #[pin]
    commit_mutex: Mutex<()>,
    /// Each handle holds it shared, and a commit exclusively while it writes.
    #[pin]
    updates: Opaque<bindings::rw_semaphore>,
    #[pin]
    changed: Mutex<KVVec<Buffer>>,
    /// When the first of those was changed.
    since: Atomic<i64>,
    running: Atomic<u32>,
    committed: Atomic<u32>,
    seconds: Atomic<u32>,
    barriers: AtomicFlag,
    stopped: AtomicFlag,
    device: Claim,
}

// SAFETY: A semaphore that nobody holds may be freed by any task, and the rest is `Send`.
unsafe impl Send for Batch {}

// SAFETY: A semaphore may be used by many tasks at once, and the rest is `Sync`.
unsafe impl Sync for Batch {}

impl Batch {
    /// Fails with `EBUSY` if `device` has a batch or a journal already.
    pub fn new(device: &Device) -> Result<Pin<KBox<Self>>> {
        // The handles that are open when the limit is reached still add their blocks.
        let changed = KVVec::with_capacity(2 * MOST_BLOCKS, GFP_KERNEL)?;
        let device = device.claim()?;
        // INVARIANT: `updates` is initialised here, and `changed` is empty.
        let init = pin_init!(Self {
            device,
            commit_mutex <- kernel::new_mutex!(()),
            // SAFETY: `slot` is where the semaphore will stay.
            updates <- Opaque::ffi_init(|slot| unsafe { bindings::updates_lock_init(slot) }),
            changed <- kernel::new_mutex!(changed),
            since: Atomic::new(0),
            running: Atomic::new(1),
            committed: Atomic::new(0),
            seconds: Atomic::new(0),
            barriers: AtomicFlag::new(true),
            stopped: AtomicFlag::new(false),
        });
        KBox::pin_init(init, GFP_KERNEL)
    }

    /// Sets how long a change may wait for its commit, and whether commits flush the disk's cache.
    pub fn configure(&self, commit_seconds: u32, barriers: bool) {
        self.seconds.store(commit_seconds, Relaxed);
        self.barriers.store(barriers, Relaxed);
    }

    fn lock_updates(&self, access: Access) -> Held<'_> {
        // SAFETY: `updates` is initialised by the invariants, and lives as long as `self`.
        unsafe { Held::take(self.updates.get(), access, 0) }
    }

    /// Joins the running commit.
    pub fn start(&self) -> Result<Handle<'_>> {
        if task::is_in_transaction() {
            return Err(EDEADLK);
        }
        let running = self.running.load(Acquire);
        if self.changed.lock().len() >= MOST_BLOCKS {
            self.commit(running)?;
        }
        let handle = Handle {
            _scope: TransactionScope::enter(),
            _open: self.lock_updates(Access::Shared),
            batch: self,
        };
        self.check().map_err(|_| EROFS).map(|()| handle)
    }

    /// Whether the commit `tid` is on the disk.
    pub fn is_committed(&self, tid: u32) -> bool {
        self.committed.load(Acquire).wrapping_sub(tid) as i32 >= 0
    }

    /// The newest commit that has changes, if it is not on the disk yet.
    pub fn newest(&self) -> Option<u32> {
        let changed = self.changed.lock();
        let running = self.running.load(Acquire);
        Some(running.wrapping_sub(changed.is_empty().into())).filter(|&tid| !self.is_committed(tid))
    }

    /// Whether the oldest change has waited as long as it may.
    pub fn is_due(&self) -> bool {
        let waited = seconds_now().abs_diff(self.since.load(Relaxed));
        waited >= self.seconds.load(Relaxed).into()
    }

    /// Puts the commit `tid` on the disk, and says whether that flushed the disk's cache just now.
    pub fn commit(&self, tid: u32) -> Result<bool> {
        let _scope = NoFsScope::enter();
        let _committing = self.commit_mutex.lock();
        if self.is_committed(tid) {
            return self.check().map(|()| false);
        }
        let written = self.write(&self.lock_updates(Access::Exclusive));
        self.finish(written).map(|()| true)
    }

    /// Keeps new handles out, commits, and then runs `work`.
    pub fn while_empty<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let _scope = NoFsScope::enter();
        let _committing = self.commit_mutex.lock();
        let closed = self.lock_updates(Access::Exclusive);
        self.finish(self.write(&closed))?;
        work()
    }

    fn flush(&self) -> Result {
        match self.barriers.load(Relaxed) {
            true => self.device.flush(),
            false => Ok(()),
        }
    }

    /// Writes the running commit, starts the next, and returns the number of the one written.
    fn write(&self, _closed: &Held<'_>) -> Result<u32> {
        self.check()?;
        // File data comes before the metadata that shows it.
        self.flush()?;
        let mut changed = self.changed.lock();
        for buffer in changed.iter().filter(|buffer| buffer.set_batched(false)) {
            // SAFETY: By the invariants it is in the cache of the device, which the claim keeps
            // open.
            unsafe { buffer.mark_dirty() };
        }
        // SAFETY: The claim keeps the device open.
        to_result(unsafe { bindings::sync_blockdev(self.device.as_raw()) })?;
        if changed.iter().any(Buffer::has_failed) {
            return Err(EIO);
        }
        changed.clear();
        Ok(self.running.fetch_add(1, Release))
    }

    fn finish(&self, written: Result<u32>) -> Result {
        let tid = written.and_then(|tid| self.flush().map(|()| tid));
        let tid = tid.inspect_err(|_| self.abort())?;
        self.committed.store(tid, Release);
        Ok(())
    }

    /// Stops for good: what has not been written never will be.
    pub fn abort(&self) {
        self.stopped.store(true, Relaxed);
    }

    /// Fails with `EIO` if it has stopped.
    pub fn check(&self) -> Result {
        match self.stopped.load(Relaxed) {
            true => Err(EIO),
            false => Ok(()),
        }
    }
}

#[pinned_drop]
impl PinnedDrop for Batch {
    fn drop(self: Pin<&mut Self>) {
        for buffer in self.changed.lock().iter() {
            buffer.set_batched(false);
        }
    }
}

/// A place in the running commit.
pub struct Handle<'a> {
    batch: &'a Batch,
    _open: Held<'a>,
    _scope: TransactionScope,
}

impl Handle<'_> {
    /// The number of the commit.
    pub fn tid(&self) -> u32 {
        self.batch.running.load(Relaxed)
    }

    /// Has the commit write `buffer`.
    pub fn get_write_access(&self, buffer: &Buffer) -> Result {
        if buffer.is_batched() {
            return Ok(());
        }
        self.batch.device.head_of(buffer)?;
        let mut changed = self.batch.changed.lock();
        if changed.is_empty() {
            self.batch.since.store(seconds_now(), Relaxed);
        }
        // INVARIANT: `head_of` has checked the buffer, and the claim keeps it in the cache.
        changed.push(buffer.clone(), GFP_KERNEL)?;
        buffer.set_batched(true);
        Ok(())
    }

    /// Spares the commit the write of a block that has been freed.
    pub fn forget(&self, block: u64) {
        if let Some(buffer) = self.batch.device.cached(block) {
            buffer.set_batched(false);
        }
    }

    /// Leaves the commit, and fails if the batch has stopped.
    pub fn stop(self) -> Result {
        self.batch.check()
    }
}
