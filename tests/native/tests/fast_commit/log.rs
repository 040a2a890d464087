// SPDX-License-Identifier: GPL-2.0

//! The bytes of fast commits.

use kinfs_core::ondisk::extent::{Entry, Extent};
use kinfs_core::ondisk::{Ino, Seed};

/// The journal's next commit, in every test.
pub const NEXT: u32 = 41;

pub const CREAT: u16 = 3;
pub const LINK: u16 = 4;
pub const UNLINK: u16 = 5;
pub const TAIL: u16 = 8;

/// Tags, each with its value. A tail's is left to [`Log::encode`].
#[derive(Clone, Default)]
pub struct Log(pub Vec<(u16, Vec<u8>)>);

impl Log {
    fn add(&mut self, tag: u16, numbers: &[u32], rest: &[u8]) -> &mut Self {
        let numbers = numbers.iter().flat_map(|number| number.to_le_bytes());
        self.0.push((tag, numbers.chain(rest.to_vec()).collect()));
        self
    }

    pub fn add_range(&mut self, ino: Ino, extent: Extent) -> &mut Self {
        self.add(1, &[ino.0], &extent.encode().unwrap())
    }

    pub fn del_range(&mut self, ino: Ino, start: u32, len: u32) -> &mut Self {
        self.add(2, &[ino.0, start, len], &[])
    }

    pub fn name(&mut self, tag: u16, parent: Ino, name: &str, ino: Ino) -> &mut Self {
        self.add(tag, &[parent.0, ino.0], name.as_bytes())
    }

    pub fn inode(&mut self, ino: Ino, slot: &[u8]) -> &mut Self {
        self.add(6, &[ino.0], slot)
    }

    pub fn tail(&mut self) -> &mut Self {
        self.add(TAIL, &[], &[])
    }

    /// The start of the area, with a head that asks for `features`.
    pub fn encode(&self, block_size: usize, features: u32) -> Vec<u8> {
        let head = (9, [features, NEXT].map(u32::to_le_bytes).concat());
        let header = |tag: u16, len: usize| [tag, len as u16].map(u16::to_le_bytes).concat();
        let (mut bytes, mut start) = (Vec::new(), 0);
        for (tag, value) in [&head].into_iter().chain(&self.0) {
            let room = |bytes: &[u8]| block_size - bytes.len() % block_size - 4;
            if value.len().max(8) + 4 > room(&bytes) {
                bytes.extend(header(7, room(&bytes)));
                bytes.resize(bytes.len().next_multiple_of(block_size), 0);
            }
            if *tag != TAIL {
                bytes.extend([&header(*tag, value.len()), &value[..]].concat());
                continue;
            }
            bytes.extend([&header(TAIL, room(&bytes))[..], &NEXT.to_le_bytes()].concat());
            bytes.extend(Seed(0).feed(&bytes[start..]).0.to_le_bytes());
            start = bytes.len().next_multiple_of(block_size);
            bytes.resize(start, 0);
        }
        bytes
    }
}
