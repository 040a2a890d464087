// SPDX-License-Identifier: GPL-2.0

//! What trees look like after common patterns of use, and at their limits.

use kinfs_core::engine::map::{self, Extent, Mapping};
use kinfs_core::engine::Error;
use kinfs_core::ondisk::{Block, BlockRange};
use kinfs_tests::{hog, Rng};

use crate::file::{part, File, ALL, LEAF};

#[test]
fn appending_fills_each_node() {
    let mut file = File::striped(4);
    assert_eq!(file.shape(), (0, 0, 4));
    for (leaves, shape) in [(4, (1, 4)), (5, (2, 6)), (LEAF + 1, (2, 87))] {
        let have = file.model.len() as u32;
        (have..leaves * LEAF).for_each(|n| file.fill(2 * n..2 * n + 1, false));
        assert_eq!(file.shape(), (shape.0, shape.1, (leaves * LEAF) as usize));
        file.check();
    }
}

#[test]
fn writing_backwards_leaves_nodes_half_full_at_worst() {
    let mut file = File::striped(LEAF);
    for n in (LEAF..10 * LEAF).rev() {
        file.fill(2 * n..2 * n + 1, false);
    }
    assert!(file.shape().1 <= 21);
    file.check_loosely();
}

#[test]
fn a_deep_tree_is_read_in_few_requests_and_folds_from_any_depth() {
    let count = 4 * LEAF * LEAF + 1;
    let mut file = File::new("", 64);
    (0..count).for_each(|n| file.fill(2 * n..2 * n + 1, false));
    let (depth, nodes, _) = file.shape();
    assert_eq!((depth, nodes), (3, 343));
    file.check();

    file.volume.store().drop_caches();
    file.volume.store().take_traffic();
    let mut rng = Rng(1);
    (0..3000).for_each(|_| file.compare_lookup(rng.below(2 * count as usize) as u32));
    let reads = file.volume.store().take_traffic().reads;
    assert!(reads <= 16, "{reads} requests");

    // What is left is four extents, each under an index node of its own.
    let stride = 2 * LEAF * LEAF;
    for n in 0..4 {
        file.remove(n * stride + 1..(n + 1) * stride + u32::from(n == 3))
            .unwrap();
    }
    assert_eq!(file.shape(), (0, 0, 4));
    file.check();
}

#[test]
fn filling_holes_merges_across_leaves_and_folds() {
    let count = 12 * LEAF;
    for seed in 0..3 {
        let mut file = File::new("", 16);
        let run = file.allocate(count).unwrap();
        let (even, mut odd): (Vec<_>, Vec<_>) = (0..count).partition(|n| n % 2 == 0);
        let mut rng = Rng(seed);
        match seed {
            0 => {}
            1 => odd.reverse(),
            _ => (1..odd.len()).for_each(|n| odd.swap(n, rng.below(n + 1))),
        }
        for n in even.into_iter().chain(odd) {
            file.insert(n, part(run, n, 1), false).unwrap();
        }
        assert_eq!(file.shape(), (0, 0, 1));
        file.check();
    }
}

#[test]
fn a_merge_can_span_three_leaves() {
    let mut file = File::new("", 16);
    let run = file.allocate(4 * LEAF).unwrap();
    for n in 0..4 * LEAF {
        file.insert(n, part(run, n, 1), n % 2 == 1).unwrap();
    }
    // The second leaf becomes one written extent that cannot join the others yet.
    file.replace(2 * LEAF, part(run, 2 * LEAF, 1), true)
        .unwrap();
    file.mark_written(LEAF..2 * LEAF).unwrap();
    let (_, nodes, extents) = file.shape();
    file.replace(LEAF, part(run, LEAF, LEAF), true).unwrap();
    assert_eq!(file.shape(), (1, nodes - 1, extents - 2));
    file.check_loosely();
}

