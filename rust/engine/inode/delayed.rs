// SPDX-License-Identifier: GPL-2.0

//! The blocks of a file that are reserved for cached data and have no place yet.

use core::ops::Range;

use crate::engine::error::Result;
use crate::ondisk::FileBlock;
use crate::runtime::Vec;

/// The most runs in a page. Scattered writes make one run each, and a change moves only its page.
const PAGE_RUNS: usize = 128;

type Run = Range<FileBlock>;

/// A page, and an index in it.
type Position = (usize, usize);

/// Ranges of file blocks, in order, no two of which touch.
#[derive(Debug, Default)]
pub struct Delayed {
    /// None of them is empty.
    pages: Vec<Vec<Run>>,
    blocks: u64,
}

impl Delayed {
    /// The number of blocks.
    pub fn blocks(&self) -> u64 {
        self.blocks
    }

    /// The first block past them all.
    pub fn end(&self) -> FileBlock {
        let last = self.pages.last().and_then(|page| page.last());
        last.map_or(FileBlock(0), |run| run.end)
    }

    /// Where the first run is that ends after `block`, or else the end of the last page.
    fn locate(&self, block: FileBlock) -> Position {
        let is_before = |run: &Run| run.end <= block;
        let page = (self.pages).partition_point(|page| page.last().is_some_and(is_before));
        let page = page.min(self.pages.len().saturating_sub(1));
        let runs = self.pages.get(page);
        (page, runs.map_or(0, |runs| runs.partition_point(is_before)))
    }

    /// The run that holds `block`, or else the next one.
    pub fn from(&self, block: FileBlock) -> Option<Run> {
        let (page, index) = self.locate(block);
        self.pages.get(page)?.get(index).cloned()
    }

    /// Puts `new` in the place of the run that holds `block`. An empty one takes no place.
    fn replace(&mut self, block: FileBlock, new: Run) {
        let (page, index) = self.locate(block);
        let Some(runs) = self.pages.get_mut(page) else {
            return;
        };
        match runs.get_mut(index) {
            Some(run) if !new.is_empty() => *run = new,
            _ => drop(runs.remove(index)),
        }
        if runs.is_empty() {
            self.pages.remove(page);
        }
    }

    /// Makes sure that one more run beside `block` needs no memory, unless there is none so far.
    pub fn make_room(&mut self, block: FileBlock) -> Result {
        let (page, _) = self.locate(block);
        if self
            .pages
            .get(page)
            .is_some_and(|runs| runs.len() >= PAGE_RUNS)
        {
            self.pages.reserve(1)?;
            let mut upper = Vec::new();
            upper.reserve(PAGE_RUNS)?;
            if let Some(runs) = self.pages.get_mut(page) {
                upper.extend_from_slice(runs.get(PAGE_RUNS / 2..).unwrap_or_default())?;
                runs.truncate(PAGE_RUNS / 2);
            }
            self.pages.insert(page + 1, upper)?;
        }
        let (page, _) = self.locate(block);
        Ok(self
            .pages
            .get_mut(page)
            .map_or(Ok(()), |runs| runs.reserve(1))?)
    }

    /// Puts `run` before the first that ends after its start.
    fn insert(&mut self, run: Run) -> Result {
        self.make_room(run.start)?;
        let (page, index) = self.locate(run.start);
        Ok(match self.pages.get_mut(page) {
            Some(runs) => runs.insert(index, run),
            None => self.pages.push(Vec::filled(run, 1)?),
        }?)
    }

    /// Adds blocks that are not in the set.
    pub fn add(&mut self, range: Run) -> Result {
        let before = range
            .start
            .0
            .checked_sub(1)
            .and_then(|block| self.from(FileBlock(block)));
        let before = before.filter(|run| run.end == range.start);
        let after = self.from(range.end).filter(|run| run.start == range.end);
        match (before, after) {
            (Some(before), Some(after)) => {
                self.replace(after.start, Run::default());
                self.replace(before.start, before.start..after.end);
            }
            (Some(before), None) => self.replace(before.start, before.start..range.end),
            (None, Some(after)) => self.replace(after.start, range.start..after.end),
            (None, None) => self.insert(range.clone())?,
        }
        self.blocks += u64::from(range.end.since(range.start));
        Ok(())
    }

    /// Takes out whatever it has of `range`, and returns how many blocks that is.
    ///
    /// It needs memory only to cut into the middle of a run, and changes nothing if it gets none.
    pub fn remove(&mut self, range: Run) -> Result<u64> {
        let mut removed = 0;
        let overlaps = |run: &Run| run.start < range.end && !range.is_empty();
        while let Some(run) = self.from(range.start).filter(overlaps) {
            let (head, tail) = (run.start..range.start, range.end..run.end);
            if head.is_empty() {
                self.replace(run.start, tail);
            } else if tail.is_empty() {
                self.replace(run.start, head);
            } else {
                // The head goes in before the whole run, which then becomes the tail.
                self.insert(head)?;
                self.replace(tail.start, tail);
            }
            removed += u64::from(run.end.min(range.end).since(run.start.max(range.start)));
        }
        self.blocks -= removed;
        Ok(removed)
    }
}
