// SPDX-License-Identifier: GPL-2.0

//! One group's inode bitmap, under its lock.

use core::ops::Range;

use super::areas;
use super::block_group::BlockGroup;
use crate::engine::buffer::Metadata;
use crate::engine::inode::UnusedSlots;
use crate::engine::volume::bitmaps::{InodeBitmap, InodeCounts, MarkInode};
use crate::engine::volume::groups::{inodes_opened, Descriptor, GroupInfo};
use crate::engine::{Error, Result, Store, Transaction, Volume};
use crate::ondisk::bitmap;
use crate::ondisk::{Flaw, Group, Ino, Structure};
use crate::runtime::atomic::Ordering::Relaxed;
use crate::runtime::{boxed, Boxed, MutexGuard};

/// One group's inode bitmap, locked.
pub(super) struct InodeGroup<'v, S: Store> {
    volume: &'v Volume<S>,
    group: Group,
    info: &'v GroupInfo,
    _lock: MutexGuard<'v, ()>,
    descriptor: Boxed<Descriptor<S>>,
    /// `None` while the group is uninitialised, and every inode in it free.
    bitmap: Option<Boxed<Metadata<S, InodeBitmap>>>,
}

impl<'v, S: Store> InodeGroup<'v, S> {
    /// Locks `group` and reads its bitmap.
    pub(super) fn lock(volume: &'v Volume<S>, group: Group) -> Result<Self> {
        let info = volume.group(group)?;
        Self::read(volume, group, info, volume.groups.inode_lock(group).lock())
    }

    /// Locks `group`, unless its bitmap is bad.
    pub(super) fn lock_if_sound(tx: &'v Transaction<'_, S>, group: Group) -> Result<Option<Self>> {
        Self::read_if_sound(tx, group, tx.groups.inode_lock(group).lock())
    }

    /// Like [`InodeGroup::read`], but if the bitmap is bad, the group's inodes go out of use.
    pub(super) fn read_if_sound(
        tx: &'v Transaction<'_, S>,
        group: Group,
        lock: MutexGuard<'v, ()>,
    ) -> Result<Option<Self>> {
        let info = tx.group(group)?;
        if info.bad_inode_bitmap.load(Relaxed) {
            return Ok(None);
        }
        let bitmap = (Structure::InodeBitmap, info.inode_bitmap());
        match Self::read(tx, group, info, lock).map_err(|error| tx.unreadable(bitmap, error)) {
            Err(Error::Damaged(damage)) => {
                tx.passed_by.set(Some(damage));
                let _locked = tx.groups.inode_lock(group).lock();
                if !info.bad_inode_bitmap.swap(true, Relaxed) {
                    (tx.space).change_inodes(-i64::from(info.free_inodes.load(Relaxed)));
                }
                Ok(None)
            }
            other => other.map(Some),
        }
    }

    /// Reads the bitmap of a group that is locked.
    #[inline(never)]
    pub(super) fn read(
        volume: &'v Volume<S>,
        group: Group,
        info: &'v GroupInfo,
        lock: MutexGuard<'v, ()>,
    ) -> Result<Self> {
        let geometry = volume.geometry();
        let descriptor = boxed(volume.descriptor(group)?)?;
        let desc = descriptor.fields;
        let bitmap = if !desc.inode_uninit {
            Some(boxed(
                volume.read(info.inode_bitmap(), InodeBitmap { group, desc })?,
            )?)
        } else if desc.free_inodes == geometry.inodes_per_group()
            && geometry.ino_at(group, 0) >= geometry.first_ino()
        {
            None
        } else {
            return Err(volume.damaged(
                Structure::InodeBitmap,
                info.inode_bitmap(),
                Flaw::BitmapCount,
            ));
        };
        Ok(Self {
            volume,
            group,
            info,
            _lock: lock,
            descriptor,
            bitmap,
        })
    }

    pub(super) fn group(&self) -> Group {
        self.group
    }

    fn count(&self) -> u32 {
        self.volume.geometry().inodes_per_group()
    }

    /// No inode from this index on is in use.
    pub(super) fn opened(&self) -> u32 {
        inodes_opened(self.volume.geometry(), &self.descriptor.fields)
    }

    /// Whether the inode at `index` is in use.
    pub(super) fn is_used(&self, index: u32) -> bool {
        let bitmap = self.bitmap.as_ref();
        bitmap.is_some_and(|block| bitmap::test(&*block.bytes(), index))
    }

    /// The first free inode in `within` whose number is no alias.
    pub(super) fn free_inode(&self, within: Range<u32>) -> Option<u32> {
        let next = |from| match &self.bitmap {
            Some(block) => bitmap::next_zero(&*block.bytes(), from, within.end),
            // Starting anywhere else would leave a stretch of the table to zero.
            None => (within.contains(&0) && from < within.end).then_some(from),
        };
        // Passing aliases by must not leave more to zero than the journal credits cover.
        let reach = self.opened() + self.volume.geometry().inodes_per_block();
        let mut index = next(within.start)?;
        while self.is_alias(index) {
            index = next(index + 1).filter(|&index| index < reach)?;
        }
        Some(index)
    }

    fn is_alias(&self, index: u32) -> bool {
        (self.volume.aliases()).contains(self.volume.geometry().ino_at(self.group, index))
    }

