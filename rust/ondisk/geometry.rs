// SPDX-License-Identifier: GPL-2.0

//! The shape of a volume, and the arithmetic that follows from it.

use super::features::{Feature, Features};
use super::inode;
use super::raw::require;
use super::superblock::{self, Superblock};
use super::{Block, BlockRange, Flaw, Group, Ino, Seed};
use crate::runtime::atomic::{AtomicU64, Ordering};
use core::num::{NonZeroU32, NonZeroU64};

const FLAG_SIGNED_HASH: u32 = 1;
const FLAG_UNSIGNED_HASH: u32 = 2;
/// An extent has 48 bits for its start.
const MAX_BLOCKS: u64 = 1 << 48;

/// The first meta group of a volume without `meta_bg`.
const NO_META_GROUPS: u32 = u32::MAX;

/// A number that a resize or tune2fs changes under its readers.
#[derive(Debug)]
struct Live(AtomicU64);

impl Live {
    fn new(value: impl Into<u64>) -> Self {
        Self(AtomicU64::new(value.into()))
    }

    #[inline]
    fn get(&self) -> u64 {
        self.0.load(Ordering::Acquire)
    }

    /// The value of one that was made from 32 bits.
    #[inline]
    fn narrow(&self) -> u32 {
        self.get() as u32
    }

    fn follow(&self, other: &Self) {
        self.0.store(other.get(), Ordering::Release);
    }
}

impl Clone for Live {
    fn clone(&self) -> Self {
        Self::new(self.get())
    }
}

impl PartialEq for Live {
    fn eq(&self, other: &Self) -> bool {
        self.get() == other.get()
    }
}

impl Eq for Live {}

/// How metadata is protected.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Checksums {
    /// Not at all.
    None,
    /// `uninit_bg`: group descriptors only, by a CRC-16 that continues from this value.
    Crc16(u16),
    /// `metadata_csum`: everything.
    Crc32c(Seed),
}

/// The parts of a superblock that give a volume its shape, checked against one another.
///
/// Only a resize changes any, one at a time. Every mix of the old and the new ones gives the groups
/// that both sizes have their true places.
///
/// # Invariants
///
/// Every size is in the range that the format allows, so no product of them overflows. The
/// saturating and wrapping operations below say so to the linter.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Geometry {
    /// The features at the time of mounting.
    features: Features,
    /// Those of [`Feature::TUNABLE`] that are on now, by their positions there.
    tuned: Live,
    checksums: Checksums,
    /// The seed of [`Checksums::Crc16`] now. It follows from the UUID, which tune2fs can change.
    crc16_seed: Live,
    block_bits: u32,
    cluster_bits: u32,
    block_count: Live,
    first_block: Block,
    group_count: Live,
    blocks_per_group: NonZeroU32,
    inodes_per_group: NonZeroU32,
    first_ino: Ino,
    internal_inos: [Ino; 4],
    /// 0 without an orphan file. A shrink can change it.
    orphan_file_ino: Live,
    inode_bits: u32,
    extra_isize: u16,
    desc_bits: u32,
    flex_bits: u32,
    /// The descriptor blocks that follow each superblock, in use or reserved.
    table_room: Live,
    first_meta_bg: Live,
    backup_groups: [Live; 2],
    hash_seed: [u32; 4],
    hash_version: u8,
    hash_unsigned: bool,
}

/// The logarithm of `size`, if that is a power of two from `min` to `max`.
fn size_bits(size: u32, min: u32, max: u32) -> Option<u32> {
    (size.is_power_of_two() && (min..=max).contains(&size)).then(|| size.trailing_zeros())
}

/// The size of a group in blocks, and the logarithm of the blocks per cluster.
fn group_size(sb: &Superblock, bitmap_bits: u32) -> Result<(NonZeroU32, u32), Flaw> {
    let blocks = sb.blocks_per_group.get();
    let (clusters, bits) = if sb.features().has(Feature::BIGALLOC) {
        let log = sb.log_cluster_size.get();
        let bits = log
            .checked_sub(sb.log_block_size.get())
            .filter(|_| log <= 20);
        (sb.clusters_per_group.get(), bits.ok_or(Flaw::ClusterSize)?)
    } else {
        (blocks, 0)
    };
    require((8..=bitmap_bits).contains(&clusters), Flaw::GroupSize)?;
    require(
        u64::from(clusters) << bits == u64::from(blocks),
        Flaw::GroupSize,
    )?;
    Ok((NonZeroU32::new(blocks).ok_or(Flaw::GroupSize)?, bits))
}

