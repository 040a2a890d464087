// SPDX-License-Identifier: GPL-2.0

//! What the options of quotas come to, and which of them go together.

use super::row::UNSET;
use super::{Name, Opt, Options, Settings};
use crate::ondisk::features::Feature;
use crate::ondisk::Geometry;
use crate::sys::quota::{self, Format, Kind};

/// The option of each [`Kind`], and of each that a file can be named for.
pub(super) const ENFORCING: [Opt; 3] = [Opt::Usrquota, Opt::Grpquota, Opt::Prjquota];
pub(super) const NAMING: [Opt; 2] = [Opt::Usrjquota, Opt::Grpjquota];

/// What each value of [`Opt::Jqfmt`] means, in the order of that row's words.
const FORMATS: [Format; 3] = [Format::Old, Format::V0, Format::V1];

/// The settings that bear on quotas.
pub(crate) struct QuotaSettings {
    enforced: [bool; 3],
    names: [Option<Name>; 2],
    format: Option<Format>,
}

impl QuotaSettings {
    /// Whether the limits in the hidden file of `kind` hold from the start.
    pub(crate) fn enforces(&self, kind: Kind) -> bool {
        self.enforced[kind as usize]
    }

    pub(crate) fn allows_quotaon(&self) -> bool {
        self.enforced.contains(&true) || self.names.iter().any(Option::is_some)
    }

    /// The files in the root directory that orphans are taken off.
    pub(crate) fn journaled_files(&self) -> impl Iterator<Item = (Kind, &[u8], Format)> {
        let named = Kind::ALL.into_iter().zip(&self.names);
        named.filter_map(|(kind, name)| Some((kind, name.as_ref()?.as_slice(), self.format?)))
    }

    /// Why the settings do not suit the volume or each other, if they do not.
    pub(crate) fn conflict(&self, geometry: &Geometry) -> Option<&'static str> {
        let is_named = |kind: usize| self.names[kind].is_some();
        let is_plain = |kind: usize| self.enforced[kind] && !is_named(kind);
        if !quota::IS_CONFIGURED && self.allows_quotaon() {
            Some("the kernel has no quotas")
        } else if self.enforces(Kind::Project) && !geometry.has(Feature::PROJECT) {
            Some("prjquota needs the feature project")
        } else if geometry.has(Feature::QUOTA) || !(is_named(0) || is_named(1)) {
            None
        } else if is_plain(0) || is_plain(1) {
            Some("usrquota and grpquota do not go with usrjquota= and grpjquota=")
        } else if self.format.is_none() {
            Some("usrjquota= and grpjquota= need jqfmt=")
        } else {
            None
        }
    }
}

impl Settings {
    pub(crate) fn quota(&self) -> QuotaSettings {
        let format = Some(self.get(Opt::Jqfmt)).filter(|&value| value != UNSET);
        QuotaSettings {
            enforced: ENFORCING.map(|option| self.is_on(option)),
            names: self.names.clone(),
            format: format.and_then(|index| FORMATS.get(index as usize).copied()),
        }
    }

    /// Whether `options` would turn quotas off or name other files, which a remount cannot do while
    /// any is in use.
    pub(crate) fn would_change_quotas(&self, options: &Options) -> bool {
        let given = |option: Opt| options.values[option as usize];
        let is_off = ENFORCING.into_iter().all(|it| given(it) == Some(0));
        let mut names = NAMING
            .into_iter()
            .zip(options.names.iter().zip(&self.names));
        let is_renamed = names.any(|(option, (new, old))| {
            given(option).is_some() && new.as_deref() != old.as_deref()
        });
        is_off || is_renamed || given(Opt::Jqfmt).is_some_and(|it| it != self.get(Opt::Jqfmt))
    }
}
