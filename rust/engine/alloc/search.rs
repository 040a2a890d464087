// SPDX-License-Identifier: GPL-2.0

//! Looking for a free run in one bitmap.

use core::ops::Range;

use crate::ondisk::bitmap::{next_one, next_zero, Bits};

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
