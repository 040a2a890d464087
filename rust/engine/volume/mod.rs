// SPDX-License-Identifier: GPL-2.0

//! An open volume, and how its metadata is read.

pub(super) mod bitmaps;
pub mod counters;
pub mod groups;
pub(super) mod segmented;
mod superblock;
pub mod system_zones;
pub mod transaction;

use core::ops::{Deref, DerefMut};

use super::alloc::rules::Rules;
use super::alloc::Allocator;
use super::buffer::{Metadata, Verifier};
use super::error::{Damage, Error, Result};
use super::inode::aliases::Aliases;
use super::orphans::Orphans;
use super::readahead::{self, Readahead};
use super::store::{Buffer, Store};
use super::xattr::Sharing;
use crate::ondisk::superblock::Superblock;
use crate::ondisk::{Block, BlockRange, Flaw, Geometry, Group, Ino, Structure};
use crate::runtime::{boxed, mutex, unboxed, Boxed, Mutex, Vec};
use counters::Space;
use groups::Groups;
use system_zones::SystemZones;

/// An open volume. Only this starts [transactions](super::Transaction).
///
/// It and its largest parts are boxed, since each move of them would take room on the kernel's stack.
pub struct OpenVolume<S: Store>(Boxed<Volume<S>>);

/// What can be read of an open volume, inside a transaction or outside: ext4's `ext4_sb_info`.
pub struct Volume<S: Store> {
    geometry: Geometry,
    pub(super) groups: Groups,
    /// It stays in the cache, where tune2fs changes it piece by piece, and is verified only once.
    pub(super) primary: S::Buffer,
    /// They stay in the cache, as under ext4, so that no transaction can fail to read them.
    pub(super) descriptor_blocks: Mutex<Vec<S::Buffer>>,
    pub(super) system_zones: SystemZones,
    pub(super) space: Space,
    pub(super) allocator: Boxed<Allocator>,
    pub(super) readahead: Boxed<readahead::State>,
    pub(super) orphans: Orphans,
    pub(super) aliases: Aliases,
    pub(super) xattr_sharing: Sharing,
    // Fields drop in order, and the buffers go before their store.
    store: S,
}

impl<S: Store> OpenVolume<S> {
    /// Reads the group descriptors of the volume that `superblock` describes.
    ///
    /// The caller has verified the superblock and given `store` its block size.
    #[inline(never)]
    pub fn open(store: S, superblock: &Superblock) -> Result<Self> {
        let geometry = Geometry::try_from(superblock)
            .map_err(|flaw| report(&store, Structure::Superblock, Block(0), flaw))?;
        let mut descriptor_blocks = Vec::new();
        let groups = Groups::load(&store, &geometry, &mut descriptor_blocks)?;
        let system_zones = SystemZones::of_groups(&geometry, &groups)?.map_err(|block| {
            report(&store, Structure::GroupDescriptor, block, Flaw::GroupLayout)
        })?;
        let stripe = superblock.stripe(geometry.blocks_per_group());
        let volume = Volume {
            space: Space::new(&geometry, superblock, &groups),
            allocator: Allocator::new(&geometry, &groups, stripe)?,
            readahead: readahead::State::new(&geometry)?,
            orphans: Orphans::new(superblock)?,
            aliases: Aliases::new()?,
            xattr_sharing: Sharing::new()?,
            primary: store.read(geometry.superblock_location().0)?,
            descriptor_blocks: mutex!(descriptor_blocks)?,
            store,
            geometry,
            groups,
            system_zones,
        };
        volume.index().enter(Group(0));
        Ok(Self(boxed(volume)?))
    }

    /// Closes the volume and returns what it ran on.
    #[inline(never)]
    pub fn into_store(self) -> S {
        unboxed(self.0).store
    }
}

impl<S: Store> Deref for OpenVolume<S> {
    type Target = Volume<S>;

    fn deref(&self) -> &Volume<S> {
        &self.0
    }
}

impl<S: Store> DerefMut for OpenVolume<S> {
    fn deref_mut(&mut self) -> &mut Volume<S> {
        &mut self.0
    }
}

impl<S: Store> Volume<S> {
    /// The cache and the journal.
    pub fn store(&self) -> &S {
        &self.store
    }

    /// The cache and the journal, while nobody else has the volume.
    pub fn store_mut(&mut self) -> &mut S {
        &mut self.store
    }

    /// The volume's shape.
    pub fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    /// The counts of free blocks and inodes.
    pub fn space(&self) -> &Space {
        &self.space
    }

    /// The allocators' settings and counters.
    pub fn allocator(&self) -> &Allocator {
        &self.allocator
    }

