// SPDX-License-Identifier: GPL-2.0

//! One read or write, through the page cache or past it.
//!
//! `i_rwsem` is first in the [lock order](super::page_cache).

use core::ptr::null_mut;

use kernel::error::to_result;

use super::file::File;
use super::prelude::*;
use super::sync::{Access, Held};
use super::{bindings, iomap, task, to_count, to_errno, FileSystem, Types};

/// One read or write.
///
/// # Invariants
///
/// Both pointers are lent to it for `'a`, or until `is_queued` is set: a queued request may end and
/// be freed at any moment. The request is on `file`, and `memory` is a source if `is_write`.
pub struct Io<'a, T: Types> {
    request: *mut bindings::kiocb,
    memory: *mut bindings::iov_iter,
    file: &'a File<T>,
    flags: c_int,
    is_write: bool,
    is_queued: bool,
}

#[expect(
    clippy::missing_safety_doc,
    reason = "only the kernel calls the callbacks"
)]
impl<'a, T: FileSystem> Io<'a, T> {
    const DIRECT_WRITE: bindings::iomap_dio_ops = bindings::iomap_dio_ops {
        end_io: Some(Self::end_direct_write),
        submit_io: None,
        bio_set: null_mut(),
    };

    const AWAITED_WRITE: bindings::iomap_dio_ops = bindings::iomap_dio_ops {
        end_io: Some(Self::end_in_task),
        ..Self::DIRECT_WRITE
    };

    /// # Safety
    ///
    /// Both are lent to the caller for `'a`, in a call of `write_iter` on a [`File<T>`] if
    /// `is_write`, and of `read_iter` otherwise.
    pub(super) unsafe fn from_raw(
        request: *mut bindings::kiocb,
        memory: *mut bindings::iov_iter,
        is_write: bool,
    ) -> Self {
        // SAFETY: The caller says so. Whoever submits a request holds its file until that returns.
        let (file, flags) = unsafe { (File::from_raw((*request).ki_filp), (*request).ki_flags) };
        // INVARIANT: The caller says so.
        Self {
            request,
            memory,
            file,
            flags,
            is_write,
            is_queued: false,
        }
    }

