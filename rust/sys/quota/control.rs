// SPDX-License-Identifier: GPL-2.0

//! Turning quotas on and off: by the filesystem, and by `quotactl`.

use core::marker::PhantomData;

use kernel::error::to_result;
use kernel::sync::atomic::{Atomic, Relaxed};

use super::{dquot, Allowance, Format, Kind};
use crate::sys::inode::{Inode, InodeRef};
use crate::sys::mount::Setup;
use crate::sys::prelude::*;
use crate::sys::superblock::{Exclusive, SuperBlock};
use crate::sys::{bindings, task, to_errno, FileSystem};

impl<T: FileSystem> Setup<'_, T> {
    /// Has `quotactl` work on the volume. If its quota files `are_hidden`, that cannot name others.
    pub fn offer_quotas(&mut self, are_hidden: bool) {
        let sb = self.as_raw();
        // SAFETY: The superblock is the setup's alone, and the tables are static.
        unsafe {
            (*sb).dq_op = &dquot::Table::<T>::OPERATIONS;
            (*sb).s_qcop = &Table::<T>::OPERATIONS;
            (*sb).s_quota_types = (1 << Kind::ALL.len()) - 1;
            (*sb).s_dquot.flags = bindings::DQUOT_NOLIST_DIRTY;
            if are_hidden {
                (*sb).s_qcop = &raw const bindings::dquot_quotactl_sysfile_ops;
                (*sb).s_dquot.flags |= bindings::DQUOT_QUOTA_SYS_FILE;
            }
        }
    }
}

impl<T: FileSystem> SuperBlock<T> {
    /// The bytes and the inodes of `id`, if limits of its kind are enforced and it can be read.
    pub fn allowances(&self, kind: Kind, id: u32) -> Option<[Allowance; 2]> {
        let (sb, mut found) = (self.as_raw(), bindings::qc_dqblk::default());
        // SAFETY: The superblock is alive, and the task is in no transaction.
        let is_found = unsafe {
            !task::is_in_transaction()
                && bindings::sb_has_quota_limits_enabled(sb, kind as c_int)
                && bindings::dquot_read(sb, kind as c_int, id, &mut found) == 0
        };
        let allowance = |used, limits: [u64; 2]| Allowance {
            used,
            limit: limits.into_iter().filter(|&it| it > 0).min().unwrap_or(0),
        };
        is_found.then_some([
            allowance(
                found.d_space,
                [found.d_spc_softlimit, found.d_spc_hardlimit],
            ),
            allowance(
                found.d_ino_count,
                [found.d_ino_softlimit, found.d_ino_hardlimit],
            ),
        ])
    }
}

impl<T: FileSystem> Exclusive<T> {
    /// Runs `call`, which turns quotas on or off. Changes are counted for as long as any may be on.
    fn switch(&self, call: impl FnOnce(*mut bindings::super_block) -> c_int) -> Result {
        if task::is_in_transaction() {
            return Err(EDEADLK);
        }
        let is_on = &self.attached().accounts.is_on;
        is_on.store(true, Relaxed);
        let switched = to_result(call(self.as_raw()));
        is_on.store(Kind::ALL.into_iter().any(|it| self.counts(it)), Relaxed);
        switched
    }

    /// Whether `kind` is on, and not suspended.
    fn counts(&self, kind: Kind) -> bool {
        // SAFETY: The superblock is alive.
        unsafe { bindings::sb_has_quota_active(self.as_raw(), kind as c_int) }
    }

