// SPDX-License-Identifier: GPL-2.0

//! The operations on a directory's names.

use core::marker::PhantomData;
use core::ptr::null_mut;

use kernel::error::to_result;

use super::attr::{self, IdMap};
use super::inode::{split_device, Inode, InodeRef, Owner};
use super::prelude::*;
use super::{bindings, compat, to_errno, FileSystem, Types};

/// What a new inode holds, where its mode does not say it all.
#[derive(Clone, Copy)]
pub enum Contents<'a> {
    /// Nothing yet.
    Empty,
    /// A major and a minor number.
    Device(u32, u32),
    /// A symlink's target.
    Link(&'a [u8]),
}

/// A name in a directory.
pub struct DirName<'a, T: Types> {
    /// The directory.
    pub dir: &'a Inode<T>,
    /// The name.
    pub name: &'a [u8],
    pub(super) qstr: &'a bindings::qstr,
}

impl<T: Types> Clone for DirName<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T: Types> Copy for DirName<'_, T> {}

/// What a rename does beside moving a name.
pub enum Rename<'a, T: Types> {
    /// It replaces `target`, if there is one, and may leave a whiteout that belongs to this owner.
    Move {
        /// What has the new name now.
        target: Option<&'a Inode<T>>,
        /// The inode to leave under the old name.
        whiteout: Option<Owner<'a>>,
    },
    /// It gives this inode the old name.
    Exchange(&'a Inode<T>),
}

/// How names are looked up and changed. The VFS has checked permissions and holds `i_rwsem` of
/// every directory and victim: shared for a lookup, exclusive otherwise.
pub trait NameiOps: Types {
    /// The inode that has this name.
    fn lookup(dir_name: DirName<'_, Self>) -> Result<Option<InodeRef<'_, Self>>>;

    /// Makes an inode in `dir`. Without a name it has no links.
    fn create<'a>(
        dir: &'a Inode<Self>,
        name: Option<DirName<'_, Self>>,
        owner: Owner<'_>,
        contents: Contents<'_>,
    ) -> Result<InodeRef<'a, Self>>;

    /// Gives `inode` another name.
    fn link(dir_name: DirName<'_, Self>, inode: &Inode<Self>) -> Result;

    /// Takes a name from `inode`, which may be a directory.
    fn remove(dir_name: DirName<'_, Self>, inode: &Inode<Self>) -> Result;

    /// Moves a name of `inode`.
    fn rename(
        from: DirName<'_, Self>,
        to: DirName<'_, Self>,
        inode: &Inode<Self>,
        how: Rename<'_, Self>,
    ) -> Result;
}

/// The callbacks. The VFS gives each a locked directory of `T` and a dentry in it, whose name and
/// inode that lock keeps stable.
pub(super) struct Table<T>(PhantomData<T>);

#[expect(
    clippy::missing_safety_doc,
    reason = "only the kernel calls the callbacks"
)]
impl<T: FileSystem> Table<T> {
    pub(super) const OPERATIONS: bindings::inode_operations = bindings::inode_operations {
        lookup: Some(Self::lookup),
        create: Some(compat::create::<T>),
        mknod: Some(Self::mknod),
        mkdir: Some(Self::mkdir),
        symlink: Some(Self::symlink),
        tmpfile: Some(Self::tmpfile),
        link: Some(Self::link),
        unlink: Some(Self::remove),
        rmdir: Some(Self::remove),
        rename: Some(Self::rename),
        ..attr::Table::<T>::REGULAR
    };

