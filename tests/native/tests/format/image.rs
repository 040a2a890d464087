// SPDX-License-Identifier: GPL-2.0

//! A small reader of whole volumes, built only from the format code.

use crate::support::{superblock_of, Files};
use kinfs_core::ondisk::blockmap::{Path, Pointers};
use kinfs_core::ondisk::dirent::Leaf;
use kinfs_core::ondisk::group::{self, GroupDesc};
use kinfs_core::ondisk::hash::Hasher;
use kinfs_core::ondisk::inode::{self, flags, Inode};
use kinfs_core::ondisk::orphan::OrphanBlock;
use kinfs_core::ondisk::superblock::{self, Superblock};
use kinfs_core::ondisk::xattr::XattrBlock;
use kinfs_core::ondisk::{extent, htree, Block, FileBlock, Flaw, Geometry, Group, Ino, Seed};
use std::collections::BTreeMap;
use std::ops::Range;

/// A piece of metadata, with what is needed to verify and seal it.
#[derive(Clone, Copy, Debug)]
pub enum Piece {
    Superblock,
    Descriptor(Group),
    Inode(Ino),
    Extents(Option<Seed>, u16),
    Pointers,
    Leaf(Option<Seed>),
    Index(Option<Seed>, FileBlock),
    Xattrs(Block),
    Orphans(Option<Seed>, Block),
}

impl Piece {
    pub fn verify(self, geometry: &Geometry, bytes: &[u8]) -> Result<(), Flaw> {
        match self {
            Self::Superblock => Geometry::try_from(Superblock::from_bytes(bytes)?).map(drop),
            Self::Descriptor(group) => GroupDesc::decode(geometry, bytes, group).map(drop),
            Self::Inode(ino) => Inode::decode(geometry, bytes, ino).map(drop),
            Self::Extents(seed, depth) => extent::Node::new(bytes).verify(geometry, seed, depth),
            Self::Pointers => Pointers::new(bytes).verify(geometry),
            Self::Leaf(seed) => Leaf::new(geometry, bytes).verify(geometry, seed),
            Self::Index(seed, block) => htree::Node::at(block, bytes).verify(geometry, seed),
            Self::Xattrs(block) => XattrBlock::new(bytes).verify(geometry, block),
            Self::Orphans(seed, block) => OrphanBlock::new(bytes).verify(seed, block),
        }
    }

    pub fn set_checksum(self, geometry: &Geometry, bytes: &mut [u8]) -> Result<(), Flaw> {
        match self {
            Self::Superblock => Superblock::from_bytes_mut(bytes).map(Superblock::set_checksum),
            Self::Descriptor(group) => group::set_checksum(geometry, bytes, group),
            Self::Inode(ino) => inode::set_checksum(geometry, bytes, ino),
            Self::Extents(seed, _) => extent::Node::new(bytes).set_checksum(seed),
            Self::Pointers => Ok(()),
            Self::Leaf(seed) => Leaf::new(geometry, bytes).set_checksum(seed),
            Self::Index(seed, block) => htree::Node::at(block, bytes).set_checksum(seed),
            Self::Xattrs(block) => XattrBlock::new(bytes).set_checksum(geometry, block),
            Self::Orphans(seed, block) => OrphanBlock::new(bytes).set_checksum(seed, block),
        }
    }
}

pub type Map = BTreeMap<FileBlock, Block>;

pub struct Image {
    pub bytes: Vec<u8>,
    pub geometry: Geometry,
}

/// What a walk of a volume found. Every piece has been verified.
#[derive(Default)]
pub struct Survey {
    pub pieces: Vec<(Piece, Range<usize>)>,
    pub files: Files,
    pub inos: BTreeMap<Vec<u8>, Ino>,
}

impl Image {
    pub fn new(bytes: Vec<u8>) -> Self {
        let geometry = superblock_of(&bytes).try_into().unwrap();
        Self { bytes, geometry }
    }

    fn place(&self, (block, offset): (Block, usize), len: usize) -> Range<usize> {
        let start = block.0 as usize * self.geometry.block_size() + offset;
        start..start + len
    }

    pub fn block(&self, block: Block) -> &[u8] {
        &self.bytes[self.place((block, 0), self.geometry.block_size())]
    }

    fn desc_place(&self, group: Group) -> Range<usize> {
        self.place(
            self.geometry.desc_location(group),
            self.geometry.desc_size(),
        )
    }

    pub fn desc(&self, group: Group) -> GroupDesc {
        GroupDesc::decode(&self.geometry, &self.bytes[self.desc_place(group)], group).unwrap()
    }

    pub fn slot(&self, ino: Ino) -> Range<usize> {
        let table = self.desc(self.geometry.group_of_ino(ino)).inode_table;
        let (block, offset) = self.geometry.inode_location(ino);
        self.place((table.plus(block), offset), self.geometry.inode_size())
    }

    pub fn inode(&self, ino: Ino) -> Inode {
        Inode::decode(&self.geometry, &self.bytes[self.slot(ino)], ino).unwrap()
    }

    pub fn survey(&self) -> Survey {
        let mut walk = Walk {
            image: self,
            survey: Survey::default(),
        };
        walk.note(
            Piece::Superblock,
            superblock::OFFSET..superblock::OFFSET + superblock::SIZE,
        );
        for group in self.geometry.groups() {
            walk.note(Piece::Descriptor(group), self.desc_place(group));
        }
        if let Some(ino) = superblock_of(&self.bytes).orphan_file_ino() {
            let (_, seed, map) = walk.open(ino);
            for block in map.into_values() {
                walk.note_block(Piece::Orphans(seed, block), block);
            }
        }
        walk.visit(Vec::new(), Ino::ROOT);
        walk.survey
    }
}

