// SPDX-License-Identifier: GPL-2.0

//! Telling iomap where a file's data is.
//!
//! iomap may hold locked folios when it calls, so its callbacks take only a transaction and the
//! `InodeInfo`. A conversion to extents takes `invalidate_lock` first. See the
//! [lock order](crate::fs).

use core::ops::Range;

use super::{enospc, inline, neighbours, replace, writeback};
use crate::engine::file::convert::Conversion;
use crate::engine::file::data::{self, Part};
use crate::engine::file::in_flight::{self, Write, Writer};
use crate::engine::file::preferred;
use crate::engine::map::{self, Extent};
use crate::engine::{self};
use crate::fs::inode::{self, Locked, State};
use crate::fs::quota::accounts;
use crate::fs::{Inode, Kinfs};
use crate::ondisk::inode::{flags, I_BLOCK_OFFSET};
use crate::ondisk::FileBlock;
use crate::sys::iomap::{Backing, MapOps, Purpose, Span, WriteId};
use crate::sys::ordered::{Failure, Unsent};
use crate::sys::prelude::*;
use crate::sys::sync::Access;
use crate::sys::task;

/// The most blocks that one step of a write reserves, so that a short one has little to undo.
const MAX_RESERVATION: u32 = 16384;

/// Gives extents to what has a block map, and to an inline file. An inline directory needs none.
///
/// The caller holds no lock but `i_rwsem`.
pub(crate) fn ensure_extents(inode: &Inode) -> Result {
    let is_ready = match inode.is_dir() {
        true => flags::EXTENTS | flags::INLINE_DATA,
        false => flags::EXTENTS,
    };
    if inode.info().has_flag(is_ready) {
        return Ok(());
    }
    convert(inode)
}

/// Like [`ensure_extents`], for a write to `bytes`. If there is no room for the extents, an
/// overwrite goes ahead on the block map.
pub(super) fn ensure_writable(inode: &Inode, bytes: Range<u64>) -> Result {
    let (info, volume) = (inode.info(), &inode.mount().volume);
    let is_overwrite = || -> Result<bool> {
        let blocks = data::blocks_touching(volume.geometry(), &bytes);
        Ok(!info.has_flag(flags::INLINE_DATA)
            && bytes.end <= inode.size()
            && preferred::count_holes(volume, &info.read(), blocks)? == 0)
    };
    if info.has_flag(flags::EXTENTS) || (info.has_state(State::Unconverted) && is_overwrite()?) {
        return Ok(());
    }
    match convert(inode) {
        Err(error) if error == ENOSPC && is_overwrite()? => info.set_state(State::Unconverted),
        converted => converted?,
    }
    Ok(())
}

#[inline(never)]
fn convert(inode: &Inode) -> Result {
    // Truncation holds `invalidate_lock` too. Every other change to the mapping converts the file
    // first.
    let _invalidating = inode.invalidate_lock(Access::Exclusive);
    if inode.info().has_flag(flags::INLINE_DATA) {
        return inline::move_out(inode);
    }
    convert_block_map(inode)
}

#[inline(never)]
fn convert_block_map(inode: &Inode) -> Result {
    let volume = &inode.mount().volume;
    let _tables = map::preload(volume, &inode.info().read(), FileBlock(0)..FileBlock::END)?;
    let mut conversion = Conversion::new(volume, &inode.info().read())?;
    let now = inode.now().into();
    while !inode::change(inode, conversion.credits(volume), |tx, core| {
        conversion.step(tx, core, now)
    })? {
        task::cond_resched();
    }
    Ok(())
}

/// A [`Part`], and the version of the mapping that it is from.
struct Found {
    part: Part,
    version: u64,
    is_new: bool,
}

fn look(inode: &Inode, block: FileBlock) -> Result<Found> {
    let core = inode.info().read();
    Ok(Found {
        part: data::lookup(&inode.mount().volume, &core, block)?,
        version: inode.info().version(),
        is_new: false,
    })
}

/// Reserves what the start of a write of `bytes` to the page cache needs.
fn reserve(inode: &Inode, bytes: &Range<u64>, is_fault: bool) -> Result<Found> {
    let (info, volume) = (inode.info(), &inode.mount().volume);
    let blocks = data::blocks_touching(volume.geometry(), bytes);
    accounts::attach(inode)?;
    loop {
        let mut core = info.write_unstored();
        if !is_fault && info.has_state(State::Appending) {
            // What the write has copied so far is inside the file by now.
            in_flight::end(volume, &mut core, Writer::APPEND);
        }
        let mut found = Found {
            part: data::lookup(volume, &core, blocks.start)?,
            version: info.version(),
            is_new: false,
        };
        match found.part {
            Part::Hole(len) => {
                let wanted = len.min(blocks.end.since(blocks.start)).min(MAX_RESERVATION);
                found.part = Part::Delayed(data::delay(volume, &mut core, blocks.start, wanted)?);
                found.is_new = true;
                inode.set_sectors(core.sectors(volume.geometry()));
            }
            Part::Mapped(extent) if extent.unwritten && !is_fault => {
                if !writeback::begin_append(inode, core, extent, bytes)? {
                    continue;
                }
            }
            _ => {}
        }
        return Ok(found);
    }
}

