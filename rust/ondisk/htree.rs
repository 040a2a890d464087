// SPDX-License-Identifier: GPL-2.0

//! The index blocks of a hashed directory.
//!
//! An index block hides from a linear reader inside a record's free space: the root, which is the
//! directory's first block, behind `..`, and an interior node in one unused record. Its entries
//! are sorted by hash. The first one's hash is implied by the parent, and its place holds the counts.

use super::dirent::{self, Leaf};
use super::features::Feature;
use super::hash::Algorithm;
use super::name::Naming;
use super::raw::{at, at_mut, layout, require, span, U16, U32};
use super::{FileBlock, Flaw, Geometry, Ino, Seed};
use zerocopy::{FromBytes as _, FromZeros as _};

/// The most index blocks, the root included, on the way to a leaf on any volume.
pub const MAX_LEVELS: usize = 3;

const SLOT: usize = 8;
const DOT_DOT_OFFSET: usize = dirent::record_len(1);
const INFO_OFFSET: usize = DOT_DOT_OFFSET + dirent::record_len(2);
const INFO: usize = 8;
const ROOT_SLOTS: usize = INFO_OFFSET + INFO;
const INTERIOR_SLOTS: usize = dirent::record_len(0);
/// The high bits of a child's number are reserved.
const CHILD_MASK: u32 = 0x0fff_ffff;

layout! {
    struct Info[INFO] {
        reserved: U32,
        hash_version: u8,
        len: u8,
        indirect_levels: u8,
        flags: u8,
    }
}

layout! {
    struct Counts[4] {
        limit: U16,
        count: U16,
    }
}

layout! {
    #[derive(Copy)]
    struct Slot[SLOT] {
        hash: U32,
        child: U32,
    }
}

layout! {
    struct Tail[SLOT] {
        reserved: [u8; 4],
        checksum: U32,
    }
}

/// A pointer to the block that holds names from `hash` on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    /// The lowest major hash, plus 1 if names with that hash also end the previous block.
    pub hash: u32,
    /// A leaf, or an index block of the next level.
    pub child: FileBlock,
}

impl Entry {
    /// Whether names with the major hash `major` run on into this entry's block.
    #[inline]
    pub fn continues(self, major: u32) -> bool {
        self.hash == major | 1
    }
}

/// The most index blocks, the root included, on the way to a leaf on this volume.
#[inline]
pub fn max_levels(geometry: &Geometry) -> usize {
    if geometry.has(Feature::LARGE_DIR) {
        MAX_LEVELS
    } else {
        2
    }
}

/// Whether a block after the first has the outline of an interior node.
///
/// Without checksums an empty leaf has it too; to a linear reader the two are the same.
#[inline]
pub fn looks_interior(block: &[u8]) -> bool {
    at::<dirent::Header>(block, 0)
        .is_ok_and(|record| record.ino.get() == 0 && record.len(block.len()) == block.len())
}

/// Whether a directory's first block has the outline of a root: `..` reaches the block's end.
///
/// Without checksums a directory with no other names in that block has it too.
#[inline]
pub fn looks_root(block: &[u8]) -> bool {
    let len = |offset| at::<dirent::Header>(block, offset).map(|record| record.len(block.len()));
    len(0) == Ok(DOT_DOT_OFFSET)
        && len(DOT_DOT_OFFSET) == Ok(block.len().wrapping_sub(DOT_DOT_OFFSET))
}

/// A view of an index block.
#[derive(Clone, Copy)]
pub struct Node<B> {
    bytes: B,
    /// Where the entries start, which tells a root from an interior node.
    start: usize,
}

impl<B: AsRef<[u8]>> Node<B> {
    /// Views a directory's first block as a root, without verifying it.
    #[inline]
    pub fn root(bytes: B) -> Self {
        Self {
            bytes,
            start: ROOT_SLOTS,
        }
    }

