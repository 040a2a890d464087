// SPDX-License-Identifier: GPL-2.0

//! The first store to a page of a shared mapping.
//!
//! Lock order, as in `mm/filemap.c`: freeze protection, `invalidate_lock`, the folio.

use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::ops::Range;
use core::ptr::null_mut;

use kernel::error::{from_err_ptr, to_result};
use kernel::page::{PAGE_SHIFT, PAGE_SIZE};

use super::file::File;
use super::inode::Inode;
use super::prelude::*;
use super::sync::Access;
use super::{bindings, iomap, FileSystem, Types};

/// A store that waits for its page to become writable.
///
/// # Invariants
///
/// `raw` is lent to it for `'a`. It has a folio, and is in a mapping of a [`File<T>`].
pub struct Fault<'a, T: Types> {
    raw: *mut bindings::vm_fault,
    _lent: PhantomData<&'a File<T>>,
}

/// What the kernel is to do about a [`Fault`]. Only a `Fault` makes one.
///
/// # Invariants
///
/// `fault` is valid for `'a`. If `code` has `VM_FAULT_LOCKED`, this owns the lock of its folio.
pub struct Outcome<'a> {
    code: bindings::vm_fault_t,
    fault: *mut bindings::vm_fault,
    _lent: PhantomData<&'a ()>,
}

impl Outcome<'_> {
    /// The code for the kernel, which takes over the folio's lock with it.
    fn into_code(self) -> bindings::vm_fault_t {
        ManuallyDrop::new(self).code
    }
}

impl Drop for Outcome<'_> {
    fn drop(&mut self) {
        if self.code & bindings::vm_fault_reason_VM_FAULT_LOCKED != 0 {
            // SAFETY: By the invariants the fault is valid, and its folio's lock is ours.
            unsafe { bindings::folio_unlock(bindings::faulting_folio(self.fault)) }
        }
    }
}

impl<'a, T: FileSystem> Fault<'a, T> {
    /// The callback for `vm_operations_struct::page_mkwrite`.
    ///
    /// # Safety
    ///
    /// `raw` meets the invariants.
    pub(super) unsafe extern "C" fn page_mkwrite(
        raw: *mut bindings::vm_fault,
    ) -> bindings::vm_fault_t {
        // INVARIANT: The caller says so.
        let fault = Self {
            raw,
            _lent: PhantomData,
        };
        let sb = fault.inode().sb().as_raw();
        // SAFETY: The superblock is alive.
        unsafe { bindings::sb_start_pagefault(sb) };
        let outcome = T::page_mkwrite(&fault);
        // SAFETY: It was started above.
        unsafe { bindings::sb_end_pagefault(sb) };
        outcome.map_or(
            bindings::vm_fault_reason_VM_FAULT_SIGBUS,
            Outcome::into_code,
        )
    }

    fn file(&self) -> *mut bindings::file {
        // SAFETY: By the invariants.
        unsafe { bindings::faulting_file(self.raw) }
    }

    /// The inode.
    pub fn inode(&self) -> &'a Inode<T> {
        // SAFETY: By the invariants.
        unsafe { File::<T>::from_raw(self.file()) }.inode()
    }

    fn index(&self) -> usize {
        // SAFETY: By the invariants.
        unsafe { bindings::faulting_index(self.raw) }
    }

    /// The bytes of the file that the page has.
    pub fn page(&self) -> Range<u64> {
        let start = (self.index() as u64) << PAGE_SHIFT;
        start..(start + PAGE_SIZE as u64).min(self.inode().size())
    }

    /// Updates the times, maps all of the page's folio for a write, and dirties it.
    ///
    /// iomap does not say why that fails, so any failure is `ENOSPC`. After a success the outcome
    /// holds the folio's lock.
    pub fn dirty_folio(&self) -> Result<Outcome<'_>> {
        // SAFETY: By the invariants.
        let outcome = unsafe {
            bindings::file_update_time(self.file());
            let _locked = self.inode().invalidate_lock(Access::Shared);
            bindings::iomap_page_mkwrite(self.raw, &iomap::Table::<T>::OPERATIONS, null_mut())
        };
        match outcome {
            bindings::vm_fault_reason_VM_FAULT_SIGBUS => Err(ENOSPC),
            // INVARIANT: iomap returns `VM_FAULT_LOCKED` with the folio locked.
            code => Ok(Outcome {
                code,
                fault: self.raw,
                _lent: PhantomData,
            }),
        }
    }

    /// Puts the page in a folio of its own, and has the store try again. It fails if it had one.
    pub fn retry_with_small_folio(&self) -> Result<Outcome<'_>> {
        let (inode, index) = (self.inode(), self.index());
        // SAFETY: By the invariants.
        let whole = unsafe {
            let folio = bindings::faulting_folio(self.raw);
            bindings::folio_pos(folio) as u64..bindings::folio_next_pos(folio) as u64
        };
        if whole.end - whole.start <= (PAGE_SIZE as u64).max(1 << inode.block_bits()) {
            return Err(ENOSPC);
        }
        let _invalidating = inode.invalidate_lock(Access::Exclusive);
        inode.write_and_wait_quietly();
        let mapping = inode.mapping();
        // SAFETY: The mapping and the file are alive, and the folio that is read is counted.
        unsafe {
            to_result(bindings::invalidate_inode_pages2_range(
                mapping, index, index,
            ))?;
            let folio = bindings::read_cache_folio(mapping, index, None, self.file());
            bindings::folio_put(from_err_ptr(folio)?);
        }
        // INVARIANT: The code does not have `VM_FAULT_LOCKED`.
        Ok(Outcome {
            code: bindings::vm_fault_reason_VM_FAULT_NOPAGE,
            fault: self.raw,
            _lent: PhantomData,
        })
    }
}
