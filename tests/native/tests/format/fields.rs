// SPDX-License-Identifier: GPL-2.0

//! Single fields and hashes, compared with what debugfs reads and writes.

use crate::image::{Image, Piece};
use crate::support::{empty_geometry, Rng, Scratch};
use kinfs_core::ondisk::blockmap::{Path, Step};
use kinfs_core::ondisk::error_log::{ErrorCode, ErrorRecord};
use kinfs_core::ondisk::hash::{Algorithm, Hasher};
use kinfs_core::ondisk::inode::{Inode, Timestamp};
use kinfs_core::ondisk::orphan::OrphanBlock;
use kinfs_core::ondisk::superblock::{self, Superblock};
use kinfs_core::ondisk::{Block, FileBlock, Ino};

const FIRST_NEW: Ino = Ino(12);

fn assert_mentions(report: &str, phrases: &[&str]) {
    let report = report.split_whitespace().collect::<Vec<_>>().join(" ");
    for phrase in phrases {
        assert!(report.contains(phrase), "no {phrase:?} in {report}");
    }
}

#[test]
fn hashes_match_debugfs() {
    const UUID: &str = "01000000-0200-0000-0300-0000040000f0";
    const NIL: &str = "00000000-0000-0000-0000-000000000000";
    let (mut rng, mut script, mut ours) = (Rng(2), Vec::new(), Vec::new());
    for algorithm in [Algorithm::Legacy, Algorithm::HalfMd4, Algorithm::Tea] {
        for (unsigned, uuid, seed) in [
            (false, UUID, [1, 2, 3, 0xf000_0004]),
            (true, UUID, [1, 2, 3, 0xf000_0004]),
            (false, NIL, [0; 4]),
        ] {
            // e2fsprogs numbers the unsigned forms after the signed ones.
            let version = algorithm as u8 + if unsigned { 3 } else { 0 };
            for len in 1..=255 {
                let name = rng.name(len);
                script.extend(
                    [
                        format!("dx_hash -h {version} -s {uuid} ").as_bytes(),
                        &name,
                        b"\n",
                    ]
                    .concat(),
                );
                let hash = Hasher::from_parts(algorithm, unsigned, seed).hash(&name);
                ours.push(format!("{:#x} (minor {:#x})", hash.major, hash.minor));
            }
        }
    }
    let scratch = Scratch::new();
    scratch.mkfs("");
    let report = scratch.debugfs(script);
    let theirs: Vec<_> = report
        .lines()
        .filter_map(|line| Some(line.split_once(" is ")?.1))
        .collect();
    assert_eq!(theirs, ours);
}

#[test]
fn wide_inode_fields_reach_debugfs() {
    let scratch = Scratch::new();
    scratch.mkfs("-b 4096 -I 256");
    scratch.debugfs("write /dev/null file");
    let mut image = Image::new(scratch.load());
    let time = |seconds, nanos| Timestamp { seconds, nanos };
    let inode = Inode {
        uid: 70_000,
        gid: 80_000,
        size: 5 << 32,
        sectors: 6 << 32,
        version: (7 << 32) + 8,
        atime: time(-1, 1),
        mtime: time(1 << 31, 2),
        ctime: time(Timestamp::MAX_SECONDS, 999_999_999),
        crtime: time(Timestamp::MIN_SECONDS, 0),
        ..image.inode(FIRST_NEW)
    };
    let slot = image.slot(FIRST_NEW);
    inode
        .encode(&image.geometry, &mut image.bytes[slot], FIRST_NEW)
        .unwrap();
    assert_eq!(image.inode(FIRST_NEW), inode);
    scratch.store(&image.bytes);
    assert_mentions(
        &scratch.debugfs("stat file"),
        &[
            "User: 70000 Group: 80000",
            "Size: 21474836480",
            "Blockcount: 25769803776",
            "Version: 0x00000007:00000008",
            "atime: 0xffffffff:00000004",
            "mtime: 0x80000000:00000009",
            "ctime: 0x7fffffff:ee6b27ff",
            "crtime: 0x80000000:00000000",
        ],
    );
}

#[test]
fn huge_files_count_in_blocks() {
    let scratch = Scratch::new();
    scratch.mkfs("-b 4096");
    scratch.debugfs("write /dev/null file\nsif file flags 0xc0000\nsif file blocks 3");
    assert_eq!(Image::new(scratch.load()).inode(FIRST_NEW).sectors, 24);
}

