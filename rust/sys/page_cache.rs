// SPDX-License-Identifier: GPL-2.0

//! An inode's page cache.
//!
//! Lock order, as in `mm/filemap.c`: `i_rwsem`, `invalidate_lock`, folios in ascending order.

use core::ops::Range;
use core::ptr::null_mut;

use kernel::error::{from_err_ptr, to_result};
use kernel::page::{PAGE_SHIFT, PAGE_SIZE};

use super::inode::Inode;
use super::prelude::*;
use super::sync::{Access, Held};
use super::{bindings, iomap, FileSystem};

/// The first and the last byte of a range that is not empty, as the kernel takes them.
pub(super) fn inclusive(bytes: Range<u64>) -> (i64, i64) {
    let clamp = |byte: u64| byte.min(i64::MAX as u64) as i64;
    (clamp(bytes.start), clamp(bytes.end.saturating_sub(1)))
}

/// A folio of a file.
///
/// # Invariants
///
/// This task has locked it, and holds a reference to it.
struct LockedFolio(*mut bindings::folio);

impl Drop for LockedFolio {
    fn drop(&mut self) {
        // SAFETY: By the invariants the lock and the reference are ours.
        unsafe {
            bindings::folio_unlock(self.0);
            bindings::folio_put(self.0);
        }
    }
}

/// The cached folios of part of a file, in order, which [`Inode::with_locked_folios`] has locked.
pub struct LockedFolios(KVVec<LockedFolio>);

impl LockedFolios {
    /// Fills `out` with the start of the file, and says whether the first folio had all of that.
    pub fn copy_start(&self, out: &mut [u8]) -> bool {
        let Some(&LockedFolio(folio)) = self.0.first() else {
            return false;
        };
        // SAFETY: By its invariants the folio is locked, which keeps iomap's state of it alive. No
        // more is copied than it holds.
        unsafe {
            let len = out.len();
            let is_there = bindings::folio_pos(folio) == 0
                && len <= bindings::folio_next_pos(folio) as usize
                && (bindings::folio_test_uptodate(folio)
                    || bindings::iomap_is_partially_uptodate(folio, 0, len));
            if is_there {
                bindings::memcpy_from_folio(out.as_mut_ptr().cast(), folio, 0, len);
            }
            is_there
        }
    }
}

impl<T: FileSystem> Inode<T> {
    pub(super) fn mapping(&self) -> *mut bindings::address_space {
        // SAFETY: By the invariants of `Inode` it is alive.
        unsafe { &raw mut (*self.as_raw()).i_data }
    }

