// SPDX-License-Identifier: GPL-2.0

//! What a group's block lock guards in memory: busy blocks, rules, the cursor and the longest runs.
//!
//! A cursor moves through each group and hands out preallocations. Nothing else records one: it stays
//! free for its owner because the cursor has passed it.

use core::num::NonZeroU32;
use core::ops::Range;

use super::busy::{Busy, Freed};
use super::fences::Fences;
use super::index::{Key, Part};
use crate::engine::store::Commit;
use crate::engine::volume::groups::GroupInfo;
use crate::engine::{Result, Store, Volume};
use crate::ondisk::{BlockRange, Group};
use crate::runtime::atomic::Ordering::Relaxed;
use crate::runtime::{boxed, Arc, Boxed, MutexGuard};

/// The share of a group that must have been freed for its cursor to start over.
const REWIND_SHARE: u32 = 8;

/// What a group's block lock guards. Positions are bits of its bitmap.
///
/// With the kernel's mutex it just fits in 64 bytes, and a volume of 20 TiB has 163,840 of them.
#[derive(Default)]
pub struct State {
    pub(super) busy: Option<Boxed<Busy>>,
    /// The free blocks that the device is discarding.
    pub(super) discarding: Range<u32>,
    /// The rules, if any touches the group.
    pub(super) fences: Option<Arc<Fences>>,
    cursor: u32,
    /// Blocks freed since the cursor last started over.
    freed: u32,
    /// Where the last search ahead of the cursor ended, and a length that no run before there has.
    pub(super) resume: Option<(u32, NonZeroU32)>,
}

/// One group's block lock, held.
pub(super) struct GroupLock<'v, S: Store> {
    pub(super) volume: &'v Volume<S>,
    pub(super) group: Group,
    pub(super) info: &'v GroupInfo,
    pub(super) state: MutexGuard<'v, State>,
}

impl<'v, S: Store> GroupLock<'v, S> {
    /// Locks `group`, and lets go of its busy blocks whose commit is on the disk.
    pub(super) fn new(volume: &'v Volume<S>, group: Group) -> Result<Self> {
        let info = volume.group(group)?;
        let mut locked = Self {
            volume,
            group,
            info,
            state: info.block_lock.lock(),
        };
        let is_committed = |commit| volume.store().is_committed(commit);
        if let Some(freed) = (locked.state.busy.as_mut()).and_then(|it| it.expire(is_committed)) {
            locked.release(freed);
        }
        Ok(locked)
    }

    /// The first commit that busy blocks wait for.
    pub(super) fn awaited(&self) -> Option<Commit> {
        self.state.busy.as_ref()?.oldest()
    }

    /// Notes that `commit` frees `bits`, as part of a free run of at most `longest`.
    pub(super) fn make_busy(&mut self, commit: Commit, bits: Range<u32>, longest: u32) -> Result {
        let busy = match self.state.busy.take() {
            Some(busy) => busy,
            None => boxed(Busy::default())?,
        };
        let size = self.volume.geometry().block_size();
        let added = self
            .state
            .busy
            .insert(busy)
            .add(commit, bits, longest, size);
        if !self.info.has_busy.swap(true, Relaxed) {
            self.volume.index().raise(self.group, &[Key::Busy]);
        }
        self.volume.allocator.awaited.note(commit);
        added
    }

    fn release(&mut self, freed: Freed) {
        if self.awaited().is_none() {
            self.state.busy = None;
            self.info.has_busy.store(false, Relaxed);
        }
        self.state.freed = self.state.freed.saturating_add(freed.blocks);
        self.allow_runs_of(freed.longest);
        // That promises more than the unused ends of other files' preallocations.
        if self.state.freed > self.range().len as u32 / REWIND_SHARE {
            self.rewind(0);
        }
    }

    /// Notes that blocks have become usable, in runs of at most `len`.
    pub(super) fn allow_runs_of(&mut self, len: u32) {
        self.state.resume = None;
        if self.info.is_surveyed.load(Relaxed) {
            for part in Part::ALL {
                (self.info.longest(part)).fetch_max(len.min(self.part(part).len as u32), Relaxed);
            }
        }
        self.volume.index().raise(self.group, &Key::BLOCKS);
    }

    /// Records the longest run of each part, or with `None` that the group needs a new survey.
    pub(super) fn set_survey(&mut self, longest: Option<[u32; 3]>) {
        for (part, len) in Part::ALL.into_iter().zip(longest.unwrap_or_default()) {
            self.info.longest(part).store(len, Relaxed);
        }
        self.info.is_surveyed.store(longest.is_some(), Relaxed);
        self.allow_runs_of(0);
    }

    /// Notes that a search has measured the runs, and may have missed blocks being discarded.
    pub(super) fn note_search(&self) {
        if !self.state.discarding.is_empty() {
            self.info.missed_discard.store(true, Relaxed);
        }
    }

    /// The group's blocks.
    pub(super) fn range(&self) -> BlockRange {
        self.volume.geometry().group_range(self.group)
    }

    /// The blocks of one part of the group.
    pub(super) fn part(&self, part: Part) -> BlockRange {
        let own = self.range();
        let flex_group = self.volume.allocator.flex_group_of(self.group);
        let data = flex_group.map_or(own.start, |it| it.data().start.max(own.start));
        let (start, end) = match part {
            Part::Ahead => (
                data.max(own.start.plus(self.state.cursor.into())),
                own.end(),
            ),
            Part::Data => (data, own.end()),
            Part::Metadata => (own.start, data.min(own.end())),
        };
        BlockRange::between(start.min(end), end)
    }

    /// The bits of the blocks of `range` that are in this group.
    pub(super) fn bits_of(&self, range: BlockRange) -> Range<u32> {
        let own = self.range();
        let Some(shared) = own.intersect(range) else {
            return 0..0;
        };
        shared.start.since(own.start) as u32..shared.end().since(own.start) as u32
    }

    /// The blocks of `bits`.
    pub(super) fn blocks_of(&self, bits: Range<u32>) -> BlockRange {
        BlockRange::new(
            self.range().start.plus(bits.start.into()),
            bits.len() as u64,
        )
    }

    /// Moves the cursor back to `bit`, which may bare other files' preallocations.
    pub(super) fn rewind(&mut self, bit: u32) {
        if bit < self.state.cursor {
            (self.state.cursor, self.state.resume) = (bit, None);
            let longest = self.info.longest(Part::Data).load(Relaxed);
            self.info.longest(Part::Ahead).store(longest, Relaxed);
            (self.volume.index()).raise(self.group, &[Key::Run(Part::Ahead)]);
        }
        if bit == 0 {
            self.state.freed = 0;
        }
    }

    /// Moves the cursor past a new preallocation.
    pub(super) fn pass(&mut self, prealloc: BlockRange) {
        self.state.cursor = self.state.cursor.max(self.bits_of(prealloc).end);
    }
}

impl<S: Store> Volume<S> {
    /// Lets others have what is left of a preallocation, if it is the last in its group.
    ///
    /// The caller holds no group's lock.
    pub fn discard_prealloc(&self, prealloc: BlockRange) {
        if prealloc.is_empty() || !self.geometry().is_valid_range(prealloc) {
            return;
        }
        if let Ok(mut locked) = GroupLock::new(self, self.geometry().group_of(prealloc.start)) {
            let bits = locked.bits_of(prealloc);
            if locked.state.cursor == bits.end {
                locked.rewind(bits.start);
            }
        }
    }
}
