// SPDX-License-Identifier: GPL-2.0

//! The set of delayed blocks, against a model.

use std::collections::BTreeSet;

use kinfs_core::engine::inode::delayed::Delayed;
use kinfs_core::ondisk::FileBlock;
use kinfs_tests::Rng;

/// Enough for several pages of runs.
const BLOCKS: u32 = 4000;

/// The longest run of `model` that holds `block`, or else the next one.
fn run_from(model: &BTreeSet<u32>, block: u32) -> Option<(u32, u32)> {
    let member = *model.range(block..).next()?;
    let start = (0..=member)
        .rev()
        .take_while(|n| model.contains(n))
        .last()?;
    Some((start, (member..).find(|n| !model.contains(n))?))
}

#[test]
fn runs_join_and_split_as_blocks_come_and_go() {
    let (mut rng, mut set, mut model) = (Rng(1), Delayed::default(), BTreeSet::new());
    for _ in 0..20_000 {
        let start = rng.below(BLOCKS as usize) as u32;
        let end = start
            + match rng.one_in(2000) {
                true => rng.below(1500),
                false => rng.below(5),
            } as u32;
        if rng.below(5) < 3 {
            let end = model.range(start..end).next().copied().unwrap_or(end);
            if start < end {
                set.add(FileBlock(start)..FileBlock(end)).unwrap();
                model.extend(start..end);
            }
        } else {
            let removed = (start..end).filter(|block| model.remove(block)).count();
            assert_eq!(
                set.remove(FileBlock(start)..FileBlock(end)),
                Ok(removed as u64)
            );
        }
        assert_eq!(set.blocks(), model.len() as u64);
        assert_eq!(set.end().0, model.last().map_or(0, |last| last + 1));
        for block in [
            start.saturating_sub(1),
            start,
            end,
            rng.below(BLOCKS as usize) as u32,
        ] {
            let found = set
                .from(FileBlock(block))
                .map(|run| (run.start.0, run.end.0));
            assert_eq!(found, run_from(&model, block), "from {block}");
        }
    }
}
