// SPDX-License-Identifier: GPL-2.0

//! Choosing places for [bundles](super::bundles). It works on a model, and touches nothing.
//!
//! Groups go one after another into *open* space: long free runs, for as long as there are any. An
//! old volume has few, and moving small files away leaves small holes. So the packer then picks the
//! stretches that hold only free blocks and files which are still to move, *parks* those files in
//! holes elsewhere, and opens the stretches. That is done for half of the free space at a time, since
//! freed blocks can be had again only after a commit.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::io;
use std::mem::take;

use kinfs_core::ondisk::{Block, BlockRange};

use super::bundles::{blocks, is_packed, pieces, Bundle, Scale, SLACK_SHARE};
use super::space::FreeSpace;
use crate::layout::{Extent, Layout, Scatter};

/// How many open runs are tried as the start of a group.
const TRIES: usize = 256;

/// Blocks of an item, and their new place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Move {
    pub item: usize,
    pub to: Extent,
    /// They only make room, and will move again.
    pub is_parking: bool,
}

/// Carries moves out. If a place was taken after all, it returns what is free now.
pub type Mover<'a> = dyn FnMut(&[Move]) -> io::Result<Option<FreeSpace>> + 'a;

struct Packer<'a> {
    layouts: &'a mut [Layout],
    mover: &'a mut Mover<'a>,
    scale: Scale,
    /// The free blocks: those to fill, the rest, and those that moves have freed lately.
    open: FreeSpace,
    holes: FreeSpace,
    freed: Vec<BlockRange>,
    /// Where the last group ends.
    cursor: Block,
    /// The files that have not had their turn, and the blocks of all that has not.
    waiting: BTreeSet<usize>,
    remaining: u64,
    /// Nothing more is cleared until `remaining` has come down to this.
    clears_at: Option<u64>,
    /// The moves that are chosen and not yet carried out.
    moves: Vec<Move>,
}

/// The moves that lay `item`, which is at `layout`, into `place`.
pub fn moves_into(item: usize, layout: &Layout, place: BlockRange) -> Vec<Move> {
    let new = layout.poured_into(&[place]);
    let moves = new.extents().iter().map(|&to| Move {
        item,
        to,
        is_parking: false,
    });
    moves.collect()
}

/// Moves `bundles` from `layouts`, beginning near `goal`, and returns what is free afterwards.
pub fn pack<'a>(
    layouts: &'a mut [Layout],
    bundles: &[Bundle],
    (free, goal): (FreeSpace, Block),
    scale: Scale,
    mover: &'a mut Mover<'a>,
) -> io::Result<FreeSpace> {
    let is_worth_it = |bundle: &&Bundle| {
        let members = bundle.members();
        blocks(layouts, &members) <= free.longest() || !scale.is_tolerable(layouts, &members)
    };
    let bundles: Vec<_> = bundles.iter().filter(is_worth_it).collect();
    let files = bundles.iter().filter(|it| !it.of_directories);
    let mut packer = Packer {
        waiting: files.flat_map(|it| it.members()).collect(),
        remaining: (bundles.iter().map(|it| blocks(layouts, &it.members()))).sum(),
        layouts,
        mover,
        scale,
        open: FreeSpace::default(),
        holes: free,
        freed: Vec::new(),
        cursor: goal,
        clears_at: Some(u64::MAX),
        moves: Vec::new(),
    };
    for bundle in bundles {
        (bundle.groups.iter()).try_for_each(|group| packer.place(group))?;
        packer.carry_out()?;
    }
    packer.release();
    Ok(packer.holes)
}

