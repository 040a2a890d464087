// SPDX-License-Identifier: GPL-2.0

//! POSIX ACLs in the form that ext4 gives them: only the entries that need an id have one.

use crate::engine::{Error, Result};
use crate::runtime::Vec;

const VERSION: u32 = 1;

/// The values of [`Entry::tag`], which are the kernel's.
pub mod tag {
    /// The owner.
    pub const USER_OBJ: u16 = 0x01;
    /// The user with the entry's id.
    pub const USER: u16 = 0x02;
    /// The owning group.
    pub const GROUP_OBJ: u16 = 0x04;
    /// The group with the entry's id.
    pub const GROUP: u16 = 0x08;
    /// The most that users and groups other than the owner get.
    pub const MASK: u16 = 0x10;
    /// Everybody else.
    pub const OTHER: u16 = 0x20;
}

/// The id of an entry whose tag needs none.
pub const NO_ID: u32 = u32::MAX;

/// One entry of an ACL.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    /// Whom it is for; see [`tag`].
    pub tag: u16,
    /// The read, write and execute bits.
    pub perm: u16,
    /// The user or group, or [`NO_ID`].
    pub id: u32,
}

fn has_id(tag: u16) -> Option<bool> {
    match tag {
        tag::USER | tag::GROUP => Some(true),
        tag::USER_OBJ | tag::GROUP_OBJ | tag::MASK | tag::OTHER => Some(false),
        _ => None,
    }
}

/// The entries of a stored ACL.
#[derive(Clone, Debug)]
pub struct Entries<'a>(&'a [u8]);

impl Iterator for Entries<'_> {
    type Item = Entry;

    fn next(&mut self) -> Option<Entry> {
        let (&[t0, t1, p0, p1], rest) = self.0.split_first_chunk()?;
        let (tag, perm) = (u16::from_le_bytes([t0, t1]), u16::from_le_bytes([p0, p1]));
        let (id, rest) = match has_id(tag)? {
            true => (rest.split_first_chunk()).map(|(id, rest)| (u32::from_le_bytes(*id), rest))?,
            false => (NO_ID, rest),
        };
        self.0 = rest;
        Some(Entry { tag, perm, id })
    }
}

/// The entries in an attribute's value. A malformed one is [`Error::Invalid`].
pub fn decode(value: &[u8]) -> Result<Entries<'_>> {
    let (version, rest) = value.split_first_chunk().ok_or(Error::Invalid)?;
    let mut trial = Entries(rest);
    trial.by_ref().for_each(drop);
    let whole = u32::from_le_bytes(*version) == VERSION && trial.0.is_empty();
    whole.then_some(Entries(rest)).ok_or(Error::Invalid)
}

/// The value that stores `entries`. An unknown tag is [`Error::Invalid`].
pub fn encode(entries: impl Iterator<Item = Entry>) -> Result<Vec<u8>> {
    let mut value = Vec::new();
    value.reserve(entries.size_hint().0.saturating_mul(8).saturating_add(4))?;
    value.extend_from_slice(&VERSION.to_le_bytes())?;
    for entry in entries {
        value.extend_from_slice(&entry.tag.to_le_bytes())?;
        value.extend_from_slice(&entry.perm.to_le_bytes())?;
        if has_id(entry.tag).ok_or(Error::Invalid)? {
            value.extend_from_slice(&entry.id.to_le_bytes())?;
        }
    }
    Ok(value)
}
