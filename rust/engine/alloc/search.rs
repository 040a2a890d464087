// SPDX-License-Identifier: GPL-2.0

//! Looking for a free run in one bitmap.

use core::ops::Range;

use crate::ondisk::bitmap::{last_one, next_one, next_zero, Bits};

/// The outcome of a search in one bitmap.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Found {
    /// The first run that is long enough.
    Fit(Range<u32>),
    /// None is; this is the longest, which may be empty.
    Longest(Range<u32>),
}

impl Found {
    /// This if it fits, or else the better of this and what a `later` search finds.
    pub fn or_else(self, later: impl FnOnce() -> Self) -> Self {
        let Self::Longest(longest) = &self else {
            return self;
        };
        match later() {
            Self::Longest(run) if run.len() <= longest.len() => self,
            found => found,
        }
    }
}

/// Finds the first run of at least `fit` clear bits in `within`, and cuts it to `want`.
pub fn first_fit(bits: &(impl Bits + ?Sized), within: Range<u32>, fit: u32, want: u32) -> Found {
    let mut longest = 0..0;
    let mut from = within.start;
    while let Some(start) = next_zero(bits, from, within.end) {
        let limit = within.end.min(start.saturating_add(want.max(fit).max(1)));
        let run = start..next_one(bits, start, limit).unwrap_or(limit);
        if run.len() >= fit as usize {
            return Found::Fit(run);
        }
        from = run.end;
        if run.len() > longest.len() {
            longest = run;
        }
    }
    Found::Longest(longest)
}

/// Runs `search` on the parts of `within` between the runs that are `skipped`, which are in order.
pub fn around(
    within: Range<u32>,
    skipped: impl IntoIterator<Item = Range<u32>>,
    search: impl Fn(Range<u32>) -> Found,
) -> Found {
    let (mut found, mut from) = (Found::Longest(0..0), within.start);
    for run in skipped.into_iter().take_while(|run| run.start < within.end) {
        if from < run.start {
            found = found.or_else(|| search(from..run.start));
        }
        from = from.max(run.end);
    }
    found.or_else(|| search(from.min(within.end)..within.end))
}

/// An upper bound of the run of clear bits that clearing `run` makes. It is exact if that is short.
pub fn joined_len(bits: &[u8], run: Range<u32>) -> u32 {
    const REACH: u32 = 1024;
    let floor = run.start.saturating_sub(REACH);
    let start = last_one(bits, floor, run.start).map(|bit| bit + 1);
    let end = next_one(bits, run.end, run.end.saturating_add(REACH));
    match (start.or((floor == 0).then_some(0)), end) {
        (Some(start), Some(end)) => end - start,
        _ => u32::MAX,
    }
}
