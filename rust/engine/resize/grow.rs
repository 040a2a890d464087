// SPDX-License-Identifier: GPL-2.0

//! Adding blocks to the last group, and groups to the volume.

use core::ops::Range;

use super::shape::{self, overwrite, Plain, Shape, Share};
use super::{limits, Host, Obstacle, Refusal, Stage, Step};
use crate::engine::alloc::block_group::BlockGroup;
use crate::engine::alloc::blocks::GROUP_CREDITS;
use crate::engine::alloc::fences::Fence;
use crate::engine::volume::system_zones;
use crate::engine::{Credits, Error, Result, Store, Transaction};
use crate::ondisk::group::GroupDesc;
use crate::ondisk::{bitmap, Block, BlockRange, Flaw, Geometry, Group, Structure};
use crate::runtime::{sort_by, Vec};

/// How many blocks of an inode table one transaction zeroes.
const ZEROED_AT_ONCE: u64 = 64;

/// Checks that the volume can grow to `size` blocks, which the device and the format allow.
#[inline(never)]
pub(super) fn check<H: Host>(host: &H, size: u64) -> Step<H> {
    let (volume, old) = (host.volume(), host.volume().geometry());
    let new = old.resized(size);
    let added = old.group_count()..new.group_count();
    let fits = |group: u32| {
        let own = new.group_range(Group(group));
        new.base_metadata(Group(group)).len + 2 + u64::from(new.inode_table_blocks()) <= own.len
    };
    // A new backup is entered in every reserved descriptor block at once.
    let reserved = old.reserved_desc_blocks();
    let is_light = (shape::credits(reserved) + Credits::blocks(1)).blocks <= host.most_credits();
    let hindrance = |group: u32| {
        let has_backup = reserved > 0 && new.has_super(Group(group));
        match () {
            () if !fits(group) => Some((Obstacle::Format, group)),
            () if has_backup && !is_light => Some((Obstacle::SmallJournal, group)),
            () => None,
        }
    };
    if let Some((obstacle, group)) = added.into_iter().find_map(hindrance) {
        let nearest = new.group_range(Group(group)).start.0;
        return Err(Refusal {
            obstacle,
            ino: None,
            nearest,
        }
        .into());
    }
    // The last shape that has reserved blocks has the most backups of them.
    let blocks = u64::from(old.desc_blocks() + reserved).saturating_sub(1);
    let groups = blocks * u64::from(old.descs_per_block());
    let last = old
        .first_block()
        .plus(groups.saturating_mul(old.blocks_per_group().into()));
    match reserved == 0 || shape::is_addressable(&old.resized(size.min(last.0))) {
        true => Ok(()),
        false => Err(limits::no_change(volume, Obstacle::Format).into()),
    }
}

#[inline(never)]
pub(super) fn run<H: Host>(host: &H, size: u64) -> Step<H> {
    let (geometry, share) = (host.volume().geometry(), Share::of(host.volume())?);
    let end_of = |groups: u64| {
        let blocks = groups.saturating_mul(geometry.blocks_per_group().into());
        geometry.first_block().plus(blocks).0.min(size)
    };
    let count = geometry.group_count();
    host.begin(
        Stage::Groups,
        (geometry.resized(size).group_count() - count).into(),
    );
    if end_of(count.into()) > geometry.block_count() {
        extend(host, end_of(count.into()), share)?;
    }
    while geometry.block_count() < size {
        let first = u64::from(geometry.group_count());
        let end = (first + 1).next_multiple_of(geometry.descs_per_block().into());
        // What was prepared in vain must not be replayed, over the next growth or past the device.
        add_groups(host, end_of(end), share).inspect_err(|_| drop(host.checkpoint()))?;
        host.advance(u64::from(geometry.group_count()) - first);
    }
    Ok(())
}

/// Makes the last group longer.
fn extend<H: Host>(host: &H, size: u64, share: Share) -> Step<H> {
    let (volume, _writable) = (host.volume(), host.keep_writable()?);
    let mut shape = Shape::new(volume, volume.geometry().resized(size))?;
    let last = Group(shape.geometry.group_count() - 1);
    Ok(volume.transact(shape.credits() + GROUP_CREDITS, |tx| {
        BlockGroup::lock(tx, last)?.resize(tx, &shape.geometry)?;
        tx.refit_allocator(last)?;
        shape.record(tx, share, tx.system_zones.blocks())
    })?)
}

