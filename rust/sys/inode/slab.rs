// SPDX-License-Identifier: GPL-2.0

//! The memory of inodes.

use core::marker::PhantomData;
use core::ptr::null_mut;

use kernel::sync::atomic::{Atomic, AtomicFlag, Relaxed};

use crate::sys::prelude::*;
use crate::sys::quota::InodeQuota;
use crate::sys::writeback::IoendList;
use crate::sys::{bindings, compat, FileSystem, Types};

/// An inode with all that goes with it.
#[repr(C)]
pub(in crate::sys) struct Slot<T: Types> {
    vfs: bindings::inode,
    pub(in crate::sys) ioends: IoendList,
    /// A short symlink's target and a NUL. Path walks read it under RCU alone.
    pub(super) link: KVec<u8>,
    pub(super) quota: InodeQuota,
    /// fscrypt's, which finds it by its offset.
    pub(in crate::sys) crypt_info: *mut c_void,
    pub(in crate::sys) is_enabling_verity: AtomicFlag,
    pub(super) info: T::InodeInfo,
}

static CACHE: Atomic<*mut bindings::kmem_cache> = Atomic::new(null_mut());

/// The cache that every [`Slot`] comes from. There is one at a time.
///
/// # Invariants
///
/// `CACHE` is a cache of `Slot<T>` for as long as this lives.
pub(in crate::sys) struct Slab<T>(PhantomData<T>);

#[expect(
    clippy::missing_safety_doc,
    reason = "only the kernel calls the callbacks"
)]
impl<T: FileSystem> Slab<T> {
    pub(in crate::sys) fn new() -> Result<Self> {
        // SAFETY: The name is static, and the constructor suits objects of this size.
        let cache = unsafe {
            bindings::slab_create(
                c"kinfs_inode".as_char_ptr(),
                size_of::<Slot<T>>() as u32,
                align_of::<Slot<T>>() as u32,
                bindings::SLAB_RECLAIM_ACCOUNT | bindings::SLAB_ACCOUNT,
                Some(Self::construct),
            )
        };
        if cache.is_null() {
            return Err(ENOMEM);
        }
        if CACHE.cmpxchg(null_mut(), cache, Relaxed).is_err() {
            // SAFETY: The cache is ours, and empty.
            unsafe { bindings::kmem_cache_destroy(cache) };
            return Err(EBUSY);
        }
        // INVARIANT: This call is the one that has set `CACHE`.
        Ok(Self(PhantomData))
    }

    unsafe extern "C" fn construct(slot: *mut c_void) {
        // SAFETY: A slot starts with its inode.
        unsafe { bindings::inode_init_once(slot.cast()) }
    }

    pub(in crate::sys) unsafe extern "C" fn allocate(
        sb: *mut bindings::super_block,
    ) -> *mut bindings::inode {
        let cache = CACHE.load(Relaxed);
        // SAFETY: A mount keeps the module, and so the cache, alive. The new slot is ours alone and
        // stays where it is until `free`.
        unsafe {
            let slot = bindings::inode_slab_alloc(sb, cache).cast::<Slot<T>>();
            if slot.is_null() {
                return null_mut();
            }
            if compat::init_in_place(&raw mut (*slot).info, T::new_info()).is_err() {
                bindings::kmem_cache_free(cache, slot.cast());
                return null_mut();
            }
            (&raw mut (*slot).link).write(KVec::new());
            (&raw mut (*slot).quota).write(InodeQuota::default());
            (&raw mut (*slot).crypt_info).write(null_mut());
            (&raw mut (*slot).is_enabling_verity).write(AtomicFlag::new(false));
            IoendList::init::<T>(&raw mut (*slot).ioends);
            slot.cast()
        }
    }

    pub(in crate::sys) unsafe extern "C" fn free(inode: *mut bindings::inode) {
        let slot = inode.cast::<Slot<T>>();
        // SAFETY: `allocate` initialised these, and an RCU grace period has passed since last use.
        // A cached target that is not in `link` is fscrypt's.
        unsafe {
            if (*slot).link.is_empty() {
                bindings::fscrypt_free_inode(inode);
            }
            (&raw mut (*slot).info).drop_in_place();
            (&raw mut (*slot).link).drop_in_place();
            bindings::kmem_cache_free(CACHE.load(Relaxed), slot.cast());
        }
    }
}

impl<T> Drop for Slab<T> {
    fn drop(&mut self) {
        // SAFETY: Nothing is mounted, and the barrier waits for the inodes that are being freed.
        unsafe {
            bindings::rcu_barrier();
            bindings::kmem_cache_destroy(CACHE.xchg(null_mut(), Relaxed));
        }
    }
}
