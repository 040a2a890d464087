// SPDX-License-Identifier: GPL-2.0

//! The index of free space: a few numbers for each group, under [trees of maxima](super::tree).
//!
//! The bitmaps are the truth, and they stay in the buffer cache, where memory pressure drops them.
//! The index only says which one to read. A mount fills it from the descriptors. A group is
//! *surveyed* when its bitmap is first searched, and from then on the index knows its longest runs.

use super::tree::{MaxTrees, Tree, FANOUT};
use crate::engine::volume::groups::GroupInfo;
use crate::engine::{Store, Volume};
use crate::ondisk::{BlockRange, Group};
use crate::runtime::atomic::Ordering::Relaxed;

/// A part of a group whose longest free run the index knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    /// The blocks for file data that the group's cursor has not passed.
    Ahead,
    /// All blocks for file data, other files' preallocations among them.
    Data,
    /// The rest: the blocks up to the end of the flex group's metadata area.
    Metadata,
}

impl Part {
    /// In the order of their numbers.
    pub const ALL: [Self; 3] = [Self::Ahead, Self::Data, Self::Metadata];
}

/// What a group can be searched by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Key {
    /// In a surveyed group, no run in this part that is clear of the rules is longer.
    Run(Part),
    /// In any other, roughly how many blocks are free for file data; 0 only if no block is free.
    Unsurveyed,
    /// The free blocks that no mandatory rule covers.
    Usable,
    /// 1 if some blocks are [busy](super::busy).
    Busy,
    /// One of the levels of [`inodes`].
    Inodes,
}

/// The values of [`Key::Inodes`].
pub mod inodes {
    /// An inode is free.
    pub const SOME: u32 = 1;
    /// A whole area may be.
    pub const MAYBE_AREA: u32 = 2;
    /// One is, at the end of the table.
    pub const AREA: u32 = 3;
}

const KEYS: usize = 7;

/// The nodes of the index.
pub(super) type Nodes = MaxTrees<KEYS>;

impl Key {
    /// The keys that change with a group's free blocks.
    pub(super) const BLOCKS: [Self; 5] = [
        Self::Run(Part::Ahead),
        Self::Run(Part::Data),
        Self::Run(Part::Metadata),
        Self::Unsurveyed,
        Self::Usable,
    ];

    fn number(self) -> usize {
        match self {
            Self::Run(part) => part as usize,
            Self::Unsurveyed => 3,
            Self::Usable => 4,
            Self::Busy => 5,
            Self::Inodes => 6,
        }
    }
}

/// The index of one volume.
pub struct Index<'v, S: Store>(pub(in crate::engine) &'v Volume<S>);

impl<'v, S: Store> Index<'v, S> {
    /// The tree for `key`.
    pub(super) fn by(&self, key: Key) -> Tree<'v, KEYS, impl Fn(u32) -> u32 + use<'v, S>> {
        let (volume, count) = (self.0, self.0.geometry().group_count());
        let value = move |group| Index(volume).value(key, Group(group));
        volume.allocator.index.tree(key.number(), count, value)
    }

    /// The value of `key` for `group`.
    pub fn value(&self, key: Key, group: Group) -> u32 {
        let Some(info) = self.0.groups.get(group) else {
            return 0;
        };
        let usable = || match info.bad_block_bitmap.load(Relaxed) {
            true => 0,
            false => (info.free_blocks.load(Relaxed)).saturating_sub(info.withheld.load(Relaxed)),
        };
        match key {
            Key::Run(part) => match info.longest(part).load(Relaxed) {
                0 => 0,
                longest => longest.min(usable()),
            },
            Key::Unsurveyed if info.is_surveyed.load(Relaxed) => 0,
            Key::Unsurveyed => match usable() {
                0 => 0,
                // The metadata area is taken to be empty.
                free => free.saturating_sub(self.in_metadata_area(group)).max(1),
            },
            Key::Usable => usable(),
            Key::Busy => info.has_busy.load(Relaxed).into(),
            Key::Inodes => self.inode_level(info),
        }
    }

    fn in_metadata_area(&self, group: Group) -> u32 {
        let flex_group = self.0.allocator.flex_group_of(group);
        let area = flex_group.map_or(BlockRange::default(), |it| it.metadata_area());
        let shared = area.intersect(self.0.geometry().group_range(group));
        shared.map_or(0, |shared| shared.len as u32)
    }

    fn inode_level(&self, info: &GroupInfo) -> u32 {
        let free = info.free_inodes.load(Relaxed);
        if free == 0 || info.bad_inode_bitmap.load(Relaxed) {
            return 0;
        }
        let size = self.0.allocator.area_size.load(Relaxed).max(1);
        let count = self.0.geometry().inodes_per_group();
        if free < size || info.first_free_area.load(Relaxed) >= count {
            inodes::SOME
        } else if info.inodes_opened.load(Relaxed).next_multiple_of(size) + size > count {
            inodes::MAYBE_AREA
        } else {
            inodes::AREA
        }
    }

    /// Notes that the values of `keys` may have grown for `group`.
    pub(super) fn raise(&self, group: Group, keys: &[Key]) {
        let values = (keys.iter()).map(|&key| (key.number(), self.value(key, group)));
        self.0.allocator.index.raise(group.0, values);
    }

    /// Notes that `group` may have more room for file data than it was entered with.
    pub(in crate::engine) fn raise_unsurveyed(&self, group: Group) {
        self.raise(group, &[Key::Unsurveyed]);
    }

    /// Enters the groups from `first` on, which are new or have a new place in a flex group.
    pub(in crate::engine) fn enter(&self, first: Group) {
        let count = self.0.geometry().group_count();
        let mut start = first.0;
        while start < count {
            let siblings = start..(start + 1).next_multiple_of(FANOUT).min(count);
            let largest = [Key::Unsurveyed, Key::Usable, Key::Inodes].map(|key| {
                let values = siblings.clone().map(|group| self.value(key, Group(group)));
                (key.number(), values.max().unwrap_or(0))
            });
            self.0.allocator.index.raise(start, largest);
            start = siblings.end;
        }
    }
}