    /// Readahead, with its settings and counters.
    pub fn readahead(&self) -> Readahead<'_, S> {
        Readahead::new(self, &self.readahead)
    }

    /// The global allocation rules.
    pub fn rules(&self) -> Rules<'_, S> {
        Rules::of(self)
    }

    /// The groups that have a block of `range`.
    pub fn groups_of(&self, range: BlockRange) -> impl Iterator<Item = Group> {
        let geometry = self.geometry();
        let all = BlockRange::between(geometry.first_block(), Block(geometry.block_count()));
        let numbers = all.intersect(range).map_or(0..0, |range| {
            let last = geometry.group_of(Block(range.end().0 - 1));
            geometry.group_of(range.start).0..last.0 + 1
        });
        numbers.map(Group)
    }

    /// Reports damage and returns the error for it.
    pub fn damaged(&self, structure: Structure, block: Block, flaw: Flaw) -> Error {
        report(&self.store, structure, block, flaw)
    }

    /// Like [`Volume::damaged`], for a structure that belongs to the inode `ino`.
    pub fn damaged_in(&self, ino: Ino, structure: Structure, block: Block, flaw: Flaw) -> Error {
        let damage = Damage {
            structure,
            block,
            ino,
            flaw,
        };
        self.store.report(damage);
        Error::Damaged(damage)
    }

    /// Tells the store if `read`, of a structure of the inode `ino` or of none, has failed.
    pub(in crate::engine) fn watch_read<T>(
        &self,
        ino: Ino,
        structure: Structure,
        block: Block,
        read: Result<T>,
    ) -> Result<T> {
        if let Err(Error::Io) = read {
            let flaw = Flaw::Unreadable;
            self.store.report_failed_read(Damage {
                structure,
                block,
                ino,
                flaw,
            });
        }
        read
    }

    /// Reports a failed read of this structure and block as damage. Other errors pass through.
    pub fn unreadable(&self, (structure, block): (Structure, Block), error: Error) -> Error {
        match error {
            Error::Io => self.damaged(structure, block, Flaw::Unreadable),
            error => error,
        }
    }

    /// Checks that a file may own `range`: it is in the volume and clear of fixed metadata.
    pub fn check_owned(&self, range: BlockRange) -> core::result::Result<(), Flaw> {
        if !self.geometry.is_valid_range(range) {
            Err(Flaw::OutsideVolume)
        } else if self.system_zones.overlaps(range) {
            Err(Flaw::OverMetadata)
        } else {
            Ok(())
        }
    }

    /// Like [`Volume::check_owned`], for `ino`. The journal is fixed metadata itself, and the list
    /// of bad blocks may name any block.
    pub fn check_owned_by(&self, ino: Ino, range: BlockRange) -> core::result::Result<(), Flaw> {
        match self.check_owned(range) {
            Err(Flaw::OverMetadata) if ino == Ino::BAD_BLOCKS || self.geometry.is_journal(ino) => {
                Ok(())
            }
            verdict => verdict,
        }
    }

    /// Keeps files off `range` from now on. It is for the journal's blocks.
    pub fn protect(&mut self, range: BlockRange) -> Result {
        self.check_owned(range)
            .map_err(|flaw| self.damaged(Structure::Journal, range.start, flaw))?;
        self.allocator.avoid(range)?;
        // The metadata area that moves leaves its old groups more room for data.
        for group in self.groups_of(range) {
            self.index().raise_unsurveyed(group);
        }
        self.system_zones.insert(range)
    }

    /// Returns `block`, verified as `verifier`. A miss may start readahead.
    pub fn read<L: Verifier>(&self, block: Block, verifier: L) -> Result<Metadata<S, L>> {
        self.read_for(Ino(0), block, verifier)
    }

    /// Like [`Volume::read`], for a block of the inode `ino`, which a report then names.
    pub fn read_for<L: Verifier>(
        &self,
        ino: Ino,
        block: Block,
        verifier: L,
    ) -> Result<Metadata<S, L>> {
        let structure = verifier.structure();
        let buffer = self.watch_read(
            ino,
            structure,
            block,
            self.readahead().fetch(block, structure),
        )?;
        let tag = verifier.verified_tag();
        if buffer.verified_tag() != tag {
            let verdict = verifier.verify(&self.geometry, &buffer.bytes());
            verdict.map_err(|flaw| self.damaged_in(ino, structure, block, flaw))?;
            buffer.set_verified_tag(tag);
        }
        Ok(Metadata { buffer, verifier })
    }
}

pub(super) fn report(store: &impl Store, structure: Structure, block: Block, flaw: Flaw) -> Error {
    let damage = Damage {
        structure,
        block,
        ino: Ino(0),
        flaw,
    };
    store.report(damage);
    Error::Damaged(damage)
}
