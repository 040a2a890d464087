// SPDX-License-Identifier: GPL-2.0

//! A seeded source of numbers.

/// SplitMix64.
pub struct Rng(pub u64);

impl Rng {
    /// A number from 0 up to but not including `bound`.
    pub fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let z = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let z = (z ^ (z >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((z ^ (z >> 31)) % bound as u64) as usize
    }

    /// True once in `times`, on average.
    pub fn one_in(&mut self, times: usize) -> bool {
        self.below(times) == 0
    }

    /// Any `len` bytes.
    pub fn bytes(&mut self, len: usize) -> Vec<u8> {
        (0..len).map(|_| self.below(256) as u8).collect()
    }

    /// Letters and bytes above 127, which signed and unsigned hashes read differently.
    pub fn name(&mut self, len: usize) -> Vec<u8> {
        (0..len)
            .map(|_| [b'a', 0xe0][self.below(2)] + self.below(26) as u8)
            .collect()
    }
}
