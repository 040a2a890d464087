// SPDX-License-Identifier: GPL-2.0

//! The errors that the superblock remembers until the next e2fsck.

use super::raw::copy_prefix;
use super::{Block, Ino};

/// The kind of a recorded error, by the number that dumpe2fs decodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorCode {
    /// `EIO`.
    Io = 2,
    /// `ENOMEM`.
    NoMemory = 3,
    /// `EBADMSG`.
    Checksum = 4,
    /// `EUCLEAN`.
    Corrupt = 5,
}

/// One error. The fields are the superblock's `s_first_error_*` or `s_last_error_*`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ErrorRecord {
    /// Seconds since 1970, or 0 if there has been no error.
    pub time: i64,
    /// An [`ErrorCode`], or another number of ext4's.
    pub errcode: u8,
    /// The inode concerned, or 0.
    pub ino: Ino,
    /// The block concerned, or 0.
    pub block: Block,
    /// The line in ext4's source, or 0.
    pub line: u32,
    pub(super) func: [u8; 32],
}

impl ErrorRecord {
    /// An error in the structure that `func` names, of which the first 31 bytes are kept.
    pub fn new(time: i64, code: ErrorCode, ino: Ino, block: Block, func: &str) -> Self {
        let mut record = Self {
            time,
            errcode: code as u8,
            ino,
            block,
            ..Self::default()
        };
        let [text @ .., _nul] = &mut record.func;
        copy_prefix(text, func.as_bytes());
        record
    }

    /// The function of ext4's that found the error, or the structure in which kinfs found it.
    pub fn func(&self) -> &[u8] {
        let mut parts = self.func.split(|&byte| byte == 0);
        parts.next().unwrap_or_default()
    }
}

/// How many errors there have been, with the first and the last of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ErrorLog {
    /// `s_error_count`.
    pub count: u32,
    /// The first error.
    pub first: ErrorRecord,
    /// The last error.
    pub last: ErrorRecord,
}

impl ErrorLog {
    /// Counts `error`, and remembers it as the last and perhaps the first.
    pub fn add(&mut self, error: ErrorRecord) {
        self.count = self.count.saturating_add(1);
        self.last = error;
        if self.first.time == 0 {
            self.first = error;
        }
    }
}
