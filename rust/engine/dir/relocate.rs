// SPDX-License-Identifier: GPL-2.0

//! What a directory says about its own number.

use super::blocks::{change, Purpose, Reader};
use crate::engine::{Inode, Result, Store, Transaction};
use crate::ondisk::dirent::Leaf;
use crate::ondisk::inode::{flags, FileType};
use crate::ondisk::Ino;

/// Points `.` to `ino`, which is about to be the number of `dir`. It takes one credit.
pub fn set_own_number<S: Store>(tx: &Transaction<'_, S>, dir: &Inode, ino: Ino) -> Result {
    if dir.record.has_flag(flags::INLINE_DATA) {
        return Ok(());
    }
    let (block, ..) = Reader::new(tx, dir, Purpose::Search)?.dot_dot()?;
    change(tx, &block, |bytes| {
        Leaf::new(tx.geometry(), bytes).set_inode(0, ino, Some(FileType::Directory))
    })
}
