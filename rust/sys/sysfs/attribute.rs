// SPDX-License-Identifier: GPL-2.0

//! The files in a volume's folder.

use core::fmt::{self, Write};
use core::ptr::from_ref;

use kernel::page::PAGE_SIZE;
use kernel::str::Formatter;
use kernel::types::Opaque;

use crate::sys::bindings;
use crate::sys::prelude::*;

/// The name of a file, and what it does with the mount `M`.
pub struct Attribute<M>(pub &'static CStr, pub Action<M>);

/// What a file does. An unmount waits for it.
pub enum Action<M> {
    /// It shows a number.
    Number(fn(&M) -> u64),
    /// It shows a line, whose end is added.
    Text(fn(&M, &mut dyn Write) -> fmt::Result),
    /// It takes what root writes to it.
    Store(fn(&M, &[u8]) -> Result),
}

/// One attribute of one mount.
///
/// # Invariants
///
/// `raw` has the callbacks for some `M`. `action` is a static `Action<M>`, and `mount` a live `M`.
#[repr(C)]
struct File {
    raw: Opaque<bindings::kobj_attribute>,
    action: *const c_void,
    mount: *const c_void,
}

/// The files of one mount. They never move, since sysfs points to them.
pub(super) struct Files(KVec<File>);

// SAFETY: They are never changed, and `new` takes only a mount that tasks can share.
unsafe impl Send for Files {}

// SAFETY: As above.
unsafe impl Sync for Files {}

impl Files {
    /// # Safety
    ///
    /// The result is dropped before `mount` moves or is dropped.
    pub(super) unsafe fn new<M: Sync>(
        mount: &M,
        groups: &'static [&'static [Attribute<M>]],
    ) -> Result<Self> {
        let mut files = KVec::new();
        for Attribute(name, action) in groups.iter().copied().flatten() {
            let mode = match action {
                Action::Number(_) | Action::Text(_) => 0o444,
                Action::Store(_) => 0o200,
            };
            let file = File {
                raw: Opaque::zeroed(),
                action: from_ref(action).cast(),
                mount: from_ref(mount).cast(),
            };
            // INVARIANT: These are the callbacks for `M`, and the caller vouches for `mount`.
            // SAFETY: The attribute is ours alone and may still move. The name is static.
            unsafe {
                let (raw, name) = (file.raw.get(), name.as_char_ptr());
                bindings::attribute_init(raw, name, mode, Some(show::<M>), Some(store::<M>));
            }
            files.push(file, GFP_KERNEL)?;
        }
        Ok(Self(files))
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = *const bindings::attribute> + '_ {
        // A `kobj_attribute` starts with its `attribute`.
        self.0.iter().map(|file| file.raw.get().cast_const().cast())
    }
}

/// # Safety
///
/// `raw` is the start of a [`File`] for `M` that lives for `'a`.
unsafe fn parts<'a, M>(raw: *mut bindings::kobj_attribute) -> (&'a Action<M>, &'a M) {
    // SAFETY: By the invariants of `File`.
    unsafe {
        let file = &*raw.cast::<File>();
        (&*file.action.cast(), &*file.mount.cast())
    }
}

/// # Safety
///
/// `raw` is as for [`parts`], and `page` is a zeroed page.
unsafe extern "C" fn show<M>(
    _folder: *mut bindings::kobject,
    raw: *mut bindings::kobj_attribute,
    page: *mut c_char,
) -> isize {
    // SAFETY: The caller says so. sysfs keeps the last byte for itself.
    let ((action, mount), page) = unsafe {
        let page = core::slice::from_raw_parts_mut(page, PAGE_SIZE - 1);
        (parts::<M>(raw), page)
    };
    let mut out = Formatter::new(page);
    let shown = match action {
        Action::Number(number) => write!(out, "{}", number(mount)),
        Action::Text(text) => text(mount, &mut out),
        Action::Store(_) => Err(fmt::Error),
    };
    match shown.and_then(|()| out.write_char('\n')) {
        Ok(()) => out.bytes_written() as isize,
        Err(fmt::Error) => EIO.to_errno() as isize,
    }
}

/// # Safety
///
/// `raw` is as for [`parts`], and `text` has `len` bytes.
unsafe extern "C" fn store<M>(
    _folder: *mut bindings::kobject,
    raw: *mut bindings::kobj_attribute,
    text: *const c_char,
    len: usize,
) -> isize {
    // SAFETY: The caller says so.
    let ((action, mount), text) =
        unsafe { (parts::<M>(raw), core::slice::from_raw_parts(text, len)) };
    let stored = match action {
        Action::Store(store) => store(mount, text),
        Action::Number(_) | Action::Text(_) => Err(EIO),
    };
    stored.map_or_else(|error| error.to_errno() as isize, |()| len as isize)
}
