// SPDX-License-Identifier: GPL-2.0

//! Finding a free run through the [index](super::index), at a cost that no size of volume changes.
//!
//! A surveyed group that has a long enough run takes a few steps in a tree to find. Any other group
//! has to be read first, and on an old volume nearly all of them disappoint. So such guesses are
//! rationed: a wrong one costs a token, and allocations earn tokens slowly. When they run out, a
//! request settles for the longest run that is known, and the [rest of the
//! survey](Volume::survey_next) is left to the background.

use super::block_group::BlockGroup;
use super::index::{Key, Part};
use crate::engine::{Damage, Result, Store, Transaction, Volume};
use crate::ondisk::{BlockRange, Group};
use crate::runtime::atomic::Ordering::Relaxed;
use crate::runtime::atomic::{AtomicBool, AtomicU32};

/// One wrong guess, in the points that an allocation earns: one for each block, and [`EXTENT`] more.
const TOKEN: u32 = 1024;
const EXTENT: u32 = TOKEN / 32;

/// The most tokens that are saved up. Half of them are kept for the emptiest groups.
const MOST_POINTS: u32 = 16 * TOKEN;

/// How many guesses one search makes near its goal before it turns to the emptiest groups.
const NEAR_GUESSES: u32 = 4;

/// How many surveyed groups may turn out to have lost their runs before a search asks for less.
const PATIENCE: u32 = 16;

/// The ration of guesses. Races on it cost at most a read.
pub(super) struct Guesses {
    points: AtomicU32,
    /// A search has gone without a guess that it wanted.
    ran_out: AtomicBool,
}

impl Guesses {
    pub(super) fn new() -> Self {
        Self {
            points: AtomicU32::new(MOST_POINTS),
            ran_out: AtomicBool::new(false),
        }
    }

    /// Notes an allocation of so many `blocks`.
    pub(super) fn earn(&self, blocks: u64) {
        let points = self.points.load(Relaxed);
        if points < MOST_POINTS {
            let more = (blocks as u32).saturating_add(EXTENT);
            (self.points).store(points.saturating_add(more).min(MOST_POINTS), Relaxed);
        }
    }

    fn spend(&self) {
        (self.points).store(self.points.load(Relaxed).saturating_sub(TOKEN), Relaxed);
    }
}

/// A free run, and its group, which is still locked.
pub(super) type Run<'t, S> = (BlockGroup<'t, S>, BlockRange);

/// The searches of one allocation.
pub(super) struct Finder<'t, 'v, S: Store> {
    pub(super) tx: &'t Transaction<'v, S>,
    /// The first group of the flex group that is best.
    pub(super) home: Group,
    /// A run is cut to this length.
    pub(super) want: u32,
}

impl<'t, 'v, S: Store> Finder<'t, 'v, S> {
    /// For runs of up to `want` blocks, near the inodes of `group`.
    pub(super) fn new(tx: &'t Transaction<'v, S>, group: Group, want: u32) -> Self {
        tx.release_committed();
        Self {
            tx,
            home: tx.allocator.flex_groups.first_group(group),
            want,
        }
    }

