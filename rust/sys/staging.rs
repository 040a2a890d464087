// SPDX-License-Identifier: GPL-2.0

//! The staging area: the readahead cache for file data. It holds pages of the device that were read
//! before any file asked for them.
//!
//! It is the page cache of a hidden inode, so the kernel reclaims it like any other. It is kept
//! apart from the buffer cache, where a block can be pinned and so could not be dropped on a write.
//!
//! A read may be held up for minutes by the `io.max` of the cgroup that started it. So only that
//! cgroup ever waits for a page. Others read the device themselves, and a writer marks the page as
//! stale instead of waiting to remove it.
//!
//! Its folios are locked after those of any file, and nothing else is locked under them.

use core::ops::Range;
use core::ptr::null_mut;

use kernel::error::from_err_ptr;
use kernel::page::{PAGE_SHIFT, PAGE_SIZE};
use kernel::sync::atomic::{atomic_load, atomic_store, Relaxed};

use super::bindings;
use super::bio::{plugged, InFlight, Piece, Read, GFP_SPECULATIVE};
use super::prelude::*;

/// A cache of device pages.
///
/// # Invariants
///
/// `inode` is a counted reference, and its superblock has its device open. Each folio in its
/// mapping is one page, is locked while it is being read, and afterwards is up to date unless the
/// read failed. While it is being read, its `private` is the reader's cgroup, and otherwise null.
/// `PG_checked` means that it is stale.
pub struct Staging {
    inode: *mut bindings::inode,
    in_flight: InFlight,
}

// SAFETY: A page cache may be used by any task.
unsafe impl Send for Staging {}

// SAFETY: A page cache may be used by many tasks at once.
unsafe impl Sync for Staging {}

/// A page that is about to be read.
///
/// # Invariants
///
/// The folio is in the cache, locked by us, and not up to date.
struct Page(*mut bindings::folio);

// SAFETY: A folio may be unlocked by any task.
unsafe impl Send for Page {}

// SAFETY: A locked folio is neither reclaimed nor truncated, and nobody reads one that is not up
// to date.
unsafe impl Piece for Page {
    fn memory(&self) -> (*mut bindings::folio, usize, usize) {
        (self.0, 0, PAGE_SIZE)
    }

    fn finish(self, success: bool) {
        // SAFETY: By the invariants the folio is locked and not up to date.
        unsafe {
            atomic_store(bindings::folio_private(self.0), null_mut(), Relaxed);
            bindings::folio_end_read(self.0, success);
        }
    }
}

/// New folios of one page each, which follow one another in memory if that is to be had at no cost.
///
/// A device takes only so many separate pieces of memory in one request.
///
/// # Invariants
///
/// It owns a reference to each page from `first` whose number is in `left`.
struct Supply {
    first: *mut bindings::page,
    left: Range<usize>,
}

impl Supply {
    const ORDER: u32 = 3;

    fn new() -> Self {
        Self {
            first: null_mut(),
            left: 0..0,
        }
    }

    /// A folio that the caller owns, of so many that it still `wants`.
    fn take(&mut self, wants: usize) -> Option<*mut bindings::folio> {
        let reclaim = bindings::__GFP_DIRECT_RECLAIM | bindings::__GFP_KSWAPD_RECLAIM;
        // SAFETY: Splitting a new allocation gives each of its pages a reference.
        let folio = unsafe {
            if self.left.is_empty() && wants >= 1 << Self::ORDER {
                self.first = bindings::alloc_pages(GFP_SPECULATIVE & !reclaim, Self::ORDER);
                if !self.first.is_null() {
                    bindings::split_page(self.first, Self::ORDER);
                    // INVARIANT: The split has made the references.
                    self.left = 0..1 << Self::ORDER;
                }
            }
            match self.left.next() {
                Some(number) => bindings::nth_folio(self.first, number),
                None => bindings::folio_alloc_page(GFP_SPECULATIVE),
            }
        };
        (!folio.is_null()).then_some(folio)
    }
}

impl Drop for Supply {
    fn drop(&mut self) {
        for number in self.left.clone() {
            // SAFETY: By the invariants the reference is ours.
            unsafe { bindings::folio_put(bindings::nth_folio(self.first, number)) };
        }
    }
}

