// SPDX-License-Identifier: GPL-2.0

//! A hash table in memory for a long directory that has no index on the disk.
//!
//! `mke2fs -d` makes such directories, as does a volume without `dir_index`. Once searches have read
//! one several times over, one more pass notes which block has each name. The table goes with the
//! inode, or when it fills up. Entries of such a directory never move, and a removed name stays in
//! the table, so a name that is in a block is always found there.

use super::blocks::{DirBlock, Reader};
use crate::engine::{Inode, Result, Store};
use crate::ondisk::dirent::{record_len, Leaf, MAX_NAME_LEN};
use crate::ondisk::FileBlock;
use crate::runtime::atomic::AtomicU32;
use crate::runtime::atomic::Ordering::Relaxed;
use crate::runtime::{boxed, crc32c, Boxed, Once, Vec};

/// A shorter directory is searched in turn.
const LEAST_BLOCKS: u32 = 4;

/// How many times over searches read a directory before it gets a table.
const PASSES: u32 = 3;

/// A slot holds a block's number and one, under this many bits; the rest are from the name's hash.
const BLOCK_BITS: u32 = 20;
const BLOCK_MASK: u32 = (1 << BLOCK_BITS) - 1;

/// One for each length of a record.
const SIZES: usize = (8 + MAX_NAME_LEN).div_ceil(4) + 1;

/// What an in-core directory keeps for [`Table`].
#[derive(Default)]
pub(in crate::engine) struct NameCache {
    /// The blocks that searches have read without a table.
    blocks_read: AtomicU32,
    table: Once<Boxed<Table>>,
}

impl core::fmt::Debug for NameCache {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.write_str("NameCache")
    }
}

/// Once it is made, it changes only while the directory is locked exclusively.
pub(super) struct Table {
    /// A power of two of them, with linear probing. An empty one is 0.
    slots: Vec<AtomicU32>,
    used: AtomicU32,
    /// For each length of a record, no block before this one has room for it.
    first_room: [AtomicU32; SIZES],
}

impl Table {
    /// The slots to try for `name`, and the upper bits of one that has it.
    fn probe(&self, name: &[u8]) -> (impl Iterator<Item = &AtomicU32>, u32) {
        const MIX: u64 = 0x9e37_79b9_7f4a_7c15;
        let hash = u64::from(crc32c(0, name)).wrapping_mul(MIX);
        let start = (hash >> 32) as usize & (self.slots.len() - 1);
        let (before, onward) = self.slots.split_at(start);
        (onward.iter().chain(before), hash as u32 & !BLOCK_MASK)
    }

    /// Returns false if the table has no room.
    fn insert(&self, name: &[u8], at: FileBlock) -> bool {
        let (mut slots, tag) = self.probe(name);
        let value = tag | at.0.saturating_add(1);
        let slot = slots.find(|slot| [0, value].contains(&slot.load(Relaxed)));
        let Some(slot) = slot.filter(|_| at.0 < BLOCK_MASK) else {
            return false;
        };
        if slot.swap(value, Relaxed) == 0 {
            self.used.fetch_add(1, Relaxed);
        }
        true
    }

    /// The blocks that may have `name`.
    pub(super) fn candidates(&self, name: &[u8]) -> impl Iterator<Item = FileBlock> + '_ {
        let (slots, tag) = self.probe(name);
        let values = slots.map(|slot| slot.load(Relaxed));
        (values.take_while(|&value| value != 0))
            .filter(move |value| value & !BLOCK_MASK == tag)
            .map(|value| FileBlock((value & BLOCK_MASK) - 1))
    }

    /// The first block that may have room for `name`.
    pub(super) fn first_room(&self, name: &[u8]) -> FileBlock {
        let first = self.first_room.get(record_len(name.len()) / 4);
        FileBlock(first.map_or(0, |first| first.load(Relaxed)))
    }

    /// Notes that no block before `at` has room for `name`, nor for a longer one.
    pub(super) fn note_full_before(&self, name: &[u8], at: FileBlock) {
        for first in self.first_room.iter().skip(record_len(name.len()) / 4) {
            first.fetch_max(at.0, Relaxed);
        }
    }
}

impl<'a, S: Store> Reader<'a, S> {
    /// The directory's table, which it makes if that is due.
    pub(super) fn name_table(&self) -> Option<&'a Table> {
        let cache = &self.dir.names;
        let is_due = || {
            (LEAST_BLOCKS..BLOCK_MASK).contains(&self.len)
                && cache.blocks_read.load(Relaxed) >= PASSES * self.len
                && cache.blocks_read.swap(0, Relaxed) > 0
        };
        if cache.table.get().is_none() && is_due() {
            // Without a table the search goes on as before, and meets the same error if it must.
            if let Ok(Some(table)) = self.unpinned().make_table() {
                cache.table.set(table);
            }
        }
        cache.table.get().map(|table| &**table)
    }

    fn make_table(&self) -> Result<Option<Boxed<Table>>> {
        let each_name = |block: DirBlock<S>, visit: &mut dyn FnMut(&[u8])| {
            let bytes = block.bytes();
            (Leaf::new(self.geometry(), &*bytes).entries()).for_each(|entry| visit(entry.name));
            Ok(None::<()>)
        };
        let mut names = 0usize;
        self.scan_linear(|_, block| each_name(block, &mut |_| names += 1))?;
        // The room to spare grows with the blocks too, so that new names pay for the next table.
        let count = (2 * names.max(16 * self.len as usize)).next_power_of_two();
        let mut slots = Vec::new();
        slots.reserve(count)?;
        (0..count).try_for_each(|_| slots.push(AtomicU32::new(0)))?;
        let table = boxed(Table {
            slots,
            used: AtomicU32::new(0),
            first_room: [const { AtomicU32::new(0) }; SIZES],
        })?;
        let mut is_whole = true;
        self.scan_linear(|at, block| {
            each_name(block, &mut |name| is_whole &= table.insert(name, at))
        })?;
        Ok(is_whole.then_some(table))
    }

    /// Notes that a search has read a block for want of a table.
    pub(super) fn count_block_read(&self) {
        if self.len >= LEAST_BLOCKS {
            self.dir.names.blocks_read.fetch_add(1, Relaxed);
        }
    }
}

/// Notes that the block `at` of `dir` has got `name`.
pub(super) fn added(dir: &mut Inode, name: &[u8], at: FileBlock) {
    if (dir.names.table.get()).is_some_and(|table| !table.insert(name, at)) {
        forget(dir);
    }
}

/// Notes that the block `at` of `dir` has lost a name.
pub(super) fn removed(dir: &Inode, at: FileBlock) {
    for first in dir
        .names
        .table
        .get()
        .iter()
        .flat_map(|table| &table.first_room)
    {
        first.fetch_min(at.0, Relaxed);
    }
}

/// Drops the table of `dir` if it is nearly full. An operation calls this when it has done searching.
pub(in crate::engine) fn drop_full_table(dir: &mut Inode) {
    let is_full = |table: &Table| table.used.load(Relaxed) as usize > table.slots.len() / 4 * 3;
    if dir.names.table.get().is_some_and(|table| is_full(table)) {
        forget(dir);
    }
}

/// Drops the table of `dir`, whose entries are about to move.
pub(super) fn forget(dir: &mut Inode) {
    dir.names = NameCache::default();
}
