// SPDX-License-Identifier: GPL-2.0

//! Block groups: what is kept of each in memory, and access to its descriptor.
//!
//! A group has one lock for its inodes and one for its blocks. Each guards a bitmap and the
//! descriptor fields that go with it. The atomics mirror those fields, so that a search can pass a
//! group by, and readahead can plan, without a lock.

use core::ops::Range;

use super::segmented::SegmentedArray;
use super::transaction::Transaction;
use super::{report, Volume};
use crate::engine::alloc::group_lock::State;
use crate::engine::alloc::index::Part;
use crate::engine::buffer::{Editable, Metadata, Verifier};
use crate::engine::error::{Error, Result};
use crate::engine::store::{Buffer, Store};
use crate::ondisk::group::{self, GroupDesc};
use crate::ondisk::{Block, BlockRange, Flaw, Geometry, Group, Structure};
use crate::runtime::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use crate::runtime::{mutex, Mutex, Vec};

/// How many descriptor blocks are asked for at once while mounting.
const LOAD_BATCH: u32 = 1024;

/// Groups share so many inode locks, which saves a sixth of their memory. Nobody holds two.
const INODE_LOCKS: usize = 256;

/// One of the three structures whose places a group's descriptor gives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::engine) enum Table {
    BlockBitmap,
    InodeBitmap,
    Inodes,
}

impl Table {
    pub(in crate::engine) const ALL: [Self; 3] =
        [Self::BlockBitmap, Self::InodeBitmap, Self::Inodes];

    pub(in crate::engine) fn set_place(self, desc: &mut GroupDesc, start: Block) {
        match self {
            Self::BlockBitmap => desc.block_bitmap = start,
            Self::InodeBitmap => desc.inode_bitmap = start,
            Self::Inodes => desc.inode_table = start,
        }
    }
}

/// A block group in memory: ext4's `ext4_group_info`. It outlasts a shrink that removes the group.
pub struct GroupInfo {
    /// A shrink can move each of the three to a copy, while no transaction runs.
    block_bitmap: AtomicU64,
    inode_bitmap: AtomicU64,
    table_start: AtomicU64,
    pub(in crate::engine) free_blocks: AtomicU32,
    pub(in crate::engine) free_inodes: AtomicU32,
    pub(in crate::engine) directories: AtomicU32,
    /// The free blocks that do not count as available, because of a rule or of damage.
    pub(in crate::engine) withheld: AtomicU32,
    /// For each [`Part`], no free run that is clear of the rules is longer; 0 until the survey.
    longest_runs: [AtomicU32; 3],
    /// The allocator has searched the block bitmap, and so knows those.
    pub(in crate::engine) is_surveyed: AtomicBool,
    /// Some free blocks wait for their commit.
    pub(in crate::engine) has_busy: AtomicBool,
    /// A search has missed blocks that are being discarded, so the longest runs may be too short
    /// once they are back. It is under the block lock.
    pub(in crate::engine) missed_discard: AtomicBool,
    /// No inode area before this index is wholly free.
    pub(in crate::engine) first_free_area: AtomicU32,
    /// No inode from this index on is in use.
    pub(in crate::engine) inodes_opened: AtomicU32,
    /// The most that that has been since the volume was opened.
    pub(in crate::engine) most_inodes_opened: AtomicU32,
    pub(in crate::engine) block_uninit: AtomicBool,
    /// The block bitmap is damaged or unreadable, so the group's blocks are out of use.
    pub(in crate::engine) bad_block_bitmap: AtomicBool,
    /// The same for the inode bitmap and the group's inodes.
    pub(in crate::engine) bad_inode_bitmap: AtomicBool,
    pub(in crate::engine) block_lock: Mutex<State>,
}

impl GroupInfo {
    fn spare() -> Result<Self> {
        Ok(Self {
            block_bitmap: AtomicU64::new(0),
            inode_bitmap: AtomicU64::new(0),
            table_start: AtomicU64::new(0),
            free_blocks: AtomicU32::new(0),
            free_inodes: AtomicU32::new(0),
            withheld: AtomicU32::new(0),
            directories: AtomicU32::new(0),
            longest_runs: Default::default(),
            is_surveyed: AtomicBool::new(false),
            has_busy: AtomicBool::new(false),
            missed_discard: AtomicBool::new(false),
            first_free_area: AtomicU32::new(0),
            inodes_opened: AtomicU32::new(0),
            most_inodes_opened: AtomicU32::new(0),
            block_uninit: AtomicBool::new(true),
            bad_block_bitmap: AtomicBool::new(false),
            bad_inode_bitmap: AtomicBool::new(false),
            block_lock: mutex!(State::default())?,
        })
    }

