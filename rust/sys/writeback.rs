// SPDX-License-Identifier: GPL-2.0

//! Writing dirty pages out, and finishing those writes in a task that may sleep.
//!
//! A page counts as under writeback until the filesystem has noted its write. Whoever waits for
//! the page therefore also waits for the metadata that makes the data findable.

use core::marker::PhantomData;
use core::mem::offset_of;
use core::ptr::null_mut;

use kernel::sync::atomic::{Atomic, Full, Relaxed};

use super::bio::plugged;
use super::inode::{Inode, Slot};
use super::iomap::{self, Purpose, WriteId};
use super::ordered::{Failure, Undo, Unsent};
use super::prelude::*;
use super::task::NoFsScope;
use super::{bindings, compat, to_errno, verity, FileSystem};

/// A volume's queue for finishing writes. It makes progress even when memory is short.
///
/// # Invariants
///
/// It owns the queue.
pub(super) struct IoendQueue(*mut bindings::workqueue_struct);

impl IoendQueue {
    pub(super) fn new(name: &CStr) -> Result<Self> {
        // SAFETY: The name is a C string, which the call copies.
        let queue = unsafe { bindings::reclaim_workqueue(name.as_char_ptr()) };
        // INVARIANT: The queue is new.
        (!queue.is_null()).then(|| Self(queue)).ok_or(ENOMEM)
    }

    pub(super) fn as_raw(&self) -> *mut bindings::workqueue_struct {
        self.0
    }
}

impl Drop for IoendQueue {
    fn drop(&mut self) {
        // SAFETY: By the invariants the queue is ours. No write is left that could use it.
        unsafe { bindings::destroy_workqueue(self.0) }
    }
}

/// An inode's writes that the device has finished.
///
/// # Invariants
///
/// `newest` heads a list that is linked through `io_private`. `work` is queued once for each time
/// that the list stops being empty. The writes on the list keep the inode alive.
pub(super) struct IoendList {
    newest: Atomic<*mut bindings::iomap_ioend>,
    work: bindings::work_struct,
}

impl IoendList {
    /// # Safety
    ///
    /// `ioends` is the field of a new [`Slot<T>`].
    pub(super) unsafe fn init<T: FileSystem>(ioends: *mut Self) {
        // SAFETY: The caller says so.
        unsafe {
            // INVARIANT: The list is empty, and the work is not queued.
            (&raw mut (*ioends).newest).write(Atomic::new(null_mut()));
            bindings::work_init(&raw mut (*ioends).work, Some(Table::<T>::finish_all));
        }
    }
}

/// The callbacks, each of which the kernel gives something that belongs to a live inode of `T`.
pub(super) struct Table<T>(PhantomData<T>);

#[expect(
    clippy::missing_safety_doc,
    reason = "only the kernel calls the callbacks"
)]
impl<T: FileSystem> Table<T> {
    const OPERATIONS: bindings::iomap_writeback_ops = bindings::iomap_writeback_ops {
        writeback_range: Some(Self::add_range),
        writeback_submit: Some(Self::submit::<false>),
    };

    const ORDERED: bindings::iomap_writeback_ops = bindings::iomap_writeback_ops {
        writeback_submit: Some(Self::submit::<true>),
        ..Self::OPERATIONS
    };

    /// # Safety
    ///
    /// `control` is lent to the caller for the writeback of `inode`.
    unsafe fn write_all(
        inode: &Inode<T>,
        control: *mut bindings::writeback_control,
        operations: &'static bindings::iomap_writeback_ops,
    ) -> c_int {
        let mut context = bindings::iomap_writepage_ctx {
            inode: inode.as_raw(),
            wbc: control,
            ops: operations,
            ..Default::default()
        };
        // SAFETY: The caller says so, and only the operations of iomap dirty a folio.
        unsafe {
            match T::has_verity(inode.sb()) {
                true => verity::writepages(inode, &mut context),
                false => bindings::iomap_writepages(&mut context),
            }
        }
    }

