// SPDX-License-Identifier: GPL-2.0

//! The two checksums that the format uses.

use super::{raw::span, Flaw, Ino};
use crate::runtime::crc32c;

/// A CRC-32C in progress, which ties a structure to its volume or its inode.
///
/// Functions take an `Option<Seed>`, which is `None` on a volume without `metadata_csum`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seed(pub u32);

impl Seed {
    /// The state before any input.
    pub const INITIAL: Self = Self(!0);

    /// The state after `bytes`.
    #[inline]
    pub fn feed(self, bytes: &[u8]) -> Self {
        Self(crc32c(self.0, bytes))
    }

    /// From the volume's seed, that of an inode and of the blocks it owns.
    #[inline]
    pub fn for_inode(self, ino: Ino, generation: u32) -> Self {
        self.feed(&(u64::from(ino.0) | (u64::from(generation) << 32)).to_le_bytes())
    }

    /// The state after `bytes`, with the `N` bytes at `offset` read as zeros.
    #[inline]
    pub(super) fn feed_blanking<const N: usize>(
        self,
        bytes: &[u8],
        offset: usize,
    ) -> Result<Self, Flaw> {
        let before = span(bytes, 0, offset)?;
        let after = bytes
            .get(offset.saturating_add(N)..)
            .ok_or(Flaw::Truncated)?;
        Ok(self.feed(before).feed(&[0; N]).feed(after))
    }
}

/// Continues the CRC-16 of `uninit_bg` descriptors. They are too short to repay a table.
pub(super) fn crc16(seed: u16, bytes: &[u8]) -> u16 {
    const POLYNOMIAL: u16 = 0xa001;
    bytes.iter().fold(seed, |crc, &byte| {
        (0..8).fold(crc ^ u16::from(byte), |crc, _| {
            (crc >> 1) ^ (POLYNOMIAL & (crc & 1).wrapping_neg())
        })
    })
}
