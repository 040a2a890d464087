// SPDX-License-Identifier: GPL-2.0

//! The nodes of an extent tree.
//!
//! A node is a header and an array of entries sorted by logical block: [`Extent`]s at depth 0 and
//! [`Index`]es above. The root is in the inode; every other node fills a block.

use super::inode::I_BLOCK_SIZE;
use super::raw::{at, at_mut, join64, layout, require, span, split48, U16, U32};
use super::{Block, BlockRange, FileBlock, Flaw, Geometry, Seed};
use zerocopy::{transmute, FromBytes as _};

/// The greatest depth of a root.
pub const MAX_DEPTH: u16 = 5;

const MAGIC: u16 = 0xf30a;
/// The size of the header and of each entry.
const SLOT: usize = 12;

/// An entry of either kind, undecoded.
pub type Slot = [u8; SLOT];

layout! {
    struct Header[SLOT] {
        magic: U16,
        entries: U16,
        max: U16,
        depth: U16,
        generation: U32,
    }
}

layout! {
    struct RawExtent[SLOT] {
        logical: U32,
        len: U16,
        start_hi: U16,
        start_lo: U32,
    }
}

layout! {
    struct RawIndex[SLOT] {
        logical: U32,
        child_lo: U32,
        child_hi: U16,
        unused: U16,
    }
}

/// Consecutive blocks of a file that are consecutive on the volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    /// The first block in the file.
    pub logical: FileBlock,
    /// The first block on the volume.
    pub start: Block,
    /// The number of blocks, from 1 to [`Extent::max_len`].
    pub len: u32,
    /// The blocks are allocated, but read as zeros.
    pub unwritten: bool,
}

impl Extent {
    /// The longest written extent. A stored length above this marks an unwritten one.
    pub const MAX_LEN: u32 = 1 << 15;
    /// The longest unwritten extent.
    pub const MAX_UNWRITTEN_LEN: u32 = Self::MAX_LEN - 1;

    /// The longest extent of a kind.
    #[inline]
    pub const fn max_len(unwritten: bool) -> u32 {
        if unwritten {
            Self::MAX_UNWRITTEN_LEN
        } else {
            Self::MAX_LEN
        }
    }

    /// The first file block past the extent.
    #[inline]
    pub fn end(self) -> FileBlock {
        self.logical.plus(self.len)
    }

    /// The blocks on the volume.
    #[inline]
    pub fn range(self) -> BlockRange {
        BlockRange::new(self.start, self.len.into())
    }

    /// Whether the extent maps `block`.
    #[inline]
    pub fn contains(self, block: FileBlock) -> bool {
        self.logical <= block && block < self.end()
    }
}

/// A pointer to the node that maps a file from `logical` on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Index {
    /// The first file block under the child.
    pub logical: FileBlock,
    /// The child node.
    pub child: Block,
}

/// An [`Extent`] or an [`Index`].
pub trait Entry: Copy {
    /// Reads the on-disk form.
    fn decode(slot: Slot) -> Self;
    /// Makes the on-disk form, if the entry has one.
    fn encode(self) -> Result<Slot, Flaw>;
}

impl Entry for Extent {
    #[inline]
    fn decode(slot: Slot) -> Self {
        let raw: RawExtent = transmute!(slot);
        let len = u32::from(raw.len.get());
        let unwritten = len > Self::MAX_LEN;
        Self {
            logical: FileBlock(raw.logical.get()),
            start: Block(join64(raw.start_lo, raw.start_hi)),
            len: if unwritten { len & !Self::MAX_LEN } else { len },
            unwritten,
        }
    }

    #[inline]
    fn encode(self) -> Result<Slot, Flaw> {
        require(
            (1..=Self::max_len(self.unwritten)).contains(&self.len),
            Flaw::ExtentLength,
        )?;
        let len = if self.unwritten {
            self.len | Self::MAX_LEN
        } else {
            self.len
        };
        let (start_lo, start_hi) = split48(self.start.0);
        let raw = RawExtent {
            logical: U32::new(self.logical.0),
            len: U16::new(len as u16),
            start_hi,
            start_lo,
        };
        Ok(transmute!(raw))
    }
}

impl Entry for Index {
    #[inline]
    fn decode(slot: Slot) -> Self {
        let raw: RawIndex = transmute!(slot);
        Self {
            logical: FileBlock(raw.logical.get()),
            child: Block(join64(raw.child_lo, raw.child_hi)),
        }
    }

    #[inline]
    fn encode(self) -> Result<Slot, Flaw> {
        let (child_lo, child_hi) = split48(self.child.0);
        let raw = RawIndex {
            logical: U32::new(self.logical.0),
            child_lo,
            child_hi,
            unused: U16::ZERO,
        };
        Ok(transmute!(raw))
    }
}

/// Both kinds of entry start with their logical block.
#[inline]
fn key(&[a, b, c, d, ..]: &Slot) -> FileBlock {
    FileBlock(u32::from_le_bytes([a, b, c, d]))
}

