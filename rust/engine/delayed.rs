// SPDX-License-Identifier: GPL-2.0

//! The blocks of a file that are reserved for cached data and have no place yet.

use core::ops::Range;

use super::error::Result;
use crate::ondisk::FileBlock;
use crate::runtime::Vec;

/// Ranges of file blocks, in order, no two of which touch.
#[derive(Debug, Default)]
pub struct Delayed {
    runs: Vec<Range<FileBlock>>,
    blocks: u64,
}

impl Delayed {
    /// The number of blocks.
    pub fn blocks(&self) -> u64 {
        self.blocks
    }

    /// The first block past them all.
    pub fn end(&self) -> FileBlock {
        self.runs.last().map_or(FileBlock(0), |run| run.end)
    }

    fn first_ending_after(&self, block: FileBlock) -> usize {
        self.runs.partition_point(|run| run.end <= block)
    }

    /// The run that holds `block`, or else the next one.
    pub fn from(&self, block: FileBlock) -> Option<Range<FileBlock>> {
        self.runs.get(self.first_ending_after(block)).cloned()
    }

    /// Adds blocks that are not in the set.
    pub fn add(&mut self, range: Range<FileBlock>) -> Result {
        let index = self.first_ending_after(range.start);
        let next = self.runs.get(index).filter(|next| next.start == range.end);
        let end = next.map(|next| next.end);
        let before = index.checked_sub(1).and_then(|i| self.runs.get_mut(i));
        match (before.filter(|before| before.end == range.start), end) {
            (Some(before), Some(end)) => {
                before.end = end;
                self.runs.remove(index);
            }
            (Some(before), None) => before.end = range.end,
            (None, Some(_)) => self.set_start(index, range.start),
            (None, None) => self.runs.insert(index, range.clone())?,
        }
        self.blocks += u64::from(range.end.since(range.start));
        Ok(())
    }

    fn set_start(&mut self, index: usize, start: FileBlock) {
        if let Some(run) = self.runs.get_mut(index) {
            run.start = start;
        }
    }

    /// Makes sure that the next [`Delayed::remove`] needs no memory.
    pub fn prepare_split(&mut self) -> Result {
        Ok(self.runs.reserve(1)?)
    }

    /// Takes out whatever it has of `range`, and returns how many blocks that is.
    ///
    /// It needs memory only to cut into the middle of a run, and changes nothing if it gets none.
    pub fn remove(&mut self, range: Range<FileBlock>) -> Result<u64> {
        let first = self.first_ending_after(range.start);
        let Some(run) = self.runs.get(first).filter(|_| !range.is_empty()).cloned() else {
            return Ok(0);
        };
        if run.start < range.start && range.end < run.end {
            self.runs.insert(first, run.start..range.end)?;
            self.set_start(first + 1, range.end);
        }
        let (mut removed, mut emptied) = (0, false);
        for run in (self.runs.iter_mut().skip(first)).take_while(|run| run.start < range.end) {
            removed += u64::from(run.end.min(range.end).since(run.start.max(range.start)));
            match run.start < range.start {
                true => run.end = range.start,
                false => run.start = range.end,
            }
            emptied |= run.start >= run.end;
        }
        if emptied {
            self.runs.retain(|run| run.start < run.end);
        }
        self.blocks -= removed;
        Ok(removed)
    }
}
