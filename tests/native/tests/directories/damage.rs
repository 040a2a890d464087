// SPDX-License-Identifier: GPL-2.0

//! A damaged directory gives errors, and neither a panic nor an endless walk.

use std::fs::File;
use std::os::unix::fs::FileExt;

use kinfs_core::engine::dir::{self, Child, Cookies};
use kinfs_core::engine::{namespace, Error, Result};
use kinfs_core::ondisk::{Flaw, Ino};
use kinfs_tests::{Disk, Rng};

use crate::support::*;

const UNCHECKED: &str = "-b 1024 -O ^metadata_csum,^metadata_csum_seed";

fn flaw<T>(result: Result<T>) -> Option<Flaw> {
    match result {
        Err(Error::Damaged(damage)) => Some(damage.flaw),
        _ => None,
    }
}

fn poke(disk: &Disk, offset: u64, bytes: &[u8]) {
    let image = File::options().write(true).open(disk.path()).unwrap();
    image.write_all_at(bytes, offset).unwrap();
}

fn list(fs: &Fs, dir: Ino) -> Result<Vec<(Name, Ino)>> {
    Cursor::new(dir, Cookies::Wide).read(fs, usize::MAX)
}

#[test]
fn each_kind_of_damage_is_named() {
    // The file block, the offset in it, and what goes there.
    let cases: [(&str, u32, u64, &[u8], Flaw); 8] = [
        ("-b 1024", 1, 20, b"!", Flaw::Checksum),
        (UNCHECKED, 1, 0, &[8, 0, 0, 0], Flaw::InodeNumber),
        (UNCHECKED, 1, 0, &[2, 0, 0, 0], Flaw::InodeNumber),
        (UNCHECKED, 1, 4, &[0, 0], Flaw::RecordLength),
        (UNCHECKED, 0, 0, &[2, 0, 0, 0], Flaw::DotEntries),
        (UNCHECKED, 0, 12, &[7, 0, 0, 0], Flaw::DotEntries),
        (UNCHECKED, 0, 30, &[2], Flaw::Depth),
        (UNCHECKED, 0, 36, &[200, 0, 0, 0], Flaw::IndexChild),
    ];
    for (options, at, offset, bytes, expected) in cases {
        let fs = Fs::new(options, 8);
        let (dir, file) = fs.dir_and_file();
        fs.link_all(dir, &names(&mut Rng(1), 50, 50, 50), file);
        let (block, disk) = (fs.block(dir, at), fs.unmount());
        poke(&disk, block.0 * 1024 + offset, bytes);
        assert_eq!(flaw(list(&Fs::mount(disk), dir)), Some(expected));
    }
}

#[test]
fn wrong_counts_and_sizes_are_refused_before_any_change() {
    type Operation = fn(&Fs, Ino, Ino) -> Result;
    let rmdir: Operation = |fs, _, _| fs.remove(Ino::ROOT, b"d");
    let cases: [(&str, Operation, Flaw); 6] = [
        (
            "sif f links_count 0",
            |fs, _, _| fs.remove(Ino::ROOT, b"f"),
            Flaw::LinkCount,
        ),
        ("sif / links_count 2", rmdir, Flaw::LinkCount),
        ("sif d links_count 3", rmdir, Flaw::LinkCount),
        ("sif d size 1000", rmdir, Flaw::FileSize),
        ("punch d 0", rmdir, Flaw::DirectoryHole),
        (
            "unlink f\nln lost+found f",
            |fs, _, file| {
                fs.vol.transact(namespace::credits(&fs.vol), |tx| {
                    namespace::unlink(tx, &mut fs.inode(Ino::ROOT), b"f", &mut fs.inode(file), NOW)
                })
            },
            Flaw::WrongInode,
        ),
    ];
    for (script, operation, expected) in cases {
        let fs = Fs::new("-b 1024", 8);
        let ((dir, file), disk) = (fs.dir_and_file(), fs.unmount());
        disk.debugfs(script);
        let fs = Fs::mount(disk);
        assert_eq!(flaw(operation(&fs, dir, file)), Some(expected), "{script}");
        assert_eq!(fs.vol.store().aborted(), None);
    }
}

#[test]
fn random_damage_is_an_error_at_worst() {
    let (fs, mut rng) = (Fs::new(UNCHECKED, 8), Rng(2));
    let ((dir, file), pool) = (fs.dir_and_file(), names(&mut rng, 450, 200, 255));
    fs.link_all(dir, &pool[..400], file);
    assert_eq!(fs.levels(dir), 2);
    let blocks: Vec<u64> = (0..fs.blocks(dir) as u32)
        .map(|at| fs.block(dir, at).0 * 1024)
        .collect();
    let (child, mut disk) = (Child::from(&fs.inode(file)), fs.unmount());
    let clean = std::fs::read(disk.path()).unwrap();
    let is_index = |&at: &u64| at == blocks[0] || clean[at as usize..][..6] == [0, 0, 0, 0, 0, 4];
    let index: Vec<u64> = blocks.iter().copied().filter(is_index).collect();

    let mut noticed = 0;
    for _ in 0..150 {
        let among = if rng.one_in(4) { &blocks } else { &index };
        let reach = [48, 1024][rng.below(2)];
        let offset = among[rng.below(among.len())] + rng.below(reach) as u64;
        poke(&disk, offset, &[rng.below(blocks.len()) as u8]);

        let fs = Fs::mount(disk);
        let (mut inode, credits) = (fs.inode(dir), namespace::credits(&fs.vol));
        let mut errors = vec![list(&fs, dir).err(), dir::is_empty(&fs.vol, &inode).err()];
        for name in &pool[400..] {
            errors.push(
                fs.vol
                    .transact(credits, |tx| dir::add(tx, &mut inode, name, child))
                    .err(),
            );
        }
        for name in &pool {
            errors.push(
                fs.vol
                    .transact(credits, |tx| dir::remove(tx, &mut inode, name, file))
                    .err(),
            );
        }
        for error in errors.iter().flatten() {
            assert!(
                matches!(error, Error::Damaged(_) | Error::ReadOnly | Error::NotFound),
                "{error:?}"
            );
        }
        noticed += usize::from(!fs.vol.store().take_damage().is_empty());
        // Nothing was committed, so this is the only change on the disk.
        disk = fs.disk;
        poke(&disk, offset, &[clean[offset as usize]]);
    }
    assert!(noticed > 50, "{noticed}");
    disk.fsck();
}
