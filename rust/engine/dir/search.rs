// SPDX-License-Identifier: GPL-2.0

//! Questions about a directory's names.

use super::blocks::{inspect, DirBlock, Purpose, Reader, FIRST};
use super::inline::Inline;
use super::is_dots;
use super::names::{Matcher, Names, Query};
use super::path::Path;
use crate::engine::{Inode, Result, Store, Volume};
use crate::ondisk::dirent::{Entry, Leaf};
use crate::ondisk::hash::NameHash;
use crate::ondisk::inode::FileType;
use crate::ondisk::name::{Name, MAX_NAME_LEN};
use crate::ondisk::{FileBlock, Flaw, Ino};
use crate::runtime::Vec;

/// Where a name is.
pub(super) struct Found<S: Store> {
    pub(super) at: FileBlock,
    pub(super) block: DirBlock<S>,
    pub(super) offset: usize,
    pub(super) ino: Ino,
    /// The way to the block, if its hash has led there through an index.
    pub(super) path: Option<Path>,
}

impl<S: Store> Reader<'_, S> {
    /// Looks for a name other than `.` and `..`.
    pub(super) fn find(&self, query: Query<'_>) -> Result<Option<Found<S>>> {
        let names = Names::of(self.vol, self.dir)?;
        let name = &names.matcher(query)?;
        // Each way has a large frame, and only one of them is on the stack at a time.
        if !self.is_indexed() {
            return self.find_linear(name);
        }
        let found = self.find_by_hash(name);
        if matches!(found, Ok(None)) && name.may_be_anywhere(self.dir) {
            return self.find_in_any_leaf(name);
        }
        found
    }

    #[inline(never)]
    fn find_by_hash(&self, name: &Matcher<'_, S>) -> Result<Option<Found<S>>> {
        self.find_from(Path::to_name(self, name)?, name)
    }

    /// Looks in a directory that has no index.
    #[inline(never)]
    pub(super) fn find_linear(&self, name: &Matcher<'_, S>) -> Result<Option<Found<S>>> {
        let table = match name.query {
            Query::Exact(exact) => self.name_table().map(|table| (table, exact.bytes)),
            Query::Folded(_) | Query::Encrypted { .. } => None,
        };
        let Some((table, bytes)) = table else {
            return self.scan_linear(|at, block| {
                self.count_block_read();
                self.find_in((at, block), name, None)
            });
        };
        for at in table.candidates(bytes) {
            // The block may have been freed since.
            let leaf = self.next_leaf(at)?;
            if let Some(found) = leaf.map_or(Ok(None), |leaf| self.find_in(leaf, name, None))? {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    /// Looks in the leaf of `path`, and in those that its hash runs on into.
    pub(super) fn find_from(
        &self,
        mut path: Path,
        name: &Matcher<'_, S>,
    ) -> Result<Option<Found<S>>> {
        loop {
            let found = self.find_in((path.last().child, path.leaf(self)?), name, Some(&path))?;
            if found.is_some() || !path.continues() || !path.advance(self)? {
                return Ok(found);
            }
        }
    }

    #[inline(never)]
    fn find_in_any_leaf(&self, name: &Matcher<'_, S>) -> Result<Option<Found<S>>> {
        let scan = self.unpinned();
        let mut path = Path::to_hash(&scan, 0)?;
        while !scan.leaf_has(&path, name)? {
            if !path.advance(&scan)? {
                return Ok(None);
            }
        }
        self.find_in((path.last().child, path.leaf(self)?), name, None)
    }

    #[inline(never)]
    fn leaf_has(&self, path: &Path, name: &Matcher<'_, S>) -> Result<bool> {
        let leaf = (path.last().child, path.leaf(self)?);
        Ok(self.find_in(leaf, name, None)?.is_some())
    }

    fn find_in(
        &self,
        (at, block): (FileBlock, DirBlock<S>),
        name: &Matcher<'_, S>,
        path: Option<&Path>,
    ) -> Result<Option<Found<S>>> {
        let entry = inspect(self.vol, &block, |bytes| {
            let leaf = self.leaf(bytes);
            let found = match name.query {
                Query::Exact(exact) => leaf.find(exact.bytes),
                _ => {
                    (leaf.entries()).find(|it| !is_dots(it.name) && name.matches(it.stored_name()))
                }
            };
            match found {
                Some(entry) => Ok(Some((entry.offset, self.child(&entry)?))),
                None => Ok(None),
            }
        })?;
        Ok(entry.map(|(offset, ino)| Found {
            at,
            block,
            offset,
            ino,
            path: path.copied(),
        }))
    }

    /// Shows `visit` each block of a linear directory until it has an answer.
    pub(super) fn scan_linear<T>(
        &self,
        visit: impl FnMut(FileBlock, DirBlock<S>) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        self.scan_from(FIRST, visit)
    }

    /// Like [`Reader::scan_linear`], from the block `from` on.
    pub(super) fn scan_from<T>(
        &self,
        mut from: FileBlock,
        mut visit: impl FnMut(FileBlock, DirBlock<S>) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        while let Some((at, block)) = self.next_leaf(from)? {
            if let Some(answer) = visit(at, block)? {
                return Ok(Some(answer));
            }
            from = at.plus(1);
        }
        Ok(None)
    }

    /// The first block, the offset of `..` in it, and the inode that it names.
    pub(super) fn dot_dot(&self) -> Result<(DirBlock<S>, usize, Ino)> {
        let block = self.first()?;
        let (offset, ino) = inspect(self.vol, &block, |bytes| {
            let leaf = Leaf::new(self.geometry(), bytes);
            let [own, parent] = leaf.dots()?;
            let sane = own.ino == self.dir.ino && self.geometry().is_ordinary_ino(parent.ino);
            sane.then_some((parent.offset, parent.ino))
                .ok_or(Flaw::DotEntries)
        })?;
        Ok((block, offset, ino))
    }

    /// Whether a leaf holds anything but `.` and `..`.
    pub(super) fn has_names(&self, block: &DirBlock<S>) -> bool {
        let bytes = block.bytes();
        let leaf = Leaf::new(self.geometry(), &*bytes);
        let mut entries = leaf.entries();
        entries.any(|entry| !is_dots(entry.name))
    }
}

/// The inode that `name` stands for in `dir`.
pub fn lookup<S: Store>(vol: &Volume<S>, dir: &Inode, name: &[u8]) -> Result<Option<Ino>> {
    if is_dots(name) {
        let parent = parent(vol, dir)?;
        return Ok(Some(if name == b"." { dir.ino } else { parent }));
    }
    if let Some(inline) = Inline::of(vol, dir)? {
        return Ok(inline.find(name).map(|(_, ino)| ino));
    }
    let reader = Reader::new(vol, dir, Purpose::Search)?;
    Ok(reader.find(name.into())?.map(|found| found.ino))
}

/// A copy of the entry that a [`Query`] has found.
pub struct Resolved {
    /// The inode that it names.
    pub ino: Ino,
    bytes: Vec<u8>,
    hash: Option<NameHash>,
}

impl Resolved {
    /// Its name, by which it can be changed.
    pub fn name(&self) -> Name<'_> {
        Name {
            bytes: &self.bytes,
            hash: self.hash,
        }
    }
}

/// Like [`lookup`], for any kind of name but `.` and `..`.
pub fn resolve<S: Store>(
    vol: &Volume<S>,
    dir: &Inode,
    query: Query<'_>,
) -> Result<Option<Resolved>> {
    // With the memory taken first, none is allocated under the block's lock.
    let mut bytes = Vec::new();
    bytes.reserve(MAX_NAME_LEN)?;
    let copy = |entry: Entry<'_>| {
        bytes.extend_from_slice(entry.name)?;
        let Entry { ino, hash, .. } = entry;
        Ok(Resolved { ino, bytes, hash })
    };
    if let Some(inline) = Inline::of(vol, dir)? {
        let (names, view) = (Names::of(vol, dir)?, inline.view());
        let name = names.matcher(query)?;
        let found = view.entries().find(|it| name.matches(it.stored_name()));
        return found.map(copy).transpose();
    }
    let reader = Reader::new(vol, dir, Purpose::Search)?;
    let Some(Found { block, offset, .. }) = reader.find(query)? else {
        return Ok(None);
    };
    let leaf = block.bytes();
    reader.leaf(&*leaf).entry_at(offset).map(copy).transpose()
}

