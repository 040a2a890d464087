// SPDX-License-Identifier: GPL-2.0

//! The volume-wide counts of free blocks and inodes.
//!
//! A block is reserved here before any bitmap is searched for it. The blocks that are available or
//! reserved add up to those that the allocator can find, so every reservation has a place.

use super::groups::Groups;
use super::Volume;
use crate::engine::error::{Error, Result};
use crate::engine::inode::Inode;
use crate::engine::store::Store;
use crate::ondisk::superblock::Superblock;
use crate::ondisk::Geometry;
use crate::runtime::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};

/// The most blocks in the emergency pool, which is kept from file data for extent nodes.
const MAX_EMERGENCY_BLOCKS: u64 = 4096;

/// The least that rules leave of those.
const MIN_EMERGENCY_BLOCKS: u64 = 16;

fn emergency_blocks(volume_blocks: u64) -> u64 {
    (volume_blocks / 50).min(MAX_EMERGENCY_BLOCKS)
}

/// How far a reservation may eat into the last free blocks.
///
/// The emergency pool spares a full volume slow paths and refusals. No data depends on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claim {
    /// As far as the caller's privilege and the quotas allow, and not into the emergency pool.
    Ordinary,
    /// Half of the pool: for the extent nodes of a delayed write, or a quota file's block.
    Delayed,
    /// Three quarters of it: for those of a write to unwritten blocks, which can zero instead.
    InFlight,
    /// To the last block: for an extent node that is needed now.
    Essential,
}

/// The blocks that one inode has reserved and not allocated yet.
#[derive(Debug, Default)]
pub struct Reservation {
    blocks: u64,
    /// Those of them that are for extent nodes which its accepted writes may need.
    nodes: u64,
}

impl Reservation {
    /// All the blocks.
    pub fn blocks(&self) -> u64 {
        self.blocks
    }

    /// Those for extent nodes.
    pub fn nodes(&self) -> u64 {
        self.nodes
    }

    /// Notes that `blocks` have been allocated.
    pub(in crate::engine) fn spend(&mut self, blocks: u64) {
        self.blocks = self.blocks.saturating_sub(blocks);
    }

    /// Undoes [`Reservation::spend`].
    pub(in crate::engine) fn restore(&mut self, blocks: u64) {
        self.blocks += blocks;
    }
}

/// The volume-wide counts: ext4's `s_freeclusters_counter` less `s_dirtyclusters_counter`, and
/// more.
pub struct Space {
    /// Free in the bitmaps, and neither reserved nor withheld. Damage can take it below zero.
    available: AtomicI64,
    /// The sum of every [`Reservation::nodes`]. It is a worst case that writeback mostly returns,
    /// so `statfs` counts it as free.
    reserved_nodes: AtomicU64,
    /// Counts the reservations that were refused only because of those.
    curable_refusals: AtomicU64,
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
    /// Those neither owned nor reserved for data.
    pub free_blocks: u64,
    /// Those that an unprivileged user can have.
    pub available_blocks: u64,
    /// Inodes not in use.
    pub free_inodes: u64,
}

impl Space {
    pub(in crate::engine) fn new(
        geometry: &Geometry,
        superblock: &Superblock,
        groups: &Groups,
    ) -> Self {
        let (clusters, inodes) = groups.free_counts();
        Self {
            available: AtomicI64::new((clusters << geometry.cluster_bits()) as i64),
            reserved_nodes: AtomicU64::new(0),
            curable_refusals: AtomicU64::new(0),
            free_inodes: AtomicU64::new(inodes),
            emergency: AtomicU64::new(emergency_blocks(geometry.block_count())),
            root_reserve: AtomicU64::new(superblock.reserved_blocks().min(geometry.block_count())),
        }
    }

    /// Makes `blocks` available that were freed, or are no longer withheld.
    pub(in crate::engine) fn release(&self, blocks: u64) {
        self.available.fetch_add(blocks as i64, Relaxed);
    }

    /// The blocks that are available, or only reserved for extent nodes.
    fn free(&self) -> u64 {
        let nodes = self.reserved_nodes.load(Relaxed) as i64;
        self.available.load(Relaxed).saturating_add(nodes).max(0) as u64
    }

    /// The size of the emergency pool.
    pub(in crate::engine) fn emergency(&self) -> u64 {
        self.emergency.load(Relaxed)
    }

    /// Stops counting `blocks` that can no longer be allocated, even if they were promised.
    pub(in crate::engine) fn withhold(&self, blocks: u64) {
        self.available.fetch_sub(blocks as i64, Relaxed);
    }

    /// Stops counting `blocks`, unless that would leave less than `floor`.
    pub(in crate::engine) fn withhold_above(&self, floor: u64, blocks: u64) -> Result {
        let rest = |available: i64| {
            Some(available - blocks as i64).filter(|&rest| blocks == 0 || rest >= floor as i64)
        };
        let updated = self.available.fetch_update(Relaxed, Relaxed, rest);
        updated.map(drop).map_err(|_| Error::NoSpace)
    }

    /// Keeps back as much as on a volume that is smaller by the `fenced` blocks.
    pub(in crate::engine) fn restrict(&self, volume_blocks: u64, fenced: u64) {
        let least = emergency_blocks(volume_blocks).min(MIN_EMERGENCY_BLOCKS);
        let emergency = emergency_blocks(volume_blocks.saturating_sub(fenced));
        self.emergency.store(emergency.max(least), Relaxed);
    }

    /// Whether half of the emergency pool is gone.
    pub fn is_short_of_nodes(&self) -> bool {
        self.free() < self.emergency() / 2
    }

    /// A number that changes with each [`Error::NoSpace`] that writing out all dirty data may cure.
    pub fn curable_refusals(&self) -> u64 {
        self.curable_refusals.load(Relaxed)
    }

