// SPDX-License-Identifier: GPL-2.0

//! Every mount option, one row each. `Documentation/options.md` describes them for users.

use super::quota::ENFORCING;
use super::row::{Row, UNSET};
use crate::engine::alloc::areas;
use crate::engine::readahead::{DATA_KIB, MAX_KIB, METADATA_KIB};
use crate::fs::store::lazy_init::DEFAULT_REST;
use crate::ondisk::superblock::OnError;

const MAX_COMMIT_SECONDS: u32 = 24 * 60 * 60;

/// The highest user or group id. The next one means that there is none.
const MAX_ID: u32 = u32::MAX - 1;

/// What each value of [`Opt::Errors`] means, in the order of that row's words.
pub(super) const ON_ERROR: [OnError; 3] =
    [OnError::Continue, OnError::RemountReadOnly, OnError::Panic];

/// Makes [`ROWS`], and an [`Opt`] for each row that has an effect.
macro_rules! table {
    (settings { $($name:ident: $setting:expr,)* } without_effect { $($other:expr,)* }) => {
        /// An option that has an effect. Its number is that of its row.
        #[derive(Clone, Copy)]
        pub(crate) enum Opt { $($name,)* }

        /// The number of [`Opt`]s.
        pub(super) const SETTINGS: usize = [$(Opt::$name,)*].len();

        pub(super) const ROWS: &[Row] = &[$($setting,)* $($other,)*];
    };
}

table! {
    // In the order of `/proc/mounts`.
    settings {
        DirReserve: Row::number_or_auto(c"dir_reserve", areas::MAX_SIZE).always_shown(),
        MetaReadahead: Row::number(c"meta_readahead", MAX_KIB).default(METADATA_KIB),
        DataReadahead: Row::number(c"data_readahead", MAX_KIB).default(DATA_KIB),
        Commit: Row::number(c"commit", MAX_COMMIT_SECONDS).default(5).zero_is_default(),
        Resuid: Row::number(c"resuid", MAX_ID),
        Resgid: Row::number(c"resgid", MAX_ID),
        InitItable: Row::number(c"init_itable", u32::MAX)
            .default(DEFAULT_REST)
            .bare(DEFAULT_REST)
            .cancels(&[Opt::NoInitItable]),
        Grpid: Row::switch(c"grpid").aliases(&[(c"bsdgroups", 1), (c"sysvgroups", 0)]),
        Discard: Row::switch(c"discard"),
        Barrier: Row::switch(c"barrier").or_number().default(1),
        Errors: Row::words(c"errors", &["continue", "remount-ro", "panic"]),
        NoInitItable: Row::flag(c"noinit_itable").cancels(&[Opt::InitItable]),
        NoRecovery: Row::flag(c"norecovery").aliases(&[(c"noload", 1)]),
        AutoDaAlloc: Row::switch(c"auto_da_alloc").or_any_number().default(1),
        Stripe: Row::number(c"stripe", u32::MAX),
        NoPrefetch: Row::flag(c"no_prefetch_block_bitmaps")
            .aliases(&[(c"prefetch_block_bitmaps", 0)]),
        Usrquota: Row::flag(c"usrquota").aliases(&[(c"quota", 1)]),
        Grpquota: Row::flag(c"grpquota"),
        Prjquota: Row::flag(c"prjquota"),
        Jqfmt: Row::words(c"jqfmt", &["vfsold", "vfsv0", "vfsv1"]).default(UNSET),
        Usrjquota: Row::file_name(c"usrjquota"),
        Grpjquota: Row::file_name(c"grpjquota"),
    }

    without_effect {
        // This has no setting of its own.
        Row::flag(c"noquota").cancels(&ENFORCING),

        // These ask for what kinfs does anyway, or for less. In neither mode of `data=` does a
        // file show data that was not written to it.
        Row::words(c"data", &["ordered", "writeback"]),
        Row::words(c"data_err", &["ignore"]),
        Row::flag(c"acl"),
        Row::flag(c"block_validity"),
        Row::flag(c"bsddf"),
        Row::flag(c"delalloc"),
        Row::flag(c"dioread_lock"),
        Row::flag(c"dioread_nolock"),
        Row::flag(c"i_version"),
        Row::flag(c"journal_async_commit"),
        Row::flag(c"journal_checksum"),
        Row::flag(c"no_mbcache"),
        Row::flag(c"noblock_validity"),
        Row::flag(c"nodioread_nolock"),
        Row::flag(c"nojournal_checksum"),
        Row::flag(c"nombcache"),
        Row::flag(c"nowarn_on_error"),
        Row::flag(c"user_xattr"),

        // `/proc/mounts` shows these as the state, and mount(8) passes them back in a remount.
        Row::flag(c"emergency_ro"),
        Row::flag(c"shutdown"),

        // These only tune ext4's speed.
        Row::number(c"inode_readahead_blks", u32::MAX),
        Row::number(c"journal_ioprio", u32::MAX),
        Row::number(c"max_batch_time", u32::MAX),
        Row::number(c"mb_optimize_scan", u32::MAX),
        Row::number(c"min_batch_time", u32::MAX),

        Row::unsupported(c"abort"),
        Row::unsupported(c"dax"),
        Row::unsupported(c"inlinecrypt"),
        Row::unsupported(c"journal_dev"),
        Row::unsupported(c"journal_path"),
        Row::unsupported(c"max_dir_size_kb"),
        Row::unsupported(c"minixdf"),
        Row::unsupported(c"nodelalloc"),
        Row::unsupported(c"nouid32"),
        Row::unsupported(c"sb"),
        Row::unsupported(c"warn_on_error"),
    }
}
