// SPDX-License-Identifier: GPL-2.0

//! The orphan file. Each CPU starts at a block of its own, and no lock spans the blocks.
//!
//! A volume without `orphan_present` has an empty file, so a block is read only when it is needed.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};

use crate::engine::map::{self, Mapping};
use crate::engine::metadata::{Layout, Metadata};
use crate::engine::{Error, Inode, Result, Store, Transaction, Volume};
use crate::ondisk::orphan::{capacity_of, OrphanBlock};
use crate::ondisk::superblock::Superblock;
use crate::ondisk::{Block, BlockRange, FileBlock, Flaw, Geometry, Ino, Seed, Structure};
use crate::runtime::Vec;

/// How many blocks take new orphans: as many as mke2fs gives the largest volume.
const MAX_BLOCKS: usize = 512;

/// The most blocks that are read in one batch.
const BATCH: u64 = 512;

/// One block of the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Page {
    block: Block,
    seed: Option<Seed>,
}

impl Layout for Page {
    fn structure(&self) -> Structure {
        Structure::OrphanBlock
    }

    fn identity(&self) -> u32 {
        0
    }

    fn verify(&self, _: &Geometry, bytes: &[u8]) -> core::result::Result<(), Flaw> {
        OrphanBlock::new(bytes).verify(self.seed, self.block)
    }

    /// The only change is [`OrphanBlock::set`], which amends the checksum for much less.
    fn seal(&self, _: &Geometry, _: &mut [u8]) {}
}

impl Page {
    pub(super) fn block(self) -> Block {
        self.block
    }

    pub(super) fn read<S: Store>(self, volume: &Volume<S>) -> Result<Metadata<S, Self>> {
        volume.read(self.block, self)
    }

    /// The slot at `index`, which an earlier mount filled.
    pub(super) fn leftover(self, index: usize) -> Slot {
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

/// Where a block is, and how many of its slots this mount has claimed.
#[derive(Default)]
struct Tally {
    block: AtomicU64,
    claimed: AtomicU32,
}

/// What is kept of the file in memory.
pub(super) struct OrphanFile {
    tallies: Vec<Tally>,
    /// How many blocks take new orphans. It publishes the seed and the blocks' places.
    open: AtomicUsize,
    seed: AtomicU32,
    /// An earlier mount may have left entries.
    pub(super) leftovers: AtomicBool,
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

    /// Takes no more orphans, and says whether the file is empty.
    pub(super) fn close(&self) -> bool {
        self.open.store(0, Release);
        let unclaimed = |tally: &Tally| tally.claimed.load(Relaxed) == 0;
        !self.leftovers.load(Relaxed) && self.tallies.iter().all(unclaimed)
    }
}

/// The file's inode, if the volume has one.
pub(super) fn load<S: Store>(volume: &Volume<S>) -> Result<Option<Inode>> {
    let Some(ino) = volume.superblock(Superblock::orphan_file_ino)? else {
        return Ok(None);
    };
    let (geometry, file) = (volume.geometry(), volume.load_inode(ino)?);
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
pub(super) fn each_page<S: Store>(
    volume: &Volume<S>,
    file: &Inode,
    mut visit: impl FnMut(Page) -> Result,
) -> Result {
    let seed = file.seed;
    each_run(volume, file, u64::MAX, |run| {
        volume.read_ahead_known(&mut [run]);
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
    let block = match page.read(tx) {
        // The list can stand in, whereas a failure would stop the journal.
        Err(Error::Damaged(_) | Error::Io) => return Ok(None),
        other => other?,
    };
    let mut bytes = tx.edit(&block)?;
    let mut slots = OrphanBlock::new(&mut *bytes);
    let index = slots.free_slot();
    Ok(index.filter(|&index| slots.set(index, Some(ino), page.seed).is_ok()))
}

pub(super) fn pin<S: Store>(tx: &Transaction<'_, S>, slot: Slot) -> Result {
    tx.pin(&slot.page.read(tx)?)
}

/// Empties `slot`.
pub(super) fn remove<S: Store>(tx: &Transaction<'_, S>, slot: Slot) -> Result {
    let block = slot.page.read(tx)?;
    let emptied =
        OrphanBlock::new(&mut *tx.edit(&block)?).set(slot.index.into(), None, slot.page.seed);
    emptied.map_err(|flaw| tx.damaged(Structure::OrphanBlock, block.block(), flaw))?;
    let tallies = &tx.orphans.file.tallies;
    if let Some(tally) = slot.tally.and_then(|n| tallies.get(usize::from(n))) {
        tally.claimed.fetch_sub(1, Release);
    }
    Ok(())
}
