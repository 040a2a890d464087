// SPDX-License-Identifier: GPL-2.0

//! fs-verity, for a filesystem that keeps the Merkle tree and the descriptor past the file's end.
//!
//! They go through the file's page cache like its data, in mappings that are flagged so that iomap
//! neither zeroes them nor moves `i_size`.

#![cfg_attr(not(CONFIG_FS_VERITY), allow(dead_code))]

use core::marker::PhantomData;
use core::ops::Range;

use kernel::error::{from_err_ptr, to_result};
use kernel::page::PAGE_SHIFT;
use kernel::sync::atomic::{Acquire, AtomicFlag, Full, Release};

use super::file::File;
use super::inode::Inode;
use super::prelude::*;
use super::superblock::SuperBlock;
use super::{bindings, iomap, to_errno, FileSystem, Types};

/// The tree starts at a multiple of this, so that it shares no page with data on any machine.
const ALIGNMENT: u64 = 1 << 16;

/// How verity is enabled on a file. Nobody can write to the file meanwhile.
pub trait VerityOps: Types {
    /// Whether the volume may have verity files. It takes no lock.
    fn has_verity(sb: &SuperBlock<Self>) -> bool;

    /// Brings [`VerityOps::has_verity`] up to date.
    fn follow_features(sb: &SuperBlock<Self>);

    /// Gets `inode` ready for writes past its end. The caller holds `i_rwsem`.
    fn begin_enable(inode: &Inode<Self>) -> Result;

    /// Writes `block` at `offset` of the tree.
    fn write_tree(file: &File<Self>, offset: u64, block: &[u8]) -> Result;

    /// Stores a descriptor after a tree of so many bytes, and marks the file. Without one, or after
    /// an error, it undoes the writes. The caller holds `i_rwsem`.
    fn end_enable(file: &File<Self>, descriptor: Option<(&[u8], u64)>) -> Result;

    /// The bytes of a verity file that hold its descriptor.
    fn find_descriptor(inode: &Inode<Self>) -> Result<Range<u64>>;
}

impl<T: Types> Inode<T> {
    fn is_enabling_verity(&self) -> &AtomicFlag {
        // SAFETY: By the invariants the inode is in a slot.
        unsafe { &(*self.slot()).is_enabling_verity }
    }

    /// Where the Merkle tree starts, or would start.
    pub fn tree_start(&self) -> u64 {
        self.size().next_multiple_of(ALIGNMENT)
    }

    /// Whether the file has a tree, or is getting one.
    pub fn has_tree(&self) -> bool {
        // The flag is cleared only after `S_VERITY` is set.
        self.is_enabling_verity().load(Acquire) || self.is_verity()
    }

    /// Whether `position` is in the tree or in the descriptor.
    pub(super) fn is_in_tree(&self, position: u64) -> bool {
        self.has_tree() && position >= self.tree_start()
    }

    /// Fills `out` from `position` on, which is past the end of a verity file.
    pub fn read_past_end(&self, mut position: u64, mut out: &mut [u8]) -> Result {
        if !self.is_regular() || !self.is_in_tree(position) || position > i64::MAX as u64 / 2 {
            return Err(EINVAL);
        }
        while !out.is_empty() {
            // SAFETY: A regular file's mapping can read. The folio is up to date, referenced and
            // holds `position`, and no more is copied than it and `out` hold.
            let len = unsafe {
                let (mapping, index) = ((*self.as_raw()).i_mapping, position >> PAGE_SHIFT);
                let folio = from_err_ptr(bindings::read_mapping_folio(mapping, index as usize))?;
                let len = (bindings::folio_next_pos(folio) as u64 - position).min(out.len() as u64);
                let offset = bindings::folio_offset(folio, position as i64);
                bindings::memcpy_from_folio(out.as_mut_ptr().cast(), folio, offset, len as usize);
                bindings::folio_put(folio);
                len
            };
            (position, out) = (position + len, &mut out[len as usize..]);
        }
        Ok(())
    }
}

