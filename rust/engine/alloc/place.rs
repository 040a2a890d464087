// SPDX-License-Identifier: GPL-2.0

//! Where new blocks go: the order in which places are tried.
//!
//! File data takes the first of these that there is:
//!
//! 1. the blocks that continue the file, the rest of its preallocation, or for a small file the
//!    run that the last ones went to, or a new such run;
//! 2. the nearest run that holds a new preallocation too, from the inode's flex group onward;
//! 3. a shorter run that holds the data;
//! 4. such a run in another file's preallocation, or else at the end of a metadata area;
//! 5. nearly the longest run that is known, so that the file has few extents;
//! 6. a block under an advisory rule.

use super::blocks::{Allocation, AllocationRequest};
use super::fences::Reach;
use super::finder::{Finder, Run};
use super::index::{Key, Part};
use crate::engine::{Error, Result, Store, Transaction};
use crate::ondisk::{Block, BlockRange, Group};
use crate::runtime::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

/// How many flex groups' metadata areas are tried before metadata goes among file data.
const NEARBY_AREAS: usize = 8;

/// The free run that a flex group needs for a new directory to go there.
const DIRECTORY_ROOM_KIB: u32 = 256;

/// With less than this part of the volume free, small files fill holes and leave long runs to large ones.
const ROOMY_SHARE: u64 = 5;

/// Where the last small files went. Races on it cost at most a request.
#[derive(Default)]
pub(in crate::engine) struct LastPlaced {
    /// Their directory.
    pub(in crate::engine) dir: AtomicU32,
    /// The first group of their inodes' flex group.
    home: AtomicU32,
    /// The block after their preallocation.
    end: AtomicU64,
}

/// Most of `len`. Asking for no more lets one pass through a bitmap serve many allocations.
fn most_of(len: u32) -> u32 {
    len - len / 16
}

impl<'t, S: Store> Finder<'t, '_, S> {
    /// Steps 2 to 5, for data that would like one run of `fit` blocks, or better one of `roomy`.
    fn best_run(&self, fit: u32, roomy: u32) -> Result<Option<Run<'t, S>>> {
        if let Some(run) = self.ahead(roomy)? {
            return Ok(Some(run));
        }
        if fit < roomy {
            let len = (self.longest_known(Part::Ahead) / 2).clamp(fit, roomy);
            if self.longest_known(Part::Ahead) >= fit {
                self.survey_home(len)?;
            }
            if let Some(run) = self.known(Part::Ahead, len)? {
                return Ok(Some(run));
            }
            if let Some(run) = self.ahead(fit)? {
                return Ok(Some(run));
            }
        }
        let mut len = fit;
        loop {
            for part in [Part::Ahead, Part::Data] {
                if let Some(run) = self.known(part, len)? {
                    return Ok(Some(run));
                }
            }
            // Half of a metadata area is worth more than half of the extents of a file.
            let in_data = self.longest_known(Part::Data);
            let flex_group = self
                .tx
                .allocator
                .flex_group_of(self.home)
                .filter(|_| in_data > 0);
            let kept = flex_group.map_or(0, |it| it.metadata_area().len as u32 / 2);
            if len / 2 >= in_data {
                if let Some((locked, run)) = self.known(Part::Metadata, len.saturating_add(kept))? {
                    let lent = (run.len - u64::from(kept)).min(self.want.into());
                    return Ok(Some((
                        locked,
                        BlockRange::new(run.start.plus(run.len - lent), lent),
                    )));
                }
            }
            let longest = match self.longest_known(Part::Metadata).saturating_sub(kept) {
                in_areas if most_of(in_areas.min(len - 1)) / 2 >= in_data => in_areas,
                _ => in_data,
            };
            len = match longest {
                0 if self.survey_emptiest()? => len,
                _ if longest == 0 || len == 1 => return Ok(None),
                // The index is out of date, and would take long to bring up to date.
                _ if longest >= len => len / 2,
                _ => most_of(longest),
            };
        }
    }

    /// Step 6. It also sees the groups that a search through the index has raced with.
    fn last_resort(&self, need: u32) -> Result<BlockRange> {
        let (tx, index) = (self.tx, self.tx.index());
        // Under an advisory rule this may be the common case, so its first try must be quick.
        let has_advisory = tx.allocator.rules.has_advisory.load(Relaxed);
        let first = index
            .by(Key::Usable)
            .first_from(0, 1)
            .filter(|_| has_advisory);
        let any = (tx.geometry().groups()).filter(|&group| index.value(Key::Usable, group) > 0);
        for group in first.map(Group).into_iter().chain(any) {
            let Some(mut locked) = tx.lock_group(group)? else {
                continue;
            };
            let run = locked.find(locked.range(), need, need, Reach::Advisory);
            if !run.is_empty() {
                return locked.take(tx, run).map(|()| run);
            }
        }
        tx.starved.set(true);
        Err(Error::NoSpace)
    }
}