    /// The file of `kind`, if that is on or suspended.
    pub fn quota_file(&self, kind: Kind) -> Option<InodeRef<'_, T>> {
        // SAFETY: The pointer changes only under `s_umount`. It is null, or has a count on its inode.
        unsafe {
            let file = (*self.as_raw()).s_dquot.files[kind as usize];
            (!file.is_null()).then(|| Inode::from_raw(file).hold())
        }
    }

    /// Counts usage of `kind` in `file`, and if `enforce` holds it to the limits.
    ///
    /// It only reads. A mount may be read-only, since one that is finishes its orphans too.
    pub fn load_quota(&self, file: &Inode<T>, kind: Kind, format: Format, enforce: bool) -> Result {
        if file.sb().as_raw() != self.as_raw() {
            return Err(EXDEV);
        }
        let limits = if enforce {
            bindings::DQUOT_LIMITS_ENABLED
        } else {
            0
        };
        let flags = bindings::DQUOT_USAGE_ENABLED | limits;
        // SAFETY: `s_umount` is held, so nobody else changes the flags, and a mount or a remount
        // keeps writers out until it ends. The inode is alive.
        self.switch(|sb| unsafe {
            let (mount_flags, before) = (Atomic::from_ptr(&raw mut (*sb).s_flags), self.flags());
            mount_flags.store(before & !bindings::SB_RDONLY, Relaxed);
            let (kind, format) = (kind as c_int, format as c_int);
            let loaded = bindings::dquot_load_quota_inode(file.as_raw(), kind, format, flags);
            mount_flags.store(before, Relaxed);
            loaded
        })
    }

    /// Turns `kind` off, if it is on or suspended.
    pub fn unload_quota(&self, kind: Kind) -> Result {
        // SAFETY: `s_umount` is held.
        self.switch(|sb| unsafe { bindings::dquot_quota_off(sb, kind as c_int) })
    }

    /// Stops using the quota files until [`Exclusive::resume_quotas`].
    pub fn suspend_quotas(&self) -> Result {
        let mut active = Kind::ALL.into_iter().filter(|&kind| self.counts(kind));
        active.try_for_each(|kind| {
            // SAFETY: `s_umount` is held, and the kind is not suspended already.
            self.switch(|sb| unsafe { bindings::dquot_suspend(sb, kind as c_int) })
        })
    }

    /// Turns on again what is suspended. A kind whose file cannot be used any more is off afterwards.
    pub fn resume_quotas(&self) -> Result {
        // The quota code would return only the last kind's outcome.
        Kind::ALL.into_iter().try_for_each(|kind| {
            // SAFETY: `s_umount` is held.
            self.switch(|sb| unsafe { bindings::dquot_resume(sb, kind as c_int) })
        })
    }
}

/// The callbacks of `quotactl`, which holds `s_umount` of a superblock of `T` exclusively for these.
struct Table<T>(PhantomData<T>);

#[expect(
    clippy::missing_safety_doc,
    reason = "only the kernel calls the callbacks"
)]
impl<T: FileSystem> Table<T> {
    const OPERATIONS: bindings::quotactl_ops = bindings::quotactl_ops {
        quota_on: Some(Self::quota_on),
        quota_off: Some(Self::quota_off),
        quota_sync: Some(bindings::dquot_quota_sync),
        get_state: Some(bindings::dquot_get_state),
        set_info: Some(bindings::dquot_set_dqinfo),
        get_dqblk: Some(bindings::dquot_get_dqblk),
        get_nextdqblk: Some(bindings::dquot_get_next_dqblk),
        set_dqblk: Some(bindings::dquot_set_dqblk),
        // SAFETY: The table holds only optional functions.
        ..unsafe { crate::sys::empty() }
    };

    unsafe extern "C" fn quota_on(
        raw: *mut bindings::super_block,
        kind: c_int,
        format: c_int,
        path: *const bindings::path,
    ) -> c_int {
        // SAFETY: See `Table`. The path is to a positive dentry, which is checked to be ours.
        let (sb, file) = unsafe {
            let dentry = (*path).dentry;
            if (*dentry).d_sb != raw {
                return EXDEV.to_errno();
            }
            (
                Exclusive::<T>::from_raw(raw),
                Inode::from_raw((*dentry).d_inode),
            )
        };
        // SAFETY: See `Table`. The path outlives the closure.
        let load = |_| unsafe { bindings::dquot_quota_on(raw, kind, format, path) };
        to_errno(T::quota_on(sb, file, &|| sb.switch(load)))
    }

    unsafe extern "C" fn quota_off(sb: *mut bindings::super_block, kind: c_int) -> c_int {
        // SAFETY: See `Table`.
        let sb = unsafe { Exclusive::<T>::from_raw(sb) };
        let kind = Kind::ALL.get(kind as usize).ok_or(EINVAL);
        to_errno(kind.and_then(|&kind| T::quota_off(sb, kind)))
    }
}
