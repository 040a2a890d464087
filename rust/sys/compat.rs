// SPDX-License-Identifier: GPL-2.0

//! All that differs between the supported kernels, and the constants that their crates lack.
//!
//! Kbuild sets `linux_7_2` for that series.

use core::mem::transmute;

use kernel::alloc::Flags;

use super::bindings;
use super::namei::Table;
use super::FileSystem;
use prelude::*;

// `Flags` has no public constructor and no `repr`. So its layout is not assumed but checked, by the
// compiler that chooses it: `transmute` needs equal sizes, and known values must have their bits.
// SAFETY: These are evaluated at compile time, where an invalid value is an error.
const _: () = unsafe {
    assert!(transmute::<Flags, u32>(GFP_KERNEL) == bindings::GFP_KERNEL);
    assert!(transmute::<Flags, u32>(kernel::alloc::flags::__GFP_NOWARN) == bindings::__GFP_NOWARN);
};

/// C's `__GFP_NOFAIL`.
// SAFETY: As checked above, `Flags` is a `gfp_t` and nothing else.
pub(super) const __GFP_NOFAIL: Flags = unsafe { transmute::<u32, Flags>(bindings::__GFP_NOFAIL) };

// `Error` has no constant constructor and no `repr`, so it is checked in the same way.
// SAFETY: These are evaluated at compile time, where an invalid value is an error.
#[cfg(linux_7_2)]
const _: () = unsafe {
    assert!(transmute::<Error, i32>(EPERM) == -(kernel::bindings::EPERM as i32));
    assert!(transmute::<Error, i32>(EINVAL) == -(kernel::bindings::EINVAL as i32));
};

/// The kernel crate's prelude, with the error codes that Linux 7.2 has not named.
pub mod prelude {
    pub use kernel::prelude::*;

    macro_rules! error_codes {
        ($($name:ident)*) => {$(
            #[cfg(linux_7_2)]
            #[doc = concat!("C's `", stringify!($name), "`.")]
            // SAFETY: As checked above, `Error` is a negative errno and nothing else.
            pub const $name: Error = unsafe { core::mem::transmute(-(kernel::bindings::$name as i32)) };
        )*};
    }

    error_codes!(EBADMSG EDEADLK EDQUOT ENAMETOOLONG ENODATA ENOKEY ENOTEMPTY EOPNOTSUPP ESHUTDOWN ESTALE EUCLEAN);
}

/// Initialises `slot` in place.
///
/// # Safety
///
/// `slot` is uninitialised memory that will not move. After an error it is only freed.
pub(super) unsafe fn init_in_place<T>(slot: *mut T, init: impl PinInit<T, Error>) -> Result {
    // SAFETY: The caller says so.
    unsafe {
        #[cfg(linux_7_2)]
        return init.__pinned_init(slot);
        #[cfg(not(linux_7_2))]
        pin_init::raw_try_init(slot, init)
    }
}

/// The callback for `inode_operations::create`.
///
/// # Safety
///
/// The arguments are as [`Table`] describes, and the dentry is negative.
pub(super) unsafe extern "C" fn create<T: FileSystem>(
    idmap: *mut bindings::mnt_idmap,
    dir: *mut bindings::inode,
    dentry: *mut bindings::dentry,
    mode: u16,
    #[cfg(linux_7_2)] _is_exclusive: bool,
) -> c_int {
    // SAFETY: The caller says so.
    unsafe { Table::<T>::create(idmap, dir, dentry, mode) }
}

/// Whether the filesystem has to end `write` in a task, so that its pages can be dropped.
///
/// From Linux 7.3 on, the block layer sees to that.
pub(super) fn drops_its_pages(_write: &bindings::iomap_ioend) -> bool {
    #[cfg(linux_7_2)]
    return u32::from(_write.io_flags) & bindings::IOMAP_IOEND_DONTCACHE != 0;
    #[cfg(not(linux_7_2))]
    false
}

/// Has the block layer end `bio` at once, even in an interrupt, as Linux 7.2 always does.
///
/// # Safety
///
/// `bio` is the caller's, and has not been submitted.
pub(super) unsafe fn end_at_once(_bio: *mut bindings::bio) {
    #[cfg(not(linux_7_2))]
    // SAFETY: The caller says so.
    unsafe {
        bindings::bio_clear_flag(_bio, bindings::BIO_COMPLETE_IN_TASK)
    }
}
