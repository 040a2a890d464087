// SPDX-License-Identifier: GPL-2.0

//! Contents that lie in the inode, on a volume with `inline_data`.
//!
//! A file moves in whole, before its first block has been allocated. It moves out before any change
//! but a truncation, or an overwrite on a volume that has no block for it.

use super::data;
use crate::engine::alloc::blocks::Contents;
use crate::engine::inode::slot;
use crate::engine::map::Extent;
use crate::engine::{xattr, Error, Inode, Result, Store, Transaction, Volume};
use crate::ondisk::extent::{empty_root, Node};
use crate::ondisk::features::Feature;
use crate::ondisk::inline::{tail, ATTRIBUTE};
use crate::ondisk::inode::{flags, BASE_SIZE, I_BLOCK_SIZE};
use crate::ondisk::{Block, BlockRange, FileBlock, Geometry};
use crate::runtime::Vec;

/// Whether an inode of this volume may have room for `size` bytes. Its attributes can take some.
pub fn may_hold(geometry: &Geometry, size: u64) -> bool {
    geometry.has(Feature::INLINE_DATA)
        && geometry.has(Feature::EXT_ATTR)
        && size <= (I_BLOCK_SIZE + geometry.inode_size() - BASE_SIZE) as u64
}

/// `i_block` and the tail of an inline inode, whatever its size says.
pub(in crate::engine) fn read_all<S: Store>(volume: &Volume<S>, inode: &Inode) -> Result<Vec<u8>> {
    let (geometry, ino) = (volume.geometry(), inode.ino);
    let mut contents = Vec::new();
    contents.reserve(geometry.inode_size())?;
    contents.extend_from_slice(&inode.record.i_block)?;
    let block = volume.inode_slot(ino)?;
    let copied = tail(geometry, slot(geometry, &block.bytes(), ino))
        .map(|tail| contents.extend_from_slice(tail));
    copied.map_err(|flaw| volume.damaged_inode(ino, flaw))??;
    Ok(contents)
}

/// The contents of an inline file or link. If its size is more, the rest is a hole.
pub fn read<S: Store>(volume: &Volume<S>, inode: &Inode) -> Result<Vec<u8>> {
    let mut contents = read_all(volume, inode)?;
    contents.truncate(inode.record.size.min(contents.len() as u64) as usize);
    Ok(contents)
}

/// Replaces the contents of a stored inode that has no blocks. A refusal changes nothing.
pub(in crate::engine) fn write<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    contents: &[u8],
) -> Result {
    let (head, tail) = contents.split_at(contents.len().min(I_BLOCK_SIZE));
    xattr::set_in_slot(tx, inode, ATTRIBUTE, Some(tail))?;
    let record = &mut inode.record;
    record.i_block = core::array::from_fn(|index| head.get(index).copied().unwrap_or(0));
    record.flags = (record.flags & !flags::EXTENTS) | flags::INLINE_DATA;
    record.size = contents.len() as u64;
    Ok(())
}

/// Gives an inline inode an empty extent tree for `fill` to work on, or leaves it as it was.
pub(in crate::engine) fn leave<S: Store, T>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    fill: impl FnOnce(&mut Inode) -> Result<T>,
) -> Result<T> {
    let record = &mut inode.record;
    let before = (record.flags, record.i_block, record.size);
    record.flags = (record.flags & !flags::INLINE_DATA) | flags::EXTENTS;
    record.i_block = empty_root();
    let filled = fill(inode).and_then(|value| {
        xattr::set_in_slot(tx, inode, ATTRIBUTE, None)?;
        Ok(value)
    });
    if filled.is_err() {
        (inode.record.flags, inode.record.i_block, inode.record.size) = before;
    }
    filled
}

/// Whether all that a file has is cached data for its first block.
pub fn is_unplaced(inode: &Inode) -> bool {
    inode.has_extents()
        && !inode.record.has_flag(flags::ENCRYPT)
        && Node::new(&inode.record.i_block).is_empty()
        && inode.delayed.end() == FileBlock(1)
}

/// Moves the whole `contents` of a file that [is unplaced](is_unplaced) into its inode, if they fit.
///
/// It takes the credits of a store, and stores the inode.
pub fn move_in<S: Store>(tx: &Transaction<'_, S>, inode: &mut Inode, contents: &[u8]) -> Result {
    tx.pin_inode(inode)?;
    match write(tx, inode, contents) {
        Err(Error::NoSpace) => return Ok(()),
        written => written?,
    }
    data::forget(tx, inode);
    tx.store_inode(inode)
}

/// Gives an inline file a block, which `write` puts its contents in, and stores the inode.
///
/// `write` waits for the device, since the commit that takes them out of the inode may follow at
/// once. It takes [`data::credits`].
pub fn move_out<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    write: impl FnOnce(Block, &[u8]) -> Result,
) -> Result {
    tx.pin_inode(inode)?;
    let (contents, first) = (read(tx, inode)?, FileBlock(0));
    let left = leave(tx, inode, |inode| {
        if contents.is_empty() {
            return Ok(());
        }
        data::allocate(tx, inode, first..first.plus(1), true)?;
        let data::Part::Mapped(Extent { start, .. }) = data::lookup(tx, inode, first)? else {
            return Err(Error::Io);
        };
        if let Err(error) = tx.attempt(|| write(start, &contents)) {
            tx.free_blocks(inode, BlockRange::new(start, 1), Contents::Data)?;
            return Err(error);
        }
        data::mark_written(tx, inode, 0..contents.len() as u64).map(drop)
    });
    tx.store_inode(inode).and(left)
}

/// Overwrites `bytes` of an inline file from `offset` on, and stores the inode.
///
/// [`Error::NoSpace`] means that they reach beyond what the inode holds.
pub fn overwrite<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    offset: usize,
    bytes: &[u8],
) -> Result {
    tx.pin_inode(inode)?;
    let (mut contents, size) = (read(tx, inode)?, inode.record.size);
    let place = contents.get_mut(offset..offset.saturating_add(bytes.len()));
    place.ok_or(Error::NoSpace)?.copy_from_slice(bytes);
    write(tx, inode, &contents)?;
    inode.record.size = size;
    tx.store_inode(inode)
}

/// Cuts an inline file's contents to at most `size` bytes. The caller sets the size, and stores it.
pub(in crate::engine) fn truncate<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    size: u64,
) -> Result {
    if size == 0 {
        return leave(tx, inode, |_| Ok(()));
    }
    let mut contents = read(tx, inode)?;
    contents.truncate(size.min(contents.len() as u64) as usize);
    write(tx, inode, &contents)
}
