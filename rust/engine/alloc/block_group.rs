// SPDX-License-Identifier: GPL-2.0

//! One group's block bitmap, under its lock.

use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use super::busy::Busy;
use super::search::{first_fit, Found};
use crate::engine::error::Result;
use crate::engine::groups::{Descriptor, GroupInfo};
use crate::engine::metadata::{Layout, Metadata};
use crate::engine::{Store, Transaction, Volume};
use crate::ondisk::bitmap::{self, Union};
use crate::ondisk::group::GroupDesc;
use crate::ondisk::{Block, BlockRange, Flaw, Geometry, Group, Structure};
use crate::runtime::{MutexGuard, Vec};

/// A block bitmap. Its checksum is in the descriptor, which [`BlockGroup`] keeps in step.
#[derive(Clone, Copy)]
struct BlockBitmap {
    group: Group,
    desc: GroupDesc,
}

impl Layout for BlockBitmap {
    fn structure(&self) -> Structure {
        Structure::BlockBitmap
    }

    fn identity(&self) -> u32 {
        self.group.0
    }

    fn verify(&self, geometry: &Geometry, bytes: &[u8]) -> core::result::Result<(), Flaw> {
        self.desc.verify_block_bitmap(geometry, bytes)?;
        self.verify_count(geometry, bytes)
    }

    fn seal(&self, _: &Geometry, _: &mut [u8]) {}
}

impl BlockBitmap {
    fn verify_count(&self, geometry: &Geometry, bytes: &[u8]) -> core::result::Result<(), Flaw> {
        let blocks = geometry.group_range(self.group).len as u32;
        let clusters = blocks.div_ceil(1 << geometry.cluster_bits());
        let agrees = bitmap::count_zeros(bytes, 0, clusters) == self.desc.free_blocks;
        agrees.then_some(()).ok_or(Flaw::BitmapCount)
    }
}

enum Bitmap<S: Store> {
    Stored(Metadata<S, BlockBitmap>),
    /// What an uninitialised group's bitmap would hold.
    Implied(Vec<u8>),
}

/// One group's block bitmap, locked.
pub struct BlockGroup<'v, S: Store> {
    volume: &'v Volume<S>,
    group: Group,
    info: &'v GroupInfo,
    busy: MutexGuard<'v, Busy>,
    descriptor: Descriptor<S>,
    bitmap: Bitmap<S>,
}

impl<'v, S: Store> BlockGroup<'v, S> {
    /// Locks `group` and reads its bitmap.
    pub fn lock(volume: &'v Volume<S>, group: Group) -> Result<Self> {
        let info = volume.group(group)?;
        let mut busy = info.block_lock.lock();
        busy.expire(|commit| volume.store().is_committed(commit));
        let descriptor = volume.descriptor(group)?;
        let layout = BlockBitmap {
            group,
            desc: descriptor.fields,
        };
        let bitmap = if layout.desc.block_uninit {
            Bitmap::Implied(implied_bitmap(volume, layout)?)
        } else {
            Bitmap::Stored(volume.read(info.block_bitmap, layout)?)
        };
        Ok(Self {
            volume,
            group,
            info,
            busy,
            descriptor,
            bitmap,
        })
    }

    /// Lends out the bitmap, under the rule of [`Buffer::bytes`](crate::engine::store::Buffer).
    pub fn with_bitmap<T>(&self, read: impl FnOnce(&[u8]) -> T) -> T {
        match &self.bitmap {
            Bitmap::Stored(block) => read(&block.bytes()),
            Bitmap::Implied(bytes) => read(bytes),
        }
    }

    fn range(&self) -> BlockRange {
        self.volume.geometry().group_range(self.group)
    }

    /// The bits of the blocks of `range` that are in this group.
    fn bits_of(&self, range: BlockRange) -> Range<u32> {
        let own = self.range();
        let Some(shared) = own.intersect(range) else {
            return 0..0;
        };
        shared.start.since(own.start) as u32..shared.end().since(own.start) as u32
    }

    fn blocks_of(&self, bits: Range<u32>) -> BlockRange {
        let start: Block = self.range().start.plus(bits.start.into());
        BlockRange::new(start, bits.len() as u64)
    }

