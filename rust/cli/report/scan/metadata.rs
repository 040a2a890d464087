// SPDX-License-Identifier: GPL-2.0

//! The requests that kinfs sends for inode tables, directories and bitmaps.
//!
//! The inode tables are laid end to end past the volume's last block. The inodes outside the tree are
//! known only by their number.

use std::collections::{HashMap, HashSet};

use kinfs_core::engine::readahead::plan::{bridged, window_around};
use kinfs_core::ondisk::{Block, BlockRange};

use super::budget::{Budget, OWN_MISSES};
use super::data::{outside, owned};
use super::{Cost, Listing, Machine, Scene};
use crate::defrag::space::FreeSpace;
use crate::layout::Layout;

pub struct Metadata<'a> {
    machine: &'a Machine,
    scene: &'a Scene<'a>,
    budget: Budget,
    cached: FreeSpace,
    /// The cached blocks that somebody has asked for.
    used: HashSet<Block>,
    /// The table blocks that hold inodes of the tree, unless most inodes are outside it.
    in_use: Option<FreeSpace>,
    /// For each flex group, the blocks of its metadata area that its directories would fill.
    clustered: HashMap<u64, u64>,
    cost: Cost,
}

impl<'a> Metadata<'a> {
    pub fn new(machine: &'a Machine, scene: &'a Scene<'a>) -> Self {
        let (tables, count) = (scene.tables, scene.scan.len().max(1) as u64);
        let mut clustered = HashMap::new();
        for visit in scene.scan.iter().filter(|it| it.entry.is_dir) {
            let flex_group = tables.flex_group_of_ino(visit.entry.id.1);
            *clustered.entry(flex_group).or_default() += tables.used_inodes.max(count);
        }
        (clustered.values_mut()).for_each(|it| *it = *it * 5 / 4 / count);
        let blocks = (scene.scan.iter()).map(|it| BlockRange::new(slot(scene, scene.ino(it)), 1));
        // The bitmaps of a flex group are read together, and blocks tend to lie near their inodes.
        let bitmaps = 2 * clustered.len() as u64;
        Self {
            machine,
            scene,
            budget: Budget::new(machine.metadata_window, machine.memory),
            cached: FreeSpace::default(),
            used: HashSet::new(),
            in_use: (2 * count >= tables.used_inodes).then(|| blocks.collect()),
            clustered,
            cost: Cost {
                requests: bitmaps,
                blocks: bitmaps,
            },
        }
    }

    pub fn cost(&self) -> Cost {
        self.cost
    }

    pub fn read_inode(&mut self, ino: u64) {
        let block = slot(self.scene, ino);
        self.fetch(block, |this| {
            let width = this.width_at(block);
            this.read_table_around(block, width);
        });
    }

    /// Lists a directory that lies at `layout` and has the entries `inos`.
    pub fn list(&mut self, layout: &Layout, listing: Listing, inos: impl Iterator<Item = u64>) {
        let per_block = self.scene.tables.inodes_per_block;
        let foretold = listing.entries.div_ceil(per_block) + 2 * listing.subdirectories;
        let most = self.budget.room.max(self.budget.widest);
        (self.budget).grant((2 * foretold + self.machine.bridge).min(most));
        let mut runs: Vec<_> = layout.pieces().collect();
        runs.sort_unstable();
        let is_missing = runs.iter().any(|&run| self.cached.blocks_in(run) < run.len);
        if layout.blocks() > 1 && is_missing && self.budget.widest > 0 {
            // Gaps are read through for as long as they hold less than the directory.
            let requests = |bridge| bridged(runs.iter().copied(), bridge);
            let is_worth =
                |&it: &u64| requests(it).map(|run| run.len).sum::<u64>() <= 2 * layout.blocks();
            let mut bridges = (0..u64::BITS).map(|halvings| self.machine.bridge >> halvings);
            self.guess(requests(bridges.find(is_worth).unwrap_or(0)).collect());
        }
        for block in runs.iter().flat_map(|run| run.blocks()) {
            self.fetch(block, |this| this.read_area_around(block));
        }
        let least = (foretold / 2).clamp(1, self.budget.widest.max(1));
        for block in inos.map(|ino| slot(self.scene, ino)) {
            if self.budget.window() < least {
                break;
            } else if !self.cached.has(block) {
                self.read_table_around(block, self.budget.window());
            }
        }
    }

    fn fetch(&mut self, block: Block, read_around: impl FnOnce(&mut Self)) {
        if !self.used.insert(block) {
            return;
        }
        if self.cached.has(block) {
            self.budget.hit(1);
            return self.budget.repay(self.machine.bridge);
        }
        if self.budget.widest > 0 {
            self.budget.grant(2);
            read_around(self);
        }
        if !self.cached.has(block) {
            self.machine.read(&mut self.cost, 1);
            self.cached.give(BlockRange::new(block, 1));
        }
    }

    fn width_at(&mut self, block: Block) -> u64 {
        match self.budget.is_dense(block.0, 1) {
            true => self.budget.widest,
            false => self.budget.window(),
        }
    }

    fn read_area_around(&mut self, block: Block) {
        let (flex_group, start) = self.scene.tables.metadata_area(block);
        let filled = self.clustered.get(&flex_group).copied().unwrap_or(0);
        let width = match BlockRange::new(start, filled).contains(block) {
            true => self.width_at(block),
            false if self.budget.count_miss(block.0) >= OWN_MISSES => self.budget.window(),
            false => 0,
        };
        if width > 1 {
            self.guess(owned(
                self.scene,
                window_around(block, width),
                self.machine.bridge,
            ));
        }
    }

    fn read_table_around(&mut self, block: Block, width: u64) {
        let (first, len) = (first_table(self.scene), self.scene.tables.table_blocks());
        let table = BlockRange::new(first.plus(block.since(first) / len * len), len);
        let width = width.max(self.machine.bridge.min(self.budget.widest));
        let window = window_around(Block(block.since(table.start)), width);
        let window = BlockRange::new(table.start.plus(window.start.0), window.len);
        let window = window.intersect(table).unwrap_or_default();
        self.guess(match &self.in_use {
            Some(in_use) => bridged(in_use.within(window), self.machine.bridge).collect(),
            None => vec![window],
        });
    }

    fn guess(&mut self, requests: Vec<BlockRange>) {
        for request in requests {
            let missing = outside(&self.cached, request);
            self.budget.spend(missing.iter().map(|run| run.len).sum());
            for run in bridged(missing.into_iter(), self.machine.bridge) {
                self.machine.read(&mut self.cost, run.len);
            }
            self.cached.give(request);
        }
    }
}

fn first_table(scene: &Scene<'_>) -> Block {
    Block((scene.tables.blocks + 1).next_multiple_of(1 << 20))
}

/// The table block of the inode `ino`.
fn slot(scene: &Scene<'_>, ino: u64) -> Block {
    first_table(scene).plus(scene.tables.block_of(ino))
}
