// SPDX-License-Identifier: GPL-2.0

//! The numbers that must never be mistaken for one another.

use core::fmt;

macro_rules! unit {
    ($(#[$meta:meta])* $name:ident($int:ty)) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub $int);

        impl $name {
            /// The one `count` further on. Saturates, to a value that range checks refuse.
            #[inline]
            pub const fn plus(self, count: $int) -> Self {
                Self(self.0.saturating_add(count))
            }

            /// How far this lies past `earlier`; zero if it does not.
            #[inline]
            pub const fn since(self, earlier: Self) -> $int {
                self.0.saturating_sub(earlier.0)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(&self.0, f)
            }
        }
    };
}

unit! {
    /// A block of the volume.
    Block(u64)
}
unit! {
    /// A block of a file, counted from the file's start.
    FileBlock(u32)
}
unit! {
    /// A block group.
    Group(u32)
}
unit! {
    /// An inode number. The first is 1; on disk, 0 means "none".
    Ino(u32)
}

impl FileBlock {
    /// One past the last block that a file can map.
    pub const END: Self = Self(u32::MAX);
}

impl Ino {
    /// Owns the blocks known to be bad.
    pub const BAD_BLOCKS: Self = Self(1);
    /// The root directory.
    pub const ROOT: Self = Self(2);
    /// Owns the blocks set aside for the descriptor table to grow into.
    pub const RESIZE: Self = Self(7);
    /// The usual place of the journal.
    pub const JOURNAL: Self = Self(8);
    /// The lowest number that any volume gives to ordinary files.
    pub const FIRST_ORDINARY: Self = Self(11);
}

/// Consecutive blocks of the volume.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockRange {
    /// The first block.
    pub start: Block,
    /// The number of blocks.
    pub len: u64,
}

impl BlockRange {
    /// The `len` blocks from `start`.
    #[inline]
    pub const fn new(start: Block, len: u64) -> Self {
        Self { start, len }
    }

    /// The blocks from `start` up to but not including `end`.
    #[inline]
    pub const fn between(start: Block, end: Block) -> Self {
        Self::new(start, end.since(start))
    }

    /// The first block past the range.
    #[inline]
    pub const fn end(self) -> Block {
        self.start.plus(self.len)
    }

    /// Whether there are no blocks.
    #[inline]
    pub const fn is_empty(self) -> bool {
        self.len == 0
    }

    /// Whether `block` is in the range.
    #[inline]
    pub fn contains(self, block: Block) -> bool {
        self.start <= block && block < self.end()
    }

    /// Whether all of `other` is in the range.
    #[inline]
    pub fn covers(self, other: Self) -> bool {
        self.start <= other.start && other.end() <= self.end()
    }

    /// Whether the two share a block.
    #[inline]
    pub fn overlaps(self, other: Self) -> bool {
        self.intersect(other).is_some()
    }

    /// The blocks that the two share, if any.
    #[inline]
    pub fn intersect(self, other: Self) -> Option<Self> {
        let shared = Self::between(self.start.max(other.start), self.end().min(other.end()));
        (!shared.is_empty()).then_some(shared)
    }

    /// Each block in turn.
    #[inline]
    pub fn blocks(self) -> impl Iterator<Item = Block> {
        (self.start.0..self.end().0).map(Block)
    }
}

impl fmt::Display for BlockRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}+{}", self.start, self.len)
    }
}
