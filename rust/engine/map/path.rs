// SPDX-License-Identifier: GPL-2.0

//! The way from the root of an extent tree down to one leaf.
//!
//! Each node is checked against its parent: it starts at its key and ends before the next one.
//! A node with entries therefore has one place in a tree, however the pointers are damaged.

use core::ops::Range;

use crate::engine::buffer::{Editable, Metadata, Verifier};
use crate::engine::{Error, Inode, Result, Store, Transaction, Volume};
use crate::ondisk::extent::{Extent, Index, Node, MAX_DEPTH};
use crate::ondisk::{Block, BlockRange, FileBlock, Flaw, Geometry, Seed, Structure};
use crate::runtime::{boxed, Boxed, Vec};

/// The result of a step that knows what is wrong, but not where.
pub(super) type Checked<T = ()> = core::result::Result<T, Flaw>;

/// A block of one inode's tree, at one depth.
#[derive(Clone, Copy)]
pub(super) struct NodeBlock {
    seed: Option<Seed>,
    owner: u32,
    depth: u16,
}

impl NodeBlock {
    pub(super) fn new(inode: &Inode, depth: u16) -> Self {
        Self {
            seed: inode.seed,
            owner: inode.identity(),
            depth,
        }
    }
}

impl Verifier for NodeBlock {
    fn structure(&self) -> Structure {
        Structure::ExtentNode
    }

    fn identity(&self) -> u32 {
        self.owner ^ u32::from(self.depth).rotate_right(3)
    }

    fn verify(&self, geometry: &Geometry, bytes: &[u8]) -> Checked {
        Node::new(bytes).verify(geometry, self.seed, self.depth)
    }
}

impl Editable for NodeBlock {
    fn set_checksum(&self, _: &Geometry, bytes: &mut [u8]) {
        // Only a header that the verifier refuses leaves no room for the checksum.
        let _ = Node::new(bytes).set_checksum(self.seed);
    }
}

/// A node, as it was when a search for some block passed through it.
pub(in crate::engine) struct Level<S: Store> {
    /// `None` for the root.
    block: Option<Metadata<S, NodeBlock>>,
    /// The file blocks that the parent leaves to this node.
    pub(super) bounds: Range<FileBlock>,
    pub(super) depth: u16,
    pub(super) len: usize,
    pub(super) capacity: usize,
    /// How many entries start at or before the block sought.
    pub(super) rank: usize,
}

fn rank(node: &Node<&[u8]>, target: FileBlock) -> usize {
    node.search(target).map_or(0, |position| position + 1)
}

fn fits(node: &Node<&[u8]>, bounds: &Range<FileBlock>) -> bool {
    let Some(last) = node.len().checked_sub(1) else {
        return true;
    };
    let end = match node.is_leaf() {
        true => node.extent(last).map(Extent::end),
        false => node.key(last).map(|key| key.plus(1)),
    };
    node.key(0) == Some(bounds.start) && end.is_some_and(|end| end <= bounds.end)
}

impl<S: Store> Level<S> {
    pub(super) fn root(inode: &Inode, target: FileBlock) -> Self {
        let node = Node::new(&inode.record.i_block[..]);
        Self {
            block: None,
            bounds: FileBlock(0)..FileBlock::END,
            depth: node.depth(),
            len: node.len(),
            capacity: node.capacity(),
            rank: rank(&node, target),
        }
    }

    /// The leaf that would hold `target`.
    pub(super) fn leaf(volume: &Volume<S>, inode: &Inode, target: FileBlock) -> Result<Self> {
        let mut level = Self::root(inode, target);
        while level.depth > 0 {
            level = level.child(volume, inode, level.position(), target)?;
        }
        Ok(level)
    }

    /// Where the node is, unless it is the root.
    pub(in crate::engine) fn block(&self) -> Option<Block> {
        self.block.as_ref().map(Metadata::block)
    }

    /// The last entry that starts at or before the block sought, or else the first.
    pub(super) fn position(&self) -> usize {
        self.rank.saturating_sub(1)
    }

    /// Reads the child at `position`.
    pub(super) fn child(
        &self,
        volume: &Volume<S>,
        inode: &Inode,
        position: usize,
        target: FileBlock,
    ) -> Result<Self> {
        let (index, next) = self.view(inode, |node| (node.index(position), node.key(position + 1)));
        let (Some(Index { logical, child }), Some(depth)) = (index, self.depth.checked_sub(1))
        else {
            return Err(self.damaged(volume, inode, Flaw::NoSuchEntry));
        };
        self.check_owned(volume, inode, BlockRange::new(child, 1))?;
        if volume.readahead().would_wait_for(child) {
            self.read_children_near(volume, inode, child);
        }
        let block = volume.read_for(inode.ino, child, NodeBlock::new(inode, depth))?;
        let bounds = logical..next.unwrap_or(self.bounds.end);
        let bytes = block.bytes();
        let node = Node::new(&*bytes);
        let (len, capacity, rank) = (node.len(), node.capacity(), rank(&node, target));
        // Two owners' verified tags can be equal, and then the verifier has not seen this depth.
        let fits = node.depth() == depth && fits(&node, &bounds);
        drop(bytes);
        if !fits {
            return Err(volume.damaged_in(
                inode.ino,
                Structure::ExtentNode,
                child,
                Flaw::EntryOrder,
            ));
        }
        Ok(Self {
            block: Some(block),
            bounds,
            depth,
            len,
            capacity,
            rank,
        })
    }

