// SPDX-License-Identifier: GPL-2.0

//! Getting back the extent nodes that are reserved for dirty data, when they are all that is left.

use super::Inode;
use crate::sys::prelude::*;

/// One round is enough, unless other writers reserve the same blocks again first.
const ROUNDS: u32 = 4;

/// Runs `work`, and again after writing out all dirty data if that may cure its `ENOSPC`.
///
/// The caller holds no locked folio and no transaction.
pub(super) fn with_room<T>(inode: &Inode, mut work: impl FnMut() -> Result<T>) -> Result<T> {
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
/// A tree may lose a node only while its dirty data has all the nodes reserved that it could need.
pub(super) fn with_data_placed(inode: &Inode, mut work: impl FnMut() -> Result) -> Result {
    match work() {
        Err(error) if error == ENOSPC => {
            inode.write_and_wait_quietly();
            with_room(inode, work)
        }
        result => result,
    }
}
