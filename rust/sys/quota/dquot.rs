// SPDX-License-Identifier: GPL-2.0

//! The callbacks through which the quota code reads and writes an id's entry, its *dquot*.
//!
//! A dquot is written as soon as it changes, in the transaction that changes it. While it is in
//! use it keeps the block of its entry in the cache, so that write never has to read.

use core::cell::Cell;
use core::marker::PhantomData;
use core::ptr::{from_ref, null_mut};

use kernel::error::to_result;
use kernel::types::ScopeGuard;

use super::Work;
use crate::sys::buffer::Buffer;
use crate::sys::inode::Inode;
use crate::sys::prelude::*;
use crate::sys::superblock::SuperBlock;
use crate::sys::task::{self, NoFsScope};
use crate::sys::{bindings, to_errno, FileSystem};

/// What the callbacks need of the task that has called the quota code, which passes nothing on.
///
/// They find it in `current->journal_info`, in place of the journal's handle. That field is a
/// `Scope` or null in every callback, since a task that is in a transaction enters the quota code
/// only through [`Scope::run`].
pub(super) struct Scope<'a, 'v, T: FileSystem> {
    /// Without one, quota files can only be read.
    tx: Option<&'a T::Transaction<'v>>,
    /// What `journal_info` was before.
    handle: *mut c_void,
    /// The block of the entry that is being written.
    block: Cell<Option<Buffer>>,
    /// Why a dquot could not be written. Some of the quota code's functions cannot say.
    failure: Cell<Result>,
}

impl<'a, 'v, T: FileSystem> Scope<'a, 'v, T> {
    /// Runs `call`, which calls the quota code and nothing else.
    pub(super) fn run(
        tx: Option<&'a T::Transaction<'v>>,
        call: impl FnOnce(&Self) -> Result,
    ) -> Result {
        let _no_reclaim = NoFsScope::enter();
        let scope = Self {
            tx,
            // SAFETY: It has no requirements.
            handle: unsafe { bindings::current_transaction() },
            block: Cell::new(None),
            failure: Cell::new(Ok(())),
        };
        // SAFETY: Only the callbacks follow the pointer, since reclaim enters no filesystem.
        unsafe { bindings::set_transaction(from_ref(&scope).cast_mut().cast()) };
        let called = call(&scope);
        // SAFETY: It was this before.
        unsafe { bindings::set_transaction(scope.handle) };
        scope.failure.get().and(called)
    }

    /// # Safety
    ///
    /// The caller is a callback of a volume of `T`, and keeps nothing of this.
    unsafe fn current() -> Option<&'a Self> {
        // SAFETY: See `Scope`. `run` is waiting for the callback.
        unsafe { bindings::current_transaction().cast::<Self>().as_ref() }
    }

    /// Runs `work`, which calls the filesystem, with the journal's handle back in its place.
    fn outside<R>(&self, work: impl FnOnce() -> R) -> R {
        // SAFETY: This is what `run` found there.
        unsafe { bindings::set_transaction(self.handle) };
        let value = work();
        // SAFETY: As in `run`.
        unsafe { bindings::set_transaction(from_ref(self).cast_mut().cast()) };
        value
    }
}

/// A dquot with all that goes with it.
#[repr(C)]
struct Slot {
    dquot: bindings::dquot,
    /// `dq_off` and the block that holds it, while the dquot is active. `dq_lock` guards them.
    block: Option<(u64, Buffer)>,
}

/// The callbacks, each of which the quota code gives a live superblock, inode or dquot of `T`.
///
/// The file of a dquot's kind is set for as long as the dquot exists.
pub(in crate::sys) struct Table<T>(PhantomData<T>);

#[expect(
    clippy::missing_safety_doc,
    reason = "only the kernel calls the callbacks"
)]
impl<T: FileSystem> Table<T> {
    pub(super) const OPERATIONS: bindings::dquot_operations = bindings::dquot_operations {
        alloc_dquot: Some(Self::allocate),
        destroy_dquot: Some(Self::destroy),
        acquire_dquot: Some(Self::acquire),
        release_dquot: Some(Self::release),
        mark_dirty: Some(Self::mark_dirty),
        write_dquot: Some(Self::mark_dirty),
        write_info: Some(Self::write_info),
        get_reserved_space: Some(Self::reserved_space),
        get_projid: Some(Self::project),
        get_next_id: Some(bindings::dquot_get_next_id),
        get_inode_usage: None,
    };

    unsafe fn file<'a>(sb: *mut bindings::super_block, kind: c_int) -> &'a Inode<T> {
        // SAFETY: See `Table`. The kind is one of the three.
        unsafe {
            let files = (&raw const (*sb).s_dquot.files).cast::<*mut bindings::inode>();
            Inode::from_raw(files.add(kind as usize).read())
        }
    }

