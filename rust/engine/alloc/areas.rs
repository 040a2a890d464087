// SPDX-License-Identifier: GPL-2.0

//! Inode areas, as an inode bitmap shows them.
//!
//! A group's inodes are cut into areas of equal size. Under `dir_reserve=N`, one whose first inode is
//! a directory is that directory's; one with any other inode in use is some directory's further run;
//! the rest are free. Nothing else is stored, so areas outlast a remount and a mount by ext4.

use core::ops::Range;

use crate::ondisk::bitmap::{next_one, next_zero};
use crate::ondisk::Geometry;

/// One 4 KiB block of 256-byte inodes. Larger areas leave most of the table empty in real trees.
pub const DEFAULT_SIZE: u32 = 16;

/// The largest size that can be asked for.
pub const MAX_SIZE: u32 = 1024;

/// The most table blocks in an area. Opening one zeroes them all in one transaction.
const MAX_BLOCKS: u32 = 64;

/// The size that areas have on this volume if `asked` is asked for; 0 for none.
pub fn effective_size(geometry: &Geometry, asked: u32) -> u32 {
    let size = asked
        .min(MAX_BLOCKS * geometry.inodes_per_block())
        .min(geometry.inodes_per_group());
    if size > 1 {
        size
    } else {
        0
    }
}

/// The area of `size` inodes that holds `index`, in a group of `count`.
pub fn around(index: u32, size: u32, count: u32) -> Range<u32> {
    let start = index - index % size.max(1);
    start..count.min(start + size.max(1))
}

/// The first inode of the first wholly free area that starts in `within`.
pub fn first_free(bitmap: &[u8], within: Range<u32>, size: u32) -> Option<u32> {
    let mut from = within.start;
    loop {
        let start = next_zero(bitmap, from, within.end)?.next_multiple_of(size.max(1));
        if start + size > within.end {
            return None;
        }
        match next_one(bitmap, start, start + size) {
            None => return Some(start),
            Some(_) => from = start + size,
        }
    }
}

/// The end of the last area that has an inode in use, among the first `opened` inodes.
pub fn end_of_use(bitmap: &[u8], opened: u32, size: u32) -> u32 {
    let mut end = opened;
    while end > 0 {
        let last = around(end - 1, size, end);
        if next_one(bitmap, last.start, last.end).is_some() {
            break;
        }
        end = last.start;
    }
    end
}
