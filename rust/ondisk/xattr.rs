// SPDX-License-Identifier: GPL-2.0

//! Extended attributes, in an inode's slot or in a block that inodes may share.
//!
//! In both places entries grow up from a header to four zero bytes, and values down from the end.

use super::features::Feature;
use super::inode::{self, stored_extra_isize};
use super::raw::{at, at_mut, copy_prefix, layout, require, span, span_mut, U16, U32};
use super::{Block, Flaw, Geometry, Ino, Seed};
use core::mem::offset_of;

const MAGIC: u32 = 0xea02_0000;
const HEADER: usize = 32;
const ENTRY: usize = 16;
/// The end of the entries, and the header in an inode, are one word each.
const WORD: usize = 4;
/// The largest value that may be kept in an inode of its own.
const MAX_VALUE_SIZE: u32 = 1 << 24;

/// The values of [`Entry::namespace`], each standing for the start of the name.
pub mod namespace {
    /// `user.`
    pub const USER: u8 = 1;
    /// `system.posix_acl_access`
    pub const ACL_ACCESS: u8 = 2;
    /// `system.posix_acl_default`
    pub const ACL_DEFAULT: u8 = 3;
    /// `trusted.`
    pub const TRUSTED: u8 = 4;
    /// `security.`
    pub const SECURITY: u8 = 6;
    /// `system.`
    pub const SYSTEM: u8 = 7;
    /// The encryption context, which programs do not see.
    pub const ENCRYPTION: u8 = 9;
    /// `gnu.`
    pub const HURD: u8 = 10;
}

layout! {
    struct Header[HEADER] {
        magic: U32,
        refcount: U32,
        blocks: U32,
        hash: U32,
        checksum: U32,
        reserved: [U32; 3],
    }
}

layout! {
    struct RawEntry[ENTRY] {
        name_len: u8,
        namespace: u8,
        value_offset: U16,
        value_ino: U32,
        value_size: U32,
        hash: U32,
    }
}

/// An attribute.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry<'a> {
    /// See [`namespace`].
    pub namespace: u8,
    /// The rest of the name.
    pub name: &'a [u8],
    /// The value.
    pub value: Value<'a>,
}

/// Where an attribute's value is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Value<'a> {
    /// Beside the entries.
    Inline(&'a [u8]),
    /// With `ea_inode`, in the contents of another inode.
    Inode {
        /// That inode.
        ino: Ino,
        /// The value's size in bytes.
        size: u32,
    },
}

/// An undecoded entry, its name and the offset of the next.
type Record<'a> = (&'a RawEntry, &'a [u8], usize);

/// The attributes of a slot or of a block.
#[derive(Clone, Copy)]
pub struct Table<'a> {
    /// Starts where value offsets count from.
    bytes: &'a [u8],
    first: usize,
}

impl<'a> Table<'a> {
    /// The attributes in the slot that `slot` starts with, unverified, if it has any.
    pub fn in_inode(geometry: &Geometry, slot: &'a [u8]) -> Option<Self> {
        let slot = slot.get(..geometry.inode_size())?;
        let extra = usize::from(stored_extra_isize(slot));
        let (magic, bytes) = slot
            .get(inode::BASE_SIZE..)?
            .get(extra..)?
            .split_first_chunk()?;
        (extra != 0 && u32::from_le_bytes(*magic) == MAGIC && bytes.len() >= WORD)
            .then_some(Self { bytes, first: 0 })
    }

    /// The attributes in a block, unverified.
    pub fn in_block(bytes: &'a [u8]) -> Self {
        Self {
            bytes,
            first: HEADER,
        }
    }

