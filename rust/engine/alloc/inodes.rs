// SPDX-License-Identifier: GPL-2.0

//! Allocating and freeing inodes.
//!
//! Under `dir_reserve=N`, a file takes the first free inode of its directory's [area](super::areas),
//! then of a further run that the directory has opened. A directory, and a file for which neither
//! has room, opens a free area. Otherwise inodes are [packed](super::packing). Only when there is no
//! free area does an inode come from wherever one is free.

use core::ops::Range;

use super::index::{inodes as level, Key};
use super::inode_group::InodeGroup;
use super::packing::Turns;
use super::{areas, SLOTS};
use crate::engine::inode::slot;
use crate::engine::trace::Event;
use crate::engine::{Credits, Error, Inode, Result, Store, Transaction, Volume};
use crate::ondisk::inode::FileType;
use crate::ondisk::{Flaw, Group, Ino};
use crate::runtime::atomic::AtomicU64;
use crate::runtime::atomic::Ordering::{Acquire, Relaxed};
use crate::runtime::Vec;

/// Journal credits for freeing an inode: its bitmap and descriptor.
pub const FREE_CREDITS: Credits = Credits::blocks(2);

/// How many groups may turn out to have no free area before only those are tried that must have one.
const PATIENCE: u32 = 4;

pub(super) const NO_GROUP: u32 = u32::MAX;

/// What an in-core directory remembers about placing its children.
#[derive(Clone, Copy, Debug, Default)]
pub struct InodeHint {
    /// The last inode given to a child, and the slot of the CPU that gave it.
    last: Option<(Ino, u8)>,
    /// An inode of a run that may have room.
    run: Option<Ino>,
    /// The inode of the last child to be removed.
    vacated: Option<Ino>,
    area_is_full: bool,
    turns: Turns,
}

impl Inode {
    /// Whether this directory has yet to learn where its children are.
    pub fn wants_neighbour(&self) -> bool {
        self.children.last.is_none()
    }

    /// Notes that this directory lost the entry for `child`, whose inode may soon be free.
    pub fn child_removed(&mut self, child: Ino) {
        self.children.vacated = Some(child);
        self.children.area_is_full = false;
    }
}

/// An inode, and the counter of the rule that it was taken by.
type Counted<'t> = (Ino, &'t AtomicU64);

/// One inode's allocation.
struct Choice<'t, 'v, S: Store> {
    tx: &'t Transaction<'v, S>,
    parent: Ino,
    neighbour: Option<Ino>,
    /// For a directory whose files would find no room beside its parent, where they would.
    elsewhere: Option<Group>,
    hint: InodeHint,
    slot: u8,
    /// How many groups take new inodes.
    open_groups: u32,
    area_size: u32,
    is_dir: bool,
    /// A free area is for all directories, so the one that its group shares comes first.
    packs: bool,
}

