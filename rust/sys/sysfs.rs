// SPDX-License-Identifier: GPL-2.0

//! A device's entry in `/sys/fs`.

use core::ptr::{null, NonNull};

use super::bindings;
use super::device::Device;
use super::prelude::*;

/// A filesystem driver that cannot be unloaded while this lives.
///
/// # Invariants
///
/// It owns one count on the module, which is null if the driver is built in.
struct Driver(*mut bindings::module);

impl Driver {
    fn load(name: &CStr) -> Option<Self> {
        // SAFETY: The name is a C string. A type that is returned comes with a count on its module.
        let kind = NonNull::new(unsafe { bindings::get_fs_type(name.as_char_ptr()) })?;
        // SAFETY: That count keeps the type alive.
        let module = unsafe { (*kind.as_ptr()).owner };
        // INVARIANT: The count is ours.
        Some(Self(module))
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        // SAFETY: By the invariants the count is ours.
        unsafe { bindings::module_put(self.0) }
    }
}

/// The empty folder `/sys/fs/DRIVER/DEVICE`.
///
/// # Invariants
///
/// It owns the only count on `folder`.
pub(super) struct Entry {
    folder: NonNull<bindings::kobject>,
    _driver: Driver,
}

// SAFETY: A kobject and a module may be released by any task.
unsafe impl Send for Entry {}

// SAFETY: It has no method that takes `&self`.
unsafe impl Sync for Entry {}

impl Entry {
    /// Lists `device` among those of another `driver`, if the kernel has that one.
    ///
    /// The entry is dropped before the device is given up, so that the driver never finds it there.
    pub(super) fn new(driver: &CStr, device: &Device) -> Option<Self> {
        let loaded = Driver::load(driver)?;
        // SAFETY: `/sys/fs` is permanent. A folder in it belongs to a kobject, and its driver keeps
        // that one for as long as it is loaded.
        let folder = unsafe {
            let all = (*bindings::fs_kobj).sd;
            let node = bindings::kernfs_find_and_get_ns(all, driver.as_char_ptr(), null());
            let parent = (*NonNull::new(node)?.as_ptr()).priv_;
            bindings::kernfs_put(node);
            bindings::kobject_create_and_add(device.c_name().as_char_ptr(), parent.cast())
        };
        // INVARIANT: A new kobject has one count.
        Some(Self {
            folder: NonNull::new(folder)?,
            _driver: loaded,
        })
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        // SAFETY: By the invariants the count is ours.
        unsafe {
            bindings::kobject_del(self.folder.as_ptr());
            bindings::kobject_put(self.folder.as_ptr());
        }
    }
}
