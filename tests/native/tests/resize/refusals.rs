// SPDX-License-Identifier: GPL-2.0

use kinfs_core::engine::alloc::block_group::BlockGroup;
use kinfs_core::engine::alloc::fences::Reach;
use kinfs_core::engine::alloc::rules::{Rule, Writers};
use kinfs_core::engine::resize::{self, Host, Obstacle, Refusal};
use kinfs_core::engine::Store;
use kinfs_core::ondisk::Ino;
use kinfs_tests::Disk;

use crate::host::Bench;
use crate::support::*;

/// Requires that `size` is refused with nothing written, and that the nearest size is the very first.
fn refused(disk: &Disk, host: &Bench<'_>, size: u64, obstacle: Obstacle) -> Refusal {
    let fs = host.volume();
    disk.check(fs);
    let before = Manifest::of(fs);
    fs.store().take_traffic();
    let found = refusal(resize::run(host, size));
    assert_eq!(found.obstacle, obstacle, "{found:?}");
    host.checkpoint().unwrap();
    assert_eq!(fs.store().take_traffic().writes, 0);

    let nearer = if found.nearest > size {
        found.nearest - 1
    } else {
        found.nearest + 1
    };
    refusal(resize::plan(host, nearer));
    assert_eq!(
        resize::run(host, found.nearest).unwrap().size,
        found.nearest
    );
    check(disk, fs);
    before.expect(fs);
    found
}

#[test]
fn too_much_data_even_in_the_smallest_holes() {
    let disk = format(SMALL, 20, 20);
    let fs = disk.open();
    let pair = ["kept", "gone"].map(|name| make(&fs, Ino::ROOT, name, FILE, None));
    for block in 0..1500 {
        pair.iter()
            .for_each(|&ino| fill(&fs, ino, block..block + 1, true));
    }
    remove(&fs, "gone");
    beyond(&fs, 12_000, || {
        fill(
            &fs,
            make(&fs, Ino::ROOT, "large", FILE, None),
            0..6000,
            false,
        )
    });
    let host = bench(&disk, &fs);
    let smallest = resize::smallest(&host).unwrap();
    assert_eq!(refused(&disk, &host, 0, Obstacle::Data), smallest);
    assert!(fs.usage().free_blocks < 700, "{:?}", fs.usage());
}

#[test]
fn too_many_inodes() {
    let disk = format(SMALL, 20, 20);
    let fs = disk.open();
    (0..300).for_each(|number| _ = make(&fs, Ino::ROOT, &number.to_string(), FILE, None));
    refused(&disk, &bench(&disk, &fs), 6000, Obstacle::Inodes);
    assert_eq!(fs.geometry().group_count(), 10);
}

#[test]
fn a_journal_that_has_a_name() {
    let disk = format(&SMALL.replace("location=600", "location=11000"), 20, 20);
    let ino = disk.add_files(1)[0];
    disk.debugfs(&format!(
        "copy_inode <8> f0\nclri <8>\nssv journal_inum {ino}\nssv jnl_backup_type 0\n"
    ));
    let fs = disk.open();
    let found = refusal(resize::run(&bench(&disk, &fs), 9000));
    assert_eq!((found.obstacle, found.ino), (Obstacle::Journal, Some(ino)));
    assert!((12_024..12_400).contains(&found.nearest), "{found:?}");
}

#[test]
fn no_room_for_a_second_journal() {
    let disk = format(&SMALL.replace("location=600", "location=11000"), 20, 20);
    let mut fs = disk.open();
    protect_journal(&mut fs);
    fill(&fs, make(&fs, Ino::ROOT, "file", FILE, None), 0..7500, true);
    let found = refused(&disk, &bench(&disk, &fs), 9000, Obstacle::Data);
    assert!(journal_runs(&fs)
        .iter()
        .all(|run| run.end().0 <= found.nearest));
}

#[test]
fn a_bad_block() {
    let disk = format(SMALL, 20, 20);
    std::fs::write(disk.folder().join("bad"), "15000\n").unwrap();
    disk.run("e2fsck", "-fy -l bad image");
    let fs = disk.open();
    let found = refused(&disk, &bench(&disk, &fs), 9000, Obstacle::Hidden);
    assert_eq!((found.ino, found.nearest), (Some(Ino::BAD_BLOCKS), 15_001));
}

#[test]
fn a_table_that_no_free_run_holds() {
    let disk = format(&SMALL.replace("-i 32768", "-i 8192"), 20, 20);
    misplace_tables(&disk, 6, 19_000);
    let fs = disk.open();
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
    fs.store().commit_all().unwrap();
    let host = bench(&disk, &fs);
    for group in fs.geometry().groups() {
        let (own, mut long) = (fs.geometry().group_range(group), Vec::new());
        long.extend(BlockGroup::lock(&fs, group).unwrap().runs(own, Reach::Open));
        for range in long.into_iter().filter(|run| run.len > 16) {
            let rule = Rule {
                range,
                is_mandatory: true,
                holder: None,
            };
            fs.rules().add(rule, Writers::Drained).unwrap();
        }
    }
    let found = refusal(resize::run(&host, 19_010));
    assert_eq!((found.obstacle, found.nearest), (Obstacle::Tables, 19_034));
}

