// SPDX-License-Identifier: GPL-2.0

//! Moving the nodes of an extent tree out of a range of the volume.

use super::path::{NodeBlock, Path};
use super::require_extents;
use super::splice::free_node;
use crate::engine::alloc::blocks::GROUP_CREDITS;
use crate::engine::volume::counters::Claim;
use crate::engine::{Credits, Inode, Result, Store, Transaction};
use crate::ondisk::extent::Index;
use crate::ondisk::{BlockRange, FileBlock};
use crate::runtime::Vec;

/// Journal credits for [`move_node`], without the inode: allocating one block and freeing another,
/// the new node and its parent.
pub const MOVE_NODE_CREDITS: Credits = (GROUP_CREDITS.times(2))
    .and(Credits::blocks(2))
    .and(Credits::revokes(1));

/// Moves one node on the way to `at` that lies in `closed`, a range that a rule keeps blocks out of.
///
/// If there is none, it returns where the next leaf starts. A refusal changes nothing.
pub fn move_node<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    at: FileBlock,
    closed: BlockRange,
) -> Result<Option<FileBlock>> {
    require_extents(inode)?;
    let path = Path::boxed(tx, inode, at)?;
    let found = (path.levels().zip(path.above(0))).find_map(|(level, parent)| {
        let old = level.block().filter(|&block| closed.contains(block))?;
        Some((old, level, parent))
    });
    let Some((old, level, parent)) = found else {
        return Ok(Some(path.leaf.bounds.end));
    };
    let (verifier, mut contents) = (NodeBlock::new(inode, level.depth), Vec::new());
    contents.reserve(tx.geometry().block_size())?;
    contents.extend_from_slice(&tx.read(old, verifier)?.bytes())?;

    let child = tx.allocate_metadata(inode, None, Claim::Ordinary)?;
    tx.edit(&tx.get_create_access(child, verifier)?)?
        .copy_from_slice(&contents);
    let logical = level.bounds.start;
    parent.edit(tx, inode, |mut node| {
        node.set(parent.position(), Index { logical, child })
    })?;
    free_node(tx, inode, old).map(|()| None)
}
