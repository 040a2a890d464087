// SPDX-License-Identifier: GPL-2.0

//! The sizes that a volume can have.

use super::{grow, obstacles, steps, tables, Host, Obstacle, Refusal, Step, Tail};
use crate::engine::{Result, Store, Volume};
use crate::ondisk::features::Feature;
use crate::ondisk::superblock::Superblock;
use crate::ondisk::{Geometry, Group, Ino};

/// The fewest blocks for files that make a last group worth having, as mke2fs and resize2fs see it.
const LEAST_DATA: u64 = 50;

/// A refusal of every size but the present one.
pub(super) fn no_change<S: Store>(volume: &Volume<S>, obstacle: Obstacle) -> Refusal {
    Refusal {
        obstacle,
        ino: None,
        nearest: volume.geometry().block_count(),
    }
}

/// A refusal of every size that leaves out `ino`.
pub(super) fn keeping<S: Store>(volume: &Volume<S>, obstacle: Obstacle, ino: Ino) -> Refusal {
    let refusal = Refusal {
        obstacle,
        ino: Some(ino),
        nearest: obstacles::size_with(volume.geometry(), ino),
    };
    rounded(volume, refusal)
}

/// The same refusal, with a nearest size that a volume can have.
pub(super) fn rounded<S: Store>(volume: &Volume<S>, refusal: Refusal) -> Refusal {
    Refusal {
        nearest: round_up(volume, refusal.nearest),
        ..refusal
    }
}

/// Where the last group of a volume of `size` blocks starts, and the least size that it is of use in.
fn last_group(geometry: &Geometry, size: u64) -> (u64, u64) {
    let resized = geometry.resized(size);
    let base = resized.base_metadata(Group(resized.group_count() - 1));
    let needed = base.len + 2 + u64::from(geometry.inode_table_blocks()) + LEAST_DATA;
    let needed = needed.min(geometry.blocks_per_group().into());
    (base.start.0, base.start.plus(needed).0)
}

/// The size to give a volume that is asked to have `size` blocks.
fn round_down(geometry: &Geometry, size: u64) -> u64 {
    let (present, (start, least)) = (geometry.block_count(), last_group(geometry, size));
    // A last group that the volume has already may grow by any amount.
    match size >= least || (start..=size).contains(&present) && present > start {
        true => size,
        false => start,
    }
}

/// A size from `size` on at which the last group is of use, and every group can have its tables.
fn round_up<S: Store>(volume: &Volume<S>, size: u64) -> u64 {
    let geometry = volume.geometry();
    let useful = |size: u64| (size.max(last_group(geometry, size).1)).min(geometry.block_count());
    let works = |size| tables::can_move(volume, &Tail::new(geometry, useful(size)));
    if works(size) == Ok(true) {
        return useful(size);
    }
    let sure = with_tables(volume, size);
    bisect(size, sure, works).map_or(sure, useful)
}

/// The least size from `size` on at which the last group is of use, and no table has to move.
pub(super) fn with_tables<S: Store>(volume: &Volume<S>, mut size: u64) -> u64 {
    let geometry = volume.geometry();
    for (group, info) in geometry.groups().zip(volume.groups.iter()) {
        let own = geometry.group_range(group);
        if own.start.0 >= size && group > Group(0) {
            break;
        }
        let ends = info.metadata(geometry).map(|part| part.end().0);
        size = ends.into_iter().fold(size, u64::max);
        if size < own.end().0 {
            size = size.max(last_group(geometry, size).1);
        }
    }
    size.min(geometry.block_count())
}

fn check_sound<H: Host>(host: &H) -> Step<H> {
    let (volume, geometry) = (host.volume(), host.volume().geometry());
    volume.follow_superblock()?;
    let is_owned = match geometry.has_resize_inode() {
        true => super::shape::table_of_tables(volume)?.is_some(),
        false => geometry.reserved_desc_blocks() == 0,
    };
    let is_damaged = volume.groups.iter().any(|info| info.is_damaged());
    if !is_owned || is_damaged || volume.superblock(Superblock::has_errors)? {
        return Err(no_change(volume, Obstacle::Unsound).into());
    }
    Ok(())
}

