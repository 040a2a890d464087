// SPDX-License-Identifier: GPL-2.0

//! Adding extents and changing parts of them. What can be one extent becomes one.

use core::ops::Range;

use super::path::Path;
use super::reserve::{admit, admit_spare, Funds};
use super::splice::fold;
use super::{around, clip, require_extents};
use crate::engine::{Error, Inode, Result, Store, Transaction};
use crate::ondisk::extent::Extent;
use crate::ondisk::FileBlock;
use crate::runtime::Boxed;

/// Maps `extent`, whose blocks are allocated and charged to `inode`, where there is a hole.
///
/// After a refusal the tree is as it was.
pub fn insert<S: Store>(tx: &Transaction<'_, S>, inode: &mut Inode, extent: Extent) -> Result {
    insert_with(tx, inode, extent, Funds::Free)
}

/// Like [`insert`], with a choice of what pays for new nodes.
pub fn insert_with<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    extent: Extent,
    funds: Funds,
) -> Result {
    let path = tx.attempt(|| path_for(tx, inode, extent))?;
    let leaf = &path.leaf;
    let before = leaf.extent_before(inode, leaf.rank);
    if before.is_some_and(|before| before.end() > extent.logical)
        || leaf.start_after(inode, leaf.rank) < extent.end()
    {
        return Err(Error::Invalid);
    }
    put(tx, inode, &path, (leaf.rank, None), extent, funds)
}

/// Points part of one extent at the blocks of `extent`, and gives it that one's state.
///
/// Nothing is freed or charged. After a refusal the tree is as it was.
pub fn replace<S: Store>(tx: &Transaction<'_, S>, inode: &mut Inode, extent: Extent) -> Result {
    replace_with(tx, inode, extent, Funds::Free)
}

/// Like [`replace`], with a choice of what pays for new nodes.
pub fn replace_with<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    extent: Extent,
    funds: Funds,
) -> Result {
    let path = tx.attempt(|| path_for(tx, inode, extent))?;
    let old = path.leaf.extent_before(inode, path.leaf.rank);
    let old = (old.filter(|old| old.end() >= extent.end())).ok_or(Error::Invalid)?;
    let place = (path.leaf.position(), Some(old));
    put(tx, inode, &path, place, extent, funds)
}

/// Takes one step towards having no unwritten blocks in `range`, and returns how far it got.
///
/// That is past the start of any range that is not empty, and at most its end. The range is that of
/// a write [in flight](crate::engine::file::in_flight), whose reservation pays for the cuts.
pub fn mark_written<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    range: Range<FileBlock>,
) -> Result<FileBlock> {
    if range.is_empty() || !inode.has_extents() {
        return Ok(range.end);
    }
    let path = Path::boxed(tx, inode, range.start)?;
    let leaf = &path.leaf;
    let found = leaf.view(inode, |node| {
        (leaf.position()..leaf.len)
            .map_while(|position| Some((position, node.extent(position)?)))
            .take_while(|(_, extent)| extent.logical < range.end)
            .filter(|(_, extent)| extent.unwritten)
            .find_map(|(position, old)| Some((position, old, clip(old, range.clone())?)))
    });
    let Some((position, old, part)) = found else {
        return Ok(range.end.min(leaf.bounds.end));
    };
    let written = Extent {
        unwritten: false,
        ..part
    };
    let place = (position, Some(old));
    put(tx, inode, &path, place, written, Funds::Reserved)?;
    Ok(written.end())
}

/// Checks an extent that a caller supplies, and finds its leaf.
fn path_for<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &Inode,
    extent: Extent,
) -> Result<Boxed<Path<S>>> {
    require_extents(inode)?;
    if !(1..=Extent::max_len(extent.unwritten)).contains(&extent.len)
        || tx.check_owned(extent.range()).is_err()
    {
        return Err(Error::Invalid);
    }
    if extent.len > FileBlock::END.since(extent.logical) {
        return Err(Error::TooBig);
    }
    Path::boxed(tx, inode, extent.logical)
}

