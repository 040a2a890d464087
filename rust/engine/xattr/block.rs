// SPDX-License-Identifier: GPL-2.0

//! An inode's block of attributes, which ext4 may have shared with other inodes.
//!
//! kinfs never adds a sharer, so a block that has one owner keeps it. A [`Sharing`] lock covers a
//! sharer's leaving up to its last call to the journal; the one left behind may then free the block.

use crate::engine::alloc::blocks::{Contents, GROUP_CREDITS};
use crate::engine::buffer::{Editable, Metadata, Verifier};
use crate::engine::volume::counters::Claim;
use crate::engine::{Credits, Inode, Result, Store, Transaction, Volume};
use crate::ondisk::xattr::{write_block, Entry, XattrBlock};
use crate::ondisk::{Block, BlockRange, Flaw, Geometry, Structure};
use crate::runtime::{mutex, Mutex, MutexGuard, Vec};

/// Journal credits for [`release`]: freeing the block, which covers lowering its `h_refcount`
/// instead.
pub const RELEASE_CREDITS: Credits = GROUP_CREDITS.and(Credits::revokes(1));

/// Journal credits for [`replace`]: releasing the old block, and allocating and writing a new one.
pub(super) const REPLACE_CREDITS: Credits =
    RELEASE_CREDITS.and(GROUP_CREDITS).and(Credits::blocks(1));

const LOCKS: u64 = 31;

/// The locks on the reference counts of blocks, chosen by block number.
pub(in crate::engine) struct Sharing(Vec<Mutex<()>>);

impl Sharing {
    pub(in crate::engine) fn new() -> Result<Self> {
        let mut locks = Vec::new();
        for _ in 0..LOCKS {
            locks.push(mutex!(())?)?;
        }
        Ok(Self(locks))
    }

    pub(super) fn lock(&self, block: Block) -> Option<MutexGuard<'_, ()>> {
        self.0.get((block.0 % LOCKS) as usize).map(Mutex::lock)
    }
}

/// The block of attributes at this place.
#[derive(Clone, Copy)]
pub(super) struct Attributes(pub(super) Block);

impl Verifier for Attributes {
    fn structure(&self) -> Structure {
        Structure::XattrBlock
    }

    fn identity(&self) -> u32 {
        0
    }

    fn verify(&self, geometry: &Geometry, bytes: &[u8]) -> core::result::Result<(), Flaw> {
        XattrBlock::new(bytes).verify(geometry, self.0)
    }
}

impl Editable for Attributes {
    fn set_checksum(&self, geometry: &Geometry, bytes: &mut [u8]) {
        // Every block is long enough for the header.
        let _ = XattrBlock::new(bytes).set_checksum(geometry, self.0);
    }
}

/// The block of `inode`, if it has one.
pub(super) fn read<S: Store>(
    volume: &Volume<S>,
    inode: &Inode,
) -> Result<Option<Metadata<S, Attributes>>> {
    let Some(block) = inode.record.xattr_block else {
        return Ok(None);
    };
    (volume.check_owned(BlockRange::new(block, 1)))
        .map_err(|flaw| volume.damaged_inode(inode.ino, flaw))?;
    volume
        .read_for(inode.ino, block, Attributes(block))
        .map(Some)
}

/// Pins the block of `inode`, if it has one.
pub fn pin<S: Store>(tx: &Transaction<'_, S>, inode: &Inode) -> Result {
    read(tx, inode)?.map_or(Ok(()), |block| tx.pin(&block))
}

/// Gives up the block of `inode`, if it has one, and frees it unless another inode has it too.
pub fn release<S: Store>(tx: &Transaction<'_, S>, inode: &mut Inode) -> Result {
    let Some(block) = read(tx, inode)? else {
        return Ok(());
    };
    let lock = tx.xattr_sharing.lock(block.block());
    let owners = XattrBlock::new(&*block.bytes()).refcount();
    if owners > 1 {
        let counted = XattrBlock::new(&mut *tx.edit(&block)?).set_refcount(owners - 1);
        counted.map_err(|flaw| tx.damaged(Structure::XattrBlock, block.block(), flaw))?;
        inode.refund(tx.geometry(), 1);
    } else {
        drop(lock);
        tx.free_blocks(inode, BlockRange::new(block.block(), 1), Contents::Metadata)?;
    }
    inode.record.xattr_block = None;
    Ok(())
}

/// Gives `inode` a block of its own with `entries`, which fit and are sorted; or none if empty.
pub(super) fn replace<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    entries: &[Entry<'_>],
) -> Result {
    if entries.is_empty() {
        return release(tx, inode);
    }
    let own = read(tx, inode)?.filter(|block| {
        let _lock = tx.xattr_sharing.lock(block.block());
        XattrBlock::new(&*block.bytes()).refcount() == 1
    });
    let block = match own {
        Some(block) => block,
        None => {
            let fresh = tx.allocate_metadata(inode, None, Claim::Ordinary)?;
            release(tx, inode)?;
            inode.record.xattr_block = Some(fresh);
            tx.get_create_access(fresh, Attributes(fresh))?
        }
    };
    let written = write_block(&mut tx.edit(&block)?, entries.iter().copied());
    written.map_err(|flaw| tx.damaged(Structure::XattrBlock, block.block(), flaw))
}