fn crc16_seed(sb: &Superblock) -> u16 {
    super::checksum::crc16(!0, &sb.uuid())
}

fn checksums(sb: &Superblock) -> Checksums {
    let has = |feature| sb.features().has(feature);
    if has(Feature::METADATA_CSUM) && has(Feature::CSUM_SEED) {
        Checksums::Crc32c(Seed(sb.checksum_seed.get()))
    } else if has(Feature::METADATA_CSUM) {
        Checksums::Crc32c(Seed::INITIAL.feed(&sb.uuid()))
    } else if has(Feature::UNINIT_BG) {
        Checksums::Crc16(crc16_seed(sb))
    } else {
        Checksums::None
    }
}

/// How many bytes past the first 128 a new inode gives to fields rather than to xattrs.
fn extra_isize(sb: &Superblock, inode_size: u32) -> Result<u16, Flaw> {
    let room = inode_size.saturating_sub(inode::BASE_SIZE as u32);
    if room == 0 {
        return Ok(0);
    }
    let mut size = inode::EXTRA_SIZE as u16;
    if sb.features().has(Feature::EXTRA_ISIZE) {
        size = size
            .max(sb.want_extra_isize.get())
            .max(sb.min_extra_isize.get());
    }
    require(u32::from(size) <= room && size & 3 == 0, Flaw::ExtraSize)?;
    Ok(size)
}

/// A volume that records neither signedness was hashed with the machine's own `char`.
fn hash_is_unsigned(flags: u32) -> bool {
    let char_is_unsigned = !cfg!(any(target_arch = "x86", target_arch = "x86_64"));
    flags & FLAG_UNSIGNED_HASH != 0 || (flags & FLAG_SIGNED_HASH == 0 && char_is_unsigned)
}

impl TryFrom<&Superblock> for Geometry {
    type Error = Flaw;

