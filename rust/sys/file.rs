// SPDX-License-Identifier: GPL-2.0

//! Open files, and their memory mappings.
//!
//! `i_rwsem` is first in the [lock order](super::page_cache).

use core::marker::PhantomData;
use core::ops::Range;

use kernel::error::to_result;
use kernel::types::Opaque;

use super::fault::{Fault, Outcome};
use super::inode::Inode;
use super::io::Io;
use super::prelude::*;
use super::sync::{Access, Held};
use super::{bindings, ioctl, iomap, to_errno, FileSystem, Types};

/// An open file or directory.
///
/// # Invariants
///
/// Its inode is an [`Inode<T>`].
#[repr(transparent)]
pub struct File<T: Types>(Opaque<bindings::file>, PhantomData<T>);

impl<T: Types> File<T> {
    /// # Safety
    ///
    /// `file` meets the invariants for `'a`.
    pub(super) unsafe fn from_raw<'a>(file: *mut bindings::file) -> &'a Self {
        // SAFETY: The type is transparent.
        unsafe { &*file.cast() }
    }

    pub(super) fn as_raw(&self) -> *mut bindings::file {
        self.0.get()
    }

    /// The inode.
    pub fn inode(&self) -> &Inode<T> {
        // SAFETY: By the invariants.
        unsafe { Inode::from_raw((*self.as_raw()).f_inode) }
    }

    fn has_mode(&self, mode: bindings::fmode_t) -> bool {
        // SAFETY: The file is alive.
        unsafe { (*self.as_raw()).f_mode & mode != 0 }
    }

    /// Whether it is open for reading.
    pub fn is_readable(&self) -> bool {
        self.has_mode(bindings::FMODE_READ)
    }

    /// Whether it is open for writing.
    pub fn is_writable(&self) -> bool {
        self.has_mode(bindings::FMODE_WRITE)
    }

    /// Whether it was opened with `O_DSYNC`, or its inode is synchronous.
    pub fn is_synchronous(&self) -> bool {
        // SAFETY: The file is alive.
        let flags = unsafe { (*self.as_raw()).f_flags };
        flags & kernel::fs::file::flags::O_DSYNC != 0 || self.inode().is_synchronous()
    }

    /// Whether whoever lists this directory can hold only 32 bits of a position.
    pub fn wants_narrow_positions(&self) -> bool {
        self.has_mode(bindings::FMODE_32BITHASH)
            || (!self.has_mode(bindings::FMODE_64BITHASH) && super::task::is_32_bit())
    }

    /// Drops set-id bits and updates the times, as for a write. `locked` is `i_rwsem`, exclusive.
    pub fn note_modified(&self, locked: &Held<'_>) -> Result {
        self.inode().check_locked(locked, Access::Exclusive)?;
        // SAFETY: The file is alive.
        to_result(unsafe { bindings::file_modified(self.as_raw()) })
    }

    /// Writes out the dirty data in `bytes`, waits, and reports errors that this file has not seen.
    pub fn write_and_wait(&self, bytes: Range<u64>) -> Result {
        let (first, last) = super::page_cache::inclusive(bytes);
        // SAFETY: The file is alive.
        to_result(unsafe { bindings::file_write_and_wait_range(self.as_raw(), first, last) })
    }
}

/// What `fallocate` is asked to do with a range.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fallocate {
    /// Give its holes blocks.
    Allocate {
        /// Do not let the file grow.
        keep_size: bool,
    },
    /// Give it blocks that read as zeros.
    Zero {
        /// Do not let the file grow.
        keep_size: bool,
    },
    /// Make it a hole.
    Punch,
    /// Cut it out, and move what follows down.
    Collapse,
    /// Move it and what follows up, and leave a hole.
    Insert,
}

/// What is done with open files.
pub trait FileOps: Types {
    /// Checks that a regular file may be opened, or that one that is open may still be read.
    fn check_readable(file: &File<Self>) -> Result;

    /// Notes that the last descriptor of an open regular file has been closed.
    fn release(file: &File<Self>);

