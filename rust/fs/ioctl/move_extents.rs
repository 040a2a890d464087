// SPDX-License-Identifier: GPL-2.0

//! `EXT4_IOC_MOVE_EXT`: moving a file's data into the blocks of a donor.
//!
//! Each chunk is copied on the device while the file's cached folios are locked, and then the
//! mappings are swapped. A folio that is dirty stays so, and is written to its new place later.
//!
//! A crash shows each block of the file in its old place or its new one, with the same data:
//! - The copy has completed before the swap joins a commit, and a commit flushes the device first.
//! - Nobody can write to the donor, which now has the old blocks, until the swaps are committed.
//!
//! The [lock order](crate::fs) is both `i_rwsem`s, the donor's `invalidate_lock`, the file's, the
//! file's folios, a transaction, the file's `InodeInfo`, the donor's.

use core::ops::Range;

use kernel::page::PAGE_SIZE;

use crate::abi;
use crate::engine::map::{self, Extent, Mapping, Pair};
use crate::fs::inode::{self, Locked};
use crate::fs::{File, Inode, SuperBlock};
use crate::ondisk::inode::flags;
use crate::ondisk::FileBlock;
use crate::sys::copy::BounceBuffer;
use crate::sys::ioctl::Argument;
use crate::sys::prelude::*;
use crate::sys::sync::Access;
use crate::sys::task::cond_resched_killable;

/// The most that is copied at once, and so the most that readers wait for.
const CHUNK_BYTES: u32 = 8 << 20;

const SET_ID_BITS: u16 = 0o6000;

#[inline(never)]
pub(super) fn run(file: &File, argument: Argument) -> Result {
    if !file.is_readable() || !file.is_writable() {
        return Err(EBADF);
    }
    let mut request: abi::MoveExtent = argument.read()?;
    request.moved_len = 0;
    let outcome = file.with_writable_peer(request.donor_fd, |donor| {
        let _writing = file.want_write()?;
        Ok(move_range(file.inode(), donor.inode(), &mut request))
    })?;
    argument.write(&request).and(outcome)
}

fn move_range(file: &Inode, donor: &Inode, request: &mut abi::MoveExtent) -> Result {
    if file.number() == donor.number() || !file.is_regular() || !donor.is_regular() {
        return Err(EINVAL);
    }
    let _locked = file.lock_both(donor);
    check_files(file, donor)?;
    file.mount().volume.store().check_writable()?;
    file.wait_for_direct_io();
    donor.wait_for_direct_io();
    let (blocks, donor_start) = check_range(file, donor, request)?;

    let bits = file.block_bits();
    file.write_and_wait(byte(blocks.start, bits)..byte(blocks.end, bits))?;
    let _invalidating = donor.invalidate_lock(Access::Exclusive);
    // Writing the donor out later could zero unwritten blocks that have just been copied to.
    donor.write_and_wait(0..u64::MAX)?;
    donor.invalidate_pages_from(byte(donor_start, bits))?;

    let chunk = blocks.end.since(blocks.start).min(CHUNK_BYTES >> bits);
    let mut mover = Mover {
        file,
        donor,
        bounce: BounceBuffer::new((chunk as usize) << bits)?,
        moved: 0,
    };
    let outcome = mover.move_all(blocks, donor_start, chunk);
    request.moved_len = mover.moved;
    match mover.moved {
        0 => outcome,
        _ => inode::make_durable(file).and(outcome),
    }
}

pub(super) fn byte(block: FileBlock, bits: u32) -> u64 {
    u64::from(block.0) << bits
}

pub(super) fn check_movable(inode: &Inode) -> Result {
    match inode.info().has_flag(flags::EXTENTS) && !inode.info().has_flag(flags::JOURNAL_DATA) {
        true => Ok(()),
        false => Err(EOPNOTSUPP),
    }
}

fn check_files(file: &Inode, donor: &Inode) -> Result {
    check_movable(file)?;
    check_movable(donor)?;
    if donor.status().mode & SET_ID_BITS != 0 {
        Err(EINVAL)
    } else if donor.is_immutable() || donor.is_append_only() {
        Err(EPERM)
    } else if file.is_swap_file() || donor.is_swap_file() {
        Err(ETXTBSY)
    } else {
        Ok(())
    }
}