impl<S: Store> Transaction<'_, S> {
    /// Takes the first `need` blocks of the first run of `fit` in `within`.
    pub(super) fn first_fit(
        &self,
        within: BlockRange,
        (fit, need): (u32, u32),
        reach: Reach,
    ) -> Result<Option<BlockRange>> {
        let groups = self.groups_of(within).filter(|_| within.len >= fit.into());
        for group in groups.filter(|&group| self.index().value(Key::Usable, group) >= fit) {
            let Some(mut locked) = self.lock_group(group)? else {
                continue;
            };
            let run = locked.find(within, fit, need, reach);
            if run.len >= fit.into() {
                return locked.take(self, run).map(|()| Some(run));
            }
        }
        Ok(None)
    }

    pub(super) fn place_data(&self, home: Group, request: AllocationRequest) -> Result<Allocation> {
        let AllocationRequest { need, prealloc, .. } = request;
        // No run crosses a group, so a large need settles for most of one.
        let per_group = self.geometry().blocks_per_group();
        let long = per_group - per_group / 8;
        let (fit, want) = (need.clamp(1, long), request.want.max(need));
        let rest_of_prealloc = |blocks: BlockRange| Allocation {
            blocks,
            prealloc: BlockRange::between(blocks.end(), prealloc.end()),
        };
        if let Some(goal) = request.goal {
            // Continuing an extent is worth it for any length, but must start at the very block.
            if let Some(blocks) = self.continue_at(goal, need)? {
                return Ok(match prealloc.contains(goal) {
                    true => rest_of_prealloc(blocks),
                    false => Allocation { blocks, prealloc },
                });
            }
        }
        if let Some(blocks) = self.first_fit(prealloc, (fit, need), Reach::Open)? {
            return Ok(rest_of_prealloc(blocks));
        }
        self.discard_prealloc(prealloc);

        let stripe = u64::from(self.allocator.stripe.load(Relaxed));
        let stripe = request
            .logical
            .filter(|_| (2..=want.into()).contains(&stripe))
            .map(|at| (stripe, at));
        let slack = stripe.map_or(0, |(stripe, _)| stripe as u32 - 1);
        let finder = Finder::new(self, home, want.saturating_add(slack));
        let roomy = want.min(per_group / 4).saturating_add(slack);
        let roomy = roomy.max(need.saturating_add(slack)).min(long);
        let found = match self.shared_run(home, want, request.shared)? {
            None => finder.best_run(fit, roomy.max(fit))?,
            found => found,
        };
        let Some((mut locked, mut run)) = found else {
            let prealloc = BlockRange::default();
            return (finder.last_resort(need)).map(|blocks| Allocation { blocks, prealloc });
        };
        if let Some((stripe, logical)) = stripe {
            // Each stripe of the file then fills one of the device.
            let skipped = (u64::from(logical.0) + stripe - run.start.0 % stripe) % stripe;
            if run.len >= skipped + u64::from(fit).min(run.len - run.len / 8) {
                run = BlockRange::between(run.start.plus(skipped), run.end());
            }
        }
        let blocks = BlockRange::new(run.start, run.len.min(need.into()));
        let prealloc = BlockRange::new(blocks.end(), run.len.min(want.into()) - blocks.len);
        locked.take(self, blocks)?;
        locked.pass(prealloc);
        self.allocator.guesses.earn(blocks.len);
        if request.shared > 0 {
            let last = &self.allocator.last_placed;
            last.home.store(finder.home.0, Relaxed);
            last.end.store(prealloc.end().0, Relaxed);
        }
        Ok(Allocation { blocks, prealloc })
    }

    /// The `want` blocks after the last small files, or else the start of a run of `shared`.
    fn shared_run(&self, home: Group, want: u32, shared: u32) -> Result<Option<Run<'_, S>>> {
        let is_roomy = self.space.spare() >= self.geometry().block_count() / ROOMY_SHARE;
        if want >= shared || !is_roomy {
            return Ok(None);
        }
        let (finder, last) = (Finder::new(self, home, shared), &self.allocator.last_placed);
        let next = BlockRange::new(Block(last.end.load(Relaxed)), want.into());
        if last.home.load(Relaxed) == finder.home.0 && self.geometry().is_valid_range(next) {
            if let Some(locked) = self.lock_group(self.geometry().group_of(next.start))? {
                if locked.is_ahead(next) && locked.find(next, want, want, Reach::Open) == next {
                    return Ok(Some((locked, next)));
                }
            }
        }
        // It is not worth a guess, or a journey to another flex group.
        let mut near = finder.home.0
            ..finder
                .home
                .0
                .saturating_add(self.geometry().groups_per_flex());
        near.end = near.end.min(self.geometry().group_count());
        finder.survey_home(shared)?;
        let group = self
            .index()
            .by(Key::Run(Part::Ahead))
            .first_in(near, shared);
        group.map_or(Ok(None), |group| {
            finder.in_group(Group(group), Part::Ahead, shared)
        })
    }

    fn continue_at(&self, goal: Block, need: u32) -> Result<Option<BlockRange>> {
        let group = self.geometry().group_of(goal);
        let flex_group = self.allocator.flex_group_of(group);
        if !flex_group.is_some_and(|it| it.data().contains(goal)) {
            return Ok(None);
        }
        let Some(mut locked) = self.lock_group(group)? else {
            return Ok(None);
        };
        let blocks = locked.find(BlockRange::new(goal, need.into()), 1, need, Reach::Open);
        if blocks.is_empty() || blocks.start != goal {
            return Ok(None);
        }
        locked.take(self, blocks).map(|()| Some(blocks))
    }

    pub(super) fn place_metadata(&self, home: Group, goal: Option<Block>) -> Result<Block> {
        let (flex_groups, index) = (&self.allocator.flex_groups, self.index());
        let finder = Finder::new(self, home, 1);
        let after_goal = goal.and_then(|goal| {
            let area = flex_groups
                .of(self.geometry().group_of(goal))?
                .metadata_area();
            let rest = BlockRange::between(goal, area.end());
            area.contains(goal).then_some(rest)
        });
        let areas = flex_groups.from(home).take(NEARBY_AREAS);
        let may_have_room = |&group: &Group| {
            index.value(Key::Run(Part::Metadata), group) > 0
                || index.value(Key::Unsurveyed, group) > 0
        };
        for area in after_goal
            .into_iter()
            .chain(areas.map(|it| it.metadata_area()))
        {
            for group in self.groups_of(area).filter(may_have_room) {
                let Some(mut locked) = self.lock_group(group)? else {
                    continue;
                };
                let block = locked.find(area, 1, 1, Reach::Open);
                if !block.is_empty() {
                    return locked.take(self, block).map(|()| block.start);
                }
                // This has the index pass the group by next time, if its whole area is full.
                locked.find_in(Part::Metadata, 1, 1);
            }
        }
        match finder.best_run(1, 1)? {
            Some((mut locked, block)) => locked.take(self, block).map(|()| block.start),
            None => finder.last_resort(1).map(|block| block.start),
        }
    }

    /// The first group of the nearest flex group with room for a new directory's files.
    ///
    /// It is `None` if that is the flex group of `near`, or if none is known.
    pub(super) fn room_for_directory(&self, near: Group) -> Result<Option<Group>> {
        let (geometry, flex_groups) = (self.geometry(), &self.allocator.flex_groups);
        let room = (DIRECTORY_ROOM_KIB << 10) >> geometry.block_bits();
        let room = room.min(geometry.blocks_per_group() / 8).max(1);
        let found = Finder::new(self, near, room).ahead(room)?;
        let first = found.map(|(_, run)| flex_groups.first_group(geometry.group_of(run.start)));
        Ok(first.filter(|&first| first != flex_groups.first_group(near)))
    }
}
