// SPDX-License-Identifier: GPL-2.0

//! Telling iomap where a file's data is, and noting when it has arrived there.

use core::ops::Range;

use super::node::{self, Locked, Mark};
use super::{inline, neighbours, Inode, Kinfs, Mount};
use crate::engine;
use crate::engine::data::{self, Part};
use crate::engine::map::Conversion;
use crate::ondisk::inode::{flags, ROOT_OFFSET};
use crate::ondisk::{FileBlock, Ino};
use crate::sys::iomap::{Backing, MapOps, Purpose, Span};
use crate::sys::prelude::*;
use crate::sys::staging::Staging;
use crate::sys::sync::Access;
use crate::sys::task;

/// The most blocks that one step of a write reserves, so that a short one has little to undo.
const MAX_RESERVATION: u32 = 16384;

/// Gives extents to what has a block map, and to an inline file. An inline directory needs none.
///
/// The caller holds no lock but `i_rwsem`.
pub(super) fn ensure_extents(inode: &Inode) -> Result {
    let is_ready = match inode.is_dir() {
        true => flags::EXTENTS | flags::INLINE_DATA,
        false => flags::EXTENTS,
    };
    if inode.node().has_flag(is_ready) {
        return Ok(());
    }
    convert(inode)
}

#[inline(never)]
fn convert(inode: &Inode) -> Result {
    // Truncation holds this too. Every other change to the mapping comes here first.
    let _frozen = inode.lock_page_cache(Access::Exclusive);
    if inode.node().has_flag(flags::INLINE_DATA) {
        return inline::move_out(inode);
    }
    let volume = &inode.mount().volume;
    let mut conversion = KBox::new(Conversion::new(volume, &inode.node().read())?, GFP_KERNEL)?;
    let now = inode.now().into();
    while !node::change(inode, conversion.credits(volume), |tx, core| {
        conversion.step(tx, core, now)
    })? {
        task::yield_if_due();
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
    let core = inode.node().read();
    Ok(Found {
        part: data::lookup(&inode.mount().volume, &core, block)?,
        version: inode.node().version(),
        is_new: false,
    })
}

/// Reserves blocks for the start of `blocks` if that is a hole.
fn reserve(inode: &Inode, blocks: Range<FileBlock>) -> Result<Found> {
    let volume = &inode.mount().volume;
    let mut core = inode.node().write_unstored();
    let (mut part, mut is_new) = (data::lookup(volume, &core, blocks.start)?, false);
    if let Part::Hole(len) = part {
        let wanted = len.min(blocks.end.since(blocks.start)).min(MAX_RESERVATION);
        part = Part::Delayed(data::delay(volume, &mut core, blocks.start, wanted)?);
        is_new = true;
        inode.set_sectors(core.sectors(volume.geometry()));
    } else if matches!(part, Part::Mapped(extent) if extent.unwritten) {
        volume.space().check_room_to_split()?;
    }
    Ok(Found {
        part,
        version: inode.node().version(),
        is_new,
    })
}

/// Allocates blocks for the start of `blocks` if it is delayed or, with `fill_holes`, a hole.
fn allocate(inode: &Inode, blocks: Range<FileBlock>, fill_holes: bool) -> Result<Found> {
    let credits = data::credits(&inode.mount().volume);
    loop {
        let found = look(inode, blocks.start)?;
        match found.part {
            Part::Mapped(_) | Part::Inline => return Ok(found),
            Part::Hole(_) if !fill_holes => return Ok(found),
            Part::Hole(_) | Part::Delayed(_) => node::change(inode, credits, |tx, core| {
                data::allocate(tx, core, blocks.clone(), fill_holes)
            })?,
        };
    }
}

fn find(inode: &Inode, blocks: Range<FileBlock>, purpose: Purpose) -> Result<Found> {
    let disk = inode.mount().volume.store();
    disk.check_alive()?;
    match purpose {
        // iomap's seeks heed no signal, and a damaged block map can have a billion runs.
        Purpose::Inspect if task::is_killed() => Err(EINTR),
        Purpose::Read | Purpose::DirectRead | Purpose::Inspect | Purpose::Zero => {
            look(inode, blocks.start)
        }
        Purpose::Write => reserve(inode, blocks),
        Purpose::Writeback => {
            // Once the journal has stopped, the blocks may be another file's after a replay.
            disk.check_writable().map_err(|_| EIO)?;
            allocate(inode, blocks, false)
        }
        Purpose::DirectWrite { nowait: false } => allocate(inode, blocks, true),
        Purpose::DirectWrite { nowait: true } => look(inode, blocks.start).and_then(|found| {
            matches!(found.part, Part::Mapped(_))
                .then_some(found)
                .ok_or(EAGAIN)
        }),
    }
}

fn inline_backing(inode: &Inode) -> Backing {
    let (volume, ino) = (&inode.mount().volume, Ino(inode.number() as u32));
    let block = volume.inode_block(ino).unwrap_or_default();
    let offset = volume.geometry().inode_location(ino).1 + ROOT_OFFSET;
    Backing::Inline((block.0 << inode.block_bits()) + offset as u64)
}

fn mark_written(inode: &Inode, mut bytes: Range<u64>) -> Result {
    node::change_in_steps(inode, data::credits(&inode.mount().volume), |tx, core| {
        bytes.start = data::mark_written(tx, core, bytes.clone())?;
        Ok(bytes.is_empty())
    })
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
            let writes = matches!(purpose, Purpose::Write | Purpose::DirectWrite { .. });
            return if writes { Err(EFBIG) } else { Ok(span) };
        }
        let found = find(inode, blocks.clone(), purpose)?;
        span.bytes.end = start + (u64::from(found.part.blocks()) << bits);
        (span.version, span.is_new) = (found.version, found.is_new);
        span.backing = match found.part {
            Part::Mapped(extent) if extent.unwritten => Backing::Unwritten(extent.start.0 << bits),
            Part::Mapped(extent) => {
                span.is_staged =
                    purpose == Purpose::Read && neighbours::stage(inode, extent, blocks);
                Backing::Written(extent.start.0 << bits)
            }
            // The inode has had the page's data since it was last dirtied.
            Part::Inline if purpose == Purpose::Writeback => Backing::Hole,
            Part::Inline => inline_backing(inode),
            Part::Delayed(_) if purpose != Purpose::DirectRead => Backing::Delayed,
            Part::Delayed(_) | Part::Hole(_) => Backing::Hole,
        };
        Ok(span)
    }

    fn read_inline(inode: &Inode, take: impl FnOnce(&[u8])) -> Result {
        let core = inode.node().read();
        if !core.record.is_inline() {
            return Err(EIO);
        }
        take(&engine::inline::read(&inode.mount().volume, &core)?);
        Ok(())
    }

    fn version(inode: &Inode) -> u64 {
        inode.node().version()
    }

    fn abandon(inode: &Inode, bytes: Range<u64>) {
        let volume = &inode.mount().volume;
        let blocks = data::blocks_within(volume.geometry(), &bytes);
        data::abandon(volume, &mut Locked::new(inode, 0), blocks);
    }

    fn swept(inode: &Inode) {
        neighbours::write_with(inode);
    }

    fn overwrites_quietly(inode: &Inode, bytes: Range<u64>) -> bool {
        // A large file gains little from the staging area, and a task switch for each write is dear.
        let size = inode.node().read().record.size;
        let is_quiet = bytes.end <= size && !inode.mount().volume.has_neighbours(size);
        if is_quiet {
            inode.node().mark(Mark::Unstaged);
        }
        is_quiet
    }

    fn written(inode: &Inode, bytes: Range<u64>, was_unwritten: bool) -> Result {
        if !was_unwritten && bytes.end <= inode.node().read().record.size {
            return Ok(());
        }
        mark_written(inode, bytes)
    }

    fn written_directly(inode: &Inode, bytes: Range<u64>) -> Result {
        mark_written(inode, bytes.clone())?;
        // A write that grows the file runs alone. Resizing also write-protects the page of the old
        // end, so that a store to its new blocks faults and reserves them.
        if bytes.end > inode.size() {
            inode.resize(bytes.end);
        }
        Ok(())
    }

    fn staging(mount: &Mount) -> &Staging {
        &mount.staging
    }
}
