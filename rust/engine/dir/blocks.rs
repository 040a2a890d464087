// SPDX-License-Identifier: GPL-2.0

//! A directory as a file of blocks: reading them, and adding and dropping them at the end.

use core::cell::Cell;
use core::ops::{ControlFlow, Range};

use super::names::naming;
use crate::engine::alloc::blocks::Contents;
use crate::engine::buffer::{Editable, Metadata, Verifier};
use crate::engine::map::{self, Item, Mapping};
use crate::engine::store::Buffer;
use crate::engine::volume::counters::Claim;
use crate::engine::{Error, Inode, Result, Store, Transaction, Volume};
use crate::ondisk::dirent::{Entry, Leaf};
use crate::ondisk::extent::Extent;
use crate::ondisk::features::Feature;
use crate::ondisk::htree::Node;
use crate::ondisk::inode::flags;
use crate::ondisk::name::Naming;
use crate::ondisk::{Block, BlockRange, FileBlock, Flaw, Geometry, Ino, Seed, Structure};
use crate::runtime::Vec;

/// The block that holds `.` and `..`, and the root of the index if there is one.
pub(super) const FIRST: FileBlock = FileBlock(0);

/// The outcome of an operation on a block's contents.
pub(super) type Checked<T = ()> = core::result::Result<T, Flaw>;

/// What a directory's block holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Leaf,
    Root,
    Interior,
}

impl Kind {
    /// The kind of the index node at `at`.
    pub(super) fn of_node(at: FileBlock) -> Self {
        match at {
            FIRST => Self::Root,
            _ => Self::Interior,
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct DirVerifier {
    kind: Kind,
    ino: Ino,
    owner: u32,
    seed: Option<Seed>,
    naming: Naming,
}

impl DirVerifier {
    fn new(dir: &Inode, kind: Kind) -> Self {
        Self {
            kind,
            ino: dir.ino,
            owner: dir.identity(),
            seed: dir.seed,
            naming: naming(dir),
        }
    }
}

impl Verifier for DirVerifier {
    fn structure(&self) -> Structure {
        match self.kind {
            Kind::Leaf => Structure::DirectoryBlock,
            Kind::Root | Kind::Interior => Structure::DirectoryIndex,
        }
    }

    fn identity(&self) -> u32 {
        match self.kind {
            Kind::Root => !self.owner,
            Kind::Leaf | Kind::Interior => self.owner,
        }
    }

    fn verify(&self, geometry: &Geometry, bytes: &[u8]) -> Checked {
        match self.kind {
            Kind::Leaf => {
                (Leaf::new(geometry, bytes).with(self.naming)).verify(geometry, self.seed)
            }
            Kind::Root => Node::root(bytes).verify(geometry, self.seed),
            Kind::Interior => Node::interior(bytes).verify(geometry, self.seed),
        }
    }
}

impl Editable for DirVerifier {
    fn set_checksum(&self, geometry: &Geometry, bytes: &mut [u8]) {
        // It fails only on a block whose edit has failed, which stops the journal.
        let _ = match self.kind {
            Kind::Leaf => Leaf::new(geometry, bytes).set_checksum(self.seed),
            Kind::Root => Node::root(bytes).set_checksum(self.seed),
            Kind::Interior => Node::interior(bytes).set_checksum(self.seed),
        };
    }
}

pub(super) type DirBlock<S> = Metadata<S, DirVerifier>;

/// Why a directory is read, which decides what a miss reads ahead.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Search,
    Scan,
}

/// A transaction, as far as a [`Reader`] has a use for one.
trait Pins<S: Store> {
    fn keep(&self, dir: &Inode, at: FileBlock, block: &DirBlock<S>) -> Result;
}

impl<S: Store> Pins<S> for Transaction<'_, S> {
    fn keep(&self, dir: &Inode, at: FileBlock, block: &DirBlock<S>) -> Result {
        self.pin(block)?;
        map::pin_path(self, dir, at)
    }
}

/// A directory, open for reading its blocks.
pub(super) struct Reader<'a, S: Store> {
    pub(super) vol: &'a Volume<S>,
    /// What pins each block that is read, and the way to it.
    pins: Option<&'a dyn Pins<S>>,
    pub(super) dir: &'a Inode,
    /// The size in blocks; at least 1.
    pub(super) len: u32,
    purpose: Purpose,
    /// The last extent used, which tends to hold the next block too.
    extent: Cell<Option<Extent>>,
}

