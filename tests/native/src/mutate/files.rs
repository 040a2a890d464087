// SPDX-License-Identifier: GPL-2.0

//! What the module does with a regular file, without the data.

use std::ops::Range;

use kinfs_core::engine::file::convert::Conversion;
use kinfs_core::engine::file::data::{self, Part};
use kinfs_core::engine::file::truncate;
use kinfs_core::engine::file::{delete, inline};
use kinfs_core::engine::map::{self, Shift};
use kinfs_core::engine::readahead::data::Pattern;
use kinfs_core::engine::{self, Inode, Result, Transaction};
use kinfs_core::ondisk::inode::Timestamp;
use kinfs_core::ondisk::FileBlock;

use super::memory::Memory;
use crate::Rng;

pub type OpenVolume<'a> = engine::OpenVolume<Memory<'a>>;

pub const NOW: Timestamp = Timestamp {
    seconds: 1_800_000_000,
    nanos: 0,
};

/// A damaged block map can have a billion parts, and it is the caller who stops asking for them.
const MOST_PARTS: usize = 1000;

/// Runs `step`, each time in a transaction of its own, until it returns true.
pub fn in_steps<'a>(
    volume: &OpenVolume<'a>,
    inode: &mut Inode,
    mut step: impl FnMut(&Transaction<'_, Memory<'a>>, &mut Inode) -> Result<bool>,
) -> Result {
    while !volume.transact_with_retry(delete::credits(volume), |tx| step(tx, inode))? {}
    Ok(())
}

/// Gives a file or a directory the form that every change but a removal needs.
pub fn make_changeable(volume: &OpenVolume<'_>, inode: &mut Inode) -> Result {
    let is_inline = inode.record.is_inline();
    if inode.has_extents() || (is_inline && inode.record.is_dir()) {
        return Ok(());
    }
    if is_inline {
        return in_steps(volume, inode, |tx, inode| {
            inline::move_out(tx, inode, |_, _| Ok(())).map(|()| true)
        });
    }
    let mut conversion = Conversion::new(volume, inode)?;
    in_steps(volume, inode, |tx, inode| conversion.step(tx, inode, NOW))
}

pub fn read(volume: &OpenVolume<'_>, file: &Inode) -> Result {
    if file.record.is_inline() {
        inline::read(volume, file)?;
    }
    let mut at = FileBlock(0);
    for number in 0..MOST_PARTS {
        let part = data::lookup(volume, file, at)?;
        assert!(part.blocks() > 0, "iomap gets an empty span at {at}");
        if let Part::Mapped(extent) = part {
            assert_eq!(volume.check_owned(extent.range()), Ok(()));
            if number == 0 {
                volume
                    .readahead()
                    .plan_neighbours(extent.range(), Pattern::Scan)?;
            }
        }
        at = at.plus(part.blocks());
        if at == FileBlock::END {
            break;
        }
    }
    Ok(())
}

/// Writes, preallocates, punches, shifts or truncates.
pub fn change(volume: &OpenVolume<'_>, file: &mut Inode, rng: &mut Rng) -> Result {
    let (bits, most) = (
        volume.geometry().block_bits(),
        volume.geometry().max_file_size(),
    );
    let size = (file.record.size.min(most) >> bits) as usize;
    let start = [0, size, rng.below(size + 1), rng.below(30), usize::MAX][rng.below(5)];
    let len = [1, 3, 40][rng.below(3)];
    let start = start.min((most >> bits) as usize - len) as u32;
    let blocks = FileBlock(start)..FileBlock(start + len as u32);
    let bytes = u64::from(blocks.start.0) << bits..u64::from(blocks.end.0) << bits;

    let choice = rng.below(8);
    if choice == 0 {
        let size = bytes.start.min(file.record.size);
        return in_steps(volume, file, |tx, file| {
            truncate::step(tx, file, (size, size))
        });
    }
    make_changeable(volume, file)?;
    let punch = |file: &mut Inode| {
        in_steps(volume, file, |tx, file| {
            data::punch(tx, file, blocks.clone())
        })
    };
    match choice {
        1 => punch(file),
        2 => punch(file).and_then(|()| shift(volume, file, Shift::collapse(blocks))),
        3 if file.record.size + (bytes.end - bytes.start) <= most => {
            file.record.size += bytes.end - bytes.start;
            shift(volume, file, Shift::insert(blocks))
        }
        4 => allocate(volume, file, blocks, true),
        _ => {
            let written = write(volume, file, blocks, bytes);
            data::forget(volume, file);
            written
        }
    }
}

fn shift(volume: &OpenVolume<'_>, file: &mut Inode, mut shift: Shift) -> Result {
    in_steps(volume, file, |tx, file| {
        let done = map::shift(tx, file, &mut shift);
        tx.store_inode(file).and(done)
    })
}

fn allocate(
    volume: &OpenVolume<'_>,
    file: &mut Inode,
    mut blocks: Range<FileBlock>,
    fill_holes: bool,
) -> Result {
    in_steps(volume, file, |tx, file| {
        blocks.start = data::allocate(tx, file, blocks.clone(), fill_holes)?;
        Ok(blocks.is_empty())
    })
}

fn write(
    volume: &OpenVolume<'_>,
    file: &mut Inode,
    blocks: Range<FileBlock>,
    mut bytes: Range<u64>,
) -> Result {
    let mut at = blocks.start;
    while at < blocks.end {
        at = at.plus(match data::lookup(volume, file, at)? {
            Part::Hole(len) => data::delay(volume, file, at, len.min(blocks.end.since(at)))?,
            part => part.blocks(),
        });
    }
    allocate(volume, file, blocks, false)?;
    in_steps(volume, file, |tx, file| {
        bytes.start = data::mark_written(tx, file, bytes.clone())?;
        Ok(bytes.is_empty())
    })
}

/// Moves the start of one file into the blocks of another.
pub fn exchange(volume: &OpenVolume<'_>, [file, donor]: &mut [Inode; 2]) -> Result {
    if !file.has_extents() || !donor.has_extents() {
        return Ok(());
    }
    let start = FileBlock(0);
    let pairs = map::pairs(volume, (file, start..FileBlock(4)), (donor, start))?;
    pairs.iter().try_for_each(|&pair| {
        let credits = map::exchange_credits(volume);
        volume.transact(credits, |tx| map::exchange(tx, file, donor, pair))
    })
}
