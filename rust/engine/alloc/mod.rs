// SPDX-License-Identifier: GPL-2.0

//! The allocators: which blocks and which inode come next.

pub mod areas;
pub mod block_group;
pub mod blocks;
pub mod busy;
pub mod discard;
mod exact;
pub mod fences;
mod finder;
pub mod flex_groups;
pub mod group_lock;
pub mod index;
mod inode_group;
pub mod inodes;
pub mod lazy_init;
pub mod offer;
mod packing;
mod place;
pub mod placement;
pub mod rules;
pub mod search;
pub mod tree;

use super::volume::groups::Groups;
use super::{Result, Store, Volume};
use crate::ondisk::{BlockRange, Geometry, Group};
use crate::runtime::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use crate::runtime::{boxed, mutex, Boxed, Mutex};
use flex_groups::{FlexGroup, FlexGroups};

/// How many CPUs can each have an inode group of their own.
const SLOTS: usize = 64;

/// What the allocators remember across the volume.
pub struct Allocator {
    flex_groups: FlexGroups,
    index: index::Nodes,
    guesses: finder::Guesses,
    awaited: busy::Awaited,
    /// The blocks in a RAID stripe, or 0.
    stripe: AtomicU32,
    rules: rules::RuleList,
    /// Counts the times that free blocks became unusable for a while: freed, or being discarded.
    made_busy: AtomicU64,
    /// Held while the device discards a run or zeroes an inode table. It comes before a transaction.
    pub(super) erasing: Mutex<()>,
    /// The inodes in an area, the directory's own included; 0 if nothing is reserved.
    area_size: AtomicU32,
    /// Only directories that fill in turn get areas.
    adapts: AtomicBool,
    last_packed: packing::LastPacked,
    pub(super) last_placed: place::LastPlaced,
    /// How many groups take new inodes: all but those that a shrink is emptying.
    open_groups: AtomicU32,
    /// The group that the search for inodes last moved on to.
    last_opened: AtomicU32,
    /// For each CPU, the group that it goes to when another is in its way.
    slots: [AtomicU32; SLOTS],
    /// The counts of the inode reservation.
    pub counters: Counters,
}

/// Where new inodes have gone since the volume was opened.
#[derive(Default)]
pub struct Counters {
    /// Directories that got an area.
    pub areas: AtomicU64,
    /// Inodes taken from an area that their directory has or shares.
    pub in_area: AtomicU64,
    /// Inodes taken from a further run of their directory's own.
    pub in_run: AtomicU64,
    /// Inodes taken wherever one was free.
    pub anywhere: AtomicU64,
}

impl Allocator {
    #[inline(never)]
    pub(super) fn new(geometry: &Geometry, groups: &Groups, stripe: u32) -> Result<Boxed<Self>> {
        Ok(boxed(Self {
            flex_groups: FlexGroups::new(geometry, groups)?,
            index: index::Nodes::new(geometry.group_count())?,
            guesses: finder::Guesses::new(),
            awaited: busy::Awaited::default(),
            stripe: AtomicU32::new(stripe),
            rules: rules::RuleList::new()?,
            made_busy: AtomicU64::new(0),
            erasing: mutex!(())?,
            area_size: AtomicU32::new(areas::effective_size(geometry, areas::DEFAULT_SIZE)),
            adapts: AtomicBool::new(true),
            last_packed: packing::LastPacked::new(),
            last_placed: Default::default(),
            open_groups: AtomicU32::new(geometry.group_count()),
            last_opened: AtomicU32::new(0),
            slots: [const { AtomicU32::new(inodes::NO_GROUP) }; SLOTS],
            counters: Counters::default(),
        })?)
    }

    fn note_busy(&self) {
        self.made_busy.fetch_add(1, Ordering::Relaxed);
    }

    pub(super) fn times_made_busy(&self) -> u64 {
        self.made_busy.load(Ordering::Relaxed)
    }

    /// Waits until the device has discarded the run that it is busy with, if any.
    pub(super) fn wait_for_discard(&self) {
        drop(self.erasing.lock());
    }

    /// Moves a metadata area that `fixed` takes most of to just after it.
    pub(super) fn avoid(&mut self, fixed: BlockRange) -> Result {
        self.flex_groups.avoid(fixed)
    }

    /// Takes the memory that [`Volume::refit_allocator`] needs for a volume of the shape `resized`.
    pub(super) fn make_room(&self, resized: &Geometry) -> Result {
        self.index.make_room(resized.group_count())?;
        self.flex_groups.make_room(resized)
    }

    /// Keeps new inodes in the first `count` groups. Transactions that have begun may not see it.
    pub(super) fn set_open_groups(&self, count: u32) {
        self.open_groups.store(count, Ordering::Release);
    }

    /// The flex group that `group` is in.
    pub fn flex_group_of(&self, group: Group) -> Option<&FlexGroup> {
        self.flex_groups.of(group)
    }
}

impl<S: Store> Volume<S> {
    /// The index of free space.
    pub fn index(&self) -> index::Index<'_, S> {
        index::Index(self)
    }

    /// Aligns large files to RAID stripes of so many `blocks`.
    ///
    /// As under ext4, 0 and a stripe that no group holds mean the superblock's, and 1 means none.
    pub fn set_stripe(&self, blocks: u32) {
        let most = self.geometry().blocks_per_group();
        let stripe = match (1..=most).contains(&blocks) {
            true => blocks,
            false => self.superblock(|it| it.stripe(most)).unwrap_or(0),
        };
        self.allocator.stripe.store(stripe, Ordering::Relaxed);
    }

    /// Adapts the allocators to a resize that has changed the groups from `from` on.
    pub(super) fn refit_allocator(&self, from: Group) -> Result {
        let (allocator, geometry) = (&self.allocator, self.geometry());
        allocator.flex_groups.lay_out(geometry, &self.groups, from);
        allocator.index.truncate(geometry.group_count());
        let first = allocator.flex_groups.first_group(from);
        for group in (first.0..geometry.group_count()).map(Group) {
            group_lock::GroupLock::new(self, group)?.set_survey(None);
        }
        self.index().enter(first);
        Ok(())
    }
}
