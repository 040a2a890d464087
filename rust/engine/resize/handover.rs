// SPDX-License-Identifier: GPL-2.0

//! A change of a few blocks that survives a crash whole, made while no transaction can run.
//!
//! Every transaction may use the journal, the orphan file and any group's tables. So none can move
//! them: they are copied while the journal is empty and locked, and must change owners before it is
//! unlocked. For that, kinfs writes one commit to the log itself, and then the same blocks in place.
//!
//! A mount finds the log through the journal's inode as it is in place, and ext4 goes on using that
//! log after the replay. So a replay must never move the journal. Its own handover is therefore
//! committed to the *new* log, where nobody looks until the inode's sector has been written in place.
//!
//! | Handover | Before this write, a crash leaves the old state; after it, the new |
//! |---|---|
//! | The journal's | The journal's inode, in place |
//! | Any other | The log's superblock |

use super::donor::runs_of;
use super::shape::copy_out;
use super::Host;
use crate::engine::inode::Record;
use crate::engine::{Error, Inode, Result, Store, Volume};
use crate::ondisk::features::Feature;
use crate::ondisk::group::GroupDesc;
use crate::ondisk::inode::stored_dtime;
use crate::ondisk::journal::LoneCommit;
use crate::ondisk::superblock::Superblock;
use crate::ondisk::{Block, BlockRange, Flaw, Group, Ino, Structure};
use crate::runtime::{Boxed, Vec};

/// The journal's inode, and where its log lies.
pub(super) struct Log {
    pub(super) inode: Boxed<Inode>,
    pub(super) blocks: u32,
    pub(super) runs: Vec<BlockRange>,
}

impl Log {
    /// The volume has a journal.
    pub(super) fn of<S: Store>(volume: &Volume<S>) -> Result<Self> {
        let ino = (volume.superblock(Superblock::journal_ino)?).ok_or(Error::Unsupported)?;
        let inode = volume.load_boxed(ino)?;
        let blocks = (inode.record.size >> volume.geometry().block_bits()) as u32;
        let runs = runs_of(volume, &inode, blocks)?;
        Ok(Self {
            inode,
            blocks,
            runs,
        })
    }
}

/// Writes `block` past the journal, and leaves the cache nothing else for it.
pub(super) fn write_through<H: Host>(host: &H, block: Block, bytes: &[u8]) -> Result {
    host.write_block(block, bytes)?;
    host.volume().refresh_cached(block, bytes);
    Ok(())
}

/// The writes of one handover. It lives within [`Host::while_empty`].
///
/// A failed write stops the journal, which drops the commit from jbd2's own log. So the writes come
/// in an order in which no block ever has two owners.
pub(super) struct Handover<'a, H: Host> {
    host: &'a H,
    writes: Vec<(Block, Vec<u8>)>,
    /// Blocks that are to be found elsewhere from the handover on, and the first of those.
    moved: (BlockRange, Block),
}

impl<'a, H: Host> Handover<'a, H> {
    pub(super) fn new(host: &'a H) -> Self {
        Self {
            host,
            writes: Vec::new(),
            moved: Default::default(),
        }
    }

    /// Has the writes that are added for blocks of `old` go to their copies, which start at `new`.
    pub(super) fn redirect(&mut self, old: BlockRange, new: Block) {
        self.moved = (old, new);
    }

    /// Adds a write of `block`, in which `change` has had the bytes from `offset` on.
    fn edit(
        &mut self,
        structure: Structure,
        (mut block, offset): (Block, usize),
        change: impl FnOnce(&mut [u8]) -> core::result::Result<(), Flaw>,
    ) -> Result {
        let (volume, mut bytes) = (self.host.volume(), Vec::new());
        copy_out(volume, block, structure, &mut bytes)?;
        let (old, new) = self.moved;
        if old.contains(block) {
            block = new.plus(block.since(old.start));
        }
        if let Some((_, earlier)) = self.writes.iter().rfind(|write| write.0 == block) {
            bytes.copy_from_slice(earlier);
        }
        change(bytes.get_mut(offset..).unwrap_or_default())
            .map_err(|flaw| volume.damaged(structure, block, flaw))?;
        Ok(self.writes.push((block, bytes))?)
    }

