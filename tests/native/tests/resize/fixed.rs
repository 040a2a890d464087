// SPDX-License-Identifier: GPL-2.0

//! Moving the journal, the other hidden inodes and the tables of groups that stay.

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::os::unix::fs::FileExt;

use kinfs_core::engine::file::delete;
use kinfs_core::engine::resize::{self, Host, Stop};
use kinfs_core::engine::{namespace, orphans, Credits, Error, Store};
use kinfs_core::ondisk::blockmap::{Pointers, DIRECT};
use kinfs_core::ondisk::orphan::OrphanBlock;
use kinfs_core::ondisk::superblock::Superblock;
use kinfs_core::ondisk::{Block, Ino};
use kinfs_tests::Disk;

use crate::support::*;

const SIZE: u64 = 8193;

const VARIANTS: [&str; 4] = [
    "",
    "-O ^64bit,^orphan_file",
    "-O ^metadata_csum,^metadata_csum_seed,uninit_bg",
    "-O ^metadata_csum,^metadata_csum_seed,^uninit_bg",
];

/// Makes a file of three blocks in the tail, whose name the caller removes.
fn in_tail(fs: &Fs, name: &str) -> Ino {
    let ino = make(fs, Ino::ROOT, name, FILE, None);
    fill(fs, ino, 0..3, false);
    ino
}

fn make_orphan_file(fs: &Fs, ino: Ino) {
    const MAGIC: u32 = 0x0b10_ca04;
    let (seed, mut bytes) = (fs.load_inode(ino).unwrap().seed, [0; 1024]);
    bytes[1016..1020].copy_from_slice(&MAGIC.to_le_bytes());
    for block in runs(fs, ino).into_iter().flat_map(|run| run.blocks()) {
        (OrphanBlock::new(&mut bytes[..]).set_checksum(seed, block)).unwrap();
        fs.store().write_data(block, &bytes).unwrap();
    }
    let named = fs.transact(Credits::blocks(1), |tx| {
        tx.edit_superblock(|superblock| superblock.set_orphan_file_ino(ino))
    });
    named.unwrap();
}

/// A volume that has all that can move beyond [`SIZE`], and files in a group whose tables are there.
fn all_beyond(options: &str) -> Disk {
    let layout = SMALL.replace("location=600", "location=11000");
    let disk = format(&format!("{layout} {options}"), 20, 20);
    let (fs, mut script) = (disk.open(), String::new());
    populate(&fs, "head");
    beyond(&fs, 16_000, || {
        populate(&fs, "tail");
        in_tail(&fs, "boot");
        script += "copy_inode boot <5>\nclri boot\nunlink boot\n";
        if let Some(old) = fs.superblock(Superblock::orphan_file_ino).unwrap() {
            make_orphan_file(&fs, in_tail(&fs, "orphans"));
            script += &format!("clri <{old}>\nunlink orphans\n");
        }
    });
    let resize_inode = fs.load_inode(Ino::RESIZE).unwrap().record;
    let table = Pointers::new(&resize_inode.i_block).get(DIRECT + 1);
    let mut bytes = [0; 1024];
    fs.store().read_data(table.unwrap(), &mut bytes).unwrap();
    fs.store().write_data(Block(15_000), &bytes).unwrap();
    fs.store().commit_all().unwrap();
    disk.debugfs(&format!("{script}sif <7> block[DIND] 15000\n"));
    disk.run("e2fsck", "-fy image");
    misplace_tables(&disk, 0, 14_000);
    misplace_tables(&disk, 6, 14_500);

    let fs = disk.open_read_only();
    let orphan_file = fs.superblock(Superblock::orphan_file_ino).unwrap();
    for ino in [Ino(5), Ino(8)].into_iter().chain(orphan_file) {
        assert!(runs(&fs, ino)[0].start.0 > SIZE, "{ino}");
    }
    disk
}

fn mount(disk: &Disk) -> Fs {
    let mut fs = disk.open();
    protect_journal(&mut fs);
    orphans::begin_writing(&fs).unwrap();
    fs
}

fn unmount(disk: &Disk, fs: &Fs) {
    fs.store().commit_all().unwrap();
    orphans::end_writing(fs, |_| {}).unwrap();
    check(disk, fs);
}