/// The file's blocks and the donor's first, cut to the size of both.
fn check_range(
    file: &Inode,
    donor: &Inode,
    request: &abi::MoveExtent,
) -> Result<(Range<FileBlock>, FileBlock)> {
    let (start, donor_start, bits) = (request.orig_start, request.donor_start, file.block_bits());
    let in_page = (PAGE_SIZE as u64 - 1) >> bits;
    let end = start.max(donor_start).saturating_add(request.len);
    let left = |inode: &Inode, start| inode.size().div_ceil(1 << bits).saturating_sub(start);
    let len = (request.len.min(left(file, start))).min(left(donor, donor_start));
    if (start ^ donor_start) & in_page != 0 || end >= FileBlock::END.0.into() || len == 0 {
        return Err(EINVAL);
    }
    let start = FileBlock(start as u32);
    Ok((start..start.plus(len as u32), FileBlock(donor_start as u32)))
}

struct Mover<'a> {
    file: &'a Inode,
    donor: &'a Inode,
    bounce: BounceBuffer,
    moved: u64,
}

impl Mover<'_> {
    fn move_all(&mut self, blocks: Range<FileBlock>, donor_start: FileBlock, chunk: u32) -> Result {
        let (file, bits) = (self.file, self.file.block_bits());
        let mut at = blocks.start;
        while at < blocks.end {
            cond_resched_killable()?;
            let facing = donor_start.plus(at.since(blocks.start));
            let hole = hole_at(file, at)?.max(hole_at(self.donor, facing)?);
            if hole > 0 {
                at = at.plus(hole);
                continue;
            }
            let end = at.plus(chunk).min(blocks.end);
            file.with_locked_folios(byte(at, bits)..byte(end, bits), |_| {
                self.move_chunk(at..end, facing)
            })?;
            at = end;
        }
        Ok(())
    }

    fn move_chunk(&mut self, blocks: Range<FileBlock>, donor_start: FileBlock) -> Result {
        let volume = &self.file.mount().volume;
        let pairs = {
            let (file, donor) = (Locked::new(self.file, 0), Locked::new(self.donor, 1));
            map::pairs(volume, (&file, blocks), (&donor, donor_start))?
        };
        copy(self.file.sb(), &mut self.bounce, &pairs)?;
        for &pair in pairs.iter() {
            volume.transact_with_retry(map::exchange_credits(volume), |tx| {
                let (mut file, mut donor) = (Locked::new(self.file, 0), Locked::new(self.donor, 1));
                map::exchange(tx, &mut file, &mut donor, pair)
            })?;
            self.moved += u64::from(pair.own.len);
        }
        Ok(())
    }
}

/// Copies the written blocks of `pairs` to the donor's on the device, and waits.
pub(super) fn copy(sb: &SuperBlock, bounce: &mut BounceBuffer, pairs: &[Pair]) -> Result {
    let volume = &sb.mount().volume;
    let (disk, bits) = (volume.store(), volume.geometry().block_bits());
    let (mut from, mut to) = (KVVec::new(), KVVec::new());
    for pair in pairs.iter().filter(|pair| !pair.own.unwritten) {
        append(&mut from, pair.own, bits)?;
        append(&mut to, pair.donated, bits)?;
    }
    // Once the journal has stopped, the blocks may be another file's after a replay.
    disk.check_writable()?;
    let copied = bounce.copy(&disk.device, &from, &to);
    // Even a failed write may have changed the device.
    for bytes in to.iter() {
        sb.staging().forget(bytes.clone());
    }
    copied
}

/// The length of the hole at `block`, or 0.
fn hole_at(inode: &Inode, block: FileBlock) -> Result<u32> {
    match map::lookup(&inode.mount().volume, &inode.info().read(), block)? {
        Mapping::Hole { len } => Ok(len),
        Mapping::Mapped(_) => Ok(0),
    }
}

/// Adds the device's bytes of `extent` to `runs`, as part of the last if they continue it.
fn append(runs: &mut KVVec<Range<u64>>, extent: Extent, bits: u32) -> Result {
    let bytes = extent.start.0 << bits..extent.range().end().0 << bits;
    match runs.last_mut().filter(|last| last.end == bytes.start) {
        Some(last) => last.end = bytes.end,
        None => runs.push(bytes, GFP_KERNEL)?,
    }
    Ok(())
}
