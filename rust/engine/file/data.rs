// SPDX-License-Identifier: GPL-2.0

//! The life of a file's data blocks: reserved, allocated as unwritten, written, freed.
//!
//! Blocks count as written, and `i_disksize` grows over them, only once the device has the
//! data. No crash can therefore show what they held before. (Without a free block, that data may be
//! [zeros](super::in_flight) at first.) Each function that takes a transaction
//! is one bounded step, and stores the inode.

use core::ops::Range;

use crate::engine::alloc::blocks::{Contents, GROUP_CREDITS};
use crate::engine::alloc::placement::{self, AllocationContext, Locality};
use crate::engine::inode::delayed::Delayed;
use crate::engine::inode::STORE_CREDITS;
use crate::engine::map::{self, Extent, Funds, Mapping};
use crate::engine::volume::counters::Claim;
use crate::engine::{orphans, Credits, Error, Inode, Result, Store, Transaction, Volume};
use crate::ondisk::extent::Node;
use crate::ondisk::{BlockRange, FileBlock, Geometry};
use crate::runtime::atomic::Ordering::Relaxed;

/// How far back from the block that is needed a delayed run is allocated with it.
const LOOK_BACK: u32 = Extent::MAX_UNWRITTEN_LEN / 2;

/// How a run of a file's blocks is backed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    /// Blocks of the volume.
    Mapped(Extent),
    /// This many blocks that are only reserved.
    Delayed(u32),
    /// This many blocks of nothing.
    Hole(u32),
    /// The first block, whose contents are [`inline`](super::inline).
    Inline,
}

impl Part {
    /// The number of file blocks, at least one.
    pub fn blocks(self) -> u32 {
        match self {
            Self::Mapped(Extent { len, .. }) | Self::Delayed(len) | Self::Hole(len) => len,
            Self::Inline => 1,
        }
    }
}

/// The blocks that `bytes` touch, as far as a file can have them.
pub fn blocks_touching(geometry: &Geometry, bytes: &Range<u64>) -> Range<FileBlock> {
    let bits = geometry.block_bits();
    file_block(bytes.start >> bits)..file_block(bytes.end.div_ceil(1 << bits))
}

/// The blocks that lie wholly in `bytes`, as far as a file can have them.
pub fn blocks_within(geometry: &Geometry, bytes: &Range<u64>) -> Range<FileBlock> {
    let bits = geometry.block_bits();
    let start = file_block(bytes.start.div_ceil(1 << bits));
    start..file_block(bytes.end >> bits).max(start)
}

fn file_block(number: u64) -> FileBlock {
    u32::try_from(number).map_or(FileBlock::END, FileBlock)
}

/// Journal credits for [`allocate`], [`mark_written`] or [`zero`]: one change to the extent tree,
/// the bitmap and descriptor of the data blocks, and the inode.
pub fn credits<S: Store>(volume: &Volume<S>) -> Credits {
    map::step_credits(volume) + GROUP_CREDITS + STORE_CREDITS
}

/// Journal credits for [`preallocate`]: those of [`allocate`], and a second split for the spare
/// entry.
pub fn preallocate_credits<S: Store>(volume: &Volume<S>) -> Credits {
    credits(volume) + map::step_credits(volume)
}

/// Journal credits for [`punch`] or a [truncation](super::truncate): one removal from the extent
/// tree, the orphan entry, and the inode.
pub fn remove_credits<S: Store>(volume: &Volume<S>) -> Credits {
    map::remove_credits(volume) + orphans::CREDITS + STORE_CREDITS
}

/// Looks up the run of `inode` that starts at `block`, delayed blocks included.
pub fn lookup<S: Store>(volume: &Volume<S>, inode: &Inode, block: FileBlock) -> Result<Part> {
    if inode.record.is_inline() {
        return Ok(match block {
            FileBlock(0) => Part::Inline,
            _ => Part::Hole(FileBlock::END.since(block).max(1)),
        });
    }
    let next = inode.delayed.from(block);
    if let Some(run) = next.as_ref().filter(|run| run.start <= block) {
        return Ok(Part::Delayed(run.end.since(block)));
    }
    Ok(match map::lookup(volume, inode, block)? {
        Mapping::Mapped(extent) => Part::Mapped(extent),
        Mapping::Hole { len } => {
            Part::Hole(next.map_or(len, |run| run.start.since(block).min(len)))
        }
    })
}

