// SPDX-License-Identifier: GPL-2.0

//! Any bytes as one block of metadata, given to its parser and its editors.
//!
//! Nothing may panic, whether or not the block verifies. One that does must read back what an edit
//! put there, and must verify again.

use std::collections::BTreeSet;

use kinfs_core::engine::xattr::acl;
use kinfs_core::ondisk::blockmap::{Path, Pointers};
use kinfs_core::ondisk::dirent::{self, Leaf, Probe};
use kinfs_core::ondisk::group::{self, GroupDesc};
use kinfs_core::ondisk::hash::Hasher;
use kinfs_core::ondisk::inode::{self, flags, FileType, Inode};
use kinfs_core::ondisk::orphan::OrphanBlock;
use kinfs_core::ondisk::superblock::Superblock;
use kinfs_core::ondisk::xattr::{self, Table, Value, XattrBlock};
use kinfs_core::ondisk::{bitmap, extent, htree};
use kinfs_core::ondisk::{Block, FileBlock, Flaw, Geometry, Group, Ino, Seed};

use super::records::Unit;
use super::specimens;
use crate::Rng;

/// The bytes of an input before the block: the parser, the geometry and the seed of the edits.
pub const HEADER: usize = 4;

const INO: Ino = Ino(20);
const BLOCK: Block = Block(100);

type Checked = Result<(), Flaw>;

/// It returns the verifier's verdict.
type Parser = fn(&Geometry, &mut [u8], &mut Rng) -> Checked;

const PARSERS: [Parser; 11] = [
    superblock,
    descriptor,
    bits,
    slot,
    extents,
    pointers,
    names,
    |geometry, bytes, rng| index(geometry, FileBlock(0), bytes, rng),
    |geometry, bytes, rng| index(geometry, FileBlock(1), bytes, rng),
    xattrs,
    orphans,
];

fn parser_of(unit: Unit) -> Option<u8> {
    Some(match unit {
        Unit::Superblock => 0,
        Unit::Descriptor(_) => 1,
        Unit::BlockBitmap(_) | Unit::InodeBitmap(_) => 2,
        Unit::Inode(_) => 3,
        Unit::Extents(_) => 4,
        Unit::Pointers => 5,
        Unit::Names(_) => 6,
        Unit::Index(FileBlock(0), _) => 7,
        Unit::Index(..) => 8,
        Unit::Xattrs => 9,
        Unit::Orphans(_) => 10,
        Unit::Journal => return None,
    })
}

/// Runs one input, and says whether its block verified.
pub fn run(input: &[u8]) -> bool {
    let Some((&[parser, specimen, edits @ ..], body)) = input.split_first_chunk::<HEADER>() else {
        return false;
    };
    let geometry = &specimens()[usize::from(specimen) % specimens().len()].geometry;
    let mut bytes = body.to_vec();
    bytes.resize(geometry.block_size(), 0);
    let mut rng = Rng(u16::from_le_bytes(edits).into());
    PARSERS[usize::from(parser) % PARSERS.len()](geometry, &mut bytes, &mut rng).is_ok()
}

/// Inputs that hold the specimens' own blocks.
pub fn samples() -> BTreeSet<Vec<u8>> {
    let mut inputs = BTreeSet::new();
    for (number, specimen) in (0..).zip(specimens()) {
        for (_, records) in specimen.census.kinds.values() {
            for place in [&records[0].place, &records[records.len() - 1].place] {
                let body = &specimen.block(place.block)[place.bytes.clone()];
                let header = parser_of(place.unit).map(|parser| [parser, number, 0, 0]);
                inputs.extend(header.map(|header| [&header, body].concat()));
            }
        }
    }
    inputs
}

fn seed(geometry: &Geometry) -> Option<Seed> {
    geometry.inode_seed(INO, 0)
}

