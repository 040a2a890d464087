// SPDX-License-Identifier: GPL-2.0

//! One group's block bitmap, under its lock.

use core::ops::Range;

use super::busy::Busy;
use super::fences::{Fence, Fences, Reach};
use super::search::{first_fit, Found};
use crate::engine::buffer::Metadata;
use crate::engine::error::{Damage, Error, Result};
use crate::engine::volume::bitmaps::{BlockBitmap, MarkBlocks};
use crate::engine::volume::groups::{Descriptor, GroupInfo};
use crate::engine::{Store, Transaction, Volume};
use crate::ondisk::bitmap::{self, Union};
use crate::ondisk::{Block, BlockRange, Flaw, Geometry, Group, Structure};
use crate::runtime::atomic::Ordering::Relaxed;
use crate::runtime::{Arc, MutexGuard, Vec};

enum Bitmap<S: Store> {
    Stored(Metadata<S, BlockBitmap>),
    /// What an uninitialised group's bitmap would hold.
    Implied(Vec<u8>),
}

/// What a group's block lock guards in memory.
#[derive(Default)]
pub struct State {
    busy: Busy,
    /// The bits of the free blocks that the device is discarding.
    discarding: Range<u32>,
    /// The rules, if any touches the group.
    pub(super) fences: Option<Arc<Fences>>,
}

impl State {
    pub(super) fn end_discard(&mut self) {
        self.discarding = 0..0;
    }
}

/// One group's block bitmap, locked.
pub struct BlockGroup<'v, S: Store> {
    volume: &'v Volume<S>,
    group: Group,
    info: &'v GroupInfo,
    state: MutexGuard<'v, State>,
    descriptor: Descriptor<S>,
    bitmap: Bitmap<S>,
}

impl<'v, S: Store> BlockGroup<'v, S> {
    /// Locks `group` and reads its bitmap.
    pub fn lock(volume: &'v Volume<S>, group: Group) -> Result<Self> {
        let info = volume.group(group)?;
        let mut state = info.block_lock.lock();
        state
            .busy
            .expire(|commit| volume.store().is_committed(commit));
        let descriptor = volume.descriptor(group)?;
        let verifier = BlockBitmap {
            group,
            desc: descriptor.fields,
        };
        let bitmap = if verifier.desc.block_uninit {
            Bitmap::Implied(implied_bitmap(volume, verifier)?)
        } else {
            Bitmap::Stored(volume.read(info.block_bitmap(), verifier)?)
        };
        Ok(Self {
            volume,
            group,
            info,
            state,
            descriptor,
            bitmap,
        })
    }

