// SPDX-License-Identifier: GPL-2.0

//! The two ways in which changes reach the disk: through jbd2's log, or in place.

use crate::engine::Credits;
use crate::sys::batch::{self, Batch};
use crate::sys::buffer::Buffer;

use crate::sys::jbd2;
use crate::sys::prelude::*;

/// What commits a volume's changes. The methods are those of [`jbd2::Journal`].
pub(super) enum Journal {
    Logged(jbd2::Journal),
    /// The volume has no log, so a crash in the middle of a commit leaves work for e2fsck.
    InPlace(Pin<KBox<Batch>>),
}

/// A place in the running commit.
pub(super) enum Handle<'a> {
    Logged(jbd2::Handle<'a>),
    InPlace(batch::Handle<'a>),
}

/// Evaluates an expression that suits both kinds.
macro_rules! either {
    ($value:expr, $inner:ident => $expression:expr) => {
        match $value {
            Self::Logged($inner) => $expression,
            Self::InPlace($inner) => $expression,
        }
    };
}

impl Journal {
    pub(super) fn start(&self, credits: Credits) -> Result<Handle<'_>> {
        match self {
            Self::Logged(log) => (log.start(credits.blocks, credits.revokes)).map(Handle::Logged),
            Self::InPlace(batch) => batch.start().map(Handle::InPlace),
        }
    }

    pub(super) fn most_credits(&self) -> u32 {
        match self {
            Self::Logged(log) => log.most_credits(),
            Self::InPlace(_) => u32::MAX,
        }
    }

    pub(super) fn start_commit(&self) -> Option<u32> {
        match self {
            Self::Logged(log) => log.start_commit(),
            Self::InPlace(batch) => batch.newest(),
        }
    }

    pub(super) fn abort(&self, cause: Error) {
        match self {
            Self::Logged(log) => log.abort(cause),
            Self::InPlace(batch) => batch.abort(),
        }
    }

    pub(super) fn configure(&self, commit_seconds: u32, barriers: bool) {
        either!(self, it => it.configure(commit_seconds, barriers))
    }

    pub(super) fn is_committed(&self, tid: u32) -> bool {
        either!(self, it => it.is_committed(tid))
    }

    pub(super) fn commit(&self, tid: u32) -> Result<bool> {
        either!(self, it => it.commit(tid))
    }

    pub(super) fn while_empty<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        either!(self, it => it.while_empty(work))
    }

    pub(super) fn check(&self) -> Result {
        either!(self, it => it.check())
    }
}

impl Handle<'_> {
    pub(super) fn tid(&self) -> u32 {
        either!(self, it => it.tid())
    }

    pub(super) fn declare(&self, buffer: &Buffer) -> Result {
        either!(self, it => it.declare(buffer))
    }

    pub(super) fn dirty(&self, buffer: &Buffer) -> Result {
        match self {
            Self::Logged(handle) => handle.dirty(buffer),
            Self::InPlace(_) => Ok(()),
        }
    }

    pub(super) fn revoke(&self, block: u64) -> Result {
        match self {
            Self::Logged(handle) => handle.revoke(block)?,
            Self::InPlace(handle) => handle.forget(block),
        }
        Ok(())
    }

    pub(super) fn stop(self) -> Result {
        either!(self, it => it.stop())
    }
}
