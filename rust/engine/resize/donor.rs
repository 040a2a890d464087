// SPDX-License-Identifier: GPL-2.0

//! A file without a name, which holds the new blocks of something that moves, and then the old ones.
//!
//! It is an orphan, so after a crash the next mount frees whichever it has.

use core::ops::{ControlFlow, Range};

use super::handover::Handover;
use super::{Host, Step};
use crate::engine::alloc::blocks::{AllocationRequest, Contents, GROUP_CREDITS};
use crate::engine::file::{data, delete};
use crate::engine::inode::{Record, STORE_CREDITS};
use crate::engine::map::{self, Extent, Item};
use crate::engine::volume::counters::Claim;
use crate::engine::{orphans, Error, Inode, Result, Store, Transaction, Volume};
use crate::ondisk::extent::{empty_root, Node};
use crate::ondisk::inode::{flags, FileType, Timestamp};
use crate::ondisk::{BlockRange, FileBlock, Ino};
use crate::runtime::{boxed, Boxed, Vec};

/// The most that is zeroed between two chances to stop.
const ZEROED_BYTES: u32 = 32 << 20;

pub(super) struct Donor<'a, H: Host> {
    host: &'a H,
    inode: Boxed<Inode>,
    blocks: u32,
}

/// The runs of the first `blocks` blocks of `inode`, in the order of the file.
pub(super) fn runs_of<S: Store>(
    volume: &Volume<S>,
    inode: &Inode,
    blocks: u32,
) -> Result<Vec<BlockRange>> {
    let mut runs = Vec::new();
    map::for_each(volume, inode, FileBlock(0)..FileBlock(blocks), |item| {
        if let Item::Extent(extent) = item {
            runs.push(extent.range())?;
        }
        Ok(ControlFlow::Continue(()))
    })?;
    Ok(runs)
}