    unsafe fn file_of<'a>(dquot: *mut bindings::dquot) -> &'a Inode<T> {
        // SAFETY: See `Table`. These fields never change.
        unsafe { Self::file((*dquot).dq_sb, (*dquot).dq_id.type_ as c_int) }
    }

    /// Runs `call` in the caller's transaction, or else in a new one.
    unsafe fn in_transaction(
        sb: *mut bindings::super_block,
        work: Work,
        call: &dyn Fn(&Scope<'_, '_, T>) -> Result,
    ) -> Result {
        // SAFETY: The caller is a callback.
        if let Some(scope) = unsafe { Scope::current() } {
            return call(scope);
        }
        // Nothing may wait for a thaw here: one worker releases the dquots of all volumes.
        // SAFETY: See `Table`.
        if !unsafe { bindings::sb_start_intwrite_trylock(sb) } {
            return Err(EROFS);
        }
        // SAFETY: It was started above.
        let _thawed = ScopeGuard::new(|| unsafe { bindings::sb_end_intwrite(sb) });
        // SAFETY: See `Table`.
        T::transact(unsafe { SuperBlock::from_raw(sb) }, work, &|tx| {
            Scope::run(Some(tx), |scope| call(scope))
        })
    }

    /// Runs `work` on the block that `dquot` keeps, under `dq_lock`.
    unsafe fn with_block<R>(
        dquot: *mut bindings::dquot,
        work: impl FnOnce(&mut Option<(u64, Buffer)>) -> R,
    ) -> R {
        // SAFETY: `allocate` has made the dquot the start of a slot, whose block the lock guards.
        unsafe {
            bindings::lock_mutex(&raw mut (*dquot).dq_lock);
            let value = work(&mut (*dquot.cast::<Slot>()).block);
            bindings::unlock_mutex(&raw mut (*dquot).dq_lock);
            value
        }
    }

    /// The block of the entry of an active `dquot`. The oldest format does not say where that is.
    unsafe fn block_of(
        scope: &Scope<'_, '_, T>,
        dquot: *mut bindings::dquot,
    ) -> Result<Option<Buffer>> {
        // SAFETY: See `Table`. `dq_lock` guards the offset.
        unsafe {
            Self::with_block(dquot, |block| {
                let (file, offset) = (Self::file_of(dquot), (*dquot).dq_off as u64);
                // An empty entry goes when its dquot is released, and the next may lie elsewhere.
                block.take_if(|kept| kept.0 != offset);
                if block.is_none() && offset != 0 {
                    *block = Some((offset, scope.outside(|| T::quota_block(file, offset))?));
                }
                Ok(block.as_ref().map(|kept| kept.1.clone()))
            })
        }
    }

    /// The outcome of a call that has walked the file of `dquot`, after any report of damage.
    unsafe fn judge(scope: &Scope<'_, '_, T>, dquot: *mut bindings::dquot, code: c_int) -> Result {
        to_result(code).inspect_err(|&error| {
            if error == EUCLEAN || error == EIO {
                // SAFETY: See `Table`.
                scope.outside(|| T::report_quota(unsafe { Self::file_of(dquot) }));
            }
        })
    }

    unsafe extern "C" fn allocate(_: *mut bindings::super_block, _: c_int) -> *mut bindings::dquot {
        let slot = Slot {
            dquot: bindings::dquot::default(),
            block: None,
        };
        let slot = task::allocating(size_of::<Slot>(), |flags| KBox::new(slot, flags));
        slot.map_or(null_mut(), |slot| KBox::into_raw(slot).cast())
    }

    unsafe extern "C" fn destroy(dquot: *mut bindings::dquot) {
        // SAFETY: `allocate` has boxed it. It is not active, so it has no block to let go of.
        drop(unsafe { KBox::from_raw(dquot.cast::<Slot>()) });
    }

    unsafe extern "C" fn acquire(dquot: *mut bindings::dquot) -> c_int {
        // SAFETY: See `Table`.
        let acquire = |scope: &Scope<'_, '_, T>| unsafe {
            Self::judge(scope, dquot, bindings::dquot_acquire(dquot))?;
            // The block has just been read. If it is gone again, the first write tries once more.
            let _ = Self::block_of(scope, dquot);
            Ok(())
        };
        // SAFETY: See `Table`.
        let acquired = unsafe { Self::in_transaction((*dquot).dq_sb, Work::Insert, &acquire) };
        to_errno(match acquired {
            // An id that has an entry needs no write.
            Err(error) if error == EROFS && !task::is_in_transaction() => Scope::run(None, acquire),
            acquired => acquired,
        })
    }

