// SPDX-License-Identifier: GPL-2.0

//! Finding inodes by file handle.
//!
//! The [lock order](crate::fs) is `i_rwsem`, then the `InodeInfo`.

use crate::fs::inode::{self, iget};
use crate::fs::{Inode, InodeRef, Kinfs, SuperBlock};
use crate::ondisk::Ino;
use crate::sys::export::ExportOps;
use crate::sys::prelude::*;
use crate::sys::sync::Access;

impl ExportOps for Kinfs {
    fn by_handle(sb: &SuperBlock, number: u32, generation: u32) -> Result<InodeRef<'_>> {
        iget::by_handle(sb, Ino(number), generation)
    }

    fn parent(dir: &Inode) -> Result<InodeRef<'_>> {
        // A rename or a removal of `dir` could free the parent between the two reads.
        let _locked = dir.lock(Access::Shared);
        if dir.links() == 0 {
            return Err(ENOENT);
        }
        iget::parent(dir)
    }

    fn commit(inode: &Inode) -> Result {
        inode::store_if_changed(inode)?;
        inode::make_durable(inode)
    }
}
