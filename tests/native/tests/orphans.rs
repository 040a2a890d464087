// SPDX-License-Identifier: GPL-2.0

//! Orphans and deletion: after a crash, kinfs and e2fsck must finish the same work.

use kinfs_core::engine::alloc::blocks::{AllocationRequest, GROUP_CREDITS};
use kinfs_core::engine::file::delete;
use kinfs_core::engine::inode::STORE_CREDITS;
use kinfs_core::engine::map::{self, Extent};
use kinfs_core::engine::orphans;
use kinfs_core::engine::recovery;
use kinfs_core::engine::recovery::Finished;
use kinfs_core::engine::volume::counters::Claim;
use kinfs_core::engine::xattr::namespace::USER;
use kinfs_core::engine::xattr::{self, Expect};
use kinfs_core::engine::{Error, Inode, OpenVolume, Store};
use kinfs_core::image::{set_cpu, Image};
use kinfs_core::ondisk::superblock::Superblock;
use kinfs_core::ondisk::{BlockRange, FileBlock, Ino};
use kinfs_tests::{Disk, Rng};

const NOW: i64 = 1_700_000_000;
const WITH_FILE: &str = "-b 1024";
const WITH_LIST: &str = "-b 1024 -O ^orphan_file";

/// Gives `inode` every other block up to `2 * extents`, and the size to match.
fn fill(volume: &OpenVolume<Image>, inode: &mut Inode, extents: u32) {
    let credits = map::step_credits(volume) + GROUP_CREDITS + STORE_CREDITS;
    for logical in (0..extents).map(|n| FileBlock(2 * n)) {
        volume.reserve(inode, 1, Claim::Ordinary).unwrap();
        let request = AllocationRequest {
            need: 1,
            logical: None,
            want: 1,
            shared: 0,
            goal: None,
            prealloc: BlockRange::default(),
        };
        inode.record.size = u64::from(logical.0 + 1) << volume.geometry().block_bits();
        let step = volume.transact(credits, |tx| {
            let start = tx.allocate_data(inode, request)?.blocks.start;
            map::insert(
                tx,
                inode,
                Extent {
                    logical,
                    start,
                    len: 1,
                    unwritten: false,
                },
            )?;
            tx.store_inode(inode)
        });
        step.unwrap();
    }
}

fn set_orphan(volume: &OpenVolume<Image>, inode: &mut Inode, orphan: bool) {
    let change = if orphan {
        orphans::add
    } else {
        orphans::remove
    };
    let stored = volume.transact(orphans::CREDITS + STORE_CREDITS, |tx| {
        change(tx, inode)?;
        tx.store_inode(inode)
    });
    stored.unwrap();
    assert_eq!(inode.is_orphan(), orphan);
}

fn delete_step(volume: &OpenVolume<Image>, inode: &mut Inode) -> bool {
    let step = volume.transact(delete::credits(volume), |tx| delete::step(tx, inode, NOW));
    step.unwrap()
}

fn unlink(disk: &Disk, numbers: impl Iterator<Item = usize>) {
    disk.debugfs(
        &numbers
            .map(|n| format!("unlink f{n}\n"))
            .collect::<Vec<_>>()
            .concat(),
    );
}

fn load(volume: &OpenVolume<Image>, files: &[Ino]) -> Vec<Inode> {
    files
        .iter()
        .map(|&ino| volume.load_inode(ino).unwrap())
        .collect()
}

fn crash(volume: OpenVolume<Image>) {
    assert_eq!(volume.store().take_damage(), []);
    volume.store().commit_all().unwrap();
}

fn end_writing(volume: &OpenVolume<Image>) {
    volume.store().commit_all().unwrap();
    orphans::end_writing(volume, |_| ()).unwrap();
}

fn recover(disk: &Disk) -> Finished {
    let volume = disk.open();
    let finished = recovery::finish_all(&volume, NOW).unwrap();
    assert!(!recovery::has_leftovers(&volume).unwrap());
    end_writing(&volume);
    assert!(!volume.superblock(Superblock::orphan_present).unwrap());
    assert_eq!(
        volume.store().take_damage().len(),
        finished.skipped as usize
    );
    disk.close(volume);
    finished
}

