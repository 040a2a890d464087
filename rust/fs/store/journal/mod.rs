// SPDX-License-Identifier: GPL-2.0

//! A volume's journal: jbd2, or what stands in for it.
//!
//! This is the only code that asks which kind a volume has.

mod handle;
mod load;

use kernel::sync::atomic::{AtomicFlag, Relaxed};

use crate::engine::store::Commit;
use crate::engine::Credits;
use crate::ondisk::features::Feature;
use crate::ondisk::superblock::Superblock;
use crate::ondisk::{BlockRange, Geometry};
use crate::sys::batch::Batch;
use crate::sys::jbd2::{self, Format};
use crate::sys::prelude::*;

pub(crate) use handle::Handle;
pub(crate) use load::{load, Loaded, Recovery};

/// What commits a volume's changes.
pub(crate) enum Journal {
    /// The volume's journal inode, under jbd2.
    Jbd2(jbd2::Journal),
    /// The volume has no journal. A commit writes its blocks in place, so a crash in the middle of
    /// one leaves work for e2fsck.
    Absent {
        batch: Pin<KBox<Batch>>,
        /// Whether the superblock said "clean" before this mount marked it as in use.
        was_clean: AtomicFlag,
    },
    /// The mount has not come to the journal yet, or has skipped it. Nothing can be written.
    NotLoaded,
}

/// Transactions and commits.
impl Journal {
    /// Joins the running commit.
    pub(crate) fn start(&self, credits: Credits) -> Result<Handle<'_>> {
        match self {
            Self::Jbd2(jbd2) => (jbd2.start(credits.blocks, credits.revokes)).map(Handle::Jbd2),
            Self::Absent { batch, .. } => batch.start().map(Handle::Batch),
            Self::NotLoaded => Err(EROFS),
        }
    }

    /// The most journal credits that one transaction can start with.
    pub(crate) fn most_credits(&self) -> u32 {
        match self {
            Self::Jbd2(jbd2) => jbd2.most_credits(),
            Self::Absent { .. } => u32::MAX,
            Self::NotLoaded => 0,
        }
    }

    /// Returns the newest commit if it is not on the disk yet. jbd2 also starts to write it.
    pub(crate) fn start_commit(&self) -> Option<Commit> {
        match self {
            Self::Jbd2(jbd2) => jbd2.start_commit().map(Commit),
            Self::Absent { batch, .. } => batch.newest().map(Commit),
            Self::NotLoaded => None,
        }
    }

    pub(crate) fn is_committed(&self, Commit(tid): Commit) -> bool {
        match self {
            Self::Jbd2(jbd2) => jbd2.is_committed(tid),
            Self::Absent { batch, .. } => batch.is_committed(tid),
            Self::NotLoaded => true,
        }
    }

    /// Puts `commit`, or every commit if there is none, on the disk. Says whether that flushed the
    /// disk's cache just now.
    pub(crate) fn commit(&self, commit: Option<Commit>) -> Result<bool> {
        match (self, commit.or_else(|| self.start_commit())) {
            (Self::Jbd2(jbd2), Some(Commit(tid))) => jbd2.commit(tid),
            (Self::Absent { batch, .. }, Some(Commit(tid))) => batch.commit(tid),
            (Self::NotLoaded, _) | (_, None) => Ok(false),
        }
    }

    /// Commits if `commit=` seconds have passed and no thread of jbd2's sees to that. Says whether
    /// changes still wait, in which case the caller asks again later.
    pub(crate) fn commit_if_due(&self) -> Result<bool> {
        match self {
            Self::Absent { batch, .. } if !batch.is_due() && batch.newest().is_some() => Ok(true),
            Self::Absent { .. } => self.commit(None).map(|_| false),
            Self::Jbd2(_) | Self::NotLoaded => Ok(false),
        }
    }

    /// Keeps new transactions out, writes every change to its place, and then runs `work`.
    pub(crate) fn while_empty<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        match self {
            Self::Jbd2(jbd2) => jbd2.while_empty(work),
            Self::Absent { batch, .. } => batch.while_empty(work),
            Self::NotLoaded => Err(EROFS),
        }
    }

    /// Like [`Journal::while_empty`]. If `work` succeeds, the log goes on in `runs`.
    pub(crate) fn move_to(&self, runs: &[BlockRange], work: impl FnOnce() -> Result) -> Result {
        let Self::Jbd2(jbd2) = self else {
            return Err(EROFS);
        };
        let (mut mapped, mut logical) = (KVVec::with_capacity(runs.len(), GFP_KERNEL)?, 0);
        for &BlockRange { start, len } in runs {
            let run = jbd2::Run {
                logical,
                start: start.0,
                len,
            };
            mapped.push(run, GFP_KERNEL)?;
            logical += len;
        }
        jbd2.move_to(mapped, work)
    }

    /// Sets how long a change may wait for its commit, and whether commits flush the disk's cache.
    pub(crate) fn configure(&self, commit_seconds: u32, barriers: bool) {
        match self {
            Self::Jbd2(jbd2) => jbd2.configure(commit_seconds, barriers),
            Self::Absent { batch, .. } => batch.configure(commit_seconds, barriers),
            Self::NotLoaded => {}
        }
    }

    /// Stops for good: what is not committed yet never will be.
    pub(crate) fn abort(&self, cause: Error) {
        match self {
            Self::Jbd2(jbd2) => jbd2.abort(cause),
            Self::Absent { batch, .. } => batch.abort(),
            Self::NotLoaded => {}
        }
    }

    pub(crate) fn is_aborted(&self) -> bool {
        match self {
            Self::Jbd2(jbd2) => jbd2.check().is_err(),
            Self::Absent { batch, .. } => batch.check().is_err(),
            Self::NotLoaded => false,
        }
    }
}

