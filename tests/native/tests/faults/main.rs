// SPDX-License-Identifier: GPL-2.0

//! Failing each block read of each operation in turn, once and for good.
//!
//! Afterwards the journal still runs, the inodes in memory are those on the disk, an operation that
//! failed has changed nothing, and the volume is either clean to e2fsck or marked as having errors.

mod operations;

use std::panic::{catch_unwind, AssertUnwindSafe};

use kinfs_core::engine::recovery;
use kinfs_core::engine::{orphans, Error, Inode};
use kinfs_core::image::Fault;
use kinfs_core::ondisk::superblock::Superblock;
use kinfs_core::ondisk::{Flaw, Ino};
use kinfs_tests::tree::{find, Fs};
use kinfs_tests::{Disk, Manifest, Rng};
use operations::{specimen, Operation, Outcome, LAYOUTS, OPERATIONS};

/// One operation on one volume, and what a healthy disk makes of it.
struct Trial<'a> {
    disk: &'a Disk,
    operation: &'a Operation,
    before: &'a Manifest,
    /// The cache keeps no block that nobody holds, so that each use of one is a read.
    is_forgetful: bool,
}

impl Trial<'_> {
    /// Opens a copy of the volume, with the operation's inodes in memory and nothing cached.
    fn start(&self) -> (Disk, Fs, Vec<Inode>) {
        let disk = self.disk.copy();
        let fs = disk.open();
        orphans::begin_writing(&fs).unwrap();
        let load = |path: &&str| match *path {
            "" => fs.load_inode(Ino::ROOT).unwrap(),
            path => fs.load_inode(find(&fs, path)).unwrap(),
        };
        let inodes = self.operation.paths.iter().map(load).collect();
        fs.readahead().set_windows(0, 0);
        fs.store().checkpoint().unwrap();
        fs.store().drop_caches();
        fs.store().set_forgetful(self.is_forgetful);
        fs.store().take_traffic();
        (disk, fs, inodes)
    }

    fn count_reads(&self) -> u64 {
        let (_disk, fs, mut inodes) = self.start();
        (self.operation.run)(&fs, &mut inodes).expect(self.operation.name);
        fs.store().take_traffic().reads
    }

    fn fail(&self, read: u64, fault: Fault) {
        let (disk, fs, mut inodes) = self.start();
        fs.store().fail_read_after(read, fault);
        let result = (self.operation.run)(&fs, &mut inodes);
        fs.store().heal();
        fs.store().set_forgetful(false);
        assert_eq!(fs.store().aborted(), None, "the journal has stopped");
        match result {
            Ok(()) | Err(Error::Io) => {}
            Err(Error::Damaged(damage)) => assert_eq!(damage.flaw, Flaw::Unreadable),
            Err(other) => panic!("{other}"),
        }
        for inode in inodes.iter().filter(|inode| inode.record.links > 0) {
            let mut stored = fs.load_inode(inode.ino).unwrap().record;
            stored.dtime = inode.record.dtime;
            assert_eq!(inode.record, stored, "memory and the disk differ");
        }
        if result.is_err() && self.operation.outcome == Outcome::WholeOrNothing {
            self.before.expect(&fs);
        }

        // This is what the next mount does.
        fs.store().checkpoint().unwrap();
        orphans::end_writing(&fs, |_| {}).unwrap();
        let is_marked = fs.superblock(Superblock::has_errors).unwrap();
        let fs = disk.open();
        recovery::finish_all(&fs, 1 << 30).unwrap();
        fs.store().checkpoint().unwrap();
        orphans::end_writing(&fs, |_| {}).unwrap();
        if !is_marked {
            disk.check_loosely(&fs);
        }
    }
}

#[test]
fn a_failed_read_leaves_no_half_made_change() {
    // One in so many of the points that only a forgetful cache has.
    let share = std::env::var("FAULT_POINTS").map_or(12, |_| 1);
    let (mut rng, mut points, mut failures) = (Rng(1), 0, Vec::new());
    for layout in LAYOUTS {
        let disk = specimen(layout);
        let before = Manifest::of(&disk.open_read_only());
        for (operation, is_forgetful) in OPERATIONS.iter().flat_map(|it| [(it, false), (it, true)])
        {
            let trial = Trial {
                disk: &disk,
                operation,
                before: &before,
                is_forgetful,
            };
            let reads = trial.count_reads();
            // The steps of a long operation repeat themselves.
            let share = (reads as usize / 60).max(1) * if is_forgetful { share } else { 1 };
            for (read, fault) in (0..reads).flat_map(|n| [(n, Fault::Once), (n, Fault::ForGood)]) {
                if rng.one_in(share) {
                    points += 1;
                    if catch_unwind(AssertUnwindSafe(|| trial.fail(read, fault))).is_err() {
                        let name = operation.name;
                        failures.push(format!("{layout}: {name}: {read} {fault:?} {is_forgetful}"));
                    }
                }
            }
        }
    }
    println!("{points} fault points");
    assert!(failures.is_empty(), "{failures:#?}");
    assert!(points > 500);
}
