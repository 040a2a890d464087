// SPDX-License-Identifier: GPL-2.0

//! iomap: the kernel moves a file's data, and asks the filesystem only where it is.
//!
//! The [lock order](super::page_cache) is that of the page cache.

use core::marker::PhantomData;
use core::mem::offset_of;
use core::ops::Range;
use core::ptr::null_mut;

use super::inode::Inode;
use super::ordered::{Failure, Unsent};
use super::prelude::*;
use super::sync::Access;
use super::{bindings, post_read, to_errno, writeback, xattr, FileSystem, Types};

/// The address of what is not in blocks of the device.
const NOWHERE: u64 = u64::MAX;

/// The end of the largest file that the VFS allows.
const FILE_END: u64 = i64::MAX as u64;

/// Why a mapping is asked for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// To fill the page cache.
    Read,
    /// To read past the page cache.
    DirectRead,
    /// To say what is there.
    Inspect,
    /// To zero what is there, through the page cache.
    Zero,
    /// To dirty the page cache. Holes must become [`Backing::Delayed`].
    Write {
        /// It is for a memory mapping, and the caller has locked the folio.
        is_fault: bool,
    },
    /// To write dirty pages out. What is delayed must get blocks.
    Writeback,
    /// To write past the page cache. Holes must get blocks.
    DirectWrite {
        /// Fail with `EAGAIN` rather than allocate.
        nowait: bool,
        /// The write, which [`MapOps::end_direct_write`] ends. `ENOTBLK` sends its rest to the cache.
        id: WriteId,
    },
}

/// Tells a write from the others that have not ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct WriteId(pub usize);

/// What is behind part of a file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Backing {
    /// Nothing.
    Hole,
    /// A reservation, with no blocks yet.
    Delayed,
    /// Blocks that read as zeros, from this byte of the device on.
    Unwritten(u64),
    /// Data, from this byte of the device on.
    Written(u64),
    /// Data in the inode, from this byte of the device on. It can only be read and inspected.
    Inline(u64),
}

/// Part of a file, in whole blocks, from the block that was asked for on.
pub struct Span {
    /// The bytes of the file.
    pub bytes: Range<u64>,
    /// What is behind them.
    pub backing: Backing,
    /// This call made the reservation.
    pub is_new: bool,
    /// The staging area may have the data.
    pub is_staged: bool,
    /// The value of [`MapOps::version`] for which this holds.
    pub version: u64,
}

/// Where a file's data is.
pub trait MapOps: Types {
    /// Maps the start of `bytes`. The caller may hold locked pages of the file.
    fn map(inode: &Inode<Self>, bytes: Range<u64>, purpose: Purpose) -> Result<Span>;

    /// Lends `take` the data behind [`Backing::Inline`]. Zeros follow it.
    fn read_inline(inode: &Inode<Self>, take: impl FnOnce(&[u8])) -> Result;

    /// A number that changes whenever a [`Span`] other than a hole may have become wrong.
    fn version(inode: &Inode<Self>) -> u64;

    /// Gives up the reservation of delayed blocks that hold no dirty data.
    fn abandon(inode: &Inode<Self>, bytes: Range<u64>);

    /// Notes that background writeback or `sync`, rather than an `fsync` of this file, has started
    /// its writes.
    fn after_background_writeback(inode: &Inode<Self>);

    /// Whether overwriting `bytes` in place can end without [`MapOps::end_writeback`], and without
    /// dropping them from the staging area.
    fn overwrites_quietly(inode: &Inode<Self>, bytes: Range<u64>) -> bool;

    /// Gets ready for the device to put the cache's `bytes` in unwritten blocks.
    ///
    /// The caller may hold locked folios of the file. [`MapOps::end_writeback`] follows in any case.
    fn begin_writeback(inode: &Inode<Self>, id: WriteId, bytes: Range<u64>) -> Result;

    /// Takes a write of `bytes` that [`Inode::write_ordered`] has made ready. `begun` is from the
    /// call above. The caller may hold locked folios of the file.
    fn order_writeback(
        inode: &Inode<Self>,
        begun: Option<WriteId>,
        bytes: Range<u64>,
        write: Unsent,
    );

    /// Notes that an ordered write to unwritten blocks has failed, before [`MapOps::end_writeback`].
    fn undo_writeback(inode: &Inode<Self>, bytes: Range<u64>, failure: Failure);

