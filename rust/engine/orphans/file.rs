// SPDX-License-Identifier: GPL-2.0

//! The orphan file. Each CPU starts at a block of its own, and no lock spans the blocks.
//!
//! A volume without `orphan_present` has an empty file, so a block is read only when it is needed.

use crate::engine::buffer::{Amendment, Metadata, Verifier};
use crate::engine::map::{self, Mapping};
use crate::engine::{Error, Inode, Result, Store, Transaction, Volume};
use crate::ondisk::orphan::{capacity_of, OrphanBlock};
use crate::ondisk::superblock::Superblock;
use crate::ondisk::{Block, BlockRange, FileBlock, Flaw, Geometry, Ino, Seed, Structure};
use crate::runtime::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::runtime::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};
use crate::runtime::{Boxed, Vec};

/// How many blocks take new orphans: as many as mke2fs gives the largest volume.
const MAX_BLOCKS: usize = 512;

/// The most blocks that are read in one batch.
const BATCH: u64 = 512;

/// One block of the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::engine) struct Page {
    block: Block,
    seed: Option<Seed>,
}

impl Verifier for Page {
    fn structure(&self) -> Structure {
        Structure::OrphanBlock
    }

    fn identity(&self) -> u32 {
        0
    }

    fn verify(&self, _: &Geometry, bytes: &[u8]) -> core::result::Result<(), Flaw> {
        OrphanBlock::new(bytes).verify(self.seed, self.block)
    }
}

/// The changes to a block of the file.
enum Change {
    /// Puts the inode in the first free slot.
    Fill(Ino),
    /// Empties the slot with this index.
    Empty(usize),
}

impl Amendment for Change {
    type Of = Page;
    /// The index of the slot, if there is one.
    type Outcome = Option<usize>;

    fn apply(self, _: &Geometry, page: &mut Page, bytes: &mut [u8]) -> Option<usize> {
        let mut slots = OrphanBlock::new(bytes);
        let (index, ino) = match self {
            Self::Fill(ino) => (slots.free_slot()?, Some(ino)),
            Self::Empty(index) => (index, None),
        };
        slots.set(index, ino, page.seed).ok().map(|()| index)
    }
}

impl Page {
    pub(in crate::engine) fn block(self) -> Block {
        self.block
    }

    pub(in crate::engine) fn read<S: Store>(self, volume: &Volume<S>) -> Result<Metadata<S, Self>> {
        volume.read(self.block, self)
    }

    /// Replaces the contents of `bytes` with those of the block, as they have to be at `place`.
    pub(in crate::engine) fn copy_for<S: Store>(
        self,
        volume: &Volume<S>,
        place: Block,
        bytes: &mut Vec<u8>,
    ) -> Result {
        bytes.truncate(0);
        bytes.reserve(volume.geometry().block_size())?;
        bytes.extend_from_slice(&self.read(volume)?.bytes())?;
        (OrphanBlock::new(&mut **bytes).set_checksum(self.seed, place))
            .map_err(|flaw| volume.damaged(Structure::OrphanBlock, self.block, flaw))
    }

    /// The slot at `index`, which an earlier mount filled.
    pub(in crate::engine) fn leftover(self, index: usize) -> Slot {
        Slot {
            page: self,
            index: index as u16,
            tally: None,
        }
    }
}

/// The place of one orphan.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::engine) struct Slot {
    page: Page,
    index: u16,
    /// The [`Tally`] that counts it.
    tally: Option<u16>,
}

impl Slot {
    fn tally<S: Store>(self, volume: &Volume<S>) -> Option<&Tally> {
        volume.orphans.file.tallies.get(usize::from(self.tally?))
    }

    /// Reads its block, which a shrink may have moved since the slot was filled.
    fn read<S: Store>(self, volume: &Volume<S>) -> Result<Metadata<S, Page>> {
        let moved = self.tally(volume).map(|it| Block(it.block.load(Relaxed)));
        let block = moved.unwrap_or(self.page.block);
        Page { block, ..self.page }.read(volume)
    }
}

/// Where a block is, and how many of its slots this mount has claimed.
#[derive(Default)]
struct Tally {
    block: AtomicU64,
    claimed: AtomicU32,
}

/// What is kept of the file in memory.
pub(in crate::engine) struct OrphanFile {
    tallies: Vec<Tally>,
    /// How many blocks take new orphans. It publishes the seed and the blocks' places.
    open: AtomicUsize,
    seed: AtomicU32,
    /// An earlier mount may have left entries.
    pub(in crate::engine) leftovers: AtomicBool,
}

impl OrphanFile {
    pub(super) fn new(superblock: &Superblock) -> Result<Self> {
        let mut tallies = Vec::new();
        let count = superblock.orphan_file_ino().map_or(0, |_| MAX_BLOCKS);
        tallies.reserve(count)?;
        for _ in 0..count {
            tallies.push(Tally::default())?;
        }
        Ok(Self {
            tallies,
            open: AtomicUsize::new(0),
            seed: AtomicU32::new(0),
            leftovers: AtomicBool::new(superblock.orphan_present()),
        })
    }

    /// Notes that the file has moved to `runs`. No transaction is running.
    pub(in crate::engine) fn relocate(&self, runs: &[BlockRange]) {
        let blocks = runs.iter().flat_map(|run| run.blocks());
        (self.tallies.iter().zip(blocks)).for_each(|(it, block)| it.block.store(block.0, Relaxed));
    }

