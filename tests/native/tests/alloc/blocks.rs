// SPDX-License-Identifier: GPL-2.0

//! The block allocator.

use std::collections::BTreeSet;

use kinfs_core::engine::alloc::blocks::{AllocationRequest, Contents, GROUP_CREDITS};
use kinfs_core::engine::alloc::busy::{Busy, Freed};
use kinfs_core::engine::buffer::{Editable, Verifier};
use kinfs_core::engine::map::Item;
use kinfs_core::engine::store::Commit;
use kinfs_core::engine::volume::counters::Claim;
use kinfs_core::engine::xattr::namespace::USER;
use kinfs_core::engine::xattr::{self, Expect};
use kinfs_core::engine::{orphans, Credits, Error, Inode, Store};
use kinfs_core::image::set_cpu;
use kinfs_core::ondisk::{bitmap, Block, BlockRange, Flaw, Geometry, Group, Ino, Structure};
use kinfs_tests::{Disk, Rng};

use crate::support::{request, Fs, Node, DIR, FILE, SMALL_GROUPS};

/// The free blocks, as dumpe2fs lists them.
fn free_blocks(disk: &Disk) -> BTreeSet<Block> {
    let (_, report) = disk.run("dumpe2fs", "image");
    let lists = report
        .lines()
        .filter_map(|line| line.strip_prefix("  Free blocks: "));
    let runs = lists
        .flat_map(|list| list.split(", "))
        .filter(|run| !run.is_empty());
    let blocks = runs.flat_map(|run| {
        let (first, last) = run.split_once('-').unwrap_or((run, run));
        first.parse().unwrap()..=last.parse().unwrap()
    });
    blocks.map(Block).collect()
}

#[derive(Clone, Copy)]
struct Anything;

impl Verifier for Anything {
    fn structure(&self) -> Structure {
        Structure::DirectoryBlock
    }

    fn identity(&self) -> u32 {
        0
    }

    fn verify(&self, _: &Geometry, _: &[u8]) -> Result<(), Flaw> {
        Ok(())
    }
}

impl Editable for Anything {
    fn set_checksum(&self, _: &Geometry, _: &mut [u8]) {}
}

/// The allocator's calls alone, beside the sets that it should keep.
struct Model {
    fs: Fs,
    owner: Inode,
    usable: BTreeSet<Block>,
    busy: BTreeSet<Block>,
    held: Vec<(BlockRange, Contents)>,
}

impl Model {
    fn take(&mut self, blocks: Result<BlockRange, Error>, contents: Contents) -> bool {
        let Ok(blocks) = blocks else {
            assert_eq!((blocks, self.usable.first()), (Err(Error::NoSpace), None));
            return false;
        };
        assert!(!blocks.is_empty());
        assert!(
            blocks.blocks().all(|block| self.usable.remove(&block)),
            "{blocks}"
        );
        self.held.push((blocks, contents));
        true
    }

    fn data(&mut self, request: AllocationRequest, prealloc: &mut BlockRange) -> bool {
        let allocation = self.fs.transact(GROUP_CREDITS, |tx| {
            let need = tx.reserve(&mut self.owner, request.need, Claim::Essential)?;
            let allocation =
                tx.allocate_data(&mut self.owner, AllocationRequest { need, ..request });
            let granted = allocation.map_or(0, |allocation| allocation.blocks.len);
            tx.unreserve(&mut self.owner, u64::from(need) - granted);
            allocation
        });
        *prealloc = allocation.map_or(*prealloc, |allocation| allocation.prealloc);
        self.take(
            allocation.map(|allocation| allocation.blocks),
            Contents::Data,
        )
    }

    fn metadata(&mut self, goal: Option<Block>) -> bool {
        let block = self.fs.transact(GROUP_CREDITS + Credits::blocks(1), |tx| {
            let block = tx.allocate_metadata(&mut self.owner, goal, Claim::Essential)?;
            tx.edit(&tx.get_create_access(block, Anything)?)
                .map(|_| block)
        });
        self.take(
            block.map(|block| BlockRange::new(block, 1)),
            Contents::Metadata,
        )
    }

