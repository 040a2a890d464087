// SPDX-License-Identifier: GPL-2.0

//! The blocks of regular files.
//!
//! ext4 logs all of a file from the first block that has changed to the last, so the ranges are
//! compared with the mapping, and only the differences are made.

use core::ops::{ControlFlow, Range};

use super::contradiction;
use super::files::{File, Files};
use super::ranges::{last_word, Piece};
use super::replay::Logged;
use crate::engine::alloc::fences::Fence;
use crate::engine::file::convert::Conversion;
use crate::engine::inode::Record;
use crate::engine::map::{self, Extent, Item, Mapping};
use crate::engine::{Inode, Result, Store, Transaction, Volume};
use crate::ondisk::fast_commit::Tag;
use crate::ondisk::inode::{FileType, Timestamp};
use crate::ondisk::{BlockRange, FileBlock, Flaw, Geometry, Ino};
use crate::runtime::{boxed, sort_by, Vec};

pub(super) const ALL: Range<FileBlock> = FileBlock(0)..FileBlock::END;

/// One difference between a file's mapping and the log. It lies within one extent or one hole.
#[derive(Clone, Copy)]
pub(super) enum Change {
    /// The file loses these blocks.
    Remove(Extent),
    /// It has these blocks, but in the other state.
    Convert(Extent),
    /// It gains these blocks.
    Insert(Extent),
}

/// The first block past the end of a file.
pub(super) fn end_of(geometry: &Geometry, record: &Record) -> FileBlock {
    let blocks = record.size.div_ceil(geometry.block_size() as u64);
    u32::try_from(blocks).map_or(FileBlock::END, FileBlock)
}

/// Lists the changes of each regular file that ends with a name.
#[inline(never)]
pub(super) fn plan<S: Store>(
    volume: &Volume<S>,
    log: &[Logged<'_>],
    files: &mut Files<'_>,
) -> Result {
    let mut order = Vec::new();
    for (index, (_, tag)) in log.iter().enumerate() {
        if let Tag::AddRange(ino, _) | Tag::DelRange(ino, ..) = *tag {
            order.push((ino, index))?;
        }
    }
    sort_by(&mut order, Ord::cmp);
    for file in files.iter_mut() {
        let is_regular = file.file_type() == Some(FileType::Regular);
        let Some(record) = file.logged().filter(|_| is_regular && file.links() > 0) else {
            continue;
        };
        let first = order.partition_point(|&(ino, _)| ino < file.ino);
        let own = order.iter().skip(first).take_while(|it| it.0 == file.ino);
        let mut logged = Vec::new();
        for &(commit, tag) in own.filter_map(|&(_, index)| log.get(index)) {
            if file.new_since.is_none_or(|since| commit >= since) {
                logged.push(piece_of(volume, file.ino, tag)?)?;
            }
        }
        let end = (!record.is_inline()).then(|| end_of(volume.geometry(), record));
        file.changes = differences(volume, file, &last_word(&logged)?, end)?;
    }
    Ok(())
}

fn piece_of<S: Store>(volume: &Volume<S>, ino: Ino, tag: Tag<'_>) -> Result<Piece> {
    let (blocks, extent) = match tag {
        Tag::AddRange(_, extent)
            if (1..=FileBlock::END.since(extent.logical)).contains(&extent.len) =>
        {
            (volume.check_owned(extent.range())).map_err(|flaw| contradiction(ino, flaw))?;
            (extent.logical..extent.end(), Some(extent))
        }
        Tag::DelRange(_, start, len) => (start..start.plus(len), None),
        _ => return Err(contradiction(ino, Flaw::ExtentLength)),
    };
    Ok(Piece { blocks, extent })
}

/// What makes `pieces` true of `file`, and leaves it no written block from `end` on.
///
/// e2fsck allows none there, and ext4 can log a file that is being cut. Without an `end`, the file is
/// inline and has no blocks at all.
#[inline(never)]
fn differences<S: Store>(
    volume: &Volume<S>,
    file: &File<'_>,
    pieces: &[Piece],
    end: Option<FileBlock>,
) -> Result<Vec<Change>> {
    let old = file.keeps_old().then(|| volume.load_boxed(file.ino));
    let old = old.transpose()?.filter(|old| old.record.maps_blocks());
    if let Some(old) = &old {
        check_in_use(volume, old)?;
    }
    let (mut changes, mut at) = (Vec::new(), FileBlock(0));
    let mut pieces = pieces.iter().peekable();
    while at < FileBlock::END {
        let next = pieces.peek().copied();
        let piece = next.filter(|piece| piece.blocks.start <= at);
        let mut stop = match (piece, next) {
            (Some(piece), _) => piece.blocks.end,
            (None, next) => next.map_or(FileBlock::END, |next| next.blocks.start),
        };
        stop = end
            .filter(|&end| at < end)
            .map_or(stop, |end| stop.min(end));
        let is_inside = end.is_some_and(|end| at < end);
        if piece.is_some() || !is_inside {
            let found = old.as_ref().map(|old| map::lookup(volume, old, at));
            let found = found.transpose()?;
            stop = found.map_or(stop, |found| stop.min(at.plus(found.blocks())));
            let has = match found {
                Some(Mapping::Mapped(extent)) => map::clip(extent, at..stop),
                _ => None,
            };
            let wants = piece.map_or(has, |piece| piece.part(at..stop).extent);
            let wants = wants.filter(|it| is_inside || (it.unwritten && end.is_some()));
            compare(has, wants, &mut changes)?;
        }
        at = stop;
        pieces.next_if(|piece| piece.blocks.end <= at);
    }
    Ok(changes)
}

fn compare(has: Option<Extent>, wants: Option<Extent>, changes: &mut Vec<Change>) -> Result {
    match (has, wants) {
        _ if has == wants => {}
        (Some(has), Some(wants)) if has.start == wants.start => {
            changes.push(Change::Convert(wants))?;
        }
        _ => {
            let both = [has.map(Change::Remove), wants.map(Change::Insert)];
            (both.into_iter().flatten()).try_for_each(|change| changes.push(change))?;
        }
    }
    Ok(())
}

/// ext4's own replay marks all blocks of a logged file as free until its end, and may be cut short.
fn check_in_use<S: Store>(volume: &Volume<S>, inode: &Inode) -> Result {
    map::for_each(volume, inode, ALL, |item| {
        match volume.has_free_blocks(blocks_of(item))? {
            true => Err(volume.damaged_inode(inode.ino, Flaw::FreedTwice)),
            false => Ok(ControlFlow::Continue(())),
        }
    })
}

fn blocks_of(item: Item) -> BlockRange {
    match item {
        Item::Extent(extent) => extent.range(),
        Item::Node(block) => BlockRange::new(block, 1),
    }
}

/// Makes those of `changes` that need no block of the log's.
#[inline(never)]
pub(super) fn take_away<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    changes: &[Change],
    now: Timestamp,
) -> Result {
    if !changes.is_empty() && inode.record.maps_blocks() && !inode.has_extents() {
        let mut conversion = boxed(Conversion::new(tx, inode)?)?;
        while !conversion.step(tx, inode, now)? {}
    }
    // From the end, so that an extent which goes in several parts is never split.
    for &change in changes.iter().rev() {
        match change {
            Change::Remove(extent) => remove(tx, inode, extent.logical..extent.end())?,
            Change::Convert(extent) => convert(tx, inode, extent)?,
            Change::Insert(_) => {}
        }
    }
    Ok(())
}

