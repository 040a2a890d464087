// SPDX-License-Identifier: GPL-2.0

//! Mount options: those of one command, those that tune2fs has stored, and those in force.
//!
//! A new option is a row in [`table`], and a line in [`Settings::apply`] or wherever it is used.

pub(crate) mod quota;
mod row;
mod table;

use kernel::seq_file::{seq_print, SeqFile};
use kernel::sync::atomic::Relaxed;

use crate::fs::store::Disk;
use crate::fs::Mount;
use crate::ondisk::superblock::{default_option, OnError, Superblock};
use crate::runtime::{share, Arc};
use crate::sys::fs_parser::Parameters;
use crate::sys::log::MountLog;
use crate::sys::prelude::*;

use row::{Syntax, Value, AUTO};
pub(crate) use table::Opt;
use table::{ON_ERROR, ROWS, SETTINGS};

/// The size of the superblock's `s_mount_opts`, and so the longest option there.
const MAX_STORED_LEN: usize = 64;

/// The table, as `fs_parse` takes it. An option's token is the number of its row.
pub(crate) static PARAMETERS: Parameters = {
    let (mut parameters, mut index) = (Parameters::EMPTY, 0);
    while index < ROWS.len() {
        ROWS[index].describe(&mut parameters, index as u8);
        index += 1;
    }
    parameters
};

/// The name of a quota file.
type Name = Arc<KVec<u8>>;

/// The options of one mount or remount command. What it does not mention stays as it is.
pub(crate) struct Options {
    values: [Option<Value>; SETTINGS],
    /// Those that the options of [`quota::NAMING`] have given.
    names: [Option<Name>; 2],
}

impl Default for Options {
    fn default() -> Self {
        Self {
            values: [None; SETTINGS],
            names: [None, None],
        }
    }
}

impl Options {
    /// Whether the flag `option` was given.
    pub(crate) fn has(&self, option: Opt) -> bool {
        self.values[option as usize] == Some(1)
    }

    /// Takes in one option. A refusal names it in `log`, but for `ENOPARAM`, where the VFS does.
    pub(crate) fn parse(
        &mut self,
        key: &CStr,
        text: Option<&CStr>,
        log: Option<&MountLog>,
    ) -> Result {
        let parsed = PARAMETERS.parse(key, text, log)?;
        let index = usize::from(parsed.token);
        let row = ROWS.get(index).ok_or(ENOPARAM)?;
        let Some(value) = row.value(key, text, parsed.is_negated) else {
            if let Some(log) = log {
                explain(log, key, text, row.syntax);
            }
            return Err(EINVAL);
        };
        if let Some(setting) = self.values.get_mut(index) {
            *setting = Some(value);
        }
        let mut names = quota::NAMING.into_iter().zip(&mut self.names);
        if let Some((_, name)) = names.find(|(option, _)| *option as usize == index) {
            let mut bytes = KVec::new();
            bytes.extend_from_slice(text.unwrap_or_default().to_bytes(), GFP_KERNEL)?;
            *name = (value != 0).then(|| share(bytes)).transpose()?;
        }
        for &other in row.cancels {
            self.values[other as usize] = Some(ROWS[other as usize].default);
        }
        Ok(())
    }

    /// Takes in `word`, which is `key` or `key=value`.
    fn parse_stored(&mut self, word: &str) -> Result {
        let mut bytes = [0; MAX_STORED_LEN + 1];
        bytes
            .get_mut(..word.len())
            .ok_or(EINVAL)?
            .copy_from_slice(word.as_bytes());
        let equals = word.bytes().position(|byte| byte == b'=');
        if let Some(at) = equals {
            bytes[at] = 0;
        }
        let from = |at: usize| CStr::from_bytes_until_nul(&bytes[at..]).map_err(|_| EINVAL);
        self.parse(from(0)?, equals.map(|at| from(at + 1)).transpose()?, None)?;
        // The journal has been loaded by now.
        match self.values[Opt::NoRecovery as usize].take() {
            Some(_) => Err(EINVAL),
            None => Ok(()),
        }
    }

