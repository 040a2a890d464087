// SPDX-License-Identifier: GPL-2.0

//! The two checksums that the format uses.

use core::ops::Range;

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

    /// The generation with which the inode `new` has the seed that `old` has with `generation`.
    ///
    /// Feeding a word XORs it into the state first, so one word can cancel any difference.
    pub fn generation_for(self, new: Ino, old: Ino, generation: u32) -> u32 {
        let state = |ino: Ino| self.feed(&ino.0.to_le_bytes()).0;
        generation ^ state(old) ^ state(new)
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

/// The product of two polynomials modulo CRC-32C's. Bit 31 is the constant term.
const fn multiply(one: u32, mut other: u32) -> u32 {
    const POLYNOMIAL: u32 = 0x82f6_3b78;
    let (mut product, mut rest) = (0, one);
    while rest != 0 {
        product ^= other & (rest >> 31).wrapping_neg();
        other = (other >> 1) ^ (POLYNOMIAL & (other & 1).wrapping_neg());
        rest <<= 1;
    }
    product
}

/// For each base-64 digit of a count of zero bytes, what feeding them multiplies a CRC by.
#[allow(clippy::indexing_slicing, clippy::arithmetic_side_effects)] // Evaluated by the compiler.
static ZEROS: [[u32; 64]; 3] = {
    let mut table = [[1 << 31; 64]; 3];
    let (mut step, mut digit) = (1 << (31 - 8), 0);
    while digit < table.len() {
        let mut value = 1;
        while value < 64 {
            table[digit][value] = multiply(table[digit][value - 1], step);
            value += 1;
        }
        step = multiply(table[digit][63], step);
        digit += 1;
    }
    table
};

/// Lets `change` rewrite `part` of `message`, and returns the bits that this flips in its CRC-32C.
///
/// The cost is that of the part, not of the message, which is at most 256 KiB long.
pub fn amend(message: &mut [u8], part: Range<usize>, change: impl FnOnce(&mut [u8])) -> u32 {
    let of_part = |message: &[u8]| crc32c(0, message.get(part.clone()).unwrap_or_default());
    let before = of_part(message);
    change(message);
    let (mut flips, mut zeros) = (
        before ^ of_part(message),
        message.len().saturating_sub(part.end),
    );
    for powers in &ZEROS {
        flips = multiply(powers.get(zeros & 63).copied().unwrap_or_default(), flips);
        zeros >>= 6;
    }
    flips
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
