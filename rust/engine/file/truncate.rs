// SPDX-License-Identifier: GPL-2.0

//! Shortening a file, in steps that each fit a transaction.

use super::data::{abandon, blocks_within};
use super::inline;
use crate::engine::{map, orphans, Inode, Result, Store, Transaction};

/// Sets `i_disksize` and frees some of the blocks beyond it, and says whether none is left.
///
/// Until then the inode is an orphan, so that a crash leaves the rest to the next mount. After a
/// refusal it is none, and has the size `old`, which covers the blocks that it has kept.
/// It takes [`remove_credits`](super::data::remove_credits).
pub fn step<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    (old, size): (u64, u64),
) -> Result<bool> {
    tx.pin_inode(inode)?;
    orphans::pin(tx, inode)?;
    let beyond = blocks_within(tx.geometry(), &(size..u64::MAX));
    abandon(tx, inode, beyond.clone());
    tx.discard_prealloc(core::mem::take(&mut inode.prealloc));
    let done = match inode.record.is_inline() {
        true => inline::truncate(tx, inode, size).map(|()| true),
        false => map::remove(tx, inode, beyond),
    };
    inode.record.size = match done {
        Ok(_) => size,
        Err(error) if error.is_failure() => return done,
        Err(_) => old.max(inode.record.size),
    };
    if done == Ok(false) {
        orphans::add(tx, inode)?;
    } else if inode.record.links > 0 {
        orphans::remove(tx, inode)?;
    }
    tx.store_inode(inode)?;
    done
}
