// SPDX-License-Identifier: GPL-2.0

//! Transactions: the only way to change a volume.

use core::cell::{Cell, RefCell};
use core::ops::Deref;

use super::{OpenVolume, Volume};
use crate::engine::buffer::{Metadata, Verifier};
use crate::engine::error::{Damage, Error, Result};
use crate::engine::inode::quota;
use crate::engine::store::{Buffer, Commit, Credits, Handle, Store};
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
///
/// It lends out its [`Volume`] for reading, but not the [`OpenVolume`], so it cannot start another:
///
/// ```compile_fail
/// use kinfs_core::engine::{Credits, Store, Transaction};
///
/// fn nest<S: Store>(tx: &Transaction<'_, S>) {
///     let _ = tx.transact(Credits::blocks(1), |_| Ok(()));
/// }
/// ```
pub struct Transaction<'v, S: Store> {
    volume: &'v Volume<S>,
    pub(in crate::engine) handle: S::Handle<'v>,
    /// Counts the changes so far, to blocks and to the extent roots of inodes in memory.
    changes: Cell<u32>,
    pinned: RefCell<Vec<S::Buffer>>,
    /// The changed blocks that do not pass their verifiers, if the store has them checked.
    invalid: RefCell<Vec<Damage>>,
    /// Enough blocks were free, but some only in a commit that is not on the disk yet.
    pub(in crate::engine) starved: Cell<bool>,
    /// How many times this transaction has made blocks busy.
    pub(in crate::engine) made_busy: Cell<u64>,
    /// Damage that made an allocator pass a group by. It is the better reason if none had room.
    pub(in crate::engine) passed_by: Cell<Option<Damage>>,
}

impl<S: Store> OpenVolume<S> {
    /// Runs `work` in a transaction. The caller holds no engine lock and no other transaction.
    pub fn transact<T>(
        &self,
        credits: Credits,
        work: impl FnOnce(&Transaction<'_, S>) -> Result<T>,
    ) -> Result<T> {
        self.follow_features()?;
        // Any store of an inode may be the first of a large file.
        let credits = credits + Credits::blocks((!self.geometry().has(Feature::LARGE_FILE)).into());
        let credits = credits + quota::CREDITS.times(self.store().has_quotas().into());
        let tx = Transaction {
            volume: self,
            handle: self.store().begin(credits)?,
            changes: Cell::new(0),
            pinned: RefCell::default(),
            invalid: RefCell::default(),
            starved: Cell::new(false),
            made_busy: Cell::new(0),
            passed_by: Cell::new(None),
        };
        let result = work(&tx);
        match (&result, tx.invalid.borrow().first()) {
            (Err(error), _) if error.is_failure() && tx.changes.get() > 0 => {
                self.store().abort(*error);
            }
            (_, Some(&damage)) => self.store().reject_write(damage),
            _ => {}
        }
        let result = result.map_err(|error| match error {
            Error::EarlyIo => Error::Io,
            error => error,
        });
        let finished = tx.handle.finish();
        result.and_then(|value| finished.map(|()| value))
    }

    /// Like [`OpenVolume::transact`], but tries again for as long as reserved blocks are only busy.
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

    /// The store's side of this transaction.
    pub fn handle(&self) -> &S::Handle<'v> {
        &self.handle
    }

    /// Keeps `block` in the cache until the transaction ends, so that reading it again cannot fail.
    pub fn pin<L: Verifier>(&self, block: &Metadata<S, L>) -> Result {
        if self.pinned(block.block()).is_none() {
            self.pinned.borrow_mut().push(block.buffer.clone())?;
        }
        Ok(())
    }

    /// Returns `block` if it is one of the last that were pinned.
    pub(in crate::engine) fn pinned(&self, block: Block) -> Option<S::Buffer> {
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
    pub(in crate::engine) fn note_change(&self) {
        self.changes.set(self.changes.get().saturating_add(1));
    }

    /// Notes what the write verifier says of `block` now. Only its last word counts.
    pub(in crate::engine) fn note_verdict(&self, block: Block, damage: Option<Damage>) {
        let mut invalid = self.invalid.borrow_mut();
        invalid.retain(|earlier| earlier.block != block);
        if let Some(damage) = damage {
            // Without memory, the block goes unchecked, as it does in most stores.
            let _ = invalid.push(damage);
        }
    }

    /// Drops a freed metadata block from the journal. It takes one revoke credit.
    pub(in crate::engine) fn revoke(&self, block: Block) -> Result {
        self.note_verdict(block, None);
        self.handle.revoke(block)
    }

    /// Returns a newly allocated block filled with zeros, for [`Transaction::edit`] to give a form.
    pub fn get_create_access<L: Verifier>(
        &self,
        block: Block,
        verifier: L,
    ) -> Result<Metadata<S, L>> {
        self.note_change();
        let buffer = self.handle.get_create_access(block)?;
        Ok(Metadata { buffer, verifier })
    }
}

impl<S: Store> Deref for Transaction<'_, S> {
    type Target = Volume<S>;

    fn deref(&self) -> &Volume<S> {
        self.volume
    }
}