    /// The entry at `offset`, or `None` at the end.
    fn raw(self, offset: usize) -> Result<Option<Record<'a>>, Flaw> {
        if at::<U32>(self.bytes, offset)?.get() == 0 {
            return Ok(None);
        }
        let raw: &RawEntry = at(self.bytes, offset)?;
        let name_offset = offset.wrapping_add(ENTRY);
        let name = span(self.bytes, name_offset, raw.name_len.into())?;
        Ok(Some((
            raw,
            name,
            name_offset.wrapping_add(name.len().next_multiple_of(WORD)),
        )))
    }

    fn value(self, raw: &RawEntry) -> Result<Value<'a>, Flaw> {
        match (raw.value_ino.get(), raw.value_size.get()) {
            (0, 0) => Ok(Value::Inline(&[])),
            (0, size) => span(self.bytes, raw.value_offset.get().into(), size as usize)
                .map(Value::Inline)
                .map_err(|_| Flaw::XattrValue),
            (ino, size) => Ok(Value::Inode {
                ino: Ino(ino),
                size,
            }),
        }
    }

    /// Checks that the entries and their values lie inside the table, and apart.
    pub fn verify(self, geometry: &Geometry) -> Result<(), Flaw> {
        self.bounds(geometry).map(drop)
    }

    /// Verifies the table, and returns where its entries and their terminator end, and its values
    /// start.
    fn bounds(self, geometry: &Geometry) -> Result<(usize, usize), Flaw> {
        let (mut offset, mut lowest_value) = (self.first, self.bytes.len());
        while let Some((raw, name, next)) = self.raw(offset)? {
            require(!name.contains(&0), Flaw::Name)?;
            // Written back with an empty value, it would read as the end of the table.
            require(raw.namespace != 0 || !name.is_empty(), Flaw::NameLength)?;
            match self.value(raw)? {
                Value::Inline([]) => {}
                Value::Inline(_) => lowest_value = lowest_value.min(raw.value_offset.get().into()),
                Value::Inode { ino, size } => {
                    require(
                        geometry.has(Feature::EA_INODE) && size <= MAX_VALUE_SIZE,
                        Flaw::XattrValue,
                    )?;
                    require(
                        ino != Ino::ROOT && geometry.is_ordinary_ino(ino),
                        Flaw::InodeNumber,
                    )?;
                }
            }
            offset = next;
        }
        let end = offset.wrapping_add(WORD);
        require(end <= lowest_value, Flaw::XattrValue).map(|()| (end, lowest_value))
    }

    /// The attributes, in the order stored.
    pub fn entries(self) -> impl Iterator<Item = Entry<'a>> {
        let mut offset = self.first;
        core::iter::from_fn(move || {
            let (raw, name, next) = self.raw(offset).ok()??;
            offset = next;
            Some(Entry {
                namespace: raw.namespace,
                name,
                value: self.value(raw).ok()?,
            })
        })
    }

    /// The value of an attribute.
    pub fn find(self, namespace: u8, name: &[u8]) -> Option<Value<'a>> {
        self.entries()
            .find(|entry| entry.namespace == namespace && entry.name == name)
            .map(|entry| entry.value)
    }
}

/// A view of a block of attributes.
#[derive(Clone, Copy)]
pub struct XattrBlock<B>(B);

impl<B: AsRef<[u8]>> XattrBlock<B> {
    /// Views a block, without verifying it.
    pub fn new(bytes: B) -> Self {
        Self(bytes)
    }

    /// The attributes.
    pub fn table(&self) -> Table<'_> {
        Table::in_block(self.0.as_ref())
    }

    /// How many inodes share the block.
    pub fn refcount(&self) -> u32 {
        at::<Header>(self.0.as_ref(), 0).map_or(0, |header| header.refcount.get())
    }

    /// Verifies the block, which was read from `block`.
    pub fn verify(&self, geometry: &Geometry, block: Block) -> Result<(), Flaw> {
        let header: &Header = at(self.0.as_ref(), 0)?;
        require(header.magic.get() == MAGIC, Flaw::Magic)?;
        if let Some(seed) = geometry.seed() {
            require(
                header.checksum.get() == self.checksum(seed, block)?,
                Flaw::Checksum,
            )?;
        }
        require(
            header.blocks.get() == 1 && header.refcount.get() != 0,
            Flaw::XattrHeader,
        )?;
        self.table().verify(geometry)
    }

    /// A shared block has no one owner, so its checksum is tied to its place instead.
    fn checksum(&self, seed: Seed, block: Block) -> Result<u32, Flaw> {
        let seed = seed.feed(&block.0.to_le_bytes());
        Ok(seed
            .feed_blanking::<4>(self.0.as_ref(), offset_of!(Header, checksum))?
            .0)
    }
}

