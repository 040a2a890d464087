// SPDX-License-Identifier: GPL-2.0

//! Random operations on each editable structure, beside a plain collection.

use crate::support::{empty_geometry, Rng};
use kinfs_core::ondisk::bitmap::{self, Union};
use kinfs_core::ondisk::dirent::{self, Leaf, Probe};
use kinfs_core::ondisk::extent::{self, Extent};
use kinfs_core::ondisk::inode::FileType;
use kinfs_core::ondisk::{htree, Block, FileBlock, Flaw, Ino};
use std::collections::BTreeMap;

#[test]
fn bitmaps() {
    let mut rng = Rng(3);
    // A length that ends inside a word, and ranges that run past it.
    let (mut bits, mut model) = ([0; 43], [false; 344]);
    for _ in 0..20_000 {
        let from = rng.below(400);
        let to = from + rng.below(150);
        let (start, end, on) = (from as u32, to as u32, rng.below(2) == 0);
        let used = |bit: u32| model.get(bit as usize).copied().unwrap_or(true);
        assert_eq!(bitmap::test(&bits[..], start), used(start));
        assert_eq!(
            bitmap::next_one(&bits[..], start, end),
            (start..end).find(|&bit| used(bit))
        );
        assert_eq!(
            bitmap::count_zeros(&bits[..], start, end) as usize,
            (start..end).filter(|&bit| !used(bit)).count()
        );

        let other = rng.bytes(43);
        let runs: Vec<_> = bitmap::free_runs(&Union(&bits, &other), start, end).collect();
        let free = (start..end)
            .filter(|&bit| !used(bit) && (other[bit as usize / 8] >> (bit % 8)) & 1 == 0);
        assert!(runs.windows(2).all(|pair| pair[0].end < pair[1].start));
        assert!(runs.into_iter().flatten().eq(free));

        let all_change = to <= model.len() && model[from..to].iter().all(|&bit| bit != on);
        let change = if on {
            bitmap::set_range
        } else {
            bitmap::clear_range
        };
        assert_eq!(change(&mut bits, start, end), all_change);
        model
            .iter_mut()
            .take(to)
            .skip(from)
            .for_each(|bit| *bit = on);
    }
    bitmap::init(&mut bits, 13);
    assert_eq!(bits[..3], [0, 0xe0, 0xff]);
}

#[test]
fn directory_leaves() {
    for options in [
        "-b 1024",
        "-b 1024 -O ^metadata_csum",
        "-b 65536 -O ^metadata_csum,^has_journal",
    ] {
        let (geometry, mut rng) = (empty_geometry(options), Rng(4));
        let seed = geometry.inode_seed(Ino::ROOT, 0);
        let mut leaf = Leaf::init(&geometry, rng.bytes(geometry.block_size())).unwrap();
        let names: Vec<_> = (0..40)
            .map(|number| rng.name(1 + number * number * 254 / 1521))
            .collect();
        let mut model = BTreeMap::new();
        for _ in 0..3000 {
            let (name, ino) = (
                &names[rng.below(names.len())][..],
                Ino(11 + rng.below(50) as u32),
            );
            match leaf.probe(name) {
                Probe::Found(entry) => {
                    assert_eq!(
                        (leaf.find(name), model.remove(name)),
                        (Some(entry), Some(entry.ino))
                    );
                    let offset = entry.offset;
                    if rng.below(4) == 0 {
                        leaf.set_inode(offset, ino, Some(FileType::Fifo)).unwrap();
                        model.insert(name, ino);
                    } else {
                        leaf.remove(offset).unwrap();
                        assert_eq!(leaf.remove(offset), Err(Flaw::NoSuchEntry));
                    }
                }
                Probe::Room(room) => {
                    leaf.insert_at(room, name, ino, Some(FileType::Regular))
                        .unwrap();
                    assert_eq!(model.insert(name, ino), None);
                }
                Probe::Full => {
                    assert_eq!(leaf.insert(name, ino, None), Ok(None));
                    let room = leaf.retain(|entry| entry.ino < ino).unwrap();
                    model.retain(|_, kept| *kept < ino);
                    let fits =
                        leaf.used() + dirent::record_len(name.len()) <= dirent::capacity(&geometry);
                    assert_eq!(leaf.find_room(name), fits.then_some(room));
                }
            }
            leaf.set_checksum(seed).unwrap();
            assert_eq!(leaf.verify(&geometry, seed), Ok(()));
            assert_eq!(
                leaf.entries()
                    .map(|entry| (entry.name, entry.ino))
                    .collect::<BTreeMap<_, _>>(),
                model
            );
        }
    }
}