    fn describe(&self, geometry: &Geometry, desc: &GroupDesc) {
        self.block_bitmap.store(desc.block_bitmap.0, Relaxed);
        self.inode_bitmap.store(desc.inode_bitmap.0, Relaxed);
        self.table_start.store(desc.inode_table.0, Relaxed);
        self.free_blocks.store(desc.free_blocks, Relaxed);
        self.free_inodes.store(desc.free_inodes, Relaxed);
        self.withheld.store(0, Relaxed);
        self.directories.store(desc.used_dirs, Relaxed);
        (self.longest_runs.iter()).for_each(|longest| longest.store(0, Relaxed));
        self.is_surveyed.store(false, Relaxed);
        self.has_busy.store(false, Relaxed);
        self.first_free_area.store(0, Relaxed);
        for opened in [&self.inodes_opened, &self.most_inodes_opened] {
            opened.store(inodes_opened(geometry, desc), Relaxed);
        }
        self.block_uninit.store(desc.block_uninit, Relaxed);
        self.bad_block_bitmap.store(false, Relaxed);
        self.bad_inode_bitmap.store(false, Relaxed);
    }

    /// The bound of the free runs in `part`.
    pub(in crate::engine) fn longest(&self, part: Part) -> &AtomicU32 {
        let [ahead, data, metadata] = &self.longest_runs;
        match part {
            Part::Ahead => ahead,
            Part::Data => data,
            Part::Metadata => metadata,
        }
    }

    /// Whether either bitmap has been found damaged or unreadable.
    pub fn is_damaged(&self) -> bool {
        self.bad_block_bitmap.load(Relaxed) || self.bad_inode_bitmap.load(Relaxed)
    }

    /// Where the block bitmap is.
    pub fn block_bitmap(&self) -> Block {
        Block(self.block_bitmap.load(Relaxed))
    }

    /// Where the inode bitmap is.
    pub fn inode_bitmap(&self) -> Block {
        Block(self.inode_bitmap.load(Relaxed))
    }

    /// The block bitmap, the inode bitmap and the inode table.
    pub fn metadata(&self, geometry: &Geometry) -> [BlockRange; 3] {
        Table::ALL.map(|table| self.place_of(geometry, table))
    }

    pub(in crate::engine) fn place_of(&self, geometry: &Geometry, table: Table) -> BlockRange {
        match table {
            Table::BlockBitmap => BlockRange::new(self.block_bitmap(), 1),
            Table::InodeBitmap => BlockRange::new(self.inode_bitmap(), 1),
            Table::Inodes => self.inode_table(geometry),
        }
    }

    pub(in crate::engine) fn set_place(&self, table: Table, start: Block) {
        let place = match table {
            Table::BlockBitmap => &self.block_bitmap,
            Table::InodeBitmap => &self.inode_bitmap,
            Table::Inodes => &self.table_start,
        };
        place.store(start.0, Relaxed);
    }

    /// The blocks of the inode table.
    pub fn inode_table(&self, geometry: &Geometry) -> BlockRange {
        BlockRange::new(
            Block(self.table_start.load(Relaxed)),
            geometry.inode_table_blocks().into(),
        )
    }

    /// The part of the inode table that may hold inodes in use.
    pub fn opened_table(&self, geometry: &Geometry) -> BlockRange {
        let inodes = self.inodes_opened.load(Relaxed);
        let blocks = inodes.div_ceil(geometry.inodes_per_block());
        BlockRange::new(Block(self.table_start.load(Relaxed)), blocks.into())
    }
}

/// How many inodes at the start of a group's table hold either an inode or zeros.
pub(in crate::engine) fn inodes_opened(geometry: &Geometry, desc: &GroupDesc) -> u32 {
    if desc.inode_uninit {
        return 0;
    }
    geometry
        .inodes_per_group()
        .saturating_sub(desc.itable_unused)
}

