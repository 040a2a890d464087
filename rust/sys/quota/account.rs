// SPDX-License-Identifier: GPL-2.0

//! Charging space and inodes to a user, a group and a project.
//!
//! The quota code charges through an inode of the VFS, and keeps `i_blocks` by itself. So an
//! [`Account`] is an inode of its own, with no number. That also serves the inodes which the VFS
//! never sees, such as the orphans of an earlier mount.

use core::marker::PhantomData;
use core::ptr::null_mut;

use kernel::error::{from_err_ptr, to_result};
use kernel::sync::atomic::{Atomic, AtomicFlag, Full, Relaxed, Release};
use kernel::sync::Arc;
use kernel::types::ScopeGuard;

use super::dquot::Scope;
use super::Ids;
use crate::sys::inode::Inode;
use crate::sys::prelude::*;
use crate::sys::{bindings, task, FileSystem};

/// What the quota code keeps with an inode. Only those of accounts are ever charged.
#[derive(Default)]
pub(in crate::sys) struct InodeQuota {
    pub(super) dquots: [usize; 3],
    pub(super) reserved: bindings::qsize_t,
    pub(super) project: u32,
}

/// Lets go of the dquots of an inode. `quotaon` gives them to every file that is open for writing.
///
/// # Safety
///
/// `inode` is being evicted.
pub(in crate::sys) unsafe fn forget(inode: *mut bindings::inode) {
    // SAFETY: The caller says so.
    unsafe { bindings::dquot_drop(inode) }
}

/// Opens the accounts of a volume. It may outlive the mount, which waits for them all to be closed.
///
/// # Invariants
///
/// `superblock` is a live superblock of `T` while `users` is not 0.
pub struct Accounts<T> {
    superblock: *mut bindings::super_block,
    /// Counts the mount, and each account or call that relies on it.
    users: Atomic<i32>,
    pub(super) is_on: AtomicFlag,
    _types: PhantomData<fn() -> T>,
}

// SAFETY: Any task may call the quota code.
unsafe impl<T> Send for Accounts<T> {}

// SAFETY: The pointer never changes, and the rest is atomic.
unsafe impl<T> Sync for Accounts<T> {}

/// Counts on the dquots of some ids, or null for each kind that is off.
struct Dquots([*mut bindings::dquot; 3]);

impl Dquots {
    /// # Safety
    ///
    /// `sb` is alive for as long as the result. The task is in a [`Scope`], or in no transaction.
    unsafe fn get(sb: *mut bindings::super_block, ids: [Option<u32>; 3]) -> Result<Self> {
        let mut dquots = Self([null_mut(); 3]);
        for (kind, (dquot, id)) in dquots.0.iter_mut().zip(ids).enumerate() {
            let Some(id) = id else { continue };
            // SAFETY: The caller says so.
            match from_err_ptr(unsafe { bindings::dquot_get(sb, kind as c_int, id) }) {
                Err(error) if error == ESRCH => {}
                found => *dquot = found?,
            }
        }
        Ok(dquots)
    }
}

impl Drop for Dquots {
    fn drop(&mut self) {
        for dquot in self.0 {
            // SAFETY: It is null, or the count is ours.
            unsafe { bindings::dqput(dquot) };
        }
    }
}

impl<T> Accounts<T> {
    /// Keeps the superblock alive until [`Accounts::leave`], unless it is gone.
    fn enter(&self) -> Result {
        let mut users = self.users.load(Relaxed);
        while users != 0 {
            match self.users.cmpxchg(users, users + 1, Full) {
                Ok(_) => return Ok(()),
                Err(now) => users = now,
            }
        }
        Err(ESHUTDOWN)
    }

    fn leave(&self) {
        if self.users.fetch_add(-1, Full) == 1 {
            // SAFETY: The address is only a key.
            unsafe { bindings::wake_up_var(self.users.as_ptr().cast()) };
        }
    }

    /// Turns quotas off, and waits for the accounts to be closed.
    ///
    /// # Safety
    ///
    /// It follows [`Accounts::enable`], once. The caller holds `s_umount` exclusively.
    pub(in crate::sys) unsafe fn disable(&self) {
        // SAFETY: The mount's own count keeps the superblock alive. An `atomic_t` is an `int`.
        unsafe {
            bindings::dquot_quota_off(self.superblock, -1);
            self.is_on.store(false, Relaxed);
            self.leave();
            bindings::wait_for_zero(self.users.as_ptr().cast());
        }
    }
}

