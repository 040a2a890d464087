// SPDX-License-Identifier: GPL-2.0

//! Inodes: the slots of an inode table, and their decoded form.

use super::features::Feature;
use super::raw::{
    at, at_mut, copy_prefix, join32, join64, layout, require, span, span_mut, split32, split48,
    split64, U16, U32,
};
use super::{Block, Flaw, Geometry, Ino, Seed};
use core::mem::offset_of;
use zerocopy::{FromZeros as _, IntoBytes as _};

/// The size of the part that every inode has.
pub const BASE_SIZE: usize = 128;
/// The size of the known fields that a larger inode may add.
pub const EXTRA_SIZE: usize = 32;
/// The size of [`Inode::i_block`].
pub const I_BLOCK_SIZE: usize = 60;
/// Where in a slot that is.
pub const I_BLOCK_OFFSET: usize = offset_of!(Base, i_block);
/// The most links that an inode can count.
pub const MAX_LINKS: u16 = 65000;

const CHECKSUM_LO: usize = offset_of!(Base, checksum_lo);
const CHECKSUM_HI: usize = BASE_SIZE + offset_of!(Extra, checksum_hi);

/// The bits of [`Inode::flags`].
pub mod flags {
    /// Asks for secure deletion; ignored.
    pub const SECRM: u32 = 0x1;
    /// Asks for undeletion; ignored.
    pub const UNRM: u32 = 0x2;
    /// Asks for compression; ignored.
    pub const COMPR: u32 = 0x4;
    /// Writes are synchronous.
    pub const SYNC: u32 = 0x8;
    /// Nothing may change.
    pub const IMMUTABLE: u32 = 0x10;
    /// Data may only be appended.
    pub const APPEND: u32 = 0x20;
    /// dump(8) skips the file.
    pub const NODUMP: u32 = 0x40;
    /// The access time is not kept.
    pub const NOATIME: u32 = 0x80;
    /// Asks for no compression; ignored.
    pub const NOCOMPR: u32 = 0x400;
    /// The contents are encrypted.
    pub const ENCRYPT: u32 = 0x800;
    /// The directory has an htree.
    pub const INDEX: u32 = 0x1000;
    /// Asks for data to be journaled.
    pub const JOURNAL_DATA: u32 = 0x4000;
    /// Asks for no tail merging; ignored.
    pub const NOTAIL: u32 = 0x8000;
    /// Changes to the directory are synchronous.
    pub const DIRSYNC: u32 = 0x1_0000;
    /// The directory's subdirectories are unrelated to one another.
    pub const TOPDIR: u32 = 0x2_0000;
    /// The block count is stored in blocks rather than sectors.
    pub const HUGE_FILE: u32 = 0x4_0000;
    /// `i_block` is the root of an extent tree.
    pub const EXTENTS: u32 = 0x8_0000;
    /// The contents are protected by fs-verity.
    pub const VERITY: u32 = 0x10_0000;
    /// The inode holds the value of an xattr.
    pub const EA_INODE: u32 = 0x20_0000;
    /// Asks for direct access to persistent memory.
    pub const DAX: u32 = 0x200_0000;
    /// The contents are in the inode.
    pub const INLINE_DATA: u32 = 0x1000_0000;
    /// Children take the directory's project.
    pub const PROJINHERIT: u32 = 0x2000_0000;
    /// Names in the directory ignore case.
    pub const CASEFOLD: u32 = 0x4000_0000;

    /// What a new directory takes from its parent.
    pub const INHERITED: u32 = SECRM
        | UNRM
        | COMPR
        | SYNC
        | NODUMP
        | NOATIME
        | NOCOMPR
        | JOURNAL_DATA
        | NOTAIL
        | DIRSYNC
        | DAX
        | PROJINHERIT
        | CASEFOLD;

    /// What a new inode of type `child` takes from the flags of its directory.
    pub fn inherit(parent: u32, child: super::FileType) -> u32 {
        parent
            & match child {
                super::FileType::Directory => INHERITED,
                super::FileType::Regular => INHERITED & !(DIRSYNC | PROJINHERIT | CASEFOLD),
                _ => NODUMP | NOATIME,
            }
    }
}

