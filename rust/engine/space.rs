// SPDX-License-Identifier: GPL-2.0

//! The volume-wide counts of free blocks and inodes.
//!
//! A block is reserved here before any bitmap is searched for it. For delayed allocation the two
//! steps are far apart, and the reservation is what keeps an accepted write from being lost.

use core::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};

use super::error::{Error, Result};
use super::groups::Groups;
use super::store::Store;
use super::volume::Volume;
use crate::ondisk::superblock::Superblock;
use crate::ondisk::Geometry;

/// The most blocks kept back for [`Claim::Essential`]; enough to map a million extents.
const MAX_EMERGENCY_BLOCKS: u64 = 4096;

/// The least that rules leave of those.
const MIN_EMERGENCY_BLOCKS: u64 = 16;

fn emergency_blocks(volume_blocks: u64) -> u64 {
    (volume_blocks / 50).min(MAX_EMERGENCY_BLOCKS)
}

/// How far a reservation may eat into the last free blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claim {
    /// As far as the caller's privilege allows.
    Ordinary,
    /// To the last block: the extent tree must grow to hold a write that was already accepted.
    Essential,
}

/// The volume-wide counts.
pub struct Space {
    /// Free in the bitmaps, and neither reserved nor withheld. Damage can take it below zero.
    available: AtomicI64,
    free_inodes: AtomicU64,
    emergency: AtomicU64,
    /// What the superblock last said. tune2fs changes it there, under a mounted volume.
    root_reserve: AtomicU64,
}

/// The figures of `statfs`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    /// Blocks that files can own.
    pub blocks: u64,
    /// Those neither owned nor reserved.
    pub free_blocks: u64,
    /// Those that an unprivileged user can have.
    pub available_blocks: u64,
    /// Inodes not in use.
    pub free_inodes: u64,
}

impl Space {
    pub(super) fn new(geometry: &Geometry, superblock: &Superblock, groups: &Groups) -> Self {
        let (clusters, inodes) = groups.free_counts();
        Self {
            available: AtomicI64::new((clusters << geometry.cluster_bits()) as i64),
            free_inodes: AtomicU64::new(inodes),
            emergency: AtomicU64::new(emergency_blocks(geometry.block_count())),
            root_reserve: AtomicU64::new(superblock.reserved_blocks().min(geometry.block_count())),
        }
    }

    /// Gives back `blocks` that were reserved and not used, or were freed.
    pub fn release(&self, blocks: u64) {
        self.available.fetch_add(blocks as i64, Relaxed);
    }

    fn available(&self) -> u64 {
        self.available.load(Relaxed).max(0) as u64
    }

    /// The blocks that only [`Claim::Essential`] can have.
    pub(super) fn emergency(&self) -> u64 {
        self.emergency.load(Relaxed)
    }

    /// Stops counting `blocks` that can no longer be allocated, even if they were promised.
    pub(super) fn withhold(&self, blocks: u64) {
        self.available.fetch_sub(blocks as i64, Relaxed);
    }

    /// Stops counting `blocks`, unless that would leave less than `floor`.
    pub(super) fn withhold_above(&self, floor: u64, blocks: u64) -> Result {
        let rest = |available: i64| {
            Some(available - blocks as i64).filter(|&rest| blocks == 0 || rest >= floor as i64)
        };
        let updated = self.available.fetch_update(Relaxed, Relaxed, rest);
        updated.map(drop).map_err(|_| Error::NoSpace)
    }

    /// Keeps back as much as on a volume that is smaller by the `fenced` blocks.
    pub(super) fn restrict(&self, volume_blocks: u64, fenced: u64) {
        let least = emergency_blocks(volume_blocks).min(MIN_EMERGENCY_BLOCKS);
        let emergency = emergency_blocks(volume_blocks.saturating_sub(fenced));
        self.emergency.store(emergency.max(least), Relaxed);
    }

    /// Whether half of the blocks that are kept back for extent trees are gone.
    pub fn is_short_of_nodes(&self) -> bool {
        self.available() < self.emergency() / 2
    }

    /// Fails if there may be no block for the tree that a write to unwritten blocks splits.
    pub fn check_room_to_split(&self) -> Result {
        match self.is_short_of_nodes() {
            true => Err(Error::NoSpace),
            false => Ok(()),
        }
    }

    /// The blocks that a privileged user could have.
    pub(super) fn spare(&self) -> u64 {
        self.available().saturating_sub(self.emergency())
    }

    /// Counts the free inodes of groups that have come, or have gone if `change` is negative.
    pub(super) fn change_inodes(&self, change: i64) {
        self.free_inodes.fetch_add(change as u64, Relaxed);
    }

    pub(super) fn inode_taken(&self) {
        self.free_inodes.fetch_sub(1, Relaxed);
    }

    pub(super) fn inode_freed(&self) {
        self.free_inodes.fetch_add(1, Relaxed);
    }

    /// Reserves up to `blocks` while leaving `floor`, and returns how many.
    fn take_above(&self, floor: u64, blocks: u64) -> u64 {
        let share = |available: i64| (available.max(0) as u64).saturating_sub(floor).min(blocks);
        self.available
            .fetch_update(Relaxed, Relaxed, |available| {
                Some(available - share(available) as i64)
            })
            .map_or(0, share)
    }
}

impl<S: Store> Volume<S> {
    /// Looks again at how many blocks are for privileged users.
    pub(super) fn root_reserve(&self) -> u64 {
        if let Ok(blocks) = self.superblock(Superblock::reserved_blocks) {
            let blocks = blocks.min(self.geometry().block_count());
            self.space.root_reserve.store(blocks, Relaxed);
        }
        self.space.root_reserve.load(Relaxed)
    }

    /// Reserves as many as it can of `blocks`, at least one, and returns how many.
    pub fn reserve(&self, blocks: u32, claim: Claim) -> Result<u32> {
        let space = &self.space;
        let wanted = u64::from(blocks);
        let mut got =
            space.take_above(space.emergency() + space.root_reserve.load(Relaxed), wanted);
        if got < wanted {
            if claim == Claim::Essential {
                got += space.take_above(0, wanted - got);
            } else if self.store().may_use_reserve() {
                got += space.take_above(space.emergency(), wanted - got);
            } else {
                got += space.take_above(space.emergency() + self.root_reserve(), wanted - got);
            }
        }
        match got {
            0 => Err(Error::NoSpace),
            got => Ok(got as u32),
        }
    }

    /// The figures of `statfs`.
    pub fn usage(&self) -> Usage {
        let space = &self.space;
        let free_blocks = space.available();
        let overhead = self.zones.blocks() + self.geometry().first_block().0;
        Usage {
            blocks: self.geometry().block_count().saturating_sub(overhead),
            free_blocks,
            available_blocks: free_blocks.saturating_sub(space.emergency() + self.root_reserve()),
            free_inodes: space.free_inodes.load(Relaxed),
        }
    }
}
