// SPDX-License-Identifier: GPL-2.0

//! The inodes in memory, as a resize sees them.
//!
//! Every use loads the inode afresh, so a change that is not stored is noticed.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::{Rc, Weak};

use kinfs_core::engine::file::convert::Conversion;
use kinfs_core::engine::resize::{Found, Host, Stage, Step, Stop};
use kinfs_core::engine::{dir, Inode, OpenVolume, Result};
use kinfs_core::image::Image;
use kinfs_core::ondisk::{Block, BlockRange, FileBlock, Ino};

use crate::support::NOW;

/// Why [`Bench::on_turn`] has stopped a resize.
#[derive(Debug, PartialEq)]
pub struct Killed;

type Hook<'a> = Box<dyn FnMut(&OpenVolume<Image>) -> bool + 'a>;

pub struct Bench<'a> {
    volume: &'a OpenVolume<Image>,
    device_blocks: u64,
    pub credits: u32,
    pub names: usize,
    /// Runs before each turn, as another task might, and says whether to go on.
    pub on_turn: RefCell<Hook<'a>>,
    /// What was to do and what was done, for each stage.
    pub progress: RefCell<Vec<(Stage, u64, u64)>>,
    pub copied: Cell<u64>,
    held: RefCell<BTreeMap<Ino, Weak<Ino>>>,
}

impl<'a> Bench<'a> {
    pub fn new(volume: &'a OpenVolume<Image>, device_blocks: u64) -> Self {
        Self {
            volume,
            device_blocks,
            credits: 2000,
            names: 1 << 17,
            on_turn: RefCell::new(Box::new(|_| true)),
            progress: RefCell::default(),
            copied: Cell::new(0),
            held: RefCell::default(),
        }
    }

    fn cached(&self, ino: Ino) -> Option<Rc<Ino>> {
        self.held.borrow().get(&ino)?.upgrade()
    }
}

impl Host for Bench<'_> {
    type Store = Image;
    type Error = Killed;
    type Inode = Rc<Ino>;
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

    fn checkpoint(&self) -> Step<Self> {
        Ok(self.volume.store().checkpoint()?)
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

    fn load(&self, ino: Ino) -> Step<Self, Rc<Ino>> {
        self.get(ino)
    }

    fn get(&self, ino: Ino) -> Step<Self, Rc<Ino>> {
        assert!(self.volume.load_inode(ino)?.record.links > 0);
        let inode = self.cached(ino).unwrap_or_else(|| Rc::new(ino));
        self.held.borrow_mut().insert(ino, Rc::downgrade(&inode));
        Ok(inode)
    }

    fn lookup(&self, dir: &Rc<Ino>, name: &[u8]) -> Step<Self, Option<Rc<Ino>>> {
        let found = self.read(dir, |dir| dir::lookup(self.volume, dir, name))?;
        found.map(|ino| self.get(ino)).transpose()
    }

    fn evict(&self, _: Rc<Ino>) -> Step<Self> {
        Ok(())
    }

    fn release_renumbered(&self, ino: Ino) {
        assert!(self.cached(ino).is_none());
    }

    fn read<T>(&self, inode: &Rc<Ino>, look: impl FnOnce(&Inode) -> T) -> T {
        look(&self.volume.load_inode(**inode).unwrap())
    }

    fn write<T>(&self, inode: &Rc<Ino>, change: impl FnOnce(&mut Inode) -> T) -> T {
        change(&mut self.volume.load_inode(**inode).unwrap())
    }

    fn lock<'a>(&self, inode: &'a Rc<Ino>) -> Option<impl Sized + 'a> {
        Some(inode)
    }

    fn convert(&self, inode: &Rc<Ino>) -> Step<Self> {
        let (volume, mut inode) = (self.volume, self.volume.load_inode(**inode)?);
        let mut conversion = Conversion::new(volume, &inode)?;
        while !volume.transact_with_retry(conversion.credits(volume), |tx| {
            conversion.step(tx, &mut inode, NOW)
        })? {}
        Ok(())
    }

    fn while_still(
        &self,
        _: &Rc<Ino>,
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
