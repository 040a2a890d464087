// SPDX-License-Identifier: GPL-2.0

//! What a resize needs of a mount: its inodes in memory, their page caches, and the journal.
//!
//! The engine calls these in the [lock order](crate::fs).

use core::cell::RefCell;
use core::ops::Range;

use kernel::sync::atomic::{Atomic, Relaxed};
use kernel::time::{delay, Delta};

use crate::engine;
use crate::engine::resize::{Found, Host, Stage, Step, Stop};
use crate::fs::error::failure;
use crate::fs::file::iomap;
use crate::fs::inode::{self, iget};
use crate::fs::store::Disk;
use crate::fs::{File, InodeRef, Kinfs, SuperBlock, Volume};
use crate::ondisk::{Block, BlockRange, FileBlock, Ino};
use crate::sys::copy::BounceBuffer;
use crate::sys::inode::{Found as VfsFound, NewInode};
use crate::sys::prelude::*;
use crate::sys::sync::Access;
use crate::sys::{available_memory, seconds_now, task};

/// The most that is copied at once. A commit and the file's readers wait for that long.
const CHUNK_BYTES: usize = 4 << 20;

/// Generously, the memory that remembering a name and its directory takes.
const BYTES_PER_NAME: u64 = 2048;

/// How far a resize is.
pub(super) struct Progress {
    /// A [`Stage`], or 0 outside those.
    pub(super) stage: Atomic<u32>,
    pub(super) done: Atomic<u64>,
    pub(super) total: Atomic<u64>,
}

impl Progress {
    pub(super) fn new() -> Self {
        Self {
            stage: Atomic::new(0),
            done: Atomic::new(0),
            total: Atomic::new(0),
        }
    }
}

/// A resize that was asked for through `file`.
pub(super) struct Resizer<'a> {
    file: &'a File,
    progress: &'a Progress,
    bounce: RefCell<BounceBuffer>,
}

impl<'a> Resizer<'a> {
    pub(super) fn new(file: &'a File, progress: &'a Progress) -> Result<Self> {
        Ok(Self {
            bounce: RefCell::new(BounceBuffer::new(CHUNK_BYTES)?),
            ..Self::without_copying(file, progress)?
        })
    }

    /// One that takes no memory for [`Host::copy`], which then fails.
    pub(super) fn without_copying(file: &'a File, progress: &'a Progress) -> Result<Self> {
        Ok(Self {
            file,
            progress,
            bounce: RefCell::new(BounceBuffer::new(0)?),
        })
    }

    fn sb(&self) -> &'a SuperBlock {
        self.file.inode().sb()
    }

    fn disk(&self) -> &Disk {
        self.volume().store()
    }
}

impl From<Error> for Stop<Error> {
    fn from(error: Error) -> Self {
        Self::Host(error)
    }
}

impl<'f> Host for Resizer<'f> {
    type Store = Disk;
    type Error = Error;
    type Inode = InodeRef<'f>;
    type Claim = NewInode<'f, Kinfs>;

    fn volume(&self) -> &Volume {
        &self.sb().mount().volume
    }

    fn device_blocks(&self) -> u64 {
        self.disk().device.size() >> self.volume().geometry().block_bits()
    }

    fn most_credits(&self) -> u32 {
        self.disk().journal.most_credits()
    }

    fn most_names(&self) -> usize {
        (available_memory() / 4 / BYTES_PER_NAME).max(1 << 12) as usize
    }

    fn now(&self) -> i64 {
        seconds_now()
    }

    fn while_empty(&self, work: impl FnOnce() -> engine::Result) -> Step<Self> {
        Ok(self.disk().journal.while_empty(|| Ok(work()))??)
    }

    fn move_log(&self, runs: &[BlockRange], work: impl FnOnce() -> engine::Result) -> Step<Self> {
        Ok(self.disk().journal.move_to(runs, || Ok(work()?))?)
    }

    fn write_early(&self, block: Block) -> engine::Result {
        let buffer = self.disk().device.read(block.0);
        (buffer.and_then(|buffer| self.disk().device.write_now(&buffer))).map_err(failure)
    }

    fn write_block(&self, block: Block, bytes: &[u8]) -> engine::Result {
        (self.disk().device.write_uncached(block.0, bytes)).map_err(failure)
    }

    fn zero(&self, blocks: BlockRange) -> engine::Result {
        // Once the journal has stopped, the blocks may be another file's after a replay.
        self.disk().check_writable()?;
        (self.disk().device.zero(self.disk().bytes_of(blocks))).map_err(failure)
    }

    fn flush(&self) -> engine::Result {
        self.disk().device.flush().map_err(failure)
    }

