// SPDX-License-Identifier: GPL-2.0

//! Fast commits: changes that ext4 logs in a form of its own, after the journal's last commit.

use super::raw::{at, layout, U16, U32};

const HEAD_TAG: u16 = 9;

layout! {
    struct Head[12] {
        tag: U16,
        len: U16,
        features: U32,
        commit: U32,
    }
}

/// Whether the area that starts with `block` holds changes of `commit`, which was never written.
pub fn is_pending(block: &[u8], commit: u32) -> bool {
    at::<Head>(block, 0).is_ok_and(|head| (head.tag.get(), head.commit.get()) == (HEAD_TAG, commit))
}