    /// The first run of `len` blocks that `part` of `group` has.
    pub(super) fn in_group(
        &self,
        group: Group,
        part: Part,
        len: u32,
    ) -> Result<Option<Run<'t, S>>> {
        let Some(mut locked) = self.tx.lock_group(group)? else {
            return Ok(None);
        };
        // A metadata area fills from its start, so it lends the end of a run.
        let want = if part == Part::Metadata {
            u32::MAX
        } else {
            self.want
        };
        let run = locked.find_in(part, len, want);
        Ok(run.map(|run| (locked, run)))
    }

    /// No surveyed group has a longer run in `part`.
    pub(super) fn longest_known(&self, part: Part) -> u32 {
        self.tx.index().by(Key::Run(part)).upper_bound()
    }

    /// The nearest run of `len` blocks in `part` of a surveyed group.
    pub(super) fn known(&self, part: Part, len: u32) -> Result<Option<Run<'t, S>>> {
        let surveyed = self.tx.index().by(Key::Run(part));
        // There is no asking for less than one block.
        for _ in 0..if len > 1 { PATIENCE } else { u32::MAX } {
            let Some(group) = surveyed.first_from(self.home.0, len) else {
                break;
            };
            if let Some(run) = self.in_group(Group(group), part, len)? {
                return Ok(Some(run));
            }
        }
        Ok(None)
    }

    /// A run of `len` blocks that is no file's preallocation, in any group that is worth a guess.
    pub(super) fn ahead(&self, len: u32) -> Result<Option<Run<'t, S>>> {
        let (index, guesses) = (self.tx.index(), &self.tx.allocator.guesses);
        let (unsurveyed, home) = (index.by(Key::Unsurveyed), self.home.0);
        let (mut near, mut stale) = (0, 0);
        loop {
            let points = guesses.points.load(Relaxed);
            let known = index.by(Key::Run(Part::Ahead)).first_from(home, len);
            let known = known.filter(|_| stale < PATIENCE);
            let nearer = |guess: &u32| {
                known.is_none_or(|known| guess.wrapping_sub(home) < known.wrapping_sub(home))
            };
            let may_guess_near = near < NEAR_GUESSES && points > MOST_POINTS / 2;
            let guess = match may_guess_near {
                true => unsurveyed.first_from(home, len).filter(nearer),
                false => self.nearly_empty(len).filter(nearer),
            };
            let guess = match (guess, known) {
                (None, None) if points >= TOKEN => unsurveyed.largest_from(home, len),
                (guess, _) => guess,
            };
            let Some(group) = guess.or(known) else {
                if points < TOKEN && unsurveyed.upper_bound() >= len {
                    self.leave_to_background();
                }
                return Ok(None);
            };
            if let Some(run) = self.in_group(Group(group), Part::Ahead, len)? {
                return Ok(Some(run));
            }
            if guess.is_none() {
                stale += 1;
            } else if points < TOKEN {
                self.leave_to_background();
                return Ok(None);
            } else {
                near += 1;
                guesses.spend();
            }
        }
    }

    /// The nearest group that its descriptor shows to be worth reading, whatever the ration.
    fn nearly_empty(&self, len: u32) -> Option<u32> {
        let blocks = self.tx.geometry().blocks_per_group();
        let unsurveyed = self.tx.index().by(Key::Unsurveyed);
        unsurveyed.first_from(self.home.0, len.max(blocks - blocks / 8))
    }

    fn leave_to_background(&self) {
        if !self.tx.allocator.guesses.ran_out.swap(true, Relaxed) {
            self.tx.store().request_background_work();
        }
    }

    /// Surveys one group of the home flex group, unless a run of `len` is known to lie before it.
    pub(super) fn survey_home(&self, len: u32) -> Result {
        let (index, first) = (self.tx.index(), self.home.0);
        let end = first.saturating_add(self.tx.geometry().groups_per_flex());
        let known = index.by(Key::Run(Part::Ahead)).first_in(first..end, len);
        let guess = (index.by(Key::Unsurveyed)).first_in(first..known.unwrap_or(end), len);
        guess.map_or(Ok(()), |group| self.survey(group))
    }

    /// Surveys the emptiest group that has not been, and says whether there was one.
    pub(super) fn survey_emptiest(&self) -> Result<bool> {
        let group = (self.tx.index().by(Key::Unsurveyed)).largest_from(self.home.0, 1);
        group.map_or(Ok(false), |group| self.survey(group).map(|()| true))
    }

    fn survey(&self, group: u32) -> Result {
        if let Some(mut locked) = self.tx.lock_group(Group(group))? {
            locked.survey();
        }
        Ok(())
    }
}

impl<S: Store> Transaction<'_, S> {
    /// Locks a group, and keeps out of one that is damaged.
    pub(super) fn lock_group(&self, group: Group) -> Result<Option<BlockGroup<'_, S>>> {
        let passed_by = |damage: Damage| self.passed_by.set(Some(damage));
        BlockGroup::lock_if_sound(self, group, passed_by)
    }
}

impl<S: Store> Volume<S> {
    /// Whether the allocator has settled for short runs while groups were left to survey.
    pub fn wants_survey(&self) -> bool {
        self.allocator.guesses.ran_out.load(Relaxed)
    }

    /// Surveys the first group from `start` on that has not been, and returns it.
    ///
    /// If there is none, [`Volume::wants_survey`] is false until guesses run out again.
    pub fn survey_next(&self, start: Group) -> Result<Option<Group>> {
        let Some(group) = self.index().by(Key::Unsurveyed).first_from(start.0, 1) else {
            self.allocator.guesses.ran_out.store(false, Relaxed);
            return Ok(None);
        };
        if let Some(mut locked) = BlockGroup::lock_if_sound(self, Group(group), drop)? {
            locked.survey();
        }
        Ok(Some(Group(group)))
    }
}