    /// Notes which of the cache's bytes are now on the device. `begun` is as above.
    fn end_writeback(inode: &Inode<Self>, begun: Option<WriteId>, bytes: Range<u64>) -> Result;

    /// Notes which bytes a direct write has put on the device, unless it has failed.
    ///
    /// It is not called for a plain overwrite that succeeds and that the caller does not wait for.
    fn end_direct_write(inode: &Inode<Self>, id: WriteId, bytes: Result<Range<u64>>) -> Result;
}

/// Fills in `out` with the mapping of `len` bytes at `position`.
pub(super) fn map<T: FileSystem>(
    inode: &Inode<T>,
    (position, len): (u64, u64),
    purpose: Purpose,
    out: &mut bindings::iomap,
) -> Result {
    let span = T::map(inode, position..position.saturating_add(len), purpose)?;
    // iomap sizes its copies and its bios by the span.
    let is_aligned = |byte: u64| byte.trailing_zeros() >= inode.block_bits();
    let Range { start, end } = span.bytes;
    let is_whole = is_aligned(start) && (is_aligned(end) || end == FILE_END) && end <= FILE_END;
    if !is_whole || !span.bytes.contains(&position) {
        return Err(EIO);
    }
    let (kind, address) = match span.backing {
        Backing::Hole => (bindings::IOMAP_HOLE, NOWHERE),
        Backing::Delayed => (bindings::IOMAP_DELALLOC, NOWHERE),
        Backing::Unwritten(address) => (bindings::IOMAP_UNWRITTEN, address),
        Backing::Written(address) => (bindings::IOMAP_MAPPED, address),
        // iomap's own way needs the data to stay put in memory, so `read_range` fetches it instead.
        Backing::Inline(_) if purpose == Purpose::Read => (bindings::IOMAP_MAPPED, NOWHERE),
        Backing::Inline(address) if purpose == Purpose::Inspect => {
            (bindings::IOMAP_INLINE, address)
        }
        Backing::Inline(_) => return Err(EIO),
    };
    let flag = |on, flag| if on { flag as u16 } else { 0 };
    // A synchronous direct write cannot count on the mapping being committed.
    let needs_commit = matches!(purpose, Purpose::DirectWrite { .. });
    let mut end = inode.end_of_iv_run(&span.bytes).max(position + 1).min(end);
    let is_cached = matches!(
        purpose,
        Purpose::Read | Purpose::Write { .. } | Purpose::Writeback
    );
    let is_tree = is_cached && inode.is_in_tree(position);
    if is_cached && !is_tree && inode.has_tree() {
        end = end.min(inode.tree_start());
    }
    out.type_ = kind as u16;
    out.flags = flag(span.is_new, bindings::IOMAP_F_NEW)
        | flag(span.is_staged, bindings::IOMAP_F_PRIVATE)
        | flag(needs_commit, bindings::IOMAP_F_DIRTY)
        // iomap would leave a hole in the tree as the folio's memory was.
        | flag(is_tree && span.backing != Backing::Hole, bindings::IOMAP_F_FSVERITY)
        | flag(inode.is_encrypted(), bindings::IOMAP_F_BOUNDARY);
    out.addr = address;
    out.offset = span.bytes.start as i64;
    out.length = end - start;
    out.validity_cookie = span.version;
    // SAFETY: The superblock is alive.
    out.bdev = unsafe { (*inode.sb().as_raw()).s_bdev };
    Ok(())
}

/// The callbacks, each of which the kernel gives a live inode of `T` or something that belongs to
/// one, and lends the other arguments.
pub(super) struct Table<T>(PhantomData<T>);

#[expect(
    clippy::missing_safety_doc,
    reason = "only the kernel calls the callbacks"
)]
impl<T: FileSystem> Table<T> {
    pub(super) const OPERATIONS: bindings::iomap_ops = bindings::iomap_ops {
        iomap_begin: Some(Self::begin),
        iomap_end: Some(Self::end),
        // SAFETY: The table holds only optional functions.
        ..unsafe { super::empty() }
    };

    const WRITE: bindings::iomap_write_ops = bindings::iomap_write_ops {
        iomap_valid: Some(Self::is_valid),
        // SAFETY: The table holds only optional functions.
        ..unsafe { super::empty() }
    };

    const ENCRYPTED_WRITE: bindings::iomap_write_ops = bindings::iomap_write_ops {
        read_folio_range: Some(Inode::<T>::read_for_write),
        ..Self::WRITE
    };

