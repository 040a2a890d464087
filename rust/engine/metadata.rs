// SPDX-License-Identifier: GPL-2.0

//! Metadata blocks: verified once when read, and changed only through a guard.

use core::ops::{Deref, DerefMut};

use super::store::{Buffer, Handle, Store};
use crate::ondisk::error::{Flaw, Structure};
use crate::ondisk::geometry::Geometry;
use crate::ondisk::units::Block;

/// What a block is expected to hold, with all that is needed to check it.
pub trait Layout: Copy {
    /// The name for messages.
    fn structure(&self) -> Structure;

    /// Tells this expectation from others of the same structure, such as another inode's.
    ///
    /// A cached block is verified again whenever this differs from the last time.
    fn identity(&self) -> u32;

    /// Checks the contents and their checksum.
    fn verify(&self, geometry: &Geometry, bytes: &[u8]) -> Result<(), Flaw>;

    /// Sets the checksum after a change.
    fn seal(&self, geometry: &Geometry, bytes: &mut [u8]);

    /// The mark that a block verified as this layout carries; never 0.
    ///
    /// The disk chooses identities, so none may make one structure's mark pass for another's.
    fn stamp(&self) -> u32 {
        const MIX: u32 = 0x9e37_79b9;
        const STRUCTURE_BITS: u32 = 5;
        let structure = (self.structure() as u32 + 1) << (u32::BITS - STRUCTURE_BITS);
        structure | (self.identity().wrapping_mul(MIX) >> STRUCTURE_BITS)
    }
}

/// A cached block that has passed the verifier of its layout.
pub struct Metadata<S: Store, L> {
    pub(super) buffer: S::Buffer,
    pub(super) layout: L,
}

impl<S: Store, L: Layout> Metadata<S, L> {
    /// Where the block is.
    pub fn block(&self) -> Block {
        self.buffer.block()
    }

    /// What the block holds.
    pub fn layout(&self) -> L {
        self.layout
    }

    /// Locks the contents for reading, under the rule of [`Buffer::bytes`].
    pub fn bytes(&self) -> impl Deref<Target = [u8]> + '_ {
        self.buffer.bytes()
    }
}

impl<S: Store, L: Layout> Clone for Metadata<S, L> {
    fn clone(&self) -> Self {
        Self {
            buffer: self.buffer.clone(),
            layout: self.layout,
        }
    }
}

/// The contents of a block, open for change under the rule of [`Buffer::bytes`].
///
/// Dropping the guard sets the checksum and journals the block.
pub struct Edit<'a, 'v, S: Store, L: Layout> {
    // Fields drop in order: the contents are unlocked before the journal is called.
    bytes: <S::Buffer as Buffer>::Bytes<'a>,
    journal: JournalOnDrop<'a, 'v, S>,
    geometry: &'a Geometry,
    layout: L,
}

struct JournalOnDrop<'a, 'v, S: Store + 'v> {
    handle: &'a S::Handle<'v>,
    buffer: &'a S::Buffer,
}

impl<'a, 'v, S: Store, L: Layout> Edit<'a, 'v, S, L> {
    /// Opens a block that `handle` has declared.
    pub(super) fn new(
        handle: &'a S::Handle<'v>,
        geometry: &'a Geometry,
        block: &'a Metadata<S, L>,
    ) -> Self {
        let buffer = &block.buffer;
        Self {
            bytes: buffer.bytes(),
            journal: JournalOnDrop { handle, buffer },
            geometry,
            layout: block.layout,
        }
    }
}

impl<S: Store, L: Layout> Deref for Edit<'_, '_, S, L> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

impl<S: Store, L: Layout> DerefMut for Edit<'_, '_, S, L> {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes
    }
}

impl<S: Store, L: Layout> Drop for Edit<'_, '_, S, L> {
    fn drop(&mut self) {
        self.layout.seal(self.geometry, &mut self.bytes);
        self.journal.buffer.set_stamp(self.layout.stamp());
    }
}

impl<S: Store> Drop for JournalOnDrop<'_, '_, S> {
    fn drop(&mut self) {
        self.handle.dirty(self.buffer);
    }
}
