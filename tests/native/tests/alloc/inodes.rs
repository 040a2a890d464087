// SPDX-License-Identifier: GPL-2.0

//! That the inode allocator is right, whatever the size of an area.

use std::collections::BTreeSet;

use kinfs_core::engine::alloc::inodes::FREE_CREDITS;
use kinfs_core::engine::Error;
use kinfs_core::image::set_cpu;
use kinfs_core::ondisk::{BlockRange, Flaw, Ino};
use kinfs_tests::{Disk, Rng};

use crate::support::{Fs, Node, DIR, FILE, SMALL_GROUPS};

/// A volume whose inode tables hold garbage wherever the format lets them.
fn over_garbage(options: &str) -> Disk {
    let disk = Disk::blank(8);
    std::fs::write(disk.path(), Rng(9).bytes(1 << 16).repeat(128)).unwrap();
    disk.mkfs(&format!("{options} -E nodiscard,lazy_itable_init=1"));
    disk
}

#[test]
fn every_inode_can_be_used_and_none_twice() {
    let groups = "-b 1024 -g 1024 -N 700 -O ^resize_inode -J size=1";
    let variants = [
        (groups.to_owned(), 16),
        (format!("{groups} -O ^flex_bg"), 0),
        (format!("{groups} -I 128"), 5),
        (
            format!("{groups} -O ^metadata_csum,^metadata_csum_seed,uninit_bg"),
            1024,
        ),
        (
            format!("{groups} -O ^metadata_csum,^metadata_csum_seed,^uninit_bg"),
            2,
        ),
        ("-g 512 -N 700 -O ^resize_inode".into(), 24),
    ];
    let both = |(options, size): (String, u32)| [(options.clone(), Some(size)), (options, None)];
    for (seed, (options, reserve)) in (0..).zip(variants.into_iter().flat_map(both)) {
        let (mut rng, disk) = (Rng(seed), over_garbage(&options));
        let (mut fs, root) = Fs::open(&disk);
        fs.set_dir_reserve(reserve);
        let empty = fs.usage().free_inodes;
        // Each directory with its parent's place here and its files.
        let mut dirs: Vec<Option<(Node, usize, Vec<Node>)>> = vec![Some((root, 0, Vec::new()))];
        let (mut used, mut refusals) = (BTreeSet::new(), 0);
        for round in 0..5000 {
            set_cpu(rng.below(3) as u32);
            let mut live = std::iter::repeat_with(|| rng.below(dirs.len()));
            let place = live.find(|&place| dirs[place].is_some()).unwrap();
            let has_subdirs = dirs.iter().skip(1).flatten().any(|dir| dir.1 == place);
            let (dir, parent, files) = dirs[place].as_mut().unwrap();
            if rng.below(10) >= [1, 9][round / 1250 % 2] {
                let mode = if rng.one_in(12) { DIR } else { FILE };
                match fs.make(dir, round, mode) {
                    Ok(node) => {
                        assert!(used.insert(node.ino()), "{} is in use", node.ino());
                        match mode {
                            DIR => dirs.push(Some((node, place, Vec::new()))),
                            _ => files.push(node),
                        }
                    }
                    Err(error) => {
                        assert_eq!((error, used.len() as u64), (Error::NoSpace, empty));
                        refusals += 1;
                    }
                }
            } else if !files.is_empty() {
                let file = files.swap_remove(rng.below(files.len()));
                used.remove(&file.ino());
                fs.remove(dir, file);
            } else if place != 0 && !has_subdirs {
                let parent = *parent;
                let (dir, ..) = dirs[place].take().unwrap();
                used.remove(&dir.ino());
                fs.remove(&mut dirs[parent].as_mut().unwrap().0, dir);
            }
            assert_eq!(fs.usage().free_inodes, empty - used.len() as u64);
            if round < 300 && round % 100 == 20 || round % 1250 == 1249 {
                disk.check(&fs);
            }
            if round == 2499 {
                fs = Fs::open(&disk).0;
                fs.set_dir_reserve(reserve.map(|size| size + 7));
                for (dir, ..) in dirs.iter_mut().flatten() {
                    *dir = fs.load(dir.ino(), &dir.name);
                }
            }
        }
        assert!(refusals > 0, "seed {seed} never used the last inode");
    }
}

#[test]
fn an_unreadable_bitmap_takes_only_its_own_inodes_out_of_use() {
    let disk = Disk::new(SMALL_GROUPS, 16);
    let (fs, mut root) = Fs::open(&disk);
    let (group, before) = (fs.group_of(&root), fs.usage());
    let lost = fs.descriptor(group).unwrap().fields.free_inodes;
    let bitmap = fs.group(group).unwrap().inode_bitmap();
    fs.store().fail_reads(BlockRange::new(bitmap, 1));
    let file = fs.file(&mut root, "file");
    assert_ne!(fs.group_of(&file), group);
    let usage = fs.usage();
    assert_eq!(usage.free_blocks, before.free_blocks);
    assert_eq!(usage.free_inodes, before.free_inodes - u64::from(lost) - 1);
    let dir = fs.dir(&mut root, "dir");
    assert_ne!(fs.group_of(&dir), group);
    let reported = fs.store().take_damage();
    let reported: Vec<_> = reported.iter().map(|it| (it.block, it.flaw)).collect();
    assert_eq!(reported, [(bitmap, Flaw::Unreadable)]);
    disk.check(&fs);
}

#[test]
fn freeing_what_is_free_or_reserved_is_damage() {
    let disk = Disk::new(SMALL_GROUPS, 16);
    let (fs, _) = Fs::open(&disk);
    let wrong = [0, 2, 8, 2049, u32::MAX].map(|ino| (ino, Flaw::InodeNumber));
    for (ino, flaw) in wrong
        .into_iter()
        .chain([100, 2048].map(|ino| (ino, Flaw::FreedTwice)))
    {
        let freed = fs.transact(FREE_CREDITS, |tx| tx.free_inode(Ino(ino), false));
        assert!(
            matches!(freed, Err(Error::Damaged(damage)) if damage.flaw == flaw),
            "{ino}"
        );
    }
}
