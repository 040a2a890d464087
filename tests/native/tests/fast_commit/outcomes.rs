// SPDX-License-Identifier: GPL-2.0

//! What a replay makes of a log.

use kinfs_core::engine::alloc::block_group::BlockGroup;
use kinfs_core::engine::alloc::fences::Reach;
use kinfs_core::engine::inode::Record;
use kinfs_core::engine::map::{self, Extent, Mapping};
use kinfs_core::engine::{orphans, Credits};
use kinfs_core::ondisk::extent::empty_root;
use kinfs_core::ondisk::inode::flags;
use kinfs_core::ondisk::{BlockRange, FileBlock, Ino};
use kinfs_tests::tree::{self, Fs, DIR, FILE, NOW};

use crate::log::{Log, CREAT, LINK, UNLINK};
use crate::support::{mkfs, promised, Crashed};
use crate::writer::{crash, fields};

const ROOT: Ino = Ino::ROOT;

/// The slot of a new inode, `blocks` long.
pub fn new_slot(fs: &Fs, mode: u16, blocks: u64) -> Vec<u8> {
    let record = Record {
        links: 1,
        size: blocks << fs.geometry().block_bits(),
        flags: flags::EXTENTS,
        i_block: empty_root(),
        ..Record::new(fs.geometry(), mode, 1234, NOW)
    };
    slot_of(fs, &record)
}

fn slot_of(fs: &Fs, record: &Record) -> Vec<u8> {
    let mut slot = vec![0; fs.geometry().inode_size()];
    record.encode_fields(fs.geometry(), &mut slot).unwrap();
    slot
}

pub fn extent(logical: u32, blocks: BlockRange) -> Extent {
    Extent {
        logical: FileBlock(logical),
        start: blocks.start,
        len: blocks.len as u32,
        unwritten: false,
    }
}

pub fn mapped(fs: &Fs, ino: Ino, block: u32) -> Option<Extent> {
    match map::lookup(fs, &fs.load_inode(ino).unwrap(), FileBlock(block)).unwrap() {
        Mapping::Mapped(extent) => Some(extent),
        Mapping::Hole { .. } => None,
    }
}

pub fn file(fs: &Fs, name: &str, blocks: u32) -> Ino {
    let ino = tree::make(fs, ROOT, name, FILE, None);
    tree::fill(fs, ino, 0..blocks, false);
    fs.store().checkpoint().unwrap();
    ino
}

fn free_runs(fs: &Fs) -> Vec<BlockRange> {
    let of_group = |group| {
        let locked = BlockGroup::lock(fs, group).unwrap();
        let runs = locked.runs(fs.geometry().group_range(group), Reach::Open);
        runs.collect::<Vec<_>>()
    };
    fs.geometry().groups().flat_map(of_group).collect()
}

#[test]
fn random_changes_come_back() {
    const KINDS: [&str; 6] = [
        "",
        "-b 1024",
        "-b 1024 -g 1024 -N 1024 -O ^flex_bg,^64bit",
        "-I 128 -O ^metadata_csum,^metadata_csum_seed,^orphan_file",
        "-O inline_data",
        "-b 2048 -O ^dir_index,^filetype",
    ];
    let seeds = std::env::var("FAST_COMMIT_SEEDS").map_or(24, |count| count.parse().unwrap());
    for (seed, options) in (0..seeds).zip(KINDS.iter().cycle()) {
        println!("seed {seed}: {options}");
        let (crashed, _, wanted) = crash(options, seed, 300);
        crashed.expect(&wanted);
    }
}

