// SPDX-License-Identifier: GPL-2.0

//! Names as directories store them.

use super::hash::NameHash;
use super::inode::flags;

/// The longest name.
pub const MAX_NAME_LEN: usize = 255;

/// How a directory stores and compares its names.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Naming {
    /// They are ciphertext, in which any byte may occur.
    pub is_encrypted: bool,
    /// Two are equal, and have one hash, if they differ only in case or normal form.
    pub is_casefolded: bool,
}

impl Naming {
    /// That of a directory with these flags.
    #[inline]
    pub fn of(inode_flags: u32) -> Self {
        Self {
            is_encrypted: inode_flags & flags::ENCRYPT != 0,
            is_casefolded: inode_flags & flags::CASEFOLD != 0,
        }
    }

    /// Whether each entry holds its hash, which nobody could compute without the key.
    #[inline]
    pub fn stores_hashes(self) -> bool {
        self.is_encrypted && self.is_casefolded
    }

    /// Whether a name may have these bytes.
    #[inline]
    pub fn allows(self, name: &[u8]) -> bool {
        self.is_encrypted || name.iter().all(|&byte| byte != b'/' && byte != 0)
    }
}

/// The name in an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Name<'a> {
    /// Exactly what the entry has.
    pub bytes: &'a [u8],
    /// The hash, if the directory [stores it](Naming::stores_hashes).
    pub hash: Option<NameHash>,
}

impl<'a, T: AsRef<[u8]> + ?Sized> From<&'a T> for Name<'a> {
    #[inline]
    fn from(bytes: &'a T) -> Self {
        Self {
            bytes: bytes.as_ref(),
            hash: None,
        }
    }
}

/// Whether `name` is `.` or `..`, which are never encrypted and have no stored hash.
#[inline]
pub fn is_dots(name: &[u8]) -> bool {
    matches!(name, b"." | b"..")
}
