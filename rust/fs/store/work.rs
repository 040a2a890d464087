// SPDX-License-Identifier: GPL-2.0

//! Work that is put off to the volume's delayed work item: recording damage in the superblock,
//! releasing and discarding freed blocks, zeroing inode tables, surveying block bitmaps, and the
//! timed commits of a volume without a journal.
//!
//! The work runs under [`PendingWork::mutex`], which comes before a transaction in the
//! [lock order](crate::fs). A volume stops being writable only under it. The mutexes `damage` and
//! `freed` are taken under any lock.

use kernel::sync::atomic::{AtomicFlag, Relaxed};
use kernel::time::Delta;

use super::discard::discard_committed;
use super::lazy_init::LazyInit;
use super::survey::Survey;
use crate::engine::store::Commit;
use crate::engine::{Credits, Damage, Store};
use crate::fs::error::failure;
use crate::fs::{Transaction, Volume};
use crate::ondisk::superblock::{ErrorCode, ErrorRecord};
use crate::ondisk::{BlockRange, Flaw, Ino, Structure};
use crate::runtime::{mutex, sort_by, Arc, Mutex, Vec};
use crate::sys::delayed_work::DelayedWork;
use crate::sys::prelude::*;
use crate::sys::seconds_now;

/// The most runs that wait to be discarded. Others are left to `fstrim`.
const MAX_FREED: usize = 1 << 18;

/// What the delayed work has to do.
pub(crate) struct PendingWork {
    delayed_work: Arc<DelayedWork>,
    pub(crate) mutex: Mutex<(LazyInit, Survey)>,
    pub(crate) surveys: AtomicFlag,
    /// The first damage that the superblock has not been told of.
    damage: Mutex<Option<Damage>>,
    pub(crate) discards: AtomicFlag,
    freed: Mutex<Vec<(Commit, BlockRange)>>,
}

impl PendingWork {
    pub(crate) fn new(delayed_work: Arc<DelayedWork>) -> Result<Self> {
        Ok(Self {
            delayed_work,
            mutex: mutex!((LazyInit::new(), Survey::new()))?,
            surveys: AtomicFlag::new(false),
            damage: mutex!(None)?,
            discards: AtomicFlag::new(false),
            freed: mutex!(Vec::new())?,
        })
    }

    pub(crate) fn note_damage(&self, damage: Damage) {
        self.damage.lock().get_or_insert(damage);
        // Recording damage to the superblock in that superblock would only find the damage again.
        if damage.structure != Structure::Superblock {
            self.delayed_work.request();
        }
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

    /// Schedules the work that had to wait while the volume was not writable.
    pub(crate) fn resume(&self) {
        self.delayed_work.request();
    }

    /// Changes what the zeroing of inode tables has to do.
    pub(crate) fn change_lazy_init(&self, change: impl FnOnce(&mut LazyInit)) {
        change(&mut self.mutex.lock().0);
        self.delayed_work.request();
    }

    /// Takes the damage that the superblock has not been told of.
    pub(crate) fn take_damage(&self) -> Option<ErrorRecord<'static>> {
        self.damage.lock().take().map(|damage| ErrorRecord {
            time: seconds_now(),
            code: match damage.flaw {
                Flaw::Checksum => ErrorCode::Checksum,
                Flaw::Unreadable => ErrorCode::Io,
                _ => ErrorCode::Corrupt,
            },
            ino: Ino(0),
            block: damage.block,
            origin: damage.structure.as_str(),
        })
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
pub(crate) fn run(volume: &Volume) {
    let disk = volume.store();
    let (lazy_init, survey) = &mut *disk.pending.mutex.lock();
    if disk.check_writable().is_err() {
        return;
    }
    if let Some(error) = disk.pending.take_damage() {
        // The one journal credit is for the superblock.
        let record = |tx: &Transaction<'_>| tx.edit_superblock(|sb| sb.record_error(&error));
        // Whatever makes this fail is logged, and a stopped journal is recorded at the unmount.
        let _ = (volume.transact(Credits::blocks(1), record)).and_then(|()| disk.commit_all());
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
