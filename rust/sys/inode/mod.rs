// SPDX-License-Identifier: GPL-2.0

//! Inodes in the VFS.
//!
//! `i_rwsem` is first in the [lock order](super::page_cache).

mod new;
mod slab;

use core::marker::PhantomData;
use core::ops::Deref;
use core::ptr::NonNull;

use kernel::error::{code::EINVAL, Result};
use kernel::types::Opaque;

pub(super) use new::split_device;
pub use new::{Found, NewInode, Owner};
pub(super) use slab::{Slab, Slot};

use super::superblock::SuperBlock;
use super::sync::{Access, Held};
use super::{bindings, fscrypt, Types};

/// A time.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time {
    /// Seconds since 1970.
    pub seconds: i64,
    /// Less than a second, in nanoseconds.
    pub nanos: u32,
}

impl From<bindings::timespec64> for Time {
    fn from(time: bindings::timespec64) -> Self {
        Self {
            seconds: time.tv_sec,
            nanos: time.tv_nsec as u32,
        }
    }
}

impl From<Time> for bindings::timespec64 {
    fn from(time: Time) -> Self {
        Self {
            tv_sec: time.seconds,
            tv_nsec: time.nanos as isize,
        }
    }
}

/// What the VFS keeps of an inode and changes by itself.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Status {
    /// The type and permissions.
    pub mode: u16,
    /// The owner.
    pub uid: u32,
    /// The owning group.
    pub gid: u32,
    /// The last access.
    pub atime: Time,
    /// The last change to the contents.
    pub mtime: Time,
    /// The last change to the inode.
    pub ctime: Time,
}

/// The flags of an inode that the VFS enforces.
#[derive(Clone, Copy, Default)]
pub struct InodeFlags {
    /// Writes are synchronous.
    pub sync: bool,
    /// Changes to the directory are synchronous.
    pub dirsync: bool,
    /// Data may only be appended.
    pub append: bool,
    /// Nothing may change.
    pub immutable: bool,
    /// The access time is not kept.
    pub noatime: bool,
    /// Names are compared in any case. It counts only if the volume has an encoding.
    pub casefold: bool,
    /// fscrypt has a context for it. This is never taken back.
    pub encrypted: bool,
    /// fs-verity has a tree for it. This is never taken back.
    pub verity: bool,
}

/// An inode of a mounted volume.
///
/// # Invariants
///
/// It is the start of a [`Slot<T>`], and its superblock is a [`SuperBlock<T>`].
#[repr(transparent)]
pub struct Inode<T: Types>(Opaque<bindings::inode>, PhantomData<T>);

/// Reads a field that other tasks may be writing, as C's `READ_ONCE` does.
macro_rules! get {
    ($inode:expr, $($field:ident).+) => {{
        let inode = $inode.as_raw();
        // SAFETY: The inode is alive, and the field is no wider than a word.
        unsafe { (&raw const (*inode).$($field).+).read_volatile() }
    }};
}

/// Writes a field that other tasks may be reading, as C's `WRITE_ONCE` does.
macro_rules! set {
    ($inode:expr, $field:ident, $value:expr) => {{
        let (inode, value) = ($inode.as_raw(), $value);
        // SAFETY: The inode is alive, and the field is no wider than a word.
        unsafe { (&raw mut (*inode).$field).write_volatile(value) }
    }};
}
use set;

impl<T: Types> Inode<T> {
    /// # Safety
    ///
    /// `inode` meets the invariants for `'a`.
    pub(super) unsafe fn from_raw<'a>(inode: *mut bindings::inode) -> &'a Self {
        // SAFETY: The type is transparent.
        unsafe { &*inode.cast() }
    }

    pub(super) fn as_raw(&self) -> *mut bindings::inode {
        self.0.get()
    }

    pub(super) fn slot(&self) -> *mut Slot<T> {
        self.as_raw().cast()
    }

    /// # Safety
    ///
    /// `inode` is the start of a [`Slot<T>`].
    #[cfg(CONFIG_QUOTA)]
    pub(super) unsafe fn quota_of(inode: *mut bindings::inode) -> *mut super::quota::InodeQuota {
        // SAFETY: The caller says so.
        unsafe { &raw mut (*inode.cast::<Slot<T>>()).quota }
    }