    fn try_from(sb: &Superblock) -> Result<Self, Flaw> {
        sb.verify()?;
        let features = sb.features();
        let block_bits = sb.log_block_size.get().saturating_add(10);
        require(block_bits <= 16, Flaw::BlockSize)?;
        let block_size = 1u32 << block_bits;
        let (blocks_per_group, cluster_bits) = group_size(sb, block_size << 3)?;

        let (inode_size, first_ino) = match sb.rev_level.get() {
            0 => (inode::BASE_SIZE as u32, Ino::FIRST_ORDINARY),
            1 => (sb.inode_size.get().into(), Ino(sb.first_ino.get())),
            _ => return Err(Flaw::Revision),
        };
        let inode_bits =
            size_bits(inode_size, inode::BASE_SIZE as u32, block_size).ok_or(Flaw::InodeSize)?;
        let inodes_per_group = NonZeroU32::new(sb.inodes_per_group.get())
            .filter(|count| (block_size >> inode_bits..=block_size << 3).contains(&count.get()))
            .ok_or(Flaw::GroupSize)?;
        let desc_bits = if features.has(Feature::BIT64) {
            size_bits(sb.desc_size.get().into(), 64, 1024).ok_or(Flaw::DescriptorSize)?
        } else {
            5
        };

        let first_block = Block(sb.first_data_block.get().into());
        let starts_at_one = block_size == 1024 && !features.has(Feature::BIGALLOC);
        require(first_block.0 == u64::from(starts_at_one), Flaw::FirstBlock)?;
        let block_count = sb.block_count();
        require((2..=MAX_BLOCKS).contains(&block_count), Flaw::BlockCount)?;
        let groups = Block(block_count)
            .since(first_block)
            .div_ceil(blocks_per_group.get().into());
        let group_count = u32::try_from(groups).map_err(|_| Flaw::BlockCount)?;
        let inode_count = sb.inodes_count.get();
        require(
            group_count.checked_mul(inodes_per_group.get()) == Some(inode_count),
            Flaw::InodeCount,
        )?;
        require(
            (Ino::FIRST_ORDINARY.0..=inode_count).contains(&first_ino.0),
            Flaw::InodeNumber,
        )?;

        // The flex size only guides placement, so an absurd one is ignored rather than refused.
        let flex_bits = u32::from(sb.log_groups_per_flex);
        let flex = features.has(Feature::FLEX_BG) && flex_bits < 32;

        let desc_blocks = group_count.div_ceil((block_size >> desc_bits).max(1));
        let first_meta_bg = features
            .has(Feature::META_BG)
            .then(|| sb.first_meta_bg.get());
        let contiguous = first_meta_bg.unwrap_or(desc_blocks);
        let reserved = u32::from(sb.reserved_gdt_blocks.get());
        let geometry = Self {
            features,
            tuned: Live::new(features.tunable()),
            checksums: checksums(sb),
            crc16_seed: Live::new(crc16_seed(sb)),
            block_bits,
            cluster_bits,
            block_count: Live::new(block_count),
            first_block,
            group_count: Live::new(group_count),
            blocks_per_group,
            inodes_per_group,
            first_ino,
            internal_inos: sb.internal_inos(),
            orphan_file_ino: Live::new(sb.orphan_file_ino().unwrap_or_default().0),
            inode_bits,
            extra_isize: extra_isize(sb, inode_size)?,
            desc_bits,
            flex_bits: if flex { flex_bits } else { 0 },
            table_room: Live::new(contiguous.saturating_add(reserved)),
            first_meta_bg: Live::new(first_meta_bg.unwrap_or(NO_META_GROUPS)),
            backup_groups: sb.backup_bgs.map(|group| Live::new(group.get())),
            hash_seed: sb.hash_seed.map(|word| word.get()),
            hash_version: sb.def_hash_version,
            hash_unsigned: hash_is_unsigned(sb.flags.get()),
        };
        let table_fits = reserved <= block_size >> 2
            && contiguous <= desc_blocks
            && geometry
                .group_range(Group(0))
                .covers(geometry.base_metadata(Group(0)));
        require(table_fits, Flaw::DescriptorTable)?;
        Ok(geometry)
    }
}

impl Geometry {
    /// The features at the time of mounting.
    #[inline]
    pub fn features(&self) -> Features {
        self.features
    }

    /// Whether the volume has `feature`.
    #[inline]
    pub fn has(&self, feature: Feature) -> bool {
        match Feature::TUNABLE.iter().position(|&it| it == feature) {
            Some(position) => (self.tuned.get() >> position) & 1 != 0,
            None => self.features.has(feature),
        }
    }

    /// Whether [`Geometry::follow`] has work to do for a superblock with these features.
    #[inline]
    pub fn lags_behind(&self, features: Features) -> bool {
        self.tuned.narrow() != features.tunable()
    }

    /// Takes on what tune2fs may have changed in the superblock of the mounted volume.
    pub fn follow(&self, sb: &Superblock) {
        self.tuned.follow(&Live::new(sb.features().tunable()));
        self.crc16_seed.follow(&Live::new(crc16_seed(sb)));
    }

    /// How metadata is protected.
    #[inline]
    pub fn checksums(&self) -> Checksums {
        match self.checksums {
            Checksums::Crc16(_) => Checksums::Crc16(self.crc16_seed.get() as u16),
            other => other,
        }
    }

    /// The volume's checksum seed, with `metadata_csum`.
    #[inline]
    pub fn seed(&self) -> Option<Seed> {
        match self.checksums {
            Checksums::Crc32c(seed) => Some(seed),
            _ => None,
        }
    }

    /// The checksum seed of an inode and of its extent, directory and orphan blocks.
    #[inline]
    pub fn inode_seed(&self, ino: Ino, generation: u32) -> Option<Seed> {
        self.seed().map(|seed| seed.for_inode(ino, generation))
    }

    /// Whether groups can be uninitialised, which takes a descriptor checksum to vouch for it.
    #[inline]
    pub fn has_lazy_groups(&self) -> bool {
        self.checksums != Checksums::None
    }

