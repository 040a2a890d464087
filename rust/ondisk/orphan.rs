// SPDX-License-Identifier: GPL-2.0

//! The blocks of the orphan file: arrays of the inodes to delete or truncate after a crash.

use super::checksum::amend;
use super::raw::{copy_prefix, layout, require, U32};
use super::{Block, Flaw, Ino, Seed};
use zerocopy::{FromBytes as _, IntoBytes as _};

const MAGIC: u32 = 0x0b10_ca04;
const TAIL: usize = 8;

layout! {
    struct Tail[TAIL] {
        magic: U32,
        checksum: U32,
    }
}

/// The number of slots in a block of `block_size` bytes.
#[inline]
pub const fn capacity_of(block_size: usize) -> usize {
    block_size.saturating_sub(TAIL) / 4
}

/// A view of a block of the orphan file.
#[derive(Clone, Copy)]
pub struct OrphanBlock<B>(B);

impl<B: AsRef<[u8]>> OrphanBlock<B> {
    /// Views a block, without verifying it.
    #[inline]
    pub fn new(bytes: B) -> Self {
        Self(bytes)
    }

    #[inline]
    fn slots(&self) -> &[U32] {
        let bytes = self.0.as_ref();
        <[U32]>::ref_from_prefix_with_elems(bytes, capacity_of(bytes.len()))
            .map_or(&[], |(slots, _)| slots)
    }

    /// Verifies the block, which was read from `block`. `seed` is the orphan file's.
    ///
    /// The inode numbers are checked when they are opened, so that one bad slot spoils no others.
    pub fn verify(&self, seed: Option<Seed>, block: Block) -> Result<(), Flaw> {
        let (_, tail) = Tail::ref_from_suffix(self.0.as_ref()).map_err(|_| Flaw::Truncated)?;
        require(tail.magic.get() == MAGIC, Flaw::Magic)?;
        require(
            seed.is_none_or(|seed| tail.checksum.get() == self.checksum(seed, block)),
            Flaw::Checksum,
        )
    }

    fn checksum(&self, seed: Seed, block: Block) -> u32 {
        seed.feed(&block.0.to_le_bytes())
            .feed(self.slots().as_bytes())
            .0
    }

    /// The orphan in `slot`.
    #[inline]
    pub fn get(&self, slot: usize) -> Option<Ino> {
        self.slots()
            .get(slot)
            .map(|ino| Ino(ino.get()))
            .filter(|ino| ino.0 != 0)
    }

    /// Each slot in use, and its orphan.
    pub fn entries(&self) -> impl Iterator<Item = (usize, Ino)> + '_ {
        self.slots()
            .iter()
            .map(|ino| Ino(ino.get()))
            .enumerate()
            .filter(|(_, ino)| ino.0 != 0)
    }

    /// The first slot not in use.
    #[inline]
    pub fn free_slot(&self) -> Option<usize> {
        self.slots().iter().position(|ino| ino.get() == 0)
    }
}

impl<B: AsRef<[u8]> + AsMut<[u8]>> OrphanBlock<B> {
    /// Fills or empties `slot`, and keeps the checksum right. `seed` is the orphan file's.
    #[inline]
    pub fn set(&mut self, slot: usize, ino: Option<Ino>, seed: Option<Seed>) -> Result<(), Flaw> {
        let (slots, tail) = Tail::mut_from_suffix(self.0.as_mut()).map_err(|_| Flaw::Truncated)?;
        let value = U32::new(ino.map_or(0, |ino| ino.0));
        let start = slot.saturating_mul(size_of::<U32>());
        let part = start..start.saturating_add(size_of::<U32>());
        require(part.end <= slots.len(), Flaw::NoSuchEntry)?;
        let flips = amend(slots, part.clone(), |slots| {
            copy_prefix(slots.get_mut(part).unwrap_or_default(), value.as_bytes());
        });
        if seed.is_some() {
            tail.checksum.set(tail.checksum.get() ^ flips);
        }
        Ok(())
    }

    /// Sets the checksum for writing to `block`. `seed` is the orphan file's.
    pub fn set_checksum(&mut self, seed: Option<Seed>, block: Block) -> Result<(), Flaw> {
        if let Some(seed) = seed {
            let sum = self.checksum(seed, block);
            let (_, tail) = Tail::mut_from_suffix(self.0.as_mut()).map_err(|_| Flaw::Truncated)?;
            tail.checksum.set(sum);
        }
        Ok(())
    }
}