    /// What the filesystem keeps for the inode.
    pub fn info(&self) -> &T::InodeInfo {
        // SAFETY: By the invariants.
        unsafe { &(*self.slot()).info }
    }

    /// The volume.
    pub fn sb(&self) -> &SuperBlock<T> {
        let sb = get!(self, i_sb);
        // SAFETY: By the invariants.
        unsafe { SuperBlock::from_raw(sb) }
    }

    /// What the filesystem keeps for the volume.
    pub fn mount(&self) -> &T::Mount {
        self.sb().mount()
    }

    /// The inode's number.
    pub fn number(&self) -> u64 {
        get!(self, i_ino)
    }

    /// The generation that goes with the number in a file handle.
    pub fn generation(&self) -> u32 {
        get!(self, i_generation)
    }

    /// The logarithm of the block size.
    pub fn block_bits(&self) -> u32 {
        get!(self, i_blkbits).into()
    }

    /// Whether this is a directory.
    pub fn is_dir(&self) -> bool {
        u32::from(get!(self, i_mode)) & bindings::S_IFMT == bindings::S_IFDIR
    }

    /// Whether this is a regular file.
    pub fn is_regular(&self) -> bool {
        u32::from(get!(self, i_mode)) & bindings::S_IFMT == bindings::S_IFREG
    }

    /// The size that readers see.
    pub fn size(&self) -> u64 {
        // SAFETY: By the invariants the inode is alive.
        unsafe { bindings::i_size_read(self.as_raw()) as u64 }
    }

    /// Changes the size that readers see, and leaves the page cache alone.
    pub fn set_size(&self, size: u64) {
        // SAFETY: By the invariants the inode is alive.
        unsafe { bindings::i_size_write(self.as_raw(), size.min(i64::MAX as u64) as i64) }
    }

    /// The number of names.
    pub fn links(&self) -> u32 {
        get!(self, __bindgen_anon_1.i_nlink)
    }

    /// Changes the number of names.
    pub fn set_links(&self, links: u32) {
        // SAFETY: By the invariants the inode is alive.
        unsafe { bindings::set_nlink(self.as_raw(), links) }
    }

    /// Changes the space that `stat` reports, in units of 512 bytes.
    pub fn set_sectors(&self, sectors: u64) {
        set!(self, i_blocks, sectors);
    }

    /// The mode, the owner and the times.
    pub fn status(&self) -> Status {
        let time = |seconds, nanos| Time { seconds, nanos };
        let inode = self.as_raw();
        // SAFETY: By the invariants the inode is alive.
        let (uid, gid, ctime) = unsafe {
            let ctime = bindings::inode_get_ctime(inode);
            (
                bindings::i_uid_read(inode),
                bindings::i_gid_read(inode),
                ctime,
            )
        };
        Status {
            mode: get!(self, i_mode),
            uid,
            gid,
            atime: time(get!(self, i_atime_sec), get!(self, i_atime_nsec)),
            mtime: time(get!(self, i_mtime_sec), get!(self, i_mtime_nsec)),
            ctime: ctime.into(),
        }
    }

    /// Changes the permissions. The caller holds `i_rwsem`.
    pub fn set_mode(&self, mode: u16) {
        let kind = bindings::S_IFMT as u16;
        set!(self, i_mode, (get!(self, i_mode) & kind) | (mode & !kind));
    }

    /// Sets the ctime to now, finely enough to differ from one that was seen, and returns it.
    pub fn set_ctime_now(&self) -> Time {
        // SAFETY: By the invariants the inode is alive.
        unsafe { bindings::inode_set_ctime_current(self.as_raw()) }.into()
    }

    /// The time now, as this inode can hold it. A new ctime comes from [`Inode::set_ctime_now`].
    pub fn now(&self) -> Time {
        // SAFETY: By the invariants the inode is alive.
        unsafe { bindings::current_time(self.as_raw()) }.into()
    }