    /// Takes no more orphans, and says whether the file is empty.
    pub(super) fn close(&self) -> bool {
        self.open.store(0, Release);
        let unclaimed = |tally: &Tally| tally.claimed.load(Relaxed) == 0;
        !self.leftovers.load(Relaxed) && self.tallies.iter().all(unclaimed)
    }
}

/// The file's inode, if the volume has one.
pub(in crate::engine) fn load<S: Store>(volume: &Volume<S>) -> Result<Option<Boxed<Inode>>> {
    let Some(ino) = volume.superblock(Superblock::orphan_file_ino)? else {
        return Ok(None);
    };
    let (geometry, file) = (volume.geometry(), volume.load_boxed(ino)?);
    if !file.record.maps_blocks() || length(geometry, &file) > geometry.block_count() {
        return Err(volume.damaged_inode(ino, Flaw::FileSize));
    }
    Ok(Some(file))
}

fn length(geometry: &Geometry, file: &Inode) -> u64 {
    (file.record.size >> geometry.block_bits()).min(FileBlock::END.0.into())
}

/// Gives `visit` the file's first `limit` blocks, in runs.
fn each_run<S: Store>(
    volume: &Volume<S>,
    file: &Inode,
    limit: u64,
    mut visit: impl FnMut(BlockRange) -> Result,
) -> Result {
    let (mut next, end) = (0, length(volume.geometry(), file).min(limit));
    while next < end {
        let Mapping::Mapped(extent) = map::lookup(volume, file, FileBlock(next as u32))? else {
            return Err(volume.damaged_inode(file.ino, Flaw::NoSuchEntry));
        };
        let len = u64::from(extent.len).clamp(1, BATCH).min(end - next);
        let run = BlockRange::new(extent.start, len);
        visit(run)?;
        next += run.len;
    }
    Ok(())
}

/// Gives `visit` every block of the file, read ahead.
pub(in crate::engine) fn each_page<S: Store>(
    volume: &Volume<S>,
    file: &Inode,
    mut visit: impl FnMut(Page) -> Result,
) -> Result {
    let seed = file.seed;
    each_run(volume, file, u64::MAX, |run| {
        volume.readahead().read_ahead_known(&mut [run]);
        (run.blocks()).try_for_each(|block| visit(Page { block, seed }))
    })
}

/// Lets [`add`] use `file`.
pub(super) fn open<S: Store>(volume: &Volume<S>, file: &Inode) -> Result {
    let (state, mut count) = (&volume.orphans.file, 0);
    each_run(volume, file, state.tallies.len() as u64, |run| {
        for (block, tally) in run.blocks().zip(state.tallies.iter().skip(count)) {
            tally.block.store(block.0, Relaxed);
            count += 1;
        }
        Ok(())
    })?;
    (state.seed).store(file.seed.map_or(0, |seed| seed.0), Relaxed);
    state.open.store(count, Release);
    Ok(())
}

/// Records `ino`, unless the file cannot take it.
pub(super) fn add<S: Store>(tx: &Transaction<'_, S>, ino: Ino) -> Result<Option<Slot>> {
    let state = &tx.orphans.file;
    let count = state.open.load(Acquire);
    let first = tx.store().cpu() as usize % count.max(1);
    let capacity = capacity_of(tx.geometry().block_size()) as u32;
    let one_more = |claimed| (claimed < capacity).then(|| claimed + 1);
    let claim = (first..count).chain(0..first).find_map(|number| {
        let tally = state.tallies.get(number)?;
        tally
            .claimed
            .fetch_update(Acquire, Relaxed, one_more)
            .ok()?;
        Some((number, tally))
    });
    let Some((number, tally)) = claim else {
        return Ok(None);
    };
    let page = Page {
        block: Block(tally.block.load(Relaxed)),
        seed: (tx.geometry().seed()).map(|_| Seed(state.seed.load(Relaxed))),
    };
    let filled = fill(tx, page, ino);
    if !matches!(filled, Ok(Some(_))) {
        tally.claimed.fetch_sub(1, Relaxed);
    }
    Ok(filled?.map(|index| Slot {
        tally: Some(number as u16),
        ..page.leftover(index)
    }))
}

/// Puts `ino` in a free slot of `page`, and says which.
fn fill<S: Store>(tx: &Transaction<'_, S>, page: Page, ino: Ino) -> Result<Option<usize>> {
    let mut block = match page.read(tx) {
        // The list can stand in, whereas a failure would stop the journal.
        Err(Error::Damaged(_) | Error::Io) => return Ok(None),
        other => other?,
    };
    tx.amend(&mut block, Change::Fill(ino))
}

pub(super) fn pin<S: Store>(tx: &Transaction<'_, S>, slot: Slot) -> Result {
    tx.pin(&slot.read(tx)?)
}

/// Empties `slot`.
pub(in crate::engine) fn remove<S: Store>(tx: &Transaction<'_, S>, slot: Slot) -> Result {
    let mut block = slot.read(tx)?;
    let emptied = tx.amend(&mut block, Change::Empty(slot.index.into()))?;
    emptied.ok_or_else(|| tx.damaged(Structure::OrphanBlock, block.block(), Flaw::NoSuchEntry))?;
    if let Some(tally) = slot.tally(tx) {
        tally.claimed.fetch_sub(1, Release);
    }
    Ok(())
}
