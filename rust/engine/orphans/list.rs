// SPDX-License-Identifier: GPL-2.0

//! The list of orphans that starts in the superblock and runs through each inode's `dtime`.
//!
//! Taking an inode off changes the link of another, whose in-core copy is out of reach. A link
//! therefore lives only in the inode's slot, and storing a listed inode leaves it as it is.

use crate::engine::inode::slot;
use crate::engine::{Result, Store, Transaction};
use crate::ondisk::inode::{set_stored_dtime, stored_dtime};
use crate::ondisk::superblock::Superblock;
use crate::ondisk::{Flaw, Ino};
use crate::runtime::{mutex, Mutex, Vec};

/// The listed inodes that are in core, with the head last. The lock covers every link.
pub(in crate::engine) struct List(Mutex<Vec<Ino>>);

impl List {
    pub(super) fn new() -> Result<Self> {
        Ok(Self(mutex!(Vec::new())?))
    }

    /// Takes charge of the head that an earlier mount left.
    pub(in crate::engine) fn adopt(&self, head: Ino) -> Result {
        let mut members = self.0.lock();
        members.truncate(0);
        Ok(members.push(head)?)
    }

    /// Forgets a head that could not be finished.
    pub(in crate::engine) fn disown(&self) {
        self.0.lock().truncate(0);
    }
}

fn link<S: Store>(tx: &Transaction<'_, S>, ino: Ino, next: Option<Ino>) -> Result {
    let block = tx.inode_slot(ino)?;
    let linked = set_stored_dtime(&mut tx.edit(&block)?, next.map_or(0, |next| next.0));
    linked.map_err(|flaw| tx.damaged_inode(ino, flaw))
}

pub(super) fn add<S: Store>(tx: &Transaction<'_, S>, ino: Ino) -> Result {
    let mut members = tx.orphans.list.0.lock();
    members.reserve(1)?;
    link(tx, ino, tx.superblock(Superblock::last_orphan)?)?;
    tx.edit_superblock(|superblock| superblock.set_last_orphan(Some(ino)))?;
    Ok(members.push(ino)?)
}

/// Pins the slot that links to `ino`. One that comes to do so later is in the running commit.
pub(super) fn pin<S: Store>(tx: &Transaction<'_, S>, ino: Ino) -> Result {
    let members = tx.orphans.list.0.lock();
    let position = members.iter().rposition(|&member| member == ino);
    let previous = position.and_then(|position| members.get(position + 1));
    previous.map_or(Ok(()), |&previous| tx.pin(&tx.inode_slot(previous)?))
}

pub(super) fn remove<S: Store>(tx: &Transaction<'_, S>, ino: Ino) -> Result {
    let mut members = tx.orphans.list.0.lock();
    let position = members.iter().rposition(|&member| member == ino);
    let position = position.ok_or_else(|| tx.damaged_inode(ino, Flaw::NoSuchEntry))?;
    let next = stored_dtime(slot(tx.geometry(), &tx.inode_slot(ino)?.bytes(), ino));
    let next = (next != 0).then_some(Ino(next));
    match members.get(position + 1) {
        Some(&previous) => link(tx, previous, next)?,
        None => tx.edit_superblock(|superblock| superblock.set_last_orphan(next))?,
    }
    members.remove(position);
    Ok(())
}
