// SPDX-License-Identifier: GPL-2.0

//! Moving the journal out of the tail, whole. It keeps its size.

use super::donor::{self, Donor};
use super::handover::{Handover, Log};
use super::{limits, obstacles, Host, Obstacle, Refusal, Stage, Step, Tail};
use crate::engine::volume::system_zones::MOST_JOURNAL_RUNS;
use crate::engine::{Credits, OpenVolume, Result, Store};

/// Moves the journal if any of it lies in `tail`, and says whether it did.
#[inline(never)]
pub(super) fn run<H: Host>(host: &H, tail: &Tail) -> Step<H, bool> {
    let (volume, log) = (host.volume(), Log::of(host.volume())?);
    let end = obstacles::end_of(volume, &log.inode)?;
    if end <= tail.blocks.start {
        return Ok(false);
    }
    host.begin(Stage::Journal, log.blocks.into());
    donor::with(host, Some(&log.inode), |donor| {
        // A replay could take what the blocks held before for commits.
        donor.fill(log.blocks, |blocks| host.advance(blocks))?;
        if donor.runs()?.len() > MOST_JOURNAL_RUNS {
            let refusal = Refusal {
                obstacle: Obstacle::Journal,
                ino: None,
                nearest: end.0,
            };
            return Err(limits::rounded(volume, refusal).into());
        }
        // e2fsck would take blocks that have gone to files for the journal.
        back_up(volume, false)?;
        let moved = hand_over(host, &log, donor);
        let restored = back_up(volume, true);
        moved.and(restored.map_err(Into::into))
    })?;
    Ok(true)
}

#[inline(never)]
fn hand_over<H: Host>(host: &H, log: &Log, donor: &mut Donor<'_, H>) -> Step<H> {
    let (zones, new) = (&host.volume().system_zones, donor.runs()?);
    // Only whoever runs the journal has made it a system zone.
    let is_zone = log.runs.iter().any(|&run| zones.overlaps(run));
    let draft = zones.replacing(&log.runs, if is_zone { &new } else { &[] })?;
    host.move_log(&new, || {
        let mut handover = Handover::new(host);
        let old = donor.give_to(&mut handover, &log.inode)?;
        donor.receive(handover, old, |it| it.carry_out_in(log, &new))?;
        zones.adopt(draft);
        Ok(())
    })
}

/// Sets or clears the superblock's copy of where the journal is.
fn back_up<S: Store>(volume: &OpenVolume<S>, is_kept: bool) -> Result {
    let log = Log::of(volume)?;
    let record = &log.inode.record;
    let backup = is_kept.then_some((&record.i_block, record.size));
    volume.transact(Credits::blocks(1), |tx| {
        tx.edit_superblock(|superblock| superblock.set_journal_backup(backup))
    })
}
