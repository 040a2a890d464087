// SPDX-License-Identifier: GPL-2.0

//! Planning how to make a long free run where there is none.
//!
//! A *window* is a range that holds only free blocks and pieces of files. It is cleared from its
//! start to its end. Each piece either leaves for a free run outside, or slides to the window's
//! start, so the free blocks gather at its end. A piece stays whole, so no file gains an extent.

use std::cmp::Reverse;

use kinfs_core::ondisk::{Block, BlockRange};

use super::space::FreeSpace;

/// A stretch of a file that can be moved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Piece {
    pub range: BlockRange,
    /// Which file, in the caller's numbering.
    pub file: usize,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Move {
    pub piece: Piece,
    pub to: BlockRange,
    /// Where the piece waits meanwhile, if its new place overlaps its old one.
    pub via: Vec<BlockRange>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Clearing {
    /// What others have to be kept out of.
    pub windows: Vec<BlockRange>,
    pub moves: Vec<Move>,
    /// The blocks that were asked for, which are free after the moves.
    pub room: Vec<BlockRange>,
}

/// A free run, or a piece of the file with this number.
type Item = (BlockRange, Option<usize>);

/// Finds the moves that leave `need` blocks free in at most `most` runs, and moves little.
pub fn plan(free: &FreeSpace, pieces: &[Piece], need: u64, most: u64) -> Option<Clearing> {
    let mut items: Vec<Item> = free.runs().map(|run| (run, None)).collect();
    items.extend(pieces.iter().map(|piece| (piece.range, Some(piece.file))));
    items.sort_unstable();
    // Anything else cannot be moved, and so divides the volume.
    let stretches: Vec<_> = items.chunk_by(|a, b| a.0.end() == b.0.start).collect();
    // The free runs outside may be too few for what should leave. Then less leaves and more slides.
    let mut limits = std::iter::successors(Some(free.longest()), |&it| (it > 0).then_some(it / 2));
    limits.find_map(|leaving| {
        let windows = choose_windows(&stretches, need, most, leaving)?;
        clear(free, &windows, leaving)
    })
}

/// The free blocks that an item yields, if pieces of up to `leaving` blocks leave.
fn gain(&(range, file): &Item, leaving: u64) -> u64 {
    match file {
        Some(_) if range.len > leaving => 0,
        _ => range.len,
    }
}

/// The blocks that are copied for an item. One that slides may have to be copied twice.
fn cost(&(range, file): &Item, leaving: u64) -> u64 {
    file.map_or(0, |_| range.len << u32::from(range.len > leaving))
}

/// The windows, and how many blocks each has to yield.
fn choose_windows<'a>(
    stretches: &[&'a [Item]],
    mut need: u64,
    most: u64,
    leaving: u64,
) -> Option<Vec<(&'a [Item], u64)>> {
    let total = |items: &[Item]| items.iter().map(|item| gain(item, leaving)).sum::<u64>();
    let mut ranked: Vec<_> = stretches.iter().map(|&it| (it, total(it))).collect();
    ranked.sort_by_key(|it| Reverse(it.1));
    let mut windows = Vec::new();
    for (index, &(largest, yields)) in ranked.iter().enumerate().take(most as usize) {
        if yields >= need {
            let each = ranked[index..]
                .iter()
                .filter_map(|it| cheapest(it.0, need, leaving));
            windows.push((each.min_by_key(|it| it.1)?.0, need));
            return Some(windows);
        }
        windows.push((cheapest(largest, yields, leaving)?.0, yields));
        need -= yields;
    }
    None
}

/// The part of `stretch` that yields `need` blocks at the least cost, and that cost.
fn cheapest(stretch: &[Item], need: u64, leaving: u64) -> Option<(&[Item], u64)> {
    let (mut first, mut gained, mut spent) = (0, 0, 0);
    let mut best: Option<(&[Item], u64)> = None;
    for (last, item) in stretch.iter().enumerate() {
        gained += gain(item, leaving);
        spent += cost(item, leaving);
        while gained >= need && first <= last {
            if best.is_none_or(|best| spent < best.1) {
                best = Some((&stretch[first..=last], spent));
            }
            gained -= gain(&stretch[first], leaving);
            spent -= cost(&stretch[first], leaving);
            first += 1;
        }
    }
    best
}

fn clear(free: &FreeSpace, windows: &[(&[Item], u64)], leaving: u64) -> Option<Clearing> {
    let (mut outside, mut clearing) = (free.clone(), Clearing::default());
    for (items, _) in windows {
        let window = BlockRange::between(items.first()?.0.start, items.last()?.0.end());
        outside.take(window);
        clearing.windows.push(window);
    }
    for &(items, need) in windows {
        let mut gap = BlockRange::new(items.first()?.0.start, 0);
        for &(range, file) in items {
            let Some(piece) = file.map(|file| Piece { range, file }) else {
                gap.len += range.len;
                continue;
            };
            if let Some(to) = outside.tightest(range.len).filter(|_| range.len <= leaving) {
                outside.take(to);
                clearing.moves.push(Move {
                    piece,
                    to,
                    via: Vec::new(),
                });
                gap.len += range.len;
                continue;
            }
            let to = BlockRange::new(gap.start, range.len);
            if !gap.is_empty() {
                let via = match gap.len < range.len {
                    true => outside.fewest(range.len, Block(0), u64::MAX)?,
                    false => Vec::new(),
                };
                clearing.moves.push(Move { piece, to, via });
            }
            gap.start = to.end();
        }
        clearing.room.push(BlockRange::new(
            (gap.len >= need).then_some(gap.start)?,
            need,
        ));
    }
    clearing.room.sort_unstable();
    Some(clearing)
}