#[test]
fn short_inodes_clamp_times_and_spare_what_follows() {
    let geometry = empty_geometry("-I 256");
    let late = Timestamp {
        seconds: 1 << 33,
        nanos: 5,
    };
    for extra_isize in [0, 4] {
        let mut slot = [0; 256];
        slot[132..].fill(0xa5);
        let inode = Inode {
            extra_isize,
            ..Inode::new(&geometry, 0o100644, 1, late)
        };
        inode.encode(&geometry, &mut slot, FIRST_NEW).unwrap();
        let read = Inode::decode(&geometry, &slot, FIRST_NEW).unwrap();
        assert_eq!(
            read.mtime,
            Timestamp {
                seconds: Timestamp::MAX_BASE_SECONDS,
                nanos: 0
            }
        );
        assert!(!read.has_crtime());
        assert_eq!(slot[132..], [0xa5; 124]);
    }
}

#[test]
fn device_numbers_match_debugfs() {
    for (major, minor) in [(8, 1), (255, 255), (259, 3), (8, 60_000)] {
        let scratch = Scratch::new();
        scratch.mkfs("");
        scratch.debugfs(format!("mknod device b {major} {minor}"));
        let theirs = Image::new(scratch.load()).inode(FIRST_NEW);
        assert_eq!(theirs.device(), (major, minor));
        let mut ours = theirs.clone();
        ours.set_device(major, minor);
        assert_eq!(ours, theirs);
    }
}

#[test]
fn superblock_changes_reach_debugfs() {
    let scratch = Scratch::new();
    scratch.mkfs("-L label -O orphan_file");
    let mut image = scratch.load();
    let sb = Superblock::from_bytes_mut(&mut image[superblock::OFFSET..]).unwrap();
    assert_eq!(
        (sb.label(), sb.is_clean(), sb.journal_ino()),
        (&b"label"[..], true, Some(Ino::JOURNAL))
    );
    sb.record_mount(1 << 30);
    sb.set_needs_recovery(true);
    sb.set_orphan_present(true);
    sb.set_last_orphan(Some(Ino(77)));
    sb.set_free_counts(123, 45);
    let mut errors = sb.error_log();
    for (number, code, func) in [
        (1, ErrorCode::Checksum, "one"),
        (2, ErrorCode::Corrupt, "two"),
    ] {
        errors.add(ErrorRecord::new(1 << 30, code, Ino(number), Block(9), func));
    }
    sb.set_error_log(&errors);
    sb.set_checksum();
    scratch.store(&image);
    assert_mentions(
        &scratch.debugfs("stats -h"),
        &[
            "needs_recovery",
            "orphan_present",
            "state: clean with errors",
            "Mount count: 1 ",
            "First orphan inode: 77",
            "Free blocks: 123 Free inodes: 45",
            "FS Error count: 2",
            "First error function: one",
            "First error inode #: 1 First error block #: 9 First error err: EFSBADCRC",
            "Last error function: two",
            "Last error inode #: 2 Last error block #: 9 Last error err: EFSCORRUPTED",
        ],
    );
}

#[test]
fn e2fsck_finishes_an_orphan() {
    let scratch = Scratch::new();
    scratch.mkfs("-O orphan_file");
    let doomed = Ino(13);
    scratch.debugfs(
        "write /dev/null file\nunlink file\nsif <13> links_count 0\nfeature orphan_present",
    );
    let mut image = Image::new(scratch.load());
    let is_orphans = |(piece, _): &(Piece, _)| matches!(piece, Piece::Orphans(..));
    let (piece, place) = image.survey().pieces.into_iter().find(is_orphans).unwrap();
    let mut block = OrphanBlock::new(&mut image.bytes[place.clone()]);
    block.set(0, Some(doomed), None).unwrap();
    assert_eq!((block.get(0), block.free_slot()), (Some(doomed), Some(1)));
    assert_eq!(block.entries().collect::<Vec<_>>(), [(0, doomed)]);
    piece
        .set_checksum(&image.geometry, &mut image.bytes[place])
        .unwrap();
    scratch.store(&image.bytes);
    assert_mentions(&scratch.repair(), &["Clearing orphaned inode 13"]);
}

#[test]
fn block_map_paths_cross_each_level() {
    let geometry = empty_geometry("-b 1024");
    let steps = |block| {
        let path = Path::to(&geometry, FileBlock(block))?;
        Some(
            path.steps()
                .map(|Step { slot, remaining }| (slot, remaining))
                .collect::<Vec<_>>(),
        )
    };
    let (double, triple) = (12 + 256, 12 + 256 + 65536);
    assert_eq!(steps(11).unwrap(), [(11, 1)]);
    assert_eq!(steps(12).unwrap(), [(12, 256), (0, 1)]);
    assert_eq!(
        steps(double + 258).unwrap(),
        [(13, 65536 - 258), (1, 254), (2, 1)]
    );
    assert_eq!(
        steps(triple).unwrap(),
        [(14, 1 << 24), (0, 65536), (0, 256), (0, 1)]
    );
    assert_eq!(
        steps(triple + (1 << 24) - 1).unwrap(),
        [(14, 1), (255, 1), (255, 1), (255, 1)]
    );
    assert_eq!(steps(triple + (1 << 24)), None);
}