/// For each file that is left, its size and which of its blocks are mapped.
fn survivors(disk: &Disk, files: &[Ino]) -> Vec<(Ino, u64, Vec<u32>)> {
    let volume = disk.open_read_only();
    let describe = |&ino: &Ino| {
        let inode = volume.load_inode(ino).unwrap();
        let lookup = |&block: &u32| map::lookup(&volume, &inode, FileBlock(block)).unwrap();
        let mapped = (0..500).filter(|block| matches!(lookup(block), map::Mapping::Mapped(_)));
        (ino, inode.record.size, mapped.collect())
    };
    let left = files
        .iter()
        .filter(|&&ino| volume.is_allocated(ino).unwrap());
    left.map(describe).collect()
}

#[test]
fn recovery_agrees_with_e2fsck() {
    let variants = [
        WITH_FILE,
        WITH_LIST,
        "-O ^metadata_csum,^metadata_csum_seed",
        "",
    ];
    for seed in 0..8 {
        let (mut rng, disk) = (Rng(seed), Disk::new(variants[seed as usize % 4], 32));
        let files = disk.add_files(24);
        unlink(&disk, 0..12);
        let volume = disk.open();
        let mut inodes = load(&volume, &files);
        for inode in &mut inodes {
            fill(&volume, inode, [0, 1, 5, 200][rng.below(4)]);
            let value = rng.bytes([10, 500][seed as usize / 4]);
            let set = volume.transact(xattr::SET_CREDITS, |tx| {
                xattr::set(tx, inode, USER, b"a", Some(&value), Expect::Any)?;
                tx.store_inode(inode)
            });
            set.unwrap();
        }
        let mut doomed = Vec::new();
        for (number, inode) in inodes.iter_mut().enumerate().take(12) {
            // The first few go on the list even if there is a file.
            if number == 4 {
                orphans::begin_writing(&volume).unwrap();
            }
            inode.record.links = 0;
            set_orphan(&volume, inode, true);
            doomed.push(inode.ino);
        }
        for _ in 0..60 {
            set_cpu(rng.below(100) as u32);
            let number = rng.below(inodes.len());
            let inode = &mut inodes[number];
            if inode.record.links > 0 {
                set_orphan(&volume, inode, !rng.one_in(3));
            } else if !rng.one_in(3) {
                set_orphan(&volume, inode, true);
            } else if delete_step(&volume, inode) {
                inodes.remove(number);
            }
        }
        let mut expected = Finished::default();
        for inode in inodes.iter_mut().filter(|inode| inode.is_orphan()) {
            if inode.record.links > 0 {
                inode.record.size = rng.below(inode.record.size as usize + 1) as u64;
                set_orphan(&volume, inode, true);
                expected.truncated += 1;
            } else {
                expected.deleted += 1;
            }
        }
        crash(volume);

        let copy = disk.copy();
        let (status, report) = copy.run("e2fsck", "-fy image");
        assert!(status <= 1, "{report}");
        let handled = report.matches("orphaned inode").count() as u32;
        assert_eq!(handled, expected.deleted + expected.truncated, "{report}");
        assert_eq!(recover(&disk), expected, "seed {seed}");
        let left = survivors(&disk, &files);
        assert_eq!(left, survivors(&copy, &files), "seed {seed}");
        assert!(left.len() == 12 && left.iter().all(|file| !doomed.contains(&file.0)));
    }
}

#[test]
fn deleting_gives_everything_back_and_survives_a_crash_after_any_step() {
    for options in [WITH_FILE, WITH_LIST] {
        let disk = Disk::new(options, 16);
        let empty = disk.open().usage();
        let files = disk.add_files(2);
        let (long, short) = ("l".repeat(200), "s".repeat(59));
        disk.debugfs(&format!(
            "symlink f2 {long}\nsymlink f3 {short}\nmknod f4 c 1 3\nmkdir f5\nsif / links_count 3\n"
        ));
        unlink(&disk, 0..6);
        let volume = disk.open();
        orphans::begin_writing(&volume).unwrap();
        let all: Vec<_> = (0..6).map(|n| files[0].plus(n)).collect();
        let mut inodes = load(&volume, &all);
        fill(&volume, &mut inodes[0], 300);
        fill(&volume, &mut inodes[1], 3);
        let linked = volume.transact(STORE_CREDITS, |tx| delete::step(tx, &mut inodes[0], NOW));
        assert_eq!(linked, Err(Error::Invalid));
        for inode in inodes.iter_mut().skip(1) {
            inode.record.links = 0;
            assert!(delete_step(&volume, inode), "a small file takes one step");
        }
        inodes[0].record.links = 0;
        let mut steps = 1;
        while !delete_step(&volume, &mut inodes[0]) {
            volume.store().commit_all().unwrap();
            let copy = disk.copy();
            assert_eq!(recover(&copy).deleted, 1);
            assert_eq!(copy.open().usage(), empty);
            steps += 1;
        }
        assert!(steps > 2);
        assert_eq!(volume.usage(), empty);
        end_writing(&volume);
        disk.close(volume);
    }
}

