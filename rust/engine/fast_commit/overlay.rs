// SPDX-License-Identifier: GPL-2.0

//! A store that reads from another, and keeps every change in memory.
//!
//! Its changes reach the disk together or not at all, so its transactions need no credits, and its
//! commits only tell the allocator when it may use freed blocks again.

use core::ops::{Deref, DerefMut};

use super::copy_of;
use crate::engine::buffer::WriteAccess;
use crate::engine::store::{Buffer, Commit, Handle};
use crate::engine::{Credits, Damage, Error, Result, Store};
use crate::ondisk::{Block, BlockRange};
use crate::runtime::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use crate::runtime::{mutex, share, sort_by, Arc, Mutex, MutexGuard, Vec};

/// The lists of the hash table. It is prime, since bitmaps lie at multiples of a power of two.
const BUCKETS: u64 = 4093;

/// The overlay's copy of a block.
#[derive(Clone)]
pub(super) struct Copied(Arc<Shared>);

struct Shared {
    block: Block,
    bytes: Mutex<Vec<u8>>,
    verified_tag: AtomicU32,
    is_changed: AtomicBool,
}

/// The locked contents of a [`Copied`].
pub(super) struct Bytes<'a>(MutexGuard<'a, Vec<u8>>);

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

impl Buffer for Copied {
    type Bytes<'a> = Bytes<'a>;
    type BytesMut<'a> = Bytes<'a>;

    fn block(&self) -> Block {
        self.0.block
    }

    fn bytes(&self) -> Bytes<'_> {
        Bytes(self.0.bytes.lock())
    }

    fn bytes_mut(&self, _: WriteAccess) -> Bytes<'_> {
        self.bytes()
    }

    fn verified_tag(&self) -> u32 {
        self.0.verified_tag.load(Relaxed)
    }

    fn set_verified_tag(&self, tag: u32) {
        self.0.verified_tag.store(tag, Relaxed);
    }

    fn claim_prefetched(&self) -> bool {
        false
    }
}

pub(super) struct Overlay<'a, S> {
    lower: &'a S,
    block_size: usize,
    buckets: Mutex<Vec<Vec<Copied>>>,
    running: AtomicU32,
    /// The first failure or damage.
    trouble: Mutex<Option<Error>>,
}

impl<'a, S: Store> Overlay<'a, S> {
    pub(super) fn new(lower: &'a S, block_size: usize) -> Result<Self> {
        let mut buckets = Vec::new();
        (0..BUCKETS).try_for_each(|_| buckets.push(Vec::new()))?;
        Ok(Self {
            lower,
            block_size,
            buckets: mutex!(buckets)?,
            running: AtomicU32::new(1),
            trouble: mutex!(None)?,
        })
    }

    /// Fails if anything has been reported, or a transaction has failed.
    pub(super) fn check(&self) -> Result {
        self.trouble.lock().map_or(Ok(()), Err)
    }

    /// The blocks that have changed and are still in use, in order.
    pub(super) fn changed(&self) -> Result<Vec<Copied>> {
        let (buckets, mut changed) = (self.buckets.lock(), Vec::new());
        let all = buckets.iter().flat_map(|bucket| bucket.iter());
        (all.filter(|copy| copy.0.is_changed.load(Relaxed)))
            .try_for_each(|copy| changed.push(copy.clone()))?;
        sort_by(&mut changed, |one, other| one.block().cmp(&other.block()));
        Ok(changed)
    }

    /// Adds `block`, which is not there yet, with zeros or with what the lower store has.
    #[inline(never)]
    fn add(&self, block: Block, is_read: bool) -> Result<Copied> {
        let bytes = match is_read {
            true => copy_of(self.lower, block)?,
            false => Vec::filled(0, self.block_size)?,
        };
        let copy = Copied(share(Shared {
            block,
            bytes: mutex!(bytes)?,
            verified_tag: AtomicU32::new(0),
            is_changed: AtomicBool::new(false),
        })?);
        let mut buckets = self.buckets.lock();
        let bucket = buckets.get_mut((block.0 % BUCKETS) as usize);
        bucket.ok_or(Error::Invalid)?.push(copy.clone())?;
        Ok(copy)
    }
}

impl<S: Store> Handle for &Overlay<'_, S> {
    type Buffer = Copied;

    fn commit(&self) -> Commit {
        Commit(self.running.load(Relaxed))
    }

    fn get_write_access(&self, _: &Copied) -> Result {
        Ok(())
    }

    fn get_create_access(&self, block: Block) -> Result<Copied> {
        let Some(copy) = self.cached(block) else {
            return self.add(block, false);
        };
        copy.bytes().fill(0);
        copy.set_verified_tag(0);
        Ok(copy)
    }

    fn dirty(&self, copy: &Copied) {
        copy.0.is_changed.store(true, Relaxed);
    }

    /// The disk may have a file's data there already.
    fn revoke(&self, block: Block) -> Result {
        if let Some(copy) = self.cached(block) {
            copy.0.is_changed.store(false, Relaxed);
        }
        Ok(())
    }

    fn finish(self) -> Result {
        self.check()
    }
}

impl<S: Store> Store for Overlay<'_, S> {
    const VERIFIES_WRITES: bool = true;

    type Buffer = Copied;
    type Handle<'a>
        = &'a Self
    where
        Self: 'a;

    fn read(&self, block: Block) -> Result<Copied> {
        self.cached(block).map_or_else(|| self.add(block, true), Ok)
    }

    fn cached(&self, block: Block) -> Option<Copied> {
        let buckets = self.buckets.lock();
        let bucket = buckets.get((block.0 % BUCKETS) as usize)?;
        bucket.iter().find(|copy| copy.block() == block).cloned()
    }

    fn is_cached(&self, block: Block) -> bool {
        self.cached(block).is_some()
    }

    fn prefetch(&self, range: BlockRange) -> Option<u64> {
        self.lower.prefetch(range)
    }

    fn write_now(&self, _: &Copied) -> Result {
        Err(Error::ReadOnly)
    }

    fn begin(&self, _: Credits) -> Result<&Self> {
        self.check().map(|()| self)
    }

    fn is_committed(&self, Commit(commit): Commit) -> bool {
        commit < self.running.load(Relaxed)
    }

    fn commit_all(&self) -> Result {
        self.running.fetch_add(1, Relaxed);
        self.check()
    }

    fn abort(&self, cause: Error) {
        self.trouble.lock().get_or_insert(cause);
    }

    fn report(&self, damage: Damage) {
        self.abort(Error::Damaged(damage));
    }

    /// The engine leaves out optional work that it cannot read the blocks for; a replay does not.
    fn report_failed_read(&self, damage: Damage) {
        self.report(damage);
    }

    fn may_use_reserve(&self) -> bool {
        true
    }

    fn cpu(&self) -> u32 {
        0
    }
}
