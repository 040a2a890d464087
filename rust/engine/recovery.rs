// SPDX-License-Identifier: GPL-2.0

//! Finishing the orphans that an earlier mount left.

use core::ops::ControlFlow;

use super::buffer::Metadata;
use super::file::delete;
use super::inode::STORE_CREDITS;
use super::orphans::file::{self, Page};
use super::orphans::{self, Place, CREDITS};
use super::{map, Error, Inode, OpenVolume, Result, Store, Transaction, Volume};
use crate::ondisk::orphan::OrphanBlock;
use crate::ondisk::superblock::Superblock;
use crate::ondisk::{Block, FileBlock, Flaw, Ino, Structure};
use crate::runtime::atomic::Ordering::Relaxed;
use crate::runtime::{Boxed, Vec};

/// What [`finish_all`] did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Finished {
    /// Inodes that had no links.
    pub deleted: u32,
    /// Inodes that lost their blocks past their size.
    pub truncated: u32,
    /// Damaged or unreadable entries, which were reported and left to e2fsck.
    pub skipped: u32,
}

/// Whether [`finish_all`] may have work to do. Nobody else uses the volume yet.
pub fn has_leftovers<S: Store>(volume: &OpenVolume<S>) -> Result<bool> {
    let listed = volume.superblock(Superblock::last_orphan)?.is_some();
    Ok(listed || volume.orphans.file.leftovers.load(Relaxed))
}

/// Deletes or truncates every orphan. `now` is in seconds since 1970.
///
/// Nobody else uses the volume yet, and no orphan is in core.
pub fn finish_all<S: Store>(volume: &OpenVolume<S>, now: i64) -> Result<Finished> {
    let mut recovery = Recovery {
        volume,
        now,
        finished: Finished::default(),
        missed_a_block: false,
    };
    recovery.finish_list()?;
    let leftovers = &volume.orphans.file.leftovers;
    if leftovers.load(Relaxed) {
        if let Some(file) = file::load(volume)? {
            file::each_page(volume, &file, |page| recovery.finish_page(page))?;
        }
        leftovers.store(recovery.missed_a_block, Relaxed);
    }
    Ok(recovery.finished)
}

/// Makes every orphan an ordinary inode, and returns them for the caller to finish.
///
/// `tx` has no limit on its credits. Nobody else uses the volume yet, and no orphan is in core.
pub(super) fn take_all<S: Store>(tx: &Transaction<'_, S>) -> Result<Vec<Ino>> {
    let mut all = Vec::new();
    // A loop in the list ends too: an inode that has been taken is the end of the list.
    while let Some(head) = tx.superblock(Superblock::last_orphan)? {
        let mut inode = load(tx, head)?;
        inode.orphan = Some(Place::List(tx.orphans.list.adopt(head)?));
        orphans::remove(tx, &mut inode)?;
        tx.store_inode(&mut inode)?;
        all.push(head)?;
    }
    let has_entries = tx.orphans.file.leftovers.load(Relaxed);
    if let Some(file) = file::load(tx)?.filter(|_| has_entries) {
        // The caller's volume may have no readahead.
        map::for_each(tx, &file, FileBlock(0)..FileBlock::END, |item| {
            if let map::Item::Extent(extent) = item {
                tx.store().prefetch(extent.range());
            }
            Ok(ControlFlow::Continue(()))
        })?;
        file::each_page(tx, &file, |page| {
            for &(index, ino) in entries(&page.read(tx)?)?.iter() {
                load(tx, ino)?;
                file::remove(tx, page.leftover(index))?;
                all.push(ino)?;
            }
            Ok(())
        })?;
    }
    Ok(all)
}

/// The entries of a block of the orphan file, each with its index.
fn entries<S: Store>(block: &Metadata<S, Page>) -> Result<Vec<(usize, Ino)>> {
    let mut entries = Vec::new();
    let count = OrphanBlock::new(&*block.bytes()).entries().count();
    entries.reserve(count)?;
    (OrphanBlock::new(&*block.bytes()).entries()).try_for_each(|entry| entries.push(entry))?;
    Ok(entries)
}

