// SPDX-License-Identifier: GPL-2.0

//! The order in which the fast commits' changes are made.
//!
//! The tags are not carried out one by one. They are first reduced to their outcome: which names
//! there are at the end, what each inode is then, and what it maps. All that has to go is then
//! taken away before anything is added, since ext4 may have given a name, an inode number or a
//! block to somebody else meanwhile.
//!
//! ext4 logs neither the blocks of directories nor extent nodes, so those are allocated anew. They
//! must not take a block that a tag gives to a file, where the data lies already. Such a block is
//! either free, and taken before anything is allocated; or it is freed here, and busy until it is
//! taken too.

use super::blocks::{self, Wanted};
use super::files::Files;
use super::inodes;
use super::names::{self, Name};
use crate::engine::{recovery, Credits, OpenVolume, Result, Store, Transaction};
use crate::ondisk::fast_commit::{self, Tag};
use crate::ondisk::inode::Timestamp;
use crate::runtime::{boxed, Boxed, Vec};

/// A tag, and the number of its fast commit.
pub(super) type Logged<'a> = (u32, Tag<'a>);

/// What is left to do once all has been taken away.
///
/// It is boxed, and each half has its own frame, since adding a name is the deepest call of a mount.
pub(super) struct Additions<'a> {
    files: Files<'a>,
    names: Vec<Name<'a>>,
    wanted: Wanted,
    now: Timestamp,
}

/// Takes away what the first `count` tags in `blocks` do. The store asks for no credits.
#[inline(never)]
pub(super) fn take_away<'a, S: Store>(
    volume: &OpenVolume<S>,
    blocks: &'a [u8],
    count: usize,
    now: Timestamp,
) -> Result<Boxed<Additions<'a>>> {
    let log = parse(blocks, volume.geometry().block_size(), count)?;
    let additions = volume.transact(Credits::default(), |tx| {
        let mut files = Files::of(tx, &log, &recovery::take_all(tx)?)?;
        let names = names::remove_old(tx, &log, &mut files, now)?;
        blocks::plan(tx, &log, &mut files)?;
        let mut wanted = Wanted::by(&files)?;
        wanted.take_free(tx)?;
        for file in files.iter_mut() {
            inodes::take_away(tx, file, &wanted, now)?;
        }
        Ok(boxed(Additions {
            files,
            names,
            wanted,
            now,
        })?)
    })?;
    volume.store().commit_all()?;
    Ok(additions)
}

impl Additions<'_> {
    /// Makes them.
    #[inline(never)]
    pub(super) fn make<S: Store>(&mut self, volume: &OpenVolume<S>) -> Result {
        volume.transact(Credits::default(), |tx| {
            self.put_inodes(tx)?;
            names::add_new(tx, &self.names, &mut self.files, self.now)?;
            self.leave_orphans(tx)
        })
    }

    #[inline(never)]
    fn put_inodes<S: Store>(&mut self, tx: &Transaction<'_, S>) -> Result {
        self.wanted.take_rest(tx)?;
        self.files.iter().try_for_each(|file| inodes::put(tx, file))
    }

    #[inline(never)]
    fn leave_orphans<S: Store>(&self, tx: &Transaction<'_, S>) -> Result {
        (self.files.iter()).try_for_each(|file| inodes::leave_orphan(tx, file))
    }
}

fn parse(blocks: &[u8], block_size: usize, count: usize) -> Result<Vec<Logged<'_>>> {
    let (mut log, mut commit) = (Vec::new(), 0);
    let tags = blocks.chunks(block_size).flat_map(fast_commit::tags);
    for (tag, _) in tags.map_while(|tag| tag.ok()).take(count) {
        match tag {
            Tag::Tail { .. } => commit += 1,
            Tag::Head { .. } | Tag::Pad => {}
            _ => log.push((commit, tag))?,
        }
    }
    Ok(log)
}
