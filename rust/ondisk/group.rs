// SPDX-License-Identifier: GPL-2.0

//! Group descriptors, and the bitmap checksums that they hold.

use super::bitmap::{clear_range, set_range};
use super::checksum::{amend, crc16};
use super::features::Feature;
use super::geometry::Checksums;
use super::raw::{
    at, at_mut, join32, join64, layout, require, span, span_mut, split32, split64, U16, U32,
};
use super::{Block, BlockRange, Flaw, Geometry, Group};
use core::mem::offset_of;
use core::ops::Range;
use zerocopy::FromZeros as _;

const HALF: usize = 32;
const CHECKSUM_OFFSET: usize = offset_of!(Low, checksum);

const INODE_UNINIT: u16 = 1;
const BLOCK_UNINIT: u16 = 2;
const TABLE_ZEROED: u16 = 4;

layout! {
    struct Low[HALF] {
        block_bitmap: U32,
        inode_bitmap: U32,
        inode_table: U32,
        free_blocks: U16,
        free_inodes: U16,
        used_dirs: U16,
        flags: U16,
        exclude_bitmap: U32,
        block_bitmap_csum: U16,
        inode_bitmap_csum: U16,
        itable_unused: U16,
        checksum: U16,
    }
}

layout! {
    /// The high halves, which follow the low ones with `64bit`.
    struct High[HALF] {
        block_bitmap: U32,
        inode_bitmap: U32,
        inode_table: U32,
        free_blocks: U16,
        free_inodes: U16,
        used_dirs: U16,
        itable_unused: U16,
        exclude_bitmap: U32,
        block_bitmap_csum: U16,
        inode_bitmap_csum: U16,
        reserved: U32,
    }
}

/// A group descriptor: `ext4_group_desc`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct GroupDesc {
    /// Where the block bitmap is.
    pub block_bitmap: Block,
    /// Where the inode bitmap is.
    pub inode_bitmap: Block,
    /// Where the inode table starts.
    pub inode_table: Block,
    /// `bg_free_blocks_count`, which counts clusters with `bigalloc`.
    pub free_blocks: u32,
    /// `bg_free_inodes_count`.
    pub free_inodes: u32,
    /// `bg_used_dirs_count`: the inodes that are directories.
    pub used_dirs: u32,
    /// How many inodes at the table's end were never used, and may hold garbage.
    pub itable_unused: u32,
    /// The block bitmap was never written: only the group's own metadata is in use.
    pub block_uninit: bool,
    /// The inode bitmap was never written: every inode is free.
    pub inode_uninit: bool,
    /// The never-used part of the inode table holds zeros.
    pub table_zeroed: bool,
    /// The checksum of the block bitmap.
    pub block_bitmap_csum: u32,
    /// The checksum of the inode bitmap.
    pub inode_bitmap_csum: u32,
}

impl GroupDesc {
    /// Verifies and decodes the descriptor of `group`, which `bytes` start with.
    pub fn decode(geometry: &Geometry, bytes: &[u8], group: Group) -> Result<Self, Flaw> {
        let bytes = span(bytes, 0, geometry.desc_size())?;
        let lo: &Low = at(bytes, 0)?;
        let absent = High::new_zeroed();
        let hi: &High = at(bytes, HALF).unwrap_or(&absent);
        if let Some(checksum) = checksum(geometry, bytes, group)? {
            require(lo.checksum.get() == checksum, Flaw::Checksum)?;
        }

        let lazy = geometry.has_lazy_groups();
        let flags = if lazy {
            lo.flags.get()
        } else {
            lo.flags.get() & TABLE_ZEROED
        };
        let desc = Self {
            block_bitmap: Block(join64(lo.block_bitmap, hi.block_bitmap)),
            inode_bitmap: Block(join64(lo.inode_bitmap, hi.inode_bitmap)),
            inode_table: Block(join64(lo.inode_table, hi.inode_table)),
            free_blocks: join32(lo.free_blocks, hi.free_blocks),
            free_inodes: join32(lo.free_inodes, hi.free_inodes),
            used_dirs: join32(lo.used_dirs, hi.used_dirs),
            itable_unused: if lazy {
                join32(lo.itable_unused, hi.itable_unused)
            } else {
                0
            },
            block_uninit: flags & BLOCK_UNINIT != 0,
            inode_uninit: flags & INODE_UNINIT != 0,
            table_zeroed: flags & TABLE_ZEROED != 0,
            block_bitmap_csum: join32(lo.block_bitmap_csum, hi.block_bitmap_csum),
            inode_bitmap_csum: join32(lo.inode_bitmap_csum, hi.inode_bitmap_csum),
        };
        desc.check(geometry, group)?;
        Ok(desc)
    }