impl<'t, S: Store> Choice<'t, '_, S> {
    fn choose(&mut self) -> Result<Ino> {
        let allocator = &self.tx.allocator;
        if let Some((near, _)) = self.preferred().next().filter(|_| self.is_dir) {
            let room = self.tx.room_for_directory(near)?;
            self.elsewhere = room.filter(|group| group.0 < self.open_groups);
        }
        let found = match self.area_size {
            0 => None,
            _ if allocator.adapts.load(Relaxed) => self.adapt()?,
            _ => self.reserve()?,
        };
        let (ino, counter) = match found {
            Some(found) => found,
            None => (self.anywhere()?, &allocator.counters.anywhere),
        };
        counter.fetch_add(1, Relaxed);
        Ok(ino)
    }

    /// Takes an inode where every directory has an area.
    fn reserve(&mut self) -> Result<Option<Counted<'t>>> {
        let counters = &self.tx.allocator.counters;
        if self.is_dir {
            return Ok(self.in_free_area()?.map(|ino| (ino, &counters.areas)));
        }
        if let Some(ino) = self.in_own_area()? {
            return Ok(Some((ino, &counters.in_area)));
        }
        let members = [self.hint.run, self.hint.vacated.take(), self.neighbour];
        let ino = match self.in_runs(&members)? {
            Some(ino) => Some(ino),
            None => self.in_free_area()?,
        };
        self.hint.run = ino.or(self.hint.run);
        Ok(ino.map(|ino| (ino, &counters.in_run)))
    }

    /// Takes an inode where only directories that fill in turn have areas.
    fn adapt(&mut self) -> Result<Option<Counted<'t>>> {
        let (geometry, allocator) = (self.tx.geometry(), &self.tx.allocator);
        let counters = &allocator.counters;
        if self.is_dir {
            self.hint.turns.descend();
        } else {
            let parent = (!self.hint.area_is_full).then_some(self.parent);
            let members = [
                self.hint.run,
                self.hint.vacated.take(),
                self.neighbour,
                parent,
            ];
            self.hint.run = self.in_runs(&members)?;
            if let Some(ino) = self.hint.run {
                return Ok(Some((ino, &counters.in_run)));
            }
            self.hint.area_is_full = true;
            let turns = &mut self.hint.turns;
            let group = turns.last.map(|ino| geometry.group_of_ino(ino));
            if let Some(newest) = group.and_then(|it| allocator.last_packed.get(geometry, it)) {
                turns.come_back(newest);
                (counters.areas).fetch_add(turns.is_in_turn().into(), Relaxed);
            }
            if turns.is_in_turn() {
                self.hint.run = self.in_free_area()?;
                return Ok(self.hint.run.map(|ino| (ino, &counters.in_run)));
            }
        }
        self.packs = true;
        let ino = self.in_free_area()?;
        self.hint.turns.last = ino.filter(|_| !self.is_dir);
        Ok(ino.map(|ino| (ino, &counters.in_area)))
    }

    /// Locks a group that has `free` free inodes, and keeps out of one that is damaged.
    fn lock(&self, group: Group, free: u32) -> Result<Option<InodeGroup<'t, S>>> {
        if group.0 >= self.open_groups {
            return Ok(None);
        }
        if self.tx.group(group)?.free_inodes.load(Relaxed) < free {
            return Ok(None);
        }
        InodeGroup::lock_if_sound(self.tx, group)
    }

    fn take(&self, mut group: InodeGroup<'_, S>, index: Option<u32>) -> Result<Option<Ino>> {
        let take = |index| group.take(self.tx, index, self.area_size, self.is_dir);
        index.map_or(Ok(None), take)
    }

    fn area_of(&self, ino: Ino) -> (Group, Range<u32>) {
        let geometry = self.tx.geometry();
        let (group, index) = geometry.ino_position(ino);
        let area = areas::around(index, self.area_size, geometry.inodes_per_group());
        (group, area)
    }

    fn in_own_area(&mut self) -> Result<Option<Ino>> {
        let (group, area) = self.area_of(self.parent);
        let owns_it =
            self.parent == Ino::ROOT || self.tx.geometry().ino_at(group, area.start) == self.parent;
        if !owns_it || self.hint.area_is_full {
            return Ok(None);
        }
        let taken = match self.lock(group, 1)? {
            Some(locked) => {
                let index = locked.free_inode(area);
                self.take(locked, index)?
            }
            None => None,
        };
        self.hint.area_is_full = taken.is_none();
        Ok(taken)
    }

    /// Takes an inode beside the first of `members` that has room.
    fn in_runs(&self, members: &[Option<Ino>]) -> Result<Option<Ino>> {
        for member in members {
            if let Some(ino) = member.map_or(Ok(None), |member| self.in_run_of(member))? {
                return Ok(Some(ino));
            }
        }
        Ok(None)
    }

    /// Takes an inode beside `member`, unless that is in a free area or in one that is for others.
    fn in_run_of(&self, member: Ino) -> Result<Option<Ino>> {
        let (geometry, allocator) = (self.tx.geometry(), &self.tx.allocator);
        if !geometry.is_valid_ino(member) {
            return Ok(None);
        }
        let (group, area) = self.area_of(member);
        let adapts = allocator.adapts.load(Relaxed);
        if adapts && self.shared_area(group) == Some(area.clone()) {
            return Ok(None);
        }
        let Some(locked) = self.lock(group, 1)? else {
            return Ok(None);
        };
        let index = locked.free_inode(area.clone());
        let head = geometry.ino_at(group, area.start);
        let is_run = index.is_some()
            && if locked.is_used(area.start) {
                adapts || (head > Ino::ROOT && !self.is_directory(head)?)
            } else {
                area.into_iter().any(|index| locked.is_used(index))
            };
        self.take(locked, index.filter(|_| is_run))
    }

    fn shared_area(&self, group: Group) -> Option<Range<u32>> {
        let last = self
            .tx
            .allocator
            .last_packed
            .get(self.tx.geometry(), group)?;
        Some(self.area_of(last).1)
    }

    fn is_directory(&self, ino: Ino) -> Result<bool> {
        let block = self.tx.inode_slot(ino)?;
        let bytes = block.bytes();
        let mode = slot(self.tx.geometry(), &bytes, ino).first_chunk().copied();
        Ok(mode.map(u16::from_le_bytes).and_then(FileType::from_mode) == Some(FileType::Directory))
    }

    /// The places to start from, best first.
    fn preferred(&self) -> impl Iterator<Item = (Group, u32)> + 't {
        let (geometry, open_groups) = (self.tx.geometry(), self.open_groups);
        let last = self.hint.last.map(|(ino, _)| ino);
        let elsewhere = self.elsewhere;
        let near = [last, Some(self.parent), self.neighbour]
            .into_iter()
            .filter_map(|ino| ino.filter(|&ino| geometry.is_valid_ino(ino)))
            .map(|ino| geometry.ino_position(ino))
            .filter(move |(group, _)| group.0 < open_groups && elsewhere.is_none());
        elsewhere.map(|group| (group, 0)).into_iter().chain(near)
    }

    /// The next open group after `group`, and then around, whose inodes are at least at `level`.
    fn group_after(&self, group: Group, level: u32) -> Option<Group> {
        let (groups, next) = (self.tx.index().by(Key::Inodes), group.0.saturating_add(1));
        let onward = groups.first_in(next..self.open_groups, level);
        (onward.or_else(|| groups.first_in(0..self.open_groups, level))).map(Group)
    }

    fn open_area(&self, locked: InodeGroup<'_, S>, position: u32) -> Result<Option<Ino>> {
        let shared = self.shared_area(locked.group()).filter(|_| self.packs);
        // An area that has been emptied is free like any other, and may lie past the opened inodes.
        let shared = shared.filter(|area| area.clone().any(|index| locked.is_used(index)));
        // Directories and packed files fill the table from its start; runs follow one another.
        let from = if self.is_dir || self.packs {
            0
        } else {
            position
        };
        let index = (shared.and_then(|area| locked.free_inode(area)))
            .or_else(|| locked.free_area(from, self.area_size));
        let taken = self.take(locked, index)?;
        if let Some(ino) = taken.filter(|_| self.packs) {
            self.tx.allocator.last_packed.set(self.tx.geometry(), ino);
        }
        Ok(taken)
    }

    fn open_area_in(&self, group: Group, position: u32) -> Result<Option<Ino>> {
        let first_free = self.tx.group(group)?.first_free_area.load(Relaxed);
        if first_free >= self.tx.geometry().inodes_per_group() {
            return Ok(None);
        }
        match self.lock(group, self.area_size)? {
            Some(locked) => self.open_area(locked, position),
            None => Ok(None),
        }
    }

    fn in_free_area(&self) -> Result<Option<Ino>> {
        let allocator = &self.tx.allocator;
        if self.tx.index().by(Key::Inodes).upper_bound() < level::MAYBE_AREA {
            return Ok(None);
        }
        let own = allocator.slots.get(usize::from(self.slot));
        let own = own.ok_or(Error::Invalid)?;
        let mut crowded = false;
        for (group, position) in self.preferred() {
            // In a group that this CPU was given, and last used for this directory, others give way.
            let at_home = own.load(Relaxed) == group.0
                && self.hint.last.is_none_or(|(_, slot)| slot == self.slot);
            let taken = match self.tx.groups.inode_lock(group).try_lock() {
                Some(lock) => match InodeGroup::read_if_sound(self.tx, group, lock)? {
                    Some(locked) => self.open_area(locked, position)?,
                    None => None,
                },
                None if at_home => self.open_area_in(group, position)?,
                None => {
                    crowded = true;
                    break;
                }
            };
            if taken.is_some() {
                return Ok(taken);
            }
        }

        let given = own.load(Relaxed);
        if crowded && given != NO_GROUP {
            if let Some(ino) = self.open_area_in(Group(given), 0)? {
                return Ok(Some(ino));
            }
        }
        let (nearest, _) = self.preferred().next().unwrap_or_default();
        let mut last = match crowded {
            true => nearest.max(Group(allocator.last_opened.load(Relaxed))),
            false => nearest,
        };
        for tries in 0..4 * PATIENCE {
            let least = if tries < PATIENCE {
                level::MAYBE_AREA
            } else {
                level::AREA
            };
            let Some(group) = self.group_after(last, least) else {
                break;
            };
            if let Some(ino) = self.open_area_in(group, 0)? {
                allocator.last_opened.store(group.0, Relaxed);
                own.store(group.0, Relaxed);
                return Ok(Some(ino));
            }
            last = group;
        }
        Ok(None)
    }

    fn anywhere(&self) -> Result<Ino> {
        let count = self.tx.geometry().inodes_per_group();
        let (nearest, _) = self.preferred().next().unwrap_or_default();
        let indexed =
            core::iter::successors(Some(nearest), |&at| self.group_after(at, level::SOME));
        // A search through the index may have raced with a free, so a refusal looks at every group.
        let is_full = self.tx.space.free_inodes() == 0;
        let all = (0..self.open_groups).map(Group).take_while(|_| !is_full);
        let others = indexed
            .skip(1)
            .take(PATIENCE as usize)
            .chain(all)
            .map(|group| (group, 0));
        for (group, position) in self.preferred().chain(others) {
            let Some(locked) = self.lock(group, 1)? else {
                continue;
            };
            let opened = self.tx.group(group)?.inodes_opened.load(Relaxed);
            let onward = locked.free_inode(position.min(opened)..count);
            let index = onward.or_else(|| locked.free_inode(0..count));
            if let Some(ino) = self.take(locked, index)? {
                return Ok(ino);
            }
        }
        Err(Error::NoSpace)
    }
}

