// SPDX-License-Identifier: GPL-2.0

//! The superblock as it lies on disk. [`Geometry`](super::Geometry) is its checked form.

use super::error_log::{ErrorLog, ErrorRecord};
use super::features::{Feature, Features, Obstacle, Verdict};
use super::inode::I_BLOCK_SIZE;
use super::raw::{
    at, at_mut, copy_prefix, join32, join64, layout, require, span, split64, U16, U32, U64,
};
use super::{Block, Flaw, Geometry, Group, Ino, Seed};
use core::mem::offset_of;
use zerocopy::IntoBytes as _;

/// The superblock's distance in bytes from the start of the device.
pub const OFFSET: usize = 1024;
/// The superblock's size in bytes.
pub const SIZE: usize = 1024;
/// The magic number of ext2, ext3 and ext4.
pub const MAGIC: u16 = 0xef53;
/// The most bytes in a label.
pub const LABEL_SIZE: usize = 16;

const STATE_CLEAN: u16 = 1;
const STATE_ERRORS: u16 = 2;
const CHECKSUM_CRC32C: u8 = 1;
const JNL_BACKUP_BLOCKS: u8 = 1;

/// How the directories that fold case read their names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Encoding {
    /// The major version, minor version and revision of Unicode. Names are UTF-8.
    pub version: [u8; 3],
    /// A name that is not valid is refused, instead of being compared byte for byte.
    pub is_strict: bool,
}

layout! {
    /// The superblock. Fields are named as in the format's description, less the `s_`.
    pub struct Superblock[SIZE] {
        pub(super) inodes_count: U32,
        blocks_count_lo: U32,
        r_blocks_count_lo: U32,
        free_blocks_count_lo: U32,
        free_inodes_count: U32,
        pub(super) first_data_block: U32,
        pub(super) log_block_size: U32,
        pub(super) log_cluster_size: U32,
        pub(super) blocks_per_group: U32,
        pub(super) clusters_per_group: U32,
        pub(super) inodes_per_group: U32,
        mtime: U32,
        wtime: U32,
        mnt_count: U16,
        max_mnt_count: U16,
        magic: U16,
        state: U16,
        errors: U16,
        minor_rev_level: U16,
        lastcheck: U32,
        checkinterval: U32,
        creator_os: U32,
        pub(super) rev_level: U32,
        def_resuid: U16,
        def_resgid: U16,
        pub(super) first_ino: U32,
        pub(super) inode_size: U16,
        block_group_nr: U16,
        feature_compat: U32,
        feature_incompat: U32,
        feature_ro_compat: U32,
        uuid: [u8; 16],
        volume_name: [u8; 16],
        last_mounted: [u8; 64],
        algorithm_usage_bitmap: U32,
        prealloc_blocks: u8,
        prealloc_dir_blocks: u8,
        pub(super) reserved_gdt_blocks: U16,
        journal_uuid: [u8; 16],
        journal_inum: U32,
        journal_dev: U32,
        last_orphan: U32,
        pub(super) hash_seed: [U32; 4],
        pub(super) def_hash_version: u8,
        jnl_backup_type: u8,
        pub(super) desc_size: U16,
        default_mount_opts: U32,
        pub(super) first_meta_bg: U32,
        mkfs_time: U32,
        jnl_blocks: [U32; 17],
        blocks_count_hi: U32,
        r_blocks_count_hi: U32,
        free_blocks_count_hi: U32,
        pub(super) min_extra_isize: U16,
        pub(super) want_extra_isize: U16,
        pub(super) flags: U32,
        raid_stride: U16,
        mmp_interval: U16,
        mmp_block: U64,
        raid_stripe_width: U32,
        pub(super) log_groups_per_flex: u8,
        checksum_type: u8,
        encryption_level: u8,
        reserved_pad: u8,
        kbytes_written: U64,
        snapshot: [u8; 20],
        error_count: U32,
        first_error_time: U32,
        first_error_ino: U32,
        first_error_block: U64,
        first_error_func: [u8; 32],
        first_error_line: U32,
        last_error_time: U32,
        last_error_ino: U32,
        last_error_line: U32,
        last_error_block: U64,
        last_error_func: [u8; 32],
        mount_opts: [u8; 64],
        usr_quota_inum: U32,
        grp_quota_inum: U32,
        overhead_clusters: U32,
        pub(super) backup_bgs: [U32; 2],
        encrypt_algos: [u8; 4],
        encrypt_pw_salt: [u8; 16],
        lpf_ino: U32,
        prj_quota_inum: U32,
        pub(super) checksum_seed: U32,
        wtime_hi: u8,
        mtime_hi: u8,
        mkfs_time_hi: u8,
        lastcheck_hi: u8,
        first_error_time_hi: u8,
        last_error_time_hi: u8,
        first_error_errcode: u8,
        last_error_errcode: u8,
        encoding: U16,
        encoding_flags: U16,
        orphan_file_inum: U32,
        def_resuid_hi: U16,
        def_resgid_hi: U16,
        reserved: [U32; 93],
        checksum: U32,
    }
}

