// SPDX-License-Identifier: GPL-2.0

//! The pace at which inode tables are zeroed in the background: the option `init_itable`.

use kernel::time::{Delta, Instant, Monotonic};

use crate::engine::alloc::lazy_init::zero_table;
use crate::fs::error::failure;
use crate::fs::Volume;
use crate::ondisk::Group;

/// How many times as long as it has worked the zeroing rests, unless the option says otherwise.
pub(crate) const DEFAULT_REST: u32 = 10;

/// The rest before the first group, which leaves the device to whatever follows the mount.
const FIRST_REST: Delta = Delta::from_secs(5);

/// How long the zeroing works at a time, give or take one group. A freeze waits for that long.
const SLICE: Delta = Delta::from_millis(20);

/// How far the zeroing of one volume's tables has got.
pub(crate) struct LazyInit {
    /// The value of `init_itable`, or none for `noinit_itable`.
    rest_factor: Option<u32>,
    next: Group,
    /// When it last worked, and how long it rests from then.
    rest: (Instant<Monotonic>, Delta),
}

impl LazyInit {
    pub(crate) fn new() -> Self {
        Self {
            rest_factor: None,
            next: Group(0),
            rest: (Instant::now(), Delta::ZERO),
        }
    }

    /// Sets the pace.
    pub(crate) fn configure(&mut self, rest_factor: Option<u32>) {
        if core::mem::replace(&mut self.rest_factor, rest_factor) != rest_factor {
            self.restart();
        }
    }

    /// Looks at every group again, as after a resize.
    pub(crate) fn restart(&mut self) {
        let rest = match self.rest_factor {
            Some(0) => Delta::ZERO,
            _ => FIRST_REST,
        };
        (self.next, self.rest) = (Group(0), (Instant::now(), rest));
    }

    /// Zeroes tables for one [`SLICE`] if that is due. Returns the time until the next, unless all
    /// are done.
    pub(crate) fn work(&mut self, volume: &Volume) -> Option<Delta> {
        let (factor, geometry, disk) = (self.rest_factor?, volume.geometry(), volume.store());
        let is_done = |next: Group| !geometry.has_lazy_groups() || next.0 >= geometry.group_count();
        if is_done(self.next) {
            return None;
        }
        let (rested, start) = (self.rest.0.elapsed(), Instant::<Monotonic>::now());
        if rested < self.rest.1 {
            return Some(self.rest.1 - rested);
        }
        while !is_done(self.next) && start.elapsed() < SLICE {
            disk.check_writable().ok()?;
            let group = self.next;
            self.next = group.plus(1);
            let zero = |blocks| disk.device.zero(disk.bytes_of(blocks)).map_err(failure);
            if let Err(error) = zero_table(volume, group, zero) {
                // The volume is sound with the table as it is, and the next mount tries again.
                disk.warn(format_args!(
                    "cannot zero the inode table of group {group}: {error}"
                ));
            }
        }
        let rest = start.elapsed().as_nanos().saturating_mul(factor.into());
        self.rest = (Instant::now(), Delta::from_micros(rest / 1000));
        Some(self.rest.1)
    }
}