/// The pages that `bytes` touch.
fn pages(bytes: &Range<u64>) -> Range<usize> {
    (bytes.start >> PAGE_SHIFT) as usize..bytes.end.div_ceil(PAGE_SIZE as u64) as usize
}

impl Staging {
    const OPERATIONS: bindings::address_space_operations = bindings::address_space_operations {
        migrate_folio: Some(bindings::filemap_migrate_folio),
        // SAFETY: The table holds only optional functions.
        ..unsafe { super::empty() }
    };

    /// # Safety
    ///
    /// The result is dropped before `superblock` gives up its device.
    pub(super) unsafe fn new(superblock: *mut bindings::super_block) -> Result<Self> {
        let in_flight = InFlight::new()?;
        // SAFETY: The superblock is alive.
        let inode = unsafe { bindings::new_inode(superblock) };
        if inode.is_null() {
            return Err(ENOMEM);
        }
        // SAFETY: Nobody uses the new inode's mapping yet.
        unsafe {
            (*inode).i_mode = bindings::S_IFREG as u16;
            (*inode).i_data.a_ops = &Self::OPERATIONS;
        }
        // INVARIANT: A new inode is counted and has no folios. The caller vouches for the device.
        Ok(Self { inode, in_flight })
    }

    fn mapping(&self) -> *mut bindings::address_space {
        // SAFETY: By the invariants the inode is alive.
        unsafe { &raw mut (*self.inode).i_data }
    }

    /// Whether no page is cached or on its way.
    pub fn is_empty(&self) -> bool {
        // SAFETY: The mapping is alive.
        unsafe { atomic_load(&raw mut (*self.mapping()).nrpages, Relaxed) == 0 }
    }

    /// Lends out the page at `index`, if it is cached or on its way.
    fn with_page<T>(
        &self,
        index: usize,
        with: impl FnOnce(*mut bindings::folio) -> T,
    ) -> Option<T> {
        // SAFETY: The mapping is alive.
        let folio = from_err_ptr(unsafe { bindings::filemap_get_folio(self.mapping(), index) });
        let folio = folio.ok()?;
        let value = with(folio);
        // SAFETY: The lookup counted a reference.
        unsafe { bindings::folio_put(folio) };
        Some(value)
    }

    /// Whether the byte at `position` is cached or on its way.
    pub fn holds(&self, position: u64) -> bool {
        let index = (position >> PAGE_SHIFT) as usize;
        !self.is_empty() && self.with_page(index, |_| ()).is_some()
    }

    /// Whether all of `bytes` have arrived, so that copying them needs no wait.
    pub fn has_ready(&self, bytes: Range<u64>) -> bool {
        // SAFETY: The folio is referenced.
        let is_ready = |folio| unsafe { bindings::folio_test_uptodate(folio) };
        !self.is_empty() && pages(&bytes).all(|index| self.with_page(index, is_ready) == Some(true))
    }

    /// Starts reading the pages of `bytes` that are not cached, and returns how many bytes that is.
    ///
    /// Returns `None` if memory is short.
    pub fn prefetch(&self, bytes: Range<u64>) -> Option<u64> {
        // SAFETY: By the invariants the inode is alive, and its superblock's device is open.
        let (device, size) = unsafe {
            let device = (*(*self.inode).i_sb).s_bdev;
            (device, bindings::bdev_nr_bytes(device) as usize)
        };
        let Range { mut start, end } = pages(&bytes);
        let end = end.min(size >> PAGE_SHIFT);
        plugged(|| {
            let (mut started, mut supply) = (0, Supply::new());
            while start < end {
                let position = (start as u64) << PAGE_SHIFT;
                if self.holds(position) {
                    start += 1;
                    continue;
                }
                let mut read = Read::new(end - start)?;
                let mut stop = Ok(());
                while start < end && !read.is_full() && stop.is_ok() {
                    let folio = supply.take(end - start).ok_or(ENOMEM);
                    // SAFETY: The folio is new.
                    let page = folio.and_then(|folio| unsafe { self.add_page(start, folio) });
                    stop = page.map(|page| read.push(page));
                    start += 1;
                }
                started += (read.len() as u64) << PAGE_SHIFT;
                // SAFETY: The device is open until `self` is dropped, which waits for `in_flight`.
                unsafe { Read::submit(read, device, position, 0, &self.in_flight) };
                if stop == Err(ENOMEM) {
                    return None;
                }
            }
            Some(started)
        })
    }

