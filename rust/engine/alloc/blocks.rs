// SPDX-License-Identifier: GPL-2.0

//! Allocating and freeing blocks.

use super::block_group::BlockGroup;
use super::fences::Reach;
use crate::engine::store::Handle;
use crate::engine::volume::counters::Claim;
use crate::engine::{Credits, Error, Inode, Result, Store, Transaction, Volume};
use crate::ondisk::{Block, BlockRange, Group, Structure};
use crate::runtime::atomic::Ordering::Relaxed;

/// Journal credits for allocating or freeing blocks in one group: its bitmap and descriptor.
pub const GROUP_CREDITS: Credits = Credits::blocks(2);

/// How many flex groups are asked for a new preallocation before free space is used as it comes.
const NEARBY_FLEX_GROUPS: usize = 8;

/// How many bitmaps are read in search of one run before a file is split.
const PATIENCE: u32 = 128;

/// What freed blocks held.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contents {
    /// File data, which the journal never saw.
    Data,
    /// Metadata. Each block takes one revoke credit.
    Metadata,
}

/// A request for data blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AllocationRequest {
    /// How many are needed now. They are reserved already.
    pub need: u32,
    /// How long a preallocation to open if one is needed, these blocks included.
    pub want: u32,
    /// The block that would continue the file's previous extent.
    pub goal: Option<Block>,
    /// What is left of the preallocation that the last allocation came from.
    pub prealloc: BlockRange,
}

/// Blocks taken from the start of a free run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Allocation {
    /// The blocks, at least one.
    pub blocks: BlockRange,
    /// What is left of the preallocation for next time.
    pub prealloc: BlockRange,
}

/// One search for a run, which may try many places.
struct Search<'t, 'v, S: Store> {
    tx: &'t Transaction<'v, S>,
    need: u32,
    reach: Reach,
    /// The longest run seen that was too short.
    longest: BlockRange,
    bitmaps_read: u32,
}

impl<'t, 'v, S: Store> Search<'t, 'v, S> {
    fn new(tx: &'t Transaction<'v, S>, need: u32) -> Self {
        Self {
            tx,
            need,
            reach: Reach::Open,
            longest: BlockRange::default(),
            bitmaps_read: 0,
        }
    }

    /// Takes from the first run of `fit` blocks in `within`, leaving a preallocation of up to `want`.
    fn first_fit(&mut self, within: BlockRange, fit: u32, want: u32) -> Result<Option<Allocation>> {
        let geometry = self.tx.geometry();
        if within.len < fit.into() {
            return Ok(None);
        }
        let last = geometry.group_of(Block(within.end().0 - 1));
        for group in geometry.group_of(within.start).0..=last.0 {
            if let Some(allocation) = self.in_group(Group(group), within, fit, want)? {
                return Ok(Some(allocation));
            }
        }
        Ok(None)
    }

    /// Locks a group, and keeps out of one that is damaged.
    fn lock(&self, group: Group) -> Result<Option<BlockGroup<'t, S>>> {
        BlockGroup::lock_if_sound(self.tx, group, |damage| self.tx.passed_by.set(Some(damage)))
    }

    fn in_group(
        &mut self,
        group: Group,
        within: BlockRange,
        fit: u32,
        want: u32,
    ) -> Result<Option<Allocation>> {
        let Some(info) = self.tx.groups.get(group) else {
            return Ok(None);
        };
        let free = info.free_blocks.load(Relaxed);
        let at_most = match self.reach {
            Reach::Open => free.min(info.longest_run.load(Relaxed)),
            _ => free.saturating_sub(info.withheld.load(Relaxed)),
        };
        if at_most < fit {
            return Ok(None);
        }
        let Some(mut locked) = self.lock(group)? else {
            return Ok(None);
        };
        self.bitmaps_read += 1;
        let run = locked.find(within, fit, want.max(self.need), self.reach);
        if run.len < fit.into() {
            if run.len > self.longest.len {
                self.longest = run;
            }
            return Ok(None);
        }
        let blocks = BlockRange::new(run.start, run.len.min(self.need.into()));
        locked.take(self.tx, blocks)?;
        let prealloc = BlockRange::between(blocks.end(), run.end());
        Ok(Some(Allocation { blocks, prealloc }))
    }

    /// Opens a preallocation of `fit` to `want` blocks at the cursor of a flex group near `home`.
    fn at_cursor(&mut self, home: Group, fit: u32, want: u32) -> Result<Option<Allocation>> {
        let tx = self.tx;
        for flex_group in tx.allocator.flex_groups.from(home).take(NEARBY_FLEX_GROUPS) {
            let mut found = self.first_fit(flex_group.ahead(), fit, want)?;
            if found.is_none() && flex_group.rewind() {
                found = self.first_fit(flex_group.ahead(), fit, want)?;
            }
            if let Some(allocation) = found {
                flex_group.pass(allocation.prealloc);
                return Ok(found);
            }
        }
        Ok(None)
    }

    /// Takes the best that is left, and goes against advisory rules last.
    fn anywhere(&mut self, home: Group, fit: u32, want: u32) -> Result<Allocation> {
        let mut allocation = self.within_reach(home, fit, want)?;
        if allocation.is_none() && self.tx.allocator.rules.has_advisory.load(Relaxed) {
            self.reach = Reach::Advisory;
            allocation = self.within_reach(home, fit, want)?;
        }
        self.tx.starved.set(allocation.is_none());
        allocation.ok_or(Error::NoSpace)
    }

    /// Takes a run of `fit`, or ever shorter ones, and the metadata areas last.
    fn within_reach(&mut self, home: Group, mut fit: u32, want: u32) -> Result<Option<Allocation>> {
        let tx = self.tx;
        loop {
            (self.longest, self.bitmaps_read) = (BlockRange::default(), 0);
            for flex_group in tx.allocator.flex_groups.from(home) {
                if let Some(allocation) = self.first_fit(flex_group.data(), fit, want)? {
                    return Ok(Some(allocation));
                }
                if self.bitmaps_read > PATIENCE && fit > 1 {
                    break;
                }
            }
            if fit == 1 {
                break;
            }
            // Groups that were passed by may have a run longer than any that was seen.
            fit = (self.longest.len as u32).max(fit / 2).clamp(1, fit - 1);
        }
        let whole = BlockRange::new(Block(0), tx.geometry().block_count());
        self.first_fit(whole, 1, 1)
    }
}