/// Whether any run in `bytes` `matches`.
fn has_part<S: Store>(
    volume: &Volume<S>,
    inode: &Inode,
    bytes: Range<u64>,
    matches: fn(Part) -> bool,
) -> Result<bool> {
    let mut blocks = blocks_touching(volume.geometry(), &bytes);
    while !blocks.is_empty() {
        let part = lookup(volume, inode, blocks.start)?;
        if matches(part) {
            return Ok(true);
        }
        blocks.start = blocks.start.plus(part.blocks());
    }
    Ok(false)
}

/// Whether the first `size` bytes are within `i_disksize`, with no delayed or unwritten block.
pub fn is_written<S: Store>(volume: &Volume<S>, inode: &Inode, size: u64) -> Result<bool> {
    let is_pending = |part| match part {
        Part::Mapped(extent) => extent.unwritten,
        other => matches!(other, Part::Delayed(_)),
    };
    Ok(!has_part(volume, inode, 0..size, is_pending)? && size <= inode.record.size)
}

/// Whether every block of `bytes` is written.
pub fn is_on_disk<S: Store>(volume: &Volume<S>, inode: &Inode, bytes: Range<u64>) -> Result<bool> {
    let is_missing = |part| !matches!(part, Part::Mapped(extent) if !extent.unwritten);
    Ok(!has_part(volume, inode, bytes, is_missing)?)
}

/// Whether the first `size` bytes have a written block.
pub fn has_written<S: Store>(volume: &Volume<S>, inode: &Inode, size: u64) -> Result<bool> {
    let is_written = |part| matches!(part, Part::Mapped(extent) if !extent.unwritten);
    has_part(volume, inode, 0..size, is_written)
}

/// Changes the delayed blocks, and keeps the locality group's count of them in step.
fn change_delayed<T>(
    geometry: &Geometry,
    inode: &mut Inode,
    change: impl FnOnce(&mut Delayed) -> T,
) -> T {
    let share = |inode: &Inode| match placement::is_small(geometry, inode.delayed.end()) {
        true => inode.delayed.blocks(),
        false => 0,
    };
    let before = share(inode);
    let value = change(&mut inode.delayed);
    if let Some(locality) = &inode.locality {
        locality.change_pending(inode.ino, before, share(inode));
    }
    value
}

/// Reserves up to `blocks` for the hole at `start`, and the nodes to map them, and returns how many.
pub fn delay<S: Store>(
    volume: &Volume<S>,
    inode: &mut Inode,
    start: FileBlock,
    blocks: u32,
) -> Result<u32> {
    if !inode.has_extents() {
        return Err(Error::Unsupported);
    }
    let mut got = volume.reserve(inode, blocks, Claim::Ordinary)?;
    while map::cover(volume, inode, got.into(), Claim::Delayed).is_err() {
        volume.unreserve(inode, got.div_ceil(2).into());
        got /= 2;
        if got == 0 {
            return Err(Error::NoSpace);
        }
    }
    let added = change_delayed(volume.geometry(), inode, |set| {
        set.add(start..start.plus(got))
    });
    if added.is_err() {
        volume.unreserve(inode, got.into());
        map::trim_reservation(volume, inode);
    }
    added.map(|()| got)
}

/// Gives up the reservations in `range`. Without memory it may keep some, which is harmless.
pub fn abandon<S: Store>(volume: &Volume<S>, inode: &mut Inode, range: Range<FileBlock>) {
    let removed = change_delayed(volume.geometry(), inode, |set| set.remove(range));
    volume.unreserve(inode, removed.unwrap_or(0));
    map::trim_reservation(volume, inode);
}

/// Gives up all that an inode holds in memory alone, before it leaves memory.
pub fn forget<S: Store>(volume: &Volume<S>, inode: &mut Inode) {
    abandon(volume, inode, FileBlock(0)..FileBlock::END);
    volume.discard_prealloc(core::mem::take(&mut inode.prealloc));
}

