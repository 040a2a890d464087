// SPDX-License-Identifier: GPL-2.0

//! Files and directories that ext3 made.

use std::fs;
use std::os::unix::fs::FileExt;

use kinfs_core::engine::map::Mapping;
use kinfs_core::engine::Error;
use kinfs_core::ondisk::{Block, Flaw};
use kinfs_tests::{Disk, Rng};

use crate::damage::{flaw, patch};
use crate::file::{File, ALL};

/// The first blocks that need one, two and three levels of indirect blocks.
pub const SINGLE: u32 = 12;
pub const DOUBLE: u32 = SINGLE + 256;
pub const TRIPLE: u32 = DOUBLE + 256 * 256;

/// Makes an ext3 volume from what `populate` puts in a folder, and allows extents on it.
fn ext3(populate: impl FnOnce(&std::path::Path)) -> Disk {
    let disk = Disk::blank(32);
    let source = disk.folder().join("source");
    fs::create_dir(&source).unwrap();
    populate(&source);
    for (tool, args) in [
        ("mke2fs", "-qF -t ext3 -b 1024 -I 256 -d source image"),
        ("tune2fs", "-O extent image"),
    ] {
        let (status, text) = disk.run(tool, args);
        assert_eq!(status, 0, "{text}");
    }
    disk
}

/// A block-mapped file in which each of `blocks` holds its own number. The model is from debugfs.
pub fn mapped(blocks: &[u32]) -> File {
    let disk = ext3(|source| {
        let file = fs::File::create(source.join("file")).unwrap();
        for &block in blocks {
            let contents = (!block).to_le_bytes().repeat(256);
            file.write_all_at(&contents, u64::from(block) << 10)
                .unwrap();
        }
    });
    open(disk, "file", blocks)
}

fn open(disk: Disk, path: &str, blocks: &[u32]) -> File {
    let script: Vec<_> = blocks.iter().map(|n| format!("bmap {path} {n}")).collect();
    let answers = disk.debugfs(&script.join("\n"));
    let places = answers.lines().filter_map(|line| line.parse().ok());
    let mut file = File::open(disk, path);
    file.model = (blocks.iter().copied())
        .zip(places.map(|block| (Block(block), false)))
        .collect();
    assert!(!file.inode.has_extents() && file.model.len() == blocks.len());
    file
}

/// Runs and holes at every level of a map.
pub fn scattered() -> Vec<u32> {
    let mut rng = Rng(1);
    let dense = (0..DOUBLE + 3000).chain(TRIPLE - 300..TRIPLE + 600);
    let far = (1..20).map(|n| TRIPLE + 9000 * n);
    dense.filter(|_| !rng.one_in(5)).chain(far).collect()
}

/// A directory of 1,000 blocks.
pub fn directory() -> File {
    let disk = ext3(|source| fs::create_dir(source.join("dir")).unwrap());
    disk.debugfs(&"expand_dir dir\n".repeat(999));
    open(disk, "dir", &Vec::from_iter(0..1000))
}

#[test]
fn a_block_map_reads_as_debugfs_says() {
    let file = mapped(&scattered());
    file.check();
    for edge in [0, SINGLE, DOUBLE, TRIPLE, TRIPLE + 9000, TRIPLE + (1 << 24)] {
        for start in edge.saturating_sub(3)..edge + 3 {
            file.compare(start..start + 300);
        }
    }
    let file = mapped(&Vec::from_iter(0..DOUBLE));
    assert!(matches!(file.lookup(20), Ok(Mapping::Mapped(run)) if run.end().0 == DOUBLE));
}

#[test]
fn a_block_map_is_cut_off_at_any_level() {
    let mut file = mapped(&scattered());
    assert_eq!(file.remove(5..9), Err(Error::Unsupported));
    let spare = file.allocate(1).unwrap();
    assert_eq!(file.insert(1 << 20, spare, false), Err(Error::Unsupported));
    file.free(spare);
    assert_eq!(file.remove_step(TRIPLE..u32::MAX), Ok(false));
    file.disk.check(&file.volume);
    for from in [
        TRIPLE + 300,
        TRIPLE,
        DOUBLE + 512,
        DOUBLE + 1,
        100,
        SINGLE,
        5,
        0,
    ] {
        file.remove(from..u32::MAX).unwrap();
        file.check();
    }
    assert_eq!(file.inode.record.sectors, 0);
}

#[test]
fn a_directory_is_freed_within_its_revoke_credits() {
    let mut dir = directory();
    dir.inode.record.size = 1024;
    assert!(dir.remove(1..u32::MAX).unwrap() >= 4);
    dir.check();
}

#[test]
fn shared_indirect_blocks_end_a_walk() {
    let mut file = mapped(&[TRIPLE]);
    let (_, tables) = file.items(ALL).unwrap();
    for table in tables {
        patch(&file, table, |bytes| {
            bytes.copy_from_slice(&bytes[..4].repeat(256))
        });
    }
    assert_eq!(flaw(file.items(ALL)), Some(Flaw::EntryCount));
    assert_eq!(flaw(file.remove(ALL)), Some(Flaw::FreedTwice));
}

#[test]
fn a_pointer_into_fixed_metadata_is_damage() {
    let mut file = mapped(&[SINGLE]);
    let table = file.items(ALL).unwrap().1[0];
    patch(&file, table, |bytes| {
        bytes[..4].copy_from_slice(&2u32.to_le_bytes())
    });
    assert_eq!(flaw(file.lookup(SINGLE)), Some(Flaw::OverMetadata));
    assert_eq!(flaw(file.items(ALL)), Some(Flaw::OverMetadata));
    assert_eq!(flaw(file.remove(ALL)), Some(Flaw::OverMetadata));
}
