// SPDX-License-Identifier: GPL-2.0

//! The shape of an extent tree: nodes split when they overflow, and go when they are not needed.

use core::ops::Range;

use super::budget::FOLD_NODES;
use super::path::{Checked, Level, NodeBlock, Path};
use super::reserve::admit;
use super::spare::needs_spare_entry;
use crate::engine::alloc::blocks::Contents;
use crate::engine::volume::counters::Claim;
use crate::engine::{Error, Inode, Result, Store, Transaction};
use crate::ondisk::extent::{capacity_of, empty_root, Entry, Extent, Index, Node, Slot, MAX_DEPTH};
use crate::ondisk::inode::I_BLOCK_SIZE;
use crate::ondisk::{Block, BlockRange, FileBlock, Flaw};
use crate::runtime::Vec;

/// How many entries fit in the inode.
pub(in crate::engine) const ROOT_ENTRIES: usize = capacity_of(I_BLOCK_SIZE);

/// What an extent can become: a changed part, and the rest on either side of it.
pub(super) type Pieces = [Option<Extent>; 3];

/// An entry of either kind, on its way between nodes.
#[derive(Clone, Copy)]
struct Raw(Slot);

impl Entry for Raw {
    fn decode(slot: Slot) -> Self {
        Self(slot)
    }

    fn encode(self) -> Checked<Slot> {
        Ok(self.0)
    }
}

fn raw(entry: impl Entry) -> Result<Raw> {
    entry.encode().map(Raw).map_err(|_| Error::Invalid)
}

fn first_key(entries: &[Raw]) -> FileBlock {
    let first = entries.first();
    first.map_or(FileBlock::END, |raw| Index::decode(raw.0).logical)
}

/// Puts `entries` in the place of those at `slots`.
fn overwrite<E: Entry>(
    node: &mut Node<&mut [u8]>,
    mut slots: Range<usize>,
    entries: impl Iterator<Item = E>,
) -> Checked {
    for entry in entries {
        match slots.is_empty() {
            true => node.insert(slots.start, entry)?,
            false => node.set(slots.start, entry)?,
        }
        slots.start += 1;
    }
    slots.rev().try_for_each(|position| node.remove(position))
}

pub(in crate::engine) fn free_node<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    at: Block,
) -> Result {
    tx.free_blocks(inode, BlockRange::new(at, 1), Contents::Metadata)
}

impl<S: Store> Path<S> {
    /// Puts `pieces` in the place of the leaf's extents at `slots`.
    ///
    /// It refuses only if that makes more extents, and then leaves the tree as it was. The caller
    /// has kept the [rules](super::reserve) of the inode's reservation.
    pub(super) fn splice(
        &self,
        tx: &Transaction<'_, S>,
        inode: &mut Inode,
        slots: Range<usize>,
        pieces: Pieces,
    ) -> Result {
        let leaf = &self.leaf;
        let pieces = pieces.iter().flatten().copied();
        let len = leaf.len.saturating_sub(slots.len()) + pieces.clone().count();
        if len > leaf.capacity {
            self.split(tx, inode, slots, pieces)
        } else if len == 0 {
            self.prune(tx, inode)
        } else {
            self.rewrite(tx, inode, leaf, slots, pieces)
        }
    }

    /// Changes a node that neither overflows nor empties.
    fn rewrite<E: Entry>(
        &self,
        tx: &Transaction<'_, S>,
        inode: &mut Inode,
        level: &Level<S>,
        slots: Range<usize>,
        entries: impl Iterator<Item = E>,
    ) -> Result {
        let mut first = level.bounds.start;
        level.edit(tx, inode, |mut node| {
            overwrite(&mut node, slots, entries)?;
            first = node.key(0).ok_or(Flaw::NoSuchEntry)?;
            Ok(())
        })?;
        self.set_key(tx, inode, level, first)
    }

    /// Frees the leaf, and each ancestor that had nothing else.
    fn prune(&self, tx: &Transaction<'_, S>, inode: &mut Inode) -> Result {
        for level in self.levels() {
            if level.depth > 0 && level.len > 1 {
                let slots = level.position()..level.position() + 1;
                return self.rewrite(tx, inode, level, slots, core::iter::empty::<Raw>());
            }
            match level.block() {
                Some(block) => free_node(tx, inode, block)?,
                None => inode.record.i_block = empty_root(),
            }
        }
        Ok(())
    }

    /// Allocates one block for each node that will overflow, or none at all.
    fn allocate_nodes(&self, tx: &Transaction<'_, S>, inode: &mut Inode) -> Result<Vec<Block>> {
        let full = self.above(0).take_while(|node| node.len >= node.capacity);
        let count = 1 + full.count();
        if count > MAX_DEPTH.into() {
            return Err(Error::NoSpace);
        }
        let mut blocks = Vec::new();
        blocks.reserve(count)?;
        // With writes to come, the reservation has them all already.
        let (before, count) = (inode.reservation().nodes(), count as u64);
        tx.reserve_nodes(inode, count, Claim::Essential)?;
        for _ in 0..count {
            let goal = blocks.last().copied().or(self.leaf.block());
            match tx.allocate_reserved(inode, goal) {
                Ok(block) => blocks.push(block)?,
                Err(error) => {
                    for &block in blocks.iter() {
                        tx.unallocate(inode, BlockRange::new(block, 1), Contents::Metadata)?;
                    }
                    tx.unreserve_nodes(inode, before);
                    return Err(error);
                }
            }
        }
        tx.set_reserved_nodes(inode, before.saturating_sub(count));
        Ok(blocks)
    }