/// What the volume asks a driver to do on finding corruption.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnError {
    /// Fail the operation and carry on.
    Continue,
    /// Stop writing.
    RemountReadOnly,
    /// Stop the machine.
    Panic,
}

/// The bits of [`Superblock::default_options`] that kinfs has a use for.
pub mod default_option {
    /// `bsdgroups`.
    pub const BSD_GROUPS: u32 = 0x2;
    /// The field for the `data=` mode.
    pub const DATA_MODE: u32 = 0x60;
    /// `data=journal`, in that field.
    pub const DATA_JOURNAL: u32 = 0x20;
    /// `nobarrier`.
    pub const NO_BARRIER: u32 = 0x100;
    /// `discard`.
    pub const DISCARD: u32 = 0x400;
    /// `nodelalloc`.
    pub const NO_DELALLOC: u32 = 0x800;
}

/// Where a volume was last mounted: `s_last_mounted`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LastMounted([u8; 64]);

impl LastMounted {
    /// The first 63 bytes of `path`.
    pub fn new(path: &[u8]) -> Self {
        let mut field = [0; 64];
        let [text @ .., _nul] = &mut field;
        copy_prefix(text, path);
        Self(field)
    }
}

impl Superblock {
    /// The superblock that `bytes` start with, unverified.
    pub fn from_bytes(bytes: &[u8]) -> Result<&Self, Flaw> {
        at(bytes, 0)
    }

    /// The superblock that `bytes` start with, for writing.
    pub fn from_bytes_mut(bytes: &mut [u8]) -> Result<&mut Self, Flaw> {
        at_mut(bytes, 0)
    }

    /// Checks the magic number and the checksum. `Geometry::try_from` checks the rest.
    pub fn verify(&self) -> Result<(), Flaw> {
        require(self.magic.get() == MAGIC, Flaw::Magic)?;
        if self.features().has(Feature::METADATA_CSUM) {
            require(self.checksum_type == CHECKSUM_CRC32C, Flaw::ChecksumType)?;
            require(
                self.checksum.get() == self.compute_checksum(),
                Flaw::Checksum,
            )?;
        }
        Ok(())
    }

    /// Sets the checksum.
    pub fn set_checksum(&mut self) {
        if self.features().has(Feature::METADATA_CSUM) {
            self.checksum.set(self.compute_checksum());
        }
    }

    fn compute_checksum(&self) -> u32 {
        let covered = span(self.as_bytes(), 0, offset_of!(Self, checksum));
        Seed::INITIAL.feed(covered.unwrap_or_default()).0
    }

    /// The feature bits.
    pub fn features(&self) -> Features {
        Features {
            compat: self.feature_compat.get(),
            ro_compat: self.feature_ro_compat.get(),
            incompat: self.feature_incompat.get(),
        }
    }

    /// The feature bits of the superblock in which `word` reads 32 bits at an offset.
    #[inline]
    pub fn features_by(word: impl Fn(usize) -> u32) -> Features {
        Features {
            compat: word(offset_of!(Self, feature_compat)),
            ro_compat: word(offset_of!(Self, feature_ro_compat)),
            incompat: word(offset_of!(Self, feature_incompat)),
        }
    }

    /// Turns a feature on or off.
    pub fn set_feature(&mut self, feature: Feature, on: bool) {
        let features = self.features().with(feature, on);
        self.feature_compat.set(features.compat);
        self.feature_ro_compat.set(features.ro_compat);
        self.feature_incompat.set(features.incompat);
    }

    /// How the volume may be mounted.
    pub fn verdict(&self) -> Verdict {
        let features = self.features();
        let internal = self.journal_inum.get() != 0 && self.journal_dev.get() == 0;
        if features.has(Feature::HAS_JOURNAL) && !internal {
            return Verdict::Refused(Obstacle::ExternalJournal);
        }
        features.verdict()
    }