    /// Makes a page of a memory mapping writable. The caller holds no lock of the inode.
    fn page_mkwrite<'a>(fault: &'a Fault<'_, Self>) -> Result<Outcome<'a>>;

    /// Reads, and returns the number of bytes.
    fn read(io: &mut Io<'_, Self>) -> Result<usize>;

    /// Writes, and returns the number of bytes.
    fn write(io: &mut Io<'_, Self>) -> Result<usize>;

    /// Puts `bytes` of a file or directory on the disk, with its times unless `data_only`.
    fn fsync(file: &File<Self>, bytes: Range<u64>, data_only: bool) -> Result;

    /// Changes the blocks of a range.
    fn fallocate(file: &File<Self>, what: Fallocate, bytes: Range<u64>) -> Result;
}

/// A count or a negative errno. The VFS advances through buffers by the count, so it is cut to
/// what was `asked` for.
fn to_transferred(count: Result<usize>, asked: Range<u64>) -> isize {
    match count {
        Ok(count) => (count as u64).min(asked.end - asked.start) as isize,
        Err(error) => error.to_errno() as isize,
    }
}

/// The callbacks, each of which the VFS gives an open file of `T`.
pub(super) struct Table<T>(PhantomData<T>);

#[expect(
    clippy::missing_safety_doc,
    reason = "only the kernel calls the callbacks"
)]
impl<T: FileSystem> Table<T> {
    /// What directories have too.
    pub(super) const COMMON: bindings::file_operations = bindings::file_operations {
        fsync: Some(Self::fsync),
        unlocked_ioctl: Some(ioctl::Table::<T>::ioctl),
        compat_ioctl: Some(ioctl::Table::<T>::compat_ioctl),
        setlease: Some(bindings::generic_setlease),
        // SAFETY: The table holds only optional functions and flags. It needs no owner, since an
        // open file keeps its mount, and that the module, alive.
        ..unsafe { super::empty() }
    };

    pub(super) const OPERATIONS: bindings::file_operations = bindings::file_operations {
        fop_flags: bindings::FOP_BUFFER_RASYNC
            | bindings::FOP_DIO_PARALLEL_WRITE
            | bindings::FOP_DONTCACHE,
        open: Some(Self::open),
        release: Some(Self::release),
        llseek: Some(Self::llseek),
        read_iter: Some(Self::read_iter),
        write_iter: Some(Self::write_iter),
        iopoll: Some(bindings::iocb_bio_iopoll),
        splice_read: Some(Self::splice_read),
        splice_write: Some(bindings::iter_file_splice_write),
        fallocate: Some(Self::fallocate),
        mmap_prepare: Some(Self::mmap_prepare),
        get_unmapped_area: Some(bindings::thp_get_unmapped_area),
        ..Self::COMMON
    };

    const MAPPING: bindings::vm_operations_struct = bindings::vm_operations_struct {
        fault: Some(bindings::filemap_fault),
        map_pages: Some(bindings::filemap_map_pages),
        page_mkwrite: Some(Fault::<T>::page_mkwrite),
        // SAFETY: The table holds only optional functions and pointers.
        ..unsafe { super::empty() }
    };

    unsafe extern "C" fn open(inode: *mut bindings::inode, file: *mut bindings::file) -> c_int {
        // SAFETY: See `Table`. The file is ours alone.
        unsafe {
            (*file).f_mode |= bindings::FMODE_NOWAIT | bindings::FMODE_CAN_ODIRECT;
            let opened = to_result(bindings::generic_file_open(inode, file));
            let opened = opened.and_then(|()| to_result(bindings::fscrypt_file_open(inode, file)));
            let opened = opened.and_then(|()| to_result(bindings::fsverity_file_open(inode, file)));
            let opened = opened.and_then(|()| T::check_readable(File::from_raw(file)));
            to_errno(opened.and_then(|()| T::open_file(File::from_raw(file))))
        }
    }

    unsafe extern "C" fn release(_inode: *mut bindings::inode, file: *mut bindings::file) -> c_int {
        // SAFETY: See `Table`.
        let file = unsafe { File::from_raw(file) };
        T::forget(file);
        T::release(file);
        0
    }

