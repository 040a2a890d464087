// SPDX-License-Identifier: GPL-2.0

//! Zeroing the parts of inode tables that mke2fs left as they were.
//!
//! No driver reads those. But e2fsck does once it cannot trust the descriptors, as with a backup
//! superblock, and would take the inodes of an older volume there for lost files.

use super::inode_group::InodeGroup;
use crate::engine::{Credits, Error, OpenVolume, Result, Store};
use crate::ondisk::{BlockRange, Group};
use crate::runtime::atomic::Ordering::Relaxed;

/// Has `zero` overwrite the unused part of the table of `group`, and sets its `ITABLE_ZEROED`.
///
/// `zero` waits for the device, which the commit of the flag then flushes. A group that has the flag
/// is left alone.
pub fn zero_table<S: Store>(
    volume: &OpenVolume<S>,
    group: Group,
    zero: impl Fn(BlockRange) -> Result,
) -> Result {
    let (geometry, info) = (volume.geometry(), volume.group(group)?);
    // This keeps a shrink from giving the table's blocks to files.
    let _no_cut = volume.allocator.erasing.lock();
    let no_new_inodes = volume.groups.inode_lock(group).lock();
    match volume.descriptor(group) {
        Ok(descriptor) if geometry.has_lazy_groups() && !descriptor.fields.table_zeroed => {}
        Ok(_) | Err(Error::NotFound) => return Ok(()),
        Err(error) => return Err(error),
    }
    // Only the bitmap can confirm that the descriptor is right about which inodes are unused.
    drop(InodeGroup::read(volume, group, info, no_new_inodes)?);
    let no_new_inodes = volume.groups.inode_lock(group).lock();
    // An inode whose deletion is not committed yet would come back after a crash.
    let used = (info.most_inodes_opened.load(Relaxed)).div_ceil(geometry.inodes_per_block());
    let table = info.inode_table(geometry);
    let unused = BlockRange::between(table.start.plus(used.into()), table.end());
    volume.bad_blocks()?.outside(unused).try_for_each(zero)?;
    drop(no_new_inodes);
    volume.transact(Credits::blocks(1), |tx| {
        (tx.descriptor(group)?).update(tx, |fields| fields.table_zeroed = true)
    })
}