impl<S: Store> Volume<S> {
    /// Sets how many inodes a new directory reserves, its own included. 0 reserves none.
    ///
    /// With `None`, only those that fill in turn get areas. The caller has checked a value against
    /// [`areas::MAX_SIZE`].
    pub fn set_dir_reserve(&self, inodes: Option<u32>) {
        let size = areas::effective_size(self.geometry(), inodes.unwrap_or(areas::DEFAULT_SIZE));
        self.allocator.adapts.store(inodes.is_none(), Relaxed);
        if self.allocator.area_size.swap(size, Relaxed) != size {
            for info in self.groups.iter() {
                info.first_free_area.store(0, Relaxed);
            }
            self.index().enter(Group(0));
        }
    }

    /// Journal credits for [`Transaction::allocate_inode`]: both bitmaps of a group, its
    /// descriptor, and the table blocks that are zeroed for up to two inode areas.
    pub fn inode_credits(&self) -> Credits {
        let size = self.allocator.area_size.load(Relaxed);
        Credits::blocks(3 + 2 * (size.div_ceil(self.geometry().inodes_per_block()) + 1))
    }

    /// The inodes that the bitmap of `group` has in use, in order.
    pub fn allocated_in(&self, group: Group) -> Result<Vec<Ino>> {
        let (geometry, mut inos) = (self.geometry(), Vec::new());
        if self.group(group)?.free_inodes.load(Relaxed) < geometry.inodes_per_group() {
            let locked = InodeGroup::lock(self, group)?;
            for index in (0..locked.opened()).filter(|&index| locked.is_used(index)) {
                inos.push(geometry.ino_at(group, index))?;
            }
        }
        Ok(inos)
    }