/// The names come first in the log, and the blocks that they need must be among the last free ones.
#[test]
fn a_file_keeps_its_blocks_on_a_full_volume() {
    let (disk, mut log) = (mkfs("-b 1024"), Log::default());
    let (fs, dir, big) = (disk.open(), Ino(100), Ino(101));
    let (linked, mut runs) = (file(&fs, "linked", 1), free_runs(&fs));
    runs.last_mut().unwrap().len -= 24;
    log.inode(dir, &new_slot(&fs, DIR, 1));
    log.name(CREAT, ROOT, "dir", dir);
    for number in 0..30 {
        log.name(LINK, dir, &format!("{number:200}"), linked);
    }
    let (mut at, mut extents) = (0, Vec::new());
    for run in runs {
        extents.push(extent(at, run));
        log.add_range(big, extent(at, run));
        at += run.len as u32 + 1;
    }
    log.inode(big, &new_slot(&fs, FILE, at.into()));
    log.name(CREAT, dir, "big", big).tail();
    let crashed = Crashed::new(disk, &log);
    let fs = crashed.recover();
    for extent in extents {
        assert_eq!(mapped(&fs, big, extent.logical.0), Some(extent));
    }
    assert_eq!(fs.load_inode(linked).unwrap().record.links, 31);
}

/// With `data=writeback`, ext4 hands out blocks before the commit that frees them.
#[test]
fn blocks_pass_from_file_to_file() {
    let (disk, mut log) = (mkfs(""), Log::default());
    let (fs, new) = (disk.open(), Ino(100));
    let [deleted, punched, cut] = ["deleted", "punched", "cut"].map(|name| file(&fs, name, 10));
    let mut orphan = fs.load_inode(cut).unwrap();
    orphan.record.size = 0;
    let orphaned = fs.transact(Credits::blocks(4), |tx| {
        orphans::add(tx, &mut orphan).and_then(|()| tx.store_inode(&mut orphan))
    });
    orphaned.and_then(|()| fs.store().checkpoint()).unwrap();
    let taken = [(deleted, 0), (punched, 4), (cut, 8)].map(|(ino, block)| {
        let start = mapped(&fs, ino, block).unwrap().start;
        extent(block, BlockRange::new(start, 2))
    });
    log.inode(new, &new_slot(&fs, FILE, 10));
    for extent in taken {
        log.add_range(new, extent);
    }
    log.name(CREAT, ROOT, "new", new);
    log.name(UNLINK, ROOT, "deleted", deleted);
    log.del_range(punched, 4, 2);
    log.inode(punched, &fields(&fs, punched)).tail();
    let crashed = Crashed::new(disk, &log);
    let fs = crashed.recover();
    for extent in taken {
        assert_eq!(mapped(&fs, new, extent.logical.0), Some(extent));
    }
    assert!(!fs.is_allocated(deleted).unwrap());
    assert_eq!([mapped(&fs, punched, 4), mapped(&fs, cut, 0)], [None; 2]);
}

/// A direct write makes its file an orphan until the new size is stored.
#[test]
fn an_orphan_that_has_grown_since_is_not_cut() {
    let (disk, mut log) = (mkfs(""), Log::default());
    let fs = disk.open();
    let (ino, wanted) = (file(&fs, "grown", 10), promised(&fs));
    log.inode(ino, &fields(&fs, ino)).tail();
    let mut orphan = fs.load_inode(ino).unwrap();
    orphan.record.size = 1;
    let orphaned = fs.transact(Credits::blocks(4), |tx| {
        orphans::add(tx, &mut orphan).and_then(|()| tx.store_inode(&mut orphan))
    });
    orphaned.and_then(|()| fs.store().checkpoint()).unwrap();
    Crashed::new(disk, &log).expect(&wanted);
}

#[test]
fn a_file_that_is_being_cut_loses_its_written_blocks_past_the_end() {
    let (disk, mut log) = (mkfs(""), Log::default());
    let fs = disk.open();
    let ino = file(&fs, "cut", 10);
    tree::fill(&fs, ino, 10..20, true);
    fs.store().checkpoint().unwrap();
    let record = fs.load_inode(ino).unwrap().record;
    log.inode(ino, &slot_of(&fs, &Record { size: 1, ..record }));
    let crashed = Crashed::new(disk, log.tail());
    let fs = crashed.recover();
    let lens = [0, 1, 10].map(|block| mapped(&fs, ino, block).map(|extent| extent.len));
    assert_eq!(lens, [Some(1), None, Some(10)]);
}