    /// Frees the start of what is held at `index`.
    fn free(&mut self, index: usize, len: u64) {
        let (whole, contents) = self.held.swap_remove(index);
        let part = BlockRange::new(whole.start, len.min(whole.len));
        let freed = self.fs.transact(GROUP_CREDITS + Credits::revokes(1), |tx| {
            tx.free_blocks(&mut self.owner, part, contents)
        });
        freed.unwrap();
        self.busy.extend(part.blocks());
        if part != whole {
            self.held
                .push((BlockRange::between(part.end(), whole.end()), contents));
        }
    }

    fn commit(&mut self) {
        self.fs.store().commit_all().unwrap();
        self.usable.append(&mut self.busy);
    }
}

#[test]
fn every_block_is_handed_out_once_and_none_before_its_commit() {
    let variants = [
        SMALL_GROUPS,
        "-b 1024 -g 2048 -O ^flex_bg,^64bit",
        "-b 2048 -g 512 -O meta_bg,^resize_inode,^metadata_csum,^metadata_csum_seed,uninit_bg",
        "-O ^metadata_csum,^metadata_csum_seed,^uninit_bg",
    ];
    for (seed, options) in (0..).zip(variants) {
        let (mut rng, disk) = (Rng(seed), Disk::new(options, 15));
        let (fs, Node { inode: owner, .. }) = Fs::open(&disk);
        let (usable, sectors) = (free_blocks(&disk), owner.record.sectors);
        let (block_count, inode_count) = (fs.geometry().block_count(), fs.geometry().inode_count());
        let mut model = Model {
            fs,
            owner,
            usable,
            busy: BTreeSet::new(),
            held: Vec::new(),
        };
        let (mut windows, mut refusals) = ([BlockRange::default(); 4], 0);
        for round in 0..6000 {
            model.owner.ino.0 = 1 + rng.below(inode_count as usize) as u32;
            let (prealloc, goal) = (
                &mut windows[rng.below(4)],
                rng.below(block_count as usize + 9),
            );
            let goal = [None, Some(prealloc.start), Some(Block(goal as u64))][rng.below(3)];
            let frees = [2, 7][round / 1000 % 2];
            match rng.below(10) {
                _ if rng.one_in(50) => model.commit(),
                n if n < frees && !model.held.is_empty() => {
                    model.free(rng.below(model.held.len()), 1 + rng.below(200) as u64);
                }
                9 => refusals += u32::from(!model.metadata(goal)),
                _ => {
                    let most = [4, 60, 1500][rng.below(3)];
                    let (need, want) = (1 + rng.below(most) as u32, rng.below(400) as u32);
                    let request = AllocationRequest {
                        shared: 128 * rng.below(2) as u32,
                        logical: None,
                        need,
                        want,
                        goal,
                        prealloc: *prealloc,
                    };
                    refusals += u32::from(!model.data(request, prealloc));
                }
            }
            let free = model.usable.len() + model.busy.len();
            assert_eq!(model.fs.usage().free_blocks, free as u64, "seed {seed}");
            if round % 2000 == 500 {
                model.commit();
                assert_eq!(free_blocks(&disk), model.usable);
            }
        }
        assert!(refusals > 0, "seed {seed} never filled the volume");
        while !model.held.is_empty() {
            model.free(0, u64::MAX);
        }
        assert_eq!(model.owner.record.sectors, sectors);
        disk.check(&model.fs);
    }
}

#[test]
fn a_full_volume_takes_freed_blocks_after_a_commit_and_keeps_the_reserve() {
    let disk = Disk::new(SMALL_GROUPS, 16);
    let (fs, mut root) = Fs::open(&disk);
    let [mut first, mut second] = [0, 1].map(|name| fs.file(&mut root, name));
    let fill = |file: &mut Node| {
        let refusal =
            std::iter::repeat_with(|| fs.append(file, 0, request(300))).find_map(Result::err);
        assert_eq!(refusal, Some(Error::NoSpace));
        disk.check(&fs);
        fs.usage().free_blocks
    };
    fs.store().set_privileged(false);
    let for_users = fill(&mut first);
    assert_eq!(fs.usage().available_blocks, 0);
    fs.store().set_privileged(true);
    let for_root = fill(&mut first);
    assert_eq!(for_users - for_root, 16 * 1024 / 20);

    fs.remove(&mut root, first);
    assert_eq!(fill(&mut second), for_root);
}

