// SPDX-License-Identifier: GPL-2.0

//! Safe wrappers over the VFS, the buffer cache, bios, jbd2 and iomap.
//!
//! This is the module's only unsafe code, and it knows nothing of ext4. A filesystem implements
//! [`FileSystem`]; each trait behind that is declared beside the operation table that calls it.

pub mod acl;
pub mod attr;
pub mod batch;
mod bindings;
mod bio;
pub mod buffer;
mod compat;
mod contents_lock;
pub mod copy;
pub mod delayed_work;
pub mod device;
pub mod dir;
pub mod export;
pub mod fault;
pub mod file;
pub mod fs_parser;
pub mod fscrypt;
pub mod fserror;
pub mod inode;
pub mod io;
pub mod ioctl;
pub mod iomap;
pub mod jbd2;
pub mod log;
pub mod mount;
pub mod namei;
pub mod ordered;
pub mod page_cache;
pub mod periodic;
mod post_read;
pub mod quota;
pub mod rcu;
pub mod staging;
pub mod superblock;
pub mod sync;
pub mod sysfs;
pub mod task;
pub mod trace;
pub mod unicode;
pub mod verity;
pub mod writeback;
pub mod xattr;

use core::cmp::Ordering;

pub use compat::prelude;
use prelude::*;

/// The types that a filesystem attaches to the kernel's objects.
pub trait Types: Sized + 'static {
    /// What it keeps for each mounted volume.
    type Mount: Send + Sync;

    /// What it keeps for each inode in memory. It is dropped in atomic context.
    type InodeInfo: Send + Sync;

    /// What it keeps for an inode that has not been read or created yet.
    fn new_info() -> impl PinInit<Self::InodeInfo, Error>;
}

/// A filesystem on a block device.
pub trait FileSystem:
    mount::MountOps
    + superblock::SuperOps
    + attr::AttrOps
    + xattr::XattrOps
    + acl::AclOps
    + export::ExportOps
    + namei::NameiOps
    + dir::DirOps
    + file::FileOps
    + ioctl::IoctlOps
    + iomap::MapOps
    + quota::QuotaOps
    + fscrypt::CryptOps
    + verity::VerityOps
{
}

/// Continues a CRC-32C from `seed`, inverting neither input nor output.
pub fn crc32c(seed: u32, bytes: &[u8]) -> u32 {
    // SAFETY: The pointer and the length are those of a slice.
    unsafe { bindings::crc32c(seed, bytes.as_ptr().cast(), bytes.len()) }
}

/// Sorts `items`, in place and not stably. Unlike `core`'s sort it needs next to no stack.
pub fn sort_by<T, F: Fn(&T, &T) -> Ordering>(items: &mut [T], compare: F) {
    /// # Safety
    ///
    /// The arguments are two `T` and an `F`.
    unsafe extern "C" fn call<T, F: Fn(&T, &T) -> Ordering>(
        one: *const c_void,
        other: *const c_void,
        compare: *const c_void,
    ) -> c_int {
        // SAFETY: These are two of the items, and the closure.
        unsafe { (*compare.cast::<F>())(&*one.cast(), &*other.cast()) as c_int }
    }
    let (base, len) = (items.as_mut_ptr().cast(), items.len());
    let compare = core::ptr::from_ref(&compare).cast();
    // SAFETY: The items are ours, and the sort only swaps their bytes, which any type allows.
    unsafe { bindings::sort_r(base, len, size_of::<T>(), Some(call::<T, F>), None, compare) }
}

/// Roughly how many bytes can be allocated without swapping.
pub fn available_memory() -> u64 {
    // SAFETY: It has no requirements.
    (unsafe { bindings::si_mem_available() }.max(0) as u64) << kernel::page::PAGE_SHIFT
}

/// A full memory barrier. The kernel crate's takes other arguments in each series.
#[inline]
pub fn smp_mb() {
    // SAFETY: It has no requirements.
    unsafe { bindings::full_barrier() }
}

/// A random number.
pub fn random() -> u32 {
    // SAFETY: It has no requirements.
    unsafe { bindings::get_random_u32() }
}

/// The time, in seconds since 1970.
pub fn seconds_now() -> i64 {
    // SAFETY: It has no requirements.
    unsafe { bindings::ktime_get_real_seconds() }
}

/// An operation table with no operations.
///
/// # Safety
///
/// All zeros is a valid `T`.
const unsafe fn empty<T>() -> T {
    // SAFETY: The caller says so.
    unsafe { core::mem::zeroed() }
}

/// A result as C's 0 or negative errno.
fn to_errno(result: Result) -> c_int {
    result.map_or_else(Error::to_errno, |()| 0)
}

/// A count or a negative errno, as a result.
fn to_count(value: isize) -> Result<usize> {
    usize::try_from(value).map_err(|_| Error::from_errno(value as c_int))
}