    /// Sets the time of the last change to the contents.
    pub fn set_mtime(&self, time: Time) {
        set!(self, i_mtime_sec, time.seconds);
        set!(self, i_mtime_nsec, time.nanos);
    }

    /// Sets the time of the last change to the inode.
    pub fn set_ctime(&self, time: Time) {
        // SAFETY: By the invariants the inode is alive.
        unsafe { bindings::inode_set_ctime_to_ts(self.as_raw(), time.into()) };
    }

    /// Sets the flags that the VFS enforces.
    pub fn set_flags(&self, wanted: InodeFlags) {
        let flags = [
            (wanted.sync, bindings::S_SYNC),
            (wanted.dirsync, bindings::S_DIRSYNC),
            (wanted.append, bindings::S_APPEND),
            (wanted.immutable, bindings::S_IMMUTABLE),
            (wanted.noatime, bindings::S_NOATIME),
            (
                wanted.casefold && self.sb().attached().encoding.is_some(),
                bindings::S_CASEFOLD,
            ),
            (
                self.is_encrypted() || (wanted.encrypted && fscrypt::IS_SUPPORTED),
                bindings::S_ENCRYPTED,
            ),
            (self.is_verity() || wanted.verity, bindings::S_VERITY),
        ];
        let (set, all) = flags.into_iter().fold((0, 0), |(set, all), (on, flag)| {
            (if on { set | flag } else { set }, all | flag)
        });
        // SAFETY: By the invariants the inode is alive.
        unsafe { bindings::inode_set_flags(self.as_raw(), set, all) }
    }

    /// Whether nothing about the inode may change.
    pub fn is_immutable(&self) -> bool {
        get!(self, i_flags) & bindings::S_IMMUTABLE != 0
    }

    /// Whether the names in this directory are compared in any case.
    pub fn is_casefolded(&self) -> bool {
        get!(self, i_flags) & bindings::S_CASEFOLD != 0
    }

    /// Whether its data, its names or its target are encrypted.
    pub fn is_encrypted(&self) -> bool {
        fscrypt::IS_SUPPORTED && get!(self, i_flags) & bindings::S_ENCRYPTED != 0
    }

    /// Whether its data is verified as it is read.
    pub fn is_verity(&self) -> bool {
        get!(self, i_flags) & bindings::S_VERITY != 0
    }

    /// Whether data may only be appended.
    pub fn is_append_only(&self) -> bool {
        get!(self, i_flags) & bindings::S_APPEND != 0
    }

    /// Whether the kernel swaps to the file or keeps quotas in it, and so relies on where its blocks
    /// are.
    pub fn is_swap_file(&self) -> bool {
        get!(self, i_flags) & (bindings::S_SWAPFILE | bindings::S_NOQUOTA) != 0
    }

    /// Whether a flag or a mount option wants changes to this inode on the disk at once.
    pub fn is_synchronous(&self) -> bool {
        let (mut flags, mut options) = (bindings::S_SYNC, bindings::SB_SYNCHRONOUS);
        if self.is_dir() {
            flags |= bindings::S_DIRSYNC;
            options |= bindings::SB_DIRSYNC;
        }
        get!(self, i_flags) & flags != 0 || self.sb().flags() & options != 0
    }

