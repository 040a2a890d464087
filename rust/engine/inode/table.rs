// SPDX-License-Identifier: GPL-2.0

//! Reading and writing the slots of the inode tables.

use core::ops::{Deref, Range};

use super::{Inode, Record};
use crate::engine::buffer::{Editable, Metadata, Verifier};
use crate::engine::error::{Error, Result};
use crate::engine::orphans::Place;
use crate::engine::store::{Credits, Store};
use crate::engine::volume::transaction::Transaction;
use crate::engine::volume::Volume;
use crate::ondisk::extent::Node;
use crate::ondisk::features::Feature;
use crate::ondisk::inode::{self, flags};
use crate::ondisk::xattr::{widen_fields, Table};
use crate::ondisk::{Block, Flaw, Geometry, Ino, Structure};
use crate::runtime::atomic::Ordering::Relaxed;
use crate::runtime::{boxed, Boxed};

/// Journal credits for [`Transaction::store_inode`]: the inode's block of the table.
pub const STORE_CREDITS: Credits = Credits::blocks(1);

/// One inode's slot in a block of a table. The inode is verified when it is decoded.
#[derive(Clone, Copy)]
pub struct InodeSlot(Ino);

/// The slots of a block from the `first` on, which hold no inode and so have no checksum.
#[derive(Clone, Copy)]
pub(in crate::engine) struct UnusedSlots {
    pub(in crate::engine) first: u32,
}

macro_rules! table_blocks {
    ($($kind:ty),*) => {$(
        impl Verifier for $kind {
            fn structure(&self) -> Structure {
                Structure::Inode
            }

            fn identity(&self) -> u32 {
                0
            }

            fn verify(&self, _: &Geometry, _: &[u8]) -> core::result::Result<(), Flaw> {
                Ok(())
            }
        }
    )*};
}

table_blocks!(InodeSlot, UnusedSlots);

impl Editable for InodeSlot {
    fn part(&self, geometry: &Geometry) -> Range<usize> {
        let offset = geometry.inode_location(self.0).1;
        offset..offset + geometry.inode_size()
    }

    fn set_checksum(&self, geometry: &Geometry, part: &mut [u8]) {
        // The part is as long as an inode.
        let _ = inode::set_checksum(geometry, part, self.0);
    }

    fn verify_edit(&self, geometry: &Geometry, part: &[u8]) -> core::result::Result<(), Flaw> {
        match inode::named_generation(part) {
            Some(_) if geometry.is_nameable_ino(self.0) => decode(geometry, part, self.0).map(drop),
            _ => inode::verify_checksum(geometry, part, self.0),
        }
    }
}

impl Editable for UnusedSlots {
    fn part(&self, geometry: &Geometry) -> Range<usize> {
        self.first as usize * geometry.inode_size()..geometry.block_size()
    }

    fn set_checksum(&self, _: &Geometry, _: &mut [u8]) {}
}

/// The slot of `ino` in its table block.
pub fn slot<'a>(geometry: &Geometry, block: &'a [u8], ino: Ino) -> &'a [u8] {
    block.get(InodeSlot(ino).part(geometry)).unwrap_or_default()
}

