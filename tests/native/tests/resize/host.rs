// SPDX-License-Identifier: GPL-2.0

//! The inodes in memory, as a resize sees them.
//!
//! Unless it is open, every use loads the inode afresh, so a change that is not stored is noticed.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::{Rc, Weak};

use kinfs_core::engine::file::convert::Conversion;
use kinfs_core::engine::resize::{Found, Host, Stage, Step, Stop};
use kinfs_core::engine::{dir, Inode, OpenVolume, Result, Store};
use kinfs_core::image::Image;
use kinfs_core::ondisk::{Block, BlockRange, FileBlock, Ino};

use crate::support::{journal_runs, NOW};

/// Why [`Bench::on_turn`] has stopped a resize.
#[derive(Debug, PartialEq)]
pub struct Killed;

type Hook<'a> = Box<dyn FnMut(&OpenVolume<Image>) -> bool + 'a>;

/// An inode in memory.
pub struct InCore {
    pub ino: Cell<Ino>,
    /// What is kept of it while it is open.
    pub open: RefCell<Option<Inode>>,
    pub is_swap_file: Cell<bool>,
}

type Held = Rc<InCore>;

pub struct Bench<'a> {
    volume: &'a OpenVolume<Image>,
    device_blocks: u64,
    pub credits: u32,
    pub names: usize,
    /// Runs before each turn, as another task might, and says whether to go on.
    pub on_turn: RefCell<Hook<'a>>,
    /// Runs before each write past the journal, and can fail it.
    pub on_write: RefCell<Box<dyn FnMut() -> Result + 'a>>,
    /// What was to do and what was done, for each stage.
    pub progress: RefCell<Vec<(Stage, u64, u64)>>,
    pub copied: Cell<u64>,
    /// By the numbers that they show.
    held: RefCell<BTreeMap<Ino, Weak<InCore>>>,
}

impl<'a> Bench<'a> {
    pub fn new(volume: &'a OpenVolume<Image>, device_blocks: u64) -> Self {
        Self {
            volume,
            device_blocks,
            credits: 2000,
            names: 1 << 17,
            on_turn: RefCell::new(Box::new(|_| true)),
            on_write: RefCell::new(Box::new(|| Ok(()))),
            progress: RefCell::default(),
            copied: Cell::new(0),
            held: RefCell::default(),
        }
    }

    fn cached(&self, ino: Ino) -> Option<Held> {
        let shown = self.volume.aliases().shown(ino);
        self.held.borrow().get(&shown)?.upgrade()
    }

    /// Holds an inode as a program would.
    pub fn open(&self, ino: Ino) -> Held {
        let inode = self.get(ino).unwrap();
        inode.open.replace(self.volume.load_inode(ino).ok());
        inode
    }
}

