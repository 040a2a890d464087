// SPDX-License-Identifier: GPL-2.0

//! Giving a file's bios its key. iomap does that only for direct I/O.

use core::ops::Range;

use kernel::error::to_result;

use crate::sys::inode::Inode;
use crate::sys::prelude::*;
use crate::sys::{bindings, to_errno, Types};

impl<T: Types> Inode<T> {
    /// Whether it is encrypted and its key is loaded. The key stays for as long as the inode does.
    pub fn has_key(&self) -> bool {
        // SAFETY: The inode is alive, and fscrypt is installed if it is encrypted.
        self.is_encrypted() && unsafe { bindings::fscrypt_has_encryption_key(self.as_raw()) }
    }

    /// Gives `bio`, which starts at `position` of the file, the key if the file is encrypted.
    ///
    /// # Safety
    ///
    /// `bio` is the caller's, has no key yet, ends before the inode leaves memory, and is submitted
    /// by `blk_crypto_submit_bio`.
    pub(in crate::sys) unsafe fn set_key(&self, bio: *mut bindings::bio, position: i64) -> Result {
        if !self.has_key() {
            return if self.is_encrypted() {
                Err(ENOKEY)
            } else {
                Ok(())
            };
        }
        // SAFETY: The caller says so, and the allocation is from a pool and waits.
        unsafe {
            bindings::fscrypt_set_bio_crypt_ctx(bio, self.as_raw(), position, bindings::GFP_NOFS)
        };
        Ok(())
    }

    /// Where one bio that starts with `bytes` has to end, since some policies' IVs wrap around.
    pub(in crate::sys) fn end_of_iv_run(&self, bytes: &Range<u64>) -> u64 {
        if !self.has_key() {
            return bytes.end;
        }
        let (first, end) = (
            bytes.start >> self.block_bits(),
            bytes.end >> self.block_bits(),
        );
        // SAFETY: The inode has its key.
        let len = unsafe { bindings::fscrypt_limit_io_blocks(self.as_raw(), first, end - first) };
        (first + len) << self.block_bits()
    }

    /// Writes encrypted zeros to the device's `bytes`, which hold the file from `position` on.
    pub fn write_encrypted_zeros(&self, position: u64, bytes: Range<u64>) -> Result {
        let is_aligned = (position | bytes.start | bytes.end).trailing_zeros() >= self.block_bits();
        if !self.has_key() || !self.is_regular() || !is_aligned {
            return Err(ENOKEY);
        }
        let (sector, len) = (
            bytes.start >> bindings::SECTOR_SHIFT,
            bytes.end.saturating_sub(bytes.start),
        );
        // SAFETY: The file has its key, and the block layer checks the range.
        to_result(unsafe {
            bindings::fscrypt_zeroout_range(self.as_raw(), position as i64, sector, len)
        })
    }

    /// Reads and decrypts the part of a folio that a write is about to change in part.
    ///
    /// # Safety
    ///
    /// The arguments are those of `iomap_write_ops::read_folio_range`, for an inode of `T`.
    pub(in crate::sys) unsafe extern "C" fn read_for_write(
        iter: *const bindings::iomap_iter,
        folio: *mut bindings::folio,
        position: i64,
        len: usize,
    ) -> c_int {
        /// # Safety
        ///
        /// `bio` is ready to be submitted.
        unsafe extern "C" fn submit(bio: *mut bindings::bio, _: *mut c_void) {
            // SAFETY: The caller says so.
            unsafe { bindings::blk_crypto_submit_bio(bio) }
        }
        // SAFETY: That part of the locked folio is ours to fill, and the iterator maps it. The bio is
        // from a pool that waits, has room for one piece, and has ended before it is freed.
        unsafe {
            let (inode, span) = (Self::from_raw((*iter).inode), &(*iter).iomap);
            let bio = bindings::bio_alloc(
                span.bdev,
                1,
                bindings::req_op_REQ_OP_READ,
                bindings::GFP_NOFS,
            );
            let address = span.addr + (position - span.offset) as u64;
            (*bio).bi_iter.bi_sector = address >> bindings::SECTOR_SHIFT;
            bindings::bio_add_folio_nofail(
                bio,
                folio,
                len,
                bindings::folio_offset(folio, position),
            );
            let read = inode.set_key(bio, position).and_then(|()| {
                bindings::bio_await(bio, core::ptr::null_mut(), Some(submit));
                to_result(bindings::blk_status_to_errno((*bio).bi_status))
            });
            bindings::bio_put(bio);
            to_errno(read)
        }
    }
}
