// SPDX-License-Identifier: GPL-2.0

//! Directory blocks that hold names.
//!
//! A block is a chain of records that covers it exactly. A record holds one entry, or none if its
//! inode number is 0, and any space after the name is free. With `metadata_csum` the last record
//! is a nameless one that holds the checksum. In a directory that
//! [stores hashes](Naming::stores_hashes), each name but `.` and `..` is followed by its own.

use super::features::Feature;
use super::hash::NameHash;
use super::inode::FileType;
pub use super::name::MAX_NAME_LEN;
use super::name::{is_dots, Name, Naming};
use super::raw::{at, at_mut, layout, require, span, span_mut, U16, U32};
use super::{Flaw, Geometry, Ino, Seed};

/// The least that `.` and `..` take together.
pub(super) const DOTS_SIZE: usize = 2 * record_len(2);

const HEADER: usize = 8;
const HASH: usize = 8;
const TAIL: usize = 12;
const TAIL_TYPE: u8 = 0xde;
/// The one record length that does not fit in its field: a whole 64 KiB block.
const WIDEST: usize = 1 << 16;

layout! {
    pub(super) struct Header[HEADER] {
        pub(super) ino: U32,
        rec_len: U16,
        name_len: u8,
        file_type: u8,
    }
}

layout! {
    struct StoredHash[HASH] {
        major: U32,
        minor: U32,
    }
}

layout! {
    struct Tail[TAIL] {
        header: Header,
        checksum: U32,
    }
}

impl Header {
    /// A record of `len` bytes with no entry.
    pub(super) fn unused(len: usize) -> Self {
        let mut header = Self {
            ino: U32::ZERO,
            rec_len: U16::ZERO,
            name_len: 0,
            file_type: 0,
        };
        header.set_len(len);
        header
    }

    /// The record's length in a block of `block_size` bytes.
    #[inline]
    pub(super) fn len(&self, block_size: usize) -> usize {
        match self.rec_len.get() {
            0 | u16::MAX if block_size == WIDEST => WIDEST,
            len => len.into(),
        }
    }

    #[inline]
    fn set_len(&mut self, len: usize) {
        self.rec_len.set(u16::try_from(len).unwrap_or(u16::MAX));
    }
}

/// The space that an entry with a name of `name_len` bytes needs.
#[inline]
pub const fn record_len(name_len: usize) -> usize {
    name_len.saturating_add(HEADER + 3) & !3
}

impl Name<'_> {
    /// The space that its entry needs.
    #[inline]
    pub fn record_len(self) -> usize {
        record_len(self.bytes.len()).saturating_add(if self.hash.is_some() { HASH } else { 0 })
    }
}

/// The space that a block has for entries.
#[inline]
pub fn capacity(geometry: &Geometry) -> usize {
    geometry
        .block_size()
        .saturating_sub(if geometry.seed().is_some() { TAIL } else { 0 })
}

/// A name in a directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry<'a> {
    /// Where its record starts in the block.
    pub offset: usize,
    /// The inode named.
    pub ino: Ino,
    /// The inode's type, on a volume with `filetype`.
    pub file_type: Option<FileType>,
    /// The name.
    pub name: &'a [u8],
    /// Its hash, if the directory stores that.
    pub hash: Option<NameHash>,
}

impl<'a> Entry<'a> {
    /// The name, with all that is stored of it.
    #[inline]
    pub fn stored_name(&self) -> Name<'a> {
        Name {
            bytes: self.name,
            hash: self.hash,
        }
    }
}

/// The outcome of looking for a name and for room to add it, in one pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Probe<'a> {
    /// The name is there.
    Found(Entry<'a>),
    /// It is not, and the record at this offset has room for it.
    Room(usize),
    /// It is not, and no record has room for it.
    Full,
}

#[derive(Clone, Copy)]
struct Record<'a> {
    offset: usize,
    len: usize,
    header: &'a Header,
    name: &'a [u8],
    hash: Option<&'a StoredHash>,
}