/// Has e2fsck do what a mount would after a crash, and requires that it finds nothing else.
fn recover(disk: &Disk) {
    let file = File::options().read(true).write(true).open(disk.path());
    let (file, mut bytes) = (file.unwrap(), [0; 1024]);
    file.read_exact_at(&mut bytes, 1024).unwrap();
    let superblock = Superblock::from_bytes_mut(&mut bytes).unwrap();
    superblock.set_needs_recovery(true);
    superblock.set_checksum();
    file.write_all_at(&bytes, 1024).unwrap();
    let (status, text) = disk.run("e2fsck", "-p image");
    assert!(status <= 1 && !text.contains("check forced"), "{text}");
    disk.fsck();
}

#[test]
fn all_of_them_move() {
    for options in VARIANTS {
        let disk = all_beyond(options);
        let fs = mount(&disk);
        let (before, boot_loader) = (Manifest::of(&fs), runs(&fs, Ino(5))[0]);
        let plan = resize::run(&bench(&disk, &fs), SIZE).unwrap();
        assert!(plan.blocks > 1024 + 250, "{plan:?}");
        unmount(&disk, &fs);
        before.expect(&fs);
        check_backup(&disk, &fs);

        let (mut first, journal) = ([0; 8], fs.load_inode(Ino(8)).unwrap());
        (fs.store().read_data(runs(&fs, Ino(5))[0].start, &mut first)).unwrap();
        assert_eq!(u64::from_le_bytes(first), boot_loader.start.0);
        assert_eq!(journal.record.size, 1 << 20);
        let stored = std::fs::read(disk.path()).unwrap();
        assert_eq!(stored[1024 + 0x10c..][..60], journal.record.i_block);
        for run in journal_runs(&fs) {
            assert!(
                !stored[(run.start.0 << 10) as usize..(run.end().0 << 10) as usize]
                    .ends_with(&[0xa5; 8])
            );
        }
        cut(&disk, &fs).fsck();
    }
}

#[test]
fn a_crash_before_any_write_loses_nothing() {
    for options in &VARIANTS[..2] {
        let disk = all_beyond(options);
        let (fs, crashes) = (mount(&disk), RefCell::new(Vec::new()));
        fs.store().commit_all().unwrap();
        let (before, host) = (Manifest::of(&fs), bench(&disk, &fs));
        *host.on_write.borrow_mut() = Box::new(|| {
            crashes.borrow_mut().push(disk.copy());
            Ok(())
        });
        resize::run(&host, SIZE).unwrap();
        assert!(crashes.borrow().len() > 70);
        for crashed in crashes.take() {
            recover(&crashed);
            before.expect(&crashed.open_read_only());
        }
    }
}

/// jbd2 then marks its log as empty, so nothing completes the writes in place.
#[test]
fn a_kill_at_any_turn_leaves_backups_that_name_the_new_places() {
    let original = all_beyond("");
    for turns in (0..).map(|step| step * step) {
        let disk = original.copy();
        let (fs, mut left) = (mount(&disk), 0..turns);
        let host = bench(&disk, &fs);
        *host.on_turn.borrow_mut() = Box::new(move |_| left.next().is_some());
        let outcome = resize::run(&host, SIZE);
        unmount(&disk, &fs);
        check_backup(&disk, &fs);
        if !matches!(outcome, Err(Stop::Host(_))) {
            assert!(outcome.is_ok() && turns > 4, "{turns}: {outcome:?}");
            break;
        }
    }
}

#[test]
fn a_failed_write_leaves_no_block_with_two_owners() {
    let original = all_beyond("");
    let (before, mut stopped) = (Manifest::of(&original.open_read_only()), 0);
    for spared in 0.. {
        let (disk, left) = (original.copy(), Cell::new(spared));
        let fs = mount(&disk);
        let (host, log) = (bench(&disk, &fs), journal_runs(&fs)[0].start);
        let mut empty = [0; 1024];
        fs.store().read_data(log, &mut empty).unwrap();
        *host.on_write.borrow_mut() = Box::new(|| match left.replace(left.get() - 1) {
            0 => Err(Error::Io),
            _ => Ok(()),
        });
        match resize::run(&host, SIZE) {
            Ok(_) => break,
            Err(stop) => assert_eq!(stop, Stop::Failed(Error::Io)),
        }
        if fs.store().aborted().is_none() {
            unmount(&disk, &fs);
            continue;
        }
        stopped += 1;
        fs.store().write_data(log, &empty).unwrap();
        let (_, text) = disk.run("e2fsck", "-fy image");
        assert!(
            !text.contains("ultiply-claimed") && !text.contains(" +"),
            "{text}"
        );
        before.expect(&disk.open_read_only());
    }
    assert!(stopped > 20, "{stopped}");
}