impl Packer<'_> {
    fn place(&mut self, group: &[usize]) -> io::Result<()> {
        let sizes: Vec<_> = group.iter().map(|&it| self.layouts[it].blocks()).collect();
        let places = match self.find_room(&sizes)? {
            Some(places) => Some(places),
            None if self.open.blocks() == 0 => self.in_holes(group, &sizes),
            None if group.len() > 1 && !self.scale.is_tolerable(self.layouts, group) => {
                let (first, second) = group.split_at(group.len() / 2);
                return self.place(first).and_then(|()| self.place(second));
            }
            None => None,
        };
        for (&item, place) in group.iter().zip(places.into_iter().flatten()) {
            self.freed.extend(self.layouts[item].pieces());
            self.open.take(place);
            self.holes.take(place);
            (self.moves).extend(moves_into(item, &self.layouts[item], place));
            self.layouts[item] = self.layouts[item].poured_into(&[place]);
            self.cursor = place.end();
        }
        group.iter().for_each(|item| _ = self.waiting.remove(item));
        self.remaining -= sizes.iter().sum::<u64>();
        Ok(())
    }

    /// Places in open space, of which it opens more if it has to.
    fn find_room(&mut self, sizes: &[u64]) -> io::Result<Option<Vec<BlockRange>>> {
        // A small group may fill what a larger one has just had to skip.
        let behind = Block(self.cursor.0.saturating_sub(self.scale.window));
        if let Some(places) = self.fit(sizes, behind) {
            return Ok(Some(places));
        }
        self.close_scraps();
        if let Some(places) = self.fit(sizes, Block(0)) {
            return Ok(Some(places));
        }
        let least = self
            .remaining
            .min(self.scale.window.max(sizes.iter().sum()));
        let near = |len| self.holes.nearest(len, self.cursor);
        if let Some(found) = near(self.remaining).or_else(|| near(least)) {
            let run = self.holes.runs_from(found.start).next().unwrap_or(found);
            let run = BlockRange::new(found.start, run.len.min(self.remaining));
            self.holes.take(run);
            self.open.give(run);
            return Ok(self.fit(sizes, run.start));
        }
        let is_due = self.clears_at.is_some_and(|at| self.remaining <= at);
        if is_due || (self.clears_at.is_some() && self.open.blocks() == 0) {
            self.clear()?;
            return Ok(self.fit(sizes, Block(0)));
        }
        Ok(None)
    }

    /// The first open places from `from` on that would count as packed.
    fn fit(&self, sizes: &[u64], from: Block) -> Option<Vec<BlockRange>> {
        let need: u64 = sizes.iter().sum();
        self.open.runs_from(from).take(TRIES).find_map(|first| {
            let limit = first.start.plus(need + need / SLACK_SHARE);
            let runs = self.open.runs_from(first.start);
            let (mut runs, mut room) = (
                runs.take_while(|it| it.start < limit),
                BlockRange::default(),
            );
            let place = |&len: &u64| {
                if room.len < len {
                    room = runs.find(|run| run.len >= len)?;
                }
                let place = BlockRange::new(room.start, len);
                room = BlockRange::between(place.end(), room.end());
                Some(place).filter(|it| it.end() <= limit)
            };
            sizes.iter().map(place).collect()
        })
    }

    /// Without any long run, the longest holes may still be better than where a group is.
    fn in_holes(&self, group: &[usize], sizes: &[u64]) -> Option<Vec<BlockRange>> {
        let now = Scatter::of(pieces(self.layouts, group));
        let is_better = |places: &Vec<BlockRange>| {
            let then = Scatter::of(places.iter().copied());
            then.runs == 1 || (then.runs < now.runs && then.travel < now.travel)
        };
        let places = (!is_packed(self.layouts, group)).then(|| self.holes.pack(sizes, self.cursor));
        places.flatten().filter(is_better)
    }

    /// The shortest stretch that is worth filling.
    fn least_stretch(&self) -> u64 {
        (self.scale.window / 2).min(self.remaining)
    }

    /// The stretches of `space` that are worth filling.
    fn long_stretches(&self, space: &FreeSpace) -> Vec<BlockRange> {
        let mut stretches = self.scale.stretches(space.runs());
        stretches.retain(|&it| {
            let blocks = space.blocks_in(it);
            blocks >= self.least_stretch() && it.len <= blocks + blocks / SLACK_SHARE
        });
        stretches
    }

    /// Keeps only the long stretches open.
    fn close_scraps(&mut self) {
        let (long, mut scraps) = (self.long_stretches(&self.open), take(&mut self.open));
        for stretch in long {
            self.open.extend(scraps.within(stretch));
            scraps.take(stretch);
        }
        self.holes.extend(scraps.runs());
    }

    /// Makes every free block one of `holes`.
    fn release(&mut self) {
        self.holes.extend(take(&mut self.open).runs());
        self.holes.extend(take(&mut self.freed));
    }

    /// Opens new stretches, by parking the files that wait there.
    fn clear(&mut self) -> io::Result<()> {
        self.carry_out()?;
        self.release();
        let extents_of = |&item: &usize| {
            self.layouts[item]
                .extents()
                .iter()
                .map(move |&it| (item, it))
        };
        let mut extents: Vec<_> = self.waiting.iter().flat_map(extents_of).collect();
        for window in self.choose_windows(extents.iter().map(|it| it.1.range)) {
            self.open.give(window);
        }
        let windows = take(&mut self.open);
        for window in windows.runs() {
            self.open.extend(self.holes.within(window));
            self.holes.take(window);
        }
        extents.retain(|(_, extent)| windows.blocks_in(extent.range) > 0);
        extents.sort_by_key(|(_, extent)| Reverse(extent.range.len));
        for (item, old) in extents {
            if let Some(range) = self.holes.tightest(old.range.len) {
                let (to, is_parking) = (Extent { range, ..old }, true);
                self.holes.take(range);
                self.open.give(old.range);
                self.layouts[item] = self.layouts[item].with(to);
                self.moves.push(Move {
                    item,
                    to,
                    is_parking,
                });
            }
        }
        self.moves.sort_by_key(|it| it.to.range);
        self.close_scraps();
        let opened = self.open.blocks();
        self.clears_at = (opened > 0).then(|| self.remaining.saturating_sub(opened - opened / 4));
        self.carry_out()
    }

    /// The stretches that take the least parking, of those that have only free blocks and `movable`.
    fn choose_windows(&self, movable: impl Iterator<Item = BlockRange>) -> Vec<BlockRange> {
        let mut usable = self.holes.clone();
        usable.extend(movable);
        let mut quota =
            (self.holes.blocks() / 2).min(self.remaining + self.remaining / SLACK_SHARE);
        let (mut windows, longest) = (Vec::new(), (quota / 4).max(self.scale.window));
        for stretch in self.long_stretches(&usable) {
            let count = (stretch.len / longest).max(1);
            let edge = |index| stretch.start.plus(stretch.len / count * index);
            let end = |index| {
                if index == count {
                    stretch.end()
                } else {
                    edge(index)
                }
            };
            windows
                .extend((0..count).map(|index| BlockRange::between(edge(index), end(index + 1))));
        }
        windows.sort_by_cached_key(|&it| Reverse(self.holes.blocks_in(it) * 16 / it.len));
        let mut chosen = Vec::new();
        for window in windows {
            let len = window.len.min(quota);
            if len >= self.least_stretch().max(1) {
                chosen.push(BlockRange::new(window.start, len));
                quota -= len;
            }
        }
        chosen
    }

    fn carry_out(&mut self) -> io::Result<()> {
        if self.moves.is_empty() {
            return Ok(());
        }
        if let Some(free) = (self.mover)(&take(&mut self.moves))? {
            let open = self.open.runs().flat_map(|run| free.within(run));
            self.open = open.collect();
            self.holes = free;
            self.open.runs().for_each(|run| self.holes.take(run));
            self.freed.clear();
        }
        Ok(())
    }
}