#[test]
fn first_directory_block() {
    let geometry = empty_geometry("-b 1024");
    let leaf = Leaf::init_first(&geometry, [0xff; 1024], Ino(12), Ino::ROOT).unwrap();
    assert_eq!(
        leaf.dots().unwrap().map(|entry| (entry.offset, entry.ino)),
        [(0, Ino(12)), (12, Ino::ROOT)]
    );
    assert_eq!(
        Leaf::init(&geometry, [0; 1024]).unwrap().dots(),
        Err(Flaw::DotEntries)
    );
}

#[test]
fn extent_nodes() {
    let mut rng = Rng(5);
    let (mut node, mut model) = (extent::Node::init([0xff; 1024], 0), Vec::<Extent>::new());
    for _ in 0..5000 {
        let unwritten = rng.below(2) == 0;
        let extent = Extent {
            logical: FileBlock((rng.below(1000) as u32) << 16),
            start: Block(rng.below(1 << 48) as u64),
            len: [1, 77, Extent::max_len(unwritten)][rng.below(3)],
            unwritten,
        };
        let found = model.iter().rposition(|old| old.logical <= extent.logical);
        assert_eq!(node.search(extent.logical), found);
        let position = found.map_or(0, |found| found + 1);
        if model.len() == 84 {
            assert_eq!(node.insert(position, extent), Err(Flaw::NodeFull));
            let mut sibling = extent::Node::init([0; 1024], 0);
            node.move_tail(position, &mut sibling).unwrap();
            assert!(sibling.extents().eq(model.split_off(position)));
        } else if let Some(found) = found.filter(|_| rng.below(4) == 0) {
            node.remove(found).unwrap();
            model.remove(found);
        } else if let Some(found) = found.filter(|&found| model[found].logical == extent.logical) {
            node.set(found, extent).unwrap();
            model[found] = extent;
        } else {
            node.insert(position, extent).unwrap();
            model.insert(position, extent);
        }
        assert!(node.extents().eq(model.iter().copied()));
    }
    let too_long = Extent {
        logical: FileBlock(0),
        start: Block(9),
        len: Extent::MAX_LEN,
        unwritten: true,
    };
    assert_eq!(node.insert(0, too_long), Err(Flaw::ExtentLength));
}

#[test]
fn index_nodes() {
    let (geometry, mut rng) = (empty_geometry("-b 1024"), Rng(6));
    let seed = geometry.inode_seed(Ino::ROOT, 0);
    let mut node = htree::Node::init_interior(&geometry, [0xff; 1024]).unwrap();
    let mut model = vec![htree::Entry {
        hash: 0,
        child: FileBlock(1),
    }];
    node.insert(0, model[0]).unwrap();
    for child in (2..5000).map(FileBlock) {
        let entry = htree::Entry {
            hash: rng.below(1 << 32) as u32,
            child,
        };
        let found = model
            .iter()
            .rposition(|old| old.hash <= entry.hash)
            .unwrap();
        assert_eq!(node.search(entry.hash), found);
        if model.len() == 126 {
            assert_eq!(node.insert(found + 1, entry), Err(Flaw::NodeFull));
            let mut sibling = htree::Node::init_interior(&geometry, [0; 1024]).unwrap();
            let mut tail = model.split_off(63);
            assert_eq!(
                node.move_tail(63, &mut sibling),
                Ok(std::mem::take(&mut tail[0].hash))
            );
            assert!(sibling.entries().eq(tail));
        } else if model.len() > 1 && rng.below(4) == 0 {
            node.remove(found).unwrap();
            model.remove(found);
        } else if rng.below(4) == 0 {
            node.set(found, entry).unwrap();
            model[found] = entry;
        } else {
            node.insert(found + 1, entry).unwrap();
            model.insert(found + 1, entry);
        }
        model[0].hash = 0;
        node.set_checksum(seed).unwrap();
        assert_eq!(node.verify(&geometry, seed), Ok(()));
        assert!(node.entries().eq(model.iter().copied()));
    }
}