    /// Takes `invalidate_lock`. Held exclusively, it keeps reads and faults from adding or dirtying
    /// pages.
    pub fn invalidate_lock(&self, access: Access) -> Held<'_> {
        // SAFETY: The semaphore lives as long as the inode.
        unsafe { Held::take(&raw mut (*self.mapping()).invalidate_lock, access, 0) }
    }

    /// Runs `work` while the cache neither reads nor writes `bytes`. What it holds stays there.
    ///
    /// The caller's `i_rwsem` keeps writes from adding pages. It may hold the `invalidate_lock` of
    /// one other file.
    pub fn with_locked_folios<R>(
        &self,
        bytes: Range<u64>,
        work: impl FnOnce(&LockedFolios) -> Result<R>,
    ) -> Result<R> {
        let mapping = self.mapping();
        let mut index = (bytes.start >> PAGE_SHIFT) as usize;
        let end = bytes.end.div_ceil(PAGE_SIZE as u64) as usize;
        let mut folios = KVVec::with_capacity(end.saturating_sub(index), GFP_KERNEL)?;
        // SAFETY: The semaphore lives as long as the inode.
        let _invalidating =
            unsafe { Held::take(&raw mut (*mapping).invalidate_lock, Access::Exclusive, 1) };
        let _scope = super::task::NoFsScope::enter();
        while index < end {
            // SAFETY: The mapping is alive.
            let found = from_err_ptr(unsafe { bindings::filemap_lock_folio(mapping, index) });
            // INVARIANT: The lookup returns the folio locked and referenced.
            let Ok(folio) = found.map(LockedFolio) else {
                index += 1;
                continue;
            };
            // SAFETY: The folio is locked and referenced.
            index = unsafe {
                bindings::folio_wait_writeback(folio.0);
                (bindings::folio_next_pos(folio.0) as u64 >> PAGE_SHIFT) as usize
            };
            folios.push_within_capacity(folio).map_err(|_| ENOMEM)?;
        }
        let folios = LockedFolios(folios);
        work(&folios)
    }

    /// Waits for direct I/O in progress. The caller's `i_rwsem` keeps more from starting.
    pub fn wait_for_direct_io(&self) {
        // SAFETY: By the invariants of `Inode` it is alive.
        unsafe { bindings::inode_dio_wait(self.as_raw()) }
    }

    /// Fails if the file may not grow to `size`, and signals the caller if its limit is the cause.
    pub fn check_size(&self, size: u64) -> Result {
        let size = i64::try_from(size).map_err(|_| EFBIG)?;
        // SAFETY: By the invariants of `Inode` it is alive.
        to_result(unsafe { bindings::inode_newsize_ok(self.as_raw(), size) })
    }

    /// Changes the size that readers see, and drops the cached data beyond it.
    pub fn truncate_setsize(&self, size: u64) {
        // SAFETY: By the invariants of `Inode` it is alive.
        unsafe { bindings::truncate_setsize(self.as_raw(), size.min(i64::MAX as u64) as i64) }
    }

    /// Drops the cached data in `bytes`, dirty or not.
    pub fn truncate_pagecache(&self, bytes: Range<u64>) {
        if !bytes.is_empty() {
            let (first, last) = inclusive(bytes);
            // To the kernel, -1 is the end of any file.
            let last = if last == i64::MAX { -1 } else { last };
            // SAFETY: By the invariants of `Inode` it is alive.
            unsafe { bindings::truncate_pagecache_range(self.as_raw(), first, last) }
        }
    }

    /// Drops the cached data from `start` on, and what shares a page with it. All of it is clean.
    pub fn invalidate_pages_from(&self, start: u64) -> Result {
        let first = (start >> PAGE_SHIFT) as usize;
        // SAFETY: The mapping is alive.
        to_result(unsafe {
            bindings::invalidate_inode_pages2_range(self.mapping(), first, usize::MAX)
        })
    }

    /// Starts writing out all dirty data, unless the file is open for more. An error stays with it.
    pub fn start_writeback_if_closed(&self) {
        // SAFETY: The inode and its mapping are alive.
        unsafe {
            if !bindings::inode_is_open_for_write(self.as_raw()) {
                bindings::filemap_flush(self.mapping());
            }
        }
    }

    /// Writes out all dirty data and waits. An error stays, for [`Inode::write_and_wait`] to report.
    pub fn write_and_wait_quietly(&self) {
        // SAFETY: The mapping is alive.
        unsafe {
            bindings::filemap_fdatawrite(self.mapping());
            bindings::filemap_fdatawait_keep_errors(self.mapping());
        }
    }

    /// Whether no folio is dirty or under writeback.
    pub fn is_clean(&self) -> bool {
        // SAFETY: The mapping is alive.
        unsafe { !bindings::mapping_is_busy(self.mapping()) }
    }

    /// Whether the cache has a folio that holds any of `bytes`.
    pub fn is_cached(&self, bytes: Range<u64>) -> bool {
        if bytes.is_empty() {
            return false;
        }
        let (first, last) = inclusive(bytes);
        // SAFETY: The mapping is alive.
        unsafe { bindings::filemap_range_has_page(self.mapping(), first, last) }
    }

    /// Keeps the next [`Inode::write_and_wait`] from reporting an earlier failure. `fsync` still
    /// will.
    pub fn forget_write_errors(&self) {
        // SAFETY: The mapping is alive.
        unsafe { bindings::filemap_check_errors(self.mapping()) };
    }

    /// Writes out the dirty data in `bytes`, and waits.
    ///
    /// It also fails, once, for an earlier write that failed. `fsync` reports that one all the same.
    pub fn write_and_wait(&self, bytes: Range<u64>) -> Result {
        if bytes.is_empty() {
            return Ok(());
        }
        let (first, last) = inclusive(bytes);
        // SAFETY: The mapping is alive.
        to_result(unsafe { bindings::filemap_write_and_wait_range(self.mapping(), first, last) })
    }

    /// Writes zeros to the cache over whatever data `bytes` hold, and says whether there was any.
    pub fn zero(&self, bytes: Range<u64>) -> Result<bool> {
        if bytes.is_empty() {
            return Ok(false);
        }
        // SAFETY: The mapping is alive, and always has operations. Only those of iomap write pages.
        if unsafe { (*(*self.mapping()).a_ops).writepages }.is_none() {
            return Err(EINVAL);
        }
        let (first, last) = inclusive(bytes);
        let (map, write) = (
            &iomap::Table::<T>::OPERATIONS,
            iomap::Table::write_ops(self),
        );
        let (inode, len, mut zeroed) = (self.as_raw(), last - first + 1, false);
        // SAFETY: By the invariants of `Inode` it is alive.
        to_result(unsafe {
            bindings::iomap_zero_range(inode, first, len, &mut zeroed, map, write, null_mut())
        })?;
        Ok(zeroed)
    }
}