    /// Locks a group, unless it is gone or its bitmap is bad. `found` is told if that is news.
    pub fn lock_if_sound(
        volume: &'v Volume<S>,
        group: Group,
        found: impl FnOnce(Damage),
    ) -> Result<Option<Self>> {
        let info = volume.group(group)?;
        if info.bad_block_bitmap.load(Relaxed) {
            return Ok(None);
        }
        let bitmap = (Structure::BlockBitmap, info.block_bitmap());
        match Self::lock(volume, group).map_err(|error| volume.unreadable(bitmap, error)) {
            Ok(locked) => Ok((!info.bad_block_bitmap.load(Relaxed)).then_some(locked)),
            Err(Error::Damaged(damage)) => {
                found(damage);
                volume.rules().set_blocks_aside(group);
                Ok(None)
            }
            Err(Error::NotFound) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Lets go of the lock, and keeps the bitmap in the cache.
    pub(in crate::engine) fn into_bitmap(self) -> impl Sized + use<S> {
        self.bitmap
    }

    /// Lets go of the bitmap, and keeps the lock.
    pub(super) fn into_state(self) -> MutexGuard<'v, State> {
        self.state
    }

    /// Whether a commit, or the end of a discard, would make more blocks usable.
    pub(super) fn has_busy(&self) -> bool {
        self.state.busy.bits().is_some() || !self.state.discarding.is_empty()
    }

    /// Keeps the allocator off `run` until [`State::end_discard`].
    pub(super) fn begin_discard(&mut self, run: BlockRange) {
        self.state.discarding = self.bits_of(run);
    }

    /// How many free blocks are inside `fence`, busy ones included.
    pub(super) fn count_free(&self, fence: &Fence) -> u32 {
        let parts = fence.inside(self.range()).map(|part| self.bits_of(part));
        self.with_bitmap(|used| {
            parts
                .map(|bits| bitmap::count_zeros(used, bits.start, bits.end))
                .sum()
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
    pub fn find(&self, within: BlockRange, fit: u32, want: u32, reach: Reach) -> BlockRange {
        let fences = self.state.fences.as_ref();
        let found = match fences.and_then(|fences| fences.beyond(reach)) {
            None => self.search(within, fit, want),
            Some(fence) => self.search_outside(fence, within, fit, want),
        };
        match found {
            Found::Fit(run) => self.blocks_of(run),
            Found::Longest(run) => {
                if within.covers(self.range()) && !self.has_busy() {
                    self.info.longest_run.store(run.len() as u32, Relaxed);
                }
                self.blocks_of(run)
            }
        }
    }

    fn search(&self, within: BlockRange, fit: u32, want: u32) -> Found {
        let search = |bits| {
            self.with_bitmap(|used| match self.state.busy.bits() {
                Some(busy) => first_fit(&Union(used, busy), bits, fit, want),
                None => first_fit(used, bits, fit, want),
            })
        };
        let (bits, skipped) = (self.bits_of(within), &self.state.discarding);
        if skipped.is_empty() {
            return search(bits);
        }
        let before = search(bits.start..bits.end.min(skipped.start).max(bits.start));
        before.or_else(|| search(bits.start.max(skipped.end).min(bits.end)..bits.end))
    }

    #[cold]
    fn search_outside(&self, fence: &Fence, within: BlockRange, fit: u32, want: u32) -> Found {
        let gaps = fence.outside(self.blocks_of(self.bits_of(within)));
        gaps.fold(Found::Longest(0..0), |found, gap| {
            found.or_else(|| self.search(gap, fit, want))
        })
    }

    /// The usable runs in `within`, in order.
    pub fn runs(
        &self,
        mut within: BlockRange,
        reach: Reach,
    ) -> impl Iterator<Item = BlockRange> + use<'_, 'v, S> {
        core::iter::from_fn(move || {
            let run = Some(self.find(within, 1, u32::MAX, reach)).filter(|run| !run.is_empty())?;
            within = BlockRange::between(run.end(), within.end());
            Some(run)
        })
    }

    /// Marks a run that [`BlockGroup::find`] gave as in use.
    pub(super) fn take(&mut self, tx: &Transaction<'_, S>, run: BlockRange) -> Result {
        // A bitmap that shows fixed metadata as free must not be believed.
        self.volume
            .check_owned(run)
            .map_err(|flaw| self.damaged(flaw))?;
        let bits = self.bits_of(run);
        let free = self.descriptor.fields.free_blocks;
        self.change(tx, free.saturating_sub(bits.len() as u32), bits, true, None)
    }

    /// Marks a run in this group as free, and as busy until `tx` is on the disk.
    ///
    /// Returns how many of its blocks are withheld.
    pub(in crate::engine) fn give_back(
        &mut self,
        tx: &Transaction<'_, S>,
        run: BlockRange,
    ) -> Result<u64> {
        let bits = self.bits_of(run);
        let free_already = self.with_bitmap(|used| bitmap::next_zero(used, bits.start, bits.end));
        if free_already.is_some() {
            return Err(self.damaged(Flaw::FreedTwice));
        }
        let size = self.volume.geometry().block_size();
        self.state.busy.add(tx.commit(), bits.clone(), size)?;
        tx.allocator.note_busy();
        tx.made_busy.set(tx.made_busy.get() + 1);
        self.info.longest_run.store(u32::MAX, Relaxed);
        let free = self.descriptor.fields.free_blocks + bits.len() as u32;
        self.change(tx, free, bits, false, None)?;
        let withheld = match &self.state.fences {
            _ if self.info.bad_block_bitmap.load(Relaxed) => run.len,
            Some(fences) => fences.mandatory.count(run),
            None => return Ok(0),
        };
        let total = self.info.withheld.load(Relaxed);
        (self.info.withheld).store(total.saturating_add(withheld as u32), Relaxed);
        Ok(withheld)
    }

    /// Makes this group end where the volume of the shape `resized` lets it, and adopts that shape.
    ///
    /// It is the last group of the smaller shape. What it loses is fixed metadata or withheld.
    pub(in crate::engine) fn resize(
        &mut self,
        tx: &Transaction<'_, S>,
        resized: &Geometry,
    ) -> Result {
        let (old, new) = (
            self.range().len as u32,
            resized.group_range(self.group).len as u32,
        );
        let free = self.descriptor.fields.free_blocks;
        if new > old {
            self.change(tx, free + (new - old), old..new, false, Some(resized))?;
            self.info.longest_run.store(u32::MAX, Relaxed);
            tx.space().release((new - old).into());
        } else {
            let lost = self.with_bitmap(|used| bitmap::count_zeros(used, new, old));
            if u64::from(old - new - lost) != tx.system_zones.count(self.blocks_of(new..old)) {
                return Err(self.damaged(Flaw::BitmapCount));
            }
            // This also writes out the bitmap, which e2fsck wants a last group to have.
            self.change(tx, free.saturating_sub(lost), new..old, true, Some(resized))?;
            let withheld = self.info.withheld.load(Relaxed);
            (self.info.withheld).store(withheld.saturating_sub(lost), Relaxed);
        }
        Ok(())
    }

    /// Writes out the bitmap of an uninitialised group.
    pub(super) fn initialise(&mut self, tx: &Transaction<'_, S>) -> Result {
        match self.bitmap {
            Bitmap::Stored(_) => Ok(()),
            Bitmap::Implied(_) => {
                self.change(tx, self.descriptor.fields.free_blocks, 0..0, true, None)
            }
        }
    }

    fn change(
        &mut self,
        tx: &Transaction<'_, S>,
        free: u32,
        bits: Range<u32>,
        used: bool,
        resized: Option<&Geometry>,
    ) -> Result {
        let verifier = BlockBitmap {
            group: self.group,
            desc: self.descriptor.fields,
        };
        let (mut block, initial) = match &self.bitmap {
            Bitmap::Stored(block) => (block.clone(), None),
            Bitmap::Implied(bytes) => (
                tx.get_create_access(self.info.block_bitmap(), verifier)?,
                Some(&**bytes),
            ),
        };
        let change = MarkBlocks {
            initial,
            bits,
            used,
            free,
            resized,
        };
        self.descriptor.mark_blocks(tx, &mut block, change)?;
        self.bitmap = Bitmap::Stored(block);
        self.info.free_blocks.store(free, Relaxed);
        self.info.block_uninit.store(false, Relaxed);
        Ok(())
    }

    fn damaged(&self, flaw: Flaw) -> Error {
        let block = self.info.block_bitmap();
        self.volume.damaged(Structure::BlockBitmap, block, flaw)
    }
}

/// In an uninitialised group, only fixed metadata is in use.
fn implied_bitmap<S: Store>(volume: &Volume<S>, verifier: BlockBitmap) -> Result<Vec<u8>> {
    let geometry = volume.geometry();
    let own = geometry.group_range(verifier.group);
    let cluster = 1 << geometry.cluster_bits();
    let mut bytes = Vec::filled(0, geometry.block_size())?;
    bitmap::init(&mut bytes, (own.len as u32).div_ceil(cluster));
    for zone in volume.system_zones.within(own) {
        let (from, to) = (zone.start.since(own.start), zone.end().since(own.start));
        bitmap::set_range(
            &mut bytes,
            from as u32 / cluster,
            (to as u32).div_ceil(cluster),
        );
    }
    verifier
        .verify_count(geometry, &bytes)
        .map_err(|flaw| volume.damaged(Structure::BlockBitmap, verifier.desc.block_bitmap, flaw))?;
    Ok(bytes)
}
