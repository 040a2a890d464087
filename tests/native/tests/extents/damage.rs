// SPDX-License-Identifier: GPL-2.0

//! Damaged and unusual trees.

use std::os::unix::fs::FileExt;

use kinfs_core::engine::{Error, Result, Store};
use kinfs_core::ondisk::extent::{Extent, Index, Node};
use kinfs_core::ondisk::{Block, FileBlock, Flaw};
use kinfs_tests::Rng;

use crate::file::{File, ALL, LEAF};

/// Changes a block behind the cache's back.
pub fn patch(file: &File, block: Block, change: impl FnOnce(&mut [u8])) {
    file.volume.store().commit_all().unwrap();
    let mut options = std::fs::File::options();
    let image = options.read(true).write(true).open(file.disk.path());
    let (image, mut bytes) = (image.unwrap(), [0; 1024]);
    image.read_exact_at(&mut bytes, block.0 << 10).unwrap();
    change(&mut bytes);
    image.write_all_at(&bytes, block.0 << 10).unwrap();
    file.volume.store().drop_caches();
}

/// Changes a node and gives it a good checksum.
fn patch_node(file: &File, block: Block, change: impl FnOnce(&mut Node<&mut [u8]>)) {
    patch(file, block, |bytes| {
        let mut node = Node::new(bytes);
        change(&mut node);
        node.set_checksum(file.inode.seed).unwrap();
    });
}

pub fn flaw<T>(result: Result<T>) -> Option<Flaw> {
    match result {
        Err(Error::Damaged(damage)) => Some(damage.flaw),
        _ => None,
    }
}

#[test]
fn each_kind_of_damage_is_named() {
    type Harm = fn(&File, &[Block]);
    fn point(file: &File, parent: Block, child: Block) {
        let logical = FileBlock(2 * LEAF);
        patch_node(file, parent, |node| {
            node.set(1, Index { logical, child }).unwrap()
        });
    }
    fn last(file: &File, leaf: Block, change: fn(Extent) -> Extent) {
        let position = LEAF as usize - 1;
        patch_node(file, leaf, |node| {
            node.set(position, change(node.extent(position).unwrap()))
                .unwrap()
        });
    }
    // The nodes are an index and its leaves. The harm is to the second leaf.
    let cases: [(Harm, Flaw); 6] = [
        (
            |file, nodes| patch(file, nodes[2], |bytes| bytes[100] ^= 1),
            Flaw::Checksum,
        ),
        (|file, nodes| point(file, nodes[0], nodes[0]), Flaw::Depth),
        (
            |file, nodes| point(file, nodes[0], nodes[1]),
            Flaw::EntryOrder,
        ),
        (
            |file, nodes| point(file, nodes[0], Block(2)),
            Flaw::OverMetadata,
        ),
        (
            |file, nodes| last(file, nodes[2], |old| Extent { len: 3, ..old }),
            Flaw::EntryOrder,
        ),
        (
            |file, nodes| {
                last(file, nodes[2], |old| Extent {
                    start: Block(2),
                    ..old
                })
            },
            Flaw::OverMetadata,
        ),
    ];
    for (harm, expected) in cases {
        let mut file = File::striped(5 * LEAF);
        harm(&file, &file.items(ALL).unwrap().1);
        file.compare(0..2 * LEAF);
        assert_eq!(flaw(file.lookup(4 * LEAF - 2)), Some(expected));
        assert_eq!(flaw(file.items(ALL)), Some(expected));
        assert_eq!(flaw(file.remove(0..4 * LEAF)), Some(expected));
    }
}

#[test]
fn an_empty_leaf_is_a_hole() {
    let operations: [fn(&mut File); 4] = [
        |file| file.fill(2 * LEAF + 5..2 * LEAF + 9, false),
        |file| assert!(file.remove(LEAF..3 * LEAF).is_ok()),
        |file| file.collapse(2 * LEAF - 1..4 * LEAF).unwrap(),
        |file| file.open_hole(1..1000).unwrap(),
    ];
    for operation in operations {
        let mut file = File::striped(3 * LEAF);
        let (extents, nodes) = file.items(2 * LEAF..4 * LEAF).unwrap();
        for extent in extents {
            file.free(extent.range());
            file.model.remove(&extent.logical.0);
        }
        patch_node(&file, nodes[0], |node| node.truncate(0).unwrap());
        file.compare(ALL);
        operation(&mut file);
        file.check_loosely();
    }
}

#[test]
fn random_damage_never_panics_or_hangs() {
    let mut file = File::new("-O ^metadata_csum,^metadata_csum_seed", 16);
    (0..5 * LEAF).for_each(|n| file.fill(4 * n..4 * n + 3, true));
    file.check();
    let (nodes, mut rng, mut noticed) = (file.items(ALL).unwrap().1, Rng(1), 0);
    for _ in 0..1500 {
        let (node, mut saved) = (nodes[rng.below(nodes.len())], Vec::new());
        patch(&file, node, |bytes| {
            saved = bytes.to_vec();
            let reach = [12, 72, 1024][rng.below(3)];
            bytes[rng.below(reach)] ^= 1 << rng.below(8);
        });
        let start = rng.below(20 * LEAF as usize) as u32;
        let model = file.model.clone();
        let result = match rng.below(5) {
            0 => file.remove(start..start + 700).map(drop),
            1 => file.mark_written(start..start + 9),
            2 => file.try_fill(start..start + 9, false),
            3 => file.open_hole(start..start + 9),
            _ => file.collapse(start | 3..(start | 3) + 1),
        };
        noticed += u32::from(flaw(result).is_some());
        // Nothing was committed, so opening the volume again undoes the changes.
        file.volume = file.disk.open();
        file.inode = file.volume.load_inode(file.inode.ino).unwrap();
        file.model = model;
        patch(&file, node, |bytes| bytes.copy_from_slice(&saved));
    }
    assert!(noticed > 100);
    file.check();
}
