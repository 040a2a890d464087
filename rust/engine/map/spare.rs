// SPDX-License-Identifier: GPL-2.0

//! Room in a leaf for the cut at the end of a file.
//!
//! A write to an unwritten extent needs no new entry if all of the extent is zeroed. But e2fsck
//! allows no written block past the end of a file, so an extent that reaches beyond it has to be cut
//! there. Preallocating past the end therefore leaves one entry free in each leaf. If writes have
//! used that entry for cuts of their own, zeroing what lies between them frees it again.

use super::change::join;
use super::path::Path;
use super::reserve::admit_spare;
use crate::engine::{Error, Inode, Result, Store, Transaction, Volume};
use crate::ondisk::extent::{Extent, Node};
use crate::ondisk::FileBlock;
use crate::runtime::Vec;

/// Whether `leaf` ends in an extent that a write may have to cut at the file's end.
pub(super) fn ends_in_preallocation<S: Store>(
    volume: &Volume<S>,
    inode: &Inode,
    leaf: &Node<impl AsRef<[u8]>>,
) -> bool {
    let size = (inode.record.size).div_ceil(volume.geometry().block_size() as u64);
    let is_beyond = |last: Extent| last.unwritten && u64::from(last.end().0) > size;
    leaf.is_leaf() && leaf.extents().next_back().is_some_and(is_beyond)
}

/// Whether `leaf` ends in preallocated blocks, and is full.
pub(super) fn needs_spare_entry<S: Store>(
    volume: &Volume<S>,
    inode: &Inode,
    leaf: &Node<impl AsRef<[u8]>>,
) -> bool {
    leaf.is_full() && ends_in_preallocation(volume, inode, leaf)
}

/// After a step that has added an entry at `block`, gets its leaf's spare entry back if there is
/// room.
///
/// That step has not split the leaf if it is full now, so its credits are enough. A leaf that ends
/// in `block` is left alone: that extent is unwritten only until the data for it has arrived.
pub fn restore_spare_entry<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    block: FileBlock,
) -> Result {
    let root = Node::new(&inode.record.i_block[..]);
    if root.is_leaf() && !root.is_full() {
        return Ok(());
    }
    let path = tx.attempt(|| Path::boxed(tx, inode, block))?;
    if path.leaf.rank == path.leaf.len || path.leaf.len < path.leaf.capacity {
        return Ok(());
    }
    drop(path);
    let kept = keep_spare_entry(tx, inode, block);
    tx.store_inode(inode)?;
    match kept {
        Err(Error::NoSpace) if !tx.starved.get() => Ok(()),
        kept => kept,
    }
}

/// Divides the leaf of `block` if it needs a spare entry. It takes the credits of a step.
pub fn keep_spare_entry<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    block: FileBlock,
) -> Result {
    let path = tx.attempt(|| Path::boxed(tx, inode, block))?;
    let (leaf, len) = (&path.leaf, path.leaf.len);
    if len < 2 || !leaf.view(inode, |node| needs_spare_entry(tx, inode, &node)) {
        return Ok(());
    }
    // The nodes of a split before its time are no more than one entry could take.
    admit_spare(tx, inode, 1)?;
    // e2fsck misjudges a deep tree with a leaf that starts past the end of the file, so the new one
    // takes half of the extents if that has it start sooner. Otherwise it takes only the last.
    let size = (inode.record.size).div_ceil(tx.geometry().block_size() as u64);
    let is_inside = |extent: Extent| u64::from(extent.logical.0) < size;
    let at = match leaf.extent(inode, len / 2).is_some_and(is_inside) {
        true => 0,
        false => len - 1,
    };
    path.split(tx, inode, at..at + 1, leaf.extent(inode, at).into_iter())
}

/// If the leaf of `block` is full, its unwritten extents that would join a neighbour once written.
pub fn merge_candidates<S: Store>(
    volume: &Volume<S>,
    inode: &Inode,
    block: FileBlock,
) -> Result<Vec<Extent>> {
    let (leaf, mut found) = (Path::to(volume, inode, block)?.leaf, Vec::new());
    if leaf.len < leaf.capacity {
        return Ok(found);
    }
    for position in 0..leaf.len {
        let Some(extent) = leaf.extent(inode, position).filter(|it| it.unwritten) else {
            continue;
        };
        let written = Extent {
            unwritten: false,
            ..extent
        };
        let before = leaf.extent_before(inode, position);
        let after = leaf.extent(inode, position + 1);
        if before.is_some_and(|before| join(before, written).is_some())
            || after.is_some_and(|after| join(written, after).is_some())
        {
            leaf.check_owned(volume, inode, extent.range())?;
            found.push(extent)?;
        }
    }
    Ok(found)
}
