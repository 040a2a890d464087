// SPDX-License-Identifier: GPL-2.0

//! Global rules, preferred ranges, and the count of available blocks under both.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use kinfs_core::engine::alloc::blocks::Contents;
use kinfs_core::engine::alloc::rules::{Holder, Rule, Writers};
use kinfs_core::engine::file::data;
use kinfs_core::engine::file::preferred::{self, Offer};
use kinfs_core::engine::fsmap::Use;
use kinfs_core::engine::map::{self, Item};
use kinfs_core::engine::volume::counters::Claim;
use kinfs_core::engine::{Error, Store};
use kinfs_core::ondisk::{Block, BlockRange, FileBlock, Group};
use kinfs_tests::{Disk, Rng};

use crate::support::{request, Fs, Node, FILE, SMALL_GROUPS};

const WHOLE: BlockRange = BlockRange::new(Block(0), 16384);

fn mandatory(range: BlockRange) -> Rule {
    Rule {
        range,
        is_mandatory: true,
        holder: None,
    }
}

fn free(fs: &Fs, within: BlockRange) -> BTreeSet<Block> {
    let mut free = Vec::new();
    let flow = fs.fsmap(within, |(range, usage)| {
        free.extend(range.blocks().filter(|_| usage == Use::Free));
        ControlFlow::<()>::Continue(())
    });
    assert_eq!(flow, Ok(ControlFlow::Continue(())));
    free.into_iter().collect()
}

/// Gives `file` every block that it can have.
fn fill(fs: &Fs, file: &mut Node) {
    let refusal = std::iter::repeat_with(|| fs.append(file, 0, request(200))).find_map(Result::err);
    assert_eq!(refusal, Some(Error::NoSpace));
}

fn data_blocks(fs: &Fs, file: &Node) -> Vec<Block> {
    let extents = fs.items(file).into_iter().filter_map(|item| match item {
        Item::Extent(extent) => Some(extent.range().blocks()),
        Item::Node(_) => None,
    });
    extents.flatten().collect()
}

/// For each block, one bit for each holder and kind of rule that covers it.
struct Cover(Vec<u8>);

impl Cover {
    const MANDATORY: u8 = 0x55;

    fn change(&mut self, range: BlockRange, change: impl Fn(u8) -> u8) {
        for bits in &mut self.0[range.start.0 as usize..range.end().0 as usize] {
            *bits = change(*bits);
        }
    }

    fn count(&self, blocks: &BTreeSet<Block>, kinds: u8) -> usize {
        let is_covered = |block: &&Block| self.0[block.0 as usize] & kinds != 0;
        blocks.iter().filter(is_covered).count()
    }
}

#[test]
fn random_rules_are_kept_to_and_counted_exactly() {
    let (mut rng, disk) = (Rng(5), Disk::new(SMALL_GROUPS, 16));
    let (fs, mut root) = Fs::open(&disk);
    let (mut cover, mut files) = (Cover(vec![0; WHOLE.len as usize]), Vec::new());
    let (mut before, mut went_against_advice) = (free(&fs, WHOLE), false);
    for step in 0..400 {
        let range = BlockRange::new(Block(rng.below(16384) as u64), 1 + rng.below(5000) as u64);
        let (range, owner) = (range.intersect(WHOLE).unwrap(), rng.below(4));
        match rng.below(10) {
            0..=2 => {
                let rule = Rule {
                    range,
                    is_mandatory: rng.one_in(3),
                    holder: (owner > 0).then_some(Holder(owner as u64)),
                };
                let bit = if rule.is_mandatory { 1 } else { 2 } << (2 * owner);
                match fs.rules().add(rule, Writers::Active) {
                    Ok(()) => cover.change(range, |bits| bits | bit),
                    refusal => assert_eq!(refusal, Err(Error::NoSpace)),
                }
            }
            3 => {
                fs.rules().clear(range).unwrap();
                cover.change(range, |_| 0);
            }
            4 if owner > 0 => {
                fs.rules().release(Holder(owner as u64)).unwrap();
                cover.change(WHOLE, |bits| bits & !(3 << (2 * owner)));
            }
            4 | 5 if !files.is_empty() => {
                fs.remove(&mut root, files.swap_remove(rng.below(files.len())));
                fs.store().commit_all().unwrap();
            }
            _ => {
                let mut file = match fs.make(&mut root, step, FILE) {
                    Err(Error::NoSpace) => continue,
                    made => made.unwrap(),
                };
                let grant = fs.append(&mut file, 0, request(1 + rng.below(400) as u32));
                assert!(matches!(grant, Ok(_) | Err(Error::NoSpace)));
                files.push(file);
            }
        }
        let now = free(&fs, WHOLE);
        let taken = &before - &now;
        assert_eq!(cover.count(&taken, Cover::MANDATORY), 0, "step {step}");
        if cover.count(&taken, !0) > 0 {
            assert_eq!(cover.count(&now, !0), now.len(), "step {step}");
            went_against_advice = true;
        }
        let usable = now.len() - cover.count(&now, Cover::MANDATORY);
        assert_eq!(fs.usage().free_blocks, usable as u64, "step {step}");
        before = now;
    }
    assert!(went_against_advice);
    fs.rules().clear(WHOLE).unwrap();
    assert_eq!(fs.usage().free_blocks, before.len() as u64);
    disk.check(&fs);
}

