// SPDX-License-Identifier: GPL-2.0

//! Transactions: the only way to change a volume.

use core::cell::Cell;
use core::ops::Deref;

use super::error::{Damage, Error, Result};
use super::metadata::{Edit, Layout, Metadata};
use super::store::{Commit, Credits, Handle, Store};
use super::volume::Volume;
use crate::ondisk::units::Block;

/// A set of changes that survives a crash whole or not at all.
///
/// There is no rollback. An operation therefore reads and checks before it changes anything, and
/// undoes its own steps before it returns a refusal such as [`Error::NoSpace`]. A
/// [failure](Error::is_failure) after the first change stops the journal instead, which keeps the
/// half-done work off the disk.
pub struct Transaction<'v, S: Store> {
    volume: &'v Volume<S>,
    pub(super) handle: S::Handle<'v>,
    changed: Cell<bool>,
    /// Enough blocks were free, but some only in a commit that is not on the disk yet.
    pub(super) starved: Cell<bool>,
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
        let tx = Transaction {
            volume: self,
            handle: self.store().begin(credits)?,
            changed: Cell::new(false),
            starved: Cell::new(false),
            passed_by: Cell::new(None),
        };
        let result = work(&tx);
        if let Err(error) = result {
            if error.is_failure() && tx.changed.get() {
                self.store().abort(error);
            }
        }
        let finished = tx.handle.finish();
        result.and_then(|value| finished.map(|()| value))
    }

    /// Like [`Volume::transact`], but tries again if a commit may cure [`Error::NoSpace`].
    pub fn transact_with_retry<T>(
        &self,
        credits: Credits,
        mut work: impl FnMut(&Transaction<'_, S>) -> Result<T>,
    ) -> Result<T> {
        // One commit is enough unless others keep taking and freeing the last blocks.
        const RETRIES: usize = 16;
        let mut cause = Error::NoSpace;
        for _ in 0..RETRIES {
            let mut starved = false;
            let result = self.transact(credits, |tx| {
                work(tx).inspect_err(|_| {
                    starved = tx.starved.get();
                    cause = tx.passed_by.get().map_or(cause, Error::Damaged);
                })
            });
            match result {
                Err(Error::NoSpace) if starved => self.store().commit_all()?,
                Err(Error::NoSpace) => break,
                result => return result,
            }
        }
        Err(cause)
    }
}

impl<'v, S: Store> Transaction<'v, S> {
    /// The commit that will hold this transaction.
    pub fn commit(&self) -> Commit {
        self.handle.commit()
    }

    /// Opens `block` for change.
    pub fn edit<'a, L: Layout>(&'a self, block: &'a Metadata<S, L>) -> Result<Edit<'a, 'v, S, L>> {
        self.handle.declare(&block.buffer)?;
        self.changed.set(true);
        Ok(Edit::new(&self.handle, self.geometry(), block))
    }

    /// Returns a newly allocated block filled with zeros, for [`Transaction::edit`] to give a form.
    pub fn blank<L: Layout>(&self, block: Block, layout: L) -> Result<Metadata<S, L>> {
        self.changed.set(true);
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