#[test]
fn a_new_generation_is_not_always_a_new_file() {
    let (disk, mut log) = (
        mkfs("-O ^metadata_csum,^metadata_csum_seed"),
        Log::default(),
    );
    let fs = disk.open();
    let (ino, generation) = (file(&fs, "old", 3), 5);
    let (record, blocks) = (fs.load_inode(ino).unwrap().record, mapped(&fs, ino, 0));
    let slot = slot_of(
        &fs,
        &Record {
            generation,
            ..record
        },
    );
    log.name(LINK, ROOT, "new", ino);
    log.name(UNLINK, ROOT, "old", ino).inode(ino, &slot).tail();
    let crashed = Crashed::new(disk, &log);
    let fs = crashed.recover();
    assert_eq!(mapped(&fs, tree::find(&fs, "new"), 0), blocks);
    assert!(fs.has_inode(ino, generation).unwrap());
}

#[test]
fn a_block_map_becomes_a_tree() {
    let (disk, mut log) = (mkfs("-b 1024 -O ^extent,^64bit"), Log::default());
    std::fs::write(disk.folder().join("data"), vec![7; 3_000_000]).unwrap();
    disk.debugfs("write data mapped\nfeature extent");
    let fs = disk.open();
    let (ino, free) = (tree::find(&fs, "mapped"), *free_runs(&fs).last().unwrap());
    let gained = extent(100, BlockRange::new(free.start, 5));
    let kept = mapped(&fs, ino, 2000).unwrap().start;
    log.del_range(ino, 20, 80).add_range(ino, gained);
    log.inode(ino, &fields(&fs, ino)).tail();
    let crashed = Crashed::new(disk, &log);
    let fs = crashed.recover();
    let found = [20, 100].map(|block| mapped(&fs, ino, block));
    assert_eq!(found, [None, Some(gained)]);
    assert_eq!(mapped(&fs, ino, 2000).unwrap().start, kept);
}

#[test]
fn a_file_without_its_directory_goes_to_lost_and_found() {
    let (disk, mut log) = (mkfs(""), Log::default());
    let [first, second, file] = [100, 101, 102].map(Ino);
    let [dir, regular] = [DIR, FILE].map(|mode| new_slot(&disk.open(), mode, 0));
    log.inode(file, &regular).name(CREAT, Ino(99), "f", file);
    log.inode(first, &dir).name(CREAT, second, "a", first);
    log.inode(second, &dir).name(CREAT, first, "b", second);
    let crashed = Crashed::new(disk, log.tail());
    let fs = crashed.recover();
    assert_eq!(tree::find(&fs, "lost+found/#102.1"), file);
    assert_eq!(tree::find(&fs, "lost+found/#100.3/b"), second);
}

#[test]
fn a_name_without_an_inode_is_left_out() {
    let (disk, mut log) = (mkfs(""), Log::default());
    let wanted = promised(&disk.open());
    log.name(LINK, ROOT, "renamed", Ino(100));
    log.name(UNLINK, ROOT, "created", Ino(100)).tail();
    Crashed::new(disk, &log).expect(&wanted);
}

/// ext4 makes an ordinary commit for these, but the format allows them.
#[test]
fn devices_and_short_links_come_back() {
    let (disk, mut log) = (mkfs(""), Log::default());
    let fs = disk.open();
    let link = tree::make(&fs, ROOT, "link", tree::LINK, Some(b"target"));
    let device = tree::make(&fs, ROOT, "device", 0o020600, None);
    let mut inode = fs.load_inode(device).unwrap();
    inode.record.set_device(300, 70_000);
    (fs.transact(Credits::blocks(1), |tx| tx.store_inode(&mut inode))).unwrap();
    for (name, ino) in [("link", link), ("device", device)] {
        log.inode(ino, &fields(&fs, ino));
        log.name(CREAT, ROOT, name, ino);
    }
    let crashed = Crashed::new(disk, log.tail());
    crashed.expect(&promised(&fs));
    let found = crashed.disk.open().load_inode(device).unwrap();
    assert_eq!(found.record.device(), (300, 70_000));
}