impl<T: FileSystem> Accounts<T> {
    /// No account can be opened until [`Accounts::enable`].
    pub(in crate::sys) fn new(superblock: *mut bindings::super_block) -> Result<Arc<Self>> {
        // INVARIANT: `users` is 0.
        let accounts = Self {
            superblock,
            users: Atomic::new(0),
            is_on: AtomicFlag::new(false),
            _types: PhantomData,
        };
        Ok(Arc::new(accounts, GFP_KERNEL)?)
    }

    /// # Safety
    ///
    /// The superblock is one of `T` until [`Accounts::disable`] has returned.
    pub(in crate::sys) unsafe fn enable(&self) {
        // INVARIANT: The caller says so.
        self.users.store(1, Release);
    }

    /// Whether usage of any kind is being counted.
    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    /// Reads or makes the entries of `ids`, and keeps them in memory for as long as the result lives.
    ///
    /// A transaction can then use them without a read. The caller is in none.
    pub fn hold(&self, ids: Ids) -> Result<impl Sized + '_> {
        if task::is_in_transaction() {
            return Err(EDEADLK);
        }
        self.enter()?;
        let entered = ScopeGuard::new(|| self.leave());
        // SAFETY: The guard, which is dropped last, keeps the superblock alive.
        let dquots = unsafe { Dquots::get(self.superblock, ids.map(Some)) }?;
        Ok((dquots, entered))
    }

    /// Opens an account for `ids`. `tx` is the transaction that the caller is in, if any.
    pub fn open(this: &Arc<Self>, tx: Option<&T::Transaction<'_>>, ids: Ids) -> Result<Account<T>> {
        if tx.is_some() != task::is_in_transaction() {
            return Err(EDEADLK);
        }
        this.enter()?;
        // The caller may hold locked folios.
        let _no_reclaim = task::NoFsScope::enter();
        // SAFETY: By the invariants the superblock is alive.
        let inode = unsafe { bindings::new_inode(this.superblock) };
        if inode.is_null() {
            this.leave();
            return Err(ENOMEM);
        }
        // INVARIANT: It takes over the counts on the inode and in `users`.
        let mut account = Account {
            inode,
            accounts: this.clone(),
        };
        account.set_ids(ids);
        // SAFETY: The inode is alive, and a task that is in a transaction is in a scope.
        let link = || to_result(unsafe { bindings::dquot_initialize(inode) });
        match tx {
            Some(_) => Scope::<T>::run(tx, |_| link())?,
            None => link()?,
        }
        Ok(account)
    }
}

/// One file's link to the quotas of its owners, and the bytes that it has reserved of them.
///
/// A limit refuses with `EDQUOT`, and then nothing has changed. Dropping an account may sleep.
///
/// # Invariants
///
/// It has the only count on `inode`, which is one of `T`, and a count in `accounts.users`.
pub struct Account<T: FileSystem> {
    inode: *mut bindings::inode,
    accounts: Arc<Accounts<T>>,
}

// SAFETY: Any task may charge an inode, or let go of it.
unsafe impl<T: FileSystem> Send for Account<T> {}

// SAFETY: The one method that takes `&self` only looks at pointers, as the quota code allows.
unsafe impl<T: FileSystem> Sync for Account<T> {}

impl<T: FileSystem> Account<T> {
    fn quota(&self) -> *mut InodeQuota {
        // SAFETY: By the invariants.
        unsafe { Inode::<T>::quota_of(self.inode) }
    }

    fn ids(&self) -> Ids {
        // SAFETY: By the invariants the inode is ours.
        unsafe {
            let uid = bindings::i_uid_read(self.inode);
            let gid = bindings::i_gid_read(self.inode);
            [uid, gid, (*self.quota()).project]
        }
    }

    fn set_ids(&mut self, [uid, gid, project]: Ids) {
        // SAFETY: By the invariants the inode is ours.
        unsafe {
            bindings::i_uid_write(self.inode, uid);
            bindings::i_gid_write(self.inode, gid);
            (*self.quota()).project = project;
        }
    }

    fn reserved(&self) -> i64 {
        // SAFETY: By the invariants the inode is ours, and only calls on it change the field.
        unsafe { (*self.quota()).reserved }
    }

