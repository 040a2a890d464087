// SPDX-License-Identifier: GPL-2.0

//! Finding a volume's journal, and loading it.

use kernel::page::PAGE_SIZE;
use kernel::str::CString;
use kernel::sync::atomic::AtomicFlag;

use super::Journal;
use crate::engine;
use crate::engine::fast_commit::{self, Refusal};
use crate::engine::map::{self, Mapping};
use crate::engine::store::Commit;
use crate::engine::volume::system_zones::MOST_JOURNAL_RUNS;
use crate::fs::error::failure;
use crate::fs::store::Disk;
use crate::fs::Volume;
use crate::ondisk::fast_commit::{is_pending, Unusable};
use crate::ondisk::inode::{FileType, Timestamp};
use crate::ondisk::superblock::Superblock;
use crate::ondisk::{Block, BlockRange, FileBlock, Flaw, Ino};
use crate::runtime::Vec;
use crate::sys::batch::Batch;
use crate::sys::device::Device;
use crate::sys::jbd2::{FastCommits, Outcome, Run, Unloaded};
use crate::sys::prelude::*;
use crate::sys::seconds_now;

/// What a mount does with the commits that it finds in the journal.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Recovery {
    /// It replays them if the superblock says `needs_recovery`.
    Replay,
    /// It has replayed them already.
    Done,
    /// It leaves the journal alone: the option `norecovery`.
    Skip,
}

/// How [`load`] has left the volume.
pub(crate) enum Loaded {
    /// It has its [`Journal`].
    Ready,
    /// Commits were replayed, so every block that was read is stale. It has to be opened again.
    Replayed,
}

/// Gives `volume` its journal. A failure that needs explaining goes through `refuse`.
pub(crate) fn load(
    volume: &mut Volume,
    superblock: &Superblock,
    recovery: Recovery,
    refuse: impl FnOnce(&Device, Error, &str) -> Error,
) -> Result<Loaded> {
    let Some(ino) = superblock.journal_ino() else {
        let disk = volume.store_mut();
        disk.journal = Journal::Absent {
            batch: Batch::new(&disk.device)?,
            was_clean: AtomicFlag::new(false),
        };
        return Ok(Loaded::Ready);
    };
    let runs = locate(volume, ino)?;
    if recovery == Recovery::Skip {
        return Ok(Loaded::Ready);
    }
    let dirty = superblock.needs_recovery() && recovery == Recovery::Replay;
    let disk = volume.store_mut();
    let mut looks = dirty;
    let failure = loop {
        let (next, ranges) = match start(disk, &runs, superblock, (dirty, looks)) {
            Ok(Started::Replayed) => return Ok(Loaded::Replayed),
            Ok(Started::Ready) => return Ok(Loaded::Ready),
            Ok(Started::FastCommits(next, ranges)) => (next, ranges),
            // Reading needs no journal. It is loaded only in case the device becomes writable.
            Err(_) if disk.device.is_read_only() && !dirty => return Ok(Loaded::Ready),
            Err(failure) => break failure,
        };
        let now = Timestamp {
            seconds: seconds_now(),
            nanos: 0,
        };
        match fast_commit::to_commit(&*disk, &disk.device, &ranges, next, now) {
            Ok(count) => log_fast_commits(disk, count),
            Err(refusal) => break refusal.into(),
        }
        // They are an ordinary commit now, unless there was no whole one.
        looks = false;
    };
    Err(failure.explain(&disk.device, refuse))
}

/// Where the journal in the inode `ino` lies. From now on no file may own those blocks.
#[inline(never)]
fn locate(volume: &mut Volume, ino: Ino) -> Result<KVVec<Run>> {
    let inode = volume.load_inode(ino)?;
    let blocks = inode.record.size >> volume.geometry().block_bits();
    let is_file = inode.record.file_type() == Some(FileType::Regular) && inode.record.links > 0;
    if !is_file || !(1..volume.geometry().block_count().min(i32::MAX as u64)).contains(&blocks) {
        return Err(volume.damaged_inode(ino, Flaw::FileSize).into());
    }
    let mut runs = KVVec::new();
    let mut logical = 0;
    while logical < blocks {
        let Mapping::Mapped(extent) = map::lookup(volume, &inode, FileBlock(logical as u32))?
        else {
            return Err(volume.damaged_inode(ino, Flaw::NoSuchEntry).into());
        };
        // Adding a run to the system zones takes time in proportion to those before it.
        if runs.len() == MOST_JOURNAL_RUNS {
            return Err(volume.damaged_inode(ino, Flaw::EntryCount).into());
        }
        let (start, len) = (extent.start, u64::from(extent.len).min(blocks - logical));
        volume.protect(BlockRange::new(start, len))?;
        let start = start.0;
        runs.push(
            Run {
                logical,
                start,
                len,
            },
            GFP_KERNEL,
        )?;
        logical += len;
    }
    Ok(runs)
}

