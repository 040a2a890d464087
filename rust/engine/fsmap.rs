// SPDX-License-Identifier: GPL-2.0

//! What each block of a volume is used for, as far as the groups can tell.

use core::ops::ControlFlow;

use super::alloc::block_group::BlockGroup;
use super::{Error, Result, Store, Volume};
use crate::ondisk::{bitmap, BlockRange, Group};
use crate::runtime::{sort_by, Vec};

/// What a run of blocks is used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Use {
    /// Nothing.
    Free,
    /// Some inode owns it, which may be the journal's.
    Owned,
    /// The superblock or a copy.
    Superblock,
    /// Group descriptors.
    Descriptors,
    /// Room for more group descriptors.
    ReservedDescriptors,
    /// Block bitmaps.
    BlockBitmap,
    /// Inode bitmaps.
    InodeBitmap,
    /// Inode tables.
    InodeTable,
}

/// Blocks, and what they are used for.
pub type Run = (BlockRange, Use);

/// Joins runs, and fills the gaps between them with [`Use::Owned`].
struct Joiner<F> {
    last: Run,
    visit: F,
}

impl<B, F: FnMut(Run) -> ControlFlow<B>> Joiner<F> {
    fn push(&mut self, (range, usage): Run) -> ControlFlow<B> {
        let (last, last_usage) = self.last;
        // Only a damaged bitmap makes runs overlap.
        let range = BlockRange::between(range.start.max(last.end()), range.end());
        if range.is_empty() {
            return ControlFlow::Continue(());
        }
        if usage == last_usage && range.start == last.end() {
            self.last.0.len += range.len;
            return ControlFlow::Continue(());
        }
        self.flush(range)?;
        self.last = (range, usage);
        ControlFlow::Continue(())
    }

    /// Shows all that comes before `next`.
    fn flush(&mut self, next: BlockRange) -> ControlFlow<B> {
        let gap = BlockRange::between(self.last.0.end(), next.start);
        let runs = [self.last, (gap, Use::Owned)].into_iter();
        runs.filter(|run| !run.0.is_empty())
            .try_for_each(&mut self.visit)
    }
}

impl<S: Store> Volume<S> {
    /// Shows `visit` the runs that make up `within`, in order, until it breaks. No lock is held
    /// while it runs.
    pub fn fsmap<B>(
        &self,
        within: BlockRange,
        visit: impl FnMut(Run) -> ControlFlow<B>,
    ) -> Result<ControlFlow<B>> {
        let fixed = self.fixed_runs(within)?;
        let mut fixed = fixed.iter().copied().peekable();
        let last = (BlockRange::new(within.start, 0), Use::Free);
        let mut joiner = Joiner { last, visit };
        for group in self.groups_of(within) {
            let free = self.free_runs(group, within)?;
            let flow = free.iter().try_for_each(|&free| {
                while let Some(run) = fixed.next_if(|run| run.0.start < free.start) {
                    joiner.push(run)?;
                }
                joiner.push((free, Use::Free))
            });
            if flow.is_break() {
                return Ok(flow);
            }
        }
        Ok(match fixed.try_for_each(|run| joiner.push(run)) {
            ControlFlow::Continue(()) => joiner.flush(BlockRange::new(within.end(), 0)),
            stopped => stopped,
        })
    }

    fn fixed_runs(&self, within: BlockRange) -> Result<Vec<Run>> {
        let geometry = self.geometry();
        let mut runs = Vec::<Run>::new();
        for (group, info) in geometry.groups().zip(self.groups.iter()) {
            let [superblock, descriptors, reserved] = geometry.base_parts(group);
            for (range, usage) in [
                (superblock, Use::Superblock),
                (descriptors, Use::Descriptors),
                (reserved, Use::ReservedDescriptors),
                (BlockRange::new(info.block_bitmap(), 1), Use::BlockBitmap),
                (BlockRange::new(info.inode_bitmap(), 1), Use::InodeBitmap),
                (info.inode_table(geometry), Use::InodeTable),
            ] {
                if let Some(range) = range.intersect(within) {
                    runs.push((range, usage))?;
                }
            }
        }
        sort_by(&mut runs, |one, other| one.0.cmp(&other.0));
        Ok(runs)
    }

    fn free_runs(&self, group: Group, within: BlockRange) -> Result<Vec<BlockRange>> {
        let (own, shift) = (
            self.geometry().group_range(group),
            self.geometry().cluster_bits(),
        );
        let block = |bit: u32| own.start.plus(u64::from(bit) << shift);
        let mut runs = Vec::new();
        let locked = match BlockGroup::lock(self, group) {
            Err(Error::NotFound) => return Ok(runs),
            locked => locked?,
        };
        locked.with_bitmap(|used| {
            bitmap::free_runs(used, 0, own.len.div_ceil(1 << shift) as u32)
                .map(|bits| BlockRange::between(block(bits.start), block(bits.end)))
                .filter_map(|run| run.intersect(within))
                .try_for_each(|run| runs.push(run))
        })?;
        Ok(runs)
    }
}
