// SPDX-License-Identifier: GPL-2.0

//! Giving back the blocks that removals leave unused.
//!
//! e2fsck allows a directory no holes and an index no block that it does not point to. So a block
//! that leaves the index is filled with the contents of the last one, and the last one is freed.
//! Positions in such a directory are hashes, which none of this changes.

use super::blocks::{change, copy_out, drop_last, inspect, recast, Kind, Purpose, Reader, FIRST};
use super::grow::{extend, pack};
use super::names::{default_algorithm, naming, Names};
use super::path::{Path, Step};
use crate::engine::{Error, Inode, Result, Store, Transaction};
use crate::ondisk::dirent::{capacity, record_len, Leaf};
use crate::ondisk::features::Feature;
use crate::ondisk::htree::{looks_interior, max_levels, Entry, Node, MAX_LEVELS};
use crate::ondisk::inode::flags;
use crate::ondisk::{FileBlock, Flaw, Geometry};
use crate::runtime::{sort_by, Vec};

/// The most blocks that one removal frees: a branch of the index, and the one that is left.
pub(super) fn most_freed(geometry: &Geometry) -> u32 {
    2 * max_levels(geometry) as u32
}

/// Frees the empty blocks that end a linear directory, as many as one removal may.
pub(super) fn trim_linear<S: Store>(tx: &Transaction<'_, S>, dir: &mut Inode) -> Result {
    if dir.record.has_flag(flags::INDEX) {
        return Ok(());
    }
    // At one block the directory could get an index, and its positions would turn into hashes.
    let fewest = 1 + u32::from(tx.geometry().has(Feature::DIR_INDEX));
    for _ in 0..most_freed(tx.geometry()) {
        match spare_last_block(tx, dir, fewest) {
            Ok(Some(last)) => drop_last(tx, dir, last)?,
            // An empty block is valid, so the removal need not fail for a block that is unreadable.
            Ok(None) | Err(Error::Io) => break,
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// The last block of a linear directory, if that is empty and may go.
fn spare_last_block<S: Store>(
    tx: &Transaction<'_, S>,
    dir: &Inode,
    fewest: u32,
) -> Result<Option<FileBlock>> {
    let reader = Reader::pinning(tx, dir)?;
    let last = FileBlock(reader.len - 1);
    // A directory must not end in a hole.
    let is_needed = reader.len <= fewest
        || reader.next_run(FileBlock(last.0 - 1)..last)?.is_none()
        || (reader.next_leaf(last)?).is_some_and(|(_, block)| reader.has_names(&block));
    Ok((!is_needed).then_some(last))
}

/// Takes the empty leaf of `path` out of the index, and with it every level that is not needed.
pub(super) fn prune<S: Store>(tx: &Transaction<'_, S>, dir: &mut Inode, path: &Path) -> Result {
    let mut pruning = Pruning {
        tx,
        scratch: Vec::new(),
        unused: Vec::new(),
        near: path.major,
    };
    match pruning.prepare(dir, path) {
        // An empty leaf is valid, so the removal need not fail for these.
        Ok(false) | Err(Error::NoMemory | Error::Io) => return Ok(()),
        prepared => prepared?,
    };
    pruning.cut_branch(dir, path)?;
    for _ in path.steps() {
        if !pruning.drop_level(dir)? {
            break;
        }
    }
    pruning.close_gaps(dir)
}

struct Pruning<'t, 'v, S: Store> {
    tx: &'t Transaction<'v, S>,
    scratch: Vec<u8>,
    /// The blocks that have left the index.
    unused: Vec<FileBlock>,
    /// A hash of the leaf that has been emptied.
    near: u32,
}

impl<S: Store> Pruning<'_, '_, S> {
    /// Takes the memory, and pins every block that the steps after it read.
    ///
    /// It returns false if a last block's index entry would take a search of the whole index.
    fn prepare(&mut self, dir: &Inode, path: &Path) -> Result<bool> {
        self.scratch.reserve(self.tx.geometry().block_size())?;
        self.unused.reserve(2 * MAX_LEVELS)?;
        let (reader, steps) = (Reader::pinning(self.tx, dir)?, path.steps());
        for step in steps {
            reader.read(step.node, Kind::of_node(step.node))?;
        }
        path.leaf(&reader)?;
        let cut = steps.iter().rposition(|step| step.len > 1);
        let mut freed = cut.map_or(0, |level| steps.len() - level);
        if path.step(0).len <= 2 {
            // Levels may go, down to the first or the second leaf, whichever stays.
            let mut first = Path::to_hash(&reader, 0)?;
            first.leaf(&reader)?;
            if first.advance(&reader)? {
                first.leaf(&reader)?;
            }
            freed += steps.len();
        }
        for last in (1..reader.len).rev().take(freed) {
            if self.find_referrer(&reader, FileBlock(last))?.is_none() && steps.len() > 1 {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Unlinks the leaf and the nodes that lead only to it, unless it is the only leaf.
    fn cut_branch(&mut self, dir: &Inode, path: &Path) -> Result {
        let Some(level) = path.steps().iter().rposition(|step| step.len > 1) else {
            return Ok(());
        };
        for step in path.steps().iter().skip(level) {
            self.unused.push(step.child)?;
        }
        let Step { node, position, .. } = path.step(level);
        let block = Reader::new(self.tx, dir, Purpose::Search)?.read(node, Kind::of_node(node))?;
        change(self.tx, &block, |bytes| {
            Node::at(node, bytes).remove(position)
        })
    }

    /// Moves the contents of the root's only child into the root, and says whether it did.
    ///
    /// It waits until they take half a block, so that the next additions do not undo the work.
    fn drop_level(&mut self, dir: &mut Inode) -> Result<bool> {
        let (tx, geometry) = (self.tx, self.tx.geometry());
        let reader = Reader::new(tx, dir, Purpose::Search)?;
        let (root, _, parent) = reader.dot_dot()?;
        let (only, below, algorithm) = inspect(tx, &root, |bytes| {
            let root = Node::root(bytes);
            let only = root.get(0).filter(|_| root.len() == 1);
            Ok((only, root.indirect_levels(), root.algorithm()?))
        })?;
        let Some(Entry { child, .. }) = only else {
            return Ok(false);
        };
        if let Some(below) = below.checked_sub(1) {
            copy_out(&reader.read(child, Kind::Interior)?, &mut self.scratch)?;
            let node = Node::interior(&*self.scratch);
            if node.len() > node.capacity() / 2 {
                return Ok(false);
            }
            change(tx, &root, |bytes| {
                let mut root = Node::init_root(geometry, bytes, dir.ino, parent, algorithm)?;
                root.set_indirect_levels(below)?;
                extend(&mut root, node.entries())
            })?;
        } else {
            copy_out(&reader.read(child, Kind::Leaf)?, &mut self.scratch)?;
            let leaf = reader.leaf(&*self.scratch);
            // Without its root a directory could neither name another hash for its positions nor
            // leave its links uncounted, and with blocks beside the index it would become linear.
            if leaf.used() > capacity(geometry) / 2
                || algorithm != default_algorithm(tx, dir)
                || dir.record.links == 1
                || reader.len as usize != self.unused.len() + 2
            {
                return Ok(false);
            }
            change(tx, &recast(root, Kind::Leaf), |bytes| {
                let first = Leaf::init_first(geometry, bytes, dir.ino, parent)?;
                pack(first.with(naming(dir)), record_len(1), leaf.entries())
            })?;
            dir.record.flags &= !flags::INDEX;
        }
        self.unused.push(child)?;
        Ok(true)
    }

    /// Shortens the directory by one block for each that is unused.
    fn close_gaps(&mut self, dir: &mut Inode) -> Result {
        // From the highest down, the last block is either the gap itself or in use.
        sort_by(&mut self.unused, Ord::cmp);
        while let Some(gap) = self.unused.pop() {
            let reader = Reader::new(self.tx, dir, Purpose::Search)?;
            let last = FileBlock(reader.len - 1);
            if gap == FIRST || gap > last || self.unused.last() == Some(&gap) {
                return Err(self.tx.damaged_inode(dir.ino, Flaw::IndexChild));
            }
            if gap != last {
                self.relocate(&reader, last, gap)?;
            }
            drop_last(self.tx, dir, last)?;
        }
        Ok(())
    }

    /// Moves the contents of `from`, and the index entry that points to it, to `to`.
    fn relocate(&mut self, reader: &Reader<'_, S>, from: FileBlock, to: FileBlock) -> Result {
        let found = match self.find_referrer(reader, from)? {
            None => referrer(reader, from, 0, u32::MAX)?,
            found => found,
        };
        let (step, kind) =
            found.ok_or_else(|| self.tx.damaged_inode(reader.dir.ino, Flaw::NoSuchEntry))?;
        copy_out(&reader.read(from, kind)?, &mut self.scratch)?;
        change(self.tx, &reader.unverified(to, kind)?, |bytes| {
            let same_size = bytes.len() == self.scratch.len();
            same_size
                .then(|| bytes.copy_from_slice(&self.scratch))
                .ok_or(Flaw::Truncated)
        })?;
        let parent = reader.read(step.node, Kind::of_node(step.node))?;
        change(self.tx, &parent, |bytes| {
            let mut node = Node::at(step.node, bytes);
            let entry = node.get(step.position).ok_or(Flaw::NoSuchEntry)?;
            node.set(step.position, Entry { child: to, ..entry })
        })
    }

    /// The index entry that points to `child`, and the child's kind, if they are quick to find.
    ///
    /// A name in the block leads there. ext4 leaves empty leaves in the index, and those are sought
    /// only in the node of the leaf that has just been emptied.
    fn find_referrer(
        &self,
        reader: &Reader<'_, S>,
        child: FileBlock,
    ) -> Result<Option<(Step, Kind)>> {
        if let Some(hash) = self.hash_within(reader, child)? {
            if let Some(found) = referrer(reader, child, hash, 2)? {
                return Ok(Some(found));
            }
        }
        referrer(reader, child, self.near, 1)
    }

    /// A hash that leads to the block `at` or to shortly before it, if the block shows one.
    fn hash_within(&self, reader: &Reader<'_, S>, mut at: FileBlock) -> Result<Option<u32>> {
        let names = Names::of(reader.vol, reader.dir)?;
        let root = reader.read(FIRST, Kind::Root)?;
        let algorithm = inspect(self.tx, &root, |bytes| Node::root(bytes).algorithm())?;
        for _ in 0..MAX_LEVELS {
            let block = reader.unverified(at, Kind::Leaf)?;
            let bytes = block.bytes();
            if !looks_interior(&bytes) {
                let leaf = reader.leaf(&*bytes);
                let entry = leaf.entries().next();
                return Ok(entry.map(|it| names.hash(algorithm, it.stored_name()).major));
            }
            // A node's first entry has no hash, so a node with no other needs its child's.
            let node = Node::interior(&*bytes);
            match (node.get(0), node.get(1)) {
                (_, Some(second)) => return Ok(Some(second.hash & !1)),
                (Some(only), None) if only.child.0 < reader.len => at = only.child,
                _ => break,
            }
        }
        Ok(None)
    }
}

/// The index entry that points to `child`, and its kind.
///
/// It is sought in so many of the lowest `nodes`, from that of the hash `from` on, and above them.
fn referrer<S: Store>(
    reader: &Reader<'_, S>,
    child: FileBlock,
    from: u32,
    nodes: u32,
) -> Result<Option<(Step, Kind)>> {
    let mut path = Path::to_hash(reader, from)?;
    for _ in 0..nodes {
        if let Some(found) = path.find_child(reader, child)? {
            return Ok(Some(found));
        }
        if !path.advance_node(reader)? {
            break;
        }
    }
    Ok(None)
}