fn superblock(_: &Geometry, bytes: &mut [u8], rng: &mut Rng) -> Checked {
    let superblock = Superblock::from_bytes_mut(bytes)?;
    superblock.set_checksum();
    let _ = (superblock.verdict(), superblock.option_text());
    let geometry = Geometry::try_from(&*superblock)?;

    let (last, size) = (Group(geometry.group_count() - 1), geometry.block_size());
    assert_eq!(geometry.group_range(last).end().0, geometry.block_count());
    assert_eq!(geometry.group_of_ino(Ino(geometry.inode_count())), last);
    for group in [Group(0), Group(rng.below(last.0 as usize + 1) as u32), last] {
        assert!(geometry.desc_location(group).1 + geometry.desc_size() <= size);
        let parts = geometry.base_parts(group).map(|part| part.len);
        assert_eq!(parts.iter().sum::<u64>(), geometry.base_metadata(group).len);
        let index = geometry.inodes_per_group() - 1;
        let ino = geometry.ino_at(group, index);
        assert_eq!(geometry.ino_position(ino), (group, index));
        let (block, offset) = geometry.inode_location(ino);
        assert!(block < geometry.inode_table_blocks().into());
        assert!(offset + geometry.inode_size() <= size);
    }
    let path = Path::to(&geometry, FileBlock(rng.below(1 << 32) as u32));
    assert!(path
        .into_iter()
        .flat_map(Path::steps)
        .all(|step| step.slot < size / 4));

    let len = rng.below(20);
    superblock.set_label(&rng.name(len));
    superblock.record_mount(rng.below(1 << 41) as i64);
    superblock.mark_errors();
    superblock.set_checksum();
    assert_eq!(Geometry::try_from(&*superblock), Ok(geometry));
    Ok(())
}

fn descriptor(geometry: &Geometry, bytes: &mut [u8], _: &mut Rng) -> Checked {
    let group = Group(0);
    group::set_checksum(geometry, bytes, group)?;
    let desc = GroupDesc::decode(geometry, bytes, group)?;
    desc.encode(geometry, bytes, group).unwrap();
    assert_eq!(GroupDesc::decode(geometry, bytes, group), Ok(desc));
    Ok(())
}

fn bits(geometry: &Geometry, bytes: &mut [u8], rng: &mut Rng) -> Checked {
    let (mut desc, count) = (GroupDesc::default(), geometry.clusters_per_group());
    desc.set_block_bitmap_checksum(geometry, bytes);
    let from = rng.below(count as usize) as u32;
    let (to, used) = (count.min(from + rng.below(200) as u32), rng.one_in(2));
    desc.mark_blocks(geometry, bytes, from..to, used);
    assert_eq!(desc.verify_block_bitmap(geometry, bytes), Ok(()));
    assert!((from..to).all(|bit| bitmap::test(bytes, bit) == used));
    let in_runs: usize = bitmap::free_runs(bytes, 0, count)
        .map(|run| run.len())
        .sum();
    assert_eq!(in_runs, bitmap::count_zeros(bytes, 0, count) as usize);
    Ok(())
}

fn slot(geometry: &Geometry, bytes: &mut [u8], rng: &mut Rng) -> Checked {
    let bytes = &mut bytes[..geometry.inode_size()];
    inode::set_checksum(geometry, bytes, INO)?;
    let before = bytes.to_vec();
    let table = Table::in_inode(geometry, &before).map(|table| rewritable(geometry, table));

    let mut inode = Inode::decode(geometry, bytes, INO)?;
    let _ = extent::Node::new(&inode.i_block).verify_root(geometry);
    if rng.one_in(2) {
        let (major, minor) = inode.device();
        inode.set_device(major, minor);
        assert_eq!(inode.device(), (major, minor));
    }
    let entries = table.flatten();
    let entries = entries.filter(|entries| xattr::fits_in_inode(bytes, entries.iter().copied()));
    if let Some(entries) = &entries {
        xattr::write_in_inode(bytes, entries.iter().copied()).unwrap();
    }
    inode.encode(geometry, bytes, INO).unwrap();

    // That flag only says in which unit the count is stored.
    let plain = |inode: Inode| Inode {
        flags: inode.flags & !flags::HUGE_FILE,
        ..inode
    };
    assert_eq!(
        Inode::decode(geometry, bytes, INO).map(plain),
        Ok(plain(inode))
    );
    if let Some(entries) = entries.filter(|entries| !entries.is_empty()) {
        let table = Table::in_inode(geometry, bytes).unwrap();
        assert_eq!(rewritable(geometry, table), Some(entries));
    }
    Ok(())
}

