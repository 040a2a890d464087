// SPDX-License-Identifier: GPL-2.0

//! An open volume, and how its metadata is read.

use super::alloc::Allocator;
use super::error::{Damage, Error, Result};
use super::groups::Groups;
use super::metadata::{Layout, Metadata};
use super::orphans::Orphans;
use super::readahead::Readahead;
use super::space::Space;
use super::store::{Buffer, Store};
use super::xattr::Sharing;
use super::zones::Zones;
use crate::ondisk::superblock::Superblock;
use crate::ondisk::{Block, BlockRange, Flaw, Geometry, Ino, Structure};
use crate::runtime::{mutex, Mutex, Vec};

/// An open volume.
pub struct Volume<S: Store> {
    geometry: Geometry,
    pub(super) groups: Groups,
    /// It stays in the cache, where tune2fs changes it piece by piece, and is verified only once.
    pub(super) primary: S::Buffer,
    /// They stay in the cache, as under ext4, so that no transaction can fail to read them.
    pub(super) descriptor_blocks: Mutex<Vec<S::Buffer>>,
    pub(super) zones: Zones,
    pub(super) space: Space,
    pub(super) allocator: Allocator,
    pub(super) readahead: Readahead,
    pub(super) orphans: Orphans,
    pub(super) xattr_sharing: Sharing,
    // Fields drop in order, and the buffers go before their store.
    store: S,
}

impl<S: Store> Volume<S> {
    /// Reads the group descriptors of the volume that `superblock` describes.
    ///
    /// The caller has verified the superblock and given `store` its block size.
    pub fn open(store: S, superblock: &Superblock) -> Result<Self> {
        let geometry = Geometry::try_from(superblock)
            .map_err(|flaw| report(&store, Structure::Superblock, Block(0), flaw))?;
        let mut descriptor_blocks = Vec::new();
        let groups = Groups::load(&store, &geometry, &mut descriptor_blocks)?;
        let zones = Zones::of_groups(&geometry, &groups)?.map_err(|block| {
            report(&store, Structure::GroupDescriptor, block, Flaw::GroupLayout)
        })?;
        Ok(Self {
            space: Space::new(&geometry, superblock, &groups),
            allocator: Allocator::new(&geometry, &groups)?,
            readahead: Readahead::new(&geometry),
            orphans: Orphans::new(superblock)?,
            xattr_sharing: Sharing::new()?,
            primary: store.read(geometry.superblock_location().0)?,
            descriptor_blocks: mutex!(descriptor_blocks)?,
            store,
            geometry,
            groups,
            zones,
        })
    }

    /// The cache and the journal.
    pub fn store(&self) -> &S {
        &self.store
    }

    /// The cache and the journal, while nobody else has the volume.
    pub fn store_mut(&mut self) -> &mut S {
        &mut self.store
    }

    /// Closes the volume and returns what it ran on.
    pub fn into_store(self) -> S {
        self.store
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

    /// The settings and counters of readahead.
    pub fn readahead(&self) -> &Readahead {
        &self.readahead
    }

    /// Reports damage and returns the error for it.
    pub fn damaged(&self, structure: Structure, block: Block, flaw: Flaw) -> Error {
        report(&self.store, structure, block, flaw)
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
        } else if self.zones.overlaps(range) {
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
        self.zones.insert(range)
    }

    /// Returns `block`, verified as `layout`. A miss may start readahead.
    pub fn read<L: Layout>(&self, block: Block, layout: L) -> Result<Metadata<S, L>> {
        let buffer = self.fetch(block, layout.structure())?;
        let stamp = layout.stamp();
        if buffer.stamp() != stamp {
            let verdict = layout.verify(&self.geometry, &buffer.bytes());
            verdict.map_err(|flaw| self.damaged(layout.structure(), block, flaw))?;
            buffer.set_stamp(stamp);
        }
        Ok(Metadata { buffer, layout })
    }
}

pub(super) fn report(store: &impl Store, structure: Structure, block: Block, flaw: Flaw) -> Error {
    let damage = Damage {
        structure,
        block,
        flaw,
    };
    store.report(damage);
    Error::Damaged(damage)
}
