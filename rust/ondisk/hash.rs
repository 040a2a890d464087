// SPDX-License-Identifier: GPL-2.0

//! The hashes that order names in an indexed directory.

use super::{Flaw, Geometry};
use core::array;

/// A hash function, by its number in a directory's root.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    /// The original one: 31 bits, and no seed.
    Legacy = 0,
    /// MD4 with half the steps. The default.
    HalfMd4 = 1,
    /// The Tiny Encryption Algorithm, keyed by the name.
    Tea = 2,
    /// SipHash under a directory's key. Its results are stored, and a [`Hasher`] cannot give them.
    SipHash = 6,
}

impl TryFrom<u8> for Algorithm {
    type Error = Flaw;

    #[inline]
    fn try_from(version: u8) -> Result<Self, Flaw> {
        match version {
            0 => Ok(Self::Legacy),
            1 => Ok(Self::HalfMd4),
            2 => Ok(Self::Tea),
            6 => Ok(Self::SipHash),
            _ => Err(Flaw::HashVersion),
        }
    }
}

/// The hash of a name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct NameHash {
    /// What the index is sorted by. Even, and at most [`NameHash::MAX_MAJOR`].
    pub major: u32,
    /// Orders names whose major hashes collide.
    pub minor: u32,
}

impl NameHash {
    /// The even number after this one stands for the end of a directory.
    pub const MAX_MAJOR: u32 = 0xffff_fffc;

    /// The hash whose major part comes from the upper half of `bits`.
    #[inline]
    pub fn from_bits(bits: u64) -> Self {
        Self::new((bits >> 32) as u32, bits as u32)
    }

    /// The hash with these parts, once the major one has been brought into its range.
    #[inline]
    pub fn new(major: u32, minor: u32) -> Self {
        let major = (major & !1).min(Self::MAX_MAJOR);
        Self { major, minor }
    }
}

/// The hash function of one directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hasher {
    algorithm: Algorithm,
    unsigned: bool,
    seed: [u32; 4],
}

impl Hasher {
    /// The hasher of a directory whose root names `algorithm`.
    #[inline]
    pub fn new(geometry: &Geometry, algorithm: Algorithm) -> Self {
        Self::from_parts(algorithm, geometry.hash_unsigned(), geometry.hash_seed())
    }

    /// The hasher of a directory that has no index yet.
    #[inline]
    pub fn default_for(geometry: &Geometry) -> Self {
        let algorithm = Algorithm::try_from(geometry.default_hash_version()).ok();
        let algorithm = algorithm.filter(|&algorithm| algorithm != Algorithm::SipHash);
        Self::new(geometry, algorithm.unwrap_or(Algorithm::HalfMd4))
    }

    /// A hasher that belongs to no volume.
    #[inline]
    pub fn from_parts(algorithm: Algorithm, unsigned: bool, seed: [u32; 4]) -> Self {
        const MD4_INITIAL: [u32; 4] = [0x6745_2301, 0xefcd_ab89, 0x98ba_dcfe, 0x1032_5476];
        Self {
            algorithm,
            unsigned,
            seed: if seed == [0; 4] { MD4_INITIAL } else { seed },
        }
    }

    /// The function in use.
    #[inline]
    pub fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    /// Hashes a name.
    pub fn hash(&self, name: &[u8]) -> NameHash {
        let (major, minor) = match self.algorithm {
            Algorithm::Legacy => (self.legacy(name), 0),
            Algorithm::HalfMd4 => {
                let [_, major, minor, _] = self.absorb(name, half_md4);
                (major, minor)
            }
            Algorithm::Tea => {
                let [major, minor, ..] = self.absorb(name, tea);
                (major, minor)
            }
            Algorithm::SipHash => (0, 0),
        };
        NameHash::new(major, minor)
    }

    /// A byte as C's `char` gave it on the machine that made the volume.
    #[inline]
    fn widen(&self, byte: u8) -> u32 {
        if self.unsigned {
            byte.into()
        } else {
            i32::from(byte as i8) as u32
        }
    }