/// Lends `work` an empty donor whose extent tree `peer` could take over, and then deletes it.
pub(super) fn with<H: Host, T>(
    host: &H,
    peer: Option<&Inode>,
    work: impl FnOnce(&mut Donor<'_, H>) -> Step<H, T>,
) -> Step<H, T> {
    // A freeze or a remount in between would find an orphan that nobody has in memory.
    let _writable = host.keep_writable()?;
    let mut donor = Donor::new(host, peer)?;
    let outcome = work(&mut donor);
    let deleted = donor.delete();
    let value = outcome?;
    Ok(deleted.map(|()| value)?)
}

impl<'a, H: Host> Donor<'a, H> {
    #[inline(never)]
    fn new(host: &'a H, peer: Option<&Inode>) -> Result<Self> {
        let (volume, mut inode) = (host.volume(), boxed(Inode::default())?);
        let (geometry, mode) = (volume.geometry(), FileType::Regular.mode_bits());
        inode.record = Record {
            flags: flags::EXTENTS,
            i_block: empty_root(),
            ..Record::new(geometry, mode, 0, Timestamp::default())
        };
        let credits = volume.inode_credits() + orphans::CREDITS + STORE_CREDITS;
        volume.transact(credits, |tx| {
            inode.ino = Ino::ROOT;
            let ino = tx.allocate_inode(&mut inode, None, false)?;
            if let Some(peer) = peer {
                (inode.ino, inode.record.generation) = (peer.ino, peer.record.generation);
            }
            inode.set_number(geometry, ino);
            inode.seed = geometry.inode_seed(ino, inode.record.generation);
            tx.store_new_inode(&mut inode)?;
            orphans::add(tx, &mut inode)?;
            tx.store_inode(&mut inode)
        })?;
        Ok(Self {
            host,
            inode,
            blocks: 0,
        })
    }

    #[inline(never)]
    fn delete(&mut self) -> Result {
        let (volume, now) = (self.host.volume(), self.host.now());
        let credits = delete::credits(volume);
        while !volume.transact(credits, |tx| delete::step(tx, &mut self.inode, now))? {}
        Ok(())
    }

    /// Its blocks, in the order of the file.
    pub(super) fn runs(&self) -> Result<Vec<BlockRange>> {
        runs_of(self.host.volume(), &self.inode, self.blocks)
    }

    /// Gives it `blocks` blocks of zeros in all, and tells `done` of each run.
    pub(super) fn fill(&mut self, blocks: u32, done: impl Fn(u64)) -> Step<H> {
        let most = ZEROED_BYTES >> self.host.volume().geometry().block_bits();
        while self.blocks < blocks {
            let want = blocks - self.blocks;
            let mut rest = self.append(want.min(Extent::MAX_LEN), |tx, inode, need| {
                let request = AllocationRequest {
                    need,
                    want,
                    shared: 0,
                    goal: None,
                    prealloc: inode.prealloc,
                    logical: None,
                };
                let allocation = tx.allocate_data(inode, request)?;
                inode.prealloc = allocation.prealloc;
                Ok(allocation.blocks)
            })?;
            while !rest.is_empty() {
                self.host.pause()?;
                let part = BlockRange::new(rest.start, rest.len.min(most.into()));
                self.host.zero(part)?;
                done(part.len);
                rest = BlockRange::between(part.end(), rest.end());
            }
        }
        Ok(())
    }

    /// Gives an empty donor one run of `len` blocks of zeros in `within`.
    pub(super) fn fill_run(&mut self, within: BlockRange, len: u32) -> Result<BlockRange> {
        let run = self.append_run(within, len)?;
        self.host.zero(run).map(|()| run)
    }

    /// Gives it all the blocks of `range`, with whatever they hold.
    #[inline(never)]
    pub(super) fn take(&mut self, mut range: BlockRange) -> Result {
        let (volume, geometry) = (self.host.volume(), self.host.volume().geometry());
        while !range.is_empty() {
            let group = geometry.group_range(geometry.group_of(range.start));
            let len = (group.end().since(range.start).min(range.len)).min(Extent::MAX_LEN.into());
            let run = BlockRange::new(range.start, len);
            if let Err(error) = self.append_run(run, len as u32) {
                if error != Error::NoSpace {
                    return Err(error);
                }
                // An earlier move may have freed them in the running commit.
                volume.store().commit_all()?;
                volume.allocator.wait_for_discard();
                self.append_run(run, len as u32)?;
            }
            range = BlockRange::between(run.end(), range.end());
        }
        Ok(())
    }

    pub(super) fn inode(&mut self) -> &mut Inode {
        &mut self.inode
    }

    /// Frees some of its `blocks`.
    #[inline(never)]
    pub(super) fn free(&mut self, blocks: Range<FileBlock>) -> Result {
        let volume = self.host.volume();
        let credits = data::remove_credits(volume);
        while !volume.transact(credits, |tx| {
            data::punch(tx, &mut self.inode, blocks.clone())
        })? {}
        Ok(())
    }

    fn append_run(&mut self, within: BlockRange, len: u32) -> Result<BlockRange> {
        self.append(len, |tx, inode, need| {
            let run = match need == len {
                true => tx.allocate_run(inode, within, len)?,
                false => None,
            };
            run.ok_or(Error::NoSpace)
        })
    }

    /// Reserves up to `most` blocks, and maps those of them that `allocate` takes.
    fn append(
        &mut self,
        most: u32,
        allocate: impl Fn(&Transaction<'_, H::Store>, &mut Inode, u32) -> Result<BlockRange>,
    ) -> Result<BlockRange> {
        let (volume, inode) = (self.host.volume(), &mut *self.inode);
        let credits = map::step_credits(volume) + GROUP_CREDITS + STORE_CREDITS;
        let logical = FileBlock(self.blocks);
        let run = volume.transact_with_retry(credits, |tx| {
            tx.pin_inode(inode)?;
            let need = tx.reserve(inode, most, Claim::Ordinary)?;
            let run = allocate(tx, inode, need);
            tx.unreserve(inode, u64::from(need) - run.map_or(0, |run| run.len));
            let run = run?;
            match map::insert(tx, inode, extent(logical, run)) {
                Ok(()) => inode.record.size += run.len << tx.geometry().block_bits(),
                Err(error) if error.is_failure() => return Err(error),
                Err(refusal) => {
                    return tx.free_blocks(inode, run, Contents::Data).and(Err(refusal))
                }
            }
            tx.store_inode(inode).map(|()| run)
        })?;
        self.blocks += run.len as u32;
        Ok(run)
    }

    /// Adds to `handover` that the donor owns nothing. It comes before another gets its blocks.
    pub(super) fn let_go(&self, handover: &mut Handover<'_, H>) -> Result {
        let record = Record {
            flags: flags::EXTENTS,
            i_block: empty_root(),
            sectors: 0,
            ..self.inode.record.clone()
        };
        handover.store_inode(self.inode.ino, record)
    }

    /// Adds to `handover` that `peer` gets the donor's blocks, and returns what the donor is to get.
    pub(super) fn give_to(&self, handover: &mut Handover<'_, H>, peer: &Inode) -> Result<Record> {
        let (own, other) = (&self.inode.record, &peer.record);
        let geometry = self.host.volume().geometry();
        let xattr = u64::from(other.xattr_block.is_some()) << (geometry.block_bits() - 9);
        let given = Record {
            flags: other.flags | flags::EXTENTS,
            i_block: own.i_block,
            sectors: own.sectors + xattr,
            ..other.clone()
        };
        handover.store_inode(peer.ino, given)?;
        Ok(Record {
            flags: other.flags & flags::EXTENTS,
            i_block: other.i_block,
            sectors: other.sectors.saturating_sub(xattr),
            ..own.clone()
        })
    }

    /// What a donor of one run is with `run` in its place.
    pub(super) fn holding(&self, run: BlockRange) -> Result<Record> {
        let mut record = self.inode.record.clone();
        let set = Node::new(&mut record.i_block).set(0, extent(FileBlock(0), run));
        set.map_err(|flaw| self.host.volume().damaged_inode(self.inode.ino, flaw))?;
        Ok(record)
    }

    /// Ends `handover` with the donor becoming `record`, and has `carry_out` write it.
    pub(super) fn receive(
        &mut self,
        mut handover: Handover<'_, H>,
        record: Record,
        carry_out: impl FnOnce(&Handover<'_, H>) -> Result,
    ) -> Result {
        handover.store_inode(self.inode.ino, record.clone())?;
        carry_out(&handover)?;
        self.inode.record = record;
        Ok(())
    }
}

fn extent(logical: FileBlock, run: BlockRange) -> Extent {
    Extent {
        logical,
        start: run.start,
        len: run.len as u32,
        unwritten: false,
    }
}
