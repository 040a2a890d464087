// SPDX-License-Identifier: GPL-2.0

//! Turning a block map into an extent tree. The file's own blocks stay where they are.
//!
//! The tree is built beside the map, and takes its place in one transaction. For a small map that
//! is the only one. For a large map, a temporary orphan called the ledger owns as its *data*
//! whatever metadata the file does not: the new nodes before the switch, and the old indirect
//! blocks after it. Any driver that deletes the orphan after a crash thus frees exactly those. It has
//! the file's owners, whose quotas count it meanwhile.

use core::ops::{ControlFlow, Range};

use super::delete;
use crate::engine::alloc::blocks::Contents;
use crate::engine::inode::{Record, STORE_CREDITS};
use crate::engine::map::blockmap::tables_only;
use crate::engine::map::budget::{group_credits, step_credits, PATH_NODES};
use crate::engine::map::path::Path;
use crate::engine::map::remove::remove_as;
use crate::engine::map::splice::{free_node, ROOT_ENTRIES};
use crate::engine::map::{for_each, insert, Extent, Item};
use crate::engine::{orphans, Credits, Error, Inode, Result, Store, Transaction, Volume};
use crate::ondisk::extent::{capacity_of, empty_root};
use crate::ondisk::features::Feature;
use crate::ondisk::inode::{flags, FileType, Timestamp};
use crate::ondisk::{Block, FileBlock};
use crate::runtime::{boxed, Boxed, Vec};

const ALL: Range<FileBlock> = FileBlock(0)..FileBlock::END;

/// The most indirect blocks in a map that is converted in one transaction.
const SMALL_TABLES: u32 = 8;

/// The most extents that one step copies when there is a ledger.
const STEP_EXTENTS: u32 = 1024;

/// The most nodes in the ledger's own tree, all of which the switch frees.
///
/// They list over 5,000 separate runs of new nodes at the smallest block size.
const LEDGER_NODES: u32 = 64;

/// The conversion of one inode from a block map to extents.
///
/// Nothing else may change the inode's mapping until [`Conversion::step`] has returned true or an
/// error, and the caller keeps calling it until then. Readers may use the inode between steps.
pub struct Conversion {
    /// The number of indirect blocks.
    tables: u64,
    is_small: bool,
    /// An inode that is never stored, with the file's identity and the tree so far.
    shadow: Boxed<Inode>,
    /// The nodes on the way to the end of the tree, which is where new ones appear.
    edge: [Option<Block>; PATH_NODES as usize],
    /// Where the next step starts copying.
    next: FileBlock,
    ledger: Boxed<Inode>,
    /// How many nodes the ledger lists.
    listed: u32,
    stage: Stage,
}

#[derive(Clone, Copy)]
enum Stage {
    Start,
    Copy,
    Switch,
    /// Deleting the ledger, before this is reported.
    Release(Result),
    Done,
}

impl Conversion {
    /// Reads and checks the whole map of `inode`. If it has extents, there will be nothing to do.
    #[inline(never)]
    pub fn new<S: Store>(volume: &Volume<S>, inode: &Inode) -> Result<Self> {
        if !volume.geometry().has(Feature::EXTENTS) || !inode.record.maps_blocks() {
            return Err(Error::Unsupported);
        }
        let (mut tables, mut runs) = (0, 0);
        if !inode.has_extents() {
            for_each(volume, inode, ALL, |item| {
                match item {
                    Item::Node(_) => tables += 1,
                    Item::Extent(_) => runs += 1,
                }
                Ok(ControlFlow::Continue(()))
            })?;
        }
        let in_one_level = ROOT_ENTRIES * capacity_of(volume.geometry().block_size());
        Ok(Self {
            tables,
            is_small: tables <= SMALL_TABLES.into() && runs <= in_one_level,
            shadow: boxed(Inode::default())?,
            edge: Default::default(),
            next: FileBlock(0),
            ledger: boxed(Inode::default())?,
            listed: 0,
            stage: match inode.has_extents() {
                true => Stage::Done,
                false => Stage::Start,
            },
        })
    }