    fn read_children_near(&self, volume: &Volume<S>, inode: &Inode, child: Block) {
        let vicinity = volume.readahead().vicinity(child);
        let mut near = Vec::new();
        let listed = near.reserve(self.len).and_then(|()| {
            self.view(inode, |node| {
                node.indexes()
                    .filter(|index| vicinity.contains(index.child))
                    .try_for_each(|index| near.push(BlockRange::new(index.child, 1)))
            })
        });
        if listed.is_ok() {
            volume.readahead().read_ahead_known(&mut near);
        }
    }

    /// Lends the node to `read`, which calls nothing in the engine.
    pub(super) fn view<T>(&self, inode: &Inode, read: impl FnOnce(Node<&[u8]>) -> T) -> T {
        match &self.block {
            Some(block) => read(Node::new(&block.bytes())),
            None => read(Node::new(&inode.record.i_block)),
        }
    }

    /// Lends the node to `write`, which calls nothing in the engine.
    pub(super) fn edit(
        &self,
        tx: &Transaction<'_, S>,
        inode: &mut Inode,
        write: impl FnOnce(Node<&mut [u8]>) -> Checked,
    ) -> Result {
        let written = match &self.block {
            Some(block) => write(Node::new(&mut tx.edit(block)?)),
            None => write(Node::new(&mut inode.record.i_block)),
        };
        tx.note_change();
        written.map_err(|flaw| self.damaged(tx, inode, flaw))
    }

    /// The extent at `position` in a leaf.
    pub(super) fn extent(&self, inode: &Inode, position: usize) -> Option<Extent> {
        self.view(inode, |node| node.extent(position))
    }

    /// The extent in a leaf that comes before `position`.
    pub(super) fn extent_before(&self, inode: &Inode, position: usize) -> Option<Extent> {
        self.extent(inode, position.checked_sub(1)?)
    }

    /// Where what follows the first `count` entries starts.
    pub(super) fn start_after(&self, inode: &Inode, count: usize) -> FileBlock {
        let key = self.view(inode, |node| node.key(count));
        key.unwrap_or(self.bounds.end)
    }

    /// Checks blocks that the node points to.
    pub(super) fn check_owned(
        &self,
        volume: &Volume<S>,
        inode: &Inode,
        range: BlockRange,
    ) -> Result {
        let verdict = volume.check_owned_by(inode.ino, range);
        verdict.map_err(|flaw| self.damaged(volume, inode, flaw))
    }

    pub(super) fn damaged(&self, volume: &Volume<S>, inode: &Inode, flaw: Flaw) -> Error {
        match self.block() {
            Some(block) => volume.damaged_in(inode.ino, Structure::ExtentNode, block, flaw),
            None => volume.damaged_inode(inode.ino, flaw),
        }
    }
}

/// A leaf and its ancestors. Any change to the tree makes it stale.
pub(in crate::engine) struct Path<S: Store> {
    pub(super) leaf: Level<S>,
    /// From the leaf's parent up to the root.
    ancestors: [Option<Level<S>>; MAX_DEPTH as usize],
}

impl<S: Store> Path<S> {
    /// The way to the leaf that would hold `target`.
    pub(in crate::engine) fn to(
        volume: &Volume<S>,
        inode: &Inode,
        target: FileBlock,
    ) -> Result<Self> {
        let mut ancestors = [const { None }; MAX_DEPTH as usize];
        let mut level = Level::root(inode, target);
        while level.depth > 0 {
            let child = level.child(volume, inode, level.position(), target)?;
            let slot = ancestors.get_mut(usize::from(child.depth));
            *slot.ok_or_else(|| volume.damaged_inode(inode.ino, Flaw::Depth))? = Some(level);
            level = child;
        }
        Ok(Self {
            leaf: level,
            ancestors,
        })
    }

    /// Like [`Path::to`], for a change. That may allocate nodes, and needs the stack for it.
    #[inline(never)]
    pub(in crate::engine) fn boxed(
        tx: &Transaction<'_, S>,
        inode: &Inode,
        target: FileBlock,
    ) -> Result<Boxed<Self>> {
        Ok(boxed(Self::to(tx, inode, target)?)?)
    }

    /// The nodes above `depth`, from the lowest up.
    pub(super) fn above(&self, depth: u16) -> impl Iterator<Item = &Level<S>> {
        let ancestors = self.ancestors.iter().skip(depth.into());
        ancestors.map_while(Option::as_ref)
    }

    /// Every node, from the leaf up.
    pub(in crate::engine) fn levels(&self) -> impl Iterator<Item = &Level<S>> {
        core::iter::once(&self.leaf).chain(self.above(0))
    }

    /// Keeps every node in the cache until `tx` ends.
    pub(super) fn pin(&self, tx: &Transaction<'_, S>) -> Result {
        let mut blocks = self.levels().filter_map(|level| level.block.as_ref());
        blocks.try_for_each(|block| tx.pin(block))
    }

    /// Tells the ancestors of `level` that it now starts at `key`.
    pub(super) fn set_key(
        &self,
        tx: &Transaction<'_, S>,
        inode: &mut Inode,
        level: &Level<S>,
        key: FileBlock,
    ) -> Result {
        if key == level.bounds.start {
            return Ok(());
        }
        for parent in self.above(level.depth) {
            parent.edit(tx, inode, |mut node| node.set_key(parent.position(), key))?;
            if parent.position() > 0 {
                break;
            }
        }
        Ok(())
    }
}