/// How many entries fit in a node of `size` bytes. Every block size leaves room for the checksum.
#[inline]
pub const fn capacity_of(size: usize) -> usize {
    size.saturating_sub(SLOT) / SLOT
}

/// The root of a tree that maps nothing.
pub fn empty_root() -> [u8; I_BLOCK_SIZE] {
    let mut root = [0; I_BLOCK_SIZE];
    Node::init(&mut root, 0);
    root
}

/// A view of a node: the root in an inode, or a whole block.
#[derive(Clone, Copy)]
pub struct Node<B>(B);

impl<B: AsRef<[u8]>> Node<B> {
    /// Views `bytes` as a node, without verifying them.
    #[inline]
    pub fn new(bytes: B) -> Self {
        Self(bytes)
    }

    #[inline]
    fn header(&self) -> Result<&Header, Flaw> {
        at(self.0.as_ref(), 0)
    }

    #[inline]
    fn slots(&self) -> &[Slot] {
        let body = self.0.as_ref().get(SLOT..).unwrap_or_default();
        <[Slot]>::ref_from_prefix_with_elems(body, self.len()).map_or(&[], |(slots, _)| slots)
    }

    /// The number of levels below this node.
    #[inline]
    pub fn depth(&self) -> u16 {
        self.header().map_or(0, |header| header.depth.get())
    }

    /// Whether the entries are extents.
    #[inline]
    pub fn is_leaf(&self) -> bool {
        self.depth() == 0
    }

    /// The number of entries.
    #[inline]
    pub fn len(&self) -> usize {
        self.header()
            .map_or(0, |header| header.entries.get().into())
    }

    /// The most entries that the node can hold.
    #[inline]
    pub fn capacity(&self) -> usize {
        self.header().map_or(0, |header| header.max.get().into())
    }

    /// Whether there are no entries.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Whether there is no room for another entry.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.len() >= self.capacity()
    }

    /// The entry at `position`. The caller knows the kind from the depth.
    #[inline]
    pub fn get<E: Entry>(&self, position: usize) -> Option<E> {
        self.slots().get(position).copied().map(E::decode)
    }

    /// The entry at `position` in a leaf.
    #[inline]
    pub fn extent(&self, position: usize) -> Option<Extent> {
        self.get(position)
    }

    /// The entry at `position` in an interior node.
    #[inline]
    pub fn index(&self, position: usize) -> Option<Index> {
        self.get(position)
    }

    /// The logical block of the entry at `position`, of either kind.
    #[inline]
    pub fn key(&self, position: usize) -> Option<FileBlock> {
        self.slots().get(position).map(key)
    }

    /// The entries of a leaf.
    #[inline]
    pub fn extents(&self) -> impl DoubleEndedIterator<Item = Extent> + '_ {
        self.slots().iter().copied().map(Extent::decode)
    }

    /// The entries of an interior node.
    #[inline]
    pub fn indexes(&self) -> impl DoubleEndedIterator<Item = Index> + '_ {
        self.slots().iter().copied().map(Index::decode)
    }

    /// The position of the last entry that starts at or before `block`.
    #[inline]
    pub fn search(&self, block: FileBlock) -> Option<usize> {
        self.slots()
            .partition_point(|slot| key(slot) <= block)
            .checked_sub(1)
    }

    /// Verifies the root in an inode, whose checksum covers it.
    pub fn verify_root(&self, geometry: &Geometry) -> Result<(), Flaw> {
        self.verify_header()?;
        self.verify_entries(geometry)
    }

    /// Verifies a block that its parent says is at `depth`. `seed` is the inode's.
    pub fn verify(&self, geometry: &Geometry, seed: Option<Seed>, depth: u16) -> Result<(), Flaw> {
        self.verify_header()?;
        if let Some(seed) = seed {
            let (offset, sum) = self.checksum(seed)?;
            require(
                at::<U32>(self.0.as_ref(), offset)?.get() == sum,
                Flaw::Checksum,
            )?;
        }
        require(self.depth() == depth, Flaw::Depth)?;
        self.verify_entries(geometry)
    }

    fn verify_header(&self) -> Result<(), Flaw> {
        require(self.header()?.magic.get() == MAGIC, Flaw::Magic)?;
        require(self.depth() <= MAX_DEPTH, Flaw::Depth)?;
        require(
            (1..=capacity_of(self.0.as_ref().len())).contains(&self.capacity()),
            Flaw::EntryLimit,
        )?;
        require(
            self.len() <= self.capacity() && (self.is_leaf() || !self.is_empty()),
            Flaw::EntryCount,
        )
    }

    fn verify_entries(&self, geometry: &Geometry) -> Result<(), Flaw> {
        let mut next = 0;
        let mut check = |logical: FileBlock, range: BlockRange| {
            require(logical.0 >= next, Flaw::EntryOrder)?;
            let end = logical
                .0
                .checked_add(range.len as u32)
                .filter(|_| !range.is_empty());
            next = end.ok_or(Flaw::ExtentLength)?;
            require(geometry.is_valid_range(range), Flaw::OutsideVolume)
        };
        if self.is_leaf() {
            self.extents()
                .try_for_each(|extent| check(extent.logical, extent.range()))
        } else {
            self.indexes()
                .try_for_each(|index| check(index.logical, BlockRange::new(index.child, 1)))
        }
    }

    /// Where the checksum belongs, which is after the last possible entry, and its value.
    fn checksum(&self, seed: Seed) -> Result<(usize, u32), Flaw> {
        let offset = self.capacity().wrapping_add(1).wrapping_mul(SLOT);
        Ok((offset, seed.feed(span(self.0.as_ref(), 0, offset)?).0))
    }
}

