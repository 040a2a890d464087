// SPDX-License-Identifier: GPL-2.0

//! `kinfs check` against `e2fsck -fn`.

use std::fs::{self, File};
use std::os::unix::fs::{symlink, FileExt};

use kinfs_tests::{Disk, Rng};

use crate::kinfs;

const CLEAN: i32 = 0;
const DAMAGED: i32 = 4;
const NO_CHECKSUMS: &str = "-O ^metadata_csum,^metadata_csum_seed";

/// A volume with a tree of extents, an indexed directory, links, xattrs and a freed inode.
fn specimen(options: &str, names: usize) -> Disk {
    let disk = Disk::blank(32);
    let tree = disk.folder().join("tree");
    for folder in ["a/b/c", "big", "other"] {
        fs::create_dir_all(tree.join(folder)).unwrap();
    }
    for (name, size) in [
        ("one", 10_000),
        ("two", 10_000),
        ("long", 300_000),
        ("gone", 5000),
    ] {
        fs::write(tree.join(name), vec![1; size]).unwrap();
    }
    let comb = File::create(tree.join("comb")).unwrap();
    (0..400).for_each(|tooth| comb.write_all_at(b"x", tooth << 17).unwrap());
    for number in 0..names {
        File::create(tree.join(format!("big/{number:0200}"))).unwrap();
    }
    fs::hard_link(tree.join("two"), tree.join("a/again")).unwrap();
    symlink("one", tree.join("fast")).unwrap();
    symlink("x".repeat(200), tree.join("slow")).unwrap();
    disk.mkfs(&format!("-N 2048 -d tree {options}"));
    disk.debugfs(&format!(
        "ea_set one user.small 1\nea_set one user.large {}\nmknod pipe p\nrm gone\n",
        "v".repeat(500)
    ));
    index_directories(&disk);
    disk
}

fn index_directories(disk: &Disk) {
    let (status, text) = disk.run("e2fsck", "-fyD image");
    assert!(status <= 1, "{text}");
}

fn check(disk: &Disk) -> (i32, String) {
    kinfs(["check".as_ref(), disk.path().as_os_str()])
}

fn assert_clean(disk: &Disk, what: &str) {
    let (status, verdict) = disk.run("e2fsck", "-fn image");
    assert_eq!(status, 0, "{what}: {verdict}");
    let (status, text) = check(disk);
    assert_eq!(status, CLEAN, "{what}: {text}");
    // "image: INODES/N files (P% non-contiguous), BLOCKS/N blocks"
    let words = verdict.rsplit("image: ").next().unwrap().split(' ');
    let used: Vec<_> = words
        .filter_map(|word| Some(word.split_once('/')?.0))
        .collect();
    let counts = format!("clean, {} inodes and {} blocks in use", used[0], used[1]);
    assert!(text.contains(&counts), "{what}: {text}{verdict}");
}

#[test]
fn clean_volumes_are_clean_with_the_counts_of_e2fsck() {
    for options in [
        "",
        "-b 2048 -g 2048 -O ^flex_bg,^64bit",
        "-b 1024 -g 1024 -O meta_bg,^resize_inode",
        "-b 1024 -O sparse_super2,large_dir -I 128",
        &format!("{NO_CHECKSUMS},uninit_bg -g 1024"),
        &format!("{NO_CHECKSUMS},^extent,^64bit,^flex_bg,^has_journal,^orphan_file -b 1024"),
        "-O bigalloc -C 16384",
        "-O inline_data -I 512",
        "-O quota,project,^dir_index,^filetype",
    ] {
        assert_clean(&specimen(options, 60), options);
    }
}

#[test]
fn rarer_structures_are_clean() {
    let disk = specimen("-b 1024 -O ea_inode", 600);
    assert!(disk.debugfs("htree big\n").contains("Indirect levels: 1"));
    disk.debugfs("ea_set -f tree/one two user.huge\nfallocate one 20 40\n");
    disk.run("e2fsck", "-fy image");
    assert_clean(
        &disk,
        "a deep index, a value in an inode, blocks past the end",
    );

    fs::write(disk.folder().join("bad"), "30000\n30007\n").unwrap();
    disk.run("e2fsck", "-fy -l bad image");
    assert_clean(&disk, "bad blocks");

    assert_eq!(disk.run("tune2fs", "-E hash_alg=tea image").0, 0);
    assert_clean(&disk, "an index by another hash than the volume's");
    assert_clean(&Disk::new("-O mmp", 16), "mmp");
}