layout! {
    struct Base[BASE_SIZE] {
        mode: U16,
        uid_lo: U16,
        size_lo: U32,
        atime: U32,
        ctime: U32,
        mtime: U32,
        dtime: U32,
        gid_lo: U16,
        links: U16,
        blocks_lo: U32,
        flags: U32,
        version_lo: U32,
        i_block: [u8; I_BLOCK_SIZE],
        generation: U32,
        xattr_lo: U32,
        size_hi: U32,
        obsolete_faddr: U32,
        blocks_hi: U16,
        xattr_hi: U16,
        uid_hi: U16,
        gid_hi: U16,
        checksum_lo: U16,
        reserved: U16,
    }
}

layout! {
    /// Only the first `size` bytes of this exist. What follows them belongs to xattrs.
    struct Extra[EXTRA_SIZE] {
        size: U16,
        checksum_hi: U16,
        ctime: U32,
        mtime: U32,
        atime: U32,
        crtime_seconds: U32,
        crtime: U32,
        version_hi: U32,
        projid: U32,
    }
}

impl Extra {
    /// A copy of the first `size` bytes of a slot's extra fields, with the others zero.
    #[inline]
    fn read(slot: &[u8], size: u16) -> Result<Self, Flaw> {
        require(size & 3 == 0, Flaw::ExtraSize)?;
        let bytes = span(slot, BASE_SIZE, size.into()).map_err(|_| Flaw::ExtraSize)?;
        let mut extra = Self::new_zeroed();
        copy_prefix(extra.as_mut_bytes(), bytes);
        Ok(extra)
    }
}

/// What an inode is. The values are those of directory entries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileType {
    /// A regular file.
    Regular = 1,
    /// A directory.
    Directory = 2,
    /// A character device.
    CharDevice = 3,
    /// A block device.
    BlockDevice = 4,
    /// A named pipe.
    Fifo = 5,
    /// A socket.
    Socket = 6,
    /// A symbolic link.
    Symlink = 7,
}

impl FileType {
    const ALL: [Self; 7] = [
        Self::Regular,
        Self::Directory,
        Self::CharDevice,
        Self::BlockDevice,
        Self::Fifo,
        Self::Socket,
        Self::Symlink,
    ];

    /// The type in the high bits of a mode.
    #[inline]
    pub fn from_mode(mode: u16) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|kind| kind.mode_bits() == mode & 0o170000)
    }

    /// The type in a directory entry.
    #[inline]
    pub fn from_code(code: u8) -> Option<Self> {
        Self::ALL.get(usize::from(code.wrapping_sub(1))).copied()
    }

    /// The `S_IF*` value. Shifted right by 12, it is the `DT_*` value.
    #[inline]
    pub const fn mode_bits(self) -> u16 {
        match self {
            Self::Fifo => 0o010000,
            Self::CharDevice => 0o020000,
            Self::Directory => 0o040000,
            Self::BlockDevice => 0o060000,
            Self::Regular => 0o100000,
            Self::Symlink => 0o120000,
            Self::Socket => 0o140000,
        }
    }
}

/// A time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp {
    /// Seconds since 1970.
    pub seconds: i64,
    /// Less than a second, in nanoseconds.
    pub nanos: u32,
}

impl Timestamp {
    /// The earliest second that an inode can hold, in 1901.
    pub const MIN_SECONDS: i64 = -(1 << 31);
    /// The latest second that a 128-byte inode can hold, in 2038.
    pub const MAX_BASE_SECONDS: i64 = (1 << 31) - 1;
    /// The latest second that a larger inode can hold, in 2446.
    pub const MAX_SECONDS: i64 = Self::MAX_BASE_SECONDS + (3 << 32);

    /// The base field is signed. The extra one counts 2^32 seconds in its two low bits.
    #[inline]
    fn decode(base: U32, extra: U32) -> Self {
        Self {
            seconds: i64::from(base.get() as i32).wrapping_add(i64::from(extra.get() & 3) << 32),
            nanos: (extra.get() >> 2).min(999_999_999),
        }
    }

