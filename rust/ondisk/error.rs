// SPDX-License-Identifier: GPL-2.0

//! What can be wrong with a volume, and where.

use core::fmt;

/// Declares an enum in which each variant's text is both its documentation and its `Display`.
macro_rules! described {
    ($(#[$meta:meta])* $name:ident { $($variant:ident => $text:literal,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name {
            $(#[doc = $text] $variant,)*
        }

        impl $name {
            /// The words for the log.
            pub const fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)*
                }
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(self.as_str())
            }
        }
    };
}

described! {
    /// A corruption. It reaches users as `EUCLEAN`, apart from the first two: `EIO` and `EBADMSG`.
    Flaw {
        Unreadable => "the device cannot read it",
        Checksum => "the checksum does not match",
        Magic => "the magic number is wrong",
        Truncated => "a structure runs past the end of its space",
        OutsideVolume => "a block number lies outside the volume",
        InodeNumber => "an inode number is out of range",
        GroupNumber => "a group number is out of range",
        EntryCount => "the number of entries is impossible",
        EntryLimit => "the limit on entries does not suit the node's size",
        EntryOrder => "entries overlap or are out of order",
        NoSuchEntry => "an entry that should exist does not",
        NodeFull => "a node that should have room is full",
        Depth => "the tree depth is wrong",

        Revision => "the format revision is unknown",
        ChecksumType => "the checksum algorithm is unknown",
        BlockSize => "the block size is impossible",
        ClusterSize => "the cluster size is impossible",
        BlockCount => "the block count is impossible",
        FirstBlock => "the first data block is wrong for the block size",
        GroupSize => "the number of blocks or inodes per group is impossible",
        InodeCount => "the inode count disagrees with the number of groups",
        InodeSize => "the inode size is impossible",
        DescriptorSize => "the group descriptor size is impossible",
        DescriptorTable => "the group descriptor table does not fit",

        GroupLayout => "a bitmap or inode table is misplaced",
        FreeCount => "a free count exceeds the group's size",

        BitmapCount => "the bitmap disagrees with its group descriptor",
        FreedTwice => "something in use is marked as free",
        OverMetadata => "a block number points into fixed metadata",
        LinkCount => "the link count is impossible",
        FileType => "the file type is unknown",
        FileSize => "the file size is impossible",
        ExtraSize => "the size of the inode's extra fields is impossible",
        InodeFlags => "the inode's flags contradict the volume's features",

        ExtentLength => "an extent is empty or too long",

        RecordLength => "an entry's record length is impossible",
        NameLength => "an entry's name length is impossible",
        Name => "a name contains a slash or a NUL",
        MissingTail => "there is no room for the checksum",
        DotEntries => "the entries . and .. are missing or malformed",
        VerityDescriptor => "the verity descriptor is missing or misplaced",
        IndexHeader => "the index header is malformed",
        IndexChild => "an index entry points to an impossible block",
        HashVersion => "the name hash is unknown",
        DirectoryHole => "a block that the directory needs is missing",
        WrongInode => "an entry names the wrong inode",
        LinkTarget => "the link's target is missing or malformed",

        XattrHeader => "the reference count or block count is impossible",
        XattrValue => "an attribute's value is misplaced",

        QuotaFile => "the quota file is malformed or cannot be read",
    }
}

described! {
    /// The kind of metadata in which a [`Flaw`] was found.
    Structure {
        Superblock => "superblock",
        GroupDescriptor => "group descriptor",
        BlockBitmap => "block bitmap",
        InodeBitmap => "inode bitmap",
        Inode => "inode",
        ExtentNode => "extent node",
        IndirectBlock => "indirect block",
        DirectoryBlock => "directory block",
        DirectoryIndex => "directory index",
        SymlinkBlock => "symbolic link block",
        XattrBlock => "xattr block",
        OrphanBlock => "orphan block",
        Journal => "journal",
        QuotaBlock => "quota block",
    }
}
