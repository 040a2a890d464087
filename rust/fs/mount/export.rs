// SPDX-License-Identifier: GPL-2.0

//! Finding inodes by file handle.
//!
//! The [lock order](crate::fs) is `i_rwsem`, then the `InodeInfo`.

use crate::fs::inode::{self, iget};
use crate::fs::{Inode, InodeRef, Kinfs, SuperBlock};
use crate::ondisk::Ino;
use crate::sys::export::ExportOps;
use crate::sys::inode::Found;
use crate::sys::prelude::*;
use crate::sys::sync::Access;

impl ExportOps for Kinfs {
    fn by_handle(sb: &SuperBlock, number: u32, generation: u32) -> Result<InodeRef<'_>> {
        let (volume, ino) = (&sb.mount().volume, Ino(number));
        if !volume.geometry().is_nameable_ino(ino) {
            return Err(ESTALE);
        }
        match sb.find_inode(number.into())? {
            Found::Cached(inode) => {
                let matches = inode.info().read().record.generation == generation;
                matches.then_some(inode).ok_or(ESTALE)
            }
            Found::Missing(new) if volume.has_inode(ino, generation)? => iget::read(new, None),
            Found::Missing(_) => Err(ESTALE),
        }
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