    #[inline]
    fn encode(self, has_extra: bool) -> (U32, U32) {
        let max = if has_extra {
            Self::MAX_SECONDS
        } else {
            Self::MAX_BASE_SECONDS
        };
        let seconds = self.seconds.clamp(Self::MIN_SECONDS, max);
        let epoch = (seconds.wrapping_sub(Self::MIN_SECONDS) >> 32) as u32;
        (
            U32::new(seconds as u32),
            U32::new((self.nanos << 2) | epoch),
        )
    }
}

/// An inode, apart from its in-inode xattrs, which stay in the slot.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Inode {
    /// The type and permissions.
    pub mode: u16,
    /// The owner.
    pub uid: u32,
    /// The owning group.
    pub gid: u32,
    /// The project; see [`Inode::has_projid`].
    pub projid: u32,
    /// `i_size`, in bytes. While a file has delayed writes this is its `i_disksize`.
    pub size: u64,
    /// `i_links_count`. With `dir_nlink`, 1 on a directory means too many to count.
    pub links: u16,
    /// `i_blocks`: the space held, tree and xattr blocks included, in units of 512 bytes.
    pub sectors: u64,
    /// See [`flags`].
    pub flags: u32,
    /// Tells this file from earlier ones that had the same number.
    pub generation: u32,
    /// `i_file_acl`: the block of xattrs.
    pub xattr_block: Option<Block>,
    /// The last access.
    pub atime: Timestamp,
    /// The last change to the contents.
    pub mtime: Timestamp,
    /// The last change to the inode.
    pub ctime: Timestamp,
    /// The creation; see [`Inode::has_crtime`].
    pub crtime: Timestamp,
    /// The time of deletion or, on the orphan list, the next orphan.
    pub dtime: u32,
    /// The change counter that NFS uses.
    pub version: u64,
    /// How many bytes of fields follow the first 128. In-inode xattrs start after them.
    pub extra_isize: u16,
    /// An extent tree's root, a block map, a short link's target or a device number.
    pub i_block: [u8; I_BLOCK_SIZE],
}

impl Default for Inode {
    /// A free slot.
    fn default() -> Self {
        Self {
            mode: 0,
            uid: 0,
            gid: 0,
            projid: 0,
            size: 0,
            links: 0,
            sectors: 0,
            flags: 0,
            generation: 0,
            xattr_block: None,
            atime: Timestamp::default(),
            mtime: Timestamp::default(),
            ctime: Timestamp::default(),
            crtime: Timestamp::default(),
            dtime: 0,
            version: 0,
            extra_isize: 0,
            i_block: [0; I_BLOCK_SIZE],
        }
    }
}

impl Inode {
    /// An inode with no links, owner, flags or contents.
    pub fn new(geometry: &Geometry, mode: u16, generation: u32, now: Timestamp) -> Self {
        Self {
            mode,
            generation,
            atime: now,
            mtime: now,
            ctime: now,
            crtime: now,
            extra_isize: geometry.extra_isize(),
            ..Self::default()
        }
    }

