// SPDX-License-Identifier: GPL-2.0

//! Work that is put off to the volume's delayed work item: updating the superblock,
//! releasing and discarding freed blocks, zeroing inode tables, surveying block bitmaps, and the
//! timed commits of a volume without a journal.
//!
//! The work runs under [`PendingWork::mutex`], which comes before a transaction in the
//! [lock order](crate::fs). A volume starts and stops being writable only under it. The mutex
//! `freed` is taken under any lock.

use kernel::sync::atomic::{AtomicFlag, Relaxed};
use kernel::time::Delta;

use super::bookkeeping;
use super::discard::discard_committed;
use super::lazy_init::LazyInit;
use super::survey::Survey;
use crate::engine::store::Commit;
use crate::engine::Store;
use crate::fs::error::failure;
use crate::fs::Volume;
use crate::ondisk::BlockRange;
use crate::runtime::{mutex, sort_by, Arc, Mutex, Vec};
use crate::sys::delayed_work::DelayedWork;
use crate::sys::prelude::*;

/// The most runs that wait to be discarded. Others are left to `fstrim`.
const MAX_FREED: usize = 1 << 18;

/// What the delayed work has to do.
pub(crate) struct PendingWork {
    delayed_work: Arc<DelayedWork>,
    pub(crate) mutex: Mutex<(LazyInit, Survey)>,
    pub(crate) surveys: AtomicFlag,
    pub(crate) discards: AtomicFlag,
    freed: Mutex<Vec<(Commit, BlockRange)>>,
}

impl PendingWork {
    pub(crate) fn new(delayed_work: Arc<DelayedWork>) -> Result<Self> {
        Ok(Self {
            delayed_work,
            mutex: mutex!((LazyInit::new(), Survey::new()))?,
            surveys: AtomicFlag::new(false),
            discards: AtomicFlag::new(false),
            freed: mutex!(Vec::new())?,
        })
    }

    pub(crate) fn note_change(&self) {
        self.delayed_work.request();
    }

    pub(crate) fn note_freed(&self, commit: Commit, blocks: BlockRange) {
        self.delayed_work.request();
        if !self.discards.load(Relaxed) {
            return;
        }
        let mut freed = self.freed.lock();
        let has_room = freed.len() < MAX_FREED;
        match freed.last_mut() {
            Some((when, last)) if *when == commit && last.end() == blocks.start => {
                last.len += blocks.len;
            }
            _ if has_room => drop(freed.push((commit, blocks))),
            _ => {}
        }
    }

    /// Schedules the work, such as that which had to wait while the volume was not writable.
    pub(crate) fn resume(&self) {
        self.delayed_work.request();
    }

    /// Changes what the zeroing of inode tables has to do.
    pub(crate) fn change_lazy_init(&self, change: impl FnOnce(&mut LazyInit)) {
        change(&mut self.mutex.lock().0);
        self.delayed_work.request();
    }

    /// Takes the freed runs whose commit is on the disk, sorted by their first blocks.
    pub(super) fn take_committed(&self, disk: &impl Store) -> Vec<BlockRange> {
        let (mut freed, mut runs) = (self.freed.lock(), Vec::new());
        freed.retain(|&mut (commit, blocks)| {
            let is_committed = disk.is_committed(commit);
            if is_committed {
                // A discard is only advice, so it may be lost for want of memory.
                let _ = runs.push(blocks);
            }
            !is_committed
        });
        match freed.is_empty() {
            true => *freed = Vec::new(),
            false => self.delayed_work.request(),
        }
        drop(freed);
        sort_by(&mut runs, |one, other| one.start.cmp(&other.start));
        runs
    }
}

/// Does the work that is due.
pub(crate) fn run(volume: &Volume, is_mounted_read_only: bool) {
    let disk = volume.store();
    let (lazy_init, survey) = &mut *disk.pending.mutex.lock();
    bookkeeping::record(volume, is_mounted_read_only);
    if disk.check_writable().is_err() {
        return;
    }
    match disk.journal.commit_if_due() {
        Ok(true) => disk.pending.note_change(),
        Ok(false) => {}
        Err(error) => disk.abort(failure(error)),
    }
    discard_committed(volume);
    let is_busy = volume.release_committed();
    let surveys = disk.pending.surveys.load(Relaxed);
    let rests = [
        lazy_init.work(volume),
        surveys.then(|| survey.work(volume)).flatten(),
        is_busy.then_some(Delta::from_secs(1)),
    ];
    if let Some(rest) = rests.into_iter().flatten().min() {
        disk.pending.delayed_work.request_within(rest);
    }
}
