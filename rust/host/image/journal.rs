// SPDX-License-Identifier: GPL-2.0

//! An image's stand-in for jbd2: one running commit, kept in memory.

use std::collections::{BTreeMap, HashSet};
use std::sync::{MutexGuard, PoisonError};

use super::{rules, Cached, Image, State};
use crate::engine::store::{Buffer, Commit, Handle};
use crate::engine::{Credits, Error, Result};
use crate::ondisk::Block;

#[derive(Default)]
pub(super) struct Journal {
    /// How many commits are on the disk.
    commits: u32,
    handles: usize,
    /// A commit is under way, and new handles wait for it.
    committing: bool,
    dirty: BTreeMap<Block, Cached>,
    /// Journaled in any commit, and not revoked since.
    logged: HashSet<Block>,
    /// Revoked in any commit, and not given create access since.
    revoked: HashSet<Block>,
    pub(super) aborted: Option<Error>,
}

impl Journal {
    fn running(&self) -> Commit {
        Commit(self.commits.wrapping_add(1))
    }

    pub(super) fn is_committed(&self, commit: Commit) -> bool {
        self.commits.wrapping_sub(commit.0) as i32 >= 0
    }

    pub(super) fn is_dirty(&self, block: Block) -> bool {
        self.dirty.contains_key(&block)
    }

    pub(super) fn would_replay(&self, block: Block) -> bool {
        self.logged.contains(&block)
    }

    /// Forgets what was committed, as jbd2 does once that is in its place.
    pub(super) fn empty_log(&mut self) {
        self.logged.retain(|block| self.dirty.contains_key(block));
    }

    fn check(&self) -> Result {
        self.aborted.map_or(Ok(()), |_| Err(Error::ReadOnly))
    }
}

fn wait_until(image: &Image, ready: impl Fn(&Journal) -> bool) -> MutexGuard<'_, State> {
    let waiting = |state: &mut State| !ready(&state.journal);
    let state = image.progress.wait_while(image.state(), waiting);
    state.unwrap_or_else(PoisonError::into_inner)
}

/// Waits for every handle to end, and writes what they changed.
pub(super) fn commit(image: &Image) -> Result {
    rules::outside_transaction();
    let mut state = wait_until(image, |journal| !journal.committing);
    state.journal.committing = true;
    drop(state);
    let written = write_out(image);

    let journal = &mut image.state().journal;
    match written {
        Ok(()) => {
            journal.dirty.clear();
            journal.commits = journal.running().0;
        }
        Err(error) => journal.aborted = journal.aborted.or(Some(error)),
    }
    journal.committing = false;
    image.progress.notify_all();
    written
}

fn write_out(image: &Image) -> Result {
    let state = wait_until(image, |journal| journal.handles == 0);
    state.journal.check()?;
    let dirty: Vec<Cached> = state.journal.dirty.values().cloned().collect();
    drop(state);
    for run in dirty.chunk_by(|one, next| one.block().plus(1) == next.block()) {
        let blocks: Vec<_> = run.iter().map(Cached::snapshot).collect();
        image.write_device(&mut image.state(), run[0].block(), &blocks.concat())?;
    }
    Ok(())
}

/// A place in an image's running commit.
pub struct ImageHandle<'a> {
    image: &'a Image,
    commit: Commit,
}

impl<'a> ImageHandle<'a> {
    pub(super) fn begin(image: &'a Image, credits: Credits) -> Result<Self> {
        rules::outside_transaction();
        if !image.writable {
            return Err(Error::ReadOnly);
        }
        let journal = &mut wait_until(image, |journal| !journal.committing).journal;
        journal.check()?;
        journal.handles += 1;
        rules::begin(credits);
        let commit = journal.running();
        Ok(Self { image, commit })
    }
}

impl Handle for ImageHandle<'_> {
    type Buffer = Cached;

    fn commit(&self) -> Commit {
        self.commit
    }

    fn get_write_access(&self, buffer: &Cached) -> Result {
        let (journal, block) = (&self.image.state().journal, buffer.block());
        journal.check()?;
        assert!(
            !journal.revoked.contains(&block),
            "block {block} is changed after it was freed"
        );
        rules::get_write_access(block);
        Ok(())
    }

    fn get_create_access(&self, block: Block) -> Result<Cached> {
        let mut state = self.image.state();
        state.journal.check()?;
        state.journal.revoked.remove(&block);
        let fresh = || Cached::new(block, vec![0; self.image.block_size].into(), false);
        let buffer = state.cache.entry(block).or_insert_with(fresh).clone();
        drop(state);
        rules::get_write_access(block);
        buffer.overwrite().fill(0);
        buffer.set_verified_tag(0);
        buffer.claim_prefetched();
        Ok(buffer)
    }

    fn dirty(&self, buffer: &Cached) {
        rules::dirty(buffer.block());
        let journal = &mut self.image.state().journal;
        journal.logged.insert(buffer.block());
        journal.dirty.insert(buffer.block(), buffer.clone());
    }

    fn revoke(&self, block: Block) -> Result {
        let mut state = self.image.state();
        state.journal.check()?;
        rules::revoke(block);
        let first = state.journal.revoked.insert(block);
        assert!(first, "block {block} is revoked twice");
        state.journal.logged.remove(&block);
        state.journal.dirty.remove(&block);
        Ok(())
    }

    fn finish(self) -> Result {
        let running = self.image.state().journal.check();
        // A failure may come between create access and its first edit.
        running.inspect_err(|_| rules::forgive())
    }
}

impl Drop for ImageHandle<'_> {
    fn drop(&mut self) {
        self.image.state().journal.handles -= 1;
        self.image.progress.notify_all();
        rules::end();
    }
}
