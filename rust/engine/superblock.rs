// SPDX-License-Identifier: GPL-2.0

//! Reading and changing the superblock of an open volume.

use super::error::Result;
use super::metadata::{Layout, Metadata};
use super::store::{Buffer, Store};
use super::transaction::Transaction;
use super::volume::Volume;
use crate::ondisk::features::Feature;
use crate::ondisk::superblock::Superblock;
use crate::ondisk::{BlockRange, Flaw, Geometry, Structure};

/// The block that holds the primary superblock.
#[derive(Clone, Copy)]
struct Primary;

fn view<'a>(geometry: &Geometry, block: &'a [u8]) -> core::result::Result<&'a Superblock, Flaw> {
    let bytes = block.get(geometry.superblock_location().1..);
    Superblock::from_bytes(bytes.ok_or(Flaw::Truncated)?)
}

fn view_mut<'a>(geometry: &Geometry, block: &'a mut [u8]) -> Option<&'a mut Superblock> {
    Superblock::from_bytes_mut(block.get_mut(geometry.superblock_location().1..)?).ok()
}

impl Layout for Primary {
    fn structure(&self) -> Structure {
        Structure::Superblock
    }

    fn identity(&self) -> u32 {
        0
    }

    fn verify(&self, geometry: &Geometry, bytes: &[u8]) -> core::result::Result<(), Flaw> {
        view(geometry, bytes)?.verify()
    }

    fn seal(&self, geometry: &Geometry, bytes: &mut [u8]) {
        if let Some(superblock) = view_mut(geometry, bytes) {
            superblock.seal();
        }
    }
}

impl<S: Store> Volume<S> {
    fn primary(&self) -> Result<Metadata<S, Primary>> {
        self.read(self.geometry().superblock_location().0, Primary)
    }

    /// Reads fields of the superblock.
    pub fn superblock<T>(&self, read: impl FnOnce(&Superblock) -> T) -> Result<T> {
        let block = self.primary()?;
        let value = view(self.geometry(), &block.bytes()).map(read);
        value.map_err(|flaw| self.damaged(Structure::Superblock, block.block(), flaw))
    }

    /// Takes on what tune2fs has changed in the superblock.
    pub fn follow_superblock(&self) -> Result {
        self.superblock(|superblock| self.geometry().follow(superblock))
    }

    /// Like [`Volume::follow_superblock`], but it takes no lock unless a feature has changed.
    pub(super) fn follow_features(&self) -> Result {
        let start = self.geometry().superblock_location().1;
        let features = Superblock::features_by(|offset| self.primary.peek(start + offset));
        match self.geometry().lags_behind(features) {
            true => self.follow_superblock(),
            false => Ok(()),
        }
    }

    /// Changes the superblock, brings its free counts up to date, and writes it in place.
    ///
    /// This is for the moments when the journal is empty or has stopped.
    pub fn write_superblock(&self, change: impl FnOnce(&mut Superblock)) -> Result {
        let geometry = self.geometry();
        let (clusters, inodes) = self.groups.free_counts();
        let block = self.primary()?;
        if let Some(superblock) = view_mut(geometry, &mut block.buffer.bytes()) {
            superblock.set_free_counts(clusters << geometry.cluster_bits(), inodes as u32);
            change(superblock);
            superblock.seal();
        }
        self.store().write_now(&block.buffer)
    }

    /// Changes each copy of the superblock in place. One that is not valid is left to e2fsck.
    pub fn write_backups(&self, change: impl Fn(&mut Superblock)) -> Result {
        let (geometry, bad) = (self.geometry(), self.bad_blocks()?);
        for group in (geometry.groups().skip(1)).filter(|&group| geometry.has_super(group)) {
            let block = geometry.group_range(group).start;
            if bad.count(BlockRange::new(block, 1)) > 0 {
                continue;
            }
            let buffer = self.store().read(block)?;
            let changed = Superblock::from_bytes_mut(&mut buffer.bytes()).and_then(|copy| {
                copy.verify()?;
                change(copy);
                copy.seal();
                Ok(())
            });
            if changed.is_ok() {
                self.store().write_now(&buffer)?;
            }
        }
        Ok(())
    }
}

impl<S: Store> Transaction<'_, S> {
    /// Marks the volume as having errors, in the commit that leaves something without an owner.
    ///
    /// It takes the credit of the bitmap that could not be changed.
    pub(super) fn note_leak(&self) -> Result {
        match self.superblock(Superblock::has_errors)? {
            true => Ok(()),
            false => self.edit_superblock(Superblock::mark_errors),
        }
    }

    /// Changes the superblock through the journal. It takes one credit.
    pub fn edit_superblock(&self, change: impl FnOnce(&mut Superblock)) -> Result {
        let block = self.primary()?;
        if let Some(superblock) = view_mut(self.geometry(), &mut self.edit(&block)?) {
            change(superblock);
        }
        Ok(())
    }

    /// Turns on a feature that the volume has come to use. It takes one credit, unless that is on.
    pub(super) fn require_feature(&self, feature: Feature) -> Result {
        if !self.geometry().has(feature) {
            self.edit_superblock(|superblock| superblock.set_feature(feature, true))?;
            self.follow_superblock()?;
        }
        Ok(())
    }
}
