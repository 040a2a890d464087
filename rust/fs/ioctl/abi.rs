// SPDX-License-Identifier: GPL-2.0

//! The numbers and structures of the ioctls, with the fields named as in the C headers.

use kernel::ioctl::{_IO, _IOR, _IOW, _IOWR};

const FILE: u32 = b'f' as u32;
const VERSION: u32 = b'v' as u32;
const XFS: u32 = b'X' as u32;
const BTRFS: u32 = 0x94;

pub(super) const ADD_GLOBAL_RULE: u32 = _IOW::<Rule>(FILE, 16);
pub(super) const CLEAR_GLOBAL_RULE: u32 = _IOW::<Rule>(FILE, 17);
pub(super) const ADD_INODE_RULE: u32 = _IOW::<Rule>(FILE, 18);
pub(super) const HOLD_GLOBAL_RULE: u32 = _IOW::<Rule>(FILE, 80);
pub(super) const LIST_GLOBAL_RULES: u32 = _IOWR::<RuleList>(FILE, 81);
pub(super) const RESIZE: u32 = _IOWR::<Resize>(FILE, 82);
pub(super) const RESIZE_STATUS: u32 = _IOR::<ResizeStatus>(FILE, 83);

pub(super) const GETVERSION: u32 = _IOR::<u64>(VERSION, 1);
pub(super) const EXT4_GETVERSION: u32 = _IOR::<u64>(FILE, 3);
pub(super) const MIGRATE: u32 = _IO(FILE, 9);
pub(super) const ALLOC_DA_BLKS: u32 = _IO(FILE, 12);
pub(super) const MOVE_EXT: u32 = _IOWR::<MoveExtent>(FILE, 15);
pub(super) const RESIZE_FS: u32 = _IOW::<u64>(FILE, 16);
pub(super) const GETFSUUID: u32 = _IOR::<FsUuid>(FILE, 44);
pub(super) const SETFSUUID: u32 = _IOW::<FsUuid>(FILE, 44);
pub(super) const GETFSMAP: u32 = _IOWR::<MapHead>(XFS, 59);
pub(super) const TRIM: u32 = _IOWR::<TrimRange>(XFS, 121);
pub(super) const SHUTDOWN: u32 = _IOR::<u32>(XFS, 125);
pub(super) const GETFSLABEL: u32 = _IOR::<[u8; 256]>(BTRFS, 49);
pub(super) const SETFSLABEL: u32 = _IOW::<[u8; 256]>(BTRFS, 50);

/// A [`Rule`] as i386 lays it out, unless the header aligns it: without the padding.
pub(super) type ShortRule = [u8; 20];

/// The commands that have another size in a 32-bit program, and what they stand for.
const NARROW: [(u32, u32); 6] = [
    (_IOW::<ShortRule>(FILE, 16), ADD_GLOBAL_RULE),
    (_IOW::<ShortRule>(FILE, 17), CLEAR_GLOBAL_RULE),
    (_IOW::<ShortRule>(FILE, 18), ADD_INODE_RULE),
    (_IOW::<ShortRule>(FILE, 80), HOLD_GLOBAL_RULE),
    (_IOR::<u32>(VERSION, 1), GETVERSION),
    (_IOR::<u32>(FILE, 3), EXT4_GETVERSION),
];

/// The 64-bit number of the caller's `command`.
pub(super) fn widen(command: u32) -> u32 {
    let mut pairs = NARROW.iter().filter(|_| crate::sys::task::is_32_bit());
    pairs
        .find(|pair| pair.0 == command)
        .map_or(command, |pair| pair.1)
}

macro_rules! structures {
    ($($(#[$meta:meta])* $name:ident[$size:expr] { $($field:ident: $kind:ty,)* })*) => {$(
        $(#[$meta])*
        #[derive(
            Clone,
            Copy,
            Default,
            zerocopy_derive::FromBytes,
            zerocopy_derive::Immutable,
            zerocopy_derive::IntoBytes,
        )]
        #[repr(C)]
        pub(super) struct $name { $(pub(super) $field: $kind,)* }

        const _: () = assert!(size_of::<$name>() == $size);
    )*};
}

structures! {
    /// `struct kinfs_listed_rule`, and `struct kinfs_alloc_rule`, which has padding for `held`.
    Rule[24] {
        start: u64,
        len: u64,
        alloc_flag: u32,
        held: u32,
    }

    /// `struct kinfs_rule_list`.
    RuleList[8] {
        capacity: u32,
        count: u32,
    }

    /// `struct kinfs_resize`.
    Resize[40] {
        blocks: u64,
        flags: u32,
        obstacle: u32,
        inode: u64,
        moved_blocks: u64,
        moved_inodes: u64,
    }

    /// `struct kinfs_resize_status`.
    ResizeStatus[32] {
        blocks: u64,
        done: u64,
        total: u64,
        stage: u32,
        reserved: u32,
    }

    /// `struct move_extent`.
    MoveExtent[40] {
        reserved: u32,
        donor_fd: u32,
        orig_start: u64,
        donor_start: u64,
        len: u64,
        moved_len: u64,
    }

    /// `struct fsmap`.
    MapRecord[64] {
        device: u32,
        flags: u32,
        physical: u64,
        owner: u64,
        offset: u64,
        length: u64,
        reserved: [u64; 3],
    }

    /// `struct fsmap_head`.
    MapHead[192] {
        iflags: u32,
        oflags: u32,
        count: u32,
        entries: u32,
        reserved: [u64; 6],
        keys: [MapRecord; 2],
    }

    /// `struct fstrim_range`.
    TrimRange[24] {
        start: u64,
        len: u64,
        minlen: u64,
    }

    /// `struct fsuuid`.
    FsUuid[8] {
        len: u32,
        flags: u32,
    }
}
