// SPDX-License-Identifier: GPL-2.0

//! The requests that kinfs sends for the contents of files.

use std::collections::VecDeque;

use kinfs_core::engine::readahead::plan::{bridged, window_around, without};
use kinfs_core::ondisk::{Block, BlockRange};

use super::budget::Budget;
use super::{entries_guessed, Cost, Listing, Machine, Scene};
use crate::defrag::space::FreeSpace;
use crate::tree::Visit;

/// What a reader's last files say about its next.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Pattern {
    Isolated,
    Scan,
    LateScan,
}

pub struct Data<'a> {
    machine: &'a Machine,
    scene: &'a Scene<'a>,
    budget: Budget,
    /// The blocks that have been read ahead, and those that files have taken from there.
    staged: FreeSpace,
    taken: FreeSpace,
    /// Each guess, after the blocks that had been read by then. Memory keeps only the last.
    guesses: VecDeque<(u64, BlockRange)>,
    /// The directory of the last files, and how many they were.
    streak: (Option<(u64, u64)>, u64),
    cost: Cost,
}

/// The parts of `range` that are not in `set`.
pub fn outside(set: &FreeSpace, range: BlockRange) -> Vec<BlockRange> {
    without(range, set.within(range)).collect()
}

/// The requests for what files own in `window`.
pub fn owned(scene: &Scene<'_>, window: BlockRange, bridge: u64) -> Vec<BlockRange> {
    let window = BlockRange::between(window.start, window.end().min(Block(scene.tables.blocks)));
    let used = bridged(outside(scene.free, window).into_iter(), bridge);
    used.flat_map(|run| outside(scene.fixed, run)).collect()
}

impl<'a> Data<'a> {
    pub fn new(machine: &'a Machine, scene: &'a Scene<'a>) -> Self {
        Self {
            machine,
            scene,
            budget: Budget::new(machine.data_window, machine.memory),
            staged: FreeSpace::default(),
            taken: FreeSpace::default(),
            guesses: VecDeque::new(),
            streak: (None, 0),
            cost: Cost::default(),
        }
    }

    pub fn cost(&self) -> Cost {
        self.cost
    }

    /// Trust comes from the directories that have been listed.
    pub fn expect(&mut self, listing: Listing) {
        let kib = 16 * listing.entries + 512 * listing.subdirectories;
        self.budget.expect(self.machine.blocks(kib));
    }

    pub fn read_file(&mut self, file: &Visit<'_>, reads: &[(u64, BlockRange)]) {
        let is_small = file.entry.size / self.machine.block_size < self.budget.widest / 2;
        for &(position, needed) in reads {
            let pattern = match is_small && position == 0 {
                true => self.note_reader(file),
                false => Pattern::Isolated,
            };
            if self.staged.has(needed.start) {
                self.budget.hit(needed.len);
                self.budget.repay(needed.len + self.machine.bridge);
                self.taken.give(needed);
                if is_small {
                    self.run_ahead(needed.start);
                }
            } else if is_small {
                self.read_around(needed, pattern);
            }
            for missing in outside(&self.staged, needed) {
                self.machine.read(&mut self.cost, missing.len);
            }
            self.staged.take(needed);
        }
        let kept_from = self.cost.blocks.saturating_sub(self.machine.memory);
        while let Some(&(_, old)) = self.guesses.front().filter(|it| it.0 < kept_from) {
            self.staged.take(old);
            self.guesses.pop_front();
        }
    }

    fn note_reader(&mut self, file: &Visit<'_>) -> Pattern {
        let dir = file.parent.map(|parent| parent.id);
        let before = if self.streak.0 == dir {
            self.streak.1
        } else {
            0
        };
        self.streak = (dir, before + 1);
        let size = file.parent.map_or(0, |parent| parent.size);
        let entries = entries_guessed(size.max(self.machine.block_size));
        match self.streak.1 {
            files if files > (entries / 3).max(32) => Pattern::LateScan,
            files if files >= (entries / 32).max(4) => Pattern::Scan,
            _ => Pattern::Isolated,
        }
    }

    fn read_around(&mut self, needed: BlockRange, pattern: Pattern) {
        let (budget, widest) = (&mut self.budget, self.machine.data_window);
        budget.grant(needed.len / 2);
        let (mut width, least) = match pattern {
            Pattern::Isolated => (budget.window(), needed.len.max(self.machine.bridge)),
            _ => (budget.window_on_trust(), needed.len),
        };
        if width < widest && pattern != Pattern::LateScan {
            budget.repay(needed.len.div_ceil(2));
            if budget.is_dense(needed.start.0, if budget.has_trust() { 1 } else { 2 }) {
                width = widest;
            }
        }
        if width < (2 * least).min(widest) {
            return;
        }
        let mut requests = self.plan(window_around(needed.start, width));
        if let Some(last) = requests.last_mut().filter(|last| last.overlaps(needed)) {
            *last = BlockRange::between(last.start, last.end().max(needed.end()));
        }
        self.stage(&requests, needed.len);
        self.taken.give(needed);
    }

    /// Reads the next window once a scan is half-way through this one.
    fn run_ahead(&mut self, hit: Block) {
        let next = window_around(hit.plus(self.budget.widest), self.budget.widest);
        let is_due = next.start.since(hit) <= next.len / 2 && self.budget.can_run_ahead();
        if is_due && !self.taken.has(next.start) && !self.staged.has(next.start) {
            let requests = self.plan(next);
            if requests
                .first()
                .is_some_and(|it| !self.staged.has(it.start))
            {
                self.stage(&requests, 0);
            }
        }
    }

    fn plan(&self, window: BlockRange) -> Vec<BlockRange> {
        let runs = owned(self.scene, window, self.machine.data_bridge);
        (runs.into_iter().flat_map(|run| outside(&self.taken, run))).collect()
    }

    fn stage(&mut self, requests: &[BlockRange], needed: u64) {
        let before = self.cost.blocks;
        for &request in requests {
            for run in outside(&self.staged, request) {
                self.machine.read(&mut self.cost, run.len);
                self.staged.give(run);
                self.guesses.push_back((before, run));
            }
        }
        (self.budget).spend((self.cost.blocks - before).saturating_sub(needed));
    }
}