    pub(super) unsafe extern "C" fn writepages(
        mapping: *mut bindings::address_space,
        control: *mut bindings::writeback_control,
    ) -> c_int {
        // Only the kernel's flusher comes here plugged. An fsync would start each write by itself.
        // SAFETY: See `Table`.
        let error = plugged(|| unsafe {
            bindings::trace_writepages(mapping, control);
            Self::write_all(Inode::from_raw((*mapping).host), control, &Self::OPERATIONS)
        });
        // SAFETY: See `Table`.
        let (inode, is_background) = unsafe {
            bindings::trace_writepages_result(mapping, error);
            let control = &*control;
            let reasons = control.for_background() | control.for_kupdate() | control.for_sync();
            let is_whole = control.range_cyclic() | control.tagged_writepages();
            (Inode::from_raw((*mapping).host), reasons | is_whole != 0)
        };
        if is_background && error == 0 {
            T::after_background_writeback(inode);
        }
        error
    }

    unsafe extern "C" fn add_range(
        context: *mut bindings::iomap_writepage_ctx,
        folio: *mut bindings::folio,
        position: u64,
        len: c_uint,
        end: u64,
    ) -> isize {
        // SAFETY: See `Table`. The context is the one that `writepages` made.
        let (inode, span) = unsafe {
            (
                Inode::<T>::from_raw((*context).inode),
                &mut (*context).iomap,
            )
        };
        let still_holds = u32::from(span.type_) != bindings::IOMAP_HOLE
            && position.wrapping_sub(span.offset as u64) < span.length
            && span.validity_cookie == T::version(inode);
        if !still_holds {
            if let Err(error) = iomap::map(inode, (position, len.into()), Purpose::Writeback, span)
            {
                // The rest of the folio is about to become clean, and would keep its reservation.
                // SAFETY: The folio is locked.
                let folio_end = unsafe { bindings::folio_next_pos(folio) } as u64;
                T::abandon(inode, position..folio_end);
                return error.to_errno() as isize;
            }
        }
        // SAFETY: The context maps `position`, and the rest is what the kernel gave us.
        unsafe { bindings::iomap_add_to_ioend(context, folio, position as i64, end as i64, len) }
    }

    unsafe extern "C" fn submit<const IS_ORDERED: bool>(
        context: *mut bindings::iomap_writepage_ctx,
        error: c_int,
    ) -> c_int {
        // SAFETY: The context holds a write that has not been submitted.
        unsafe {
            let write = (*context).wb_ctx.cast::<bindings::iomap_ioend>();
            bindings::trace_writeback_submit(write);
            let start = (*write).io_offset as u64;
            let bytes = start..start + (*write).io_size as u64;
            let unwritten = u32::from((*write).io_flags) & bindings::IOMAP_IOEND_UNWRITTEN != 0;
            let inode = Inode::from_raw((*write).io_inode);
            let needs_task = IS_ORDERED || unwritten || compat::drops_its_pages(&*write);
            if !needs_task && !inode.is_encrypted() && T::overwrites_quietly(inode, bytes.clone()) {
                return bindings::iomap_ioend_writeback_submit(context, error);
            }
            let bio = &raw mut (*write).io_bio;
            (*bio).bi_end_io = Some(Self::end);
            compat::end_at_once(bio);
            // `io_size` is cut to the file's size, and `bi_size` counts down, so the full length is
            // kept here.
            (*bio).bi_private = core::ptr::without_provenance_mut((*bio).bi_iter.bi_size as usize);
            let error = match error {
                0 => to_errno(inode.set_key(bio, start as i64)),
                error => error,
            };
            let send = |error| match error {
                0 if inode.is_encrypted() => {
                    bindings::blk_crypto_submit_bio(bio);
                    0
                }
                error => bindings::iomap_ioend_writeback_submit(context, error),
            };
            if error != 0 || bytes.is_empty() {
                return send(error);
            }
            // A failure ends this write alone, which reports it to the file.
            let id = unwritten.then(|| WriteId(write.addr()));
            let begun = id.map_or(Ok(()), |id| T::begin_writeback(inode, id, bytes.clone()));
            let undo = unwritten.then_some(Self::undo as Undo);
            match (IS_ORDERED && begun.is_ok()).then(|| Unsent::new(bio, undo)) {
                Some(Some(unsent)) => T::order_writeback(inode, id, bytes, unsent),
                _ => drop(send(to_errno(begun))),
            }
            0
        }
    }

    /// # Safety
    ///
    /// `bio` is that of a write which has failed, and whose pages are still under writeback.
    unsafe fn undo(bio: *mut bindings::bio, failure: Failure) {
        // SAFETY: The caller says so, and the pages keep the inode alive.
        let (inode, write) = unsafe {
            let write = &*kernel::container_of!(bio, bindings::iomap_ioend, io_bio);
            (Inode::<T>::from_raw(write.io_inode), write)
        };
        let start = write.io_offset as u64;
        T::undo_writeback(inode, start..start + write.io_size as u64, failure);
    }