/// Allocates blocks for the start of `blocks` if it is delayed.
fn allocate(inode: &Inode, blocks: Range<FileBlock>) -> Result<Found> {
    let credits = data::credits(&inode.mount().volume);
    loop {
        let found = look(inode, blocks.start)?;
        if !matches!(found.part, Part::Delayed(_)) {
            return Ok(found);
        }
        inode::change(inode, credits, |tx, core| {
            data::allocate(tx, core, blocks.clone(), false)
        })?;
    }
}

/// Allocates the start of a direct write if it has no blocks, and puts the write in flight if they
/// are unwritten.
fn begin_direct(inode: &Inode, mut write: Write, nowait: bool) -> Result<Found> {
    let (volume, start) = (&inode.mount().volume, write.blocks.start);
    loop {
        let found = look(inode, start)?;
        match found.part {
            Part::Mapped(Extent {
                unwritten: true, ..
            }) => {
                let mut core = inode.info().write_unstored();
                let Part::Mapped(
                    extent @ Extent {
                        unwritten: true, ..
                    },
                ) = data::lookup(volume, &core, start)?
                else {
                    continue;
                };
                write.blocks.end = write.blocks.end.min(extent.end());
                write.extends = writeback::extends(inode, &core, &write.blocks);
                let len = write.blocks.end.since(start);
                // Without a reservation it falls back to a buffered write, which needs none.
                let refusal = if nowait { EAGAIN } else { ENOTBLK };
                in_flight::begin(volume, &mut core, write).map_err(|_| refusal)?;
                let part = Part::Mapped(Extent { len, ..extent });
                return Ok(Found { part, ..found });
            }
            Part::Mapped(_) | Part::Inline => return Ok(found),
            Part::Hole(_) | Part::Delayed(_) if nowait => return Err(EAGAIN),
            Part::Hole(_) | Part::Delayed(_) => {}
        }
        inode::change_allocating(inode, data::credits(volume), |tx, core| {
            let is_hole = matches!(data::lookup(tx, core, start)?, Part::Hole(_));
            let end = data::allocate(tx, core, write.blocks.clone(), true)?;
            if is_hole {
                (write.blocks.end, write.is_new) = (end, true);
            }
            Ok(())
        })?;
    }
}

fn find(inode: &Inode, bytes: &Range<u64>, purpose: Purpose) -> Result<Found> {
    let blocks = data::blocks_touching(inode.mount().volume.geometry(), bytes);
    let disk = inode.mount().volume.store();
    disk.check_alive()?;
    replace::check_readable(inode)?;
    match purpose {
        // iomap's seeks heed no signal, and a damaged block map can have a billion runs.
        Purpose::Inspect if task::fatal_signal_pending() => Err(EINTR),
        Purpose::Read | Purpose::DirectRead | Purpose::Inspect | Purpose::Zero => {
            look(inode, blocks.start)
        }
        Purpose::Write { is_fault: true } => reserve(inode, bytes, true),
        Purpose::Write { is_fault: false } => {
            enospc::retry_on_enospc(inode, || reserve(inode, bytes, false))
        }
        Purpose::Writeback => {
            // Once the journal has stopped, the blocks may be another file's after a replay.
            disk.check_writable().map_err(|_| EIO)?;
            allocate(inode, blocks)
        }
        Purpose::DirectWrite { nowait, id } => {
            let write = Write {
                writer: Writer(id.0),
                blocks,
                is_new: false,
                extends: false,
            };
            begin_direct(inode, write, nowait)
        }
    }
}

fn inline_backing(inode: &Inode) -> Backing {
    let (volume, ino) = (&inode.mount().volume, inode.info().read().ino);
    let block = volume.inode_block(ino).unwrap_or_default();
    let offset = volume.geometry().inode_location(ino).1 + I_BLOCK_OFFSET;
    Backing::Inline((block.0 << inode.block_bits()) + offset as u64)
}

