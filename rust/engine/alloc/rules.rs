// SPDX-License-Identifier: GPL-2.0

//! Global rules: ranges in which no block is allocated.
//!
//! The free blocks under a mandatory rule, like those of a damaged group, are *withheld*: they are
//! not part of the volume's available count. So the blocks that are reserved or available always
//! add up to those that the allocator can find, and no reservation is left without a place.
//!
//! The list's lock comes before any group's.

use super::block_group::BlockGroup;
use super::fences::{Fence, Fences};
use super::group_lock::GroupLock;
use crate::engine::{Error, Result, Store, Volume};
use crate::ondisk::{Block, BlockRange, Group};
use crate::runtime::atomic::{AtomicBool, Ordering::Relaxed};
use crate::runtime::{mutex, share, sort_by, Arc, Mutex, Vec};

/// The most rules on one volume.
pub const MAX_RULES: usize = 1024;

/// Something whose end is also the end of its rules.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Holder(pub u64);

impl Holder {
    /// A shrink in progress. Nobody else can end its rule.
    pub const SHRINK: Self = Self(0);
}

/// A global rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rule {
    /// The blocks to keep out of.
    pub range: BlockRange,
    /// Running out of space is better than using them.
    pub is_mandatory: bool,
    /// The open file or the shrink whose end also ends the rule. Without one it lasts until
    /// unmount.
    pub holder: Option<Holder>,
}

/// Whether a new rule may take the emergency pool. No rule takes a block that is reserved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Writers {
    /// Files may have dirty data, which is written faster with the pool.
    Active,
    /// None has, so the rule may take every free block.
    Drained,
}

/// What a volume keeps of its rules.
pub(super) struct RuleList {
    /// In the order of their first blocks.
    list: Mutex<Vec<Rule>>,
    /// An advisory rule may exist.
    pub(super) has_advisory: AtomicBool,
}

impl RuleList {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            list: mutex!(Vec::new())?,
            has_advisory: AtomicBool::new(false),
        })
    }
}

/// Puts `rules` in order, and works out what they cover.
fn fences_of(rules: &mut [Rule]) -> Result<Arc<Fences>> {
    if rules.len() > MAX_RULES {
        return Err(Error::TooBig);
    }
    sort_by(rules, |one, other| one.range.cmp(&other.range));
    let mandatory = rules.iter().filter(|rule| rule.is_mandatory);
    Ok(share(Fences {
        mandatory: Fence::around(mandatory.map(|rule| rule.range))?,
        all: Fence::around(rules.iter().map(|rule| rule.range))?,
    })?)
}

/// The rules of one volume.
pub struct Rules<'v, S: Store> {
    volume: &'v Volume<S>,
    state: &'v RuleList,
}

impl<'v, S: Store> Rules<'v, S> {
    pub(in crate::engine) fn of(volume: &'v Volume<S>) -> Self {
        let state = &volume.allocator.rules;
        Self { volume, state }
    }

    /// Fails unless a rule may name `range`.
    pub fn check_range(&self, range: BlockRange) -> Result {
        let geometry = self.volume.geometry();
        if range.is_empty() || range.end().0 > geometry.block_count() {
            Err(Error::Invalid)
        } else if geometry.cluster_bits() > 0 {
            Err(Error::Unsupported)
        } else {
            Ok(())
        }
    }

    /// The rules, in the order of their first blocks.
    pub fn list(&self) -> Result<Vec<Rule>> {
        let mut copy = Vec::new();
        copy.extend_from_slice(&self.state.list.lock())?;
        Ok(copy)
    }

    /// Adds a rule, or changes nothing.
    ///
    /// [`Error::NoSpace`] means that accepted writes need the blocks, and [`Error::TooBig`] that
    /// there are too many rules.
    pub fn add(&self, rule: Rule, writers: Writers) -> Result {
        let mut list = self.state.list.lock();
        self.check_range(rule.range)?;
        if list.contains(&rule) {
            return Ok(());
        }
        let mut rules = Vec::new();
        rules.extend_from_slice(&list)?;
        rules.push(rule)?;
        let (old, new) = (fences_of(&mut list)?, fences_of(&mut rules)?);
        if !rule.is_mandatory {
            self.state.has_advisory.store(true, Relaxed);
        }
        let floor = match writers {
            Writers::Active => self.volume.space.emergency(),
            Writers::Drained => 0,
        };
        let mut groups = self.volume.groups_of(rule.range);
        if let Err(error) = groups.try_for_each(|group| self.fence(group, &new, Some(floor))) {
            self.loosen(rule.range, &old);
            return Err(error);
        }
        self.adopt(&mut list, rules, &new);
        Ok(())
    }

    /// Takes `range` out of every rule. [`Error::TooBig`] means that too many pieces would be left.
    pub fn clear(&self, range: BlockRange) -> Result {
        self.check_range(range)?;
        self.cut(|rule| {
            (rule.range.intersect(range)).filter(|_| rule.holder != Some(Holder::SHRINK))
        })
    }

