// SPDX-License-Identifier: GPL-2.0

//! Directories grow, shrink and are read ahead.

use std::fs;

use kinfs_core::engine::dir::{self, Cookies};
use kinfs_core::engine::Error;
use kinfs_core::ondisk::Ino;
use kinfs_tests::{Disk, Rng};

use crate::support::*;

/// Adds and removes `pool` at random, first mostly adding and then mostly removing.
fn churn(fs: &Fs, rng: &mut Rng, pool: &[Name]) -> Ino {
    let (dir, file) = fs.dir_and_file();
    let mut model = Names::new();
    for adds_in_ten in [9, 1, 7] {
        for _ in 0..2 * pool.len() {
            let name = &pool[rng.below(pool.len())];
            assert_eq!(fs.lookup(dir, name), model.get(name).copied());
            if rng.below(10) < adds_in_ten {
                let expected = model
                    .insert(name.clone(), file)
                    .map_or(Ok(()), |_| Err(Error::Exists));
                assert_eq!(fs.link(dir, name, file), expected);
            } else if model.remove(name).is_some() {
                fs.remove(dir, name).unwrap();
            }
        }
        fs.expect(dir, &model);
        fs.check();
    }
    let mut left: Vec<Name> = model.into_keys().collect();
    shuffle(rng, &mut left);
    left.iter().for_each(|name| fs.remove(dir, name).unwrap());
    fs.expect(dir, &Names::new());
    fs.check();
    dir
}

#[test]
fn every_hash_and_format_follows_the_model() {
    let volumes = [
        ("-b 1024", "half_md4"),
        ("-b 1024 -O ^metadata_csum,^metadata_csum_seed", "tea"),
        ("-b 1024 -O ^filetype", "legacy"),
        ("-b 4096", "half_md4"),
    ];
    for (seed, (options, hash)) in (0..).zip(volumes) {
        let (fs, mut rng) = (Fs::with_hash(options, hash), Rng(seed));
        let pool = names(&mut rng, 1200, 1, 255);
        let dir = churn(&fs, &mut rng, &pool);
        assert_eq!((fs.blocks(dir), fs.levels(dir)), (1, 0), "{options}");
    }
}

#[test]
fn linear_directories_follow_the_model() {
    let (fs, mut rng) = (Fs::new("-b 1024 -O ^dir_index", 16), Rng(5));
    let pool = names(&mut rng, 300, 1, 255);
    churn(&fs, &mut rng, &pool);
}

#[test]
fn a_linear_directory_gives_back_its_end() {
    let fs = Fs::new("-b 1024 -O ^dir_index", 16);
    let ((dir, file), pool) = (fs.dir_and_file(), names(&mut Rng(6), 60, 255, 255));
    fs.link_all(dir, &pool, file);
    assert_eq!(fs.blocks(dir), 20);
    pool.iter()
        .rev()
        .for_each(|name| fs.remove(dir, name).unwrap());
    assert_eq!(fs.blocks(dir), 1);
    fs.check();
}

#[test]
fn equal_hashes_run_across_leaves() {
    let (fs, mut rng) = (Fs::with_hash("-b 1024", "tea"), Rng(7));
    let mut pool = names(&mut rng, 200, 1, 255);
    pool.extend((0..20).flat_map(|locality| colliding(locality, 1 + 4 * usize::from(locality))));
    let dir = churn(&fs, &mut rng, &pool);
    assert_eq!(fs.blocks(dir), 1);
}

#[test]
fn three_levels_come_and_go() {
    let (fs, mut rng) = (Fs::new("-b 1024 -O large_dir", 64), Rng(8));
    let (dir, file) = fs.dir_and_file();
    let (before, mut pool) = (fs.free(), names(&mut rng, 40_000, 255, 255));
    fs.link_all(dir, &pool, file);
    assert_eq!(fs.levels(dir), 3);
    fs.expect(dir, &all_naming(&pool, file));
    fs.check();

    shuffle(&mut rng, &mut pool);
    for left in [5000, 100, 10, 0] {
        pool.drain(left..)
            .for_each(|name| fs.remove(dir, &name).unwrap());
        fs.expect(dir, &all_naming(&pool, file));
        fs.check();
    }
    assert_eq!((fs.blocks(dir), fs.free()), (1, before));
}

#[test]
fn a_full_index_refuses_without_large_dir() {
    let fs = Fs::new("-b 1024", 64);
    let ((dir, file), pool) = (fs.dir_and_file(), names(&mut Rng(9), 40_000, 255, 255));
    let added = pool
        .iter()
        .position(|name| fs.link(dir, name, file).is_err())
        .unwrap();
    assert_eq!(fs.link(dir, &pool[added], file), Err(Error::NoSpace));
    assert_eq!(fs.levels(dir), 2);
    assert!(fs.free().0 > 1000);
    fs.expect(dir, &all_naming(&pool[..added], file));
}