/// The entries of a table, if it verifies and holds their values itself.
fn rewritable<'a>(geometry: &Geometry, table: Table<'a>) -> Option<Vec<xattr::Entry<'a>>> {
    let entries: Vec<_> = table.entries().collect();
    for entry in &entries {
        assert!(table.find(entry.namespace, entry.name).is_some());
        let Value::Inline(value) = entry.value else {
            return None;
        };
        if let Ok(list) = acl::decode(value) {
            assert_eq!(&*acl::encode(list).unwrap(), value);
        }
    }
    table.verify(geometry).ok().map(|()| entries)
}

fn xattrs(geometry: &Geometry, bytes: &mut [u8], _: &mut Rng) -> Checked {
    XattrBlock::new(&mut *bytes).set_checksum(geometry, BLOCK)?;
    let old = XattrBlock::new(&*bytes);
    let entries = rewritable(geometry, old.table());
    old.verify(geometry, BLOCK)?;
    let fits = |entries: &Vec<_>| xattr::fits_in_block(geometry, entries.iter().copied());
    if let Some(mut entries) = entries.filter(fits) {
        entries.sort_by(|one, other| one.key().cmp(&other.key()));
        let mut bytes = vec![0xff; bytes.len()];
        xattr::write_block(&mut bytes, entries.iter().copied()).unwrap();
        let mut new = XattrBlock::new(bytes);
        new.set_refcount(old.refcount()).unwrap();
        new.set_checksum(geometry, BLOCK).unwrap();
        assert_eq!(new.verify(geometry, BLOCK), Ok(()));
        assert_eq!(rewritable(geometry, new.table()), Some(entries));
    }
    Ok(())
}

fn extents(geometry: &Geometry, bytes: &mut [u8], rng: &mut Rng) -> Checked {
    let (mut other, seed) = (extent::Node::init(bytes.to_vec(), 0), seed(geometry));
    let mut node = extent::Node::new(bytes);
    let _ = node.set_checksum(seed);
    let verdict = node.verify(geometry, seed, node.depth());
    let before: Vec<_> = node.indexes().collect();

    // Every step is undone: an entry goes and comes back, and then a tail does.
    let (position, cut) = (rng.below(node.len() + 1), rng.below(node.len() + 1));
    let found = node.key(position).map(|key| node.search(key));
    let reinserted = match (node.extent(position), node.index(position)) {
        (Some(extent), _) if node.is_leaf() => {
            (node.remove(position)).and_then(|()| node.insert(position, extent))
        }
        (_, Some(index)) => (node.remove(position)).and_then(|()| node.insert(position, index)),
        _ => Ok(()),
    };
    let rejoined = (node.move_tail(cut, &mut other)).and_then(|()| node.extend_from(&other, 0));
    let sealed = node.set_checksum(seed);

    verdict?;
    assert_eq!([reinserted, rejoined, sealed], [Ok(()); 3]);
    assert!(found.is_none_or(|found| found == Some(position)));
    assert_eq!(node.verify(geometry, seed, node.depth()), Ok(()));
    assert!(node.indexes().eq(before));
    Ok(())
}

fn pointers(geometry: &Geometry, bytes: &mut [u8], rng: &mut Rng) -> Checked {
    let (pointers, slot) = (Pointers::new(bytes), rng.below(bytes.len() / 4));
    let run = pointers.run(slot);
    let last = run.start.map(|start| start.plus(u64::from(run.len) - 1));
    assert_eq!(pointers.get(slot + run.len as usize - 1), last);
    pointers.verify(geometry)
}