struct Walk<'a> {
    image: &'a Image,
    survey: Survey,
}

impl<'a> Walk<'a> {
    fn note(&mut self, piece: Piece, place: Range<usize>) -> &'a [u8] {
        let bytes = &self.image.bytes[place.clone()];
        assert_eq!(
            piece.verify(&self.image.geometry, bytes),
            Ok(()),
            "{piece:?} at {place:?}"
        );
        self.survey.pieces.push((piece, place));
        bytes
    }

    fn note_block(&mut self, piece: Piece, block: Block) -> &'a [u8] {
        self.note(
            piece,
            self.image
                .place((block, 0), self.image.geometry.block_size()),
        )
    }

    fn open(&mut self, ino: Ino) -> (Inode, Option<Seed>, Map) {
        let geometry = &self.image.geometry;
        self.note(Piece::Inode(ino), self.image.slot(ino));
        let (inode, mut map) = (self.image.inode(ino), Map::new());
        let seed = geometry.inode_seed(ino, inode.generation);
        if let Some(block) = inode.xattr_block {
            self.note_block(Piece::Xattrs(block), block);
        }
        if inode.maps_blocks() && inode.has_flag(flags::EXTENTS) {
            extent::Node::new(&inode.i_block)
                .verify_root(geometry)
                .unwrap();
            self.map_extents(&inode.i_block, seed, &mut map);
        } else if inode.maps_blocks() {
            self.map_pointers(&inode, &mut map);
        }
        (inode, seed, map)
    }

    fn map_extents(&mut self, bytes: &[u8], seed: Option<Seed>, map: &mut Map) {
        let node = extent::Node::new(bytes);
        if node.is_leaf() {
            for extent in node.extents().filter(|extent| !extent.unwritten) {
                map.extend(
                    (extent.logical.0..)
                        .map(FileBlock)
                        .zip(extent.range().blocks()),
                );
            }
            return;
        }
        for index in node.indexes() {
            let child = self.note_block(Piece::Extents(seed, node.depth() - 1), index.child);
            self.map_extents(child, seed, map);
        }
    }

    fn map_pointers(&mut self, inode: &Inode, map: &mut Map) {
        let geometry = &self.image.geometry;
        let mut next = 0;
        while u64::from(next) << geometry.block_bits() < inode.size {
            let path = Path::to(geometry, FileBlock(next)).unwrap();
            let mut pointers = Pointers::new(&inode.i_block);
            for (level, step) in path.steps().enumerate() {
                if level == path.depth() {
                    let run = pointers.run(step.slot);
                    map.extend(
                        (0..run.len)
                            .filter_map(|i| Some((FileBlock(next + i), run.start?.plus(i.into())))),
                    );
                    next += run.len;
                } else if let Some(block) = pointers.get(step.slot) {
                    pointers = Pointers::new(self.note_block(Piece::Pointers, block));
                } else {
                    next += step.remaining as u32;
                    break;
                }
            }
        }
    }

    fn visit(&mut self, path: Vec<u8>, ino: Ino) {
        let (inode, seed, map) = self.open(ino);
        self.survey.inos.insert(path.clone(), ino);
        if inode.is_dir() {
            return self.list(&path, &inode, seed, &map);
        }
        let mut data = if inode.is_fast_symlink() {
            inode.i_block.to_vec()
        } else {
            Vec::new()
        };
        for (logical, block) in map {
            data.resize(logical.0 as usize * self.image.geometry.block_size(), 0);
            data.extend(self.image.block(block));
        }
        data.resize(inode.size as usize, 0);
        self.survey.files.insert(path, data);
    }

    fn list(&mut self, path: &[u8], inode: &Inode, seed: Option<Seed>, map: &Map) {
        let (image, indexed) = (self.image, inode.has_flag(flags::INDEX));
        for (&logical, &block) in map {
            let is_index = indexed && (logical.0 == 0 || htree::looks_interior(image.block(block)));
            let piece = if is_index {
                Piece::Index(seed, logical)
            } else {
                Piece::Leaf(seed)
            };
            let leaf = Leaf::new(&image.geometry, self.note_block(piece, block));
            for entry in leaf
                .entries()
                .filter(|entry| !matches!(entry.name, b"." | b".."))
            {
                if indexed {
                    assert!(self.candidates(map, entry.name).contains(&logical));
                }
                assert!(
                    entry.file_type.is_none()
                        || entry.file_type == image.inode(entry.ino).file_type()
                );
                self.visit([path, b"/", entry.name].concat(), entry.ino);
            }
        }
    }

    /// The leaves in which the index says that `name` can be: several only if hashes collide.
    fn candidates(&self, map: &Map, name: &[u8]) -> Vec<FileBlock> {
        let node = |logical| htree::Node::at(logical, self.image.block(map[&logical]));
        let root = node(FileBlock(0));
        let major = Hasher::new(&self.image.geometry, root.algorithm().unwrap())
            .hash(name)
            .major;
        let children = |at| {
            let node = node(at);
            let mut entries = node.entries().skip(node.search(major));
            let first = entries.next();
            let rest = entries.take_while(|entry| entry.continues(major));
            first
                .into_iter()
                .chain(rest)
                .map(|entry| entry.child)
                .collect::<Vec<_>>()
        };
        (0..=root.indirect_levels()).fold(vec![FileBlock(0)], |level, _| {
            level.into_iter().flat_map(children).collect()
        })
    }
}
