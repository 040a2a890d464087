// SPDX-License-Identifier: GPL-2.0

//! Volumes as years of use leave them, made in seconds.

use std::fs::File;
use std::ops::RangeInclusive;
use std::os::unix::fs::FileExt;
use std::path::Path;

use kinfs_core::engine::alloc::block_group::BlockGroup;
use kinfs_core::engine::file::{data, delete};
use kinfs_core::engine::inode::Record;
use kinfs_core::engine::{namespace, Inode, Store, Transaction};
use kinfs_core::image::open_volume;
use kinfs_core::ondisk::{bitmap, FileBlock, Group, Ino};

use crate::tree::{Fs, DIR, FILE, NOW};
use crate::Rng;

/// Leaves `percent_free` of each group in `groups` free, in runs with lengths from `runs`.
///
/// No inode owns the other blocks. That makes no difference to an allocator, but e2fsck frees them.
pub fn scatter(
    image: &Path,
    groups: impl Fn(Group) -> bool,
    percent_free: u32,
    runs: RangeInclusive<u32>,
) {
    let (volume, mut rng) = (open_volume(image, false).unwrap(), Rng(percent_free.into()));
    let file = File::options().read(true).write(true).open(image).unwrap();
    let (geometry, lengths) = (volume.geometry(), runs.clone().count());
    let offset = |block: u64| block << geometry.block_bits();
    // How many more blocks are in use before the next free run. It carries over between groups.
    let mut gap = 0;
    for group in geometry.groups().filter(|&group| groups(group)) {
        let mut bits = (BlockGroup::lock(&volume, group).unwrap()).with_bitmap(<[u8]>::to_vec);
        let (mut at, end) = (0, geometry.group_range(group).len as u32);
        while at < end {
            let used = gap.min(end - at);
            bitmap::set_range(&mut bits, at, at + used);
            (at, gap) = (at + used, gap - used);
            if gap == 0 {
                let free = runs.start() + rng.below(lengths) as u32;
                (at, gap) = (at + free, free * (100 - percent_free) / percent_free);
            }
        }
        let mut desc = volume.descriptor(group).unwrap().fields;
        (desc.block_uninit, desc.free_blocks) = (false, bitmap::count_zeros(&*bits, 0, end));
        desc.set_block_bitmap_checksum(geometry, &bits);
        (file.write_all_at(&bits, offset(desc.block_bitmap.0))).unwrap();
        let (block, start) = geometry.desc_location(group);
        let (mut bytes, place) = (
            vec![0; geometry.desc_size()],
            offset(block.0) + start as u64,
        );
        desc.encode(geometry, &mut bytes, group).unwrap();
        file.write_all_at(&bytes, place).unwrap();
    }
}

/// A directory and its files, all in memory.
struct Folder {
    name: String,
    inode: Inode,
    files: Vec<(String, Inode)>,
}

struct Ageing<'a> {
    fs: &'a Fs,
    rng: Rng,
    root: Inode,
    folders: Vec<Folder>,
    names: u64,
}

/// Fills `percent` of a volume with files, and so many `rounds` over replaces a tenth of them.
///
/// Most files are small, and most blocks are in files of some MiB. None of the blocks is written.
pub fn age(fs: &Fs, percent: u64, rounds: u32) {
    let mut ageing = Ageing {
        fs,
        rng: Rng(percent),
        root: fs.load_inode(Ino::ROOT).unwrap(),
        folders: Vec::new(),
        names: 0,
    };
    let free = fs.usage().blocks * (100 - percent) / 100;
    for round in 0..=rounds {
        if round > 0 {
            ageing.thin_out();
        }
        while fs.usage().free_blocks > free {
            ageing.add_files();
        }
        fs.store().commit_all().unwrap();
    }
    fs.write_superblock(|_| {}).unwrap();
}

impl Ageing<'_> {
    fn create(&mut self, dir: Option<usize>, mode: u16) -> (String, Inode) {
        self.names += 1;
        let (fs, name) = (self.fs, self.names.to_string());
        let dir = dir.map_or(&mut self.root, |index| &mut self.folders[index].inode);
        let made = fs.transact_with_retry(namespace::create_credits(fs), |tx| {
            let record = Record::new(fs.geometry(), mode, 1, NOW);
            namespace::create(tx, dir, Some(name.as_bytes()), record, None, NOW)
        });
        (name, made.unwrap())
    }

    /// Adds some files to a new folder, or as often to an old one.
    fn add_files(&mut self) {
        let mut index = self.rng.below(2 * self.folders.len() + 1);
        if index >= self.folders.len() {
            let ((name, inode), files) = (self.create(None, DIR), Vec::new());
            index = self.folders.len();
            self.folders.push(Folder { name, inode, files });
        }
        for _ in 0..=self.rng.below(20) {
            let (fs, (name, mut inode)) = (self.fs, self.create(Some(index), FILE));
            let scale = 1 << self.rng.below(11).min(self.rng.below(16));
            let end = FileBlock(1 + self.rng.below(scale) as u32);
            inode.record.size = u64::from(end.0) << fs.geometry().block_bits();
            let mut at = FileBlock(0);
            while at < end {
                let step = |tx: &Transaction<'_, _>| data::allocate(tx, &mut inode, at..end, true);
                at = fs.transact_with_retry(data::credits(fs), step).unwrap();
            }
            self.folders[index].files.push((name, inode));
        }
    }

    /// Removes one folder in twenty, and one in twenty of the other files.
    fn thin_out(&mut self) {
        let (fs, rng, root) = (self.fs, &mut self.rng, &mut self.root);
        self.folders.retain_mut(|folder| {
            let goes = rng.one_in(20);
            folder.files.retain_mut(|(name, inode)| {
                let stays = !goes && !rng.one_in(20);
                if !stays {
                    remove(fs, &mut folder.inode, name, inode);
                }
                stays
            });
            if goes {
                remove(fs, root, &folder.name, &mut folder.inode);
            }
            !goes
        });
        fs.store().commit_all().unwrap();
    }
}

/// Removes `name` from `dir`, and deletes `inode`, which has no other.
pub fn remove(fs: &Fs, dir: &mut Inode, name: &str, inode: &mut Inode) {
    let unname = match inode.record.is_dir() {
        true => namespace::rmdir,
        false => namespace::unlink,
    };
    let credits = namespace::unlink_credits(fs);
    (fs.transact(credits, |tx| unname(tx, dir, name.as_bytes(), inode, NOW))).unwrap();
    let credits = delete::credits(fs);
    while !(fs.transact(credits, |tx| delete::step(tx, inode, NOW.seconds))).unwrap() {}
    data::forget(fs, inode);
}
