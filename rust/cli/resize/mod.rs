// SPDX-License-Identifier: GPL-2.0

//! `kinfs resize`: the module does the work, and this puts its answers into words.

mod obstacles;
mod size;
mod target;

use std::path::Path;

use kinfs_core::engine::resize::Obstacle::{Leftovers, NoJournal, Unsound};

use crate::json::Json;
use crate::sys::{Resize, ResizeMode};
use crate::text::{bytes, count, exact_size};
use crate::{Error, Outcome, Result, Status};
use obstacles::{explain, is_among, Explanation};
pub use size::{parse_size, Size};
use target::Target;

/// The error for `reply`, which refuses `blocks`.
fn refusal(target: &Target, reply: &Resize, blocks: u64) -> Error {
    let Explanation { why, list, fields } = explain(&target.volume, reply, blocks);
    let nearest = reply.blocks * target.volume.block_size;
    let advice = match is_among(reply.obstacle, &[NoJournal, Unsound, Leftovers]) {
        true => String::new(),
        false => format!("; the nearest size that works is {}", exact_size(nearest)),
    };
    (target.error(&format!("cannot resize: {why}{advice}{list}")))
        .with(fields)
        .with([("nearest_bytes", nearest.into())])
}

fn outcome(target: &Target, words: &str, fields: Vec<(&'static str, Json)>) -> Outcome {
    Outcome {
        status: Status::Success,
        text: target.say(words),
        json: Json::object(target.fields().into_iter().chain(fields)),
    }
}

pub fn run(path: &Path, size: Size, dry_run: bool) -> Result<Outcome> {
    let target = Target::open(path)?;
    let (old, block_size) = (target.size()?, target.volume.block_size);
    let blocks = match size.bytes(old) {
        Some(bytes) => bytes / block_size,
        None => target.ask(ResizeMode::DryRun, u64::MAX)?.0.blocks,
    };
    let change = |blocks| format!("from {} to {}", bytes(old), exact_size(blocks * block_size));
    let (mode, resize) = match dry_run {
        true => (ResizeMode::DryRun, "would resize"),
        false => (ResizeMode::Change, "resized"),
    };
    if !dry_run {
        target.confirm(&change(blocks))?;
    }
    let (reply, is_refused) = target.ask(mode, blocks)?;
    if is_refused {
        return Err(refusal(&target, &reply, blocks));
    }
    let (new, moved_bytes) = (reply.blocks * block_size, reply.moved_blocks * block_size);
    let mut words = match new == old {
        true => format!("the size stays {}", exact_size(new)),
        false => format!("{resize} {}", change(reply.blocks)),
    };
    if new < old {
        let inodes = count(reply.moved_inodes, "inode");
        words += &format!(", moving {} and renumbering {inodes}", bytes(moved_bytes));
    }
    let fields = vec![
        ("dry_run", dry_run.into()),
        ("old_bytes", old.into()),
        ("new_bytes", new.into()),
        ("moved_bytes", moved_bytes.into()),
        ("moved_inodes", reply.moved_inodes.into()),
    ];
    Ok(outcome(&target, &words, fields))
}

pub fn minimum(path: &Path) -> Result<Outcome> {
    let target = Target::open(path)?;
    let (reply, is_refused) = target.ask(ResizeMode::Minimum, 0)?;
    if is_refused {
        return Err(refusal(&target, &reply, 0));
    }
    let mut explanation = explain(&target.volume, &reply, 0);
    let size = reply.blocks * target.volume.block_size;
    let Explanation { why, list, .. } = &explanation;
    let words = format!("{}; below that, {why}{list}", exact_size(size));
    explanation.fields.push(("minimum_bytes", size.into()));
    Ok(outcome(&target, &words, explanation.fields))
}
