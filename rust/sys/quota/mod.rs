// SPDX-License-Identifier: GPL-2.0

//! The kernel's quota code, `fs/quota`, with every change to a quota file journaled.
//!
//! Lock order: a transaction, the filesystem's locks on inodes, a dquot's `dq_lock`, `dqio_sem`, the
//! filesystem's lock on the quota file.

#[cfg(not(CONFIG_QUOTA))]
mod absent;
#[cfg(CONFIG_QUOTA)]
mod account;
#[cfg(CONFIG_QUOTA)]
mod control;
#[cfg(CONFIG_QUOTA)]
mod dquot;

#[cfg(not(CONFIG_QUOTA))]
pub(super) use absent::{forget, InodeQuota};
#[cfg(not(CONFIG_QUOTA))]
pub use absent::{Account, Accounts};
#[cfg(CONFIG_QUOTA)]
pub use account::{Account, Accounts};
#[cfg(CONFIG_QUOTA)]
pub(super) use {
    account::{forget, InodeQuota},
    dquot::Table,
};

use super::buffer::Buffer;
use super::inode::Inode;
use super::prelude::*;
use super::superblock::{Exclusive, SuperBlock};
use super::Types;

/// Whether the kernel has quotas at all.
pub const IS_CONFIGURED: bool = cfg!(CONFIG_QUOTA);

/// Whose quotas a file holds. The numbers are the kernel's.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// `USRQUOTA`.
    User,
    /// `GRPQUOTA`.
    Group,
    /// `PRJQUOTA`.
    Project,
}

impl Kind {
    /// Each kind, in the order of their numbers.
    pub const ALL: [Self; 3] = [Self::User, Self::Group, Self::Project];
}

/// An id of each [`Kind`].
pub type Ids = [u32; 3];

/// The format of a quota file. The numbers are the kernel's.
#[derive(Clone, Copy)]
pub enum Format {
    /// `vfsold`.
    Old = 1,
    /// `vfsv0`.
    V0 = 2,
    /// `vfsv1`.
    V1 = 4,
}

/// What a transaction of the quota code's own is for.
#[derive(Clone, Copy)]
pub enum Work {
    /// Adding an id's entry, for which the file may grow.
    Insert,
    /// Changing or removing an entry, or changing the header.
    Rewrite,
}

/// How much of something an id has, and its lower limit, which is 0 if it has none.
#[derive(Clone, Copy)]
pub struct Allowance {
    /// What it has or has reserved.
    pub used: u64,
    /// The soft limit or the hard one.
    pub limit: u64,
}

/// What the quota code asks of a filesystem, and the ids of projects.
pub trait QuotaOps: Types {
    /// What makes changes survive a crash together.
    type Transaction<'v>;

    /// Runs `run` in a transaction. It fails with `EROFS` if the volume cannot be written.
    fn transact(
        sb: &SuperBlock<Self>,
        work: Work,
        run: &dyn Fn(&Self::Transaction<'_>) -> Result,
    ) -> Result;

    /// Fills `out` from a quota file, and returns how many bytes of it the file has.
    fn read_quota(file: &Inode<Self>, offset: u64, out: &mut [u8]) -> Result<usize>;

    /// Writes to a quota file, which may grow.
    fn write_quota(
        tx: &Self::Transaction<'_>,
        file: &Inode<Self>,
        offset: u64,
        bytes: &[u8],
    ) -> Result;

    /// The block that holds the byte `offset` of a quota file.
    fn quota_block(file: &Inode<Self>, offset: u64) -> Result<Buffer>;

    /// Like [`QuotaOps::write_quota`], within a `block` from [`QuotaOps::quota_block`].
    fn overwrite_quota(
        tx: &Self::Transaction<'_>,
        block: &Buffer,
        offset: u64,
        bytes: &[u8],
    ) -> Result;

    /// Reports that the quota code could not make sense of `file`, or could not read it.
    fn report_quota(file: &Inode<Self>);

    /// Prepares a file that `quotaon` names, and has `load` put it to use.
    fn quota_on(sb: &Exclusive<Self>, file: &Inode<Self>, load: &dyn Fn() -> Result) -> Result;

    /// Undoes [`QuotaOps::quota_on`].
    fn quota_off(sb: &Exclusive<Self>, kind: Kind) -> Result;

    /// The project of `inode`.
    fn project(inode: &Inode<Self>) -> u32;

    /// Gives `inode` another project. The VFS has checked the owner, and holds `i_rwsem`.
    fn set_project(inode: &Inode<Self>, project: u32) -> Result;
}
