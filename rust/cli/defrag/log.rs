// SPDX-License-Identifier: GPL-2.0

//! What a run has done, and why it left files alone.

use std::collections::HashSet;
use std::io;
use std::path::Path;

use crate::json::{object, Json};
use crate::layout::Scatter;
use crate::text::{bytes, count, describe, escape};
use crate::{Outcome, Status};

/// Why a file or a directory stays as it is.
pub enum Skip {
    NoRoom,
    Failed(io::Error),
    /// No further inode gets a new number.
    Renumbering(io::Error),
}

impl From<io::Error> for Skip {
    fn from(error: io::Error) -> Self {
        Self::Failed(error)
    }
}

impl Skip {
    /// A word for programs and a clause for people.
    fn explain(&self, forced: bool) -> (&'static str, String) {
        let error = match self {
            Self::NoRoom if forced => return ("no_room", "no better place can be cleared".into()),
            Self::NoRoom => {
                return (
                    "no_room",
                    "free space has no better place; try --force".into(),
                )
            }
            Self::Failed(error) => error,
            Self::Renumbering(error) => {
                let (reason, why) = match error.raw_os_error() {
                    Some(libc::EBUSY) => {
                        ("busy", "the volume is being resized or renumbered".into())
                    }
                    Some(libc::ENOSPC) => ("no_room", "no inode is free".into()),
                    Some(libc::EOPNOTSUPP) => (
                        "unsupported",
                        "the volume has stable_inodes, or no journal".into(),
                    ),
                    _ => ("error", describe(error)),
                };
                return (reason, format!("inodes keep their numbers, since {why}"));
            }
        };
        let (reason, message) = match error.raw_os_error() {
            Some(libc::ENOSPC) => ("no_room", "the free blocks that it needs cannot be had"),
            Some(libc::EACCES) => ("denied", "permission denied"),
            Some(libc::EPERM) => (
                "denied",
                "it is immutable or append-only, or not yours to move",
            ),
            Some(libc::ETXTBSY) => ("busy", "it is running as a program or is in use for swap"),
            Some(libc::EBUSY | libc::EAGAIN) => ("busy", "another process keeps it busy"),
            Some(libc::EOPNOTSUPP) => ("unsupported", "it has no extent tree"),
            _ => return ("error", describe(error)),
        };
        (reason, message.into())
    }
}

#[derive(Default)]
pub struct Log {
    pub forced: bool,
    pub examined: u64,
    pub renumbered: u64,
    lines: String,
    files: Vec<Json>,
    directories: Vec<Json>,
    skipped: Vec<Json>,
    moved_bytes: u64,
    displaced: HashSet<(u64, u64)>,
    displaced_bytes: u64,
    parked_bytes: u64,
    moved_directories: u64,
    directory_bytes: u64,
}

impl Log {
    pub fn moved(&mut self, path: &Path, size: u64, before: u64, after: u64) {
        let name = escape(path);
        if before != after {
            self.lines += &format!("{name}: {} -> {after}\n", count(before, "extent"));
        }
        self.moved_bytes += size;
        self.files.push(object! {
            "path": name,
            "bytes": size,
            "extents_before": before,
            "extents_after": after,
        });
    }

    pub fn packed(&mut self, path: &Path, block_size: u64, before: Scatter, after: Scatter) {
        let [was, is] = [before, after].map(|it| {
            format!(
                "{} across {}",
                count(it.runs, "run"),
                bytes(it.span * block_size)
            )
        });
        self.lines += &format!("{}: {was} -> {is}\n", escape(path));
        self.directories.push(object! {
            "path": escape(path),
            "runs_before": before.runs,
            "runs_after": after.runs,
            "span_bytes_before": before.span * block_size,
            "span_bytes_after": after.span * block_size,
        });
    }

    pub fn displaced(&mut self, file: (u64, u64), size: u64) {
        self.displaced.insert(file);
        self.displaced_bytes += size;
    }

    pub fn parked(&mut self, size: u64) {
        self.parked_bytes += size;
    }

    pub fn moved_directory(&mut self, size: u64) {
        self.moved_directories += 1;
        self.directory_bytes += size;
    }

    pub fn skipped(&mut self, path: &Path, why: Skip) {
        let (name, (reason, message)) = (escape(path), why.explain(self.forced));
        self.lines += &format!("{name}: skipped: {message}\n");
        self.skipped
            .push(object! { "path": name, "reason": reason, "message": message });
    }

    pub fn finish(self, dry_run: bool) -> Outcome {
        let displaced = self.displaced.len() as u64;
        let mut text = format!(
            "{}{} {} of {} ({})",
            self.lines,
            if dry_run { "would move" } else { "moved" },
            self.files.len(),
            count(self.examined, "file"),
            bytes(self.moved_bytes),
        );
        if self.parked_bytes > 0 {
            text += &format!(", {} of that twice", bytes(self.parked_bytes));
        }
        if self.moved_directories > 0 {
            let directories = count(self.moved_directories, "directory");
            text += &format!(", {directories} ({})", bytes(self.directory_bytes));
        }
        if self.renumbered > 0 {
            text += &format!(", {}", count(self.renumbered, "inode"));
        }
        if displaced > 0 {
            let (size, files) = (bytes(self.displaced_bytes), count(displaced, "file"));
            text += &format!(", and {size} of {files} to make room");
        }
        if !self.skipped.is_empty() {
            text += &format!("; skipped {}", self.skipped.len());
        }
        Outcome {
            status: if self.skipped.is_empty() {
                Status::Success
            } else {
                Status::Partial
            },
            text: text + "\n",
            json: object! {
                "dry_run": dry_run,
                "examined": self.examined,
                "moved_bytes": self.moved_bytes,
                "displaced_files": displaced,
                "displaced_bytes": self.displaced_bytes,
                "parked_bytes": self.parked_bytes,
                "moved_directories": self.moved_directories,
                "moved_directory_bytes": self.directory_bytes,
                "renumbered_inodes": self.renumbered,
                "files": Json::list(self.files),
                "directories": Json::list(self.directories),
                "skipped": Json::list(self.skipped),
            },
        }
    }
}
