// SPDX-License-Identifier: GPL-2.0

//! What cannot be done where the need arises: recording damage, discarding freed blocks, zeroing
//! inode tables, and the timed commits of a volume without a log.
//!
//! Whoever does the chores holds [`Backlog::turn`], which comes before a transaction. A volume
//! stops being writable only under it.

use kernel::sync::atomic::{AtomicFlag, Relaxed};

use super::error::failure;
use super::lazy_init::LazyInit;
use super::Volume;
use crate::engine::alloc::discard::Discard;
use crate::engine::store::Commit;
use crate::engine::{Credits, Damage, Store};
use crate::ondisk::superblock::{ErrorCode, ErrorRecord};
use crate::ondisk::{BlockRange, Flaw, Group, Ino, Structure};
use crate::runtime::{mutex, sort_by, Arc, Mutex, Vec};
use crate::sys::chores::Chores;
use crate::sys::prelude::*;
use crate::sys::{seconds_now, task};

/// The most runs that wait to be discarded. Others are left to `fstrim`.
const MAX_FREED: usize = 1 << 18;

/// The chores that wait.
pub(super) struct Backlog {
    chores: Arc<Chores>,
    pub(super) turn: Mutex<LazyInit>,
    /// The first damage that the superblock has not been told of.
    damage: Mutex<Option<Damage>>,
    pub(super) discards: AtomicFlag,
    freed: Mutex<Vec<(Commit, BlockRange)>>,
}

impl Backlog {
    pub(super) fn new(chores: Arc<Chores>) -> Result<Self> {
        Ok(Self {
            chores,
            turn: mutex!(LazyInit::new())?,
            damage: mutex!(None)?,
            discards: AtomicFlag::new(false),
            freed: mutex!(Vec::new())?,
        })
    }

    pub(super) fn note_damage(&self, damage: Damage) {
        self.damage.lock().get_or_insert(damage);
        // An attempt to record it there would only find it again.
        if damage.structure != Structure::Superblock {
            self.chores.request();
        }
    }

    pub(super) fn note_change(&self) {
        self.chores.request();
    }

    pub(super) fn note_freed(&self, commit: Commit, blocks: BlockRange) {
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
        self.chores.request();
    }

    /// Sees to what had to wait while the volume was not writable.
    pub(super) fn resume(&self) {
        self.chores.request();
    }

    /// Changes what the zeroing of inode tables has to do.
    pub(super) fn change_lazy_init(&self, change: impl FnOnce(&mut LazyInit)) {
        change(&mut self.turn.lock());
        self.chores.request();
    }

    /// Takes the damage that the superblock has not been told of.
    pub(super) fn take_damage(&self) -> Option<ErrorRecord<'static>> {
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

    /// Takes the runs whose commit is on the disk, in order.
    fn take_committed(&self, disk: &impl Store) -> Vec<BlockRange> {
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
            false => self.chores.request(),
        }
        drop(freed);
        sort_by(&mut runs, |one, other| one.start.cmp(&other.start));
        runs
    }
}

/// Does the chores that are due.
pub(super) fn run(volume: &Volume) {
    let disk = volume.store();
    let mut lazy_init = disk.backlog.turn.lock();
    if disk.check_writable().is_err() {
        return;
    }
    if let Some(error) = disk.backlog.take_damage() {
        let record = |tx: &super::Transaction<'_>| tx.edit_superblock(|sb| sb.record_error(&error));
        // Whatever makes this fail is logged, and a stopped journal leaves a mark of its own.
        let _ = (volume.transact(Credits::blocks(1), record)).and_then(|()| disk.commit_all());
    }
    match disk.journal.commit_if_due() {
        Ok(true) => disk.backlog.note_change(),
        Ok(false) => {}
        Err(error) => disk.abort(failure(error)),
    }
    discard_committed(volume);
    if let Some(rest) = lazy_init.work(volume) {
        disk.backlog.chores.request_within(rest);
    }
}

/// Discards the blocks whose freeing is on the disk. The caller has the turn.
pub(super) fn discard_committed(volume: &Volume) {
    let disk = volume.store();
    let runs = disk.backlog.take_committed(disk);
    let mut runs = runs.iter().copied().peekable();
    while let Some(mut blocks) = runs.next() {
        while let Some(next) = runs.next_if(|next| next.start <= blocks.end()) {
            blocks = BlockRange::between(blocks.start, blocks.end().max(next.end()));
        }
        if discard_free(volume, blocks).is_err() {
            return;
        }
    }
}

/// Discards those of `blocks` that are still free.
fn discard_free(volume: &Volume, mut blocks: BlockRange) -> Result {
    for group in volume.groups_of(blocks) {
        while let Some(run) = discard_next(volume, group, blocks, 1)? {
            blocks = BlockRange::between(run.end(), blocks.end());
            task::yield_if_due();
        }
    }
    Ok(())
}

/// Discards the group's first run of at least `least` blocks in `within`, and returns it.
pub(super) fn discard_next(
    volume: &Volume,
    group: Group,
    within: BlockRange,
    least: u32,
) -> Result<Option<BlockRange>> {
    let Some(discard) = Discard::next(volume, group, within, least)? else {
        return Ok(None);
    };
    let (disk, run) = (volume.store(), discard.blocks);
    // A stopped journal's last frees never reach the disk.
    if disk.has_stopped() {
        return Err(EIO);
    }
    disk.device.discard(disk.bytes_of(run))?;
    Ok(Some(run))
}
