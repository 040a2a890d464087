// SPDX-License-Identifier: GPL-2.0

//! The numbers and structures of the ioctls, for both the module and the command.
//!
//! The names are those of the C headers, without their prefixes. `cli/tests/abi.rs` has the C
//! compiler check each one against `include/kinfs.h` and the kernel's own headers.

use crate::ondisk::{Block, BlockRange};

/// These architectures give a command's direction three bits, and the others two.
const HAS_WIDE_DIRECTION: bool = cfg!(any(
    target_arch = "mips",
    target_arch = "mips64",
    target_arch = "powerpc",
    target_arch = "powerpc64",
    target_arch = "sparc64"
));

const NONE: u32 = if HAS_WIDE_DIRECTION { 1 } else { 0 };
const READ: u32 = 2;
const WRITE: u32 = if HAS_WIDE_DIRECTION { 4 } else { 1 };

/// C's `_IOC`, for an argument of type `T`. The kernel's crate and `libc` each serve only one side.
const fn ioc<T>(direction: u32, kind: u8, number: u32) -> u32 {
    let shift = if HAS_WIDE_DIRECTION { 29 } else { 30 };
    (direction << shift) | ((size_of::<T>() as u32) << 16) | ((kind as u32) << 8) | number
}

/// A [`Rule`] as i386 lays it out, unless the header aligns it: without the padding.
type CompatRule = [u8; 20];

/// The name of a directory entry, which ends with a zero.
pub type Name = [u8; 256];

/// Defines constants, each of which has the C name beside it.
macro_rules! constants {
    ($list:ident: $kind:ty { $($name:ident = $c_name:ident = $value:expr;)* }) => {
        $(
            #[doc = concat!("`", stringify!($c_name), "`.")]
            pub const $name: $kind = $value;
        )*

        /// Each of those, by its name in C.
        pub const $list: &[(&str, $kind)] = &[$((stringify!($c_name), $name),)*];
    };
}

constants! {
    COMMANDS: u32 {
        ADD_GLOBAL_RULE = KINFS_IOC_ADD_GLOBAL_ALLOC_RULE = ioc::<Rule>(WRITE, b'f', 16);
        CLEAR_GLOBAL_RULE = KINFS_IOC_CLR_GLOBAL_ALLOC_RULE = ioc::<Rule>(WRITE, b'f', 17);
        ADD_INODE_RULE = KINFS_IOC_ADD_INODE_ALLOC_RULE = ioc::<Rule>(WRITE, b'f', 18);
        HOLD_GLOBAL_RULE = KINFS_IOC_HOLD_GLOBAL_ALLOC_RULE = ioc::<Rule>(WRITE, b'f', 80);
        LIST_GLOBAL_RULES = KINFS_IOC_LIST_GLOBAL_ALLOC_RULES =
            ioc::<RuleList>(READ | WRITE, b'f', 81);
        RESIZE = KINFS_IOC_RESIZE = ioc::<Resize>(READ | WRITE, b'f', 82);
        RESIZE_STATUS = KINFS_IOC_RESIZE_STATUS = ioc::<ResizeStatus>(READ, b'f', 83);
        RESIZE_OBSTACLES = KINFS_IOC_RESIZE_OBSTACLES = ioc::<ObstacleList>(READ | WRITE, b'f', 84);
        GATHER_FILES = KINFS_IOC_GATHER_FILES = ioc::<Gather>(READ | WRITE, b'f', 85);
        GATHER_DIRECTORY = KINFS_IOC_GATHER_DIRECTORY = ioc::<GatherDirectory>(WRITE, b'f', 86);
        RENUMBER = KINFS_IOC_RENUMBER = ioc::<Name>(WRITE, b'f', 87);

        GETVERSION = FS_IOC_GETVERSION = ioc::<usize>(READ, b'v', 1);
        EXT4_GETVERSION = EXT4_IOC_GETVERSION = ioc::<usize>(READ, b'f', 3);
        MIGRATE = EXT4_IOC_MIGRATE = ioc::<()>(NONE, b'f', 9);
        ALLOC_DA_BLKS = EXT4_IOC_ALLOC_DA_BLKS = ioc::<()>(NONE, b'f', 12);
        MOVE_EXT = EXT4_IOC_MOVE_EXT = ioc::<MoveExtent>(READ | WRITE, b'f', 15);
        RESIZE_FS = EXT4_IOC_RESIZE_FS = ioc::<u64>(WRITE, b'f', 16);
        GET_PWSALT = FS_IOC_GET_ENCRYPTION_PWSALT = ioc::<[u8; 16]>(WRITE, b'f', 20);
        GETFSUUID = EXT4_IOC_GETFSUUID = ioc::<FsUuid>(READ, b'f', 44);
        SETFSUUID = EXT4_IOC_SETFSUUID = ioc::<FsUuid>(WRITE, b'f', 44);
        GETFSMAP = FS_IOC_GETFSMAP = ioc::<MapHead>(READ | WRITE, b'X', 59);
        TRIM = FITRIM = ioc::<TrimRange>(READ | WRITE, b'X', 121);
        SHUTDOWN = EXT4_IOC_SHUTDOWN = ioc::<u32>(READ, b'X', 125);
        GETFSLABEL = FS_IOC_GETFSLABEL = ioc::<[u8; 256]>(READ, 0x94, 49);
        SETFSLABEL = FS_IOC_SETFSLABEL = ioc::<[u8; 256]>(WRITE, 0x94, 50);
    }
}