/// The two as one extent, if `second` continues `first` and the length allows.
pub(super) fn join(first: Extent, second: Extent) -> Option<Extent> {
    let len = first.len + second.len;
    let continues = first.end() == second.logical
        && first.range().end() == second.start
        && first.unwritten == second.unwritten;
    (continues && len <= Extent::max_len(first.unwritten)).then_some(Extent { len, ..first })
}

/// Writes `new` at `position` in the leaf: over part of `old` which is there, or into a hole.
pub(super) fn put<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    path: &Path<S>,
    (position, old): (usize, Option<Extent>),
    mut new: Extent,
    funds: Funds,
) -> Result {
    let leaf = &path.leaf;
    let mut slots = position..position + usize::from(old.is_some());
    let (mut head, mut tail) = old.map_or((None, None), |old| around(old, new.logical..new.end()));
    // Where the neighbours start that `new` has absorbed, if they are in other leaves.
    let (mut far_before, mut far_after) = (None, None);

    if let Some(rest) = head {
        if let Some(joined) = join(rest, new) {
            (new, head) = (joined, None);
        }
    } else if let Some(before) = leaf.extent_before(inode, slots.start) {
        if let Some(joined) = join(before, new) {
            (new, slots.start) = (joined, slots.start - 1);
        }
    } else if new.logical == leaf.bounds.start && new.logical.0 > 0 {
        let before = far_neighbour(tx, inode, FileBlock(new.logical.0 - 1))?;
        if let Some(joined) = before.and_then(|before| join(before, new)) {
            (new, far_before) = (joined, Some(joined.logical));
        }
    }

    if let Some(rest) = tail {
        if let Some(joined) = join(new, rest) {
            (new, tail) = (joined, None);
        }
    } else if let Some(after) = leaf.extent(inode, slots.end) {
        if let Some(joined) = join(new, after) {
            (new, slots.end) = (joined, slots.end + 1);
        }
    } else if new.end() == leaf.bounds.end && new.end() < FileBlock::END {
        let after = far_neighbour(tx, inode, new.end())?;
        if let Some(joined) = after.and_then(|after| join(new, after)) {
            (new, far_after) = (joined, Some(leaf.bounds.end));
        }
    }

    let Some(keeper) = far_before.or(far_after) else {
        let pieces = [head, Some(new), tail];
        let count = pieces.iter().flatten().count();
        let shrinks = count < slots.len();
        match (count.saturating_sub(slots.len()), funds) {
            (0, _) | (_, Funds::Reserved) => {}
            (added, Funds::Free) => admit(tx, inode, added)?,
            (added, Funds::SpareEntry) => admit_spare(tx, inode, added)?,
        }
        path.splice(tx, inode, slots, pieces)?;
        return if shrinks {
            fold(tx, inode).map(drop)
        } else {
            Ok(())
        };
    };
    // The other leaf takes the joined extent, so no leaf gains an entry and nothing can refuse.
    // A leaf that was empty has to go, since that extent would overrun its key.
    if !slots.is_empty() || leaf.len == 0 {
        path.splice(tx, inode, slots, [head, None, tail])?;
    }
    if let Some(absorbed) = far_before.and(far_after) {
        set_extent_at(tx, inode, absorbed, None)?;
    }
    set_extent_at(tx, inode, keeper, Some(new))?;
    fold(tx, inode).map(drop)
}

/// The extent in another leaf that holds `at`, with the way to it pinned, if it may be joined.
///
/// That is optional, and can free a leaf.
fn far_neighbour<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    at: FileBlock,
) -> Result<Option<Extent>> {
    let path = match admit(tx, inode, 0).and_then(|()| Path::boxed(tx, inode, at)) {
        Err(Error::NoSpace | Error::Io) => return Ok(None),
        path => path?,
    };
    path.pin(tx)?;
    let nearest = path.leaf.extent_before(inode, path.leaf.rank);
    Ok(nearest.filter(|extent| extent.contains(at)))
}

fn set_extent_at<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    at: FileBlock,
    extent: Option<Extent>,
) -> Result {
    let path = Path::boxed(tx, inode, at)?;
    let slots = path.leaf.position()..path.leaf.rank;
    path.splice(tx, inode, slots, [None, extent, None])
}
