// SPDX-License-Identifier: GPL-2.0

//! `FS_IOC_GETFSMAP`, with ext4's owners: free space, each kind of fixed metadata, and "unknown".

use core::ops::ControlFlow;

use crate::abi::{self, MapHead, MapRecord, FMH_OF_DEV_T, FMR_OF_LAST, FMR_OF_SPECIAL_OWNER};
use crate::engine::fsmap::{Run, Use};
use crate::fs::Volume;
use crate::ondisk::{Block, BlockRange};
use crate::sys::ioctl::Argument;
use crate::sys::prelude::*;
use crate::sys::task::cond_resched_killable;

fn owner(usage: Use) -> u64 {
    let (kind, code) = match usage {
        Use::Free => (0, abi::FMR_OWN_FREE),
        Use::Owned => (0, abi::FMR_OWN_UNKNOWN),
        Use::Superblock => (b'X', 1),
        Use::InodeTable => (b'X', 5),
        Use::Descriptors => (b'f', 1),
        Use::ReservedDescriptors => (b'f', 2),
        Use::BlockBitmap => (b'f', 3),
        Use::InodeBitmap => (b'f', 4),
    };
    (u64::from(kind) << 32) | u64::from(code)
}

/// The blocks that the keys ask for. The low key is the last record that the caller has.
fn range_of(volume: &Volume, head: &MapHead) -> Result<BlockRange> {
    let (geometry, device) = (volume.geometry(), volume.store().device.number());
    let ([low, high], bits) = (&head.keys, geometry.block_bits());
    let is_valid =
        |key: &MapRecord| key.reserved == [0; 3] && [0, device, u32::MAX].contains(&key.device);
    let (first, last) = (
        (low.physical >> bits) + (low.length >> bits),
        high.physical >> bits,
    );
    if (head.iflags, head.reserved, low.offset) != (0, [0; 6], 0)
        || !head.keys.iter().all(is_valid)
        || ![0, u64::MAX].contains(&high.offset)
        || (low.device, first, 0) >= (high.device, last, high.owner)
    {
        return Err(EINVAL);
    }
    if !(low.device..=high.device).contains(&device) {
        return Ok(BlockRange::default());
    }
    let start = if low.device == device { first } else { 0 };
    let end = if high.device == device {
        last + 1
    } else {
        u64::MAX
    };
    let end = end.min(geometry.block_count());
    Ok(BlockRange::between(Block(start), Block(end)))
}

#[inline(never)]
pub(super) fn run(volume: &Volume, argument: Argument) -> Result {
    let mut head: MapHead = argument.read()?;
    let within = range_of(volume, &head)?;
    let (device, bits) = (
        volume.store().device.number(),
        volume.geometry().block_bits(),
    );
    let write = |index: u32, (range, usage): Run| {
        let last = if range.end() == within.end() {
            FMR_OF_LAST
        } else {
            0
        };
        let offset = size_of::<MapHead>() + index as usize * size_of::<MapRecord>();
        argument.at(offset).write(&MapRecord {
            device,
            flags: FMR_OF_SPECIAL_OWNER | last,
            physical: range.start.0 << bits,
            owner: owner(usage),
            length: range.len << bits,
            ..MapRecord::default()
        })
    };
    // With no room for records, they are only counted.
    let (counts_only, mut entries) = (head.count == 0, 0);
    let room = if counts_only { u32::MAX } else { head.count };
    let flow = volume.fsmap(within, |run| {
        let written = if counts_only {
            Ok(())
        } else {
            write(entries, run)
        };
        entries += 1;
        match written.and_then(|()| cond_resched_killable()) {
            Ok(()) if entries < room => ControlFlow::Continue(()),
            outcome => ControlFlow::Break(outcome),
        }
    })?;
    if let ControlFlow::Break(outcome) = flow {
        outcome?;
    }
    (head.entries, head.oflags) = (entries, FMH_OF_DEV_T);
    argument.write(&head)
}
