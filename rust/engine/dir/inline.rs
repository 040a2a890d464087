// SPDX-License-Identifier: GPL-2.0

//! Directories that lie in their inode. One that outgrows it gets a block, and keeps that.

use super::blocks::{append, change, check_child, Checked, Kind};
use super::names::naming;
use super::{check_name, is_dots, Child};
use crate::engine::file::inline;
use crate::engine::{Error, Inode, Result, Store, Transaction, Volume};
use crate::ondisk::dirent::{record_len, Entry, Leaf};
use crate::ondisk::inline::Directory;
use crate::ondisk::inode::I_BLOCK_SIZE;
use crate::ondisk::{Flaw, Ino};
use crate::runtime::Vec;

/// A verified copy of an inline directory.
pub(super) struct Inline<'v, S: Store> {
    vol: &'v Volume<S>,
    ino: Ino,
    bytes: Vec<u8>,
}

impl<'v, S: Store> Inline<'v, S> {
    /// Reads `dir` if it is inline.
    pub(super) fn of(vol: &'v Volume<S>, dir: &Inode) -> Result<Option<Self>> {
        match dir.record.is_inline() && dir.record.is_dir() {
            true => Self::read(vol, dir).map(Some),
            false => Ok(None),
        }
    }

    fn read(vol: &'v Volume<S>, dir: &Inode) -> Result<Self> {
        let (ino, bytes) = (dir.ino, inline::read_all(vol, dir)?);
        let view = Directory::new(vol.geometry(), &*bytes);
        let check = |entry: Entry<'_>| match is_dots(entry.name) {
            true => Err(Flaw::DotEntries),
            false => check_child(vol.geometry(), ino, &entry).map(drop),
        };
        let damaged = |flaw| vol.damaged_inode(ino, flaw);
        view.verify().map_err(damaged)?;
        for entry in view.entries() {
            check(entry).map_err(damaged)?;
        }
        Ok(Self { vol, ino, bytes })
    }

    pub(super) fn view(&self) -> Directory<'_, &[u8]> {
        Directory::new(self.vol.geometry(), &*self.bytes)
    }

    /// The offset of `name`, and the inode that it stands for.
    pub(super) fn find(&self, name: &[u8]) -> Option<(usize, Ino)> {
        let view = self.view();
        let found = view.entries().find(|entry| entry.name == name);
        found.map(|entry| (entry.offset, entry.ino))
    }

    /// The offset of the entry that the caller knows to be there.
    pub(super) fn expect(&self, name: &[u8], ino: Ino) -> Result<usize> {
        check_name(name)?;
        match self.find(name) {
            Some((offset, found)) if found == ino => Ok(offset),
            Some(_) => Err(self.vol.damaged_inode(self.ino, Flaw::WrongInode)),
            None => Err(Error::NotFound),
        }
    }

    fn edit<T>(
        &mut self,
        edit: impl FnOnce(&mut Directory<'_, &mut [u8]>) -> Checked<T>,
    ) -> Result<T> {
        let outcome = edit(&mut Directory::new(self.vol.geometry(), &mut *self.bytes));
        outcome.map_err(|flaw| self.vol.damaged_inode(self.ino, flaw))
    }

    /// Changes `dir` in a way that takes no more room.
    pub(super) fn change(
        mut self,
        tx: &Transaction<'_, S>,
        dir: &mut Inode,
        edit: impl FnOnce(&mut Directory<'_, &mut [u8]>) -> Checked,
    ) -> Result {
        self.edit(edit)?;
        let len = self.view().needed_len();
        self.bytes.truncate(len);
        // Only attributes that overlap can have fitted before, and not now.
        inline::write(tx, dir, &self.bytes).map_err(|error| match error {
            Error::NoSpace => tx.damaged_inode(self.ino, Flaw::XattrValue),
            error => error,
        })
    }

    /// Adds an entry and returns true, or else moves the directory into a block.
    pub(super) fn add(
        mut self,
        tx: &Transaction<'_, S>,
        dir: &mut Inode,
        name: &[u8],
        child: Child,
    ) -> Result<bool> {
        if self.find(name).is_some() {
            return Err(Error::Exists);
        }
        let len = self.bytes.len();
        if !self.edit(|view| view.insert(name, child.ino, child.file_type))? {
            for _ in 0..record_len(name.len()) {
                self.bytes.push(0)?;
            }
            self.edit(|view| {
                view.open_from(len)?;
                view.insert(name, child.ino, child.file_type)
            })?;
        }
        match inline::write(tx, dir, &self.bytes) {
            Err(Error::NoSpace) => Self::read(self.vol, dir)?.unfold(tx, dir).map(|()| false),
            written => written.map(|()| true),
        }
    }

    fn unfold(self, tx: &Transaction<'_, S>, dir: &mut Inode) -> Result {
        move_out(tx, dir, |bytes| self.view().unfold(self.ino, bytes))
    }

    /// Gives a directory without entries a block, which keeps none of its unused records.
    pub(super) fn unfold_empty(self, tx: &Transaction<'_, S>, dir: &mut Inode) -> Result {
        move_out(tx, dir, |bytes| {
            Leaf::init_first(tx.geometry(), bytes, self.ino, self.view().parent()).map(drop)
        })
    }
}

fn move_out<S: Store>(
    tx: &Transaction<'_, S>,
    dir: &mut Inode,
    fill: impl FnOnce(&mut [u8]) -> Checked,
) -> Result {
    inline::leave(tx, dir, |dir| {
        dir.record.size = 0;
        let (_, block) = append(tx, dir, Kind::Leaf)?;
        change(tx, &block, fill)
    })
}

/// Makes the new, stored directory `dir` an inline one, and says whether its inode had room.
pub(super) fn init<S: Store>(
    tx: &Transaction<'_, S>,
    dir: &mut Inode,
    parent: Ino,
) -> Result<bool> {
    if !inline::may_hold(tx.geometry(), I_BLOCK_SIZE as u64) || naming(dir).is_encrypted {
        return Ok(false);
    }
    let mut root = [0; I_BLOCK_SIZE];
    let made = Directory::init(tx.geometry(), &mut root, parent).map(drop);
    made.map_err(|flaw| tx.damaged_inode(dir.ino, flaw))?;
    match inline::write(tx, dir, &root) {
        Err(Error::NoSpace) => Ok(false),
        written => written.map(|()| true),
    }
}
