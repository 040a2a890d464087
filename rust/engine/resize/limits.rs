// SPDX-License-Identifier: GPL-2.0

//! The sizes that a volume can have.

use core::ops::ControlFlow;

use super::cut::Cut;
use super::{grow, renumber, Host, Obstacle, Refusal, Step, Tail};
use crate::engine::inode::slot;
use crate::engine::map::{self, Item};
use crate::engine::{Result, Store, Volume};
use crate::ondisk::blockmap::Pointers;
use crate::ondisk::extent::capacity_of;
use crate::ondisk::features::Feature;
use crate::ondisk::inode::{stored_i_block, stored_use, MAX_LINKS};
use crate::ondisk::superblock::Superblock;
use crate::ondisk::{Block, FileBlock, Geometry, Group, Ino};
use crate::runtime::atomic::Ordering::Relaxed;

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
    let geometry = volume.geometry();
    let first = geometry.group_range(geometry.group_of_ino(ino)).start;
    Refusal {
        obstacle,
        ino: Some(ino),
        nearest: round_up(volume, first.plus(1).0),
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

/// The least size from `size` on at which every group has its tables, and the last is of use.
fn round_up<S: Store>(volume: &Volume<S>, mut size: u64) -> u64 {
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
    if !geometry.has(Feature::HAS_JOURNAL) {
        return Err(no_change(volume, Obstacle::NoJournal).into());
    }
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
///
/// It takes no notice of inodes that are in use.
pub fn smallest<H: Host>(host: &H) -> Step<H, Refusal> {
    check_sound(host)?;
    let floor = floor(host, 0)?;
    Ok(match cut_fits(host, floor.nearest)? {
        true => floor,
        false => nearest_cut(host, floor.nearest)?,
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
    let mut refusal = floor(host, size)?;
    if refusal.nearest <= size {
        refusal = Refusal {
            nearest: round_up(volume, size),
            ..no_change(volume, Obstacle::Tables)
        };
    }
    if !cut_fits(host, refusal.nearest)? {
        let cut = nearest_cut(host, refusal.nearest)?;
        match refusal.nearest > size {
            true => refusal.nearest = cut.nearest,
            false => refusal = cut,
        }
    }
    match refusal.nearest > size {
        true => Err(refusal.into()),
        false => Ok(size),
    }
}

fn cut_fits<H: Host>(host: &H, size: u64) -> Result<bool> {
    let (volume, geometry) = (host.volume(), host.volume().geometry());
    if size >= geometry.block_count() {
        return Ok(true);
    }
    let credits = Cut::new(volume, &Tail::new(geometry, size))?.credits();
    Ok(credits.blocks <= host.most_credits())
}

/// The refusal of `size`, a cut to which does not fit in a transaction.
fn nearest_cut<H: Host>(host: &H, size: u64) -> Result<Refusal> {
    let volume = host.volume();
    let fits = |size| cut_fits(host, round_up(volume, size));
    let nearest = round_up(volume, bisect(size, volume.geometry().block_count(), fits)?);
    Ok(Refusal {
        nearest,
        ..no_change(volume, Obstacle::SmallJournal)
    })
}

/// A size above `bad` that `works` while the one below it does not, or else `good`.
fn bisect(mut bad: u64, mut good: u64, works: impl Fn(u64) -> Result<bool>) -> Result<u64> {
    while good.saturating_sub(bad) > 1 {
        let middle = bad + (good - bad) / 2;
        *(if works(middle)? { &mut good } else { &mut bad }) = middle;
    }
    Ok(good)
}

/// The highest of the sizes below which the volume cannot go. One below `wanted` may be too low.
fn floor<H: Host>(host: &H, wanted: u64) -> Step<H, Refusal> {
    let (volume, geometry) = (host.volume(), host.volume().geometry());
    let present = geometry.block_count();
    let mut floor = Refusal {
        nearest: 0,
        ..no_change(volume, Obstacle::Tables)
    };
    let mut raise = |obstacle, ino, nearest| {
        if nearest > floor.nearest {
            floor = Refusal {
                obstacle,
                ino,
                nearest,
            };
        }
    };
    let with_group = |group| geometry.group_range(group).start.plus(1).0;

    let journal = volume.superblock(Superblock::journal_ino)?;
    for ino in geometry.hidden_inos() {
        host.pause()?;
        let obstacle = match Some(ino) == journal {
            true => Obstacle::Journal,
            false => Obstacle::Hidden,
        };
        let end = end_of_hidden(volume, ino)?.0;
        raise(
            obstacle,
            Some(ino),
            end.max(with_group(geometry.group_of_ino(ino))),
        );
    }
    // One more is for the conversion of a large block map.
    let used = u64::from(geometry.inode_count()).saturating_sub(volume.usage().free_inodes);
    let inodes = Ino((used + 1).min(geometry.inode_count().into()) as u32);
    raise(
        Obstacle::Inodes,
        None,
        with_group(geometry.group_of_ino(inodes)),
    );
    raise(
        Obstacle::Data,
        None,
        bisect(0, present, |size| Ok(data_fits(volume, size)))?,
    );

    let tail = Tail::new(geometry, floor.nearest.max(wanted));
    Ok(match last_immovable(host, &tail)? {
        Some((obstacle, ino)) => keeping(volume, obstacle, ino),
        None => Refusal {
            nearest: round_up(volume, floor.nearest),
            ..floor
        },
    })
}

/// The first block past all that the hidden inode `ino` has and a resize would have to move.
fn end_of_hidden<S: Store>(volume: &Volume<S>, ino: Ino) -> Result<Block> {
    let geometry = volume.geometry();
    let (root, (mode, _)) = {
        let block = volume.inode_slot(ino)?;
        let bytes = block.bytes();
        let slot = slot(geometry, &bytes, ino);
        (stored_i_block(slot), stored_use(slot))
    };
    if ino == Ino::RESIZE {
        let last = Pointers::new(&root).iter().flatten().max();
        return Ok(last.map_or(Block(0), |last| last.plus(1)));
    }
    let inode = match ino {
        Ino::BAD_BLOCKS => volume.bad_blocks_inode()?,
        _ if mode == 0 => return Ok(Block(0)),
        _ => volume.load_inode(ino)?,
    };
    let mut end = (inode.record.xattr_block).map_or(Block(0), |block| block.plus(1));

    map::for_each(volume, &inode, FileBlock(0)..FileBlock::END, |item| {
        end = end.max(match item {
            Item::Extent(extent) => extent.range().end(),
            Item::Node(block) => block.plus(1),
        });
        Ok(ControlFlow::Continue(()))
    })?;
    Ok(end)
}

/// Whether the blocks before `size` have room for all that is after it.
///
/// The tables of the groups that go are of no use for that, since they are freed last.
fn data_fits<S: Store>(volume: &Volume<S>, size: u64) -> bool {
    let tail = Tail::new(volume.geometry(), size);
    let (mut free, mut withheld) = (0, 0);
    for info in volume.groups.iter().skip(tail.first_group.0 as usize) {
        free += u64::from(info.free_blocks.load(Relaxed));
        withheld += u64::from(info.withheld.load(Relaxed));
    }
    let lost = tail
        .blocks
        .len
        .saturating_sub(volume.system_zones.count(tail.blocks));
    // At worst each block that moves becomes an extent, in nodes that are half full.
    let per_node = (capacity_of(volume.geometry().block_size()) as u64 / 2).max(1);
    let nodes = lost.saturating_sub(free).div_ceil(per_node);
    lost.saturating_sub(withheld) + nodes <= volume.space.spare()
}

/// The highest inode of the tail that cannot be renumbered even if nobody uses it, and why.
fn last_immovable<H: Host>(host: &H, tail: &Tail) -> Step<H, Option<(Obstacle, Ino)>> {
    let (volume, geometry) = (host.volume(), host.volume().geometry());
    for group in tail.groups(geometry).rev() {
        for &ino in volume.allocated_in(group)?.iter().rev() {
            host.pause()?;
            if geometry.has(Feature::STABLE_INODES) {
                return Ok(Some((Obstacle::StableInodes, ino)));
            }
            // A directory's links are its name, its `.` and each subdirectory's `..`.
            let entries = match renumber::peek(volume, ino)? {
                (true, 1) => MAX_LINKS,
                (_, links) => links,
            };
            if renumber::credits(volume, entries.into()).blocks > host.most_credits() {
                return Ok(Some((Obstacle::Names, ino)));
            }
        }
    }
    Ok(None)
}
