// SPDX-License-Identifier: GPL-2.0

//! One seed: random writes to many files, and what must hold during and after them.

use std::fs;
use std::ops::ControlFlow;

use kinfs_core::engine::alloc::rules::{Rule, Writers};
use kinfs_core::engine::file::data::{self, Part};
use kinfs_core::engine::map::{self, Item};
use kinfs_core::engine::{Error, Store};
use kinfs_core::ondisk::extent::Node;
use kinfs_core::ondisk::{Block, BlockRange, FileBlock, Ino};
use kinfs_tests::tree::{fill, make, Fs, FILE};
use kinfs_tests::{hog, Disk, Rng};

use crate::cache::{stored, File, Tag};

/// What the device holds at first. No write has this tag.
const STALE: u8 = 0xa5;

const FILES: usize = 60;

/// A volume with empty files, to be copied for each seed.
pub struct Layout {
    disk: Disk,
    files: Vec<Ino>,
}

impl Layout {
    /// For each block size, free space that is whole, in runs of three, and in single blocks.
    pub fn all() -> Vec<Self> {
        let sizes = [("-b 1024 -g 1024", 4), ("-b 4096", 8)];
        let kinds = sizes.map(|size| [0, 3, 1].map(|run| (size, run)));
        let new = |((options, mib), run)| Self::new(options, mib, run);
        kinds.into_iter().flatten().map(new).collect()
    }

    fn new(options: &str, mib: usize, run: u32) -> Self {
        let disk = Disk::blank(0);
        fs::write(disk.path(), vec![STALE; mib << 20]).unwrap();
        disk.mkfs(&format!(
            "{options} -N 128 -O ^has_journal,^orphan_file,^resize_inode -E nodiscard"
        ));
        let fs = disk.open();
        let new = |number: usize| make(&fs, Ino::ROOT, &number.to_string(), FILE, None);
        let files = (0..FILES).map(new).collect();
        if run > 0 {
            let (ino, count) = (new(FILES), fs.usage().available_blocks as u32);
            fill(&fs, ino, 0..count, true);
            let mut filler = File::new(fs.load_inode(ino).unwrap());
            for start in (0..count).step_by(run as usize + 1) {
                filler.punch(&fs, start..start + run);
            }
        }
        disk.check_loosely(&fs);
        Self { disk, files }
    }
}

/// Whether the tree has two levels of index, and a leaf that starts past the end of the file.
///
/// e2fsck 1.47.2 takes the file's size for the end of the last index, also in a tree that ext4 wrote.
fn e2fsck_would_misjudge(fs: &Fs, file: &File) -> bool {
    let (mut starts_a_leaf, mut is_past_the_end) = (false, false);
    let walked = map::for_each(fs, &file.inode, FileBlock(0)..FileBlock::END, |item| {
        let was_node = std::mem::replace(&mut starts_a_leaf, matches!(item, Item::Node(_)));
        is_past_the_end |= was_node && matches!(item, Item::Extent(it) if it.logical.0 > file.size);
        Ok(ControlFlow::Continue(()))
    });
    walked.unwrap();
    is_past_the_end && Node::new(&file.inode.record.i_block).depth() >= 2
}

pub struct World {
    fs: Fs,
    rng: Rng,
    files: Vec<File>,
    /// How far into a file the changes go, and how long each is at most.
    reach: usize,
    most: usize,
    tag: Tag,
}

impl World {
    /// Returns how many times a write had to zero an extent.
    pub fn run(layout: &Layout, mut rng: Rng) -> u64 {
        let disk = layout.disk.copy();
        let fs = disk.open();
        let (files, reach) = [(FILES, 24), (8, 300), (1, 6000), (2, 1500)][rng.below(4)];
        let open = |&ino| File::new(fs.load_inode(ino).unwrap());
        let mut world = Self {
            files: layout.files[..files].iter().map(open).collect(),
            most: [1, 4, 30, 300][rng.below(4)].min(reach),
            reach,
            tag: 0,
            fs,
            rng,
        };
        for _ in 0..1500 {
            world.step();
        }
        world.finish(&disk)
    }

