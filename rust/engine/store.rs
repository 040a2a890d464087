// SPDX-License-Identifier: GPL-2.0

//! What the engine asks of its surroundings: a block cache and a journal.
//!
//! The module supplies the kernel's buffer cache and jbd2; tests and tools supply an image file.

use core::ops::{Add, Deref, DerefMut};

use super::buffer::WriteAccess;
use super::error::{Damage, Error, Result};
use super::inode::quota::{Account, Booking, Limits, Owners};
use super::trace::Event;
use super::Transaction;
use crate::ondisk::units::{Block, BlockRange, Ino};

/// The number of a journal commit. Numbers wrap around.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Commit(pub u32);

/// The most that a transaction may add to the journal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Credits {
    /// Distinct blocks changed.
    pub blocks: u32,
    /// Metadata blocks freed.
    pub revokes: u32,
}

impl Credits {
    /// Room to change `blocks` blocks.
    pub const fn blocks(blocks: u32) -> Self {
        Self { blocks, revokes: 0 }
    }

    /// Room to free `revokes` metadata blocks, bitmaps excluded.
    pub const fn revokes(revokes: u32) -> Self {
        Self { blocks: 0, revokes }
    }

    /// The sum of two needs.
    pub const fn and(self, other: Self) -> Self {
        Self {
            blocks: self.blocks.saturating_add(other.blocks),
            revokes: self.revokes.saturating_add(other.revokes),
        }
    }

    /// Room to do the same `n` times.
    pub const fn times(self, n: u32) -> Self {
        Self {
            blocks: self.blocks.saturating_mul(n),
            revokes: self.revokes.saturating_mul(n),
        }
    }
}

impl Add for Credits {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        self.and(other)
    }
}

/// A block that stays in the cache for as long as this reference lives.
pub trait Buffer: Clone + Send + Sync {
    /// Shared access to the contents.
    type Bytes<'a>: Deref<Target = [u8]>
    where
        Self: 'a;

    /// Exclusive access to the contents.
    type BytesMut<'a>: DerefMut<Target = [u8]>
    where
        Self: 'a;

    /// Where the block is.
    fn block(&self) -> Block;

    /// Locks the contents for reading, beside other readers.
    ///
    /// This is the innermost lock. Its holder takes no other, not even that of a second block, and
    /// calls nothing in the store. A damaged volume can link any block anywhere, so no order among
    /// blocks would be safe.
    fn bytes(&self) -> Self::Bytes<'_>;

    /// Locks the contents for a change, under the rule of [`Buffer::bytes`].
    fn bytes_mut(&self, access: WriteAccess) -> Self::BytesMut<'_>;

    /// The little-endian word at `offset`, as a hint: a store may read it without the lock.
    fn peek(&self, offset: usize) -> u32 {
        let bytes = self.bytes();
        let word = bytes.get(offset..).and_then(<[u8]>::first_chunk);
        word.copied().map_or(0, u32::from_le_bytes)
    }

    /// The value last given to [`Buffer::set_verified_tag`] since the block entered the cache, or 0.
    fn verified_tag(&self) -> u32;

    /// Notes which verifier the contents have passed. ext4 has one bit for this, `BH_Verified`.
    fn set_verified_tag(&self, tag: u32);

    /// Whether the block was read ahead and this is its first use.
    fn claim_prefetched(&self) -> bool;
}

/// A place in the journal's running commit. Its changes reach the disk together or not at all.
pub trait Handle {
    /// The store's kind of block.
    type Buffer;

    /// The commit that will hold the changes.
    fn commit(&self) -> Commit;

    /// Announces a change to `buffer` before it is made, as `jbd2_journal_get_write_access` does.
    fn get_write_access(&self, buffer: &Self::Buffer) -> Result;

    /// Returns `block` with write access and filled with zeros, without reading it.
    fn get_create_access(&self, block: Block) -> Result<Self::Buffer>;

    /// Journals a change to a buffer with write access. If that fails the journal stops.
    fn dirty(&self, buffer: &Self::Buffer);

    /// Drops a freed metadata block from the journal, so that no replay writes over its next owner.
    fn revoke(&self, block: Block) -> Result;

    /// Notes that this commit frees `blocks`, for a store that discards them afterwards.
    fn freed(&self, _blocks: BlockRange) {}

    /// Ends the handle, and says whether the journal still runs.
    fn finish(self) -> Result;
}