/// Adds whole groups up to `size` blocks. Their descriptors are in one block.
fn add_groups<H: Host>(host: &H, size: u64, share: Share) -> Step<H> {
    let (volume, geometry) = (host.volume(), host.volume().geometry());
    let mut shape = Shape::new(volume, geometry.resized(size))?;
    let first = Group(geometry.group_count());
    let mut added = Added::new(&shape.geometry, first)?;
    added.prepare(host, &shape.geometry)?;

    let (mut zones, overhead) = (volume.system_zones.list()?, volume.system_zones.blocks());
    let all = BlockRange::between(Block(0), Block(size));
    (added.fixed.inside(all)).try_for_each(|part| system_zones::append(&mut zones, part))?;
    let zones = system_zones::Draft::new(zones)?;
    volume.groups.make_room(shape.geometry.group_count())?;
    volume.allocator.make_room(&shape.geometry)?;
    volume.descriptor_blocks.lock().reserve(1)?;

    let _writable = host.keep_writable()?;
    let leader = (
        shape.geometry.desc_location(first).0,
        Structure::GroupDescriptor,
    );
    shape::switch(host, leader, shape.credits() + Credits::blocks(1), |tx| {
        added.write_descriptors(tx, &shape.geometry)?;
        tx.system_zones.adopt(zones);
        tx.groups.add(geometry, &shape.geometry, &added.descs);
        let total = |count: fn(&GroupDesc) -> u32| {
            added
                .descs
                .iter()
                .map(|desc| u64::from(count(desc)))
                .sum::<u64>()
        };
        tx.space
            .change_inodes(total(|desc| desc.free_inodes) as i64);
        tx.refit_allocator(first)?;
        tx.allocator.set_open_groups(geometry.group_count());
        tx.space.release(total(|desc| desc.free_blocks));
        shape.record(tx, share, overhead)
    })
}

/// Groups that are about to be added.
struct Added {
    first: Group,
    descs: Vec<GroupDesc>,
    /// Their fixed metadata, which all lies in them.
    fixed: Fence,
}

impl Added {
    /// Lays out the groups of `geometry` from `first` on.
    fn new(geometry: &Geometry, first: Group) -> Result<Self> {
        let (mut descs, mut start) = (Vec::new(), first.0);
        while start < geometry.group_count() {
            let flex_end = (start | (geometry.groups_per_flex() - 1)).saturating_add(1);
            let groups = start..flex_end.min(geometry.group_count());
            start = groups.end;
            if !pack(geometry, groups.clone(), &mut descs)? {
                for group in groups {
                    pack(geometry, group..group + 1, &mut descs)?
                        .then_some(())
                        .ok_or(Error::Unsupported)?;
                }
            }
        }
        let mut parts = Vec::new();
        for (group, desc) in (first.0..).map(Group).zip(descs.iter()) {
            parts.extend_from_slice(&desc.metadata(geometry))?;
            parts.push(geometry.base_metadata(group))?;
        }
        parts.retain(|part| !part.is_empty());
        sort_by(&mut parts, Ord::cmp);
        let fixed = Fence::around(parts.iter().copied())?;

        let is_lazy = geometry.has_lazy_groups();
        for (group, desc) in (first.0..geometry.group_count())
            .map(Group)
            .zip(descs.iter_mut())
        {
            let own = geometry.group_range(group);
            let used = fixed.count(own);
            desc.free_blocks = (own.len - used) as u32;
            desc.free_inodes = geometry.inodes_per_group();
            desc.itable_unused = if is_lazy { desc.free_inodes } else { 0 };
            (desc.inode_uninit, desc.table_zeroed) = (is_lazy, false);
            // ext4 knows nothing of other groups' tables in an uninitialised group.
            desc.block_uninit = is_lazy
                && used == geometry.base_metadata(group).len
                && group.0 + 1 < geometry.group_count();
        }
        Ok(Self {
            first,
            descs,
            fixed,
        })
    }

