// SPDX-License-Identifier: GPL-2.0

//! `KINFS_IOC_GATHER_FILES` and `KINFS_IOC_GATHER_DIRECTORY`: moving blocks to a place that the
//! caller names, without a commit.
//!
//! A part of a file changes places while its `i_rwsem` and its cached folios are locked. A copy has
//! completed before that joins a commit, and a commit flushes the device first.
//!
//! Only one file's folios can be locked at a time, and a copy under them is a write for each file. So
//! parts that have nothing in the cache are copied beforehand, in one write, under their `i_rwsem`s
//! alone. What can still change such a part is a store to a mapping. That has to fault its page in
//! and then changes the ctime, and the part is copied again if the ctime has changed.
//!
//! The [lock order](crate::fs) has no order among files, so no `i_rwsem` is waited for under another.

use core::ops::Range;

use super::move_extents::{byte, check_movable, copy};
use super::resize::errno;
use super::resizer::{Progress, Resizer};
use crate::abi;
use crate::engine::map::Pair;
use crate::engine::resize::gather;
use crate::fs::{File, InodeRef};
use crate::ondisk::{Block, BlockRange, FileBlock};
use crate::runtime::Vec;
use crate::sys::copy::BounceBuffer;
use crate::sys::inode::Time;
use crate::sys::ioctl::Argument;
use crate::sys::prelude::*;
use crate::sys::sync::{Access, Held};

type Place<'a, 'd, 'f> = gather::Place<'a, 'd, Resizer<'f>>;

/// Blocks of a file, and where they go.
struct Part<'f> {
    file: InodeRef<'f>,
    blocks: Range<FileBlock>,
    /// The position of the first in the place.
    offset: FileBlock,
}

/// What was copied of a part before its folios were locked.
struct EarlyCopy {
    pairs: Vec<Pair>,
    ctime: Time,
}

/// The caller's record of the part `index`.
fn record(argument: Argument, index: usize) -> Argument {
    argument.at(size_of::<abi::Gather>() + index * size_of::<abi::GatherPart>())
}

#[inline(never)]
pub(super) fn files(file: &File, argument: Argument) -> Result {
    let request: abi::Gather = argument.read()?;
    if !(1..=abi::GATHER_MAX_PARTS).contains(&request.count) || request.flags != 0 {
        return Err(EINVAL);
    }
    let (mut asked, mut parts, mut len) = (Vec::new(), Vec::new(), 0);
    for index in 0..request.count as usize {
        let part: abi::GatherPart = record(argument, index).read()?;
        parts.push(Part::new(file, &part, FileBlock(len))?)?;
        asked.push(part)?;
        len += part.len as u32;
    }
    let mut bounce = BounceBuffer::new((len as usize) << file.inode().block_bits())?;
    let (mut outcomes, progress) = (Vec::filled(Ok(()), parts.len())?, Progress::new());
    let range = BlockRange::new(Block(request.start), len.into());
    let moved = gather::with_place(
        &Resizer::without_copying(file, &progress)?,
        range,
        |place| Ok(move_all(place, &mut bounce, &parts, &mut outcomes)?),
    );
    moved.map_err(errno)?;
    for (index, (part, outcome)) in asked.iter().zip(outcomes.iter()).enumerate() {
        let error = (outcome.err()).map_or(0, |error| error.to_errno().unsigned_abs());
        record(argument, index).write(&abi::GatherPart { error, ..*part })?;
    }
    Ok(())
}

