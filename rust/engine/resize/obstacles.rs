// SPDX-License-Identifier: GPL-2.0

//! What keeps a volume from being smaller: what would not fit, and what cannot move.

use core::ops::ControlFlow;

use super::handover::Log;
use super::{limits, renumber, tables, Host, Obstacle, Refusal, Step, Tail};
use crate::engine::inode::slot;
use crate::engine::map::{self, Item};
use crate::engine::{Inode, Result, Store, Volume};
use crate::ondisk::blockmap::Pointers;
use crate::ondisk::extent::capacity_of;
use crate::ondisk::features::Feature;
use crate::ondisk::inode::{stored_i_block, stored_use, MAX_LINKS};
use crate::ondisk::{Block, BlockRange, FileBlock, Geometry, Ino};
use crate::runtime::atomic::Ordering::Relaxed;

/// The least size that has the group of `ino`.
pub(super) fn size_with(geometry: &Geometry, ino: Ino) -> u64 {
    let group = geometry.group_range(geometry.group_of_ino(ino));
    group.start.plus(1).0
}

/// Shows `visit` all that is in the way of `wanted` blocks, with sizes that are not rounded.
///
/// It leaves out what lies below a size that the volume's contents need anyway.
pub(super) fn each<H: Host>(
    host: &H,
    wanted: u64,
    visit: &mut dyn FnMut(Refusal) -> Result,
) -> Step<H> {
    let (volume, geometry) = (host.volume(), host.volume().geometry());
    let mut above = |size, obstacle, ino, nearest| match nearest > size {
        true => visit(Refusal {
            obstacle,
            ino,
            nearest,
        }),
        false => Ok(()),
    };
    // One more is for a donor, or for the conversion of a large block map.
    let used = u64::from(geometry.inode_count()).saturating_sub(volume.usage().free_inodes);
    let inodes = size_with(
        geometry,
        Ino((used + 1).min(geometry.inode_count().into()) as u32),
    );
    let log = Log::of(volume)?;
    let data = limits::bisect(0, geometry.block_count(), |size| {
        Ok(data_fits(volume, &log, size))
    })?;
    above(wanted, Obstacle::Inodes, None, inodes)?;
    above(wanted, Obstacle::Data, None, data)?;

    let size = wanted.max(inodes).max(data);
    for ino in geometry.hidden_inos() {
        host.pause()?;
        let obstacle = match geometry.is_journal(ino) {
            true => Obstacle::Journal,
            false => Obstacle::Hidden,
        };
        above(size, obstacle, Some(ino), size_for_hidden(volume, ino)?)?;
    }
    let tail = Tail::new(geometry, size);
    for group in geometry.groups() {
        let inos = volume.allocated_in(group)?;
        for &ino in inos.iter().filter(|&&ino| geometry.is_ordinary_ino(ino)) {
            host.pause()?;
            if let Some(inode) = host.pinned(ino) {
                let end = host.read(&inode, |inode| {
                    let xattrs = inode.record.xattr_block.map(|block| block.plus(1));
                    end_of(volume, inode).map(|end| end.max(xattrs.unwrap_or_default()))
                })?;
                above(size, Obstacle::InUse, Some(ino), end.0)?;
            }
            if tail.holds(ino) {
                if let Some(obstacle) = against_renumbering(host, ino)? {
                    above(size, obstacle, Some(ino), size_with(geometry, ino))?;
                }
            }
        }
    }
    Ok(())
}

fn against_renumbering<H: Host>(host: &H, ino: Ino) -> Result<Option<Obstacle>> {
    let volume = host.volume();
    if volume.geometry().has(Feature::STABLE_INODES) {
        return Ok(Some(Obstacle::StableInodes));
    }
    // A directory's links are its name, its `.` and each subdirectory's `..`.
    let entries = match renumber::peek(volume, ino)? {
        (true, 1) => MAX_LINKS,
        (_, links) => links,
    };
    let credits = renumber::credits(volume, entries.into());
    Ok((credits.blocks > host.most_credits()).then_some(Obstacle::Names))
}

