// SPDX-License-Identifier: GPL-2.0

//! A mounted volume, and its operation table.
//!
//! Lock order: `s_umount`, freeze protection, the filesystem's own locks.

use core::marker::PhantomData;
use core::ptr::null_mut;

use kernel::error::to_result;
use kernel::seq_file::SeqFile;
use kernel::sync::atomic::{atomic_load, Relaxed};
use kernel::sync::Arc;
use kernel::types::{Opaque, ScopeGuard};

use super::delayed_work::DelayedWork;
use super::file::File;
use super::fserror::Reporter;
use super::inode::{Inode, Slab};
use super::prelude::*;
use super::quota::{self, Accounts};
use super::staging::Staging;
use super::sync::{Access, Held};
use super::unicode::Encoding;
use super::writeback::IoendQueue;
use super::{bindings, sysfs, to_errno, FileSystem, Types};

/// The figures of `statfs`.
pub struct Statistics {
    /// Blocks that files can own.
    pub blocks: u64,
    /// Those that are free.
    pub free_blocks: u64,
    /// Those that an unprivileged user can have.
    pub available_blocks: u64,
    /// All inodes.
    pub inodes: u64,
    /// Those that are free.
    pub free_inodes: u64,
    /// The longest name.
    pub name_len: u32,
}

/// What is done with a mounted volume as a whole.
pub trait SuperOps: Types {
    /// The files in the volume's folder in sysfs, in as many groups as suit the filesystem.
    const ATTRIBUTES: &'static [&'static [sysfs::Attribute<Self::Mount>]];

    /// Notes that a regular file is being opened, which the state of the volume may forbid.
    fn open_file(file: &File<Self>) -> Result;

    /// Stores the times that the VFS has changed. If `wait`, they are on the disk when it returns.
    fn write_inode(inode: &Inode<Self>, wait: bool) -> Result;

    /// Lets go of an inode whose page cache is gone, and deletes it if it has no links.
    fn evict(inode: &Inode<Self>);

    /// Starts putting all metadata on the disk, and finishes if `wait`.
    fn sync(sb: &SuperBlock<Self>, wait: bool) -> Result;

    /// Makes the device a clean volume. Nothing changes it until [`SuperOps::thaw`].
    fn freeze(sb: &SuperBlock<Self>) -> Result;

    /// Gets ready for changes again. It cannot fail, since the VFS would keep writers waiting.
    fn thaw(sb: &SuperBlock<Self>);

    /// Does what [`DelayedWork::request`] was called for, in a task of its own.
    fn run_delayed_work(sb: &SuperBlock<Self>);

    /// Gives up on a device that is gone.
    fn shut_down(sb: &SuperBlock<Self>);

    /// Closes the volume. No inode is left but the quota files.
    fn unmount(sb: &Exclusive<Self>);

    /// The figures of `statfs` for a path to `inode`.
    fn statistics(inode: &Inode<Self>) -> Statistics;

    /// Writes the options for `/proc/mounts`, each after a comma.
    fn show_options(sb: &SuperBlock<Self>, out: &SeqFile);

    /// Writes the counters for `/proc/self/mountstats`.
    fn show_counters(sb: &SuperBlock<Self>, out: &SeqFile);
}

/// What a superblock's private pointer is to. It owns all that must not outlive the superblock.
pub(super) struct Attached<T: Types> {
    // Fields drop in order, and the files in sysfs go before the mount that they show.
    pub(super) sysfs: sysfs::Entry,
    pub(super) reporter: Arc<Reporter>,
    pub(super) accounts: Arc<Accounts<T>>,
    pub(super) ioend_queue: IoendQueue,
    pub(super) delayed_work: Arc<DelayedWork>,
    pub(super) staging: Staging,
    /// What the VFS compares names by.
    pub(super) encoding: Option<Encoding>,
    pub(super) mount: KBox<T::Mount>,
}

