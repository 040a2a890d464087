// SPDX-License-Identifier: GPL-2.0

//! What `--related` puts side by side, and whether that lies well enough already.
//!
//! A directory's files make a *group*. Groups that follow one another in a scan make a *bundle*, which
//! is about as long as a readahead window, and which moves whole or not at all.

use std::mem::take;

use kinfs_core::engine::readahead::plan::bridged;
use kinfs_core::engine::readahead::{DATA_KIB, METADATA_KIB};
use kinfs_core::ondisk::BlockRange;

use super::space::FreeSpace;
use crate::layout::{Layout, Scatter};
use crate::tree::Tree;

/// The largest file that is packed. Reading a larger one takes far longer than the seek to it.
const MEMBER_BYTES: u64 = 16 << 20;

/// Files count as packed while gaps add no more than this part to their size.
pub const SLACK_SHARE: u64 = 8;

/// The widest gap that readahead reads through on any disk.
const BRIDGE_BYTES: u64 = 64 << 10;

/// The lengths that matter to readahead, in blocks.
#[derive(Clone, Copy)]
pub struct Scale {
    pub window: u64,
    pub bridge: u64,
}

/// Items of a tree, by their numbers and in the order in which they are to lie.
pub type Group = Vec<usize>;

#[derive(Clone)]
pub struct Bundle {
    pub groups: Vec<Group>,
    /// It holds the blocks of directories, each of which is a group.
    pub of_directories: bool,
}

impl Scale {
    pub fn of_data(block_size: u64) -> Self {
        Self {
            window: (u64::from(DATA_KIB) << 10) / block_size,
            bridge: BRIDGE_BYTES / block_size,
        }
    }

    fn of_directories(block_size: u64) -> Self {
        Self {
            window: (u64::from(METADATA_KIB) << 10) / block_size,
            ..Self::of_data(block_size)
        }
    }

    /// The stretches that `pieces` make up, in order, if small gaps are read through.
    pub fn stretches(self, pieces: impl IntoIterator<Item = BlockRange>) -> Vec<BlockRange> {
        let mut pieces: Vec<_> = pieces.into_iter().collect();
        pieces.sort_unstable();
        bridged(pieces.into_iter(), self.bridge).collect()
    }

    /// Whether `members` are many, and in so few stretches that one would save a scan little.
    pub fn is_tolerable(self, layouts: &[Layout], members: &[usize]) -> bool {
        let stretches = self.stretches(pieces(layouts, members));
        let (blocks, read) = (blocks(layouts, members), total(&stretches));
        are_whole(layouts, members)
            && stretches.len() as u64 <= blocks / self.window
            && read <= blocks + blocks / SLACK_SHARE
    }
}

impl Bundle {
    pub fn members(&self) -> Group {
        self.groups.concat()
    }
}

fn total(runs: &[BlockRange]) -> u64 {
    runs.iter().map(|run| run.len).sum()
}

pub fn blocks(layouts: &[Layout], members: &[usize]) -> u64 {
    members.iter().map(|&it| layouts[it].blocks()).sum()
}

pub fn pieces<'a>(
    layouts: &'a [Layout],
    members: &'a [usize],
) -> impl Iterator<Item = BlockRange> + 'a {
    members.iter().flat_map(|&it| layouts[it].pieces())
}

fn are_whole(layouts: &[Layout], members: &[usize]) -> bool {
    members.iter().all(|&it| layouts[it].piece_count() == 1)
}

pub fn is_packed(layouts: &[Layout], members: &[usize]) -> bool {
    let Scatter { blocks, span, .. } = Scatter::of(pieces(layouts, members));
    are_whole(layouts, members) && span <= blocks + blocks / SLACK_SHARE
}

/// The group of each directory of `tree`, of those items that are `wanted`.
pub fn groups(tree: &Tree, block_size: u64, wanted: impl Fn(usize) -> bool) -> Vec<Group> {
    let is_small =
        |&it: &usize| (1..=MEMBER_BYTES / block_size).contains(&tree.layouts[it].blocks());
    let directories = tree.folders.iter().filter(|it| it.directory.is_some());
    let members = directories.map(|it| it.files.clone().filter(is_small));
    let members = members.map(|files| files.filter(|&it| wanted(it)).collect());
    members.collect()
}

/// The bundles of `tree` that lie badly, of those items that are `wanted`. Directories come first.
pub fn find(tree: &Tree, block_size: u64, wanted: impl Fn(usize) -> bool) -> Vec<Bundle> {
    let layouts = &tree.layouts;
    let directories = tree.folders.iter().filter_map(|it| it.directory);
    let directories = directories.filter(|&it| layouts[it].blocks() > 0 && wanted(it));
    let directories = directories.map(|it| vec![it]).collect();
    let files = groups(tree, block_size, wanted);
    let mut found = lying_badly(layouts, directories, block_size, true);
    found.extend(lying_badly(layouts, files, block_size, false));
    found
}

/// Bundles `groups`, and leaves out the bundles that need no move.
pub fn lying_badly(
    layouts: &[Layout],
    groups: Vec<Group>,
    block_size: u64,
    of_directories: bool,
) -> Vec<Bundle> {
    // Other trees' directories and extent nodes share a metadata area.
    let (scale, quarters) = match of_directories {
        true => (Scale::of_directories(block_size), 2),
        false => (Scale::of_data(block_size), 3),
    };
    let all: FreeSpace = pieces(layouts, &groups.concat()).collect();
    let is_dense = |it: &BlockRange| 4 * all.blocks_in(*it) >= quarters * it.len;
    let long = (scale.stretches(all.runs()).into_iter()).filter(|it| it.len >= scale.window / 2);
    // Where a window holds little else than the tree, the order of its directories does not matter.
    let dense: FreeSpace = long.filter(is_dense).collect();
    let lies_badly = |groups: &Vec<Group>| {
        let stretches = scale.stretches(pieces(layouts, &groups.concat()));
        let scraps = stretches.iter().filter(|&&it| dense.blocks_in(it) == 0);
        scraps.count() > 2 || !(of_directories || groups.iter().all(|it| is_packed(layouts, it)))
    };
    let bundles = bundle(layouts, groups, scale.window).into_iter();
    let bad = bundles.filter(lies_badly).map(|groups| Bundle {
        groups,
        of_directories,
    });
    bad.collect()
}

/// A group that fills a `window` by itself stays alone, so that no small one makes it move.
fn bundle(layouts: &[Layout], groups: Vec<Group>, window: u64) -> Vec<Vec<Group>> {
    let (mut bundles, mut open, mut filled) = (Vec::new(), Vec::new(), 0);
    for group in groups.into_iter().filter(|it| !it.is_empty()) {
        let size = blocks(layouts, &group);
        if filled >= window || size >= window {
            bundles.push(take(&mut open));
            filled = 0;
        }
        open.push(group);
        filled += size;
    }
    bundles.push(open);
    bundles.retain(|groups| !groups.is_empty());
    bundles
}
