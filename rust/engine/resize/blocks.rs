// SPDX-License-Identifier: GPL-2.0

//! One pass over the inodes, which moves whatever they have in the tail.
//!
//! One transaction allocates a run, fills it, maps it and frees the old one. So a crash shows the
//! same contents in either place, and leaves no block without an owner.

use core::ops::ControlFlow;

use super::obstacles::is_like_a_file;
use super::shape::{copy_out, overwrite};
use super::{limits, Found, Host, Obstacle, Refusal, Step, Tail};
use crate::engine::alloc::blocks::{AllocationRequest, Contents, GROUP_CREDITS};
use crate::engine::inode::STORE_CREDITS;
use crate::engine::map::{self, Extent, Item, Mapping};
use crate::engine::volume::counters::Claim;
use crate::engine::xattr::{self, BlockCopy};
use crate::engine::{Credits, Inode, OpenVolume, Result, Store, Transaction};
use crate::ondisk::inode::FileType;
use crate::ondisk::{Block, BlockRange, FileBlock, Ino, Structure};
use crate::runtime::Vec;

/// The most shared xattr blocks whose copies are remembered. A sharer of another gets its own.
const MOST_SHARED: usize = 1 << 14;

struct Pass<'a, H: Host> {
    host: &'a H,
    volume: &'a OpenVolume<H::Store>,
    tail: BlockRange,
    /// For some xattr blocks of the tail, in order, an inode that has left it for a copy.
    shared: Vec<(Block, H::Inode)>,
}

#[inline(never)]
pub(super) fn run<H: Host>(host: &H, tail: &Tail) -> Step<H> {
    let (volume, geometry) = (host.volume(), host.volume().geometry());
    let mut pass = Pass {
        host,
        volume,
        tail: tail.blocks,
        shared: Vec::new(),
    };
    for group in geometry.groups() {
        let inos = volume.allocated_in(group)?;
        for &ino in inos.iter().filter(|&&ino| is_like_a_file(geometry, ino)) {
            host.pause()?;
            if let Some(inode) = pass.find_concerned(ino)? {
                pass.move_attributes(&inode)?;
                pass.move_mapped(&inode)?;
            }
        }
    }
    Ok(())
}

