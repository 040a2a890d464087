// SPDX-License-Identifier: GPL-2.0

//! The contents of a quota file, which go through the block cache and the journal as metadata does.
//!
//! What they mean is for the kernel's quota code to know. A quota file grows, and never shrinks.

use core::ops::{ControlFlow, Range};

use crate::engine::alloc::blocks::{Contents, GROUP_CREDITS};
use crate::engine::buffer::{Editable, Metadata, Verifier};
use crate::engine::inode::STORE_CREDITS;
use crate::engine::map::{self, Extent, Item, Mapping};
use crate::engine::store::Buffer;
use crate::engine::volume::counters::Claim;
use crate::engine::{Credits, Error, Inode, Result, Store, Transaction, Volume};
use crate::ondisk::{Block, FileBlock, Flaw, Geometry, Structure};

/// The most blocks that an id's entry adds to a file: three of the tree, and one of entries.
const NEW_BLOCKS: u32 = 4;

/// Journal credits for changing or removing an entry: the header, the four levels of the tree, the
/// block of entries and its two neighbours on the list of those with room, and the inode.
pub const REWRITE_CREDITS: Credits = Credits::blocks(8).and(STORE_CREDITS);

/// Journal credits for adding an entry. So few new extents at the end split one leaf at most.
pub fn insert_credits<S: Store>(volume: &Volume<S>) -> Credits {
    let new_block = GROUP_CREDITS + Credits::blocks(1);
    REWRITE_CREDITS + new_block.times(NEW_BLOCKS) + map::step_credits(volume)
}

/// A block of a quota file. It has no checksum.
#[derive(Clone, Copy)]
struct QuotaBlock;

impl Verifier for QuotaBlock {
    fn structure(&self) -> Structure {
        Structure::QuotaBlock
    }

    fn identity(&self) -> u32 {
        0
    }

    fn verify(&self, _: &Geometry, _: &[u8]) -> core::result::Result<(), Flaw> {
        Ok(())
    }
}

impl Editable for QuotaBlock {
    fn set_checksum(&self, _: &Geometry, _: &mut [u8]) {}
}

fn lookup<S: Store>(volume: &Volume<S>, file: &Inode, offset: u64) -> Result<(FileBlock, Mapping)> {
    let block = u32::try_from(offset >> volume.geometry().block_bits());
    let block = block.map(FileBlock).map_err(|_| Error::TooBig)?;
    Ok((block, map::lookup(volume, file, block)?))
}

/// The part of its block that up to `len` bytes from `offset` on take.
fn span(geometry: &Geometry, offset: u64, len: usize) -> Range<usize> {
    let start = (offset % geometry.block_size() as u64) as usize;
    start..start.saturating_add(len).min(geometry.block_size())
}

fn copy(to: &mut [u8], from: &[u8]) {
    to.iter_mut().zip(from).for_each(|(to, from)| *to = *from);
}

/// The block that holds the byte `offset`, unless that is a hole or unwritten.
pub fn block_at<S: Store>(
    volume: &Volume<S>,
    file: &Inode,
    offset: u64,
) -> Result<Option<S::Buffer>> {
    Ok(match lookup(volume, file, offset)?.1 {
        Mapping::Mapped(extent) if !extent.unwritten => {
            Some(volume.read_for(file.ino, extent.start, QuotaBlock)?.buffer)
        }
        _ => None,
    })
}

/// Fills `out` from `offset` on, and returns how many bytes of it the file has.
pub fn read<S: Store>(
    volume: &Volume<S>,
    file: &Inode,
    offset: u64,
    out: &mut [u8],
) -> Result<usize> {
    let len = (file.record.size.saturating_sub(offset)).min(out.len() as u64) as usize;
    let mut done = 0;
    while done < len {
        let at = offset + done as u64;
        let span = span(volume.geometry(), at, len - done);
        let part = out.get_mut(done..done + span.len()).unwrap_or_default();
        done += span.len();
        match block_at(volume, file, at)? {
            Some(block) => copy(part, block.bytes().get(span).unwrap_or_default()),
            None => part.fill(0),
        }
    }
    Ok(len)
}