/// A mounted volume.
///
/// # Invariants
///
/// Its private pointer is to an [`Attached<T>`], and its inodes are those of a [`Slab<T>`].
#[repr(transparent)]
pub struct SuperBlock<T: Types>(Opaque<bindings::super_block>, PhantomData<T>);

impl<T: Types> SuperBlock<T> {
    /// # Safety
    ///
    /// `sb` meets the invariants for `'a`.
    pub(super) unsafe fn from_raw<'a>(sb: *mut bindings::super_block) -> &'a Self {
        // SAFETY: The type is transparent.
        unsafe { &*sb.cast() }
    }

    pub(super) fn as_raw(&self) -> *mut bindings::super_block {
        self.0.get()
    }

    pub(super) fn attached(&self) -> &Attached<T> {
        // SAFETY: By the invariants.
        unsafe { &*(*self.as_raw()).s_fs_info.cast() }
    }

    /// What the filesystem keeps for the volume.
    pub fn mount(&self) -> &T::Mount {
        &self.attached().mount
    }

    /// The file data that has been read ahead on the volume.
    pub fn staging(&self) -> &Staging {
        &self.attached().staging
    }

    /// Wakes whoever polls the volume's `file` in sysfs. The caller holds no lock of the volume.
    pub fn notify_sysfs(&self, file: &CStr) {
        self.attached().sysfs.notify(file);
    }

    pub(super) fn flags(&self) -> c_ulong {
        // SAFETY: The superblock is alive. A remount may change the word at any time.
        unsafe { atomic_load(&raw mut (*self.as_raw()).s_flags, Relaxed) }
    }

    /// Whether the mount is read-only.
    pub fn is_read_only(&self) -> bool {
        self.flags() & bindings::SB_RDONLY != 0
    }

    /// Writes all data out, and waits. The caller holds no lock of the volume.
    pub fn sync(&self) -> Result {
        // SAFETY: The superblock and its semaphore are alive.
        unsafe {
            let _mounted = Held::take(&raw mut (*self.as_raw()).s_umount, Access::Shared, 0);
            to_result(bindings::sync_filesystem(self.as_raw()))
        }
    }

    /// Writes all data out and waits, unless the mount is being changed.
    ///
    /// The caller holds no locked folio and no transaction.
    pub fn try_write_out(&self) {
        // SAFETY: The superblock and its semaphore are alive, and the call is made under that.
        unsafe {
            let mounted = Held::try_take(&raw mut (*self.as_raw()).s_umount, Access::Shared);
            if mounted.is_some() {
                bindings::sync_inodes_sb(self.as_raw());
            }
        }
    }

    /// Runs `work` with all data written out and every writer kept waiting.
    ///
    /// The caller holds no lock of the volume, and no write access to it.
    pub fn while_frozen<R>(&self, work: impl FnOnce() -> R) -> Result<R> {
        let who =
            bindings::freeze_holder_FREEZE_HOLDER_KERNEL | bindings::freeze_holder_FREEZE_MAY_NEST;
        // SAFETY: The superblock is alive.
        to_result(unsafe { bindings::freeze_super(self.as_raw(), who, core::ptr::null()) })?;
        let value = work();
        // SAFETY: It was frozen above, in the same name.
        to_result(unsafe { bindings::thaw_super(self.as_raw(), who, core::ptr::null()) })?;
        Ok(value)
    }

    /// Waits while the volume is frozen, and keeps it thawed for as long as the result lives.
    ///
    /// This is `sb_start_intwrite`, for changes whose system call has taken no freeze protection.
    pub fn start_intwrite(&self) -> impl Drop + '_ {
        // SAFETY: The superblock is alive, and the guard ends what this starts.
        unsafe { bindings::sb_start_intwrite(self.as_raw()) };
        // SAFETY: It was started above.
        ScopeGuard::new(|| unsafe { bindings::sb_end_intwrite(self.as_raw()) })
    }
}