/// An error, and its reason.
enum Failure {
    Journal(Error, &'static str),
    FastCommits(Error, Refusal),
}

impl Failure {
    #[inline(never)]
    fn explain(self, device: &Device, refuse: impl FnOnce(&Device, Error, &str) -> Error) -> Error {
        const FAST: &str = "the journal's fast commits cannot be replayed";
        match self {
            Self::Journal(error, why) => refuse(device, error, why),
            Self::FastCommits(error, why) => {
                let text = CString::try_from_fmt(format_args!("{FAST}: {why}; run e2fsck"));
                let text = text.as_ref().ok().and_then(|text| text.to_str().ok());
                refuse(device, error, text.unwrap_or(FAST))
            }
        }
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        let error = match refusal {
            Refusal::Failed(error) => error.into(),
            Refusal::Unusable(Unusable::Damaged(_)) => EBADMSG,
            Refusal::TooLarge => ENOSPC,
            Refusal::Unusable(_) | Refusal::Feature(_) | Refusal::LargeBlocks => EINVAL,
        };
        Self::FastCommits(error, refusal)
    }
}

/// What [`start`] comes to.
enum Started {
    /// Commits were replayed, and jbd2 has been stopped again.
    Replayed,
    /// The disk has its journal.
    Ready,
    /// The commits before this one were replayed, and fast commits follow them in these blocks.
    FastCommits(Commit, Vec<BlockRange>),
}

/// Starts jbd2 on `runs`. Unless `dirty`, it drops what the journal holds.
///
/// Fast commits are discarded unless it `looks` for them.
#[inline(never)]
fn start(
    disk: &mut Disk,
    runs: &[Run],
    superblock: &Superblock,
    (dirty, looks): (bool, bool),
) -> Result<Started, Failure> {
    const READ_ONLY: &str =
        "the journal needs replaying, but the device is read-only; try norecovery";
    const DAMAGED: &str = "the journal's superblock is damaged; run e2fsck";
    const FAILED: &str = "cannot replay the journal; run e2fsck";

    let device = &disk.device;
    if device.is_read_only() && dirty {
        return Err(Failure::Journal(EROFS, READ_ONLY));
    }
    let allowed = match device.block_size() as usize {
        ..=PAGE_SIZE => fast_commit::check_features(superblock),
        _ => Err(Refusal::LargeBlocks),
    };
    let fast_commits = match allowed {
        _ if !looks => FastCommits::Discard,
        Ok(()) => FastCommits::Keep(is_pending),
        Err(_) => FastCommits::Refuse(is_pending),
    };
    let mut copy = KVVec::new();
    let journal = (copy
        .extend_from_slice(runs, GFP_KERNEL)
        .map_err(Error::from))
    .and_then(|()| Unloaded::open(device, copy, fast_commits))
    .map_err(|error| Failure::Journal(error, DAMAGED))?;
    if device.is_read_only() && journal.has_commits() {
        return Err(Failure::Journal(EROFS, READ_ONLY));
    }
    let replays = dirty && journal.has_commits();
    match (journal.load(dirty), allowed) {
        (Ok(Outcome::Running(_)), _) if replays => Ok(Started::Replayed),
        (Ok(Outcome::Running(journal)), _) => {
            disk.journal = Journal::Jbd2(journal);
            Ok(Started::Ready)
        }
        (Ok(Outcome::Kept(next)), _) => {
            let mut ranges = Vec::new();
            (runs
                .iter()
                .map(|run| BlockRange::new(Block(run.start), run.len)))
            .try_for_each(|range| ranges.push(range))
            .map_err(Refusal::from)?;
            Ok(Started::FastCommits(Commit(next), ranges))
        }
        (Err(error), Err(refusal)) if error == EOPNOTSUPP => Err(refusal.into()),
        (Err(error), _) => Err(Failure::Journal(error, FAILED)),
    }
}

#[inline(never)]
fn log_fast_commits(disk: &Disk, count: u32) {
    if count > 0 {
        disk.log_notice(format_args!("fast commits to replay: {count}"));
    }
}

impl fast_commit::Device for Device {
    fn size(&self) -> u64 {
        self.size()
    }

    fn write(&self, Block(block): Block, bytes: &[u8]) -> engine::Result {
        self.write_uncached(block, bytes).map_err(failure)?;
        if let Some(buffer) = self.cached(block) {
            (buffer.bytes_mut().iter_mut().zip(bytes)).for_each(|(to, from)| *to = *from);
        }
        Ok(())
    }

    fn flush(&self) -> engine::Result {
        self.flush().map_err(failure)
    }
}
