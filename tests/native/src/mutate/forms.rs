// SPDX-License-Identifier: GPL-2.0

//! The fields of each kind of record, from the format's description and not from kinfs's code.

/// What a field means, which decides the values that are worth trying.
#[derive(Clone, Copy, PartialEq)]
pub enum Class {
    Number,
    Flags,
    Mode,
    Block,
    Inode,
    /// All of a bitmap.
    Bits,
}

/// A name, an offset, a width in bytes and a meaning.
pub type Field = (&'static str, usize, usize, Class);

/// A kind of record. Each kind is mutated equally often, however many a volume has of it.
#[derive(Clone, Copy)]
pub struct Form {
    pub name: &'static str,
    pub fields: &'static [Field],
    pub is_big_endian: bool,
}

macro_rules! forms {
    ($($id:ident $name:literal $is_big_endian:literal {
        $($field:ident: $offset:literal $width:literal $class:ident,)*
    })*) => {$(
        pub const $id: Form = Form {
            name: $name,
            fields: &[$((stringify!($field), $offset, $width, Class::$class)),*],
            is_big_endian: $is_big_endian,
        };
    )*};
}

forms! {
    SUPERBLOCK "superblock" false {
        inodes_count: 0x0 4 Number,
        blocks_count: 0x4 4 Number,
        reserved_blocks: 0x8 4 Number,
        first_data_block: 0x14 4 Number,
        log_block_size: 0x18 4 Number,
        log_cluster_size: 0x1c 4 Number,
        blocks_per_group: 0x20 4 Number,
        clusters_per_group: 0x24 4 Number,
        inodes_per_group: 0x28 4 Number,
        state: 0x3a 2 Flags,
        errors: 0x3c 2 Number,
        revision: 0x4c 4 Number,
        first_inode: 0x54 4 Inode,
        inode_size: 0x58 2 Number,
        compat: 0x5c 2 Flags,
        incompat: 0x60 2 Flags,
        ro_compat: 0x64 3 Flags,
        reserved_gdt_blocks: 0xce 2 Number,
        journal_inode: 0xe0 4 Inode,
        last_orphan: 0xe8 4 Inode,
        hash_seed: 0xec 4 Number,
        hash_version: 0xfc 1 Number,
        desc_size: 0xfe 2 Number,
        default_options: 0x100 2 Flags,
        first_meta_bg: 0x104 4 Number,
        blocks_count_hi: 0x150 4 Number,
        min_extra_isize: 0x15c 2 Number,
        want_extra_isize: 0x15e 2 Number,
        flags: 0x160 1 Flags,
        log_groups_per_flex: 0x174 1 Number,
        backup_group: 0x24c 4 Number,
        orphan_file_inode: 0x280 4 Inode,
    }
    DESCRIPTOR "group descriptor" false {
        block_bitmap: 0x0 4 Block,
        inode_bitmap: 0x4 4 Block,
        inode_table: 0x8 4 Block,
        free_blocks: 0xc 2 Number,
        free_inodes: 0xe 2 Number,
        directories: 0x10 2 Number,
        flags: 0x12 1 Flags,
        itable_unused: 0x1c 2 Number,
    }
    BLOCK_BITMAP "block bitmap" false {
        bits: 0 0 Bits,
    }
    INODE "file's inode" false {
        mode: 0x0 2 Mode,
        size: 0x4 4 Number,
        mtime: 0x10 4 Number,
        dtime: 0x14 4 Inode,
        links: 0x1a 2 Number,
        sectors: 0x1c 4 Number,
        flags: 0x20 4 Flags,
        generation: 0x64 4 Number,
        xattr_block: 0x68 4 Block,
        size_hi: 0x6c 4 Number,
        sectors_hi: 0x74 2 Number,
        uid_hi: 0x78 2 Number,
        extra_isize: 0x80 2 Number,
        ctime_extra: 0x84 4 Number,
    }
    EXTENT_HEADER "extent header" false {
        entries: 2 2 Number,
        max: 4 2 Number,
        depth: 6 2 Number,
    }
    EXTENT "extent" false {
        logical: 0 4 Number,
        len: 4 2 Number,
        start_hi: 6 2 Number,
        start: 8 4 Block,
    }
    EXTENT_INDEX "extent index" false {
        logical: 0 4 Number,
        child: 4 4 Block,
    }
    POINTER "block pointer" false {
        block: 0 4 Block,
    }
    ENTRY "directory entry" false {
        inode: 0 4 Inode,
        rec_len: 4 2 Number,
        name_len: 6 1 Number,
        file_type: 7 1 Number,
        name: 8 1 Number,
    }
    INODE_NUMBER "orphan" false {
        inode: 0 4 Inode,
    }
    INDEX_INFO "index root" false {
        hash_version: 4 1 Number,
        len: 5 1 Number,
        levels: 6 1 Number,
    }
    INDEX_COUNTS "index node" false {
        limit: 0 2 Number,
        count: 2 2 Number,
        child: 4 4 Number,
    }
    INDEX_ENTRY "index entry" false {
        hash: 0 4 Number,
        child: 4 4 Number,
    }
    XATTR_HEADER "xattr header" false {
        refcount: 4 4 Number,
        blocks: 8 4 Number,
    }
    XATTR "xattr" false {
        name_len: 0 1 Number,
        namespace: 1 1 Number,
        value_offset: 2 2 Number,
        value_inode: 4 4 Inode,
        value_size: 8 4 Number,
    }
    ACL_ENTRY "ACL entry" false {
        tag: 0 2 Flags,
        permissions: 2 2 Number,
    }
    JOURNAL "journal superblock" true {
        version: 0x4 4 Number,
        block_size: 0xc 4 Number,
        len: 0x10 4 Number,
        first: 0x14 4 Number,
        sequence: 0x18 4 Number,
        start: 0x1c 4 Number,
        errno: 0x20 4 Number,
        compat: 0x27 1 Flags,
        incompat: 0x2b 1 Flags,
        fast_commit_blocks: 0x54 4 Number,
        head: 0x58 4 Number,
    }
    LOG_BLOCK "log block" true {
        kind: 4 4 Number,
        sequence: 8 4 Number,
        first_word: 12 4 Block,
        flags: 19 1 Flags,
        third_word: 20 4 Number,
    }
}

const fn renamed(form: Form, name: &'static str) -> Form {
    Form { name, ..form }
}

pub const INODE_BITMAP: Form = renamed(BLOCK_BITMAP, "inode bitmap");
pub const DIRECTORY_INODE: Form = renamed(INODE, "directory's inode");
pub const OTHER_INODE: Form = renamed(INODE, "other inode");
pub const DIRECTORY_EXTENT: Form = renamed(EXTENT, "directory's extent");
pub const DOT_ENTRY: Form = renamed(ENTRY, "dot entry");
pub const SUBDIRECTORY_ENTRY: Form = renamed(ENTRY, "subdirectory's entry");
pub const INLINE_PARENT: Form = renamed(INODE_NUMBER, "inline parent");