impl<T: FileSystem> File<T> {
    /// Writes `bytes` to the cache at `position`, past the end of a file that is getting its tree.
    pub fn write_past_end(&self, position: u64, bytes: &[u8]) -> Result {
        let inode = self.inode();
        if !inode.is_enabling_verity().load(Acquire) || !inode.is_in_tree(position) {
            return Err(EINVAL);
        }
        // SAFETY: The superblock is alive.
        let most = unsafe { (*inode.sb().as_raw()).s_maxbytes } as u64;
        if position.saturating_add(bytes.len() as u64) > most {
            return Err(EFBIG);
        }
        let (map, write) = (
            &iomap::Table::<T>::OPERATIONS,
            iomap::Table::write_ops(inode),
        );
        let (start, len) = (bytes.as_ptr().cast(), bytes.len());
        // SAFETY: fs-verity is enabled only on regular files, and the bytes are a slice.
        to_result(unsafe {
            bindings::iomap_fsverity_write(self.as_raw(), position as i64, len, start, map, write)
        })
    }
}

/// The callbacks, each of which fs-verity gives a regular file of `T`, and lends the rest.
pub(super) struct Table<T>(PhantomData<T>);

#[expect(
    clippy::missing_safety_doc,
    reason = "only the kernel calls the callbacks"
)]
impl<T: FileSystem> Table<T> {
    const OPERATIONS: bindings::fsverity_operations = bindings::fsverity_operations {
        begin_enable_verity: Some(Self::begin_enable),
        end_enable_verity: Some(Self::end_enable),
        get_verity_descriptor: Some(Self::get_descriptor),
        read_merkle_tree_page: Some(Self::read_tree_page),
        readahead_merkle_tree: Some(Self::read_tree_ahead),
        write_merkle_tree_block: Some(Self::write_tree_block),
    };

    /// # Safety
    ///
    /// `_sb` is becoming a superblock of `T`.
    pub(super) unsafe fn install(_sb: *mut bindings::super_block) {
        #[cfg(CONFIG_FS_VERITY)]
        // SAFETY: The caller says so, and the table is static.
        unsafe {
            (*_sb).s_vop = &Self::OPERATIONS
        };
    }

    /// Answers `command` if it is one of fs-verity's.
    pub(super) fn ioctl(file: &File<T>, command: c_uint, argument: c_ulong) -> Option<c_int> {
        let answer: unsafe extern "C" fn(_, *mut c_void) -> c_int = match command {
            bindings::FS_IOC_ENABLE_VERITY => bindings::fsverity_ioctl_enable,
            bindings::FS_IOC_MEASURE_VERITY => bindings::fsverity_ioctl_measure,
            bindings::FS_IOC_READ_VERITY_METADATA => bindings::fsverity_ioctl_read_metadata,
            _ => return None,
        };
        T::follow_features(file.inode().sb());
        if !T::has_verity(file.inode().sb()) {
            return Some(EOPNOTSUPP.to_errno());
        }
        // SAFETY: The file is open, and each call checks the user's pointer.
        Some(unsafe { answer(file.as_raw(), core::ptr::without_provenance_mut(argument)) })
    }

    unsafe extern "C" fn begin_enable(file: *mut bindings::file) -> c_int {
        // SAFETY: See `Table`.
        let inode = unsafe { File::<T>::from_raw(file) }.inode();
        if inode.is_enabling_verity().xchg(true, Full) {
            return EBUSY.to_errno();
        }
        let begun = T::begin_enable(inode);
        to_errno(begun.inspect_err(|_| inode.is_enabling_verity().store(false, Release)))
    }