#[test]
fn sequential_conversion_moves_a_boundary() {
    let mut file = File::striped(LEAF - 1);
    let run = file.allocate(100).unwrap();
    file.insert(1000, run, true).unwrap();
    for n in 0..99 {
        file.mark_written(1000 + n..1001 + n).unwrap();
        assert_eq!(file.shape(), (1, 2, LEAF as usize + 1));
    }
    file.mark_written(ALL).unwrap();
    assert_eq!(file.shape(), (1, 1, LEAF as usize));
    file.check();
}

#[test]
fn extents_stop_growing_at_their_limit_and_are_freed_in_steps() {
    let mut file = File::new("-g 2048 -O sparse_super2 -E num_backup_sb=0 -G 64", 128);
    file.fill(0..80_000, true);
    file.mark_written(0..40_000).unwrap();
    let (extents, _) = file.items(ALL).unwrap();
    assert!(extents
        .iter()
        .any(|extent| extent.len > Extent::MAX_LEN - 2048));
    file.check();
    assert!(file.remove(100..79_000).unwrap() > 1);
    file.check();
}

#[test]
fn a_small_file_goes_in_one_step() {
    let mut file = File::striped(4);
    assert_eq!(file.remove(ALL), Ok(1));
    assert_eq!(file.inode.record.sectors, 0);
    file.check();
}

#[test]
fn the_tree_is_valid_after_each_step_of_a_removal() {
    let mut file = File::striped(6 * LEAF);
    let mut steps = 0;
    while !file.remove_step(3..12 * LEAF - 3).unwrap() {
        file.fsck_loosely();
        steps += 1;
    }
    assert!(steps > 1);
    assert_eq!(file.shape(), (0, 0, 3));
    file.disk.check(&file.volume);
}

#[test]
fn a_split_without_space_changes_nothing() {
    let mut file = File::striped(4 * LEAF - 1);
    file.fill(1000..1010, true);
    let spare = file.allocate(1).unwrap();
    let before = (file.inode.record.clone(), file.items(ALL));
    // A split needs two blocks here.
    let mut hog = hog(&file.volume);
    file.volume.unreserve(&mut hog, 1);
    assert_eq!(file.insert(1, spare, false), Err(Error::NoSpace));
    assert_eq!(file.replace(1005, spare, false), Err(Error::NoSpace));
    assert_eq!(file.mark_written(1004..1006), Err(Error::NoSpace));
    assert_eq!(file.remove(1004..1006), Err(Error::NoSpace));
    assert_eq!(file.open_hole(1004..1006), Err(Error::NoSpace));
    assert_eq!((file.inode.record.clone(), file.items(ALL)), before);
    assert_eq!(file.volume.usage().free_blocks, 1);
    file.volume.unreserve(&mut hog, u64::MAX);
    file.free(spare);
    file.check();
}

#[test]
fn bad_arguments_are_refused() {
    let mut file = File::striped(3);
    let run = file.allocate(2).unwrap();
    let nowhere = BlockRange::new(Block(1), 1);
    assert_eq!(file.insert(1, run, false), Err(Error::Invalid));
    assert_eq!(file.insert(4, run, false), Err(Error::Invalid));
    assert_eq!(file.insert(9, part(run, 0, 0), false), Err(Error::Invalid));
    assert_eq!(file.insert(9, nowhere, false), Err(Error::Invalid));
    assert_eq!(file.insert(u32::MAX - 1, run, false), Err(Error::TooBig));
    assert_eq!(file.replace(0, run, false), Err(Error::Invalid));
    assert_eq!(file.collapse(1..3), Err(Error::Invalid));
    assert_eq!(file.lookup(u32::MAX), Err(Error::Invalid));
    assert_eq!(file.lookup(5), Ok(Mapping::Hole { len: u32::MAX - 5 }));

    file.insert(u32::MAX - 2, run, false).unwrap();
    assert_eq!(file.open_hole(0..1), Err(Error::TooBig));
    file.check();
    file.collapse(5..u32::MAX - 2).unwrap();
    file.check();
}

#[test]
fn steps_fit_in_the_smallest_journal() {
    let file = File::new("-g 256", 32);
    assert!(map::step_credits(&file.volume).blocks <= 60);
    assert!(map::remove_credits(&file.volume).blocks <= 60);
}