/// A volume that is being mounted, remounted or unmounted, or whose quotas are being switched.
///
/// # Invariants
///
/// The task that it is lent to holds `s_umount` exclusively.
#[repr(transparent)]
pub struct Exclusive<T: Types>(SuperBlock<T>);

impl<T: Types> Exclusive<T> {
    /// # Safety
    ///
    /// `sb` meets these invariants and those of [`SuperBlock`] for `'a`.
    pub(super) unsafe fn from_raw<'a>(sb: *mut bindings::super_block) -> &'a Self {
        // SAFETY: The type is transparent.
        unsafe { &*sb.cast() }
    }

    /// Writes all data out and waits. The caller holds no other lock of the volume.
    pub fn write_out(&self) {
        // SAFETY: By the invariants `s_umount` is held.
        unsafe { bindings::sync_inodes_sb(self.as_raw()) }
    }
}

impl<T: Types> core::ops::Deref for Exclusive<T> {
    type Target = SuperBlock<T>;

    fn deref(&self) -> &SuperBlock<T> {
        &self.0
    }
}

/// Drops what is attached to `sb`, if anything is.
///
/// # Safety
///
/// `sb` is one of `T`, and no inode is left that would use what is attached. The caller holds
/// `s_umount` exclusively.
pub(super) unsafe fn detach<T: Types>(sb: *mut bindings::super_block) {
    // SAFETY: The private pointer is null or came from a box.
    unsafe {
        let attached = (*sb).s_fs_info.cast::<Attached<T>>();
        if !attached.is_null() {
            (*attached).accounts.disable();
            (*attached).delayed_work.disable();
            (*attached).reporter.disable();
            (*sb).s_fs_info = null_mut();
            drop(KBox::from_raw(attached));
        }
    }
}

/// The callbacks, each of which the VFS gives a live superblock, inode or dentry of `T`.
pub(super) struct Table<T>(PhantomData<T>);

#[expect(
    clippy::missing_safety_doc,
    reason = "only the kernel calls the callbacks"
)]
impl<T: FileSystem> Table<T> {
    pub(super) const OPERATIONS: bindings::super_operations = bindings::super_operations {
        alloc_inode: Some(Slab::<T>::allocate),
        free_inode: Some(Slab::<T>::free),
        write_inode: Some(Self::write_inode),
        drop_inode: Some(super::fscrypt::Table::<T>::drop_inode),
        evict_inode: Some(Self::evict_inode),
        put_super: Some(Self::put_super),
        sync_fs: Some(Self::sync_fs),
        freeze_fs: Some(Self::freeze_fs),
        unfreeze_fs: Some(Self::unfreeze_fs),
        shutdown: Some(Self::shutdown),
        statfs: Some(Self::statfs),
        show_options: Some(Self::show_options),
        show_stats: Some(Self::show_stats),
        #[cfg(CONFIG_QUOTA)]
        quota_read: Some(quota::Table::<T>::read),
        #[cfg(CONFIG_QUOTA)]
        quota_write: Some(quota::Table::<T>::write),
        #[cfg(CONFIG_QUOTA)]
        get_dquots: Some(quota::Table::<T>::dquots),
        // SAFETY: The table holds only optional functions.
        ..unsafe { super::empty() }
    };

    unsafe extern "C" fn write_inode(
        inode: *mut bindings::inode,
        control: *mut bindings::writeback_control,
    ) -> c_int {
        // SAFETY: See `Table`.
        let (inode, control) = unsafe { (Inode::from_raw(inode), &*control) };
        // sync(2) commits once for all inodes, afterwards.
        let wait = control.sync_mode == bindings::writeback_sync_modes_WB_SYNC_ALL
            && control.for_sync() == 0;
        to_errno(T::write_inode(inode, wait))
    }