impl<'a> Record<'a> {
    /// The record at `offset`, if it lies in the block and has room for its name.
    #[inline]
    fn at(block: &'a [u8], offset: usize, naming: Naming) -> Result<Self, Flaw> {
        let header: &Header = at(block, offset).map_err(|_| Flaw::RecordLength)?;
        let len = header.len(block.len());
        let record = span(block, offset, len).map_err(|_| Flaw::RecordLength)?;
        let body = record.get(HEADER..).ok_or(Flaw::RecordLength)?;
        let name = body.get(..header.name_len.into()).ok_or(Flaw::NameLength)?;
        let hash = match naming.stores_hashes() && header.ino.get() != 0 && !is_dots(name) {
            true => Some(at(record, record_len(name.len())).map_err(|_| Flaw::NameLength)?),
            false => None,
        };
        Ok(Self {
            offset,
            len,
            header,
            name,
            hash,
        })
    }

    /// How much of it its entry needs.
    #[inline]
    fn used(self) -> usize {
        (self.entry()).map_or(0, |entry| entry.stored_name().record_len())
    }

    #[inline]
    fn end(self) -> usize {
        self.offset.wrapping_add(self.len)
    }

    #[inline]
    fn entry(self) -> Option<Entry<'a>> {
        (self.header.ino.get() != 0).then(|| Entry {
            offset: self.offset,
            ino: Ino(self.header.ino.get()),
            file_type: FileType::from_code(self.header.file_type),
            name: self.name,
            hash: (self.hash).map(|hash| NameHash::new(hash.major.get(), hash.minor.get())),
        })
    }

    /// Whether the record holds `name`. Names in a directory tend to differ at the end.
    #[inline]
    fn holds(self, name: &[u8]) -> bool {
        self.name.len() == name.len()
            && self.name.last() == name.last()
            && self.header.ino.get() != 0
            && self.name == name
    }
}

/// Ends early at a malformed record. Each step advances by at least a header.
#[inline]
fn records(block: &[u8], naming: Naming) -> impl Iterator<Item = Record<'_>> {
    let mut offset = 0;
    core::iter::from_fn(move || {
        let record = Record::at(block, offset, naming).ok()?;
        offset = record.end();
        Some(record)
    })
}

/// A view of a block of names.
///
/// Reading and [`Leaf::set_inode`] also work on the root of an index, which holds `.` and `..`.
#[derive(Clone, Copy)]
pub struct Leaf<B> {
    bytes: B,
    /// Where the records end and the checksum's begins.
    capacity: usize,
    typed: bool,
    naming: Naming,
}

impl<B: AsRef<[u8]>> Leaf<B> {
    /// Views a block as a leaf, without verifying it.
    #[inline]
    pub fn new(geometry: &Geometry, bytes: B) -> Self {
        Self {
            bytes,
            capacity: capacity(geometry),
            typed: geometry.has(Feature::FILETYPE),
            naming: Naming::default(),
        }
    }

    /// The same view, in a directory whose names may not be plain.
    #[inline]
    pub fn with(self, naming: Naming) -> Self {
        Self { naming, ..self }
    }

    /// Views records that cover `bytes` exactly, with no checksum after them.
    pub(super) fn bare(geometry: &Geometry, bytes: B) -> Self {
        Self {
            capacity: bytes.as_ref().len(),
            ..Self::new(geometry, bytes)
        }
    }

