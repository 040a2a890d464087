// SPDX-License-Identifier: GPL-2.0

//! Volumes that have one of everything in their tail, and what must survive a resize.

use std::fs::{self, File};
use std::ops::ControlFlow;
use std::os::unix::fs::FileExt;

use kinfs_core::engine::alloc::rules::{Rule, Writers};
use kinfs_core::engine::map::{self, Item};
use kinfs_core::engine::resize::{self, Plan, Refusal, Stop};
use kinfs_core::ondisk::superblock::Superblock;
use kinfs_core::ondisk::{Block, BlockRange, FileBlock, Group, Ino};
pub use kinfs_tests::tree::*;
use kinfs_tests::Disk;
pub use kinfs_tests::Manifest;

use crate::host::{Bench, Killed};

/// Groups of 1 MiB with 32 inodes, and 16 of them to a descriptor block.
pub const SMALL: &str = "-b 1024 -g 1024 -i 32768 -J size=1,location=600 -G 4";

/// A volume of `mib` MiB on a device of `device_mib` MiB that is full of garbage.
pub fn format(options: &str, mib: u64, device_mib: u64) -> Disk {
    let disk = Disk::blank(0);
    let garbage = |mib: u64| vec![0xa5; (mib as usize) << 20];
    fs::write(disk.path(), garbage(mib)).unwrap();
    disk.mkfs(&format!("{options} -E nodiscard,lazy_itable_init=1"));
    let file = File::options().write(true).open(disk.path()).unwrap();
    file.write_all_at(&garbage(device_mib - mib), mib << 20)
        .unwrap();
    disk
}

pub fn runs(fs: &Fs, ino: Ino) -> Vec<BlockRange> {
    let (inode, mut runs) = (fs.load_inode(ino).unwrap(), Vec::new());
    let listed = map::for_each(fs, &inode, FileBlock(0)..FileBlock::END, |item| {
        if let Item::Extent(extent) = item {
            runs.push(extent.range());
        }
        Ok(ControlFlow::Continue(()))
    });
    listed.map(|()| runs).unwrap()
}

pub fn journal_runs(fs: &Fs) -> Vec<BlockRange> {
    let ino = fs.superblock(Superblock::journal_ino).unwrap();
    ino.map_or(Vec::new(), |ino| runs(fs, ino))
}

/// Makes the journal a system zone, as a mount does.
pub fn protect_journal(fs: &mut Fs) {
    (journal_runs(fs).into_iter()).for_each(|run| fs.protect(run).unwrap());
}

pub fn bench<'a>(disk: &Disk, fs: &'a Fs) -> Bench<'a> {
    Bench::new(
        fs,
        fs::metadata(disk.path()).unwrap().len() >> fs.geometry().block_bits(),
    )
}

/// Resizes, and requires that e2fsck is content and that a mount would count as `fs` does.
pub fn resize(disk: &Disk, fs: &Fs, size: u64) -> Plan {
    let plan = resize::run(&bench(disk, fs), size).unwrap();
    assert_eq!(fs.geometry().block_count(), plan.size);
    assert!(!fs.store().would_replay(BlockRange::new(Block(0), 1 << 17)));
    check(disk, fs);
    plan
}

pub fn check(disk: &Disk, fs: &Fs) {
    disk.check(fs);
    assert_eq!(*fs.rules().list().unwrap(), []);
    let mut fresh = disk.open_read_only();
    if (journal_runs(fs).first()).is_some_and(|&run| fs.check_owned(run).is_err()) {
        protect_journal(&mut fresh);
    }
    assert_eq!(fs.usage(), fresh.usage());
    let (old, new) = (fs.geometry(), fresh.geometry());
    assert!(old
        .groups()
        .map(|group| old.base_parts(group))
        .eq(new.groups().map(|group| new.base_parts(group))));
}

pub fn refusal(result: Result<Plan, Stop<Killed>>) -> Refusal {
    match result {
        Err(Stop::Refused(refusal)) => refusal,
        other => panic!("{other:?}"),
    }
}

