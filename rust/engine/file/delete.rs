// SPDX-License-Identifier: GPL-2.0

//! Deleting an inode that has no links, in steps that each fit a transaction.

use crate::engine::alloc::inodes::FREE_CREDITS;
use crate::engine::inode::STORE_CREDITS;
use crate::engine::{
    map, orphans, xattr, Credits, Error, Inode, Result, Store, Transaction, Volume,
};
use crate::ondisk::{FileBlock, Flaw, Ino};

/// Journal credits for one [`step`]. The last may be a removal from the extent tree, the release of
/// the xattr block, the orphan entry, the inode, and the freeing of its number.
pub fn credits<S: Store>(volume: &Volume<S>) -> Credits {
    map::remove_credits(volume)
        + xattr::RELEASE_CREDITS
        + orphans::CREDITS
        + STORE_CREDITS
        + FREE_CREDITS
}

/// Frees some of what `inode` has, stores it, and says whether it is gone.
///
/// Between steps it is an orphan, so that a crash leaves the rest to the next mount. `now` is in
/// seconds since 1970.
pub fn step<S: Store>(tx: &Transaction<'_, S>, inode: &mut Inode, now: i64) -> Result<bool> {
    if inode.record.links != 0 {
        return Err(Error::Invalid);
    }
    if inode.ino == Ino::ROOT || !tx.geometry().is_ordinary_ino(inode.ino) {
        return Err(tx.damaged_inode(inode.ino, Flaw::LinkCount));
    }
    tx.pin_inode(inode)?;
    orphans::pin(tx, inode)?;
    xattr::pin(tx, inode)?;
    let removed = map::remove(tx, inode, FileBlock(0)..FileBlock::END);
    if removed != Ok(true) {
        if !removed.is_err_and(Error::is_failure) {
            orphans::add(tx, inode)?;
            tx.store_inode(inode)?;
        }
        return removed;
    }
    xattr::release(tx, inode)?;
    orphans::remove(tx, inode)?;
    if inode.record.is_fast_symlink() {
        // With a size of zero the target would pass for a block map.
        inode.record.i_block.fill(0);
    }
    inode.record.size = 0;
    // e2fsck takes a time that could be an inode number for a link of the orphan list.
    inode.record.dtime = (now as u32).max(tx.geometry().inode_count().saturating_add(1));
    tx.store_inode(inode)?;
    tx.discount_inode(inode)?;
    tx.free_inode(inode.ino, inode.record.is_dir())?;
    Ok(true)
}