/// The inode that `..` names.
pub fn parent<S: Store>(vol: &Volume<S>, dir: &Inode) -> Result<Ino> {
    if let Some(inline) = Inline::of(vol, dir)? {
        return Ok(inline.view().parent());
    }
    let (.., ino) = Reader::new(vol, dir, Purpose::Search)?.dot_dot()?;
    Ok(ino)
}

/// The highest inode, not known to be a directory, in the block where `name` would go.
///
/// In a linear directory that block is taken to be the last.
pub fn neighbour<'n, S: Store>(
    vol: &Volume<S>,
    dir: &Inode,
    name: impl Into<Name<'n>>,
) -> Result<Option<Ino>> {
    let counts =
        |entry: &Entry<'_>| entry.file_type != Some(FileType::Directory) && !is_dots(entry.name);
    if let Some(inline) = Inline::of(vol, dir)? {
        let view = inline.view();
        return Ok(view.entries().filter(counts).map(|entry| entry.ino).max());
    }
    let reader = Reader::new(vol, dir, Purpose::Search)?;
    let block = if reader.is_indexed() {
        let names = Names::of(vol, dir)?;
        Path::to_name(&reader, &names.matcher(Query::Exact(name.into()))?)?.leaf(&reader)?
    } else {
        match reader.next_leaf(FileBlock(reader.len - 1))? {
            Some((_, block)) => block,
            None => return Ok(None),
        }
    };
    inspect(vol, &block, |bytes| {
        Ok(Leaf::new(vol.geometry(), bytes)
            .entries()
            .filter(counts)
            .filter_map(|entry| reader.child(&entry).ok())
            .max())
    })
}

/// Whether `dir` holds only `.` and `..`.
pub fn is_empty<S: Store>(vol: &Volume<S>, dir: &Inode) -> Result<bool> {
    if let Some(inline) = Inline::of(vol, dir)? {
        return Ok(inline.view().entries().next().is_none());
    }
    let reader = Reader::new(vol, dir, Purpose::Search)?;
    reader.dot_dot()?;
    if !reader.is_indexed() {
        let used = reader.scan_linear(|at, block| Ok(reader.has_names(&block).then_some(at)))?;
        return Ok(used.is_none());
    }
    let mut path = Path::to_hash(&reader, 0)?;
    while !reader.has_names(&path.leaf(&reader)?) {
        if !path.advance(&reader)? {
            return Ok(true);
        }
    }
    Ok(false)
}