    unsafe extern "C" fn evict_inode(raw: *mut bindings::inode) {
        // SAFETY: See `Table`. An inode without a number, such as a staging area's, is not the
        // filesystem's and may outlive what is attached.
        unsafe {
            bindings::truncate_inode_pages_final(&raw mut (*raw).i_data);
            if (*raw).i_ino != 0 && !bindings::is_bad_inode(raw) {
                T::evict(Inode::from_raw(raw));
            }
            quota::forget(raw);
            bindings::clear_inode(raw);
            if Inode::<T>::from_raw(raw).is_encrypted() {
                bindings::fscrypt_put_encryption_info(raw);
            }
        }
    }

    unsafe extern "C" fn put_super(sb: *mut bindings::super_block) {
        // SAFETY: See `Table`. The VFS has evicted the filesystem's inodes, and holds `s_umount`.
        unsafe {
            T::unmount(Exclusive::from_raw(sb));
            detach::<T>(sb);
        }
    }

    unsafe extern "C" fn sync_fs(sb: *mut bindings::super_block, wait: c_int) -> c_int {
        // SAFETY: See `Table`.
        to_errno(T::sync(unsafe { SuperBlock::from_raw(sb) }, wait != 0))
    }

    unsafe extern "C" fn freeze_fs(sb: *mut bindings::super_block) -> c_int {
        // SAFETY: See `Table`.
        to_errno(T::freeze(unsafe { SuperBlock::from_raw(sb) }))
    }

    unsafe extern "C" fn unfreeze_fs(sb: *mut bindings::super_block) -> c_int {
        // SAFETY: See `Table`.
        T::thaw(unsafe { SuperBlock::from_raw(sb) });
        0
    }

    unsafe extern "C" fn shutdown(sb: *mut bindings::super_block) {
        // SAFETY: See `Table`.
        T::shut_down(unsafe { SuperBlock::from_raw(sb) });
    }

    unsafe extern "C" fn statfs(
        dentry: *mut bindings::dentry,
        out: *mut bindings::kstatfs,
    ) -> c_int {
        // SAFETY: See `Table`. The VFS lends us `out`, and these fields never change.
        let (inode, out, magic, block_size, uuid) = unsafe {
            let sb = (*dentry).d_sb;
            let (magic, size, uuid) = ((*sb).s_magic, (*sb).s_blocksize, (*sb).s_uuid.b);
            (
                Inode::from_raw((*dentry).d_inode),
                &mut *out,
                magic,
                size,
                uuid,
            )
        };
        let statistics = T::statistics(inode);
        out.f_type = magic as c_long;
        out.f_bsize = block_size as c_long;
        out.f_blocks = statistics.blocks;
        out.f_bfree = statistics.free_blocks;
        out.f_bavail = statistics.available_blocks;
        out.f_files = statistics.inodes;
        out.f_ffree = statistics.free_inodes;
        out.f_namelen = statistics.name_len as c_long;
        for (index, byte) in uuid.into_iter().enumerate() {
            out.f_fsid.val[index / 4 % 2] ^= c_int::from(byte) << (index % 4 * 8);
        }
        0
    }

    unsafe extern "C" fn show_options(
        file: *mut bindings::seq_file,
        root: *mut bindings::dentry,
    ) -> c_int {
        // SAFETY: See `Table`. The VFS lends us the file.
        let (sb, out) = unsafe {
            (
                SuperBlock::from_raw((*root).d_sb),
                SeqFile::from_raw(file.cast()),
            )
        };
        T::show_options(sb, out);
        0
    }

    unsafe extern "C" fn show_stats(
        file: *mut bindings::seq_file,
        root: *mut bindings::dentry,
    ) -> c_int {
        // SAFETY: See `Table`. The VFS lends us the file.
        let (sb, out) = unsafe {
            (
                SuperBlock::from_raw((*root).d_sb),
                SeqFile::from_raw(file.cast()),
            )
        };
        T::show_counters(sb, out);
        0
    }
}
