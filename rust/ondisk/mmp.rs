// SPDX-License-Identifier: GPL-2.0

//! The block of multiple mount protection, which the machine that writes a volume keeps changing.

use super::raw::{at, at_mut, copy_prefix, layout, require, U16, U32, U64};
use super::{Flaw, Seed};
use zerocopy::IntoBytes as _;

const MAGIC: u32 = 0x004d_4d50;

/// The sequence number of a volume that nobody writes.
pub const CLEAN: u32 = 0xff4d_4d50;

/// The sequence number while e2fsck has the volume. Those of a mount are all lower.
pub const FSCK: u32 = 0xe24d_4d50;

/// The size of `mmp_nodename`.
pub const NODE_LEN: usize = 64;

/// The least and the most seconds that a holder may announce between two changes.
pub const CHECK_SECONDS: core::ops::RangeInclusive<u16> = 5..=300;

layout! {
    /// The start of the block.
    pub struct Mmp[1024] {
        magic: U32,
        sequence: U32,
        time: U64,
        node: [u8; NODE_LEN],
        device: [u8; 32],
        check_interval: U16,
        padding: [u8; 906],
        checksum: U32,
    }
}

/// A name without the NULs that follow it.
fn trimmed(name: &[u8]) -> &[u8] {
    name.split(|&byte| byte == 0).next().unwrap_or_default()
}

impl Mmp {
    /// Verifies and views a block. `seed` is the volume's.
    pub fn verified(block: &[u8], seed: Option<Seed>) -> Result<&Self, Flaw> {
        let mmp: &Self = at(block, 0)?;
        require(mmp.magic.get() == MAGIC, Flaw::Magic)?;
        let matches = |seed| mmp.checksum.get() == mmp.checksum(seed);
        require(seed.is_none_or(matches), Flaw::Checksum).map(|()| mmp)
    }

    /// Views a block in order to change it.
    pub fn of_mut(block: &mut [u8]) -> Result<&mut Self, Flaw> {
        at_mut(block, 0)
    }

    fn checksum(&self, seed: Seed) -> u32 {
        let covered = self.as_bytes().split_last_chunk::<4>();
        seed.feed(covered.map_or(&[], |(covered, _)| covered)).0
    }

    /// [`CLEAN`], [`FSCK`], or a number that its holder keeps changing.
    pub fn sequence(&self) -> u32 {
        self.sequence.get()
    }

    /// The names of the machine that wrote it last, and of the device there.
    pub fn holder(&self) -> (&[u8], &[u8]) {
        (trimmed(&self.node), trimmed(&self.device))
    }

    /// The seconds after which an unchanged sequence number means that its holder is gone.
    ///
    /// `interval` is the superblock's, between two changes.
    pub fn patience(&self, interval: u16) -> u32 {
        let announced = interval.max(self.check_interval.get());
        let check = u32::from(announced.max(*CHECK_SECONDS.start()));
        check.saturating_add(check.saturating_add(1).min(60))
    }

    /// Names a holder who changes the sequence number at least every `check_seconds`.
    pub fn set_holder(&mut self, node: &[u8], device: &[u8], check_seconds: u16) {
        (self.node, self.device) = ([0; NODE_LEN], [0; 32]);
        copy_prefix(&mut self.node, node);
        copy_prefix(&mut self.device, device);
        self.check_interval.set(check_seconds);
    }

    /// Sets the sequence number, the time and the checksum.
    pub fn stamp(&mut self, sequence: u32, now: i64, seed: Option<Seed>) {
        self.sequence.set(sequence);
        self.time.set(now as u64);
        if let Some(seed) = seed {
            self.checksum.set(self.checksum(seed));
        }
    }
}
