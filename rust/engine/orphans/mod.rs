// SPDX-License-Identifier: GPL-2.0

//! Orphans: the inodes to delete, or to cut down to their size, after a crash.
//!
//! They go in the orphan file between [`begin_writing`] and [`end_writing`], if the volume has one
//! with room, and otherwise on the superblock's list.

pub(super) mod file;
pub(super) mod list;

use super::{Credits, Inode, OpenVolume, Result, Store, Transaction, Volume};
use crate::ondisk::superblock::Superblock;

/// Journal credits for [`add`] or [`remove`], without the inode: a block of the orphan file, or the
/// superblock and the slot of the previous inode on the list.
pub const CREDITS: Credits = Credits::blocks(2);

/// Where an inode is recorded as an orphan.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Place {
    File(file::Slot),
    List(list::Member),
}

/// What a volume remembers about its orphans.
pub(super) struct Orphans {
    pub(super) file: file::OrphanFile,
    pub(super) list: list::List,
}

impl Orphans {
    pub(super) fn new(superblock: &Superblock) -> Result<Self> {
        Ok(Self {
            file: file::OrphanFile::new(superblock)?,
            list: list::List::new()?,
        })
    }
}

impl Inode {
    /// Whether [`add`] has recorded the inode.
    pub fn is_orphan(&self) -> bool {
        self.orphan.is_some()
    }
}

/// Makes `inode` an orphan, unless it is one. The caller stores it.
pub fn add<S: Store>(tx: &Transaction<'_, S>, inode: &mut Inode) -> Result {
    if inode.orphan.is_none() {
        inode.orphan = Some(match file::add(tx, inode.ino)? {
            Some(slot) => Place::File(slot),
            None => Place::List(list::add(tx, inode.ino)?),
        });
    }
    Ok(())
}

/// Pins what [`remove`] reads, if `inode` is an orphan.
pub fn pin<S: Store>(tx: &Transaction<'_, S>, inode: &Inode) -> Result {
    match inode.orphan {
        Some(Place::File(slot)) => file::pin(tx, slot),
        Some(Place::List(member)) => list::pin(tx, member),
        None => Ok(()),
    }
}

/// Undoes [`add`], if `inode` is an orphan. The caller stores it.
pub fn remove<S: Store>(tx: &Transaction<'_, S>, inode: &mut Inode) -> Result {
    match inode.orphan {
        Some(Place::File(slot)) => file::remove(tx, slot)?,
        Some(Place::List(member)) => list::remove(tx, inode.ino, member)?,
        None => return Ok(()),
    }
    inode.orphan = None;
    inode.record.dtime = 0;
    Ok(())
}

/// Says in `superblock` that the orphan file is in use, which spares [`begin_writing`] a commit.
pub fn mark_in_use(superblock: &mut Superblock) {
    if superblock.orphan_file_ino().is_some() {
        superblock.set_orphan_present(true);
    }
}

/// Puts the orphan file to use, and says so in the superblock. Nobody else uses the volume yet.
pub fn begin_writing<S: Store>(volume: &OpenVolume<S>) -> Result {
    let Some(file) = file::load(volume)? else {
        return Ok(());
    };
    if !volume.superblock(Superblock::orphan_present)? {
        volume.transact(Credits::blocks(1), |tx| {
            tx.edit_superblock(|superblock| superblock.set_orphan_present(true))
        })?;
    }
    file::open(volume, &file)
}

/// Undoes [`begin_writing`], and writes the superblock in place with `change` made too.
///
/// The superblock keeps its mark if the file still has entries. The journal is empty.
pub fn end_writing<S: Store>(volume: &Volume<S>, change: impl FnOnce(&mut Superblock)) -> Result {
    let is_empty = volume.orphans.file.close();
    volume.write_superblock(|superblock| {
        if is_empty {
            superblock.set_orphan_present(false);
        }
        change(superblock);
    })
}
