// SPDX-License-Identifier: GPL-2.0

//! Giving an inode another name, taking one away, and the counts that go with it.

use super::{add_entry, store_changed, store_modified};
use crate::engine::{dir, orphans, Error, Inode, Result, Store, Transaction, Volume};
use crate::ondisk::features::Feature;
use crate::ondisk::inode::{Timestamp, MAX_LINKS};
use crate::ondisk::name::Name;
use crate::ondisk::Flaw;

/// The link count of a directory that has had too many subdirectories to count.
const UNCOUNTED: u16 = 1;

/// The link count of a directory without subdirectories: its name and its `.`.
pub(super) const CHILDLESS: u16 = 2;

/// Refuses a directory that has been removed.
pub(super) fn check_alive(dir: &Inode) -> Result {
    match dir.record.links {
        0 => Err(Error::NotFound),
        _ => Ok(()),
    }
}

/// The link count of `dir` with one more subdirectory.
pub(super) fn with_subdirectory<S: Store>(vol: &Volume<S>, dir: &Inode) -> Result<u16> {
    match dir.record.links {
        UNCOUNTED => Ok(UNCOUNTED),
        links @ ..MAX_LINKS => Ok(links + 1),
        _ if vol.geometry().has(Feature::DIR_NLINK) && dir::is_indexed(vol, dir) => Ok(UNCOUNTED),
        _ => Err(Error::TooManyLinks),
    }
}

/// The link count of `dir` with one subdirectory fewer.
pub(super) fn without_subdirectory<S: Store>(vol: &Volume<S>, dir: &Inode) -> Result<u16> {
    match dir.record.links {
        UNCOUNTED => Ok(UNCOUNTED),
        0 | CHILDLESS => Err(vol.damaged_inode(dir.ino, Flaw::LinkCount)),
        links => Ok(links - 1),
    }
}

/// Checks that `inode` can lose a name: it counts one and, if it is a directory, is empty.
pub(super) fn check_removable<S: Store>(vol: &Volume<S>, inode: &Inode) -> Result {
    let (is_dir, links) = (inode.record.is_dir(), inode.record.links);
    if is_dir && !dir::is_empty(vol, inode)? {
        return Err(Error::NotEmpty);
    }
    if links == 0 || (is_dir && links > CHILDLESS) {
        return Err(vol.damaged_inode(inode.ino, Flaw::LinkCount));
    }
    Ok(())
}

/// Counts the loss of the name that `inode` had in `dir`, and stores `inode`.
pub(super) fn lose_name<S: Store>(
    tx: &Transaction<'_, S>,
    dir: &mut Inode,
    inode: &mut Inode,
    now: Timestamp,
) -> Result {
    inode.record.links = match inode.record.is_dir() {
        true => 0,
        false => inode.record.links.saturating_sub(1),
    };
    if inode.record.links == 0 {
        orphans::add(tx, inode)?;
        dir.child_removed(inode.ino);
    }
    store_changed(tx, inode, now)
}

/// Gives `inode`, which is not a directory, a name in `dir`. With no links, it stops being an orphan.
pub fn link<'n, S: Store>(
    tx: &Transaction<'_, S>,
    dir: &mut Inode,
    name: impl Into<Name<'n>>,
    inode: &mut Inode,
    now: Timestamp,
) -> Result {
    check_alive(dir)?;
    if inode.record.is_dir() {
        return Err(Error::Invalid);
    }
    if inode.record.links >= MAX_LINKS {
        return Err(Error::TooManyLinks);
    }
    tx.pin_inode(dir)?;
    tx.pin_inode(inode)?;
    orphans::pin(tx, inode)?;
    add_entry(tx, dir, name.into(), inode)?;
    inode.record.links += 1;
    if inode.record.links == 1 {
        orphans::remove(tx, inode)?;
    }
    store_changed(tx, inode, now)?;
    store_modified(tx, dir, now)
}

/// Removes a name of `inode`, which is not a directory. Without a name it becomes an orphan.
pub fn unlink<'n, S: Store>(
    tx: &Transaction<'_, S>,
    dir: &mut Inode,
    name: impl Into<Name<'n>>,
    inode: &mut Inode,
    now: Timestamp,
) -> Result {
    if inode.record.is_dir() {
        return Err(Error::Invalid);
    }
    tx.pin_inode(dir)?;
    tx.pin_inode(inode)?;
    check_removable(tx, inode)?;
    dir::remove(tx, dir, name, inode.ino)?;
    lose_name(tx, dir, inode, now)?;
    store_modified(tx, dir, now)
}

/// Removes the empty directory `inode`, which becomes an orphan.
pub fn rmdir<'n, S: Store>(
    tx: &Transaction<'_, S>,
    dir: &mut Inode,
    name: impl Into<Name<'n>>,
    inode: &mut Inode,
    now: Timestamp,
) -> Result {
    if !inode.record.is_dir() {
        return Err(Error::Invalid);
    }
    tx.pin_inode(dir)?;
    tx.pin_inode(inode)?;
    check_removable(tx, inode)?;
    let links = without_subdirectory(tx, dir)?;
    dir::remove(tx, dir, name, inode.ino)?;
    dir.record.links = links;
    lose_name(tx, dir, inode, now)?;
    store_modified(tx, dir, now)
}