/// A block device behind a cache and a journal.
pub trait Store: Send + Sync + Sized {
    /// Whether each block that a transaction changes is verified again.
    const VERIFIES_WRITES: bool = false;

    /// A cached block.
    type Buffer: Buffer;

    /// A place in the running commit.
    type Handle<'a>: Handle<Buffer = Self::Buffer>
    where
        Self: 'a;

    /// Returns `block`, reading it unless it is cached.
    fn read(&self, block: Block) -> Result<Self::Buffer>;

    /// Returns `block` if it is cached or on its way, after waiting for it.
    fn cached(&self, block: Block) -> Option<Self::Buffer>;

    /// Like [`Store::cached`], but it also finds what other readers of the device have left.
    fn cached_by_anybody(&self, block: Block) -> Option<Self::Buffer> {
        self.cached(block)
    }

    /// Whether `block` is cached or on its way. Never waits for the device.
    fn is_cached(&self, block: Block) -> bool;

    /// Starts reading the uncached blocks of `range` in as few requests as it can.
    ///
    /// Returns how many it started, or `None` if memory is short. A failed read is forgotten.
    fn prefetch(&self, range: BlockRange) -> Option<u64>;

    /// Writes `buffer` in place and waits for it. The journal holds no change to it.
    fn write_now(&self, buffer: &Self::Buffer) -> Result;

    /// Joins the running commit. The caller holds no engine lock and no other handle.
    fn begin(&self, credits: Credits) -> Result<Self::Handle<'_>>;

    /// Whether `commit` is on the disk.
    fn is_committed(&self, commit: Commit) -> bool;

    /// Puts every finished transaction on the disk. The caller holds no handle.
    fn commit_all(&self) -> Result;

    /// Stops the journal because of `cause`: nothing that is not committed yet ever will be.
    fn abort(&self, cause: Error);

    /// Tells the user about damage. The caller may hold any lock.
    fn report(&self, damage: Damage);

    /// Tells the user which structure a read that has failed was for. The caller may hold any lock.
    fn report_failed_read(&self, _damage: Damage) {}

    /// Stops the journal, since a transaction has left a block that does not pass its verifier.
    fn reject_write(&self, damage: Damage) {
        self.report(damage);
        self.abort(Error::Damaged(damage));
    }

    /// Asks for [`Volume::survey_next`](super::Volume::survey_next) to be called in the background.
    fn request_background_work(&self) {}

    /// Tells the user that the index of `dir` has refused a name, since it can grow no further.
    fn report_full_index(&self, _dir: Ino, _has_large_dir: bool) {}

    /// Tells whoever traces the volume. The caller may hold any lock.
    fn trace(&self, _event: Event) {}

    /// Whether the caller may take the blocks that are reserved for privileged users.
    fn may_use_reserve(&self) -> bool;

    /// Whether [quotas](super::inode::quota) are on. Only then is an account asked for.
    fn has_quotas(&self) -> bool {
        false
    }

    /// Opens an account for an inode of `owners`.
    fn open_account(_tx: &Transaction<'_, Self>, _owners: Owners) -> Result<Account> {
        Err(Error::Unsupported)
    }

    /// Whether `account` is linked to each kind of quota that is on.
    fn is_current(_account: &Account) -> bool {
        true
    }

    /// Changes what `account` has reserved to `bytes`, in memory alone.
    fn reserve_quota(_account: &mut Account, _bytes: u64, _limits: Limits) -> Result {
        Ok(())
    }

    /// Changes the usage of the owners of `account`, and journals that. It reads nothing.
    fn book(_tx: &Transaction<'_, Self>, _account: &mut Account, _what: Booking) -> Result {
        Ok(())
    }

    /// Puts `name` in `out` as `casefold` compares it, and returns that length, unless it is not UTF-8.
    ///
    /// The caller may hold any lock. A store without the kernel's tables folds only ASCII.
    fn casefold(&self, name: &[u8], out: &mut [u8]) -> Option<usize> {
        let folded = out.get_mut(..name.len()).filter(|_| name.is_ascii())?;
        folded.copy_from_slice(name);
        folded.make_ascii_lowercase();
        Some(name.len())
    }

    /// Whether the device has heads to move, which makes a request cost as much as a long transfer.
    fn rotates(&self) -> bool {
        false
    }

    /// Roughly how many more bytes the cache can hold before it drops some.
    fn spare_memory(&self) -> u64 {
        u64::MAX
    }

    /// The number of the caller's CPU, which may change at any moment.
    fn cpu(&self) -> u32;
}
