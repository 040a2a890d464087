// SPDX-License-Identifier: GPL-2.0

//! Transactions: the only way to change a volume.

use core::cell::{Cell, RefCell};
use core::ops::Deref;

use super::error::{Damage, Error, Result};
use super::metadata::{Edit, Layout, Metadata};
use super::store::{Buffer, Commit, Credits, Handle, Store};
use super::volume::Volume;
use crate::ondisk::features::Feature;
use crate::ondisk::units::Block;
use crate::runtime::Vec;

/// How many of the blocks that were pinned last are searched. Most transactions pin fewer.
const RECENT_PINS: usize = 8;

/// A set of changes that survives a crash whole or not at all.
///
/// There is no rollback. An operation undoes its own steps before it returns a refusal such as
/// [`Error::NoSpace`]. A [failure](Error::is_failure) after the first change stops the journal
/// instead, which keeps the half-done work off the disk.
///
/// A block that cannot be read must not lead to that. So each read after the first change is of a
/// block that was [pinned](Transaction::pin) before, or in a step that is [refused
/// whole](Transaction::attempt), or for work that can be left out.
pub struct Transaction<'v, S: Store> {
    volume: &'v Volume<S>,
    pub(super) handle: S::Handle<'v>,
    /// Counts the changes so far, to blocks and to the extent roots of inodes in memory.
    changes: Cell<u32>,
    pinned: RefCell<Vec<S::Buffer>>,
    /// Enough blocks were free, but some only in a commit that is not on the disk yet.
    pub(super) starved: Cell<bool>,
    /// How many times this transaction has made blocks busy.
    pub(super) made_busy: Cell<u64>,
    /// Damage that made an allocator pass a group by. It is the better reason if none had room.
    pub(super) passed_by: Cell<Option<Damage>>,
}

impl<S: Store> Volume<S> {
    /// Runs `work` in a transaction. The caller holds no engine lock and no other transaction.
    pub fn transact<T>(
        &self,
        credits: Credits,
        work: impl FnOnce(&Transaction<'_, S>) -> Result<T>,
    ) -> Result<T> {
        self.follow_features()?;
        // Any store of an inode may be the first of a large file.
        let credits = credits + Credits::blocks((!self.geometry().has(Feature::LARGE_FILE)).into());
        let tx = Transaction {
            volume: self,
            handle: self.store().begin(credits)?,
            changes: Cell::new(0),
            pinned: RefCell::default(),
            starved: Cell::new(false),
            made_busy: Cell::new(0),
            passed_by: Cell::new(None),
        };
        let result = work(&tx).map_err(|error| {
            if error.is_failure() && tx.changes.get() > 0 {
                self.store().abort(error);
            }
            match error {
                Error::EarlyIo => Error::Io,
                error => error,
            }
        });
        let finished = tx.handle.finish();
        result.and_then(|value| finished.map(|()| value))
    }

    /// Like [`Volume::transact`], but tries again for as long as reserved blocks are only busy.
    pub fn transact_with_retry<T>(
        &self,
        credits: Credits,
        mut work: impl FnMut(&Transaction<'_, S>) -> Result<T>,
    ) -> Result<T> {
        // A try can free the blocks that the next one needs, so one quiet try proves nothing.
        const QUIET_TRIES: u32 = 2;
        let (mut cause, mut busy_before, mut quiet) = (Error::NoSpace, None, 0);
        loop {
            let (mut starved, mut own) = (false, 0);
            let result = self.transact(credits, |tx| {
                work(tx).inspect_err(|_| {
                    (starved, own) = (tx.starved.get(), tx.made_busy.get());
                    cause = tx.passed_by.get().map_or(cause, Error::Damaged);
                })
            });
            if !matches!(result, Err(Error::NoSpace)) {
                return result;
            }
            // If nobody else has made blocks busy since the last commit, the search saw them all.
            let busy_now = self.allocator.times_made_busy();
            quiet += u32::from(busy_before == Some(busy_now.wrapping_sub(own)));
            if !starved || quiet == QUIET_TRIES {
                return Err(cause);
            }
            busy_before = Some(busy_now);
            self.store().commit_all()?;
            self.allocator.wait_for_discard();
        }
    }
}

impl<'v, S: Store> Transaction<'v, S> {
    /// The commit that will hold this transaction.
    pub fn commit(&self) -> Commit {
        self.handle.commit()
    }

    /// Keeps `block` in the cache until the transaction ends, so that reading it again cannot fail.
    pub fn pin<L: Layout>(&self, block: &Metadata<S, L>) -> Result {
        if self.pinned(block.block()).is_none() {
            self.pinned.borrow_mut().push(block.buffer.clone())?;
        }
        Ok(())
    }

    /// Returns `block` if it is one of the last that were pinned.
    pub(super) fn pinned(&self, block: Block) -> Option<S::Buffer> {
        let pinned = self.pinned.borrow();
        let mut recent = pinned.iter().rev().take(RECENT_PINS);
        recent.find(|buffer| buffer.block() == block).cloned()
    }

    /// Runs a step that may be refused. An I/O error before its first change is a refusal too.
    pub fn attempt<T>(&self, step: impl FnOnce() -> Result<T>) -> Result<T> {
        let before = self.changes.get();
        step().map_err(|error| match error {
            Error::Io if self.changes.get() == before => Error::EarlyIo,
            error => error,
        })
    }

    /// Counts a change that is not made through [`Transaction::edit`].
    pub(super) fn note_change(&self) {
        self.changes.set(self.changes.get().saturating_add(1));
    }

    /// Opens `block` for change.
    pub fn edit<'a, L: Layout>(&'a self, block: &'a Metadata<S, L>) -> Result<Edit<'a, 'v, S, L>> {
        self.handle.declare(&block.buffer)?;
        self.note_change();
        Ok(Edit::new(&self.handle, self.geometry(), block))
    }

    /// Returns a newly allocated block filled with zeros, for [`Transaction::edit`] to give a form.
    pub fn blank<L: Layout>(&self, block: Block, layout: L) -> Result<Metadata<S, L>> {
        self.note_change();
        let buffer = self.handle.blank(block)?;
        Ok(Metadata { buffer, layout })
    }
}

impl<S: Store> Deref for Transaction<'_, S> {
    type Target = Volume<S>;

    fn deref(&self) -> &Volume<S> {
        self.volume
    }
}
