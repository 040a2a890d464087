// SPDX-License-Identifier: GPL-2.0

//! A crashed volume, and the steps of its recovery.

use std::cell::RefCell;
use std::fs::File;
use std::ops::ControlFlow;
use std::os::unix::fs::FileExt;

use kinfs_core::engine::fast_commit::{self, Device, Refusal};
use kinfs_core::engine::inode::Record;
use kinfs_core::engine::map::{self, Item};
use kinfs_core::engine::store::Commit;
use kinfs_core::engine::{recovery, Result};
use kinfs_core::image::Image;
use kinfs_core::ondisk::fast_commit::area;
use kinfs_core::ondisk::{Block, BlockRange, FileBlock, Ino};
use kinfs_tests::tree::{Fs, NOW};
use kinfs_tests::{Disk, Manifest};

use crate::log::{Log, NEXT};

pub fn mkfs(options: &str) -> Disk {
    let journal = "-O fast_commit -J size=4,fast_commit_size=1024";
    Disk::new(&format!("{journal} {options}"), 32)
}

/// A manifest without what a replay chooses anew: the sizes and times of directories.
pub fn promised(fs: &Fs) -> Manifest {
    let mut manifest = Manifest::of(fs);
    for (record, ..) in manifest.0.values_mut().filter(|facts| facts.0.is_dir()) {
        let (size, version, mtime, ctime) = (0, 0, NOW, NOW);
        *record = Record {
            size,
            version,
            mtime,
            ctime,
            ..record.clone()
        };
    }
    manifest
}

/// A write, or else a flush.
pub type Request = Option<(Block, Vec<u8>)>;

/// A device that only notes what it is asked.
struct Recorder(u64, RefCell<Vec<Request>>);

impl Device for Recorder {
    fn size(&self) -> u64 {
        self.0
    }

    fn write(&self, block: Block, bytes: &[u8]) -> Result {
        self.1.borrow_mut().push(Some((block, bytes.into())));
        Ok(())
    }

    fn flush(&self) -> Result {
        self.1.borrow_mut().push(None);
        Ok(())
    }
}

/// A volume whose journal leads to its fast commits.
pub struct Crashed {
    pub disk: Disk,
    pub block_size: usize,
    runs: Vec<BlockRange>,
}

impl Crashed {
    pub fn new(disk: Disk, log: &Log) -> Self {
        let (fs, mut runs) = (disk.open(), Vec::new());
        let journal = fs.load_inode(Ino::JOURNAL).unwrap();
        let listed = map::for_each(&fs, &journal, FileBlock(0)..FileBlock::END, |item| {
            if let Item::Extent(extent) = item {
                runs.push(extent.range());
            }
            Ok(ControlFlow::Continue(()))
        });
        listed.unwrap();
        (fs.write_superblock(|superblock| superblock.set_needs_recovery(true))).unwrap();
        let block_size = fs.geometry().block_size();
        let crashed = Self {
            disk,
            block_size,
            runs,
        };
        let mut superblock = crashed.journal_superblock();
        // The sequence, the start, and the features `revoke` and `fast_commit`.
        for (offset, value) in [(0x18, NEXT), (0x1c, 1), (0x28, 0x21)] {
            superblock[offset..][..4].copy_from_slice(&value.to_be_bytes());
        }
        crashed.write(crashed.runs[0].start, &superblock);
        crashed.set_area(&log.encode(block_size, 0));
        crashed
    }

    pub fn copy(&self) -> Self {
        Self {
            disk: self.disk.copy(),
            block_size: self.block_size,
            runs: self.runs.clone(),
        }
    }

    fn file(&self) -> File {
        let opened = File::options()
            .read(true)
            .write(true)
            .open(self.disk.path());
        opened.unwrap()
    }

    fn journal_superblock(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.block_size];
        (self.store().read_data(self.runs[0].start, &mut bytes)).unwrap();
        bytes
    }

    pub fn write(&self, block: Block, bytes: &[u8]) {
        let offset = block.0 * self.block_size as u64;
        self.file().write_all_at(bytes, offset).unwrap();
    }

    /// Fills the area with `bytes`, and one block of zeros.
    pub fn set_area(&self, bytes: &[u8]) {
        let (area, zeros) = (area(&self.journal_superblock()).unwrap().1, [0; 4096]);
        let blocks = bytes.chunks(self.block_size);
        assert!(blocks.len() < area.len(), "the area is full");
        let places = self.runs.iter().flat_map(|run| run.blocks());
        let blocks = blocks.chain([&zeros[..self.block_size]]);
        for (place, bytes) in places.skip(area.start as usize).zip(blocks) {
            self.write(place, bytes);
        }
    }

    pub fn store(&self) -> Image {
        Image::new(self.file(), self.block_size, false)
    }

    /// The number of fast commits, and the requests that replace them. A refusal has made none.
    pub fn requests(&self, store: &Image) -> std::result::Result<(u32, Vec<Request>), Refusal> {
        let device = Recorder(self.file().metadata().unwrap().len(), RefCell::default());
        let outcome = fast_commit::to_commit(store, &device, &self.runs, Commit(NEXT), NOW);
        let requests = device.1.into_inner();
        assert!(outcome.is_ok() || requests.is_empty());
        let is_in_journal = |block| self.runs.iter().any(|run| run.contains(block));
        assert!(requests.iter().flatten().all(|it| is_in_journal(it.0)));
        outcome.map(|count| (count, requests))
    }

    /// Whether a replay would come to the fast commits.
    pub fn has_fast_commits(&self) -> bool {
        self.journal_superblock()[0x2b] & 0x20 != 0
    }

    pub fn refusal(&self) -> String {
        self.requests(&self.store()).unwrap_err().to_string()
    }

    /// Does what a mount does, with debugfs for jbd2, and has e2fsck check the result.
    pub fn recover(&self) -> Fs {
        if self.has_fast_commits() {
            let (_, requests) = self.requests(&self.store()).unwrap();
            (requests.iter().flatten()).for_each(|(block, bytes)| self.write(*block, bytes));
        }
        self.disk.debugfs("journal_run");
        let fs = self.disk.open();
        assert_eq!(recovery::finish_all(&fs, NOW.seconds).unwrap().skipped, 0);
        self.disk.check_loosely(&fs);
        fs
    }

    /// Recovers, and requires that it comes to `wanted`.
    pub fn expect(&self, wanted: &Manifest) {
        let found = promised(&self.recover());
        let names = |manifest: &Manifest| manifest.0.keys().cloned().collect::<Vec<_>>();
        assert_eq!(names(&found), names(wanted));
        for (path, facts) in &wanted.0 {
            assert_eq!(found.0[path].0, facts.0, "{path}");
            assert!(found.0[path] == *facts, "{path} has other contents");
        }
    }
}
