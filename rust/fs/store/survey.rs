// SPDX-License-Identifier: GPL-2.0

//! The pace at which block bitmaps are read in the background: the option `prefetch_block_bitmaps`.

use kernel::time::{Delta, Instant, Monotonic};

use crate::fs::Volume;
use crate::ondisk::Group;

/// How long the survey works at a time, give or take one group. A freeze waits for that long.
const SLICE: Delta = Delta::from_millis(20);

/// How many times as long as it has worked it rests.
const REST_FACTOR: i64 = 10;

/// How far the survey of one volume has got.
pub(crate) struct Survey {
    next: Group,
    /// When it last worked, and how long it rests from then.
    rest: (Instant<Monotonic>, Delta),
}

impl Survey {
    pub(crate) fn new() -> Self {
        Self {
            next: Group(0),
            rest: (Instant::now(), Delta::ZERO),
        }
    }

    /// Surveys groups for one [`SLICE`] if that is due. Returns the time until the next, if any.
    pub(crate) fn work(&mut self, volume: &Volume) -> Option<Delta> {
        if !volume.wants_survey() {
            return None;
        }
        let (rested, start) = (self.rest.0.elapsed(), Instant::<Monotonic>::now());
        if rested < self.rest.1 {
            return Some(self.rest.1 - rested);
        }
        // Without memory for a bitmap it only tries again later.
        while let Ok(surveyed) = volume.survey_next(self.next) {
            self.next = surveyed?;
            if start.elapsed() >= SLICE {
                break;
            }
        }
        let rest = start.elapsed().max(SLICE).as_nanos() / 1000 * REST_FACTOR;
        self.rest = (Instant::now(), Delta::from_micros(rest));
        Some(self.rest.1)
    }
}
