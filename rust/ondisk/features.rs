// SPDX-License-Identifier: GPL-2.0

//! Feature bits, and what kinfs can do with a volume that has them.

use core::fmt;

/// Which of the superblock's three words holds a feature.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Word {
    Compat,
    RoCompat,
    Incompat,
}

/// One feature bit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Feature {
    word: Word,
    mask: u32,
}

/// What a feature means for mounting.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Support {
    Full,
    NeededToWrite,
    ReadOnly,
    Refused,
}

macro_rules! features {
    ($($id:ident = $word:ident $mask:literal, $name:literal, $support:ident;)*) => {
        impl Feature {
            $(
                #[doc = concat!("`", $name, "`")]
                pub const $id: Self = Self { word: Word::$word, mask: $mask };
            )*
        }

        const TABLE: &[(Feature, &str, Support)] = &[$((Feature::$id, $name, Support::$support)),*];
    };
}

// The names are those of mke2fs and tune2fs, so that a message can be acted on.
features! {
    HAS_JOURNAL    = Compat   0x00004, "has_journal",        Full;
    EXT_ATTR       = Compat   0x00008, "ext_attr",           Full;
    RESIZE_INODE   = Compat   0x00010, "resize_inode",       Full;
    DIR_INDEX      = Compat   0x00020, "dir_index",          Full;
    SPARSE_SUPER2  = Compat   0x00200, "sparse_super2",      Full;
    FAST_COMMIT    = Compat   0x00400, "fast_commit",        Full;
    STABLE_INODES  = Compat   0x00800, "stable_inodes",      Full;
    ORPHAN_FILE    = Compat   0x01000, "orphan_file",        Full;

    SPARSE_SUPER   = RoCompat 0x00001, "sparse_super",       Full;
    LARGE_FILE     = RoCompat 0x00002, "large_file",         Full;
    HUGE_FILE      = RoCompat 0x00008, "huge_file",          Full;
    UNINIT_BG      = RoCompat 0x00010, "uninit_bg",          Full;
    DIR_NLINK      = RoCompat 0x00020, "dir_nlink",          Full;
    EXTRA_ISIZE    = RoCompat 0x00040, "extra_isize",        Full;
    QUOTA          = RoCompat 0x00100, "quota",              Full;
    BIGALLOC       = RoCompat 0x00200, "bigalloc",           ReadOnly;
    METADATA_CSUM  = RoCompat 0x00400, "metadata_csum",      Full;
    READONLY       = RoCompat 0x01000, "read-only",          ReadOnly;
    PROJECT        = RoCompat 0x02000, "project",            Full;
    SHARED_BLOCKS  = RoCompat 0x04000, "shared_blocks",      ReadOnly;
    VERITY         = RoCompat 0x08000, "verity",             Full;
    ORPHAN_PRESENT = RoCompat 0x10000, "orphan_present",     Full;

    COMPRESSION    = Incompat 0x00001, "compression",        Refused;
    FILETYPE       = Incompat 0x00002, "filetype",           Full;
    NEEDS_RECOVERY = Incompat 0x00004, "needs_recovery",     Full;
    JOURNAL_DEV    = Incompat 0x00008, "journal_dev",        Refused;
    META_BG        = Incompat 0x00010, "meta_bg",            Full;
    EXTENTS        = Incompat 0x00040, "extent",             NeededToWrite;
    BIT64          = Incompat 0x00080, "64bit",              Full;
    MMP            = Incompat 0x00100, "mmp",                Full;
    FLEX_BG        = Incompat 0x00200, "flex_bg",            Full;
    EA_INODE       = Incompat 0x00400, "ea_inode",           ReadOnly;
    DIRDATA        = Incompat 0x01000, "dirdata",            Refused;
    CSUM_SEED      = Incompat 0x02000, "metadata_csum_seed", Full;
    LARGE_DIR      = Incompat 0x04000, "large_dir",          Full;
    INLINE_DATA    = Incompat 0x08000, "inline_data",        Full;
    ENCRYPT        = Incompat 0x10000, "encrypt",            Full;
    CASEFOLD       = Incompat 0x20000, "casefold",           Full;
}

