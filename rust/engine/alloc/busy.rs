// SPDX-License-Identifier: GPL-2.0

//! Blocks that are free in the bitmap, but not yet on the disk.
//!
//! Until the commit that frees a block is written, a crash gives the block back to its old owner.
//! File data does not go through the journal, so nobody may write there before.
//!
//! A group lists its first few busy runs, which is all that a large file leaves there. Any others go
//! in a bitmap. The record is dropped [once the commit is on the disk](Volume::release_committed).

use core::ops::Range;

use super::group_lock::GroupLock;
use super::index::Key;
use crate::engine::store::Commit;
use crate::engine::{Result, Store, Volume};
use crate::ondisk::{bitmap, Group};
use crate::runtime::atomic::AtomicU64;
use crate::runtime::atomic::Ordering::{Relaxed, SeqCst};
use crate::runtime::Vec;

/// The most runs that a group lists.
const MAX_RUNS: usize = 32;

/// What one commit frees in one group.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Freed {
    /// The number of blocks.
    pub blocks: u32,
    /// No free run that has one of them is longer.
    pub longest: u32,
}

impl Freed {
    fn and(self, other: Self) -> Self {
        Self {
            blocks: self.blocks.saturating_add(other.blocks),
            longest: self.longest.max(other.longest),
        }
    }
}

/// One group's busy blocks. At most two commits are unwritten at a time.
#[derive(Default)]
pub struct Busy {
    /// In order.
    runs: Vec<(Range<u32>, Commit)>,
    /// The other blocks that either commit frees, or nothing. The two bitmaps are allocated apart,
    /// since an allocation of more than a page can fail for a task that is being killed.
    bits: Vec<u8>,
    newer_bits: Vec<u8>,
    newer: Option<(Commit, Freed)>,
    older: Option<(Commit, Freed)>,
}

impl Busy {
    /// The busy runs that are listed, in order.
    pub fn runs(&self) -> impl Iterator<Item = Range<u32>> + '_ {
        self.runs.iter().map(|(run, _)| run.clone())
    }

    /// The other busy blocks, if there are any.
    pub fn bits(&self) -> Option<&[u8]> {
        (!self.bits.is_empty()).then_some(&self.bits)
    }

    /// The first commit that the blocks wait for, unless there are none.
    pub fn oldest(&self) -> Option<Commit> {
        self.older.or(self.newer).map(|(commit, _)| commit)
    }

    /// Forgets what has reached the disk, and returns it.
    pub fn expire(&mut self, is_committed: impl Fn(Commit) -> bool) -> Option<Freed> {
        let (newer, freed) = self.newer?;
        if is_committed(newer) {
            let older = core::mem::take(self).older;
            return Some(older.map_or(freed, |(_, older)| older.and(freed)));
        }
        let (_, freed) = self
            .older
            .take_if(|&mut (commit, _)| is_committed(commit))?;
        self.runs.retain(|&mut (_, commit)| commit == newer);
        self.bits.copy_from_slice(&self.newer_bits);
        Some(freed)
    }

    /// Notes that `commit` frees `blocks`, as part of a free run of at most `longest`.
    ///
    /// The group's bitmap is `size` bytes long.
    pub fn add(&mut self, commit: Commit, blocks: Range<u32>, longest: u32, size: usize) -> Result {
        if let Some((newer, freed)) = self.newer.take_if(|&mut (newer, _)| newer != commit) {
            let earlier = self.older.map_or(Freed::default(), |(_, earlier)| earlier);
            self.older = Some((newer, freed.and(earlier)));
            self.newer_bits.fill(0);
        }
        let (_, freed) = self.newer.get_or_insert((commit, Freed::default()));
        *freed = freed.and(Freed {
            blocks: blocks.len() as u32,
            longest,
        });

        let index = self.runs.partition_point(|(run, _)| run.end < blocks.start);
        let has_room = self.runs.len() < MAX_RUNS;
        let near = self.runs.iter_mut().skip(index).take(2);
        let touches = |run: &Range<u32>| run.end == blocks.start || run.start == blocks.end;
        if let Some((run, _)) = near
            .into_iter()
            .find(|(run, at)| *at == commit && touches(run))
        {
            *run = run.start.min(blocks.start)..run.end.max(blocks.end);
        } else if has_room {
            let index = self
                .runs
                .partition_point(|(run, _)| run.start < blocks.start);
            self.runs.insert(index, (blocks, commit))?;
        } else {
            if self.bits.is_empty() {
                (self.bits, self.newer_bits) = (Vec::filled(0, size)?, Vec::filled(0, size)?);
            }
            bitmap::set_range(&mut self.bits, blocks.start, blocks.end);
            bitmap::set_range(&mut self.newer_bits, blocks.start, blocks.end);
        }
        Ok(())
    }
}

/// A commit that the busy blocks of some group wait for, if any do. It is mostly the first.
#[derive(Default)]
pub(super) struct Awaited(AtomicU64);

impl Awaited {
    const SOME: u64 = 1 << u32::BITS;

    /// The caller has raised [`Key::Busy`] for the group.
    pub(super) fn note(&self, commit: Commit) {
        if self.0.load(Relaxed) == 0 {
            let _ = (self.0).compare_exchange(0, Self::SOME | u64::from(commit.0), SeqCst, Relaxed);
        }
    }

    fn get(&self) -> Option<Commit> {
        let word = self.0.load(Relaxed);
        (word != 0).then_some(Commit(word as u32))
    }
}

impl<S: Store> Volume<S> {
    /// Drops the records of blocks whose freeing is on the disk, and enters the blocks in the index.
    ///
    /// Says whether any blocks are still busy. The caller holds no group's lock.
    pub fn release_committed(&self) -> bool {
        let awaited = &self.allocator.awaited;
        if (awaited.get()).is_some_and(|commit| self.store().is_committed(commit)) {
            awaited.0.swap(0, SeqCst);
            let (busy, mut next) = (self.index().by(Key::Busy), 0);
            while let Some(group) = busy.first_in(next..u32::MAX, 1) {
                let locked = GroupLock::new(self, Group(group)).ok();
                if let Some(commit) = locked.and_then(|locked| locked.awaited()) {
                    awaited.note(commit);
                }
                next = group + 1;
            }
        }
        awaited.get().is_some()
    }
}
