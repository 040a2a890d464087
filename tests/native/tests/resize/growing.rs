// SPDX-License-Identifier: GPL-2.0

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use kinfs_core::engine::resize::{self, Obstacle, Stop};
use kinfs_core::ondisk::features::Feature;
use kinfs_core::ondisk::superblock::Superblock;
use kinfs_core::ondisk::{Block, BlockRange, Ino};

use crate::host::Killed;
use crate::support::*;

#[test]
fn growth_uses_up_the_reserved_blocks_and_goes_on_with_meta_bg() {
    let disk = format(&format!("{SMALL} -E resize=32768"), 6, 70);
    let fs = disk.open();
    let has = |feature| fs.superblock(|sb| sb.features().has(feature)).unwrap();
    assert_eq!(fs.geometry().reserved_desc_blocks(), 1);
    for (size, is_converted) in [
        (6145, false),
        (6600, false),
        (6601, false),
        (32_769, false),
        (70 << 10, true),
    ] {
        assert_eq!(resize(&disk, &fs, size).size, size);
        assert_eq!(
            (has(Feature::META_BG), has(Feature::RESIZE_INODE)),
            (is_converted, !is_converted)
        );
        check_backup(&disk, &fs);
    }
    beyond(&fs, 66 << 10, || populate(&fs, "new"));
    let before = Manifest::of(&fs);
    // The table that follows the superblock gets shorter, too.
    for size in [40_000, 9000, 50_000] {
        resize(&disk, &fs, size);
        check_backup(&disk, &fs);
        before.expect(&fs);
    }
}

#[test]
fn a_volume_without_a_journal_grows_and_does_not_shrink() {
    let disk = format("-b 1024 -g 1024 -O ^has_journal,^orphan_file", 6, 40);
    let fs = disk.open();
    populate(&fs, "head");
    let before = Manifest::of(&fs);
    resize(&disk, &fs, 40 << 10);
    check_backup(&disk, &fs);
    before.expect(&fs);
    let found = refusal(resize::run(&bench(&disk, &fs), 20 << 10));
    assert_eq!(found.obstacle, Obstacle::NoJournal);
}

#[test]
fn a_last_group_that_would_hold_nothing_is_left_out() {
    let disk = format(SMALL, 6, 12);
    let fs = disk.open();
    assert_eq!(resize(&disk, &fs, 10_241 + 20).size, 10_241);
    assert_eq!(resize(&disk, &fs, 8193 + 20).size, 8193);
}

#[test]
fn the_reserve_for_root_keeps_its_share_and_the_overhead_is_that_of_mke2fs() {
    let options = format!("{SMALL} -m 10 -O ^resize_inode");
    let disk = format(&options, 8, 16);
    let fs = disk.open();
    resize(&disk, &fs, 16 << 10);
    let made = format(&options, 16, 16);
    let facts = |sb: &Superblock| (sb.reserved_blocks(), sb.overhead_clusters());
    assert_eq!(fs.superblock(facts), made.open().superblock(facts));
}

#[test]
fn a_stop_leaves_a_size_in_between_and_nothing_beyond_it_in_the_journal() {
    let disk = format(
        &format!("{SMALL} -O ^metadata_csum,^metadata_csum_seed,^uninit_bg"),
        6,
        40,
    );
    let fs = disk.open();
    let (host, mut turns) = (bench(&disk, &fs), 0..16);
    *host.on_turn.borrow_mut() = Box::new(move |_| turns.next().is_some());
    assert_eq!(resize::run(&host, 40 << 10), Err(Stop::Host(Killed)));
    assert_eq!(fs.geometry().block_count(), 16_385);
    assert!(!fs
        .store()
        .would_replay(BlockRange::new(Block(16_385), 1 << 15)));
    check(&disk, &fs);
    resize(&disk, &fs, 40 << 10);
}

#[test]
fn readers_who_take_no_lock_run_beside_resizes() {
    let disk = format(SMALL, 40, 40);
    let (fs, is_done) = (disk.open(), AtomicBool::new(false));
    let whole = BlockRange::new(Block(1), (40 << 10) - 1);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Relaxed) {
                let flow = fs.fsmap(whole, |_| std::ops::ControlFlow::<()>::Continue(()));
                assert!(flow.unwrap().is_continue());
                assert!(fs.check_owned(BlockRange::new(Block(2), 1)).is_err());
                assert!(fs.check_owned(BlockRange::new(Block(6000), 10)).is_ok());
                assert!(!fs.has_inode(Ino(1200), 1).unwrap());
            }
        });
        let host = bench(&disk, &fs);
        let sizes = [9000, 40_000, 17_000, 17_300].into_iter().cycle();
        let resized = sizes
            .take(24)
            .try_for_each(|size| resize::run(&host, size).map(drop));
        is_done.store(true, Relaxed);
        resized.unwrap();
    });
    check(&disk, &fs);
}