    /// Views a block as an interior node, without verifying it.
    #[inline]
    pub fn interior(bytes: B) -> Self {
        Self {
            bytes,
            start: INTERIOR_SLOTS,
        }
    }

    /// Views the directory's block `block` as whichever kind belongs there.
    #[inline]
    pub fn at(block: FileBlock, bytes: B) -> Self {
        if block.0 == 0 {
            Self::root(bytes)
        } else {
            Self::interior(bytes)
        }
    }

    #[inline]
    fn counts(&self) -> Result<&Counts, Flaw> {
        at(self.bytes.as_ref(), self.start)
    }

    #[inline]
    fn info(&self) -> Result<&Info, Flaw> {
        require(self.start == ROOT_SLOTS, Flaw::IndexHeader)?;
        at(self.bytes.as_ref(), INFO_OFFSET)
    }

    #[inline]
    fn slots(&self) -> &[Slot] {
        let body = self.bytes.as_ref().get(self.start..).unwrap_or_default();
        <[Slot]>::ref_from_prefix_with_elems(body, self.len()).map_or(&[], |(slots, _)| slots)
    }

    /// The offset of the slot at `position`, which is at most a 16-bit count.
    #[inline]
    fn offset_of(&self, position: usize) -> usize {
        self.start.wrapping_add(position.wrapping_mul(SLOT))
    }

    /// The one limit that a node of this kind may have: the checksum takes the last slot.
    fn proper_capacity(&self, geometry: &Geometry) -> usize {
        (geometry.block_size().saturating_sub(self.start) / SLOT)
            .saturating_sub(geometry.seed().is_some().into())
    }

    /// The hash function that a root names.
    #[inline]
    pub fn algorithm(&self) -> Result<Algorithm, Flaw> {
        self.info()?.hash_version.try_into()
    }

    /// How many levels of interior nodes lie between a root and the leaves.
    #[inline]
    pub fn indirect_levels(&self) -> u8 {
        self.info().map_or(0, |info| info.indirect_levels)
    }

    /// The number of entries.
    #[inline]
    pub fn len(&self) -> usize {
        self.counts().map_or(0, |counts| counts.count.get().into())
    }

    /// The most entries that the node can hold.
    #[inline]
    pub fn capacity(&self) -> usize {
        self.counts().map_or(0, |counts| counts.limit.get().into())
    }

