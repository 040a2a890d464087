// SPDX-License-Identifier: GPL-2.0

//! Giving a file's holes blocks from a range that its writer names.

use core::ops::Range;

use super::data::{self, Part};
pub use crate::engine::alloc::offer::{find_offer, Offer};
use crate::engine::map::{Extent, Funds};
use crate::engine::volume::counters::Claim;
use crate::engine::{Error, Inode, Result, Store, Transaction, Volume};
use crate::ondisk::{BlockRange, FileBlock};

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
