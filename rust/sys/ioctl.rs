// SPDX-License-Identifier: GPL-2.0

//! ioctls of files and directories, and the flags that `chattr` changes.

use core::marker::PhantomData;

use kernel::error::to_result;
use kernel::fs::LocalFile;
use kernel::types::ScopeGuard;
use kernel::uaccess::{UserPtr, UserSlice};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::file::File;
use super::inode::Inode;
use super::prelude::*;
use super::{bindings, task, to_errno, FileSystem, Types};

/// The caller's memory that an ioctl names. Using it may fault, so no lock may be held.
#[derive(Clone, Copy)]
pub struct Argument(usize);

impl Argument {
    /// The memory `bytes` further on.
    pub fn at(self, bytes: usize) -> Self {
        Self(self.0.wrapping_add(bytes))
    }

    /// Copies a value in.
    pub fn read<V: FromBytes + IntoBytes>(self) -> Result<V> {
        task::check_may_fault()?;
        let mut value = V::new_zeroed();
        let mut reader = UserSlice::new(UserPtr::from_addr(self.0), size_of::<V>()).reader();
        reader.read_slice(value.as_mut_bytes())?;
        Ok(value)
    }

    /// Copies a value out.
    pub fn write<V: IntoBytes + Immutable>(self, value: &V) -> Result {
        task::check_may_fault()?;
        let mut writer = UserSlice::new(UserPtr::from_addr(self.0), size_of::<V>()).writer();
        writer.write_slice(value.as_bytes())
    }
}

/// How ioctls are answered.
pub trait IoctlOps: Types {
    /// Answers `command`, from a program of either width. An unknown one is `ENOTTY`.
    fn ioctl(file: &File<Self>, command: u32, argument: Argument) -> Result;

    /// Ends whatever ioctls have tied to an open file or directory, which is being closed.
    fn forget(file: &File<Self>);

    /// The flags that `lsattr` shows.
    fn flags(inode: &Inode<Self>) -> u32;

    /// Changes them. The VFS has checked the owner and `CAP_LINUX_IMMUTABLE`, and holds `i_rwsem`.
    fn set_flags(inode: &Inode<Self>, flags: u32) -> Result;
}

impl<T: Types> File<T> {
    /// A number that no other file has for as long as this one is open.
    pub fn identity(&self) -> u64 {
        self.as_raw().addr() as u64
    }

    /// Whether the caller owns the inode, or may act as if it did.
    pub fn is_owned_by_caller(&self) -> bool {
        // SAFETY: The file is alive.
        unsafe { bindings::owns_file(self.as_raw()) }
    }

    /// Keeps the mount writable and thawed for as long as the result lives.
    pub fn want_write(&self) -> Result<impl Drop + '_> {
        // SAFETY: The file is alive, and the guard ends what this starts.
        to_result(unsafe { bindings::mnt_want_write_file(self.as_raw()) })?;
        // SAFETY: It was started above.
        let end = || unsafe { bindings::mnt_drop_write_file(self.as_raw()) };
        Ok(ScopeGuard::new(end))
    }

    /// Lends out the caller's descriptor `fd`, which must be open for writing on the same volume.
    pub fn with_writable_peer<R>(
        &self,
        fd: u32,
        with: impl FnOnce(&Self) -> Result<R>,
    ) -> Result<R> {
        let held = LocalFile::fget(fd)?;
        let peer = held.as_ptr().cast::<bindings::file>();
        // SAFETY: `held` keeps the file alive, and with it the inode.
        let (mode, sb) = unsafe { ((*peer).f_mode, (*(*peer).f_inode).i_sb) };
        if mode & bindings::FMODE_WRITE == 0 {
            return Err(EBADF);
        }
        if sb != self.inode().sb().as_raw() {
            return Err(EXDEV);
        }
        // SAFETY: Every inode of this superblock that can be opened is an `Inode<T>`.
        with(unsafe { Self::from_raw(peer) })
    }
}

/// The callbacks, each of which the VFS gives an open file or a positive dentry of `T`.
pub(super) struct Table<T>(PhantomData<T>);

impl<T: FileSystem> Table<T> {
    /// # Safety
    ///
    /// The arguments are as `Table` describes.
    pub(super) unsafe extern "C" fn ioctl(
        file: *mut bindings::file,
        command: c_uint,
        argument: c_ulong,
    ) -> c_long {
        // SAFETY: See `Table`.
        let file = unsafe { File::from_raw(file) };
        let answer = super::fscrypt::Table::ioctl(file, command, argument)
            .or_else(|| super::verity::Table::ioctl(file, command, argument));
        answer.unwrap_or_else(|| to_errno(T::ioctl(file, command, Argument(argument)))) as c_long
    }

    /// # Safety
    ///
    /// The arguments are as `Table` describes.
    pub(super) unsafe extern "C" fn compat_ioctl(
        file: *mut bindings::file,
        command: c_uint,
        argument: c_ulong,
    ) -> c_long {
        // SAFETY: See `Table`. The kernel's own way to widen the pointer needs `CONFIG_COMPAT`.
        unsafe { Self::ioctl(file, command, argument as u32 as c_ulong) }
    }

    /// # Safety
    ///
    /// The arguments are as `Table` describes.
    pub(super) unsafe extern "C" fn fileattr_get(
        dentry: *mut bindings::dentry,
        out: *mut bindings::file_kattr,
    ) -> c_int {
        // SAFETY: See `Table`. The VFS lends us `out`.
        unsafe {
            let inode = Inode::from_raw((*dentry).d_inode);
            bindings::fileattr_fill_flags(out, T::flags(inode));
            (*out).fsx_projid = T::project(inode);
        }
        0
    }

    /// # Safety
    ///
    /// The arguments are as `Table` describes.
    pub(super) unsafe extern "C" fn fileattr_set(
        _idmap: *mut bindings::mnt_idmap,
        dentry: *mut bindings::dentry,
        wanted: *mut bindings::file_kattr,
    ) -> c_int {
        // SAFETY: See `Table`. The VFS lends us `wanted`.
        let (inode, wanted) = unsafe { (Inode::from_raw((*dentry).d_inode), &*wanted) };
        let was_immutable = inode.is_immutable();
        to_errno(
            T::set_flags(inode, wanted.flags).and_then(|()| match wanted.fsx_projid {
                project if project == T::project(inode) => Ok(()),
                _ if was_immutable && inode.is_immutable() => Err(EPERM),
                project => T::set_project(inode, project),
            }),
        )
    }
}
