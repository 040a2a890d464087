// SPDX-License-Identifier: GPL-2.0

//! Each volume's folder in `/sys/fs/TYPE`, and a copy of it in the folder of a *twin*: the driver
//! for the same format, whose folder monitors and glibc look in.
//!
//! A volume leaves both folders before it closes its device, so the twin never finds the name of a
//! device that it mounts taken.

mod attribute;
mod folder;

use core::ptr::NonNull;

use self::attribute::Files;
pub use self::attribute::{Action, Attribute};
pub(super) use self::folder::Folder;
use super::bindings;
use super::prelude::*;

/// A filesystem driver that cannot be unloaded while this lives.
///
/// # Invariants
///
/// It owns one count on the module, which is null if the driver is built in.
struct Driver(*mut bindings::module);

// SAFETY: A module may be released by any task.
unsafe impl Send for Driver {}

// SAFETY: It has no method that takes `&self`.
unsafe impl Sync for Driver {}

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

/// A volume's folders. Dropping it removes them, and waits for their readers.
pub(super) struct Entry {
    // Fields drop in order, and the folders go before the twin and before the files in them.
    own: Folder,
    copy: Option<Folder>,
    _twin: Option<Driver>,
    _files: Files,
}

impl Entry {
    /// Lists `mount` as `name` under `driver`, and under `twin` if the kernel has that, with a file
    /// for each of the attributes.
    ///
    /// # Safety
    ///
    /// The result is dropped before the folder of `driver`, and before `mount` moves or is dropped.
    pub(super) unsafe fn new<M: Sync>(
        [driver, twin]: [&CStr; 2],
        name: &CStr,
        mount: &M,
        attributes: &'static [&'static [Attribute<M>]],
    ) -> Result<Self> {
        let loaded = Driver::load(twin);
        // SAFETY: The caller vouches for `mount` and for the driver's folder. The twin keeps its
        // folder for as long as it is loaded, and the order of the fields sees to the rest.
        unsafe {
            let files = Files::new(mount, attributes)?;
            let copy = |_| Folder::for_volume(twin, name, &files).ok();
            Ok(Self {
                own: Folder::for_volume(driver, name, &files)?,
                copy: loaded.as_ref().and_then(copy),
                _twin: loaded,
                _files: files,
            })
        }
    }

    /// Wakes whoever polls `file`, in either folder.
    pub(super) fn notify(&self, file: &CStr) {
        self.own.notify(file);
        if let Some(copy) = &self.copy {
            copy.notify(file);
        }
    }
}