/// A tree that was a block map may have its extents cut elsewhere than that had its runs.
fn convert<S: Store>(tx: &Transaction<'_, S>, inode: &mut Inode, extent: Extent) -> Result {
    let mut rest = Some(extent);
    while let Some(extent) = rest {
        let len = map::lookup(tx, inode, extent.logical)?.blocks();
        let len = len.min(extent.len);
        map::replace(tx, inode, Extent { len, ..extent })?;
        rest = map::clip(extent, extent.logical.plus(len)..extent.end());
    }
    Ok(())
}

pub(super) fn remove<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    blocks: Range<FileBlock>,
) -> Result {
    while !map::remove(tx, inode, blocks.clone())? {}
    Ok(())
}

fn inserted(changes: &[Change]) -> impl Iterator<Item = Extent> + '_ {
    changes.iter().filter_map(|change| match *change {
        Change::Insert(extent) => Some(extent),
        _ => None,
    })
}

/// Makes the rest of `changes`, whose blocks have been [taken](Wanted).
pub(super) fn put<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    changes: &[Change],
) -> Result {
    inserted(changes).try_for_each(|extent| {
        inode.charge(tx.geometry(), extent.len.into());
        map::insert(tx, inode, extent)
    })
}

/// The blocks that files gain.
pub(super) struct Wanted {
    /// Each run, its file, and how many of its blocks have yet to be taken.
    runs: Vec<(BlockRange, Ino, u64)>,
    all: Fence,
}

impl Wanted {
    #[inline(never)]
    pub(super) fn by(files: &Files<'_>) -> Result<Self> {
        let mut runs = Vec::new();
        for file in files.iter() {
            (inserted(&file.changes))
                .try_for_each(|extent| runs.push((extent.range(), file.ino, extent.len.into())))?;
        }
        sort_by(&mut runs, Ord::cmp);
        let all = Fence::around(runs.iter().map(|run| run.0))?;
        Ok(Self { runs, all })
    }

    /// Takes those that are free by now.
    #[inline(never)]
    pub(super) fn take_free<S: Store>(&mut self, tx: &Transaction<'_, S>) -> Result {
        for (blocks, _, missing) in self.runs.iter_mut().filter(|run| run.2 > 0) {
            *missing = missing.saturating_sub(tx.take_free_blocks(*blocks)?);
        }
        Ok(())
    }

    /// Takes the others. One that is not free has another owner, or is wanted twice.
    pub(super) fn take_rest<S: Store>(&mut self, tx: &Transaction<'_, S>) -> Result {
        self.take_free(tx)?;
        let short = self.runs.iter().find(|run| run.2 > 0);
        short.map_or(Ok(()), |run| Err(contradiction(run.1, Flaw::EntryOrder)))
    }

    /// Whether `inode` has any of them for its `blocks`, or for its xattrs.
    pub(super) fn are_held_by<S: Store>(
        &self,
        volume: &Volume<S>,
        inode: &Inode,
        blocks: Range<FileBlock>,
    ) -> Result<bool> {
        let is_wanted = |item| self.all.count(blocks_of(item)) > 0;
        let mut holds = (inode.record.xattr_block).is_some_and(|it| is_wanted(Item::Node(it)));
        map::for_each(volume, inode, blocks, |item| {
            holds |= is_wanted(item);
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(holds)
    }
}
