// SPDX-License-Identifier: GPL-2.0

//! The engine's [`Store`] on a file or a device, for tools and tests.
//!
//! Changes stay in memory until [`Store::commit_all`], so dropping an [`Image`] is a crash. A commit
//! writes in place, past the volume's journal, and is no protection against a real one.
//!
//! A broken rule of the store panics here, even where the kernel would usually get away with it.

mod buffer;
mod journal;
mod rules;

use std::collections::{BTreeSet, HashMap};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

use crate::engine::store::{Buffer, Commit};
use crate::engine::{Credits, Damage, Error, OpenVolume, Result, Store};
use crate::ondisk::features::Verdict;
use crate::ondisk::superblock::{self, Superblock};
use crate::ondisk::{Block, BlockRange, Flaw, Geometry};
pub use buffer::{Cached, Contents, ContentsMut};
pub use journal::ImageHandle;
use journal::Journal;
pub use rules::set_cpu;

/// What an [`Image`] has asked of its device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    /// Read requests.
    pub reads: u64,
    /// Bytes read.
    pub bytes_read: u64,
    /// Write requests.
    pub writes: u64,
    /// Bytes written.
    pub bytes_written: u64,
}

/// A volume's file or device, behind a cache.
pub struct Image {
    file: File,
    block_size: usize,
    writable: bool,
    privileged: AtomicBool,
    state: Mutex<State>,
    /// Signalled when a handle or a commit ends.
    progress: Condvar,
}

#[derive(Default)]
struct State {
    cache: HashMap<Block, Cached>,
    journal: Journal,
    traffic: Traffic,
    damage: Vec<Damage>,
    unreadable: BTreeSet<Block>,
    /// How many more reads succeed before one meets this fault.
    fault: Option<(u64, Fault)>,
    is_forgetful: bool,
}

/// How a read fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The next try succeeds.
    Once,
    /// The request's first block stays unreadable.
    ForGood,
}

impl State {
    fn drop_caches(&mut self) {
        let Self { cache, journal, .. } = self;
        cache.retain(|&block, buffer| buffer.is_shared() || journal.is_dirty(block));
    }
}

/// Opens the volume in the file or device at `path`. Its journal is not replayed.
pub fn open_volume(path: impl AsRef<Path>, writable: bool) -> io::Result<OpenVolume<Image>> {
    let invalid = |text: String| io::Error::new(io::ErrorKind::InvalidData, text);
    let flawed = |flaw: Flaw| invalid(format!("bad superblock: {flaw}"));
    let file = File::options().read(true).write(writable).open(path)?;
    let mut bytes = [0; superblock::SIZE];
    file.read_exact_at(&mut bytes, superblock::OFFSET as u64)?;
    let superblock = Superblock::from_bytes(&bytes).map_err(flawed)?;
    superblock.verify().map_err(flawed)?;
    match superblock.verdict() {
        Verdict::Refused(why) => return Err(invalid(why.to_string())),
        Verdict::ReadOnly(why) if writable => return Err(invalid(why.to_string())),
        _ if writable && superblock.needs_recovery() => {
            return Err(invalid("the journal needs recovery".into()))
        }
        _ => {}
    }
    let geometry = Geometry::try_from(superblock).map_err(flawed)?;
    let image = Image::new(file, geometry.block_size(), writable);
    OpenVolume::open(image, superblock).map_err(|error| invalid(error.to_string()))
}

impl Image {
    /// A store on `file`, which is never written unless `writable`.
    pub fn new(file: File, block_size: usize, writable: bool) -> Self {
        Self {
            file,
            block_size,
            writable,
            privileged: AtomicBool::new(true),
            state: Mutex::default(),
            progress: Condvar::new(),
        }
    }

    /// The requests since the last call.
    pub fn take_traffic(&self) -> Traffic {
        std::mem::take(&mut self.state().traffic)
    }

    /// The damage reported since the last call.
    pub fn take_damage(&self) -> Vec<Damage> {
        std::mem::take(&mut self.state().damage)
    }

    /// Why the journal stopped, if it has.
    pub fn aborted(&self) -> Option<Error> {
        self.state().journal.aborted
    }

    /// Makes every request that reads from `range` fail. Cached blocks stay readable.
    pub fn fail_reads(&self, range: BlockRange) {
        self.state().unreadable.extend(range.blocks());
    }

    /// Makes the read request fail that follows the next `spared`.
    pub fn fail_read_after(&self, spared: u64, fault: Fault) {
        self.state().fault = Some((spared, fault));
    }

    /// Undoes [`Image::fail_reads`] and [`Image::fail_read_after`].
    pub fn heal(&self) {
        let mut state = self.state();
        state.unreadable.clear();
        state.fault = None;
    }

    /// Has the cache keep no block that it is free to drop, as under the worst memory pressure.
    pub fn set_forgetful(&self, is_forgetful: bool) {
        self.state().is_forgetful = is_forgetful;
    }

    /// Sets the answer of [`Store::may_use_reserve`], which starts as yes.
    pub fn set_privileged(&self, privileged: bool) {
        self.privileged.store(privileged, Relaxed);
    }

    /// Forgets every block that is neither in use nor waiting for a commit.
    pub fn drop_caches(&self) {
        self.state().drop_caches();
    }

    /// Commits, and leaves no replay anything to write.
    pub fn checkpoint(&self) -> Result {
        self.commit_all()?;
        self.state().journal.empty_log();
        Ok(())
    }

