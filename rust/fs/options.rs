// SPDX-License-Identifier: GPL-2.0

//! Mount options.

use core::fmt;

use kernel::seq_file::{seq_print, SeqFile};
use kernel::sync::atomic::Relaxed;

use super::disk::Disk;
use super::lazy_init::DEFAULT_REST;
use super::Mount;
use crate::engine::alloc::areas;
use crate::engine::readahead;
use crate::ondisk::superblock::{default_option, OnError, Superblock};
use crate::sys::prelude::*;

const DEFAULT_COMMIT_SECONDS: u32 = 5;
const MAX_COMMIT_SECONDS: u32 = 24 * 60 * 60;
const MAX_ID: u32 = u32::MAX - 1;

/// Options of ext4 that ask for what kinfs does anyway, or for less.
const IMPLIED: &[&str] = &[
    "acl",
    "auto_da_alloc",
    "block_validity",
    "bsddf",
    "delalloc",
    "dioread_lock",
    "dioread_nolock",
    "i_version",
    "journal_async_commit",
    "journal_checksum",
    "no_mbcache",
    "no_prefetch_block_bitmaps",
    "noauto_da_alloc",
    "noblock_validity",
    "nodioread_nolock",
    "nojournal_checksum",
    "nombcache",
    "noquota",
    "nowarn_on_error",
    "prefetch_block_bitmaps",
    "user_xattr",
];

/// Options of ext4 that take a number and only tune its speed.
const TUNING: &[&str] = &[
    "auto_da_alloc",
    "inode_readahead_blks",
    "journal_ioprio",
    "max_batch_time",
    "mb_optimize_scan",
    "min_batch_time",
    "stripe",
];

/// Options of ext4 that promise something which kinfs does not do.
const UNSUPPORTED: &[&str] = &[
    "abort",
    "dax",
    "grpjquota",
    "grpquota",
    "inlinecrypt",
    "journal_dev",
    "journal_path",
    "jqfmt",
    "max_dir_size_kb",
    "minixdf",
    "nodelalloc",
    "nouid32",
    "prjquota",
    "quota",
    "sb",
    "usrjquota",
    "usrquota",
    "warn_on_error",
];

/// What an option's value should be.
pub(super) enum Wanted {
    UpTo(u32),
    Words(&'static str),
}

impl fmt::Display for Wanted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::UpTo(most) => write!(f, "a number from 0 to {most}"),
            Self::Words(words) => f.write_str(words),
        }
    }
}

/// Why an option is refused.
pub(super) enum Objection {
    Unknown,
    Unsupported,
    Value(Wanted),
}

/// The options of one mount or remount command. What it does not mention stays as it is.
#[derive(Default)]
pub(crate) struct Options {
    dir_reserve: Option<u32>,
    meta_readahead: Option<u32>,
    data_readahead: Option<u32>,
    commit: Option<u32>,
    barriers: Option<bool>,
    stops_on_damage: Option<bool>,
    discards: Option<bool>,
    inherits_group: Option<bool>,
    reserve_uid: Option<u32>,
    reserve_gid: Option<u32>,
    init_itable: Option<Option<u32>>,
    /// Leave the journal alone, even if it has commits to replay.
    pub(super) no_recovery: bool,
}

