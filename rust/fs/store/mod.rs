// SPDX-License-Identifier: GPL-2.0

//! The engine's store in the kernel: the buffer cache and jbd2.

use core::fmt::Arguments;
use core::ops::Range;

use kernel::sync::atomic::{Atomic, AtomicFlag, Relaxed};

use super::chores::Backlog;
use super::error::failure;
use super::journal::{self, Journal};
use crate::engine::store::{self, Commit, Credits, Store};
use crate::engine::{self, Damage};
use crate::ondisk::superblock::{self, ErrorCode, ErrorRecord, Superblock};
use crate::ondisk::{Block, BlockRange, Ino, Structure};
use crate::runtime::Arc;
use crate::sys::buffer::{Buffer, BytesMut};
use crate::sys::chores::Chores;
use crate::sys::device::Device;
use crate::sys::log::RateLimit;
use crate::sys::prelude::*;
use crate::sys::seconds_now;
use crate::sys::task::{self, Capability};

/// A device, its journal, and whether they may be written.
pub(crate) struct Disk {
    pub(super) journal: Journal,
    pub(super) device: Device,
    writable: AtomicFlag,
    /// Nothing more will be written by this mount.
    stopped: AtomicFlag,
    /// Nor will anything more be read.
    shut_down: AtomicFlag,
    pub(super) stops_on_damage: AtomicFlag,
    pub(super) barriers: AtomicFlag,

    /// The user and the group who may take reserved blocks, as root may.
    pub(super) reserve_owners: [Atomic<u32>; 2],
    pub(super) backlog: Backlog,
    log_limit: RateLimit,
}

impl Disk {
    pub(super) fn new(device: Device, chores: Arc<Chores>) -> Result<Self> {
        Ok(Self {
            journal: Journal::NotLoaded,
            device,
            writable: AtomicFlag::new(false),
            stopped: AtomicFlag::new(false),
            shut_down: AtomicFlag::new(false),
            stops_on_damage: AtomicFlag::new(false),
            barriers: AtomicFlag::new(true),

            reserve_owners: [Atomic::new(0), Atomic::new(0)],
            backlog: Backlog::new(chores)?,
            log_limit: RateLimit::new()?,
        })
    }

    pub(super) fn log_error(&self, message: Arguments<'_>) {
        log_error(&self.device, message);
    }

    /// Logs an error that can recur, unless many have just been logged.
    pub(super) fn warn(&self, message: Arguments<'_>) {
        if self.log_limit.allows() {
            self.log_error(message);
        }
    }

    pub(super) fn log_notice(&self, message: Arguments<'_>) {
        let name = self.device.name();
        crate::sys::log::notice(format_args!("kinfs ({name}): {message}"));
    }

    /// Where `blocks` lie on the device.
    pub(super) fn bytes_of(&self, blocks: BlockRange) -> Range<u64> {
        let bits = self.device.block_size().trailing_zeros();
        blocks.start.0 << bits..blocks.end().0 << bits
    }

    pub(super) fn set_writable(&self, writable: bool) {
        self.writable.store(writable, Relaxed);
    }

    /// Whether an error has ended all writing.
    pub(super) fn has_stopped(&self) -> bool {
        self.stopped.load(Relaxed) || self.journal.is_aborted()
    }

    /// Fails once the volume has been shut down.
    pub(super) fn check_alive(&self) -> engine::Result {
        match self.shut_down.load(Relaxed) {
            true => Err(engine::Error::Io),
            false => Ok(()),
        }
    }

    /// Fails unless a change made now can reach the disk.
    pub(super) fn check_writable(&self) -> engine::Result {
        self.check_alive()?;
        match self.writable.load(Relaxed) && !self.has_stopped() {
            true => Ok(()),
            false => Err(engine::Error::ReadOnly),
        }
    }

    /// Does what the option `errors=` says.
    fn stop_if_asked(&self, cause: engine::Error) {
        if self.stops_on_damage.load(Relaxed) && self.writable.load(Relaxed) {
            self.abort(cause);
        }
    }

    /// Stops all use of the device, and leaves it as a crash would.
    pub(super) fn shut_down(&self) {
        if !self.shut_down.xchg(true, Relaxed) {
            self.log_notice(format_args!("shut down"));
            self.stopped.store(true, Relaxed);
            self.journal.abort(ESHUTDOWN);
        }
    }

    /// Puts `commit`, or every commit if there is none, and all completed writes on stable storage.
    pub(super) fn make_durable(&self, commit: Option<Commit>) -> Result {
        if self.check_writable().is_ok() && self.journal.commit(commit)? {
            return Ok(());
        }
        self.flush()
    }

    /// Puts all completed writes on stable storage.
    pub(super) fn flush(&self) -> Result {
        if self.has_stopped() {
            return Err(EIO);
        }
        match self.writable.load(Relaxed) && self.barriers.load(Relaxed) {
            true => self.device.flush(),
            false => Ok(()),
        }
    }
}

