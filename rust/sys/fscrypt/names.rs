// SPDX-License-Identifier: GPL-2.0

//! Encrypted names and symlink targets.
//!
//! Without the key, a directory is listed with *no-key names*: each encodes an entry's hash and
//! ciphertext, so that the entry can be found again and removed.

use kernel::error::to_result;

use crate::sys::inode::{Inode, NewInode};
use crate::sys::namei::DirName;
use crate::sys::prelude::*;
use crate::sys::task::NoFsScope;
use crate::sys::unicode::qstr;
use crate::sys::{bindings, FileSystem, Types};

const NAME_SIZE: usize = bindings::NAME_MAX as usize + 1;

/// A name that a program has given, in an encrypted directory.
///
/// # Invariants
///
/// `raw` was set up for `dir`, from a name that lives for `'a`.
pub struct EncryptedName<'a, T: Types> {
    raw: bindings::fscrypt_name,
    dir: &'a Inode<T>,
}

impl<'a, T: Types> DirName<'a, T> {
    /// Encrypts the name. Without the key it fails with `ENOKEY`, unless the entry `exists`. Then it
    /// decodes a no-key name, and fails with `ENOENT` if this is none.
    pub fn encrypt(&self, exists: bool) -> Result<EncryptedName<'a, T>> {
        let mut raw = bindings::fscrypt_name::default();
        // SAFETY: Both are alive. It does nothing that needs fscrypt unless the directory is encrypted.
        to_result(unsafe {
            bindings::fscrypt_setup_filename(self.dir.as_raw(), self.qstr, exists.into(), &mut raw)
        })?;
        // INVARIANT: It has just been set up.
        Ok(EncryptedName { raw, dir: self.dir })
    }
}

impl<T: Types> EncryptedName<'_, T> {
    /// The ciphertext, unless this is a no-key name.
    pub fn ciphertext(&self) -> Option<&[u8]> {
        let bindings::fscrypt_str { name, len } = self.raw.disk_name;
        if self.raw.is_nokey_name {
            return None;
        }
        // SAFETY: By the invariants any other name has its bytes.
        Some(unsafe { core::slice::from_raw_parts(name, len as usize) })
    }

    /// The major and the minor hash in a no-key name.
    pub fn listed_hash(&self) -> (u32, u32) {
        (self.raw.hash, self.raw.minor_hash)
    }

    /// Whether it stands for the ciphertext `stored`.
    pub fn matches(&self, stored: &[u8]) -> bool {
        // SAFETY: By the invariants, and the length is at most that of the slice.
        unsafe { bindings::fscrypt_match_name(&self.raw, stored.as_ptr(), stored.len() as u32) }
    }

    /// Whether `stored` decrypts to this name in any case. It needs the key.
    pub fn matches_folded(&self, stored: &[u8]) -> Result<bool> {
        if !crate::sys::unicode::IS_SUPPORTED || !self.dir.has_key() || !self.dir.is_casefolded() {
            return Err(EINVAL);
        }
        // The caller has a block locked. The cipher reads only memory that is physically contiguous.
        let (_scope, mut copy) = (NoFsScope::enter(), KVec::new());
        copy.extend_from_slice(stored, GFP_KERNEL)?;
        let (dir, unfolded) = (self.dir.as_raw(), bindings::qstr::default());
        // SAFETY: By the invariants. The directory has its key, and so its volume has an encoding.
        let found = unsafe {
            let len = copy.len() as u32;
            bindings::generic_ci_match(dir, self.raw.usr_fname, &unfolded, copy.as_ptr(), len)
        };
        to_result(found).map(|()| found > 0)
    }

    /// The keyed hash of `folded`, in a directory that folds case.
    pub fn siphash(&self, folded: &[u8]) -> Result<u64> {
        if !self.dir.has_key() || !self.dir.is_casefolded() {
            return Err(EINVAL);
        }
        // SAFETY: The directory has its key, and the string borrows a slice.
        Ok(unsafe { bindings::fscrypt_fname_siphash(self.dir.as_raw(), &qstr(folded)) })
    }
}

impl<T: Types> Drop for EncryptedName<'_, T> {
    fn drop(&mut self) {
        // SAFETY: By the invariants its buffer is ours.
        unsafe { bindings::fscrypt_free_filename(&mut self.raw) }
    }
}

/// Room to decrypt the names of one directory in.
pub struct NameBuffer<'a, T: Types> {
    dir: &'a Inode<T>,
    /// The cipher reads and writes only memory that is physically contiguous.
    room: KVec<u8>,
}

impl<'a, T: Types> NameBuffer<'a, T> {
    /// Loads the key of `dir` if there is one. A directory that is not encrypted needs no buffer.
    pub fn for_listing(dir: &'a Inode<T>) -> Result<Option<Self>> {
        if !dir.is_encrypted() {
            return Ok(None);
        }
        // SAFETY: The directory is alive, and fscrypt is installed.
        to_result(unsafe { bindings::fscrypt_prepare_readdir(dir.as_raw()) })?;
        let room = KVec::from_elem(0, 2 * NAME_SIZE, GFP_KERNEL)?;
        Ok(Some(Self { dir, room }))
    }

    /// The name to list for `stored`, which has this major and minor hash.
    pub fn decrypt(&mut self, stored: &[u8], (major, minor): (u32, u32)) -> Result<&[u8]> {
        let (from, to) = self.room.split_at_mut(NAME_SIZE);
        (from.get_mut(..stored.len()).ok_or(EINVAL)?).copy_from_slice(stored);
        let string = |bytes: &mut [u8], len: usize| bindings::fscrypt_str {
            name: bytes.as_mut_ptr(),
            len: len as u32,
        };
        let (from, mut out) = (string(from, stored.len()), string(to, NAME_SIZE));
        // SAFETY: The directory is encrypted, and `out` holds any name, with or without the key.
        to_result(unsafe {
            bindings::fscrypt_fname_disk_to_usr(self.dir.as_raw(), major, minor, &from, &mut out)
        })?;
        to.get(..out.len as usize).ok_or(EINVAL)
    }
}

impl<T: FileSystem> NewInode<'_, T> {
    /// What to store for `target`, in a symlink that has just inherited the encryption of `dir`.
    pub fn encrypt_link(&mut self, dir: &Inode<T>, target: &[u8]) -> Result<KVec<u8>> {
        if !self.has_key() || !dir.has_key() {
            return Err(ENOKEY);
        }
        let mut text = KVec::with_capacity(target.len() + 1, GFP_KERNEL)?;
        text.extend_from_slice(target, GFP_KERNEL)?;
        text.push(0, GFP_KERNEL)?;
        let (len, most) = (c_uint::try_from(target.len())?, 1 << self.block_bits());
        let mut link = bindings::fscrypt_str::default();
        // SAFETY: The directory is encrypted, so this only works out the length.
        to_result(unsafe {
            bindings::fscrypt_prepare_symlink(dir.as_raw(), text.as_ptr(), len, most, &mut link)
        })?;
        let mut stored = KVec::from_elem(0, link.len as usize, GFP_KERNEL)?;
        link.name = stored.as_mut_ptr();
        // SAFETY: The inode is ours alone and has its key, and `link` has the length that was asked
        // for. The copy that it caches would leak if the inode were never published.
        unsafe {
            let (inode, text) = (self.as_raw(), text.as_ptr());
            to_result(bindings::fscrypt_encrypt_symlink(
                inode, text, len, &mut link,
            ))?;
            bindings::drop_cached_link(inode);
        }
        // The length counts a final NUL.
        stored.pop();
        Ok(stored)
    }
}