    #[inline]
    fn records(&self) -> impl Iterator<Item = Record<'_>> {
        records(self.bytes.as_ref(), self.naming)
    }

    #[inline]
    fn record_at(&self, offset: usize) -> Result<Record<'_>, Flaw> {
        Record::at(self.bytes.as_ref(), offset, self.naming)
    }

    #[inline]
    fn has_room(&self, record: Record<'_>, name: Name<'_>) -> bool {
        record.len.saturating_sub(record.used()) >= name.record_len()
            && record.end() <= self.capacity
    }

    /// Verifies the block. `seed` is the directory's.
    pub fn verify(&self, geometry: &Geometry, seed: Option<Seed>) -> Result<(), Flaw> {
        if let Some(seed) = seed {
            require(
                self.tail()?.checksum.get() == self.checksum(seed)?,
                Flaw::Checksum,
            )?;
        }
        let mut offset = 0;
        while offset < self.capacity {
            let record = self.record_at(offset)?;
            let fits =
                record.len & 3 == 0 && record.len >= record_len(1) && record.end() <= self.capacity;
            require(fits, Flaw::RecordLength)?;
            if let Some(entry) = record.entry() {
                require(!entry.name.is_empty(), Flaw::NameLength)?;
                require(self.naming.allows(entry.name), Flaw::Name)?;
                require(geometry.is_valid_ino(entry.ino), Flaw::InodeNumber)?;
            }
            offset = record.end();
        }
        Ok(())
    }

    fn tail(&self) -> Result<&Tail, Flaw> {
        let tail: &Tail = at(self.bytes.as_ref(), self.capacity).map_err(|_| Flaw::MissingTail)?;
        let Header {
            ino,
            rec_len,
            name_len,
            file_type,
        } = tail.header;
        let found = (ino.get(), usize::from(rec_len.get()), name_len, file_type);
        require(found == (0, TAIL, 0, TAIL_TYPE), Flaw::MissingTail)?;
        Ok(tail)
    }

    fn checksum(&self, seed: Seed) -> Result<u32, Flaw> {
        Ok(seed.feed(span(self.bytes.as_ref(), 0, self.capacity)?).0)
    }

    /// The entries, in the order of their offsets.
    #[inline]
    pub fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        self.records().filter_map(Record::entry)
    }

    /// The entry at an offset that this block gave out, and has not changed since.
    #[inline]
    pub fn entry_at(&self, offset: usize) -> Option<Entry<'_>> {
        self.record_at(offset).ok()?.entry()
    }

    /// The entries `.` and `..`, which open a directory's first block.
    pub fn dots(&self) -> Result<[Entry<'_>; 2], Flaw> {
        let mut records = self.records();
        let mut expect = |name: &[u8]| {
            records
                .next()
                .filter(|record| record.holds(name))
                .and_then(Record::entry)
                .ok_or(Flaw::DotEntries)
        };
        Ok([expect(b".")?, expect(b"..")?])
    }

    /// Whether there are no entries, not even `.` and `..`.
    pub fn is_empty(&self) -> bool {
        self.entries().next().is_none()
    }

    /// The space that the entries need, out of [`capacity`].
    pub fn used(&self) -> usize {
        self.records().map(Record::used).sum()
    }

    /// The entry for `name`.
    #[inline]
    pub fn find(&self, name: &[u8]) -> Option<Entry<'_>> {
        self.records().find(|record| record.holds(name))?.entry()
    }

    /// The offset of the first record with room for `name`.
    #[inline]
    pub fn find_room<'n>(&self, name: impl Into<Name<'n>>) -> Option<usize> {
        let name = name.into();
        self.records()
            .find(|&record| self.has_room(record, name))
            .map(|record| record.offset)
    }

    /// Looks for `name`, and for room to add it.
    pub fn probe<'n>(&self, name: impl Into<Name<'n>>) -> Probe<'_> {
        let (name, mut room) = (name.into(), None);
        for record in self.records() {
            if record.holds(name.bytes) {
                return record.entry().map_or(Probe::Full, Probe::Found);
            }
            if room.is_none() && self.has_room(record, name) {
                room = Some(record.offset);
            }
        }
        room.map_or(Probe::Full, Probe::Room)
    }
}