    /// Ends the rule of a shrink, and fits the others to the size that the volume has now.
    pub(in crate::engine) fn refit(&self) -> Result {
        let beyond = BlockRange::between(self.whole().end(), Block(u64::MAX));
        self.cut(|rule| match rule.holder {
            Some(Holder::SHRINK) => Some(rule.range),
            _ => rule.range.intersect(beyond),
        })?;
        let mut list = self.state.list.lock();
        let (whole, fences) = (self.whole(), fences_of(&mut list)?);
        (self.volume.space).restrict(whole.len, fences.mandatory.count(whole));
        Ok(())
    }

    /// Ends the rules of `holder`.
    pub fn release(&self, holder: Holder) -> Result {
        self.cut(|rule| (rule.holder == Some(holder)).then_some(rule.range))
    }

    /// Takes out of each rule the part that `cut` names.
    fn cut(&self, cut: impl Fn(&Rule) -> Option<BlockRange>) -> Result {
        let mut list = self.state.list.lock();
        if !list.iter().any(|rule| cut(rule).is_some()) {
            return Ok(());
        }
        let mut rules = Vec::new();
        for rule in list.iter() {
            let whole = rule.range;
            let gone = cut(rule).unwrap_or(BlockRange::new(whole.end(), 0));
            let before = BlockRange::between(whole.start, gone.start);
            for range in [before, BlockRange::between(gone.end(), whole.end())] {
                if !range.is_empty() {
                    rules.push(Rule { range, ..*rule })?;
                }
            }
        }
        let fences = fences_of(&mut rules)?;
        let changed = Fence::around(list.iter().filter_map(&cut))?;
        // A rule beyond the end has left its fence in the last group, which a growth would bare.
        let geometry = self.volume.geometry();
        let last = geometry.group_range(Group(geometry.group_count() - 1));
        let reach = last.start.plus(geometry.blocks_per_group().into());
        for range in changed.inside(BlockRange::between(Block(0), reach)) {
            self.loosen(
                BlockRange::between(range.start.min(last.start), range.end()),
                &fences,
            );
        }
        self.adopt(&mut list, rules, &fences);
        Ok(())
    }

    fn whole(&self) -> BlockRange {
        BlockRange::new(Block(0), self.volume.geometry().block_count())
    }

    fn adopt(&self, list: &mut Vec<Rule>, rules: Vec<Rule>, fences: &Fences) {
        let has_advisory = rules.iter().any(|rule| !rule.is_mandatory);
        (self.state.has_advisory).store(has_advisory, Relaxed);
        let whole = self.whole();
        self.volume
            .space
            .restrict(whole.len, fences.mandatory.count(whole));
        *list = rules;
    }

    /// Gives the groups of `range` fences that cover no more than those that they have.
    fn loosen(&self, range: BlockRange, fences: &Arc<Fences>) {
        for group in self.volume.groups_of(range) {
            // Without a floor it fails only for a group that does not exist.
            let _ = self.fence(group, fences, None);
        }
    }

    /// Gives `group` new fences. It may withhold more only if there is a `floor` to stay above.
    fn fence(&self, group: Group, fences: &Arc<Fences>, floor: Option<u64>) -> Result {
        let (info, own) = (
            self.volume.group(group)?,
            self.volume.geometry().group_range(group),
        );
        let covered = fences.mandatory.count(own);
        // Only a group that is partly covered needs its bitmap read.
        let locked = match (1..own.len).contains(&covered) {
            true => BlockGroup::lock_if_sound(self.volume, group, drop),
            false => Ok(None),
        };
        let (mut locked, counted) = match locked {
            Ok(Some(locked)) => {
                let free = locked.count_free(&fences.mandatory);
                (locked.into_lock(), Some(free))
            }
            Err(error) if floor.is_some() => return Err(error),
            Ok(None) | Err(_) => (GroupLock::new(self.volume, group)?, None),
        };
        let is_closed = covered == own.len || info.bad_block_bitmap.load(Relaxed);
        let before = info.withheld.load(Relaxed);
        let withheld = match counted {
            _ if is_closed => info.free_blocks.load(Relaxed),
            Some(free) => free,
            None if covered == 0 => 0,
            // There was no memory for the bitmap. Withholding too much loses nothing.
            None => before,
        };
        match (withheld.checked_sub(before), floor) {
            (Some(more), Some(floor)) => self.volume.space.withhold_above(floor, more.into())?,
            (Some(more), None) => self.volume.space.withhold(more.into()),
            (None, _) => self.volume.space.release((before - withheld).into()),
        }
        info.withheld.store(withheld, Relaxed);
        let closed = fences.all.count(own);
        locked.state.fences = (closed > 0).then(|| fences.clone());
        locked.set_survey((closed == own.len).then_some([0; 3]));
        Ok(())
    }

    /// Takes the blocks of a group with a bad bitmap out of use. The caller does not hold its lock.
    pub(super) fn set_blocks_aside(&self, group: Group) {
        let Some(info) = self.volume.groups.get(group) else {
            return;
        };
        let _locked = info.block_lock.lock();
        info.bad_block_bitmap.store(true, Relaxed);
        let free = info.free_blocks.load(Relaxed);
        let before = info.withheld.fetch_max(free, Relaxed);
        self.volume
            .space
            .withhold(free.saturating_sub(before).into());
    }
}
