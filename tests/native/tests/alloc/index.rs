// SPDX-License-Identifier: GPL-2.0

//! The index of free space: what it finds on large and worn volumes, and how much it reads for that.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use kinfs_core::engine::alloc::index::Key;
use kinfs_core::engine::alloc::tree::MaxTrees;
use kinfs_core::engine::file::data;
use kinfs_core::engine::map::{Extent, Item};
use kinfs_core::engine::{Store, Transaction};
use kinfs_core::ondisk::{FileBlock, Group};
use kinfs_tests::{worn, Disk, Rng};

use crate::support::{Fs, Node};

/// 1,024 groups of 4 MiB on 4 GiB, with and without `flex_bg`.
const SHAPES: [&str; 2] = [
    "-g 1024 -N 65536 -O ^resize_inode -J size=4",
    "-g 1024 -N 65536 -O ^resize_inode,^flex_bg -J size=4",
];

/// Gives `file` so many more `blocks`, as `fallocate` does.
fn grow(fs: &Fs, file: &mut Node, blocks: u32) {
    let (inode, bits) = (&mut file.inode, fs.geometry().block_bits());
    let mut at = FileBlock((inode.record.size >> bits) as u32);
    let end = at.plus(blocks);
    inode.record.size = u64::from(end.0) << bits;
    while at < end {
        let step = |tx: &Transaction<'_, _>| data::allocate(tx, inode, at..end, true);
        at = fs.transact_with_retry(data::credits(fs), step).unwrap();
    }
}

fn extents(fs: &Fs, file: &Node) -> Vec<Extent> {
    let items = fs.items(file).into_iter();
    let extents = items.filter_map(|item| match item {
        Item::Extent(extent) => Some(extent),
        Item::Node(_) => None,
    });
    extents.collect()
}

fn new_file(fs: &Fs, dir: &mut Node, name: impl ToString, blocks: u32) -> Vec<Extent> {
    let mut file = fs.file(dir, name);
    grow(fs, &mut file, blocks);
    extents(fs, &file)
}

#[test]
fn a_tree_finds_what_a_walk_finds() {
    for groups in [1, 17, 300, 70_000] {
        let (mut rng, trees) = (Rng(groups.into()), MaxTrees::<1>::new(groups / 2).unwrap());
        trees.make_room(groups).unwrap();
        let values: Vec<_> = (0..groups).map(|_| AtomicU32::new(0)).collect();
        let value = |group: u32| values.get(group as usize).map_or(0, |it| it.load(Relaxed));
        let tree = trees.tree(0, groups, value);
        for _ in 0..500 {
            let [group, start] = [0; 2].map(|_| rng.below(groups as usize) as u32);
            let [new, least] = [0; 2].map(|_| 1 + rng.below(100) as u32);
            values[group as usize].store(new, Relaxed);
            trees.raise(group, [(0, new)]);
            let mut walk = (start..groups).chain(0..start);
            let found = tree.first_from(start, least);
            assert_eq!(found, walk.find(|&group| value(group) >= least));
            match found {
                Some(group) => values[group as usize].store(least / 2, Relaxed),
                None => assert!(tree.upper_bound() < least),
            }
        }
    }
}

#[test]
fn no_raise_is_lost_to_a_search_that_lowers() {
    const GROUPS: u32 = 40;
    let trees = MaxTrees::<1>::new(GROUPS).unwrap();
    let values: Vec<_> = (0..GROUPS).map(|_| AtomicU32::new(0)).collect();
    let tree = trees.tree(0, GROUPS, |group| {
        values.get(group as usize).map_or(0, |it| it.load(Relaxed))
    });
    for group in (0..GROUPS).cycle().take(4000) {
        std::thread::scope(|scope| {
            scope.spawn(|| (0..20).for_each(|_| _ = tree.first_from(0, 1)));
            values[group as usize].store(1, Relaxed);
            trees.raise(group, [(0, 1)]);
        });
        assert_eq!(tree.first_from(0, 1), Some(group));
        values[group as usize].store(0, Relaxed);
    }
}

#[test]
fn a_search_that_began_before_a_growth_keeps_the_new_groups_in_the_tree() {
    let trees = MaxTrees::<1>::new(40).unwrap();
    let value = |group| u32::from(group == 25);
    trees.raise(25, [(0, 1)]);
    assert_eq!(trees.tree(0, 20, value).first_from(0, 1), None);
    assert_eq!(trees.tree(0, 40, value).first_from(0, 1), Some(25));
}

#[test]
fn short_runs_everywhere_cost_few_reads_and_no_more_extents() {
    for shape in SHAPES {
        let disk = Disk::new(shape, 4096);
        worn::scatter(&disk.path(), |_| true, 20, 8..=8);
        let (fs, mut root) = Fs::open(&disk);
        fs.readahead().set_windows(0, 0);
        fs.store().take_traffic();
        let extents = new_file(&fs, &mut root, "file", 128);
        assert!(extents.len() <= 128 / 8, "{extents:?}");
        let reads = fs.store().take_traffic().reads;
        assert!(reads < 30, "{reads} reads");
    }
}