    /// # Safety
    ///
    /// The arguments are as `Table` describes, for `'a`.
    unsafe fn dir_name<'a>(
        dir: *mut bindings::inode,
        dentry: *mut bindings::dentry,
    ) -> DirName<'a, T> {
        // SAFETY: The caller says so.
        unsafe {
            let name = bindings::dentry_name(dentry);
            let len = (*name).__bindgen_anon_1.__bindgen_anon_1.len as usize;
            DirName {
                dir: Inode::from_raw(dir),
                name: core::slice::from_raw_parts((*name).name, len),
                qstr: &*name,
            }
        }
    }

    /// # Safety
    ///
    /// The arguments are as `Table` describes, for `'a`.
    unsafe fn owner<'a>(
        idmap: *mut bindings::mnt_idmap,
        dentry: *mut bindings::dentry,
        mode: u16,
    ) -> Owner<'a> {
        // SAFETY: The caller says so.
        let (idmap, name) = unsafe {
            (
                IdMap::from_raw(idmap),
                bindings::dentry_name(dentry).as_ref(),
            )
        };
        Owner { idmap, mode, name }
    }

    /// # Safety
    ///
    /// `dentry` is one of `T`, and keeps its inode for `'a`.
    unsafe fn inode_of<'a>(dentry: *mut bindings::dentry) -> Option<&'a Inode<T>> {
        // SAFETY: The caller says so.
        unsafe {
            let inode = (*dentry).d_inode;
            (!inode.is_null()).then(|| Inode::from_raw(inode))
        }
    }

    unsafe extern "C" fn lookup(
        dir: *mut bindings::inode,
        dentry: *mut bindings::dentry,
        _flags: c_uint,
    ) -> *mut bindings::dentry {
        // SAFETY: See `Table`.
        let dir_name = unsafe { Self::dir_name(dir, dentry) };
        let is_encrypted = dir_name.dir.is_encrypted();
        // SAFETY: See `Table`. These note whether the name was looked up without the key.
        let prepared = to_result(unsafe {
            if is_encrypted {
                bindings::fscrypt_prepare_lookup_partial(dir, dentry)
            } else {
                bindings::fscrypt_prepare_dentry(dentry, false);
                0
            }
        });
        // Opening a regular file checks its policy, which takes too long for each `stat`.
        let has_foreign_policy = |inode: &Inode<T>| {
            if !is_encrypted || inode.is_regular() {
                return false;
            }
            // SAFETY: Both are alive, and fscrypt is installed since the directory is encrypted.
            unsafe { !bindings::fscrypt_has_permitted_context(dir, inode.as_raw()) }
        };
        match prepared.and_then(|()| T::lookup(dir_name)) {
            Ok(Some(inode)) if has_foreign_policy(&inode) => EPERM.to_ptr(),
            // A cached absence would lend its spelling to the file that is made next.
            Ok(None) if dir_name.dir.is_casefolded() => null_mut(),
            // SAFETY: The call takes over the reference, and takes null for "no such name".
            Ok(inode) => unsafe {
                bindings::d_splice_alias(inode.map_or(null_mut(), InodeRef::into_raw), dentry)
            },
            Err(error) => error.to_ptr(),
        }
    }

    /// # Safety
    ///
    /// The arguments are as `Table` describes, and the dentry is negative.
    unsafe fn make(
        idmap: *mut bindings::mnt_idmap,
        dir: *mut bindings::inode,
        dentry: *mut bindings::dentry,
        mode: u16,
        contents: Contents<'_>,
    ) -> Result {
        // SAFETY: The caller says so.
        let (dir_name, owner) = unsafe {
            (
                Self::dir_name(dir, dentry),
                Self::owner(idmap, dentry, mode),
            )
        };
        // SAFETY: The caller says so.
        if unsafe { bindings::fscrypt_is_nokey_name(dentry) } {
            return Err(ENOKEY);
        }
        let inode = T::create(dir_name.dir, Some(dir_name), owner, contents)?;
        // SAFETY: The dentry is negative, and takes over the reference.
        unsafe { bindings::d_instantiate(dentry, inode.into_raw()) };
        Ok(())
    }

    /// # Safety
    ///
    /// As for [`Table::make`].
    pub(super) unsafe fn create(
        idmap: *mut bindings::mnt_idmap,
        dir: *mut bindings::inode,
        dentry: *mut bindings::dentry,
        mode: u16,
    ) -> c_int {
        // SAFETY: The caller says so.
        to_errno(unsafe { Self::make(idmap, dir, dentry, mode, Contents::Empty) })
    }

    unsafe extern "C" fn mknod(
        idmap: *mut bindings::mnt_idmap,
        dir: *mut bindings::inode,
        dentry: *mut bindings::dentry,
        mode: u16,
        device: bindings::dev_t,
    ) -> c_int {
        let (major, minor) = split_device(device);
        // SAFETY: See `Table`.
        to_errno(unsafe { Self::make(idmap, dir, dentry, mode, Contents::Device(major, minor)) })
    }

    unsafe extern "C" fn mkdir(
        idmap: *mut bindings::mnt_idmap,
        dir: *mut bindings::inode,
        dentry: *mut bindings::dentry,
        mode: u16,
    ) -> *mut bindings::dentry {
        let mode = mode | bindings::S_IFDIR as u16;
        // SAFETY: See `Table`.
        let made = unsafe { Self::make(idmap, dir, dentry, mode, Contents::Empty) };
        made.map_or_else(Error::to_ptr, |()| null_mut())
    }

    unsafe extern "C" fn symlink(
        idmap: *mut bindings::mnt_idmap,
        dir: *mut bindings::inode,
        dentry: *mut bindings::dentry,
        target: *const c_char,
    ) -> c_int {
        let mode = bindings::S_IFLNK as u16 | 0o777;
        // SAFETY: See `Table`. The target is a C string.
        to_errno(unsafe {
            let target = Contents::Link(CStr::from_char_ptr(target).to_bytes());
            Self::make(idmap, dir, dentry, mode, target)
        })
    }

    unsafe extern "C" fn tmpfile(
        idmap: *mut bindings::mnt_idmap,
        dir: *mut bindings::inode,
        file: *mut bindings::file,
        mode: u16,
    ) -> c_int {
        // SAFETY: The VFS lends us a live directory of `T` and the map.
        let (dir, idmap) = unsafe { (Inode::from_raw(dir), IdMap::from_raw(idmap)) };
        match T::create(
            dir,
            None,
            Owner {
                idmap,
                mode,
                name: None,
            },
            Contents::Empty,
        ) {
            // SAFETY: The file's dentry is negative, and takes over the reference.
            Ok(inode) => unsafe {
                bindings::d_mark_tmpfile(file, inode.as_raw());
                bindings::d_instantiate(bindings::file_own_dentry(file), inode.into_raw());
                bindings::finish_open_simple(file, 0)
            },
            Err(error) => error.to_errno(),
        }
    }

    unsafe extern "C" fn link(
        old: *mut bindings::dentry,
        dir: *mut bindings::inode,
        new: *mut bindings::dentry,
    ) -> c_int {
        // SAFETY: See `Table`.
        let (dir_name, inode) = unsafe { (Self::dir_name(dir, new), Self::inode_of(old)) };
        to_errno(inode.ok_or(ENOENT).and_then(|inode| {
            // SAFETY: See `Table`.
            to_result(unsafe { bindings::fscrypt_prepare_link(old, dir, new) })?;
            T::link(dir_name, inode)?;
            // SAFETY: `old` has a reference. `new` is negative, and takes over the second.
            unsafe { bindings::d_instantiate(new, inode.hold().into_raw()) };
            Ok(())
        }))
    }

    unsafe extern "C" fn remove(dir: *mut bindings::inode, dentry: *mut bindings::dentry) -> c_int {
        // SAFETY: See `Table`.
        let (dir_name, inode) = unsafe { (Self::dir_name(dir, dentry), Self::inode_of(dentry)) };
        to_errno(inode.ok_or(ENOENT).and_then(|inode| {
            T::remove(dir_name, inode)?;
            if dir_name.dir.is_casefolded() {
                // SAFETY: See `Table`. As after a lookup, the absence is not to be cached.
                unsafe { bindings::d_invalidate(dentry) };
            }
            Ok(())
        }))
    }

    unsafe extern "C" fn rename(
        idmap: *mut bindings::mnt_idmap,
        old_dir: *mut bindings::inode,
        old: *mut bindings::dentry,
        new_dir: *mut bindings::inode,
        new: *mut bindings::dentry,
        flags: c_uint,
    ) -> c_int {
        use bindings::{RENAME_EXCHANGE, RENAME_NOREPLACE, RENAME_WHITEOUT};
        // SAFETY: See `Table`.
        let (from, to, inode, target, owner) = unsafe {
            let (from, to) = (Self::dir_name(old_dir, old), Self::dir_name(new_dir, new));
            (
                from,
                to,
                Self::inode_of(old),
                Self::inode_of(new),
                Self::owner(idmap, old, bindings::S_IFCHR as u16),
            )
        };
        // The VFS has seen to `RENAME_NOREPLACE`.
        let how = match (flags & !RENAME_NOREPLACE, target) {
            (RENAME_EXCHANGE, Some(target)) => Rename::Exchange(target),
            (flags @ (0 | RENAME_WHITEOUT), target) => Rename::Move {
                target,
                whiteout: (flags != 0).then_some(owner),
            },
            _ => return EINVAL.to_errno(),
        };
        to_errno(inode.ok_or(ENOENT).and_then(|inode| {
            // SAFETY: See `Table`.
            to_result(unsafe {
                bindings::fscrypt_prepare_rename(old_dir, old, new_dir, new, flags)
            })?;
            T::rename(from, to, inode, how)
        }))
    }
}
