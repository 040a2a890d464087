// SPDX-License-Identifier: GPL-2.0

//! A transaction's place in the running commit, with or without a journal.

use crate::engine::store::Commit;
use crate::sys::buffer::Buffer;
use crate::sys::prelude::*;
use crate::sys::{batch, jbd2};

/// A place in the running commit. The methods are those of [`jbd2::Handle`].
pub(crate) enum Handle<'a> {
    Jbd2(jbd2::Handle<'a>),
    Batch(batch::Handle<'a>),
}

impl Handle<'_> {
    pub(crate) fn commit(&self) -> Commit {
        Commit(match self {
            Self::Jbd2(handle) => handle.tid(),
            Self::Batch(handle) => handle.tid(),
        })
    }

    /// Whether its commit waits for [`Journal::commit_if_due`](super::Journal::commit_if_due).
    pub(crate) fn needs_timer(&self) -> bool {
        matches!(self, Self::Batch(_))
    }

    pub(crate) fn get_write_access(&self, buffer: &Buffer) -> Result {
        match self {
            Self::Jbd2(handle) => handle.get_write_access(buffer),
            Self::Batch(handle) => handle.get_write_access(buffer),
        }
    }

    pub(crate) fn dirty_metadata(&self, buffer: &Buffer) -> Result {
        match self {
            Self::Jbd2(handle) => handle.dirty_metadata(buffer),
            Self::Batch(_) => Ok(()),
        }
    }

    pub(crate) fn revoke(&self, block: u64) -> Result {
        match self {
            Self::Jbd2(handle) => handle.revoke(block)?,
            Self::Batch(handle) => handle.forget(block),
        }
        Ok(())
    }

    pub(crate) fn stop(self) -> Result {
        match self {
            Self::Jbd2(handle) => handle.stop(),
            Self::Batch(handle) => handle.stop(),
        }
    }
}