impl Disk {
    /// Records in the superblock on the device that an error has stopped the journal.
    ///
    /// The cached superblock may hold changes that were never committed, so it is left out of this.
    fn record_stop(&self) -> Result {
        let bits = self.device.block_size().trailing_zeros();
        let block = superblock::OFFSET >> bits;
        let (offset, block) = (superblock::OFFSET - (block << bits), block as u64);
        let mut bytes = self.device.read_uncached(block)?;
        let stored = bytes.get_mut(offset..).ok_or(EIO)?;
        let stored = Superblock::from_bytes_mut(stored).map_err(|_| EIO)?;
        stored.verify().map_err(|_| EIO)?;
        stored.record_error(&self.backlog.take_damage().unwrap_or(ErrorRecord {
            time: seconds_now(),
            code: ErrorCode::Io,
            ino: Ino(0),
            block: Block(0),
            origin: Structure::Journal.as_str(),
        }));
        stored.seal();
        self.device.write_uncached(block, &bytes)?;
        self.device.flush()
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        if self.has_stopped() && self.check_alive().is_ok() {
            // Whatever else is still to be written goes first. The device may be past caring.
            self.journal = Journal::NotLoaded;
            let _ = self.device.drop_cache();
            let _ = self.record_stop();
        }
    }
}

pub(super) fn log_error(device: &Device, message: Arguments<'_>) {
    crate::sys::log::error(format_args!("kinfs ({}): {message}", device.name()));
}

impl store::Buffer for Buffer {
    type Bytes<'a> = BytesMut<'a>;

    fn block(&self) -> Block {
        Block(self.number())
    }

    fn bytes(&self) -> BytesMut<'_> {
        self.bytes_mut()
    }

    fn peek(&self, offset: usize) -> u32 {
        self.peek(offset)
    }

    fn stamp(&self) -> u32 {
        self.stamp()
    }

    fn set_stamp(&self, stamp: u32) {
        self.set_stamp(stamp);
    }

    fn claim_prefetched(&self) -> bool {
        self.claim_prefetched()
    }
}

/// A place in the running commit.
pub(crate) struct Handle<'a> {
    disk: &'a Disk,
    handle: journal::Handle<'a>,
}

impl store::Handle for Handle<'_> {
    type Buffer = Buffer;

    fn commit(&self) -> Commit {
        self.handle.commit()
    }

    fn declare(&self, buffer: &Buffer) -> engine::Result {
        self.handle.declare(buffer).map_err(failure)
    }

    fn blank(&self, block: Block) -> engine::Result<Buffer> {
        let buffer = self.disk.device.adopt(block.0).map_err(failure)?;
        self.declare(&buffer)?;
        buffer.bytes_mut().fill(0);
        Ok(buffer)
    }

    fn dirty(&self, buffer: &Buffer) {
        if let Err(error) = self.handle.dirty(buffer) {
            self.disk.abort(failure(error));
        }
    }

    fn revoke(&self, block: Block) -> engine::Result {
        self.handle.revoke(block.0).map_err(failure)
    }

    fn freed(&self, blocks: BlockRange) {
        self.disk.backlog.note_freed(self.commit(), blocks);
    }

    fn finish(self) -> engine::Result {
        if self.handle.needs_timer() {
            self.disk.backlog.note_change();
        }
        self.handle.stop().map_err(failure)
    }
}

impl Store for Disk {
    type Buffer = Buffer;
    type Handle<'a> = Handle<'a>;

    fn read(&self, block: Block) -> engine::Result<Buffer> {
        self.check_alive()?;
        self.device.read(block.0).map_err(|error| {
            self.warn(format_args!("cannot read block {block}"));
            self.stop_if_asked(failure(error));
            failure(error)
        })
    }

    fn cached(&self, block: Block) -> Option<Buffer> {
        self.device.cached(block.0)
    }

    fn is_cached(&self, block: Block) -> bool {
        self.device.is_cached(block.0)
    }

    fn prefetch(&self, range: BlockRange) -> Option<u64> {
        self.device.prefetch(range.start.0..range.end().0)
    }

    fn write_now(&self, buffer: &Buffer) -> engine::Result {
        self.device.write_now(buffer).map_err(failure)
    }

    fn begin(&self, credits: Credits) -> engine::Result<Handle<'_>> {
        self.check_writable()?;
        let handle = self.journal.start(credits);
        Ok(Handle {
            disk: self,
            handle: handle.map_err(failure)?,
        })
    }

    fn is_committed(&self, commit: Commit) -> bool {
        self.journal.is_committed(commit)
    }

    fn commit_all(&self) -> engine::Result {
        self.journal.commit(None).map(drop).map_err(failure)
    }

    fn abort(&self, cause: engine::Error) {
        if !self.stopped.xchg(true, Relaxed) {
            self.log_error(format_args!("read-only from here on, because of: {cause}"));
            self.journal.abort(cause.into());
        }
    }

    fn report(&self, damage: Damage) {
        self.warn(format_args!("{damage}"));
        self.backlog.note_damage(damage);
        self.stop_if_asked(engine::Error::Damaged(damage));
    }

    fn report_full_index(&self, dir: Ino, has_large_dir: bool) {
        let cure = match has_large_dir {
            true => "remove names, or compact it with 'e2fsck -D'",
            false => "'tune2fs -O large_dir' makes room, without a remount",
        };
        self.warn(format_args!("directory {dir} has a full index; {cure}"));
    }

    fn may_use_reserve(&self) -> bool {
        let [uid, gid] = self.reserve_owners.each_ref().map(|id| id.load(Relaxed));
        // Group 0 is the field's default, and grants nothing.
        task::is_user(uid)
            || (gid != 0 && task::is_in_group(gid))
            || task::is_capable(Capability::Resource)
    }

    fn spare_memory(&self) -> u64 {
        crate::sys::available_memory()
    }

    fn cpu(&self) -> u32 {
        task::cpu()
    }
}