    /// Verifies and decodes the slot that `slot` starts with. `i_block` is left to its own verifier.
    pub fn decode(geometry: &Geometry, slot: &[u8], ino: Ino) -> Result<Self, Flaw> {
        let slot = span(slot, 0, geometry.inode_size())?;
        verify_checksum(geometry, slot, ino)?;
        let base: &Base = at(slot, 0)?;
        let extra = Extra::read(slot, stored_extra_isize(slot))?;
        let file_type = FileType::from_mode(base.mode.get()).ok_or(Flaw::FileType)?;

        // ext2 gave the high half of the size another meaning in anything but a regular file.
        let wide_size = file_type == FileType::Regular || geometry.has(Feature::LARGE_DIR);
        let xattr_hi = if geometry.has(Feature::BIT64) {
            base.xattr_hi.get()
        } else {
            0
        };
        let sectors = match (
            geometry.has(Feature::HUGE_FILE),
            base.flags.get() & flags::HUGE_FILE,
        ) {
            (false, _) => base.blocks_lo.get().into(),
            (true, 0) => join64(base.blocks_lo, base.blocks_hi),
            (true, _) => join64(base.blocks_lo, base.blocks_hi) << sector_shift(geometry),
        };
        let inode = Self {
            mode: base.mode.get(),
            uid: join32(base.uid_lo, base.uid_hi),
            gid: join32(base.gid_lo, base.gid_hi),
            projid: extra.projid.get(),
            size: join64(base.size_lo, if wide_size { base.size_hi.get() } else { 0 }),
            links: base.links.get(),
            sectors,
            flags: base.flags.get(),
            generation: base.generation.get(),
            xattr_block: Some(Block(join64(base.xattr_lo, xattr_hi))).filter(|block| block.0 != 0),
            atime: Timestamp::decode(base.atime, extra.atime),
            mtime: Timestamp::decode(base.mtime, extra.mtime),
            ctime: Timestamp::decode(base.ctime, extra.ctime),
            crtime: Timestamp::decode(extra.crtime_seconds, extra.crtime),
            dtime: base.dtime.get(),
            version: join64(base.version_lo, extra.version_hi),
            extra_isize: extra.size.get(),
            i_block: base.i_block,
        };
        inode.check(geometry, file_type)?;
        Ok(inode)
    }

    fn check(&self, geometry: &Geometry, file_type: FileType) -> Result<(), Flaw> {
        let max_size = match file_type {
            FileType::Symlink => geometry.block_size() as u64,
            _ => 1 << 32 << geometry.block_bits(),
        };
        require(self.size <= max_size, Flaw::FileSize)?;
        require(
            self.xattr_block
                .is_none_or(|block| geometry.is_valid_block(block)),
            Flaw::OutsideVolume,
        )?;
        let needs = [
            (flags::INLINE_DATA, Feature::INLINE_DATA),
            (flags::ENCRYPT, Feature::ENCRYPT),
            (flags::CASEFOLD, Feature::CASEFOLD),
            (flags::VERITY, Feature::VERITY),
        ];
        let allowed = |(flag, feature)| !self.has_flag(flag) || geometry.has(feature);
        require(needs.into_iter().all(allowed), Flaw::InodeFlags)?;
        let has_blocks = self.has_flag(flags::EXTENTS | flags::INDEX);
        require(!(self.is_inline() && has_blocks), Flaw::InodeFlags)
    }

    /// Writes the inode over the start of `slot` with its checksum. What it does not model is kept.
    pub fn encode(&self, geometry: &Geometry, slot: &mut [u8], ino: Ino) -> Result<(), Flaw> {
        self.encode_fields(geometry, slot)?;
        set_checksum(geometry, slot, ino)
    }

    /// Like [`Inode::encode`], but leaves the checksum to the caller.
    pub fn encode_fields(&self, geometry: &Geometry, slot: &mut [u8]) -> Result<(), Flaw> {
        let slot = span_mut(slot, 0, geometry.inode_size())?;
        let mut extra = Extra::read(slot, self.extra_isize)?;
        let huge = geometry.has(Feature::HUGE_FILE);
        require(huge || self.sectors >> 32 == 0, Flaw::FileSize)?;

        let base: &mut Base = at_mut(slot, 0)?;
        base.mode.set(self.mode);
        (base.uid_lo, base.uid_hi) = split32(self.uid);
        (base.gid_lo, base.gid_hi) = split32(self.gid);
        (base.size_lo, base.size_hi) = split64(self.size);
        base.links.set(self.links);
        if self.sectors >> 48 == 0 {
            (base.blocks_lo, base.blocks_hi) = split48(self.sectors);
            base.flags.set(self.flags & !flags::HUGE_FILE);
        } else {
            (base.blocks_lo, base.blocks_hi) = split48(self.sectors >> sector_shift(geometry));
            base.flags.set(self.flags | flags::HUGE_FILE);
        }
        base.generation.set(self.generation);
        (base.xattr_lo, base.xattr_hi) = split48(self.xattr_block.map_or(0, |block| block.0));
        (base.atime, extra.atime) = self.atime.encode(self.has_extra(offset_of!(Extra, atime)));
        (base.mtime, extra.mtime) = self.mtime.encode(self.has_extra(offset_of!(Extra, mtime)));
        (base.ctime, extra.ctime) = self.ctime.encode(self.has_extra(offset_of!(Extra, ctime)));
        (extra.crtime_seconds, extra.crtime) = self
            .crtime
            .encode(self.has_extra(offset_of!(Extra, crtime)));
        base.dtime.set(self.dtime);
        (base.version_lo, extra.version_hi) = split64(self.version);
        base.i_block = self.i_block;
        extra.projid.set(self.projid);

        extra.size.set(self.extra_isize);
        copy_prefix(
            span_mut(slot, BASE_SIZE, self.extra_isize.into())?,
            extra.as_bytes(),
        );
        Ok(())
    }