    /// Whether a replay after a crash would write any block of `range`.
    pub fn would_replay(&self, range: BlockRange) -> bool {
        let state = self.state();
        range
            .blocks()
            .any(|block| state.journal.would_replay(block))
    }

    /// Reads file data from the start of `block` on, past the cache.
    pub fn read_data(&self, block: Block, bytes: &mut [u8]) -> Result {
        self.read_device(&mut self.state(), block, bytes)
    }

    /// Writes file data from the start of `block` on, at once.
    pub fn write_data(&self, block: Block, bytes: &[u8]) -> Result {
        let mut state = self.state();
        for block in self.covered(block, bytes).blocks() {
            assert!(
                !state.journal.would_replay(block),
                "block {block} takes file data, but a replay would put metadata over it"
            );
            state.cache.remove(&block);
        }
        self.write_device(&mut state, block, bytes)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        rules::store_called();
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn state_for_lookup(&self) -> MutexGuard<'_, State> {
        let mut state = self.state();
        if state.is_forgetful {
            state.drop_caches();
        }
        state
    }

    fn covered(&self, start: Block, bytes: &[u8]) -> BlockRange {
        BlockRange::new(start, bytes.len().div_ceil(self.block_size) as u64)
    }

    fn offset(&self, block: Block) -> Result<u64> {
        block.0.checked_mul(self.block_size as u64).ok_or(Error::Io)
    }

    fn read_device(&self, state: &mut State, start: Block, bytes: &mut [u8]) -> Result {
        state.traffic.reads += 1;
        state.traffic.bytes_read += bytes.len() as u64;
        let end = self.covered(start, bytes).end();
        match state.fault.take() {
            Some((0, Fault::Once)) => return Err(Error::Io),
            Some((0, Fault::ForGood)) => drop(state.unreadable.insert(start)),
            fault => state.fault = fault.map(|(spared, fault)| (spared - 1, fault)),
        }
        if state.unreadable.range(start..end).next().is_some() {
            return Err(Error::Io);
        }
        let read = self.file.read_exact_at(bytes, self.offset(start)?);
        read.map_err(|_| Error::Io)
    }

    fn write_device(&self, state: &mut State, start: Block, bytes: &[u8]) -> Result {
        if !self.writable {
            return Err(Error::ReadOnly);
        }
        state.traffic.writes += 1;
        state.traffic.bytes_written += bytes.len() as u64;
        let written = self.file.write_all_at(bytes, self.offset(start)?);
        written.map_err(|_| Error::Io)
    }

    /// Reads `range`, none of which is cached, in one request.
    fn load(&self, state: &mut State, range: BlockRange, ahead: bool) -> Result {
        let mut bytes = vec![0; range.len as usize * self.block_size];
        self.read_device(state, range.start, &mut bytes)?;
        for (block, bytes) in range.blocks().zip(bytes.chunks(self.block_size)) {
            let buffer = Cached::new(block, bytes.into(), ahead);
            state.cache.insert(block, buffer);
        }
        Ok(())
    }
}

impl Store for Image {
    const VERIFIES_WRITES: bool = true;

    type Buffer = Cached;
    type Handle<'a> = ImageHandle<'a>;

    fn read(&self, block: Block) -> Result<Cached> {
        let mut state = self.state_for_lookup();
        if !state.cache.contains_key(&block) {
            self.load(&mut state, BlockRange::new(block, 1), false)?;
        }
        state.cache.get(&block).cloned().ok_or(Error::Io)
    }

    fn cached(&self, block: Block) -> Option<Cached> {
        self.state_for_lookup().cache.get(&block).cloned()
    }

    fn is_cached(&self, block: Block) -> bool {
        self.state().cache.contains_key(&block)
    }

    fn prefetch(&self, range: BlockRange) -> Option<u64> {
        let mut state = self.state();
        let (mut next, mut started) = (range.start, 0);
        while next < range.end() {
            let rest = BlockRange::between(next, range.end()).blocks();
            let missing = rest.take_while(|block| !state.cache.contains_key(block));
            let run = BlockRange::new(next, missing.count() as u64);
            if !run.is_empty() {
                let _ = self.load(&mut state, run, true);
            }
            started += run.len;
            next = run.end().plus(1);
        }
        Some(started)
    }

    fn write_now(&self, buffer: &Cached) -> Result {
        let (block, bytes) = (buffer.block(), buffer.snapshot());
        let mut state = self.state();
        assert!(
            !state.journal.is_dirty(block) || state.journal.aborted.is_some(),
            "block {block} is written in place while the journal holds a change to it"
        );
        rules::written(block);
        self.write_device(&mut state, block, &bytes)
    }

    fn begin(&self, credits: Credits) -> Result<ImageHandle<'_>> {
        ImageHandle::begin(self, credits)
    }

    fn is_committed(&self, commit: Commit) -> bool {
        self.state().journal.is_committed(commit)
    }

    fn commit_all(&self) -> Result {
        journal::commit(self)
    }

    fn abort(&self, cause: Error) {
        self.state().journal.aborted.get_or_insert(cause);
    }

    fn report(&self, damage: Damage) {
        // The caller may hold a block's contents.
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        state.damage.push(damage);
    }

    fn reject_write(&self, damage: Damage) {
        panic!("a transaction leaves {damage}");
    }

    fn may_use_reserve(&self) -> bool {
        self.privileged.load(Relaxed)
    }

    fn cpu(&self) -> u32 {
        rules::cpu()
    }
}
