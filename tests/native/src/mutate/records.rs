// SPDX-License-Identifier: GPL-2.0

//! Finding the records that are in use on a sound volume.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range};

use kinfs_core::engine::map::{self, Item};
use kinfs_core::engine::{dir, Inode, OpenVolume};
use kinfs_core::ondisk::inode::{flags, FileType, BASE_SIZE, I_BLOCK_SIZE};
use kinfs_core::ondisk::superblock::{self, Superblock};
use kinfs_core::ondisk::xattr::namespace::{ACL_ACCESS, ACL_DEFAULT};
use kinfs_core::ondisk::{htree, Block, FileBlock, Group, Ino, Seed};

use super::forms::{self, Form};
use super::memory::Memory;
use super::{Mutant, Specimen};

const I_BLOCK_OFFSET: usize = 0x28;
const XATTR_MAGIC: usize = 0xea02_0000;
const JOURNAL_MAGIC: [u8; 4] = [0xc0, 0x3b, 0x39, 0x98];

/// What one checksum covers.
#[derive(Clone, Copy)]
pub enum Unit {
    Superblock,
    Descriptor(Group),
    BlockBitmap(Group),
    InodeBitmap(Group),
    Inode(Ino),
    Extents(Option<Seed>),
    Pointers,
    Names(Option<Seed>),
    Index(FileBlock, Option<Seed>),
    Xattrs,
    Orphans(Option<Seed>),
    Journal,
}

/// A unit, and the bytes of a block that it takes.
#[derive(Clone)]
pub struct Place {
    pub unit: Unit,
    pub block: Block,
    pub bytes: Range<usize>,
}

/// The bytes of a place that have one [`Form`].
pub struct Record {
    pub place: Place,
    pub bytes: Range<usize>,
}

/// What is in use on a volume.
#[derive(Default)]
pub struct Census {
    pub kinds: BTreeMap<&'static str, (Form, Vec<Record>)>,
    /// The blocks of metadata, and the first of each extent.
    pub blocks: Vec<Block>,
    pub inodes: Vec<Ino>,
}

impl Census {
    pub fn of(specimen: &Specimen) -> Self {
        let unchanged = Mutant::of(specimen);
        let superblock = Superblock::from_bytes(&specimen.bytes[superblock::OFFSET..]).unwrap();
        let store = Memory::new(&unchanged, specimen.geometry.block_size());
        let mut taker = Taker {
            specimen,
            superblock,
            volume: &OpenVolume::open(store, superblock).unwrap(),
            census: Self::default(),
        };
        taker.groups();
        for ino in (2..=specimen.geometry.inode_count()).map(Ino) {
            if taker.volume.is_allocated(ino).unwrap() {
                // Most of the reserved ones are empty.
                let _ = taker
                    .volume
                    .load_inode(ino)
                    .map(|inode| taker.inode(&inode));
            }
        }
        taker.census.blocks.sort();
        taker.census.blocks.dedup();
        taker.census
    }
}

/// The first two positions and the last. The others would only crowd out the rest of the volume.
fn some_of(count: usize) -> impl Iterator<Item = usize> {
    (0..count).filter(move |&position| position < 2 || position == count - 1)
}

struct Taker<'a> {
    specimen: &'a Specimen,
    superblock: &'a Superblock,
    volume: &'a OpenVolume<Memory<'a>>,
    census: Census,
}

impl<'a> Taker<'a> {
    fn whole(&self, unit: Unit, block: Block) -> Place {
        let bytes = 0..self.specimen.geometry.block_size();
        Place { unit, block, bytes }
    }

