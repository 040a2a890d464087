// SPDX-License-Identifier: GPL-2.0

//! Growing an index.
//!
//! Each step adds one block and leaves a valid directory, so running out of space between two of
//! them leaves nothing to undo. A step reads and takes its memory before it changes anything.

use super::blocks::{
    append, change, copy_out, damaged, full, recast, Checked, DirBlock, Kind, Purpose, Reader,
    FIRST,
};
use super::is_dots;
use super::names::{default_algorithm, naming, Names};
use super::path::{Path, Step};
use crate::engine::{Inode, Result, Store, Transaction};
use crate::ondisk::dirent::{self, Leaf};
use crate::ondisk::htree::{max_levels, Entry, Node};
use crate::ondisk::inode::flags;
use crate::ondisk::{FileBlock, Flaw};
use crate::runtime::{sort_by, Vec};

/// Puts `entries` in a leaf, from the record at `room` on.
pub(super) fn pack<'a>(
    mut leaf: Leaf<&mut [u8]>,
    room: usize,
    mut entries: impl Iterator<Item = dirent::Entry<'a>>,
) -> Checked {
    entries
        .try_fold(room, |room, entry| {
            leaf.insert_at(room, entry.stored_name(), entry.ino, entry.file_type)
        })
        .map(drop)
}

/// Appends `entries` to an index node.
pub(super) fn extend(
    node: &mut Node<&mut [u8]>,
    mut entries: impl Iterator<Item = Entry>,
) -> Checked {
    entries.try_for_each(|entry| node.insert(node.len(), entry))
}

/// Turns a directory of one block into a root over one leaf.
#[inline(never)]
pub(super) fn make_index<S: Store>(tx: &Transaction<'_, S>, dir: &mut Inode) -> Result {
    let geometry = tx.geometry();
    let (first, _, parent) = Reader::new(tx, dir, Purpose::Search)?.dot_dot()?;
    let mut copy = Vec::new();
    copy_out(&first, &mut copy)?;
    let old = Leaf::new(geometry, &*copy).with(naming(dir));

    let (child, leaf) = append(tx, dir, Kind::Leaf)?;
    change(tx, &leaf, |bytes| {
        let names = old.entries().filter(|entry| !is_dots(entry.name));
        pack(Leaf::init(geometry, bytes)?.with(naming(dir)), 0, names)
    })?;
    dir.record.flags |= flags::INDEX;
    change(tx, &recast(first, Kind::Root), |bytes| {
        Node::init_root(geometry, bytes, dir.ino, parent, default_algorithm(tx, dir))?
            .insert(0, Entry { hash: 0, child })
    })
}

/// Takes the next step towards room in the full leaf of `path`.
pub(super) fn make_room<S: Store>(tx: &Transaction<'_, S>, dir: &mut Inode, path: &Path) -> Result {
    let levels = path.steps().len();
    match path.steps().iter().rposition(|step| !step.is_full) {
        Some(level) if level + 1 == levels => split_leaf(tx, dir, path),
        Some(level) => split_interior(tx, dir, path.step(level)),
        None if levels < max_levels(tx.geometry()) => deepen(tx, dir),
        None => Err(full(tx, dir)),
    }
}

/// An entry of a leaf that is being split.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Ranked {
    major: u32,
    offset: u16,
    size: u16,
}

fn rank<S: Store>(names: &Names<'_, S>, leaf: &Leaf<&[u8]>, path: &Path) -> Result<Vec<Ranked>> {
    let mut ranked = Vec::new();
    ranked.reserve(leaf.entries().count())?;
    for entry in leaf.entries() {
        ranked.push(Ranked {
            major: names.hash(path.algorithm, entry.stored_name()).major,
            offset: entry.offset as u16,
            size: entry.stored_name().record_len() as u16,
        })?;
    }
    sort_by(&mut ranked, Ord::cmp);
    Ok(ranked)
}

/// Cuts sorted entries into the halves closest in size, and gives the index hash of the second.
///
/// Neither half is over half a block by more than half an entry, so any name fits in both.
fn halve(ranked: &[Ranked]) -> Option<(&[Ranked], &[Ranked], u32)> {
    let total: usize = ranked.iter().map(|entry| usize::from(entry.size)).sum();
    let mut before = 0;
    let cut = ranked.iter().position(|entry| {
        before += usize::from(entry.size);
        2 * before - usize::from(entry.size) > total
    })?;
    let (low, high) = ranked.split_at_checked(cut)?;
    let major = high.first()?.major;
    Some((low, high, major | u32::from(low.last()?.major == major)))
}

