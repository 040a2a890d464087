// SPDX-License-Identifier: GPL-2.0

//! Converting block maps to extents.

use kinfs_core::engine::alloc::blocks::GROUP_CREDITS;
use kinfs_core::engine::file::convert::Conversion;
use kinfs_core::engine::recovery;
use kinfs_core::engine::volume::counters::Claim;
use kinfs_core::engine::{Error, Result, Store};
use kinfs_core::ondisk::inode::Timestamp;
use kinfs_core::ondisk::BlockRange;
use kinfs_tests::{hog, Disk};

use crate::blockmaps::{directory, mapped, scattered, DOUBLE, SINGLE, TRIPLE};
use crate::file::{File, ALL};

const NOW: Timestamp = Timestamp {
    seconds: 1_700_000_000,
    nanos: 0,
};

/// Calls `between` after each step but the last, and returns the number of steps.
fn convert(file: &mut File, mut between: impl FnMut(&File)) -> Result<u32> {
    let mut conversion = Conversion::new(&file.volume, &file.inode)?;
    for steps in 1.. {
        let credits = conversion.credits(&file.volume);
        assert!(credits.blocks <= 200);
        if (file.volume).transact(credits, |tx| conversion.step(tx, &mut file.inode, NOW))? {
            assert!(file.inode.has_extents());
            return Ok(steps);
        }
        between(file);
    }
    unreachable!()
}

#[test]
fn a_small_map_takes_one_transaction_and_no_inode() {
    let striped = Vec::from_iter((0..DOUBLE + 400).step_by(2));
    let cases = [
        (vec![], (0, 0, 0)),
        (vec![0, 1, 2, SINGLE, TRIPLE], (0, 0, 3)),
        (striped, (1, 4, 334)),
    ];
    for (blocks, shape) in cases {
        let mut file = mapped(&blocks);
        assert_eq!(convert(&mut file, |_| {}), Ok(1));
        assert_eq!(file.shape(), shape);
        assert_eq!(convert(&mut file, |_| {}), Ok(1));
        file.check();
    }
}

#[test]
fn a_converted_directory_can_be_cut_down() {
    let mut dir = directory();
    convert(&mut dir, |_| {}).unwrap();
    dir.check();
    dir.inode.record.size = 1024;
    dir.remove(1..u32::MAX).unwrap();
    dir.check();
}

/// What a crash now would leave.
fn crash(file: &File) -> Disk {
    file.volume.store().commit_all().unwrap();
    file.volume.write_superblock(|_| {}).unwrap();
    let copy = Disk::blank(0);
    let image = file.disk.path();
    let args = format!("--sparse=always {} image", image.display());
    assert_eq!(copy.run("cp", &args).0, 0);
    copy
}

#[test]
fn a_crash_at_any_step_leaks_and_loses_nothing() {
    let mut file = mapped(&scattered());
    let (mut before_switch, mut after_switch) = (0, 0);
    let steps = convert(&mut file, |file| {
        file.compare(ALL);
        match file.inode.has_extents() {
            false => before_switch += 1,
            true => after_switch += 1,
        }
        let recovered = |disk: Disk| {
            let volume = disk.open();
            let copy = File {
                inode: volume.load_inode(file.inode.ino).unwrap(),
                model: file.model.clone(),
                volume,
                disk,
            };
            assert_eq!(copy.inode.record.i_block, file.inode.record.i_block);
            copy
        };
        let by_kinfs = recovered(crash(file));
        let finished = recovery::finish_all(&by_kinfs.volume, NOW.seconds).unwrap();
        assert_eq!((finished.deleted, finished.skipped), (1, 0));
        by_kinfs.check();

        let disk = crash(file);
        let (status, text) = disk.run("e2fsck", "-fy image");
        assert!(status == 0 && !text.contains('?'), "{text}");
        assert!(text.contains("Clearing orphaned inode"), "{text}");
        recovered(disk).compare(ALL);
    });
    assert_eq!(steps, Ok(before_switch + after_switch + 1));
    assert!(before_switch > 2 && after_switch > 1);
    assert_eq!(file.shape().0, 2);
    file.check();
}

#[test]
fn a_conversion_without_space_undoes_itself() {
    let striped = Vec::from_iter((0..DOUBLE + 400).step_by(2));
    for blocks in [striped, scattered()] {
        let mut file = mapped(&blocks);
        let (record, usage) = (file.inode.record.clone(), file.volume.usage());
        let mut hog = hog(&file.volume);
        let mut spare = 0;
        while let Err(error) = convert(&mut file, |_| {}) {
            assert_eq!((error, &file.inode.record), (Error::NoSpace, &record));
            let now = file.volume.usage();
            assert_eq!(
                (now.free_blocks, now.free_inodes),
                (spare, usage.free_inodes)
            );
            file.check();
            file.volume.unreserve(&mut hog, 1);
            spare += 1;
        }
        assert!(spare >= 4);
        file.volume.unreserve(&mut hog, u64::MAX);
        file.check();
    }
}

#[test]
fn a_ledger_that_outgrows_its_inode_is_freed_too() {
    let mut file = mapped(&scattered());
    let mut taken = Vec::new();
    let mut conversion = Conversion::new(&file.volume, &file.inode).unwrap();
    loop {
        let needed = conversion.credits(&file.volume);
        let done = file.step(needed, |tx, inode| conversion.step(tx, inode, NOW));
        if done.unwrap() {
            break;
        }
        // Another allocation between steps keeps the new nodes apart.
        let block = file.step(GROUP_CREDITS, |tx, inode| {
            tx.allocate_metadata(inode, None, Claim::Essential)
        });
        taken.push(block.unwrap());
    }
    let (_, mut nodes) = file.items(ALL).unwrap();
    nodes.sort();
    assert!(nodes.chunk_by(|a, b| a.plus(1) == *b).count() > 4);
    for block in taken {
        file.free(BlockRange::new(block, 1));
    }
    file.check();
}
