// SPDX-License-Identifier: GPL-2.0

//! Inodes in memory, and their slots in the inode tables.

use core::ops::Deref;
use core::sync::atomic::Ordering::Relaxed;

use super::alloc::inodes::InodeHint;
use super::delayed::Delayed;
use super::error::{Error, Result};
use super::family::Family;
use super::in_flight::InFlight;
use super::metadata::{Layout, Metadata};
use super::orphans::Place;
use super::space::Reservation;
use super::store::{Commit, Credits, Store};
use super::transaction::Transaction;
use super::volume::Volume;
use crate::ondisk::extent::Node;
use crate::ondisk::features::Feature;
pub use crate::ondisk::inode::Inode as Record;
use crate::ondisk::inode::{self, flags, FileType};
use crate::ondisk::xattr::{widen_fields, Table};
use crate::ondisk::{Block, BlockRange, Flaw, Geometry, Ino, Seed, Structure};
use crate::runtime::{share, Arc};

/// What [`Transaction::store_inode`] takes.
pub const STORE_CREDITS: Credits = Credits::blocks(1);

/// An inode in memory.
///
/// An operation that is lent one changes the record and leaves [`Transaction::store_inode`] to its
/// caller, who calls it in the same transaction, after a refusal too.
#[derive(Debug, Default)]
pub struct Inode {
    /// The number.
    pub ino: Ino,
    /// What the inode table holds, or will at the next store.
    pub record: Record,
    /// The seed of the checksums of the blocks that it owns.
    pub seed: Option<Seed>,
    /// A directory's own family; for any other inode, that of the directory it was found in.
    pub family: Option<Arc<Family>>,
    /// The commit that holds the last store, if it may not be on the disk yet.
    pub stored_in: Option<Commit>,
    /// The caller has changed the record since the last store. Storing clears it.
    pub is_modified: bool,
    /// The blocks that are reserved for cached data and have no place yet.
    pub(super) delayed: Delayed,
    /// The writes to its unwritten blocks that have begun and not ended.
    pub(super) in_flight: InFlight,
    /// What it has reserved of the volume's free blocks.
    pub(super) reservation: Reservation,
    /// Where a directory's next children go.
    pub(super) children: InodeHint,
    /// Free blocks that other files have been steered past, for this one to grow into.
    pub(super) window: BlockRange,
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
        let family = match record.is_dir() {
            true => Some(share(Family::new(ino, size)?)?),
            false => None,
        };
        Ok(Self {
            ino,
            seed: geometry.inode_seed(ino, record.generation),
            family,
            record,
            ..Self::default()
        })
    }

    /// A value for [`Layout::identity`] that differs between inodes.
    pub fn identity(&self) -> u32 {
        self.ino.0 ^ self.record.generation.rotate_left(16)
    }

    /// Whether the root is that of an extent tree.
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

/// A block of an inode table. Each inode in it is verified when it is decoded.
#[derive(Clone, Copy)]
pub struct TableBlock {
    /// The inode to seal after a change, unless the change seals it.
    changed: Option<Ino>,
}

impl TableBlock {
    /// For changes that leave every checksum right.
    pub(super) const SEALED: Self = Self { changed: None };
}

impl Layout for TableBlock {
    fn structure(&self) -> Structure {
        Structure::Inode
    }

    fn identity(&self) -> u32 {
        0
    }

    fn verify(&self, _: &Geometry, _: &[u8]) -> core::result::Result<(), Flaw> {
        Ok(())
    }

    fn seal(&self, geometry: &Geometry, bytes: &mut [u8]) {
        if let Some(ino) = self.changed {
            // It fails only if the slot is not in the block, and then nothing has changed.
            let _ = inode::seal(geometry, slot_mut(geometry, bytes, ino), ino);
        }
    }
}

/// The slot of `ino` in its table block.
pub fn slot<'a>(geometry: &Geometry, block: &'a [u8], ino: Ino) -> &'a [u8] {
    let offset = geometry.inode_location(ino).1;
    let slot = block.get(offset..offset + geometry.inode_size());
    slot.unwrap_or_default()
}

/// The slot of `ino` in its table block, for writing.
pub fn slot_mut<'a>(geometry: &Geometry, block: &'a mut [u8], ino: Ino) -> &'a mut [u8] {
    let offset = geometry.inode_location(ino).1;
    let slot = block.get_mut(offset..offset + geometry.inode_size());
    slot.unwrap_or_default()
}

impl<S: Store> Volume<S> {
    /// The table block that holds `ino`, if the volume has such an inode.
    pub fn inode_block(&self, ino: Ino) -> Option<Block> {
        let geometry = self.geometry();
        let info = self.groups.get(geometry.group_of_ino(ino))?;
        let index = geometry.inode_location(ino).0;
        Some(info.inode_table(geometry).start.plus(index))
    }

    /// Reports damage in the inode `ino` itself, and returns the error for it.
    pub fn damaged_inode(&self, ino: Ino, flaw: Flaw) -> Error {
        let block = self.inode_block(ino).unwrap_or_default();
        self.damaged(Structure::Inode, block, flaw)
    }