    /// Whether the bitmap has `ino` in use.
    pub fn is_allocated(&self, ino: Ino) -> Result<bool> {
        if !self.geometry().is_valid_ino(ino) {
            return Ok(false);
        }
        let (group, index) = self.geometry().ino_position(ino);
        Ok(InodeGroup::lock(self, group)?.is_used(index))
    }
}

impl<S: Store> Transaction<'_, S> {
    /// Allocates an inode for a child of `parent`, whose entry will be near that of `neighbour`.
    pub fn allocate_inode(
        &self,
        parent: &mut Inode,
        neighbour: Option<Ino>,
        is_dir: bool,
    ) -> Result<Ino> {
        let mut choice = Choice {
            tx: self,
            parent: parent.ino,
            neighbour,
            elsewhere: None,
            hint: parent.children,
            slot: (self.store().cpu() as usize % SLOTS) as u8,
            open_groups: self.allocator.open_groups.load(Acquire),
            area_size: self.allocator.area_size.load(Relaxed),
            is_dir,
            packs: false,
        };
        let ino = self.attempt(|| choice.choose())?;
        choice.hint.last = Some((ino, choice.slot));
        parent.children = choice.hint;
        let dir = parent.ino;
        (self.store()).trace(Event::AllocateInode { ino, dir, is_dir });
        Ok(ino)
    }

    /// Frees the number of an inode whose record says that it is deleted.
    ///
    /// If the bitmap is damaged or unreadable, the number stays in use for e2fsck to free.
    pub fn free_inode(&self, ino: Ino, is_dir: bool) -> Result {
        let geometry = self.geometry();
        if ino == Ino::ROOT || !geometry.is_ordinary_ino(ino) {
            return Err(self.damaged_inode(ino, Flaw::InodeNumber));
        }
        let (group, index) = geometry.ino_position(ino);
        let area_size = self.allocator.area_size.load(Relaxed);
        let Some(mut locked) = InodeGroup::lock_if_sound(self, group)? else {
            return self.note_leak();
        };
        locked.give_back(self, index, area_size, is_dir)?;
        self.store().trace(Event::FreeInode { ino, is_dir });
        self.index().raise(group, &[Key::Inodes]);
        Ok(())
    }
}
