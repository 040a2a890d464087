// SPDX-License-Identifier: GPL-2.0

//! One group's block bitmap, under its lock.

use core::num::NonZeroU32;
use core::ops::Range;

use super::busy::Busy;
use super::fences::{Fence, Reach};
use super::group_lock::GroupLock;
use super::index::Part;
use super::search::{around, first_fit, joined_len, Found};
use crate::engine::buffer::Metadata;
use crate::engine::error::{Damage, Error, Result};
use crate::engine::volume::bitmaps::{BlockBitmap, MarkBlocks};
use crate::engine::volume::groups::Descriptor;
use crate::engine::{Store, Transaction, Volume};
use crate::ondisk::bitmap::{self, Union};
use crate::ondisk::{BlockRange, Flaw, Geometry, Group, Structure};
use crate::runtime::atomic::Ordering::Relaxed;
use crate::runtime::{boxed, Boxed, Vec};

enum Bitmap<S: Store> {
    Stored(Metadata<S, BlockBitmap>),
    /// What an uninitialised group's bitmap would hold.
    Implied(Vec<u8>),
}

/// What has been read of a group. It is on the heap since every search returns it, each with copies
/// on the stack, and searches are the deepest calls that there are.
struct Blocks<S: Store> {
    descriptor: Descriptor<S>,
    bitmap: Bitmap<S>,
}

/// One group's block bitmap, locked.
pub struct BlockGroup<'v, S: Store> {
    lock: GroupLock<'v, S>,
    blocks: Boxed<Blocks<S>>,
}

impl<'v, S: Store> BlockGroup<'v, S> {
    /// Locks `group` and reads its bitmap.
    #[inline(never)]
    pub fn lock(volume: &'v Volume<S>, group: Group) -> Result<Self> {
        let lock = GroupLock::new(volume, group)?;
        let descriptor = volume.descriptor(group)?;
        let verifier = BlockBitmap {
            group,
            desc: descriptor.fields,
        };
        let bitmap = if verifier.desc.block_uninit {
            Bitmap::Implied(implied_bitmap(volume, verifier)?)
        } else {
            Bitmap::Stored(volume.read(lock.info.block_bitmap(), verifier)?)
        };
        let blocks = boxed(Blocks { descriptor, bitmap })?;
        Ok(Self { lock, blocks })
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
        self.blocks
    }

