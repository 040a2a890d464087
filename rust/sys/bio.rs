// SPDX-License-Identifier: GPL-2.0

//! Asynchronous reads of many consecutive pieces in one bio.

use core::mem::MaybeUninit;

use kernel::sync::atomic::{Atomic, Full, Relaxed};

use super::bindings;
use super::prelude::*;
use super::task::NoFsScope;

/// The most pieces in one bio.
pub(super) const MAX_PIECES: usize = bindings::BIO_MAX_VECS as usize;

/// The flags of allocations for readahead, which try only lightly and fail silently.
pub(super) const GFP_SPECULATIVE: bindings::gfp_t =
    bindings::GFP_NOFS | bindings::__GFP_MOVABLE | bindings::__GFP_NORETRY | bindings::__GFP_NOWARN;

/// Holds back the bios that `submit` starts until it returns, so that neighbours become one request.
pub(super) fn plugged<T>(submit: impl FnOnce() -> T) -> T {
    let mut plug = MaybeUninit::<bindings::blk_plug>::uninit();
    // SAFETY: The plug stays in place until it is finished below.
    unsafe { bindings::blk_start_plug(plug.as_mut_ptr()) };
    let value = submit();
    // SAFETY: This task started the plug.
    unsafe { bindings::blk_finish_plug(plug.as_mut_ptr()) };
    value
}

/// Memory that is locked until a read has filled it.
///
/// # Safety
///
/// Nobody else touches or frees the memory that [`Piece::memory`] names before [`Piece::finish`].
pub(super) unsafe trait Piece: Send {
    /// A folio, and an offset and a length in it.
    fn memory(&self) -> (*mut bindings::folio, usize, usize);

    /// Unlocks the memory, which is up to date if `success`. It runs in any context.
    fn finish(self, success: bool);
}

/// A piece, or a page whose only use is to let one request run across what is not wanted.
///
/// # Invariants
///
/// A gap owns the only reference to its folio, which is at least as long as the gap.
pub(super) enum OrGap<P> {
    Wanted(P),
    Gap(*mut bindings::folio, usize),
}

// SAFETY: A gap's folio is its own, and any task may free it.
unsafe impl<P: Send> Send for OrGap<P> {}

impl<P> OrGap<P> {
    /// A gap of `len` bytes, if that is at most a page and there is memory for it.
    pub(super) fn gap(len: usize) -> Option<Self> {
        // SAFETY: It has no requirements.
        let allocate = || unsafe { bindings::folio_alloc_page(GFP_SPECULATIVE) };
        let folio = (len <= kernel::page::PAGE_SIZE).then(allocate)?;
        // INVARIANT: The page is new, and `len` fits in it.
        (!folio.is_null()).then_some(Self::Gap(folio, len))
    }
}

// SAFETY: Nobody else knows of a gap's folio.
unsafe impl<P: Piece> Piece for OrGap<P> {
    fn memory(&self) -> (*mut bindings::folio, usize, usize) {
        match *self {
            Self::Wanted(ref piece) => piece.memory(),
            Self::Gap(folio, len) => (folio, 0, len),
        }
    }

    fn finish(self, success: bool) {
        match self {
            Self::Wanted(piece) => piece.finish(success),
            // SAFETY: By the invariants the only reference is ours.
            Self::Gap(folio, _) => unsafe { bindings::folio_put(folio) },
        }
    }
}

/// Counts the reads that have not ended. Dropping it waits for them.
pub(super) struct InFlight(KBox<Atomic<i32>>);

impl InFlight {
    pub(super) fn new() -> Result<Self> {
        Ok(Self(KBox::new(Atomic::new(0), GFP_KERNEL)?))
    }

    pub(super) fn wait(&self) {
        // SAFETY: An `atomic_t` is an `int`.
        unsafe { bindings::wait_for_zero(self.0.as_ptr().cast()) }
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.wait();
    }
}

/// Pieces that follow one another on a device. It is allocated before any piece is locked.
///
/// # Invariants
///
/// Once it is submitted, `in_flight` is a counter that counts it.
pub(super) struct Read<P> {
    pieces: KVec<P>,
    in_flight: *const Atomic<i32>,
}

#[expect(
    clippy::missing_safety_doc,
    reason = "only the kernel calls the callbacks"
)]
impl<P: Piece> Read<P> {
    /// A read with room for `pieces` pieces, or as many as a bio can hold.
    pub(super) fn new(pieces: usize) -> Option<KBox<Self>> {
        let _scope = NoFsScope::enter();
        let flags = GFP_KERNEL | kernel::alloc::flags::__GFP_NOWARN;
        let read = Self {
            pieces: KVec::with_capacity(pieces.min(MAX_PIECES), flags).ok()?,
            in_flight: core::ptr::null(),
        };
        KBox::new(read, flags).ok()
    }

    pub(super) fn len(&self) -> usize {
        self.pieces.len()
    }

    pub(super) fn is_full(&self) -> bool {
        self.pieces.len() >= self.pieces.capacity().min(MAX_PIECES)
    }

    /// Appends a piece, or gives it up if the read is full.
    pub(super) fn push(&mut self, piece: P) {
        if self.is_full() {
            piece.finish(false);
        } else if let Err(error) = self.pieces.push_within_capacity(piece) {
            error.0.finish(false);
        }
    }

    /// Starts filling the pieces from the byte `position` of `device` on.
    ///
    /// # Safety
    ///
    /// `device` is open until `in_flight` has been waited for.
    pub(super) unsafe fn submit(
        mut read: KBox<Self>,
        device: *mut bindings::block_device,
        position: u64,
        flags: bindings::blk_opf_t,
        in_flight: &InFlight,
    ) {
        if read.pieces.is_empty() {
            return;
        }
        in_flight.0.add(1, Relaxed);
        // INVARIANT: It has just been counted.
        read.in_flight = &*in_flight.0;
        let flags = bindings::req_op_REQ_OP_READ | bindings::REQ_RAHEAD | flags;
        // SAFETY: The device is open. An allocation that may wait cannot fail, and the bio has a
        // vector for each piece, whose memory is ours by the contract of `Piece`.
        unsafe {
            let bio = bindings::bio_alloc(device, read.len() as u16, flags, bindings::GFP_NOFS);
            for piece in read.pieces.iter() {
                let (folio, offset, len) = piece.memory();
                // Unlike its `nofail` variant, this joins pieces that are neighbours in memory.
                bindings::bio_add_folio(bio, folio, len, offset);
            }
            (*bio).bi_iter.bi_sector = position >> bindings::SECTOR_SHIFT;
            (*bio).bi_end_io = Some(Self::end);
            (*bio).bi_private = KBox::into_raw(read).cast();
            bindings::submit_bio(bio);
        }
    }

    unsafe extern "C" fn end(bio: *mut bindings::bio) {
        // SAFETY: `submit` made this bio and left the read in it.
        let (mut read, success) = unsafe {
            let read = KBox::<Self>::from_raw((*bio).bi_private.cast());
            (read, (*bio).bi_status == 0)
        };
        // SAFETY: The reference to the bio is ours.
        unsafe { bindings::bio_put(bio) };
        for piece in read.pieces.drain_all() {
            piece.finish(success);
        }
        let count = read.in_flight;
        drop(read);
        // SAFETY: The counter lives until it is zero. Waking uses its address only as a key.
        unsafe {
            if (*count).fetch_sub(1, Full) == 1 {
                bindings::wake_up_var(count.cast_mut().cast());
            }
        }
    }
}