impl<B: AsRef<[u8]> + AsMut<[u8]>> XattrBlock<B> {
    /// Changes how many inodes share the block.
    pub fn set_refcount(&mut self, count: u32) -> Result<(), Flaw> {
        at_mut::<Header>(self.0.as_mut(), 0)?.refcount.set(count);
        Ok(())
    }

    /// Sets the checksum for writing to `block`.
    pub fn set_checksum(&mut self, geometry: &Geometry, block: Block) -> Result<(), Flaw> {
        if let Some(seed) = geometry.seed() {
            let sum = self.checksum(seed, block)?;
            at_mut::<Header>(self.0.as_mut(), 0)?.checksum.set(sum);
        }
        Ok(())
    }
}

impl Entry<'_> {
    /// What the entries of a block are sorted by.
    pub fn key(&self) -> (u8, usize, &[u8]) {
        (self.namespace, self.name.len(), self.name)
    }

    /// The bytes that the entry and its value take in a table.
    pub fn size(&self) -> usize {
        let value = match self.value {
            Value::Inline(value) => value.len(),
            Value::Inode { .. } => 0,
        };
        ENTRY
            .saturating_add(self.name.len().next_multiple_of(WORD))
            .saturating_add(value.next_multiple_of(WORD))
    }
}

fn entry_hash(name: &[u8], value: &[u8]) -> u32 {
    let of_name = (name.iter()).fold(0u32, |hash, &byte| hash.rotate_left(5) ^ u32::from(byte));
    value.chunks(WORD).fold(of_name, |hash, bytes| {
        let mut word = [0; WORD];
        copy_prefix(&mut word, bytes);
        hash.rotate_left(16) ^ u32::from_le_bytes(word)
    })
}

fn table_size<'a>(entries: impl Iterator<Item = Entry<'a>>) -> usize {
    entries.fold(WORD, |size, entry| size.saturating_add(entry.size()))
}

/// Where in a slot the header of its attributes goes. Without extra fields there is no place.
fn header_offset(slot: &[u8]) -> Option<usize> {
    let extra = usize::from(stored_extra_isize(slot));
    (extra != 0).then_some(inode::BASE_SIZE.wrapping_add(extra))
}

/// Whether [`write_in_inode`] has room for `entries`.
pub fn fits_in_inode<'a>(slot: &[u8], entries: impl Iterator<Item = Entry<'a>>) -> bool {
    let room = header_offset(slot).map_or(0, |offset| slot.len().saturating_sub(offset));
    table_size(entries).saturating_add(WORD) <= room
}

/// Whether [`write_block`] has room for `entries`.
pub fn fits_in_block<'a>(geometry: &Geometry, entries: impl Iterator<Item = Entry<'a>>) -> bool {
    table_size(entries).saturating_add(HEADER) <= geometry.block_size()
}