    fn pause(&self) -> Step<Self> {
        Ok(task::cond_resched_killable()?)
    }

    fn wait(&self) -> Step<Self> {
        delay::fsleep(Delta::from_millis(10));
        self.pause()
    }

    fn keep_writable(&self) -> Step<Self, impl Sized> {
        self.pause()?;
        self.keep_writable_to_the_end()
    }

    fn keep_writable_to_the_end(&self) -> Step<Self, impl Sized> {
        task::cond_resched();
        let writing = self.file.want_write()?;
        self.disk().check_writable()?;
        Ok(writing)
    }

    fn while_idle<T>(&self, work: impl FnOnce() -> T) -> Step<Self, T> {
        Ok(self.sb().while_frozen(work)?)
    }

    fn begin(&self, stage: Stage, total: u64) {
        self.progress.done.store(0, Relaxed);
        self.progress.total.store(total, Relaxed);
        self.progress.stage.store(stage as u32, Relaxed);
    }

    fn advance(&self, count: u64) {
        self.progress.done.add(count, Relaxed);
    }

    fn find(&self, ino: Ino) -> Step<Self, Found<Self>> {
        Ok(match iget::find(self.sb(), ino)? {
            VfsFound::Cached(inode) => Found::Cached(inode),
            VfsFound::Missing(claim) => Found::Absent(claim),
        })
    }

    fn load(&self, claim: Self::Claim) -> Step<Self, InodeRef<'f>> {
        Ok(iget::read(claim, None)?)
    }

    fn get(&self, ino: Ino) -> Step<Self, InodeRef<'f>> {
        Ok(iget::get(self.sb(), ino, None)?)
    }

    fn lookup(&self, dir: &InodeRef<'f>, name: &[u8]) -> Step<Self, Option<InodeRef<'f>>> {
        // The lock keeps the name, so that its inode is not found half deleted.
        let _locked = dir.lock(Access::Shared);
        if dir.links() == 0 {
            return Ok(None);
        }
        Ok(iget::child(self.sb(), dir, name)?)
    }

    fn evict(&self, inode: InodeRef<'f>) -> Step<Self> {
        inode.write_and_wait(0..u64::MAX)?;
        inode::store_if_changed(&inode)?;
        inode.uncache();
        Ok(())
    }

    fn note_renumbered(&self) {
        self.sb().mount().renumbered.add(1, Relaxed);
    }

    fn pinned(&self, ino: Ino) -> Option<InodeRef<'f>> {
        let shown = self.volume().aliases().shown(ino);
        (self.sb().cached_inode(shown.0.into())).filter(|inode| inode.is_swap_file())
    }

    fn read<T>(&self, inode: &InodeRef<'f>, look: impl FnOnce(&engine::Inode) -> T) -> T {
        look(&inode.info().read())
    }

    fn write<T>(&self, inode: &InodeRef<'f>, change: impl FnOnce(&mut engine::Inode) -> T) -> T {
        change(&mut inode::Locked::new(inode, 0))
    }

    fn lock_parent<'a>(&self, dir: &'a InodeRef<'f>) -> impl Sized + 'a {
        dir.lock_as_parent()
    }

    fn lock<'a>(&self, inode: &'a InodeRef<'f>) -> impl Sized + 'a {
        inode.lock(Access::Exclusive)
    }

    fn convert(&self, inode: &InodeRef<'f>) -> Step<Self> {
        Ok(iomap::ensure_extents(inode)?)
    }

    fn while_still(
        &self,
        inode: &InodeRef<'f>,
        blocks: Range<FileBlock>,
        work: impl FnOnce() -> engine::Result<BlockRange>,
    ) -> Step<Self> {
        let byte = |block: FileBlock| u64::from(block.0) << inode.block_bits();
        inode.wait_for_direct_io();
        let forget = |written| inode.sb().staging().forget(self.disk().bytes_of(written));
        let bytes = byte(blocks.start)..byte(blocks.end);
        Ok(inode.with_locked_folios(bytes, |_| Ok(work().map(forget)))??)
    }

    fn most_copied(&self) -> u32 {
        (CHUNK_BYTES >> self.volume().geometry().block_bits()) as u32
    }

    fn copy(&self, from: BlockRange, to: Block) -> engine::Result {
        // Once the journal has stopped, the blocks may be another file's after a replay.
        self.disk().check_writable()?;
        let (to, from) = (
            self.disk().bytes_of(BlockRange::new(to, from.len)),
            self.disk().bytes_of(from),
        );
        let mut bounce = self
            .bounce
            .try_borrow_mut()
            .map_err(|_| engine::Error::Io)?;
        (bounce.copy(&self.disk().device, &[from], &[to])).map_err(failure)
    }
}
