// SPDX-License-Identifier: GPL-2.0

//! fscrypt: the kernel keeps the keys and policies, and the filesystem each inode's context.
//!
//! The block layer encrypts file data, so only bios carry a key. No inode is marked as encrypted
//! unless [`IS_SUPPORTED`], and fscrypt's hooks do nothing for one that is not.

mod contents;
mod names;

use core::marker::PhantomData;

use kernel::error::to_result;

pub use names::{EncryptedName, NameBuffer};

use super::file::File;
use super::inode::{Inode, NewInode};
use super::prelude::*;
use super::superblock::SuperBlock;
use super::{bindings, FileSystem, Types};

/// Whether this kernel encrypts all file data in the block layer, as it does from Linux 7.3 on.
pub const IS_SUPPORTED: bool = cfg!(all(CONFIG_FS_ENCRYPTION_INLINE_CRYPT, not(linux_7_2)));

/// Stores the context of an inode that is being made.
type StoreContext<'a> = &'a mut dyn FnMut(&[u8]) -> Result;

/// Where the contexts are. No call comes under a lock of the filesystem's own.
pub trait CryptOps: Types {
    /// Whether the volume may have encrypted files.
    fn has_encryption(sb: &SuperBlock<Self>) -> bool;

    /// Whether inode numbers never change, so that keys and IVs may depend on them.
    fn has_stable_inodes(sb: &SuperBlock<Self>) -> bool;

    /// Copies the context to `out` and returns its length. Without one it fails with `ENODATA`.
    fn get_context(inode: &Inode<Self>, out: &mut [u8]) -> Result<usize>;

    /// Gives an empty directory, whose `i_rwsem` is held, its context, and marks it as encrypted.
    fn set_context(dir: &Inode<Self>, context: &[u8]) -> Result;

    /// Whether `dir` is known to be empty.
    fn is_empty_dir(dir: &Inode<Self>) -> bool;
}

/// The callbacks, each of which fscrypt gives a live inode or superblock of `T`.
pub(super) struct Table<T>(PhantomData<T>);

#[allow(
    clippy::missing_safety_doc,
    reason = "only the kernel calls the callbacks"
)]
#[cfg(all(CONFIG_FS_ENCRYPTION_INLINE_CRYPT, not(linux_7_2)))]
impl<T: FileSystem> Table<T> {
    const OPERATIONS: bindings::fscrypt_operations = bindings::fscrypt_operations {
        inode_info_offs: core::mem::offset_of!(super::inode::Slot<T>, crypt_info) as isize,
        // The bits are `is_block_based`, `needs_bounce_pages`, `has_32bit_inodes` and
        // `supports_subblock_data_units`. `install` checks them, since bindgen's setters are not const.
        _bitfield_1: bindings::__BindgenBitfieldUnit::new([0b1101]),
        // Tools that predate `fscrypt:` file keys for an ext4 volume under this prefix.
        legacy_key_prefix: kernel::str::as_char_ptr_in_const_context(c"ext4:"),
        get_context: Some(Self::get_context),
        set_context: Some(Self::set_context),
        empty_dir: Some(Self::empty_dir),
        has_stable_inodes: Some(Self::has_stable_inodes),
        // SAFETY: The rest are optional functions.
        ..unsafe { super::empty() }
    };

    /// # Safety
    ///
    /// `sb` is becoming a superblock of `T`, and has no inode yet.
    pub(super) unsafe fn install(sb: *mut bindings::super_block) -> Result {
        let table = &Self::OPERATIONS;
        let wanted = [
            table.is_block_based(),
            table.has_32bit_inodes(),
            table.supports_subblock_data_units(),
        ];
        // SAFETY: The caller says so, and the table is static.
        unsafe { (*sb).s_cop = table };
        (wanted == [1; 3]).then_some(()).ok_or(EINVAL)
    }

    unsafe extern "C" fn get_context(
        inode: *mut bindings::inode,
        out: *mut c_void,
        len: usize,
    ) -> c_int {
        // SAFETY: See `Table`. fscrypt lends us `len` bytes, which are initialised here.
        let (inode, out) = unsafe {
            out.cast::<u8>().write_bytes(0, len);
            let out = core::slice::from_raw_parts_mut(out.cast(), len);
            (Inode::from_raw(inode), out)
        };
        match T::get_context(inode, out) {
            Ok(found) if found <= len => found as c_int,
            Ok(_) => ERANGE.to_errno(),
            Err(error) => error.to_errno(),
        }
    }

    unsafe extern "C" fn set_context(
        inode: *mut bindings::inode,
        context: *const c_void,
        len: usize,
        store: *mut c_void,
    ) -> c_int {
        // SAFETY: See `Table`. fscrypt lends us the context, and passes on null or the argument of
        // `NewInode::store_context`.
        let (inode, context, store) = unsafe {
            let context = core::slice::from_raw_parts(context.cast(), len);
            let store = store.cast::<StoreContext<'_>>().as_mut();
            (Inode::from_raw(inode), context, store)
        };
        super::to_errno(match store {
            Some(store) => store(context),
            None => T::set_context(inode, context),
        })
    }

