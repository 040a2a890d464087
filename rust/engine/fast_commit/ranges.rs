// SPDX-License-Identifier: GPL-2.0

//! Reducing the ranges that are logged for one file to the last word on each of its blocks.

use core::ops::Range;

use crate::engine::map::{clip, Extent};
use crate::engine::Result;
use crate::ondisk::FileBlock;
use crate::runtime::{sort_by, Vec};

/// Some blocks of a file, and what maps all of them, unless they are a hole.
#[derive(Clone)]
pub(super) struct Piece {
    pub(super) blocks: Range<FileBlock>,
    pub(super) extent: Option<Extent>,
}

impl Piece {
    /// The part that is `blocks`.
    pub(super) fn part(&self, blocks: Range<FileBlock>) -> Self {
        let extent = self.extent.and_then(|it| clip(it, blocks.clone()));
        Self { blocks, extent }
    }
}

/// What is left of `logged` if each piece covers those before it, in the order of the blocks.
///
/// The ends of all pieces cut the file into spans. From the last piece to the first, each gets those
/// of its spans that are still open. `next_open` leads past the others, so none is visited often.
pub(super) fn last_word(logged: &[Piece]) -> Result<Vec<Piece>> {
    let mut cuts = Vec::new();
    for piece in logged {
        cuts.extend_from_slice(&[piece.blocks.start, piece.blocks.end])?;
    }
    sort_by(&mut cuts, Ord::cmp);
    let mut previous = None;
    cuts.retain(|cut| previous.replace(*cut) != Some(*cut));

    let (mut owners, mut next_open) = (Vec::filled(None, cuts.len())?, Vec::new());
    (0..cuts.len()).try_for_each(|span| next_open.push(span))?;
    for (index, piece) in logged.iter().enumerate().rev() {
        let span_at = |block| cuts.partition_point(|&cut| cut < block);
        let (mut span, end) = (span_at(piece.blocks.start), span_at(piece.blocks.end));
        while let Some((owner, next)) = owners.get_mut(span).zip(next_open.get_mut(span)) {
            if span >= end {
                break;
            }
            owner.get_or_insert(index);
            let onward = (*next).max(span + 1);
            *next = onward.max(end);
            span = onward;
        }
    }

    let (mut pieces, mut span) = (Vec::new(), 0);
    for run in owners.chunk_by(PartialEq::eq) {
        let owner = run.first().copied().flatten().and_then(|it| logged.get(it));
        let ends = cuts.get(span).zip(cuts.get(span + run.len()));
        if let Some((piece, (&start, &end))) = owner.zip(ends) {
            pieces.push(piece.part(start..end))?;
        }
        span += run.len();
    }
    Ok(pieces)
}