/// Verifies and decodes an inode, and the root of its extent tree.
fn decode(geometry: &Geometry, slot: &[u8], ino: Ino) -> core::result::Result<Record, Flaw> {
    let record = Record::decode(geometry, slot, ino)?;
    if record.maps_blocks() && record.has_flag(flags::EXTENTS) {
        Node::new(&record.i_block).verify_root(geometry)?;
    }
    Ok(record)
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
        self.damaged_in(ino, Structure::Inode, block, flaw)
    }

    /// The table block that holds `ino`. An edit of it gets that inode's [`slot`].
    pub fn inode_slot(&self, ino: Ino) -> Result<Metadata<S, InodeSlot>> {
        loop {
            let block = self.inode_block(ino);
            let block = block.ok_or_else(|| self.damaged_inode(ino, Flaw::InodeNumber))?;
            let slot = self.read_for(ino, block, InodeSlot(ino));
            // A shrink may have moved the table meanwhile, and given its blocks away.
            if self.inode_block(ino).is_none_or(|now| now == block) {
                return slot;
            }
        }
    }

    /// Reads and verifies an inode.
    pub fn load_inode(&self, ino: Ino) -> Result<Inode> {
        self.decode_inode(ino, self.inode_slot(ino)?.bytes())
    }

    /// Like [`Volume::load_inode`], for a caller that would keep it on the stack while it allocates.
    #[inline(never)]
    pub fn load_boxed(&self, ino: Ino) -> Result<Boxed<Inode>> {
        Ok(boxed(self.load_inode(ino)?)?)
    }

    /// Reads an inode unless it has no name, as one that is half made or being taken back.
    pub fn load_named_inode(&self, ino: Ino) -> Result<Option<Inode>> {
        let block = self.inode_slot(ino)?;
        let bytes = block.bytes();
        let generation = inode::named_generation(slot(self.geometry(), &bytes, ino));
        generation
            .map(|_| self.decode_inode(ino, bytes))
            .transpose()
    }

    fn decode_inode(&self, ino: Ino, bytes: impl Deref<Target = [u8]>) -> Result<Inode> {
        let geometry = self.geometry();
        let slot = slot(geometry, &bytes, ino);
        let record = decode(geometry, slot, ino);
        let has_slot_xattrs = Table::in_inode(geometry, slot).is_some();
        drop(bytes);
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
        let block = self.read_for(ino, block, InodeSlot(ino))?;
        let found = inode::named_generation(slot(geometry, &block.bytes(), ino));
        Ok(found == Some(generation))
    }
}

impl<S: Store> Transaction<'_, S> {
    /// Pins the slot of `inode`. An operation that will store it calls this before any change.
    pub fn pin_inode(&self, inode: &Inode) -> Result {
        self.pin(&self.slot_to_store(inode.ino)?)
    }

    fn slot_to_store(&self, ino: Ino) -> Result<Metadata<S, InodeSlot>> {
        let verifier = InodeSlot(ino);
        match self.inode_block(ino).and_then(|block| self.pinned(block)) {
            Some(buffer) => Ok(Metadata { buffer, verifier }),
            None => self.inode_slot(ino),
        }
    }

    /// Writes an inode's record to its slot. A narrow one gets its missing fields if they fit.
    pub fn store_inode(&self, inode: &mut Inode) -> Result {
        if inode.record.is_large_file() {
            self.require_feature(Feature::LARGE_FILE)?;
        }
        let is_narrow = inode.is_narrow(self.geometry());
        self.encode_inode(inode, |record, geometry, slot| {
            if is_narrow && widen_fields(geometry, slot, geometry.extra_isize()) {
                record.extra_isize = geometry.extra_isize();
            }
            record.encode_fields(geometry, slot)
        })
    }

    /// Writes a new inode's record, over whatever its slot held before. No quota can refuse it.
    pub fn store_new_inode(&self, inode: &mut Inode) -> Result {
        self.fill_slot(inode)?;
        match inode.record.file_type() {
            Some(_) => self.count_inode(inode),
            None => Ok(()),
        }
    }

    /// Like [`Transaction::store_new_inode`], for an inode that the quotas have counted already.
    pub(in crate::engine) fn fill_slot(&self, inode: &mut Inode) -> Result {
        self.encode_inode(inode, |record, geometry, slot| {
            slot.fill(0);
            record.encode_fields(geometry, slot)
        })
    }

    fn encode_inode(
        &self,
        inode: &mut Inode,
        encode: impl FnOnce(&mut Record, &Geometry, &mut [u8]) -> core::result::Result<(), Flaw>,
    ) -> Result {
        let (geometry, ino) = (self.geometry(), inode.ino);
        let block = self.slot_to_store(ino)?;
        let mut slot = self.edit(&block)?;
        if matches!(inode.orphan, Some(Place::List(_))) {
            // The list's other members change this link in the slot alone.
            inode.record.dtime = inode::stored_dtime(&slot);
        }
        let encoded = encode(&mut inode.record, geometry, &mut slot);
        drop(slot);
        inode.stored_in = Some(self.commit());
        inode.is_modified = false;
        encoded.map_err(|flaw| self.damaged_inode(ino, flaw))?;
        self.book_space(inode)
    }
}