    /// Journal credits for the next step.
    ///
    /// A small map takes its new leaves, and frees its indirect blocks or, after a refusal, those
    /// leaves. A large one first takes an inode and an orphan entry for the ledger; each copy
    /// changes two trees; the switch frees the ledger's nodes; and the rest is a deletion.
    pub fn credits<S: Store>(&self, volume: &Volume<S>) -> Credits {
        let freeing = |nodes| group_credits(volume.geometry(), nodes) + Credits::revokes(nodes);
        let own = match self.stage {
            Stage::Start if self.is_small => {
                let leaves = ROOT_ENTRIES as u32;
                Credits::blocks(leaves) + freeing(leaves + SMALL_TABLES)
            }
            Stage::Start => volume.inode_credits() + orphans::CREDITS,
            Stage::Copy => step_credits(volume).times(2),
            Stage::Switch => freeing(self.ledger_nodes(volume)) + STORE_CREDITS,
            Stage::Release(_) => delete::credits(volume),
            Stage::Done => Credits::default(),
        };
        own + STORE_CREDITS
    }

    /// Takes one step, stores what it changes, and says whether the conversion is complete.
    ///
    /// After a refusal the inode is as it was, and a further step starts afresh.
    pub fn step<S: Store>(
        &mut self,
        tx: &Transaction<'_, S>,
        inode: &mut Inode,
        now: Timestamp,
    ) -> Result<bool> {
        tx.pin_inode(inode)?;
        if !matches!(self.stage, Stage::Start | Stage::Done) {
            tx.pin_inode(&self.ledger)?;
        }
        self.stage = match self.stage {
            Stage::Start => self.start(tx, inode, now)?,
            Stage::Copy => {
                let stage = match self.copy(tx, inode) {
                    Ok(true) => Stage::Switch,
                    Ok(false) => Stage::Copy,
                    Err(error) if error.is_failure() => return Err(error),
                    Err(refusal) => Stage::Release(Err(refusal)),
                };
                tx.store_inode(&mut self.ledger)?;
                stage
            }
            Stage::Switch => {
                self.hand_tables_to_ledger(tx, inode)?;
                self.install(tx, inode)?;
                Stage::Release(Ok(()))
            }
            Stage::Release(outcome) => {
                if !self.release(tx, now)? {
                    return Ok(false);
                }
                self.stage = Stage::Start;
                outcome.map(|()| Stage::Done)?
            }
            Stage::Done => Stage::Done,
        };
        Ok(matches!(self.stage, Stage::Done))
    }

    #[inline(never)]
    fn start<S: Store>(
        &mut self,
        tx: &Transaction<'_, S>,
        inode: &mut Inode,
        now: Timestamp,
    ) -> Result<Stage> {
        let geometry = tx.geometry();
        let mode = FileType::Regular.mode_bits();
        let empty = Record {
            flags: flags::EXTENTS,
            i_block: empty_root(),
            uid: inode.record.uid,
            gid: inode.record.gid,
            projid: inode.record.projid,
            ..Record::new(geometry, mode, inode.record.generation, now)
        };
        self.shadow = Inode::boxed(geometry, inode.ino, empty.clone())?;
        (self.edge, self.next, self.listed) = Default::default();
        if self.is_small {
            return self.convert_at_once(tx, inode).map(|()| Stage::Done);
        }
        let ino = tx.allocate_inode(&mut self.shadow, None, false)?;
        self.ledger = Inode::boxed(geometry, ino, empty)?;
        self.ledger.set_exempt(inode.is_exempt());
        tx.store_new_inode(&mut self.ledger)?;
        orphans::add(tx, &mut self.ledger)?;
        tx.store_inode(&mut self.ledger)?;
        Ok(Stage::Copy)
    }

    fn convert_at_once<S: Store>(&mut self, tx: &Transaction<'_, S>, inode: &mut Inode) -> Result {
        let copied = for_each(tx, inode, ALL, |item| {
            if let Item::Extent(extent) = item {
                insert(tx, &mut self.shadow, extent)?;
            }
            Ok(ControlFlow::Continue(()))
        });
        if copied.is_err_and(|error| !error.is_failure()) {
            free_nodes(tx, &mut self.shadow)?;
        }
        copied?;
        free_nodes(tx, inode)?;
        self.install(tx, inode)
    }