    /// Whether it is linked to each kind of quota that is on. If not, a new account replaces it.
    pub fn is_current(&self) -> bool {
        // SAFETY: By the invariants the inode is alive.
        !unsafe { bindings::dquot_initialize_needed(self.inode) }
    }

    /// Changes the reservation to `bytes`, in memory alone. Only if `enforce` can that be refused.
    pub fn set_reserved(&mut self, bytes: u64, enforce: bool) -> Result {
        let more = bytes.min(i64::MAX as u64) as i64 - self.reserved();
        let waiver = if enforce {
            0
        } else {
            bindings::DQUOT_SPACE_NOFAIL
        };
        let flags = (bindings::DQUOT_SPACE_RESERVE | bindings::DQUOT_SPACE_WARN | waiver) as c_int;
        // SAFETY: By the invariants the inode is alive. A reservation makes no dquot dirty.
        unsafe {
            match more {
                0 => {}
                1.. => to_result(bindings::__dquot_alloc_space(self.inode, more, flags))?,
                _ => bindings::__dquot_free_space(self.inode, -more, flags),
            }
        }
        Ok(())
    }

    /// Adds `bytes` to the usage, whatever the limits are, and takes them from the reservation first.
    pub fn add_space(&mut self, tx: &T::Transaction<'_>, bytes: i64) -> Result {
        let claimed = bytes.clamp(0, self.reserved().max(0));
        let flags = (bindings::DQUOT_SPACE_WARN | bindings::DQUOT_SPACE_NOFAIL) as c_int;
        // SAFETY: By the invariants the inode is alive, and these are in a scope.
        Scope::<T>::run(Some(tx), |_| unsafe {
            if claimed > 0 {
                bindings::dquot_claim_space_nodirty(self.inode, claimed);
            }
            match bytes - claimed {
                0 => {}
                rest @ 1.. => to_result(bindings::__dquot_alloc_space(self.inode, rest, flags))?,
                rest => bindings::__dquot_free_space(self.inode, rest.saturating_neg(), 0),
            }
            Ok(())
        })
    }

    /// Counts one more inode. Only if `enforce` can that be refused.
    pub fn add_inode(&mut self, tx: &T::Transaction<'_>, enforce: bool) -> Result {
        // SAFETY: By the invariants the inode is alive, and these are in a scope.
        Scope::<T>::run(Some(tx), |_| unsafe {
            to_result(match enforce {
                true => bindings::dquot_alloc_inode(self.inode),
                false => bindings::dquot_alloc_inode_nofail(self.inode),
            })
        })
    }

    /// Counts one inode fewer.
    pub fn remove_inode(&mut self, tx: &T::Transaction<'_>) -> Result {
        Scope::<T>::run(Some(tx), |_| {
            // SAFETY: By the invariants the inode is alive, and this is in a scope.
            unsafe { bindings::dquot_free_inode(self.inode) };
            Ok(())
        })
    }

    /// Moves one inode, `bytes` of usage and the reservation to `ids`, and the account with them.
    pub fn transfer(&mut self, tx: &T::Transaction<'_>, ids: Ids, bytes: u64) -> Result {
        let mut changed = ids.map(Some);
        for (new, old) in changed.iter_mut().zip(self.ids()) {
            *new = new.filter(|&new| new != old);
        }
        // SAFETY: By the invariants the inode is ours and its superblock alive, and these are in a
        // scope. The call trades our counts on the new dquots for the inode's on the old ones.
        Scope::<T>::run(Some(tx), |_| unsafe {
            let mut dquots = Dquots::get(self.accounts.superblock, changed)?;
            bindings::inode_set_bytes(self.inode, bytes.min(i64::MAX as u64) as i64);
            to_result(bindings::__dquot_transfer(
                self.inode,
                dquots.0.as_mut_ptr(),
            ))
        })?;
        self.set_ids(ids);
        Ok(())
    }
}

impl<T: FileSystem> Drop for Account<T> {
    fn drop(&mut self) {
        // No limit refuses less.
        let _ = self.set_reserved(0, false);
        // SAFETY: By the invariants the count is ours. The inode has no number, so evicting it does
        // not call the filesystem.
        unsafe { bindings::iput(self.inode) };
        self.accounts.leave();
    }
}
