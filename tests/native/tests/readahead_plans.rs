// SPDX-License-Identifier: GPL-2.0

//! The planners and the budget of readahead, against sets of single blocks.

use std::collections::BTreeSet;

use kinfs_core::engine::inode::locality::LocalityGroup;
use kinfs_core::engine::readahead::data::Pattern;
use kinfs_core::engine::readahead::plan::{bridged, in_use, window_around, without};
use kinfs_core::engine::OpenVolume;
use kinfs_core::image::Image;
use kinfs_core::ondisk::{Block, BlockRange, Ino};
use kinfs_tests::{Disk, Rng};

fn range(start: usize, len: usize) -> BlockRange {
    BlockRange::new(Block(start as u64), len as u64)
}

fn blocks(runs: &[BlockRange]) -> BTreeSet<Block> {
    runs.iter().flat_map(|run| run.blocks()).collect()
}

fn assert_apart(runs: &[BlockRange], gap: u64) {
    assert!(runs.iter().all(|run| !run.is_empty()), "{runs:?}");
    let apart = |pair: &[BlockRange]| pair[0].end().plus(gap) <= pair[1].start;
    assert!(runs.windows(2).all(apart), "{runs:?}");
}

#[test]
fn a_window_is_aligned_and_holds_its_block() {
    for (block, width) in (0..70).flat_map(|block| (0..20).map(move |width| (block, width))) {
        let window = window_around(Block(block), width);
        assert!(window.contains(Block(block)));
        assert_eq!((window.len, window.start.0 % window.len), (width.max(1), 0));
    }
}

#[test]
fn bridging_fills_the_short_gaps_and_no_others() {
    let mut rng = Rng(1);
    for _ in 0..2000 {
        let count = rng.below(10);
        let mut runs: Vec<_> = (0..count)
            .map(|_| range(rng.below(100), rng.below(12)))
            .collect();
        runs.sort();
        let (bridge, wanted) = (rng.below(8) as u64, Vec::from_iter(blocks(&runs)));
        let mut expected = blocks(&runs);
        for pair in wanted
            .windows(2)
            .filter(|pair| pair[1].since(pair[0]) <= bridge + 1)
        {
            expected.extend(BlockRange::between(pair[0], pair[1]).blocks());
        }
        let requests: Vec<_> = bridged(runs.iter().copied(), bridge).collect();
        assert_eq!(blocks(&requests), expected);
        assert_apart(&requests, bridge + 1);
    }
}

#[test]
fn a_block_is_in_use_if_any_of_its_bits_is() {
    let mut rng = Rng(2);
    for _ in 0..2000 {
        let (per_block, origin) = (1 << rng.below(5), rng.below(50));
        let (mut bitmap, mut expected) = ([0u8; 64], BTreeSet::new());
        let count = 512 / per_block;
        let first = rng.below(count);
        let window = range(origin + first, rng.below(count - first + 1));
        for _ in 0..rng.below(8) {
            let start = rng.below(512);
            for bit in start..512.min(start + rng.below(40)) {
                bitmap[bit / 8] |= 1 << (bit % 8);
                expected.insert(Block((origin + bit / per_block) as u64));
            }
        }
        expected.retain(|&block| window.contains(block));
        let runs: Vec<_> =
            in_use(&bitmap, Block(origin as u64), per_block as u32, window).collect();
        assert_eq!(blocks(&runs), expected);
        assert_apart(&runs, 0);
    }
}

#[test]
fn holes_are_left_out() {
    let mut rng = Rng(3);
    for _ in 0..2000 {
        let whole = range(10, 30);
        let mut cuts: Vec<_> = (0..2 * rng.below(4)).map(|_| 10 + rng.below(31)).collect();
        cuts.sort();
        let holes: Vec<_> = cuts
            .chunks(2)
            .map(|cut| range(cut[0], cut[1] - cut[0]))
            .collect();
        let parts: Vec<_> = without(whole, holes.iter().copied()).collect();
        assert_eq!(blocks(&parts), &blocks(&[whole]) - &blocks(&holes));
        assert_apart(&parts, 0);
    }
}

#[test]
fn windows_double_on_hits_and_close_on_misses() {
    let disk = Disk::new("", 16);
    let volume = disk.open();
    let budget = volume.readahead().data();
    budget.grant(1);
    for expected in [1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 512] {
        assert_eq!(budget.window(), expected);
        budget.spend(Some(expected));
        budget.hit(expected);
    }
    assert!(budget.can_run_ahead());
    (0..100).for_each(|_| budget.hit(256));
    let mut wasted = 0;
    while budget.window() > 0 {
        wasted += budget.window();
        budget.spend(Some(budget.window()));
    }
    assert_eq!(wasted, 8 * budget.widest());

    budget.grant(1000);
    budget.spend(None);
    let halved = budget.widest() / 2;
    assert_eq!(budget.window(), halved, "short memory halves the window");
    volume.readahead().set_windows(0, 0);
    budget.grant(1000);
    assert!(budget.window() == 0 && !budget.can_run_ahead());
}

