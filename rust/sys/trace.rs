// SPDX-License-Identifier: GPL-2.0

//! The tracepoints of `trace.h` that the filesystem raises itself. One that is off costs a call.

use core::ops::Range;

use super::bindings;
use super::device::Device;

/// `ino` has been given `blocks`, having asked for `needed` of them at `goal`.
pub fn allocate_blocks(
    device: &Device,
    ino: u64,
    blocks: Range<u64>,
    (goal, needed): (u64, u64),
    metadata: bool,
) {
    let (bdev, len) = (device.as_raw(), blocks.end - blocks.start);
    // SAFETY: `device` keeps the device open.
    unsafe { bindings::trace_allocate_blocks(bdev, ino, blocks.start, len, goal, needed, metadata) }
}

/// `ino` has given up `blocks`.
pub fn free_blocks(device: &Device, ino: u64, blocks: Range<u64>, metadata: bool) {
    let len = blocks.end - blocks.start;
    // SAFETY: `device` keeps the device open.
    unsafe { bindings::trace_free_blocks(device.as_raw(), ino, blocks.start, len, metadata) }
}

/// `ino` has been taken for a child of `dir`.
pub fn allocate_inode(device: &Device, ino: u64, dir: u64, is_dir: bool) {
    // SAFETY: `device` keeps the device open.
    unsafe { bindings::trace_allocate_inode(device.as_raw(), ino, dir, is_dir) }
}

/// `ino` has been freed.
pub fn free_inode(device: &Device, ino: u64, is_dir: bool) {
    // SAFETY: `device` keeps the device open.
    unsafe { bindings::trace_free_inode(device.as_raw(), ino, is_dir) }
}

/// Of `blocks`, `started` were not cached and are being read ahead. `None` says that memory is short.
pub fn readahead(device: &Device, blocks: Range<u64>, started: Option<u64>, metadata: bool) {
    let (len, started) = (
        blocks.end - blocks.start,
        started.map_or(-1, |it| it as i64),
    );
    // SAFETY: `device` keeps the device open.
    unsafe { bindings::trace_readahead(device.as_raw(), blocks.start, len, started, metadata) }
}