    fn table_block(&self, ino: Ino, layout: TableBlock) -> Result<Metadata<S, TableBlock>> {
        let block = self.inode_block(ino);
        self.read(
            block.ok_or_else(|| self.damaged_inode(ino, Flaw::InodeNumber))?,
            layout,
        )
    }

    /// The table block that holds `ino`, for what its [`slot`] has beside the record.
    ///
    /// An edit of the block seals that inode.
    pub fn inode_slot(&self, ino: Ino) -> Result<Metadata<S, TableBlock>> {
        self.table_block(ino, TableBlock { changed: Some(ino) })
    }

    /// Reads and verifies an inode.
    pub fn load_inode(&self, ino: Ino) -> Result<Inode> {
        self.decode_inode(ino, self.table_block(ino, TableBlock::SEALED)?.bytes())
    }

    /// Reads an inode unless it has no name, as one that is half made or being taken back.
    pub fn load_named_inode(&self, ino: Ino) -> Result<Option<Inode>> {
        let block = self.table_block(ino, TableBlock::SEALED)?;
        let bytes = block.bytes();
        let generation = inode::named_generation(slot(self.geometry(), &bytes, ino));
        generation
            .map(|_| self.decode_inode(ino, bytes))
            .transpose()
    }

    fn decode_inode(&self, ino: Ino, bytes: impl Deref<Target = [u8]>) -> Result<Inode> {
        let geometry = self.geometry();
        let slot = slot(geometry, &bytes, ino);
        let record = Record::decode(geometry, slot, ino);
        let has_slot_xattrs = Table::in_inode(geometry, slot).is_some();
        drop(bytes);
        let record = record.and_then(|record| {
            if record.maps_blocks() && record.has_flag(flags::EXTENTS) {
                Node::new(&record.root).verify_root(geometry)?;
            }
            Ok(record)
        });
        let record = record.map_err(|flaw| self.damaged_inode(ino, flaw))?;
        let mut inode = Inode::new(geometry, ino, record)?;
        inode.has_slot_xattrs = has_slot_xattrs;
        Ok(inode)
    }

    /// Whether a file with a name has this number and generation.
    ///
    /// They may be any numbers at all, so a slot that is free or was never used is no damage.
    pub fn has_inode(&self, ino: Ino, generation: u32) -> Result<bool> {
        let geometry = self.geometry();
        if !geometry.is_nameable_ino(ino) {
            return Ok(false);
        }
        let (group, index) = geometry.ino_position(ino);
        let is_opened = index < self.group(group)?.inodes_opened.load(Relaxed);
        // A shrink may have removed the group meanwhile.
        let Some(block) = self.inode_block(ino).filter(|_| is_opened) else {
            return Ok(false);
        };
        let block = self.read(block, TableBlock::SEALED)?;
        let found = inode::named_generation(slot(geometry, &block.bytes(), ino));
        Ok(found == Some(generation))
    }
}

impl<S: Store> Transaction<'_, S> {
    /// Pins the slot of `inode`. An operation that will store it calls this before any change.
    pub fn pin_inode(&self, inode: &Inode) -> Result {
        self.pin(&self.slot_to_store(inode.ino)?)
    }

    fn slot_to_store(&self, ino: Ino) -> Result<Metadata<S, TableBlock>> {
        let layout = TableBlock::SEALED;
        match self.inode_block(ino).and_then(|block| self.pinned(block)) {
            Some(buffer) => Ok(Metadata { buffer, layout }),
            None => self.table_block(ino, layout),
        }
    }

    /// Writes an inode's record to its slot. A narrow one gets its missing fields if they fit.
    pub fn store_inode(&self, inode: &mut Inode) -> Result {
        if inode.record.is_large_file() {
            self.require_feature(Feature::LARGE_FILE)?;
        }
        let is_narrow = inode.is_narrow(self.geometry());
        self.encode_inode(inode, |record, geometry, slot, ino| {
            if is_narrow && widen_fields(geometry, slot, geometry.extra_isize()) {
                record.extra_isize = geometry.extra_isize();
            }
            record.encode(geometry, slot, ino)
        })
    }

    /// Writes a new inode's record, over whatever its slot held before.
    pub fn store_new_inode(&self, inode: &mut Inode) -> Result {
        self.encode_inode(inode, |record, geometry, slot, ino| {
            record.encode_new(geometry, slot, ino)
        })
    }

    fn encode_inode(
        &self,
        inode: &mut Inode,
        encode: impl FnOnce(&mut Record, &Geometry, &mut [u8], Ino) -> core::result::Result<(), Flaw>,
    ) -> Result {
        let (geometry, ino) = (self.geometry(), inode.ino);
        let block = self.slot_to_store(ino)?;
        let mut bytes = self.edit(&block)?;
        let slot = slot_mut(geometry, &mut bytes, ino);
        if inode.orphan == Some(Place::List) {
            // The list's other members change this link in the slot alone.
            inode.record.dtime = inode::stored_dtime(slot);
        }
        let encoded = encode(&mut inode.record, geometry, slot, ino);
        drop(bytes);
        inode.stored_in = Some(self.commit());
        inode.is_modified = false;
        encoded.map_err(|flaw| self.damaged_inode(ino, flaw))
    }
}
