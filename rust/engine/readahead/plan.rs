// SPDX-License-Identifier: GPL-2.0

//! From what is worth reading to the requests that read it.

use core::iter::from_fn;

use crate::ondisk::bitmap::{next_one, next_zero};
use crate::ondisk::{Block, BlockRange};

/// The aligned window of `width` blocks that holds `block`.
pub fn window_around(block: Block, width: u64) -> BlockRange {
    let width = width.max(1);
    BlockRange::new(Block(block.0 - block.0 % width), width)
}

/// Joins runs, given in order of their starts, that are at most `bridge` blocks apart.
pub fn bridged(
    runs: impl Iterator<Item = BlockRange>,
    bridge: u64,
) -> impl Iterator<Item = BlockRange> {
    let mut runs = runs.filter(|run| !run.is_empty()).peekable();
    from_fn(move || {
        let mut request = runs.next()?;
        while let Some(run) = runs.next_if(|run| run.start.since(request.end()) <= bridge) {
            request = BlockRange::between(request.start, request.end().max(run.end()));
        }
        Some(request)
    })
}

/// The runs of blocks in `window` that `bitmap` has in use.
///
/// The bitmap's first bits are for `origin`, and each block has `bits_per_block` of them.
pub fn in_use(
    bitmap: &[u8],
    origin: Block,
    bits_per_block: u32,
    window: BlockRange,
) -> impl Iterator<Item = BlockRange> + '_ {
    let bits_per_block = bits_per_block.max(1);
    let bit = move |block: Block| (block.since(origin) as u32).saturating_mul(bits_per_block);
    let (mut from, to) = (bit(window.start), bit(window.end()));
    from_fn(move || {
        let first = next_one(bitmap, from, to)? / bits_per_block;
        let free = next_zero(bitmap, (first + 1).saturating_mul(bits_per_block), to);
        let end = free.unwrap_or(to).div_ceil(bits_per_block);
        from = end.saturating_mul(bits_per_block);
        Some(BlockRange::new(
            origin.plus(first.into()),
            (end - first).into(),
        ))
    })
}

/// The parts of `range` that are in none of `holes`, which are in order and inside it.
pub fn without(
    range: BlockRange,
    holes: impl Iterator<Item = BlockRange>,
) -> impl Iterator<Item = BlockRange> {
    let mut from = range.start;
    let ends = holes.chain([BlockRange::new(range.end(), 0)]);
    ends.map(move |hole| BlockRange::between(core::mem::replace(&mut from, hole.end()), hole.start))
        .filter(|part| !part.is_empty())
}
