// SPDX-License-Identifier: GPL-2.0

//! Listing a directory, with positions that stay valid while entries come and go.
//!
//! `.` and `..` are at 0 and 1. Any other entry's position comes from its hash if the directory has
//! an index or could get one, and otherwise is its byte offset, since there entries never move.
//! Entries that share a position are listed in the order of their names.

use super::blocks::{inspect, is_hashed, DirBlock, Purpose, Reader};
use super::inline::Inline;
use super::is_dots;
use super::names::{default_algorithm, Names};
use super::path::Path;
use crate::engine::{Error, Inode, Result, Store, Volume};
use crate::ondisk::dirent;
use crate::ondisk::hash::NameHash;
use crate::ondisk::inline::Directory;
use crate::ondisk::inode::FileType;
use crate::ondisk::{FileBlock, Ino};
use crate::runtime::{sort_by, Vec};

/// The lowest position after those of `.` and `..`.
const FIRST_NAME: u64 = 2;

/// The lowest major hash that is above [`FIRST_NAME`] in either width. Lower ones may share it.
const FIRST_DISTINCT: u32 = 2 * (FIRST_NAME as u32 + 1);

/// How many entries a batch keeps when equal hashes fill leaf after leaf.
const MOST_ENTRIES: usize = 1024;

/// How many bits the caller has for a position.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cookies {
    /// 63 bits.
    Wide,
    /// 31 bits, for 32-bit callers and NFSv2.
    Narrow,
}

impl Cookies {
    /// How many bits of the minor hash a position has.
    fn minor_bits(self) -> u32 {
        match self {
            Self::Wide => 32,
            Self::Narrow => 0,
        }
    }

    fn end(self) -> u64 {
        (1 << (31 + self.minor_bits())) - 1
    }

    fn position(self, hash: NameHash) -> u64 {
        let wide = (u64::from(hash.major >> 1) << 32) | u64::from(hash.minor);
        (wide >> (32 - self.minor_bits())).max(FIRST_NAME)
    }

    /// The lowest major hash of an entry at `position` or later.
    fn major(self, position: u64) -> u32 {
        match position {
            ..=FIRST_NAME => 0,
            _ => ((position >> self.minor_bits()) << 1) as u32,
        }
    }
}

/// The position after the last entry of `dir`, which is also the highest one to seek to.
pub fn end<S: Store>(vol: &Volume<S>, dir: &Inode, cookies: Cookies) -> u64 {
    match is_hashed(vol.geometry(), dir) {
        true => cookies.end(),
        false if dir.record.is_inline() => vol.geometry().block_size() as u64,
        false => dir.record.size.min(cookies.end()),
    }
}

/// An entry of a [`Listing`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Listed<'a> {
    /// The name.
    pub name: &'a [u8],
    /// The inode that it names.
    pub ino: Ino,
    /// The inode's type, on a volume with `filetype`.
    pub file_type: Option<FileType>,
    /// The hash that an index has it under. It is zero if the directory can have none.
    pub hash: NameHash,
    /// The position that lists this entry.
    pub position: u64,
    /// The position that lists what follows. It is the same inside a run of equal hashes.
    pub next: u64,
}

/// Where an entry comes in a listing.
#[derive(Clone, Copy)]
struct Rank {
    position: u64,
    hash: NameHash,
}

impl Rank {
    fn by_hash(hash: NameHash, cookies: Cookies) -> Self {
        let position = cookies.position(hash);
        Self { position, hash }
    }

    fn at(position: u64) -> Self {
        let hash = NameHash::default();
        Self { position, hash }
    }
}

#[derive(Clone, Copy)]
struct Item {
    position: u64,
    hash: NameHash,
    ino: Ino,
    name_start: u32,
    name_len: u8,
    file_type: Option<FileType>,
}

impl Item {
    fn name<'a>(&self, names: &'a [u8]) -> &'a [u8] {
        let start = self.name_start as usize;
        let name = names.get(start..start + usize::from(self.name_len));
        name.unwrap_or_default()
    }
}

/// The state of one reader of a directory: a batch of entries, and how far it has got.
#[derive(Default)]
pub struct Listing {
    items: Vec<Item>,
    names: Vec<u8>,
    /// The position after the batch.
    next: u64,
    /// How many of the items the caller is done with.
    taken: usize,
    /// The position that the batch was filled from.
    start: u64,
    /// The last name at `start` that was listed before this batch; empty if there is none.
    listed: Vec<u8>,
}

