// SPDX-License-Identifier: GPL-2.0

//! Giving a file's holes blocks from a range that its writer names.

use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use super::block_group::BlockGroup;
use super::fences::Reach;
use crate::engine::data::{self, Part};
use crate::engine::map::{Extent, Funds};
use crate::engine::space::Claim;
use crate::engine::{Error, Inode, Result, Store, Transaction, Volume};
use crate::ondisk::{BlockRange, FileBlock};

/// What a range has to offer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Offer {
    /// A run that is long enough starts this part of the range.
    Run(BlockRange),
    /// Enough blocks, in pieces.
    Pieces,
    /// Too few blocks.
    TooLittle,
}

/// How many of `blocks` are holes in `inode`.
pub fn count_holes<S: Store>(
    volume: &Volume<S>,
    inode: &Inode,
    mut blocks: Range<FileBlock>,
) -> Result<u64> {
    let mut holes = 0;
    while !blocks.is_empty() {
        let part = data::lookup(volume, inode, blocks.start)?;
        if let Part::Hole(len) = part {
            holes += u64::from(len.min(blocks.end.since(blocks.start)));
        }
        blocks.start = blocks.start.plus(part.blocks());
    }
    Ok(holes)
}

/// Looks for `need` blocks in `within`, and commits the journal if that may free better ones.
pub fn survey<S: Store>(volume: &Volume<S>, within: BlockRange, need: u64) -> Result<Offer> {
    match look(volume, within, need)? {
        (Offer::Pieces | Offer::TooLittle, true) => {
            volume.store().commit_all()?;
            Ok(look(volume, within, need)?.0)
        }
        (offer, _) => Ok(offer),
    }
}

/// Also says whether it came by busy blocks.
fn look<S: Store>(volume: &Volume<S>, within: BlockRange, need: u64) -> Result<(Offer, bool)> {
    let (mut run, mut total, mut saw_busy) = (BlockRange::default(), 0, false);
    for group in volume.groups_of(within) {
        let info = volume.group(group)?;
        if info.free_blocks.load(Relaxed) <= info.withheld.load(Relaxed) {
            continue;
        }
        let Some(locked) = BlockGroup::lock_if_sound(volume, group, drop)? else {
            continue;
        };
        saw_busy |= locked.has_busy();
        for found in locked.runs(within, Reach::Advisory) {
            total += found.len;
            match run.end() == found.start {
                true => run.len += found.len,
                false => run = found,
            }
            if run.len >= need {
                let rest = BlockRange::between(run.start, within.end());
                return Ok((Offer::Run(rest), saw_busy));
            }
        }
    }
    let offer = match total >= need {
        true => Offer::Pieces,
        false => Offer::TooLittle,
    };
    Ok((offer, saw_busy))
}

/// Takes one step: if `blocks` start with a hole, it gets the first free blocks of `within`.
///
/// Both ranges lose what is done with. It takes [`data::credits`].
pub fn fill<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    blocks: &mut Range<FileBlock>,
    within: &mut BlockRange,
) -> Result {
    let part = data::lookup(tx, inode, blocks.start)?;
    let Part::Hole(len) = part else {
        blocks.start = blocks.start.plus(part.blocks());
        return Ok(());
    };
    let wanted = len.min(blocks.end.since(blocks.start));
    tx.pin_inode(inode)?;
    let wanted = wanted.min(Extent::MAX_UNWRITTEN_LEN);
    let reserved = tx.reserve(inode, wanted, Claim::Ordinary)?;
    let mapped = tx
        .allocate_within(inode, *within, reserved)
        .and_then(|run| run.ok_or(Error::NoSpace))
        .and_then(|run| data::map_unwritten(tx, inode, blocks.start, run, Funds::Free));
    let used = mapped.map_or(0, |extent| extent.len);
    tx.unreserve(inode, (reserved - used).into());
    let extent = mapped?;
    blocks.start = extent.end();
    *within = BlockRange::between(extent.range().end(), within.end());
    Ok(())
}