/// A growth writes nothing that files depend on, but a crash in a shrink could lose a whole tree.
fn check_journaled<S: Store>(volume: &Volume<S>) -> core::result::Result<(), Refusal> {
    match volume.geometry().has(Feature::HAS_JOURNAL) {
        true => Ok(()),
        false => Err(no_change(volume, Obstacle::NoJournal)),
    }
}

/// The largest size that the volume can be given, and what is in the way of a larger one.
pub fn largest<H: Host>(host: &H) -> Refusal {
    let geometry = host.volume().geometry();
    let (obstacle, size) = match (host.device_blocks(), geometry.max_block_count()) {
        (device, format) if device <= format => (Obstacle::Device, device),
        (_, format) => (Obstacle::Format, format),
    };
    Refusal {
        obstacle,
        ino: None,
        nearest: round_down(geometry, size.max(geometry.block_count())),
    }
}

/// The smallest size that the volume can be given now, and what is in the way of a smaller one.
pub fn smallest<H: Host>(host: &H) -> Step<H, Refusal> {
    check_sound(host)?;
    check_journaled(host.volume())?;
    // The root directory needs some size at least.
    let floor = floor(host, 0)?.unwrap_or(no_change(host.volume(), Obstacle::Inodes));
    let floor = rounded(host.volume(), floor);
    Ok(match steps::reach(host, floor.nearest)? {
        reached if reached > floor.nearest => too_few_credits(host.volume(), reached),
        _ => floor,
    })
}

/// Shows `visit` each inode that is in the way of `size` blocks, and that no other change can move.
pub fn immovable<H: Host>(
    host: &H,
    size: u64,
    visit: &mut dyn FnMut(Refusal) -> Result,
) -> Step<H> {
    let volume = host.volume();
    check_sound(host)?;
    check_journaled(volume)?;
    // Neighbours mostly need the same size, and rounding it looks at every group.
    let mut last = (0, 0);
    obstacles::each(host, round_down(volume.geometry(), size), &mut |found| {
        if found.ino.is_none() {
            return Ok(());
        }
        if last.0 != found.nearest {
            last = (found.nearest, round_up(volume, found.nearest));
        }
        visit(Refusal {
            nearest: last.1,
            ..found
        })
    })
}

/// The size to give a volume that is asked to have `size` blocks, unless something is in the way.
#[inline(never)]
pub(super) fn check<H: Host>(host: &H, size: u64) -> Step<H, u64> {
    let (volume, geometry) = (host.volume(), host.volume().geometry());
    check_sound(host)?;
    if size > host.device_blocks().min(geometry.max_block_count()) {
        return Err(largest(host).into());
    }
    let size = round_down(geometry, size);
    if size >= geometry.block_count() {
        return grow::check(host, size).map(|()| size);
    }
    check_journaled(volume)?;
    let refusal = floor(host, size)?.unwrap_or(Refusal {
        nearest: size,
        ..no_change(volume, Obstacle::Tables)
    });
    let mut refusal = rounded(volume, refusal);
    let reached = steps::reach(host, refusal.nearest)?;
    match refusal.nearest > size {
        true => refusal.nearest = reached,
        false => refusal = too_few_credits(volume, reached),
    }
    match refusal.nearest > size {
        true => Err(refusal.into()),
        false => Ok(size),
    }
}

/// A refusal of every size below `nearest`, since no step from there fits in a transaction.
pub(super) fn too_few_credits<S: Store>(volume: &Volume<S>, nearest: u64) -> Refusal {
    Refusal {
        nearest,
        ..no_change(volume, Obstacle::SmallJournal)
    }
}

/// A size above `bad` that `works` while the one below it does not, or else `good`.
pub(super) fn bisect(
    mut bad: u64,
    mut good: u64,
    works: impl Fn(u64) -> Result<bool>,
) -> Result<u64> {
    while good.saturating_sub(bad) > 1 {
        let middle = bad + (good - bad) / 2;
        *(if works(middle)? { &mut good } else { &mut bad }) = middle;
    }
    Ok(good)
}

/// The obstacle to `wanted` blocks that needs the largest size, which is not rounded.
fn floor<H: Host>(host: &H, wanted: u64) -> Step<H, Option<Refusal>> {
    let mut floor = None::<Refusal>;
    obstacles::each(host, wanted, &mut |found| {
        if floor.is_none_or(|floor| found.nearest > floor.nearest) {
            floor = Some(found);
        }
        Ok(())
    })?;
    Ok(floor)
}