/// Gives blocks to the first part of `range` that has none, and returns how far there is no need
/// to ask again. That may not be past its start, since a delayed run is allocated from its own.
///
/// Holes are left alone unless `fill_holes`.
pub fn allocate<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    range: Range<FileBlock>,
    fill_holes: bool,
) -> Result<FileBlock> {
    let start = range.start;
    tx.pin_inode(inode)?;
    let end = match lookup(tx, inode, start)? {
        Part::Delayed(len) => {
            let run_start = inode.delayed.from(start).map_or(start, |run| run.start);
            let first = if start.since(run_start) < LOOK_BACK {
                run_start
            } else {
                start
            };
            inode.delayed.make_room(first)?;
            let end = place(tx, inode, first..start.plus(len), Funds::Reserved)?;
            change_delayed(tx.geometry(), inode, |set| set.remove(first..end))?;
            map::restore_spare_entry(tx, inode, first)?;
            map::trim_reservation(tx, inode);
            end
        }
        Part::Hole(_) if fill_holes && !inode.has_extents() => return Err(Error::Unsupported),
        Part::Hole(len) if fill_holes => {
            let wanted = len
                .min(range.end.since(start))
                .min(Extent::MAX_UNWRITTEN_LEN);
            let got = tx.reserve(inode, wanted, Claim::Ordinary)?;
            let end = place(tx, inode, start..start.plus(got), Funds::Free);
            let used = end.map_or(0, |end| end.since(start));
            tx.unreserve(inode, (got - used).into());
            let end = end?;
            map::restore_spare_entry(tx, inode, start)?;
            end
        }
        other => return Ok(start.plus(other.blocks())),
    };
    Ok(end.max(start))
}

/// Maps the start of `range`, which is reserved, and returns the end of what it mapped.
fn place<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    range: Range<FileBlock>,
    funds: Funds,
) -> Result<FileBlock> {
    let geometry = tx.geometry();
    let previous = match range
        .start
        .0
        .checked_sub(1)
        .filter(|_| inode.record.sectors > 0)
    {
        // It is only a hint, and may be in another leaf than the one that has to be readable.
        Some(block) => map::lookup(tx, inode, FileBlock(block)).ok(),
        None => None,
    };
    // Replacements are written as they come, and in one request only if they lie in that order.
    let locality = inode.locality.clone().filter(|_| !inode.is_replacement);
    let last_placed = &tx.allocator.last_placed.dir;
    let plan = placement::plan(
        geometry,
        &AllocationContext {
            need: range.end.since(range.start).min(Extent::MAX_UNWRITTEN_LEN),
            start: range.start,
            end: range.end.max(inode.delayed.end()),
            follows: match previous {
                Some(Mapping::Mapped(extent)) => Some(extent.start),
                _ => None,
            },
            is_first: Node::new(&inode.record.i_block).is_empty(),
            owned: inode.record.sectors >> (geometry.block_bits() - 9),
            own_prealloc: inode.prealloc,
            locality: locality.as_ref().map(|locality| Locality {
                prealloc: locality.prealloc(),
                pending: locality.pending(),
                was_last: last_placed.load(Relaxed) == locality.dir.0,
            }),
        },
    );
    let allocation = tx.allocate_data(inode, plan.request)?;
    match locality.filter(|_| plan.with_locality_group) {
        Some(locality) => {
            locality.set_prealloc(allocation.prealloc);
            last_placed.store(locality.dir.0, Relaxed);
        }
        None => inode.prealloc = allocation.prealloc,
    }
    map_unwritten(tx, inode, range.start, allocation.blocks, funds).map(|extent| extent.end())
}

/// Maps newly allocated `blocks` at `logical`. After a refusal they are only reserved again.
pub(in crate::engine) fn map_unwritten<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    logical: FileBlock,
    blocks: BlockRange,
    funds: Funds,
) -> Result<Extent> {
    let extent = Extent {
        logical,
        start: blocks.start,
        len: blocks.len as u32,
        unwritten: true,
    };
    let inserted = map::insert_with(tx, inode, extent, funds);
    if inserted.is_err_and(|error| !error.is_failure()) {
        tx.unallocate(inode, blocks, Contents::Data)?;
    }
    tx.store_inode(inode)?;
    inserted.map(|()| extent)
}