#[test]
fn the_end_of_the_device() {
    let disk = format(SMALL, 8, 12);
    let fs = disk.open();
    assert_eq!(
        refused(&disk, &bench(&disk, &fs), u64::MAX, Obstacle::Device).nearest,
        12 << 10
    );
}

#[test]
fn numbers_that_would_overflow() {
    let disk = format(&format!("{SMALL} -O ^64bit"), 8, 8);
    let fs = disk.open();
    let found = refusal(resize::plan(&Bench::new(&fs, 1 << 40), 1 << 33));
    assert_eq!(
        (found.obstacle, found.nearest),
        (Obstacle::Format, u32::MAX.into())
    );
}

#[test]
fn a_swap_file() {
    let disk = format(SMALL, 20, 20);
    let fs = disk.open();
    let ino = make(&fs, Ino::ROOT, "swap", FILE, None);
    beyond(&fs, 12_000, || fill(&fs, ino, 0..100, false));
    beyond(&fs, 16_000, || populate(&fs, "tail"));
    let host = bench(&disk, &fs);
    let swap = host.open(ino);
    swap.is_swap_file.set(true);
    assert_eq!(refused(&disk, &host, 8193, Obstacle::InUse).ino, Some(ino));
}

#[test]
fn more_names_than_a_transaction_holds() {
    let disk = format(&format!("{SMALL} -E resize=32768"), 20, 20);
    let fs = disk.open();
    beyond(&fs, 12_000, || {
        let ino = make(&fs, Ino::ROOT, "file", FILE, None);
        (0..100).for_each(|number| link(&fs, Ino::ROOT, &number.to_string(), ino));
    });
    let (mut host, ino) = (bench(&disk, &fs), find(&fs, "file"));
    host.credits = 100;
    assert_eq!(refused(&disk, &host, 8193, Obstacle::Names).ino, Some(ino));
}

#[test]
fn all_that_cannot_move_is_listed_at_once() {
    let disk = format(&format!("{SMALL} -E resize=32768"), 20, 20);
    let fs = disk.open();
    let swap = make(&fs, Ino::ROOT, "swap", FILE, None);
    beyond(&fs, 16_000, || fill(&fs, swap, 0..100, false));
    for (name, start) in [("near", 10_000), ("far", 14_000)] {
        beyond(&fs, start, || {
            let ino = make(&fs, Ino::ROOT, name, FILE, None);
            (0..100).for_each(|number| link(&fs, Ino::ROOT, &format!("{name}{number}"), ino));
        });
    }
    let mut host = bench(&disk, &fs);
    host.credits = 100;
    let held = host.open(swap);
    held.is_swap_file.set(true);
    let listed = |size| {
        let mut all = Vec::new();
        let mut note = |it: Refusal| {
            all.push((it.obstacle, it.ino.unwrap()));
            Ok(())
        };
        resize::immovable(&host, size, &mut note).unwrap();
        all
    };
    let [near, far] = ["near", "far"].map(|name| (Obstacle::Names, find(&fs, name)));
    assert_eq!(listed(0), [(Obstacle::InUse, swap), near, far]);
    assert_eq!(listed(12_289), [(Obstacle::InUse, swap), far]);
    assert_eq!(listed(20 << 10), []);
}

#[test]
fn stable_inodes() {
    let disk = format(&format!("{SMALL} -O stable_inodes"), 20, 20);
    let fs = disk.open();
    beyond(&fs, 12_000, || _ = make(&fs, Ino::ROOT, "file", FILE, None));
    refused(&disk, &bench(&disk, &fs), 8193, Obstacle::StableInodes);
}

#[test]
fn more_reserved_blocks_than_a_transaction_holds() {
    let disk = format(SMALL, 20, 30);
    let fs = disk.open();
    let mut host = bench(&disk, &fs);
    host.credits = 100;
    // The groups 9 and 25 have backups.
    let found = refusal(resize::run(&host, 30 << 10));
    assert_eq!(
        (found.obstacle, found.nearest),
        (Obstacle::SmallJournal, 25_601)
    );
    host.credits = 10;
    let found = refusal(resize::run(&host, 8193));
    assert_eq!(found.obstacle, Obstacle::SmallJournal);
    assert_eq!(fs.geometry().block_count(), 20 << 10);
}

#[test]
fn a_volume_with_errors() {
    let disk = format(SMALL, 8, 12);
    disk.debugfs("ssv state 3\n");
    let fs = disk.open();
    assert_eq!(
        refusal(resize::run(&bench(&disk, &fs), 12 << 10)).obstacle,
        Obstacle::Unsound
    );
}

#[test]
fn a_block_or_an_inode_that_no_name_leads_to() {
    let disk = format(SMALL, 20, 20);
    let fs = disk.open();
    beyond(&fs, 16_000, || {
        fill(&fs, make(&fs, Ino::ROOT, "file", FILE, None), 0..3, false)
    });
    disk.close(fs);
    for damage in ["unlink file\n", "sif file block[0] 0xf30a\n"] {
        let copy = disk.copy();
        copy.debugfs(damage);
        let fs = copy.open();
        let usage = fs.usage();
        assert_eq!(
            refusal(resize::run(&bench(&copy, &fs), 8193)).obstacle,
            Obstacle::Leftovers
        );
        assert_eq!(fs.usage(), usage);
    }
}
