// SPDX-License-Identifier: GPL-2.0

//! Block maps, which are read and cut off but never grow.

use core::ops::{ControlFlow, Range};

use super::budget::{Budget, Side};
use super::path::Checked;
use super::splice::free_node;
use super::{clip, Item, Mapping, Visitor};
use crate::engine::alloc::blocks::Contents;
use crate::engine::buffer::{Editable, Metadata, Verifier};
use crate::engine::{Error, Inode, Result, Store, Transaction, Volume};
use crate::ondisk::blockmap::{Path, Pointers, Run, DIRECT, MAX_DEPTH};
use crate::ondisk::extent::Extent;
use crate::ondisk::inode::I_BLOCK_SIZE;
use crate::ondisk::{Block, BlockRange, FileBlock, Flaw, Geometry, Structure};

/// The size of a pointer.
const POINTER: usize = 4;

/// The most indirect blocks that one step frees. It takes fewer credits than a step in a tree.
const FREE_TABLES: u32 = 4;

#[derive(Clone, Copy)]
struct IndirectBlock;

impl Verifier for IndirectBlock {
    fn structure(&self) -> Structure {
        Structure::IndirectBlock
    }

    fn identity(&self) -> u32 {
        0
    }

    fn verify(&self, geometry: &Geometry, bytes: &[u8]) -> Checked {
        Pointers::new(bytes).verify(geometry)
    }
}

impl Editable for IndirectBlock {
    fn set_checksum(&self, _: &Geometry, _: &mut [u8]) {}
}

/// An array of pointers: the root, or an indirect block.
struct Table<S: Store> {
    /// `None` for the root.
    block: Option<Metadata<S, IndirectBlock>>,
    /// The first file block under it.
    first: u64,
    /// How many levels of tables lie under an indirect block.
    depth: u32,
    /// The logarithm of the pointers per block.
    fan_bits: u32,
}

impl<S: Store> Table<S> {
    fn root(geometry: &Geometry) -> Self {
        Self {
            block: None,
            first: 0,
            depth: 0,
            fan_bits: geometry.block_bits() - POINTER.ilog2(),
        }
    }

    fn len(&self) -> usize {
        match self.block {
            Some(_) => 1 << self.fan_bits,
            None => DIRECT + MAX_DEPTH,
        }
    }

    /// How many levels of tables lie under the pointer at `slot`.
    fn depth_under(&self, slot: usize) -> u32 {
        match self.block {
            Some(_) => self.depth,
            None => (slot + 1).saturating_sub(DIRECT) as u32,
        }
    }

    /// The file blocks under the pointer at `slot`.
    fn span(&self, slot: usize) -> Range<u64> {
        let width = |slot| 1u64 << (self.fan_bits * self.depth_under(slot));
        let start = match self.block {
            Some(_) => self.first + slot as u64 * width(slot),
            None => (0..slot).map(width).sum(),
        };
        start..start + width(slot)
    }

