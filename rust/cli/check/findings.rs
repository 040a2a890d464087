// SPDX-License-Identifier: GPL-2.0

//! What the check has found wrong.

use std::collections::HashMap;
use std::fmt::{self, Display};

use kinfs_core::ondisk::Ino;

use crate::json::{object, Json};

/// How many problems of one kind are kept. One lost block can cause thousands.
const MOST_OF_A_KIND: u64 = 100;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Kind {
    Unreadable,
    Superblock,
    Journal,
    Group,
    BlockBitmap,
    InodeBitmap,
    Inode,
    Mapping,
    BlockCount,
    SharedBlocks,
    Xattr,
    Directory,
    Index,
    Connectivity,
    LinkCount,
}

impl Kind {
    fn name(self) -> &'static str {
        match self {
            Self::Unreadable => "unreadable",
            Self::Superblock => "superblock",
            Self::Journal => "journal",
            Self::Group => "group",
            Self::BlockBitmap => "block_bitmap",
            Self::InodeBitmap => "inode_bitmap",
            Self::Inode => "inode",
            Self::Mapping => "mapping",
            Self::BlockCount => "block_count",
            Self::SharedBlocks => "shared_blocks",
            Self::Xattr => "xattr",
            Self::Directory => "directory",
            Self::Index => "index",
            Self::Connectivity => "connectivity",
            Self::LinkCount => "link_count",
        }
    }
}

struct Problem {
    kind: Kind,
    ino: Option<Ino>,
    message: String,
}

#[derive(Default)]
pub struct Findings {
    kept: Vec<Problem>,
    counts: HashMap<Kind, u64>,
    notes: Vec<String>,
}

impl Findings {
    pub fn add(&mut self, kind: Kind, ino: Option<Ino>, message: impl Display) {
        let count = self.counts.entry(kind).or_default();
        *count += 1;
        if *count <= MOST_OF_A_KIND {
            let message = message.to_string();
            self.kept.push(Problem { kind, ino, message });
        }
    }

    /// Records something that is worth knowing but is not damage.
    pub fn note(&mut self, note: String) {
        self.notes.push(note);
    }

    pub fn notes(&self) -> &[String] {
        &self.notes
    }

    pub fn total(&self) -> u64 {
        self.counts.values().sum()
    }

    pub fn to_json(&self) -> Json {
        Json::list(self.kept.iter().map(|problem| {
            object! {
                "kind": problem.kind.name(),
                "inode": problem.ino.map(|ino| u64::from(ino.0)),
                "message": problem.message.as_str(),
            }
        }))
    }
}

impl Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Problem { kind, ino, message } in &self.kept {
            let place = ino.map_or(String::new(), |ino| format!("inode {ino}: "));
            writeln!(f, "[{}] {place}{message}", kind.name())?;
        }
        match self.total() - self.kept.len() as u64 {
            0 => {}
            more => writeln!(f, "and {more} more of these kinds")?,
        }
        let mut notes = self.notes.iter();
        notes.try_for_each(|note| writeln!(f, "note: {note}"))
    }
}