impl<'a, S: Store> Reader<'a, S> {
    pub(super) fn new(vol: &'a Volume<S>, dir: &'a Inode, purpose: Purpose) -> Result<Self> {
        if !dir.record.is_dir() {
            return Err(Error::Invalid);
        }
        if dir.record.is_inline() {
            return Err(Error::Unsupported);
        }
        let geometry = vol.geometry();
        let len = dir.record.size >> geometry.block_bits();
        // Every walk is bounded by the length, so the length is bounded by the volume.
        let sane = (1..geometry.block_count().min(u32::MAX.into())).contains(&len);
        if !sane || len << geometry.block_bits() != dir.record.size {
            return Err(vol.damaged_inode(dir.ino, Flaw::FileSize));
        }
        Ok(Self {
            vol,
            pins: None,
            dir,
            len: len as u32,
            purpose,
            extent: Cell::new(None),
        })
    }

    /// A reader for a search that `tx` will repeat after its first change.
    pub(super) fn pinning(tx: &'a Transaction<'_, S>, dir: &'a Inode) -> Result<Self> {
        Ok(Self {
            pins: Some(tx),
            ..Self::new(tx, dir, Purpose::Search)?
        })
    }

    /// A reader of the same directory that pins nothing, for a scan.
    pub(super) fn unpinned(&self) -> Self {
        Self {
            pins: None,
            purpose: Purpose::Scan,
            extent: Cell::new(None),
            ..*self
        }
    }

    fn kept(&self, at: FileBlock, block: DirBlock<S>) -> Result<DirBlock<S>> {
        (self.pins).map_or(Ok(()), |pins| pins.keep(self.dir, at, &block))?;
        Ok(block)
    }