fn load<S: Store>(volume: &Volume<S>, ino: Ino) -> Result<Boxed<Inode>> {
    // The root is in memory already, and its copy there would keep the freed blocks.
    if ino == Ino::ROOT || !volume.geometry().is_ordinary_ino(ino) {
        return Err(volume.damaged_inode(ino, Flaw::InodeNumber));
    }
    if !volume.is_allocated(ino)? {
        return Err(volume.damaged_inode(ino, Flaw::FreedTwice));
    }
    volume.load_boxed(ino)
}

struct Recovery<'v, S: Store> {
    volume: &'v OpenVolume<S>,
    now: i64,
    finished: Finished,
    /// A block of the orphan file could not be read, so the next mount has to try again.
    missed_a_block: bool,
}

impl<S: Store> Recovery<'_, S> {
    /// A loop in the list ends too: a finished inode is either free or the end of the list.
    fn finish_list(&mut self) -> Result {
        let volume = self.volume;
        while let Some(head) = volume.superblock(Superblock::last_orphan)? {
            let member = volume.orphans.list.adopt(head)?;
            let finished = self.finish(head, Place::List(member));
            volume.orphans.list.disown();
            if !finished? {
                volume.transact(CREDITS, |tx| {
                    tx.edit_superblock(|superblock| superblock.set_last_orphan(None))
                })?;
            }
        }
        Ok(())
    }

    fn finish_page(&mut self, page: Page) -> Result {
        let place = (Structure::OrphanBlock, page.block());
        let block = page.read(self.volume);
        self.missed_a_block |= matches!(block, Err(Error::Io));
        let Some(block) = self.unless_damaged(place, block)? else {
            return Ok(());
        };
        for &(index, ino) in entries(&block)?.iter() {
            let slot = page.leftover(index);
            if !self.finish(ino, Place::File(slot))? {
                self.volume.transact(CREDITS, |tx| file::remove(tx, slot))?;
            }
        }
        Ok(())
    }

    /// Leaves to e2fsck what is damaged or, at `place` or under it, unreadable.
    fn unless_damaged<T>(
        &mut self,
        place: (Structure, Block),
        result: Result<T>,
    ) -> Result<Option<T>> {
        match result.map_err(|error| self.volume.unreadable(place, error)) {
            Err(Error::Damaged(_)) => {
                self.finished.skipped = self.finished.skipped.saturating_add(1);
                Ok(None)
            }
            other => other.map(Some),
        }
    }

    /// Finishes one orphan, or returns false if it is damaged.
    fn finish(&mut self, ino: Ino, place: Place) -> Result<bool> {
        let outcome = load(self.volume, ino).and_then(|mut inode| {
            inode.orphan = Some(place);
            match inode.record.links {
                0 => self.delete(&mut inode),
                _ => self.truncate(&mut inode),
            }
        });
        let block = self.volume.inode_block(ino).unwrap_or_default();
        Ok((self.unless_damaged((Structure::Inode, block), outcome)?).is_some())
    }

    fn delete(&mut self, inode: &mut Inode) -> Result {
        let (volume, credits) = (self.volume, delete::credits(self.volume));
        while !volume.transact(credits, |tx| delete::step(tx, inode, self.now))? {}
        self.finished.deleted = self.finished.deleted.saturating_add(1);
        Ok(())
    }

    fn truncate(&mut self, inode: &mut Inode) -> Result {
        let volume = self.volume;
        let kept = (inode.record.size).div_ceil(volume.geometry().block_size() as u64);
        let kept = u32::try_from(kept).map_or(FileBlock::END, FileBlock);
        let credits = map::remove_credits(volume) + CREDITS + STORE_CREDITS;
        while inode.is_orphan() {
            volume.transact(credits, |tx| {
                tx.pin_inode(inode)?;
                orphans::pin(tx, inode)?;
                let done = map::remove(tx, inode, kept..FileBlock::END);
                if done == Ok(true) {
                    orphans::remove(tx, inode)?;
                }
                tx.store_inode(inode).and(done)
            })?;
        }
        self.finished.truncated = self.finished.truncated.saturating_add(1);
        Ok(())
    }
}