/// Every group of a volume.
pub struct Groups {
    infos: SegmentedArray<GroupInfo>,
    inode_locks: Vec<Mutex<()>>,
}

impl Groups {
    /// Reads every descriptor, and appends the blocks that hold them to `blocks`.
    pub(in crate::engine) fn load<S: Store>(
        store: &S,
        geometry: &Geometry,
        blocks: &mut Vec<S::Buffer>,
    ) -> Result<Self> {
        let mut groups = Vec::new();
        let per_block = geometry.descs_per_block();
        let leader = |index: u32| Group(index.saturating_mul(per_block));
        for index in 0..geometry.desc_blocks() {
            if index % LOAD_BATCH == 0 {
                let batch = index..geometry.desc_blocks().min(index.saturating_add(LOAD_BATCH));
                prefetch_each(store, batch.map(|i| geometry.desc_location(leader(i)).0));
            }
            let block = geometry.desc_location(leader(index)).0;
            let buffer = store.read(block)?;
            buffer.claim_prefetched();
            for group in leader(index).0..leader(index + 1).0.min(geometry.group_count()) {
                let desc = decode(geometry, &buffer.bytes(), Group(group));
                let desc =
                    desc.map_err(|flaw| report(store, Structure::GroupDescriptor, block, flaw))?;
                let info = GroupInfo::spare()?;
                info.describe(geometry, &desc);
                groups.push(info)?;
            }
            blocks.push(buffer)?;
        }
        // Reserving beforehand would let a damaged superblock ask for any amount of memory.
        groups.shrink_to_fit();
        let mut inode_locks = Vec::new();
        inode_locks.reserve(INODE_LOCKS)?;
        for _ in 0..INODE_LOCKS {
            inode_locks.push(mutex!(())?)?;
        }
        Ok(Self {
            infos: SegmentedArray::new(groups)?,
            inode_locks,
        })
    }

    /// The inode lock of `group`.
    #[expect(clippy::indexing_slicing, reason = "there are that many")]
    pub(in crate::engine) fn inode_lock(&self, group: Group) -> &Mutex<()> {
        &self.inode_locks[group.0 as usize % INODE_LOCKS]
    }

    /// Takes the memory that [`Groups::add`] needs to reach `count` groups.
    pub(in crate::engine) fn make_room(&self, count: u32) -> Result {
        self.infos.make_room(count as usize, GroupInfo::spare)
    }

    /// Appends the groups of `descs`, and gives `geometry` the shape `resized`, which has them.
    pub(in crate::engine) fn add(
        &self,
        geometry: &Geometry,
        resized: &Geometry,
        descs: &[GroupDesc],
    ) {
        let first = self.infos.len();
        for (info, desc) in (first..)
            .map_while(|index| self.infos.slot(index))
            .zip(descs)
        {
            let mut state = info.block_lock.lock();
            *state = State::default();
            info.describe(geometry, desc);
        }
        geometry.adopt(resized);
        self.infos.set_len(first + descs.len());
    }

    /// Keeps the first `count` groups, and waits for those who have locked another.
    pub(in crate::engine) fn truncate(&self, geometry: &Geometry, count: u32) {
        let removed = count as usize..self.infos.len();
        self.infos.set_len(removed.start);
        for (index, info) in removed.filter_map(|index| Some((index, self.infos.slot(index)?))) {
            let _inodes = self.inode_lock(Group(index as u32)).lock();
            let mut state = info.block_lock.lock();
            *state = State::default();
            let nothing = GroupDesc {
                block_uninit: true,
                inode_uninit: true,
                ..GroupDesc::default()
            };
            info.describe(geometry, &nothing);
        }
    }

    /// The group with this number.
    pub fn get(&self, group: Group) -> Option<&GroupInfo> {
        self.infos.get(group.0 as usize)
    }

    /// Every group in turn.
    pub fn iter(&self) -> impl Iterator<Item = &GroupInfo> {
        self.infos.around(0)
    }

    /// The free clusters and free inodes that the descriptors add up to.
    pub fn free_counts(&self) -> (u64, u64) {
        self.iter().fold((0, 0), |(blocks, inodes), info| {
            (
                blocks + u64::from(info.free_blocks.load(Relaxed)),
                inodes + u64::from(info.free_inodes.load(Relaxed)),
            )
        })
    }
}

