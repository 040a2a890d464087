// SPDX-License-Identifier: GPL-2.0

//! Logs that are torn, damaged or untrue.

use kinfs_core::engine::fast_commit::Refusal;
use kinfs_core::ondisk::fast_commit::{self, Scan, Unusable};
use kinfs_core::ondisk::{Block, BlockRange, Ino};
use kinfs_tests::tree::{self, DIR, FILE};
use kinfs_tests::Rng;

use crate::log::{Log, CREAT, LINK, NEXT, TAIL, UNLINK};
use crate::outcomes::{extent, file, mapped, new_slot};
use crate::support::{mkfs, Crashed};
use crate::writer::{crash, fields};

const ROOT: Ino = Ino::ROOT;
const BLOCK: usize = 1024;

fn scan(bytes: &[u8], next: u32) -> Result<u32, Unusable> {
    let mut scan = Scan::new(next);
    bytes.chunks(BLOCK).for_each(|block| scan.feed(block));
    scan.finish().map(|committed| committed.commits)
}

/// Four fast commits of two blocks each.
fn four() -> Log {
    let mut log = Log::default();
    for _ in 0..4 {
        (0..6).for_each(|_| _ = log.name(LINK, ROOT, &"n".repeat(200), Ino(20)));
        log.tail();
    }
    log
}

#[test]
fn only_the_last_fast_commit_can_be_torn() {
    let bytes = four().encode(BLOCK, 0);
    assert_eq!((bytes.len(), scan(&bytes, NEXT)), (8 * BLOCK, Ok(4)));
    assert_eq!(scan(&bytes, NEXT + 1), Ok(0));
    for block in 0..8 {
        let (mut flipped, mut lost) = (bytes.clone(), bytes.clone());
        flipped[block * BLOCK + 100] ^= 1;
        lost[block * BLOCK..][..BLOCK].fill(0);
        let wanted = match block / 2 {
            3 => Ok(3),
            commit => Err(Unusable::Damaged(commit as u32 + 1)),
        };
        assert_eq!([scan(&flipped, NEXT), scan(&lost, NEXT)], [wanted; 2]);
    }
    let unknown = four().encode(BLOCK, 4);
    assert_eq!(scan(&unknown, NEXT), Err(Unusable::Features(4)));
}

#[test]
fn any_bytes_can_be_scanned() {
    let (mut rng, sound) = (Rng(0), four().encode(BLOCK, 0));
    for _ in 0..50_000 {
        let mut bytes = sound[..1 + rng.below(sound.len())].to_vec();
        for _ in 0..rng.below(8) {
            // Most of a block is names, so aim at the start of one, where the lengths are.
            let at = (rng.below(bytes.len().div_ceil(BLOCK)) * BLOCK + rng.below(24))
                .min(bytes.len() - 1);
            bytes[at] = [rng.below(10), rng.below(256)][rng.below(2)] as u8;
        }
        let whole = bytes.chunks(2 * BLOCK).zip(sound.chunks(2 * BLOCK));
        let is_whole = |(own, sound): &(&[u8], &[u8])| own == sound;
        let commits = whole.take_while(is_whole).count() as u32;
        assert!(scan(&bytes, NEXT).map_or(true, |found| found == commits));
        fast_commit::is_pending(&bytes, NEXT);
        let _ = (
            fast_commit::area(&bytes),
            fast_commit::skip_to(&mut bytes, 1),
        );
    }
}

/// The checksums are right, so the changes get to the replay. Whatever it accepts has to be valid.
#[test]
fn a_log_with_wrong_numbers_is_refused_or_leaves_a_valid_volume() {
    let rounds = std::env::var("FAST_COMMIT_SEEDS").map_or(24, |count| count.parse().unwrap());
    let (crashed, sound, _) = crash("-b 1024", 3, 60);
    let (mut rng, mut refused) = (Rng(3), 0);
    for round in 0..10 * rounds {
        let mut log = sound.clone();
        for _ in 0..1 + rng.below(3) {
            let [one, other] = [(); 2].map(|()| rng.below(log.0.len() - 1));
            let model = log.0[other].1.clone();
            let (tag, value) = &mut log.0[one];
            // The numbers at the start of a tag; of an inode, its number alone.
            let at = rng.below(if *tag == 6 { 4 } else { 16 }.min(value.len()).max(1));
            match rng.below(5) {
                _ if *tag == TAIL => {}
                0 => drop(log.0.remove(one)),
                1 => log.0.swap(one, other),
                2 if at + 4 <= model.len().min(value.len()) => {
                    value[at & !3..][..4].copy_from_slice(&model[at & !3..][..4]);
                }
                _ => value[at] ^= 1 << rng.below(8),
            }
        }
        crashed.set_area(&log.encode(BLOCK, 0));
        match crashed.requests(&crashed.store()) {
            Err(_) => refused += 1,
            Ok(_) if round % 3 == 0 => {
                println!("round {round}");
                drop(crashed.copy().recover());
            }
            Ok(_) => {}
        }
    }
    assert!((rounds..9 * rounds).contains(&refused), "{refused}");
}

