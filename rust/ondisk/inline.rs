// SPDX-License-Identifier: GPL-2.0

//! With `inline_data`, contents that lie in the inode: in `i_block`, and then in one attribute.

use super::dirent::{Entry, Leaf, DOTS_SIZE};
use super::inode::{FileType, I_BLOCK_SIZE};
use super::raw::{at, at_mut, require, U32};
use super::xattr::{namespace, Table, Value};
use super::{Flaw, Geometry, Ino};
use core::ops::Range;

/// The namespace and the name of the attribute. It is in the slot even if it is empty.
pub const ATTRIBUTE: (u8, &[u8]) = (namespace::SYSTEM, b"data");

/// A directory starts with the number of its parent.
const PARENT_SIZE: usize = 4;

/// What a directory's names move by when it gets a block, where `.` and `..` come first.
const SHIFT: usize = DOTS_SIZE - PARENT_SIZE;

/// The part of the contents that follows `i_block`, from the slot that `slot` starts with.
pub fn tail<'a>(geometry: &Geometry, slot: &'a [u8]) -> Result<&'a [u8], Flaw> {
    let table = Table::in_inode(geometry, slot).ok_or(Flaw::NoSuchEntry)?;
    table.verify(geometry)?;
    match table.find(ATTRIBUTE.0, ATTRIBUTE.1) {
        Some(Value::Inline(tail)) => Ok(tail),
        _ => Err(Flaw::NoSuchEntry),
    }
}

/// A view of a directory's `i_block` followed by its tail. No record runs from one into the other.
///
/// An entry's offset is the one that it would have in a block, after [`Directory::unfold`].
pub struct Directory<'g, B> {
    geometry: &'g Geometry,
    bytes: B,
}

impl<'g, B: AsRef<[u8]>> Directory<'g, B> {
    /// Views the contents, without verifying them.
    pub fn new(geometry: &'g Geometry, bytes: B) -> Self {
        Self { geometry, bytes }
    }

    fn parts(&self) -> [Range<usize>; 2] {
        [
            PARENT_SIZE..I_BLOCK_SIZE,
            I_BLOCK_SIZE..self.bytes.as_ref().len(),
        ]
    }

    fn leaf(&self, part: Range<usize>) -> Leaf<&[u8]> {
        Leaf::bare(
            self.geometry,
            self.bytes.as_ref().get(part).unwrap_or_default(),
        )
    }

    /// Verifies the parent's number and the records.
    pub fn verify(&self) -> Result<(), Flaw> {
        require(self.bytes.as_ref().len() >= I_BLOCK_SIZE, Flaw::Truncated)?;
        let has_parent = self.geometry.is_ordinary_ino(self.parent());
        require(has_parent, Flaw::DotEntries)?;
        (self.parts().into_iter()).try_for_each(|part| self.leaf(part).verify(self.geometry, None))
    }

    /// The inode that `..` stands for.
    pub fn parent(&self) -> Ino {
        Ino(at::<U32>(self.bytes.as_ref(), 0).map_or(0, |number| number.get()))
    }

    /// The entries, in the order of their offsets. There are none for `.` and `..`.
    pub fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        // Nested adapters would give a search of them a longer symbol than the kernel allows.
        let mut parts = self.parts().map(|part| {
            let base = part.start.wrapping_add(SHIFT);
            (base, self.leaf(part).into_entries())
        });
        core::iter::from_fn(move || {
            parts.iter_mut().find_map(|(base, entries)| {
                entries.next().map(|entry| Entry {
                    offset: entry.offset.wrapping_add(*base),
                    ..entry
                })
            })
        })
    }

    /// How long the contents need to be: a tail without entries can go.
    pub fn needed_len(&self) -> usize {
        let [_, tail] = self.parts();
        match self.leaf(tail.clone()).is_empty() {
            true => tail.start,
            false => tail.end,
        }
    }

    /// Makes `block` the first of the directory `ino`, with the same entries.
    pub fn unfold(&self, ino: Ino, block: &mut [u8]) -> Result<(), Flaw> {
        let records = self.bytes.as_ref().get(PARENT_SIZE..).unwrap_or_default();
        Leaf::init_first(self.geometry, block, ino, self.parent())?.adopt(records)
    }
}

impl<'g, B: AsRef<[u8]> + AsMut<[u8]>> Directory<'g, B> {
    /// Makes `bytes`, which are as long as `i_block`, an empty directory.
    pub fn init(geometry: &'g Geometry, bytes: B, parent: Ino) -> Result<Self, Flaw> {
        let mut directory = Self::new(geometry, bytes);
        directory.set_parent(parent)?;
        directory.open_from(PARENT_SIZE)?;
        Ok(directory)
    }

    /// Makes all that follows `start` free space. The caller has just added it.
    pub fn open_from(&mut self, start: usize) -> Result<(), Flaw> {
        let end = self.bytes.as_ref().len();
        self.leaf_mut(start..end).clear()
    }

    fn leaf_mut(&mut self, part: Range<usize>) -> Leaf<&mut [u8]> {
        Leaf::bare(
            self.geometry,
            self.bytes.as_mut().get_mut(part).unwrap_or_default(),
        )
    }

    /// The part that holds the entry at `offset`, and the entry's offset in that.
    fn locate(&mut self, offset: usize) -> Result<(Leaf<&mut [u8]>, usize), Flaw> {
        let offset = offset.wrapping_sub(SHIFT);
        let part = self.parts().into_iter().find(|part| part.contains(&offset));
        let part = part.ok_or(Flaw::NoSuchEntry)?;
        let offset = offset.wrapping_sub(part.start);
        Ok((self.leaf_mut(part), offset))
    }

    /// Changes what `..` stands for.
    pub fn set_parent(&mut self, parent: Ino) -> Result<(), Flaw> {
        at_mut::<U32>(self.bytes.as_mut(), 0).map(|number| number.set(parent.0))
    }

    /// Adds a name that is not there yet, and says whether there was room.
    pub fn insert(&mut self, name: &[u8], ino: Ino, kind: Option<FileType>) -> Result<bool, Flaw> {
        for part in self.parts() {
            if self.leaf_mut(part).insert(name, ino, kind)?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Points the entry at `offset` to another inode.
    pub fn set_inode(
        &mut self,
        offset: usize,
        ino: Ino,
        kind: Option<FileType>,
    ) -> Result<(), Flaw> {
        let (mut leaf, offset) = self.locate(offset)?;
        leaf.set_inode(offset, ino, kind)
    }

    /// Removes the entry at `offset`. No other entry moves.
    pub fn remove(&mut self, offset: usize) -> Result<(), Flaw> {
        let (mut leaf, offset) = self.locate(offset)?;
        leaf.remove(offset)
    }
}
