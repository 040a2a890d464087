// SPDX-License-Identifier: GPL-2.0

//! Cutting off a tail that is empty, in one transaction.

use super::shape::{self, Shape, Share};
use super::{Host, Step, Tail};
use crate::engine::alloc::block_group::BlockGroup;
use crate::engine::alloc::blocks::GROUP_CREDITS;
use crate::engine::alloc::fences::Fence;
use crate::engine::store::Handle;
use crate::engine::volume::system_zones;
use crate::engine::{Credits, Result, Store, Transaction, Volume};
use crate::ondisk::{Block, BlockRange, Geometry, Group, Structure};
use crate::runtime::{sort_by, Vec};

/// What a cut changes.
pub(super) struct Cut {
    shape: Shape,
    kept: BlockRange,
    /// The fixed metadata before the new end that is no longer needed.
    freed: Fence,
    /// Blocks of that which stay in use.
    bad: Fence,
}

/// The fixed metadata in a volume of the shape `new` that only one of the shape `old` needs.
fn unneeded<S: Store>(volume: &Volume<S>, old: &Geometry, new: &Geometry) -> Result<Fence> {
    let groups = volume.groups.iter().take(old.group_count() as usize);
    let removed = groups.skip(new.group_count() as usize);
    let descriptors = new.groups().map(|group| {
        BlockRange::between(
            new.base_metadata(group).end(),
            old.base_metadata(group).end(),
        )
    });
    let (kept, mut parts) = (BlockRange::new(Block(0), new.block_count()), Vec::new());
    for part in removed
        .flat_map(|info| info.metadata(old))
        .chain(descriptors)
    {
        part.intersect(kept)
            .map_or(Ok(()), |part| parts.push(part))?;
    }
    sort_by(&mut parts, Ord::cmp);
    Fence::around(parts.iter().copied())
}

/// The groups whose bitmaps change in a cut to the shape `new`, which frees `freed`.
fn changed<'a>(new: &'a Geometry, freed: &'a Fence) -> impl Iterator<Item = Group> + 'a {
    let frees = |group| freed.count(new.group_range(group)) > 0;
    (new.groups()).filter(move |&group| frees(group) || group.0 + 1 == new.group_count())
}

/// What [`Cut::credits`] will be for a cut to `size` blocks, once the volume has `from`.
#[inline(never)]
pub(super) fn later_credits<H: Host>(host: &H, from: u64, size: u64) -> Result<Credits> {
    let (volume, old) = (host.volume(), &host.volume().geometry().resized(from));
    let new = &shape::after_cut(old, size, host.most_credits());
    let groups = changed(new, &unneeded(volume, old, new)?).count();
    Ok(shape::credits(shape::relisted(old, new)) + GROUP_CREDITS.times(groups as u32))
}

impl Cut {
    pub(super) fn new<H: Host>(host: &H, tail: &Tail) -> Result<Self> {
        let (volume, size) = (host.volume(), tail.blocks.start.0);
        let geometry = shape::after_cut(volume.geometry(), size, host.most_credits());
        let shape = Shape::new(volume, geometry)?;
        Ok(Self {
            kept: BlockRange::between(Block(0), tail.blocks.start),
            freed: unneeded(volume, volume.geometry(), &shape.geometry)?,
            bad: volume.bad_blocks()?,
            shape,
        })
    }

    fn last_group(&self) -> Group {
        Group(self.shape.geometry.group_count() - 1)
    }

    fn changed(&self) -> impl Iterator<Item = Group> + '_ {
        changed(&self.shape.geometry, &self.freed)
    }

    /// Journal credits for the cut: the new shape, and a bitmap and a descriptor for each group
    /// that changes.
    pub(super) fn credits(&self) -> Credits {
        self.shape.credits() + GROUP_CREDITS.times(self.changed().count() as u32)
    }

    fn remaining_system_zones<S: Store>(&self, volume: &Volume<S>) -> Result<Vec<BlockRange>> {
        let mut ranges = Vec::new();
        for zone in volume.system_zones.within(self.kept) {
            (self.freed.outside(zone))
                .try_for_each(|part| system_zones::append(&mut ranges, part))?;
        }
        Ok(ranges)
    }

    /// The journal holds none of these blocks, so there is nothing to revoke.
    fn free_tables<S: Store>(&self, tx: &Transaction<'_, S>) -> Result {
        for group in self.changed() {
            let unneeded = self.freed.inside(tx.geometry().group_range(group));
            for run in unneeded.flat_map(|run| self.bad.outside(run)) {
                let withheld = BlockGroup::lock(tx, group)?.give_back(tx, run)?;
                tx.space.release(run.len - withheld);
                tx.handle.freed(run);
            }
        }
        Ok(())
    }
}

#[inline(never)]
pub(super) fn run<H: Host>(host: &H, tail: &Tail) -> Step<H> {
    let (volume, geometry) = (host.volume(), host.volume().geometry());
    let _writable = host.keep_writable()?;
    // A discard or a zeroing could outlast the cut, and hit whatever has those blocks next.
    let _no_erasing = volume.allocator.erasing.lock();
    let (mut cut, share) = (Cut::new(host, tail)?, Share::of(volume)?);
    let (zones, overhead) = (
        system_zones::Draft::new(cut.remaining_system_zones(volume)?)?,
        volume.system_zones.blocks(),
    );
    let mut bitmaps = Vec::new();
    for group in cut.changed() {
        bitmaps.push(BlockGroup::lock(volume, group)?.into_bitmap())?;
    }
    // Nothing changes the tail or its tables any more, and the switch starts by emptying the journal.
    let leader = (geometry.superblock_location().0, Structure::Superblock);
    shape::switch(host, leader, cut.credits(), |tx| {
        cut.free_tables(tx)?;
        let (last, inodes) = (cut.last_group(), geometry.inode_count());

        tx.groups.truncate(geometry, tail.first_group.0);
        BlockGroup::lock(tx, last)?.resize(tx, &cut.shape.geometry)?;
        (tx.descriptor_blocks.lock()).truncate(geometry.desc_blocks() as usize);
        tx.system_zones.adopt(zones);
        tx.space
            .change_inodes(-i64::from(inodes - geometry.inode_count()));
        tx.refit_allocator(last)?;
        cut.shape.record(tx, share, overhead)
    })
}
