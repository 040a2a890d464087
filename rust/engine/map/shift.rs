// SPDX-License-Identifier: GPL-2.0

//! Moving the end of a file to other offsets, one leaf at a time.
//!
//! Leaves move in the order that keeps them from overtaking one another.

use core::ops::Range;

use super::change::put;
use super::path::{Level, Path};
use super::{around, require_extents, Funds};
use crate::engine::{Error, Inode, Result, Store, Transaction};
use crate::ondisk::extent::Node;
use crate::ondisk::{FileBlock, Flaw};

/// A move of every extent from some block on, and how far it has got.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Shift {
    /// Where the extents that have yet to move are.
    pending: Range<FileBlock>,
    distance: i64,
}

impl Shift {
    /// Closes `hole`, which is unmapped already, by moving what follows it down.
    pub fn collapse(hole: Range<FileBlock>) -> Self {
        Self {
            pending: hole.end..FileBlock::END,
            distance: -i64::from(hole.end.since(hole.start)),
        }
    }

    /// Opens `hole` by moving everything from its start up.
    pub fn insert(hole: Range<FileBlock>) -> Self {
        Self {
            pending: hole.start..FileBlock::END,
            distance: hole.end.since(hole.start).into(),
        }
    }

    fn moved(&self, block: FileBlock) -> Option<FileBlock> {
        let moved = u32::try_from(i64::from(block.0) + self.distance);
        moved.ok().map(FileBlock)
    }
}

/// Takes one step of `shift`, and says whether it is complete.
///
/// A refusal comes before anything has moved. The caller changes the size: before an insertion,
/// and after a collapse. It has written out all of the file's data.
pub fn shift<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    shift: &mut Shift,
) -> Result<bool> {
    require_extents(inode)?;
    tx.pin_inode(inode)?;
    if shift.distance == 0 || shift.pending.is_empty() {
        return Ok(true);
    }
    match shift.distance < 0 {
        true => step_down(tx, inode, shift)?,
        false => step_up(tx, inode, shift)?,
    }
    Ok(shift.pending.is_empty())
}

fn step_down<S: Store>(tx: &Transaction<'_, S>, inode: &mut Inode, shift: &mut Shift) -> Result {
    let from = shift.pending.start;
    let to = shift.moved(from).ok_or(Error::Invalid)?;
    let below = Level::leaf(tx, inode, FileBlock(from.0.saturating_sub(1)))?;
    if (below.extent_before(inode, below.rank)).is_some_and(|extent| extent.end() > to) {
        return Err(Error::Invalid);
    }
    let path = Path::boxed(tx, inode, from)?;
    if drop_if_empty(tx, inode, &below)? || drop_if_empty(tx, inode, &path.leaf)? {
        return Ok(());
    }
    let first = first_from(&path.leaf, inode, from);
    if let Some(start) = move_extents(tx, inode, &path, first..path.leaf.len, shift)? {
        // The extents on either side of the hole may continue one another.
        let path = Path::boxed(tx, inode, start)?;
        if let Some(seam) = path.leaf.extent(inode, first) {
            put(tx, inode, &path, (first, Some(seam)), seam, Funds::Free)?;
        }
    }
    shift.pending.start = path.leaf.bounds.end;
    Ok(())
}

fn step_up<S: Store>(tx: &Transaction<'_, S>, inode: &mut Inode, shift: &mut Shift) -> Result {
    let Range { start: from, end } = shift.pending;
    let path = Path::boxed(tx, inode, FileBlock(end.0.saturating_sub(1)))?;
    let leaf = &path.leaf;
    if drop_if_empty(tx, inode, leaf)? {
        return Ok(());
    }
    let last = leaf.extent_before(inode, leaf.rank);
    let Some(last) = last.filter(|last| last.end() > from) else {
        shift.pending.end = from;
        return Ok(());
    };
    shift.moved(last.end()).ok_or(Error::TooBig)?;
    if end == FileBlock::END && cut(tx, inode, from)? {
        return Ok(());
    }
    let first = first_from(leaf, inode, from);
    let start = leaf.start_after(inode, first);
    move_extents(tx, inode, &path, first..leaf.rank, shift)?;
    shift.pending.end = if first > 0 { from } else { start };
    Ok(())
}

/// The position of the first extent that starts at or after `block`.
fn first_from<S: Store>(leaf: &Level<S>, inode: &Inode, block: FileBlock) -> usize {
    let before = |node: Node<&[u8]>| node.search(FileBlock(block.0.checked_sub(1)?));
    leaf.view(inode, before).map_or(0, |position| position + 1)
}

/// Splits the extent that straddles `at`, and says whether there was one.
fn cut<S: Store>(tx: &Transaction<'_, S>, inode: &mut Inode, at: FileBlock) -> Result<bool> {
    let path = Path::boxed(tx, inode, at)?;
    let leaf = &path.leaf;
    let nearest = leaf.extent_before(inode, leaf.rank);
    let Some((head @ Some(_), tail @ Some(_))) = nearest.map(|extent| around(extent, at..at))
    else {
        return Ok(false);
    };
    path.splice(tx, inode, leaf.position()..leaf.rank, [head, None, tail])?;
    Ok(true)
}

/// Frees a leaf that has no extents, whose key would be overtaken, and says whether it was one.
fn drop_if_empty<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    leaf: &Level<S>,
) -> Result<bool> {
    let is_empty = leaf.len == 0 && leaf.block().is_some();
    if is_empty {
        Path::boxed(tx, inode, leaf.bounds.start)?.splice(tx, inode, 0..0, [None; 3])?;
    }
    Ok(is_empty)
}

/// Moves the leaf's extents at `slots`, and returns where the first of them starts now.
fn move_extents<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    path: &Path<S>,
    slots: Range<usize>,
    shift: &Shift,
) -> Result<Option<FileBlock>> {
    if slots.is_empty() {
        return Ok(None);
    }
    path.leaf.edit(tx, inode, |mut node| {
        slots.clone().try_for_each(|position| {
            let key = node.key(position).and_then(|key| shift.moved(key));
            node.set_key(position, key.ok_or(Flaw::EntryOrder)?)
        })
    })?;
    let start = path.leaf.start_after(inode, slots.start);
    if slots.start == 0 {
        path.set_key(tx, inode, &path.leaf, start)?;
    }
    Ok(Some(start))
}