/// Each case is the kind of problem that has to be reported, and the requests that cause it.
fn assert_damaged(sound: &Disk, cases: &[(&str, &str)]) {
    let place = |request: &str| {
        let answer = sound.debugfs(&format!("{request}\n"));
        answer.lines().nth(1).unwrap().trim().to_string()
    };
    let owned = place("bmap two 0");
    let stat = sound.debugfs("stat comb\nstat one\n");
    let after = |label: &str| {
        let rest = stat.rsplit(label).next().unwrap();
        rest.split(|it: char| !it.is_ascii_digit())
            .next()
            .unwrap()
            .to_string()
    };
    let mut disagreements = String::new();
    for (kind, script) in cases {
        let script = script.replace("; ", "\n").replace("OWNED", &owned);
        let script = script
            .replace("NODE", &after("(ETB0):"))
            .replace("XATTR", &after("File ACL: "));
        let disk = sound.copy();
        disk.debugfs(&format!("{script}\n"));
        let ((theirs, verdict), (ours, text)) = (disk.run("e2fsck", "-fn image"), check(&disk));
        let advises = text.contains("repairs nothing: run e2fsck");
        // e2fsck exits with 0 on some findings.
        let objects = theirs != 0 || verdict.contains("Fix? no");
        if !objects || ours != DAMAGED || !text.contains(&format!("[{kind}]")) || !advises {
            disagreements += &format!("\n== {kind}: {script}\n{text}-- {theirs}\n{verdict:.600}");
        }
    }
    assert!(disagreements.is_empty(), "{disagreements}");
}

#[test]
fn both_find_damage_under_good_checksums() {
    assert_damaged(
        &specimen("", 60),
        &[
            ("block_bitmap", "freeb OWNED"),
            ("block_bitmap", "setb 8000"),
            ("inode_bitmap", "freei one"),
            ("inode_bitmap", "seti <1000>"),
            (
                "group",
                "set_bg 0 free_blocks_count 7; set_bg 0 checksum calc",
            ),
            (
                "group",
                "set_bg 0 free_inodes_count 7; set_bg 0 checksum calc",
            ),
            (
                "group",
                "set_bg 0 used_dirs_count 70; set_bg 0 checksum calc",
            ),
            ("group", "set_bg 0 inode_table 0; set_bg 0 checksum calc"),
            (
                "directory",
                "set_bg 0 itable_unused 2030; set_bg 0 checksum calc",
            ),
            ("superblock", "ssv blocks_count 9000"),
            ("journal", "zap_block -f <8> 0"),
            ("journal", "clri <8>"),
            ("inode", "sif one mode 0170644"),
            ("inode", "sif one dtime 1700000000"),
            ("inode", "sif one links_count 0"),
            ("inode", "sif long size 100"),
            ("inode", "sif a size 8192"),
            ("inode", "sif one flags 0x81000"),
            ("inode", "sif fast size 9"),
            ("inode", "sif slow size 100"),
            ("inode", "sif pipe size 1"),
            ("inode", "punch big 1 1"),
            ("block_count", "sif one blocks 800"),
            ("mapping", "sif one block[0] 0"),
            ("mapping", "sif one block[5] 99999999"),
            ("mapping", "sif comb block[3] 5"),
            ("shared_blocks", "sif one block[5] OWNED"),
            ("shared_blocks", "sif one block[5] 1"),
            ("xattr", "sif two file_acl XATTR; sif two blocks 32"),
            ("directory", "clri one"),
            ("directory", "kill_file one; sif one links_count 0"),
            ("directory", "ln a/b other/twice"),
            ("directory", "ln <8> journal"),
            ("directory", "sif pipe mode 0140644"),
            ("connectivity", "unlink one"),
            ("connectivity", "unlink a/b"),
            ("connectivity", "ln a/b other/b; unlink a/b"),
            ("connectivity", "ln a a/b/c/a; unlink a"),
            ("connectivity", "clri <2>"),
            ("link_count", "sif two links_count 1"),
            ("link_count", "sif a links_count 9"),
            ("link_count", "ln one other/one"),
        ],
    );
}