    fn check(&self, geometry: &Geometry, group: Group) -> Result<(), Flaw> {
        require(group.0 < geometry.group_count(), Flaw::GroupNumber)?;
        let own = geometry.group_range(group);
        let primary = geometry.base_metadata(Group(0));
        let parts = self.metadata(geometry);
        for part in parts {
            require(geometry.is_valid_range(part), Flaw::OutsideVolume)?;
            let in_place = geometry.has(Feature::FLEX_BG) || own.covers(part);
            require(in_place && !part.overlaps(primary), Flaw::GroupLayout)?;
        }
        let [blocks, inodes, table] = parts;
        let apart = blocks != inodes && !blocks.overlaps(table) && !inodes.overlaps(table);
        require(apart, Flaw::GroupLayout)?;

        let most_inodes = self.free_inodes.max(self.used_dirs).max(self.itable_unused);
        require(most_inodes <= geometry.inodes_per_group(), Flaw::FreeCount)?;
        // Until the journal is replayed, a resize may have left the last group's count ahead of its
        // size.
        require(
            self.free_blocks <= geometry.blocks_per_group(),
            Flaw::FreeCount,
        )
    }

    /// Writes the descriptor over the start of `bytes` with its checksum. Unknown fields are kept.
    pub fn encode(&self, geometry: &Geometry, bytes: &mut [u8], group: Group) -> Result<(), Flaw> {
        self.encode_fields(geometry, bytes)?;
        set_checksum(geometry, bytes, group)
    }

    /// Like [`GroupDesc::encode`], but leaves the checksum to the caller.
    pub fn encode_fields(&self, geometry: &Geometry, bytes: &mut [u8]) -> Result<(), Flaw> {
        let bytes = span_mut(bytes, 0, geometry.desc_size())?;
        let (lo, hi) = bytes.split_at_mut_checked(HALF).ok_or(Flaw::Truncated)?;
        let lo: &mut Low = at_mut(lo, 0)?;
        let mut absent = High::new_zeroed();
        let hi: &mut High = at_mut(hi, 0).unwrap_or(&mut absent);

        (lo.block_bitmap, hi.block_bitmap) = split64(self.block_bitmap.0);
        (lo.inode_bitmap, hi.inode_bitmap) = split64(self.inode_bitmap.0);
        (lo.inode_table, hi.inode_table) = split64(self.inode_table.0);
        (lo.free_blocks, hi.free_blocks) = split32(self.free_blocks);
        (lo.free_inodes, hi.free_inodes) = split32(self.free_inodes);
        (lo.used_dirs, hi.used_dirs) = split32(self.used_dirs);
        (lo.block_bitmap_csum, hi.block_bitmap_csum) = split32(self.block_bitmap_csum);
        (lo.inode_bitmap_csum, hi.inode_bitmap_csum) = split32(self.inode_bitmap_csum);
        if geometry.has_lazy_groups() {
            (lo.itable_unused, hi.itable_unused) = split32(self.itable_unused);
        }
        let bit = |on, bit| if on { bit } else { 0 };
        lo.flags.set(
            (lo.flags.get() & !(INODE_UNINIT | BLOCK_UNINIT | TABLE_ZEROED))
                | bit(self.inode_uninit, INODE_UNINIT)
                | bit(self.block_uninit, BLOCK_UNINIT)
                | bit(self.table_zeroed, TABLE_ZEROED),
        );
        Ok(())
    }

    /// The blocks of the inode table.
    #[inline]
    pub fn inode_table_range(&self, geometry: &Geometry) -> BlockRange {
        BlockRange::new(self.inode_table, geometry.inode_table_blocks().into())
    }

    /// The block bitmap, the inode bitmap and the inode table.
    pub fn metadata(&self, geometry: &Geometry) -> [BlockRange; 3] {
        [
            BlockRange::new(self.block_bitmap, 1),
            BlockRange::new(self.inode_bitmap, 1),
            self.inode_table_range(geometry),
        ]
    }

    /// Checks the group's block bitmap against its checksum.
    pub fn verify_block_bitmap(&self, geometry: &Geometry, bitmap: &[u8]) -> Result<(), Flaw> {
        let checksum = bitmap_checksum(geometry, bitmap, geometry.clusters_per_group());
        require(
            checksum.is_none_or(|sum| sum == self.block_bitmap_csum),
            Flaw::Checksum,
        )
    }

