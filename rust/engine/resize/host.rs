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
/// The lock order is: [`Host::keep_writable`], a claim or [`Host::lock`], [`Host::while_still`], a
/// transaction, and then [`Host::read`] or [`Host::write`] of one inode.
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
    /// Commits, writes all that the journal holds to its place, and empties it.
    fn checkpoint(&self) -> Step<Self>;
    /// Writes `block` in place and waits, though the caller's transaction has changed it.
    fn write_early(&self, block: Block) -> Result;

    /// Fails if the resize is to stop.
    fn pause(&self) -> Step<Self>;
    /// Like [`Host::pause`], after giving others some milliseconds to finish what they do.
    fn wait(&self) -> Step<Self>;
    /// Like [`Host::pause`], and keeps the volume writable for as long as the result lives.
    fn keep_writable(&self) -> Step<Self, impl Sized>;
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
    /// Stores an inode and drops it from memory, unless it is in use.
    fn evict(&self, inode: Self::Inode) -> Step<Self>;
    /// Ends the claim on a number that may no longer be what its names say.
    fn release_renumbered(&self, claim: Self::Claim);

    /// Lends out an inode beside other readers.
    fn read<T>(&self, inode: &Self::Inode, look: impl FnOnce(&Inode) -> T) -> T;
    /// Lends out an inode for change.
    fn write<T>(&self, inode: &Self::Inode, change: impl FnOnce(&mut Inode) -> T) -> T;
    /// Keeps others from changing an inode's xattrs or taking blocks from it.
    ///
    /// It returns `None` if somebody relies on where the blocks are.
    fn lock<'a>(&self, inode: &'a Self::Inode) -> Option<impl Sized + 'a>;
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