/// Reads the node of `step` and the child that it points to.
fn node_and_child<S: Store>(
    tx: &Transaction<'_, S>,
    dir: &Inode,
    step: Step,
    kind: Kind,
) -> Result<(DirBlock<S>, DirBlock<S>)> {
    let reader = Reader::new(tx, dir, Purpose::Search)?;
    let node = reader.read(step.node, Kind::of_node(step.node))?;
    Ok((node, reader.read(step.child, kind)?))
}

/// Checks that an entry with `hash` would be in order after that of `step`.
fn check_order<S: Store>(
    tx: &Transaction<'_, S>,
    parent: &DirBlock<S>,
    step: Step,
    hash: u32,
) -> Result {
    let in_order = {
        let bytes = parent.bytes();
        let node = Node::at(step.node, &*bytes);
        let (before, after) = (node.get(step.position), node.get(step.position + 1));
        before.is_some_and(|entry| entry.hash <= hash)
            && after.is_none_or(|entry| hash <= entry.hash)
    };
    match in_order {
        true => Ok(()),
        false => Err(damaged(tx, parent, Flaw::EntryOrder)),
    }
}

fn link_after<S: Store>(
    tx: &Transaction<'_, S>,
    parent: &DirBlock<S>,
    step: Step,
    hash: u32,
    child: FileBlock,
) -> Result {
    change(tx, parent, |bytes| {
        Node::at(step.node, bytes).insert(step.position + 1, Entry { hash, child })
    })
}

#[inline(never)]
fn split_leaf<S: Store>(tx: &Transaction<'_, S>, dir: &mut Inode, path: &Path) -> Result {
    let (geometry, step) = (tx.geometry(), path.last());
    let (parent, full) = node_and_child(tx, dir, step, Kind::Leaf)?;
    let mut copy = Vec::new();
    copy_out(&full, &mut copy)?;
    let old = Leaf::new(geometry, &*copy).with(naming(dir));
    let ranked = rank(&Names::of(tx, dir)?, &old, path)?;
    let (low, high, hash) = halve(&ranked).ok_or_else(|| damaged(tx, &full, Flaw::EntryCount))?;
    check_order(tx, &parent, step, hash)?;

    let (child, new) = append(tx, dir, Kind::Leaf)?;
    for (block, half) in [(&new, high), (&full, low)] {
        let entries = half
            .iter()
            .filter_map(|entry| old.entry_at(entry.offset.into()));
        change(tx, block, |bytes| {
            pack(Leaf::init(geometry, bytes)?.with(naming(dir)), 0, entries)
        })?;
    }
    link_after(tx, &parent, step, hash, child)
}

/// Splits the full node that `step` points to.
#[inline(never)]
fn split_interior<S: Store>(tx: &Transaction<'_, S>, dir: &mut Inode, step: Step) -> Result {
    let geometry = tx.geometry();
    let (parent, full) = node_and_child(tx, dir, step, Kind::Interior)?;
    let mut copy = Vec::new();
    copy_out(&full, &mut copy)?;
    let old = Node::interior(&*copy);
    let cut = old.len() / 2;
    let hash = old.get(cut).map_or(0, |entry| entry.hash);
    check_order(tx, &parent, step, hash)?;

    let (child, new) = append(tx, dir, Kind::Interior)?;
    for (block, half) in [(&new, cut..old.len()), (&full, 0..cut)] {
        let entries = half.filter_map(|position| old.get(position));
        change(tx, block, |bytes| {
            extend(
                &mut Node::init_interior(geometry, bytes)?.with(naming(dir))?,
                entries,
            )
        })?;
    }
    link_after(tx, &parent, step, hash, child)
}

/// Moves the root's entries into a new node under it, which has room for a few more.
#[inline(never)]
fn deepen<S: Store>(tx: &Transaction<'_, S>, dir: &mut Inode) -> Result {
    let geometry = tx.geometry();
    let (root, _, parent) = Reader::new(tx, dir, Purpose::Search)?.dot_dot()?;
    let mut copy = Vec::new();
    copy_out(&root, &mut copy)?;
    let old = Node::at(FIRST, &*copy);

    let (child, new) = append(tx, dir, Kind::Interior)?;
    change(tx, &new, |bytes| {
        extend(
            &mut Node::init_interior(geometry, bytes)?.with(naming(dir))?,
            old.entries(),
        )
    })?;
    change(tx, &root, |bytes| {
        let mut root = Node::init_root(geometry, bytes, dir.ino, parent, old.algorithm()?)?;
        root.set_indirect_levels(old.indirect_levels().saturating_add(1))?;
        root.insert(0, Entry { hash: 0, child })
    })
}
