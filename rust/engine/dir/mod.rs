// SPDX-License-Identifier: GPL-2.0

//! Directories: inline, linear and indexed.
//!
//! With `dir_index`, a directory of one block gets an index when it outgrows the block, and loses
//! it when it has shrunk back. One that is already linear and longer stays linear.
//!
//! The caller holds the directory's lock: shared to read it and exclusively to change it. It also
//! stores the inode after a change, or a refusal of one.

mod blocks;
mod change;
mod grow;
mod inline;
mod listing;
mod name_cache;
mod names;
mod path;
mod readahead;
mod relocate;
mod search;
mod shrink;

pub use change::{
    add, check_entry, init, pin_parent, remove, retarget, set_naming, set_parent, Child,
};
pub use listing::{end, Cookies, Listed, Listing};
pub(super) use name_cache::{drop_full_table, NameCache};
pub use names::{Query, FOLDED_SIZE};
pub use readahead::read_ahead;
pub use relocate::set_own_number;
pub use search::{is_empty, lookup, neighbour, parent, resolve, Resolved};

use super::alloc::blocks::GROUP_CREDITS;
use super::{map, Credits, Error, Inode, Result, Store, Volume};
use crate::ondisk::extent::MAX_DEPTH;
use crate::ondisk::htree::max_levels;
use crate::ondisk::name::{is_dots, MAX_NAME_LEN};

/// Journal credits for [`init`]: one new block, and its bitmap and descriptor.
pub const INIT_CREDITS: Credits = GROUP_CREDITS.and(Credits::blocks(1));

/// Journal credits for [`retarget`] or [`set_parent`]: the block that holds the entry.
pub const RETARGET_CREDITS: Credits = Credits::blocks(1);

/// Journal credits for [`add`]: the index blocks above a leaf and that leaf, a new block for each
/// level that splits, and for each level of the extent tree a changed node and a new one, which a
/// refusal revokes.
///
/// The new blocks follow all others in the file. So the extent tree changes along one edge, loses
/// no node, and splits for at most one of them.
pub fn add_credits<S: Store>(vol: &Volume<S>) -> Credits {
    let levels = max_levels(vol.geometry()) as u32;
    let each_node = Credits::blocks(1) + INIT_CREDITS + Credits::revokes(1);
    Credits::blocks(levels + 1) + INIT_CREDITS.times(levels) + each_node.times(MAX_DEPTH.into())
}

/// Journal credits for [`remove`]: the leaf and the index blocks above it. Each block that is freed
/// adds its bitmap and descriptor, the block that moves into the gap, and that one's index entry.
///
/// The freed blocks end the file, so they come off one edge of the extent tree.
pub fn remove_credits<S: Store>(vol: &Volume<S>) -> Credits {
    let each = GROUP_CREDITS + Credits::blocks(2) + Credits::revokes(1);
    Credits::blocks(3) + each.times(shrink::most_freed(vol.geometry())) + map::step_credits(vol)
}

/// Whether `dir` has an index.
pub fn is_indexed<S: Store>(vol: &Volume<S>, dir: &Inode) -> bool {
    blocks::is_indexed(vol.geometry(), dir)
}

/// Checks that an entry can be given `name`, in a directory that allows its bytes.
pub fn check_name(name: &[u8]) -> Result {
    if name.len() > MAX_NAME_LEN {
        Err(Error::TooBig)
    } else if name.is_empty() || is_dots(name) {
        Err(Error::Invalid)
    } else {
        Ok(())
    }
}