    /// The logarithm of the block size.
    #[inline]
    pub fn block_bits(&self) -> u32 {
        self.block_bits
    }

    /// The block size in bytes.
    #[inline]
    pub fn block_size(&self) -> usize {
        1 << self.block_bits
    }

    /// The logarithm of the blocks per bitmap bit; zero without `bigalloc`.
    #[inline]
    pub fn cluster_bits(&self) -> u32 {
        self.cluster_bits
    }

    /// The volume's size in blocks.
    #[inline]
    pub fn block_count(&self) -> u64 {
        self.block_count.get()
    }

    /// Where group 0 starts.
    #[inline]
    pub fn first_block(&self) -> Block {
        self.first_block
    }

    /// The number of groups.
    #[inline]
    pub fn group_count(&self) -> u32 {
        self.group_count.narrow()
    }

    /// The size of every group but perhaps the last.
    #[inline]
    pub fn blocks_per_group(&self) -> u32 {
        self.blocks_per_group.get()
    }

    /// The number of bits that a block bitmap uses.
    #[inline]
    pub fn clusters_per_group(&self) -> u32 {
        self.blocks_per_group.get() >> self.cluster_bits
    }

    /// How many groups keep their bitmaps and inode tables together; 1 without `flex_bg`.
    #[inline]
    pub fn groups_per_flex(&self) -> u32 {
        1 << self.flex_bits
    }

    /// The number of inodes, which is also the highest inode number.
    #[inline]
    pub fn inode_count(&self) -> u32 {
        self.group_count().wrapping_mul(self.inodes_per_group())
    }

    /// The number of inodes in each group.
    #[inline]
    pub fn inodes_per_group(&self) -> u32 {
        self.inodes_per_group.get()
    }

    /// The number of inodes in each block of an inode table.
    #[inline]
    pub fn inodes_per_block(&self) -> u32 {
        1 << self.block_bits.wrapping_sub(self.inode_bits)
    }

    /// The length of each inode table.
    #[inline]
    pub fn inode_table_blocks(&self) -> u32 {
        self.inodes_per_group().div_ceil(self.inodes_per_block())
    }

    /// The lowest inode number that is not reserved.
    #[inline]
    pub fn first_ino(&self) -> Ino {
        self.first_ino
    }

    /// The size of an inode's slot in bytes.
    #[inline]
    pub fn inode_size(&self) -> usize {
        1 << self.inode_bits
    }

    /// The `extra_isize` of a new inode.
    #[inline]
    pub fn extra_isize(&self) -> u16 {
        self.extra_isize
    }

    /// The size of a group descriptor in bytes.
    #[inline]
    pub fn desc_size(&self) -> usize {
        1 << self.desc_bits
    }

    /// The number of group descriptors in a block.
    #[inline]
    pub fn descs_per_block(&self) -> u32 {
        1 << self.desc_index_bits()
    }

    #[inline]
    fn desc_index_bits(&self) -> u32 {
        self.block_bits.wrapping_sub(self.desc_bits)
    }

    /// The number of blocks in one copy of the descriptor table.
    pub fn desc_blocks(&self) -> u32 {
        self.group_count().div_ceil(self.descs_per_block())
    }

    /// How many descriptor blocks follow the superblock. `meta_bg` scatters the others.
    #[inline]
    fn contiguous_desc_blocks(&self) -> u32 {
        self.desc_blocks().min(self.first_meta_bg.narrow())
    }

    /// The first descriptor block that lies among its own groups, if the volume has `meta_bg` now.
    pub fn first_meta_bg(&self) -> Option<u32> {
        Some(self.first_meta_bg.narrow()).filter(|&first| first != NO_META_GROUPS)
    }

    /// Whether the descriptor of `group` lies among its own groups.
    #[inline]
    pub fn is_in_meta_group(&self, group: Group) -> bool {
        group.0 >> self.desc_index_bits() >= self.first_meta_bg.narrow()
    }

    /// How many blocks each copy of the descriptor table has to grow into.
    pub fn reserved_desc_blocks(&self) -> u32 {
        (self.table_room.narrow()).saturating_sub(self.contiguous_desc_blocks())
    }

