// SPDX-License-Identifier: GPL-2.0

//! The operations that every kind of inode has: reading and changing its attributes.

use core::marker::PhantomData;

use kernel::error::to_result;
use kernel::types::Opaque;

use super::inode::{Inode, Time};
use super::prelude::*;
use super::{acl, bindings, ioctl, iomap, xattr, FileSystem, Types};

/// How a mount maps user and group ids.
#[repr(transparent)]
pub struct IdMap(Opaque<bindings::mnt_idmap>);

impl IdMap {
    /// # Safety
    ///
    /// `idmap` is valid for `'a`.
    pub(super) unsafe fn from_raw<'a>(idmap: *mut bindings::mnt_idmap) -> &'a Self {
        // SAFETY: The type is transparent.
        unsafe { &*idmap.cast() }
    }

    pub(super) fn as_raw(&self) -> *mut bindings::mnt_idmap {
        self.0.get()
    }
}

/// A permitted change to an inode's attributes.
///
/// # Invariants
///
/// The pointers are valid, and the task holds the inode's lock.
pub struct Change<'a> {
    idmap: &'a IdMap,
    inode: *mut bindings::inode,
    attributes: *mut bindings::iattr,
}

impl Change<'_> {
    /// The new size, if it is to change.
    pub fn size(&self) -> Option<u64> {
        // SAFETY: By the invariants.
        let attributes = unsafe { &*self.attributes };
        (attributes.ia_valid & bindings::ATTR_SIZE != 0).then_some(attributes.ia_size as u64)
    }

    /// The user and the group that the inode will have.
    pub fn owner(&self) -> (u32, u32) {
        let (idmap, attributes) = (self.idmap.as_raw(), self.attributes);
        // SAFETY: By the invariants.
        unsafe {
            let uid = bindings::new_uid(idmap, attributes, self.inode);
            (uid, bindings::new_gid(idmap, attributes, self.inode))
        }
    }

    /// Changes the mode, the owner and the times in memory.
    pub fn apply(&self) {
        // SAFETY: By the invariants.
        unsafe { bindings::setattr_copy(self.idmap.as_raw(), self.inode, self.attributes) }
    }
}

/// What `statx` reports beyond the VFS's own fields.
pub struct Details {
    /// The creation time, if it is known and was asked for.
    pub birth: Option<Time>,
    /// dump(8) skips the file.
    pub nodump: bool,
    /// The file asks to be compressed.
    pub compressed: bool,
    /// What memory and offsets must be aligned to for direct I/O.
    pub direct_alignment: (u32, u32),
}

/// How attributes are read and changed.
pub trait AttrOps: Types {
    /// What `statx` reports beyond the VFS's own fields.
    fn details(inode: &Inode<Self>, wants_birth: bool) -> Details;

    /// Makes `change`, and stores the inode.
    fn change(inode: &Inode<Self>, change: &Change<'_>) -> Result;

    /// The target of a symlink that is not kept in memory.
    fn read_link(inode: &Inode<Self>) -> Result<KVec<u8>>;
}

/// The callbacks, each of which the VFS gives a live inode or a positive dentry of `T`.
pub(super) struct Table<T>(PhantomData<T>);

#[expect(
    clippy::missing_safety_doc,
    reason = "only the kernel calls the callbacks"
)]
impl<T: FileSystem> Table<T> {
    pub(super) const SPECIAL: bindings::inode_operations = bindings::inode_operations {
        getattr: Some(Self::getattr),
        setattr: Some(Self::setattr),
        listxattr: Some(xattr::Table::<T>::list),
        get_inode_acl: Some(acl::Table::<T>::get),
        set_acl: Some(acl::Table::<T>::set),
        // SAFETY: The table holds only optional functions.
        ..unsafe { super::empty() }
    };

    pub(super) const REGULAR: bindings::inode_operations = bindings::inode_operations {
        fiemap: Some(iomap::Table::<T>::fiemap),
        fileattr_get: Some(ioctl::Table::<T>::fileattr_get),
        fileattr_set: Some(ioctl::Table::<T>::fileattr_set),
        ..Self::SPECIAL
    };

    pub(super) const SYMLINK: bindings::inode_operations = bindings::inode_operations {
        get_link: Some(Self::get_link),
        get_inode_acl: None,
        set_acl: None,
        ..Self::SPECIAL
    };