/// Like [`allocate`], for holes that `fallocate` fills without moving the file's end over them.
pub fn preallocate<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    range: Range<FileBlock>,
) -> Result<FileBlock> {
    let is_hole = matches!(lookup(tx, inode, range.start)?, Part::Hole(_));
    let end = allocate(tx, inode, range.clone(), true)?;
    if !is_hole {
        return Ok(end);
    }
    let kept = map::keep_spare_entry(tx, inode, range.start);
    tx.store_inode(inode)?;
    kept.map(|()| end)
}

/// Notes that the device has the data of `bytes`, and returns how far it got with that.
pub fn mark_written<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    bytes: Range<u64>,
) -> Result<u64> {
    tx.pin_inode(inode)?;
    let reached = map::mark_written(tx, inode, blocks_touching(tx.geometry(), &bytes))?;
    let reached = (u64::from(reached.0) << tx.geometry().block_bits()).min(bytes.end);
    inode.raise_disksize(reached);
    tx.store_inode(inode)?;
    Ok(reached)
}

/// The outcome of one step of [`zero`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Zeroing {
    /// The blocks up to this one read as zeros.
    Reached(FileBlock),
    /// The tree has no room to make this extent unwritten, so the caller writes zeros over it.
    Overwrite(Extent),
}

/// Makes the first part of `range` unwritten. It has no dirty data, and no block is freed.
pub fn zero<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    range: Range<FileBlock>,
) -> Result<Zeroing> {
    tx.pin_inode(inode)?;
    let part = match lookup(tx, inode, range.start)? {
        Part::Mapped(extent) if !extent.unwritten => Extent {
            len: (extent.len.min(range.end.since(range.start))).min(Extent::MAX_UNWRITTEN_LEN),
            unwritten: true,
            ..extent
        },
        other => return Ok(Zeroing::Reached(range.start.plus(other.blocks()))),
    };
    match map::replace(tx, inode, part) {
        Err(Error::NoSpace) => return Ok(Zeroing::Overwrite(part)),
        replaced => replaced?,
    }
    tx.store_inode(inode)?;
    map::restore_spare_entry(tx, inode, part.logical)?;
    Ok(Zeroing::Reached(part.end()))
}

/// Frees some of the blocks in `range`, and says whether none is left.
pub fn punch<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    range: Range<FileBlock>,
) -> Result<bool> {
    tx.pin_inode(inode)?;
    abandon(tx, inode, range.clone());
    let done = map::remove(tx, inode, range);
    tx.store_inode(inode)?;
    done
}

/// Takes one step towards lowering `i_disksize` to `size`, and says whether it is there.
///
/// The blocks between were zeroed for an append that has failed. They become unwritten again, or
/// are freed if the tree has no room for that.
pub fn retract<S: Store>(tx: &Transaction<'_, S>, inode: &mut Inode, size: u64) -> Result<bool> {
    let end = blocks_touching(tx.geometry(), &(0..inode.record.size)).end;
    let mut at = blocks_touching(tx.geometry(), &(0..size)).end;
    while at < end {
        match lookup(tx, inode, at)? {
            Part::Mapped(extent) if !extent.unwritten => {
                if let Zeroing::Overwrite(_) = zero(tx, inode, at..end)? {
                    punch(tx, inode, at..extent.end())?;
                }
                return Ok(false);
            }
            other => at = at.plus(other.blocks()),
        }
    }
    inode.record.size = size;
    tx.store_inode(inode).map(|()| true)
}

/// Frees the first blocks of `range` if they are unwritten, and returns how far it got.
pub fn free_unwritten<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    range: Range<FileBlock>,
) -> Result<FileBlock> {
    let part = lookup(tx, inode, range.start)?;
    let end = range.start.plus(part.blocks()).min(range.end);
    match part {
        Part::Mapped(extent) if extent.unwritten && !punch(tx, inode, range.start..end)? => {
            Ok(range.start)
        }
        _ => Ok(end),
    }
}