    /// Like [`Path::splice`], but divides the leaf whether or not it overflows.
    pub(super) fn split(
        &self,
        tx: &Transaction<'_, S>,
        inode: &mut Inode,
        mut slots: Range<usize>,
        pieces: impl Iterator<Item = Extent>,
    ) -> Result {
        // `added` goes into the node at hand; `all` is that node with the change made.
        let (mut added, mut all) = (Vec::new(), Vec::new());
        all.reserve(capacity_of(tx.geometry().block_size()) + 2)?;
        for piece in pieces {
            added.push(raw(piece)?)?;
        }
        let blocks = self.allocate_nodes(tx, inode)?;
        if slots.start == 0 {
            self.set_key(tx, inode, &self.leaf, first_key(&added))?;
        }

        let mut blocks = blocks.iter().copied();
        for level in self.levels() {
            if level.depth > 0 {
                slots = level.position() + 1..level.position() + 1;
            }
            let Some(sibling) = blocks.next() else {
                let added = added.iter().copied();
                return level.edit(tx, inode, |mut node| overwrite(&mut node, slots, added));
            };
            all.truncate(0);
            level.view(inode, |node| {
                let kept = |positions: Range<usize>| positions.filter_map(|at| node.get(at));
                (kept(0..slots.start).chain(added.iter().copied()))
                    .chain(kept(slots.end..level.len))
                    .try_for_each(|entry| all.push(entry))
            })?;
            let index = divide(tx, inode, level, &all, slots.end == level.len, sibling)?;
            added.truncate(0);
            added.push(index)?;
        }
        Ok(())
    }
}

/// Shares `all` between `level` and the new node `sibling`, and returns the index of that.
///
/// The root keeps nothing but that index.
fn divide<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    level: &Level<S>,
    all: &[Raw],
    grew_at_end: bool,
    sibling: Block,
) -> Result<Raw> {
    let keep = match level.block() {
        None => 0,
        // A file that is appended to will never fill the room left behind.
        Some(_) if grew_at_end && level.bounds.end == FileBlock::END => {
            level.capacity.min(all.len() - 1)
        }
        Some(_) => (all.len() / 2).min(level.capacity),
    };
    let halves = all.split_at_checked(keep);
    let (kept, moved) = halves.ok_or_else(|| level.damaged(tx, inode, Flaw::EntryCount))?;

    let block = tx.get_create_access(sibling, NodeBlock::new(inode, level.depth))?;
    let filled = fill(&mut tx.edit(&block)?, level.depth, moved);
    let index = raw(Index {
        logical: first_key(moved),
        child: sibling,
    })?;
    let filled = filled.and_then(|()| match level.block() {
        None => fill(&mut inode.record.i_block, level.depth + 1, &[index]),
        Some(_) => Ok(()),
    });
    filled.map_err(|flaw| level.damaged(tx, inode, flaw))?;
    if level.block().is_some() {
        level.edit(tx, inode, |mut node| {
            overwrite(&mut node, 0..level.len, kept.iter().copied())
        })?;
    }
    Ok(index)
}

/// Makes `bytes` a node that holds `entries`.
fn fill(bytes: &mut [u8], depth: u16, entries: &[Raw]) -> Checked {
    overwrite(&mut Node::init(bytes, depth), 0..0, entries.iter().copied())
}

/// Moves the entries of the root's children into the root, for as long as they fit.
///
/// Returns false if it stopped for lack of credits. The tree is valid without this, so it also stops,
/// for good, at a child that it cannot read or may not free.
pub(super) fn fold<S: Store>(tx: &Transaction<'_, S>, inode: &mut Inode) -> Result<bool> {
    let mut freed = 0;
    loop {
        let root = Level::root(inode, FileBlock(0));
        let Some(depth) = root.depth.checked_sub(1) else {
            return Ok(true);
        };
        let mut folded = Node::init([0; I_BLOCK_SIZE], depth);
        let mut children = [None; ROOT_ENTRIES];
        for (position, slot) in (0..root.len).zip(&mut children) {
            let child = match root.child(tx, inode, position, FileBlock(0)) {
                Err(Error::Io) => return Ok(true),
                child => child?,
            };
            if (child.view(inode, |node| folded.extend_from(&node, 0))).is_err() {
                return Ok(true);
            }
            *slot = child.block();
        }
        if needs_spare_entry(tx, inode, &folded) || admit(tx, inode, 0).is_err() {
            return Ok(true);
        }
        freed += root.len;
        if freed > FOLD_NODES as usize {
            return Ok(false);
        }
        for block in children.into_iter().flatten() {
            free_node(tx, inode, block)?;
        }
        let refilled = Node::init(&mut inode.record.i_block, depth).extend_from(&folded, 0);
        refilled.map_err(|flaw| tx.damaged_inode(inode.ino, flaw))?;
    }
}
