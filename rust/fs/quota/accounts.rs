// SPDX-License-Identifier: GPL-2.0

//! Giving inodes their accounts, and the store's side of what the engine books in them.
//!
//! Opening an account may read a quota file or add to it, so it is done before the transaction that
//! needs the account, where a failure changes nothing.

use crate::engine::inode::quota::{Account, Booking, Limits, Owners};
use crate::engine::{self, Store};
use crate::fs::error::refusal;
use crate::fs::store::Disk;
use crate::fs::{Inode, Kinfs, Transaction};
use crate::runtime::boxed;
use crate::sys::prelude::*;
use crate::sys::quota::{self, Accounts, Ids};

fn ids(owners: Owners) -> Ids {
    [owners.uid, owners.gid, owners.projid]
}

/// Gives `inode` an account if it needs one. The caller has no transaction and no `InodeInfo`.
#[inline]
pub(crate) fn attach(inode: &Inode) -> Result {
    match inode.mount().volume.store().has_quotas() {
        true => attach_now(inode),
        false => Ok(()),
    }
}

#[inline(never)]
fn attach_now(inode: &Inode) -> Result {
    let volume = &inode.mount().volume;
    let needed = |core: &engine::Inode| {
        let lacks = volume.lacks_account(core);
        lacks.then(|| volume.owners(&core.record))
    };
    let Some(owners) = needed(&inode.info().read()) else {
        return Ok(());
    };
    let account = open(volume.store(), None, owners)?;
    let mut core = inode.info().write_unstored();
    if needed(&core) == Some(owners) {
        volume.set_account(&mut core, account);
    }
    Ok(())
}

/// Keeps the quotas of `owners` in memory, for a transaction that will charge an inode to them.
pub(crate) fn hold(disk: &Disk, owners: Owners) -> Result<impl Sized + '_> {
    let hold = || disk.accounts.hold(ids(owners));
    disk.has_quotas().then(hold).transpose()
}

pub(crate) fn open(disk: &Disk, tx: Option<&Transaction<'_>>, owners: Owners) -> Result<Account> {
    Ok(boxed(Accounts::open(&disk.accounts, tx, ids(owners))?)?)
}

fn inner(account: &mut Account) -> engine::Result<&mut quota::Account<Kinfs>> {
    (**account).downcast_mut().ok_or(engine::Error::Invalid)
}

pub(crate) fn is_current(account: &Account) -> bool {
    (**account)
        .downcast_ref()
        .is_some_and(quota::Account::<Kinfs>::is_current)
}

pub(crate) fn reserve(account: &mut Account, bytes: u64, limits: Limits) -> engine::Result {
    (inner(account)?.set_reserved(bytes, limits == Limits::Enforced)).map_err(refusal)
}

pub(crate) fn book(tx: &Transaction<'_>, account: &mut Account, what: Booking) -> engine::Result {
    let account = inner(account)?;
    let booked = match what {
        Booking::Space(bytes) => account.add_space(tx, bytes),
        Booking::AddInode(limits) => account.add_inode(tx, limits == Limits::Enforced),
        Booking::RemoveInode => account.remove_inode(tx),
        Booking::Transfer(owners, bytes) => account.transfer(tx, ids(owners), bytes),
    };
    booked.map_err(refusal)
}
