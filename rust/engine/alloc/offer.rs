// SPDX-License-Identifier: GPL-2.0

//! What a range of the volume has to offer to a writer who prefers it.

use super::block_group::BlockGroup;
use super::fences::Reach;
use crate::engine::{Result, Store, Volume};
use crate::ondisk::BlockRange;
use crate::runtime::atomic::Ordering::Relaxed;

/// How well a range can serve a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Offer {
    /// A run that is long enough starts this part of the range.
    Run(BlockRange),
    /// Enough blocks, in pieces.
    Pieces,
    /// Too few blocks.
    TooLittle,
}

/// Looks for `need` blocks in `within`, and commits the journal if that may free better ones.
pub fn find_offer<S: Store>(volume: &Volume<S>, within: BlockRange, need: u64) -> Result<Offer> {
    match look(volume, within, need)? {
        (Offer::Pieces | Offer::TooLittle, true) => {
            volume.store().commit_all()?;
            Ok(look(volume, within, need)?.0)
        }
        (offer, _) => Ok(offer),
    }
}

/// Also says whether it came by busy blocks.
fn look<S: Store>(volume: &Volume<S>, within: BlockRange, need: u64) -> Result<(Offer, bool)> {
    let (mut run, mut total, mut saw_busy) = (BlockRange::default(), 0, false);
    for group in volume.groups_of(within) {
        let info = volume.group(group)?;
        if info.free_blocks.load(Relaxed) <= info.withheld.load(Relaxed) {
            continue;
        }
        let Some(locked) = BlockGroup::lock_if_sound(volume, group, drop)? else {
            continue;
        };
        saw_busy |= locked.has_busy();
        for found in locked.runs(within, Reach::Advisory) {
            total += found.len;
            match run.end() == found.start {
                true => run.len += found.len,
                false => run = found,
            }
            if run.len >= need {
                let rest = BlockRange::between(run.start, within.end());
                return Ok((Offer::Run(rest), saw_busy));
            }
        }
    }
    let offer = match total >= need {
        true => Offer::Pieces,
        false => Offer::TooLittle,
    };
    Ok((offer, saw_busy))
}