impl MapOps for Kinfs {
    fn map(inode: &Inode, bytes: Range<u64>, purpose: Purpose) -> Result<Span> {
        let bits = inode.block_bits();
        let blocks = data::blocks_touching(inode.mount().volume.geometry(), &bytes);
        let start = bytes.start >> bits << bits;
        let mut span = Span {
            bytes: start..i64::MAX as u64,
            backing: Backing::Hole,
            is_new: false,
            is_staged: false,
            version: 0,
        };
        if blocks.start == FileBlock::END {
            let writes = matches!(purpose, Purpose::Write { .. } | Purpose::DirectWrite { .. });
            return if writes { Err(EFBIG) } else { Ok(span) };
        }
        let found = find(inode, &bytes, purpose)?;
        span.bytes.end = start + (u64::from(found.part.blocks()) << bits);
        (span.version, span.is_new) = (found.version, found.is_new);
        span.backing = match found.part {
            Part::Mapped(extent) if extent.unwritten => Backing::Unwritten(extent.start.0 << bits),
            Part::Mapped(extent) => {
                span.is_staged =
                    purpose == Purpose::Read && neighbours::stage(inode, extent, blocks);
                Backing::Written(extent.start.0 << bits)
            }
            // The page's data has been copied into the inode since the page was last dirtied.
            Part::Inline if purpose == Purpose::Writeback => Backing::Hole,
            Part::Inline => inline_backing(inode),
            Part::Delayed(_) if purpose != Purpose::DirectRead => Backing::Delayed,
            Part::Delayed(_) | Part::Hole(_) => Backing::Hole,
        };
        Ok(span)
    }

    fn read_inline(inode: &Inode, take: impl FnOnce(&[u8])) -> Result {
        let core = inode.info().read();
        if !core.record.is_inline() {
            return Err(EIO);
        }
        take(&engine::file::inline::read(&inode.mount().volume, &core)?);
        Ok(())
    }

    fn version(inode: &Inode) -> u64 {
        inode.info().version()
    }

    fn abandon(inode: &Inode, bytes: Range<u64>) {
        let volume = &inode.mount().volume;
        let blocks = data::blocks_within(volume.geometry(), &bytes);
        data::abandon(volume, &mut Locked::new(inode, 0), blocks);
    }

    fn after_background_writeback(inode: &Inode) {
        neighbours::write_with(inode);
    }

    fn overwrites_quietly(inode: &Inode, bytes: Range<u64>) -> bool {
        // A large file gains little from the staging area, and a task switch for each write is dear.
        let size = inode.info().read().record.size;
        let is_quiet = bytes.end <= size && !inode.mount().volume.readahead().has_neighbours(size);
        if is_quiet {
            inode.info().set_state(State::BypassedStaging);
        }
        is_quiet
    }

    fn begin_writeback(inode: &Inode, id: WriteId, bytes: Range<u64>) -> Result {
        writeback::begin(inode, Writer(id.0), bytes)
    }

    fn order_writeback(inode: &Inode, begun: Option<WriteId>, bytes: Range<u64>, write: Unsent) {
        replace::order(inode, begun.map(|id| Writer(id.0)), bytes, write);
    }

    fn undo_writeback(inode: &Inode, bytes: Range<u64>, failure: Failure) {
        replace::undo(inode, bytes, failure);
    }

    fn end_writeback(inode: &Inode, begun: Option<WriteId>, bytes: Range<u64>) -> Result {
        let core = inode.info().read();
        let is_marked = begun.is_none_or(|id| !in_flight::has(&core, Writer(id.0)));
        if is_marked && bytes.end <= core.record.size {
            return Ok(());
        }
        drop(core);
        let marked = writeback::mark_written(inode, bytes);
        if let Some(id) = begun {
            writeback::end(inode, Writer(id.0));
        }
        marked
    }

    fn end_direct_write(inode: &Inode, id: WriteId, bytes: Result<Range<u64>>) -> Result {
        let writer = Writer(id.0);
        let extends = bytes.as_ref().is_ok_and(|bytes| bytes.end > inode.size());
        let marked = bytes.and_then(|bytes| {
            let core = inode.info().read();
            let changes = in_flight::has(&core, writer) || bytes.end > core.record.size;
            drop(core);
            match changes {
                true => writeback::mark_written(inode, bytes),
                false => Ok(()),
            }
        });
        if marked.is_err() {
            // The write's own error is the one to report, and the blocks only read as zeros.
            let _ = writeback::give_back(inode, writer);
        }
        writeback::end(inode, writer);
        // A write that grows the file runs alone. Resizing also write-protects the page of the old
        // end, so that a store to its new blocks faults and reserves them.
        let size = inode.info().read().record.size;
        if extends && size > inode.size() {
            inode.truncate_setsize(size);
        }
        marked
    }
}
