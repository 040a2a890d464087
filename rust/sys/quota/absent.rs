// SPDX-License-Identifier: GPL-2.0

//! What stands in for the rest of this folder in a kernel without `CONFIG_QUOTA`.

#![expect(
    missing_docs,
    reason = "the items are those of `account` and `control`"
)]

use core::marker::PhantomData;

use kernel::sync::Arc;

use super::{Allowance, Format, Ids, Kind};
use crate::sys::inode::{Inode, InodeRef};
use crate::sys::mount::Setup;
use crate::sys::prelude::*;
use crate::sys::superblock::{Exclusive, SuperBlock};
use crate::sys::{bindings, FileSystem};

#[derive(Default)]
pub(in crate::sys) struct InodeQuota {}

/// # Safety
///
/// It has no requirements.
pub(in crate::sys) unsafe fn forget(_: *mut bindings::inode) {}

pub struct Accounts<T>(PhantomData<fn() -> T>);

impl<T: FileSystem> Accounts<T> {
    pub(in crate::sys) fn new(_: *mut bindings::super_block) -> Result<Arc<Self>> {
        Ok(Arc::new(Self(PhantomData), GFP_KERNEL)?)
    }

    /// # Safety
    ///
    /// It has no requirements.
    pub(in crate::sys) unsafe fn enable(&self) {}

    pub fn is_on(&self) -> bool {
        false
    }

    pub fn hold(&self, _: Ids) -> Result<impl Sized> {
        Err::<(), _>(ESRCH)
    }

    pub fn open(_: &Arc<Self>, _: Option<&T::Transaction<'_>>, _: Ids) -> Result<Account<T>> {
        Err(ESRCH)
    }
}

impl<T> Accounts<T> {
    /// # Safety
    ///
    /// It has no requirements.
    pub(in crate::sys) unsafe fn disable(&self) {}
}

pub struct Account<T>(core::convert::Infallible, PhantomData<fn() -> T>);

impl<T: FileSystem> Account<T> {
    pub fn is_current(&self) -> bool {
        match self.0 {}
    }

    pub fn set_reserved(&mut self, _: u64, _: bool) -> Result {
        match self.0 {}
    }

    pub fn add_space(&mut self, _: &T::Transaction<'_>, _: i64) -> Result {
        match self.0 {}
    }

    pub fn add_inode(&mut self, _: &T::Transaction<'_>, _: bool) -> Result {
        match self.0 {}
    }

    pub fn remove_inode(&mut self, _: &T::Transaction<'_>) -> Result {
        match self.0 {}
    }

    pub fn transfer(&mut self, _: &T::Transaction<'_>, _: Ids, _: u64) -> Result {
        match self.0 {}
    }
}

impl<T: FileSystem> Setup<'_, T> {
    pub fn offer_quotas(&mut self, _: bool) {}
}

impl<T: FileSystem> SuperBlock<T> {
    pub fn allowances(&self, _: Kind, _: u32) -> Option<[Allowance; 2]> {
        None
    }
}

impl<T: FileSystem> Exclusive<T> {
    pub fn quota_file(&self, _: Kind) -> Option<InodeRef<'_, T>> {
        None
    }

    pub fn load_quota(&self, _: &Inode<T>, _: Kind, _: Format, _: bool) -> Result {
        Err(ESRCH)
    }

    pub fn unload_quota(&self, _: Kind) -> Result {
        Ok(())
    }

    pub fn suspend_quotas(&self) -> Result {
        Ok(())
    }

    pub fn resume_quotas(&self) -> Result {
        Ok(())
    }
}