impl Options {
    pub(super) fn parse(&mut self, key: &str, value: Option<&str>) -> Result<(), Objection> {
        let refuse = |words| Objection::Value(Wanted::Words(words));
        let number = |most: u32| {
            let digits = value.filter(|value| value.bytes().all(|byte| byte.is_ascii_digit()));
            let number = digits.and_then(|digits| digits.parse().ok());
            match number.filter(|&number| number <= most) {
                None => Err(Objection::Value(Wanted::UpTo(most))),
                number => Ok(number),
            }
        };
        match (key, value) {
            ("dir_reserve", _) => self.dir_reserve = number(areas::MAX_SIZE)?,
            ("meta_readahead", _) => self.meta_readahead = number(readahead::MAX_KIB)?,
            ("data_readahead", _) => self.data_readahead = number(readahead::MAX_KIB)?,
            ("commit", _) => self.commit = number(MAX_COMMIT_SECONDS)?,
            ("barrier", None) => self.barriers = Some(true),
            ("barrier", _) => self.barriers = number(1)?.map(|on| on == 1),
            ("nobarrier", None) => self.barriers = Some(false),
            ("errors", Some("continue")) => self.stops_on_damage = Some(false),
            ("errors", Some("remount-ro")) => self.stops_on_damage = Some(true),
            ("errors", _) => return Err(refuse("continue or remount-ro")),
            // Both promise less than kinfs gives: no file shows data that was not written to it.
            ("data", Some("ordered" | "writeback")) => {}
            ("data", _) => return Err(refuse("ordered or writeback")),
            ("data_err", Some("ignore")) => {}
            ("data_err", _) => return Err(refuse("ignore")),
            ("discard" | "nodiscard", None) => self.discards = Some(key == "discard"),
            ("grpid" | "bsdgroups", None) => self.inherits_group = Some(true),
            ("nogrpid" | "sysvgroups", None) => self.inherits_group = Some(false),
            ("resuid", _) => self.reserve_uid = number(MAX_ID)?,
            ("resgid", _) => self.reserve_gid = number(MAX_ID)?,
            ("init_itable", None) => self.init_itable = Some(Some(DEFAULT_REST)),
            ("init_itable", _) => self.init_itable = Some(number(u32::MAX)?),
            ("noinit_itable", None) => self.init_itable = Some(None),
            ("norecovery" | "noload", None) => self.no_recovery = true,
            (_, None) if IMPLIED.contains(&key) => {}
            _ if TUNING.contains(&key) => _ = number(u32::MAX)?,
            _ if UNSUPPORTED.contains(&key) => return Err(Objection::Unsupported),
            _ => return Err(Objection::Unknown),
        }
        Ok(())
    }

    /// The options that tune2fs has stored. As under ext4, a bad one does not stop the mount.
    fn stored(disk: &Disk, superblock: &Superblock) -> Self {
        use default_option::*;
        let bits = superblock.default_options();
        let flags = [
            ("bsdgroups", bits & BSD_GROUPS != 0),
            ("data=journal", bits & DATA_MODE == DATA_JOURNAL),
            ("discard", bits & DISCARD != 0),
            ("nobarrier", bits & NO_BARRIER != 0),
            ("nodelalloc", bits & NO_DELALLOC != 0),
        ];
        let flags = flags
            .into_iter()
            .filter_map(|(word, on)| on.then_some(word));
        let text = superblock.option_text().split(|&byte| byte == b',');
        let text = text.filter_map(|word| core::str::from_utf8(word).ok());
        let mut options = Self::default();
        for word in Iterator::chain(flags, text).filter(|word| !word.is_empty()) {
            let equals = word.bytes().position(|byte| byte == b'=');
            let key = equals.and_then(|at| word.get(..at)).unwrap_or(word);
            let value = equals.and_then(|at| word.get(at + 1..));
            // The journal has been loaded by now.
            if options.parse(key, value).is_err() || core::mem::take(&mut options.no_recovery) {
                disk.log_notice(format_args!("ignoring the superblock's option {word}"));
            }
        }
        options
    }
}

/// The options in force.
#[derive(Clone, Copy)]
pub(super) struct Settings {
    dir_reserve: u32,
    meta_readahead: u32,
    data_readahead: u32,
    commit: u32,
    barriers: bool,
    stops_on_damage: bool,
    discards: bool,
    inherits_group: bool,
    reserve_uid: u32,
    reserve_gid: u32,
    /// How long the zeroing of inode tables rests, unless it is off.
    init_itable: Option<u32>,
    no_recovery: bool,
}

