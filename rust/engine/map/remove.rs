// SPDX-License-Identifier: GPL-2.0

//! Unmapping and freeing blocks.

use core::ops::Range;

use super::budget::{Budget, Side};
use super::path::Path;
use super::reserve::admit;
use super::splice::fold;
use super::{around, blockmap, clip};
use crate::engine::alloc::blocks::Contents;
use crate::engine::{Error, Inode, Result, Store, Transaction};
use crate::ondisk::inode::FileType;
use crate::ondisk::FileBlock;

/// Takes one step towards freeing all of `range`, from its end, and says whether that is done.
///
/// A refusal leaves a valid mapping, which may have lost some of the blocks. [`Error::NoSpace`] is
/// for a hole in the middle of an extent, or for a file with writes to come on a volume without a
/// free block. A block map can only be cut off: the range must run to [`FileBlock::END`].
pub fn remove<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    range: Range<FileBlock>,
) -> Result<bool> {
    let contents = match inode.record.file_type() {
        Some(FileType::Regular) => Contents::Data,
        _ => Contents::Metadata,
    };
    remove_as(tx, inode, range, contents)
}

/// Like [`remove`], for blocks that hold `contents` whatever the inode's type.
pub(in crate::engine) fn remove_as<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    range: Range<FileBlock>,
    contents: Contents,
) -> Result<bool> {
    if range.is_empty() || !inode.record.maps_blocks() {
        Ok(true)
    } else if inode.has_extents() {
        Ok(remove_extents(tx, inode, range, contents)? && fold(tx, inode)?)
    } else if range.end == FileBlock::END {
        blockmap::truncate(tx, inode, range.start, contents)
    } else {
        Err(Error::Unsupported)
    }
}

fn remove_extents<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    range: Range<FileBlock>,
    contents: Contents,
) -> Result<bool> {
    let mut budget = Budget::new(contents);
    let mut freed_a_leaf = false;
    loop {
        let path =
            tx.attempt(|| Path::boxed(tx, inode, FileBlock(range.end.0.saturating_sub(1))))?;
        let leaf = &path.leaf;
        let in_block = leaf.block().is_some();
        // ext4 tolerates an empty leaf, and it hides the one before it from this search.
        if leaf.len == 0 && in_block {
            if !freed_a_leaf {
                admit(tx, inode, 0)?;
                path.splice(tx, inode, 0..0, [None; 3])?;
            }
            return Ok(false);
        }
        let last = leaf.extent_before(inode, leaf.rank);
        let Some((last, doomed)) = last.and_then(|last| Some((last, clip(last, range.clone())?)))
        else {
            return Ok(true);
        };
        leaf.check_owned(tx, inode, doomed.range())?;
        // Taking the start of an extent from its back would split it for nothing.
        let side = match doomed.logical == last.logical && doomed.end() < last.end() {
            true => Side::Front,
            false => Side::Back,
        };
        let part = budget.take(tx.geometry(), doomed, side);
        let Some(part) = part.filter(|_| !freed_a_leaf) else {
            return Ok(false);
        };
        let (head, tail) = around(last, part.logical..part.end());
        let splits = head.is_some() && tail.is_some();
        freed_a_leaf = in_block && leaf.len == 1 && part == last;
        if splits || freed_a_leaf {
            admit(tx, inode, splits.into())?;
        }
        path.splice(tx, inode, leaf.position()..leaf.rank, [head, None, tail])?;
        tx.free_blocks(inode, part.range(), contents)?;
        if part == doomed && part.logical == range.start {
            return Ok(true);
        }
    }
}
