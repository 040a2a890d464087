// SPDX-License-Identifier: GPL-2.0

//! Block and inode bitmaps. A bitmap's checksum and counts are in its group's descriptor, so the two
//! change in one call. The caller holds the group's lock for that bitmap.

use core::ops::Range;

use super::groups::{inodes_opened, Descriptor};
use super::transaction::Transaction;
use crate::engine::buffer::{Amendment, Metadata, Verifier};
use crate::engine::error::Result;
use crate::engine::store::Store;
use crate::ondisk::group::GroupDesc;
use crate::ondisk::{bitmap, Flaw, Geometry, Group, Structure};

type Verdict = core::result::Result<(), Flaw>;

/// A block bitmap, and the descriptor that it has to agree with.
#[derive(Clone, Copy)]
pub(in crate::engine) struct BlockBitmap {
    pub(in crate::engine) group: Group,
    pub(in crate::engine) desc: GroupDesc,
}

impl Verifier for BlockBitmap {
    fn structure(&self) -> Structure {
        Structure::BlockBitmap
    }

    fn identity(&self) -> u32 {
        self.group.0
    }

    fn verify(&self, geometry: &Geometry, bytes: &[u8]) -> Verdict {
        self.desc.verify_block_bitmap(geometry, bytes)?;
        self.verify_count(geometry, bytes)
    }
}

impl BlockBitmap {
    /// Checks `bytes` against `bg_free_blocks_count`.
    pub(in crate::engine) fn verify_count(&self, geometry: &Geometry, bytes: &[u8]) -> Verdict {
        let blocks = geometry.group_range(self.group).len as u32;
        let clusters = blocks.div_ceil(1 << geometry.cluster_bits());
        let agrees = bitmap::count_zeros(bytes, 0, clusters) == self.desc.free_blocks;
        agrees.then_some(()).ok_or(Flaw::BitmapCount)
    }
}

/// An inode bitmap, and the descriptor that it has to agree with.
#[derive(Clone, Copy)]
pub(in crate::engine) struct InodeBitmap {
    pub(in crate::engine) group: Group,
    pub(in crate::engine) desc: GroupDesc,
}

impl Verifier for InodeBitmap {
    fn structure(&self) -> Structure {
        Structure::InodeBitmap
    }

    fn identity(&self) -> u32 {
        self.group.0
    }

    fn verify(&self, geometry: &Geometry, bytes: &[u8]) -> Verdict {
        self.desc.verify_inode_bitmap(geometry, bytes)?;
        let count = geometry.inodes_per_group();
        let reserved = geometry.first_ino().since(geometry.ino_at(self.group, 0));
        // The part that was never opened gets zeroed, so nothing in it may be in use.
        let agrees = bitmap::count_zeros(bytes, 0, count) == self.desc.free_inodes
            && bitmap::next_one(bytes, inodes_opened(geometry, &self.desc), count).is_none()
            && bitmap::next_zero(bytes, 0, reserved.min(count)).is_none();
        agrees.then_some(()).ok_or(Flaw::BitmapCount)
    }
}

/// Sets or clears a run of a block bitmap.
pub(in crate::engine) struct MarkBlocks<'a> {
    /// What the bitmap holds first, if the group is `BLOCK_UNINIT`.
    pub(in crate::engine) initial: Option<&'a [u8]>,
    pub(in crate::engine) bits: Range<u32>,
    pub(in crate::engine) used: bool,
    /// `bg_free_blocks_count` afterwards.
    pub(in crate::engine) free: u32,
    /// The shape that the volume takes with the change, if that moves the end of this group.
    pub(in crate::engine) resized: Option<&'a Geometry>,
}

/// Sets or clears one bit of an inode bitmap.
pub(in crate::engine) struct MarkInode<F> {
    pub(in crate::engine) index: u32,
    pub(in crate::engine) used: bool,
    /// Gives the counts of the changed bitmap.
    pub(in crate::engine) recount: F,
}

/// The descriptor fields that follow from an inode bitmap.
pub(in crate::engine) struct InodeCounts {
    pub(in crate::engine) free: u32,
    pub(in crate::engine) dirs: u32,
    pub(in crate::engine) opened: u32,
}

/// A change whose checksum goes in the descriptor. Nothing outside this file can make one.
struct WithDescriptor<C>(C);

impl Amendment for WithDescriptor<MarkBlocks<'_>> {
    type Of = BlockBitmap;
    type Outcome = ();

    fn apply(self, geometry: &Geometry, verifier: &mut BlockBitmap, bytes: &mut [u8]) {
        let (change, desc) = (self.0, &mut verifier.desc);
        if let Some(initial) = change.initial {
            bytes.copy_from_slice(initial);
            desc.set_block_bitmap_checksum(geometry, bytes);
        }
        desc.mark_blocks(geometry, bytes, change.bits, change.used);
        desc.free_blocks = change.free;
        // The bitmap is verified against the group's size, so both change under one lock.
        if let Some(resized) = change.resized {
            geometry.adopt(resized);
        }
    }
}

impl<F: FnOnce(&[u8]) -> InodeCounts> Amendment for WithDescriptor<MarkInode<F>> {
    type Of = InodeBitmap;
    type Outcome = ();

    fn apply(self, geometry: &Geometry, verifier: &mut InodeBitmap, bytes: &mut [u8]) {
        let (change, desc, count) = (self.0, &mut verifier.desc, geometry.inodes_per_group());
        if core::mem::take(&mut desc.inode_uninit) {
            bitmap::init(bytes, count);
            desc.set_inode_bitmap_checksum(geometry, bytes);
        }
        desc.mark_inodes(geometry, bytes, change.index..change.index + 1, change.used);
        let counts = (change.recount)(bytes);
        (desc.free_inodes, desc.used_dirs) = (counts.free, counts.dirs.min(count));
        if geometry.has_lazy_groups() {
            desc.itable_unused = count - counts.opened;
        }
    }
}

impl<S: Store> Descriptor<S> {
    /// Changes the group's block bitmap, and the descriptor with it.
    pub(in crate::engine) fn mark_blocks(
        &mut self,
        tx: &Transaction<'_, S>,
        bitmap: &mut Metadata<S, BlockBitmap>,
        change: MarkBlocks<'_>,
    ) -> Result {
        tx.amend(bitmap, WithDescriptor(change))?;
        let new = bitmap.verifier.desc;
        self.update(tx, |fields| {
            fields.free_blocks = new.free_blocks;
            fields.block_uninit = false;
            fields.block_bitmap_csum = new.block_bitmap_csum;
        })
    }

    /// Changes the group's inode bitmap, and the descriptor with it.
    pub(in crate::engine) fn mark_inode(
        &mut self,
        tx: &Transaction<'_, S>,
        bitmap: &mut Metadata<S, InodeBitmap>,
        change: MarkInode<impl FnOnce(&[u8]) -> InodeCounts>,
    ) -> Result {
        tx.amend(bitmap, WithDescriptor(change))?;
        let new = bitmap.verifier.desc;
        self.update(tx, |fields| {
            fields.free_inodes = new.free_inodes;
            fields.used_dirs = new.used_dirs;
            fields.itable_unused = new.itable_unused;
            fields.inode_uninit = false;
            fields.inode_bitmap_csum = new.inode_bitmap_csum;
        })
    }
}