    /// Writes the bitmaps and tables that the groups need. Until they are added, nothing reads those.
    fn prepare<H: Host>(&mut self, host: &H, geometry: &Geometry) -> Step<H> {
        let volume = host.volume();
        for (desc, group) in self.descs.iter_mut().zip((self.first.0..).map(Group)) {
            let (own, _writable) = (geometry.group_range(group), host.keep_writable()?);
            let bit = |block: Block| block.since(own.start) as u32;
            if !desc.block_uninit {
                volume.transact(Credits::blocks(1), |tx| {
                    overwrite(tx, desc.block_bitmap, Structure::BlockBitmap, |bytes| {
                        bitmap::init(bytes, own.len as u32);
                        for part in self.fixed.inside(own) {
                            bitmap::set_range(bytes, bit(part.start), bit(part.end()));
                        }
                        desc.set_block_bitmap_checksum(geometry, bytes);
                    })
                })?;
            }
            if desc.inode_uninit {
                continue;
            }
            volume.transact(Credits::blocks(1), |tx| {
                overwrite(tx, desc.inode_bitmap, Structure::InodeBitmap, |bytes| {
                    bitmap::init(bytes, geometry.inodes_per_group());
                })
            })?;
            // Going through the cache also replaces whatever that has of these blocks.
            let mut rest = desc.inode_table_range(geometry);
            while !rest.is_empty() {
                let part = BlockRange::new(rest.start, rest.len.min(ZEROED_AT_ONCE));
                volume.transact(Credits::blocks(part.len as u32), |tx| {
                    (part.blocks())
                        .try_for_each(|block| overwrite(tx, block, Structure::Inode, |_| {}))
                })?;
                rest = BlockRange::between(part.end(), rest.end());
            }
        }
        Ok(())
    }

    fn write_descriptors<S: Store>(&self, tx: &Transaction<'_, S>, geometry: &Geometry) -> Result {
        let verifier = Plain(Structure::GroupDescriptor);
        let block = match geometry.desc_location(self.first) {
            (block, 0) => {
                let block = tx.get_create_access(block, verifier)?;
                tx.descriptor_blocks.lock().push(block.buffer.clone())?;
                block
            }
            (block, _) => tx.read(block, verifier)?,
        };
        let mut bytes = tx.edit(&block)?;
        let written =
            (self.descs.iter().zip((self.first.0..).map(Group))).try_for_each(|(desc, group)| {
                let offset = geometry.desc_location(group).1;
                let slot = bytes
                    .get_mut(offset..offset + geometry.desc_size())
                    .ok_or(Flaw::Truncated)?;
                slot.fill(0);
                desc.encode(geometry, slot, group)
            });
        drop(bytes);
        written.map_err(|flaw| tx.damaged(Structure::GroupDescriptor, block.block(), flaw))
    }
}

/// Places the bitmaps and tables of `groups` together at their start, and appends them to `descs`.
///
/// Returns false, with nothing appended, if they do not fit in those groups.
fn pack(geometry: &Geometry, groups: Range<u32>, descs: &mut Vec<GroupDesc>) -> Result<bool> {
    let (mut group, mut next, known) = (groups.start, Block(0), descs.len());
    let mut take = |len: u64| {
        while group < groups.end {
            next = next.max(geometry.base_metadata(Group(group)).end());
            if next.plus(len) <= geometry.group_range(Group(group)).end() {
                let after = next.plus(len);
                return Some(core::mem::replace(&mut next, after));
            }
            group += 1;
        }
        None
    };
    for _ in groups.clone() {
        descs.push(GroupDesc::default())?;
    }
    let (new, table) = (
        descs.get_mut(known..).unwrap_or_default(),
        geometry.inode_table_blocks().into(),
    );
    let fits = new
        .iter_mut()
        .all(|desc| take(1).map(|block| desc.block_bitmap = block).is_some())
        && new
            .iter_mut()
            .all(|desc| take(1).map(|block| desc.inode_bitmap = block).is_some())
        && new
            .iter_mut()
            .all(|desc| take(table).map(|block| desc.inode_table = block).is_some());
    if !fits {
        descs.truncate(known);
    }
    Ok(fits)
}
