// SPDX-License-Identifier: GPL-2.0

//! Folders in sysfs. The kernel owns their type, so none refers to this module once it is removed.

use core::ptr::{null, NonNull};

use kernel::error::to_result;

use super::attribute::Files;
use crate::sys::bindings;
use crate::sys::prelude::*;

/// A folder, which is removed with its files when this is dropped.
///
/// # Invariants
///
/// It owns a count on the kobject, which stays in sysfs for as long as `self` lives.
pub(in crate::sys) struct Folder(NonNull<bindings::kobject>);

// SAFETY: A kobject may be released by any task.
unsafe impl Send for Folder {}

// SAFETY: Many tasks may notify at once.
unsafe impl Sync for Folder {}

impl Folder {
    /// # Safety
    ///
    /// `parent` stays in sysfs for as long as the result lives.
    unsafe fn create(parent: *mut bindings::kobject, name: &CStr) -> Result<Self> {
        // SAFETY: The caller says so, and the name is a C string.
        let kobject = unsafe { bindings::kobject_create_and_add(name.as_char_ptr(), parent) };
        // INVARIANT: A new kobject has one count.
        NonNull::new(kobject).map(Self).ok_or(ENOMEM)
    }

    /// Creates `/sys/fs/DRIVER`.
    pub(in crate::sys) fn for_driver(driver: &CStr) -> Result<Self> {
        // SAFETY: `/sys/fs` is permanent.
        unsafe { Self::create(bindings::fs_kobj, driver) }
    }

    /// Creates `/sys/fs/DRIVER/NAME`, and puts `files` in it.
    ///
    /// # Safety
    ///
    /// The driver's folder, if it has one, and `files` outlive the result.
    pub(super) unsafe fn for_volume(driver: &CStr, name: &CStr, files: &Files) -> Result<Self> {
        // SAFETY: `/sys/fs` is permanent, and the node is counted while it is read. A folder in it
        // belongs to a kobject, for which the caller vouches.
        let folder = unsafe {
            let all = (*bindings::fs_kobj).sd;
            let node = bindings::kernfs_find_and_get_ns(all, driver.as_char_ptr(), null());
            let parent = (*NonNull::new(node).ok_or(ENOENT)?.as_ptr()).priv_;
            bindings::kernfs_put(node);
            Self::create(parent.cast(), name)
        }?;
        for file in files.iter() {
            // SAFETY: The folder is in sysfs. Its type takes each attribute for a `kobj_attribute`,
            // as these are, and they outlive it.
            to_result(unsafe { bindings::sysfs_create_file_ns(folder.0.as_ptr(), file, null()) })?;
        }
        Ok(folder)
    }

    /// Wakes whoever polls `file`.
    pub(super) fn notify(&self, file: &CStr) {
        // SAFETY: By the invariants the folder is in sysfs.
        unsafe { bindings::sysfs_notify(self.0.as_ptr(), null(), file.as_char_ptr()) }
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        // SAFETY: By the invariants the count is ours. Removal waits for callbacks in progress.
        unsafe {
            bindings::kobject_del(self.0.as_ptr());
            bindings::kobject_put(self.0.as_ptr());
        }
    }
}
