// SPDX-License-Identifier: GPL-2.0

//! Allocation bitmaps, handled 64 bits at a time. A set bit is in use.
//!
//! Ranges are `from..to`. Bits past the end of a slice read as in use and cannot be changed, so a
//! wrong range can never find free space that does not exist.

use super::raw::copy_prefix;
use core::ops::Range;

/// Something that can be searched as a bitmap.
pub trait Bits {
    /// The 64 bits from bit `64 * index` on.
    fn word(&self, index: u32) -> u64;
}

impl Bits for [u8] {
    #[inline]
    fn word(&self, index: u32) -> u64 {
        let rest = self.get((index as usize) << 3..).unwrap_or_default();
        u64::from_le_bytes(rest.first_chunk().copied().unwrap_or_else(|| {
            let mut padded = [0xff; 8];
            copy_prefix(&mut padded, rest);
            padded
        }))
    }
}

/// Two bitmaps seen as one, in which a bit is set if it is set in either.
#[derive(Clone, Copy)]
pub struct Union<'a>(pub &'a [u8], pub &'a [u8]);

impl Bits for Union<'_> {
    #[inline]
    fn word(&self, index: u32) -> u64 {
        self.0.word(index) | self.1.word(index)
    }
}

/// The index of each word that `from..to` touches, and which of its bits are in the range.
#[inline]
fn words(from: u32, to: u32) -> impl DoubleEndedIterator<Item = (u32, u64)> {
    let (first, last) = (from >> 6, to.wrapping_sub(1) >> 6);
    let end = if from < to {
        last.wrapping_add(1)
    } else {
        first
    };
    (first..end).map(move |index| {
        let head = if index == first {
            !0 << (from & 63)
        } else {
            !0
        };
        let tail = if index == last {
            !0 >> (to.wrapping_neg() & 63)
        } else {
            !0
        };
        (index, head & tail)
    })
}

/// Whether `bit` is set.
#[inline]
pub fn test(bits: &(impl Bits + ?Sized), bit: u32) -> bool {
    (bits.word(bit >> 6) >> (bit & 63)) & 1 != 0
}

#[inline]
fn next(bits: &(impl Bits + ?Sized), from: u32, to: u32, invert: u64) -> Option<u32> {
    words(from, to).find_map(|(index, mask)| {
        let hits = (bits.word(index) ^ invert) & mask;
        (hits != 0).then(|| (index << 6) | hits.trailing_zeros())
    })
}

/// The first clear bit in `from..to`.
#[inline]
pub fn next_zero(bits: &(impl Bits + ?Sized), from: u32, to: u32) -> Option<u32> {
    next(bits, from, to, !0)
}

/// The first set bit in `from..to`.
#[inline]
pub fn next_one(bits: &(impl Bits + ?Sized), from: u32, to: u32) -> Option<u32> {
    next(bits, from, to, 0)
}

/// The last set bit in `from..to`.
#[inline]
pub fn last_one(bits: &(impl Bits + ?Sized), from: u32, to: u32) -> Option<u32> {
    words(from, to).rev().find_map(|(index, mask)| {
        let hit = (bits.word(index) & mask).checked_ilog2()?;
        Some((index << 6) | hit)
    })
}

/// The number of set bits in `from..to`.
pub fn count_ones(bits: &(impl Bits + ?Sized), from: u32, to: u32) -> u32 {
    words(from, to)
        .map(|(index, mask)| (bits.word(index) & mask).count_ones())
        .sum()
}

/// The number of clear bits in `from..to`.
pub fn count_zeros(bits: &(impl Bits + ?Sized), from: u32, to: u32) -> u32 {
    to.saturating_sub(from)
        .wrapping_sub(count_ones(bits, from, to))
}

/// Each longest run of clear bits in `from..to`, in order.
#[inline]
pub fn free_runs<B: Bits + ?Sized>(
    bits: &B,
    mut from: u32,
    to: u32,
) -> impl Iterator<Item = Range<u32>> + '_ {
    core::iter::from_fn(move || {
        let start = next_zero(bits, from, to)?;
        from = next_one(bits, start, to).unwrap_or(to);
        Some(start..from)
    })
}

#[inline]
fn fill(bitmap: &mut [u8], from: u32, to: u32, value: u64) -> bool {
    let mut all_changed = to.div_ceil(8) as usize <= bitmap.len();
    for (index, mask) in words(from, to) {
        let old = bitmap.word(index);
        all_changed &= (old ^ value) & mask == mask;
        let new = ((old & !mask) | (value & mask)).to_le_bytes();
        let rest = bitmap.get_mut((index as usize) << 3..).unwrap_or_default();
        match rest.first_chunk_mut() {
            Some(word) => *word = new,
            None => copy_prefix(rest, &new),
        }
    }
    all_changed
}

/// Sets the bits `from..to`. Returns whether all of them were clear before.
#[inline]
pub fn set_range(bitmap: &mut [u8], from: u32, to: u32) -> bool {
    fill(bitmap, from, to, !0)
}

/// Clears the bits `from..to`. Returns whether all of them were set before.
#[inline]
pub fn clear_range(bitmap: &mut [u8], from: u32, to: u32) -> bool {
    fill(bitmap, from, to, 0)
}

/// Makes a bitmap of `len` clear bits, with the rest of the block set as e2fsck requires.
pub fn init(bitmap: &mut [u8], len: u32) {
    bitmap.fill(0xff);
    clear_range(bitmap, 0, len);
}
