// SPDX-License-Identifier: GPL-2.0

//! A store in memory that turns an endless loop, or a deadlock between blocks, into a panic.
//!
//! `Image` would also panic on the use of a freed block. On a damaged volume the engine cannot
//! help that, and the kernel does not mind.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};

use kinfs_core::engine::buffer::WriteAccess;
use kinfs_core::engine::store::{Buffer, Commit, Handle};
use kinfs_core::engine::{Credits, Damage, Error, Result, Store};
use kinfs_core::ondisk::{Block, BlockRange};

use super::Mutant;

/// The calls that one operation may make: dozens for each block that a specimen has.
const FUEL: u32 = 200_000;

thread_local! {
    static HOLDS_A_BLOCK: Cell<bool> = const { Cell::new(false) };
}

#[derive(Clone)]
pub struct Page(Arc<PageState>);

struct PageState {
    block: Block,
    bytes: Mutex<Vec<u8>>,
    tag: AtomicU32,
    prefetched: AtomicBool,
}

pub struct Bytes<'a>(MutexGuard<'a, Vec<u8>>);

impl Buffer for Page {
    type Bytes<'a> = Bytes<'a>;
    type BytesMut<'a> = Bytes<'a>;

    fn block(&self) -> Block {
        self.0.block
    }

    fn bytes(&self) -> Bytes<'_> {
        assert!(!HOLDS_A_BLOCK.replace(true), "two blocks are held at once");
        Bytes(self.0.bytes.lock().unwrap())
    }

    fn bytes_mut(&self, _: WriteAccess) -> Bytes<'_> {
        self.bytes()
    }

    fn verified_tag(&self) -> u32 {
        self.0.tag.load(Relaxed)
    }

    fn set_verified_tag(&self, tag: u32) {
        self.0.tag.store(tag, Relaxed);
    }

    fn claim_prefetched(&self) -> bool {
        self.0.prefetched.swap(false, Relaxed)
    }
}

impl Deref for Bytes<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl DerefMut for Bytes<'_> {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}

impl Drop for Bytes<'_> {
    fn drop(&mut self) {
        HOLDS_A_BLOCK.set(false);
    }
}

#[derive(Clone)]
enum Slot {
    Absent,
    /// Read ahead. Nothing is copied until somebody asks.
    Coming,
    Cached(Page),
}

/// A mutant, and what has been changed on it since.
pub struct Memory<'a> {
    mutant: &'a Mutant<'a>,
    block_size: usize,
    slots: Mutex<Vec<Slot>>,
    fuel: AtomicU32,
    commits: AtomicU32,
    stopped: AtomicBool,
    damage: Mutex<Option<Damage>>,
}

impl<'a> Memory<'a> {
    pub fn new(mutant: &'a Mutant<'a>, block_size: usize) -> Self {
        let blocks = mutant.specimen.bytes.len() / block_size;
        Self {
            mutant,
            block_size,
            slots: Mutex::new(vec![Slot::Absent; blocks]),
            fuel: FUEL.into(),
            commits: 0.into(),
            stopped: false.into(),
            damage: None.into(),
        }
    }

    /// Starts a new operation.
    pub fn refuel(&self) {
        self.fuel.store(FUEL, Relaxed);
    }

    pub fn first_damage(&self) -> Option<Damage> {
        *self.damage.lock().unwrap()
    }

    /// The blocks that may have changed.
    pub fn cached_blocks(&self) -> BTreeMap<Block, Vec<u8>> {
        let slots = self.slots.lock().unwrap();
        let pages = slots.iter().filter_map(|slot| match slot {
            Slot::Cached(page) => Some((page.block(), page.bytes().to_vec())),
            _ => None,
        });
        pages.collect()
    }

    fn slots(&self) -> MutexGuard<'_, Vec<Slot>> {
        assert!(!HOLDS_A_BLOCK.get(), "the store is called under a block");
        assert!(self.fuel.fetch_sub(1, Relaxed) > 0, "an endless loop");
        self.slots.lock().unwrap()
    }

    fn check_running(&self) -> Result {
        drop(self.slots());
        match self.stopped.load(Relaxed) {
            true => Err(Error::ReadOnly),
            false => Ok(()),
        }
    }
}

impl Store for Memory<'_> {
    type Buffer = Page;
    type Handle<'a>
        = &'a Self
    where
        Self: 'a;

    fn read(&self, block: Block) -> Result<Page> {
        let mut slots = self.slots();
        let slot = slots.get_mut(block.0 as usize);
        let slot = slot.unwrap_or_else(|| panic!("block {block} is outside the volume"));
        if let Slot::Cached(page) = slot {
            return Ok(page.clone());
        }
        let start = block.0 as usize * self.block_size;
        let page = Page(Arc::new(PageState {
            block,
            bytes: self.mutant.read(start..start + self.block_size).into(),
            tag: 0.into(),
            prefetched: matches!(slot, Slot::Coming).into(),
        }));
        *slot = Slot::Cached(page.clone());
        Ok(page)
    }

    fn cached(&self, block: Block) -> Option<Page> {
        self.is_cached(block).then(|| self.read(block).unwrap())
    }

    fn is_cached(&self, block: Block) -> bool {
        !matches!(
            self.slots().get(block.0 as usize),
            None | Some(Slot::Absent)
        )
    }

    fn prefetch(&self, range: BlockRange) -> Option<u64> {
        let mut slots = self.slots();
        let wanted = slots.iter_mut().skip(range.start.0 as usize);
        let absent = (wanted.take(range.len as usize)).filter(|slot| matches!(slot, Slot::Absent));
        Some(
            absent
                .map(|slot| *slot = Slot::Coming)
                .fold(0, |n, ()| n + 1),
        )
    }

    fn write_now(&self, _: &Page) -> Result {
        Ok(())
    }

    fn begin(&self, _: Credits) -> Result<&Self> {
        self.check_running().map(|()| self)
    }

    fn is_committed(&self, commit: Commit) -> bool {
        commit.0 < self.commits.load(Relaxed)
    }

    fn commit_all(&self) -> Result {
        self.commits.fetch_add(1, Relaxed);
        self.check_running()
    }

    fn abort(&self, _: Error) {
        self.stopped.store(true, Relaxed);
    }

    fn report(&self, damage: Damage) {
        self.damage.lock().unwrap().get_or_insert(damage);
    }

    fn may_use_reserve(&self) -> bool {
        true
    }

    fn cpu(&self) -> u32 {
        0
    }
}

impl Handle for &Memory<'_> {
    type Buffer = Page;

    fn commit(&self) -> Commit {
        Commit(self.commits.load(Relaxed))
    }

    fn get_write_access(&self, _: &Page) -> Result {
        self.check_running()
    }

    fn get_create_access(&self, block: Block) -> Result<Page> {
        self.check_running()?;
        let page = self.read(block)?;
        page.bytes().fill(0);
        page.set_verified_tag(0);
        Ok(page)
    }

    fn dirty(&self, _: &Page) {}

    fn revoke(&self, _: Block) -> Result {
        self.check_running()
    }

    fn finish(self) -> Result {
        self.check_running()
    }
}
