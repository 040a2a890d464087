// SPDX-License-Identifier: GPL-2.0

//! Values that `ea_inode` keeps in the contents of an inode of their own.

use crate::engine::map::{self, Mapping};
use crate::engine::store::Buffer;
use crate::engine::{Inode, Result, Store, Volume};
use crate::ondisk::inode::flags;
use crate::ondisk::{BlockRange, FileBlock, Flaw, Ino, Seed, Structure};

/// Fills `value` from `holder`, to which an attribute of `owner` points.
pub(super) fn read<S: Store>(
    volume: &Volume<S>,
    owner: &Inode,
    holder: Ino,
    value: &mut [u8],
) -> Result {
    let (geometry, inode) = (volume.geometry(), volume.load_inode(holder)?);
    let (record, size) = (&inode.record, geometry.block_size());
    let damaged = |flaw| volume.damaged_inode(holder, flaw);
    let fits = record.maps_blocks() && record.size == value.len() as u64;
    if !fits || !record.has_flag(flags::EA_INODE) {
        return Err(damaged(Flaw::XattrValue));
    }
    let count = value.len().div_ceil(size) as u64;
    let (mut pieces, mut next) = (value.chunks_mut(size), 0);
    while next < count {
        let Mapping::Mapped(extent) = map::lookup(volume, &inode, FileBlock(next as u32))? else {
            return Err(damaged(Flaw::XattrValue));
        };
        let run = BlockRange::new(extent.start, u64::from(extent.len).clamp(1, count - next));
        volume.store().prefetch(run);
        for (block, piece) in run.blocks().zip(&mut pieces) {
            let buffer = volume.store().read(block);
            let buffer = volume.watch_read(holder, Structure::XattrBlock, block, buffer)?;
            (piece.iter_mut().zip(buffer.bytes().iter())).for_each(|(to, from)| *to = *from);
        }
        next += run.len;
    }
    // Lustre's holders name their owner in place of a checksum, which others keep in `atime`.
    let names_owner =
        record.mtime.seconds as u32 == owner.ino.0 && record.generation == owner.record.generation;
    let agrees = |seed: Seed| seed.feed(value).0 == record.atime.seconds as u32;
    match names_owner || geometry.seed().is_none_or(agrees) {
        true => Ok(()),
        false => Err(damaged(Flaw::Checksum)),
    }
}