    /// Like [`Inode::encode`], for a slot just allocated: nothing of what it held is kept.
    pub fn encode_new(&self, geometry: &Geometry, slot: &mut [u8], ino: Ino) -> Result<(), Flaw> {
        span_mut(slot, 0, geometry.inode_size())?.fill(0);
        self.encode(geometry, slot, ino)
    }

    #[inline]
    fn has_extra(&self, offset: usize) -> bool {
        usize::from(self.extra_isize) > offset
    }

    /// Whether the slot has room for the creation time.
    #[inline]
    pub fn has_crtime(&self) -> bool {
        self.has_extra(offset_of!(Extra, crtime_seconds))
    }

    /// Whether the slot has room for the project.
    #[inline]
    pub fn has_projid(&self) -> bool {
        self.has_extra(offset_of!(Extra, projid))
    }

    /// Whether any of the [`flags`] in `mask` is set.
    #[inline]
    pub fn has_flag(&self, mask: u32) -> bool {
        self.flags & mask != 0
    }

    /// The type. A decoded inode always has one.
    #[inline]
    pub fn file_type(&self) -> Option<FileType> {
        FileType::from_mode(self.mode)
    }

    /// Whether this is a directory.
    #[inline]
    pub fn is_dir(&self) -> bool {
        self.file_type() == Some(FileType::Directory)
    }

    /// Whether this is a file that only a volume with `large_file` may have.
    #[inline]
    pub fn is_large_file(&self) -> bool {
        self.size >> 31 != 0 && self.file_type() == Some(FileType::Regular)
    }

    /// Whether the contents are in the inode, as [`inline`](super::inline) describes.
    #[inline]
    pub fn is_inline(&self) -> bool {
        self.has_flag(flags::INLINE_DATA)
    }

    /// Whether this is a symbolic link whose target is in [`Inode::i_block`].
    #[inline]
    pub fn is_fast_symlink(&self) -> bool {
        self.file_type() == Some(FileType::Symlink)
            && (1..I_BLOCK_SIZE as u64).contains(&self.size)
            && !self.is_inline()
    }

    /// Whether [`Inode::i_block`] is an extent tree's root or a block map.
    #[inline]
    pub fn maps_blocks(&self) -> bool {
        matches!(
            self.file_type(),
            Some(FileType::Regular | FileType::Directory | FileType::Symlink)
        ) && !self.is_fast_symlink()
            && !self.is_inline()
    }

    /// The major and minor numbers of a device.
    pub fn device(&self) -> (u32, u32) {
        let [a, b, c, d, e, f, g, h, ..] = self.i_block;
        match (
            u32::from_le_bytes([a, b, c, d]),
            u32::from_le_bytes([e, f, g, h]),
        ) {
            (0, new) => ((new >> 8) & 0xfff, (new & 0xff) | ((new >> 20) << 8)),
            (old, _) => ((old >> 8) & 0xff, old & 0xff),
        }
    }

    /// Stores a device's numbers, in the old 16-bit form where they fit.
    pub fn set_device(&mut self, major: u32, minor: u32) {
        let packed = u64::from((minor & 0xff) | ((major & 0xfff) << 8) | ((minor >> 8) << 20));
        let words = if packed <= 0xffff {
            packed
        } else {
            packed << 32
        };
        self.i_block = [0; I_BLOCK_SIZE];
        copy_prefix(&mut self.i_block, &words.to_le_bytes());
    }
}

