// SPDX-License-Identifier: GPL-2.0

//! Inodes that somebody holds while a shrink renumbers them.

use std::collections::BTreeSet;

use kinfs_core::engine::file::delete;
use kinfs_core::engine::resize::{self, Host};
use kinfs_core::engine::{namespace, orphans, Error, Store};
use kinfs_core::ondisk::Ino;

use crate::support::*;

#[test]
fn every_kind_moves_twice_and_shows_its_first_number() {
    for options in [
        "",
        "-O inline_data",
        "-O ^metadata_csum,^metadata_csum_seed",
    ] {
        let disk = format(&format!("{SMALL} {options}"), 20, 20);
        let fs = disk.open();
        beyond(&fs, 16_000, || populate(&fs, "tail"));
        let (before, host) = (Manifest::of(&fs), bench(&disk, &fs));
        let paths = before
            .0
            .keys()
            .filter_map(|path| path.strip_prefix("/tail/"));
        let paths = paths
            .map(|path| format!("tail/{path}"))
            .chain(["tail".into()]);
        let first: Vec<_> = paths.map(|path| (find(&fs, &path), path)).collect();
        let inos: BTreeSet<_> = first.iter().map(|(ino, _)| *ino).collect();
        let _held: Vec<_> = inos.iter().map(|&ino| host.open(ino)).collect();

        beyond(&fs, 10_000, || _ = resize::run(&host, 14_337).unwrap());
        let between = find(&fs, "tail");
        resize::run(&host, 8193).unwrap();
        check(&disk, &fs);
        before.expect(&fs);
        assert_eq!(fs.aliases().shown(between), between);
        for (old, path) in first {
            let new = find(&fs, &path);
            assert!(new != old && new != between, "{path}");
            assert_eq!(fs.aliases().shown(new), old, "{path}");
        }
    }
}

#[test]
fn deleted_ones_stay_orphans() {
    for options in ["", "-O ^orphan_file"] {
        let disk = format(&format!("{SMALL} {options}"), 20, 20);
        let fs = disk.open();
        let (host, empty) = (bench(&disk, &fs), fs.usage());
        orphans::begin_writing(&fs).unwrap();
        let kinds = [("first", FILE), ("dir", DIR), ("last", FILE)];
        beyond(&fs, 16_000, || {
            let made = kinds.map(|(name, mode)| make(&fs, Ino::ROOT, name, mode, None));
            fill(&fs, made[0], 0..300, false);
        });
        let held = kinds.map(|(name, mode)| {
            let (inode, mut root) = (
                host.open(find(&fs, name)),
                fs.load_inode(Ino::ROOT).unwrap(),
            );
            let remove = if mode == DIR {
                namespace::rmdir
            } else {
                namespace::unlink
            };
            let removed = fs.transact(namespace::unlink_credits(&fs), |tx| {
                host.write(&inode, |inode| {
                    remove(tx, &mut root, name.as_bytes(), inode, NOW)
                })
            });
            removed.map(|()| inode).unwrap()
        });
        assert_eq!(resize::run(&host, 8193).unwrap().inodes, 3);

        let crashed = disk.copy();
        let (_, text) = crashed.run("e2fsck", "-p image");
        assert_eq!(text.matches("Clearing orphaned inode").count(), 3, "{text}");
        crashed.fsck();

        for inode in &held {
            let inode = &mut inode.open.take().unwrap();
            let credits = delete::credits(&fs);
            while !(fs.transact(credits, |tx| delete::step(tx, inode, NOW.seconds))).unwrap() {}
        }
        fs.store().commit_all().unwrap();
        orphans::end_writing(&fs, |_| {}).unwrap();
        resize(&disk, &fs, 20 << 10);
        assert_eq!(fs.usage().free_inodes, empty.free_inodes);
    }
}

#[test]
fn no_new_inode_gets_a_number_that_is_still_shown() {
    let disk = format(SMALL, 20, 20);
    let fs = disk.open();
    beyond(&fs, 16_000, || populate(&fs, "tail"));
    let host = bench(&disk, &fs);
    let paths = ["tail", "tail/a", "tail/sparse"];
    let shown = paths.map(|path| find(&fs, path));
    let held = shown.map(|ino| host.open(ino));
    resize::run(&host, 8193).unwrap();
    resize::run(&host, 20 << 10).unwrap();

    let take_all = || {
        let (mut root, mut taken) = (fs.load_inode(Ino::ROOT).unwrap(), Vec::new());
        loop {
            match fs.transact(fs.inode_credits(), |tx| {
                tx.allocate_inode(&mut root, None, false)
            }) {
                Err(Error::NoSpace) => return taken,
                other => taken.push(other.unwrap()),
            }
        }
    };
    assert!(take_all().iter().all(|ino| !shown.contains(ino)));
    assert_eq!(fs.usage().free_inodes, 3);
    for (inode, alias) in held.iter().zip(shown) {
        fs.aliases().remove(inode.ino.get(), alias);
    }
    assert_eq!(BTreeSet::from_iter(take_all()), BTreeSet::from(shown));
}