    unsafe extern "C" fn llseek(file: *mut bindings::file, offset: i64, whence: c_int) -> i64 {
        let seek = match whence as u32 {
            bindings::SEEK_HOLE => bindings::iomap_seek_hole,
            bindings::SEEK_DATA => bindings::iomap_seek_data,
            // SAFETY: See `Table`.
            _ => return unsafe { bindings::generic_file_llseek(file, offset, whence) },
        };
        // SAFETY: See `Table`.
        unsafe {
            let inode = File::<T>::from_raw(file).inode();
            let _locked = inode.lock(Access::Shared);
            match seek(inode.as_raw(), offset, &iomap::Table::<T>::OPERATIONS) {
                error @ ..0 => error,
                found => bindings::vfs_setpos(file, found, (*inode.sb().as_raw()).s_maxbytes),
            }
        }
    }

    unsafe extern "C" fn read_iter(
        iocb: *mut bindings::kiocb,
        to: *mut bindings::iov_iter,
    ) -> isize {
        // SAFETY: See `Table`. The VFS lends us both.
        let mut io = unsafe { Io::from_raw(iocb, to, false) };
        let asked = io.bytes();
        let read = T::check_readable(io.file()).and_then(|()| T::read(&mut io));
        to_transferred(read, asked)
    }

    unsafe extern "C" fn splice_read(
        file: *mut bindings::file,
        position: *mut i64,
        pipe: *mut bindings::pipe_inode_info,
        len: usize,
        flags: c_uint,
    ) -> isize {
        // SAFETY: See `Table`. The VFS lends us the rest.
        unsafe {
            match T::check_readable(File::from_raw(file)) {
                Ok(()) => bindings::filemap_splice_read(file, position, pipe, len, flags),
                Err(error) => error.to_errno() as isize,
            }
        }
    }

    unsafe extern "C" fn write_iter(
        iocb: *mut bindings::kiocb,
        from: *mut bindings::iov_iter,
    ) -> isize {
        // SAFETY: See `Table`. The VFS lends us both.
        let mut io = unsafe { Io::from_raw(iocb, from, true) };
        let asked = io.bytes();
        to_transferred(T::write(&mut io), asked)
    }

    unsafe extern "C" fn fsync(
        file: *mut bindings::file,
        first: i64,
        last: i64,
        data_only: c_int,
    ) -> c_int {
        let bytes = first as u64..(last as u64).saturating_add(1);
        // SAFETY: See `Table`.
        unsafe {
            bindings::trace_sync_file_enter(file, data_only);
            let error = to_errno(T::fsync(File::from_raw(file), bytes, data_only != 0));
            bindings::trace_sync_file_exit(file, error);
            error
        }
    }

    unsafe extern "C" fn fallocate(
        file: *mut bindings::file,
        mode: c_int,
        offset: i64,
        len: i64,
    ) -> c_long {
        let keep_size = mode as u32 & bindings::FALLOC_FL_KEEP_SIZE != 0;
        let what = match mode as u32 & !bindings::FALLOC_FL_KEEP_SIZE {
            0 => Fallocate::Allocate { keep_size },
            bindings::FALLOC_FL_ZERO_RANGE => Fallocate::Zero { keep_size },
            bindings::FALLOC_FL_PUNCH_HOLE => Fallocate::Punch,
            bindings::FALLOC_FL_COLLAPSE_RANGE => Fallocate::Collapse,
            bindings::FALLOC_FL_INSERT_RANGE => Fallocate::Insert,
            _ => return EOPNOTSUPP.to_errno() as c_long,
        };
        // The VFS has checked that neither is negative and that their sum is a valid size.
        let bytes = offset as u64..offset as u64 + len as u64;
        // SAFETY: See `Table`.
        to_errno(T::fallocate(unsafe { File::from_raw(file) }, what, bytes)) as c_long
    }

    unsafe extern "C" fn mmap_prepare(area: *mut bindings::vm_area_desc) -> c_int {
        // SAFETY: The VFS lends us the description of a mapping of an open file.
        unsafe {
            bindings::file_accessed((*area).file);
            (*area).vm_ops = &Self::MAPPING;
        }
        0
    }
}
