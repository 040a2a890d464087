// SPDX-License-Identifier: GPL-2.0

//! Groups: their bitmaps and counts, against what the inodes own.

use std::mem::take;

use kinfs_core::ondisk::bitmap::next_zero;
use kinfs_core::ondisk::features::Feature;
use kinfs_core::ondisk::group::GroupDesc;
use kinfs_core::ondisk::{Block, BlockRange, Flaw, Group, Ino};

use super::findings::Kind;
use super::mapping::Owner;
use super::runs::{ones, Runs};
use super::{Checker, Claim};
use crate::text::span;

/// How many inodes are scanned before their trees are read. It bounds the memory for those.
const BATCH_INODES: u32 = 1 << 18;

#[derive(Default)]
pub struct Groups {
    descriptors: Vec<GroupDesc>,
    /// What the bitmaps have in use.
    marked_blocks: Vec<BlockRange>,
    marked_inodes: Vec<BlockRange>,
}

enum Part {
    BlockBitmap,
    InodeBitmap,
    Table,
}

impl Checker<'_> {
    /// Claims the fixed metadata, which is all that an uninitialised group has in use.
    pub(super) fn load_groups(&mut self) {
        let geometry = self.geometry;
        let mut fixed = Vec::new();
        for group in geometry.groups() {
            // Opening the volume has verified and cached every descriptor.
            let desc = (self.volume.descriptor(group)).map_or(GroupDesc::default(), |it| it.fields);
            fixed.push(geometry.base_metadata(group));
            fixed.extend(desc.metadata(geometry));
            self.groups.descriptors.push(desc);
        }
        let mmp = self
            .special
            .mmp_block
            .map(|block| BlockRange::new(block, 1));
        fixed.extend(mmp.filter(|&range| geometry.is_valid_range(range)));
        let fixed = Runs::new(fixed.iter().map(|&part| self.clusters(part)).collect());
        for (group, desc) in geometry.groups().zip(&self.groups.descriptors) {
            let own = self.clusters(geometry.group_range(group));
            let owner = Ino(0);
            (self.claims).extend(fixed.within(own).map(|range| Claim { range, owner }));
            if desc.block_uninit {
                self.groups.marked_blocks.extend(fixed.within(own));
            }
        }
    }

    /// How many slots at the start of a group's table hold either an inode or zeros.
    pub(super) fn opened(&self, group: Group) -> u32 {
        match self.groups.descriptors[group.0 as usize] {
            desc if desc.inode_uninit => 0,
            desc => self.geometry.inodes_per_group() - desc.itable_unused,
        }
    }

    /// `range`, widened to whole clusters.
    pub(super) fn clusters(&self, range: BlockRange) -> BlockRange {
        let size = 1 << self.geometry.cluster_bits();
        let end = Block(range.end().0.next_multiple_of(size));
        BlockRange::between(Block(range.start.0 / size * size), end)
    }

    /// Reads the bitmaps and the inode tables, and what the inodes' mappings need.
    pub(super) fn scan_groups(&mut self) {
        let geometry = self.geometry;
        let slots = geometry.groups().map(|group| u64::from(self.opened(group)));
        self.progress.start("inodes", slots.sum());
        let (mut jobs, mut inodes) = (Vec::new(), 0);
        for group in geometry.groups() {
            let desc = &self.groups.descriptors[group.0 as usize];
            let [blocks, bitmap, table] = desc.metadata(geometry);
            let opened = self.opened(group);
            let table_blocks = opened.div_ceil(geometry.inodes_per_block()).into();
            let table = BlockRange::new(table.start, table_blocks);
            jobs.extend((!desc.block_uninit).then_some((blocks, (group, Part::BlockBitmap))));
            jobs.extend((!desc.inode_uninit).then_some((bitmap, (group, Part::InodeBitmap))));
            jobs.push((table, (group, Part::Table)));
            inodes += opened;
            if inodes >= BATCH_INODES || group.0 + 1 == geometry.group_count() {
                self.scan_batch(take(&mut jobs));
                inodes = 0;
            }
        }
    }

    fn scan_batch(&mut self, jobs: Vec<(BlockRange, (Group, Part))>) {
        let mut owners: Vec<Owner> = Vec::new();
        self.sweep(jobs, |this, &(group, ref part), visit| match part {
            Part::BlockBitmap => this.read_block_bitmap(group, visit.bytes),
            Part::InodeBitmap => this.read_inode_bitmap(group, visit.bytes),
            Part::Table => this.read_table_block(group, &visit, &mut owners),
        });
        self.resolve(owners);
    }

    fn read_block_bitmap(&mut self, group: Group, bitmap: &[u8]) {
        let (own, shift) = (
            self.geometry.group_range(group),
            self.geometry.cluster_bits(),
        );
        let bits = own.len.div_ceil(1 << shift) as u32;
        let desc = &self.groups.descriptors[group.0 as usize];
        let verdict = desc.verify_block_bitmap(self.geometry, bitmap);
        self.judge_bitmap(Kind::BlockBitmap, group, verdict, bitmap, bits);
        (self.groups.marked_blocks).extend(ones(bitmap, bits, own.start.0, shift));
    }

    fn read_inode_bitmap(&mut self, group: Group, bitmap: &[u8]) {
        let (first, bits) = (
            self.geometry.ino_at(group, 0),
            self.geometry.inodes_per_group(),
        );
        let desc = &self.groups.descriptors[group.0 as usize];
        let verdict = desc.verify_inode_bitmap(self.geometry, bitmap);
        self.judge_bitmap(Kind::InodeBitmap, group, verdict, bitmap, bits);
        (self.groups.marked_inodes).extend(ones(bitmap, bits, first.0.into(), 0));
    }

    fn judge_bitmap(
        &mut self,
        kind: Kind,
        group: Group,
        verdict: Result<(), Flaw>,
        bitmap: &[u8],
        bits: u32,
    ) {
        if let Err(flaw) = verdict {
            (self.findings).add(kind, None, format_args!("group {group}: {flaw}"));
        } else if next_zero(bitmap, bits, bitmap.len() as u32 * 8).is_some() {
            let message = format!("group {group}: the padding after the bitmap is not set");
            self.findings.add(kind, None, message);
        }
    }

    /// Returns the number of inodes in use.
    pub(super) fn check_inode_bitmaps(&mut self) -> u64 {
        let geometry = self.geometry;
        let marked = Runs::new(take(&mut self.groups.marked_inodes));
        let used = Runs::new(self.inodes.runs_in_use(geometry));
        self.compare(Kind::InodeBitmap, "inode", &used, &marked);
        for group in geometry.groups() {
            let desc = self.groups.descriptors[group.0 as usize];
            let first = Block(geometry.ino_at(group, 0).0.into());
            let own = BlockRange::new(first, geometry.inodes_per_group().into());
            let free = own.len - marked.within(own).map(|run| run.len).sum::<u64>();
            let dirs = self
                .inodes
                .of(group)
                .iter()
                .filter(|it| it.is_dir())
                .count();
            self.compare_count(group, "free inodes", desc.free_inodes, free);
            self.compare_count(group, "directories", desc.used_dirs, dirs as u64);
        }
        let free = u64::from(geometry.inode_count()) - marked.total();
        self.compare_total("inodes", self.special.free_inodes.into(), free);
        used.total()
    }

    /// Returns the number of blocks in use.
    pub(super) fn check_block_bitmaps(&mut self) -> u64 {
        let (geometry, shift) = (self.geometry, self.geometry.cluster_bits());
        let marked = Runs::new(take(&mut self.groups.marked_blocks));
        let used = self.settle_claims();
        self.compare(Kind::BlockBitmap, "block", &used, &marked);
        let mut all_free = 0;
        for group in geometry.groups() {
            let stored = self.groups.descriptors[group.0 as usize].free_blocks;
            let own = self.clusters(geometry.group_range(group));
            let free = own.len - marked.within(own).map(|run| run.len).sum::<u64>();
            self.compare_count(group, "free blocks", stored, free >> shift);
            all_free += free;
        }
        self.compare_total("blocks", self.special.free_blocks, all_free);
        if self.special.has_errors {
            (self.findings).note("a driver has recorded an error, which only e2fsck clears".into());
        }
        used.total() + geometry.first_block().0
    }

    /// Reports blocks with two owners, and returns all that have any.
    fn settle_claims(&mut self) -> Runs {
        let mut claims = take(&mut self.claims);
        claims.sort_unstable();
        let may_share = self.geometry.has(Feature::SHARED_BLOCKS);
        let mut furthest: Option<Claim> = None;
        for &claim in claims.iter().filter(|_| !may_share) {
            let earlier = furthest.unwrap_or(Claim {
                range: BlockRange::default(),
                ..claim
            });
            let owners = [
                earlier.owner.min(claim.owner),
                earlier.owner.max(claim.owner),
            ];
            let is_fault =
                |&both: &BlockRange| owners != [Ino(0), Ino::BAD_BLOCKS] || self.is_vital(both);
            if let Some(both) = earlier.range.intersect(claim.range).filter(is_fault) {
                let other = match owners[0] {
                    Ino(0) => "the volume's metadata".into(),
                    ino => format!("inode {ino}"),
                };
                let message = format!("shares {} with {other}", span("block", both));
                self.flag(Kind::SharedBlocks, owners[1], message);
            }
            if claim.range.end() > earlier.range.end() {
                furthest = Some(claim);
            }
        }
        Runs::new(claims.into_iter().map(|claim| claim.range).collect())
    }

    /// Whether the inode of bad blocks may not have these blocks of fixed metadata.
    ///
    /// A volume can do without a backup, and without the inodes in one block of a table.
    fn is_vital(&self, blocks: BlockRange) -> bool {
        let [superblock, descriptors, _] = self.geometry.base_parts(Group(0));
        let mut bitmaps = (self.groups.descriptors.iter())
            .flat_map(|desc| [desc.block_bitmap, desc.inode_bitmap]);
        let is_list_itself = self.special.bad_blocks.count(blocks) < blocks.len;
        is_list_itself
            || blocks.overlaps(BlockRange::between(superblock.start, descriptors.end()))
            || bitmaps.any(|bitmap| blocks.contains(bitmap))
    }

    fn compare(&mut self, kind: Kind, noun: &str, used: &Runs, marked: &Runs) {
        for (set, other, fault) in [
            (used, marked, "in use, but marked free"),
            (marked, used, "marked in use, but unused"),
        ] {
            for run in set.minus(other) {
                (self.findings).add(kind, None, format_args!("{}: {fault}", span(noun, run)));
            }
        }
    }

    fn compare_count(&mut self, group: Group, what: &str, stored: u32, counted: u64) {
        if u64::from(stored) != counted {
            let message = format!("group {group} counts {stored} {what}, but has {counted}");
            self.findings.add(Kind::Group, None, message);
        }
    }

    /// The superblock's totals are only a copy, which every mount makes anew.
    fn compare_total(&mut self, what: &str, stored: u64, counted: u64) {
        if stored != counted {
            let note = format!("the superblock counts {stored} free {what}, not {counted}");
            self.findings.note(note);
        }
    }
}