/// The least size that has all of the hidden inode `ino` which cannot move.
#[inline(never)]
fn size_for_hidden<S: Store>(volume: &Volume<S>, ino: Ino) -> Result<u64> {
    let geometry = volume.geometry();
    let (root, (mode, _)) = {
        let block = volume.inode_slot(ino)?;
        let bytes = block.bytes();
        let slot = slot(geometry, &bytes, ino);
        (stored_i_block(slot), stored_use(slot))
    };
    let past = |block: Option<Block>| block.map_or(0, |block| block.0 + 1);
    let inode = match ino {
        Ino::RESIZE if geometry.has_resize_inode() => return Ok(0),
        Ino::RESIZE => return Ok(past(Pointers::new(&root).iter().flatten().max())),
        Ino::BAD_BLOCKS => return Ok(end_of(volume, &volume.bad_blocks_inode()?)?.0),
        _ if mode == 0 => return Ok(size_with(geometry, ino)),
        _ => volume.load_inode(ino)?,
    };
    let is_reserved = ino < geometry.first_ino();
    let xattrs = past(inode.record.xattr_block);
    Ok(match () {
        () if is_like_a_file(geometry, ino) && inode.record.links > 0 => 0,
        () if geometry.is_orphan_file(ino) => xattrs,
        // A journal that has a name may be in memory as a file too.
        () if geometry.is_journal(ino) && is_reserved => xattrs,
        () => (end_of(volume, &inode)?.0.max(xattrs)).max(size_with(geometry, ino)),
    })
}

/// Whether the blocks of `ino` move as a file's do: those of a file, or of the boot loader.
pub(super) fn is_like_a_file(geometry: &Geometry, ino: Ino) -> bool {
    const BOOT_LOADER: Ino = Ino(5);
    geometry.is_ordinary_ino(ino) || (ino == BOOT_LOADER && !geometry.is_journal(ino))
}

/// The first block past all that `inode` maps, and the nodes that map it.
pub(super) fn end_of<S: Store>(volume: &Volume<S>, inode: &Inode) -> Result<Block> {
    let mut end = Block(0);
    map::for_each(volume, inode, FileBlock(0)..FileBlock::END, |item| {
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
fn data_fits<S: Store>(volume: &Volume<S>, log: &Log, size: u64) -> bool {
    let tail = Tail::new(volume.geometry(), size);
    let (mut free, mut withheld) = (0, 0);
    for info in volume.groups.iter().skip(tail.first_group.0 as usize) {
        free += u64::from(info.free_blocks.load(Relaxed));
        withheld += u64::from(info.withheld.load(Relaxed));
    }
    let lost = (tail.blocks.len).saturating_sub(volume.system_zones.count(tail.blocks));
    // These move whole, and only then is the part before the tail free.
    let lost = lost + fixed_to_move(volume, log, &tail, |run| run.len);
    // At worst each block that moves becomes an extent, in nodes that are half full.
    let per_node = (capacity_of(volume.geometry().block_size()) as u64 / 2).max(1);
    let nodes = lost.saturating_sub(free).div_ceil(per_node);
    lost.saturating_sub(withheld) + nodes <= volume.space.spare()
}

/// The sum of `measure` over the runs of the system zones that have to move for the sake of `tail`.
pub(super) fn fixed_to_move<S: Store>(
    volume: &Volume<S>,
    log: &Log,
    tail: &Tail,
    measure: impl Fn(BlockRange) -> u64,
) -> u64 {
    let moves = log.runs.iter().any(|&run| tail.blocks.overlaps(run));
    let journal =
        (log.runs.iter().copied()).filter(|&run| moves && volume.system_zones.overlaps(run));
    let tables = tables::misplaced(volume, tail).map(|(.., old)| old);
    journal.chain(tables).map(measure).sum()
}
