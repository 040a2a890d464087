// SPDX-License-Identifier: GPL-2.0

//! Searching and walking an extent tree.

use core::ops::{ControlFlow, Range};

use super::path::Level;
use super::{clip, Item, Mapping, Visitor};
use crate::engine::{Inode, Result, Store, Volume};
use crate::ondisk::FileBlock;

pub(super) fn lookup<S: Store>(
    volume: &Volume<S>,
    inode: &Inode,
    block: FileBlock,
) -> Result<Mapping> {
    let leaf = Level::leaf(volume, inode, block)?;
    let nearest = leaf.extent_before(inode, leaf.rank);
    match nearest.and_then(|extent| clip(extent, block..FileBlock::END)) {
        Some(extent) => {
            leaf.check_owned(volume, inode, extent.range())?;
            Ok(Mapping::Mapped(extent))
        }
        None => Ok(Mapping::Hole {
            len: leaf.start_after(inode, leaf.rank).since(block),
        }),
    }
}

pub(super) fn for_each<S: Store>(
    volume: &Volume<S>,
    inode: &Inode,
    range: &Range<FileBlock>,
    visit: &mut Visitor<'_>,
) -> Result {
    let root = Level::root(inode, range.start);
    walk(volume, inode, &root, range, visit).map(drop)
}

/// Recurses once for each level of the tree.
fn walk<S: Store>(
    volume: &Volume<S>,
    inode: &Inode,
    level: &Level<S>,
    range: &Range<FileBlock>,
    visit: &mut Visitor<'_>,
) -> Result<ControlFlow<()>> {
    if let Some(block) = level.block() {
        if visit(Item::Node(block))?.is_break() {
            return Ok(ControlFlow::Break(()));
        }
    }
    for position in level.position()..level.len {
        let flow = if level.start_after(inode, position) >= range.end {
            ControlFlow::Break(())
        } else if level.depth > 0 {
            let child = level.child(volume, inode, position, range.start)?;
            walk(volume, inode, &child, range, visit)?
        } else {
            let extent = level.extent(inode, position);
            let Some(extent) = extent.and_then(|extent| clip(extent, range.clone())) else {
                continue;
            };
            level.check_owned(volume, inode, extent.range())?;
            visit(Item::Extent(extent))?
        };
        if flow.is_break() {
            return Ok(flow);
        }
    }
    Ok(ControlFlow::Continue(()))
}
