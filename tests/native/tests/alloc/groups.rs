// SPDX-License-Identifier: GPL-2.0

//! The rules for choosing an inode's group.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::channel;
use std::time::Duration;

use kinfs_core::engine::Store;
use kinfs_core::image::set_cpu;
use kinfs_core::ondisk::{BlockRange, Group, Ino};
use kinfs_tests::Disk;

use crate::support::{Fs, Node, SMALL_GROUPS};

/// Takes every area in the first `groups` groups, and returns the directories by group.
fn take_areas(fs: &Fs, root: &mut Node, groups: usize) -> Vec<Vec<Node>> {
    let mut dirs: Vec<_> = (0..groups).map(|_| Vec::new()).collect();
    for name in 1..8 * groups {
        let dir = fs.dir(root, name);
        dirs[fs.group_of(&dir).0 as usize].push(dir);
    }
    dirs
}

#[test]
fn groups_open_one_after_another() {
    let disk = Disk::new(SMALL_GROUPS, 16);
    let (fs, mut root) = Fs::open(&disk);
    for area in 1..100 {
        assert_eq!(
            fs.area_of(&fs.dir(&mut root, area)),
            (Group(area / 8), area % 8)
        );
    }
    assert!(fs.descriptor(Group(13)).unwrap().fields.inode_uninit);
    disk.check(&fs);
}

#[test]
fn the_last_used_group_comes_first_and_then_the_parents() {
    let disk = Disk::new(SMALL_GROUPS, 16);
    let (fs, mut root) = Fs::open(&disk);
    let mut dirs = take_areas(&fs, &mut root, 4);
    let mut parent = dirs[1].remove(0);
    assert_eq!(fs.group_of(&fs.dir(&mut parent, "first")), Group(4));
    for group in [0, 1] {
        fs.remove(&mut root, dirs[group].pop().unwrap());
    }
    let groups = [0, 1, 2, 3, 4, 5, 6, 7].map(|name| fs.group_of(&fs.dir(&mut parent, name)).0);
    // Groups 5 and up are empty all along.
    assert_eq!(groups, [4, 4, 4, 4, 4, 4, 4, 1]);
    disk.check(&fs);
}

#[test]
fn a_directory_that_remembers_nothing_follows_a_neighbouring_entry() {
    let disk = Disk::new(SMALL_GROUPS, 16);
    let (fs, mut root) = Fs::open(&disk);
    let mut dirs = take_areas(&fs, &mut root, 6);
    let mut parent = dirs[1].remove(0);
    let last = (0..16).map(|name| fs.file(&mut parent, name)).last();
    assert_eq!(fs.group_of(&last.unwrap()), Group(6));
    // A general search would stop here.
    fs.remove(&mut root, dirs[2].pop().unwrap());
    disk.check(&fs);

    let (fs, _) = Fs::open(&disk);
    let mut parent = fs.load(parent.ino(), &parent.name);
    assert_eq!(fs.group_of(&fs.dir(&mut parent, "second")), Group(6));
    disk.check(&fs);
}

#[test]
fn a_general_search_takes_the_nearest_room_and_not_the_emptiest_group() {
    let disk = Disk::new(SMALL_GROUPS, 16);
    let (fs, mut root) = Fs::open(&disk);
    let mut dirs = take_areas(&fs, &mut root, 6);
    fs.remove(&mut root, dirs[3].pop().unwrap());
    for dir in dirs.remove(4) {
        fs.remove(&mut root, dir);
    }
    assert_eq!(fs.group_of(&fs.dir(&mut dirs[1][0], "child")), Group(3));
}

#[test]
fn a_creator_goes_round_a_group_that_another_has_locked() {
    let disk = Disk::new(SMALL_GROUPS, 16);
    let (fs, mut root) = Fs::open(&disk);
    fs.readahead().set_windows(0, 0);
    let bitmap = fs.group(Group(0)).unwrap().inode_bitmap();
    fs.store().drop_caches();
    fs.store().prefetch(BlockRange::new(bitmap, 1));
    let bitmap = fs.store().read(bitmap).unwrap();
    let hits = |fs: &Fs| fs.readahead().metadata().counts().used;
    let hits_before = hits(&fs);
    let (fs, (done, made)) = (&fs, channel());
    std::thread::scope(|scope| {
        // Whoever locks group 0 finds its bitmap read ahead, and then is stuck on it.
        let held = bitmap.overwrite();
        scope.spawn(|| fs.is_allocated(Ino::ROOT));
        scope.spawn(move || {
            while hits(fs) == hits_before {
                std::thread::yield_now();
            }
            set_cpu(1);
            done.send(["a", "b"].map(|name| fs.group_of(&fs.dir(&mut root, name))))
        });
        // The limit only keeps a failure from being a hang.
        let groups = made.recv_timeout(Duration::from_secs(60));
        drop(held);
        assert_eq!(groups, Ok([Group(1); 2]));
    });
    disk.check(fs);
}

#[test]
fn a_search_under_way_does_not_pass_for_a_volume_without_areas() {
    let disk = Disk::new(SMALL_GROUPS, 16);
    let (fs, mut root) = Fs::open(&disk);
    let mut dirs = take_areas(&fs, &mut root, 4);
    let vacant = dirs[3].pop().unwrap();
    let expected = vacant.ino();
    fs.remove(&mut root, vacant);
    disk.check(&fs);

    let (fs, mut root) = Fs::open(&disk);
    fs.readahead().set_windows(0, 0);
    let [passed, stuck_at] = [1, 2].map(|group| fs.group(Group(group)).unwrap().inode_bitmap());
    let stuck_at = fs.store().read(stuck_at).unwrap();
    let (fs, parent) = (&fs, &mut dirs[3][0]);
    std::thread::scope(|scope| {
        let held = stuck_at.overwrite();
        scope.spawn(|| fs.dir(&mut root, "searcher"));
        let other = scope.spawn(move || {
            while !fs.store().is_cached(passed) {
                std::thread::yield_now();
            }
            fs.dir(parent, "other").ino()
        });
        let ino = other.join();
        drop(held);
        assert_eq!(ino.unwrap(), expected);
    });
    disk.check(fs);
}

#[test]
fn creators_in_parallel_keep_out_of_each_others_areas() {
    let disk = Disk::new("-b 1024 -g 256 -N 8192 -O ^resize_inode -J size=1", 32);
    let (fs, mut root) = Fs::open(&disk);
    let tops = [0, 1, 2, 3].map(|name| fs.dir(&mut root, name));
    std::thread::scope(|scope| {
        for (cpu, mut top) in (0..).zip(tops) {
            let fs = &fs;
            scope.spawn(move || {
                set_cpu(cpu);
                for name in 0..100 {
                    let mut dir = fs.dir(&mut top, name);
                    assert_eq!(fs.file(&mut dir, "file").ino(), dir.ino().plus(1));
                }
            });
        }
    });
    assert_eq!(fs.allocator().counters.anywhere.load(Relaxed), 0);
    disk.check(&fs);
}
