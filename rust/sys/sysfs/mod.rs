// SPDX-License-Identifier: GPL-2.0

//! Each volume's folder in `/sys/fs/TYPE`, and a copy of it in the folder of a *twin*: the driver
//! for the same format, whose folder monitors and glibc look in.
//!
//! The twin is a module that comes and goes as it likes, and it fails to load if its folder exists.
//! So the module notifier follows it:
//!
//! | The twin | `/sys/fs/TWIN` |
//! |---|---|
//! | Is loaded | Its own, with a count of ours on the kobject and none on the module. |
//! | Has been unloaded | The same one, which that count has kept. |
//! | Cannot be loaded | Ours. |
//! | Is about to be initialised | Given up, with the copies. They return once it is live or has failed. |
//!
//! It is also given up with the last volume. A volume leaves both folders before it closes its
//! device, so the twin never finds the name of a device that it mounts taken.
//!
//! [`TREE`] comes after `s_umount` and the notifier's lock. It is held while callbacks of files are
//! waited for, so those never take it.

mod attribute;
mod folder;

use core::ptr::NonNull;

use kernel::error::to_result;
use kernel::str::CString;
use kernel::types::Opaque;

use self::attribute::Files;
pub use self::attribute::{Action, Attribute};
use self::folder::Folder;
use super::bindings;
use super::prelude::*;

kernel::sync::global_lock! {
    // SAFETY: `Root::new` initialises it, and nothing else can use it before there is a `Root`.
    unsafe(uninit) static TREE: Mutex<Option<Tree>> = None;
}

struct Tree {
    volumes: KVec<Volume>,
    own: Folder,
    /// The name of the twin's module, filesystem type and folder.
    twin_name: &'static CStr,
    twin: Option<Folder>,
    twin_is_loading: bool,
}

struct Volume {
    // Fields drop in order, and the folders go before the files in them.
    own: Folder,
    copy: Option<Folder>,
    files: Files,
    name: CString,
}

/// Proof that the twin is loaded and stays so.
struct Pinned;

impl Tree {
    /// Makes the copies that are missing, as far as the twin and the memory allow.
    fn enter_twin(&mut self, pinned: Option<&Pinned>) {
        if self.twin_is_loading || self.volumes.is_empty() {
            return;
        }
        let name = self.twin_name;
        self.twin = self.twin.take().or_else(|| match pinned {
            // SAFETY: The twin stays loaded, and whoever called `Root::new` vouches for the rest.
            Some(Pinned) => unsafe { Folder::share(name) },
            // The twin is on its way out, and the notifier will say when it has gone.
            None if Folder::exists(name) => None,
            None => Folder::create(None, name).ok(),
        });
        let Some(twin) = &self.twin else {
            return;
        };
        for volume in self.volumes.iter_mut().filter(|it| it.copy.is_none()) {
            // SAFETY: A `Volume` drops its folders before its files.
            volume.copy = unsafe { twin.create_with(&volume.name, &volume.files) }.ok();
        }
    }

    fn leave_twin(&mut self) {
        for volume in &mut self.volumes {
            volume.copy = None;
        }
        self.twin = None;
    }

    fn position(&self, entry: &Entry) -> Option<usize> {
        (self.volumes.iter()).position(|volume| *volume.name == *entry.0)
    }
}

/// The module notifier's callback.
///
/// # Safety
///
/// `module` is the module that has reached `state`.
unsafe extern "C" fn follow_twin(
    _notifier: *mut bindings::notifier_block,
    state: c_ulong,
    module: *mut c_void,
) -> c_int {
    // SAFETY: The caller says so, and a module's name is a C string.
    let name = unsafe {
        CStr::from_char_ptr((&raw const (*module.cast::<bindings::module>()).name).cast())
    };
    if let Some(tree) = TREE.lock().as_mut().filter(|tree| tree.twin_name == name) {
        let state = state as bindings::module_state;
        tree.twin_is_loading = state == bindings::module_state_MODULE_STATE_COMING;
        match state {
            bindings::module_state_MODULE_STATE_COMING => tree.leave_twin(),
            // The loader still has its count on the module.
            bindings::module_state_MODULE_STATE_LIVE => tree.enter_twin(Some(&Pinned)),
            // This comes after the module's exit function.
            _ => tree.enter_twin(None),
        }
    }
    bindings::NOTIFY_DONE as c_int
}

