// SPDX-License-Identifier: GPL-2.0

//! An array that changes its length under readers who take no lock.

use crate::engine::error::{Error, Result};
use crate::runtime::atomic::{AtomicUsize, Ordering};
use crate::runtime::{Once, Vec};

/// Enough for as many items as 32 bits can count.
const SEGMENTS: usize = 33;

/// Items that never move, and are not dropped before the array is. One task at a time changes it.
///
/// Those beyond the length are spare. Room for twice the greatest length is all that it ever takes.
pub(in crate::engine) struct SegmentedArray<T> {
    first: Vec<T>,
    /// The items after those. Each segment is twice as long as the one before.
    more: Vec<Once<Vec<T>>>,
    len: AtomicUsize,
}

impl<T> SegmentedArray<T> {
    pub(in crate::engine) fn new(first: Vec<T>) -> Result<Self> {
        let mut more = Vec::new();
        for _ in 0..SEGMENTS {
            more.push(Once::default())?;
        }
        Ok(Self {
            len: AtomicUsize::new(first.len()),
            first,
            more,
        })
    }

    #[inline]
    pub(in crate::engine) fn len(&self) -> usize {
        self.len.load(Ordering::Acquire)
    }

    /// Changes the length, to one that there is room for.
    pub(in crate::engine) fn set_len(&self, len: usize) {
        self.len.store(len, Ordering::Release);
    }

    /// The item at `index`, even if it is spare.
    #[inline]
    pub(in crate::engine) fn slot(&self, index: usize) -> Option<&T> {
        self.first.get(index).or_else(|| {
            let rank = index - self.first.len() + 1;
            let segment = rank.checked_ilog2()? as usize;
            self.more.get(segment)?.get()?.get(rank - (1 << segment))
        })
    }

    /// The item at `index`, unless it is spare.
    #[inline]
    pub(in crate::engine) fn get(&self, index: usize) -> Option<&T> {
        self.slot(index).filter(|_| index < self.len())
    }

    /// The items from `start` on, and then those before it.
    pub(in crate::engine) fn around(&self, start: usize) -> impl Iterator<Item = &T> {
        let len = self.len();
        let indexes = (start..len).chain(0..start.min(len));
        indexes.filter_map(|index| self.slot(index))
    }

    /// Makes room for `len` items, with new ones from `spare`.
    pub(in crate::engine) fn make_room(&self, len: usize, spare: impl Fn() -> Result<T>) -> Result {
        let mut room = self.first.len();
        for (number, segment) in self.more.iter().enumerate() {
            if room >= len {
                return Ok(());
            }
            if segment.get().is_none() {
                let mut items = Vec::new();
                items.reserve(1 << number)?;
                for _ in 0..1usize << number {
                    items.push(spare()?)?;
                }
                segment.set(items);
            }
            room += 1 << number;
        }
        Err(Error::TooBig)
    }
}