    /// Whether the journal may hold transactions to replay.
    pub fn needs_recovery(&self) -> bool {
        self.features().has(Feature::NEEDS_RECOVERY)
    }

    /// Set for as long as the volume is mounted for writing.
    pub fn set_needs_recovery(&mut self, on: bool) {
        self.set_feature(Feature::NEEDS_RECOVERY, on);
    }

    /// Whether the orphan file may have entries.
    pub fn orphan_present(&self) -> bool {
        self.features().has(Feature::ORPHAN_PRESENT)
    }

    /// Set for as long as the orphan file is in use.
    pub fn set_orphan_present(&mut self, on: bool) {
        self.set_feature(Feature::ORPHAN_PRESENT, on);
    }

    /// A block count, whose high half means something only with `64bit`.
    fn count(&self, lo: U32, hi: U32) -> u64 {
        join64(
            lo,
            if self.features().has(Feature::BIT64) {
                hi.get()
            } else {
                0
            },
        )
    }

    /// The volume's size in blocks.
    pub fn block_count(&self) -> u64 {
        self.count(self.blocks_count_lo, self.blocks_count_hi)
    }

    /// How many blocks only privileged users may take.
    pub fn reserved_blocks(&self) -> u64 {
        self.count(self.r_blocks_count_lo, self.r_blocks_count_hi)
    }

    /// The user who, like root, may take reserved blocks.
    pub fn reserved_uid(&self) -> u32 {
        join32(self.def_resuid, self.def_resuid_hi)
    }

    /// The group whose members may take reserved blocks.
    pub fn reserved_gid(&self) -> u32 {
        join32(self.def_resgid, self.def_resgid_hi)
    }

    /// Free blocks at the last unmount. The group descriptors are the authority.
    pub fn free_blocks(&self) -> u64 {
        self.count(self.free_blocks_count_lo, self.free_blocks_count_hi)
    }

    /// Free inodes at the last unmount. The group descriptors are the authority.
    pub fn free_inodes(&self) -> u32 {
        self.free_inodes_count.get()
    }

    /// Records the totals of the group descriptors.
    pub fn set_free_counts(&mut self, blocks: u64, inodes: u32) {
        (self.free_blocks_count_lo, self.free_blocks_count_hi) = split64(blocks);
        self.free_inodes_count.set(inodes);
    }

    /// The clusters that metadata and the journal take, if a tool has recorded it.
    pub fn overhead_clusters(&self) -> Option<u32> {
        Some(self.overhead_clusters.get()).filter(|&count| count != 0)
    }

    /// Records the shape of a resized volume, and how many of its blocks are for privileged users.
    pub fn set_shape(&mut self, geometry: &Geometry, reserved_blocks: u64) {
        (self.blocks_count_lo, self.blocks_count_hi) = split64(geometry.block_count());
        (self.r_blocks_count_lo, self.r_blocks_count_hi) = split64(reserved_blocks);
        self.inodes_count.set(geometry.inode_count());
        (self.reserved_gdt_blocks).set(geometry.reserved_desc_blocks() as u16);
        self.backup_bgs = geometry.backup_groups().map(|group| U32::new(group.0));
        self.set_feature(Feature::RESIZE_INODE, geometry.has_resize_inode());
        if let Some(first) = geometry.first_meta_bg() {
            self.set_feature(Feature::META_BG, true);
            self.first_meta_bg.set(first);
        }
    }

    /// Keeps [`Self::overhead_clusters`] in step with a change of the fixed metadata.
    pub fn change_overhead(&mut self, added: u64, removed: u64) {
        let old = self.overhead_clusters().map(u64::from);
        let new = old.and_then(|old| old.checked_add(added)?.checked_sub(removed));
        let new = new.and_then(|new| u32::try_from(new).ok());
        self.overhead_clusters.set(new.unwrap_or(0));
    }

    /// Turns a copy of the primary superblock into the backup of `group`, with its checksum.
    ///
    /// Whoever falls back on it has to check the whole volume, which no mount's state bears on.
    pub fn make_backup(&mut self, group: Group) {
        (self.block_group_nr).set(u16::try_from(group.0).unwrap_or(u16::MAX));
        self.set_clean(false);
        self.set_needs_recovery(false);
        self.set_orphan_present(false);
        self.set_last_orphan(None);
        self.set_checksum();
    }

    /// The volume's identity.
    pub fn uuid(&self) -> [u8; 16] {
        self.uuid
    }

