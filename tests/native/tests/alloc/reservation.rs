// SPDX-License-Identifier: GPL-2.0

//! The rules of inode reservation.

use std::collections::{BTreeMap, BTreeSet};

use kinfs_core::ondisk::{Group, Ino};
use kinfs_tests::Disk;

use crate::support::{Fs, Node, SMALL_GROUPS};

/// Makes `count` directories and gives them `files` files each, in turn.
pub fn fill_in_turn(
    fs: &Fs,
    root: &mut Node,
    count: usize,
    files: usize,
) -> Vec<(Node, Vec<Node>)> {
    let mut dirs: Vec<_> = (0..count)
        .map(|name| (fs.dir(root, name), Vec::new()))
        .collect();
    for name in 0..files {
        for (dir, files) in &mut dirs {
            files.push(fs.file(dir, name));
        }
    }
    dirs
}

fn remove_all(fs: &Fs, root: &mut Node, (mut dir, files): (Node, Vec<Node>)) {
    files.into_iter().for_each(|file| fs.remove(&mut dir, file));
    fs.remove(root, dir);
}

#[test]
fn the_setting_is_the_size_of_an_area_and_zero_turns_it_off() {
    let disk = Disk::new(SMALL_GROUPS, 16);
    let (fs, mut root) = Fs::open(&disk);
    for (reserve, distance) in [(16, 16), (32, 32), (0, 1), (64, 64)] {
        fs.set_dir_reserve(Some(reserve));
        let [one, next] = ["a", "b"].map(|name| fs.dir(&mut root, format!("{name}{reserve}")));
        assert_eq!(
            next.ino(),
            one.ino().plus(distance),
            "dir_reserve={reserve}"
        );
        [one, next]
            .into_iter()
            .for_each(|dir| fs.remove(&mut root, dir));
    }
    disk.check(&fs);
}

#[test]
fn files_follow_their_directory_in_order_and_others_keep_out() {
    let disk = Disk::new(SMALL_GROUPS, 16);
    let (fs, mut root) = Fs::open(&disk);
    let mut dirs = fill_in_turn(&fs, &mut root, 20, 10);
    let mut busy = fs.dir(&mut dirs[0].0, "busy");
    for name in 100..300 {
        fs.file(&mut busy, name);
        fs.file(&mut root, name);
    }
    for (dir, files) in &mut dirs {
        files.extend((10..15).map(|name| fs.file(dir, name)));
        assert!(files
            .iter()
            .map(Node::ino)
            .eq((1..16).map(|n| dir.ino().plus(n))));
    }
    disk.check(&fs);
}

#[test]
fn a_freed_inode_of_a_full_area_is_the_next_to_be_used() {
    let disk = Disk::new(SMALL_GROUPS, 16);
    let (fs, mut root) = Fs::open(&disk);
    let (mut dir, mut files) = fill_in_turn(&fs, &mut root, 1, 47).remove(0);
    for place in [3, 20] {
        let ino = files[place].ino();
        fs.remove(&mut dir, files.remove(place));
        assert_eq!(fs.file(&mut dir, format!("new{place}")).ino(), ino);
    }
}

#[test]
fn removing_a_directory_gives_its_area_back() {
    let disk = Disk::new(SMALL_GROUPS, 16);
    let (fs, mut root) = Fs::open(&disk);
    let unused = || fs.descriptor(Group(0)).unwrap().fields.itable_unused;
    let mut dirs = fill_in_turn(&fs, &mut root, 3, 5);
    assert_eq!(unused(), 128 - 4 * 16);
    let middle = dirs[1].0.ino();
    remove_all(&fs, &mut root, dirs.remove(1));
    assert_eq!(unused(), 128 - 4 * 16);
    disk.check(&fs);

    let heir = fs.dir(&mut root, "heir");
    assert_eq!(heir.ino(), middle);
    fs.remove(&mut root, heir);
    remove_all(&fs, &mut root, dirs.remove(1));
    assert_eq!(unused(), 128 - 2 * 16);
    disk.check(&fs);
}

#[test]
fn a_directory_with_a_full_area_or_none_goes_onward_in_runs_of_its_own() {
    let disk = Disk::new(SMALL_GROUPS, 16);
    disk.debugfs("mkdir theirs\n");
    let (fs, mut root) = Fs::open(&disk);
    let mut dirs = fill_in_turn(&fs, &mut root, 5, 0);
    dirs.push((fs.load(Ino(13), "theirs"), Vec::new()));
    let mut owners = BTreeMap::new();
    for name in 0..100 {
        for (dir, files) in &mut dirs {
            let file = fs.file(dir, name);
            assert_eq!(
                *owners.entry(fs.area_of(&file)).or_insert(dir.ino()),
                dir.ino()
            );
            assert!(file.ino() > files.last().unwrap_or(dir).ino());
            files.push(file);
        }
    }
    assert_eq!(owners.len(), 6 * 101usize.div_ceil(16));
    disk.check(&fs);
}

#[test]
fn areas_outlast_a_remount_and_another_writer() {
    let disk = Disk::new(SMALL_GROUPS, 16);
    let (fs, mut root) = Fs::open(&disk);
    let dirs = fill_in_turn(&fs, &mut root, 3, 4);
    disk.check(&fs);
    // debugfs takes the lowest free inodes: the last of the root's area and two of the next.
    assert_eq!(disk.add_files(6).last(), Some(&dirs[0].0.ino().plus(6)));

    let (fs, mut root) = Fs::open(&disk);
    let last = dirs[2].0.ino();
    assert!(fs.file(&mut root, "outsider").ino() >= last.plus(16));
    assert!(fs.dir(&mut root, "newcomer").ino() >= last.plus(16));
    for ((dir, _), next) in dirs.iter().zip([7, 5, 5]) {
        let mut dir = fs.load(dir.ino(), &dir.name);
        assert_eq!(fs.file(&mut dir, "more").ino(), dir.ino().plus(next));
    }
    disk.check(&fs);
}

#[test]
fn a_tree_made_again_takes_no_more_table_blocks() {
    let disk = Disk::new(SMALL_GROUPS, 16);
    let (fs, mut root) = Fs::open(&disk);
    let spans = [(); 3].map(|()| {
        let dirs = fill_in_turn(&fs, &mut root, 20, 20);
        let nodes = dirs
            .iter()
            .flat_map(|(dir, files)| files.iter().chain([dir]));
        let blocks: BTreeSet<_> = nodes
            .map(|node| fs.inode_block(node.ino()).unwrap())
            .collect();
        dirs.into_iter()
            .for_each(|dir| remove_all(&fs, &mut root, dir));
        (
            blocks.len(),
            blocks.last().unwrap().since(*blocks.first().unwrap()),
        )
    });
    assert_eq!(spans, [spans[0]; 3]);
    disk.check(&fs);
}