impl Feature {
    /// Those that tune2fs can change under a mount, and that then take effect at once.
    pub const TUNABLE: [Self; 10] = [
        Self::DIR_INDEX,
        Self::DIR_NLINK,
        Self::ENCRYPT,
        Self::EXT_ATTR,
        Self::EXTENTS,
        Self::LARGE_DIR,
        Self::LARGE_FILE,
        Self::RESIZE_INODE,
        Self::STABLE_INODES,
        Self::VERITY,
    ];
}

/// The features of a volume.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Features {
    /// Those that a driver may ignore.
    pub compat: u32,
    /// Those that a driver must know in order to write.
    pub ro_compat: u32,
    /// Those that a driver must know in order to read.
    pub incompat: u32,
}

impl Features {
    /// Whether `feature` is on.
    #[inline]
    pub fn has(self, feature: Feature) -> bool {
        let word = match feature.word {
            Word::Compat => self.compat,
            Word::RoCompat => self.ro_compat,
            Word::Incompat => self.incompat,
        };
        word & feature.mask != 0
    }

    /// A bit for each of [`Feature::TUNABLE`] that is on, by its position there.
    #[inline]
    pub(super) fn tunable(self) -> u32 {
        let from_last = Feature::TUNABLE.into_iter().rev();
        from_last.fold(0, |bits, feature| {
            (bits << 1) | u32::from(self.has(feature))
        })
    }

    /// These features, with `feature` turned on or off.
    pub fn with(mut self, feature: Feature, on: bool) -> Self {
        let word = match feature.word {
            Word::Compat => &mut self.compat,
            Word::RoCompat => &mut self.ro_compat,
            Word::Incompat => &mut self.incompat,
        };
        *word = if on {
            *word | feature.mask
        } else {
            *word & !feature.mask
        };
        self
    }

    /// How far these features let kinfs go.
    pub fn verdict(self) -> Verdict {
        let unknown = TABLE.iter().fold(self, |rest, row| rest.with(row.0, false));
        let find = |support, present| {
            TABLE
                .iter()
                .find(|row| row.2 == support && self.has(row.0) == present)
                .map(|row| row.1)
        };
        if let Some(name) = find(Support::Refused, true) {
            Verdict::Refused(Obstacle::Present(name))
        } else if unknown.incompat != 0 {
            Verdict::Refused(Obstacle::UnknownIncompat(unknown.incompat))
        } else if let Some(name) = find(Support::ReadOnly, true) {
            Verdict::ReadOnly(Obstacle::Present(name))
        } else if unknown.ro_compat != 0 {
            Verdict::ReadOnly(Obstacle::UnknownRoCompat(unknown.ro_compat))
        } else if let Some(name) = find(Support::NeededToWrite, false) {
            Verdict::ReadOnly(Obstacle::Absent(name))
        } else {
            Verdict::ReadWrite
        }
    }
}

/// How a volume may be mounted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// In any way.
    ReadWrite,
    /// Only for reading.
    ReadOnly(Obstacle),
    /// Not at all.
    Refused(Obstacle),
}

/// Why a volume cannot be written, or cannot be mounted. Displays as a clause.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// It has the named feature.
    Present(&'static str),
    /// It lacks the named feature.
    Absent(&'static str),
    /// Its journal is on another device.
    ExternalJournal,
    /// It has these `ro_compat` bits.
    UnknownRoCompat(u32),
    /// It has these `incompat` bits.
    UnknownIncompat(u32),
}

impl Obstacle {
    /// The command that removes the obstacle from an unmounted volume, if there is one.
    fn remedy(self) -> Option<&'static str> {
        Some(match self {
            Self::Absent("extent") => "tune2fs -O extent",
            Self::Present("read-only") => "tune2fs -O ^read-only",
            Self::Present("shared_blocks") => "e2fsck -f -E unshare_blocks",
            Self::ExternalJournal => "tune2fs -O ^has_journal",
            _ => return None,
        })
    }
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the volume ")?;
        match self {
            Self::Present(name) => write!(f, "has the feature {name}"),
            Self::Absent(name) => write!(f, "lacks the feature {name}"),
            Self::ExternalJournal => f.write_str("has an external journal"),
            Self::UnknownRoCompat(bits) => write!(f, "has unknown ro_compat features {bits:#x}"),
            Self::UnknownIncompat(bits) => write!(f, "has unknown incompat features {bits:#x}"),
        }?;
        match self.remedy() {
            Some(command) => write!(f, "; '{command}' changes that"),
            None => Ok(()),
        }
    }
}