/// Writes `bytes` at `offset` of a file, in the `block` that holds them all. It reads nothing.
pub fn overwrite<S: Store>(
    tx: &Transaction<'_, S>,
    block: &S::Buffer,
    offset: u64,
    bytes: &[u8],
) -> Result {
    let span = span(tx.geometry(), offset, bytes.len());
    if span.len() < bytes.len() {
        return Err(Error::Invalid);
    }
    let block = Metadata::<S, _> {
        buffer: block.clone(),
        verifier: QuotaBlock,
    };
    copy(tx.edit(&block)?.get_mut(span).unwrap_or_default(), bytes);
    Ok(())
}

/// Writes `bytes` at `offset`, and stores the inode if the file has grown.
pub fn write<S: Store>(
    tx: &Transaction<'_, S>,
    file: &mut Inode,
    mut offset: u64,
    mut bytes: &[u8],
) -> Result {
    while !bytes.is_empty() {
        let (part, rest) = bytes.split_at(span(tx.geometry(), offset, bytes.len()).len());
        let end = offset + part.len() as u64;
        let block = block_at(tx, file, offset)?;
        let grows = block.is_none() || end > file.record.size;
        if grows {
            tx.pin_inode(file)?;
        }
        let block = block.map_or_else(|| add_block(tx, file, offset), Ok)?;
        overwrite(tx, &block, offset, part)?;
        if grows {
            file.record.size = file.record.size.max(end);
            tx.store_inode(file)?;
        }
        (offset, bytes) = (end, rest);
    }
    Ok(())
}

/// Gives the file a written block of zeros for the byte `offset`. A refusal changes nothing.
fn add_block<S: Store>(
    tx: &Transaction<'_, S>,
    file: &mut Inode,
    offset: u64,
) -> Result<S::Buffer> {
    let (logical, mapping) = lookup(tx, file, offset)?;
    let extent = |start| Extent {
        logical,
        start,
        len: 1,
        unwritten: false,
    };
    let start = match mapping {
        Mapping::Mapped(Extent { start, .. }) => {
            map::replace(tx, file, extent(start)).map(|()| start)
        }
        Mapping::Hole { .. } => {
            // A volume that is full for files still has room for a new owner's entry.
            let start = tx.allocate_metadata(file, goal(tx, file, logical), Claim::Delayed)?;
            let inserted = map::insert(tx, file, extent(start));
            if inserted.is_err_and(|error| !error.is_failure()) {
                // The journal has not seen the block, so there is nothing to revoke.
                tx.free_blocks(file, extent(start).range(), Contents::Data)?;
            }
            inserted.map(|()| start)
        }
    };
    Ok(tx.get_create_access(start?, QuotaBlock)?.buffer)
}

/// The block that would continue the extent before `logical`.
fn goal<S: Store>(volume: &Volume<S>, file: &Inode, logical: FileBlock) -> Option<Block> {
    match map::lookup(volume, file, FileBlock(logical.0.checked_sub(1)?)) {
        Ok(Mapping::Mapped(extent)) => Some(extent.start.plus(1)),
        _ => None,
    }
}

/// Has the cache take what `read` finds on the device, for each block of `file` that it has.
///
/// Programs write a quota file past that cache while it is not in use. The journal holds none of it.
pub fn refresh<S: Store, B: core::ops::Deref<Target = [u8]>>(
    volume: &Volume<S>,
    file: &Inode,
    read: impl Fn(Block) -> Result<B>,
) -> Result {
    map::for_each(volume, file, FileBlock(0)..FileBlock::END, |item| {
        if let Item::Extent(extent) = item {
            for block in (extent.range().blocks()).filter(|&it| volume.store().is_cached(it)) {
                volume.refresh_cached(block, &read(block)?);
            }
        }
        Ok(ControlFlow::Continue(()))
    })
}