    pub(super) fn geometry(&self) -> &'a Geometry {
        self.vol.geometry()
    }

    /// Views one of the directory's blocks as a leaf.
    pub(super) fn leaf<B: AsRef<[u8]>>(&self, bytes: B) -> Leaf<B> {
        Leaf::new(self.geometry(), bytes).with(naming(self.dir))
    }

    pub(super) fn is_indexed(&self) -> bool {
        is_indexed(self.geometry(), self.dir)
    }

    /// The first written blocks in `range`, as the first of them and where they are.
    pub(super) fn next_run(
        &self,
        mut range: Range<FileBlock>,
    ) -> Result<Option<(FileBlock, BlockRange)>> {
        while !range.is_empty() {
            let at = range.start;
            let mapping = match self.extent.get().filter(|extent| extent.contains(at)) {
                Some(extent) => Mapping::Mapped(extent),
                None => map::lookup(self.vol, self.dir, at)?,
            };
            let skip = match mapping {
                Mapping::Mapped(extent) if !extent.unwritten => {
                    self.extent.set(Some(extent));
                    let start = extent.start.plus(at.since(extent.logical).into());
                    let len = extent.end().min(range.end).since(at);
                    return Ok(Some((at, BlockRange::new(start, len.into()))));
                }
                Mapping::Mapped(extent) => extent.end().since(at),
                Mapping::Hole { len } => len,
            };
            range.start = at.plus(skip.max(1));
        }
        Ok(None)
    }

    /// Where the block `at` is, unless that is a hole.
    fn locate(&self, at: FileBlock) -> Result<Option<Block>> {
        let run = self.next_run(at..at.plus(1).min(FileBlock(self.len)))?;
        Ok(run.map(|(_, run)| run.start))
    }

    fn require(&self, at: FileBlock) -> Result<Block> {
        let missing = || self.vol.damaged_inode(self.dir.ino, Flaw::DirectoryHole);
        self.locate(at)?.ok_or_else(missing)
    }

    /// Reads a block that has to exist.
    pub(super) fn read(&self, at: FileBlock, kind: Kind) -> Result<DirBlock<S>> {
        self.read_located(at, self.require(at)?, kind)
    }

    /// Reads a block of any kind, to take a hint from it or to overwrite it as `kind`.
    pub(super) fn unverified(&self, at: FileBlock, kind: Kind) -> Result<DirBlock<S>> {
        let verifier = DirVerifier::new(self.dir, kind);
        let (block, structure) = (self.require(at)?, verifier.structure());
        let buffer = self.vol.readahead().fetch(block, structure);
        let buffer = (self.vol).watch_read(self.dir.ino, structure, block, buffer)?;
        self.kept(at, Metadata { buffer, verifier })
    }

    fn read_located(&self, at: FileBlock, block: Block, kind: Kind) -> Result<DirBlock<S>> {
        let verifier = DirVerifier::new(self.dir, kind);
        // Asking for the block, rather than whether it is cached, makes a hit one search.
        match self.vol.store().cached(block) {
            Some(buffer) if buffer.verified_tag() == verifier.verified_tag() => {
                return self.kept(at, Metadata { buffer, verifier })
            }
            None if self.len > 1 && self.vol.readahead().would_wait_for(block) => {
                match self.purpose {
                    Purpose::Scan => self.read_ahead_scan(at),
                    Purpose::Search if kind != Kind::Root => self.read_ahead_search(at, block),
                    Purpose::Search => {}
                }
            }
            _ => {}
        }
        self.kept(at, self.vol.read_for(self.dir.ino, block, verifier)?)
    }

    /// Reads the block that holds `.` and `..`.
    pub(super) fn first(&self) -> Result<DirBlock<S>> {
        let indexed = self.is_indexed();
        self.read(FIRST, if indexed { Kind::Root } else { Kind::Leaf })
    }

    /// The first block of a linear directory from `from` on.
    pub(super) fn next_leaf(&self, from: FileBlock) -> Result<Option<(FileBlock, DirBlock<S>)>> {
        let Some((at, run)) = self.next_run(from..FileBlock(self.len))? else {
            return Ok(None);
        };
        Ok(Some((at, self.read_located(at, run.start, Kind::Leaf)?)))
    }

    pub(super) fn child(&self, entry: &Entry<'_>) -> Checked<Ino> {
        check_child(self.geometry(), self.dir.ino, entry)
    }
}

/// Checks the inode that an entry of `dir` other than `.` and `..` names.
pub(super) fn check_child(geometry: &Geometry, dir: Ino, entry: &Entry<'_>) -> Checked<Ino> {
    let ino = entry.ino;
    let possible = ino != Ino::ROOT && ino != dir && geometry.is_nameable_ino(ino);
    possible.then_some(ino).ok_or(Flaw::InodeNumber)
}

/// Whether `dir` has an index that counts. Without `dir_index` one reads as empty records.
pub(super) fn is_indexed(geometry: &Geometry, dir: &Inode) -> bool {
    dir.record.has_flag(flags::INDEX) && geometry.has(Feature::DIR_INDEX)
}

/// Whether `dir` has an index or would get one by growing, so that its entries may move.
pub(super) fn is_hashed(geometry: &Geometry, dir: &Inode) -> bool {
    geometry.has(Feature::DIR_INDEX)
        && (dir.record.has_flag(flags::INDEX) || dir.record.size <= geometry.block_size() as u64)
}

/// Reports damage in `block`.
pub(super) fn damaged<S: Store>(vol: &Volume<S>, block: &DirBlock<S>, flaw: Flaw) -> Error {
    let verifier = block.verifier();
    vol.damaged_in(verifier.ino, verifier.structure(), block.block(), flaw)
}

/// Reports that `dir` is as large as the format lets it be, and returns the error for it.
pub(super) fn full<S: Store>(vol: &Volume<S>, dir: &Inode) -> Error {
    let has_large_dir = vol.geometry().has(Feature::LARGE_DIR);
    vol.store().report_full_index(dir.ino, has_large_dir);
    Error::NoSpace
}