    /// The first usable run of at least `fit` blocks in `within`, cut to `want`; or else the
    /// longest there is, which may be empty.
    pub fn find(&self, within: BlockRange, fit: u32, want: u32) -> BlockRange {
        let bits = self.bits_of(within);
        let found = self.with_bitmap(|used| match self.busy.bits() {
            Some(busy) => first_fit(&Union(used, busy), bits, fit, want),
            None => first_fit(used, bits, fit, want),
        });
        match found {
            Found::Fit(run) => self.blocks_of(run),
            Found::Longest(run) => {
                if within.covers(self.range()) && self.busy.bits().is_none() {
                    self.info.longest_run.store(run.len() as u32, Relaxed);
                }
                self.blocks_of(run)
            }
        }
    }

    /// Marks a run that [`BlockGroup::find`] gave as in use.
    pub(super) fn take(&mut self, tx: &Transaction<'_, S>, run: BlockRange) -> Result {
        // A bitmap that shows fixed metadata as free must not be believed.
        self.volume
            .check_owned(run)
            .map_err(|flaw| self.damaged(flaw))?;
        let bits = self.bits_of(run);
        let free = self.descriptor.fields.free_blocks;
        self.change(tx, free.saturating_sub(bits.len() as u32), bits, true)
    }

    /// Marks a run in this group as free, and as busy until `tx` is on the disk.
    pub(super) fn give_back(&mut self, tx: &Transaction<'_, S>, run: BlockRange) -> Result {
        let bits = self.bits_of(run);
        let free_already = self.with_bitmap(|used| bitmap::next_zero(used, bits.start, bits.end));
        if free_already.is_some() {
            return Err(self.damaged(Flaw::FreedTwice));
        }
        let size = self.volume.geometry().block_size();
        self.busy.add(tx.commit(), bits.clone(), size)?;
        self.info.longest_run.store(u32::MAX, Relaxed);
        let free = self.descriptor.fields.free_blocks + bits.len() as u32;
        self.change(tx, free, bits, false)
    }

    /// Writes out the bitmap of an uninitialised group.
    pub(super) fn initialise(&mut self, tx: &Transaction<'_, S>) -> Result {
        match self.bitmap {
            Bitmap::Stored(_) => Ok(()),
            Bitmap::Implied(_) => self.change(tx, self.descriptor.fields.free_blocks, 0..0, true),
        }
    }

    fn change(
        &mut self,
        tx: &Transaction<'_, S>,
        free: u32,
        bits: Range<u32>,
        used: bool,
    ) -> Result {
        let mut desc = self.descriptor.fields;
        let block = match &self.bitmap {
            Bitmap::Stored(block) => block.clone(),
            Bitmap::Implied(implied) => {
                let group = self.group;
                let block = tx.blank(self.info.block_bitmap, BlockBitmap { group, desc })?;
                tx.edit(&block)?.copy_from_slice(implied);
                desc.seal_block_bitmap(tx.geometry(), implied);
                block
            }
        };
        desc.mark_blocks(tx.geometry(), &mut tx.edit(&block)?, bits, used);
        self.bitmap = Bitmap::Stored(block);
        self.info.free_blocks.store(free, Relaxed);
        self.info.block_uninit.store(false, Relaxed);
        self.descriptor.update(tx, |fields| {
            fields.free_blocks = free;
            fields.block_uninit = false;
            fields.block_bitmap_csum = desc.block_bitmap_csum;
        })
    }

    fn damaged(&self, flaw: Flaw) -> crate::engine::Error {
        let block = self.info.block_bitmap;
        self.volume.damaged(Structure::BlockBitmap, block, flaw)
    }
}

/// In an uninitialised group, only fixed metadata is in use.
fn implied_bitmap<S: Store>(volume: &Volume<S>, layout: BlockBitmap) -> Result<Vec<u8>> {
    let geometry = volume.geometry();
    let own = geometry.group_range(layout.group);
    let cluster = 1 << geometry.cluster_bits();
    let mut bytes = Vec::filled(0, geometry.block_size())?;
    bitmap::init(&mut bytes, (own.len as u32).div_ceil(cluster));
    for zone in volume.zones.within(own) {
        let (from, to) = (zone.start.since(own.start), zone.end().since(own.start));
        bitmap::set_range(
            &mut bytes,
            from as u32 / cluster,
            (to as u32).div_ceil(cluster),
        );
    }
    layout
        .verify_count(geometry, &bytes)
        .map_err(|flaw| volume.damaged(Structure::BlockBitmap, layout.desc.block_bitmap, flaw))?;
    Ok(bytes)
}