#[test]
fn an_orphan_follows_the_orphan_file() {
    let disk = all_beyond("");
    let fs = mount(&disk);
    let host = bench(&disk, &fs);
    let held = host.open(make(&fs, Ino::ROOT, "gone", FILE, None));
    let mut root = fs.load_inode(Ino::ROOT).unwrap();
    let removed = fs.transact(namespace::unlink_credits(&fs), |tx| {
        host.write(&held, |it| {
            namespace::unlink(tx, &mut root, b"gone", it, NOW)
        })
    });
    removed.unwrap();
    resize::run(&host, SIZE).unwrap();
    let (_, text) = disk.copy().run("e2fsck", "-p image");
    assert_eq!(text.matches("Clearing orphaned inode").count(), 1, "{text}");
    let (inode, credits) = (&mut held.open.take().unwrap(), delete::credits(&fs));
    assert!((fs.transact(credits, |tx| delete::step(tx, inode, NOW.seconds))).unwrap());
    unmount(&disk, &fs);
}

#[test]
fn a_journal_goes_from_a_block_map_into_many_pieces() {
    let layout = SMALL.replace("location=600", "location=17000");
    let disk = format(&format!("{layout} -O ^extent,^64bit"), 20, 20);
    disk.run("tune2fs", "-O extent image");
    let fs = mount(&disk);
    assert!(!fs.load_inode(Ino(8)).unwrap().has_extents());
    let pair = ["kept", "gone"].map(|name| make(&fs, Ino::ROOT, name, FILE, None));
    for start in (0..)
        .step_by(8)
        .take_while(|_| fs.usage().free_blocks > 500)
    {
        for ino in pair {
            fill(&fs, ino, start..start + 8, true);
        }
    }
    remove(&fs, "gone");
    resize::run(&bench(&disk, &fs), 17_500).unwrap();
    assert!(journal_runs(&fs).len() > 4);
    fs.store().commit_all().unwrap();
    orphans::end_writing(&fs, |_| {}).unwrap();
    disk.check_loosely(&fs);
}

#[test]
fn a_table_stays_in_its_group_without_flex_bg() {
    let layout = SMALL.replace("-G 4", "-O ^flex_bg");
    let disk = format(&layout, 20, 20);
    misplace_tables(&disk, 10, 11_000);
    let fs = disk.open();
    resize(&disk, &fs, 10_800);
}

#[test]
fn the_first_table_moves_though_the_smallest_volume_has_no_room_for_it() {
    let disk = format(&SMALL.replace("-i 32768", "-i 2048"), 20, 20);
    misplace_tables(&disk, 0, 15_000);
    let fs = disk.open();
    let smallest = resize::smallest(&bench(&disk, &fs)).unwrap().nearest;
    assert!(smallest < 4096, "{smallest}");
    resize(&disk, &fs, SIZE);
}

#[test]
fn a_small_journal_makes_several_cuts() {
    // The tables of the groups that go fill 24 groups that stay.
    let layout = "-b 1024 -g 256 -N 65536 -J size=1 -G 128 -O ^resize_inode,^meta_bg";
    let disk = format(layout, 32, 32);
    let fs = disk.open();
    populate(&fs, "head");
    let (before, sizes) = (Manifest::of(&fs), RefCell::new(Vec::new()));
    let mut host = bench(&disk, &fs);
    host.credits = 50;
    *host.on_turn.get_mut() = Box::new(|fs| {
        sizes.borrow_mut().push(fs.geometry().block_count());
        true
    });
    resize::run(&host, 20_481).unwrap();
    let mut sizes = sizes.take();
    sizes.dedup();
    assert!(sizes.len() > 2, "{sizes:?}");
    check(&disk, &fs);
    before.expect(&fs);
}

#[test]
fn a_small_journal_costs_reserved_descriptor_blocks_only_if_it_must() {
    for (size, reserved) in [(10_241, 256), (SIZE, 50)] {
        let disk = format(SMALL, 16, 60);
        let fs = disk.open();
        populate(&fs, "head");
        let (before, mut host) = (Manifest::of(&fs), bench(&disk, &fs));
        host.credits = 100;
        resize::run(&host, size).unwrap();
        assert_eq!(fs.geometry().reserved_desc_blocks(), reserved);
        check(&disk, &fs);
        check_backup(&disk, &fs);
        resize(&disk, &fs, 60 << 10);
        before.expect(&fs);
    }
}