    /// Checks the group's inode bitmap against its checksum.
    pub fn verify_inode_bitmap(&self, geometry: &Geometry, bitmap: &[u8]) -> Result<(), Flaw> {
        let checksum = bitmap_checksum(geometry, bitmap, geometry.inodes_per_group());
        require(
            checksum.is_none_or(|sum| sum == self.inode_bitmap_csum),
            Flaw::Checksum,
        )
    }

    /// Sets or clears `bits` of the group's block bitmap, and amends its checksum to match.
    pub fn mark_blocks(
        &mut self,
        geometry: &Geometry,
        bitmap: &mut [u8],
        bits: Range<u32>,
        used: bool,
    ) {
        self.block_bitmap_csum ^= mark(geometry, bitmap, geometry.clusters_per_group(), bits, used);
    }

    /// Sets or clears `bits` of the group's inode bitmap, and amends its checksum to match.
    pub fn mark_inodes(
        &mut self,
        geometry: &Geometry,
        bitmap: &mut [u8],
        bits: Range<u32>,
        used: bool,
    ) {
        self.inode_bitmap_csum ^= mark(geometry, bitmap, geometry.inodes_per_group(), bits, used);
    }

    /// Takes the checksum of the group's changed block bitmap.
    pub fn set_block_bitmap_checksum(&mut self, geometry: &Geometry, bitmap: &[u8]) {
        if let Some(sum) = bitmap_checksum(geometry, bitmap, geometry.clusters_per_group()) {
            self.block_bitmap_csum = sum;
        }
    }

    /// Takes the checksum of the group's changed inode bitmap.
    pub fn set_inode_bitmap_checksum(&mut self, geometry: &Geometry, bitmap: &[u8]) {
        if let Some(sum) = bitmap_checksum(geometry, bitmap, geometry.inodes_per_group()) {
            self.inode_bitmap_csum = sum;
        }
    }
}

/// Sets the checksum of the descriptor that `bytes` start with.
pub fn set_checksum(geometry: &Geometry, bytes: &mut [u8], group: Group) -> Result<(), Flaw> {
    if let Some(checksum) = checksum(geometry, span(bytes, 0, geometry.desc_size())?, group)? {
        at_mut::<Low>(bytes, 0)?.checksum.set(checksum);
    }
    Ok(())
}

fn checksum(geometry: &Geometry, desc: &[u8], group: Group) -> Result<Option<u16>, Flaw> {
    let number = group.0.to_le_bytes();
    Ok(match geometry.checksums() {
        Checksums::None => None,
        // The older checksum skips its own field, where the newer one reads it as zeros.
        Checksums::Crc16(seed) => {
            let parts = [
                &number,
                span(desc, 0, CHECKSUM_OFFSET)?,
                desc.get(HALF..).unwrap_or_default(),
            ];
            Some(parts.into_iter().fold(seed, crc16))
        }
        Checksums::Crc32c(seed) => Some(
            seed.feed(&number)
                .feed_blanking::<2>(desc, CHECKSUM_OFFSET)?
                .0 as u16,
        ),
    })
}

/// The checksum of a bitmap of `bits` bits, cut to what a descriptor has room for.
fn bitmap_checksum(geometry: &Geometry, bitmap: &[u8], bits: u32) -> Option<u32> {
    let sum = geometry
        .seed()?
        .feed(bitmap.get(..bits as usize >> 3).unwrap_or(bitmap))
        .0;
    Some(sum & checksum_mask(geometry))
}

fn checksum_mask(geometry: &Geometry) -> u32 {
    match geometry.seed() {
        Some(_) if geometry.desc_size() > HALF => !0,
        Some(_) => 0xffff,
        None => 0,
    }
}

/// Changes `bits` of a bitmap of `len` bits, and returns what that flips in its stored checksum.
fn mark(geometry: &Geometry, bitmap: &mut [u8], len: u32, bits: Range<u32>, used: bool) -> u32 {
    let change = |bitmap: &mut [u8]| {
        match used {
            true => set_range(bitmap, bits.start, bits.end),
            false => clear_range(bitmap, bits.start, bits.end),
        };
    };
    // The checksum covers whole bytes only, and the last may have more bits than that.
    let covered = bitmap.len().min(len as usize >> 3);
    let part =
        (bits.start as usize >> 3).min(covered)..(bits.end.div_ceil(8) as usize).min(covered);
    let flips = amend(bitmap.get_mut(..covered).unwrap_or_default(), part, change);
    if bits.end as usize > covered << 3 {
        change(bitmap);
    }
    flips & checksum_mask(geometry)
}
