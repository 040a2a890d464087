// SPDX-License-Identifier: GPL-2.0

//! Trees of maxima over the block groups, to find the next group that has enough of something.
//!
//! The leaves are not stored: the caller works a group's value out from what it keeps of the group.
//! A node holds an upper bound of the values below it. Whoever makes a value larger
//! [raises](MaxTrees::raise) the nodes above. Whoever makes one smaller does nothing, so an
//! allocation writes to no shared word. The next search that a node misleads lowers it.
//!
//! No lock is taken. A search that races with a raise may miss that group, but the raise is not lost.

use core::ops::Range;

use crate::engine::error::Result;
use crate::engine::volume::segmented::SegmentedArray;
use crate::runtime::atomic::Ordering::{Relaxed, SeqCst};
use crate::runtime::atomic::{fence, AtomicU32};
use crate::runtime::Vec;

/// The children of a node.
pub const FANOUT: u32 = 1 << FANOUT_BITS;
const FANOUT_BITS: u32 = 4;

/// A node of the top level covers 65,536 groups, which is 8 TiB. That level is searched in turn.
const LEVELS: u32 = 4;

/// `N` trees of one shape, each for another value of the groups.
pub struct MaxTrees<const N: usize> {
    /// From the level just above the groups upwards.
    levels: Vec<SegmentedArray<[AtomicU32; N]>>,
}

/// One of the trees, and its leaves.
pub struct Tree<'a, const N: usize, F> {
    trees: &'a MaxTrees<N>,
    which: usize,
    groups: u32,
    value: F,
}

fn nodes_for(groups: u32, level: u32) -> u32 {
    groups.div_ceil(1 << (level * FANOUT_BITS))
}

fn zeros<const N: usize>() -> Result<[AtomicU32; N]> {
    Ok([const { AtomicU32::new(0) }; N])
}

impl<const N: usize> MaxTrees<N> {
    /// Trees over so many `groups`, whose values are all 0.
    pub fn new(groups: u32) -> Result<Self> {
        let mut levels = Vec::new();
        for level in 1..=LEVELS {
            let mut nodes = Vec::new();
            nodes.reserve(nodes_for(groups, level) as usize)?;
            for _ in 0..nodes_for(groups, level) {
                nodes.push(zeros()?)?;
            }
            levels.push(SegmentedArray::new(nodes)?)?;
        }
        Ok(Self { levels })
    }

    /// Takes the memory for so many `groups`. One task at a time calls this.
    pub fn make_room(&self, groups: u32) -> Result {
        (1..)
            .zip(self.levels.iter())
            .try_for_each(|(level, nodes)| {
                nodes.make_room(nodes_for(groups, level) as usize, zeros)
            })
    }

    /// Zeroes the nodes that are over none of the first `groups`, after a shrink.
    pub fn truncate(&self, groups: u32) {
        for (level, nodes) in (1..).zip(self.levels.iter()) {
            let spare = (nodes_for(groups, level) as usize..).map_while(|index| nodes.slot(index));
            spare.flatten().for_each(|node| node.store(0, Relaxed));
        }
    }

    fn node(&self, which: usize, level: u32, index: u32) -> Option<&AtomicU32> {
        let nodes = self.levels.get(level.checked_sub(1)? as usize)?;
        nodes.slot(index as usize)?.get(which)
    }

    /// Notes that the `values` of `group`, one for each tree, may have grown.
    pub fn raise(&self, group: u32, values: impl IntoIterator<Item = (usize, u32)>) {
        // It pairs with the fence in `Tree::lower`: either that sees the value, or this the node.
        fence(SeqCst);
        for (which, value) in values.into_iter().filter(|&(_, value)| value > 0) {
            self.raise_above(which, 0, group, value);
        }
    }

    fn raise_above(&self, which: usize, level: u32, index: u32, value: u32) {
        for above in level + 1..=LEVELS {
            let index = index >> ((above - level) * FANOUT_BITS);
            if let Some(node) = self.node(which, above, index) {
                if node.load(Relaxed) < value {
                    node.fetch_max(value, SeqCst);
                }
            }
        }
    }

    /// The tree `which`, over the first `groups`, each of which has the `value` of its number.
    ///
    /// `value` is also asked for later groups, which a growth may have added meanwhile.
    pub fn tree<F: Fn(u32) -> u32>(&self, which: usize, groups: u32, value: F) -> Tree<'_, N, F> {
        Tree {
            trees: self,
            which,
            groups,
            value,
        }
    }
}

impl<const N: usize, F: Fn(u32) -> u32> Tree<'_, N, F> {
    fn bound(&self, level: u32, index: u32) -> u32 {
        match self.trees.node(self.which, level, index) {
            Some(node) => node.load(Relaxed),
            None if level == 0 => (self.value)(index),
            None => 0,
        }
    }

    /// No group has a larger value than this.
    pub fn upper_bound(&self) -> u32 {
        let top = 0..nodes_for(self.groups, LEVELS);
        top.fold(0, |most, index| most.max(self.bound(LEVELS, index)))
    }

    /// The first group in `within` whose value is at least `least`, which is not 0.
    pub fn first_in(&self, within: Range<u32>, least: u32) -> Option<u32> {
        self.search(LEVELS, within.start..within.end.min(self.groups), least)
    }

    /// Like [`Tree::first_in`], from `start` on and then around.
    ///
    /// If there is none, [`Tree::upper_bound`] is below `least` afterwards.
    pub fn first_from(&self, start: u32, least: u32) -> Option<u32> {
        let onward = self.first_in(start..self.groups, least);
        onward.or_else(|| self.first_in(0..self.groups, least))
    }

    /// The first group from `start` on that has the largest value, if that is at least `least`.
    pub fn largest_from(&self, start: u32, least: u32) -> Option<u32> {
        // Each miss lowers the bound. The limit is for a tree that others keep raising.
        const TRIES: u32 = 8;
        for _ in 0..TRIES {
            let most = Some(self.upper_bound()).filter(|&most| most >= least)?;
            if let Some(group) = self.first_from(start, most) {
                return Some(group);
            }
        }
        self.first_from(start, least)
    }

    fn search(&self, level: u32, mut within: Range<u32>, least: u32) -> Option<u32> {
        if level == 0 {
            return within.find(|&group| (self.value)(group) >= least);
        }
        let bits = level * FANOUT_BITS;
        for index in within.start >> bits..=within.end.checked_sub(1)? >> bits {
            if self.bound(level, index) < least {
                continue;
            }
            let whole = index << bits..(index << bits).saturating_add(1 << bits).min(self.groups);
            let part = whole.start.max(within.start)..whole.end.min(within.end);
            if let Some(group) = self.search(level - 1, part.clone(), least) {
                return Some(group);
            }
            if part == whole {
                self.lower(level, index);
            }
        }
        None
    }

    /// Sets a node to the largest of its children.
    fn lower(&self, level: u32, index: u32) {
        let Some(node) = self.trees.node(self.which, level, index) else {
            return;
        };
        let largest = || {
            let children = (0..FANOUT).map(|child| (index << FANOUT_BITS) | child);
            children.fold(0, |most, child| most.max(self.bound(level - 1, child)))
        };
        let before = largest();
        node.store(before, Relaxed);
        fence(SeqCst);
        let after = largest();
        if after > before {
            (self.trees).raise_above(self.which, level - 1, index << FANOUT_BITS, after);
        }
    }
}
