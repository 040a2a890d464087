// SPDX-License-Identifier: GPL-2.0

//! Renaming. Every check comes first, then the steps that can run out of space, then the rest.

use super::create::{make, undo_if_refused, Prepare};
use super::links::{
    check_alive, check_removable, lose_name, with_subdirectory, without_subdirectory,
};
use super::{add_entry, store_changed, store_modified};
use crate::engine::dir::{self, Child};
use crate::engine::inode::Record;
use crate::engine::{Error, Inode, Result, Store, Transaction, Volume};
use crate::ondisk::inode::Timestamp;
use crate::ondisk::name::Name;
use crate::ondisk::Flaw;
use crate::runtime::{unboxed, Boxed};

/// What the new name stands for before a rename.
pub enum Target<'a> {
    /// Nothing.
    Vacant,
    /// An inode that loses the name.
    Replace(&'a mut Inode),
    /// An inode that gets the old name.
    Exchange(&'a mut Inode),
}

/// A rename. The caller has made sure that no directory moves into itself or below.
pub struct Rename<'a> {
    /// The directory of the old name.
    pub from_dir: &'a mut Inode,
    /// The old name.
    pub from_name: Name<'a>,
    /// The directory of the new name, if it is another.
    pub to_dir: Option<&'a mut Inode>,
    /// The new name.
    pub to_name: Name<'a>,
    /// The inode that moves.
    pub inode: &'a mut Inode,
    /// What is in its way.
    pub target: Target<'a>,
    /// A new inode to take the old name, as for [`create`](super::create()).
    pub whiteout: Option<&'a Record>,
}

/// The link count of `dir` after a subdirectory may have left it and one may have come.
fn recount<S: Store>(vol: &Volume<S>, dir: &Inode, loses: bool, gains: bool) -> Result<u16> {
    match (loses, gains) {
        (true, false) => without_subdirectory(vol, dir),
        (false, true) => with_subdirectory(vol, dir),
        _ => Ok(dir.record.links),
    }
}

