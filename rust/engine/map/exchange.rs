// SPDX-License-Identifier: GPL-2.0

//! Moving part of a file into the blocks of a donor, which gets the old ones.

use core::ops::Range;

use super::path::Path;
use super::reserve::admit;
use super::{around, lookup, pin_path, replace, step_credits, Extent, Mapping};
use crate::engine::inode::STORE_CREDITS;
use crate::engine::{Credits, Error, Inode, Result, Store, Transaction, Volume};
use crate::ondisk::FileBlock;
use crate::runtime::Vec;

/// Equally long parts of one extent of each file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pair {
    /// The file's.
    pub own: Extent,
    /// The donor's.
    pub donated: Extent,
}

/// The pairs in `blocks`, which face the donor's from `donor_start` on. A hole in either has none.
pub fn pairs<S: Store>(
    volume: &Volume<S>,
    (file, blocks): (&Inode, Range<FileBlock>),
    (donor, donor_start): (&Inode, FileBlock),
) -> Result<Vec<Pair>> {
    let (mut pairs, mut at) = (Vec::new(), blocks.start);
    while at < blocks.end {
        let own = lookup(volume, file, at)?;
        let donated = lookup(volume, donor, donor_start.plus(at.since(blocks.start)))?;
        let len = own.blocks().min(donated.blocks()).min(blocks.end.since(at));
        let len = len.min(Extent::MAX_UNWRITTEN_LEN);
        if let (Mapping::Mapped(own), Mapping::Mapped(donated)) = (own, donated) {
            pairs.push(Pair {
                own: Extent { len, ..own },
                donated: Extent { len, ..donated },
            })?;
        }
        at = at.plus(len);
    }
    Ok(pairs)
}

/// Journal credits for [`exchange`]: a change to each tree, a third to undo the first, and both
/// inodes.
pub fn exchange_credits<S: Store>(volume: &Volume<S>) -> Credits {
    step_credits(volume).times(3) + STORE_CREDITS.times(2)
}

/// Swaps the blocks of a pair, and stores both inodes. The device has the data in both places.
///
/// The donor's new blocks read as zeros. After [`Error::NoSpace`] both files map what they did.
pub fn exchange<S: Store>(
    tx: &Transaction<'_, S>,
    file: &mut Inode,
    donor: &mut Inode,
    Pair { own, donated }: Pair,
) -> Result {
    if tx.space().is_short_of_nodes() {
        return Err(Error::NoSpace);
    }
    for (inode, part) in [(&*file, own), (&*donor, donated)] {
        tx.pin_inode(inode)?;
        pin_path(tx, inode, part.logical)?;
    }
    let moved = Extent {
        start: donated.start,
        ..own
    };
    let left = Extent {
        start: own.start,
        unwritten: true,
        ..donated
    };
    // Replacing a whole extent needs no new node, so the last step cannot refuse.
    let swapped = isolate(tx, donor, donated)
        .and_then(|()| replace(tx, file, moved))
        .and_then(|()| replace(tx, donor, left));
    tx.store_inode(file)?;
    tx.store_inode(donor)?;
    swapped
}

/// Makes `part` of an extent an extent of its own.
fn isolate<S: Store>(tx: &Transaction<'_, S>, inode: &mut Inode, part: Extent) -> Result {
    let path = Path::boxed(tx, inode, part.logical)?;
    let whole = path.leaf.extent_before(inode, path.leaf.rank);
    let whole = (whole.filter(|whole| whole.end() >= part.end())).ok_or(Error::Invalid)?;
    if whole == part {
        return Ok(());
    }
    let (head, tail) = around(whole, part.logical..part.end());
    admit(tx, inode, 2)?;
    let slots = path.leaf.position()..path.leaf.rank;
    path.splice(tx, inode, slots, [head, Some(part), tail])
}
