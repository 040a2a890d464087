// SPDX-License-Identifier: GPL-2.0

//! Inodes in memory: what ext4 keeps in `ext4_inode_info`.

pub mod aliases;
pub mod delayed;
pub mod locality;
pub mod quota;
mod table;

use super::alloc::inodes::InodeHint;
use super::error::Result;
use super::file::in_flight::InFlight;
use super::orphans::Place;
use super::store::Commit;
use super::volume::counters::Reservation;
pub use crate::ondisk::inode::Inode as Record;
use crate::ondisk::inode::{flags, FileType};
use crate::ondisk::{BlockRange, Geometry, Ino, Seed};
use crate::runtime::{boxed, share, Arc, Boxed};
use delayed::Delayed;
use locality::LocalityGroup;
pub(super) use table::UnusedSlots;
pub use table::{slot, InodeSlot, STORE_CREDITS};

/// An inode in memory.
///
/// An operation that is lent one changes the record and leaves `Transaction::store_inode` to its
/// caller, who calls it in the same transaction, after a refusal too.
#[derive(Debug, Default)]
pub struct Inode {
    /// The number on the disk. A shrink can change it, and leaves the VFS an [alias](aliases).
    pub ino: Ino,
    /// The fields of the inode's slot, as they are or will be at the next store. For a regular file
    /// the size here is `i_disksize`; the VFS has `i_size`.
    pub record: Record,
    /// The seed of the checksums of the blocks that it owns.
    pub seed: Option<Seed>,
    /// A directory's own locality group; for any other inode, that of the directory it was found in.
    pub locality: Option<Arc<LocalityGroup>>,
    /// The commit that holds the last store, if it may not be on the disk yet.
    pub stored_in: Option<Commit>,
    /// The caller has changed the record since the last store. Storing clears it.
    pub is_modified: bool,
    /// The data that waits in the cache replaces a file's, and is written without its neighbours.
    pub is_replacement: bool,
    /// What is written past its end is a Merkle tree, which leaves `i_disksize` as it is.
    pub is_enabling_verity: bool,
    /// The blocks that are reserved for cached data and have no place yet.
    pub(super) delayed: Delayed,
    /// The writes to its unwritten blocks that have begun and not ended.
    pub(super) in_flight: InFlight,
    /// What it has reserved of the volume's free blocks.
    pub(super) reservation: Reservation,
    /// Its account, and what has been booked for it.
    pub(super) quota: quota::Quota,
    /// Where the names of a directory without an index are.
    pub(super) names: super::dir::NameCache,
    /// Where a directory's next children go.
    pub(super) children: InodeHint,
    /// Free blocks that other files have been steered past, for this one to grow into.
    pub(super) prealloc: BlockRange,
    /// Its slot has a table of xattrs, or had one.
    pub(super) has_slot_xattrs: bool,
    /// Where it is recorded as an orphan.
    pub(super) orphan: Option<Place>,
}

impl Inode {
    /// Wraps a record.
    pub fn new(geometry: &Geometry, ino: Ino, record: Record) -> Result<Self> {
        // An inline directory has few entries, but as much use for readahead as one of a block.
        let size = record.size.max(geometry.block_size() as u64);
        let locality = match record.is_dir() {
            true => Some(share(LocalityGroup::new(ino, size)?)?),
            false => None,
        };
        Ok(Self {
            ino,
            seed: geometry.inode_seed(ino, record.generation),
            locality,
            quota: quota::Quota::new(record.sectors),
            record,
            ..Self::default()
        })
    }

    /// Like [`Inode::new`], for a caller that would have many copies of it on its stack.
    #[inline(never)]
    pub fn boxed(geometry: &Geometry, ino: Ino, record: Record) -> Result<Boxed<Self>> {
        Ok(boxed(Self::new(geometry, ino, record)?)?)
    }

    /// Takes the number `ino`, with a generation that keeps the checksums of all its blocks right.
    pub(super) fn set_number(&mut self, geometry: &Geometry, ino: Ino) {
        if let Some(seed) = geometry.seed() {
            self.record.generation = seed.generation_for(ino, self.ino, self.record.generation);
        }
        (self.ino, self.children) = (ino, InodeHint::default());
    }

    /// A value for a verifier's `identity` that differs between inodes.
    pub fn identity(&self) -> u32 {
        self.ino.0 ^ self.record.generation.rotate_left(16)
    }

    /// Whether `i_block` is the root of an extent tree.
    pub fn has_extents(&self) -> bool {
        self.record.has_flag(flags::EXTENTS)
    }

    /// What it has reserved of the volume's free blocks.
    pub fn reservation(&self) -> &Reservation {
        &self.reservation
    }

    /// The most extents that the writes which it has accepted can add to its tree.
    pub(super) fn extents_to_come(&self) -> u64 {
        self.delayed.blocks() + self.in_flight.cuts()
    }

    /// Notes that the device has the file's data up to the byte `end`.
    pub(super) fn raise_disksize(&mut self, end: u64) {
        if !self.is_enabling_verity {
            self.record.size = self.record.size.max(end);
        }
    }

    /// Whether it has fewer fields than a new inode, as after `tune2fs -I`.
    pub fn is_narrow(&self, geometry: &Geometry) -> bool {
        self.record.extra_isize < geometry.extra_isize()
    }

    /// Whether looking for an xattr can find one.
    pub fn may_have_xattrs(&self) -> bool {
        self.has_slot_xattrs || self.record.xattr_block.is_some()
    }

    /// The space that it holds or has reserved, in units of 512 bytes.
    pub fn sectors(&self, geometry: &Geometry) -> u64 {
        let delayed = self.delayed.blocks() << (geometry.block_bits() - 9);
        // Archivers take a file without any for one large hole.
        let is_file = self.record.file_type() == Some(FileType::Regular);
        let inline = match self.record.is_inline() && is_file {
            true => self.record.size.min(geometry.inode_size() as u64),
            false => 0,
        };
        (self.record.sectors).saturating_add(delayed + inline.div_ceil(512))
    }

    /// Counts `blocks` more as the inode's own.
    pub fn charge(&mut self, geometry: &Geometry, blocks: u64) {
        let sectors = blocks << (geometry.block_bits() - 9);
        self.record.sectors = self.record.sectors.saturating_add(sectors);
    }

    /// Counts `blocks` fewer as the inode's own.
    pub fn refund(&mut self, geometry: &Geometry, blocks: u64) {
        let sectors = blocks << (geometry.block_bits() - 9);
        self.record.sectors = self.record.sectors.saturating_sub(sectors);
    }
}