    unsafe extern "C" fn end_enable(
        file: *mut bindings::file,
        descriptor: *const c_void,
        len: usize,
        tree_size: u64,
    ) -> c_int {
        // SAFETY: See `Table`. The descriptor is null or has `len` bytes.
        let (file, descriptor) = unsafe {
            let bytes = || core::slice::from_raw_parts(descriptor.cast(), len);
            (
                File::<T>::from_raw(file),
                (!descriptor.is_null()).then(bytes),
            )
        };
        let ended = T::end_enable(file, descriptor.map(|bytes| (bytes, tree_size)));
        file.inode().is_enabling_verity().store(false, Release);
        to_errno(ended)
    }

    unsafe extern "C" fn write_tree_block(
        file: *mut bindings::file,
        block: *const c_void,
        offset: u64,
        len: c_uint,
    ) -> c_int {
        // SAFETY: See `Table`.
        let (file, block) = unsafe {
            let block = core::slice::from_raw_parts(block.cast(), len as usize);
            (File::from_raw(file), block)
        };
        to_errno(T::write_tree(file, offset, block))
    }

    unsafe extern "C" fn get_descriptor(
        inode: *mut bindings::inode,
        out: *mut c_void,
        room: usize,
    ) -> c_int {
        // SAFETY: See `Table`.
        let inode = unsafe { Inode::<T>::from_raw(inode) };
        let found = T::find_descriptor(inode).and_then(|bytes| {
            let len = c_int::try_from(bytes.end.saturating_sub(bytes.start))?;
            match room {
                0 => Ok(len),
                _ if len as usize > room => Err(ERANGE),
                _ => {
                    // SAFETY: See `Table`. It has room for `len` bytes, and comes zeroed.
                    let out = unsafe { core::slice::from_raw_parts_mut(out.cast(), len as usize) };
                    inode.read_past_end(bytes.start, out).map(|()| len)
                }
            }
        });
        found.unwrap_or_else(Error::to_errno)
    }

    unsafe extern "C" fn read_tree_page(
        inode: *mut bindings::inode,
        index: usize,
    ) -> *mut bindings::page {
        // SAFETY: See `Table`.
        unsafe {
            let first = (Inode::<T>::from_raw(inode).tree_start() >> PAGE_SHIFT) as usize;
            bindings::generic_read_merkle_tree_page(inode, first + index)
        }
    }

    unsafe extern "C" fn read_tree_ahead(inode: *mut bindings::inode, index: usize, len: c_ulong) {
        // SAFETY: See `Table`.
        unsafe {
            let first = (Inode::<T>::from_raw(inode).tree_start() >> PAGE_SHIFT) as usize;
            bindings::generic_readahead_merkle_tree(inode, first + index, len);
        }
    }
}

/// Like `iomap_writepages`, on a volume where a file may have dirty folios past its end.
///
/// iomap writes such a folio only if the mapping in `context` is flagged before it looks at the
/// folio. A file can begin to get its tree at any moment, so that is decided for each folio.
///
/// # Safety
///
/// `context` is ready for `iomap_writepages`, on `inode`.
pub(super) unsafe fn writepages<T: Types>(
    inode: &Inode<T>,
    context: &mut bindings::iomap_writepage_ctx,
) -> c_int {
    let (mut folio, mut error) = (core::ptr::null_mut(), 0);
    let flag = bindings::IOMAP_F_FSVERITY as u16;
    // SAFETY: The caller says so. The iterator gives each folio locked, and is run to its end.
    unsafe {
        loop {
            let mapping = (*inode.as_raw()).i_mapping;
            folio = bindings::writeback_iter(mapping, context.wbc, folio, &mut error);
            if folio.is_null() {
                break;
            }
            context.iomap.flags &= !flag;
            if inode.is_in_tree(bindings::folio_pos(folio) as u64) {
                context.iomap.flags |= flag;
            }
            error = bindings::iomap_writeback_folio(context, folio);
            bindings::folio_unlock(folio);
        }
        match (*context.ops).writeback_submit {
            Some(submit) if !context.wb_ctx.is_null() => submit(context, error),
            _ => error,
        }
    }
}
