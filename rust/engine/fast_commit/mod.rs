// SPDX-License-Identifier: GPL-2.0

//! Replaying ext4's fast commits, by turning them into the ordinary commit that they stood in for.
//!
//! jbd2 has put the journal's commits in their places, and has left the journal as it was. Then:
//!
//! 1. [`journal`] reads the fast commits.
//! 2. [`replay`] makes their changes in an [`overlay`]: a copy of the volume in memory.
//! 3. [`journal`] writes the changed blocks to the log, as one commit.
//! 4. The caller has jbd2 replay that.
//!
//! Nothing outside the journal is written here, and one write of its superblock trades the fast
//! commits for that commit. So a crash, a failed request or a refusal leaves one or the other whole,
//! and any driver or e2fsck can go on from there.

mod blocks;
mod files;
mod inodes;
mod journal;
mod names;
mod overlay;
mod ranges;
mod replay;

use core::fmt;

use self::journal::Journal;
use self::overlay::Overlay;
use super::store::{Buffer, Commit};
use super::volume::report;
use super::{Damage, Error, OpenVolume, Result, Store};
use crate::ondisk::fast_commit::Unusable;
use crate::ondisk::features::{Feature, Obstacle, Verdict};
use crate::ondisk::inode::Timestamp;
use crate::ondisk::superblock::{self, Superblock};
use crate::ondisk::{Block, BlockRange, Flaw, Geometry, Ino, Structure};
use crate::runtime::{Boxed, Vec};

/// The device under a [`Store`] whose journal is not running.
pub trait Device {
    /// Its length in bytes.
    fn size(&self) -> u64;
    /// Writes `bytes` to `block`, and waits. The cache is left with nothing else for it.
    fn write(&self, block: Block, bytes: &[u8]) -> Result;
    /// Puts all completed writes on stable storage.
    fn flush(&self) -> Result;
}

/// Why fast commits were not replayed. Displays as a clause.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The volume has a feature that the replay would not keep right.
    Feature(Obstacle),
    /// The volume has blocks that the caller's kernel does not write.
    LargeBlocks,
    /// They are damaged, or of an unknown kind.
    Unusable(Unusable),
    /// They change more blocks than the log holds.
    TooLarge,
    /// The volume is damaged or does not go with them, or the device has failed.
    Failed(Error),
}

impl<E: Into<Error>> From<E> for Refusal {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            // The usual advice is to change the feature, which has to wait for the replay.
            Self::Feature(Obstacle::Present(name)) => {
                write!(f, "the volume has the feature {name}")
            }
            Self::Feature(Obstacle::Absent(name)) => {
                write!(f, "the volume lacks the feature {name}")
            }
            Self::Feature(obstacle) => obstacle.fmt(f),
            Self::LargeBlocks => f.write_str("the volume has blocks larger than a page"),
            Self::Unusable(Unusable::Features(bits)) => {
                write!(f, "they have unknown features {bits:#x}")
            }
            Self::Unusable(Unusable::Damaged(number)) => write!(f, "number {number} is damaged"),
            Self::TooLarge => f.write_str("they change more blocks than the journal holds"),
            Self::Failed(Error::Damaged(Damage {
                structure: Structure::Journal,
                ino: ino @ Ino(1..),
                flaw,
                ..
            })) => write!(f, "they cannot be true of inode {ino}: {flaw}"),
            Self::Failed(error) => error.fmt(f),
        }
    }
}

/// The error for fast commits that do not go with each other, or with the volume, about `ino`.
fn contradiction(ino: Ino, flaw: Flaw) -> Error {
    Error::Damaged(Damage {
        structure: Structure::Journal,
        block: Block(0),
        ino,
        flaw,
    })
}

fn copy_of(store: &impl Store, block: Block) -> Result<Vec<u8>> {
    let buffer = store.read(block)?;
    let len = buffer.bytes().len();
    let mut bytes = Vec::filled(0, len)?;
    bytes.copy_from_slice(&buffer.bytes());
    Ok(bytes)
}