    /// Whether there are no entries, which is so only while a node is being filled or freed.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Whether there is no room for another entry.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.len() >= self.capacity()
    }

    /// The entry at `position`. The first one's hash reads as 0.
    #[inline]
    pub fn get(&self, position: usize) -> Option<Entry> {
        self.slots()
            .get(position)
            .map(|slot| decode((position, slot)))
    }

    /// The entries in order.
    #[inline]
    pub fn entries(&self) -> impl DoubleEndedIterator<Item = Entry> + '_ {
        self.slots().iter().enumerate().map(decode)
    }

    /// The position of the first entry under which a name with the hash `major` can be.
    #[inline]
    pub fn search(&self, major: u32) -> usize {
        self.slots()
            .get(1..)
            .unwrap_or_default()
            .partition_point(|slot| slot.hash.get() <= major)
    }

    /// Verifies the block. `seed` is the directory's.
    ///
    /// A directory grows, so whether a child lies inside it is for the reader of the child to check.
    pub fn verify(&self, geometry: &Geometry, seed: Option<Seed>) -> Result<(), Flaw> {
        let spare = self.proper_capacity(geometry).wrapping_sub(self.capacity());
        let may_spare_one = self.start == INTERIOR_SLOTS
            && geometry.has(Feature::ENCRYPT)
            && geometry.has(Feature::CASEFOLD);
        require(spare <= may_spare_one.into(), Flaw::EntryLimit)?;
        require(
            (1..=self.capacity()).contains(&self.len()),
            Flaw::EntryCount,
        )?;
        if let Some(seed) = seed {
            require(
                self.tail()?.checksum.get() == self.checksum(seed)?,
                Flaw::Checksum,
            )?;
        }
        if self.start == ROOT_SLOTS {
            self.verify_root(geometry)?;
        } else {
            require(looks_interior(self.bytes.as_ref()), Flaw::IndexHeader)?;
        }
        let mut previous = 0;
        self.entries().try_for_each(|entry| {
            require(entry.hash >= previous, Flaw::EntryOrder)?;
            previous = entry.hash;
            require(entry.child.0 != 0, Flaw::IndexChild)
        })
    }

    fn verify_root(&self, geometry: &Geometry) -> Result<(), Flaw> {
        let block = self.bytes.as_ref();
        require(looks_root(block), Flaw::DotEntries)?;
        for entry in Leaf::new(geometry, block).dots()? {
            require(geometry.is_valid_ino(entry.ino), Flaw::InodeNumber)?;
        }
        let info = self.info()?;
        // Only the lowest flag marks a change that a reader has to understand.
        let known =
            info.reserved.get() == 0 && usize::from(info.len) == INFO && info.flags & 1 == 0;
        require(known, Flaw::IndexHeader)?;
        require(
            usize::from(info.indirect_levels) < max_levels(geometry),
            Flaw::Depth,
        )?;
        self.algorithm().map(drop)
    }

    fn tail(&self) -> Result<&Tail, Flaw> {
        at(self.bytes.as_ref(), self.offset_of(self.capacity())).map_err(|_| Flaw::MissingTail)
    }

    fn checksum(&self, seed: Seed) -> Result<u32, Flaw> {
        let used = span(self.bytes.as_ref(), 0, self.offset_of(self.len()))?;
        Ok(seed.feed(used).feed(&self.tail()?.reserved).feed(&[0; 4]).0)
    }
}

#[inline]
fn decode((position, slot): (usize, &Slot)) -> Entry {
    Entry {
        hash: if position == 0 { 0 } else { slot.hash.get() },
        child: FileBlock(slot.child.get() & CHILD_MASK),
    }
}

#[inline]
fn encode(entry: Entry) -> Result<Slot, Flaw> {
    require((1..=CHILD_MASK).contains(&entry.child.0), Flaw::IndexChild)?;
    Ok(Slot {
        hash: U32::new(entry.hash),
        child: U32::new(entry.child.0),
    })
}

impl<B: AsRef<[u8]> + AsMut<[u8]>> Node<B> {
    /// Makes `bytes` the root of the directory `ino`, with no entries yet.
    pub fn init_root(
        geometry: &Geometry,
        mut bytes: B,
        ino: Ino,
        parent: Ino,
        algorithm: Algorithm,
    ) -> Result<Self, Flaw> {
        Leaf::init_over_index(geometry, bytes.as_mut(), ino, parent)?;
        *at_mut(bytes.as_mut(), INFO_OFFSET)? = Info {
            hash_version: algorithm as u8,
            len: INFO as u8,
            ..Info::new_zeroed()
        };
        Self::root(bytes).with_limit(geometry)
    }

    /// Makes `bytes` an interior node with no entries yet.
    pub fn init_interior(geometry: &Geometry, mut bytes: B) -> Result<Self, Flaw> {
        bytes.as_mut().fill(0);
        *at_mut(bytes.as_mut(), 0)? = dirent::Header::unused(geometry.block_size());
        Self::interior(bytes).with_limit(geometry)
    }

    /// Gives a new interior node the limit that it has in a directory of this `naming`.
    ///
    /// Where hashes are stored, ext4 counts one for the node's empty record, so a slot goes unused.
    pub fn with(mut self, naming: Naming) -> Result<Self, Flaw> {
        let limit = self
            .capacity()
            .saturating_sub(naming.stores_hashes().into());
        let counts = at_mut::<Counts>(self.bytes.as_mut(), self.start)?;
        counts.limit.set(limit as u16);
        Ok(self)
    }