impl Host for Bench<'_> {
    type Store = Image;
    type Error = Killed;
    type Inode = Held;
    type Claim = Ino;

    fn volume(&self) -> &OpenVolume<Image> {
        self.volume
    }

    fn device_blocks(&self) -> u64 {
        self.device_blocks
    }

    fn most_credits(&self) -> u32 {
        self.credits
    }

    fn most_names(&self) -> usize {
        self.names
    }

    fn now(&self) -> i64 {
        NOW.seconds
    }

    fn while_empty(&self, work: impl FnOnce() -> Result) -> Step<Self> {
        Ok(self.volume.store().checkpoint().and_then(|()| work())?)
    }

    fn move_log(&self, runs: &[BlockRange], work: impl FnOnce() -> Result) -> Step<Self> {
        let mut superblock = vec![0; self.volume.geometry().block_size()];
        let old = journal_runs(self.volume)[0].start;
        self.volume.store().read_data(old, &mut superblock)?;
        self.while_empty(work)?;
        let written = self.write_block(runs[0].start, &superblock);
        Ok(written.inspect_err(|&error| self.volume.store().abort(error))?)
    }

    fn write_block(&self, block: Block, bytes: &[u8]) -> Result {
        self.on_write.borrow_mut()()?;
        self.volume.store().write_data(block, bytes)
    }

    fn zero(&self, blocks: BlockRange) -> Result {
        let len = blocks.len as usize * self.volume.geometry().block_size();
        self.write_block(blocks.start, &vec![0; len])
    }

    fn flush(&self) -> Result {
        Ok(())
    }

    /// An image's commit is written whole, so there is no order to keep.
    fn write_early(&self, _: Block) -> Result {
        Ok(())
    }

    fn pause(&self) -> Step<Self> {
        Ok(())
    }

    fn wait(&self) -> Step<Self> {
        Ok(())
    }

    fn keep_writable(&self) -> Step<Self, impl Sized> {
        let goes_on = self.on_turn.borrow_mut()(self.volume);
        goes_on.then_some(()).ok_or(Stop::Host(Killed))
    }

    fn keep_writable_to_the_end(&self) -> Step<Self, impl Sized> {
        Ok(())
    }

    fn while_idle<T>(&self, work: impl FnOnce() -> T) -> Step<Self, T> {
        Ok(work())
    }

    fn begin(&self, stage: Stage, total: u64) {
        self.progress.borrow_mut().push((stage, total, 0));
    }

    fn advance(&self, count: u64) {
        self.progress.borrow_mut().last_mut().unwrap().2 += count;
    }

    fn find(&self, ino: Ino) -> Step<Self, Found<Self>> {
        Ok(self.cached(ino).map_or(Found::Absent(ino), Found::Cached))
    }

    fn load(&self, ino: Ino) -> Step<Self, Held> {
        self.get(ino)
    }

    fn get(&self, ino: Ino) -> Step<Self, Held> {
        assert!(self.volume.load_inode(ino)?.record.links > 0);
        if let Some(inode) = self.cached(ino) {
            return Ok(inode);
        }
        let inode = Rc::new(InCore {
            ino: Cell::new(ino),
            open: RefCell::default(),
            is_swap_file: Cell::new(false),
        });
        self.held.borrow_mut().insert(ino, Rc::downgrade(&inode));
        Ok(inode)
    }

    fn lookup(&self, dir: &Held, name: &[u8]) -> Step<Self, Option<Held>> {
        let found = self.read(dir, |dir| dir::lookup(self.volume, dir, name))?;
        found.map(|ino| self.get(ino)).transpose()
    }

    fn evict(&self, _: Held) -> Step<Self> {
        Ok(())
    }

    fn note_renumbered(&self) {}

    fn pinned(&self, ino: Ino) -> Option<Held> {
        self.cached(ino).filter(|inode| inode.is_swap_file.get())
    }

    fn read<T>(&self, inode: &Held, look: impl FnOnce(&Inode) -> T) -> T {
        match &*inode.open.borrow() {
            Some(open) => look(open),
            None => look(&self.volume.load_inode(inode.ino.get()).unwrap()),
        }
    }

    fn write<T>(&self, inode: &Held, change: impl FnOnce(&mut Inode) -> T) -> T {
        let (mut open, mut fresh) = (inode.open.borrow_mut(), None);
        let core = match &mut *open {
            Some(open) => open,
            None => fresh.insert(self.volume.load_inode(inode.ino.get()).unwrap()),
        };
        let value = change(core);
        inode.ino.set(core.ino);
        value
    }

    fn lock_parent<'a>(&self, dir: &'a Held) -> impl Sized + 'a {
        dir
    }

    fn lock<'a>(&self, inode: &'a Held) -> impl Sized + 'a {
        inode
    }

    fn convert(&self, inode: &Held) -> Step<Self> {
        let (volume, mut inode) = (self.volume, self.volume.load_inode(inode.ino.get())?);
        let mut conversion = Conversion::new(volume, &inode)?;
        while !volume.transact_with_retry(conversion.credits(volume), |tx| {
            conversion.step(tx, &mut inode, NOW)
        })? {}
        Ok(())
    }

    fn while_still(
        &self,
        _: &Held,
        _: Range<FileBlock>,
        work: impl FnOnce() -> Result<BlockRange>,
    ) -> Step<Self> {
        Ok(work().map(drop)?)
    }

    fn most_copied(&self) -> u32 {
        100
    }

    fn copy(&self, from: BlockRange, to: Block) -> Result {
        let mut bytes = vec![0; from.len as usize * self.volume.geometry().block_size()];
        self.volume.store().read_data(from.start, &mut bytes)?;
        self.copied.set(self.copied.get() + from.len);
        self.volume.store().write_data(to, &bytes)
    }
}