    /// Whether an inode owns those blocks now.
    pub fn has_resize_inode(&self) -> bool {
        self.has(Feature::RESIZE_INODE) && self.first_meta_bg().is_none()
    }

    /// With `sparse_super2`, the groups that have a copy of the superblock. 0 stands for none.
    pub fn backup_groups(&self) -> [Group; 2] {
        (self.backup_groups.each_ref()).map(|group| Group(group.narrow()))
    }

    /// The secret that name hashes start from.
    #[inline]
    pub fn hash_seed(&self) -> [u32; 4] {
        self.hash_seed
    }

    /// The number of the hash that a newly indexed directory should use.
    #[inline]
    pub fn default_hash_version(&self) -> u8 {
        self.hash_version
    }

    /// Whether name hashes read bytes above 127 as unsigned.
    #[inline]
    pub fn hash_unsigned(&self) -> bool {
        self.hash_unsigned
    }

    /// The block that holds the primary superblock, and its offset there.
    #[inline]
    pub fn superblock_location(&self) -> (Block, usize) {
        (
            Block((superblock::OFFSET >> self.block_bits) as u64),
            superblock::OFFSET & self.block_size().wrapping_sub(1),
        )
    }

    /// Every group in turn.
    pub fn groups(&self) -> impl Iterator<Item = Group> {
        (0..self.group_count()).map(Group)
    }

    /// The group of a valid block.
    #[inline]
    pub fn group_of(&self, block: Block) -> Group {
        self.block_position(block).0
    }

    /// The group of a valid block, and its distance from the group's start.
    #[inline]
    pub fn block_position(&self, block: Block) -> (Group, u32) {
        let offset = block.since(self.first_block);
        let size = NonZeroU64::from(self.blocks_per_group);
        (
            Group(u32::try_from(offset / size).unwrap_or(u32::MAX)),
            (offset % size) as u32,
        )
    }

    /// The blocks of `group`; none if there is no such group.
    #[inline]
    pub fn group_range(&self, group: Group) -> BlockRange {
        let size = u64::from(self.blocks_per_group());
        let start = self.first_block.plus(size.wrapping_mul(group.0.into()));
        BlockRange::new(start, size.min(Block(self.block_count()).since(start)))
    }

    /// The group of a valid inode.
    #[inline]
    pub fn group_of_ino(&self, ino: Ino) -> Group {
        self.ino_position(ino).0
    }

    /// The group of a valid inode, and its index in that group's bitmap and table.
    #[inline]
    pub fn ino_position(&self, ino: Ino) -> (Group, u32) {
        let index = ino.0.wrapping_sub(1);
        (
            Group(index / self.inodes_per_group),
            index % self.inodes_per_group,
        )
    }

    /// The inode at `index` in `group`.
    #[inline]
    pub fn ino_at(&self, group: Group, index: u32) -> Ino {
        Ino(1)
            .plus(group.0.saturating_mul(self.inodes_per_group()))
            .plus(index)
    }

    /// Which block of its group's inode table holds a valid inode, and at what byte offset.
    #[inline]
    pub fn inode_location(&self, ino: Ino) -> (u64, usize) {
        let byte = u64::from(self.ino_position(ino).1) << self.inode_bits;
        (
            byte >> self.block_bits,
            byte as usize & self.block_size().wrapping_sub(1),
        )
    }

    /// The block that holds the primary descriptor of `group`, and its byte offset there.
    #[inline]
    pub fn desc_location(&self, group: Group) -> (Block, usize) {
        let table_block = group.0 >> self.desc_index_bits();
        let leader = Group(table_block << self.desc_index_bits());
        let block = match self.is_in_meta_group(group) {
            true => self.after_super(leader),
            false => self.after_super(Group(0)).plus(table_block.into()),
        };
        (block, (group.since(leader) as usize) << self.desc_bits)
    }

    /// The first block of `group` that neither holds nor precedes a superblock.
    fn after_super(&self, group: Group) -> Block {
        match group {
            Group(0) => self.superblock_location().0.plus(1),
            _ => self
                .group_range(group)
                .start
                .plus(self.has_super(group).into()),
        }
    }

