// SPDX-License-Identifier: GPL-2.0

//! Moving the bitmaps and inode tables that lie in the tail, of the groups that stay.

use super::donor::{self, Donor};
use super::handover::{write_through, Handover, Log};
use super::shape::copy_out;
use super::{limits, Host, Obstacle, Refusal, Step, Stop, Tail};
use crate::engine::alloc::block_group::BlockGroup;
use crate::engine::alloc::blocks::GROUP_CREDITS;
use crate::engine::alloc::fences::Reach;
use crate::engine::volume::groups::Table;
use crate::engine::{Error, Result, Store, Volume};
use crate::ondisk::features::Feature;
use crate::ondisk::{Block, BlockRange, Group, Structure};
use crate::runtime::Vec;

/// The tables that have to move for the sake of `tail`. Those that need long runs come first.
pub(super) fn misplaced<'a, S: Store>(
    volume: &'a Volume<S>,
    tail: &'a Tail,
) -> impl Iterator<Item = (Group, Table, BlockRange)> + 'a {
    let (tables, kept) = (Table::ALL.len() as u64, u64::from(tail.first_group.0));
    (0..tables * kept).rev().filter_map(move |index| {
        let (group, table) = (
            Group((index % kept) as u32),
            *Table::ALL.get((index / kept) as usize)?,
        );
        let old = volume.groups.get(group)?.place_of(volume.geometry(), table);
        tail.blocks.overlaps(old).then_some((group, table, old))
    })
}

/// Where a table may go. Without `flex_bg` it stays in its group, and only the last has any to move.
fn room<S: Store>(volume: &Volume<S>, tail: &Tail) -> BlockRange {
    let (geometry, last) = (volume.geometry(), Group(tail.first_group.0 - 1));
    let start = match geometry.has(Feature::FLEX_BG) {
        true => Block(0),
        false => geometry.group_range(last).start,
    };
    BlockRange::between(start, tail.blocks.start)
}

/// Whether there is a free run for each table that has to move.
#[inline(never)]
pub(super) fn can_move<S: Store>(volume: &Volume<S>, tail: &Tail) -> Result<bool> {
    let (mut tables, mut blocks) = (0u64, 0u64);
    for (_, table, old) in misplaced(volume, tail) {
        // Freeing it would free the bad block too.
        if volume.bad_blocks()?.count(old) > 0 {
            return Ok(false);
        }
        tables += u64::from(table == Table::Inodes);
        blocks += old.len;
    }
    let (room, len) = (room(volume, tail), volume.geometry().inode_table_blocks());
    for group in volume.groups_of(room) {
        if (tables, blocks) == (0, 0) {
            break;
        }
        for run in BlockGroup::lock(volume, group)?.runs(room, Reach::Advisory) {
            tables = tables.saturating_sub(run.len / u64::from(len.max(1)));
            blocks = blocks.saturating_sub(run.len);
        }
    }
    Ok((tables, blocks) == (0, 0))
}

/// Moves every table that has to, and says whether there was any.
#[inline(never)]
pub(super) fn run<H: Host>(host: &H, tail: &Tail) -> Step<H, bool> {
    let (volume, mut has_moved) = (host.volume(), false);
    for (group, table, old) in misplaced(volume, tail) {
        let moved = donor::with(host, None, |donor| {
            let new = donor.fill_run(room(volume, tail), old.len as u32)?;
            // A bitmap that is implied by the places of the tables would lose these blocks.
            for holder in volume.groups_of(old) {
                volume.transact(GROUP_CREDITS, |tx| {
                    BlockGroup::lock(tx, holder)?.initialise(tx)
                })?;
            }
            hand_over(host, (group, table), (old, new), donor)
        });
        if let Err(Stop::Failed(Error::NoSpace)) = moved {
            let refusal = Refusal {
                nearest: limits::with_tables(volume, tail.blocks.start.0),
                ..limits::no_change(volume, Obstacle::Tables)
            };
            return Err(refusal.into());
        }
        moved?;
        has_moved = true;
    }
    Ok(has_moved)
}

#[inline(never)]
fn hand_over<H: Host>(
    host: &H,
    (group, table): (Group, Table),
    (old, new): (BlockRange, BlockRange),
    donor: &mut Donor<'_, H>,
) -> Step<H> {
    let (volume, log) = (host.volume(), Log::of(host.volume())?);
    let (info, zones) = (volume.group(group)?, &volume.system_zones);
    let draft = zones.replacing(&[old], &[new])?;
    // The zeroing of the old table could outlast it.
    let _no_erasing = volume.allocator.erasing.lock();
    host.while_empty(|| {
        let (structure, used) = match table {
            Table::BlockBitmap => (Structure::BlockBitmap, old),
            Table::InodeBitmap => (Structure::InodeBitmap, old),
            Table::Inodes => (Structure::Inode, info.opened_table(volume.geometry())),
        };
        let mut bytes = Vec::new();
        volume.store().prefetch(used);
        for (from, to) in used.blocks().zip(new.blocks()) {
            copy_out(volume, from, structure, &mut bytes)?;
            write_through(host, to, &bytes)?;
        }
        let mut handover = Handover::new(host);
        // The donor's own inode may be in this table.
        handover.redirect(old, new.start);
        donor.let_go(&mut handover)?;
        handover.update(group, |fields| table.set_place(fields, new.start))?;
        let record = donor.holding(old)?;
        donor.receive(handover, record, |it| it.carry_out(&log))?;
        info.set_place(table, new.start);
        zones.adopt(draft);
        Ok(())
    })
}