    unsafe extern "C" fn empty_dir(dir: *mut bindings::inode) -> bool {
        // SAFETY: See `Table`.
        T::is_empty_dir(unsafe { Inode::from_raw(dir) })
    }

    unsafe extern "C" fn has_stable_inodes(sb: *mut bindings::super_block) -> bool {
        // SAFETY: See `Table`.
        T::has_stable_inodes(unsafe { SuperBlock::from_raw(sb) })
    }
}

impl<T: FileSystem> Table<T> {
    /// # Safety
    ///
    /// None is needed.
    #[cfg(not(all(CONFIG_FS_ENCRYPTION_INLINE_CRYPT, not(linux_7_2))))]
    pub(super) unsafe fn install(_sb: *mut bindings::super_block) -> Result {
        Ok(())
    }

    /// Keeps an unused inode in memory unless it has no links or its key has been removed.
    ///
    /// # Safety
    ///
    /// The VFS lends us an inode of `T`, with `i_lock` held.
    pub(super) unsafe extern "C" fn drop_inode(inode: *mut bindings::inode) -> c_int {
        // SAFETY: The caller says so. fscrypt is installed if the inode is encrypted.
        unsafe {
            let is_encrypted = Inode::<T>::from_raw(inode).is_encrypted();
            let is_dropped = bindings::inode_generic_drop(inode) != 0
                || (is_encrypted && bindings::fscrypt_drop_inode(inode) != 0);
            is_dropped.into()
        }
    }

    /// Answers `command` if it is one of fscrypt's.
    pub(super) fn ioctl(file: &File<T>, command: c_uint, argument: c_ulong) -> Option<c_int> {
        let answer: unsafe extern "C" fn(_, *mut c_void) -> c_int = match command {
            bindings::FS_IOC_SET_ENCRYPTION_POLICY => bindings::fscrypt_ioctl_set_policy,
            bindings::FS_IOC_GET_ENCRYPTION_POLICY => bindings::fscrypt_ioctl_get_policy,
            bindings::FS_IOC_GET_ENCRYPTION_POLICY_EX => bindings::fscrypt_ioctl_get_policy_ex,
            bindings::FS_IOC_GET_ENCRYPTION_NONCE => bindings::fscrypt_ioctl_get_nonce,
            bindings::FS_IOC_ADD_ENCRYPTION_KEY => bindings::fscrypt_ioctl_add_key,
            bindings::FS_IOC_REMOVE_ENCRYPTION_KEY => bindings::fscrypt_ioctl_remove_key,
            bindings::FS_IOC_REMOVE_ENCRYPTION_KEY_ALL_USERS => {
                bindings::fscrypt_ioctl_remove_key_all_users
            }
            bindings::FS_IOC_GET_ENCRYPTION_KEY_STATUS => bindings::fscrypt_ioctl_get_key_status,
            _ => return None,
        };
        if !IS_SUPPORTED || !T::has_encryption(file.inode().sb()) {
            return Some(EOPNOTSUPP.to_errno());
        }
        // SAFETY: The file is open, fscrypt is installed, and each call checks the user's pointer.
        Some(unsafe { answer(file.as_raw(), core::ptr::without_provenance_mut(argument)) })
    }
}

impl<T: FileSystem> NewInode<'_, T> {
    /// Gives a created inode the policy of `dir` and a key, and says whether it is encrypted.
    pub fn inherit_encryption(&mut self, dir: &Inode<T>) -> Result<bool> {
        let mut is_encrypted = false;
        if dir.is_encrypted() && !self.is_encrypted() {
            let (dir, inode) = (dir.as_raw(), self.as_raw());
            // SAFETY: fscrypt is installed, both are alive, and the new inode has its mode.
            unsafe {
                to_result(bindings::fscrypt_prepare_new_inode(
                    dir,
                    inode,
                    &mut is_encrypted,
                ))?;
                let flag = bindings::S_ENCRYPTED;
                bindings::inode_set_flags(inode, if is_encrypted { flag } else { 0 }, flag);
            }
        }
        Ok(is_encrypted)
    }

    /// Has `store` store the context, if the inode is encrypted. It has its number by now.
    pub fn store_context(&mut self, mut store: StoreContext<'_>) -> Result {
        if !self.has_key() || self.number() == 0 {
            return if self.is_encrypted() {
                Err(ENOKEY)
            } else {
                Ok(())
            };
        }
        let store = core::ptr::from_mut(&mut store).cast();
        // SAFETY: The inode has its key, and `Table::set_context` expects this argument.
        to_result(unsafe { bindings::fscrypt_set_context(self.as_raw(), store) })
    }
}