    fn view<T>(&self, inode: &Inode, read: impl FnOnce(Pointers<'_>) -> T) -> T {
        match &self.block {
            Some(block) => read(Pointers::new(&block.bytes())),
            None => read(Pointers::new(&inode.record.i_block)),
        }
    }

    /// Reads the table that the pointer at `slot` names, if any.
    fn child(&self, volume: &Volume<S>, inode: &Inode, slot: usize) -> Result<Option<Self>> {
        let Some(block) = self.view(inode, |pointers| pointers.get(slot)) else {
            return Ok(None);
        };
        self.check_owned(volume, inode, BlockRange::new(block, 1))?;
        Ok(Some(Self {
            block: Some(volume.read_for(inode.ino, block, IndirectBlock)?),
            first: self.span(slot).start,
            depth: self.depth_under(slot).saturating_sub(1),
            fan_bits: self.fan_bits,
        }))
    }

    /// The `len` data blocks from `start`, to which the pointer at `slot` is the first.
    fn extent(
        &self,
        volume: &Volume<S>,
        inode: &Inode,
        slot: usize,
        start: Block,
        len: u32,
    ) -> Result<Extent> {
        let logical = self.span(slot).start;
        if logical + u64::from(len) > FileBlock::END.0.into() {
            return Err(self.damaged(volume, inode, Flaw::FileSize));
        }
        self.check_owned(volume, inode, BlockRange::new(start, len.into()))?;
        Ok(Extent {
            logical: FileBlock(logical as u32),
            start,
            len,
            unwritten: false,
        })
    }

    fn clear(&self, tx: &Transaction<'_, S>, inode: &mut Inode, slots: Range<usize>) -> Result {
        let zero = |bytes: &mut [u8]| {
            let pointers = bytes.get_mut(slots.start * POINTER..slots.end * POINTER);
            pointers.unwrap_or_default().fill(0);
        };
        match &self.block {
            Some(block) => zero(&mut tx.edit(block)?),
            None => zero(&mut inode.record.i_block),
        }
        tx.note_change();
        Ok(())
    }

    fn check_owned(&self, volume: &Volume<S>, inode: &Inode, range: BlockRange) -> Result {
        let verdict = volume.check_owned_by(inode.ino, range);
        verdict.map_err(|flaw| self.damaged(volume, inode, flaw))
    }

    fn damaged(&self, volume: &Volume<S>, inode: &Inode, flaw: Flaw) -> Error {
        match &self.block {
            Some(block) => {
                volume.damaged_in(inode.ino, Structure::IndirectBlock, block.block(), flaw)
            }
            None => volume.damaged_inode(inode.ino, flaw),
        }
    }
}

pub(super) fn lookup<S: Store>(
    volume: &Volume<S>,
    inode: &Inode,
    block: FileBlock,
) -> Result<Mapping> {
    let hole = |len: u64| Mapping::Hole {
        len: len.min(FileBlock::END.since(block).into()) as u32,
    };
    let steps = Path::to(volume.geometry(), block).map(Path::steps);
    let mut table = Table::root(volume.geometry());
    for step in steps.into_iter().flatten() {
        if table.depth_under(step.slot) == 0 {
            let Run { start, len } = table.view(inode, |pointers| pointers.run(step.slot));
            return match start {
                Some(start) => {
                    (table.extent(volume, inode, step.slot, start, len)).map(Mapping::Mapped)
                }
                None => Ok(hole(len.into())),
            };
        }
        match table.child(volume, inode, step.slot)? {
            Some(child) => table = child,
            None => return Ok(hole(step.remaining)),
        }
    }
    Ok(hole(u64::MAX))
}

pub(super) fn pin_path<S: Store>(tx: &Transaction<'_, S>, inode: &Inode, at: FileBlock) -> Result {
    let steps = Path::to(tx.geometry(), at).map(Path::steps);
    let mut table = Table::root(tx.geometry());
    for step in steps.into_iter().flatten() {
        if table.depth_under(step.slot) == 0 {
            break;
        }
        let Some(child) = table.child(tx, inode, step.slot)? else {
            break;
        };
        child.block.iter().try_for_each(|block| tx.pin(block))?;
        table = child;
    }
    Ok(())
}

struct Walk<'a, 'f, S: Store> {
    volume: &'a Volume<S>,
    inode: &'a Inode,
    range: &'a Range<FileBlock>,
    visit: &'a mut Visitor<'f>,
    /// How many more blocks the map can own. Nothing else bounds one whose tables are shared.
    allowance: u64,
}

impl<S: Store> Walk<'_, '_, S> {
    fn show(&mut self, table: &Table<S>, item: Item, blocks: u32) -> Result<ControlFlow<()>> {
        self.allowance = (self.allowance.checked_sub(blocks.into()))
            .ok_or_else(|| table.damaged(self.volume, self.inode, Flaw::EntryCount))?;
        (self.visit)(item)
    }