    /// Changes the identity. No checksum may depend on it.
    pub fn set_uuid(&mut self, uuid: [u8; 16]) {
        self.uuid = uuid;
    }

    /// Changes the label to the first [`LABEL_SIZE`] bytes of `label`.
    pub fn set_label(&mut self, label: &[u8]) {
        self.volume_name = [0; LABEL_SIZE];
        copy_prefix(&mut self.volume_name, label);
    }

    /// The volume's label.
    pub fn label(&self) -> &[u8] {
        self.volume_name
            .split(|&byte| byte == 0)
            .next()
            .unwrap_or_default()
    }

    /// The inode that holds the journal, if one does.
    pub fn journal_ino(&self) -> Option<Ino> {
        some_ino(self.journal_inum).filter(|_| self.features().has(Feature::HAS_JOURNAL))
    }

    /// The inode of the orphan file, if there is one.
    pub fn orphan_file_ino(&self) -> Option<Ino> {
        some_ino(self.orphan_file_inum).filter(|_| self.features().has(Feature::ORPHAN_FILE))
    }

    /// Names the inode that the orphan file has moved to.
    pub fn set_orphan_file_ino(&mut self, ino: Ino) {
        self.orphan_file_inum.set(ino.0);
    }

    /// Records `i_block` and the size of the journal's inode for e2fsck, or that there is no copy.
    pub fn set_journal_backup(&mut self, backup: Option<(&[u8; I_BLOCK_SIZE], u64)>) {
        let (i_block, size) = backup.unwrap_or((&[0; I_BLOCK_SIZE], 0));
        let [pointers @ .., size_hi, size_lo] = &mut self.jnl_blocks;
        copy_prefix(pointers.as_mut_bytes(), i_block);
        (*size_lo, *size_hi) = split64(size);
        self.jnl_backup_type = backup.map_or(0, |_| JNL_BACKUP_BLOCKS);
    }

    /// The inodes of the journal and the quota files; 0 for each that is absent.
    pub(super) fn internal_inos(&self) -> [Ino; 4] {
        let has_quota = self.features().has(Feature::QUOTA);
        let quota = |field| some_ino(field).filter(|_| has_quota);
        [
            self.journal_ino(),
            quota(self.usr_quota_inum),
            quota(self.grp_quota_inum),
            quota(self.prj_quota_inum),
        ]
        .map(Option::unwrap_or_default)
    }

    /// The block that guards against mounts by several machines, if there is one.
    pub fn mmp_block(&self) -> Option<Block> {
        Some(Block(self.mmp_block.get())).filter(|_| self.features().has(Feature::MMP))
    }

    /// The seconds between two changes of that block, or 0.
    pub fn mmp_interval(&self) -> u16 {
        self.mmp_interval.get()
    }

    /// The head of the list of orphans, which continues through each inode's `dtime`.
    pub fn last_orphan(&self) -> Option<Ino> {
        some_ino(self.last_orphan)
    }

    /// Changes the head of the list of orphans.
    pub fn set_last_orphan(&mut self, ino: Option<Ino>) {
        self.last_orphan.set(ino.map_or(0, |ino| ino.0));
    }

    /// Whether the volume was unmounted cleanly. With a journal this stays true while mounted.
    pub fn is_clean(&self) -> bool {
        self.state.get() & STATE_CLEAN != 0
    }

    /// Changes what [`Self::is_clean`] says.
    pub fn set_clean(&mut self, clean: bool) {
        self.state
            .set((self.state.get() & !STATE_CLEAN) | if clean { STATE_CLEAN } else { 0 });
    }

    /// Whether corruption was found since the last e2fsck.
    pub fn has_errors(&self) -> bool {
        self.state.get() & STATE_ERRORS != 0
    }

    /// Makes the next e2fsck check the whole volume.
    pub fn mark_errors(&mut self) {
        self.state.set(self.state.get() | STATE_ERRORS);
    }

    /// `s_raid_stripe_width`, or else `s_raid_stride`, if that is at most `most` blocks; otherwise 0.
    pub fn stripe(&self, most: u32) -> u32 {
        let sizes = [self.raid_stripe_width.get(), self.raid_stride.get().into()];
        let usable = sizes.into_iter().find(|size| (2..=most).contains(size));
        usable.unwrap_or(0)
    }

    /// What to do on finding corruption.
    pub fn on_error(&self) -> OnError {
        match self.errors.get() {
            1 => OnError::Continue,
            3 => OnError::Panic,
            _ => OnError::RemountReadOnly,
        }
    }