    fn legacy(&self, name: &[u8]) -> u32 {
        let step = |(last, before): (u32, u32), &byte: &u8| {
            let next = before.wrapping_add(last ^ self.widen(byte).wrapping_mul(7_152_373));
            (
                if next >> 31 == 0 {
                    next
                } else {
                    next.wrapping_sub(0x7fff_ffff)
                },
                last,
            )
        };
        name.iter().fold((0x12a3_fe2d, 0x37ab_e8f9), step).0 << 1
    }

    /// Feeds the name to `mix`, `N` big-endian words at a time, adding each result to the state.
    ///
    /// A word starts as the length of the rest of the name at each of its bytes, and the name's
    /// bytes are shifted in over that. Only a folded name is too long for one byte.
    #[inline]
    fn absorb<const N: usize>(
        &self,
        mut name: &[u8],
        mix: impl Fn([u32; 4], [u32; N]) -> [u32; 4],
    ) -> [u32; 4] {
        let mut state = self.seed;
        while !name.is_empty() {
            let len = name.len() as u32;
            let padding = len | (len << 8) | (len << 16) | (len << 24);
            let words = array::from_fn(|_| {
                let bytes;
                (bytes, name) = name.split_at_checked(4).unwrap_or((name, &[]));
                bytes.iter().fold(padding, |word, &byte| {
                    (word << 8).wrapping_add(self.widen(byte))
                })
            });
            let mixed = mix(state, words);
            for (word, mixed) in state.iter_mut().zip(mixed) {
                *word = word.wrapping_add(mixed);
            }
        }
        state
    }
}

#[inline]
fn md4_round(
    state: [u32; 4],
    words: [u32; 8],
    constant: u32,
    shifts: [u32; 4],
    combine: impl Fn(u32, u32, u32) -> u32,
) -> [u32; 4] {
    let step = |[a, b, c, d]: [u32; 4], word: u32, shift| {
        let sum = a
            .wrapping_add(combine(b, c, d))
            .wrapping_add(word)
            .wrapping_add(constant);
        [d, sum.rotate_left(shift), b, c]
    };
    let [p, q, r, s] = shifts;
    let four =
        |state, [w, x, y, z]: [u32; 4]| step(step(step(step(state, w, p), x, q), y, r), z, s);
    let [first @ .., _, _, _, _] = words;
    let [_, _, _, _, second @ ..] = words;
    four(four(state, first), second)
}

fn half_md4(state: [u32; 4], words: [u32; 8]) -> [u32; 4] {
    let [w0, w1, w2, w3, w4, w5, w6, w7] = words;
    let (second, third) = (
        [w1, w3, w5, w7, w0, w2, w4, w6],
        [w3, w7, w2, w6, w1, w5, w0, w4],
    );
    let choose = |x: u32, y, z| (x & y) | (!x & z);
    let majority = |x, y, z| (x & y) | (x & z) | (y & z);
    let parity = |x, y, z| x ^ y ^ z;
    let state = md4_round(state, words, 0, [3, 7, 11, 19], choose);
    let state = md4_round(state, second, 0x5a82_7999, [3, 5, 9, 13], majority);
    md4_round(state, third, 0x6ed9_eba1, [3, 9, 11, 15], parity)
}

fn tea([mut left, mut right, ..]: [u32; 4], [k0, k1, k2, k3]: [u32; 4]) -> [u32; 4] {
    for cycle in 1..17u32 {
        let sum = cycle.wrapping_mul(0x9e37_79b9);
        let feistel = |half: u32, a, b| {
            (half << 4).wrapping_add(a) ^ half.wrapping_add(sum) ^ (half >> 5).wrapping_add(b)
        };
        left = left.wrapping_add(feistel(right, k0, k1));
        right = right.wrapping_add(feistel(left, k2, k3));
    }
    [left, right, 0, 0]
}