impl Settings {
    /// What holds if no option is given. A volume that asks for a panic goes read-only instead.
    pub(super) fn of_volume(disk: &Disk, superblock: &Superblock) -> Self {
        Self {
            dir_reserve: areas::DEFAULT_SIZE,
            meta_readahead: readahead::DEFAULT_KIB,
            data_readahead: readahead::DEFAULT_KIB,
            commit: DEFAULT_COMMIT_SECONDS,
            barriers: true,
            stops_on_damage: superblock.on_error() != OnError::Continue,
            discards: false,
            inherits_group: false,
            reserve_uid: superblock.reserved_uid(),
            reserve_gid: superblock.reserved_gid(),
            init_itable: Some(DEFAULT_REST),
            no_recovery: false,
        }
        .with(&Options::stored(disk, superblock))
    }

    pub(super) fn with(self, options: &Options) -> Self {
        Self {
            dir_reserve: options.dir_reserve.unwrap_or(self.dir_reserve),
            meta_readahead: options.meta_readahead.unwrap_or(self.meta_readahead),
            data_readahead: options.data_readahead.unwrap_or(self.data_readahead),
            commit: match options.commit {
                Some(0) => DEFAULT_COMMIT_SECONDS,
                commit => commit.unwrap_or(self.commit),
            },
            barriers: options.barriers.unwrap_or(self.barriers),
            stops_on_damage: options.stops_on_damage.unwrap_or(self.stops_on_damage),
            discards: options.discards.unwrap_or(self.discards),
            inherits_group: options.inherits_group.unwrap_or(self.inherits_group),
            reserve_uid: options.reserve_uid.unwrap_or(self.reserve_uid),
            reserve_gid: options.reserve_gid.unwrap_or(self.reserve_gid),
            init_itable: options.init_itable.unwrap_or(self.init_itable),
            no_recovery: self.no_recovery || options.no_recovery,
        }
    }

    pub(super) fn apply(&self, mount: &Mount) {
        let (volume, disk) = (&mount.volume, mount.volume.store());
        let can_discard = disk.device.discard_granularity().is_some();
        if self.discards && !can_discard {
            disk.log_notice(format_args!("the device does not support discard"));
        }
        (disk.backlog.discards).store(self.discards && can_discard, Relaxed);
        (disk.backlog).change_lazy_init(|it| it.configure(self.init_itable));
        mount.inherits_group.store(self.inherits_group, Relaxed);
        let [uid, gid] = &disk.reserve_owners;
        uid.store(self.reserve_uid, Relaxed);
        gid.store(self.reserve_gid, Relaxed);
        volume.set_dir_reserve(self.dir_reserve);
        (volume.readahead()).set_windows(self.meta_readahead, self.data_readahead);
        disk.stops_on_damage.store(self.stops_on_damage, Relaxed);
        disk.barriers.store(self.barriers, Relaxed);
        disk.journal.configure(self.commit, self.barriers);
    }

    /// Writes the options as `/proc/mounts` has them.
    pub(super) fn show(&self, out: &SeqFile) {
        seq_print!(out, ",dir_reserve={}", self.dir_reserve);
        let numbers = [
            (
                "meta_readahead",
                self.meta_readahead,
                readahead::DEFAULT_KIB,
            ),
            (
                "data_readahead",
                self.data_readahead,
                readahead::DEFAULT_KIB,
            ),
            ("commit", self.commit, DEFAULT_COMMIT_SECONDS),
            ("resuid", self.reserve_uid, 0),
            ("resgid", self.reserve_gid, 0),
            (
                "init_itable",
                self.init_itable.unwrap_or(DEFAULT_REST),
                DEFAULT_REST,
            ),
        ];
        for (name, value, _) in numbers
            .into_iter()
            .filter(|(_, value, usual)| value != usual)
        {
            seq_print!(out, ",{name}={value}");
        }
        let flags = [
            (",grpid", self.inherits_group),
            (",discard", self.discards),
            (",nobarrier", !self.barriers),
            (",errors=remount-ro", self.stops_on_damage),
            (",noinit_itable", self.init_itable.is_none()),
            (",norecovery", self.no_recovery),
        ];
        for (text, _) in flags.into_iter().filter(|&(_, on)| on) {
            seq_print!(out, "{text}");
        }
    }
}
