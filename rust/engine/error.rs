// SPDX-License-Identifier: GPL-2.0

//! Why an operation failed.

use core::fmt;

use crate::ondisk::error::{Flaw, Structure};
use crate::ondisk::units::{Block, Ino};
use crate::runtime::AllocError;

/// The result of an engine operation.
pub type Result<T = ()> = core::result::Result<T, Error>;

/// A structure that breaks the format's rules, and where it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Damage {
    /// What the block should hold.
    pub structure: Structure,
    /// The block that holds it.
    pub block: Block,
    /// The inode that it is, or that it belongs to; 0 if there is none.
    pub ino: Ino,
    /// The rule that it breaks.
    pub flaw: Flaw,
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (structure, block) = (self.structure, self.block);
        match self.flaw {
            Flaw::Checksum => write!(f, "bad checksum in {structure} at block {block}"),
            Flaw::Unreadable => write!(f, "unreadable {structure} at block {block}"),
            flaw => write!(f, "corrupt {structure} at block {block}: {flaw}"),
        }
    }
}

/// Why an operation failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// The volume is damaged. [`Volume::damaged`](super::Volume::damaged) has reported it.
    Damaged(Damage),
    /// The device failed.
    Io,
    /// The device failed in a step that had changed nothing yet, which makes this a refusal.
    ///
    /// Only [`Transaction::attempt`](super::Transaction::attempt) makes one, and it leaves the
    /// transaction as [`Error::Io`].
    EarlyIo,
    /// The volume is read-only, or its journal has stopped.
    ReadOnly,
    /// Memory ran out.
    NoMemory,
    /// Blocks, inodes or room in a structure ran out.
    NoSpace,
    /// A user, a group or a project would go over a limit.
    OverQuota,
    /// The name is taken.
    Exists,
    /// There is no such name, attribute or inode.
    NotFound,
    /// The directory has entries.
    NotEmpty,
    /// The inode has as many links as the format allows.
    TooManyLinks,
    /// A size or position is beyond the format's limit.
    TooBig,
    /// An argument makes no sense.
    Invalid,
    /// The volume or inode lacks a feature that the operation needs.
    Unsupported,
}

impl Error {
    /// Whether the error can strike at any step, so that no operation can undo its earlier ones.
    ///
    /// Every other error is a refusal: whoever returns it leaves the volume consistent.
    pub fn is_failure(self) -> bool {
        matches!(
            self,
            Self::Damaged(_) | Self::Io | Self::ReadOnly | Self::NoMemory
        )
    }
}

impl From<AllocError> for Error {
    fn from(_: AllocError) -> Self {
        Self::NoMemory
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Damaged(damage) => return damage.fmt(f),
            Self::Io | Self::EarlyIo => "input/output error",
            Self::ReadOnly => "the volume is read-only",
            Self::NoMemory => "out of memory",
            Self::NoSpace => "no space left",
            Self::OverQuota => "over quota",
            Self::Exists => "the name exists",
            Self::NotFound => "not found",
            Self::NotEmpty => "the directory is not empty",
            Self::TooManyLinks => "too many links",
            Self::TooBig => "too large",
            Self::Invalid => "invalid argument",
            Self::Unsupported => "not supported",
        })
    }
}