    fn step(&mut self) {
        let (fs, rng) = (&self.fs, &mut self.rng);
        let index = rng.below(self.files.len());
        let (file, start) = (&mut self.files[index], rng.below(self.reach) as u32);
        let range = start..start + 1 + rng.below(self.most) as u32;
        self.tag += 1;
        match rng.below(100) {
            0..40 => file.write(fs, range, self.tag),
            40..48 => drop(file.fallocate(fs, range, rng.one_in(2))),
            48..52 => file.punch(fs, range),
            52 => file.truncate(fs, start.min(file.size)),
            53 => self.change_rules(),
            54 => fs.store().commit_all().unwrap(),
            _ => self.step_without_space(index, range),
        }
    }

    /// Does one of the things that may need no block beyond those that are reserved.
    fn step_without_space(&mut self, index: usize, range: std::ops::Range<u32>) {
        let (fs, rng, file) = (&self.fs, &mut self.rng, &mut self.files[index]);
        let mut others = match rng.one_in(3) {
            true => Default::default(),
            false => hog(fs),
        };
        let dirty = file.dirty.range(range.start..).next().copied();
        match (rng.below(10), dirty) {
            (0, _) => file.zero(fs, range.clone()),
            (1, _) => file.write_direct(fs, range.clone(), self.tag),
            (2..6, Some(first)) => file.start_writeback(fs, first, range.len() as u32),
            _ if file.flights.is_empty() => {}
            _ => file.advance(fs, rng.below(file.flights.len())),
        }
        fs.unreserve(&mut others, u64::MAX);
        // A crash now would show what the device has.
        for block in range.start.saturating_sub(8)..range.end + 8 {
            let tag = stored(fs, &file.inode, block);
            assert!(tag <= self.tag, "block {block} shows old contents");
        }
    }

    fn change_rules(&mut self) {
        let count = self.fs.geometry().block_count() as usize;
        let start = self.rng.below(count);
        let range = BlockRange::new(
            Block(start as u64),
            1 + self.rng.below(count - start) as u64,
        );
        let rule = Rule {
            range,
            is_mandatory: !self.rng.one_in(4),
            holder: None,
        };
        let changed = match self.rng.one_in(3) {
            true => self.fs.rules().clear(range),
            // This is the most that a rule can take.
            false => self.fs.rules().add(rule, Writers::Drained),
        };
        assert!(matches!(changed, Ok(()) | Err(Error::NoSpace)));
    }

    fn finish(mut self, disk: &Disk) -> u64 {
        let fs = &self.fs;
        for file in &mut self.files {
            let mut others = hog(fs);
            file.write_out(fs, 0..u32::MAX);
            assert_eq!(file.inode.reservation().blocks(), 0);
            fs.unreserve(&mut others, u64::MAX);
            if e2fsck_would_misjudge(fs, file) {
                file.truncate(fs, file.size);
            }
        }
        assert_eq!(fs.reserved_blocks(), 0);
        let whole = BlockRange::new(Block(0), fs.geometry().block_count());
        fs.rules().clear(whole).unwrap();
        disk.check_loosely(fs);

        let fresh = disk.open_read_only();
        assert_eq!(fresh.usage(), fs.usage());
        for file in &self.files {
            let inode = fresh.load_inode(file.inode.ino).unwrap();
            let size = inode.record.size >> fs.geometry().block_bits();
            assert_eq!(size, file.size.into());
            let mut block = 0;
            while block < file.size {
                let part = data::lookup(&fresh, &inode, FileBlock(block)).unwrap();
                let len = if let Part::Hole(len) = part { len } else { 1 };
                let end = block.saturating_add(len);
                let wanted = file.contents.range(block..end).next().map_or(0, |it| *it.1);
                assert_eq!(stored(&fresh, &inode, block), wanted, "block {block}");
                block = end;
            }
        }
        self.files.iter().map(|file| file.zeroings).sum()
    }
}