#[test]
fn the_emptiest_groups_are_tried_however_far_they_are() {
    for shape in SHAPES {
        let disk = Disk::new(shape, 4096);
        worn::scatter(&disk.path(), |group| group.0 < 900, 50, 4..=16);
        worn::scatter(&disk.path(), |group| group.0 >= 900, 70, 300..=400);
        let (fs, mut root) = Fs::open(&disk);
        for name in 0..50 {
            assert_eq!(new_file(&fs, &mut root, name, 256).len(), 1);
        }
    }
}

#[test]
fn the_background_survey_finds_long_runs_that_no_descriptor_shows() {
    let disk = Disk::new(SHAPES[0], 4096);
    worn::scatter(&disk.path(), |group| group.0 / 4 != 200, 50, 8..=8);
    worn::scatter(&disk.path(), |group| group.0 / 4 == 200, 30, 300..=300);
    let (fs, mut root) = Fs::open(&disk);
    assert!(!fs.wants_survey());
    assert!(new_file(&fs, &mut root, "before", 256).len() > 1);
    let mut next = Group(0);
    while fs.wants_survey() {
        next = fs.survey_next(next).unwrap().unwrap_or_default();
    }
    fs.store().drop_caches();
    assert_eq!(new_file(&fs, &mut root, "after", 256).len(), 1);
}

#[test]
fn preallocation_and_locality_work_past_any_number_of_full_flex_groups() {
    for shape in SHAPES {
        let disk = Disk::new(shape, 4096);
        let (fs, mut root) = Fs::open(&disk);
        let mut old = fs.dir(&mut root, "old");
        new_file(&fs, &mut root, "filler", 700 << 10);
        disk.close(fs.0);

        let (fs, mut root) = Fs::open(&disk);
        old = fs.load(old.ino(), "old");
        let mut files = [0, 1, 2, 3].map(|name| fs.file(&mut old, name));
        for _ in 0..64 {
            files.iter_mut().for_each(|file| grow(&fs, file, 4));
        }
        for file in &files {
            assert!(extents(&fs, file).len() <= 2, "{:?}", extents(&fs, file));
        }
        let mut new = fs.dir(&mut root, "new");
        let flex_group = fs.allocator().flex_group_of(fs.group_of(&new)).unwrap();
        let blocks = new_file(&fs, &mut new, "small", 2)[0].range();
        assert!(flex_group.data().covers(blocks), "{blocks:?}");
        disk.check(&fs);
    }
}

#[test]
fn large_files_start_on_a_stripe() {
    for (options, stripe) in [("-E stride=16,stripe_width=48", 48), ("-E stride=32", 32)] {
        let disk = Disk::new(options, 256);
        let (fs, mut root) = Fs::open(&disk);
        for name in 0..8 {
            new_file(&fs, &mut root, format!("small{name}"), 3);
            let large = new_file(&fs, &mut root, name, 200 + name);
            assert_eq!((large.len(), large[0].start.0 % stripe), (1, 0));
        }
        fs.set_stripe(100);
        assert_eq!(new_file(&fs, &mut root, "last", 300)[0].start.0 % 100, 0);
        disk.check(&fs);
    }
}

#[test]
fn a_commit_ends_the_records_of_busy_blocks_and_the_index_finds_them() {
    let disk = Disk::new(SHAPES[0], 1024);
    let (fs, mut root) = Fs::open(&disk);
    let mut file = fs.file(&mut root, "large");
    grow(&fs, &mut file, 200 << 10);
    let first = extents(&fs, &file)[0].start;
    fs.remove(&mut root, file);
    let busy = || (fs.geometry().groups()).filter(|&group| fs.index().value(Key::Busy, group) > 0);
    assert!(fs.release_committed() && busy().count() >= 200);
    fs.store().commit_all().unwrap();
    assert!(!fs.release_committed());
    assert_eq!(busy().count(), 0);
    assert_eq!(new_file(&fs, &mut root, "again", 1000)[0].start, first);
    disk.check(&fs);
}

#[test]
fn an_aged_volume_is_sound_and_gives_its_last_block() {
    let disk = Disk::new("-g 4096 -G 4 -J size=4", 512);
    worn::age(&disk.open(), 90, 10);
    disk.fsck();
    let (fs, mut root) = Fs::open(&disk);
    let mut file = fs.file(&mut root, "rest");
    while fs.usage().available_blocks > 0 {
        grow(&fs, &mut file, fs.usage().available_blocks as u32);
    }
    disk.check_loosely(&fs);
}