    /// Copies extents until the tree needs a node, and says whether all are copied.
    fn copy<S: Store>(&mut self, tx: &Transaction<'_, S>, inode: &Inode) -> Result<bool> {
        let sectors = self.shadow.record.sectors;
        let (mut copied, mut paused) = (0, false);
        for_each(tx, inode, self.next..FileBlock::END, |item| {
            if let Item::Extent(extent) = item {
                insert(tx, &mut self.shadow, extent)?;
                self.next = extent.end();
                copied += 1;
                paused = copied == STEP_EXTENTS || self.shadow.record.sectors != sectors;
            }
            Ok(match paused {
                true => ControlFlow::Break(()),
                false => ControlFlow::Continue(()),
            })
        })?;
        self.list_new_nodes(tx)?;
        match self.ledger_nodes(tx) <= LEDGER_NODES {
            true => Ok(!paused),
            false => Err(Error::TooBig),
        }
    }

    /// Enters the nodes that the tree has gained in the ledger, or else frees them.
    fn list_new_nodes<S: Store>(&mut self, tx: &Transaction<'_, S>) -> Result {
        let path = Path::boxed(tx, &self.shadow, FileBlock::END)?;
        let mut outcome = Ok(());
        for (level, known) in path.levels().zip(&mut self.edge) {
            let Some(start) = level.block().filter(|&block| *known != Some(block)) else {
                continue;
            };
            *known = Some(start);
            let entry = Extent {
                logical: FileBlock(self.listed),
                start,
                len: 1,
                unwritten: true,
            };
            outcome = outcome.and_then(|()| insert(tx, &mut self.ledger, entry));
            match outcome {
                Ok(()) => {
                    self.ledger.charge(tx.geometry(), 1);
                    self.listed += 1;
                }
                Err(error) if error.is_failure() => break,
                Err(_) => free_node(tx, &mut self.shadow, start)?,
            }
        }
        outcome
    }

    fn ledger_nodes<S: Store>(&self, volume: &Volume<S>) -> u32 {
        let blocks = self.ledger.record.sectors >> (volume.geometry().block_bits() - 9);
        blocks.saturating_sub(self.listed.into()) as u32
    }

    fn hand_tables_to_ledger<S: Store>(
        &mut self,
        tx: &Transaction<'_, S>,
        inode: &mut Inode,
    ) -> Result {
        let ledger = &mut self.ledger;
        free_nodes(tx, ledger)?;
        ledger.record.i_block = tables_only(&inode.record.i_block);
        ledger.record.flags &= !flags::EXTENTS;
        ledger.record.sectors = 0;
        ledger.charge(tx.geometry(), self.tables);
        inode.refund(tx.geometry(), self.tables);
        tx.store_inode(ledger)
    }

    /// Gives `inode` the new tree.
    #[inline(never)]
    fn install<S: Store>(&self, tx: &Transaction<'_, S>, inode: &mut Inode) -> Result {
        let (record, shadow) = (&mut inode.record, &self.shadow.record);
        record.i_block = shadow.i_block;
        record.flags |= flags::EXTENTS;
        record.sectors = record.sectors.saturating_add(shadow.sectors);
        tx.store_inode(inode)
    }

    /// Takes one step of deleting the ledger, and says whether it is gone.
    #[inline(never)]
    fn release<S: Store>(&mut self, tx: &Transaction<'_, S>, now: Timestamp) -> Result<bool> {
        // The journal may hold these blocks. After a crash it is empty, and no revoke is needed.
        if remove_as(tx, &mut self.ledger, ALL, Contents::Metadata)? {
            return delete::step(tx, &mut self.ledger, now.seconds);
        }
        tx.store_inode(&mut self.ledger).map(|()| false)
    }
}

/// Frees the few nodes of a mapping that is about to be dropped, and nothing under them.
fn free_nodes<S: Store>(tx: &Transaction<'_, S>, owner: &mut Inode) -> Result {
    let mut nodes = Vec::new();
    for_each(tx, owner, ALL, |item| {
        if let Item::Node(block) = item {
            nodes.push(block)?;
        }
        Ok(ControlFlow::Continue(()))
    })?;
    (nodes.iter()).try_for_each(|&block| free_node(tx, owner, block))
}
