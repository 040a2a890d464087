// SPDX-License-Identifier: GPL-2.0

//! How much one step may do, and the journal credits that follow from it.

use crate::engine::alloc::blocks::{Contents, GROUP_CREDITS};
use crate::engine::{Credits, Store, Volume};
use crate::ondisk::extent::{Extent, MAX_DEPTH};
use crate::ondisk::{Block, Geometry, Group};

/// The nodes between a root and its extents.
pub(in crate::engine) const PATH_NODES: u32 = MAX_DEPTH as u32;

/// The most nodes that one step folds into the root: two levels of them.
pub(super) const FOLD_NODES: u32 = 8;

/// The most groups in which one step frees a file's own blocks.
const FREE_GROUPS: u32 = 10;

/// The most blocks that one step frees of a directory.
const FREE_REVOKES: u32 = 256;

/// Journal credits for allocating or freeing blocks in up to `groups` groups.
pub(in crate::engine) fn group_credits(geometry: &Geometry, groups: u32) -> Credits {
    GROUP_CREDITS.times(groups.min(geometry.group_count()))
}

/// Journal credits for one `insert`, `mark_written`, `replace` or `shift`, without the inode.
pub fn step_credits<S: Store>(volume: &Volume<S>) -> Credits {
    // A merge across three leaves frees two paths and changes two. A split takes less.
    let freed = 2 * PATH_NODES + FOLD_NODES;
    Credits::blocks(2 * PATH_NODES)
        + group_credits(volume.geometry(), freed)
        + Credits::revokes(freed)
}

/// Journal credits for one `remove`, without the inode.
pub fn remove_credits<S: Store>(volume: &Volume<S>) -> Credits {
    // A step changes the paths to two leaves, and frees or splits one.
    let nodes = PATH_NODES + FOLD_NODES;
    Credits::blocks(2 * PATH_NODES)
        + group_credits(volume.geometry(), nodes + FREE_GROUPS)
        + Credits::revokes(nodes + FREE_REVOKES)
}

/// The end of an extent that blocks are taken from.
#[derive(Clone, Copy)]
pub(super) enum Side {
    Front,
    Back,
}

/// The groups and blocks of a file that a step still has the credits to free.
pub(super) struct Budget {
    groups: u32,
    blocks: u32,
    current: Option<Group>,
}

impl Budget {
    pub(super) fn new(contents: Contents) -> Self {
        Self {
            groups: FREE_GROUPS,
            blocks: match contents {
                Contents::Data => u32::MAX,
                Contents::Metadata => FREE_REVOKES,
            },
            current: None,
        }
    }

    /// Pays for as much of `extent` as it can within one group, and returns that part.
    pub(super) fn take(
        &mut self,
        geometry: &Geometry,
        extent: Extent,
        side: Side,
    ) -> Option<Extent> {
        let group = geometry.group_of(match side {
            Side::Front => extent.start,
            Side::Back => Block(extent.range().end().0.saturating_sub(1)),
        });
        if self.current.replace(group) != Some(group) {
            self.groups = self.groups.checked_sub(1)?;
        }
        let in_group = geometry.group_range(group).intersect(extent.range())?;
        let len = (in_group.len as u32).min(self.blocks);
        self.blocks -= len;
        let skipped = match side {
            Side::Front => 0,
            Side::Back => extent.len - len,
        };
        super::clip(
            extent,
            extent.logical.plus(skipped)..extent.logical.plus(skipped + len),
        )
    }
}
