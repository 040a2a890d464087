// SPDX-License-Identifier: GPL-2.0

//! The numbers that programs see for inodes which a shrink renumbered while they were in use.
//!
//! Such an inode keeps the number that it had, its *alias*, until it leaves memory. The VFS knows
//! it by that, while the disk and the engine know only the new number. No new inode gets a number
//! that is an alias, so no two files show the same one.

use crate::engine::{Result, Store, Volume};
use crate::ondisk::Ino;
use crate::runtime::atomic::{AtomicU64, Ordering::Relaxed};
use crate::runtime::{mutex, Mutex, Vec};

/// The size of [`Aliases::filter`].
const FILTER_WORDS: usize = 64;

/// The aliases of one volume. Nothing is locked under their mutex.
pub struct Aliases {
    /// A bit for each number and alias, set under the mutex. It keeps other inodes off that.
    filter: Vec<AtomicU64>,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    /// Numbers in order, each with its alias.
    numbers: Vec<(Ino, Ino)>,
    /// The aliases in order.
    aliases: Vec<Ino>,
}

impl Table {
    fn position(&self, ino: Ino) -> core::result::Result<usize, usize> {
        self.numbers.binary_search_by_key(&ino, |entry| entry.0)
    }
}

impl Aliases {
    pub(in crate::engine) fn new() -> Result<Self> {
        let mut filter = Vec::new();
        (0..FILTER_WORDS).try_for_each(|_| filter.push(AtomicU64::new(0)))?;
        Ok(Self {
            filter,
            table: mutex!(Table::default())?,
        })
    }

    fn filter_bit(&self, ino: Ino) -> Option<(&AtomicU64, u64)> {
        let word = self.filter.get((ino.0 / u64::BITS) as usize % FILTER_WORDS);
        word.map(|word| (word, 1 << (ino.0 % u64::BITS)))
    }

    #[inline]
    fn may_have(&self, ino: Ino) -> bool {
        (self.filter_bit(ino)).is_some_and(|(word, bit)| word.load(Relaxed) & bit != 0)
    }

    /// The number that programs see for the inode `ino`: its alias, or else `ino`.
    #[inline]
    pub fn shown(&self, ino: Ino) -> Ino {
        if !self.may_have(ino) {
            return ino;
        }
        let table = self.table.lock();
        let entry = (table.position(ino).ok()).and_then(|index| table.numbers.get(index));
        entry.map_or(ino, |entry| entry.1)
    }

    /// Whether `number` is the alias of some inode.
    #[inline]
    pub fn contains(&self, number: Ino) -> bool {
        self.may_have(number) && self.table.lock().aliases.binary_search(&number).is_ok()
    }

    /// Takes the memory that one [`Aliases::add`] needs.
    pub(in crate::engine) fn make_room(&self) -> Result {
        let mut table = self.table.lock();
        table.numbers.reserve(1)?;
        Ok(table.aliases.reserve(1)?)
    }

    /// Has `new` show as `old` does. Both do until [`Aliases::remove_number`] of `old`.
    pub(in crate::engine) fn add(&self, new: Ino, old: Ino) -> Result {
        let (alias, mut table) = (self.shown(old), self.table.lock());
        for (word, bit) in [new, alias].iter().filter_map(|&ino| self.filter_bit(ino)) {
            word.store(word.load(Relaxed) | bit, Relaxed);
        }
        if let Err(index) = table.aliases.binary_search(&alias) {
            table.aliases.insert(index, alias)?;
        }
        // The last owner of `new` may have been deleted and still be on its way out of memory.
        let found = table.position(new);
        let (Ok(index) | Err(index)) = found;
        if found.is_ok() {
            table.numbers.remove(index);
        }
        Ok(table.numbers.insert(index, (new, alias))?)
    }

    /// Forgets a number that an inode has left for another.
    pub(in crate::engine) fn remove_number(&self, old: Ino) {
        let mut table = self.table.lock();
        if let Ok(index) = table.position(old) {
            table.numbers.remove(index);
        }
    }

    /// Ends `alias`, since the inode `ino` that showed it is leaving memory.
    pub fn remove(&self, ino: Ino, alias: Ino) {
        if ino == alias {
            return;
        }
        let mut table = self.table.lock();
        if let Ok(index) = table.numbers.binary_search(&(ino, alias)) {
            table.numbers.remove(index);
        }
        if let Ok(index) = table.aliases.binary_search(&alias) {
            table.aliases.remove(index);
        }
        if table.aliases.is_empty() {
            self.filter.iter().for_each(|word| word.store(0, Relaxed));
        }
    }
}

impl<S: Store> Volume<S> {
    /// The numbers that programs see for inodes that were renumbered under them.
    pub fn aliases(&self) -> &Aliases {
        &self.aliases
    }
}
