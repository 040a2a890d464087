// SPDX-License-Identifier: GPL-2.0

//! Adding, clearing and listing global rules.

use core::mem::offset_of;

use super::{holder, require_admin};
use crate::engine::alloc::rules::{Holder, Rule, Writers};
use crate::fs::inode::State;
use crate::fs::{File, Volume};
use crate::ondisk::{Block, BlockRange};
use crate::sys::ioctl::Argument;
use crate::sys::prelude::*;
use crate::{abi, engine};

kernel::static_assert!(abi::MAX_RULES as usize == engine::alloc::rules::MAX_RULES);

/// Reads and checks a `struct kinfs_alloc_rule`, up to its padding.
pub(super) fn read(volume: &Volume, argument: Argument, holder: Option<Holder>) -> Result<Rule> {
    let [start, len] = argument.read::<[u64; 2]>()?;
    let is_mandatory = match argument.at(offset_of!(abi::Rule, alloc_flag)).read()? {
        abi::RULE_MANDATORY => true,
        abi::RULE_ADVISORY => false,
        _ => return Err(EINVAL),
    };
    let range = BlockRange::new(Block(start), len);
    volume.rules().check_range(range)?;
    Ok(Rule {
        range,
        is_mandatory,
        holder,
    })
}

fn errno(error: engine::Error) -> Error {
    match error {
        engine::Error::TooBig => E2BIG,
        error => error.into(),
    }
}

pub(super) fn add(file: &File, argument: Argument, holder: Option<Holder>) -> Result {
    require_admin()?;
    let inode = file.inode();
    let volume = &inode.mount().volume;
    let rule = read(volume, argument, holder)?;
    if holder.is_some() {
        inode.info().set_state(State::HasHeldRule);
    }
    let added = match volume.rules().add(rule, Writers::Active) {
        // Dirty data may need those blocks, so a freeze writes it out first.
        Err(engine::Error::NoSpace) => {
            (inode.sb()).while_frozen(|| volume.rules().add(rule, Writers::Drained))?
        }
        added => added,
    };
    added.map_err(errno)
}

pub(super) fn clear(file: &File, argument: Argument) -> Result {
    require_admin()?;
    let volume = &file.inode().mount().volume;
    let range = read(volume, argument, None)?.range;
    volume.rules().clear(range).map_err(errno)
}

pub(super) fn list(file: &File, argument: Argument) -> Result {
    let mut head: abi::RuleList = argument.read()?;
    let rules = file.inode().mount().volume.rules().list()?;
    let mut out = argument.at(size_of::<abi::RuleList>());
    for rule in rules.iter().take(head.capacity as usize) {
        out.write(&abi::Rule {
            held: rule.holder.is_some().into(),
            ..abi::Rule::new(rule.range, !rule.is_mandatory)
        })?;
        out = out.at(size_of::<abi::Rule>());
    }
    head.count = rules.len() as u32;
    argument.write(&head)
}

/// Ends the rules that `file` holds.
pub(super) fn forget(file: &File) {
    let volume = &file.inode().mount().volume;
    if let Err(error) = volume.rules().release(holder(file)) {
        (volume.store()).log_error(format_args!("held rules stay until cleared: {error}"));
    }
}