    fn with_limit(mut self, geometry: &Geometry) -> Result<Self, Flaw> {
        let limit = self.proper_capacity(geometry) as u16;
        at_mut::<Counts>(self.bytes.as_mut(), self.start)?
            .limit
            .set(limit);
        Ok(self)
    }

    /// Lets `change` rearrange the slots, then leaves `len` of them and puts the counts back.
    ///
    /// `change` gets the larger of the old and the new number of slots.
    fn edit(&mut self, len: usize, change: impl FnOnce(&mut [Slot])) -> Result<(), Flaw> {
        require(len <= self.capacity(), Flaw::NodeFull)?;
        let counts = Counts {
            limit: self.counts()?.limit,
            count: U16::new(len as u16),
        };
        let reach = len.max(self.len());
        let body = self
            .bytes
            .as_mut()
            .get_mut(self.start..)
            .unwrap_or_default();
        change(
            <[Slot]>::mut_from_prefix_with_elems(body, reach)
                .map_err(|_| Flaw::Truncated)?
                .0,
        );
        *at_mut(self.bytes.as_mut(), self.start)? = counts;
        Ok(())
    }

    /// Changes a root's [`Node::indirect_levels`].
    pub fn set_indirect_levels(&mut self, levels: u8) -> Result<(), Flaw> {
        self.info()?;
        at_mut::<Info>(self.bytes.as_mut(), INFO_OFFSET)?.indirect_levels = levels;
        Ok(())
    }

    /// Replaces the entry at `position`. At position 0 the hash is not stored.
    pub fn set(&mut self, position: usize, entry: Entry) -> Result<(), Flaw> {
        let new = encode(entry)?;
        require(position < self.len(), Flaw::NoSuchEntry)?;
        self.edit(self.len(), |slots| put(slots, position, new))
    }

    /// Inserts an entry at `position`, which can be 0 only in an empty node.
    pub fn insert(&mut self, position: usize, entry: Entry) -> Result<(), Flaw> {
        let (len, new) = (self.len(), encode(entry)?);
        require(
            position <= len && (position != 0 || len == 0),
            Flaw::NoSuchEntry,
        )?;
        self.edit(len.wrapping_add(1), |slots| {
            slots.copy_within(position..len, position.wrapping_add(1));
            put(slots, position, new);
        })
    }

    /// Removes the entry at `position`. Its hashes go to the one before, or at 0 to the one after.
    pub fn remove(&mut self, position: usize) -> Result<(), Flaw> {
        require(position < self.len(), Flaw::NoSuchEntry)?;
        self.edit(self.len().wrapping_sub(1), |slots| {
            slots.copy_within(position.wrapping_add(1).., position)
        })
    }

    /// Moves the entries from `from` on into the empty node `to`.
    ///
    /// Returns the hash of the first of them, which is the one for the parent's entry for `to`.
    pub fn move_tail(
        &mut self,
        from: usize,
        to: &mut Node<impl AsRef<[u8]> + AsMut<[u8]>>,
    ) -> Result<u32, Flaw> {
        let first = self.get(from).ok_or(Flaw::NoSuchEntry)?;
        let tail = self.slots().get(from..).unwrap_or_default();
        require(to.is_empty(), Flaw::NodeFull)?;
        to.edit(tail.len(), |slots| slots.copy_from_slice(tail))?;
        self.edit(from, |_| ())?;
        Ok(first.hash)
    }

    /// Sets the checksum. `seed` is the directory's.
    pub fn set_checksum(&mut self, seed: Option<Seed>) -> Result<(), Flaw> {
        if let Some(seed) = seed {
            let (sum, offset) = (self.checksum(seed)?, self.offset_of(self.capacity()));
            at_mut::<Tail>(self.bytes.as_mut(), offset)?
                .checksum
                .set(sum);
        }
        Ok(())
    }
}

#[inline]
fn put(slots: &mut [Slot], position: usize, new: Slot) {
    if let Some(slot) = slots.get_mut(position) {
        *slot = new;
    }
}
