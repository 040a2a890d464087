// SPDX-License-Identifier: GPL-2.0

//! A specimen with some of its fields changed.

use std::collections::BTreeMap;
use std::fmt;
use std::fs::{self, File};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::Path;

use kinfs_core::ondisk::dirent::Leaf;
use kinfs_core::ondisk::group::{self, GroupDesc};
use kinfs_core::ondisk::orphan::OrphanBlock;
use kinfs_core::ondisk::superblock::Superblock;
use kinfs_core::ondisk::xattr::XattrBlock;
use kinfs_core::ondisk::{bitmap, extent, htree, inode, Block, Flaw, Group};

use super::forms::{Class, Field, Form};
use super::records::{Place, Record, Unit};
use super::{specimens, Specimen};
use crate::{Disk, Rng};

/// The bytes of a recipe before its mutations: the specimen, and the plan of the work.
const HEADER: usize = 3;
/// The bytes of a mutation: a kind, a record, a field, a way and a number.
const MUTATION: usize = 8;
const MOST_MUTATIONS: usize = 16;
/// From this choice of a field on, any byte of the record is changed instead.
const ANY_BYTE: u8 = 240;

/// A damaged volume.
pub struct Mutant<'a> {
    pub specimen: &'a Specimen,
    /// The blocks that differ from the specimen's.
    pub blocks: BTreeMap<Block, Vec<u8>>,
    /// Seeds the choice of what is done with the volume.
    pub plan: u16,
    story: Vec<String>,
}

impl Specimen {
    pub fn block_size(&self) -> usize {
        self.geometry.block_size()
    }

    pub fn block(&self, block: Block) -> &[u8] {
        &self.bytes[block.0 as usize * self.block_size()..][..self.block_size()]
    }
}

impl Mutant<'static> {
    /// The mutant that `recipe` describes. Any bytes are a recipe.
    pub fn from_recipe(recipe: &[u8]) -> Self {
        let (&[specimen, plan @ ..], mutations) =
            (recipe.split_first_chunk()).unwrap_or((&[0; HEADER], &[]));
        let mut mutant = Self::of(&specimens()[usize::from(specimen) % specimens().len()]);
        mutant.plan = u16::from_le_bytes(plan);
        for mutation in mutations.chunks_exact(MUTATION).take(MOST_MUTATIONS) {
            mutant.mutate(mutation.try_into().unwrap());
        }
        mutant
    }

    /// The recipe with this number: one to four mutations, of each specimen in turn.
    pub fn recipe(seed: u64) -> Vec<u8> {
        let mut rng = Rng(seed);
        let len = HEADER + MUTATION * (1 + rng.below(4));
        let mut recipe = rng.bytes(len);
        recipe[0] = (seed % specimens().len() as u64) as u8;
        recipe
    }
}

impl<'a> Mutant<'a> {
    /// The specimen as it is.
    pub fn of(specimen: &'a Specimen) -> Self {
        Self {
            specimen,
            blocks: BTreeMap::new(),
            plan: 0,
            story: Vec::new(),
        }
    }

    /// The device's `bytes`, which are whole KiB.
    pub fn read(&self, bytes: Range<usize>) -> Vec<u8> {
        let (size, mut copy) = (self.specimen.block_size(), Vec::with_capacity(bytes.len()));
        for offset in bytes.step_by(1024) {
            let block = Block((offset / size) as u64);
            let changed = self.blocks.get(&block).map(Vec::as_slice);
            copy.extend(&changed.unwrap_or(self.specimen.block(block))[offset % size..][..1024]);
        }
        copy
    }

    /// Lends out the path of a file that holds the device.
    pub fn as_file<T>(&self, work: impl FnOnce(&Path) -> T) -> T {
        let file = self.specimen.file.get_or_init(|| {
            // Only the descriptor outlives the folder, so a crash leaves nothing behind.
            let disk = Disk::blank(0);
            fs::write(disk.path(), &self.specimen.bytes).unwrap();
            File::options()
                .write(true)
                .open(disk.path())
                .unwrap()
                .into()
        });
        let (file, size) = (file.lock().unwrap(), self.specimen.block_size() as u64);
        let put = |block: Block, bytes| file.write_all_at(bytes, block.0 * size).unwrap();
        (self.blocks.iter()).for_each(|(&block, bytes)| put(block, bytes));
        let value = work(format!("/proc/self/fd/{}", file.as_raw_fd()).as_ref());
        (self.blocks.keys()).for_each(|&block| put(block, self.specimen.block(block)));
        value
    }