    pub(super) fn write_ops(inode: &Inode<T>) -> &'static bindings::iomap_write_ops {
        match inode.is_encrypted() {
            true => &Self::ENCRYPTED_WRITE,
            false => &Self::WRITE,
        }
    }

    const READ: bindings::iomap_read_ops = bindings::iomap_read_ops {
        read_folio_range: Some(Self::read_range),
        submit_read: Some(Self::submit_read),
        bio_set: null_mut(),
    };

    pub(super) const ADDRESS_SPACE: bindings::address_space_operations =
        bindings::address_space_operations {
            read_folio: Some(Self::read_folio),
            readahead: Some(Self::readahead),
            writepages: Some(writeback::Table::<T>::writepages),
            bmap: Some(Self::bmap),
            swap_activate: Some(Self::swap_activate),
            dirty_folio: Some(bindings::iomap_dirty_folio),
            invalidate_folio: Some(bindings::iomap_invalidate_folio),
            release_folio: Some(bindings::iomap_release_folio),
            migrate_folio: Some(bindings::filemap_migrate_folio),
            is_partially_uptodate: Some(bindings::iomap_is_partially_uptodate),
            error_remove_folio: Some(bindings::generic_error_remove_folio),
            // SAFETY: The table holds only optional functions.
            ..unsafe { super::empty() }
        };

    unsafe extern "C" fn begin(
        inode: *mut bindings::inode,
        position: i64,
        len: i64,
        flags: c_uint,
        out: *mut bindings::iomap,
        _source: *mut bindings::iomap,
    ) -> c_int {
        let has = |flag| flags & flag != 0;
        let purpose = match (has(bindings::IOMAP_WRITE), has(bindings::IOMAP_DIRECT)) {
            (true, false) => Purpose::Write {
                is_fault: has(bindings::IOMAP_FAULT),
            },
            (true, true) => Purpose::DirectWrite {
                nowait: has(bindings::IOMAP_NOWAIT),
                // SAFETY: iomap lends us the mapping in its iterator.
                id: WriteId(unsafe {
                    let iter = out.byte_sub(offset_of!(bindings::iomap_iter, iomap));
                    (*iter.cast::<bindings::iomap_iter>()).private.addr()
                }),
            },
            (false, true) => Purpose::DirectRead,
            _ if flags == 0 => Purpose::Read,
            _ if has(bindings::IOMAP_ZERO) => Purpose::Zero,
            _ => Purpose::Inspect,
        };
        // SAFETY: See `Table`.
        let (inode, out) = unsafe { (Inode::<T>::from_raw(inode), &mut *out) };
        to_errno(map(inode, (position as u64, len as u64), purpose, out))
    }

    /// After a short write, gives up what was reserved for the rest.
    unsafe extern "C" fn end(
        raw: *mut bindings::inode,
        position: i64,
        len: i64,
        written: isize,
        flags: c_uint,
        span: *mut bindings::iomap,
    ) -> c_int {
        // SAFETY: See `Table`.
        let (inode, kind, span_flags) =
            unsafe { (Inode::<T>::from_raw(raw), (*span).type_, (*span).flags) };
        let reserved = u32::from(kind) == bindings::IOMAP_DELALLOC
            && u32::from(span_flags) & bindings::IOMAP_F_NEW != 0;
        // A fault is never short, and holds locks that the release would wait for.
        if !reserved || flags & bindings::IOMAP_FAULT != 0 {
            return 0;
        }
        let (position, block) = (position as u64, 1u64 << inode.block_bits());
        let first = match written {
            0 => position - position % block,
            _ => (position + written as u64).next_multiple_of(block),
        };
        let end = (position + len as u64).next_multiple_of(block);
        if first < end {
            // A fault may have dirtied some of it meanwhile. The kernel finds the clean parts.
            let _locked = inode.invalidate_lock(Access::Exclusive);
            let (first, end, abandon) = (first as i64, end as i64, Self::abandon);
            // SAFETY: See `Table`. The lock that it asks for is held.
            unsafe {
                bindings::iomap_write_delalloc_release(raw, first, end, flags, span, Some(abandon));
            }
        }
        0
    }

    unsafe extern "C" fn abandon(
        inode: *mut bindings::inode,
        position: i64,
        len: i64,
        _span: *mut bindings::iomap,
    ) {
        let bytes = position as u64..position as u64 + len as u64;
        // SAFETY: See `Table`.
        T::abandon(unsafe { Inode::from_raw(inode) }, bytes);
    }

    unsafe extern "C" fn is_valid(
        inode: *mut bindings::inode,
        span: *const bindings::iomap,
    ) -> bool {
        // SAFETY: See `Table`.
        unsafe { (*span).validity_cookie == T::version(Inode::from_raw(inode)) }
    }

    unsafe extern "C" fn read_folio(
        _file: *mut bindings::file,
        folio: *mut bindings::folio,
    ) -> c_int {
        let mut context = bindings::iomap_read_folio_ctx {
            ops: &Self::READ,
            cur_folio: folio,
            ..Default::default()
        };
        // SAFETY: See `Table`. The folio is locked.
        unsafe { bindings::iomap_read_folio(&Self::OPERATIONS, &mut context, null_mut()) };
        0
    }

    unsafe extern "C" fn readahead(control: *mut bindings::readahead_control) {
        let mut context = bindings::iomap_read_folio_ctx {
            ops: &Self::READ,
            rac: control,
            ..Default::default()
        };
        // SAFETY: See `Table`.
        unsafe { bindings::iomap_readahead(&Self::OPERATIONS, &mut context, null_mut()) };
    }

    /// Fills part of a folio: from the inode, from the staging area, or else from the device.
    unsafe extern "C" fn read_range(
        iter: *const bindings::iomap_iter,
        context: *mut bindings::iomap_read_folio_ctx,
        len: usize,
    ) -> c_int {
        // SAFETY: See `Table`. Those `len` bytes of the locked folio are ours to fill and finish.
        unsafe {
            let (span, position, folio) = (&(*iter).iomap, (*iter).pos, (*context).cur_folio);
            let inode = Inode::<T>::from_raw((*iter).inode);
            let offset = bindings::folio_offset(folio, position);
            if span.addr == NOWHERE {
                bindings::folio_zero_range(folio, offset, len);
                let read = T::read_inline(inode, |data| {
                    let data = data.get(position as usize..).unwrap_or_default();
                    let copied = data.len().min(len);
                    bindings::memcpy_to_folio(folio, offset, data.as_ptr().cast(), copied);
                });
                if read.is_ok() {
                    bindings::iomap_finish_folio_read(folio, offset, len, 0);
                }
                return to_errno(read);
            }
            if u32::from(span.flags) & bindings::IOMAP_F_PRIVATE != 0 && !inode.needs_post_read() {
                let staging = inode.sb().staging();
                let start = span.addr + (position - span.offset) as u64;
                if staging.copy_to(start..start + len as u64, folio, offset) {
                    bindings::iomap_finish_folio_read(folio, offset, len, 0);
                    return 0;
                }
            }
            bindings::iomap_bio_read_folio_range(iter, context, len)
        }
    }

    unsafe extern "C" fn submit_read(
        iter: *const bindings::iomap_iter,
        context: *mut bindings::iomap_read_folio_ctx,
    ) {
        // SAFETY: The bio in the context was made by the kernel's own `read_folio_range`.
        unsafe {
            let inode = Inode::<T>::from_raw((*iter).inode);
            if inode.needs_post_read() {
                let is_staged = u32::from((*iter).iomap.flags) & bindings::IOMAP_F_PRIVATE != 0;
                post_read::submit(inode, &mut *context, is_staged);
            } else if let Some(submit) = bindings::iomap_bio_read_ops.submit_read {
                submit(iter, context);
            }
        }
    }

    unsafe extern "C" fn bmap(mapping: *mut bindings::address_space, block: u64) -> u64 {
        // SAFETY: See `Table`.
        unsafe { bindings::iomap_bmap(mapping, block, &Self::OPERATIONS) }
    }

    unsafe extern "C" fn swap_activate(
        area: *mut bindings::swap_info_struct,
        file: *mut bindings::file,
        pages: *mut u64,
    ) -> c_int {
        // SAFETY: See `Table`.
        unsafe { bindings::iomap_swapfile_activate(area, file, pages, &Self::OPERATIONS) }
    }

    pub(super) unsafe extern "C" fn fiemap(
        inode: *mut bindings::inode,
        out: *mut bindings::fiemap_extent_info,
        start: u64,
        len: u64,
    ) -> c_int {
        // SAFETY: See `Table`.
        unsafe {
            match (*out).fi_flags & bindings::FIEMAP_FLAG_XATTR {
                0 => bindings::iomap_fiemap(inode, out, start, len, &Self::OPERATIONS),
                _ => to_errno(xattr::fiemap::<T>(Inode::from_raw(inode), out, start, len)),
            }
        }
    }
}
