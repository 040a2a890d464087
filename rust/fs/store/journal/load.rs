// SPDX-License-Identifier: GPL-2.0

//! Finding a volume's journal, and loading it.

use kernel::sync::atomic::AtomicFlag;

use super::Journal;
use crate::engine::map::{self, Mapping};
use crate::engine::volume::system_zones::MOST_JOURNAL_RUNS;
use crate::fs::Volume;
use crate::ondisk::features::Feature;
use crate::ondisk::inode::FileType;
use crate::ondisk::superblock::Superblock;
use crate::ondisk::{fast_commit, BlockRange, FileBlock, Flaw, Ino};
use crate::sys::batch::Batch;
use crate::sys::device::Device;
use crate::sys::jbd2::{self, Run, Unloaded};
use crate::sys::prelude::*;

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
    match open(&disk.device, runs, superblock, dirty) {
        Ok((_, true)) => return Ok(Loaded::Replayed),
        Ok((jbd2, false)) => disk.journal = Journal::Jbd2(jbd2),
        // Reading needs no journal. It is loaded only in case the device becomes writable.
        Err(_) if disk.device.is_read_only() && !dirty => {}
        Err((error, why)) => return Err(refuse(&disk.device, error, why)),
    }
    Ok(Loaded::Ready)
}

/// Where the journal in the inode `ino` lies. From now on no file may own those blocks.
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

/// Starts jbd2 on `runs`, and says whether it replayed any commits. Unless `dirty`, it drops them.
///
/// An error comes with its reason in words.
fn open(
    device: &Device,
    runs: KVVec<Run>,
    superblock: &Superblock,
    dirty: bool,
) -> Result<(jbd2::Journal, bool), (Error, &'static str)> {
    const READ_ONLY: &str =
        "the journal needs replaying, but the device is read-only; try norecovery";
    const SHARED: &str = "the journal needs replaying, but with the feature mmp another machine \
                          may be using it; run e2fsck, or try norecovery";
    const FAST: &str = "the journal holds fast commits (fast_commit); run e2fsck to replay them";

    if device.is_read_only() && dirty {
        return Err((EROFS, READ_ONLY));
    }
    if dirty && superblock.features().has(Feature::MMP) {
        return Err((EINVAL, SHARED));
    }
    let journal = Unloaded::open(device, runs, fast_commit::is_pending)
        .map_err(|error| (error, "the journal's superblock is damaged; run e2fsck"))?;
    if device.is_read_only() && journal.has_commits() {
        return Err((EROFS, READ_ONLY));
    }
    let replays = dirty && journal.has_commits();
    match journal.load(dirty) {
        Ok(journal) => Ok((journal, replays)),
        Err(error) if error == EOPNOTSUPP => Err((EINVAL, FAST)),
        Err(error) => Err((error, "cannot replay the journal; run e2fsck")),
    }
}