    /// Whether `group` starts with the superblock or a copy of it.
    pub fn has_super(&self, group: Group) -> bool {
        // The highest powers of 3, 5 and 7 in 32 bits: their divisors are exactly the lower powers.
        const POWERS: [u32; 3] = [3u32.pow(20), 5u32.pow(13), 7u32.pow(11)];
        match NonZeroU32::new(group.0) {
            None => true,
            Some(_) if self.has(Feature::SPARSE_SUPER2) => self.backup_groups().contains(&group),
            Some(_) if !self.has(Feature::SPARSE_SUPER) => true,
            Some(number) => POWERS.into_iter().any(|power| power % number == 0),
        }
    }

    /// The superblock, descriptor and reserved descriptor blocks at the start of `group`.
    pub fn base_metadata(&self, group: Group) -> BlockRange {
        let descriptors = if self.is_in_meta_group(group) {
            // A meta group's block is in its first, second and last groups.
            let last = self.descs_per_block().wrapping_sub(1);
            u32::from([0, 1, last].contains(&(group.0 & last)))
        } else if self.has_super(group) {
            self.table_room.narrow()
        } else {
            0
        };
        let end = self.after_super(group).plus(descriptors.into());
        BlockRange::between(self.group_range(group).start, end)
    }

    /// [`Geometry::base_metadata`] in its parts: superblock, descriptors and reserved descriptors.
    pub fn base_parts(&self, group: Group) -> [BlockRange; 3] {
        let (whole, table) = (self.base_metadata(group), self.after_super(group));
        let in_use = u64::from(self.contiguous_desc_blocks().max(1));
        let reserved = table.plus(in_use).min(whole.end());
        [
            BlockRange::between(whole.start, table),
            BlockRange::between(table, reserved),
            BlockRange::between(reserved, whole.end()),
        ]
    }

    /// Whether `range` is not empty, lies in the volume and comes after the primary superblock.
    #[inline]
    pub fn is_valid_range(&self, range: BlockRange) -> bool {
        range.start > self.superblock_location().0
            && !range.is_empty()
            && range.end().0 <= self.block_count()
    }

    /// Whether `block` lies in the volume and comes after the primary superblock.
    #[inline]
    pub fn is_valid_block(&self, block: Block) -> bool {
        self.is_valid_range(BlockRange::new(block, 1))
    }

    /// Whether the volume has an inode `ino`, reserved or not.
    #[inline]
    pub fn is_valid_ino(&self, ino: Ino) -> bool {
        (1..=self.inode_count()).contains(&ino.0)
    }

    /// Whether `ino` holds the journal.
    #[inline]
    pub fn is_journal(&self, ino: Ino) -> bool {
        let [journal, ..] = self.internal_inos;
        ino == journal && ino != Ino(0)
    }

    /// The hidden quota files of users, groups and projects.
    pub fn quota_inos(&self) -> [Option<Ino>; 3] {
        let [_, quotas @ ..] = self.internal_inos;
        quotas.map(|ino| Some(ino).filter(|&ino| ino != Ino(0)))
    }

    /// Whether `ino` can be the file at the position `kind` of [`Geometry::quota_inos`].
    pub fn may_hold_quotas(&self, kind: usize, ino: Ino) -> bool {
        const RESERVED: [Ino; 2] = [Ino(3), Ino(4)];
        let is_numbered = ino >= self.first_ino && self.is_valid_ino(ino);
        let is_taken = self.is_journal(ino) || self.is_orphan_file(ino);
        RESERVED.get(kind).map_or(is_numbered, |&own| ino == own) && !is_taken
    }

    /// Whether `ino` holds the orphan file.
    #[inline]
    pub fn is_orphan_file(&self, ino: Ino) -> bool {
        ino.0 == self.orphan_file_ino.narrow() && ino != Ino(0)
    }

    /// Notes that the orphan file has moved to the inode `ino`.
    pub fn set_orphan_file_ino(&self, ino: Ino) {
        self.orphan_file_ino.follow(&Live::new(ino.0));
    }

