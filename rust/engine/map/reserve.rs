// SPDX-License-Identifier: GPL-2.0

//! The extent nodes that an inode keeps reserved for the writes that it has accepted.
//!
//! Those writes can add at most [`Inode::extents_to_come`] entries, and [`worst_case`] bounds the
//! nodes that so many entries can take, wherever they go and in whatever order. Three rules keep the
//! reservation sufficient:
//!
//! 1. A write is accepted only once the reservation covers its entries too.
//! 2. Any other change that adds entries first has the reservation cover those too, and then takes
//!    its nodes from it. Without the blocks for that, it is refused.
//! 3. A node is freed only while the reservation covers the worst case of the tree as it is then.
//!    A smaller tree has no larger worst case, so nodes may come and go any number of times.
//!
//! The reservation covers one entry more wherever the tree may have a [spare](super::spare) one.

use super::spare::ends_in_preallocation;
use super::splice::ROOT_ENTRIES;
use crate::engine::volume::counters::Claim;
use crate::engine::{Inode, Result, Store, Volume};
use crate::ondisk::extent::{capacity_of, Node};

/// What pays for the nodes that a change to a tree may need.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Funds {
    /// The inode's reservation: the change is for a write that it has accepted.
    Reserved,
    /// The volume's free blocks, so the change may be refused.
    Free,
    /// Like `Free`, for the cut at the end of the file, which may use the spare entry.
    SpareEntry,
}

/// The most nodes that adding `entries` to the tree with this root can allocate.
///
/// On one level, each node that is there may be full, and so split at once. After that, a split into
/// halves takes half a node of new entries, and so does a split at the tree's right edge. Each split
/// adds one entry to the level above.
pub fn worst_case(block_size: usize, root: Node<&[u8]>, entries: u64) -> u64 {
    if entries == 0 {
        return 0;
    }
    let capacity = capacity_of(block_size) as u64;
    // e2fsck accepts nodes that leave two entries unused, and a half can get two at once.
    let (least_capacity, half) = (capacity - 2, capacity / 2 - 3);
    let later_splits = |added: u64| 2 * added / half;

    let (mut added, mut nodes) = (entries, 0);
    for levels_above in (0..root.depth()).rev() {
        let present = capacity.saturating_pow(levels_above.into());
        let present = present.saturating_mul(root.len() as u64);
        added = added.min(present.saturating_add(1 + later_splits(added)));
        nodes += added;
    }
    // Folding the children of a root into it can fill it.
    let mut in_root = if root.is_leaf() {
        root.len()
    } else {
        ROOT_ENTRIES
    } as u64
        + added;
    let mut room = root.capacity() as u64;
    while in_root > room {
        // A root that overflows moves its entries to a new level.
        in_root = match in_root <= least_capacity {
            true => 1,
            false => 1 + later_splits(in_root),
        };
        nodes += in_root;
        room = ROOT_ENTRIES as u64;
    }
    nodes
}

fn needed<S: Store>(volume: &Volume<S>, inode: &Inode, entries: u64) -> u64 {
    let root = Node::new(&inode.record.i_block[..]);
    let has_spare = entries > 0 && (!root.is_leaf() || ends_in_preallocation(volume, inode, &root));
    let entries = entries + u64::from(has_spare);
    worst_case(volume.geometry().block_size(), root, entries)
}

/// Has the reservation of `inode` cover its accepted writes and `more` entries, or changes nothing.
pub fn cover<S: Store>(volume: &Volume<S>, inode: &mut Inode, more: u64, claim: Claim) -> Result {
    let nodes = needed(volume, inode, inode.extents_to_come() + more);
    volume.reserve_nodes(inode, nodes, claim)
}

/// Keeps rules 2 and 3 before a change that is for no accepted write and adds `entries`.
pub(super) fn admit<S: Store>(volume: &Volume<S>, inode: &mut Inode, entries: usize) -> Result {
    match inode.extents_to_come() {
        0 => Ok(()),
        _ => cover(volume, inode, entries as u64, Claim::Essential),
    }
}

/// Like [`admit`], for `entries` of which the first is the spare one.
pub(super) fn admit_spare<S: Store>(
    volume: &Volume<S>,
    inode: &mut Inode,
    entries: usize,
) -> Result {
    let nodes = match inode.extents_to_come() {
        0 => return Ok(()),
        to_come => {
            let root = Node::new(&inode.record.i_block[..]);
            worst_case(
                volume.geometry().block_size(),
                root,
                to_come + entries as u64,
            )
        }
    };
    volume.reserve_nodes(inode, nodes, Claim::Essential)
}

/// Gives back what `inode` has reserved beyond the worst case of the writes that are still to come.
pub fn trim_reservation<S: Store>(volume: &Volume<S>, inode: &mut Inode) {
    if inode.reservation().nodes() > 0 {
        volume.unreserve_nodes(inode, needed(volume, inode, inode.extents_to_come()));
    }
}
