// SPDX-License-Identifier: GPL-2.0

//! Folders in sysfs. The kernel owns their type, so none refers to this module once it is removed.

use core::ptr::{null, NonNull};

use super::attribute::Files;
use crate::sys::bindings;
use crate::sys::prelude::*;

/// A folder. One that was created here is removed when this is dropped, with its files.
///
/// # Invariants
///
/// It owns a count on `kobject`, which stays in sysfs for as long as `self` lives.
pub(super) struct Folder {
    kobject: NonNull<bindings::kobject>,
    is_ours: bool,
}

// SAFETY: A kobject may be used and released by any task.
unsafe impl Send for Folder {}

impl Folder {
    /// Creates `name` in `parent`, or in `/sys/fs` if there is none.
    pub(super) fn create(parent: Option<&Self>, name: &CStr) -> Result<Self> {
        // SAFETY: `/sys/fs` is permanent, and the invariants keep any other parent alive.
        let kobject = unsafe {
            let parent = parent.map_or(bindings::fs_kobj, |parent| parent.kobject.as_ptr());
            bindings::kobject_create_and_add(name.as_char_ptr(), parent)
        };
        // INVARIANT: A new kobject has one count.
        Ok(Self {
            kobject: NonNull::new(kobject).ok_or(ENOMEM)?,
            is_ours: true,
        })
    }

    /// The kobject of `/sys/fs/NAME`, uncounted.
    fn find(name: &CStr) -> Option<NonNull<bindings::kobject>> {
        // SAFETY: `/sys/fs` is permanent, and the node is counted while it is read.
        unsafe {
            let all = (*bindings::fs_kobj).sd;
            let node = bindings::kernfs_find_and_get_ns(all, name.as_char_ptr(), null());
            let kobject = (*NonNull::new(node)?.as_ptr()).priv_;
            bindings::kernfs_put(node);
            NonNull::new(kobject.cast())
        }
    }

    /// Whether there is a `/sys/fs/NAME`.
    pub(super) fn exists(name: &CStr) -> bool {
        Self::find(name).is_some()
    }

    /// Keeps another driver's `/sys/fs/NAME` there, even after that driver has been unloaded.
    ///
    /// # Safety
    ///
    /// The driver cannot be unloaded during this call. It made the folder with
    /// `kobject_create_and_add`, and gives it up with `kobject_put` alone.
    pub(super) unsafe fn share(name: &CStr) -> Option<Self> {
        let kobject = Self::find(name)?;
        // SAFETY: The driver still has its own count.
        unsafe { bindings::kobject_get(kobject.as_ptr()) };
        // INVARIANT: That took a count, and only the last one takes the folder out of sysfs.
        Some(Self {
            kobject,
            is_ours: false,
        })
    }

    /// Creates `name` in this folder, and puts `files` in it.
    ///
    /// # Safety
    ///
    /// The result is dropped before `files`.
    pub(super) unsafe fn create_with(&self, name: &CStr, files: &Files) -> Result<Self> {
        let folder = Self::create(Some(self), name)?;
        for file in files.iter() {
            // SAFETY: The folder is in sysfs. Its type takes each attribute for a `kobj_attribute`,
            // as these are, and they outlive it.
            kernel::error::to_result(unsafe {
                bindings::sysfs_create_file_ns(folder.kobject.as_ptr(), file, null())
            })?;
        }
        Ok(folder)
    }

    /// Wakes whoever polls `file`.
    pub(super) fn notify(&self, file: &CStr) {
        // SAFETY: By the invariants the folder is in sysfs.
        unsafe { bindings::sysfs_notify(self.kobject.as_ptr(), null(), file.as_char_ptr()) }
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        // SAFETY: By the invariants the count is ours. Removal waits for callbacks in progress.
        unsafe {
            if self.is_ours {
                bindings::kobject_del(self.kobject.as_ptr());
            }
            bindings::kobject_put(self.kobject.as_ptr());
        }
    }
}