impl<'a> Leaf<&'a [u8]> {
    /// Like [`Leaf::entries`], for longer than the view lives.
    pub(super) fn into_entries(self) -> impl Iterator<Item = Entry<'a>> {
        records(self.bytes, self.naming).filter_map(Record::entry)
    }
}

impl<B: AsRef<[u8]> + AsMut<[u8]>> Leaf<B> {
    /// Makes all of the space one record with no entry.
    pub(super) fn clear(&mut self) -> Result<(), Flaw> {
        self.bytes.as_mut().fill(0);
        *self.header_mut(0)? = Header::unused(self.capacity);
        Ok(())
    }

    /// Puts a chain of `records` right after `.` and `..`, which are the block's only entries.
    pub(super) fn adopt(&mut self, records: &[u8]) -> Result<(), Flaw> {
        let end = DOTS_SIZE.saturating_add(records.len());
        let rest = self.capacity.saturating_sub(end);
        require(rest >= record_len(1), Flaw::NodeFull)?;
        self.header_mut(record_len(1))?.set_len(record_len(2));
        span_mut(self.bytes.as_mut(), DOTS_SIZE, records.len())?.copy_from_slice(records);
        *self.header_mut(end)? = Header::unused(rest);
        Ok(())
    }

    /// Makes `bytes` a block with no entries.
    pub fn init(geometry: &Geometry, bytes: B) -> Result<Self, Flaw> {
        let mut leaf = Self::new(geometry, bytes);
        leaf.clear()?;
        if geometry.seed().is_some() {
            *leaf.header_mut(leaf.capacity)? = Header {
                file_type: TAIL_TYPE,
                ..Header::unused(TAIL)
            };
        }
        Ok(leaf)
    }

    /// Makes `bytes` the first block of the new directory `ino`.
    pub fn init_first(geometry: &Geometry, bytes: B, ino: Ino, parent: Ino) -> Result<Self, Flaw> {
        let mut leaf = Self::init(geometry, bytes)?;
        leaf.put_dots(ino, parent)?;
        Ok(leaf)
    }

    /// Makes `bytes` the first block of `ino`, with `..` hiding the rest of the block for an index.
    pub(super) fn init_over_index(
        geometry: &Geometry,
        bytes: B,
        ino: Ino,
        parent: Ino,
    ) -> Result<(), Flaw> {
        let mut leaf = Self::bare(geometry, bytes);
        leaf.clear()?;
        leaf.put_dots(ino, parent)
    }

    fn put_dots(&mut self, ino: Ino, parent: Ino) -> Result<(), Flaw> {
        self.insert_at(0, b".", ino, Some(FileType::Directory))?;
        self.insert_at(0, b"..", parent, Some(FileType::Directory))
            .map(drop)
    }

    #[inline]
    fn header_mut(&mut self, offset: usize) -> Result<&mut Header, Flaw> {
        at_mut(self.bytes.as_mut(), offset)
    }

    #[inline]
    fn type_code(&self, file_type: Option<FileType>) -> u8 {
        file_type
            .filter(|_| self.typed)
            .map_or(0, |kind| kind as u8)
    }

    /// Adds an entry in the first record with room. Returns its offset, or `None` if none has.
    ///
    /// The caller knows that the name is not there already.
    pub fn insert(
        &mut self,
        name: &[u8],
        ino: Ino,
        file_type: Option<FileType>,
    ) -> Result<Option<usize>, Flaw> {
        let room = self.find_room(name);
        room.map(|room| self.insert_at(room, name, ino, file_type))
            .transpose()
    }