#[test]
fn any_inode_can_be_logged() {
    let (crashed, sound, _) = crash("-b 1024 -O inline_data", 4, 40);
    let (mut rng, mut refused) = (Rng(4), 0);
    for _ in 0..500 {
        let mut log = sound.clone();
        for (_, value) in log.0.iter_mut().filter(|(tag, _)| *tag == 6) {
            if rng.one_in(6) {
                let at = rng.below(value.len());
                value[at] = rng.below(256) as u8;
            }
        }
        crashed.set_area(&log.encode(BLOCK, 0));
        refused += u32::from(crashed.requests(&crashed.store()).is_err());
    }
    assert!((1..500).contains(&refused));
}

#[test]
fn what_cannot_be_true_is_refused() {
    let disk = mkfs("");
    let (fs, new) = (disk.open(), Ino(100));
    let dir = tree::make(&fs, ROOT, "dir", DIR, None);
    tree::make(&fs, dir, "inside", FILE, None);
    let (old, other) = (file(&fs, "old", 4), file(&fs, "other", 1));
    let (slot, taken) = (new_slot(&fs, FILE, 9), mapped(&fs, old, 0).unwrap());
    let (own, block) = (fields(&fs, other), |at| BlockRange::new(Block(at), 1));
    let created = |extents: &[_]| {
        let mut log = Log::default();
        log.inode(new, &slot).name(CREAT, ROOT, "new", new);
        extents.iter().for_each(|&it| _ = log.add_range(new, it));
        log
    };
    let (log, link) = (Log::default, new_slot(&fs, tree::LINK, 1));
    let cases = [
        (created(&[taken]), new, "overlap"),
        (
            created(&[0, 5].map(|at| extent(at, block(8000)))),
            new,
            "overlap",
        ),
        (created(&[extent(0, block(1))]), new, "fixed metadata"),
        (
            created(&[extent(0, block(1 << 30))]),
            new,
            "outside the volume",
        ),
        (created(&[extent(u32::MAX, block(8000))]), new, "too long"),
        (log().inode(old, &slot).clone(), old, "link count"),
        (
            log().inode(Ino::JOURNAL, &slot).clone(),
            Ino::JOURNAL,
            "out of range",
        ),
        (
            log()
                .inode(new, &link)
                .name(CREAT, ROOT, "new", new)
                .clone(),
            new,
            "target",
        ),
        (log().inode(new, &[0; 128]).clone(), new, "file type"),
        (
            log().name(UNLINK, ROOT, "dir", dir).clone(),
            dir,
            "link count",
        ),
        (
            log().name(LINK, ROOT, "again", dir).clone(),
            dir,
            "link count",
        ),
        (
            log().name(LINK, ROOT, "old", other).clone(),
            old,
            "wrong inode",
        ),
        (log().name(LINK, ROOT, "a/b", old).clone(), old, "slash"),
        (
            log()
                .name(UNLINK, ROOT, "other", other)
                .inode(other, &own)
                .clone(),
            other,
            "link count",
        ),
    ];
    let crashed = Crashed::new(disk, &log());
    for (mut log, ino, words) in cases {
        crashed.set_area(&log.tail().encode(crashed.block_size, 0));
        let said = crashed.refusal();
        assert!(
            said.contains(&format!("inode {ino}:")) && said.contains(words),
            "{said}"
        );
    }
}

#[test]
fn a_volume_that_the_replay_would_make_worse_is_refused() {
    let disk = mkfs("");
    let fs = disk.open();
    let ino = file(&fs, "file", 4);
    let (mut log, block) = (Log::default(), mapped(&fs, ino, 0).unwrap().start);
    log.inode(ino, &fields(&fs, ino)).tail();
    let free = fs.descriptor(fs.geometry().group_of(block)).unwrap();
    let free = free.fields.free_blocks + 1;
    let freed = format!("freeb {block}\nset_bg 0 free_blocks_count {free}\nset_bg 0 checksum calc");
    let crashed = Crashed::new(disk, &log);
    for (script, words) in [
        ("feature quota", "the feature quota"),
        ("feature verity", "the feature verity"),
        ("feature casefold", "the feature casefold"),
        ("feature encrypt", "the feature encrypt"),
        (&freed, "in use is marked as free"),
    ] {
        let copy = crashed.copy();
        copy.disk.debugfs(script);
        assert!(copy.refusal().contains(words), "{}", copy.refusal());
    }
}

#[test]
fn more_changes_than_the_log_holds_are_refused() {
    let (disk, mut log) = (mkfs("-N 4096"), Log::default());
    let fs = disk.open();
    fs.store().checkpoint().unwrap();
    for number in 100..1200 {
        log.inode(Ino(number), &new_slot(&fs, DIR, 1));
        log.name(CREAT, ROOT, &number.to_string(), Ino(number));
    }
    let crashed = Crashed::new(disk, log.tail());
    assert_eq!(crashed.requests(&crashed.store()), Err(Refusal::TooLarge));
    log.0.drain(2 * 800..2 * 1100);
    crashed.set_area(&log.encode(crashed.block_size, 0));
    assert_eq!(tree::find(&crashed.recover(), "899"), Ino(899));
}