/// A copy of the device that ends where the volume does.
pub fn cut(disk: &Disk, fs: &Fs) -> Disk {
    let (copy, geometry) = (disk.copy(), fs.geometry());
    let file = File::options().write(true).open(copy.path()).unwrap();
    file.set_len(geometry.block_count() << geometry.block_bits())
        .unwrap();
    copy
}

/// Runs `work` while neither a block nor an inode is free before the group of the block `start`.
pub fn beyond(fs: &Fs, start: u64, work: impl FnOnce()) {
    let (geometry, mut fillers) = (fs.geometry(), Vec::new());
    let first = geometry.group_of(Block(start));
    fs.set_dir_reserve(Some(0));
    let (mut root, range) = (
        fs.load_inode(Ino::ROOT).unwrap(),
        BlockRange::new(Block(0), start),
    );
    while fillers
        .last()
        .is_none_or(|&ino| geometry.group_of_ino(ino) < first)
    {
        fillers.push(
            fs.transact(fs.inode_credits(), |tx| {
                tx.allocate_inode(&mut root, None, false)
            })
            .unwrap(),
        );
    }
    fs.rules()
        .add(
            Rule {
                range,
                is_mandatory: true,
                holder: None,
            },
            Writers::Drained,
        )
        .unwrap();
    work();
    fs.rules().clear(range).unwrap();
    for ino in fillers {
        fs.transact(fs.inode_credits(), |tx| tx.free_inode(ino, false))
            .unwrap();
    }
    fs.set_dir_reserve(Some(16));
}

/// Requires that the last backup describes the same groups as the primary superblock.
pub fn check_backup(disk: &Disk, fs: &Fs) {
    let geometry = fs.geometry();
    // Groups that a growth gave meta_bg have no copy of the table that the earlier ones use.
    let is_whole = |group| geometry.is_in_meta_group(group) == geometry.is_in_meta_group(Group(0));
    let backups = geometry.groups().skip(1);
    let Some(group) =
        (backups.filter(|&group| geometry.has_super(group) && is_whole(group))).last()
    else {
        return;
    };
    let start = geometry.group_range(group).start;
    let dump = |from: String| {
        let (status, text) = disk.run("dumpe2fs", &format!("{from} -g image"));
        assert_eq!(status, 0, "{text}");
        // The places of the group, and of its bitmaps and table.
        let places = |line: &str| {
            line.split(':')
                .enumerate()
                .filter(|(at, _)| ![2, 3].contains(at))
                .map(|(_, word)| word.to_string())
                .collect::<Vec<_>>()
        };
        text.lines().map(places).collect::<Vec<_>>()
    };
    let from = format!(
        "-o superblock={start} -o blocksize={}",
        geometry.block_size()
    );
    let (backup, primary) = (dump(from), dump(String::new()));
    assert_eq!(backup.len(), primary.len(), "the backup in group {group}");
    for (found, wanted) in backup.iter().zip(&primary) {
        assert_eq!(found, wanted, "the backup in group {group}");
    }
}

/// Puts the two bitmaps and the inode table of `group` at the free block `start`, as resize2fs might.
pub fn misplace_tables(disk: &Disk, group: u32, mut start: u64) {
    let fs = disk.open_read_only();
    let (geometry, mut script) = (fs.geometry(), String::new());
    let file = File::options().write(true).open(disk.path()).unwrap();
    let places = fs.group(Group(group)).unwrap().metadata(geometry);
    for (old, field) in places
        .iter()
        .zip(["block_bitmap", "inode_bitmap", "inode_table"])
    {
        let mut bytes = vec![0; old.len as usize * geometry.block_size()];
        fs.store().read_data(old.start, &mut bytes).unwrap();
        (file.write_all_at(&bytes, start << geometry.block_bits())).unwrap();
        script += &format!("set_bg {group} {field} {start}\n");
        start += old.len;
    }
    disk.debugfs(&format!("{script}set_bg {group} checksum calc\n"));
    disk.run("e2fsck", "-fy image");
    disk.fsck();
}
