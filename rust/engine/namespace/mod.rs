// SPDX-License-Identifier: GPL-2.0

//! Whole operations on names: creating, linking, removing and renaming.
//!
//! The caller has locked the inodes that it lends. Unlike the rest of the engine, these operations
//! store every inode that they change. A refusal leaves names, link counts and times as they were.

mod create;
mod links;
mod rename;
mod symlink;

pub use create::{create, create_with, Prepare};
pub use links::{link, rmdir, unlink};
pub use rename::{rename, rename_with, Rename, Target};
pub use symlink::read_link;

use super::inode::STORE_CREDITS;
use super::{dir, orphans, Credits, Inode, Result, Store, Transaction, Volume};
use crate::ondisk::inode::Timestamp;
use crate::ondisk::name::Name;

/// Journal credits for any operation here, apart from the work of a [`Prepare`].
pub fn credits<S: Store>(vol: &Volume<S>) -> Credits {
    let (create, rename) = (create_credits(vol), rename_credits(vol));
    Credits {
        blocks: create.blocks.max(rename.blocks),
        revokes: create.revokes.max(rename.revokes),
    }
}

/// Journal credits for [`create()`]: an inode, the first block of a directory or a link, and a name.
/// Undoing it changes the same blocks again, and revokes that first block.
pub fn create_credits<S: Store>(vol: &Volume<S>) -> Credits {
    vol.inode_credits() + dir::INIT_CREDITS + Credits::revokes(1) + link_credits(vol)
}

/// Journal credits for [`link`]: a directory entry, the orphan entry of an `O_TMPFILE`, and both
/// inodes.
pub fn link_credits<S: Store>(vol: &Volume<S>) -> Credits {
    dir::add_credits(vol) + orphans::CREDITS + STORE_CREDITS.times(2)
}

/// Journal credits for [`unlink`] or [`rmdir`]: a directory entry, an orphan entry, and both
/// inodes.
pub fn unlink_credits<S: Store>(vol: &Volume<S>) -> Credits {
    dir::remove_credits(vol) + orphans::CREDITS + STORE_CREDITS.times(2)
}

/// Journal credits for [`rename()`]: the new name as for a link; the old name, which is removed or
/// given to a whiteout's new inode; the `..` entry; and the other two inodes.
pub fn rename_credits<S: Store>(vol: &Volume<S>) -> Credits {
    let mut old_name = dir::remove_credits(vol);
    old_name.blocks = old_name.blocks.max(vol.inode_credits().blocks + 2);
    link_credits(vol) + old_name + dir::RETARGET_CREDITS + STORE_CREDITS.times(2)
}

/// Stores a directory whose entries have changed.
fn store_modified<S: Store>(tx: &Transaction<'_, S>, dir: &mut Inode, now: Timestamp) -> Result {
    dir.record.mtime = now;
    dir::drop_full_table(dir);
    store_changed(tx, dir, now)
}

/// Stores an inode whose names have changed.
fn store_changed<S: Store>(tx: &Transaction<'_, S>, inode: &mut Inode, now: Timestamp) -> Result {
    inode.record.ctime = now;
    tx.store_inode(inode)
}

/// Adds an entry, and stores the directory if it grew before the entry was refused.
fn add_entry<S: Store>(
    tx: &Transaction<'_, S>,
    dir: &mut Inode,
    name: Name<'_>,
    inode: &Inode,
) -> Result {
    let before = (dir.record.size, dir.record.sectors);
    match dir::add(tx, dir, name, inode.into()) {
        Err(error) if !error.is_failure() && before != (dir.record.size, dir.record.sectors) => {
            tx.store_inode(dir).and(Err(error))
        }
        outcome => outcome,
    }
}
