// SPDX-License-Identifier: GPL-2.0

//! Inodes under `dir_reserve=auto`.

use std::collections::{BTreeMap, BTreeSet};

use kinfs_core::ondisk::Ino;
use kinfs_tests::Disk;

use crate::reservation::fill_in_turn;
use crate::support::{Fs, Node, SMALL_GROUPS};

fn open(disk: &Disk) -> (Fs, Node) {
    let (fs, root) = Fs::open(disk);
    fs.set_dir_reserve(None);
    (fs, root)
}

/// Fills `dir` as a copy does, with files before, between and after its subdirectories.
fn copy_tree(fs: &Fs, dir: &mut Node, depth: u32, made: &mut Vec<Ino>) {
    for name in 0..11 {
        if depth > 0 && name % 2 == 1 {
            let mut child = fs.dir(dir, name);
            made.push(child.ino());
            copy_tree(fs, &mut child, depth - 1, made);
        } else {
            made.push(fs.file(dir, name).ino());
        }
    }
}

#[test]
fn a_tree_that_is_made_in_one_go_leaves_no_gaps() {
    let disk = Disk::new(SMALL_GROUPS, 16);
    let ((fs, mut root), mut made) = (open(&disk), Vec::new());
    copy_tree(&fs, &mut root, 2, &mut made);
    made.sort();
    assert_eq!(made[made.len() - 1], made[0].plus(made.len() as u32 - 1));
    disk.check(&fs);
}

#[test]
fn directories_that_fill_in_turn_get_areas_after_a_few_files() {
    // With many directories in one group, the first interruption is long enough to show it.
    for (shape, count, packed) in [("", 3, 4), ("", 40, 1), (SMALL_GROUPS, 40, 6)] {
        let disk = Disk::new(shape, 16);
        let (fs, mut root) = open(&disk);
        // They start where the root's area, which has room for a few, has none.
        let mut top = fs.dir(&mut root, "top");
        copy_tree(&fs, &mut top, 0, &mut Vec::new());
        let mut parent = fs.dir(&mut top, "parent");
        let mut owners = BTreeMap::<_, BTreeSet<Ino>>::new();
        for (dir, files) in fill_in_turn(&fs, &mut parent, count, 30) {
            for file in &files[packed..] {
                owners
                    .entry(fs.area_of(file))
                    .or_default()
                    .insert(dir.ino());
            }
        }
        let shared = owners.values().filter(|dirs| dirs.len() > 1).count();
        assert!(shared <= count.div_ceil(8), "{count}: {owners:?}");
        assert!(owners.len() <= 3 * count, "{count}: {owners:?}");
        disk.check(&fs);
    }
}