    /// The first wholly free area from `from` on, or else the first of all.
    pub(super) fn free_area(&self, from: u32, size: u32) -> Option<u32> {
        let Some(block) = &self.bitmap else {
            return Some(0);
        };
        let (bitmap, count) = (block.bytes(), self.count());
        let hint = &self.info.first_free_area;
        let first = areas::first_free(&bitmap, hint.load(Relaxed)..count, size);
        hint.store(first.unwrap_or(count), Relaxed);
        let first = first?;
        let from = from.min(self.opened());
        let onward = (from > first).then(|| areas::first_free(&bitmap, from..count, size));
        onward.flatten().or(Some(first))
    }

    /// Marks the free inode at `index` as in use, and opens the table to the end of its area.
    ///
    /// It takes no alias, and none from an uninitialised group whose block bitmap cannot be made.
    pub(super) fn take(
        &mut self,
        tx: &Transaction<'_, S>,
        index: u32,
        area_size: u32,
        is_dir: bool,
    ) -> Result<Option<Ino>> {
        if self.is_alias(index) {
            return Ok(None);
        }
        let (ino, before) = (tx.geometry().ino_at(self.group, index), self.opened());
        let opened = before.max(areas::around(index, area_size, self.count()).end);
        // The blocks of the table from here on are made without being read.
        let made = before.next_multiple_of(tx.geometry().inodes_per_block());
        if index < made {
            tx.pin(&tx.inode_slot(ino)?)?;
        }
        if before < opened.min(made) {
            tx.pin(&tx.inode_slot(tx.geometry().ino_at(self.group, before))?)?;
        }
        if self.descriptor.fields.block_uninit {
            // ext4 expects a group that has inodes to have a block bitmap.
            let passed_by = |damage| tx.passed_by.set(Some(damage));
            match BlockGroup::lock_if_sound(tx, self.group, passed_by)? {
                Some(mut blocks) => blocks.initialise(tx)?,
                None => return Ok(None),
            }
        }
        self.zero_table(tx, before..opened)?;
        let desc = self.descriptor.fields;
        self.change(tx, index, true, |_| InodeCounts {
            free: desc.free_inodes.saturating_sub(1),
            dirs: desc.used_dirs + u32::from(is_dir),
            opened,
        })?;
        tx.space.change_inodes(-1);
        Ok(Some(ino))
    }

    /// Marks the inode at `index` as free.
    pub(super) fn give_back(
        &mut self,
        tx: &Transaction<'_, S>,
        index: u32,
        area_size: u32,
        is_dir: bool,
    ) -> Result {
        if !self.is_used(index) {
            let block = self.info.inode_bitmap();
            return Err(tx.damaged(Structure::InodeBitmap, block, Flaw::FreedTwice));
        }
        let (desc, opened) = (self.descriptor.fields, self.opened());
        let area = areas::around(index, area_size, self.count());
        let mut area_is_free = false;
        self.change(tx, index, false, |bitmap| {
            area_is_free = bitmap::next_one(bitmap, area.start, area.end).is_none();
            InodeCounts {
                free: desc.free_inodes + 1,
                dirs: desc.used_dirs.saturating_sub(u32::from(is_dir)),
                opened: areas::end_of_use(bitmap, opened, area_size),
            }
        })?;
        if area_is_free {
            self.info.first_free_area.fetch_min(area.start, Relaxed);
        }
        tx.space.change_inodes(1);
        Ok(())
    }

    /// Zeroes slots that were never opened. They may hold garbage, and e2fsck will now read them.
    fn zero_table(&self, tx: &Transaction<'_, S>, slots: Range<u32>) -> Result {
        let geometry = tx.geometry();
        let per_block = geometry.inodes_per_block();
        let table = self.info.inode_table(geometry).start;
        let mut slot = slots.start;
        while slot < slots.end {
            let (location, kept) = (table.plus((slot / per_block).into()), slot % per_block);
            let block = match kept {
                0 => tx.get_create_access(location, UnusedSlots { first: kept })?,
                _ => tx.read(location, UnusedSlots { first: kept })?,
            };
            tx.edit(&block)?.fill(0);
            slot += per_block - kept;
        }
        Ok(())
    }

    fn change(
        &mut self,
        tx: &Transaction<'_, S>,
        index: u32,
        used: bool,
        recount: impl FnOnce(&[u8]) -> InodeCounts,
    ) -> Result {
        let (group, desc) = (self.group, self.descriptor.fields);
        let block = match self.bitmap.take() {
            Some(block) => block,
            None => {
                boxed(tx.get_create_access(self.info.inode_bitmap(), InodeBitmap { group, desc })?)?
            }
        };
        let change = MarkInode {
            index,
            used,
            recount,
        };
        (self.descriptor).mark_inode(tx, self.bitmap.insert(block), change)?;
        let fields = &self.descriptor.fields;
        self.info.free_inodes.store(fields.free_inodes, Relaxed);
        self.info.directories.store(fields.used_dirs, Relaxed);
        self.info.inodes_opened.store(self.opened(), Relaxed);
        (self.info.most_inodes_opened).fetch_max(self.opened(), Relaxed);
        Ok(())
    }
}