/// Runs `work` once any loading of the filesystem driver `name` is over, which it starts if need be.
///
/// So no load is missed that began before the notifier was registered.
fn with_driver(name: &CStr, work: impl FnOnce(Option<&Pinned>)) {
    // SAFETY: The name is a C string. A type that is returned comes with a count on its module.
    let kind = NonNull::new(unsafe { bindings::get_fs_type(name.as_char_ptr()) });
    work(kind.map(|_| &Pinned));
    if let Some(kind) = kind {
        // SAFETY: That count is ours, and keeps the type alive.
        unsafe { bindings::module_put((*kind.as_ptr()).owner) };
    }
}

/// `/sys/fs/TYPE`.
///
/// # Invariants
///
/// The notifier is registered, and [`TREE`] is initialised.
pub(super) struct Root(Pin<KBox<Opaque<bindings::notifier_block>>>);

impl Root {
    /// # Safety
    ///
    /// There is no other `Root`. The twin treats its folder as [`Folder::share`] requires.
    pub(super) unsafe fn new(name: &CStr, twin_name: &'static CStr) -> Result<Self> {
        let notifier = Opaque::new(bindings::notifier_block {
            notifier_call: Some(follow_twin),
            ..Default::default()
        });
        let (notifier, own) = (
            KBox::pin(notifier, GFP_KERNEL)?,
            Folder::create(None, name)?,
        );
        // SAFETY: Without a `Root` nobody uses the lock. The notifier stays in its box.
        to_result(unsafe {
            TREE.init();
            bindings::register_module_notifier(notifier.get())
        })?;
        *TREE.lock() = Some(Tree {
            volumes: KVec::new(),
            own,
            twin_name,
            twin: None,
            twin_is_loading: false,
        });
        // INVARIANT: Both have just been done.
        Ok(Self(notifier))
    }
}

impl Drop for Root {
    fn drop(&mut self) {
        // SAFETY: By the invariants it is registered. The call waits for a callback in progress.
        unsafe { bindings::unregister_module_notifier(self.0.get()) };
        *TREE.lock() = None;
    }
}

/// A volume's folders, by their name. Dropping it removes them, and waits for their readers.
///
/// # Invariants
///
/// [`TREE`] is initialised. No other volume in it has this name, since sysfs would have refused it.
pub(super) struct Entry(CString);

impl Entry {
    /// Lists `mount` as `name`, with a file for each of the attributes.
    ///
    /// # Safety
    ///
    /// There has been a [`Root`]. The result is dropped before `mount` moves or is dropped.
    pub(super) unsafe fn new<M: Sync>(
        name: &CStr,
        mount: &M,
        attributes: &'static [&'static [Attribute<M>]],
    ) -> Result<Self> {
        let (key, name) = (CString::try_from(name)?, CString::try_from(name)?);
        // SAFETY: The files go with the result, for which the caller vouches.
        let files = unsafe { Files::new(mount, attributes) }?;
        let twin_name = {
            let mut tree = TREE.lock();
            let tree = tree.as_mut().ok_or(ENODEV)?;
            let volume = Volume {
                // SAFETY: A `Volume` drops its folders before its files.
                own: unsafe { tree.own.create_with(&name, &files) }?,
                copy: None,
                files,
                name,
            };
            tree.volumes.push(volume, GFP_KERNEL)?;
            tree.twin_name
        };
        // The lock is not held while the twin loads, since the notifier takes it.
        with_driver(twin_name, |pinned| {
            if let Some(tree) = TREE.lock().as_mut() {
                tree.enter_twin(pinned);
            }
        });
        // INVARIANT: The caller says so, and the folder has been created.
        Ok(Self(key))
    }

    /// Wakes whoever polls `file`, in either folder.
    pub(super) fn notify(&self, file: &CStr) {
        let tree = TREE.lock();
        let volume = (tree.as_ref()).and_then(|tree| tree.volumes.get(tree.position(self)?));
        if let Some(Volume { own, copy, .. }) = volume {
            own.notify(file);
            copy.iter().for_each(|copy| copy.notify(file));
        }
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        if let Some(tree) = TREE.lock().as_mut() {
            drop(tree.position(self).map(|at| tree.volumes.remove(at)));
            if tree.volumes.is_empty() {
                tree.leave_twin();
            }
        }
    }
}
