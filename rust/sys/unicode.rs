// SPDX-License-Identifier: GPL-2.0

//! Case folding, by the kernel's tables.

use core::ptr::NonNull;

use kernel::error::from_err_ptr;

use super::bindings;
use super::prelude::*;

/// Whether this kernel can fold case.
pub const IS_SUPPORTED: bool = cfg!(CONFIG_UNICODE);

/// The tables of one version of Unicode.
///
/// # Invariants
///
/// It owns a result of `utf8_load`.
pub struct Encoding(NonNull<bindings::unicode_map>);

// SAFETY: The tables are constant, and any task may unload them.
unsafe impl Send for Encoding {}

// SAFETY: The tables are constant.
unsafe impl Sync for Encoding {}

/// A string of the kernel's that borrows `name`, which is shorter than 4 GiB.
pub(super) fn qstr(name: &[u8]) -> bindings::qstr {
    let mut string = bindings::qstr {
        name: name.as_ptr(),
        ..Default::default()
    };
    string.__bindgen_anon_1.__bindgen_anon_1.len = name.len() as u32;
    string
}

impl Encoding {
    /// Loads a version, given as major, minor and revision.
    pub fn load([major, minor, revision]: [u8; 3]) -> Result<Self> {
        if !IS_SUPPORTED {
            return Err(EOPNOTSUPP);
        }
        let version = u32::from_be_bytes([0, major, minor, revision]);
        // SAFETY: It takes any version.
        let map = from_err_ptr(unsafe { bindings::utf8_load(version) })?;
        // INVARIANT: It has just been loaded.
        NonNull::new(map).map(Self).ok_or(EINVAL)
    }

    /// Puts the folded form of `name` in `out`, and returns its length, unless it is not UTF-8.
    pub fn casefold(&self, name: &[u8], out: &mut [u8]) -> Option<usize> {
        if !IS_SUPPORTED || name.len() > bindings::NAME_MAX as usize {
            return None;
        }
        // SAFETY: By the invariants the tables are loaded, and both lengths are those of slices.
        let len = unsafe {
            bindings::utf8_casefold(self.0.as_ptr(), &qstr(name), out.as_mut_ptr(), out.len())
        };
        usize::try_from(len).ok()
    }

    /// Has the VFS compare cached names by these tables. If `is_strict`, it refuses invalid UTF-8.
    ///
    /// # Safety
    ///
    /// `_sb` is the caller's alone, and has no dentry left by the time that `self` is dropped.
    pub(super) unsafe fn lend_to(&self, _sb: *mut bindings::super_block, _is_strict: bool) {
        #[cfg(CONFIG_UNICODE)]
        // SAFETY: The caller says so.
        unsafe {
            (*_sb).s_encoding = self.0.as_ptr();
            (*_sb).s_encoding_flags =
                u16::from(_is_strict) * bindings::SB_ENC_STRICT_MODE_FL as u16;
        }
    }
}

impl Drop for Encoding {
    fn drop(&mut self) {
        if IS_SUPPORTED {
            // SAFETY: By the invariants the tables are ours.
            unsafe { bindings::utf8_unload(self.0.as_ptr()) }
        }
    }
}