    /// # Safety
    ///
    /// `folio` is a new one of one page, and the caller hands over its reference.
    unsafe fn add_page(&self, index: usize, folio: *mut bindings::folio) -> Result<Page> {
        // SAFETY: Adding a new folio locks it and gives the mapping a reference, which is enough
        // for as long as it stays locked.
        unsafe {
            let reader = bindings::folio_private(folio);
            *reader = bindings::current_io_cgroup();
            let added = bindings::filemap_add_folio(self.mapping(), folio, index, GFP_SPECULATIVE);
            if added != 0 {
                *reader = null_mut();
            }
            bindings::folio_put(folio);
            // INVARIANT: A folio that has just been added is locked and not up to date.
            kernel::error::to_result(added).map(|()| Page(folio))
        }
    }

    /// Takes `folio` out of the cache, unless somebody has it locked.
    ///
    /// # Safety
    ///
    /// The caller has a reference to `folio`, which it has found in this cache.
    unsafe fn try_remove(&self, folio: *mut bindings::folio) {
        // SAFETY: The folio is alive, and the removal checks under its lock that it is still here.
        unsafe {
            if bindings::folio_trylock(folio) {
                bindings::generic_error_remove_folio(self.mapping(), folio);
                bindings::folio_unlock(folio);
            }
        }
    }

    /// Makes sure that no read uses the pages that `bytes` touch. It never waits for the device.
    pub fn forget(&self, bytes: Range<u64>) {
        if self.is_empty() || bytes.is_empty() {
            return;
        }
        let Range { mut start, end } = pages(&bytes);
        loop {
            let mut batch = bindings::folio_batch::default();
            // SAFETY: The mapping is alive, and a batch of zeros is empty.
            let found = unsafe {
                bindings::filemap_get_folios(self.mapping(), &mut start, end - 1, &mut batch)
            };
            if found == 0 {
                return;
            }
            for &folio in batch.folios.iter().take(found as usize) {
                // SAFETY: The lookup counted a reference.
                unsafe {
                    bindings::folio_set_checked(folio);
                    self.try_remove(folio);
                    bindings::folio_put(folio);
                }
            }
            super::task::cond_resched();
        }
    }

    /// Forgets every page.
    pub fn clear(&self) {
        self.forget(0..i64::MAX as u64);
    }

    /// Copies the device's `bytes` to `folio` from `offset` on, and says whether all were at hand.
    ///
    /// A page that is copied whole leaves this cache, since the file's has it from then on.
    ///
    /// # Safety
    ///
    /// That part of `folio` is the caller's to fill.
    pub(super) unsafe fn copy_to(
        &self,
        bytes: Range<u64>,
        folio: *mut bindings::folio,
        offset: usize,
    ) -> bool {
        pages(&bytes).all(|index| {
            let base = (index as u64) << PAGE_SHIFT;
            let (from, to) = (
                bytes.start.max(base),
                bytes.end.min(base + PAGE_SIZE as u64),
            );
            let (at, len) = (offset + (from - bytes.start) as usize, (to - from) as usize);
            // SAFETY: The page is referenced, never changes once it is up to date, and holds
            // `from..to`. The caller vouches for the destination.
            let copy = |page| unsafe {
                let reader = atomic_load(bindings::folio_private(page), Relaxed);
                if reader == bindings::current_io_cgroup() {
                    bindings::folio_wait_locked(page);
                }
                let good =
                    bindings::folio_test_uptodate(page) && !bindings::folio_test_checked(page);
                if good {
                    bindings::memcpy_folio(folio, at, page, (from - base) as usize, len);
                }
                if !good || len == PAGE_SIZE {
                    self.try_remove(page);
                }
                good
            };
            self.with_page(index, copy) == Some(true)
        })
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        self.in_flight.wait();
        // SAFETY: By the invariants the reference is ours.
        unsafe { bindings::iput(self.inode) }
    }
}
