// SPDX-License-Identifier: GPL-2.0

//! Where a file is, and the measures of how well it lies.

use kinfs_core::engine::readahead::plan::bridged;
use kinfs_core::ondisk::BlockRange;

/// Blocks that are consecutive in a file and on the volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub logical: u64,
    pub range: BlockRange,
}

/// A file's extents, in the order of their positions in it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Layout(Vec<Extent>);

impl Layout {
    pub fn new(extents: impl IntoIterator<Item = Extent>) -> Self {
        let mut joined: Vec<Extent> = Vec::new();
        for next in extents {
            match joined.last_mut() {
                Some(last)
                    if last.range.end() == next.range.start
                        && last.logical + last.range.len == next.logical =>
                {
                    last.range.len += next.range.len
                }
                _ => joined.push(next),
            }
        }
        Self(joined)
    }

    pub fn extents(&self) -> &[Extent] {
        &self.0
    }

    pub fn blocks(&self) -> u64 {
        self.0.iter().map(|extent| extent.range.len).sum()
    }

    /// The stretches that can be read without a seek. A hole does not end one.
    pub fn pieces(&self) -> impl Iterator<Item = BlockRange> + '_ {
        let pieces = self.0.chunk_by(|a, b| a.range.end() == b.range.start);
        pieces.map(|it| BlockRange::between(it[0].range.start, it[it.len() - 1].range.end()))
    }

    pub fn piece_count(&self) -> u64 {
        self.pieces().count() as u64
    }

    /// The part of the file that lies in `range`.
    pub fn within(&self, range: BlockRange) -> Self {
        Self::new(self.0.iter().filter_map(|extent| {
            let part = extent.range.intersect(range)?;
            let logical = extent.logical + part.start.since(extent.range.start);
            Some(Extent {
                logical,
                range: part,
            })
        }))
    }

    /// The same, but for the extent that starts where `moved` does in the file.
    pub fn with(&self, moved: Extent) -> Self {
        let new = |&it: &Extent| {
            if it.logical == moved.logical {
                moved
            } else {
                it
            }
        };
        Self(self.0.iter().map(new).collect())
    }

    /// The same blocks of the file, laid into `places` in order, for as far as those reach.
    pub fn poured_into(&self, places: &[BlockRange]) -> Self {
        let (mut places, mut place) = (places.iter(), BlockRange::default());
        let mut poured = Vec::new();
        for extent in &self.0 {
            let mut done = 0;
            while done < extent.range.len {
                if place.is_empty() {
                    let Some(&next) = places.next() else { break };
                    place = next;
                }
                let range = BlockRange::new(place.start, place.len.min(extent.range.len - done));
                poured.push(Extent {
                    logical: extent.logical + done,
                    range,
                });
                place = BlockRange::between(range.end(), place.end());
                done += range.len;
            }
        }
        Self::new(poured)
    }
}

/// How some files lie among each other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Scatter {
    pub blocks: u64,
    /// The stretches of the volume that they make up together.
    pub runs: u64,
    /// The blocks from their first to their last.
    pub span: u64,
    /// The blocks that a disk's head passes over to read them in the order given.
    pub travel: u64,
}

impl Scatter {
    pub fn of(pieces: impl IntoIterator<Item = BlockRange>) -> Self {
        let mut pieces: Vec<_> = pieces.into_iter().collect();
        let seeks = pieces
            .windows(2)
            .map(|it| it[0].end().0.abs_diff(it[1].start.0));
        let travel = seeks.sum();
        pieces.sort_unstable();
        let ends = pieces.first().zip(pieces.last());
        Self {
            blocks: pieces.iter().map(|piece| piece.len).sum(),
            runs: bridged(pieces.iter().copied(), 0).count() as u64,
            span: ends.map_or(0, |(first, last)| last.end().since(first.start)),
            travel,
        }
    }
}
