// SPDX-License-Identifier: GPL-2.0

//! Blocks in the buffer cache.
//!
//! Lock order: a block's [`ContentsLock`], then its `BH_Lock`. No task holds the contents of two
//! blocks, or of one block twice.

use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;

use kernel::error::to_result;
use kernel::sync::atomic::{atomic_load, Acquire, Atomic, Full, Relaxed};
use kernel::sync::Arc;

use super::bindings;
use super::bio::Piece;
use super::contents_lock::{ContentsLock, ContentsLocks};
use super::prelude::*;
use super::sync::{Access, Held};

/// The first bit of `b_state` that kinfs uses. ext4 uses the one before, and might have left it
/// set.
const FIRST_BIT: u32 = bindings::jbd_state_bits_BH_JBDPrivateStart + 1;
const PREFETCHED: usize = 1 << FIRST_BIT;
const BATCHED: usize = 1 << (FIRST_BIT + 1);
const TAG_SHIFT: u32 = 32;
const TAG_MASK: usize = usize::MAX << TAG_SHIFT;

const UPTODATE: usize = 1 << bindings::bh_state_bits_BH_Uptodate;
const LOCKED: usize = 1 << bindings::bh_state_bits_BH_Lock;
const WRITE_FAILED: usize = 1 << bindings::bh_state_bits_BH_Write_EIO;

/// Bits of `b_state` that mean that memory is newer than the disk, or may be.
const OWNED: usize = UPTODATE
    | WRITE_FAILED
    | (1 << bindings::bh_state_bits_BH_Dirty)
    | (1 << bindings::jbd_state_bits_BH_JBD);

kernel::static_assert!(FIRST_BIT + 1 < TAG_SHIFT && usize::BITS >= TAG_SHIFT + 32);

/// A reference to a buffer that may not have been read.
///
/// # Invariants
///
/// It owns one count on the buffer head.
pub(super) struct Head(NonNull<bindings::buffer_head>);

// SAFETY: A buffer head may be used and released by any task.
unsafe impl Send for Head {}

// SAFETY: Its state is changed only atomically, and its contents only under a lock.
unsafe impl Sync for Head {}

impl Head {
    /// # Safety
    ///
    /// `head` is null, or the caller hands over a count on it.
    pub(super) unsafe fn from_raw(head: *mut bindings::buffer_head) -> Option<Self> {
        // INVARIANT: The caller hands over the count.
        NonNull::new(head).map(Self)
    }

    pub(super) fn as_raw(&self) -> *mut bindings::buffer_head {
        self.0.as_ptr()
    }

    pub(super) fn into_raw(self) -> *mut bindings::buffer_head {
        core::mem::ManuallyDrop::new(self).as_raw()
    }

    fn state(&self) -> &Atomic<usize> {
        // SAFETY: The head is alive, and the kernel changes this word only atomically.
        unsafe { Atomic::from_ptr(&raw mut (*self.as_raw()).b_state) }
    }

    /// Clears the bits `clear` of `b_state` and sets those of `set`, and returns what it held.
    ///
    /// A change is fully ordered. Without one the word is only read, so its cache line stays
    /// shared.
    fn change_state(&self, clear: usize, set: usize) -> usize {
        let mut old = self.state().load(Acquire);
        loop {
            let new = (old & !clear) | set;
            if new == old {
                return old;
            }
            match self.state().cmpxchg(old, new, Full) {
                Ok(_) => return old,
                Err(current) => old = current,
            }
        }
    }

    fn has(&self, bits: usize) -> bool {
        self.state().load(Acquire) & bits != 0
    }

    fn contents(&self) -> *mut [u8] {
        let head = self.as_raw();
        // SAFETY: By the invariants the head is alive, and these fields do not change.
        unsafe { core::ptr::slice_from_raw_parts_mut((*head).b_data.cast(), (*head).b_size) }
    }

    fn number(&self) -> u64 {
        // SAFETY: By the invariants the head is alive, and its number does not change.
        unsafe { (*self.as_raw()).b_blocknr }
    }

    /// # Safety
    ///
    /// The block has contents, and `locks` are those of its device.
    unsafe fn into_buffer(self, locks: &ContentsLocks) -> Buffer {
        // INVARIANT: The caller says so.
        Buffer {
            lock: locks.of(self.number()),
            head: self,
        }
    }

    /// Whether the contents are there or on their way.
    pub(super) fn is_cached(&self) -> bool {
        self.has(UPTODATE | LOCKED)
    }