constants! {
    VALUES: u32 {
        RULE_MANDATORY = KINFS_RULE_MANDATORY = 0;
        RULE_ADVISORY = KINFS_RULE_ADVISORY = 1;
        MAX_RULES = KINFS_MAX_RULES = 1024;
        RESIZE_DRY_RUN = KINFS_RESIZE_DRY_RUN = 1;
        RESIZE_MINIMUM = KINFS_RESIZE_MINIMUM = 2;
        GATHER_MAX_PARTS = KINFS_GATHER_MAX_PARTS = 24;
        GATHER_MAX_BYTES = KINFS_GATHER_MAX_BYTES = 16 << 20;

        FMH_OF_DEV_T = FMH_OF_DEV_T = 0x1;
        FMR_OF_SPECIAL_OWNER = FMR_OF_SPECIAL_OWNER = 0x10;
        FMR_OF_LAST = FMR_OF_LAST = 0x20;
        FMR_OWN_FREE = FMR_OWN_FREE = 1;
        FMR_OWN_UNKNOWN = FMR_OWN_UNKNOWN = 2;

        SHUTDOWN_DEFAULT = EXT4_GOING_FLAGS_DEFAULT = 0;
        SHUTDOWN_LOGFLUSH = EXT4_GOING_FLAGS_LOGFLUSH = 1;
        SHUTDOWN_NOLOGFLUSH = EXT4_GOING_FLAGS_NOLOGFLUSH = 2;
    }
}

/// The native number of the `command` of a 32-bit program, whose argument may have another size.
pub fn from_compat(command: u32) -> u32 {
    const PAIRS: [(u32, u32); 6] = [
        (ioc::<CompatRule>(WRITE, b'f', 16), ADD_GLOBAL_RULE),
        (ioc::<CompatRule>(WRITE, b'f', 17), CLEAR_GLOBAL_RULE),
        (ioc::<CompatRule>(WRITE, b'f', 18), ADD_INODE_RULE),
        (ioc::<CompatRule>(WRITE, b'f', 80), HOLD_GLOBAL_RULE),
        (ioc::<u32>(READ, b'v', 1), GETVERSION),
        (ioc::<u32>(READ, b'f', 3), EXT4_GETVERSION),
    ];
    let pair = PAIRS.iter().find(|(compat, _)| *compat == command);
    pair.map_or(command, |&(_, native)| native)
}

macro_rules! structures {
    ($($(#[$meta:meta])* $name:ident { $($field:ident: $kind:ty,)* })*) => {$(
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
        #[allow(missing_docs, reason = "the C headers describe the fields")]
        pub struct $name { $(pub $field: $kind,)* }
    )*};
}

structures! {
    /// `struct kinfs_listed_rule`, and `struct kinfs_alloc_rule`, which has padding for `held`.
    Rule {
        start: u64,
        len: u64,
        alloc_flag: u32,
        held: u32,
    }

    /// `struct kinfs_rule_list`.
    RuleList {
        capacity: u32,
        count: u32,
    }

    /// `struct kinfs_resize`.
    Resize {
        blocks: u64,
        flags: u32,
        obstacle: u32,
        inode: u64,
        moved_blocks: u64,
        moved_inodes: u64,
    }

    /// `struct kinfs_resize_status`.
    ResizeStatus {
        blocks: u64,
        done: u64,
        total: u64,
        stage: u32,
        reserved: u32,
    }

    /// `struct kinfs_listed_obstacle`.
    ListedObstacle {
        blocks: u64,
        inode: u64,
        obstacle: u32,
        reserved: u32,
    }

    /// `struct kinfs_obstacle_list`.
    ObstacleList {
        blocks: u64,
        capacity: u32,
        count: u32,
    }

    /// `struct kinfs_gather_part`.
    GatherPart {
        fd: u32,
        error: u32,
        logical: u64,
        len: u64,
    }

    /// `struct kinfs_gather`.
    Gather {
        start: u64,
        count: u32,
        flags: u32,
    }

    /// `struct kinfs_gather_directory`.
    GatherDirectory {
        start: u64,
        len: u64,
    }

    /// `struct move_extent`.
    MoveExtent {
        reserved: u32,
        donor_fd: u32,
        orig_start: u64,
        donor_start: u64,
        len: u64,
        moved_len: u64,
    }

    /// `struct fsmap`.
    MapRecord {
        device: u32,
        flags: u32,
        physical: u64,
        owner: u64,
        offset: u64,
        length: u64,
        reserved: [u64; 3],
    }

    /// `struct fsmap_head`.
    MapHead {
        iflags: u32,
        oflags: u32,
        count: u32,
        entries: u32,
        reserved: [u64; 6],
        keys: [MapRecord; 2],
    }

    /// `struct fstrim_range`.
    TrimRange {
        start: u64,
        len: u64,
        minlen: u64,
    }

    /// `struct fsuuid`.
    FsUuid {
        len: u32,
        flags: u32,
    }
}

impl Rule {
    /// A rule to send to the module.
    pub fn new(range: BlockRange, is_advisory: bool) -> Self {
        Self {
            start: range.start.0,
            len: range.len,
            alloc_flag: if is_advisory {
                RULE_ADVISORY
            } else {
                RULE_MANDATORY
            },
            held: 0,
        }
    }

    /// The blocks that it is about.
    pub fn range(&self) -> BlockRange {
        BlockRange::new(Block(self.start), self.len)
    }

    /// Whether the allocator breaks it rather than fail.
    pub fn is_advisory(&self) -> bool {
        self.alloc_flag == RULE_ADVISORY
    }
}
