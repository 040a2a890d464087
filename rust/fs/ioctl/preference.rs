// SPDX-License-Identifier: GPL-2.0

//! Preferred ranges.
//!
//! Writeback knows no process and cannot tell the writer of a failure. So a write under a
//! preference is not delayed: its holes get unwritten blocks first, as from `fallocate`.
//!
//! Nothing is locked under the list of preferences. For the rest see the [lock order](crate::fs).

use core::ops::Range;

use super::{holder, rules};
use crate::engine::alloc::rules::Rule;
use crate::engine::file::data;
use crate::engine::file::preferred::{self, Offer};
use crate::fs::inode::{self, State};
use crate::fs::{File, Inode};
use crate::ondisk::{BlockRange, FileBlock};
use crate::sys::ioctl::Argument;
use crate::sys::prelude::*;
use crate::sys::task;

/// Where one process wants one file's next blocks. An open file holds at most one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::fs) struct Preference {
    inode: u64,
    process: u32,
    rule: Rule,
}

pub(super) fn set(file: &File, argument: Argument) -> Result {
    if !file.is_writable() {
        return Err(EBADF);
    }
    let inode = file.inode();
    let new = Preference {
        inode: inode.number(),
        process: task::process(),
        rule: rules::read(&inode.mount().volume, argument, Some(holder(file)))?,
    };
    inode.info().set_state(State::HasHeldRule);
    let mut all = inode.mount().ioctls.preferences.lock();
    all.reserve(1)?;
    all.retain(|old| old.rule.holder != new.rule.holder && !old.is_for(new.inode, new.process));
    Ok(all.push(new)?)
}

/// Ends the preference that `file` holds.
pub(super) fn forget(file: &File) {
    let mut all = file.inode().mount().ioctls.preferences.lock();
    all.retain(|preference| preference.rule.holder != Some(holder(file)));
}

impl Preference {
    fn is_for(&self, inode: u64, process: u32) -> bool {
        (self.inode, self.process) == (inode, process)
    }

    /// The calling process's preference for `inode`.
    #[inline]
    pub(in crate::fs) fn of_caller(inode: &Inode) -> Option<Self> {
        if !inode.info().has_state(State::HasHeldRule) {
            return None;
        }
        let (number, process) = (inode.number(), task::process());
        let all = inode.mount().ioctls.preferences.lock();
        all.iter().find(|one| one.is_for(number, process)).copied()
    }

    /// Gives the holes in `bytes` blocks from the range, and ends the preference. The caller holds
    /// `i_rwsem`.
    #[cold]
    pub(in crate::fs) fn fill_holes(self, inode: &Inode, bytes: &Range<u64>) -> Result {
        let volume = &inode.mount().volume;
        let blocks = data::blocks_touching(volume.geometry(), bytes);
        let need = preferred::count_holes(volume, &inode.info().read(), blocks.clone())?;
        if need == 0 {
            return Ok(());
        }
        let filled = match preferred::find_offer(volume, self.rule.range, need)? {
            Offer::Run(within) => fill(inode, blocks, within),
            Offer::TooLittle if self.rule.is_mandatory => Err(ENOSPC),
            Offer::Pieces | Offer::TooLittle => fill(inode, blocks, self.rule.range),
        };
        if filled != Err(ENOSPC) || self.rule.is_mandatory {
            filled?;
        }
        let mut all = inode.mount().ioctls.preferences.lock();
        all.retain(|preference| *preference != self);
        Ok(())
    }
}

fn fill(inode: &Inode, mut blocks: Range<FileBlock>, mut within: BlockRange) -> Result {
    let credits = data::credits(&inode.mount().volume);
    while !blocks.is_empty() {
        inode::change_allocating(inode, credits, |tx, core| {
            preferred::fill(tx, core, &mut blocks, &mut within)
        })?;
        task::cond_resched_killable()?;
    }
    Ok(())
}