impl Rename<'_> {
    fn destination(&self) -> &Inode {
        self.to_dir.as_deref().unwrap_or(self.from_dir)
    }

    /// Checks that `name` in `dir` stands for `inode`, and that `inode` agrees. It pins both.
    fn check_named<S: Store>(
        &self,
        tx: &Transaction<'_, S>,
        dir: &Inode,
        name: Name<'_>,
        inode: &Inode,
    ) -> Result {
        tx.pin_inode(dir)?;
        tx.pin_inode(inode)?;
        dir::check_entry(tx, dir, name, inode.ino)?;
        if inode.record.links == 0 {
            return Err(tx.damaged_inode(inode.ino, Flaw::LinkCount));
        }
        if self.to_dir.is_some() && inode.record.is_dir() && dir::pin_parent(tx, inode)? != dir.ino
        {
            return Err(tx.damaged_inode(inode.ino, Flaw::DotEntries));
        }
        Ok(())
    }

    #[inline(never)]
    fn check<S: Store>(&self, tx: &Transaction<'_, S>) -> Result {
        check_alive(self.destination())?;
        tx.pin_inode(self.destination())?;
        dir::check_name(self.to_name.bytes)?;
        let sensible = match &self.target {
            Target::Vacant => true,
            Target::Replace(old) => old.record.is_dir() == self.inode.record.is_dir(),
            Target::Exchange(_) => self.whiteout.is_none(),
        };
        if !sensible || self.whiteout.is_some_and(Record::is_dir) {
            return Err(Error::Invalid);
        }
        self.check_named(tx, self.from_dir, self.from_name, self.inode)?;
        if let Target::Replace(other) | Target::Exchange(other) = &self.target {
            self.check_named(tx, self.destination(), self.to_name, other)?;
        }
        match &self.target {
            Target::Replace(old) => check_removable(tx, old),
            _ => Ok(()),
        }
    }

    /// The link counts that the old and the new directory will have.
    fn link_counts<S: Store>(&self, vol: &Volume<S>) -> Result<(u16, u16)> {
        let moves = self.inode.record.is_dir();
        let (displaced, returns) = match &self.target {
            Target::Vacant => (false, false),
            Target::Replace(old) => (old.record.is_dir(), false),
            Target::Exchange(other) => (other.record.is_dir(), other.record.is_dir()),
        };
        match &self.to_dir {
            Some(to_dir) => Ok((
                recount(vol, self.from_dir, moves, returns)?,
                recount(vol, to_dir, displaced, moves)?,
            )),
            None => recount(vol, self.from_dir, displaced, returns).map(|links| (links, links)),
        }
    }

    #[inline(never)]
    fn make_whiteout<S: Store>(
        &mut self,
        tx: &Transaction<'_, S>,
        prepare: Option<Prepare<'_, S>>,
    ) -> Result<Option<Boxed<Inode>>> {
        let Some(record) = self.whiteout.cloned() else {
            return Ok(None);
        };
        let (name, record) = (Some(self.from_name), Record { links: 1, ..record });
        make(tx, self.from_dir, name, record, None, prepare).map(Some)
    }

    fn give_new_name<S: Store>(&mut self, tx: &Transaction<'_, S>) -> Result {
        let to_dir = self.to_dir.as_deref_mut().unwrap_or(self.from_dir);
        match &self.target {
            Target::Vacant => add_entry(tx, to_dir, self.to_name, self.inode),
            Target::Replace(other) | Target::Exchange(other) => {
                let child = Child::from(&*self.inode);
                dir::retarget(tx, to_dir, self.to_name, other.ino, child)
            }
        }
    }

    /// Removes the old name, or hands it to `whiteout` or to the other side of an exchange.
    #[inline(never)]
    fn give_up_old_name<S: Store>(
        &mut self,
        tx: &Transaction<'_, S>,
        whiteout: Option<&Inode>,
    ) -> Result {
        let heir = match &self.target {
            Target::Exchange(other) => Some(&**other),
            _ => whiteout,
        };
        let (name, ino) = (self.from_name, self.inode.ino);
        let outcome = match heir {
            Some(heir) => dir::retarget(tx, self.from_dir, name, ino, heir.into()),
            None => dir::remove(tx, self.from_dir, name, ino),
        };
        // The name was there before the new one was added, so only a damaged index can hide it.
        outcome.map_err(|error| match error {
            Error::NotFound => tx.damaged_inode(self.from_dir.ino, Flaw::NoSuchEntry),
            error => error,
        })
    }

    /// Corrects `..` in the directories that have moved, and stores the inodes that were named.
    #[inline(never)]
    fn settle<S: Store>(&mut self, tx: &Transaction<'_, S>, now: Timestamp) -> Result {
        let (from, to) = (self.from_dir.ino, self.destination().ino);
        let arrive = |inode: &mut Inode, parent| {
            if from != to && inode.record.is_dir() {
                dir::set_parent(tx, inode, parent)?;
            }
            store_changed(tx, inode, now)
        };
        arrive(self.inode, to)?;
        let to_dir = self.to_dir.as_deref_mut().unwrap_or(self.from_dir);
        match &mut self.target {
            Target::Vacant => Ok(()),
            Target::Replace(old) => lose_name(tx, to_dir, old, now),
            Target::Exchange(other) => arrive(other, from),
        }
    }
}

/// Carries out a rename, and returns the whiteout if one was asked for.
pub fn rename<S: Store>(
    tx: &Transaction<'_, S>,
    request: Rename<'_>,
    now: Timestamp,
) -> Result<Option<Inode>> {
    rename_with(tx, request, now, None).map(|whiteout| whiteout.map(unboxed))
}

/// Like [`rename`], with a say for `prepare` in the making of the whiteout.
pub fn rename_with<S: Store>(
    tx: &Transaction<'_, S>,
    mut request: Rename<'_>,
    now: Timestamp,
    prepare: Option<Prepare<'_, S>>,
) -> Result<Option<Boxed<Inode>>> {
    request.check(tx)?;
    let (from_links, to_links) = request.link_counts(tx)?;

    let mut whiteout = request.make_whiteout(tx, prepare)?;
    let named = request.give_new_name(tx);
    match &mut whiteout {
        Some(whiteout) => undo_if_refused(tx, request.from_dir, whiteout, named)?,
        None => named?,
    }

    request.give_up_old_name(tx, whiteout.as_deref())?;
    request.settle(tx, now)?;
    if let Some(to_dir) = request.to_dir {
        to_dir.record.links = to_links;
        store_modified(tx, to_dir, now)?;
    }
    request.from_dir.record.links = from_links;
    store_modified(tx, request.from_dir, now)?;
    Ok(whiteout)
}
