// SPDX-License-Identifier: GPL-2.0

//! Where a file's blocks are: extent trees, and the block maps of ext2 and ext3.
//!
//! A change is made in steps of bounded size, and the mapping is valid after each. A step changes
//! the inode's record and leaves storing it to the caller, who holds the inode exclusively.

pub(super) mod blockmap;
pub(super) mod budget;
mod change;
mod exchange;
pub(super) mod path;
mod read;
mod relocate;
pub(super) mod remove;
mod reserve;
mod shift;
mod spare;
pub(super) mod splice;

use core::ops::{ControlFlow, Range};

pub use budget::{remove_credits, step_credits};
pub use change::{insert, insert_with, mark_written, replace, replace_with};
pub use exchange::{exchange, exchange_credits, pairs, Pair};
pub use relocate::{move_node, MOVE_NODE_CREDITS};
pub use remove::remove;
pub use reserve::{cover, trim_reservation, worst_case, Funds};
pub use shift::{shift, Shift};
pub use spare::{keep_spare_entry, merge_candidates, restore_spare_entry};

use super::{Error, Inode, Result, Store, Transaction, Volume};
pub use crate::ondisk::extent::Extent;
use crate::ondisk::{Block, FileBlock, Structure};
use crate::runtime::Vec;

/// A run of a file's blocks, as its extent tree or block map has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mapping {
    /// Blocks of the volume.
    Mapped(Extent),
    /// No blocks. Another hole may follow.
    Hole {
        /// The number of file blocks, at least one.
        len: u32,
    },
}

impl Mapping {
    /// The number of file blocks, at least one.
    pub fn blocks(self) -> u32 {
        match self {
            Self::Mapped(Extent { len, .. }) | Self::Hole { len } => len,
        }
    }
}

/// Something that a mapping owns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Item {
    /// Blocks of the file.
    Extent(Extent),
    /// A node of the extent tree, or an indirect block.
    Node(Block),
}

/// Looks up the run of `inode` that starts at `block`. Its blocks are clear of the system zones.
pub fn lookup<S: Store>(volume: &Volume<S>, inode: &Inode, block: FileBlock) -> Result<Mapping> {
    if block == FileBlock::END || !inode.record.maps_blocks() {
        Err(Error::Invalid)
    } else if inode.has_extents() {
        read::lookup(volume, inode, block)
    } else {
        blockmap::lookup(volume, inode, block)
    }
}

/// Shows `visit` the extents in `range`, trimmed to it and in order, and the nodes above them.
///
/// A node comes before all that is under it. No block is locked while `visit` runs.
pub fn for_each<S: Store>(
    volume: &Volume<S>,
    inode: &Inode,
    range: Range<FileBlock>,
    mut visit: impl FnMut(Item) -> Result<ControlFlow<()>>,
) -> Result {
    if range.is_empty() || !inode.record.maps_blocks() {
        Ok(())
    } else if inode.has_extents() {
        read::for_each(volume, inode, &range, &mut visit)
    } else {
        blockmap::for_each(volume, inode, &range, &mut visit)
    }
}

/// The whole of the extent that holds `block`, in an inode that has extents.
pub fn extent_at<S: Store>(
    volume: &Volume<S>,
    inode: &Inode,
    block: FileBlock,
) -> Result<Option<Extent>> {
    let leaf = path::Level::leaf(volume, inode, block)?;
    let found = leaf.extent_before(inode, leaf.rank);
    let found = found.filter(|extent| extent.contains(block));
    found.map_or(Ok(()), |extent| {
        leaf.check_owned(volume, inode, extent.range())
    })?;
    Ok(found)
}

/// Pins the nodes on the way to `block`.
pub fn pin_path<S: Store>(tx: &Transaction<'_, S>, inode: &Inode, block: FileBlock) -> Result {
    match inode.has_extents() {
        true => path::Path::to(tx, inode, block)?.pin(tx),
        false => blockmap::pin_path(tx, inode, block),
    }
}

/// Reads the nodes above `range`, before a change to it that takes several transactions.
///
/// A node that cannot be read thus refuses the change whole. The result keeps some in the cache.
pub fn preload<S: Store>(
    volume: &Volume<S>,
    inode: &Inode,
    range: Range<FileBlock>,
) -> Result<Vec<S::Buffer>> {
    const MOST_KEPT: usize = 1024;
    let mut nodes = Vec::new();
    for_each(volume, inode, range, |item| {
        if let (Item::Node(block), ..MOST_KEPT) = (item, nodes.len()) {
            let node = volume.store().read(block);
            nodes.push(volume.watch_read(inode.ino, Structure::ExtentNode, block, node)?)?;
        }
        Ok(ControlFlow::Continue(()))
    })?;
    Ok(nodes)
}

/// The callback of [`for_each`].
type Visitor<'a> = dyn FnMut(Item) -> Result<ControlFlow<()>> + 'a;

/// The part of `extent` that lies in `range`, if any.
pub fn clip(extent: Extent, range: Range<FileBlock>) -> Option<Extent> {
    let logical = extent.logical.max(range.start);
    let len = extent.end().min(range.end).since(logical);
    (len > 0).then(|| Extent {
        logical,
        start: extent.start.plus(logical.since(extent.logical).into()),
        len,
        ..extent
    })
}

/// What is left of `extent` on either side of `part`.
fn around(extent: Extent, part: Range<FileBlock>) -> (Option<Extent>, Option<Extent>) {
    (
        clip(extent, extent.logical..part.start),
        clip(extent, part.end..extent.end()),
    )
}

fn require_extents(inode: &Inode) -> Result {
    match inode.has_extents() {
        true => Ok(()),
        false => Err(Error::Unsupported),
    }
}