/// Checks that the features in `superblock` allow a replay.
pub fn check_features(superblock: &Superblock) -> core::result::Result<(), Refusal> {
    /// What kinfs writes, but the replay knows nothing of.
    const UNKNOWN: [(Feature, &str); 4] = [
        // It does not count what each owner gains and loses.
        (Feature::QUOTA, "quota"),
        // It frees the blocks past a file's end, where the Merkle tree lies.
        (Feature::VERITY, "verity"),
        // ext4 logs a name as it was given, which need not be how it is stored.
        (Feature::CASEFOLD, "casefold"),
        (Feature::ENCRYPT, "encrypt"),
    ];
    let unknown = (UNKNOWN.iter()).find(|(feature, _)| superblock.features().has(*feature));
    match (superblock.verdict(), unknown) {
        (Verdict::ReadOnly(obstacle) | Verdict::Refused(obstacle), _) => {
            Err(Refusal::Feature(obstacle))
        }
        (_, Some((_, name))) => Err(Refusal::Feature(Obstacle::Present(name))),
        (Verdict::ReadWrite, None) => Ok(()),
    }
}

/// Replaces the fast commits that `next` would have made obsolete by a commit with their changes.
///
/// The journal lies in `runs`, and its commits before `next` are in their places on stable storage.
/// Returns how many fast commits there were. If that is none, nothing has been written.
#[inline(never)]
pub fn to_commit<S: Store>(
    store: &S,
    device: &dyn Device,
    runs: &[BlockRange],
    next: Commit,
    now: Timestamp,
) -> core::result::Result<u32, Refusal> {
    let journal = Journal::read(store, runs, next)?;
    let (bytes, committed) = journal.fast_commits();
    let count = committed.commits;
    if count > 0 {
        let volume = open(store, runs, journal.block_size(), device.size())?;
        let replayed = replay::take_away(&volume, bytes, committed.tags, now)
            .and_then(|mut additions| additions.make(&volume));
        finish(journal, device, &volume, replayed)?;
    }
    Ok(count)
}

/// Puts the changes to `volume` in `journal`, if they have all been made.
#[inline(never)]
#[allow(clippy::boxed_local, reason = "it is too large for the kernel's stack")]
fn finish<S: Store>(
    mut journal: Boxed<Journal<'_>>,
    device: &dyn Device,
    volume: &OpenVolume<Overlay<'_, S>>,
    replayed: Result,
) -> core::result::Result<(), Refusal> {
    // Elsewhere the engine reports some damage and works around it, which can leak blocks.
    volume.store().check().and(replayed)?;
    let is_wide = volume.geometry().has(Feature::BIT64);
    journal.replace_fast_commits(device, &volume.store().changed()?, is_wide)
}

/// Opens a copy of the volume as the journal's commits have left it, perhaps with another size.
#[inline(never)]
fn open<'a, S: Store>(
    store: &'a S,
    runs: &[BlockRange],
    block_size: usize,
    device_size: u64,
) -> core::result::Result<OpenVolume<Overlay<'a, S>>, Refusal> {
    let overlay = Overlay::new(store, block_size)?;
    let block = Block((superblock::OFFSET / block_size) as u64);
    let bytes = copy_of(store, block)?;
    let damaged = |flaw| report(&overlay, Structure::Superblock, block, flaw);
    let stored = bytes.get(superblock::OFFSET % block_size..);
    let superblock = Superblock::from_bytes(stored.unwrap_or_default()).map_err(damaged)?;
    superblock.verify().map_err(damaged)?;
    check_features(superblock)?;
    let geometry = Geometry::try_from(superblock).map_err(damaged)?;
    if geometry.block_size() != block_size {
        return Err(damaged(Flaw::BlockSize).into());
    }
    if geometry.block_count() > device_size >> geometry.block_bits() {
        return Err(damaged(Flaw::BlockCount).into());
    }
    let mut volume = OpenVolume::open(overlay, superblock)?;
    runs.iter().try_for_each(|&run| volume.protect(run))?;
    volume.readahead().set_windows(0, 0);
    // ext4 had room for all this, and the emergency pool makes up for what is laid out otherwise.
    volume.space().restrict(0, 0);
    Ok(volume)
}
