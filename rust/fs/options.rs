// SPDX-License-Identifier: GPL-2.0

//! Mount options.

use core::fmt::{self, Write};
use core::sync::atomic::Ordering::Relaxed;

use kernel::prelude::*;

use super::Volume;
use crate::engine::alloc::areas;
use crate::engine::readahead;
use crate::ondisk::superblock::{OnError, Superblock};
use crate::sys::log::MountLog;

const DEFAULT_COMMIT_SECONDS: u32 = 5;
const MAX_COMMIT_SECONDS: u32 = 24 * 60 * 60;

/// Options of ext4 that ask for what kinfs does anyway.
const IMPLIED: [&str; 8] = [
    "auto_da_alloc",
    "block_validity",
    "delalloc",
    "dioread_nolock",
    "journal_checksum",
    "nogrpid",
    "noinit_itable",
    "noquota",
];

/// The options of one mount or remount command. What it does not mention stays as it is.
#[derive(Default)]
pub(crate) struct Options {
    dir_reserve: Option<u32>,
    meta_readahead: Option<u32>,
    data_readahead: Option<u32>,
    commit: Option<u32>,
    barriers: Option<bool>,
    stops_on_damage: Option<bool>,
    /// Leave the journal alone, even if it has commits to replay.
    pub(super) no_recovery: bool,
}

impl Options {
    pub(super) fn parse(&mut self, key: &str, value: Option<&str>, log: &MountLog) -> Result {
        let refuse = |expected: fmt::Arguments<'_>| {
            let value = value.unwrap_or_default();
            log.error(format_args!(
                "kinfs: bad value '{value}' for {key}: expected {expected}"
            ));
            EINVAL
        };
        let number = |most: u32| {
            let digits = value.filter(|value| value.bytes().all(|byte| byte.is_ascii_digit()));
            let number = digits.and_then(|digits| digits.parse().ok());
            match number.filter(|&number| number <= most) {
                None => Err(refuse(format_args!("a number from 0 to {most}"))),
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
            ("errors", _) => return Err(refuse(format_args!("continue or remount-ro"))),
            // Both promise less than kinfs gives: no file shows data that was not written to it.
            ("data", Some("ordered" | "writeback")) => {}
            ("data", _) => return Err(refuse(format_args!("ordered or writeback"))),
            ("norecovery" | "noload", None) => self.no_recovery = true,
            (_, None) if IMPLIED.contains(&key) => {}
            _ => return Err(ENOPARAM),
        }
        Ok(())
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
    no_recovery: bool,
}

impl Settings {
    /// What holds if no option is given. A volume that asks for a panic goes read-only instead.
    pub(super) fn of_volume(superblock: &Superblock) -> Self {
        Self {
            dir_reserve: areas::DEFAULT_SIZE,
            meta_readahead: readahead::DEFAULT_KIB,
            data_readahead: readahead::DEFAULT_KIB,
            commit: DEFAULT_COMMIT_SECONDS,
            barriers: true,
            stops_on_damage: superblock.on_error() != OnError::Continue,
            no_recovery: false,
        }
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
            no_recovery: self.no_recovery || options.no_recovery,
        }
    }

    pub(super) fn apply(&self, volume: &Volume) {
        let disk = volume.store();
        volume.set_dir_reserve(self.dir_reserve);
        (volume.readahead()).set_windows(self.meta_readahead, self.data_readahead);
        disk.stops_on_damage.store(self.stops_on_damage, Relaxed);
        disk.barriers.store(self.barriers, Relaxed);
        if let Some(journal) = &disk.journal {
            journal.configure(self.commit, self.barriers);
        }
    }

    /// Writes the options as `/proc/mounts` has them.
    pub(super) fn show(&self, out: &mut impl Write) -> fmt::Result {
        write!(out, ",dir_reserve={}", self.dir_reserve)?;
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
        ];
        for (name, value, _) in numbers
            .into_iter()
            .filter(|(_, value, usual)| value != usual)
        {
            write!(out, ",{name}={value}")?;
        }
        let flags = [
            (",nobarrier", !self.barriers),
            (",errors=remount-ro", self.stops_on_damage),
            (",norecovery", self.no_recovery),
        ];
        let mut set = flags.into_iter().filter(|&(_, on)| on);
        set.try_for_each(|(text, _)| out.write_str(text))
    }
}