#[test]
fn a_large_directory_is_read_in_few_requests_and_gives_its_blocks_back() {
    let fs = Fs::new("", 64);
    let ((dir, file), pool) = (fs.dir_and_file(), names(&mut Rng(10), 50_000, 20, 20));
    let before = fs.free();
    fs.link_all(dir, &pool, file);
    let (size, disk) = (fs.blocks(dir) * 4096, fs.unmount());

    let fs = Fs::mount(disk);
    let inode = fs.inode(dir);
    fs.vol.store().take_traffic();
    assert_eq!(dir::lookup(&fs.vol, &inode, &pool[0]), Ok(Some(file)));
    let traffic = fs.vol.store().take_traffic();
    assert!(traffic.bytes_read <= (256 + 16) << 10, "{traffic:?}");

    let fs = Fs::mount(fs.unmount());
    fs.inode(dir);
    fs.vol.store().take_traffic();
    let listed = Cursor::new(dir, Cookies::Wide)
        .read(&fs, usize::MAX)
        .unwrap();
    let traffic = fs.vol.store().take_traffic();
    assert_eq!(listed.len(), pool.len() + 2);
    assert!(traffic.reads <= (size >> 20) + 3, "{traffic:?} for {size}");

    listed[2..]
        .iter()
        .for_each(|(name, _)| fs.remove(dir, name).unwrap());
    assert_eq!((fs.blocks(dir), fs.free()), (1, before));
}

/// A volume whose directory `d` mke2fs has filled, which makes it linear.
fn populated(count: usize) -> (Disk, Vec<Name>) {
    let disk = Disk::blank(16);
    let folder = disk.folder().join("tree/d");
    fs::create_dir_all(&folder).unwrap();
    let pool: Vec<String> = (0..count).map(|index| format!("é{index:0>120}")).collect();
    pool.iter()
        .for_each(|name| fs::write(folder.join(name), "").unwrap());
    disk.mkfs("-b 1024 -N 2048 -d tree");
    (disk, pool.into_iter().map(String::into_bytes).collect())
}

/// Checks that `d` has `pool`, adds to it, and empties it.
fn take_over(fs: &Fs, pool: &[Name], levels: u8) -> Ino {
    let dir = fs.lookup(Ino::ROOT, b"d").unwrap();
    let mut model = fs.list(dir);
    assert!(model.keys().eq(pool));
    for name in names(&mut Rng(11), 200, 1, 255) {
        model.insert(name.clone(), fs.make(dir, &name, FILE, None).unwrap());
    }
    fs.expect(dir, &model);
    assert_eq!(fs.levels(dir), levels);
    fs.check();
    model.keys().for_each(|name| fs.remove(dir, name).unwrap());
    fs.expect(dir, &Names::new());
    fs.check();
    dir
}

#[test]
fn a_long_linear_directory_stays_linear() {
    let (disk, pool) = populated(200);
    let fs = Fs::mount(disk);
    assert!(fs.blocks(take_over(&fs, &pool, 0)) >= 2);
}

#[test]
fn an_index_made_by_e2fsck_keeps_its_hash() {
    let (disk, pool) = populated(1000);
    disk.debugfs("ssv def_hash_version tea\nssv flags 2");
    assert!(disk.run("e2fsck", "-fyD image").0 <= 1);
    disk.debugfs("ssv def_hash_version half_md4");
    let fs = Fs::mount(disk);
    let dir = take_over(&fs, &pool, 2);
    assert_eq!((fs.blocks(dir), fs.levels(dir)), (2, 1));
}

#[test]
fn holes_in_a_linear_directory_are_skipped() {
    let (disk, _) = populated(200);
    let fs = Fs::mount(disk);
    let dir = fs.lookup(Ino::ROOT, b"d").unwrap();
    let mut listed = Cursor::new(dir, Cookies::Wide)
        .read(&fs, usize::MAX)
        .unwrap();
    let disk = fs.unmount();
    disk.debugfs("punch d 2 4");

    // A block holds seven of these names, and the first one `.` and `..` too.
    let fs = Fs::mount(disk);
    let lost: Vec<_> = listed.drain(2 + 2 * 7..2 + 5 * 7).collect();
    fs.expect(dir, &listed.into_iter().skip(2).collect());
    assert_eq!(fs.lookup(dir, &lost[0].0), None);
}

#[test]
fn a_neighbour_is_never_a_directory() {
    let fs = Fs::new("", 16);
    let (dir, file) = fs.dir_and_file();
    let neighbour = || dir::neighbour(&fs.vol, &fs.inode(dir), b"new").unwrap();
    fs.make(dir, b"sub", DIR, None).unwrap();
    assert_eq!(neighbour(), None);
    fs.link_all(dir, &names(&mut Rng(12), 1000, 8, 8), file);
    assert_eq!(neighbour(), Some(file));
}