#[test]
fn a_rule_that_would_break_a_reservation_changes_nothing() {
    let disk = Disk::new(SMALL_GROUPS, 16);
    let (fs, mut root) = Fs::open(&disk);
    let all = fs.usage().free_blocks;
    assert_eq!(fs.reserve(&mut root.inode, 100, Claim::Ordinary), Ok(100));
    for writers in [Writers::Active, Writers::Drained] {
        assert_eq!(
            fs.rules().add(mandatory(WHOLE), writers),
            Err(Error::NoSpace)
        );
        assert_eq!(fs.usage().free_blocks, all - 100);
        assert!(fs.rules().list().unwrap().is_empty());
    }
    fs.unreserve(&mut root.inode, 100);
    let refused = fs.rules().add(mandatory(WHOLE), Writers::Active);
    assert_eq!(refused, Err(Error::NoSpace), "trees may have to grow");
    fs.rules().add(mandatory(WHOLE), Writers::Drained).unwrap();
    assert_eq!(
        fs.reserve(&mut root.inode, 1, Claim::Essential),
        Err(Error::NoSpace)
    );
    fs.rules().clear(WHOLE).unwrap();
    fill(&fs, &mut fs.file(&mut root, "file"));
    assert!(fs.usage().free_blocks <= WHOLE.len / 50);
    disk.check(&fs);
}

#[test]
fn a_damaged_group_stops_counting_as_available() {
    let disk = Disk::new(SMALL_GROUPS, 16);
    let group = Group(1);
    let (fs, _) = Fs::open(&disk);
    let lost = free(&fs, fs.geometry().group_range(Group(0))).len() as u64;
    let (all, bitmap) = (
        fs.usage().free_blocks,
        fs.group(Group(0)).unwrap().block_bitmap(),
    );
    assert!(lost > 0 && !free(&fs, fs.geometry().group_range(group)).is_empty());
    drop(fs);
    disk.debugfs(&format!("zap_block -o 100 -l 1 -p 0x55 {bitmap}"));

    let (fs, mut root) = Fs::open(&disk);
    let mut file = fs.file(&mut root, "file");
    fs.append(&mut file, 0, request(1)).unwrap();
    assert_eq!(fs.usage().free_blocks, all - lost - 1);
    fill(&fs, &mut file);
    let rest = BlockRange::between(fs.geometry().group_range(group).start, WHOLE.end());
    assert_eq!(fs.usage().free_blocks, free(&fs, rest).len() as u64);
}

#[test]
fn a_preferred_range_gives_a_run_across_groups_and_else_its_pieces() {
    let disk = Disk::new(SMALL_GROUPS, 16);
    let (fs, mut root) = Fs::open(&disk);
    let within = BlockRange::new(Block(14300), 100);
    assert_eq!(free(&fs, within).len(), 100);
    let fence = mandatory(BlockRange::new(Block(14310), 10));
    fs.rules().add(fence, Writers::Active).unwrap();
    let offer = |need| preferred::find_offer(&fs, within, need).unwrap();
    assert_eq!(offer(10), Offer::Run(within));
    assert_eq!(offer(80), Offer::Run(BlockRange::new(Block(14320), 80)));
    assert_eq!((offer(90), offer(91)), (Offer::Pieces, Offer::TooLittle));

    let mut file = fs.file(&mut root, "file");
    let (mut blocks, mut rest) = (FileBlock(0)..FileBlock(90), within);
    while !blocks.is_empty() {
        let step = fs.transact(data::credits(&fs), |tx| {
            preferred::fill(tx, &mut file.inode, &mut blocks, &mut rest)
        });
        step.unwrap();
    }
    let wanted = within.blocks().filter(|&at| !fence.range.contains(at));
    assert_eq!(data_blocks(&fs, &file), wanted.collect::<Vec<_>>());
    fs.rules().clear(WHOLE).unwrap();
    disk.check(&fs);
}

#[test]
fn an_exchange_that_gets_no_node_moves_nothing() {
    let disk = Disk::new(SMALL_GROUPS, 16);
    let (fs, mut root) = Fs::open(&disk);
    let mut files = ["file", "donor", "filler"].map(|name| fs.file(&mut root, name));
    for file in &mut files[..2] {
        for _ in 0..4 {
            fs.append(file, 1, request(5)).unwrap();
        }
    }
    let [mut file, mut donor, mut filler] = files;
    let (mut own, mut offered) = (data_blocks(&fs, &file), data_blocks(&fs, &donor));
    let at = FileBlock(3);
    let pair = map::pairs(&fs, (&file.inode, at..at.plus(1)), (&donor.inode, at)).unwrap()[0];
    let exchange = |file: &mut Node, donor: &mut Node| {
        fs.transact(map::exchange_credits(&fs), |tx| {
            map::exchange(tx, &mut file.inode, &mut donor.inode, pair)
        })
    };

    // Each full root needs a leaf. One block is left, and all others are free but busy.
    fill(&fs, &mut filler);
    let mut rest = fs.load(root.ino(), "").inode;
    let mut taken = Vec::new();
    let credits = map::step_credits(&fs);
    while fs.usage().free_blocks > 1 {
        let block = fs.transact(credits, |tx| {
            tx.allocate_metadata(&mut rest, None, Claim::Essential)
        });
        taken.push(BlockRange::new(block.unwrap(), 1));
    }
    fs.store().commit_all().unwrap();
    let freed = fs.transact(credits, |tx| {
        (taken.iter()).try_for_each(|&block| tx.free_blocks(&mut rest, block, Contents::Data))
    });
    freed.unwrap();
    assert_eq!(exchange(&mut file, &mut donor), Err(Error::NoSpace));
    assert_eq!(fs.items(&donor).len(), 7, "the donor got its leaf");
    assert_eq!(data_blocks(&fs, &file), own);
    assert_eq!(data_blocks(&fs, &donor), offered);

    fs.store().commit_all().unwrap();
    exchange(&mut file, &mut donor).unwrap();
    std::mem::swap(&mut own[2], &mut offered[2]);
    assert_eq!(data_blocks(&fs, &file), own);
    assert_eq!(data_blocks(&fs, &donor), offered);
    disk.check(&fs);
}
