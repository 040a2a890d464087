// SPDX-License-Identifier: GPL-2.0

//! Verity files: where the Merkle tree and the descriptor lie, and how a file gets them.
//!
//! ```text
//! | data | hole up to a multiple of 64 KiB | tree | descriptor, from a new block ... its length |
//! ```
//!
//! The length ends the file's last block. Until the flag is set the file is an orphan and
//! `i_disksize` stays, so after a crash the next mount cuts off all that follows the data.
//!
//! The [lock order](crate::fs) is `i_rwsem`, `invalidate_lock`, a transaction, the `InodeInfo`.

use core::ops::{ControlFlow, Range};

use super::{iomap, writeback};
use crate::engine::file::data;
use crate::engine::inode::STORE_CREDITS;
use crate::engine::map::{self, Item};
use crate::engine::orphans;
use crate::fs::inode::{self, attr};
use crate::fs::{File, Inode, Kinfs, SuperBlock};
use crate::ondisk::features::Feature;
use crate::ondisk::inode::flags;
use crate::ondisk::{FileBlock, Flaw};
use crate::sys::prelude::*;
use crate::sys::sync::Access;
use crate::sys::verity::VerityOps;

/// The bytes of the descriptor's length.
const LENGTH_SIZE: u64 = 4;

/// Frees all that the file has past its end, and makes sure that it is no orphan for that.
fn cut_off(inode: &Inode) -> Result {
    let _invalidating = inode.invalidate_lock(Access::Exclusive);
    attr::shorten(inode, inode.size())
}

fn write(file: &File, position: u64, bytes: &[u8]) -> Result {
    // Writeback may have given blocks to a part of the tree that this write goes on with.
    let written = file.write_past_end(position, bytes);
    writeback::end_append(file.inode()).and(written)
}

fn finish(file: &File, descriptor: &[u8], tree_size: u64) -> Result {
    let inode = file.inode();
    let block_size = 1 << inode.block_bits();
    let start = (inode.tree_start() + tree_size).next_multiple_of(block_size);
    let end = (start + descriptor.len() as u64 + LENGTH_SIZE).next_multiple_of(block_size);
    write(file, start, descriptor)?;
    write(
        file,
        end - LENGTH_SIZE,
        &(descriptor.len() as u32).to_le_bytes(),
    )?;
    inode.write_and_wait(0..u64::MAX)?;
    // Somebody else's wait may have taken the error of a write that left its blocks unwritten.
    let volume = &inode.mount().volume;
    if !data::is_on_disk(volume, &inode.info().read(), inode.tree_start()..end)? {
        return Err(EIO);
    }
    inode::change(inode, orphans::CREDITS + STORE_CREDITS, |tx, core| {
        orphans::pin(tx, core)?;
        if core.record.links > 0 {
            orphans::remove(tx, core)?;
        }
        core.record.flags |= flags::VERITY;
        tx.store_inode(core)
    })
}

impl VerityOps for Kinfs {
    fn has_verity(sb: &SuperBlock) -> bool {
        sb.mount().volume.geometry().has(Feature::VERITY)
    }

    fn follow_features(sb: &SuperBlock) {
        // A superblock that is damaged has been reported, and changes no feature.
        let _ = sb.mount().volume.follow_superblock();
    }

    fn begin_enable(inode: &Inode) -> Result {
        inode.mount().volume.store().check_writable()?;
        iomap::ensure_extents(inode)?;
        inode.wait_for_direct_io();
        // The tree takes the rest of the last block for zeros.
        attr::zero_past_end(inode, inode.tree_start())?;
        inode.write_and_wait(0..u64::MAX)?;
        // The descriptor is found by the last block, so nothing may be preallocated beyond it.
        cut_off(inode)?;
        // A large folio can reach from the data to where the tree goes.
        inode.invalidate_pages_from(inode.tree_start())?;
        inode::change(inode, orphans::CREDITS + STORE_CREDITS, |tx, core| {
            orphans::pin(tx, core)?;
            orphans::add(tx, core)?;
            core.is_enabling_verity = true;
            tx.store_inode(core)
        })
    }

    fn write_tree(file: &File, offset: u64, block: &[u8]) -> Result {
        write(file, file.inode().tree_start() + offset, block)
    }

    fn end_enable(file: &File, descriptor: Option<(&[u8], u64)>) -> Result {
        let inode = file.inode();
        let finished =
            descriptor.map(|(descriptor, tree_size)| finish(file, descriptor, tree_size));
        let undone = match inode.info().has_flag(flags::VERITY) {
            true => Ok(()),
            false => cut_off(inode),
        };
        inode.info().write_unstored().is_enabling_verity = false;
        finished.unwrap_or(undone)
    }

    fn find_descriptor(inode: &Inode) -> Result<Range<u64>> {
        let (volume, bits) = (&inode.mount().volume, inode.block_bits());
        let first = data::blocks_touching(volume.geometry(), &(inode.tree_start()..u64::MAX)).start;
        let (core, mut end) = (inode.info().read(), 0);
        map::for_each(volume, &core, first..FileBlock::END, |item| {
            if let Item::Extent(extent) = item {
                end = u64::from(extent.end().0) << bits;
            }
            Ok(ControlFlow::Continue(()))
        })?;
        let ino = core.ino;
        drop(core);
        let damaged = || Error::from(volume.damaged_inode(ino, Flaw::VerityDescriptor));
        let length_at = end.checked_sub(LENGTH_SIZE).ok_or_else(damaged)?;
        let mut length = [0; LENGTH_SIZE as usize];
        inode.read_past_end(length_at, &mut length)?;
        let length = u64::from(u32::from_le_bytes(length));
        let start = length_at
            .checked_sub(length)
            .map(|start| start >> bits << bits);
        let start = start.filter(|&start| start >= inode.tree_start());
        start.map(|start| start..start + length).ok_or_else(damaged)
    }
}
