// SPDX-License-Identifier: GPL-2.0

//! The way from the root of an index to a leaf.

use super::blocks::{damaged, inspect, DirBlock, Kind, Reader, FIRST};
use super::names::{naming, Matcher};
use crate::engine::{Result, Store};
use crate::ondisk::hash::Algorithm;
use crate::ondisk::htree::{Node, MAX_LEVELS};
use crate::ondisk::{FileBlock, Flaw};

/// One index node on a path, and the entry that the path takes in it.
#[derive(Clone, Copy, Default)]
pub(super) struct Step {
    pub(super) node: FileBlock,
    pub(super) position: usize,
    pub(super) child: FileBlock,
    /// How many entries the node has.
    pub(super) len: usize,
    pub(super) is_full: bool,
    /// The hash of the node's next entry.
    next: Option<u32>,
}

impl Step {
    fn new(at: FileBlock, bytes: &[u8], choose: impl FnOnce(&Node<&[u8]>) -> usize) -> Self {
        let node = Node::at(at, bytes);
        let position = choose(&node);
        Self {
            node: at,
            position,
            child: node.get(position).map_or(FIRST, |entry| entry.child),
            len: node.len(),
            is_full: node.is_full(),
            next: node.get(position + 1).map(|entry| entry.hash),
        }
    }
}

/// The way to a leaf. It holds no block, and is stale once the index changes.
#[derive(Clone, Copy)]
pub(super) struct Path {
    steps: [Step; MAX_LEVELS],
    levels: usize,
    pub(super) algorithm: Algorithm,
    /// The major hash that was searched for.
    pub(super) major: u32,
    /// How many more leaves the directory can have. A damaged index may repeat them.
    allowance: u32,
}

impl Path {
    /// The path to the first leaf that can hold `name`.
    pub(super) fn to_name<S: Store>(reader: &Reader<'_, S>, name: &Matcher<'_, S>) -> Result<Self> {
        Self::search(reader, |algorithm| name.hash(algorithm).major)
    }

    /// The path to the first leaf that can hold the hash `major`.
    pub(super) fn to_hash<S: Store>(reader: &Reader<'_, S>, major: u32) -> Result<Self> {
        Self::search(reader, |_| major)
    }

    fn search<S: Store>(
        reader: &Reader<'_, S>,
        major: impl FnOnce(Algorithm) -> u32,
    ) -> Result<Self> {
        let block = reader.read(FIRST, Kind::Root)?;
        let mut path = inspect(reader.vol, &block, |bytes| {
            let root = Node::root(bytes);
            let algorithm = root.algorithm()?;
            if (algorithm == Algorithm::SipHash) != naming(reader.dir).stores_hashes() {
                return Err(Flaw::HashVersion);
            }
            let major = major(algorithm);
            Ok(Self {
                steps: [Step::new(FIRST, bytes, |root| root.search(major)); MAX_LEVELS],
                levels: (usize::from(root.indirect_levels()) + 1).min(MAX_LEVELS),
                algorithm,
                major,
                allowance: reader.len,
            })
        })?;
        path.check_child(reader, 0, &block)?;
        let major = path.major;
        path.descend(reader, 1, |node| node.search(major))?;
        Ok(path)
    }

    /// The steps, from the root down.
    pub(super) fn steps(&self) -> &[Step] {
        self.steps.get(..self.levels).unwrap_or_default()
    }

    /// The step at `level`, the root's being 0.
    pub(super) fn step(&self, level: usize) -> Step {
        self.steps.get(level).copied().unwrap_or_default()
    }

    /// The step that points to the leaf.
    pub(super) fn last(&self) -> Step {
        self.step(self.levels - 1)
    }

    pub(super) fn leaf<S: Store>(&self, reader: &Reader<'_, S>) -> Result<DirBlock<S>> {
        reader.read(self.last().child, Kind::Leaf)
    }

    /// The hash in the index entry of the next leaf, if there is one.
    pub(super) fn next_hash(&self) -> Option<u32> {
        self.steps().iter().rev().find_map(|step| step.next)
    }

    /// Whether names with the hash that was searched for run on into the next leaf.
    pub(super) fn continues(&self) -> bool {
        self.next_hash() == Some(self.major | 1)
    }

    /// Moves to the next leaf, and says whether there is one.
    pub(super) fn advance<S: Store>(&mut self, reader: &Reader<'_, S>) -> Result<bool> {
        let Some(level) = self.steps().iter().rposition(|step| step.next.is_some()) else {
            return Ok(false);
        };
        let repeats = || reader.vol.damaged_inode(reader.dir.ino, Flaw::IndexChild);
        self.allowance = self.allowance.checked_sub(1).ok_or_else(repeats)?;
        let Step { node, position, .. } = self.step(level);
        self.enter(reader, level, node, |_| position + 1)?;
        self.descend(reader, level + 1, |_| 0)?;
        Ok(true)
    }

    /// Moves to the first leaf of the next of the lowest nodes, and says whether there is one.
    pub(super) fn advance_node<S: Store>(&mut self, reader: &Reader<'_, S>) -> Result<bool> {
        if let Some(last) = self.steps.get_mut(self.levels - 1) {
            last.next = None;
        }
        self.advance(reader)
    }

    /// The entry that points to `child` in any node of the path, and the kind of that block.
    pub(super) fn find_child<S: Store>(
        &self,
        reader: &Reader<'_, S>,
        child: FileBlock,
    ) -> Result<Option<(Step, Kind)>> {
        for (level, step) in self.steps().iter().enumerate().rev() {
            let kind = if level + 1 == self.levels {
                Kind::Leaf
            } else {
                Kind::Interior
            };
            if step.child == child {
                return Ok(Some((*step, kind)));
            }
            let block = reader.read(step.node, Kind::of_node(step.node))?;
            let bytes = block.bytes();
            let found = Node::at(step.node, &*bytes)
                .entries()
                .position(|it| it.child == child);
            if let Some(position) = found {
                return Ok(Some((Step::new(step.node, &bytes, |_| position), kind)));
            }
        }
        Ok(None)
    }

    fn descend<S: Store>(
        &mut self,
        reader: &Reader<'_, S>,
        from: usize,
        choose: impl Fn(&Node<&[u8]>) -> usize,
    ) -> Result {
        (from..self.levels)
            .try_for_each(|level| self.enter(reader, level, self.step(level - 1).child, &choose))
    }

    fn enter<S: Store>(
        &mut self,
        reader: &Reader<'_, S>,
        level: usize,
        node: FileBlock,
        choose: impl FnOnce(&Node<&[u8]>) -> usize,
    ) -> Result {
        let block = reader.read(node, Kind::of_node(node))?;
        if let Some(step) = self.steps.get_mut(level) {
            *step = Step::new(node, &block.bytes(), choose);
        }
        self.check_child(reader, level, &block)
    }

    fn check_child<S: Store>(
        &self,
        reader: &Reader<'_, S>,
        level: usize,
        block: &DirBlock<S>,
    ) -> Result {
        let child = self.step(level).child;
        let mut above = self.steps.iter().take(level + 1);
        if child.0 >= reader.len || above.any(|step| step.node == child) {
            return Err(damaged(reader.vol, block, Flaw::IndexChild));
        }
        Ok(())
    }
}