    /// Adds a write of an inode, which keeps its link in the list of orphans.
    pub(super) fn store_inode(&mut self, ino: Ino, mut record: Record) -> Result {
        let (volume, geometry) = (self.host.volume(), self.host.volume().geometry());
        let block = volume.inode_block(ino).ok_or(Error::NotFound)?;
        let place = (block, geometry.inode_location(ino).1);
        self.edit(Structure::Inode, place, |slot| {
            record.dtime = stored_dtime(slot);
            record.encode(geometry, slot, ino)
        })
    }

    /// Adds a write of the descriptor of `group`.
    pub(super) fn update(&mut self, group: Group, change: impl FnOnce(&mut GroupDesc)) -> Result {
        let geometry = self.host.volume().geometry();
        let place = geometry.desc_location(group);
        self.edit(Structure::GroupDescriptor, place, |slot| {
            let mut fields = GroupDesc::decode(geometry, slot, group)?;
            change(&mut fields);
            fields.encode(geometry, slot, group)
        })
    }

    /// Carries it out through `log`, which is empty again afterwards.
    pub(super) fn carry_out(&self, log: &Log) -> Result {
        let (first, [empty, announcing]) = self.commit(log, &log.runs)?;
        self.or_stop(|| {
            self.write_in_place(first, &announcing)?;
            self.host.write_block(first, &empty)?;
            self.host.flush()
        })
    }

    /// Carries it out through `new`, which the first write makes the journal's in place of `log`.
    ///
    /// The commit stays there, for the caller to clear before any transaction starts.
    pub(super) fn carry_out_in(&self, log: &Log, new: &[BlockRange]) -> Result {
        let (first, [_, announcing]) = self.commit(log, new)?;
        self.or_stop(|| self.write_in_place(first, &announcing))
    }

    /// Writes the commit to `runs`. Returns where their superblock goes, and that of `log` as it is
    /// and as it leads to the commit.
    fn commit(&self, log: &Log, runs: &[BlockRange]) -> Result<(Block, [Vec<u8>; 2])> {
        let (host, volume, mut superblock) = (self.host, self.host.volume(), Vec::new());
        let damaged = |flaw| volume.damaged_inode(log.inode.ino, flaw);
        let place = |runs: &[BlockRange], index: u32| {
            let mut blocks = runs.iter().flat_map(|run| run.blocks());
            (blocks.nth(index as usize)).ok_or_else(|| damaged(Flaw::FileSize))
        };
        let present = place(&log.runs, 0)?;
        copy_out(volume, present, Structure::Journal, &mut superblock)?;
        let is_wide = volume.geometry().has(Feature::BIT64);
        let commit = LoneCommit::new(&superblock, is_wide).map_err(damaged)?;
        let mut announcing = Vec::new();
        announcing.extend_from_slice(&superblock)?;
        commit.announce(&mut announcing).map_err(damaged)?;

        let (mut bytes, mut next) = (Vec::filled(0, superblock.len())?, commit.start);
        let mut append = |bytes: &[u8]| {
            host.write_block(place(runs, next)?, bytes)?;
            next += 1;
            Result::Ok(())
        };
        let changes = self.writes.iter().map(|(block, bytes)| (*block, &**bytes));
        commit.describe(&mut bytes, changes).map_err(damaged)?;
        append(&bytes)?;
        for (_, contents) in self.writes.iter() {
            commit.copy(&mut bytes, contents);
            append(&bytes)?;
        }
        commit.end(&mut bytes);
        append(&bytes)?;
        // This also covers the copy of whatever is handed over.
        host.flush()?;
        Ok((place(runs, 0)?, [superblock, announcing]))
    }

    /// Writes the log's `superblock` to `first`, and then each block to its place.
    fn write_in_place(&self, first: Block, superblock: &[u8]) -> Result {
        self.host.write_block(first, superblock)?;
        self.host.flush()?;
        self.writes.iter().try_for_each(|(block, bytes)| {
            write_through(self.host, *block, bytes)?;
            self.host.flush()
        })
    }

    /// After a failure of `work`, nobody knows which state the disk has.
    fn or_stop(&self, work: impl FnOnce() -> Result) -> Result {
        work().inspect_err(|&error| self.host.volume().store().abort(error))
    }
}