#[test]
fn threads_fill_the_file_and_spill_onto_the_list() {
    let disk = Disk::new("-b 1024 -E orphan_file_size=2k", 16);
    let files = disk.add_files(700);
    let volume = disk.open();
    orphans::begin_writing(&volume).unwrap();
    let mut inodes = load(&volume, &files);
    std::thread::scope(|scope| {
        for (cpu, share) in (0..).zip(inodes.chunks_mut(175)) {
            let volume = &volume;
            scope.spawn(move || {
                set_cpu(cpu);
                let mut rng = Rng(cpu.into());
                for _ in 0..1500 {
                    set_orphan(volume, &mut share[rng.below(175)], !rng.one_in(8));
                }
                share
                    .iter_mut()
                    .for_each(|inode| set_orphan(volume, inode, true));
            });
        }
    });
    assert!(volume
        .superblock(Superblock::last_orphan)
        .unwrap()
        .is_some());
    end_writing(&volume);
    assert!(volume.superblock(Superblock::orphan_present).unwrap());
    crash(volume);
    assert_eq!(recover(&disk).truncated, 700);
}

#[test]
fn the_file_is_read_only_after_a_crash_and_then_in_one_request() {
    let disk = Disk::new("-E orphan_file_size=512k", 32);
    for blocks_read in [0..32, 128..160] {
        let volume = disk.open();
        recovery::finish_all(&volume, NOW).unwrap();
        orphans::begin_writing(&volume).unwrap();
        let traffic = volume.store().take_traffic();
        assert!(traffic.reads <= 6, "{traffic:?}");
        assert!(
            blocks_read.contains(&(traffic.bytes_read / 4096)),
            "{traffic:?}"
        );
        crash(volume);
    }
}

#[test]
fn a_list_with_a_loop_or_a_wrong_number_ends() {
    let disk = Disk::new(WITH_LIST, 16);
    let [one, other] = disk.add_files(2)[..] else {
        unreachable!()
    };
    let unused = other.plus(1);
    for (last_link, skipped) in [(one.0, 0), (2, 1), (8, 1), (unused.0, 1), (4_000_000, 1)] {
        disk.debugfs(&format!(
            "ssv last_orphan {one}\nsif f0 dtime @{other}\nsif f1 dtime @{last_link}\n"
        ));
        let finished = recover(&disk);
        assert_eq!((finished.deleted, finished.skipped), (0, skipped));
        assert!(finished.truncated >= 2);
    }
}

#[test]
fn an_unreadable_file_is_reported_and_kept_for_the_next_mount() {
    let disk = Disk::new(WITH_FILE, 16);
    let files = disk.add_files(1);
    let volume = disk.open();
    orphans::begin_writing(&volume).unwrap();
    crash(volume);

    let volume = disk.open();
    let ino = volume.superblock(Superblock::orphan_file_ino).unwrap();
    let file = volume.load_inode(ino.unwrap()).unwrap();
    let Ok(map::Mapping::Mapped(extent)) = map::lookup(&volume, &file, FileBlock(0)) else {
        panic!("the orphan file starts with a hole");
    };
    volume.store().fail_reads(extent.range());
    let finished = recovery::finish_all(&volume, NOW).unwrap();
    assert_eq!(finished.skipped, extent.len);
    assert_eq!(volume.store().take_damage().len(), extent.len as usize);
    orphans::begin_writing(&volume).unwrap();
    set_orphan(&volume, &mut load(&volume, &files)[0], true);
    end_writing(&volume);
    assert!(volume.superblock(Superblock::orphan_present).unwrap());
    crash(volume);
    assert_eq!(recover(&disk).truncated, 1);
}