    fn block_mut(&mut self, block: Block) -> &mut [u8] {
        let unchanged = || self.specimen.block(block).to_vec();
        self.blocks.entry(block).or_insert_with(unchanged)
    }

    fn unit_mut(&mut self, place: &Place) -> &mut [u8] {
        &mut self.block_mut(place.block)[place.bytes.clone()]
    }

    fn record_mut(&mut self, record: &Record) -> &mut [u8] {
        &mut self.unit_mut(&record.place)[record.bytes.clone()]
    }

    /// What `record` holds in the specimen.
    fn original(&self, record: &Record) -> &'a [u8] {
        &self.specimen.block(record.place.block)[record.place.bytes.clone()][record.bytes.clone()]
    }

    fn mutate(&mut self, [kind, record, field, way, number @ ..]: [u8; MUTATION]) {
        let kinds = &self.specimen.census.kinds;
        let (form, records) = kinds.values().nth(usize::from(kind) % kinds.len()).unwrap();
        let number = u32::from_le_bytes(number);
        let record = &records[usize::from(record) % records.len()];
        let other = self.original(&records[number as usize % records.len()]);

        let fields = form.fields.iter().copied();
        let fields = fields.filter(|(_, offset, width, _)| offset + width <= record.bytes.len());
        let fields: Vec<Field> = fields.collect();
        let field = match field {
            ANY_BYTE.. => {
                let offset = (number >> 8) as usize % record.bytes.len();
                ("a byte", offset, 1, Class::Number)
            }
            _ => fields[usize::from(field) % fields.len()],
        };
        let change = if field.3 == Class::Bits {
            self.change_bits(&record.place, way, number)
        } else if way % 16 == 15 {
            let bytes = self.record_mut(record).iter_mut();
            bytes.zip(other).for_each(|(to, from)| *to = *from);
            "a copy of another".into()
        } else {
            let bytes = self.record_mut(record);
            let (old, others) = (get(form, field, bytes), get(form, field, other));
            let new = match way % 16 {
                0..=1 => others,
                2..=4 => self.boundary(field, number),
                5..=6 => old.wrapping_add(number % 17).wrapping_sub(8),
                7 => number,
                _ => self.plausible(field, old, number, &record.place),
            };
            let bytes = self.record_mut(record);
            set(form, field, bytes, new);
            format!("{} {old:#x} -> {:#x}", field.0, get(form, field, bytes))
        };
        // A count or a limit may now leave no place for the checksum.
        let _ = self.set_checksum(&record.place);
        let (block, offset) = (record.place.block, record.place.bytes.start);
        let offset = offset + record.bytes.start;
        (self.story).push(format!("{} at {block}+{offset}: {change}", form.name));
    }

    fn boundary(&self, (_, _, width, _): Field, number: u32) -> u32 {
        let (geometry, most) = (&self.specimen.geometry, u32::MAX >> (32 - 8 * width));
        let edges = [
            0,
            1,
            most / 2,
            most,
            geometry.block_size() as u32,
            geometry.block_count() as u32,
            geometry.inode_count(),
        ];
        let edge = edges[(number >> 2) as usize % edges.len()];
        edge.wrapping_add_signed([0, 0, 1, -1][number as usize % 4])
    }

    /// A value that a verifier is likely to accept.
    fn plausible(&self, (_, _, width, class): Field, old: u32, number: u32, at: &Place) -> u32 {
        let (census, choice, rest) = (&self.specimen.census, number % 4, number >> 2);
        let flipped = old ^ (1 << (rest as usize % (8 * width)));
        match class {
            Class::Block if choice == 0 => at.block.0 as u32,
            Class::Block => census.blocks[rest as usize % census.blocks.len()].0 as u32,
            Class::Inode => census.inodes[rest as usize % census.inodes.len()].0,
            Class::Mode => (old & 0o7777) | ([1, 2, 4, 4, 6, 8, 10, 12][number as usize % 8] << 12),
            Class::Number => [rest % 4, old / 2, old.wrapping_mul(2), flipped][choice as usize],
            Class::Flags | Class::Bits => flipped,
        }
    }

    /// Frees a run that starts with something in use, or takes any run.
    fn change_bits(&mut self, place: &Place, way: u8, number: u32) -> String {
        let (geometry, census) = (&self.specimen.geometry, &self.specimen.census);
        let (choice, len) = (number as usize >> 8, 1 << (number % 8));
        let (start, count) = match place.unit {
            Unit::InodeBitmap(_) => {
                let ino = census.inodes[choice % census.inodes.len()];
                (geometry.ino_position(ino).1, geometry.inodes_per_group())
            }
            _ => {
                let block = census.blocks[choice % census.blocks.len()];
                let bit = geometry.block_position(block).1 >> geometry.cluster_bits();
                (bit, geometry.clusters_per_group())
            }
        };
        let bytes = self.unit_mut(place);
        if way % 4 == 0 {
            let end = count.min(start + 16 * len);
            bitmap::set_range(bytes, start, end);
            format!("{start}..{end} taken")
        } else {
            let end = count.min(start + len);
            bitmap::clear_range(bytes, start, end);
            format!("{start}..{end} freed")
        }
    }

    fn set_checksum(&mut self, place: &Place) -> Result<(), Flaw> {
        let geometry = &self.specimen.geometry;
        let bytes = self.unit_mut(place);
        match place.unit {
            Unit::Superblock => Superblock::from_bytes_mut(bytes).map(Superblock::set_checksum),
            Unit::Descriptor(group) => group::set_checksum(geometry, bytes, group),
            Unit::Inode(ino) => inode::set_checksum(geometry, bytes, ino),
            Unit::Extents(seed) => extent::Node::new(bytes).set_checksum(seed),
            Unit::Names(seed) => Leaf::new(geometry, bytes).set_checksum(seed),
            Unit::Index(at, seed) => htree::Node::at(at, bytes).set_checksum(seed),
            Unit::Xattrs => XattrBlock::new(bytes).set_checksum(geometry, place.block),
            Unit::Orphans(seed) => OrphanBlock::new(bytes).set_checksum(seed, place.block),
            Unit::BlockBitmap(group) => {
                let (bits, blocks) = (bytes.to_vec(), geometry.group_range(group).len as u32);
                let clusters = blocks.div_ceil(1 << geometry.cluster_bits());
                self.describe(group, |desc| {
                    desc.free_blocks = bitmap::count_zeros(&*bits, 0, clusters);
                    desc.set_block_bitmap_checksum(geometry, &bits);
                })
            }
            Unit::InodeBitmap(group) => {
                let bits = bytes.to_vec();
                self.describe(group, |desc| {
                    desc.free_inodes = bitmap::count_zeros(&*bits, 0, geometry.inodes_per_group());
                    desc.itable_unused = 0;
                    desc.set_inode_bitmap_checksum(geometry, &bits);
                })
            }
            Unit::Pointers | Unit::Journal => Ok(()),
        }
    }

    fn describe(&mut self, group: Group, change: impl FnOnce(&mut GroupDesc)) -> Result<(), Flaw> {
        let geometry = &self.specimen.geometry;
        let (block, offset) = geometry.desc_location(group);
        let bytes = &mut self.block_mut(block)[offset..];
        let mut desc = GroupDesc::decode(geometry, bytes, group)?;
        change(&mut desc);
        desc.encode(geometry, bytes, group)
    }
}

/// Where a field's bytes are, from the least significant on.
fn offsets(form: &Form, (_, offset, width, _): Field) -> impl Iterator<Item = usize> + '_ {
    (0..width).map(move |byte| match form.is_big_endian {
        true => offset + width - 1 - byte,
        false => offset + byte,
    })
}

fn get(form: &Form, field: Field, record: &[u8]) -> u32 {
    let mut bytes = [0; 4];
    for (byte, offset) in bytes.iter_mut().zip(offsets(form, field)) {
        *byte = record.get(offset).copied().unwrap_or(0);
    }
    u32::from_le_bytes(bytes)
}

fn set(form: &Form, field: Field, record: &mut [u8], value: u32) {
    for (byte, offset) in value.to_le_bytes().into_iter().zip(offsets(form, field)) {
        record[offset] = byte;
    }
}

impl fmt::Display for Mutant<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.specimen.name, self.story.join("; "))
    }
}