#[test]
fn trust_in_a_scan_fades_without_hits_or_memory_and_returns_with_hits() {
    let disk = Disk::new("", 16);
    let volume = disk.open();
    let budget = volume.readahead().data();
    let widest = budget.widest();
    budget.expect(100 * widest);
    assert_eq!(budget.window_on_trust(), widest);
    budget.spend(None);
    assert_eq!(budget.window_on_trust(), widest / 2);
    let unused: u64 = (0..1000).map(|_| budget.window_on_trust()).sum();
    assert!(unused < 20 * widest, "{unused}");
    (0..128).for_each(|_| budget.hit(0));
    assert_eq!(budget.window_on_trust(), widest);
}

#[test]
fn trust_goes_no_further_than_the_signs_of_a_scan() {
    let disk = Disk::new("", 16);
    let volume = disk.open();
    let budget = volume.readahead().data();
    assert_eq!(budget.window_on_trust(), 0);
    budget.expect(1400);
    let windows = [0; 4].map(|_| {
        let window = budget.window_on_trust();
        budget.spend(Some(window));
        window
    });
    assert_eq!(windows, [512, 512, 256, 64]);
}

#[test]
fn no_plan_has_a_block_of_the_bad_block_list() {
    let disk = Disk::blank(64);
    std::fs::write(disk.folder().join("bad"), "9001\n9002\n9100\n").unwrap();
    disk.mkfs("-l bad");
    let mut volume = disk.open();
    let planned = |volume: &OpenVolume<Image>| {
        let plan = volume.readahead().plan_window(range(8960, 256)).unwrap();
        plan.iter().map(|run| run.len).sum::<u64>()
    };
    assert_eq!(planned(&volume), 3);
    volume.spare_bad_blocks();
    assert_eq!(planned(&volume), 0);
}

#[test]
fn waste_never_exceeds_use_and_grants() {
    let disk = Disk::new("", 16);
    for hit_percent in [0, 20, 50, 90] {
        let (volume, mut rng) = (disk.open(), Rng(hit_percent as u64));
        let budget = volume.readahead().data();
        for granted in 1..2000 {
            budget.grant(1);
            let window = budget.window();
            budget.spend(Some(window));
            budget.hit((0..window).filter(|_| rng.below(100) < hit_percent).count() as u64);
            let counts = budget.counts();
            assert!(counts.wasted <= counts.used + granted, "{counts:?}");
        }
    }
}

#[test]
fn a_scan_is_a_streak_in_one_directory_and_reads_what_files_own() {
    let disk = Disk::new("", 64);
    std::fs::write(disk.folder().join("data"), vec![1; 40 << 12]).unwrap();
    let report = disk.debugfs("write data file\nbmap file 20\n");
    let block = report.lines().find_map(|line| line.parse().ok());
    let needed = range(block.unwrap(), 1);
    let volume = disk.open();
    let [one, other] = [20, 21].map(|ino| LocalityGroup::new(Ino(ino), 4096).unwrap());
    let scans = [&one, &one, &one, &other, &one, &one, &one, &one]
        .map(|locality| volume.readahead().note_reader(1, locality) == Pattern::Scan);
    assert_eq!(
        scans,
        [false, false, false, false, false, false, false, true]
    );
    assert_eq!(volume.readahead().note_reader(2, &one), Pattern::Isolated);

    assert!(volume
        .readahead()
        .plan_neighbours(needed, Pattern::Isolated)
        .unwrap()
        .is_empty());
    volume.readahead().data().expect(256);
    let plan = volume
        .readahead()
        .plan_neighbours(needed, Pattern::Scan)
        .unwrap();
    assert!(plan.iter().any(|run| run.covers(needed) && run.len > 1));
    assert!(plan.iter().all(|&run| volume.check_owned(run).is_ok()));
    assert!(volume
        .readahead()
        .plan_window(range(15_872, 256))
        .unwrap()
        .is_empty());
}

#[test]
fn dense_misses_buy_a_window_unless_a_scan_is_nearly_over() {
    let disk = Disk::new("", 64);
    std::fs::write(disk.folder().join("data"), vec![1; 1200 << 12]).unwrap();
    let report = disk.debugfs("write data file\nbmap file 600\n");
    let block = report.lines().find_map(|line| line.parse().ok());
    let needed = range(block.unwrap(), 1);
    for (pattern, buys) in [(Pattern::Isolated, true), (Pattern::LateScan, false)] {
        let volume = disk.open();
        let planned = [0; 17].map(|_| {
            let plan = volume.readahead().plan_neighbours(needed, pattern).unwrap();
            blocks(&plan).len()
        });
        assert_eq!(planned[..4], [0; 4], "{pattern:?}");
        assert_eq!(planned.iter().any(|&len| len > 256), buys, "{planned:?}");
    }

    let (volume, mailbox) = (disk.open(), LocalityGroup::new(Ino(20), 4096).unwrap());
    let patterns = (0..mailbox.entries()).map(|_| volume.readahead().note_reader(1, &mailbox));
    let mut patterns: Vec<_> = patterns.collect();
    patterns.dedup();
    assert_eq!(
        patterns,
        [Pattern::Isolated, Pattern::Scan, Pattern::LateScan]
    );
}
