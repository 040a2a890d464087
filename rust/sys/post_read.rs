// SPDX-License-Identifier: GPL-2.0

//! Reads into the page cache whose data is decrypted or verified before anybody sees it.
//!
//! iomap builds the bio as for any file. If the staging area has all of it, the bio is filled from
//! there and ended without the device, so data that was read ahead takes the same steps.

use core::ptr::null_mut;

use super::inode::Inode;
use super::prelude::*;
use super::task::NoFsScope;
use super::{bindings, compat, Types};

/// What a read needs when it ends. Its bio's private pointer owns it.
#[repr(C)]
struct PostRead {
    work: bindings::work_struct,
    bio: *mut bindings::bio,
    /// What to verify the data by, or null. The locked folios keep it alive, and the queue too.
    verity: *mut bindings::fsverity_info,
    /// Where a failure is reported, which takes a task. Verification can wait for that.
    failures: *mut bindings::workqueue_struct,
}

impl<T: Types> Inode<T> {
    /// Whether its data is decrypted or verified, and so has to pass through the page cache.
    pub fn needs_post_read(&self) -> bool {
        self.is_encrypted() || self.is_verity()
    }
}

/// Shows `visit` each piece of `bio` for as long as it returns true, and says whether it always did.
///
/// # Safety
///
/// `bio` is the caller's, and holds folios.
unsafe fn all_pieces(
    bio: *mut bindings::bio,
    mut visit: impl FnMut(&bindings::folio_iter) -> bool,
) -> bool {
    let mut piece = bindings::folio_iter::default();
    // SAFETY: The caller says so.
    unsafe { bindings::bio_first_folio(&mut piece, bio, 0) };
    while !piece.folio.is_null() && visit(&piece) {
        // SAFETY: The caller says so, and the iterator is that of `bio`.
        unsafe { bindings::bio_next_folio(&mut piece, bio) };
    }
    piece.folio.is_null()
}

/// Takes the bio that iomap has built in `context`, and starts it.
///
/// # Safety
///
/// `context` is that of a read of `inode`, and holds a bio from `iomap_bio_read_folio_range`.
pub(super) unsafe fn submit<T: Types>(
    inode: &Inode<T>,
    context: &mut bindings::iomap_read_folio_ctx,
    may_be_staged: bool,
) {
    let bio = core::mem::replace(&mut context.read_ctx, null_mut()).cast::<bindings::bio>();
    let position = context.read_ctx_file_offset;
    let state = PostRead {
        work: Default::default(),
        bio,
        // The Merkle tree lies past the end, and fs-verity checks that itself.
        verity: if (position as u64) < inode.size() {
            context.vi
        } else {
            null_mut()
        },
        failures: inode.sb().attached().ioend_queue.as_raw(),
    };
    let state = {
        let _scope = NoFsScope::enter();
        KBox::new(state, GFP_KERNEL | compat::__GFP_NOFAIL)
    };
    // SAFETY: The bio is ours until one of the three calls ends it, and its pieces are ours to fill.
    // The software cipher takes the key off a read, and decrypts in place when the bio ends.
    unsafe {
        let Ok(state) = state else {
            return finish(bio, ENOMEM.to_errno());
        };
        if let Err(error) = inode.set_key(bio, position) {
            return finish(bio, error.to_errno());
        }
        (*bio).bi_private = KBox::into_raw(state).cast();
        (*bio).bi_end_io = Some(end);
        if !bindings::blk_crypto_prepare(bio) {
            return;
        }
        let mut address = (*bio).bi_iter.bi_sector << bindings::SECTOR_SHIFT;
        let copy = |piece: &bindings::folio_iter| {
            let bytes = address..address + piece.length as u64;
            address = bytes.end;
            (inode.sb().staging()).copy_to(bytes, piece.folio, piece.offset)
        };
        match may_be_staged && !bindings::bio_has_crypt_ctx(bio) && all_pieces(bio, copy) {
            true => bindings::bio_endio(bio),
            false => bindings::submit_bio(bio),
        }
    }
}

/// May run in an interrupt.
///
/// # Safety
///
/// `bio` is from [`submit`], and has ended.
unsafe extern "C" fn end(bio: *mut bindings::bio) {
    // SAFETY: The caller says so. The state is freed here or by its work, which is queued once.
    unsafe {
        let state = (*bio).bi_private.cast::<PostRead>();
        let (work, has_failed) = (&raw mut (*state).work, (*bio).bi_status != 0);
        bindings::work_init(work, Some(end_in_task));
        if has_failed {
            bindings::queue_work((*state).failures, work);
        } else if !(*state).verity.is_null() {
            bindings::fsverity_enqueue_verify_work(work);
        } else {
            drop(KBox::from_raw(state));
            finish(bio, 0);
        }
    }
}

/// # Safety
///
/// `work` is that of a [`PostRead`] whose bio has ended.
unsafe extern "C" fn end_in_task(work: *mut bindings::work_struct) {
    // SAFETY: The caller says so, and the work is the first field.
    unsafe {
        let PostRead { bio, verity, .. } = *KBox::from_raw(work.cast::<PostRead>());
        if (*bio).bi_status == 0 {
            bindings::fsverity_verify_bio(verity, bio);
        }
        finish(bio, bindings::blk_status_to_errno((*bio).bi_status));
    }
}

/// # Safety
///
/// `bio` is the caller's to end. With an `error`, the caller may sleep.
unsafe fn finish(bio: *mut bindings::bio, error: c_int) {
    // SAFETY: The caller says so, and each piece is one that iomap waits for.
    unsafe {
        all_pieces(bio, |piece| {
            bindings::iomap_finish_folio_read(piece.folio, piece.offset, piece.length, error);
            true
        });
        bindings::bio_put(bio);
    }
}
