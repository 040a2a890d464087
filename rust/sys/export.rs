// SPDX-License-Identifier: GPL-2.0

//! File handles, for the NFS server and `open_by_handle_at`.

use core::marker::PhantomData;

use super::inode::{Inode, InodeRef};
use super::prelude::*;
use super::superblock::SuperBlock;
use super::{bindings, to_errno, FileSystem, Types};

/// How inodes are found without a path. Their numbers have 32 bits.
pub trait ExportOps: Types {
    /// The inode with this number and generation, or `ESTALE`. Both come from outside.
    fn by_handle(sb: &SuperBlock<Self>, number: u32, generation: u32)
        -> Result<InodeRef<'_, Self>>;

    /// The directory that holds `dir`. The caller holds no lock.
    fn parent(dir: &Inode<Self>) -> Result<InodeRef<'_, Self>>;

    /// Puts the inode, but not its data, on the disk.
    fn commit(inode: &Inode<Self>) -> Result;
}

/// The callbacks, each of which gets a live superblock, inode or dentry of `T` and is lent the rest.
pub(super) struct Table<T>(PhantomData<T>);

#[expect(
    clippy::missing_safety_doc,
    reason = "only the kernel calls the callbacks"
)]
impl<T: FileSystem> Table<T> {
    pub(super) const OPERATIONS: bindings::export_operations = bindings::export_operations {
        encode_fh: Some(bindings::generic_encode_ino32_fh),
        fh_to_dentry: Some(Self::fh_to_dentry),
        fh_to_parent: Some(Self::fh_to_parent),
        get_parent: Some(Self::get_parent),
        commit_metadata: Some(Self::commit_metadata),
        // SAFETY: The table holds only optional functions, pointers and flags.
        ..unsafe { super::empty() }
    };

    unsafe extern "C" fn inode(
        sb: *mut bindings::super_block,
        number: u64,
        generation: u32,
    ) -> *mut bindings::inode {
        // SAFETY: See `Table`.
        let sb = unsafe { SuperBlock::from_raw(sb) };
        let found = T::by_handle(sb, number as u32, generation);
        found.map_or_else(Error::to_ptr, InodeRef::into_raw)
    }

    unsafe extern "C" fn fh_to_dentry(
        sb: *mut bindings::super_block,
        handle: *mut bindings::fid,
        len: c_int,
        kind: c_int,
    ) -> *mut bindings::dentry {
        // SAFETY: See `Table`.
        unsafe { bindings::generic_fh_to_dentry(sb, handle, len, kind, Some(Self::inode)) }
    }

    unsafe extern "C" fn fh_to_parent(
        sb: *mut bindings::super_block,
        handle: *mut bindings::fid,
        len: c_int,
        kind: c_int,
    ) -> *mut bindings::dentry {
        // SAFETY: See `Table`.
        unsafe { bindings::generic_fh_to_parent(sb, handle, len, kind, Some(Self::inode)) }
    }

    unsafe extern "C" fn get_parent(child: *mut bindings::dentry) -> *mut bindings::dentry {
        // SAFETY: See `Table`.
        match T::parent(unsafe { Inode::from_raw((*child).d_inode) }) {
            // SAFETY: The call takes over the reference.
            Ok(parent) => unsafe { bindings::d_obtain_alias(parent.into_raw()) },
            Err(error) => error.to_ptr(),
        }
    }

    unsafe extern "C" fn commit_metadata(inode: *mut bindings::inode) -> c_int {
        // SAFETY: See `Table`.
        to_errno(T::commit(unsafe { Inode::from_raw(inode) }))
    }
}