/// Makes room in `slot` for `size` bytes of extra fields, zeroes the new ones, and says whether it
/// did.
///
/// The entries move up, and their values stay. The caller then stores the size.
pub fn widen_fields(geometry: &Geometry, slot: &mut [u8], size: u16) -> bool {
    let old = inode::BASE_SIZE.wrapping_add(stored_extra_isize(slot).into());
    let distance = inode::BASE_SIZE
        .wrapping_add(size.into())
        .saturating_sub(old);
    let used = match Table::in_inode(geometry, slot).map(|table| table.bounds(geometry)) {
        None => 0,
        Some(Ok((end, values))) if end.saturating_add(distance) <= values => end.wrapping_add(WORD),
        Some(_) => return false,
    };
    let Some(space) = slot.get_mut(old..) else {
        return false;
    };
    if used == 0 {
        space.fill(0);
        return true;
    }
    let mut offset = WORD;
    while offset < used.wrapping_sub(WORD) {
        let Ok(entry) = at_mut::<RawEntry>(space, offset) else {
            break;
        };
        // An offset counts from the first entry. An empty value has none.
        (entry.value_offset).set(entry.value_offset.get().saturating_sub(distance as u16));
        let name = usize::from(entry.name_len).next_multiple_of(WORD);
        offset = offset.wrapping_add(ENTRY).wrapping_add(name);
    }
    let moved = space
        .get_mut(..used.wrapping_add(distance))
        .unwrap_or_default();
    for at in (0..moved.len()).rev() {
        let byte = at
            .checked_sub(distance)
            .and_then(|from| moved.get(from).copied());
        moved
            .get_mut(at)
            .into_iter()
            .for_each(|to| *to = byte.unwrap_or(0));
    }
    true
}

/// Replaces the attributes in `slot`, which is one whole slot.
pub fn write_in_inode<'a>(
    slot: &mut [u8],
    entries: impl Iterator<Item = Entry<'a>>,
) -> Result<(), Flaw> {
    let space = header_offset(slot).and_then(|offset| slot.get_mut(offset..));
    let (magic, table) = (space.and_then(<[u8]>::split_first_chunk_mut)).ok_or(Flaw::Truncated)?;
    let mut entries = entries.peekable();
    *magic = entries.peek().map_or(0, |_| MAGIC).to_le_bytes();
    write_table(table, 0, entries).map(drop)
}

/// Makes `bytes` an unshared block of `entries`, which are in the order of their [`Entry::key`].
pub fn write_block<'a>(
    bytes: &mut [u8],
    entries: impl Iterator<Item = Entry<'a>>,
) -> Result<(), Flaw> {
    let hash = write_table(bytes, HEADER, entries)?;
    let header: &mut Header = at_mut(bytes, 0)?;
    header.magic.set(MAGIC);
    header.refcount.set(1);
    header.blocks.set(1);
    header.hash.set(hash);
    Ok(())
}

/// Fills `bytes` with a table whose entries start at `first`, and returns the hash of them all.
fn write_table<'a>(
    bytes: &mut [u8],
    first: usize,
    entries: impl Iterator<Item = Entry<'a>>,
) -> Result<u32, Flaw> {
    bytes.fill(0);
    let (mut offset, mut lowest_value, mut all) = (first, bytes.len(), Some(0u32));
    for entry in entries {
        let Value::Inline(value) = entry.value else {
            return Err(Flaw::XattrValue);
        };
        let name_offset = offset.wrapping_add(ENTRY);
        let next = name_offset.saturating_add(entry.name.len().next_multiple_of(WORD));
        lowest_value = lowest_value.saturating_sub(value.len().next_multiple_of(WORD));
        require(next.saturating_add(WORD) <= lowest_value, Flaw::NodeFull)?;
        // ext4 changes inline data in place, so an entry in a slot must claim no hash.
        let hash = match first {
            0 => 0,
            _ => entry_hash(entry.name, value),
        };
        *at_mut(bytes, offset)? = RawEntry {
            name_len: entry.name.len().try_into().map_err(|_| Flaw::NameLength)?,
            namespace: entry.namespace,
            value_offset: U16::new(value.first().map_or(0, |_| lowest_value as u16)),
            value_ino: U32::ZERO,
            value_size: U32::new(value.len() as u32),
            hash: U32::new(hash),
        };
        copy_prefix(span_mut(bytes, name_offset, entry.name.len())?, entry.name);
        copy_prefix(span_mut(bytes, lowest_value, value.len())?, value);
        // An entry whose hash is zero makes the block's zero, which means "never share".
        all = (all.filter(|_| hash != 0)).map(|all| all.rotate_left(16) ^ hash);
        offset = next;
    }
    Ok(all.unwrap_or(0))
}
