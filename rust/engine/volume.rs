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
use crate::ondisk::{Block, BlockRange, Flaw, Geometry, Structure};
use crate::runtime::{mutex, Mutex, Vec};

/// An open volume.
pub struct Volume<S: Store> {
    geometry: Geometry,
    pub(super) groups: Groups,
    /// The superblock and the descriptor blocks, which stay in the cache, as under ext4. No
    /// transaction can then fail to read them, and a superblock that tune2fs is writing piece by
    /// piece is not verified anew.
    pub(super) resident: Mutex<Vec<S::Buffer>>,
    pub(super) zones: Zones,
    pub(super) space: Space,
    pub(super) allocator: Allocator,
    pub(super) readahead: Readahead,
    pub(super) orphans: Orphans,
    pub(super) xattr_sharing: Sharing,
    /// The first block past all that the journal has, once that is protected.
    pub(super) journal_end: Option<Block>,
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
        let mut resident = Vec::new();
        resident.push(store.read(geometry.superblock_location().0)?)?;
        let groups = Groups::load(&store, &geometry, &mut resident)?;
        let zones = Zones::of_groups(&geometry, &groups)?.map_err(|block| {
            report(&store, Structure::GroupDescriptor, block, Flaw::GroupLayout)
        })?;
        Ok(Self {
            space: Space::new(&geometry, superblock, &groups),
            allocator: Allocator::new(&geometry, &groups)?,
            readahead: Readahead::new(&geometry),
            orphans: Orphans::new(superblock)?,
            xattr_sharing: Sharing::new()?,
            journal_end: None,
            resident: mutex!(resident)?,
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

    /// Keeps files off `range` from now on. It is for the journal's blocks.
    pub fn protect(&mut self, range: BlockRange) -> Result {
        // After this the journal's own mapping cannot be walked.
        if let (None, Some(ino)) = (self.journal_end, self.superblock(Superblock::journal_ino)?) {
            self.journal_end = Some(super::resize::end_of_hidden(self, ino)?);
        }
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