fn move_all<'f>(
    place: &mut Place<'_, '_, 'f>,
    bounce: &mut BounceBuffer,
    parts: &[Part<'f>],
    outcomes: &mut [Result],
) -> Result {
    let (mut locks, mut copies, mut pairs) = (Vec::new(), Vec::new(), Vec::new());
    let has = |locks: &[(u64, Held<'_>)], part: &Part<'_>| {
        locks.iter().any(|lock| lock.0 == part.file.number())
    };
    for part in parts {
        if !has(&locks, part) {
            if let Some(held) = part.file.try_lock(Access::Exclusive) {
                locks.push((part.file.number(), held))?;
            }
        }
        let early = has(&locks, part).then(|| part.plan_copy(place)).flatten();
        if let Some(early) = &early {
            pairs.extend_from_slice(&early.pairs)?;
        }
        copies.push(early)?;
    }
    // After an error each is copied alone, which shows whose it is.
    let is_copied = (parts.first()).is_some_and(|any| copy(any.file.sb(), bounce, &pairs).is_ok());
    let mut rest = Vec::new();
    rest.reserve(parts.len())?;
    for ((part, early), outcome) in parts.iter().zip(copies.iter()).zip(outcomes) {
        // In this order the donor loses its blocks from the front, and needs no extent node.
        match has(&locks, part) {
            true => *outcome = part.switch(place, bounce, early.as_ref().filter(|_| is_copied)),
            false => rest.push((part, outcome))?,
        }
    }
    drop(locks);
    for (part, outcome) in rest.iter_mut() {
        let _locked = part.file.lock(Access::Exclusive);
        **outcome = part.switch(place, bounce, None);
    }
    Ok(())
}

impl<'f> Part<'f> {
    fn new(volume: &'f File, asked: &abi::GatherPart, offset: FileBlock) -> Result<Self> {
        let room = (abi::GATHER_MAX_BYTES >> volume.inode().block_bits()) - offset.0;
        if !(1..=room.into()).contains(&asked.len)
            || asked.logical.saturating_add(asked.len) > FileBlock::END.0.into()
        {
            return Err(EINVAL);
        }
        let file = volume.with_writable_peer(asked.fd, |peer| match peer.inode() {
            _ if !peer.is_readable() => Err(EBADF),
            inode if !inode.is_regular() => Err(EINVAL),
            inode => (volume.inode().sb().cached_inode(inode.number())).ok_or(ESTALE),
        })?;
        let start = FileBlock(asked.logical as u32);
        Ok(Self {
            file,
            blocks: start..start.plus(asked.len as u32),
            offset,
        })
    }

    fn bytes(&self) -> Range<u64> {
        let bits = self.file.block_bits();
        byte(self.blocks.start, bits)..byte(self.blocks.end, bits)
    }

    /// Checks that the file, which is locked, can move, and waits for its direct I/O.
    fn prepare(&self) -> Result {
        check_movable(&self.file)?;
        if self.file.is_swap_file() {
            return Err(ETXTBSY);
        }
        self.file.wait_for_direct_io();
        Ok(())
    }

    /// What to copy of a locked file, if any change to that from now on will change its ctime.
    fn plan_copy(&self, place: &mut Place<'_, '_, 'f>) -> Option<EarlyCopy> {
        self.prepare().ok()?;
        // A store that has set this ctime already has a page in the cache, or is on the disk.
        let ctime = self.file.status().ctime;
        if ctime >= self.file.now() || self.file.is_cached(self.bytes()) {
            return None;
        }
        let pairs = (place.pairs(&self.file, self.blocks.clone(), self.offset)).ok()?;
        Some(EarlyCopy { pairs, ctime })
    }

    /// Moves the part of a locked file.
    #[inline(never)]
    fn switch(
        &self,
        place: &mut Place<'_, '_, 'f>,
        bounce: &mut BounceBuffer,
        early: Option<&EarlyCopy>,
    ) -> Result {
        self.prepare()?;
        self.file.with_locked_folios(self.bytes(), |_| {
            let pairs = place.pairs(&self.file, self.blocks.clone(), self.offset)?;
            let ctime = self.file.status().ctime;
            if !early.is_some_and(|early| early.ctime == ctime && *early.pairs == *pairs) {
                copy(self.file.sb(), bounce, &pairs)?;
            }
            Ok((pairs.iter()).try_for_each(|&pair| place.switch(&self.file, pair))?)
        })
    }
}

#[inline(never)]
pub(super) fn directory(file: &File, argument: Argument) -> Result {
    let (dir, request) = (file.inode(), argument.read::<abi::GatherDirectory>()?);
    if !dir.is_dir() {
        return Err(ENOTDIR);
    } else if !file.is_owned_by_caller() {
        return Err(EACCES);
    } else if dir.is_immutable() || dir.is_append_only() {
        return Err(EPERM);
    }
    let dir = dir.sb().cached_inode(dir.number()).ok_or(ESTALE)?;
    let len = request.len.min(dir.size().div_ceil(1 << dir.block_bits()));
    let (range, progress) = (BlockRange::new(Block(request.start), len), Progress::new());
    gather::directory(&Resizer::without_copying(file, &progress)?, &dir, range).map_err(errno)
}