    /// The options that tune2fs has stored. As under ext4, a bad one does not stop the mount.
    fn stored(disk: &Disk, superblock: &Superblock) -> Self {
        use default_option::*;
        let mut options = Self::default();
        options.values[Opt::Resuid as usize] = Some(superblock.reserved_uid());
        options.values[Opt::Resgid as usize] = Some(superblock.reserved_gid());
        let on_error = ON_ERROR.iter().position(|&it| it == superblock.on_error());
        options.values[Opt::Errors as usize] = on_error.map(|index| index as Value);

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
        for word in Iterator::chain(flags, text).filter(|word| !word.is_empty()) {
            if options.parse_stored(word).is_err() {
                disk.log_notice(format_args!("ignoring the superblock's option {word}"));
            }
        }
        options
    }
}

/// Says why `key` with the value `text` is refused.
fn explain(log: &MountLog, key: &CStr, text: Option<&CStr>, syntax: Syntax) {
    let [key, text] = [key, text.unwrap_or_default()].map(|it| it.to_str().unwrap_or("?"));
    match syntax {
        Syntax::Unsupported => log.error(format_args!("kinfs: {key} is not supported")),
        _ => log.error(format_args!(
            "kinfs: bad value '{text}' for {key}: expected {syntax}"
        )),
    }
}

/// The options in force.
#[derive(Clone)]
pub(crate) struct Settings {
    values: [Value; SETTINGS],
    names: [Option<Name>; 2],
}

impl Settings {
    /// What holds for a volume if the mount gives no option.
    pub(crate) fn of_volume(disk: &Disk, superblock: &Superblock) -> Self {
        let mut settings = Self {
            values: core::array::from_fn(|index| ROWS[index].default),
            names: [None, None],
        };
        settings.update(&Options::stored(disk, superblock));
        settings
    }

    /// Takes over the options that were given, and keeps the others.
    pub(crate) fn update(&mut self, options: &Options) {
        for (value, given) in self.values.iter_mut().zip(options.values) {
            *value = given.unwrap_or(*value);
        }
        let names = self.names.iter_mut().zip(&options.names);
        for (option, (name, given)) in quota::NAMING.into_iter().zip(names) {
            if options.values[option as usize].is_some() {
                name.clone_from(given);
            }
        }
    }

    fn get(&self, option: Opt) -> Value {
        self.values[option as usize]
    }

    fn is_on(&self, option: Opt) -> bool {
        self.get(option) != 0
    }

    /// Hands each setting to the code that follows it.
    pub(crate) fn apply(&self, mount: &Mount) {
        let (volume, disk) = (&mount.volume, mount.volume.store());
        let can_discard = disk.device.discard_granularity().is_some();
        if self.is_on(Opt::Discard) && !can_discard {
            disk.log_notice(format_args!("the device does not support discard"));
        }
        (disk.pending.discards).store(self.is_on(Opt::Discard) && can_discard, Relaxed);
        let rest_factor = (!self.is_on(Opt::NoInitItable)).then(|| self.get(Opt::InitItable));
        (disk.pending).change_lazy_init(|it| it.configure(rest_factor));
        mount.inherits_group.store(self.is_on(Opt::Grpid), Relaxed);
        (mount.auto_da_alloc).store(self.is_on(Opt::AutoDaAlloc), Relaxed);
        let [uid, gid] = &disk.reserve_owners;
        uid.store(self.get(Opt::Resuid), Relaxed);
        gid.store(self.get(Opt::Resgid), Relaxed);
        (disk.pending.surveys).store(!self.is_on(Opt::NoPrefetch), Relaxed);
        volume.set_stripe(self.get(Opt::Stripe));
        volume.set_dir_reserve(Some(self.get(Opt::DirReserve)).filter(|&it| it != AUTO));
        (volume.readahead())
            .set_windows(self.get(Opt::MetaReadahead), self.get(Opt::DataReadahead));
        let on_error = ON_ERROR.get(self.get(Opt::Errors) as usize);
        disk.set_on_error(on_error.copied().unwrap_or(OnError::RemountReadOnly));
        let barriers = self.is_on(Opt::Barrier);
        disk.barriers.store(barriers, Relaxed);
        disk.journal.configure(self.get(Opt::Commit), barriers);
    }

    /// Writes the options as `/proc/mounts` has them.
    pub(crate) fn show(&self, out: &SeqFile) {
        for (row, &value) in ROWS.iter().zip(&self.values) {
            row.show(value, out);
        }
        for (option, name) in quota::NAMING.into_iter().zip(&self.names) {
            if let Some(name) = name.as_ref().and_then(|it| core::str::from_utf8(it).ok()) {
                seq_print!(out, ",{}={name}", ROWS[option as usize].name);
            }
        }
    }
}