/// Lends the contents of `block` to `look`, and reports the flaw that it finds.
pub(super) fn inspect<S: Store, T>(
    vol: &Volume<S>,
    block: &DirBlock<S>,
    look: impl FnOnce(&[u8]) -> Checked<T>,
) -> Result<T> {
    let outcome = look(&block.bytes());
    outcome.map_err(|flaw| damaged(vol, block, flaw))
}

/// Lends the contents of `block` to `edit`, and reports the flaw that it finds.
pub(super) fn change<S: Store, T>(
    tx: &Transaction<'_, S>,
    block: &DirBlock<S>,
    edit: impl FnOnce(&mut [u8]) -> Checked<T>,
) -> Result<T> {
    let outcome = edit(&mut tx.edit(block)?);
    outcome.map_err(|flaw| damaged(tx, block, flaw))
}

/// The same block, for an edit that turns it into `kind`.
pub(super) fn recast<S: Store>(mut block: DirBlock<S>, kind: Kind) -> DirBlock<S> {
    block.verifier.kind = kind;
    block
}

/// Replaces the contents of `scratch` with those of `block`.
pub(super) fn copy_out<S: Store>(block: &DirBlock<S>, scratch: &mut Vec<u8>) -> Result {
    scratch.truncate(0);
    Ok(scratch.extend_from_slice(&block.bytes())?)
}

fn set_len(geometry: &Geometry, dir: &mut Inode, len: FileBlock) {
    dir.record.size = u64::from(len.0) << geometry.block_bits();
    if let Some(locality) = &dir.locality {
        locality.set_size(dir.record.size);
    }
}

/// Adds a zeroed block at the end of `dir`. The caller gives it the form of `kind` at once.
pub(super) fn append<S: Store>(
    tx: &Transaction<'_, S>,
    dir: &mut Inode,
    kind: Kind,
) -> Result<(FileBlock, DirBlock<S>)> {
    /// An index entry has 28 bits for a block.
    const MOST_BLOCKS: u64 = 1 << 28;
    const MOST_BYTES_WITHOUT_LARGE_DIR: u64 = 1 << 31;

    let geometry = tx.geometry();
    if !dir.has_extents() {
        return Err(Error::Unsupported);
    }
    let most = match geometry.has(Feature::LARGE_DIR) {
        true => MOST_BLOCKS,
        false => MOST_BYTES_WITHOUT_LARGE_DIR >> geometry.block_bits(),
    };
    let len = dir.record.size >> geometry.block_bits();
    if len + 1 >= most {
        return Err(full(tx, dir));
    }
    let logical = FileBlock(len as u32);
    map::for_each(tx, dir, logical..FileBlock::END, |item| match item {
        Item::Extent(_) => Err(tx.damaged_inode(dir.ino, Flaw::FileSize)),
        Item::Node(_) => Ok(ControlFlow::Continue(())),
    })?;
    let last = match logical.0.checked_sub(1) {
        Some(last) => Reader::new(tx, dir, Purpose::Search)?.locate(FileBlock(last))?,
        None => None,
    };
    let start = tx.allocate_metadata(dir, last.map(|last| last.plus(1)), Claim::Ordinary)?;
    let extent = Extent {
        logical,
        start,
        len: 1,
        unwritten: false,
    };
    if let Err(error) = map::insert(tx, dir, extent) {
        if !error.is_failure() {
            // The journal has not seen the block, so there is nothing to revoke.
            tx.free_blocks(dir, extent.range(), Contents::Data)?;
        }
        return Err(error);
    }
    set_len(geometry, dir, logical.plus(1));
    Ok((
        logical,
        tx.get_create_access(start, DirVerifier::new(dir, kind))?,
    ))
}

/// Frees the block `last`, which ends `dir` and which nothing refers to.
pub(super) fn drop_last<S: Store>(
    tx: &Transaction<'_, S>,
    dir: &mut Inode,
    last: FileBlock,
) -> Result {
    // The index has changed already, so this is past refusing.
    let failed = |error: Error| if error.is_failure() { error } else { Error::Io };
    while !map::remove(tx, dir, last..last.plus(1)).map_err(failed)? {}
    set_len(tx.geometry(), dir, last);
    Ok(())
}
