// SPDX-License-Identifier: GPL-2.0

//! What a resize asks of whoever has the volume's inodes in memory.

use core::ops::Range;

use super::Step;
use crate::engine::{Inode, OpenVolume, Result, Store};
use crate::ondisk::{Block, BlockRange, FileBlock, Ino};

/// A part of a resize. The numbers are those of `include/kinfs.h`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// Renumbering inodes.
    Inodes = 1,
    /// Moving blocks.
    Blocks = 2,
    /// Adding groups.
    Groups = 3,
    /// Zeroing the blocks that the journal moves to.
    Journal = 4,
}

/// The outcome of looking for an inode in memory.
pub enum Found<H: Host> {
    /// It is there.
    Cached(H::Inode),
    /// It is not, and nobody can load it for as long as the claim lives.
    Absent(H::Claim),
}

/// The owner of the volume's inodes in memory: the mount, or a test.
///
/// The lock order is: [`Host::keep_writable`], [`Host::lock_parent`], a claim or [`Host::lock`],
/// [`Host::while_still`], a transaction, and then [`Host::read`] or [`Host::write`] of one inode.
pub trait Host: Sized {
    /// What the volume is on.
    type Store: Store;
    /// Why the host fails.
    type Error;
    /// Keeps an inode in memory. It is not dropped in a transaction.
    type Inode: Clone;
    /// Keeps an inode out of memory, and thus its names and contents as they are.
    type Claim;

    /// The volume.
    fn volume(&self) -> &OpenVolume<Self::Store>;
    /// How many blocks the device has.
    fn device_blocks(&self) -> u64;
    /// The most blocks that one transaction can change.
    fn most_credits(&self) -> u32;
    /// How many names of files with several links may be kept in memory.
    fn most_names(&self) -> usize;
    /// Seconds since 1970.
    fn now(&self) -> i64;

    /// Commits, writes all that the journal holds to its place, and empties it.
    fn checkpoint(&self) -> Step<Self> {
        self.while_empty(|| Ok(()))
    }
    /// Like [`Host::checkpoint`], and then runs `work` before any transaction can start.
    fn while_empty(&self, work: impl FnOnce() -> Result) -> Step<Self>;
    /// Like [`Host::while_empty`]. If `work` succeeds, the journal goes on in `runs`, which are as
    /// long as its log, and its superblock is written there as that of an empty one.
    fn move_log(&self, runs: &[BlockRange], work: impl FnOnce() -> Result) -> Step<Self>;
    /// Writes `block` in place and waits, though the caller's transaction has changed it.
    fn write_early(&self, block: Block) -> Result;
    /// Writes `bytes` to `block`, past the cache and the journal, and waits.
    fn write_block(&self, block: Block, bytes: &[u8]) -> Result;
    /// Like [`Host::write_block`], for zeros.
    fn zero(&self, blocks: BlockRange) -> Result;
    /// Puts all completed writes on stable storage.
    fn flush(&self) -> Result;

    /// Fails if the resize is to stop.
    fn pause(&self) -> Step<Self>;
    /// Like [`Host::pause`], after giving others some milliseconds to finish what they do.
    fn wait(&self) -> Step<Self>;
    /// Like [`Host::pause`], and keeps the volume writable for as long as the result lives.
    fn keep_writable(&self) -> Step<Self, impl Sized>;
    /// Like [`Host::keep_writable`], for work that is done even if the caller has been killed.
    fn keep_writable_to_the_end(&self) -> Step<Self, impl Sized>;
    /// Runs `work` with the volume frozen: no change is under way, and all data has its blocks. The
    /// caller does not hold [`Host::keep_writable`].
    fn while_idle<T>(&self, work: impl FnOnce() -> T) -> Step<Self, T>;
    /// Notes that `stage` begins, with `total` things to do.
    fn begin(&self, stage: Stage, total: u64);
    /// Notes that `count` more of them are done.
    fn advance(&self, count: u64);

    /// Looks for an inode in memory.
    fn find(&self, ino: Ino) -> Step<Self, Found<Self>>;
    /// Brings an inode that has a name into memory.
    fn load(&self, claim: Self::Claim) -> Step<Self, Self::Inode>;
    /// Returns an inode that has a name which it cannot lose meanwhile.
    fn get(&self, ino: Ino) -> Step<Self, Self::Inode>;
    /// Returns the inode that has `name` in `dir`.
    fn lookup(&self, dir: &Self::Inode, name: &[u8]) -> Step<Self, Option<Self::Inode>>;
    /// Stores an inode, and drops it from memory as soon as it is not in use.
    fn evict(&self, inode: Self::Inode) -> Step<Self>;
    /// Has those look again who have read a directory entry and not found its inode yet.
    fn note_renumbered(&self);
    /// Returns the inode `ino` if somebody relies on where its blocks are, as on a swap file's.
    fn pinned(&self, ino: Ino) -> Option<Self::Inode>;

    /// Lends out an inode beside other readers.
    fn read<T>(&self, inode: &Self::Inode, look: impl FnOnce(&Inode) -> T) -> T;
    /// Lends out an inode for change.
    fn write<T>(&self, inode: &Self::Inode, change: impl FnOnce(&mut Inode) -> T) -> T;
    /// Keeps others from changing a directory's entries.
    fn lock_parent<'a>(&self, dir: &'a Self::Inode) -> impl Sized + 'a;
    /// Keeps others from changing an inode's entries or xattrs, pinning it or taking blocks from it.
    ///
    /// Its names stay too, except that a directory can be renamed within its parent.
    fn lock<'a>(&self, inode: &'a Self::Inode) -> impl Sized + 'a;
    /// Gives a locked inode extents.
    fn convert(&self, inode: &Self::Inode) -> Step<Self>;
    /// Runs `work` while nothing reads or writes `blocks` of a locked file on the device.
    ///
    /// Then it forgets whatever is cached of the device's blocks that `work` returns.
    fn while_still(
        &self,
        inode: &Self::Inode,
        blocks: Range<FileBlock>,
        work: impl FnOnce() -> Result<BlockRange>,
    ) -> Step<Self>;
    /// The most blocks that [`Host::copy`] takes.
    fn most_copied(&self) -> u32;
    /// Copies file data on the device, and waits. The next commit puts it on stable storage first.
    fn copy(&self, from: BlockRange, to: Block) -> Result;
}