#[test]
fn freeing_what_is_free_or_fixed_is_damage() {
    let disk = Disk::new(SMALL_GROUPS, 16);
    let free = *free_blocks(&disk).last().unwrap();
    let cases = [
        (free, Flaw::FreedTwice),
        (Block(2), Flaw::OverMetadata),
        (Block(1 << 40), Flaw::OutsideVolume),
    ];
    for (block, flaw) in cases {
        let (fs, mut root) = Fs::open(&disk);
        let freed = fs.transact(GROUP_CREDITS, |tx| {
            tx.free_blocks(&mut root.inode, BlockRange::new(block, 1), Contents::Data)
        });
        assert!(
            matches!(freed, Err(Error::Damaged(damage)) if damage.flaw == flaw),
            "{freed:?}"
        );
    }
}

#[test]
fn a_group_with_a_damaged_bitmap_is_reported_once_and_passed_by() {
    for of_inodes in [false, true] {
        let disk = Disk::new(SMALL_GROUPS, 16);
        let desc = disk.open().descriptor(Group(0)).unwrap().fields;
        let bitmap = if of_inodes {
            desc.inode_bitmap
        } else {
            desc.block_bitmap
        };
        disk.debugfs(&format!("zap_block -o 15 -l 1 -p 0x55 {bitmap}\n"));
        let (fs, mut root) = Fs::open(&disk);
        for name in 0..3 {
            let mut file = fs.file(&mut root, name);
            let dir = fs.dir(&mut root, format!("d{name}"));
            let goal = Some(Block(1000));
            let start = fs
                .append(&mut file, 0, AllocationRequest { goal, ..request(5) })
                .unwrap()
                .blocks
                .start;
            let group = if of_inodes {
                fs.group_of(&dir)
            } else {
                fs.geometry().group_of(start)
            };
            assert_ne!(group, Group(0));
        }
        assert_eq!(fs.store().take_damage().len(), 1);
    }
}

#[test]
fn files_that_grow_in_turn_get_runs_as_long_as_their_windows() {
    let disk = Disk::new("", 64);
    let (fs, mut root) = Fs::open(&disk);
    let mut files = [0, 1, 2].map(|name| {
        (
            fs.file(&mut root, name),
            AllocationRequest {
                want: 256,
                ..request(4)
            },
        )
    });
    for _ in 0..128 {
        for (file, request) in &mut files {
            let allocation = fs.append(file, 0, *request).unwrap();
            (request.goal, request.prealloc) = (Some(allocation.blocks.end()), allocation.prealloc);
        }
    }
    for (file, _) in &files {
        assert!(fs.items(file).len() <= 2, "{:?}", fs.items(file));
    }
    disk.check(&fs);
}

#[test]
fn directory_blocks_tree_nodes_and_xattr_blocks_cluster_after_the_inode_tables() {
    let disk = Disk::new("-g 8192 -G 4 -N 2048", 256);
    let (mut fs, mut root) = Fs::open(&disk);
    let mut fixed_end = [3, 7].map(|last| {
        fs.group(Group(last))
            .unwrap()
            .inode_table(fs.geometry())
            .end()
    });
    // mke2fs puts the journal right after the second flex group's tables.
    for item in fs.items(&fs.load(Ino::JOURNAL, "")) {
        let Item::Extent(extent) = item else { continue };
        fs.0.protect(extent.range()).unwrap();
        fixed_end[1] = extent.range().end();
    }
    let mut by_region = [BTreeSet::new(), BTreeSet::new()];
    for name in 0..80 {
        let mut dir = fs.dir(&mut root, name);
        let mut file = fs.file(&mut dir, "file");
        let flex_group = fs.allocator().flex_group_of(fs.group_of(&dir)).unwrap();
        for _ in 0..5 {
            assert!(flex_group
                .data()
                .covers(fs.append(&mut file, 1, request(2)).unwrap().blocks));
        }
        let set = fs.transact(xattr::SET_CREDITS, |tx| {
            xattr::set(
                tx,
                &mut file.inode,
                USER,
                b"a",
                Some(&[0; 500]),
                Expect::Any,
            )?;
            tx.store_inode(&mut file.inode)
        });
        set.unwrap();
        let ([Item::Extent(entries)], [Item::Node(node), ..]) =
            (&fs.items(&dir)[..], &fs.items(&file)[..])
        else {
            panic!("expected one directory block and one tree node");
        };
        let blocks = [entries.start, *node, file.inode.record.xattr_block.unwrap()];
        by_region[fs.group_of(&dir).0 as usize / 4].extend(blocks);
    }
    for (blocks, fixed_end) in by_region.iter().zip(fixed_end) {
        let (first, last) = (*blocks.first().unwrap(), *blocks.last().unwrap());
        // mke2fs puts the orphan file's 32 blocks there too.
        assert!(first >= fixed_end && last.since(fixed_end) < blocks.len() as u64 + 40);
    }
    disk.check(&fs);
}