    fn contents(&self, place: &Place) -> &'a [u8] {
        &self.specimen.block(place.block)[place.bytes.clone()]
    }

    fn number(&self, place: &Place, offset: usize, width: usize) -> usize {
        let bytes = self.contents(place)[offset..][..width].iter().rev();
        bytes.fold(0, |number, &byte| (number << 8) | usize::from(byte))
    }

    fn add(&mut self, form: Form, place: &Place, offset: usize, len: usize) {
        let (place, bytes) = (place.clone(), offset..offset + len);
        self.census.blocks.push(place.block);
        let kind = self.census.kinds.entry(form.name);
        let (_, records) = kind.or_insert((form, Vec::new()));
        records.push(Record { place, bytes });
    }

    /// Adds a record that is a unit of its own.
    fn add_unit(&mut self, form: Form, unit: Unit, at: (Block, usize), len: usize) -> Place {
        let (block, bytes) = (at.0, at.1..at.1 + len);
        let place = Place { unit, block, bytes };
        self.add(form, &place, 0, len);
        place
    }

    fn groups(&mut self) {
        let geometry = &self.specimen.geometry;
        let at = geometry.superblock_location();
        self.add_unit(forms::SUPERBLOCK, Unit::Superblock, at, superblock::SIZE);
        for group in geometry.groups() {
            let (at, size) = (geometry.desc_location(group), geometry.block_size());
            let unit = Unit::Descriptor(group);
            self.add_unit(forms::DESCRIPTOR, unit, at, geometry.desc_size());
            let desc = self.volume.descriptor(group).unwrap().fields;
            if !desc.block_uninit {
                let (unit, at) = (Unit::BlockBitmap(group), (desc.block_bitmap, 0));
                self.add_unit(forms::BLOCK_BITMAP, unit, at, size);
            }
            if desc.free_inodes < geometry.inodes_per_group() {
                let (unit, at) = (Unit::InodeBitmap(group), (desc.inode_bitmap, 0));
                self.add_unit(forms::INODE_BITMAP, unit, at, size);
            }
        }
    }

    fn inode(&mut self, inode: &Inode) {
        let (geometry, ino, record) = (&self.specimen.geometry, inode.ino, &inode.record);
        self.census.inodes.push(ino);
        let form = match record.file_type() {
            Some(FileType::Directory) => forms::DIRECTORY_INODE,
            Some(FileType::Regular) if geometry.is_ordinary_ino(ino) => forms::INODE,
            _ => forms::OTHER_INODE,
        };
        let block = self.volume.inode_block(ino).unwrap();
        let at = (block, geometry.inode_location(ino).1);
        let slot = self.add_unit(form, Unit::Inode(ino), at, geometry.inode_size());

        let table = BASE_SIZE + usize::from(record.extra_isize) + 4;
        if table < slot.bytes.len() && self.number(&slot, table - 4, 4) == XATTR_MAGIC {
            self.xattrs(&slot, table, table);
        }
        if let Some(block) = record.xattr_block {
            let place = self.whole(Unit::Xattrs, block);
            self.add(forms::XATTR_HEADER, &place, 0, 32);
            self.xattrs(&place, 32, 0);
        }
        let root = I_BLOCK_OFFSET..I_BLOCK_OFFSET + I_BLOCK_SIZE;
        if record.maps_blocks() {
            self.node(inode, &slot, root);
            self.mapping(inode);
        } else if record.is_dir() && record.has_flag(flags::INLINE_DATA) {
            self.add(forms::INLINE_PARENT, &slot, root.start, 4);
            self.entries(&slot, root.start + 4..root.end);
        }
    }

    /// Adds the entries from `offset` on, whose values' offsets count from `origin`.
    fn xattrs(&mut self, place: &Place, mut offset: usize, origin: usize) {
        while self.number(place, offset, 4) != 0 {
            let len = 16 + self.number(place, offset, 1).next_multiple_of(4);
            self.add(forms::XATTR, place, offset, len);
            if [ACL_ACCESS, ACL_DEFAULT].contains(&self.contents(place)[offset + 1]) {
                let value = origin + self.number(place, offset + 2, 2);
                for word in 1..self.number(place, offset + 8, 4) / 4 {
                    self.add(forms::ACL_ENTRY, place, value + 4 * word, 4);
                }
            }
            offset += len;
        }
    }

    fn node(&mut self, inode: &Inode, place: &Place, bytes: Range<usize>) {
        if !inode.has_extents() {
            let is_used = |&offset: &usize| self.number(place, offset, 4) != 0;
            let used: Vec<_> = bytes.clone().step_by(4).filter(is_used).collect();
            for offset in some_of(used.len())
                .map(|at| used[at])
                .chain([bytes.end - 4])
            {
                self.add(forms::POINTER, place, offset, 4);
            }
            return;
        }
        self.add(forms::EXTENT_HEADER, place, bytes.start, 12);
        let form = match self.number(place, bytes.start + 6, 2) {
            0 if inode.record.is_dir() => forms::DIRECTORY_EXTENT,
            0 => forms::EXTENT,
            _ => forms::EXTENT_INDEX,
        };
        for position in some_of(self.number(place, bytes.start + 2, 2)) {
            self.add(form, place, bytes.start + 12 * (position + 1), 12);
        }
    }

    fn mapping(&mut self, inode: &Inode) {
        let (mut blocks, all) = (Vec::new(), FileBlock(0)..FileBlock::END);
        let walked = map::for_each(self.volume, inode, all, |item| {
            match item {
                Item::Node(block) => {
                    let unit = match inode.has_extents() {
                        true => Unit::Extents(inode.seed),
                        false => Unit::Pointers,
                    };
                    let place = self.whole(unit, block);
                    self.node(inode, &place, place.bytes.clone());
                }
                Item::Extent(extent) => {
                    if blocks.len() < 8 {
                        self.census.blocks.push(extent.start);
                    }
                    blocks.extend(extent.range().blocks());
                }
            }
            Ok(ControlFlow::Continue(()))
        });
        walked.unwrap();

        if inode.record.is_dir() {
            // A cluster can reach past the directory's end.
            blocks.truncate((inode.record.size >> self.specimen.geometry.block_bits()) as usize);
            self.directory(inode, &blocks);
        } else if self.superblock.orphan_file_ino() == Some(inode.ino) {
            let place = self.whole(Unit::Orphans(inode.seed), blocks[0]);
            (0..2).for_each(|slot| self.add(forms::INODE_NUMBER, &place, 4 * slot, 4));
        } else if self.superblock.journal_ino() == Some(inode.ino) {
            self.add_unit(forms::JOURNAL, Unit::Journal, (blocks[0], 0), 0x60);
            for &block in &blocks[1..] {
                if self.specimen.block(block).starts_with(&JOURNAL_MAGIC) {
                    self.add_unit(forms::LOG_BLOCK, Unit::Journal, (block, 0), 0x40);
                }
            }
        }
    }

    fn directory(&mut self, inode: &Inode, blocks: &[Block]) {
        let is_indexed = dir::is_indexed(self.volume, inode);
        for (at, &block) in (0..).map(FileBlock).zip(blocks) {
            let index = self.whole(Unit::Index(at, inode.seed), block);
            if is_indexed && at.0 == 0 {
                self.entries(&index, 0..24);
                self.add(forms::INDEX_INFO, &index, 24, 8);
                self.index(&index, 32);
            } else if is_indexed && htree::looks_interior(self.contents(&index)) {
                self.index(&index, 8);
            } else if at.0 < 4 {
                let place = self.whole(Unit::Names(inode.seed), block);
                self.entries(&place, place.bytes.clone());
            }
        }
    }

    fn index(&mut self, place: &Place, start: usize) {
        self.add(forms::INDEX_COUNTS, place, start, 8);
        for position in some_of(self.number(place, start + 2, 2) - 1) {
            self.add(forms::INDEX_ENTRY, place, start + 8 * (position + 1), 8);
        }
    }

    fn entries(&mut self, place: &Place, bytes: Range<usize>) {
        let mut offset = bytes.start;
        while offset < bytes.end {
            let entry = &self.contents(place)[offset..];
            let name = &entry[8..][..entry[6].into()];
            let form = match (name, FileType::from_code(entry[7])) {
                (b"." | b"..", _) => forms::DOT_ENTRY,
                (_, Some(FileType::Directory)) => forms::SUBDIRECTORY_ENTRY,
                _ => forms::ENTRY,
            };
            if !name.is_empty() {
                self.add(form, place, offset, 8 + name.len());
            }
            offset += self.number(place, offset + 4, 2);
        }
    }
}