    /// Runs in an interrupt.
    unsafe extern "C" fn end(bio: *mut bindings::bio) {
        // SAFETY: The bio is that of a write, whose pages keep its inode alive. The work cannot take
        // the list before it is queued, so the inode is still alive then.
        unsafe {
            let write = bio.byte_sub(offset_of!(bindings::iomap_ioend, io_bio));
            let write = write.cast::<bindings::iomap_ioend>();
            let inode = Inode::<T>::from_raw((*write).io_inode);
            let ioends = &raw mut (*inode.slot()).ioends;
            let mut newest = (*ioends).newest.load(Relaxed);
            loop {
                (*write).io_private = newest.cast();
                match (*ioends).newest.cmpxchg(newest, write, Full) {
                    Ok(_) => break,
                    Err(current) => newest = current,
                }
            }
            if newest.is_null() {
                let queue = inode.sb().attached().ioend_queue.0;
                bindings::queue_work(queue, &raw mut (*ioends).work);
            }
        }
    }

    unsafe extern "C" fn finish_all(work: *mut bindings::work_struct) {
        let _scope = NoFsScope::enter();
        let offset = offset_of!(Slot<T>, ioends) + offset_of!(IoendList, work);
        // SAFETY: By the invariants of `IoendList`. The slot is not touched after the list is
        // taken, since finishing the last write may free it.
        unsafe {
            let slot = work.byte_sub(offset).cast::<Slot<T>>();
            let mut newest = (*slot).ioends.newest.xchg(null_mut(), Full);
            let mut oldest: *mut bindings::iomap_ioend = null_mut();
            while !newest.is_null() {
                let before = core::ptr::replace(&raw mut (*newest).io_private, oldest.cast());
                (oldest, newest) = (newest, before.cast());
            }
            while !oldest.is_null() {
                let next = core::ptr::replace(&raw mut (*oldest).io_private, null_mut());
                Self::finish(oldest);
                oldest = next.cast();
                super::task::cond_resched();
            }
        }
    }

    /// # Safety
    ///
    /// The device is done with `write`, and it is the caller's to end.
    unsafe fn finish(write: *mut bindings::iomap_ioend) {
        // SAFETY: The caller says so.
        let (inode, done) = unsafe { (Inode::<T>::from_raw((*write).io_inode), &*write) };
        // Even a failed write may have changed the device.
        let address = done.io_sector << bindings::SECTOR_SHIFT;
        inode
            .sb()
            .staging()
            .forget(address..address + done.io_bio.bi_private.addr() as u64);

        // SAFETY: It takes any status.
        let error = unsafe { bindings::blk_status_to_errno(done.io_bio.bi_status) };
        let start = done.io_offset as u64;
        let written = start..start + if error == 0 { done.io_size as u64 } else { 0 };
        let unwritten = u32::from(done.io_flags) & bindings::IOMAP_IOEND_UNWRITTEN != 0;
        let noted = T::end_writeback(inode, unwritten.then(|| WriteId(write.addr())), written);
        let error = if error == 0 { to_errno(noted) } else { error };
        // SAFETY: The caller says so.
        unsafe { bindings::iomap_finish_ioends(write, error) }
    }
}

impl<T: FileSystem> Inode<T> {
    /// Starts writing out all dirty data through [`MapOps::order_writeback`](iomap::MapOps).
    pub fn write_ordered(&self) -> Result {
        let mut control = bindings::writeback_control {
            sync_mode: bindings::writeback_sync_modes_WB_SYNC_ALL,
            nr_to_write: c_long::MAX,
            range_end: i64::MAX,
            ..Default::default()
        };
        // SAFETY: The inode and its mapping are alive. Only the operations of iomap dirty a folio,
        // and `control` stays in place while it is attached.
        unsafe {
            if !bindings::mapping_is_dirty(self.mapping()) {
                return Ok(());
            }
            bindings::attach_writeback(&mut control, self.as_raw());
            let error = Table::write_all(self, &mut control, &Table::<T>::ORDERED);
            bindings::detach_writeback(&mut control);
            kernel::error::to_result(error)
        }
    }
}
