// SPDX-License-Identifier: GPL-2.0

//! Retrying after `ENOSPC`. Dirty data has the worst case of extent nodes reserved, and writing it
//! out gives most of those back.

use crate::fs::Inode;
use crate::sys::prelude::*;

/// One round is enough, unless other writers reserve the same blocks again first.
const ROUNDS: u32 = 4;

/// Runs `work`, and again after writing out all dirty data if that may cure its `ENOSPC`.
///
/// The caller holds no locked folio and no transaction.
pub(crate) fn retry_on_enospc<T>(inode: &Inode, mut work: impl FnMut() -> Result<T>) -> Result<T> {
    let space = inode.mount().volume.space();
    for _ in 0..ROUNDS {
        let before = space.curable_refusals();
        match work() {
            Err(error) if error == ENOSPC && space.curable_refusals() != before => {
                inode.sb().try_write_out();
            }
            result => return result,
        }
    }
    work()
}

/// Runs `work`, which frees blocks of `inode`, and again after writing it out if it meets `ENOSPC`.
///
/// An extent tree may lose a node only while the file's dirty data has its worst case of nodes
/// reserved.
pub(crate) fn retry_after_writeback(inode: &Inode, mut work: impl FnMut() -> Result) -> Result {
    match work() {
        Err(error) if error == ENOSPC => {
            inode.write_and_wait_quietly();
            retry_on_enospc(inode, work)
        }
        result => result,
    }
}