    /// Waits for a read in progress, and returns the buffer if it has contents then.
    pub(super) fn wait_uptodate(self, locks: &ContentsLocks) -> core::result::Result<Buffer, Self> {
        if !self.has(UPTODATE) {
            // SAFETY: By the invariants the head is alive.
            unsafe { bindings::wait_on_buffer(self.as_raw()) };
            // A failed write clears `BH_Uptodate`, but memory still holds the only good copy.
            if self.has(WRITE_FAILED) {
                self.change_state(0, UPTODATE);
            }
        }
        match self.has(UPTODATE) {
            // SAFETY: It has contents, and only its device has a `Head` of it.
            true => Ok(unsafe { self.into_buffer(locks) }),
            false => Err(self),
        }
    }

    /// Reads the block unless it has contents.
    pub(super) fn read(self, locks: &ContentsLocks) -> Result<Buffer> {
        self.wait_uptodate(locks).or_else(|head| {
            let flags = bindings::REQ_META | bindings::REQ_PRIO;
            // SAFETY: The head is alive, and is locked if the first call returns 0.
            unsafe {
                if bindings::bh_uptodate_or_lock(head.as_raw()) == 0 {
                    head.clear_verified();
                    to_result(bindings::__bh_read(head.as_raw(), flags, true))?;
                }
            }
            // SAFETY: It has just been read, and only its device has a `Head` of it.
            Ok(unsafe { head.into_buffer(locks) })
        })
    }

    /// Gives the block contents without reading it: zeros, unless it has some.
    pub(super) fn getblk(self, locks: &ContentsLocks) -> Buffer {
        // SAFETY: The head is alive. `BH_Lock` waits out any I/O, and keeps out the next read.
        unsafe { bindings::lock_buffer(self.as_raw()) };
        if !self.has(UPTODATE | WRITE_FAILED) {
            // SAFETY: The block has never had contents, so there is no `Buffer` to see them.
            unsafe { (*self.contents()).fill(0) };
        }
        self.change_state(0, UPTODATE);
        self.clear_verified();
        // SAFETY: It was locked above. It has contents now, and only its device has a `Head` of it.
        unsafe {
            bindings::unlock_buffer(self.as_raw());
            self.into_buffer(locks)
        }
    }

    fn clear_verified(&self) {
        self.change_state(TAG_MASK | PREFETCHED, 0);
    }

    /// Locks the buffer for a speculative read, unless that could replace anything or has to wait.
    pub(super) fn try_lock_for_read(&self) -> Option<LockedForRead> {
        // SAFETY: By the invariants the head is alive.
        if self.has(OWNED) || unsafe { bindings::trylock_buffer(self.as_raw()) } == 0 {
            return None;
        }
        if self.has(OWNED) {
            // SAFETY: It was locked above.
            unsafe { bindings::unlock_buffer(self.as_raw()) };
            return None;
        }
        self.clear_verified();
        // INVARIANT: It was locked above, and then found without contents.
        Some(LockedForRead(self.clone()))
    }
}

impl Clone for Head {
    fn clone(&self) -> Self {
        // SAFETY: By the invariants the head is alive.
        unsafe { bindings::get_bh(self.as_raw()) };
        // INVARIANT: That took a count.
        Self(self.0)
    }
}

impl Drop for Head {
    fn drop(&mut self) {
        // SAFETY: By the invariants the count is ours.
        unsafe { bindings::put_bh(self.as_raw()) }
    }
}

/// A buffer that is about to be read ahead.
///
/// # Invariants
///
/// It holds `BH_Lock`, and the block has no contents.
pub(super) struct LockedForRead(Head);

// SAFETY: By the invariants there is no `Buffer` of the block, and `BH_Lock` keeps other I/O away.
unsafe impl Piece for LockedForRead {
    fn memory(&self) -> (*mut bindings::folio, usize, usize) {
        let head = self.0.as_raw();
        // SAFETY: The head is alive, which keeps its folio in place.
        unsafe {
            let folio = (*head).__bindgen_anon_1.b_folio;
            (folio, bindings::bh_offset(head), (*head).b_size)
        }
    }

    fn finish(self, success: bool) {
        if success {
            self.0.change_state(0, UPTODATE | PREFETCHED);
        }
        // SAFETY: By the invariants `BH_Lock` is ours.
        unsafe { bindings::unlock_buffer(self.0.as_raw()) }
    }
}

