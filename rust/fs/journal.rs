// SPDX-License-Identifier: GPL-2.0

//! Finding a volume's journal.

use kernel::prelude::*;

use super::Volume;
use crate::engine::map::{self, Mapping};
use crate::ondisk::inode::FileType;
use crate::ondisk::{BlockRange, FileBlock, Flaw, Ino};
use crate::sys::jbd2::Run;

/// Where the journal in the inode `ino` lies. From now on no file may own those blocks.
pub(super) fn locate(volume: &mut Volume, ino: Ino) -> Result<KVVec<Run>> {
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
