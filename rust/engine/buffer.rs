// SPDX-License-Identifier: GPL-2.0

//! Metadata blocks: verified once when read, and changed only in ways that keep their checksums.
//!
//! Changing a buffer takes a [`WriteAccess`], which only this file makes. It offers four ways:
//!
//! - [`Transaction::edit`] lends out the bytes that one checksum covers, and sets that afterwards.
//! - [`Transaction::amend`] lends out nothing. It is for blocks whose checksum is cheaper to correct
//!   for a small change than to take again.
//! - [`Metadata::write_in_place`] is like the first, for a superblock while the journal is empty.
//! - [`Volume::refresh_cached`] takes a whole block that a resize has written past the cache.

use core::ops::{Deref, DerefMut, Range};

use super::error::Damage;
use super::store::{Buffer, Handle, Store};
use super::volume::transaction::Transaction;
use super::volume::Volume;
use crate::ondisk::error::{Flaw, Structure};
use crate::ondisk::geometry::Geometry;
use crate::ondisk::units::{Block, Ino};

/// Proof that a change to a buffer goes through this file.
///
/// ```compile_fail
/// let _ = kinfs_core::engine::buffer::WriteAccess(());
/// ```
pub struct WriteAccess(());

/// What a block is expected to hold, with all that is needed to check it.
pub trait Verifier: Copy {
    /// The name for messages.
    fn structure(&self) -> Structure;

    /// Tells this expectation from others of the same structure, such as another inode's.
    ///
    /// A cached block is verified again whenever this differs from the last time.
    fn identity(&self) -> u32;

    /// Checks the contents and their checksum.
    fn verify(&self, geometry: &Geometry, bytes: &[u8]) -> Result<(), Flaw>;

    /// The tag that a block verified as this verifier carries; never 0.
    ///
    /// The disk chooses identities, so none may make one structure's tag pass for another's.
    fn verified_tag(&self) -> u32 {
        const MIX: u32 = 0x9e37_79b9;
        const STRUCTURE_BITS: u32 = 5;
        let structure = (self.structure() as u32 + 1) << (u32::BITS - STRUCTURE_BITS);
        structure | (self.identity().wrapping_mul(MIX) >> STRUCTURE_BITS)
    }
}

/// A kind of block whose bytes [`Transaction::edit`] lends out.
pub trait Editable: Verifier {
    /// The bytes that are lent out, for a block that holds many structures with a checksum each.
    fn part(&self, geometry: &Geometry) -> Range<usize> {
        0..geometry.block_size()
    }

    /// Sets the checksum of `part` after a change, if the format gives it one.
    fn set_checksum(&self, geometry: &Geometry, part: &mut [u8]);

    /// Checks `part` after a change.
    fn verify_edit(&self, geometry: &Geometry, part: &[u8]) -> Result<(), Flaw> {
        self.verify(geometry, part)
    }
}

/// A change to one kind of block that corrects the checksum as it goes.
pub trait Amendment {
    /// The kind of block.
    type Of: Verifier;

    /// What the change comes to.
    type Outcome;

    /// Makes the change, and leaves in `verifier` what the block passes afterwards.
    fn apply(self, geometry: &Geometry, verifier: &mut Self::Of, bytes: &mut [u8])
        -> Self::Outcome;
}

/// A cached block that has passed the verifier of its verifier.
pub struct Metadata<S: Store, L> {
    pub(super) buffer: S::Buffer,
    pub(super) verifier: L,
}

impl<S: Store, L: Verifier> Metadata<S, L> {
    /// Where the block is.
    pub fn block(&self) -> Block {
        self.buffer.block()
    }

    /// What the block holds.
    pub fn verifier(&self) -> L {
        self.verifier
    }

    /// Locks the contents for reading, under the rule of [`Buffer::bytes`].
    pub fn bytes(&self) -> impl Deref<Target = [u8]> + '_ {
        self.buffer.bytes()
    }
}

impl<S: Store, L: Verifier> Clone for Metadata<S, L> {
    fn clone(&self) -> Self {
        Self {
            buffer: self.buffer.clone(),
            verifier: self.verifier,
        }
    }
}

impl<S: Store, L: Editable> Metadata<S, L> {
    /// Changes the block, and writes it in place. The journal holds no change to it.
    pub(super) fn write_in_place(
        &self,
        volume: &Volume<S>,
        change: impl FnOnce(&mut [u8]),
    ) -> super::Result {
        let (geometry, mut bytes) = (volume.geometry(), self.buffer.bytes_mut(WriteAccess(())));
        let part = bytes.get_mut(self.verifier.part(geometry));
        let part = part.unwrap_or_default();
        change(part);
        self.verifier.set_checksum(geometry, part);
        drop(bytes);
        volume.store().write_now(&self.buffer)
    }
}