    unsafe extern "C" fn getattr(
        idmap: *mut bindings::mnt_idmap,
        path: *const bindings::path,
        stat: *mut bindings::kstat,
        wanted: u32,
        _flags: c_uint,
    ) -> c_int {
        // SAFETY: See `Table`. The VFS lends us `stat`.
        let (inode, stat) = unsafe {
            let inode = (*(*path).dentry).d_inode;
            bindings::generic_fillattr(idmap, wanted, inode, stat);
            bindings::generic_fill_statx_attr(inode, stat);
            (Inode::<T>::from_raw(inode), &mut *stat)
        };
        let details = T::details(inode, wanted & bindings::STATX_BTIME != 0);
        if let Some(birth) = details.birth {
            stat.result_mask |= bindings::STATX_BTIME;
            stat.btime = birth.into();
        }
        for (attribute, is_set) in [
            (bindings::STATX_ATTR_NODUMP, details.nodump),
            (bindings::STATX_ATTR_COMPRESSED, details.compressed),
            (bindings::STATX_ATTR_ENCRYPTED, inode.is_encrypted()),
        ] {
            stat.attributes_mask |= u64::from(attribute);
            if is_set {
                stat.attributes |= u64::from(attribute);
            }
        }
        if wanted & bindings::STATX_DIOALIGN != 0 && inode.is_regular() {
            stat.result_mask |= bindings::STATX_DIOALIGN;
            (stat.dio_mem_align, stat.dio_offset_align) = details.direct_alignment;
        }
        match inode.is_encrypted() && u32::from(stat.mode) & bindings::S_IFMT == bindings::S_IFLNK {
            // SAFETY: See `Table`. This gives the length of the target that `readlink` would show.
            true => unsafe { bindings::fscrypt_symlink_getattr(path, stat) },
            false => 0,
        }
    }

    unsafe extern "C" fn setattr(
        idmap: *mut bindings::mnt_idmap,
        dentry: *mut bindings::dentry,
        attributes: *mut bindings::iattr,
    ) -> c_int {
        // SAFETY: See `Table`. The VFS holds the inode's lock and lends us the rest.
        let (permitted, inode, idmap) = unsafe {
            let permitted = to_result(bindings::setattr_prepare(idmap, dentry, attributes))
                .and_then(|()| to_result(bindings::fscrypt_prepare_setattr(dentry, attributes)));
            (
                permitted,
                Inode::<T>::from_raw((*dentry).d_inode),
                IdMap::from_raw(idmap),
            )
        };
        // INVARIANT: The VFS lends us the pointers, and holds `i_rwsem`.
        let change = Change {
            idmap,
            inode: inode.as_raw(),
            attributes,
        };
        if let Err(error) = permitted.and_then(|()| T::change(inode, &change)) {
            return error.to_errno();
        }
        // SAFETY: As above.
        unsafe {
            match (*attributes).ia_valid & bindings::ATTR_MODE {
                0 => 0,
                _ => bindings::posix_acl_chmod(idmap.as_raw(), dentry, inode.status().mode),
            }
        }
    }

    unsafe extern "C" fn get_link(
        dentry: *mut bindings::dentry,
        inode: *mut bindings::inode,
        done: *mut bindings::delayed_call,
    ) -> *const c_char {
        // A walk under RCU must not sleep; this makes it try again without.
        if dentry.is_null() {
            return ECHILD.to_ptr();
        }
        // SAFETY: See `Table`.
        let link = unsafe { Inode::from_raw(inode) };
        let target = match T::read_link(link) {
            // SAFETY: See `Table`. fscrypt checks the stored bytes, and copies what it needs.
            Ok(stored) if link.is_encrypted() => unsafe {
                let len = stored.len() as c_uint;
                return bindings::fscrypt_get_symlink(inode, stored.as_ptr().cast(), len, done);
            },
            target => target,
        };
        let target = target.and_then(|mut target| {
            target.push(0, GFP_KERNEL)?;
            Ok(target.into_raw_parts().0)
        });
        match target {
            Ok(target) => {
                // SAFETY: The VFS lends us `done`, and a `KVec` is memory from kmalloc.
                unsafe {
                    (*done).fn_ = Some(bindings::kfree_link);
                    (*done).arg = target.cast();
                }
                target
            }
            Err(error) => error.to_ptr(),
        }
    }
}
