// SPDX-License-Identifier: GPL-2.0

//! Making new inodes.

use super::links::{check_alive, with_subdirectory, CHILDLESS};
use super::{add_entry, store_modified, symlink};
use crate::engine::inode::Record;
use crate::engine::{dir, map, orphans, xattr, Error, Inode, Result, Store, Transaction};
use crate::ondisk::extent::empty_root;
use crate::ondisk::inode::{flags, FileType, Timestamp};
use crate::ondisk::name::Name;
use crate::ondisk::FileBlock;
use crate::runtime::{unboxed, Boxed};

/// Gives a new inode its xattrs, after its first store and before it has a name.
///
/// The caller adds the credits for that, and for [`xattr::release`].
pub type Prepare<'a, S> = &'a mut dyn FnMut(&Transaction<'_, S>, &mut Inode) -> Result;

/// Makes an inode from `record` and names it in `dir`; without a name it is an orphan.
///
/// The caller has set the mode, owners, times, generation, device number and `ENCRYPT`. `target` is for a
/// symbolic link.
pub fn create<S: Store>(
    tx: &Transaction<'_, S>,
    dir: &mut Inode,
    name: Option<&[u8]>,
    record: Record,
    target: Option<&[u8]>,
    now: Timestamp,
) -> Result<Inode> {
    create_with(tx, dir, name.map(Name::from), record, target, now, None).map(unboxed)
}

/// Like [`create`], with a say for `prepare`. If that refuses, the inode is undone.
pub fn create_with<S: Store>(
    tx: &Transaction<'_, S>,
    dir: &mut Inode,
    name: Option<Name<'_>>,
    mut record: Record,
    target: Option<&[u8]>,
    now: Timestamp,
    prepare: Option<Prepare<'_, S>>,
) -> Result<Boxed<Inode>> {
    let Some(name) = name else {
        if record.is_dir() {
            return Err(Error::Invalid);
        }
        record.links = 0;
        let mut inode = make(tx, dir, None, record, target, prepare)?;
        let added = orphans::add(tx, &mut inode);
        undo_if_refused(tx, dir, &mut inode, added)?;
        tx.store_inode(&mut inode)?;
        return Ok(inode);
    };
    check_alive(dir)?;
    tx.pin_inode(dir)?;
    dir::check_name(name.bytes)?;
    let dir_links;
    (record.links, dir_links) = match record.is_dir() {
        true => (CHILDLESS, with_subdirectory(tx, dir)?),
        false => (1, dir.record.links),
    };
    let mut inode = make(tx, dir, Some(name), record, target, prepare)?;
    let added = add_entry(tx, dir, name, &inode);
    undo_if_refused(tx, dir, &mut inode, added)?;
    dir.record.links = dir_links;
    store_modified(tx, dir, now)?;
    Ok(inode)
}

/// Allocates, fills and stores an inode that is about to be given `name` in `dir`.
#[inline(never)]
pub(super) fn make<S: Store>(
    tx: &Transaction<'_, S>,
    dir: &mut Inode,
    name: Option<Name<'_>>,
    mut record: Record,
    target: Option<&[u8]>,
    prepare: Option<Prepare<'_, S>>,
) -> Result<Boxed<Inode>> {
    let geometry = tx.geometry();
    let file_type = record.file_type().ok_or(Error::Invalid)?;
    if (file_type == FileType::Symlink) != target.is_some() {
        return Err(Error::Invalid);
    }
    target.map_or(Ok(()), |target| {
        symlink::check_target(geometry, &record, target)
    })?;
    (record.size, record.sectors) = (0, 0);
    record.flags |= flags::inherit(dir.record.flags, file_type);
    if matches!(file_type, FileType::Regular | FileType::Directory) {
        record.flags |= flags::EXTENTS;
        record.i_block = empty_root();
    }
    let neighbour = match name {
        Some(name) if dir.wants_neighbour() => dir::neighbour(tx, dir, name)?,
        _ => None,
    };

    let account = tx.account_for(&record)?;
    let ino = tx.allocate_inode(dir, neighbour, file_type == FileType::Directory)?;
    let mut inode = Inode::boxed(geometry, ino, record)?;
    if file_type != FileType::Directory {
        inode.locality = dir.locality.clone();
    }
    let admitted = tx.admit_inode(&mut inode, account);
    undo_if_refused(tx, dir, &mut inode, admitted)?;
    tx.fill_slot(&mut inode)?;
    let filled = match target {
        Some(target) => symlink::write_target(tx, &mut inode, target),
        None if file_type == FileType::Directory => dir::init(tx, &mut inode, dir.ino),
        None => Ok(()),
    };
    let prepared = filled.and_then(|()| prepare.map_or(Ok(()), |prepare| prepare(tx, &mut inode)));
    undo_if_refused(tx, dir, &mut inode, prepared)?;
    if inode.record.size > 0 || inode.record.xattr_block.is_some() {
        tx.store_inode(&mut inode)?;
    }
    Ok(inode)
}

/// Passes `outcome` on, after taking back an inode from [`make`] if it is a refusal.
pub(super) fn undo_if_refused<S: Store>(
    tx: &Transaction<'_, S>,
    dir: &mut Inode,
    inode: &mut Inode,
    outcome: Result,
) -> Result {
    if !outcome.is_err_and(|error| !error.is_failure()) {
        return outcome;
    }
    xattr::release(tx, inode)?;
    if inode.has_extents() {
        while !map::remove(tx, inode, FileBlock(0)..FileBlock::END)? {}
    }
    let is_dir = inode.record.is_dir();
    tx.discount_inode(inode)?;
    inode.record = Record::default();
    tx.fill_slot(inode)?;
    tx.free_inode(inode.ino, is_dir)?;
    dir.child_removed(inode.ino);
    outcome
}