/// File data that a commit waits for.
impl Journal {
    pub(crate) fn can_order(&self) -> bool {
        matches!(self, Self::Jbd2(_))
    }

    /// Sends the writes that are being held back.
    pub(crate) fn send_ordered(&self) {
        if let Self::Jbd2(jbd2) = self {
            jbd2.send_ordered();
        }
    }

    /// Waits for the writes, so that one which fails can be undone before its commit starts.
    pub(crate) fn settle_ordered(&self) {
        if let Self::Jbd2(jbd2) = self {
            jbd2.settle_ordered();
        }
    }
}

/// The journal's part in making a volume writable, and in leaving it clean.
impl Journal {
    pub(crate) fn is_loaded(&self) -> bool {
        !matches!(self, Self::NotLoaded)
    }

    /// Whether tune2fs has taken the journal out of `superblock` since it was loaded.
    pub(crate) fn was_removed(&self, superblock: &Superblock) -> bool {
        matches!(self, Self::Jbd2(_)) && superblock.journal_ino().is_none()
    }

    /// Gives the log the features that the volume needs. Says whether it holds the error of an
    /// earlier mount, which stays there until [`Journal::clear_old_error`].
    pub(crate) fn prepare_for_writing(&self, geometry: &Geometry) -> Result<bool> {
        match self {
            Self::Jbd2(jbd2) => {
                jbd2.set_format(Format {
                    wide_blocks: geometry.has(Feature::BIT64),
                    checksums: geometry.seed().is_some(),
                })?;
                Ok(jbd2.has_old_error())
            }
            Self::Absent { .. } => Ok(false),
            Self::NotLoaded => Err(EROFS),
        }
    }

    /// Forgets the error of an earlier mount, once the volume's superblock records it.
    pub(crate) fn clear_old_error(&self) {
        if let Self::Jbd2(jbd2) = self {
            jbd2.clear_old_error();
        }
    }

    /// Marks `superblock` so that a crash leads to a replay or, without a journal, to e2fsck.
    pub(crate) fn mark_in_use(&self, superblock: &mut Superblock) {
        superblock.set_needs_recovery(matches!(self, Self::Jbd2(_)));
        if let Self::Absent { was_clean, .. } = self {
            was_clean.store(superblock.is_clean(), Relaxed);
            superblock.set_clean(false);
        }
    }

    /// Undoes [`Journal::mark_in_use`].
    pub(crate) fn mark_unused(&self, superblock: &mut Superblock) {
        superblock.set_needs_recovery(false);
        if let Self::Absent { was_clean, .. } = self {
            superblock.set_clean(was_clean.load(Relaxed));
        }
    }
}