#[test]
fn both_find_bad_checksums() {
    assert_damaged(
        &specimen("", 60),
        &[
            ("superblock", "zap_block -o 1700 -l 1 -p 1 0"),
            ("group", "set_bg 0 checksum 1"),
            (
                "block_bitmap",
                "set_bg 0 block_bitmap_csum 1; set_bg 0 checksum calc",
            ),
            (
                "inode_bitmap",
                "set_bg 0 inode_bitmap_csum 1; set_bg 0 checksum calc",
            ),
            ("inode", "sif one checksum 1"),
            ("inode", "zap_block -f <12> -o 4092 -l 4 -p 1 0"),
            ("mapping", "zap_block -o 8 -l 1 -p 1 NODE"),
            ("xattr", "zap_block -o 2000 -l 1 -p 1 XATTR"),
            ("directory", "zap_block -f a -o 2000 -l 1 -p 1 0"),
            ("index", "zap_block -f big -o 41 -l 1 -p 1 0"),
        ],
    );
}

#[test]
fn both_find_damage_without_checksums() {
    assert_damaged(
        &specimen(NO_CHECKSUMS, 60),
        &[
            ("directory", "zap_block -f a -o 4 -l 1 -p 13 0"),
            ("directory", "zap_block -f a -o 0 -l 1 -p 2 0"),
            ("directory", "zap_block -f big -o 8 -l 1 -p 47 1"),
            ("index", "zap_block -f big -o 40 -l 4 -p 2 0"),
            ("index", "zap_block -f big -o 44 -l 1 -p 1 0"),
            ("index", "zap_block -f big -o 30 -l 1 -p 1 0"),
            ("index", "zap_block -f big -o 34 -l 1 -p 2 0"),
            (
                "index",
                "ssv hash_seed 11111111-2222-3333-4444-555555555555",
            ),
            ("mapping", "zap_block -o 0 -l 1 -p 1 NODE"),
            ("mapping", "zap_block -o 24 -l 4 -p 0 NODE"),
            ("xattr", "zap_block -o 4 -l 1 -p 2 XATTR"),
        ],
    );
}

#[test]
fn no_garbage_makes_it_crash() {
    let disk = specimen(
        &format!("{NO_CHECKSUMS},^has_journal,^orphan_file,^resize_inode -b 1024"),
        30,
    );
    let image = File::options()
        .read(true)
        .write(true)
        .open(disk.path())
        .unwrap();
    let sound = fs::read(disk.path()).unwrap();
    // The files' data is all ones, or has an x in front.
    let spots = (1024..sound.len().min(2 << 20)).filter(|&at| sound[at] > 1 && sound[at] != b'0');
    let (spots, mut rng, mut found): (Vec<_>, _, _) = (spots.collect(), Rng(5), 0);
    for round in 0..150 {
        let hit: Vec<_> = (0..4)
            .map(|_| spots[rng.below(spots.len())] + rng.below(4))
            .collect();
        hit.iter()
            .for_each(|&at| image.write_all_at(&rng.bytes(1), at as u64).unwrap());
        let (status, text) = check(&disk);
        assert!([0, 1, 4, 5].contains(&status), "round {round}: {text}");
        found += usize::from(status == DAMAGED);
        hit.iter()
            .for_each(|&at| image.write_all_at(&sound[at..=at], at as u64).unwrap());
    }
    assert!(found > 50, "only {found} rounds did any damage");
}

#[test]
fn it_says_why_it_does_not_check() {
    let disk = Disk::new("", 16);
    disk.debugfs("feature needs_recovery\n");
    let (status, text) = check(&disk);
    assert!(
        status == 5 && text.contains("the journal needs replaying"),
        "{text}"
    );

    let disk = Disk::new("", 16);
    disk.debugfs("feature dirdata");
    let (status, text) = check(&disk);
    assert!(
        status == 1 && text.contains("dirdata; use e2fsck"),
        "{text}"
    );
    for size in [0, 1] {
        let (status, text) = check(&Disk::blank(size));
        assert!(
            status == 1 && text.contains("not an ext2, ext3 or ext4 volume"),
            "{text}"
        );
    }
}

#[test]
fn stale_totals_are_a_note_and_nothing_is_written() {
    let disk = Disk::new("", 16);
    disk.debugfs("ssv free_blocks_count 5\n");
    let before = fs::read(disk.path()).unwrap();
    let (status, text) = check(&disk);
    assert!(
        status == CLEAN && text.contains("note: the superblock counts 5 free"),
        "{text}"
    );
    assert!(before == fs::read(disk.path()).unwrap());
    assert_eq!(disk.run("e2fsck", "-fn image").0, 0);
}
