// SPDX-License-Identifier: GPL-2.0

//! The kernel's parser of mount options, `fs_parse`.

use core::ptr::{null, null_mut};

use kernel::error::to_result;
use kernel::str::as_char_ptr_in_const_context;

use super::bindings;
use super::log::MountLog;
use super::prelude::*;

/// The most entries of a [`Parameters`]. One more is an error at compile time.
const CAPACITY: usize = 127;

/// How a parameter is written.
#[derive(Clone, Copy)]
pub enum Form {
    /// `name`, as `fsparam_flag`.
    Flag,
    /// `name` or `noname`, as `fsparam_flag_no`.
    FlagOrNo,
    /// `name=value`, as `fsparam_string_empty`.
    Value,
}

/// The parameter that [`Parameters::parse`] has found.
pub struct Parsed {
    /// The number that it was added with.
    pub token: u8,
    /// It was written as `noname`.
    pub is_negated: bool,
}

/// A filesystem's array of `fs_parameter_spec`.
///
/// # Invariants
///
/// The first `len` entries have static names and no data. All others, and so the last, are zeros.
pub struct Parameters {
    specs: [bindings::fs_parameter_spec; CAPACITY + 1],
    len: usize,
}

// SAFETY: By the invariants it points only to what never changes.
unsafe impl Sync for Parameters {}

impl Parameters {
    /// No parameters.
    // INVARIANT: All entries are zeros.
    pub const EMPTY: Self = Self {
        // SAFETY: An entry holds only pointers, an optional function and numbers.
        specs: unsafe { super::empty() },
        len: 0,
    };

    /// Adds a parameter. A name may be added twice: as a flag, and with a value.
    pub const fn add(&mut self, name: &'static CStr, form: Form, token: u8) {
        assert!(self.len < CAPACITY);
        let (type_, flags): (bindings::fs_param_type, _) = match form {
            Form::Flag => (None, 0),
            Form::FlagOrNo => (None, bindings::fs_param_neg_with_no),
            Form::Value => (
                Some(bindings::fs_param_is_string),
                bindings::fs_param_can_be_empty,
            ),
        };
        // INVARIANT: The name is static, and the last entry is not reached.
        self.specs[self.len] = bindings::fs_parameter_spec {
            name: as_char_ptr_in_const_context(name),
            type_,
            opt: token,
            flags: flags as u16,
            data: null(),
        };
        self.len += 1;
    }

    pub(super) fn as_raw(&self) -> *const bindings::fs_parameter_spec {
        self.specs.as_ptr()
    }

    /// Finds the parameter `key`, or fails with `ENOPARAM`.
    ///
    /// If it has no form with or without a value, as given, the kernel names it in `log` or else in
    /// the kernel log, and this fails with `EINVAL`.
    pub fn parse(
        &self,
        key: &CStr,
        value: Option<&CStr>,
        log: Option<&MountLog>,
    ) -> Result<Parsed> {
        let mut parameter = bindings::fs_parameter {
            key: key.as_char_ptr(),
            ..Default::default()
        };
        parameter.set_type(bindings::fs_value_type_fs_value_is_flag);
        if let Some(value) = value {
            parameter.set_type(bindings::fs_value_type_fs_value_is_string);
            parameter.__bindgen_anon_1.string = value.as_char_ptr().cast_mut();
            parameter.size = value.to_bytes().len();
        }
        let mut kernel_log = bindings::p_log {
            prefix: c"kinfs".as_char_ptr(),
            log: null_mut(),
        };
        let log = log.map_or(&raw mut kernel_log, MountLog::as_raw);
        let mut result = bindings::fs_parse_result::default();
        // SAFETY: By the invariants the array ends in zeros, and none of its types keeps or changes
        // the value. The strings and the log outlive the call.
        let token =
            unsafe { bindings::__fs_parse(log, self.as_raw(), &mut parameter, &mut result) };
        to_result(token).map(|()| Parsed {
            token: token as u8,
            is_negated: result.negated,
        })
    }
}