impl Listing {
    /// Copies out the next entries from `position` on, about a block of them. None means the end.
    pub fn fill<S: Store>(
        &mut self,
        vol: &Volume<S>,
        dir: &Inode,
        position: u64,
        cookies: Cookies,
    ) -> Result {
        self.resume_at(position)?;
        if position >= end(vol, dir, cookies) {
            return Ok(());
        }
        self.take(vol, dir, cookies).inspect_err(|_| self.clear())
    }

    /// Walks the batch. It needs no lock on the directory.
    ///
    /// An entry counts as delivered once the one after it is asked for. So the caller stops at the
    /// entry that does not fit, and passes that one's position to the next [`Listing::fill`].
    pub fn entries(&mut self) -> impl Iterator<Item = Listed<'_>> {
        let (items, names, after) = (&self.items, &self.names, self.next);
        let (taken, mut index) = (&mut self.taken, 0);
        core::iter::from_fn(move || {
            *taken = index;
            let item = items.get(index)?;
            index += 1;
            Some(Listed {
                name: item.name(names),
                ino: item.ino,
                file_type: item.file_type,
                hash: item.hash,
                position: item.position,
                next: items.get(index).map_or(after, |next| next.position),
            })
        })
    }

    /// The inodes of the batch, without `.` and `..`.
    pub fn children(&self) -> impl Iterator<Item = Ino> + '_ {
        let names = self.items.iter().filter(|item| item.position >= FIRST_NAME);
        names.map(|item| item.ino)
    }

    /// Whether the batch has no entries.
    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    fn clear(&mut self) {
        self.items.truncate(0);
        self.names.truncate(0);
        self.taken = 0;
    }

    /// Empties the batch, and remembers which names at `position` have been delivered.
    fn resume_at(&mut self, position: u64) -> Result {
        let last = self
            .taken
            .checked_sub(1)
            .and_then(|last| self.items.get(last));
        if last.is_some() || position != self.start {
            self.listed.truncate(0);
        }
        let next = self
            .items
            .get(self.taken)
            .map_or(self.next, |next| next.position);
        if let Some(last) = last.filter(|last| last.position == position && next == position) {
            self.listed.extend_from_slice(last.name(&self.names))?;
        }
        self.start = position;
        self.clear();
        Ok(())
    }

    fn push(&mut self, rank: Rank, name: &[u8], ino: Ino, kind: Option<FileType>) -> Result {
        let Rank { position, hash } = rank;
        if position < self.start || (position == self.start && name <= &*self.listed) {
            return Ok(());
        }
        let name_start = self.names.len() as u32;
        self.names.extend_from_slice(name)?;
        Ok(self.items.push(Item {
            position,
            hash,
            ino,
            name_start,
            name_len: name.len() as u8,
            file_type: kind,
        })?)
    }

    fn take<S: Store>(&mut self, vol: &Volume<S>, dir: &Inode, cookies: Cookies) -> Result {
        let (names, algorithm) = (Names::of(vol, dir)?, default_algorithm(vol, dir));
        let by_hash = |entry: &dirent::Entry<'_>| {
            Rank::by_hash(names.hash(algorithm, entry.stored_name()), cookies)
        };
        if let Some(inline) = Inline::of(vol, dir)? {
            self.next = end(vol, dir, cookies);
            let is_hashed = is_hashed(vol.geometry(), dir);
            return self.take_inline(dir.ino, &inline.view(), |entry| match is_hashed {
                true => by_hash(entry),
                false => Rank::at(entry.offset as u64),
            });
        }
        let reader = Reader::new(vol, dir, Purpose::Scan)?;
        if self.start < FIRST_NAME {
            self.take_dots(dir.ino, reader.dot_dot()?.2)?;
        }
        match is_hashed(vol.geometry(), dir) {
            true if reader.is_indexed() => self.take_indexed(&reader, &names, cookies),
            true => {
                self.take_leaf(&reader, &reader.first()?, |entry| Some(by_hash(entry)))?;
                self.sort();
                self.next = cookies.end();
                Ok(())
            }
            false => self.take_linear(&reader, cookies),
        }
    }

    fn take_dots(&mut self, dir: Ino, parent: Ino) -> Result {
        self.push(Rank::at(0), b".", dir, Some(FileType::Directory))?;
        self.push(Rank::at(1), b"..", parent, Some(FileType::Directory))
    }

    fn take_inline(
        &mut self,
        dir: Ino,
        view: &Directory<'_, &[u8]>,
        rank: impl Fn(&dirent::Entry<'_>) -> Rank,
    ) -> Result {
        self.take_dots(dir, view.parent())?;
        for entry in view.entries() {
            self.push(rank(&entry), entry.name, entry.ino, entry.file_type)?;
        }
        self.sort();
        Ok(())
    }

    /// Adds the entries of `block` to which `rank` gives one.
    fn take_leaf<S: Store>(
        &mut self,
        reader: &Reader<'_, S>,
        block: &DirBlock<S>,
        rank: impl Fn(&dirent::Entry<'_>) -> Option<Rank>,
    ) -> Result {
        // With the memory taken first, none is allocated under the block's lock.
        let (count, size) = inspect(reader.vol, block, |bytes| {
            let leaf = reader.leaf(bytes);
            let mut names = leaf.entries().filter(|entry| !is_dots(entry.name));
            names.try_fold((0, 0), |(count, size), entry| {
                reader.child(&entry)?;
                Ok((count + 1, size + entry.name.len()))
            })
        })?;
        self.items.reserve(count)?;
        self.names.reserve(size)?;

        let bytes = block.bytes();
        let leaf = reader.leaf(&*bytes);
        for entry in leaf.entries().filter(|entry| !is_dots(entry.name)) {
            if let Some(rank) = rank(&entry) {
                self.push(rank, entry.name, entry.ino, entry.file_type)?;
            }
        }
        Ok(())
    }

    fn take_linear<S: Store>(&mut self, reader: &Reader<'_, S>, cookies: Cookies) -> Result {
        let bits = reader.geometry().block_bits();
        let mut from = FileBlock((self.start >> bits) as u32);
        while let Some((at, block)) = reader.next_leaf(from)? {
            from = at.plus(1);
            self.next = u64::from(from.0) << bits;
            if self.next > cookies.end() {
                return Err(Error::TooBig);
            }
            let base = u64::from(at.0) << bits;
            self.take_leaf(reader, &block, |entry| {
                let (position, hash) = (base + entry.offset as u64, entry.hash.unwrap_or_default());
                Some(Rank { position, hash })
            })?;
            if !self.is_empty() {
                break;
            }
        }
        Ok(())
    }

    /// Takes the first leaf that has something to list, and the rest of a hash that runs on from it.
    fn take_indexed<S: Store>(
        &mut self,
        reader: &Reader<'_, S>,
        names: &Names<'_, S>,
        cookies: Cookies,
    ) -> Result {
        let mut path = Path::to_hash(reader, cookies.major(self.start))?;
        // The batch is to hold every entry whose major hash is below the limit.
        let (mut limit, mut cut_short) = (0, false);
        loop {
            if self.is_empty() || limit == 0 {
                let next = path.next_hash().unwrap_or(u32::MAX);
                let next = next.checked_next_multiple_of(2).unwrap_or(u32::MAX);
                limit = next.max(limit).max(FIRST_DISTINCT);
            }
            self.take_leaf(reader, &path.leaf(reader)?, |entry| {
                let hash = names.hash(path.algorithm, entry.stored_name());
                (hash.major < limit).then(|| Rank::by_hash(hash, cookies))
            })?;
            let runs_on = path.next_hash().is_some_and(|next| next < limit);
            if runs_on && self.items.len() > MOST_ENTRIES {
                self.keep_lowest()?;
                cut_short = true;
            }
            if !(runs_on || self.is_empty()) || !path.advance(reader)? {
                break;
            }
        }
        self.sort();
        if cut_short {
            self.items.truncate(MOST_ENTRIES);
        }
        self.next = match self.items.last() {
            Some(last) if cut_short => last.position,
            _ if limit > NameHash::MAX_MAJOR => cookies.end(),
            _ => cookies.position(NameHash {
                major: limit,
                minor: 0,
            }),
        };
        Ok(())
    }

    fn sort(&mut self) {
        let names = &*self.names;
        sort_by(&mut self.items, |a, b| {
            (a.position.cmp(&b.position)).then_with(|| a.name(names).cmp(b.name(names)))
        });
    }

    fn keep_lowest(&mut self) -> Result {
        self.sort();
        self.items.truncate(MOST_ENTRIES);
        let mut kept = Vec::new();
        kept.reserve(self.names.len())?;
        for item in self.items.iter_mut() {
            let name = item.name(&self.names);
            item.name_start = kept.len() as u32;
            kept.extend_from_slice(name)?;
        }
        self.names = kept;
        Ok(())
    }
}