    /// The open file.
    pub fn file(&self) -> &'a File<T> {
        self.file
    }

    /// Fails unless the request is still ours, goes in this direction, and may touch user memory.
    fn check_is(&self, is_write: bool) -> Result {
        if self.is_queued || self.is_write != is_write {
            return Err(EINVAL);
        }
        task::check_may_fault()
    }

    /// Fails unless it is a write that is still ours, and `locked` is its inode's `i_rwsem`.
    fn check_is_locked_write(&self, locked: &Held<'_>, access: Access) -> Result {
        self.check_is(true)?;
        self.file.inode().check_locked(locked, access)
    }

    /// The bytes of the file that are left to transfer. None are once the request is queued.
    pub fn bytes(&self) -> core::ops::Range<u64> {
        if self.is_queued {
            return 0..0;
        }
        // SAFETY: By the invariants, since it is not queued.
        let (start, len) = unsafe {
            let len = bindings::iov_iter_count(self.memory);
            ((*self.request).ki_pos as u64, len as u64)
        };
        start..start.saturating_add(len)
    }

    fn has(&self, flag: c_int) -> bool {
        self.flags & flag != 0
    }

    /// Whether it is to go past the page cache.
    pub fn is_direct(&self) -> bool {
        self.has(bindings::IOCB_DIRECT as c_int)
    }

    /// Whether it writes at the end, wherever that is.
    pub fn is_append(&self) -> bool {
        self.has(bindings::IOCB_APPEND)
    }

    /// Fails with `EAGAIN` if the caller would rather not wait.
    pub fn may_wait(&self) -> Result {
        match self.has(bindings::IOCB_NOWAIT) {
            true => Err(EAGAIN),
            false => Ok(()),
        }
    }

    /// Whether the caller, such as io_uring, leaves a callback instead of waiting for a page.
    pub fn waits_on_a_queue(&self) -> bool {
        self.has(bindings::IOCB_WAITQ as c_int)
    }

    /// Takes the inode's `i_rwsem`, waiting only if the caller would.
    pub fn lock(&self, access: Access) -> Result<Held<'a>> {
        let inode = self.file().inode();
        match self.may_wait() {
            Ok(()) => Ok(inode.lock(access)),
            Err(error) => inode.try_lock(access).ok_or(error),
        }
    }

    /// Settles where a write goes and cuts it to the limits. Says whether anything is left.
    pub fn check_write(&mut self, locked: &Held<'_>) -> Result<bool> {
        self.check_is_locked_write(locked, Access::Shared)?;
        // SAFETY: By the invariants, since it is not queued.
        Ok(to_count(unsafe { bindings::generic_write_checks(self.request, self.memory) })? > 0)
    }

    /// Whether a write would have to drop set-id bits, which takes the lock exclusively.
    pub fn drops_privileges(&self) -> bool {
        // SAFETY: The inode is alive.
        unsafe { (*self.file().inode().as_raw()).i_flags & bindings::S_NOSEC == 0 }
    }

    /// Drops set-id bits and updates the times. The lock is exclusive if [`Io::drops_privileges`].
    pub fn note_modified(&mut self, locked: &Held<'_>) -> Result {
        let access = match self.drops_privileges() {
            true => Access::Exclusive,
            false => Access::Shared,
        };
        self.check_is_locked_write(locked, access)?;
        // SAFETY: By the invariants, since it is not queued.
        to_result(unsafe { bindings::kiocb_modified(self.request) })
    }

    /// Reads through the page cache.
    pub fn read_cached(&mut self) -> Result<usize> {
        self.check_is(false)?;
        // SAFETY: By the invariants, since it is not queued.
        to_count(unsafe { bindings::filemap_read(self.request, self.memory, 0) })
    }

    /// Writes to the page cache. The lock is exclusive.
    pub fn write_cached(&mut self, locked: &Held<'_>) -> Result<usize> {
        self.check_is_locked_write(locked, Access::Exclusive)?;
        let (map, write) = (
            &iomap::Table::<T>::OPERATIONS,
            iomap::Table::write_ops(self.file.inode()),
        );
        // SAFETY: By the invariants, since it is not queued.
        to_count(unsafe {
            bindings::iomap_file_buffered_write(self.request, self.memory, map, write, null_mut())
        })
    }

    /// Puts the last `count` bytes written to the cache on the disk, if the caller asked for that.
    pub fn sync_if_asked(&mut self, count: usize) -> Result<usize> {
        self.check_is(true)?;
        // SAFETY: By the invariants, since it is not queued.
        to_count(unsafe { bindings::generic_write_sync(self.request, count as isize) })
    }

    /// # Safety
    ///
    /// The request is not queued, and `hooks` are null for a read and static for a write.
    unsafe fn direct(
        &mut self,
        hooks: *const bindings::iomap_dio_ops,
        flags: u32,
    ) -> Result<usize> {
        // Nothing would verify the data, or keep a request to whole units of the cipher.
        if self.file.inode().needs_post_read() {
            return Err(ENOTBLK);
        }
        let map = &iomap::Table::<T>::OPERATIONS;
        // The request's address is the `WriteId`.
        let id = self.request.cast();
        // SAFETY: By the invariants, and the caller says the rest.
        let result = to_count(unsafe {
            bindings::iomap_dio_rw(self.request, self.memory, map, hooks, flags, id, 0)
        });
        // INVARIANT: This is the only call that can queue the request.
        self.is_queued = result == Err(EIOCBQUEUED);
        result
    }

    /// Reads past the page cache. An asynchronous request gives `EIOCBQUEUED`.
    pub fn read_direct(&mut self, locked: &Held<'_>) -> Result<usize> {
        self.check_is(false)?;
        self.file.inode().check_locked(locked, Access::Shared)?;
        // SAFETY: The file is alive, and the request is a read that is not queued.
        unsafe {
            bindings::file_accessed(self.file.as_raw());
            self.direct(core::ptr::null(), 0)
        }
    }

    /// Writes past the page cache. An asynchronous request gives `EIOCBQUEUED`, unless `wait`.
    pub fn write_direct(&mut self, locked: &Held<'_>, wait: bool) -> Result<usize> {
        self.check_is_locked_write(locked, Access::Shared)?;
        let (hooks, flags) = match wait {
            true => (&Self::AWAITED_WRITE, bindings::IOMAP_DIO_FORCE_WAIT),
            false => (&Self::DIRECT_WRITE, 0),
        };
        // SAFETY: The request is a write that is not queued, and the hooks are static.
        unsafe { self.direct(hooks, flags) }
    }

    /// Fills `bytes` from the caller's memory, and moves the position on as a write of them would.
    pub fn take(&mut self, bytes: &mut [u8]) -> Result {
        self.check_is(true)?;
        // SAFETY: By the invariants, since it is not queued. No more is copied than `bytes` hold.
        unsafe {
            let copied =
                bindings::copy_from_iter(bytes.as_mut_ptr().cast(), bytes.len(), self.memory);
            (copied == bytes.len()).then_some(()).ok_or(EFAULT)?;
            (*self.request).ki_pos += copied as i64;
        }
        Ok(())
    }

    unsafe extern "C" fn end_direct_write(
        request: *mut bindings::kiocb,
        size: isize,
        error: c_int,
        flags: c_uint,
    ) -> c_int {
        // A plain overwrite may end in an interrupt, and needs nothing. iomap ends others in a task.
        if error == 0 && flags & bindings::IOMAP_DIO_UNWRITTEN == 0 {
            return 0;
        }
        // SAFETY: The arguments are the kernel's.
        unsafe { Self::end_in_task(request, size, error, flags) }
    }

    unsafe extern "C" fn end_in_task(
        request: *mut bindings::kiocb,
        size: isize,
        error: c_int,
        _flags: c_uint,
    ) -> c_int {
        // SAFETY: The request is the one that `write_direct` started, and holds its file.
        let (inode, start) = unsafe {
            let file = File::<T>::from_raw((*request).ki_filp);
            (file.inode(), (*request).ki_pos as u64)
        };
        let bytes = to_result(error).map(|()| start..start + size.max(0) as u64);
        to_errno(T::end_direct_write(
            inode,
            iomap::WriteId(request.addr()),
            bytes,
        ))
    }
}