    /// Whether a directory entry may name `ino`. A journal that was added under a mount has a name.
    #[inline]
    pub fn is_nameable_ino(&self, ino: Ino) -> bool {
        self.is_ordinary_ino(ino)
            || (self.is_journal(ino) && ino >= self.first_ino && self.is_valid_ino(ino))
    }

    /// Whether `ino` is the root, or a number that users' files can have.
    #[inline]
    pub fn is_ordinary_ino(&self, ino: Ino) -> bool {
        let is_numbered = (self.first_ino.0..=self.inode_count()).contains(&ino.0);
        let is_internal = self.internal_inos.contains(&ino) || self.is_orphan_file(ino);
        ino == Ino::ROOT || (is_numbered && !is_internal)
    }

    /// The inodes that no directory names.
    pub fn hidden_inos(&self) -> impl Iterator<Item = Ino> + '_ {
        let reserved = (1..self.first_ino.0).map(Ino);
        let internal = (self.internal_inos.into_iter())
            .chain([Ino(self.orphan_file_ino.narrow())])
            .filter(|&ino| ino >= self.first_ino);
        reserved.filter(|&ino| ino != Ino::ROOT).chain(internal)
    }

    /// The most blocks that the volume's block and inode numbers can count.
    pub fn max_block_count(&self) -> u64 {
        let groups = u64::from(u32::MAX / self.inodes_per_group);
        let by_inodes =
            (self.first_block).plus(groups.wrapping_mul(self.blocks_per_group().into()));
        by_inodes.0.min(match self.has(Feature::BIT64) {
            true => MAX_BLOCKS,
            false => u32::MAX.into(),
        })
    }

    /// The shape that the volume would have with `blocks` blocks, or as near as the format allows.
    ///
    /// The descriptor table grows into its reserved blocks, and then goes on in meta groups. What
    /// it no longer needs is reserved again, as far as the resize inode can own it.
    pub fn resized(&self, blocks: u64) -> Self {
        let end = Block(blocks.min(self.max_block_count())).max(self.first_block.plus(1));
        let groups = end
            .since(self.first_block)
            .div_ceil(self.blocks_per_group().into()) as u32;
        let (needed, room) = (
            groups.div_ceil(self.descs_per_block()),
            self.table_room.narrow(),
        );
        let most_reserved = match self.has_resize_inode() {
            true => (self.block_size() >> 2) as u32,
            false => 0,
        };
        let room = room.min(needed.saturating_add(most_reserved));
        let has_meta_groups = needed > room || self.first_meta_bg().is_some();
        let kept = |group: Group| Live::new(if group.0 < groups { group.0 } else { 0 });
        Self {
            block_count: Live::new(end.0),
            group_count: Live::new(groups),
            table_room: Live::new(room),
            first_meta_bg: Live::new(if has_meta_groups {
                room
            } else {
                NO_META_GROUPS
            }),
            backup_groups: self.backup_groups().map(kept),
            ..self.clone()
        }
    }

    /// Gives up all but `most` of the reserved descriptor blocks, in a shape that no volume has yet.
    pub fn limit_reserved_desc_blocks(&mut self, most: u32) {
        let excess = self.reserved_desc_blocks().saturating_sub(most);
        self.table_room = Live::new(self.table_room.narrow().saturating_sub(excess));
    }

    /// Takes on a shape that [`Geometry::resized`] gave.
    pub fn adopt(&self, resized: &Self) {
        self.first_meta_bg.follow(&resized.first_meta_bg);
        self.table_room.follow(&resized.table_room);
        for (own, new) in self.backup_groups.iter().zip(&resized.backup_groups) {
            own.follow(new);
        }
        self.block_count.follow(&resized.block_count);
        self.group_count.follow(&resized.group_count);
    }

    /// The largest size in bytes of a file with extents.
    pub fn max_file_size(&self) -> u64 {
        let blocks = u64::from(u32::MAX);
        if self.has(Feature::HUGE_FILE) {
            blocks << self.block_bits
        } else {
            // The count of 512-byte sectors has to fit in 32 bits.
            (blocks >> self.block_bits.wrapping_sub(9)) << self.block_bits
        }
    }
}