impl<H: Host> Pass<'_, H> {
    /// Returns the inode `ino` if it has a block in the tail.
    ///
    /// One that is being made has none, which matters, since its maker has a copy of its own.
    #[inline(never)]
    fn find_concerned(&self, ino: Ino) -> Step<H, Option<H::Inode>> {
        let is_concerned = |inode: &Inode| match self.has_attributes(inode) {
            true => Ok(true),
            false => self.maps_tail(inode),
        };
        Ok(match self.host.find(ino)? {
            Found::Cached(inode) => self.host.read(&inode, is_concerned)?.then_some(inode),
            Found::Absent(claim) => match self.volume.load_named_inode(ino)? {
                Some(inode) if is_concerned(&inode)? => Some(self.host.load(claim)?),
                _ => None,
            },
        })
    }

    fn has_attributes(&self, inode: &Inode) -> bool {
        (inode.record.xattr_block).is_some_and(|block| self.tail.contains(block))
    }

    /// The first thing in the mapping of `inode`, from `at` on, that `pick` has an answer for.
    fn first<T>(
        &self,
        inode: &Inode,
        at: FileBlock,
        pick: impl Fn(Item) -> Option<T>,
    ) -> Result<Option<T>> {
        let mut found = None;
        map::for_each(self.volume, inode, at..FileBlock::END, |item| {
            found = pick(item);
            Ok(match found {
                Some(_) => ControlFlow::Break(()),
                None => ControlFlow::Continue(()),
            })
        })?;
        Ok(found)
    }

    fn maps_tail(&self, inode: &Inode) -> Result<bool> {
        let found = self.first(inode, FileBlock(0), |item| match item {
            Item::Extent(extent) => self.tail.overlaps(extent.range()).then_some(()),
            Item::Node(block) => self.tail.contains(block).then_some(()),
        });
        Ok(found?.is_some())
    }

    /// The part of `extent` that lies in the tail.
    fn in_tail(&self, extent: Extent) -> Option<Extent> {
        let part = self.tail.intersect(extent.range())?;
        Some(Extent {
            logical: extent.logical.plus(part.start.since(extent.start) as u32),
            start: part.start,
            len: part.len as u32,
            ..extent
        })
    }

    /// Runs `work` while the volume is kept writable, with `inode` locked.
    fn locked<T>(&self, inode: &H::Inode, work: impl FnOnce() -> Step<H, T>) -> Step<H, T> {
        let _writable = self.host.keep_writable()?;
        let _locked = self.host.lock(inode);
        let ino = self.host.read(inode, |inode| inode.ino);
        if self.host.pinned(ino).is_some() {
            return Err(Refusal {
                ino: Some(ino),
                ..limits::no_change(self.volume, Obstacle::InUse)
            }
            .into());
        }
        work()
    }

    /// Runs `work` on `inode` in a transaction, and stores it.
    fn change<T>(
        &self,
        inode: &H::Inode,
        credits: Credits,
        mut work: impl FnMut(&Transaction<'_, H::Store>, &mut Inode) -> Result<T>,
    ) -> Result<T> {
        self.volume
            .transact_with_retry(credits + STORE_CREDITS, |tx| {
                self.host.write(inode, |inode| {
                    tx.pin_inode(inode)?;
                    let value = work(tx, inode)?;
                    tx.store_inode(inode).map(|()| value)
                })
            })
    }

    #[inline(never)]
    fn move_attributes(&mut self, inode: &H::Inode) -> Step<H> {
        let (host, volume) = (self.host, self.volume);
        if !host.read(inode, |inode| self.has_attributes(inode)) {
            return Ok(());
        }
        let position = |block| self.shared.binary_search_by_key(&block, |known| known.0);
        let moved = self.locked(inode, || {
            let copy = host.read(inode, |inode| BlockCopy::of(volume, inode))?;
            let Some(copy) = copy.filter(|copy| self.tail.contains(copy.block)) else {
                return Ok(None);
            };
            let peer = position(copy.block)
                .ok()
                .and_then(|index| self.shared.get(index));
            volume.transact_with_retry(xattr::MOVE_CREDITS + STORE_CREDITS, |tx| {
                let shared = peer.map(|(_, peer)| host.read(peer, |peer| copy.share(tx, peer)));
                let shared = shared.transpose()?.flatten();
                host.write(inode, |inode| {
                    tx.pin_inode(inode)?;
                    copy.give(tx, inode, shared)?;
                    tx.store_inode(inode)
                })
            })?;
            Ok(Some((copy.block, copy.is_shared())))
        })?;
        let Some((block, is_shared)) = moved else {
            return Ok(());
        };
        let known = position(block);
        let (Ok(index) | Err(index)) = known;
        if known.is_ok() {
            self.shared.remove(index);
        }
        if !is_shared {
            host.advance(1);
        } else if self.shared.len() < MOST_SHARED {
            self.shared.insert(index, (block, inode.clone()))?;
        }
        Ok(())
    }

    fn move_mapped(&self, inode: &H::Inode) -> Step<H> {
        let host = self.host;
        if !host.read(inode, Inode::has_extents) {
            if !host.read(inode, |inode| self.maps_tail(inode))? {
                return Ok(());
            }
            self.locked(inode, || host.convert(inode))?;
        }
        // The lock is given up between steps, so that others wait for one step at most.
        let mut next = Some(FileBlock(0));
        while let Some(at) = next {
            next = self.locked(inode, || self.move_next_run(inode, at))?;
        }
        let is_in_tail =
            |item| matches!(item, Item::Node(block) if self.tail.contains(block)).then_some(());
        if host
            .read(inode, |inode| self.first(inode, FileBlock(0), is_in_tail))?
            .is_none()
        {
            return Ok(());
        }
        let mut at = FileBlock(0);
        while at < FileBlock::END {
            let step = |tx: &Transaction<'_, H::Store>, inode: &mut _| {
                map::move_node(tx, inode, at, self.tail)
            };
            match self.locked(inode, || {
                Ok(self.change(inode, map::MOVE_NODE_CREDITS, step)?)
            })? {
                Some(end) => at = end.max(at.plus(1)),
                None => host.advance(1),
            }
        }
        Ok(())
    }

    /// Moves some of the first blocks in the tail from `at` on, and returns where to go on.
    #[inline(never)]
    fn move_next_run(&self, inode: &H::Inode, at: FileBlock) -> Step<H, Option<FileBlock>> {
        let host = self.host;
        let (found, file_type) = host.read(inode, |inode| {
            let found = self.first(inode, at, |item| match item {
                Item::Extent(extent) => self.in_tail(extent),
                Item::Node(_) => None,
            });
            (found, inode.record.file_type())
        });
        let Some(Extent {
            logical: at, len, ..
        }) = found?
        else {
            return Ok(None);
        };
        let credits = map::step_credits(self.volume) + GROUP_CREDITS.times(2);
        let mut moved = 1;
        if file_type == Some(FileType::Regular) {
            let most = len.min(host.most_copied());
            let mut copied = Ok(());
            host.while_still(inode, at..at.plus(most), || {
                let step = |tx: &Transaction<'_, H::Store>, inode: &mut _| {
                    self.move_data(tx, inode, at, most)
                };
                let new;
                (new, copied) = self.change(inode, credits, step)?;
                moved = (new.len as u32).max(1);
                Ok(new)
            })?;
            copied?;
        } else {
            let credits = credits + Credits::blocks(1) + Credits::revokes(2);
            self.change(inode, credits, |tx, inode| {
                self.move_metadata(tx, inode, at)
            })?;
        }
        host.advance(moved.into());
        Ok(Some(at.plus(moved)))
    }

    /// What `inode` has in the tail from `at` on, and the block that would continue what precedes it.
    fn look_at(&self, inode: &Inode, at: FileBlock) -> Result<Option<(Extent, Option<Block>)>> {
        let mapped = |at| {
            map::lookup(self.volume, inode, at).map(|mapping| match mapping {
                Mapping::Mapped(extent) => Some(extent),
                Mapping::Hole { .. } => None,
            })
        };
        let before =
            at.0.checked_sub(1)
                .map_or(Ok(None), |before| mapped(FileBlock(before)))?;
        let old = mapped(at)?.filter(|old| self.tail.contains(old.start));
        Ok(old.map(|old| (old, before.map(|before| before.start.plus(1)))))
    }

    /// Moves up to `most` blocks of a file, and returns the blocks that it has written to.
    ///
    /// A copy that fails is undone, and its error kept apart, so that it does not stop the journal.
    fn move_data(
        &self,
        tx: &Transaction<'_, H::Store>,
        inode: &mut Inode,
        at: FileBlock,
        most: u32,
    ) -> Result<(BlockRange, Result)> {
        let Some((old, goal)) = self.look_at(inode, at)? else {
            return Ok((BlockRange::default(), Ok(())));
        };
        let geometry = tx.geometry();
        let in_group = geometry
            .group_range(geometry.group_of(old.start))
            .end()
            .since(old.start);
        let need = tx.reserve(
            inode,
            old.len.min(most).min(in_group as u32),
            Claim::Ordinary,
        )?;
        let request = AllocationRequest {
            need,
            want: old.len,
            shared: 0,
            goal,
            prealloc: inode.prealloc,
            logical: None,
        };
        let allocation = tx.allocate_data(inode, request);
        let used = allocation.map_or(0, |allocation| allocation.blocks.len);
        tx.unreserve(inode, u64::from(need) - used);
        let allocation = allocation?;
        inode.prealloc = allocation.prealloc;

        let (source, new) = (
            BlockRange::new(old.start, allocation.blocks.len),
            allocation.blocks,
        );
        let copied = match old.unwritten {
            true => Ok(()),
            false => self.host.copy(source, new.start),
        };
        match copied {
            Ok(()) => switch(tx, inode, old, new, Contents::Data)?,
            Err(_) => tx.free_blocks(inode, new, Contents::Data)?,
        }
        Ok((new, copied))
    }

    /// Moves one block of a directory or a symbolic link. No checksum in it depends on its place.
    fn move_metadata(
        &self,
        tx: &Transaction<'_, H::Store>,
        inode: &mut Inode,
        at: FileBlock,
    ) -> Result {
        let Some((old, goal)) = self.look_at(inode, at)? else {
            return Ok(());
        };
        let structure = match inode.record.is_dir() {
            true => Structure::DirectoryBlock,
            false => Structure::SymlinkBlock,
        };
        let mut contents = Vec::new();
        copy_out(tx, old.start, structure, &mut contents)?;
        let new = tx.allocate_metadata(inode, goal, Claim::Ordinary)?;
        overwrite(tx, new, structure, |bytes| bytes.copy_from_slice(&contents))?;
        switch(tx, inode, old, BlockRange::new(new, 1), Contents::Metadata)
    }
}

/// Maps the start of `old` to the blocks `new` and frees what it had, or else frees `new`.
fn switch<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    old: Extent,
    new: BlockRange,
    held: Contents,
) -> Result {
    let moved = Extent {
        start: new.start,
        len: new.len as u32,
        ..old
    };
    match map::replace(tx, inode, moved) {
        Ok(()) => tx.free_blocks(inode, BlockRange::new(old.start, new.len), held),
        Err(error) if error.is_failure() => Err(error),
        Err(refusal) => tx.free_blocks(inode, new, held).and(Err(refusal)),
    }
}