#[test]
fn threads_create_fill_and_delete_while_commits_pass() {
    let disk = Disk::new(SMALL_GROUPS, 16);
    let (fs, mut root) = Fs::open(&disk);
    orphans::begin_writing(&fs).unwrap();
    let dirs = [0, 1, 2, 3].map(|name| fs.dir(&mut root, name));
    std::thread::scope(|scope| {
        for (cpu, mut dir) in (0..).zip(dirs) {
            let fs = &fs;
            scope.spawn(move || {
                set_cpu(cpu);
                let (mut rng, mut files) = (Rng(cpu.into()), Vec::new());
                for name in 0..800 {
                    let mode = [FILE, DIR][rng.below(5) / 4];
                    let made = fs.make(&mut dir, name, mode).and_then(|file| {
                        files.push(file);
                        let file = files.last_mut().filter(|file| !file.inode.record.is_dir());
                        let Some(file) = file else { return Ok(()) };
                        let blocks = fs
                            .append(file, 0, request(1 + rng.below(80) as u32))?
                            .blocks;
                        fs.store()
                            .write_data(blocks.start, &vec![cpu as u8; blocks.len as usize * 1024])
                    });
                    assert!(matches!(made, Ok(()) | Err(Error::NoSpace)), "{made:?}");
                    if !files.is_empty() && (made.is_err() || rng.one_in(2)) {
                        fs.remove(&mut dir, files.swap_remove(rng.below(files.len())));
                    }
                    if rng.one_in(60) {
                        fs.store().commit_all().unwrap();
                    }
                }
            });
        }
    });
    fs.store().commit_all().unwrap();
    orphans::end_writing(&fs, |_| ()).unwrap();
    disk.check(&fs);
    assert_eq!(fs.usage(), disk.open().usage());
}

#[test]
fn with_two_commits_in_flight_each_releases_its_own_blocks() {
    // With 100 runs in each commit, most of them are in the bitmap.
    for runs in [1, 100] {
        let mut busy = Busy::default();
        let of = |commit: u32| (0..runs).map(move |run| 8 * run + 2 * (commit % 4));
        let add = |busy: &mut Busy, commit: u32| {
            of(commit).for_each(|bit| busy.add(Commit(commit), bit..bit + 1, 5, 100).unwrap());
        };
        let expect = |busy: &Busy, commits: &[u32]| {
            let in_bitmap = |&bit: &u32| busy.bits().is_some_and(|bits| bitmap::test(bits, bit));
            let found: BTreeSet<_> = busy
                .runs()
                .flatten()
                .chain((0..800).filter(in_bitmap))
                .collect();
            assert_eq!(found, commits.iter().copied().flat_map(of).collect());
            assert_eq!(busy.oldest(), commits.first().copied().map(Commit));
        };
        let freed = Some(Freed {
            blocks: runs,
            longest: 5,
        });
        add(&mut busy, u32::MAX);
        add(&mut busy, 0);
        assert_eq!(busy.expire(|_| false), None);
        expect(&busy, &[u32::MAX, 0]);
        assert_eq!(busy.expire(|commit| commit == Commit(u32::MAX)), freed);
        add(&mut busy, 1);
        expect(&busy, &[0, 1]);
        assert_eq!(busy.expire(|commit| commit != Commit(1)), freed);
        expect(&busy, &[1]);
        assert_eq!(busy.expire(|_| true), freed);
        expect(&busy, &[]);
    }
}
