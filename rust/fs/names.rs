// SPDX-License-Identifier: GPL-2.0

//! From the name that a program gives to the one that a directory stores.
//!
//! | Directory | A new entry gets | An entry is found by |
//! |---|---|---|
//! | Plain | The name | The name |
//! | Folds case | The name | Its folded form |
//! | Encrypted | The ciphertext | The ciphertext |
//! | Both | The ciphertext, and the keyed hash of the folded name | That hash, and then decrypting |
//! | Encrypted, without the key | `ENOKEY` | The hash and the ciphertext in the no-key name |
//!
//! The caller holds the directory's `i_rwsem`, and no lock that follows it in the
//! [lock order](crate::fs).

use core::cell::Cell;

use super::Kinfs;
use crate::engine::dir::{self, Query, Resolved, FOLDED_SIZE};
use crate::engine::Store;
use crate::ondisk::hash::NameHash;
use crate::ondisk::name::Name;
use crate::runtime::{boxed, Boxed, Vec};
use crate::sys::prelude::*;

pub(super) type DirName<'a> = crate::sys::namei::DirName<'a, Kinfs>;
type EncryptedName<'a> = crate::sys::fscrypt::EncryptedName<'a, Kinfs>;

/// A name as its directory stores it, or is about to.
pub(super) enum Stored<'a> {
    AsGiven(&'a [u8]),
    Encrypted(Boxed<EncryptedName<'a>>, Option<NameHash>),
    Found(Boxed<Resolved>),
}

impl<'a> Stored<'a> {
    /// The name for a new entry.
    #[inline(never)]
    pub(super) fn for_new_entry(given: DirName<'a>) -> Result<Self> {
        if !given.dir.is_encrypted() {
            return Ok(Self::AsGiven(given.name));
        }
        let encrypted = boxed(given.encrypt(false)?)?;
        let hash = given
            .dir
            .is_casefolded()
            .then(|| keyed_hash(given, &encrypted));
        Ok(Self::Encrypted(encrypted, hash.transpose()?))
    }

    /// The name of the entry that `given` has led to.
    #[inline(never)]
    pub(super) fn of_entry(given: DirName<'a>) -> Result<Self> {
        if is_plain(given) {
            return Ok(Self::AsGiven(given.name));
        }
        let (volume, info) = (&given.dir.mount().volume, given.dir.info());
        let found = search(given, |query| {
            Ok(dir::resolve(volume, &info.read(), query)?)
        })?;
        Ok(Self::Found(boxed(found.ok_or(ENOENT)?)?))
    }

    pub(super) fn name(&self) -> Name<'_> {
        match self {
            Self::AsGiven(name) => name.into(),
            Self::Encrypted(name, hash) => Name {
                bytes: name.ciphertext().unwrap_or_default(),
                hash: *hash,
            },
            Self::Found(entry) => entry.name(),
        }
    }
}

/// Whether the directory has the name byte for byte, if at all.
pub(super) fn is_plain(DirName { dir, .. }: DirName<'_>) -> bool {
    !dir.is_encrypted() && !dir.is_casefolded()
}

fn keyed_hash(given: DirName<'_>, encrypted: &EncryptedName<'_>) -> Result<NameHash> {
    let mut folded = Vec::filled(0, FOLDED_SIZE)?;
    let len = (given.dir.mount().volume.store()).casefold(given.name, &mut folded);
    let folded = len.and_then(|len| folded.get(..len)).unwrap_or(given.name);
    encrypted.siphash(folded).map(NameHash::from_bits)
}

/// Has `find` look for `given` in a directory that is not [plain](is_plain).
#[inline(never)]
pub(super) fn search<T>(
    given: DirName<'_>,
    find: impl FnOnce(Query<'_>) -> Result<Option<T>>,
) -> Result<Option<T>> {
    if !given.dir.is_encrypted() {
        return find(Query::Folded(given.name));
    }
    let encrypted = match given.encrypt(true) {
        Err(error) if error == ENOENT => return Ok(None),
        encrypted => encrypted?,
    };
    match encrypted.ciphertext() {
        None => {
            let (major, minor) = encrypted.listed_hash();
            find(Query::Encrypted {
                hash: NameHash::new(major, minor),
                matches: &|entry| encrypted.matches(entry.bytes),
            })
        }
        Some(_) if given.dir.is_casefolded() => {
            let (hash, failure) = (keyed_hash(given, &encrypted)?, Cell::new(None));
            let matches = |entry: Name<'_>| {
                let compare = || encrypted.matches_folded(entry.bytes);
                entry.hash == Some(hash)
                    && compare().inspect_err(|&error| failure.set(Some(error))) == Ok(true)
            };
            let matches = &matches;
            let found = find(Query::Encrypted { hash, matches })?;
            // An entry that could not be compared may be the one, so the name does not count as free.
            failure.get().map_or(Ok(found), Err)
        }
        Some(ciphertext) => find(ciphertext.into()),
    }
}