fn names(geometry: &Geometry, bytes: &mut [u8], rng: &mut Rng) -> Checked {
    let (mut leaf, seed) = (Leaf::new(geometry, bytes), seed(geometry));
    let _ = leaf.set_checksum(seed);
    let verdict = leaf.verify(geometry, seed);
    let contents = |leaf: &Leaf<&mut [u8]>| -> Vec<_> {
        let entries = leaf.entries();
        entries
            .map(|entry| (entry.name.to_vec(), entry.ino))
            .collect()
    };
    let (mut model, hasher) = (contents(&leaf), Hasher::default_for(geometry));
    let _ = (leaf.dots(), leaf.used());

    for _ in 0..4 {
        let chosen = rng.below(model.len() + 1);
        let entry = leaf.entries().nth(chosen);
        let entry = entry.map(|entry| (entry.offset, hasher.hash(entry.name)));
        let edited = match (rng.below(4), entry) {
            (0, Some((offset, _))) if chosen < model.len() => {
                model.remove(chosen);
                leaf.remove(offset)
            }
            (1, Some((offset, _))) if chosen < model.len() => {
                model[chosen].1 = INO;
                leaf.set_inode(offset, INO, Some(FileType::Fifo))
            }
            (2, _) => {
                model.retain(|(name, _)| name.len() % 3 != chosen % 3);
                (leaf.retain(|entry| entry.name.len() % 3 != chosen % 3)).map(drop)
            }
            _ => {
                let len = 1 + rng.below(dirent::MAX_NAME_LEN);
                let name = rng.name(len);
                match leaf.probe(&name) {
                    Probe::Room(room) => leaf.insert_at(room, &name, INO, None).map(|offset| {
                        let before = leaf.entries().filter(|entry| entry.offset < offset);
                        model.insert(before.count().min(model.len()), (name, INO));
                    }),
                    Probe::Found(_) | Probe::Full => Ok(()),
                }
            }
        };
        let sealed = leaf.set_checksum(seed);
        if verdict.is_ok() {
            assert_eq!([edited, sealed, leaf.verify(geometry, seed)], [Ok(()); 3]);
            assert_eq!(contents(&leaf), model);
        }
    }
    verdict
}

fn index(geometry: &Geometry, at: FileBlock, bytes: &mut [u8], rng: &mut Rng) -> Checked {
    let mut other = htree::Node::init_interior(geometry, bytes.to_vec())?;
    let (mut node, seed) = (htree::Node::at(at, bytes), seed(geometry));
    let _ = node.set_checksum(seed);
    let verdict = node.verify(geometry, seed);
    let mut model: Vec<_> = node.entries().collect();

    let new = htree::Entry {
        hash: rng.below(1 << 32) as u32,
        child: FileBlock(7),
    };
    let (position, was_full) = (node.search(new.hash) + 1, node.is_full());
    let inserted = node.insert(position, new);
    let (doomed, cut) = (1 + rng.below(4), 1 + rng.below(model.len() + 1));
    let removed = node.remove(doomed);
    let moved = node.move_tail(cut, &mut other);
    let sealed = [node.set_checksum(seed), other.set_checksum(seed)];

    verdict?;
    assert_eq!(inserted.is_err(), was_full);
    if !was_full {
        model.insert(position, new);
    }
    assert_eq!(removed.is_ok(), doomed < model.len());
    if removed.is_ok() {
        model.remove(doomed);
    }
    assert_eq!(moved.ok(), model.get(cut).map(|entry| entry.hash));
    assert_eq!(sealed, [Ok(()); 2]);
    if moved.is_ok() {
        model[cut].hash = 0;
        assert_eq!(other.verify(geometry, seed), Ok(()));
    }
    assert_eq!(node.verify(geometry, seed), Ok(()));
    assert!(node.entries().chain(other.entries()).eq(model));
    Ok(())
}

fn orphans(geometry: &Geometry, bytes: &mut [u8], rng: &mut Rng) -> Checked {
    let (slot, seed) = (rng.below(bytes.len() / 4 - 2), seed(geometry));
    let mut block = OrphanBlock::new(bytes);
    block.set_checksum(seed, BLOCK)?;
    let verdict = block.verify(seed, BLOCK);
    for (slot, ino) in [(block.free_slot().unwrap_or(0), Some(INO)), (slot, None)] {
        block.set(slot, ino, seed).unwrap();
        assert_eq!((block.get(slot), block.verify(seed, BLOCK)), (ino, verdict));
    }
    verdict
}