    /// Recurses once for each level of the map.
    fn table(&mut self, table: &Table<S>) -> Result<ControlFlow<()>> {
        let (volume, inode) = (self.volume, self.inode);
        if let Some(block) = &table.block {
            if self.show(table, Item::Node(block.block()), 1)?.is_break() {
                return Ok(ControlFlow::Break(()));
            }
        }
        let mut next = 0;
        while next < table.len() {
            let (slot, span) = (next, table.span(next));
            next += 1;
            let flow = if span.start >= self.range.end.0.into() {
                ControlFlow::Break(())
            } else if span.end <= self.range.start.0.into() {
                continue;
            } else if table.depth_under(slot) > 0 {
                let Some(child) = table.child(volume, inode, slot)? else {
                    continue;
                };
                self.table(&child)?
            } else {
                let Run { start, len } = table.view(inode, |pointers| pointers.run(slot));
                next = next.max(slot + len as usize);
                let run = start.map(|start| table.extent(volume, inode, slot, start, len));
                let Some(extent) = run
                    .transpose()?
                    .and_then(|run| clip(run, self.range.clone()))
                else {
                    continue;
                };
                self.show(table, Item::Extent(extent), extent.len)?
            };
            if flow.is_break() {
                return Ok(flow);
            }
        }
        Ok(ControlFlow::Continue(()))
    }
}

pub(super) fn for_each<S: Store>(
    volume: &Volume<S>,
    inode: &Inode,
    range: &Range<FileBlock>,
    visit: &mut Visitor<'_>,
) -> Result {
    let mut walk = Walk {
        volume,
        inode,
        range,
        visit,
        allowance: volume.geometry().block_count(),
    };
    walk.table(&Table::root(volume.geometry())).map(drop)
}

/// One step of cutting a block map off.
struct Cut<'t, 'v, S: Store> {
    tx: &'t Transaction<'v, S>,
    from: FileBlock,
    contents: Contents,
    budget: Budget,
    tables_freed: u32,
}

impl<S: Store> Cut<'_, '_, S> {
    /// Frees what `table` maps from the cut on, and says whether it got through all of that.
    ///
    /// Recurses once for each level of the map.
    fn table(&mut self, inode: &mut Inode, table: &Table<S>) -> Result<bool> {
        let tx = self.tx;
        let mut end = table.len();
        while let Some((slot, block)) = table.view(inode, |pointers| last_before(pointers, end)) {
            if table.span(slot).end <= self.from.0.into() {
                break;
            }
            if self.tables_freed == FREE_TABLES {
                return Ok(false);
            }
            if table.depth_under(slot) == 0 {
                let len = table.view(inode, |pointers| run_up_to(pointers, slot, block));
                let start = Block(block.0 + 1 - u64::from(len));
                let run = table.extent(tx, inode, slot + 1 - len as usize, start, len)?;
                let part = clip(run, self.from..FileBlock::END)
                    .and_then(|doomed| self.budget.take(tx.geometry(), doomed, Side::Back));
                let Some(part) = part else {
                    return Ok(false);
                };
                end = slot + 1 - part.len as usize;
                table.clear(tx, inode, end..slot + 1)?;
                tx.free_blocks(inode, part.range(), self.contents)?;
            } else if let Some(child) = tx.attempt(|| table.child(tx, inode, slot))? {
                if !self.table(inode, &child)? || self.tables_freed == FREE_TABLES {
                    return Ok(false);
                }
                if child.view(inode, |pointers| {
                    last_before(pointers, child.len()).is_none()
                }) {
                    table.clear(tx, inode, slot..slot + 1)?;
                    free_node(tx, inode, block)?;
                    self.tables_freed += 1;
                }
                end = slot;
            }
        }
        Ok(true)
    }
}

/// The last pointer before `end` that is not a hole, and its slot.
fn last_before(pointers: Pointers<'_>, end: usize) -> Option<(usize, Block)> {
    (0..end)
        .rev()
        .find_map(|slot| Some((slot, pointers.get(slot)?)))
}

/// The length of the run that ends with `last`, at `slot`.
fn run_up_to(pointers: Pointers<'_>, slot: usize, last: Block) -> u32 {
    let continues = |&(slot, distance): &(usize, u64)| {
        pointers.get(slot).map(|block| block.plus(distance)) == Some(last)
    };
    (0..=slot).rev().zip(0..).take_while(continues).count() as u32
}

/// Takes one step towards freeing every block from `from` on, and says whether that is done.
pub(super) fn truncate<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    from: FileBlock,
    contents: Contents,
) -> Result<bool> {
    let mut cut = Cut {
        tx,
        from,
        contents,
        budget: Budget::new(contents),
        tables_freed: 0,
    };
    cut.table(inode, &Table::root(tx.geometry()))
}

/// A root that maps the indirect blocks of the map at `root`, and none of its data.
///
/// Each indirect pointer moves to a slot that is one level shallower, so that the lowest tables
/// take the place of data.
pub(in crate::engine) fn tables_only(root: &[u8; I_BLOCK_SIZE]) -> [u8; I_BLOCK_SIZE] {
    let mut raised = [0; I_BLOCK_SIZE];
    let slots = raised.iter_mut().skip((DIRECT - 1) * POINTER);
    for (to, from) in slots.zip(root.iter().skip(DIRECT * POINTER)) {
        *to = *from;
    }
    raised
}