/// Starts reading `blocks`, with consecutive ones in one request.
fn prefetch_each(store: &impl Store, blocks: impl Iterator<Item = Block>) {
    let mut run = BlockRange::default();
    for block in blocks {
        if run.is_empty() || run.end() != block {
            store.prefetch(run);
            run = BlockRange::new(block, 0);
        }
        run.len += 1;
    }
    store.prefetch(run);
}

fn decode(
    geometry: &Geometry,
    block: &[u8],
    group: Group,
) -> core::result::Result<GroupDesc, Flaw> {
    let bytes = block.get(geometry.desc_location(group).1..);
    GroupDesc::decode(geometry, bytes.ok_or(Flaw::Truncated)?, group)
}

/// One group's descriptor in its block. It is verified each time that it is decoded.
#[derive(Clone, Copy)]
struct DescriptorSlot(Group);

impl Verifier for DescriptorSlot {
    fn structure(&self) -> Structure {
        Structure::GroupDescriptor
    }

    fn identity(&self) -> u32 {
        0
    }

    fn verify(&self, _: &Geometry, _: &[u8]) -> core::result::Result<(), Flaw> {
        Ok(())
    }
}

impl Editable for DescriptorSlot {
    fn part(&self, geometry: &Geometry) -> Range<usize> {
        let offset = geometry.desc_location(self.0).1;
        offset..offset + geometry.desc_size()
    }

    fn set_checksum(&self, geometry: &Geometry, part: &mut [u8]) {
        // The part is as long as a descriptor.
        let _ = group::set_checksum(geometry, part, self.0);
    }

    fn verify_edit(&self, geometry: &Geometry, part: &[u8]) -> core::result::Result<(), Flaw> {
        GroupDesc::decode(geometry, part, self.0).map(drop)
    }
}

/// A group's descriptor, and the block that it came from.
pub struct Descriptor<S: Store> {
    group: Group,
    block: Metadata<S, DescriptorSlot>,
    /// The fields as last read or written. Only those under a lock that is held stay current.
    pub fields: GroupDesc,
}

impl<S: Store> Descriptor<S> {
    /// Changes some fields and leaves the others as the block has them now.
    pub(in crate::engine) fn update(
        &mut self,
        tx: &Transaction<'_, S>,
        change: impl FnOnce(&mut GroupDesc),
    ) -> Result {
        let (geometry, group) = (tx.geometry(), self.group);
        let mut slot = tx.edit(&self.block)?;
        let updated = GroupDesc::decode(geometry, &slot, group).and_then(|mut fields| {
            change(&mut fields);
            fields.encode_fields(geometry, &mut slot).map(|()| fields)
        });
        drop(slot);
        self.fields = updated
            .map_err(|flaw| tx.damaged(Structure::GroupDescriptor, self.block.block(), flaw))?;
        Ok(())
    }
}

impl<S: Store> Volume<S> {
    /// What is kept of `group` in memory. One that a shrink has removed has nothing free.
    pub fn group(&self, group: Group) -> Result<&GroupInfo> {
        self.groups.infos.slot(group.0 as usize).ok_or_else(|| {
            let block = self.geometry().superblock_location().0;
            self.damaged(Structure::Superblock, block, Flaw::GroupNumber)
        })
    }

    /// Reads the descriptor of `group`. [`Error::NotFound`] means that the volume ends before it.
    ///
    /// Either of the group's locks keeps it from being removed meanwhile.
    pub fn descriptor(&self, group: Group) -> Result<Descriptor<S>> {
        self.groups.get(group).ok_or(Error::NotFound)?;
        let location = self.geometry().desc_location(group).0;
        let block = self.read(location, DescriptorSlot(group))?;
        let mut fields = decode(self.geometry(), &block.bytes(), group);
        if fields == Err(Flaw::Checksum) {
            // tune2fs may have rewritten every descriptor, for a new UUID.
            self.follow_superblock()?;
            fields = decode(self.geometry(), &block.bytes(), group);
        }
        Ok(Descriptor {
            group,
            fields: fields
                .map_err(|flaw| self.damaged(Structure::GroupDescriptor, location, flaw))?,
            block,
        })
    }
}
