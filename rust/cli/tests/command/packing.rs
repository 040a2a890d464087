// SPDX-License-Identifier: GPL-2.0

//! The moves of `defrag --related`, played out on a model that frees blocks only at a commit.

use kinfs_cli::defrag::bundles::{is_packed, lying_badly, Group, Scale};
use kinfs_cli::defrag::packing::{pack, Move};
use kinfs_cli::defrag::space::FreeSpace;
use kinfs_cli::layout::{Extent, Layout};
use kinfs_core::ondisk::{Block, BlockRange};
use kinfs_tests::Rng;

const BLOCK_SIZE: u64 = 4096;

#[derive(Default)]
struct Model {
    layouts: Vec<Layout>,
    groups: Vec<Group>,
    free: FreeSpace,
    /// What has been freed since the last commit.
    busy: Vec<BlockRange>,
    commits: u64,
    moved: u64,
}

impl Model {
    /// 128 MiB of small files in `groups` directories, with so many in a hundred `free` or `foreign`.
    fn aged(seed: u64, groups: u64, free: u64, foreign: u64) -> Self {
        let (mut rng, mut model, mut at) = (Rng(seed), Self::default(), Block(0));
        model.groups.resize(groups as usize, Vec::new());
        while at.0 < 1 << 15 {
            let range = BlockRange::new(at, 1 + rng.below(12) as u64);
            at = range.end();
            match rng.below(100) as u64 {
                share if share < free => model.free.give(range),
                share if share < free + foreign => {}
                _ => {
                    model.groups[rng.below(groups as usize)].push(model.layouts.len());
                    (model.layouts).push(Layout::new([Extent { logical: 0, range }]));
                }
            }
        }
        model
    }

    fn carry_out(&mut self, step: &Move) {
        let place = step.to.range;
        if self.free.blocks_in(place) < place.len {
            self.commits += 1;
            self.free.extend(self.busy.drain(..));
        }
        assert_eq!(self.free.blocks_in(place), place.len, "{step:?}");
        self.free.take(place);
        self.busy.extend(self.layouts[step.item].pieces());
        self.layouts[step.item] = Layout::new([step.to]);
        self.moved += place.len;
    }

    fn pack(&mut self) {
        let mut planned = self.layouts.clone();
        let bundles = lying_badly(&planned, self.groups.clone(), BLOCK_SIZE, false);
        let (start, scale) = ((self.free.clone(), Block(0)), Scale::of_data(BLOCK_SIZE));
        let mut mover = |moves: &[Move]| {
            moves.iter().for_each(|step| self.carry_out(step));
            Ok(None)
        };
        let free = pack(&mut planned, &bundles, start, scale, &mut mover).unwrap();
        self.free.extend(self.busy.drain(..));
        assert_eq!(planned, self.layouts);
        assert!(free.runs().eq(self.free.runs()));
    }

    fn blocks(&self) -> u64 {
        self.layouts.iter().map(Layout::blocks).sum()
    }

    /// The stretches that a scan reads, if it reads each directory's files in the disk's order.
    fn stretches(&self) -> usize {
        let of_group = |group: &Group| {
            let pieces = group.iter().flat_map(|&it| self.layouts[it].pieces());
            Scale::of_data(BLOCK_SIZE).stretches(pieces).len()
        };
        self.groups.iter().map(of_group).sum()
    }
}

#[test]
fn a_volume_of_holes_is_packed_in_few_commits() {
    for (seed, groups, free) in [(1, 200, 30), (2, 200, 10), (3, 20, 50), (4, 1000, 20)] {
        let mut model = Model::aged(seed, groups, free, 0);
        model.pack();
        let packed = (model.groups.iter()).filter(|it| is_packed(&model.layouts, it));
        assert!(packed.count() as u64 >= groups * 9 / 10, "seed {seed}");
        assert!(model.commits <= 600 / free, "{} commits", model.commits);
        assert!(model.moved <= 2 * model.blocks(), "seed {seed}");
    }
}

#[test]
fn a_directory_that_is_larger_than_the_free_space_closes_up() {
    let mut model = Model::aged(5, 2, 20, 0);
    let before = model.stretches();
    model.pack();
    assert!(model.stretches() <= 40, "{before} to {}", model.stretches());
}

#[test]
fn a_second_run_moves_little() {
    let mut model = Model::aged(6, 200, 30, 0);
    model.pack();
    model.moved = 0;
    model.pack();
    assert!(model.moved <= model.blocks() / 10, "{}", model.moved);
}

#[test]
fn among_other_files_and_on_a_full_volume_nothing_gets_worse() {
    for (seed, free, foreign) in [(7, 30, 30), (8, 1, 0), (9, 0, 0), (10, 5, 2)] {
        let mut model = Model::aged(seed, 100, free, foreign);
        let before = model.stretches();
        model.pack();
        assert!(model.stretches() <= before, "seed {seed}");
    }
}