    /// The error for a reservation that is refused to a caller who has to leave `root_reserve`.
    fn refuse(&self, root_reserve: u64) -> Error {
        if self.reserved_nodes.load(Relaxed) > 0 && self.free() >= self.emergency() + root_reserve {
            self.curable_refusals.fetch_add(1, Relaxed);
        }
        Error::NoSpace
    }

    /// The blocks that a privileged user could have.
    pub(in crate::engine) fn spare(&self) -> u64 {
        self.free().saturating_sub(self.emergency())
    }

    /// The inodes that are free.
    pub(in crate::engine) fn free_inodes(&self) -> u64 {
        self.free_inodes.load(Relaxed)
    }

    /// Counts `change` more inodes as free.
    pub(in crate::engine) fn change_inodes(&self, change: i64) {
        self.free_inodes.fetch_add(change as u64, Relaxed);
    }

    /// What `claim` has to leave available, if `root_reserve` blocks are not for the caller.
    fn floor(&self, claim: Claim, root_reserve: u64) -> u64 {
        let pool = self.emergency();
        match claim {
            // The nodes that are reserved count as a part of the pool.
            Claim::Ordinary => (pool + root_reserve)
                .saturating_sub(self.reserved_nodes.load(Relaxed))
                .max(pool / 2),
            Claim::Delayed => pool / 2,
            Claim::InFlight => pool / 4,
            Claim::Essential => 0,
        }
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
    pub(in crate::engine) fn root_reserve(&self) -> u64 {
        if let Ok(blocks) = self.superblock(Superblock::reserved_blocks) {
            let blocks = blocks.min(self.geometry().block_count());
            self.space.root_reserve.store(blocks, Relaxed);
        }
        self.space.root_reserve.load(Relaxed)
    }

    /// Reserves for `owner` as many as it can of `blocks`, at least one, and returns how many.
    pub fn reserve(&self, owner: &mut Inode, blocks: u32, claim: Claim) -> Result<u32> {
        let (space, wanted) = (&self.space, u64::from(blocks));
        let mut root_reserve = space.root_reserve.load(Relaxed);
        let mut got = space.take_above(space.floor(claim, root_reserve), wanted);
        if got < wanted && claim == Claim::Ordinary {
            // Asking for a privilege is audited, so it is done only where the answer matters.
            root_reserve = match self.store().may_use_reserve() {
                true => 0,
                false => self.root_reserve(),
            };
            got += space.take_above(space.floor(claim, root_reserve), wanted - got);
        }
        owner.reservation.blocks += got;
        match got {
            0 => Err(space.refuse(root_reserve)),
            got if claim == Claim::Ordinary => Ok(self.keep_within_quota(owner, got)? as u32),
            got => Ok(got as u32),
        }
    }

    /// Gives back `blocks` that `owner` has reserved and will not use.
    pub fn unreserve(&self, owner: &mut Inode, blocks: u64) {
        self.release_reserved(owner, blocks);
        self.follow_reservation(owner);
    }

    /// Like [`Volume::unreserve`], for blocks that the quotas have not reserved.
    pub(in crate::engine) fn release_reserved(&self, owner: &mut Inode, blocks: u64) {
        let blocks = blocks.min(owner.reservation.blocks);
        if blocks > 0 {
            owner.reservation.blocks -= blocks;
            self.space.release(blocks);
        }
    }

    /// Reserves what `owner` lacks of `nodes` extent nodes, or else nothing.
    pub(in crate::engine) fn reserve_nodes(
        &self,
        owner: &mut Inode,
        nodes: u64,
        claim: Claim,
    ) -> Result {
        let more = nodes.saturating_sub(owner.reservation.nodes);
        if more > 0 {
            let taken = (self.space).withhold_above(self.space.floor(claim, 0), more);
            taken.map_err(|_| self.space.refuse(0))?;
            owner.reservation.blocks += more;
            self.set_reserved_nodes(owner, nodes);
        }
        Ok(())
    }

    /// Gives back the extent nodes that `owner` has reserved beyond `nodes`.
    pub(in crate::engine) fn unreserve_nodes(&self, owner: &mut Inode, nodes: u64) {
        let fewer = owner.reservation.nodes.saturating_sub(nodes);
        if fewer > 0 {
            self.set_reserved_nodes(owner, nodes);
            self.release_reserved(owner, fewer);
        }
    }

    /// Changes how many of the blocks that `owner` has reserved are for extent nodes.
    pub(in crate::engine) fn set_reserved_nodes(&self, owner: &mut Inode, nodes: u64) {
        let change = nodes.wrapping_sub(owner.reservation.nodes);
        owner.reservation.nodes = nodes;
        self.space.reserved_nodes.fetch_add(change, Relaxed);
    }

    /// The blocks that all inodes have reserved. It is exact only while the volume is idle.
    pub fn reserved_blocks(&self) -> u64 {
        let usable = self.groups.iter().map(|info| {
            i64::from(info.free_blocks.load(Relaxed)) - i64::from(info.withheld.load(Relaxed))
        });
        let usable = usable.sum::<i64>() << self.geometry().cluster_bits();
        usable.abs_diff(self.space.available.load(Relaxed))
    }

    /// The figures of `statfs`.
    pub fn usage(&self) -> Usage {
        let space = &self.space;
        let free_blocks = space.free();
        let overhead = self.system_zones.blocks() + self.geometry().first_block().0;
        Usage {
            blocks: self.geometry().block_count().saturating_sub(overhead),
            free_blocks,
            available_blocks: free_blocks.saturating_sub(space.emergency() + self.root_reserve()),
            free_inodes: space.free_inodes.load(Relaxed),
        }
    }
}