    /// Lets go of the bitmap, and keeps the lock.
    pub(super) fn into_lock(self) -> GroupLock<'v, S> {
        self.lock
    }

    /// Whether a commit, or the end of a discard, would make more blocks usable.
    pub(super) fn has_busy(&self) -> bool {
        self.lock.state.busy.is_some() || !self.lock.state.discarding.is_empty()
    }

    /// Keeps the allocator off `run` while it is discarded.
    pub(super) fn begin_discard(&mut self, run: BlockRange) {
        self.lock.state.discarding = self.lock.bits_of(run);
    }

    /// How many free blocks are inside `fence`, busy ones included.
    pub(super) fn count_free(&self, fence: &Fence) -> u32 {
        let parts = fence
            .inside(self.range())
            .map(|part| self.lock.bits_of(part));
        self.with_bitmap(|used| {
            parts
                .map(|bits| bitmap::count_zeros(used, bits.start, bits.end))
                .sum()
        })
    }

    /// Lends out the bitmap, under the rule of [`Buffer::bytes`](crate::engine::store::Buffer).
    pub fn with_bitmap<T>(&self, read: impl FnOnce(&[u8]) -> T) -> T {
        match &self.blocks.bitmap {
            Bitmap::Stored(block) => read(&block.bytes()),
            Bitmap::Implied(bytes) => read(bytes),
        }
    }

    /// The group's blocks.
    pub(super) fn range(&self) -> BlockRange {
        self.lock.range()
    }

    /// The first usable run of at least `fit` blocks in `within`, cut to `want`; or else the
    /// longest there is, which may be empty.
    pub fn find(&self, within: BlockRange, fit: u32, want: u32, reach: Reach) -> BlockRange {
        let fences = self.lock.state.fences.as_ref();
        let found = match fences.and_then(|fences| fences.beyond(reach)) {
            None => self.search(within, fit, want),
            Some(fence) => self.search_outside(fence, within, fit, want),
        };
        let (Found::Fit(run) | Found::Longest(run)) = found;
        self.lock.blocks_of(run)
    }

    fn search(&self, within: BlockRange, fit: u32, want: u32) -> Found {
        let (state, bits) = (&self.lock.state, self.lock.bits_of(within));
        let (busy, discarding) = (state.busy.as_deref(), &state.discarding);
        self.with_bitmap(|used| {
            let in_bitmap = |bits| match busy.and_then(Busy::bits) {
                Some(busy) => first_fit(&Union(used, busy), bits, fit, want),
                None => first_fit(used, bits, fit, want),
            };
            let listed = || busy.into_iter().flat_map(Busy::runs);
            let skipped = (!discarding.is_empty()).then(|| discarding.clone());
            around(bits, skipped, |bits| around(bits, listed(), in_bitmap))
        })
    }

    #[cold]
    fn search_outside(&self, fence: &Fence, within: BlockRange, fit: u32, want: u32) -> Found {
        let gaps = fence.outside(self.lock.blocks_of(self.lock.bits_of(within)));
        gaps.fold(Found::Longest(0..0), |found, gap| {
            found.or_else(|| self.search(gap, fit, want))
        })
    }

    /// Tells the index the longest run in each part, unless it knows them.
    pub(super) fn survey(&mut self) {
        if self.lock.info.is_surveyed.load(Relaxed) {
            return;
        }
        let longest = |blocks| self.find(blocks, u32::MAX, u32::MAX, Reach::Open).len as u32;
        let [ahead, data, metadata] = Part::ALL.map(|part| self.lock.part(part));
        let in_data = longest(data);
        let in_ahead = if ahead == data {
            in_data
        } else {
            longest(ahead)
        };
        let lengths = [in_ahead, in_data, longest(metadata)];
        self.lock.set_survey(Some(lengths));
        self.lock.note_search();
    }

    /// The first run of `fit` blocks in `part` that is clear of the rules, cut to `want`.
    ///
    /// If there is none, the index knows that afterwards. A run behind the cursor moves that back.
    pub(super) fn find_in(&mut self, part: Part, fit: u32, want: u32) -> Option<BlockRange> {
        self.survey();
        let (info, whole) = (self.lock.info, self.lock.part(part));
        if info.longest(part).load(Relaxed) < fit {
            return None;
        }
        let bits = self.lock.bits_of(whole);
        let resume = self
            .lock
            .state
            .resume
            .map(|(from, len)| (from, len.get()))
            .filter(|&(from, len)| part == Part::Ahead && len <= fit && bits.contains(&from));
        let (from, too_short) = resume.map_or((bits.start, 0), |(from, len)| (from, len - 1));
        let run = self.find(self.lock.blocks_of(from..bits.end), fit, want, Reach::Open);
        if run.len >= fit.into() {
            let start = self.lock.bits_of(run).start;
            match part {
                Part::Ahead => {
                    self.lock.state.resume = NonZeroU32::new(fit).map(|fit| (start, fit))
                }
                Part::Data => self.lock.rewind(start),
                Part::Metadata => {}
            }
            return Some(run);
        }
        let longest = too_short.max(run.len as u32);
        for covered in Part::ALL
            .into_iter()
            .filter(|&it| whole.covers(self.lock.part(it)))
        {
            info.longest(covered).fetch_min(longest, Relaxed);
        }
        info.longest(part).store(longest, Relaxed);
        self.lock.state.resume = None;
        self.lock.note_search();
        None
    }

    /// Whether `blocks` are for file data, and in nobody's preallocation.
    pub(super) fn is_ahead(&self, blocks: BlockRange) -> bool {
        self.lock.part(Part::Ahead).covers(blocks)
    }

    /// Moves the group's cursor past a new preallocation.
    pub(super) fn pass(&mut self, prealloc: BlockRange) {
        self.lock.pass(prealloc);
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
        self.lock
            .volume
            .check_owned(run)
            .map_err(|flaw| self.damaged(flaw))?;
        let bits = self.lock.bits_of(run);
        let free = self.blocks.descriptor.fields.free_blocks;
        self.change(tx, free.saturating_sub(bits.len() as u32), bits, true, None)?;
        // That was probably the longest run, and it pays for a look at the others.
        if run.len >= self.range().len / 8 {
            self.lock.set_survey(None);
            self.survey();
        }
        Ok(())
    }

    /// Marks a run in this group as free, and as busy until `tx` is on the disk.
    ///
    /// Returns how many of its blocks are withheld.
    pub(in crate::engine) fn give_back(
        &mut self,
        tx: &Transaction<'_, S>,
        run: BlockRange,
    ) -> Result<u64> {
        let bits = self.lock.bits_of(run);
        let free_already = self.with_bitmap(|used| bitmap::next_zero(used, bits.start, bits.end));
        if free_already.is_some() {
            return Err(self.damaged(Flaw::FreedTwice));
        }
        let joined = self.with_bitmap(|used| joined_len(used, bits.clone()));
        self.lock.make_busy(tx.commit(), bits.clone(), joined)?;
        tx.allocator.note_busy();
        tx.made_busy.set(tx.made_busy.get() + 1);
        let free = self.blocks.descriptor.fields.free_blocks + bits.len() as u32;
        self.change(tx, free, bits, false, None)?;
        let withheld = match &self.lock.state.fences {
            _ if self.lock.info.bad_block_bitmap.load(Relaxed) => run.len,
            Some(fences) => fences.mandatory.count(run),
            None => return Ok(0),
        };
        let total = self.lock.info.withheld.load(Relaxed);
        (self.lock.info.withheld).store(total.saturating_add(withheld as u32), Relaxed);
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
            resized.group_range(self.lock.group).len as u32,
        );
        let free = self.blocks.descriptor.fields.free_blocks;
        if new > old {
            self.change(tx, free + (new - old), old..new, false, Some(resized))?;
            match self.lock.info.bad_block_bitmap.load(Relaxed) {
                true => _ = self.lock.info.withheld.fetch_add(new - old, Relaxed),
                false => tx.space().release((new - old).into()),
            }
        } else {
            let lost = self.with_bitmap(|used| bitmap::count_zeros(used, new, old));
            if u64::from(old - new - lost) != tx.system_zones.count(self.lock.blocks_of(new..old)) {
                return Err(self.damaged(Flaw::BitmapCount));
            }
            // This also writes out the bitmap, which e2fsck wants a last group to have.
            self.change(tx, free.saturating_sub(lost), new..old, true, Some(resized))?;
            let withheld = self.lock.info.withheld.load(Relaxed);
            (self.lock.info.withheld).store(withheld.saturating_sub(lost), Relaxed);
        }
        Ok(())
    }

    /// Writes out the bitmap of an uninitialised group.
    pub(in crate::engine) fn initialise(&mut self, tx: &Transaction<'_, S>) -> Result {
        match self.blocks.bitmap {
            Bitmap::Stored(_) => Ok(()),
            Bitmap::Implied(_) => self.change(
                tx,
                self.blocks.descriptor.fields.free_blocks,
                0..0,
                true,
                None,
            ),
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
            group: self.lock.group,
            desc: self.blocks.descriptor.fields,
        };
        let Blocks { descriptor, bitmap } = &mut *self.blocks;
        let (mut block, initial) = match &*bitmap {
            Bitmap::Stored(block) => (block.clone(), None),
            Bitmap::Implied(bytes) => (
                tx.get_create_access(self.lock.info.block_bitmap(), verifier)?,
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
        descriptor.mark_blocks(tx, &mut block, change)?;
        *bitmap = Bitmap::Stored(block);
        self.lock.info.free_blocks.store(free, Relaxed);
        self.lock.info.block_uninit.store(false, Relaxed);
        Ok(())
    }

    fn damaged(&self, flaw: Flaw) -> Error {
        let block = self.lock.info.block_bitmap();
        self.lock
            .volume
            .damaged(Structure::BlockBitmap, block, flaw)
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
