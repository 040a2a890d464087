// SPDX-License-Identifier: GPL-2.0

//! `kinfs rule`: the global allocation rules of a volume.

use std::path::Path;

use kinfs_core::ondisk::BlockRange;

use crate::json::{object, Json};
use crate::mounted::Mounted;
use crate::sys::{self, Rule, RuleRequest};
use crate::text::{bytes, span};
use crate::{Context, Error, Outcome, Result, Status};

#[derive(Clone, Copy)]
pub enum Change {
    Add { advisory: bool },
    Clear,
}

const BAD_RANGE: &str = "the range is empty or reaches past the end of the volume";

pub fn change(path: &Path, change: Change, range: BlockRange, dry_run: bool) -> Result<Outcome> {
    let volume = Mounted::open(path, &["kinfs"])?;
    let (request, advisory, action, verbs) = match change {
        Change::Add { advisory } => (
            RuleRequest::Add,
            advisory,
            "add",
            ["restricted", "would restrict"],
        ),
        Change::Clear => (
            RuleRequest::Clear,
            false,
            "clear",
            ["cleared", "would clear"],
        ),
    };
    if dry_run {
        if range.is_empty() || range.end().0 > volume.space_map().about(path)?.blocks {
            return Err(Error::about(path, BAD_RANGE));
        }
    } else if let Err(error) = sys::send_rule(&volume.handle, request, Rule::new(range, advisory)) {
        return match error.raw_os_error() {
            Some(libc::EINVAL) => Err(Error::about(path, BAD_RANGE)),
            Some(libc::EPERM) => Err(Error::about(path, "changing rules needs CAP_SYS_ADMIN")),
            Some(libc::E2BIG) => Err(Error::about(path, "the volume would have too many rules")),
            _ => Err(error).about(path),
        };
    }
    let (verb, size) = (
        verbs[usize::from(dry_run)],
        bytes(range.len * volume.block_size),
    );
    Ok(Outcome {
        status: Status::Success,
        text: format!("{verb} {} ({size})\n", span("block", range)),
        json: object! {
            "action": action,
            "dry_run": dry_run,
            "start": range.start.0,
            "length": range.len,
            "advisory": advisory,
        },
    })
}

pub fn list(path: &Path) -> Result<Outcome> {
    let volume = Mounted::open(path, &["kinfs"])?;
    let rules = sys::list_rules(&volume.handle).about(path)?;
    let mut text = match rules.len() {
        0 => "no rules\n".into(),
        _ => format!("{:>12} {:>12} {:>10}  kind\n", "start", "length", "size"),
    };
    for rule in &rules {
        let size = bytes(rule.len * volume.block_size);
        let kind = if rule.is_advisory() {
            "advisory"
        } else {
            "mandatory"
        };
        let held = if rule.held == 0 {
            ""
        } else {
            ", held by a process"
        };
        text += &format!(
            "{:>12} {:>12} {size:>10}  {kind}{held}\n",
            rule.start, rule.len
        );
    }
    let rules = rules.iter().map(|rule| {
        object! {
            "start": rule.start,
            "length": rule.len,
            "advisory": rule.is_advisory(),
            "held": rule.held != 0,
        }
    });
    Ok(Outcome {
        status: Status::Success,
        text,
        json: object! { "block_size": volume.block_size, "rules": Json::list(rules) },
    })
}