#[inline]
fn sector_shift(geometry: &Geometry) -> u32 {
    geometry.block_bits().wrapping_sub(9)
}

/// The `extra_isize` in a slot, unverified.
#[inline]
pub(super) fn stored_extra_isize(slot: &[u8]) -> u16 {
    at::<U16>(slot, BASE_SIZE).map_or(0, |size| size.get())
}

#[inline]
fn has_checksum_hi(slot: &[u8]) -> bool {
    stored_extra_isize(slot) >= 4
}

#[inline]
fn slot_seed(geometry: &Geometry, slot: &[u8], ino: Ino) -> Result<Option<Seed>, Flaw> {
    Ok(geometry.inode_seed(ino, at::<Base>(slot, 0)?.generation.get()))
}

/// Checks the checksum of `slot`, which is as long as an inode.
pub fn verify_checksum(geometry: &Geometry, slot: &[u8], ino: Ino) -> Result<(), Flaw> {
    let Some(seed) = slot_seed(geometry, slot, ino)? else {
        return Ok(());
    };
    let lo = *at::<U16>(slot, CHECKSUM_LO)?;
    let matches = if has_checksum_hi(slot) {
        let (head, tail) = slot.split_at_checked(CHECKSUM_HI).ok_or(Flaw::Truncated)?;
        let sum = seed
            .feed_blanking::<2>(head, CHECKSUM_LO)?
            .feed_blanking::<2>(tail, 0)?;
        sum.0 == join32(lo, *at(tail, 0)?)
    } else {
        seed.feed_blanking::<2>(slot, CHECKSUM_LO)?.0 as u16 == lo.get()
    };
    require(matches, Flaw::Checksum)
}

/// Sets the checksum of the slot that `slot` starts with.
pub fn set_checksum(geometry: &Geometry, slot: &mut [u8], ino: Ino) -> Result<(), Flaw> {
    let slot = span_mut(slot, 0, geometry.inode_size())?;
    let Some(seed) = slot_seed(geometry, slot, ino)? else {
        return Ok(());
    };
    let store = |slot: &mut [u8], sum| {
        let (lo, hi) = split32(sum);
        *at_mut(slot, CHECKSUM_LO)? = lo;
        if has_checksum_hi(slot) {
            *at_mut(slot, CHECKSUM_HI)? = hi;
        }
        Ok(())
    };
    // Zeroing the fields in place lets one pass cover the slot.
    store(slot, 0)?;
    let sum = seed.feed(slot).0;
    store(slot, sum)
}

/// The generation in a slot, unverified, if the slot holds a file that has a name.
pub fn named_generation(slot: &[u8]) -> Option<u32> {
    let base = at::<Base>(slot, 0).ok()?;
    (base.links.get() != 0 && base.flags.get() & flags::EA_INODE == 0)
        .then(|| base.generation.get())
}

/// The `dtime` in a slot, unverified.
#[inline]
pub fn stored_dtime(slot: &[u8]) -> u32 {
    at::<Base>(slot, 0).map_or(0, |base| base.dtime.get())
}

/// The mode and the link count in a slot, unverified. A slot with no links is free.
pub fn stored_use(slot: &[u8]) -> (u16, u16) {
    at::<Base>(slot, 0).map_or((0, 0), |base| (base.mode.get(), base.links.get()))
}

/// `i_block` of a slot, unverified. The inode of bad blocks has one, but no type to be decoded by.
pub fn stored_i_block(slot: &[u8]) -> [u8; I_BLOCK_SIZE] {
    at::<Base>(slot, 0).map_or([0; I_BLOCK_SIZE], |base| base.i_block)
}

/// Changes the `dtime` in a slot, whose checksum must then be set.
pub fn set_stored_dtime(slot: &mut [u8], dtime: u32) -> Result<(), Flaw> {
    at_mut::<Base>(slot, 0).map(|base| base.dtime.set(dtime))
}
