// SPDX-License-Identifier: GPL-2.0

//! Volumes that have one of everything in their tail, and what must survive a resize.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::ops::ControlFlow;
use std::os::unix::fs::FileExt;

use kinfs_core::engine::alloc::rules::{Rule, Writers};
use kinfs_core::engine::dir::{self, Cookies, Listing};
use kinfs_core::engine::inode::Record;
use kinfs_core::engine::map::{self, Item};
use kinfs_core::engine::resize::{self, Plan, Refusal, Stop};
use kinfs_core::engine::xattr::{
    self,
    namespace::{SYSTEM, USER},
    Expect,
};
use kinfs_core::engine::{data, delete, namespace, Inode, Volume};
use kinfs_core::image::Image;
use kinfs_core::ondisk::inode::{FileType, Timestamp};
use kinfs_core::ondisk::{Block, BlockRange, FileBlock, Group, Ino};
use kinfs_tests::Disk;

use crate::host::{Bench, Killed};

pub const NOW: Timestamp = Timestamp {
    seconds: 1_700_000_000,
    nanos: 7,
};
pub const FILE: u16 = 0o100644;
pub const DIR: u16 = 0o040755;
const LINK: u16 = 0o120777;
const PIPE: u16 = 0o010600;

/// Groups of 1 MiB with 32 inodes, and 16 of them to a descriptor block.
pub const SMALL: &str = "-b 1024 -g 1024 -i 32768 -J size=1,location=600 -G 4";

pub type Fs = Volume<Image>;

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
    assert_eq!(*fs.rules().unwrap(), []);
    let fresh = disk.open_read_only();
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

pub fn make(fs: &Fs, dir: Ino, name: &str, mode: u16, target: Option<&[u8]>) -> Ino {
    let mut dir = fs.load_inode(dir).unwrap();
    let made = fs.transact_with_retry(namespace::create_credits(fs), |tx| {
        let record = Record::new(fs.geometry(), mode, 77, NOW);
        namespace::create(tx, &mut dir, Some(name.as_bytes()), record, target, NOW)
    });
    made.unwrap().ino
}

pub fn link(fs: &Fs, dir: Ino, name: &str, ino: Ino) {
    let [mut dir, mut inode] = [dir, ino].map(|ino| fs.load_inode(ino).unwrap());
    let linked = fs.transact_with_retry(namespace::link_credits(fs), |tx| {
        namespace::link(tx, &mut dir, name.as_bytes(), &mut inode, NOW)
    });
    linked.unwrap();
}

pub fn find(fs: &Fs, path: &str) -> Ino {
    path.split('/').fold(Ino::ROOT, |dir, name| {
        dir::lookup(fs, &fs.load_inode(dir).unwrap(), name.as_bytes())
            .unwrap()
            .unwrap()
    })
}

pub fn remove(fs: &Fs, name: &str) {
    let [mut dir, mut inode] = [Ino::ROOT, find(fs, name)].map(|ino| fs.load_inode(ino).unwrap());
    let removed = fs.transact(namespace::unlink_credits(fs), |tx| {
        namespace::unlink(tx, &mut dir, name.as_bytes(), &mut inode, NOW)
    });
    removed.unwrap();
    while !(fs.transact(delete::credits(fs), |tx| {
        delete::step(tx, &mut inode, NOW.seconds)
    }))
    .unwrap()
    {}
}

/// Gives `blocks` of a file a place, and contents that no other block has unless `is_unwritten`.
pub fn fill(fs: &Fs, ino: Ino, blocks: std::ops::Range<u32>, is_unwritten: bool) {
    let (mut inode, bits) = (fs.load_inode(ino).unwrap(), fs.geometry().block_bits());
    let (range, credits) = (
        FileBlock(blocks.start)..FileBlock(blocks.end),
        data::credits(fs),
    );
    let mut at = range.start;
    while at < range.end {
        at = (fs.transact_with_retry(credits, |tx| {
            data::allocate(tx, &mut inode, at..range.end, true)
        }))
        .unwrap();
    }
    data::forget(fs, &mut inode);
    if is_unwritten {
        return;
    }
    let written = map::for_each(fs, &inode, range, |item| {
        if let Item::Extent(extent) = item {
            let block = |block: Block| block.0.to_le_bytes().repeat(1 << (bits - 3));
            let bytes: Vec<_> = extent.range().blocks().map(block).collect();
            fs.store().write_data(extent.start, &bytes.concat())?;
        }
        Ok(ControlFlow::Continue(()))
    });
    written.unwrap();
    let mut bytes = u64::from(blocks.start) << bits..u64::from(blocks.end) << bits;
    while !bytes.is_empty() {
        bytes.start = (fs.transact_with_retry(credits, |tx| {
            data::mark_written(tx, &mut inode, bytes.clone())
        }))
        .unwrap();
    }
}

pub fn set_xattr(fs: &Fs, ino: Ino, name: &str, value: &[u8]) {
    let mut inode = fs.load_inode(ino).unwrap();
    let set = fs.transact_with_retry(xattr::SET_CREDITS, |tx| {
        xattr::set(
            tx,
            &mut inode,
            USER,
            name.as_bytes(),
            Some(value),
            Expect::Any,
        )?;
        tx.store_inode(&mut inode)
    });
    set.unwrap();
}