impl<S: Store> Transaction<'_, S> {
    /// Allocates some of the data blocks that `inode` needs, and charges them to it.
    ///
    /// The reservation of the blocks granted is used up; that of the others stays.
    pub fn allocate_data(
        &self,
        inode: &mut Inode,
        request: AllocationRequest,
    ) -> Result<Allocation> {
        let allocation = self.place_data(self.geometry().group_of_ino(inode.ino), request)?;
        self.charge(inode, allocation.blocks.len);
        Ok(allocation)
    }

    /// Turns `blocks` that `inode` has reserved into blocks that it owns.
    fn charge(&self, inode: &mut Inode, blocks: u64) {
        inode.reservation.spend(blocks);
        inode.charge(self.geometry(), blocks);
    }

    /// Like [`Transaction::allocate_data`], for the first free blocks of `within`, up to `need`.
    pub(in crate::engine) fn allocate_within(
        &self,
        inode: &mut Inode,
        within: BlockRange,
        need: u32,
    ) -> Result<Option<BlockRange>> {
        let mut search = Search::new(self, need);
        search.reach = Reach::Advisory;
        let blocks = search
            .first_fit(within, 1, need)?
            .map(|allocation| allocation.blocks);
        self.charge(inode, blocks.map_or(0, |blocks| blocks.len));
        Ok(blocks)
    }

    fn place_data(&self, home: Group, request: AllocationRequest) -> Result<Allocation> {
        let AllocationRequest { need, prealloc, .. } = request;
        let mut search = Search::new(self, need);
        // No run crosses a group, so a large need settles for a good part of one.
        let long = (self.geometry().blocks_per_group() / 4).max(1);
        let (fit, want) = (need.clamp(1, long), request.want.max(need));

        let rest_of_prealloc = |allocation: Allocation| Allocation {
            prealloc: BlockRange::between(allocation.blocks.end(), prealloc.end()),
            ..allocation
        };
        if let Some(goal) = request.goal {
            // Continuing an extent is worth it for any length, but must start at the very block.
            if let Some(allocation) = self.continue_at(&mut search, goal)? {
                return Ok(match prealloc.contains(goal) {
                    true => rest_of_prealloc(allocation),
                    false => Allocation {
                        prealloc,
                        ..allocation
                    },
                });
            }
        }
        if let Some(allocation) = search.first_fit(prealloc, fit, need)? {
            return Ok(rest_of_prealloc(allocation));
        }
        self.discard_prealloc(prealloc);
        let roomy = want.min(long);
        if let Some(allocation) = search.at_cursor(home, roomy, want)? {
            return Ok(allocation);
        }
        if fit < roomy {
            if let Some(allocation) = search.at_cursor(home, fit, want)? {
                return Ok(allocation);
            }
        }
        search.anywhere(home, fit, want)
    }

    fn continue_at(
        &self,
        search: &mut Search<'_, '_, S>,
        goal: Block,
    ) -> Result<Option<Allocation>> {
        let group = self.geometry().group_of(goal);
        let flex_group = self.allocator.flex_groups.of(group);
        if !flex_group.is_some_and(|flex_group| flex_group.data().contains(goal)) {
            return Ok(None);
        }
        let Some(mut locked) = search.lock(group)? else {
            return Ok(None);
        };
        let wanted = BlockRange::new(goal, search.need.into());
        let blocks = locked.find(wanted, 1, search.need, Reach::Open);
        if blocks.is_empty() || blocks.start != goal {
            return Ok(None);
        }
        locked.take(self, blocks)?;
        let prealloc = BlockRange::default();
        Ok(Some(Allocation { blocks, prealloc }))
    }

    /// Allocates a directory block, extent node or xattr block for `inode`, and charges it.
    ///
    /// It goes in the metadata area of the inode's flex group: at `goal` or after it, if that is in a metadata area.
    pub fn allocate_metadata(
        &self,
        inode: &mut Inode,
        goal: Option<Block>,
        claim: Claim,
    ) -> Result<Block> {
        self.reserve(inode, 1, claim)?;
        (self.allocate_reserved(inode, goal)).inspect_err(|_| self.unreserve(inode, 1))
    }

    /// Like [`Transaction::allocate_metadata`], for a block that `inode` has reserved.
    pub(in crate::engine) fn allocate_reserved(
        &self,
        inode: &mut Inode,
        goal: Option<Block>,
    ) -> Result<Block> {
        let allocation = self.place_metadata(self.geometry().group_of_ino(inode.ino), goal)?;
        self.charge(inode, 1);
        Ok(allocation.blocks.start)
    }

    fn place_metadata(&self, home: Group, goal: Option<Block>) -> Result<Allocation> {
        let flex_groups = &self.allocator.flex_groups;
        let mut search = Search::new(self, 1);
        let after_goal = goal.and_then(|goal| {
            let area = flex_groups
                .of(self.geometry().group_of(goal))?
                .metadata_area();
            let rest = BlockRange::between(goal, area.end());
            area.contains(goal).then_some(rest)
        });
        let areas = flex_groups.from(home).take(NEARBY_FLEX_GROUPS);
        for within in after_goal
            .into_iter()
            .chain(areas.map(|flex_group| flex_group.metadata_area()))
        {
            if let Some(allocation) = search.first_fit(within, 1, 1)? {
                return Ok(allocation);
            }
        }
        search.anywhere(home, 1, 1)
    }

    /// Frees blocks that `inode` no longer points to, and takes them off its count.
    pub fn free_blocks(&self, inode: &mut Inode, range: BlockRange, held: Contents) -> Result {
        let withheld = self.give_back(inode, range, held)?;
        self.space.release(range.len - withheld);
        Ok(())
    }

    /// Like [`Transaction::free_blocks`], but the blocks stay reserved for `inode`.
    pub fn unallocate(&self, inode: &mut Inode, range: BlockRange, held: Contents) -> Result {
        let withheld = self.give_back(inode, range, held)?;
        self.space.withhold(withheld);
        inode.reservation.restore(range.len);
        Ok(())
    }

    /// Frees `range` in the bitmaps, and returns how many of its blocks do not become available.
    ///
    /// Those of a group whose bitmap is damaged or unreadable stay in use, for e2fsck to free.
    fn give_back(&self, inode: &mut Inode, range: BlockRange, held: Contents) -> Result<u64> {
        let geometry = self.geometry();
        self.check_owned(range)
            .map_err(|flaw| self.damaged(Structure::BlockBitmap, range.start, flaw))?;
        let (mut rest, mut withheld) = (range, 0);
        while let Some(part) = geometry
            .group_range(geometry.group_of(rest.start))
            .intersect(rest)
        {
            let group = geometry.group_of(part.start);
            withheld += match BlockGroup::lock_if_sound(self, group, drop)? {
                Some(mut locked) => locked.give_back(self, part)?,
                None => self.note_leak().map(|()| part.len)?,
            };
            if let Some(flex_group) = self.allocator.flex_groups.of(group) {
                flex_group.note_freed(part.len);
            }
            rest = BlockRange::between(part.end(), rest.end());
        }
        if held == Contents::Metadata {
            range.blocks().try_for_each(|block| self.revoke(block))?;
        }
        self.handle.freed(range);
        inode.refund(geometry, range.len);
        Ok(withheld)
    }
}

impl<S: Store> Volume<S> {
    /// Lets others have what is left of a preallocation.
    pub fn discard_prealloc(&self, prealloc: BlockRange) {
        let group = self.geometry().group_of(prealloc.start);
        if let Some(flex_group) = self.allocator.flex_groups.of(group) {
            flex_group.take_back(prealloc);
        }
    }
}