impl<B: AsRef<[u8]> + AsMut<[u8]>> Node<B> {
    /// Makes `bytes` an empty node at `depth`.
    pub fn init(mut bytes: B, depth: u16) -> Self {
        let capacity = capacity_of(bytes.as_ref().len());
        bytes.as_mut().fill(0);
        if let Ok(header) = at_mut::<Header>(bytes.as_mut(), 0) {
            header.magic.set(MAGIC);
            header.max.set(capacity as u16);
            header.depth.set(depth);
        }
        Self(bytes)
    }

    /// Changes the number of entries, and returns them.
    #[inline]
    fn resize(&mut self, len: usize) -> Result<&mut [Slot], Flaw> {
        let (header, body) =
            Header::mut_from_prefix(self.0.as_mut()).map_err(|_| Flaw::Truncated)?;
        require(len <= header.max.get().into(), Flaw::NodeFull)?;
        let (slots, _) =
            <[Slot]>::mut_from_prefix_with_elems(body, len).map_err(|_| Flaw::Truncated)?;
        header.entries.set(len as u16);
        Ok(slots)
    }

    #[inline]
    fn slot_mut(&mut self, position: usize) -> Result<&mut Slot, Flaw> {
        self.resize(self.len())?
            .get_mut(position)
            .ok_or(Flaw::NoSuchEntry)
    }

    /// Replaces the entry at `position`.
    #[inline]
    pub fn set(&mut self, position: usize, entry: impl Entry) -> Result<(), Flaw> {
        *self.slot_mut(position)? = entry.encode()?;
        Ok(())
    }

    /// Changes the logical block of the entry at `position`, of either kind.
    #[inline]
    pub fn set_key(&mut self, position: usize, logical: FileBlock) -> Result<(), Flaw> {
        at_mut::<U32>(self.slot_mut(position)?, 0)?.set(logical.0);
        Ok(())
    }

    /// Inserts an entry at `position`, moving later ones up.
    pub fn insert(&mut self, position: usize, entry: impl Entry) -> Result<(), Flaw> {
        let (len, slot) = (self.len(), entry.encode()?);
        require(position <= len, Flaw::NoSuchEntry)?;
        self.resize(len.wrapping_add(1))?
            .copy_within(position..len, position.wrapping_add(1));
        *self.slot_mut(position)? = slot;
        Ok(())
    }

    /// Removes the entry at `position`, moving later ones down.
    pub fn remove(&mut self, position: usize) -> Result<(), Flaw> {
        let len = self.len();
        require(position < len, Flaw::NoSuchEntry)?;
        self.resize(len)?
            .copy_within(position.wrapping_add(1).., position);
        self.truncate(len.wrapping_sub(1))
    }

    /// Keeps only the first `len` entries.
    pub fn truncate(&mut self, len: usize) -> Result<(), Flaw> {
        self.resize(self.len())?
            .get_mut(len..)
            .ok_or(Flaw::NoSuchEntry)?
            .fill([0; SLOT]);
        self.resize(len).map(drop)
    }

    /// Appends a copy of the entries of `other` from `from` on.
    pub fn extend_from(&mut self, other: &Node<impl AsRef<[u8]>>, from: usize) -> Result<(), Flaw> {
        let tail = other.slots().get(from..).ok_or(Flaw::NoSuchEntry)?;
        let len = self.len();
        let slots = self.resize(len.wrapping_add(tail.len()))?;
        slots
            .iter_mut()
            .skip(len)
            .zip(tail)
            .for_each(|(to, from)| *to = *from);
        Ok(())
    }

    /// Moves the entries from `from` on to the end of `to`.
    pub fn move_tail(
        &mut self,
        from: usize,
        to: &mut Node<impl AsRef<[u8]> + AsMut<[u8]>>,
    ) -> Result<(), Flaw> {
        to.extend_from(self, from)?;
        self.truncate(from)
    }

    /// Sets the checksum of a block. `seed` is the inode's.
    pub fn set_checksum(&mut self, seed: Option<Seed>) -> Result<(), Flaw> {
        if let Some(seed) = seed {
            let (offset, sum) = self.checksum(seed)?;
            at_mut::<U32>(self.0.as_mut(), offset)?.set(sum);
        }
        Ok(())
    }
}
