// SPDX-License-Identifier: GPL-2.0

//! `kinfs check`: a read-only check of an unmounted volume.
//!
//! The check never follows a pointer when it finds one. It notes what the block should hold, and
//! later reads all such blocks in one [`sweep`] across the device.

mod device;
mod directories;
mod findings;
mod groups;
mod inodes;
mod links;
mod mapping;
mod runs;
mod sweep;

use std::path::Path;

use kinfs_core::engine::Volume;
use kinfs_core::image::{Image, Traffic};
use kinfs_core::ondisk::{BlockRange, Geometry, Ino};

use crate::json::{object, Json};
use crate::progress::Progress;
use crate::text::{bytes, count, escape};
use crate::{Outcome, Result, Status};
use device::Opened;
use findings::{Findings, Kind};

/// Blocks that an inode owns. Inode 0 stands for the volume's fixed metadata.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Claim {
    range: BlockRange,
    owner: Ino,
}

/// What has been learnt so far.
struct Checker<'a> {
    volume: &'a Volume<Image>,
    geometry: &'a Geometry,
    special: device::Special,
    progress: &'a Progress,
    findings: &'a mut Findings,
    groups: groups::Groups,
    inodes: inodes::Table,
    claims: Vec<Claim>,
    contents: directories::Contents,
    xattr_blocks: mapping::XattrBlocks,
}

#[derive(Default)]
struct Totals {
    inodes_used: u64,
    blocks_used: u64,
    traffic: Traffic,
}

pub fn run(path: &Path) -> Result<Outcome> {
    let mut findings = Findings::default();
    let (mut totals, mut needs_recovery) = (Totals::default(), false);
    match device::open(path)? {
        Opened::NeedsRecovery => needs_recovery = true,
        Opened::Unusable(kind, why) => findings.add(kind, None, why + "; the check cannot go on"),
        Opened::Volume(volume, special) => {
            let progress = Progress::new();
            let checker = Checker {
                volume: &volume,
                geometry: volume.geometry(),
                special,
                progress: &progress,
                findings: &mut findings,
                groups: Default::default(),
                inodes: Default::default(),
                claims: Vec::new(),
                contents: Default::default(),
                xattr_blocks: Default::default(),
            };
            totals = checker.check();
        }
    }
    Ok(outcome(path, needs_recovery, &findings, &totals))
}

impl Checker<'_> {
    fn check(mut self) -> Totals {
        self.load_groups();
        self.scan_groups();
        self.check_xattr_sharing();
        self.check_contents();
        self.check_links();
        Totals {
            inodes_used: self.check_inode_bitmaps(),
            blocks_used: self.check_block_bitmaps(),
            traffic: self.volume.store().take_traffic(),
        }
    }

    fn flag(&mut self, kind: Kind, ino: Ino, message: impl std::fmt::Display) {
        self.findings.add(kind, Some(ino), message);
    }
}

fn outcome(path: &Path, needs_recovery: bool, findings: &Findings, totals: &Totals) -> Outcome {
    let (name, traffic) = (escape(path), totals.traffic);
    let (status, state, summary) = if needs_recovery {
        let advice = "not checked: the journal needs replaying or orphans need releasing; \
                      mount and unmount it, or run e2fsck";
        (Status::NeedsRecovery, "needs_recovery", advice.into())
    } else if findings.total() > 0 {
        let advice = format!(
            "{}; kinfs check repairs nothing: run e2fsck -f {name}",
            count(findings.total(), "problem")
        );
        (Status::Damaged, "damaged", advice)
    } else {
        let summary = format!(
            "clean, {} and {} in use; read {} in {}",
            count(totals.inodes_used, "inode"),
            count(totals.blocks_used, "block"),
            bytes(traffic.bytes_read),
            count(traffic.reads, "request"),
        );
        (Status::Success, "clean", summary)
    };
    Outcome {
        status,
        text: format!("{findings}{name}: {summary}\n"),
        json: object! {
            "device": name,
            "state": state,
            "problem_count": findings.total(),
            "problems": findings.to_json(),
            "notes": Json::list(findings.notes().iter().map(String::as_str)),
            "inodes_used": totals.inodes_used,
            "blocks_used": totals.blocks_used,
            "read_requests": traffic.reads,
            "read_bytes": traffic.bytes_read,
        },
    }
}