/// Runs `work` while neither a block nor an inode is free before the group of the block `start`.
pub fn beyond(fs: &Fs, start: u64, work: impl FnOnce()) {
    let (geometry, mut fillers) = (fs.geometry(), Vec::new());
    let first = geometry.group_of(Block(start));
    fs.set_dir_reserve(0);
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
    fs.add_rule(
        Rule {
            range,
            is_mandatory: true,
            holder: None,
        },
        Writers::Drained,
    )
    .unwrap();
    work();
    fs.clear_rules(range).unwrap();
    for ino in fillers {
        fs.transact(fs.inode_credits(), |tx| tx.free_inode(ino, false))
            .unwrap();
    }
    fs.set_dir_reserve(16);
}

/// Makes the directory `name`, with every kind of inode and of block in it.
pub fn populate(fs: &Fs, name: &str) {
    let top = make(fs, Ino::ROOT, name, DIR, None);
    let nested = make(fs, make(fs, top, "a", DIR, None), "b", DIR, None);
    let file = |dir, name: &str, blocks| {
        let ino = make(fs, dir, name, FILE, None);
        fill(fs, ino, 0..blocks, false);
        ino
    };
    file(nested, "long", 250);
    let linked = file(top, "linked", 3);
    link(fs, nested, "again", linked);
    link(fs, Ino::ROOT, &format!("{name}-linked"), linked);

    let sparse = make(fs, top, "sparse", FILE, None);
    (0..100).for_each(|index| fill(fs, sparse, 2 * index..2 * index + 1, index % 3 == 0));
    fill(fs, file(top, "ahead", 2), 2..40, true);

    let indexed = make(fs, top, "indexed", DIR, None);
    let other = file(indexed, "other", 1);
    (0..60).for_each(|index| link(fs, indexed, &format!("{index:0200}"), other));
    make(fs, indexed, "under", DIR, None);

    make(fs, top, "short", LINK, Some(b"linked"));
    make(fs, top, "slow", LINK, Some(&[b'x'; 300]));
    let pipe = make(fs, top, "pipe", PIPE, None);
    for ino in [top, linked, pipe] {
        set_xattr(fs, ino, "near", b"in the inode");
        set_xattr(fs, ino, "far", &[ino.0 as u8; 500]);
    }
}

/// For each path, all that a program can see of it, and the first path of the same inode.
#[derive(PartialEq)]
pub struct Manifest(pub BTreeMap<String, (Record, String, Vec<u8>)>);

impl Manifest {
    pub fn of(fs: &Fs) -> Self {
        let (mut all, mut first_paths) = (BTreeMap::new(), BTreeMap::new());
        let mut waiting = BTreeMap::from([(String::new(), Ino::ROOT)]);
        while let Some((path, ino)) = waiting.pop_first() {
            let inode = fs.load_inode(ino).unwrap();
            let (mut listing, mut position) = (Listing::default(), 0);
            while inode.record.is_dir() {
                listing.fill(fs, &inode, position, Cookies::Wide).unwrap();
                if listing.is_empty() {
                    break;
                }
                for entry in listing.entries() {
                    position = entry.next;
                    if dir::check_name(entry.name).is_ok() {
                        waiting.insert(format!("{path}/{}", entry.name.escape_ascii()), entry.ino);
                    }
                }
            }
            let blank = Record::default();
            let (root, xattr_block, sectors, generation, flags) = (blank.root, None, 0, 0, 0);
            let record = Record {
                root,
                xattr_block,
                sectors,
                generation,
                flags,
                ..inode.record
            };
            let first = first_paths.entry(ino).or_insert(path.clone()).clone();
            all.insert(path, (record, first, contents(fs, &inode)));
        }
        Self(all)
    }

    pub fn expect(&self, fs: &Fs) {
        let now = Self::of(fs);
        assert!(self.0.keys().eq(now.0.keys()), "the names differ");
        for (path, facts) in &self.0 {
            assert!(now.0[path] == *facts, "{path} differs");
        }
    }
}

fn contents(fs: &Fs, inode: &Inode) -> Vec<u8> {
    let (mut all, mut names) = (Vec::new(), Vec::new());
    xattr::list(fs, inode, |space, name| names.push((space, name.to_vec()))).unwrap();
    // An inline directory has inode numbers there.
    names.retain(|(space, _)| *space != SYSTEM || !inode.record.is_dir());
    for (space, name) in names {
        let mut value = [0; 1024];
        let len = xattr::get(fs, inode, space, &name, &mut value).unwrap();
        all.extend([&name, &value[..len]].concat());
    }
    match inode.record.file_type().unwrap() {
        FileType::Symlink => all.extend(namespace::read_link(fs, inode).unwrap().iter()),
        FileType::Regular => map::for_each(fs, inode, FileBlock(0)..FileBlock::END, |item| {
            if let Item::Extent(extent) = item {
                for (block, at) in extent.range().blocks().zip(extent.logical.0..) {
                    let mut bytes =
                        vec![0; usize::from(!extent.unwritten) * fs.geometry().block_size()];
                    fs.store().read_data(block, &mut bytes)?;
                    all.extend_from_slice(&at.to_le_bytes());
                    all.extend_from_slice(&bytes);
                }
            }
            Ok(ControlFlow::Continue(()))
        })
        .unwrap(),
        _ => {}
    }
    all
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
