// SPDX-License-Identifier: GPL-2.0

//! Reading and changing the superblock of an open volume.

use core::ops::Range;

use super::transaction::Transaction;
use super::Volume;
use crate::engine::buffer::{Editable, Metadata, Verifier};
use crate::engine::error::Result;
use crate::engine::store::{Buffer, Store};
use crate::ondisk::features::Feature;
use crate::ondisk::superblock::{self, Superblock};
use crate::ondisk::{BlockRange, Flaw, Geometry, Structure};

/// A block that holds a superblock, from this byte on.
#[derive(Clone, Copy)]
struct SuperblockAt(usize);

impl SuperblockAt {
    fn view(self, block: &[u8]) -> core::result::Result<&Superblock, Flaw> {
        Superblock::from_bytes(block.get(self.0..).ok_or(Flaw::Truncated)?)
    }
}

impl Verifier for SuperblockAt {
    fn structure(&self) -> Structure {
        Structure::Superblock
    }

    fn identity(&self) -> u32 {
        0
    }

    fn verify(&self, _: &Geometry, bytes: &[u8]) -> core::result::Result<(), Flaw> {
        self.view(bytes)?.verify()
    }
}

impl Editable for SuperblockAt {
    fn part(&self, _: &Geometry) -> Range<usize> {
        self.0..self.0 + superblock::SIZE
    }

    fn set_checksum(&self, _: &Geometry, part: &mut [u8]) {
        with_superblock(part, Superblock::set_checksum);
    }

    fn verify_edit(&self, _: &Geometry, part: &[u8]) -> core::result::Result<(), Flaw> {
        Superblock::from_bytes(part)?.verify()
    }
}

fn with_superblock(part: &mut [u8], change: impl FnOnce(&mut Superblock)) {
    if let Ok(superblock) = Superblock::from_bytes_mut(part) {
        change(superblock);
    }
}

impl<S: Store> Volume<S> {
    fn primary(&self) -> Result<Metadata<S, SuperblockAt>> {
        let (block, offset) = self.geometry().superblock_location();
        self.read(block, SuperblockAt(offset))
    }

    /// Reads fields of the superblock.
    pub fn superblock<T>(&self, read: impl FnOnce(&Superblock) -> T) -> Result<T> {
        let block = self.primary()?;
        let value = block.verifier.view(&block.bytes()).map(read);
        value.map_err(|flaw| self.damaged(Structure::Superblock, block.block(), flaw))
    }

    /// Takes on what tune2fs has changed in the superblock.
    pub fn follow_superblock(&self) -> Result {
        self.superblock(|superblock| self.geometry().follow(superblock))
    }

    /// Like [`Volume::follow_superblock`], but it takes no lock unless a feature has changed.
    pub(in crate::engine) fn follow_features(&self) -> Result {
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
        self.primary()?.write_in_place(self, |part| {
            with_superblock(part, |superblock| {
                superblock.set_free_counts(clusters << geometry.cluster_bits(), inodes as u32);
                change(superblock);
            });
        })
    }

    /// Changes each copy of the superblock in place. One that is not valid is left to e2fsck.
    pub fn write_backups(&self, change: impl Fn(&mut Superblock)) -> Result {
        let (geometry, bad) = (self.geometry(), self.bad_blocks()?);
        for group in (geometry.groups().skip(1)).filter(|&group| geometry.has_super(group)) {
            let block = geometry.group_range(group).start;
            if bad.count(BlockRange::new(block, 1)) > 0 {
                continue;
            }
            let (buffer, verifier) = (self.store().read(block)?, SuperblockAt(0));
            if verifier.verify(geometry, &buffer.bytes()).is_ok() {
                let copy = Metadata { buffer, verifier };
                copy.write_in_place(self, |part| with_superblock(part, &change))?;
            }
        }
        Ok(())
    }
}

impl<S: Store> Transaction<'_, S> {
    /// Marks the volume as having errors, in the commit that leaves something without an owner.
    ///
    /// It uses the journal credit of the bitmap that could not be changed.
    pub(in crate::engine) fn note_leak(&self) -> Result {
        match self.superblock(Superblock::has_errors)? {
            true => Ok(()),
            false => self.edit_superblock(Superblock::mark_errors),
        }
    }

    /// Changes the superblock through the journal. It takes one credit.
    pub fn edit_superblock(&self, change: impl FnOnce(&mut Superblock)) -> Result {
        with_superblock(&mut self.edit(&self.primary()?)?, change);
        Ok(())
    }

    /// Turns on a feature that the volume has come to use. It takes one credit, unless that is on.
    pub(in crate::engine) fn require_feature(&self, feature: Feature) -> Result {
        if !self.geometry().has(feature) {
            self.edit_superblock(|superblock| superblock.set_feature(feature, true))?;
            self.follow_superblock()?;
        }
        Ok(())
    }
}