    /// The mount options that `tune2fs -o` sets; see [`default_option`].
    pub fn default_options(&self) -> u32 {
        self.default_mount_opts.get()
    }

    /// The mount options that `tune2fs -E mount_opts=` sets, with commas between them.
    pub fn option_text(&self) -> &[u8] {
        let mut parts = self.mount_opts.split(|&byte| byte == 0);
        parts.next().unwrap_or_default()
    }

    /// The errors that were recorded since the last e2fsck.
    pub fn error_log(&self) -> ErrorLog {
        ErrorLog {
            count: self.error_count.get(),
            first: ErrorRecord {
                time: join_time(self.first_error_time, self.first_error_time_hi),
                errcode: self.first_error_errcode,
                ino: Ino(self.first_error_ino.get()),
                block: Block(self.first_error_block.get()),
                line: self.first_error_line.get(),
                func: self.first_error_func,
            },
            last: ErrorRecord {
                time: join_time(self.last_error_time, self.last_error_time_hi),
                errcode: self.last_error_errcode,
                ino: Ino(self.last_error_ino.get()),
                block: Block(self.last_error_block.get()),
                line: self.last_error_line.get(),
                func: self.last_error_func,
            },
        }
    }

    /// Replaces the recorded errors, and marks the volume as having some.
    pub fn set_error_log(&mut self, ErrorLog { count, first, last }: &ErrorLog) {
        self.mark_errors();
        self.error_count.set(*count);

        (self.first_error_time, self.first_error_time_hi) = split_time(first.time);
        self.first_error_errcode = first.errcode;
        self.first_error_ino.set(first.ino.0);
        self.first_error_block.set(first.block.0);
        self.first_error_line.set(first.line);
        self.first_error_func = first.func;

        (self.last_error_time, self.last_error_time_hi) = split_time(last.time);
        self.last_error_errcode = last.errcode;
        self.last_error_ino.set(last.ino.0);
        self.last_error_block.set(last.block.0);
        self.last_error_line.set(last.line);
        self.last_error_func = last.func;
    }

    /// How much has been written to the volume since it was made: "Lifetime writes".
    pub fn kbytes_written(&self) -> u64 {
        self.kbytes_written.get()
    }

    /// Changes what [`Self::kbytes_written`] says.
    pub fn set_kbytes_written(&mut self, kbytes: u64) {
        self.kbytes_written.set(kbytes);
    }

    /// Where the volume was last mounted for writing.
    pub fn last_mounted(&self) -> LastMounted {
        LastMounted(self.last_mounted)
    }

    /// Changes what [`Self::last_mounted`] says.
    pub fn set_last_mounted(&mut self, path: LastMounted) {
        self.last_mounted = path.0;
    }

    /// Counts a mount for writing at `now`, in seconds since 1970.
    pub fn record_mount(&mut self, now: i64) {
        self.mnt_count.set(self.mnt_count.get().saturating_add(1));
        (self.mtime, self.mtime_hi) = split_time(now);
    }

    /// The encoding of a volume with `casefold`, unless it is an unknown one.
    pub fn encoding(&self) -> Option<Encoding> {
        const UTF8_12_1: u16 = 1;
        const STRICT: u16 = 1;
        (self.encoding.get() == UTF8_12_1).then(|| Encoding {
            version: [12, 1, 0],
            is_strict: self.encoding_flags.get() & STRICT != 0,
        })
    }

    /// The salt that e4crypt derives keys from passwords with. It is zeros until one is needed.
    pub fn password_salt(&self) -> [u8; 16] {
        self.encrypt_pw_salt
    }

    /// Sets that salt.
    pub fn set_password_salt(&mut self, salt: [u8; 16]) {
        self.encrypt_pw_salt = salt;
    }

    /// Notes that the superblock was written at `now`, in seconds since 1970.
    pub fn set_write_time(&mut self, now: i64) {
        (self.wtime, self.wtime_hi) = split_time(now);
    }
}

fn some_ino(field: U32) -> Option<Ino> {
    (field.get() != 0).then_some(Ino(field.get()))
}

/// The superblock's times are unsigned and 40 bits wide.
fn split_time(seconds: i64) -> (U32, u8) {
    let seconds = seconds.clamp(0, 0xff_ffff_ffff);
    (U32::new(seconds as u32), (seconds >> 32) as u8)
}

fn join_time(lo: U32, hi: u8) -> i64 {
    join64(lo, hi) as i64
}