impl<S: Store> Volume<S> {
    /// Gives `block` in the cache the `contents` that the device has now. The journal is empty.
    pub(super) fn refresh_cached(&self, block: Block, contents: &[u8]) {
        if let Some(buffer) = self.store().cached_by_anybody(block) {
            buffer.bytes_mut(WriteAccess(())).copy_from_slice(contents);
            buffer.set_verified_tag(0);
        }
    }
}

impl<'v, S: Store> Transaction<'v, S> {
    fn open<'a, L>(
        &'a self,
        block: &'a Metadata<S, L>,
    ) -> super::Result<(
        <S::Buffer as Buffer>::BytesMut<'a>,
        JournalOnDrop<'a, 'v, S>,
    )> {
        let buffer = &block.buffer;
        self.handle.get_write_access(buffer)?;
        self.note_change();
        let journal = JournalOnDrop {
            tx: self,
            buffer,
            damage: None,
        };
        Ok((buffer.bytes_mut(WriteAccess(())), journal))
    }

    /// Opens `block` for change.
    pub fn edit<'a, L: Editable>(
        &'a self,
        block: &'a Metadata<S, L>,
    ) -> super::Result<Edit<'a, 'v, S, L>> {
        let (bytes, journal) = self.open(block)?;
        Ok(Edit {
            bytes,
            journal,
            part: block.verifier.part(self.geometry()),
            verifier: block.verifier,
        })
    }

    /// Makes `change` to `block`, and journals it.
    pub fn amend<A: Amendment>(
        &self,
        block: &mut Metadata<S, A::Of>,
        change: A,
    ) -> super::Result<A::Outcome> {
        let mut verifier = block.verifier;
        let (mut bytes, mut journal) = self.open(block)?;
        let outcome = change.apply(self.geometry(), &mut verifier, &mut bytes);
        journal.note_verified(verifier, || verifier.verify(self.geometry(), &bytes));
        drop((bytes, journal));
        block.verifier = verifier;
        Ok(outcome)
    }
}

/// The [part](Editable::part) of a block that is open for change, under the rule of
/// [`Buffer::bytes`].
///
/// Dropping the guard sets the checksum and journals the block.
pub struct Edit<'a, 'v, S: Store, L: Editable> {
    // Fields drop in order: the contents are unlocked before the journal is called.
    bytes: <S::Buffer as Buffer>::BytesMut<'a>,
    journal: JournalOnDrop<'a, 'v, S>,
    part: Range<usize>,
    verifier: L,
}

struct JournalOnDrop<'a, 'v, S: Store> {
    tx: &'a Transaction<'v, S>,
    buffer: &'a S::Buffer,
    /// What the write verifier has found.
    damage: Option<Damage>,
}

impl<S: Store> JournalOnDrop<'_, '_, S> {
    /// Tags the changed block as `verifier`, and runs `verify` if the store asks for that.
    fn note_verified(
        &mut self,
        verifier: impl Verifier,
        verify: impl FnOnce() -> Result<(), Flaw>,
    ) {
        self.buffer.set_verified_tag(verifier.verified_tag());
        if S::VERIFIES_WRITES {
            self.damage = verify().err().map(|flaw| Damage {
                structure: verifier.structure(),
                block: self.buffer.block(),
                ino: Ino(0),
                flaw,
            });
        }
    }
}

impl<S: Store, L: Editable> Deref for Edit<'_, '_, S, L> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.bytes.get(self.part.clone()).unwrap_or_default()
    }
}

impl<S: Store, L: Editable> DerefMut for Edit<'_, '_, S, L> {
    fn deref_mut(&mut self) -> &mut [u8] {
        self.bytes.get_mut(self.part.clone()).unwrap_or_default()
    }
}

impl<S: Store, L: Editable> Drop for Edit<'_, '_, S, L> {
    fn drop(&mut self) {
        let (geometry, verifier) = (self.journal.tx.geometry(), self.verifier);
        let part = self.bytes.get_mut(self.part.clone()).unwrap_or_default();
        verifier.set_checksum(geometry, part);
        (self.journal).note_verified(verifier, || verifier.verify_edit(geometry, part));
    }
}

impl<S: Store> Drop for JournalOnDrop<'_, '_, S> {
    fn drop(&mut self) {
        self.tx.handle.dirty(self.buffer);
        if S::VERIFIES_WRITES {
            self.tx.note_verdict(self.buffer.block(), self.damage);
        }
    }
}
