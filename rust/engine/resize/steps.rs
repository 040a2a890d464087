// SPDX-License-Identifier: GPL-2.0

//! Dividing a cut that does not fit in one transaction into several that do.

use super::cut::{self, Cut};
use super::{limits, Host, Step, Tail};
use crate::engine::Result;

/// Whether one transaction can cut a volume that has come to `from` blocks down to `size`.
#[inline(never)]
fn fits<H: Host>(host: &H, from: u64, size: u64) -> Result<bool> {
    let geometry = host.volume().geometry();
    let credits = match from == geometry.block_count() {
        _ if size >= from => return Ok(true),
        true => Cut::new(host, &Tail::new(geometry, size))?.credits(),
        false => cut::later_credits(host, from, size)?,
    };
    Ok(credits.blocks <= host.most_credits())
}

/// The size after the next step on the way from `from` to `size`; `from` if none is possible.
pub(super) fn next<H: Host>(host: &H, from: u64, size: u64) -> Result<u64> {
    if fits(host, from, size)? {
        return Ok(size);
    }
    let rounded = |size| limits::with_tables(host.volume(), size).min(from);
    limits::bisect(size, from, |size| fits(host, from, rounded(size))).map(rounded)
}

/// The nearest to `size` that steps can take the volume.
pub(super) fn reach<H: Host>(host: &H, size: u64) -> Step<H, u64> {
    let mut reached = host.volume().geometry().block_count();
    while reached > size {
        host.pause()?;
        match next(host, reached, size)? {
            next if next < reached => reached = next,
            _ => break,
        }
    }
    Ok(reached)
}