    unsafe extern "C" fn release(dquot: *mut bindings::dquot) -> c_int {
        // SAFETY: See `Table`. The flags and the count are atomic, and `dq_lock` is held for them.
        unsafe {
            let released = Self::in_transaction((*dquot).dq_sb, Work::Rewrite, &|scope| {
                Self::judge(scope, dquot, bindings::dquot_release(dquot))
            });
            // The caller tries for as long as the dquot is active. An empty entry does no harm.
            Self::with_block(dquot, |block| {
                if bindings::dquot_deactivate(dquot) {
                    *block = None;
                }
            });
            to_errno(released)
        }
    }

    unsafe extern "C" fn mark_dirty(dquot: *mut bindings::dquot) -> c_int {
        // SAFETY: See `Table`.
        let commit = |scope: &Scope<'_, '_, T>| unsafe {
            let committed = Self::block_of(scope, dquot).and_then(|block| {
                scope.block.set(block);
                loop {
                    bindings::dquot_mark_dquot_dirty(dquot);
                    match to_result(bindings::dquot_commit(dquot)) {
                        // The change has been made, so a failure would stop the journal.
                        Err(error) if error == ENOMEM => task::memalloc_retry_wait(),
                        committed => break committed,
                    }
                }
            });
            scope.block.set(None);
            scope.failure.set(scope.failure.get().and(committed));
            committed
        };
        // SAFETY: See `Table`.
        to_errno(unsafe { Self::in_transaction((*dquot).dq_sb, Work::Rewrite, &commit) })
    }

    unsafe extern "C" fn write_info(sb: *mut bindings::super_block, kind: c_int) -> c_int {
        // SAFETY: See `Table`.
        to_errno(unsafe {
            Self::in_transaction(sb, Work::Rewrite, &|_| {
                to_result(bindings::dquot_commit_info(sb, kind))
            })
        })
    }

    pub(in crate::sys) unsafe extern "C" fn read(
        sb: *mut bindings::super_block,
        kind: c_int,
        data: *mut c_char,
        len: usize,
        offset: i64,
    ) -> isize {
        // SAFETY: See `Table`. The quota code lends us the memory, which is initialised here.
        let (file, out) = unsafe {
            data.write_bytes(0, len);
            let out = core::slice::from_raw_parts_mut(data.cast(), len);
            (Self::file(sb, kind), out)
        };
        let mut read = || T::read_quota(file, offset as u64, out);
        // SAFETY: This is a callback.
        let read = match unsafe { Scope::<T>::current() } {
            Some(scope) => scope.outside(read),
            None => read(),
        };
        read.map_or_else(|error| error.to_errno() as isize, |count| count as isize)
    }

    pub(in crate::sys) unsafe extern "C" fn write(
        sb: *mut bindings::super_block,
        kind: c_int,
        data: *const c_char,
        len: usize,
        offset: i64,
    ) -> isize {
        // SAFETY: See `Table` and `Scope`. The quota code lends us the memory.
        let (scope, file, bytes) = unsafe {
            let bytes = core::slice::from_raw_parts(data.cast(), len);
            (Scope::<T>::current(), Self::file(sb, kind), bytes)
        };
        let Some((scope, tx)) = scope.and_then(|scope| Some((scope, scope.tx?))) else {
            return EROFS.to_errno() as isize;
        };
        let block = scope.block.take();
        let written = scope.outside(|| match &block {
            Some(block) => T::overwrite_quota(tx, block, offset as u64, bytes),
            None => T::write_quota(tx, file, offset as u64, bytes),
        });
        scope.block.set(block);
        written.map_or_else(|error| error.to_errno() as isize, |()| len as isize)
    }

    pub(in crate::sys) unsafe extern "C" fn dquots(
        inode: *mut bindings::inode,
    ) -> *mut *mut bindings::dquot {
        // SAFETY: See `Table`.
        unsafe { (&raw mut (*Inode::<T>::quota_of(inode)).dquots).cast() }
    }

    unsafe extern "C" fn reserved_space(inode: *mut bindings::inode) -> *mut bindings::qsize_t {
        // SAFETY: See `Table`.
        unsafe { &raw mut (*Inode::<T>::quota_of(inode)).reserved }
    }

    unsafe extern "C" fn project(
        inode: *mut bindings::inode,
        out: *mut bindings::kprojid_t,
    ) -> c_int {
        // SAFETY: See `Table`. The quota code lends us `out`.
        unsafe { (*out).val = (*Inode::<T>::quota_of(inode)).project };
        0
    }
}