    /// Adds an entry in the free part of the record at `room`. Returns the new entry's offset.
    ///
    /// The new record takes all of that free part, so passing each result as the next `room` fills
    /// a block without searching it.
    pub fn insert_at<'n>(
        &mut self,
        room: usize,
        name: impl Into<Name<'n>>,
        ino: Ino,
        file_type: Option<FileType>,
    ) -> Result<usize, Flaw> {
        let stored @ Name { bytes: name, hash } = name.into();
        require((1..=MAX_NAME_LEN).contains(&name.len()), Flaw::NameLength)?;
        let needs_hash = self.naming.stores_hashes() && !is_dots(name);
        require(hash.is_some() == needs_hash, Flaw::Name)?;
        let host = self.record_at(room)?;
        require(self.has_room(host, stored), Flaw::NodeFull)?;
        let kept = host.used();
        let (offset, len) = (room.wrapping_add(kept), host.len.wrapping_sub(kept));

        self.header_mut(room)?.set_len(kept);
        *self.header_mut(offset)? = Header {
            ino: U32::new(ino.0),
            name_len: name.len() as u8,
            file_type: self.type_code(file_type),
            ..Header::unused(len)
        };
        span_mut(self.bytes.as_mut(), offset.wrapping_add(HEADER), name.len())?
            .copy_from_slice(name);
        if let Some(NameHash { major, minor }) = hash {
            let after = offset.wrapping_add(record_len(name.len()));
            *at_mut(self.bytes.as_mut(), after)? = StoredHash {
                major: U32::new(major),
                minor: U32::new(minor),
            };
        }
        Ok(offset)
    }

    /// Points the entry at `offset` to another inode.
    pub fn set_inode(
        &mut self,
        offset: usize,
        ino: Ino,
        file_type: Option<FileType>,
    ) -> Result<(), Flaw> {
        self.entry_at(offset).ok_or(Flaw::NoSuchEntry)?;
        let code = self.type_code(file_type);
        let header = self.header_mut(offset)?;
        header.ino.set(ino.0);
        header.file_type = code;
        Ok(())
    }

    /// Removes the entry at `offset` and wipes its name. No other entry moves.
    pub fn remove(&mut self, offset: usize) -> Result<(), Flaw> {
        let heir = self
            .records()
            .take_while(|record| record.offset < offset)
            .last();
        require(heir.map_or(0, Record::end) == offset, Flaw::NoSuchEntry)?;
        let heir = heir.map_or(0, |record| record.offset);
        let record = self.record_at(offset)?;
        let (used, end) = (record.used(), record.end());
        require(used != 0, Flaw::NoSuchEntry)?;

        span_mut(self.bytes.as_mut(), offset, used)?.fill(0);
        self.header_mut(heir)?.set_len(end.wrapping_sub(heir));
        Ok(())
    }

    /// Keeps the entries that `keep` accepts, and packs them so that the free space is in one piece.
    ///
    /// `keep` sees each entry once, in order, with the offset that it had before the call. Returns
    /// the offset of the record that has the free space.
    pub fn retain(&mut self, mut keep: impl FnMut(Entry<'_>) -> bool) -> Result<usize, Flaw> {
        let (mut from, mut to, mut last) = (0, 0, 0);
        while from < self.capacity {
            let record = self.record_at(from)?;
            let (used, end) = (record.used(), record.end());
            require(
                used <= record.len && end <= self.capacity,
                Flaw::RecordLength,
            )?;
            if record.entry().is_some_and(&mut keep) {
                self.bytes
                    .as_mut()
                    .copy_within(from..from.wrapping_add(used), to);
                self.header_mut(to)?.set_len(used);
                (last, to) = (to, to.wrapping_add(used));
            }
            from = end;
        }
        let end = self.capacity;
        span_mut(self.bytes.as_mut(), to, end.wrapping_sub(to))?.fill(0);
        self.header_mut(last)?.set_len(end.wrapping_sub(last));
        Ok(last)
    }

    /// Sets the checksum. `seed` is the directory's.
    pub fn set_checksum(&mut self, seed: Option<Seed>) -> Result<(), Flaw> {
        if let Some(seed) = seed {
            self.tail()?;
            let sum = self.checksum(seed)?;
            at_mut::<Tail>(self.bytes.as_mut(), self.capacity)?
                .checksum
                .set(sum);
        }
        Ok(())
    }
}
