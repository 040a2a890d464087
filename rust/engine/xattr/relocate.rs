// SPDX-License-Identifier: GPL-2.0

//! Moving a block of attributes, so that the inodes which shared it share its copy.

use super::block::{read, release, Attributes, REPLACE_CREDITS};
use crate::engine::volume::counters::Claim;
use crate::engine::{Credits, Inode, Result, Store, Transaction, Volume};
use crate::ondisk::xattr::XattrBlock;
use crate::ondisk::{Block, Structure};
use crate::runtime::Vec;

/// Journal credits for [`BlockCopy::share`] and [`BlockCopy::give`] together, without the inode: as
/// for replacing the block.
pub const MOVE_CREDITS: Credits = REPLACE_CREDITS;

/// The most inodes that ext4 lets share a block.
const MOST_SHARERS: u32 = 1024;

/// The contents of an inode's block. Its attributes stay as they are for as long as this lives.
pub struct BlockCopy {
    /// Where the block is.
    pub block: Block,
    bytes: Vec<u8>,
}

impl BlockCopy {
    /// Copies the block of `inode`, if it has one.
    pub fn of<S: Store>(volume: &Volume<S>, inode: &Inode) -> Result<Option<Self>> {
        let Some(stored) = read(volume, inode)? else {
            return Ok(None);
        };
        let (block, mut bytes) = (stored.block(), Vec::new());
        bytes.reserve(volume.geometry().block_size())?;
        bytes.extend_from_slice(&stored.bytes())?;
        Ok(Some(Self { block, bytes }))
    }

    /// Whether another inode has the block too.
    pub fn is_shared(&self) -> bool {
        XattrBlock::new(&*self.bytes).refcount() > 1
    }

    /// Counts one more sharer of the block of `peer`, if that is another with the same attributes.
    ///
    /// The caller's lock on `peer` keeps it from taking the block for its own meanwhile.
    pub fn share<S: Store>(&self, tx: &Transaction<'_, S>, peer: &Inode) -> Result<Option<Block>> {
        let Some(theirs) = read(tx, peer)?.filter(|theirs| theirs.block() != self.block) else {
            return Ok(None);
        };
        let _lock = tx.xattr_sharing.lock(theirs.block());
        let (own, bytes) = (XattrBlock::new(&*self.bytes), theirs.bytes());
        let other = XattrBlock::new(&*bytes);
        let mut entries = other.table().entries();
        let is_same = own.table().entries().all(|entry| {
            (entries.next()).is_some_and(|it| it.key() == entry.key() && it.value == entry.value)
        }) && entries.next().is_none();
        let sharers = other.refcount();
        drop(entries);
        drop(bytes);
        if !is_same || sharers >= MOST_SHARERS {
            return Ok(None);
        }
        let counted = XattrBlock::new(&mut *tx.edit(&theirs)?).set_refcount(sharers + 1);
        counted.map_err(|flaw| tx.damaged(Structure::XattrBlock, theirs.block(), flaw))?;
        Ok(Some(theirs.block()))
    }

    /// Gives `inode` the block that [`BlockCopy::share`] returned, or else a new one.
    ///
    /// The caller stores the inode. Only a new block can be refused, and then nothing has changed.
    pub fn give<S: Store>(
        &self,
        tx: &Transaction<'_, S>,
        inode: &mut Inode,
        shared: Option<Block>,
    ) -> Result {
        let block = match shared {
            Some(block) => {
                inode.charge(tx.geometry(), 1);
                block
            }
            None => {
                let block = tx.allocate_metadata(inode, None, Claim::Ordinary)?;
                let fresh = tx.get_create_access(block, Attributes(block))?;
                let mut bytes = tx.edit(&fresh)?;
                bytes.copy_from_slice(&self.bytes);
                let counted = XattrBlock::new(&mut *bytes).set_refcount(1);
                drop(bytes);
                counted.map_err(|flaw| tx.damaged(Structure::XattrBlock, block, flaw))?;
                block
            }
        };
        release(tx, inode)?;
        inode.record.xattr_block = Some(block);
        Ok(())
    }
}
