// SPDX-License-Identifier: GPL-2.0

//! Hashing and comparing names, in directories that fold case or are encrypted too.
//!
//! Only a search has to know what counts as the same name. It returns the name as it is stored,
//! and every change goes by those very bytes.

use core::cell::RefCell;

use crate::engine::{Inode, Result, Store, Volume};
use crate::ondisk::hash::{Algorithm, Hasher, NameHash};
use crate::ondisk::name::{Name, Naming, MAX_NAME_LEN};
use crate::runtime::Vec;

/// Room for a folded name. Folding makes UTF-8 at most three times as long, and a NUL follows.
pub const FOLDED_SIZE: usize = 4 * MAX_NAME_LEN;

/// A name that is being looked up.
#[derive(Clone, Copy)]
pub enum Query<'a> {
    /// The entry has these very bytes.
    Exact(Name<'a>),
    /// It has this name in any case and normal form.
    Folded(&'a [u8]),
    /// It is encrypted, so only the caller can tell which one it is.
    Encrypted {
        /// Where an index has it.
        hash: NameHash,
        /// Whether an entry is the one. It runs while a block's contents are locked.
        matches: &'a dyn Fn(Name<'_>) -> bool,
    },
}

impl<'a, T: Into<Name<'a>>> From<T> for Query<'a> {
    fn from(name: T) -> Self {
        Self::Exact(name.into())
    }
}

pub(super) fn naming(dir: &Inode) -> Naming {
    Naming::of(dir.record.flags)
}

/// The hash function of `dir` for as long as it has no index, and of the one that it would get.
pub(super) fn default_algorithm<S: Store>(vol: &Volume<S>, dir: &Inode) -> Algorithm {
    match naming(dir).stores_hashes() {
        true => Algorithm::SipHash,
        false => Hasher::default_for(vol.geometry()).algorithm(),
    }
}

/// The rules for one directory's names. Once it is made, it allocates nothing.
pub(super) struct Names<'a, S: Store> {
    vol: &'a Volume<S>,
    /// Room for a folded name. It is empty unless names are folded here.
    scratch: RefCell<Vec<u8>>,
}

impl<'a, S: Store> Names<'a, S> {
    pub(super) fn of(vol: &'a Volume<S>, dir: &Inode) -> Result<Self> {
        let naming = naming(dir);
        let scratch = match naming.is_casefolded && !naming.is_encrypted {
            true => Vec::filled(0, FOLDED_SIZE)?,
            false => Vec::new(),
        };
        let scratch = RefCell::new(scratch);
        Ok(Self { vol, scratch })
    }

    /// Lends out `name` in the form that is hashed and compared. Invalid UTF-8 stays as it is.
    fn canonical<T>(&self, name: &[u8], look: impl FnOnce(&[u8]) -> T) -> T {
        let scratch = self.scratch.try_borrow_mut();
        let Some(mut scratch) = scratch.ok().filter(|scratch| !scratch.is_empty()) else {
            return look(name);
        };
        let len = self.vol.store().casefold(name, &mut scratch);
        look(len.and_then(|len| scratch.get(..len)).unwrap_or(name))
    }

    pub(super) fn hash(&self, algorithm: Algorithm, name: Name<'_>) -> NameHash {
        let hasher = Hasher::new(self.vol.geometry(), algorithm);
        (name.hash).unwrap_or_else(|| self.canonical(name.bytes, |name| hasher.hash(name)))
    }

    /// Gets ready to compare entries with `query`.
    pub(super) fn matcher<'m>(&'m self, query: Query<'m>) -> Result<Matcher<'m, S>> {
        let mut folded = Vec::new();
        if let Query::Folded(name) = query {
            self.canonical(name, |name| folded.extend_from_slice(name))?;
        }
        Ok(Matcher {
            names: self,
            query,
            folded,
        })
    }
}

/// A [`Query`] of one directory.
pub(super) struct Matcher<'a, S: Store> {
    names: &'a Names<'a, S>,
    pub(super) query: Query<'a>,
    folded: Vec<u8>,
}

impl<S: Store> Matcher<'_, S> {
    pub(super) fn matches(&self, entry: Name<'_>) -> bool {
        match self.query {
            Query::Exact(name) => name.bytes == entry.bytes,
            Query::Folded(_) => (self.names).canonical(entry.bytes, |name| name == &*self.folded),
            Query::Encrypted { matches, .. } => matches(entry),
        }
    }

    pub(super) fn hash(&self, algorithm: Algorithm) -> NameHash {
        match self.query {
            Query::Exact(name) => self.names.hash(algorithm, name),
            Query::Folded(name) => self.names.hash(algorithm, name.into()),
            Query::Encrypted { hash, .. } => hash,
        }
    }

    /// Whether the entry may be in another leaf of `dir` than its hash leads to.
    ///
    /// That is so if the caller lacks a stored hash. Also, the first releases of Linux 6.12 folded
    /// ignorable code points in another way, and indexed such names by that.
    pub(super) fn may_be_anywhere(&self, dir: &Inode) -> bool {
        let naming = naming(dir);
        let name = match self.query {
            Query::Exact(name) if naming.stores_hashes() => return name.hash.is_none(),
            Query::Exact(Name { bytes, .. }) | Query::Folded(bytes) => bytes,
            Query::Encrypted { .. } => return false,
        };
        naming.is_casefolded && may_have_ignorables(name)
    }
}

/// Whether `name` has a character from the ranges that hold Unicode's default ignorables.
fn may_have_ignorables(name: &[u8]) -> bool {
    let is_ignorable = |character: char| {
        matches!(u32::from(character),
            0xad | 0x34f | 0x61c | 0x115f..=0x1160 | 0x17b4..=0x17b5 | 0x180b..=0x180f
            | 0x200b..=0x200f | 0x202a..=0x202e | 0x2060..=0x206f | 0x3164 | 0xfe00..=0xfe0f
            | 0xfeff | 0xffa0 | 0xfff0..=0xfff8 | 0x1bca0..=0x1bca3 | 0x1d173..=0x1d17a
            | 0xe0000..=0xe0fff)
    };
    core::str::from_utf8(name).is_ok_and(|name| name.chars().any(is_ignorable))
}
