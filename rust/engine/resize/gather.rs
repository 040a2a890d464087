// SPDX-License-Identifier: GPL-2.0

//! Moving blocks of files and directories to a place that the caller names. Nothing is committed.
//!
//! A [donor](super::donor) takes the whole place first, so it can be filled outside any transaction.
//! Each extent then trades blocks with the donor, which frees the old ones. After a crash the extent
//! is in either place, and the next mount frees whatever the donor has.

use core::ops::Range;

use super::donor::{self, Donor};
use super::shape::{copy_out, overwrite};
use super::{Host, Step};
use crate::engine::map::{self, Pair};
use crate::engine::{Credits, Error, Inode, Result, Store, Transaction};
use crate::ondisk::features::Feature;
use crate::ondisk::{BlockRange, FileBlock, Structure};
use crate::runtime::Vec;

/// The most blocks of a directory that one transaction moves.
const DIRECTORY_STEP: u32 = 16;

/// Blocks that nobody else can get or read.
pub struct Place<'a, 'd, H: Host> {
    host: &'a H,
    donor: &'a mut Donor<'d, H>,
}

/// Lends `work` the blocks of `range`, and frees those that it leaves. The volume is kept writable.
///
/// It fails with [`Error::NoSpace`] unless all of them are free.
#[inline(never)]
pub fn with_place<H: Host, T>(
    host: &H,
    range: BlockRange,
    work: impl FnOnce(&mut Place<'_, '_, H>) -> Step<H, T>,
) -> Step<H, T> {
    if !host.volume().geometry().is_valid_range(range) || range.len >= FileBlock::END.0.into() {
        return Err(Error::Invalid.into());
    }
    donor::with(host, None, |donor| {
        donor.take(range)?;
        work(&mut Place { host, donor })
    })
}

impl<H: Host> Place<'_, '_, H> {
    /// The extents of `inode` in `blocks`, each with its part of the place from `offset` on.
    pub fn pairs(
        &mut self,
        inode: &H::Inode,
        blocks: Range<FileBlock>,
        offset: FileBlock,
    ) -> Result<Vec<Pair>> {
        let (volume, donor) = (self.host.volume(), &*self.donor.inode());
        (self.host).read(inode, |inode| match inode.has_extents() {
            true => map::pairs(volume, (inode, blocks), (donor, offset)),
            false => Err(Error::Unsupported),
        })
    }

    /// Gives a file the new blocks of `pair`, and frees the old. The device has the data in both.
    ///
    /// The file is locked, and nothing reads or writes those blocks.
    #[inline(never)]
    pub fn switch(&mut self, file: &H::Inode, pair: Pair) -> Result {
        let (host, volume) = (self.host, self.host.volume());
        volume.transact_with_retry(map::exchange_credits(volume), |tx| {
            host.write(file, |file| {
                map::exchange(tx, file, self.donor.inode(), pair)
            })
        })?;
        self.donor.free(pair.donated.logical..pair.donated.end())
    }

    /// Like [`Place::switch`] for a directory, whose blocks are copied through the journal.
    #[inline(never)]
    fn switch_directory(&mut self, dir: &H::Inode, pair: Pair) -> Result {
        let (host, volume) = (self.host, self.host.volume());
        let each = Credits::blocks(1) + Credits::revokes(1);
        let credits = map::exchange_credits(volume) + each.times(pair.own.len);
        volume.transact_with_retry(credits, |tx| {
            host.write(dir, |dir| {
                exchange_directory(tx, dir, self.donor.inode(), pair)
            })
        })?;
        self.donor.free(pair.donated.logical..pair.donated.end())
    }
}

/// No checksum in a directory's block depends on its place.
fn exchange_directory<S: Store>(
    tx: &Transaction<'_, S>,
    dir: &mut Inode,
    donor: &mut Inode,
    pair: Pair,
) -> Result {
    let (structure, mut copies) = (Structure::DirectoryBlock, Vec::new());
    for old in pair.own.range().blocks() {
        let mut contents = Vec::new();
        copy_out(tx, old, structure, &mut contents)?;
        copies.push((old, contents))?;
    }
    map::exchange(tx, dir, donor, pair)?;
    for (new, (old, contents)) in pair.donated.range().blocks().zip(copies.iter()) {
        overwrite(tx, new, structure, |bytes| bytes.copy_from_slice(contents))?;
        // The donor frees it as file data.
        tx.revoke(*old)?;
    }
    Ok(())
}

/// Moves each block of `dir` to the one at its own position in `range`, as far as that reaches.
#[inline(never)]
pub fn directory<H: Host>(host: &H, dir: &H::Inode, range: BlockRange) -> Step<H> {
    // Without a journal, the inode could reach the disk before the copies that it points to.
    if !host.volume().geometry().has(Feature::HAS_JOURNAL) {
        return Err(Error::Unsupported.into());
    }
    with_place(host, range, |place| {
        let (mut at, end) = (FileBlock(0), FileBlock(range.len as u32));
        while at < end {
            host.pause()?;
            // The lock is given up between steps, so that others wait for one step at most.
            let _locked = host.lock(dir);
            let next = at.plus(DIRECTORY_STEP).min(end);
            for &pair in place.pairs(dir, at..next, at)?.iter() {
                place.switch_directory(dir, pair)?;
            }
            at = next;
        }
        Ok(())
    })
}