    /// Takes the lock that orders system calls on the inode, `i_rwsem`.
    pub fn lock(&self, access: Access) -> Held<'_> {
        // SAFETY: The semaphore lives as long as the inode.
        unsafe { Held::take(&raw mut (*self.as_raw()).i_rwsem, access, 0) }
    }

    /// Takes `i_rwsem` of a directory exclusively, before that of an inode which it names.
    pub fn lock_as_parent(&self) -> Held<'_> {
        const PARENT: u8 = bindings::inode_i_mutex_lock_class_I_MUTEX_PARENT as u8;
        // SAFETY: The semaphore lives as long as the inode.
        unsafe { Held::take(&raw mut (*self.as_raw()).i_rwsem, Access::Exclusive, PARENT) }
    }

    /// Takes `i_rwsem` of two different regular files exclusively, in the VFS's order.
    pub fn lock_both<'a>(&'a self, other: &'a Self) -> [Held<'a>; 2] {
        const SECOND: u8 = bindings::inode_i_mutex_lock_class_I_MUTEX_NONDIR2 as u8;
        let (one, other) = (self.as_raw(), other.as_raw());
        // SAFETY: Each semaphore lives as long as its inode.
        [(one.min(other), 0), (one.max(other), SECOND)].map(|(inode, level)| unsafe {
            Held::take(&raw mut (*inode).i_rwsem, Access::Exclusive, level)
        })
    }

    /// Like [`Inode::lock`], unless that has to wait.
    pub fn try_lock(&self, access: Access) -> Option<Held<'_>> {
        // SAFETY: The semaphore lives as long as the inode.
        unsafe { Held::try_take(&raw mut (*self.as_raw()).i_rwsem, access) }
    }

    /// Another reference to the inode.
    ///
    /// # Safety
    ///
    /// The caller has a reference already, so the inode is not being evicted.
    pub(super) unsafe fn hold(&self) -> InodeRef<'_, T> {
        // SAFETY: The caller says so.
        unsafe { bindings::ihold(self.as_raw()) };
        // INVARIANT: That took a count, and the volume is mounted while one of its inodes is lent.
        InodeRef(NonNull::from(self), PhantomData)
    }

    /// Fails unless `held` is the inode's `i_rwsem`, taken with at least `access`.
    pub(super) fn check_locked(&self, held: &Held<'_>, access: Access) -> Result {
        // SAFETY: By the invariants the inode is alive.
        let semaphore = unsafe { &raw mut (*self.as_raw()).i_rwsem };
        held.covers(semaphore, access).then_some(()).ok_or(EINVAL)
    }
}

/// A counted reference to an inode. It cannot outlive the call that lent out the superblock.
///
/// Dropping the last one may delete the inode, so that must not happen in a transaction.
///
/// # Invariants
///
/// It owns one count on the inode, whose volume stays mounted for `'a`.
pub struct InodeRef<'a, T: Types>(NonNull<Inode<T>>, PhantomData<&'a SuperBlock<T>>);

impl<'a, T: Types> InodeRef<'a, T> {
    /// # Safety
    ///
    /// `inode` is null, or an inode of `_sb` on which the caller hands over a count.
    unsafe fn from_raw(_sb: &'a SuperBlock<T>, inode: *mut bindings::inode) -> Option<Self> {
        // INVARIANT: The caller says so.
        NonNull::new(inode.cast()).map(|inode| Self(inode, PhantomData))
    }

    /// Drops the inode from memory with the names that are cached of it, as soon as it is unused.
    pub fn uncache(self) {
        let inode = self.as_raw();
        // SAFETY: The reference keeps the inode alive, and the count on a name is given back.
        unsafe {
            bindings::d_mark_dontcache(inode);
            // A directory has one name, which each cached name under it holds on to.
            let name = bindings::d_find_any_alias(inode);
            if !name.is_null() {
                bindings::shrink_dcache_parent(name);
                bindings::dput(name);
            }
            bindings::d_prune_aliases(inode);
        }
    }

    pub(super) fn into_raw(self) -> *mut bindings::inode {
        core::mem::ManuallyDrop::new(self).as_raw()
    }
}

impl<T: Types> Clone for InodeRef<'_, T> {
    fn clone(&self) -> Self {
        // SAFETY: By the invariants `self` has a count.
        unsafe { bindings::ihold(self.as_raw()) };
        // INVARIANT: That took another.
        Self(self.0, PhantomData)
    }
}

impl<T: Types> Deref for InodeRef<'_, T> {
    type Target = Inode<T>;

    fn deref(&self) -> &Inode<T> {
        // SAFETY: By the invariants the count keeps the inode alive.
        unsafe { self.0.as_ref() }
    }
}

impl<T: Types> Drop for InodeRef<'_, T> {
    fn drop(&mut self) {
        // SAFETY: By the invariants the count is ours, and the volume is mounted.
        unsafe { bindings::iput(self.as_raw()) }
    }
}
