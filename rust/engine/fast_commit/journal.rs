// SPDX-License-Identifier: GPL-2.0

//! Reading the fast commits from a journal that is not running, and putting a commit in their place.

use core::ops::Range;

use super::overlay::Copied;
use super::{copy_of, Device, Refusal};
use crate::engine::store::{Buffer, Commit};
use crate::engine::{Damage, Error, Store};
use crate::ondisk::fast_commit::{self, Committed, Scan};
use crate::ondisk::journal::LoneCommit;
use crate::ondisk::{Block, BlockRange, Flaw, Ino, Structure};
use crate::runtime::{boxed, Boxed, Vec};

/// The size of a descriptor block's header, and the most that each block takes in its list.
const DESCRIPTOR_ENTRY: usize = 12;

/// How many blocks of the fast commits' area are asked for at once.
const READ_AHEAD: u64 = 256;

pub(super) struct Journal<'a> {
    runs: &'a [BlockRange],
    superblock: Vec<u8>,
    /// The blocks of the journal that are for commits.
    log: Range<u32>,
    /// Those that are for fast commits.
    area: Range<u32>,
    next: Commit,
    committed: Committed,
    /// The blocks that the whole fast commits lie in.
    bytes: Vec<u8>,
}

fn start_of(runs: &[BlockRange]) -> Block {
    runs.first().map_or(Block(0), |run| run.start)
}

fn damaged(runs: &[BlockRange], flaw: Flaw) -> Error {
    Error::Damaged(Damage {
        structure: Structure::Journal,
        block: start_of(runs),
        ino: Ino(0),
        flaw,
    })
}

impl<'a> Journal<'a> {
    /// Reads the superblock of the journal in `runs`, and the fast commits that go with `next`.
    #[inline(never)]
    pub(super) fn read(
        store: &impl Store,
        runs: &'a [BlockRange],
        next: Commit,
    ) -> Result<Boxed<Self>, Refusal> {
        let superblock = copy_of(store, start_of(runs))?;
        let (log, area) = fast_commit::area(&superblock).map_err(|flaw| damaged(runs, flaw))?;
        if u64::from(area.end) > runs.iter().map(|run| run.len).sum() {
            return Err(damaged(runs, Flaw::BlockCount).into());
        }
        let mut journal = boxed(Self {
            runs,
            superblock,
            log,
            area,
            next,
            committed: Committed::default(),
            bytes: Vec::new(),
        })?;
        journal.scan(store)?;
        Ok(journal)
    }

    /// The blocks that the whole fast commits lie in, and how much of them those are.
    pub(super) fn fast_commits(&self) -> (&[u8], &Committed) {
        (&self.bytes, &self.committed)
    }

    pub(super) fn block_size(&self) -> usize {
        self.superblock.len()
    }

    /// Each of these blocks of the journal on the device, with the rest of its run.
    fn places(&self, blocks: &Range<u32>) -> impl Iterator<Item = BlockRange> + 'a {
        let rests = |run: &BlockRange| {
            let end = run.end();
            run.blocks().map(move |at| BlockRange::between(at, end))
        };
        let all = self.runs.iter().flat_map(rests);
        all.take(blocks.end as usize).skip(blocks.start as usize)
    }

    fn scan(&mut self, store: &impl Store) -> Result<(), Refusal> {
        let (mut scan, mut bytes, mut asked) = (Scan::new(self.next.0), Vec::new(), None);
        for rest in self.places(&self.area) {
            if !asked.is_some_and(|asked: BlockRange| asked.contains(rest.start)) {
                let ahead = BlockRange::new(rest.start, rest.len.min(READ_AHEAD));
                store.prefetch(*asked.insert(ahead));
            }
            match (store.read(rest.start), scan.has_ended()) {
                (Ok(block), true) => scan.feed(&block.bytes()),
                (Ok(block), false) => {
                    bytes.reserve(self.block_size())?;
                    bytes.extend_from_slice(&block.bytes())?;
                    scan.feed(&block.bytes());
                }
                // What lies past the end is read only for signs of damage.
                (Err(Error::Io), true) => {}
                (Err(error), _) => return Err(error.into()),
            }
        }
        let committed = scan.finish().map_err(Refusal::Unusable)?;
        bytes.truncate(committed.blocks.saturating_mul(self.block_size()));
        (self.committed, self.bytes) = (committed, bytes);
        Ok(())
    }

    /// Leaves the journal with a commit of `changed`, and nothing else to replay.
    #[inline(never)]
    pub(super) fn replace_fast_commits(
        &mut self,
        device: &dyn Device,
        changed: &[Copied],
        is_wide: bool,
    ) -> Result<(), Refusal> {
        let (runs, size) = (self.runs, self.block_size());
        let damaged = |flaw| damaged(runs, flaw);
        let described = changed.chunks(size / DESCRIPTOR_ENTRY - 1);
        if changed.len() + described.len() + 2 > self.log.len() {
            return Err(Refusal::TooLarge);
        }
        let write_superblock = |bytes: &[u8]| {
            device.write(start_of(runs), bytes)?;
            device.flush()
        };
        // The old commits are about to be overwritten, and no replay may find only some of them.
        fast_commit::skip_to(&mut self.superblock, self.next.0).map_err(damaged)?;
        write_superblock(&self.superblock)?;

        fast_commit::mark_empty(&mut self.superblock).map_err(damaged)?;
        let commit = LoneCommit::new(&self.superblock, is_wide).map_err(damaged)?;
        let (mut places, mut bytes) = (self.places(&self.log), Vec::filled(0, size)?);
        let mut append = |bytes: &[u8]| {
            let place = places.next().ok_or(damaged(Flaw::BlockCount))?;
            device.write(place.start, bytes)
        };
        for blocks in described {
            // The descriptor depends on how each block starts, and on nothing else of it.
            let mut starts = Vec::new();
            (blocks.iter())
                .try_for_each(|it| starts.push((it.block(), it.peek(0).to_le_bytes())))?;
            let starts = starts.iter().map(|(block, start)| (*block, &start[..]));
            commit.describe(&mut bytes, starts).map_err(damaged)?;
            append(&bytes)?;
            for block in blocks {
                commit.copy(&mut bytes, &block.bytes());
                append(&bytes)?;
            }
        }
        commit.end(&mut bytes);
        append(&bytes)?;
        // What was written of `next` must not follow, since the log is to have no checksums.
        bytes.fill(0);
        append(&bytes)?;
        device.flush()?;

        commit.announce(&mut self.superblock).map_err(damaged)?;
        Ok(write_superblock(&self.superblock)?)
    }
}