/// A block in the buffer cache, with contents.
///
/// It keeps its memory alive by itself. All I/O on it goes through a device, which checks that the
/// buffer is in its cache.
///
/// # Invariants
///
/// The block has contents. Every `Buffer` that a device gives out for it has the same `lock`, and
/// touches the contents only under that.
#[derive(Clone)]
pub struct Buffer {
    pub(super) head: Head,
    lock: Arc<ContentsLock>,
}

impl Buffer {
    /// The block's number.
    pub fn number(&self) -> u64 {
        self.head.number()
    }

    /// Locks the contents for reading, beside other readers.
    pub fn bytes(&self) -> Bytes<'_> {
        // INVARIANT: This is the block's lock.
        Bytes {
            head: &self.head,
            _held: self.lock.lock(Access::Shared),
        }
    }

    /// Locks the contents for a change.
    pub fn bytes_mut(&self) -> BytesMut<'_> {
        // INVARIANT: This is the block's lock, taken exclusively.
        BytesMut(Bytes {
            head: &self.head,
            _held: self.lock.lock(Access::Exclusive),
        })
    }

    /// Changes the contents while no write of them is in flight, and does not mark them dirty.
    pub fn change_between_writes<T>(&self, change: impl FnOnce(&mut [u8]) -> T) -> T {
        let mut bytes = self.bytes_mut();
        // SAFETY: The head is alive.
        unsafe { bindings::lock_buffer(self.head.as_raw()) };
        let value = change(&mut bytes);
        // SAFETY: It was locked above.
        unsafe { bindings::unlock_buffer(self.head.as_raw()) };
        value
    }

    /// The little-endian word that holds the byte at `offset`, read without the lock; 0 past the end.
    pub fn peek(&self, offset: usize) -> u32 {
        let head = self.head.as_raw();
        // SAFETY: The head is alive and mapped, and the word is aligned and inside the block.
        unsafe {
            match offset < (*head).b_size {
                true => u32::from_le(atomic_load(
                    (*head).b_data.cast::<u32>().add(offset / 4),
                    Relaxed,
                )),
                false => 0,
            }
        }
    }

    /// The last value given to [`Buffer::set_verified_tag`] since the block was read, or 0.
    pub fn verified_tag(&self) -> u32 {
        (self.head.state().load(Acquire) >> TAG_SHIFT) as u32
    }

    /// Notes what the contents have been verified as.
    pub fn set_verified_tag(&self, tag: u32) {
        self.head
            .change_state(TAG_MASK, (tag as usize) << TAG_SHIFT);
    }

    /// Whether the block was read ahead, and this is the first time that anybody asks.
    pub fn claim_prefetched(&self) -> bool {
        self.head.change_state(PREFETCHED, 0) & PREFETCHED != 0
    }

    /// Whether a [`Batch`](super::batch::Batch) is to write the block.
    pub(super) fn is_batched(&self) -> bool {
        self.head.has(BATCHED)
    }

    /// Sets whether a batch is to write the block, and returns whether one was.
    pub(super) fn set_batched(&self, batched: bool) -> bool {
        let set = if batched { BATCHED } else { 0 };
        self.head.change_state(BATCHED, set) & BATCHED != 0
    }

    /// Hands the block to the kernel's writeback.
    ///
    /// # Safety
    ///
    /// The buffer is in the cache of an open device.
    pub(super) unsafe fn mark_dirty(&self) {
        // SAFETY: The caller says so, and by the invariants it has contents.
        unsafe { bindings::mark_buffer_dirty(self.head.as_raw()) }
    }

    /// Whether the last write failed.
    pub(super) fn has_failed(&self) -> bool {
        self.head.has(WRITE_FAILED)
    }
}

/// The contents of a buffer, locked for reading.
///
/// A privileged process can write to a mounted device, so the bytes can change even so. They are
/// plain data that is bounds-checked at each use, which makes that a corruption and not a crash.
///
/// # Invariants
///
/// `_held` is the [`ContentsLock`] of `head`.
pub struct Bytes<'a> {
    head: &'a Head,
    _held: Held<'a>,
}

impl Deref for Bytes<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: By the invariants no other `Buffer` is changing the contents.
        unsafe { &*self.head.contents() }
    }
}

/// The contents of a buffer, locked for a change.
///
/// # Invariants
///
/// The lock is held exclusively.
pub struct BytesMut<'a>(Bytes<'a>);

impl Deref for BytesMut<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl DerefMut for BytesMut<'_> {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: By the invariants this is the only view of the contents.
        unsafe { &mut *self.0.head.contents() }
    }
}
