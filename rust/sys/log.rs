// SPDX-License-Identifier: GPL-2.0

//! Text for people: the kernel log, and a mount's own log.

use core::fmt::Arguments;

use kernel::types::Opaque;

use super::bindings;
use super::prelude::*;

fn print(format: &CStr, line: Arguments<'_>) {
    // SAFETY: Each format has one `%pA`, which takes a pointer to `Arguments`.
    unsafe {
        bindings::_printk(
            format.as_char_ptr(),
            core::ptr::from_ref(&line).cast::<c_void>(),
        )
    };
}

/// Logs a fault of a volume. Unlike `pr_crit!`, it leaves the start of the line to the caller.
pub fn critical(line: Arguments<'_>) {
    print(c"\x012%pA\n", line);
}

/// Logs an error.
pub fn error(line: Arguments<'_>) {
    print(c"\x013%pA\n", line);
}

/// Logs an event that is no error.
pub fn notice(line: Arguments<'_>) {
    print(c"\x015%pA\n", line);
}

/// Stops the machine, because its administrator has asked for that.
pub fn panic(reason: Arguments<'_>) -> ! {
    let reason = core::ptr::from_ref(&reason).cast::<c_void>();
    // SAFETY: `%pA` takes a pointer to `Arguments`.
    unsafe { bindings::panic(c"%pA\n".as_char_ptr(), reason) }
}

/// Whether the machine is halting, powering off or restarting.
pub fn system_is_going_down() -> bool {
    // SAFETY: It has no requirements.
    unsafe { bindings::system_is_going_down() }
}

/// Lets a few messages through every few seconds, so that a damaged volume cannot flood the log.
///
/// # Invariants
///
/// The state is initialised.
pub struct RateLimit(Pin<KBox<Opaque<bindings::ratelimit_state>>>);

// SAFETY: The state has a lock of its own.
unsafe impl Send for RateLimit {}

// SAFETY: The state has a lock of its own.
unsafe impl Sync for RateLimit {}

impl RateLimit {
    /// A limit of ten messages in five seconds.
    pub fn new() -> Result<Self> {
        let interval = 5 * bindings::JIFFIES_PER_SECOND as c_int;
        // SAFETY: `slot` is where the state will stay.
        let init = |slot| unsafe { bindings::ratelimit_state_init(slot, interval, 10) };
        // INVARIANT: `init` initialises it.
        Ok(Self(KBox::pin_init(Opaque::ffi_init(init), GFP_KERNEL)?))
    }

    /// Whether another message may be printed now.
    pub fn allows(&self) -> bool {
        // SAFETY: The state is initialised by the invariants, and the name is a C string.
        unsafe { bindings::___ratelimit(self.0.get(), c"kinfs".as_char_ptr()) != 0 }
    }
}

/// Where the reason for refusing a mount goes: to mount(8) if it listens, else to the kernel log.
///
/// # Invariants
///
/// It is a valid `fs_context`.
#[repr(transparent)]
pub struct MountLog(Opaque<bindings::fs_context>);

impl MountLog {
    /// # Safety
    ///
    /// `context` is valid for `'a`.
    pub(super) unsafe fn from_raw<'a>(context: *mut bindings::fs_context) -> &'a Self {
        // SAFETY: The type is transparent.
        unsafe { &*context.cast() }
    }

    pub(super) fn as_raw(&self) -> *mut bindings::p_log {
        // SAFETY: By the invariants the context is valid.
        unsafe { &raw mut (*self.0.get()).log }
    }

    /// Whether mount(8) reads this log, in which case the kernel log gets no copy.
    pub fn is_private(&self) -> bool {
        // SAFETY: By the invariants the context is valid.
        !unsafe { (*self.0.get()).log.log }.is_null()
    }

    /// Logs an error.
    pub fn error(&self, message: Arguments<'_>) {
        self.add(b'e', message);
    }

    /// Logs what the caller should know of a mount that succeeds.
    pub fn warning(&self, message: Arguments<'_>) {
        self.add(b'w', message);
    }

    fn add(&self, level: u8, message: Arguments<'_>) {
        // SAFETY: By the invariants the context is valid, and `%pA` takes a pointer to `Arguments`.
        unsafe {
            bindings::logfc(
                (*self.0.get()).log.log,
                core::ptr::null(),
                level,
                c"%pA".as_char_ptr(),
                core::ptr::from_ref(&message).cast::<c_void>(),
            );
        }
    }
}
