// SPDX-License-Identifier: GPL-2.0

//! Registering a filesystem type, and the way from mount options to a superblock.

use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::ptr::null_mut;

use kernel::error::{from_err_ptr, to_result};
use kernel::sync::Arc;
use kernel::types::Opaque;

use super::delayed_work::DelayedWork;
use super::device::Device;
use super::file::File;
use super::fs_parser::Parameters;
use super::fserror::Reporter;
use super::inode::{InodeRef, Slab};
use super::log::MountLog;
use super::prelude::*;
use super::quota::Accounts;
use super::staging::Staging;
use super::superblock::{self, Attached, Exclusive};
use super::unicode::Encoding;
use super::writeback::IoendQueue;
use super::{bindings, export, fscrypt, sysfs, to_errno, verity, xattr, FileSystem, Types};

/// The driver in whose folder in sysfs each volume is listed too.
const SYSFS_TWIN: &CStr = c"ext4";

/// How a filesystem is mounted.
pub trait MountOps: Types {
    /// The name that `mount -t` takes.
    const NAME: &'static CStr;

    /// The options of one mount or remount command.
    type Options: Default + Send;

    /// The options that it knows.
    fn parameters() -> &'static Parameters;

    /// Takes in one option. `ENOPARAM` means that there is none of that name.
    fn parse(
        options: &mut Self::Options,
        key: &CStr,
        value: Option<&CStr>,
        log: &MountLog,
    ) -> Result;

    /// Opens the volume on the device that `setup` offers.
    fn mount(setup: &mut Setup<'_, Self>, options: &Self::Options) -> Result<KBox<Self::Mount>>;

    /// Returns the root directory. If this fails the mount is dropped without an unmount.
    fn root<'a>(sb: &'a Exclusive<Self>, log: &MountLog) -> Result<InodeRef<'a, Self>>;

    /// Changes the options, and whether the mount is read-only. Everything dirty has been written.
    fn remount(
        sb: &Exclusive<Self>,
        options: &Self::Options,
        read_only: bool,
        log: &MountLog,
    ) -> Result;
}

/// What the VFS must know of a volume.
pub struct Limits {
    /// The number that `statfs` reports.
    pub magic: u32,
    /// The volume's identity.
    pub uuid: [u8; 16],
    /// The largest file.
    pub max_file_size: u64,
    /// The earliest and the latest second that an inode can hold.
    pub seconds: core::ops::RangeInclusive<i64>,
    /// The step of its times.
    pub nanoseconds_per_tick: u32,
}

/// A superblock that is being set up.
///
/// # Invariants
///
/// `superblock` has its device open, and is this task's alone for `'a`. It has had no [`Device`]
/// unless `has_device`.
pub struct Setup<'a, T> {
    superblock: *mut bindings::super_block,
    has_device: bool,
    reporter: Arc<Reporter>,
    delayed_work: Arc<DelayedWork>,
    accounts: Arc<Accounts<T>>,
    encoding: Option<Encoding>,
    /// For the reason, if the mount is refused.
    pub log: &'a MountLog,
}

impl<T> Setup<'_, T> {
    #[cfg(CONFIG_QUOTA)]
    pub(super) fn as_raw(&self) -> *mut bindings::super_block {
        self.superblock
    }

    /// The device, with nothing of it cached. It can be had only once.
    pub fn device(&mut self) -> Result<Device> {
        if core::mem::replace(&mut self.has_device, true) {
            return Err(EBUSY);
        }
        // SAFETY: By the invariants, since `has_device` was not set.
        let device = unsafe { Device::new(self.superblock) }?;
        device.drop_cache()?;
        Ok(device)
    }

    /// Changes the block size of the mount and of its `device`, unless that has a journal.
    pub fn set_block_size(&self, device: &mut Device, size: u32) -> Result {
        // SAFETY: By the invariants the superblock is ours alone.
        unsafe { device.set_block_size(self.superblock, size) }
    }

    /// The mount's work in the background. It takes requests once the mount is attached.
    pub fn delayed_work(&self) -> Arc<DelayedWork> {
        self.delayed_work.clone()
    }

    /// What raises the mount's error events. It takes reports once the mount is attached.
    pub fn reporter(&self) -> Arc<Reporter> {
        self.reporter.clone()
    }

    /// What opens the mount's accounts for quotas, once the mount is attached.
    pub fn accounts(&self) -> Arc<Accounts<T>> {
        self.accounts.clone()
    }

    /// Has the VFS compare names by `encoding` where case is folded. If `is_strict`, it refuses
    /// invalid ones there.
    pub fn set_encoding(&mut self, encoding: Encoding, is_strict: bool) {
        // SAFETY: By the invariants the superblock is ours alone. It has no dentry before the
        // encoding is attached to it, nor once that is dropped.
        unsafe { encoding.lend_to(self.superblock, is_strict) };
        self.encoding = Some(encoding);
    }

    /// Whether the mount is read-only.
    pub fn is_read_only(&self) -> bool {
        // SAFETY: By the invariants the superblock is ours alone.
        unsafe { (*self.superblock).s_flags & bindings::SB_RDONLY != 0 }
    }

    /// Makes the mount read-only, whatever was asked for.
    pub fn set_read_only(&mut self) {
        // SAFETY: By the invariants the superblock is ours alone.
        unsafe { (*self.superblock).s_flags |= bindings::SB_RDONLY };
    }

    /// Tells the VFS about the volume.
    pub fn describe(&mut self, limits: &Limits) {
        let sb = self.superblock;
        // SAFETY: By the invariants the superblock is ours alone.
        unsafe {
            (*sb).s_magic = limits.magic as c_ulong;
            (*sb).s_maxbytes = limits.max_file_size.min(i64::MAX as u64) as i64;
            (*sb).s_time_min = *limits.seconds.start();
            (*sb).s_time_max = *limits.seconds.end();
            (*sb).s_time_gran = limits.nanoseconds_per_tick;
            bindings::super_set_uuid(sb, limits.uuid.as_ptr(), limits.uuid.len() as u32);
        }
    }
}

impl<T: Types> File<T> {
    /// The path of the mount through which the file was opened, as the caller sees it.
    pub fn mount_point(&self) -> Result<KVec<u8>> {
        let mut path = KVec::from_elem(0, bindings::PATH_MAX as usize, GFP_KERNEL)?;
        let (start, len) = (path.as_mut_ptr(), path.len() as c_int);
        // SAFETY: The file keeps its mount alive. The call returns an error, or a C string that it
        // has written somewhere in `path`.
        let found = unsafe {
            CStr::from_char_ptr(from_err_ptr(bindings::mount_point(
                self.as_raw(),
                start,
                len,
            ))?)
        };
        let mut copy = KVec::new();
        copy.extend_from_slice(found.to_bytes(), GFP_KERNEL)?;
        Ok(copy)
    }
}

/// The type that is registered. It holds lock classes, which lockdep needs to be static.
struct FsType(Opaque<bindings::file_system_type>);

// SAFETY: It is written only by the one `Registration`, before the VFS knows of it.
unsafe impl Sync for FsType {}

static FS_TYPE: FsType = FsType(Opaque::zeroed());

/// The module's one filesystem type, registered. Dropping it unregisters the type.
///
/// # Invariants
///
/// `FS_TYPE` is registered.
pub struct Registration<T: FileSystem> {
    /// What mounts use, and what therefore has to outlive them.
    shared: ManuallyDrop<(sysfs::Folder, Slab<T>)>,
}

// SAFETY: It is touched only to unregister, which any task may do.
unsafe impl<T: FileSystem> Send for Registration<T> {}

// SAFETY: It has no method that takes `&self`.
unsafe impl<T: FileSystem> Sync for Registration<T> {}

impl<T: FileSystem> Registration<T> {
    /// Registers the type.
    pub fn new(module: &'static ThisModule) -> Result<Self> {
        let slab = Slab::new()?;
        let sysfs = sysfs::Folder::for_driver(T::NAME)?;
        let flags = bindings::FS_REQUIRES_DEV
            | bindings::FS_ALLOW_IDMAP
            | bindings::FS_MGTIME
            | bindings::FS_LBS;
        let kind = bindings::file_system_type {
            name: T::NAME.as_char_ptr(),
            fs_flags: flags as c_int,
            init_fs_context: Some(Context::<T>::init),
            parameters: T::parameters().as_raw(),
            kill_sb: Some(bindings::kill_block_super),
            owner: module.as_ptr().cast(),
            ..Default::default()
        };
        // SAFETY: There is only one slab at a time, so nobody else uses `FS_TYPE`.
        to_result(unsafe {
            FS_TYPE.0.get().write(kind);
            bindings::register_filesystem(FS_TYPE.0.get())
        })?;
        // INVARIANT: It has just been registered.
        Ok(Self {
            shared: ManuallyDrop::new((sysfs, slab)),
        })
    }
}

impl<T: FileSystem> Drop for Registration<T> {
    fn drop(&mut self) {
        // SAFETY: By the invariants the type is registered. Each mount holds the module, so there
        // is none once that is being unloaded. Before then `shared` is left to whatever is mounted.
        unsafe {
            let kind = FS_TYPE.0.get();
            bindings::unregister_filesystem(kind);
            if !(*kind).owner.is_null() && !bindings::module_is_live((*kind).owner) {
                ManuallyDrop::drop(&mut self.shared);
            }
        }
    }
}

/// The callbacks of a mount in the making, whose private pointer is a boxed `T::Options`.
struct Context<T>(PhantomData<T>);

#[expect(
    clippy::missing_safety_doc,
    reason = "only the kernel calls the callbacks"
)]
impl<T: FileSystem> Context<T> {
    const OPERATIONS: bindings::fs_context_operations = bindings::fs_context_operations {
        free: Some(Self::free),
        dup: None,
        parse_param: Some(Self::parse),
        parse_monolithic: None,
        get_tree: Some(Self::get_tree),
        reconfigure: Some(Self::reconfigure),
    };

    unsafe extern "C" fn init(context: *mut bindings::fs_context) -> c_int {
        let Ok(options) = KBox::new(T::Options::default(), GFP_KERNEL) else {
            return ENOMEM.to_errno();
        };
        // SAFETY: The VFS lends us a new context.
        unsafe {
            (*context).fs_private = KBox::into_raw(options).cast();
            (*context).ops = &Self::OPERATIONS;
        }
        0
    }

    unsafe extern "C" fn free(context: *mut bindings::fs_context) {
        // SAFETY: `init` boxed the options, and this is the last call on the context.
        drop(unsafe { KBox::<T::Options>::from_raw((*context).fs_private.cast()) });
    }

    /// # Safety
    ///
    /// `init` has run on `context`, which is the caller's alone for `'a`.
    unsafe fn parts<'a>(context: *mut bindings::fs_context) -> (&'a mut T::Options, &'a MountLog) {
        // SAFETY: The caller says so.
        unsafe {
            (
                &mut *(*context).fs_private.cast(),
                MountLog::from_raw(context),
            )
        }
    }

    unsafe extern "C" fn parse(
        context: *mut bindings::fs_context,
        parameter: *mut bindings::fs_parameter,
    ) -> c_int {
        // SAFETY: The VFS lends us both. The key is a C string, and so is a value of that type.
        let ((options, log), key, value) = unsafe {
            let value = match (*parameter).type_() {
                bindings::fs_value_type_fs_value_is_flag => None,
                bindings::fs_value_type_fs_value_is_string => {
                    Some(CStr::from_char_ptr((*parameter).__bindgen_anon_1.string))
                }
                _ => return ENOPARAM.to_errno(),
            };
            (
                Self::parts(context),
                CStr::from_char_ptr((*parameter).key),
                value,
            )
        };
        to_errno(T::parse(options, key, value, log))
    }

    unsafe extern "C" fn get_tree(context: *mut bindings::fs_context) -> c_int {
        // SAFETY: The VFS lends us the context.
        unsafe { bindings::get_tree_bdev(context, Some(Self::fill)) }
    }

    unsafe extern "C" fn fill(
        sb: *mut bindings::super_block,
        context: *mut bindings::fs_context,
    ) -> c_int {
        // SAFETY: The VFS lends us a new superblock and the context.
        unsafe {
            let result = Self::attach(sb, context);
            if result.is_err() {
                // Without a root the VFS will not call `put_super`.
                superblock::detach::<T>(sb);
            }
            to_errno(result)
        }
    }

    /// # Safety
    ///
    /// `sb` is new, has its device, and like `context` is the caller's alone.
    unsafe fn attach(sb: *mut bindings::super_block, context: *mut bindings::fs_context) -> Result {
        // SAFETY: The caller says so.
        let (options, log) = unsafe {
            (*sb).s_op = &superblock::Table::<T>::OPERATIONS;
            (*sb).s_export_op = &export::Table::<T>::OPERATIONS;
            (*sb).s_xattr = xattr::Table::<T>::HANDLERS.as_ptr();
            (*sb).s_fs_info = null_mut();
            (*sb).s_flags |= bindings::SB_NOSEC | bindings::SB_POSIXACL;
            (*sb).s_iflags |= bindings::SB_I_CGROUPWB as c_ulong;
            bindings::super_set_sysfs_name_id(sb);
            fscrypt::Table::<T>::install(sb)?;
            verity::Table::<T>::install(sb);
            Self::parts(context)
        };
        // INVARIANT: The caller says so.
        let mut setup = Setup {
            superblock: sb,
            has_device: false,
            reporter: Reporter::new()?,
            delayed_work: DelayedWork::new::<T>(sb)?,
            accounts: Accounts::new(sb)?,
            encoding: None,
            log,
        };
        let ioend_queue = IoendQueue::new(T::NAME)?;
        let mount = T::mount(&mut setup, options)?;
        let attached = Attached::<T> {
            // SAFETY: `detach` drops it, while the superblock has its device.
            staging: unsafe { Staging::new(sb) }?,
            // SAFETY: The type's folder outlives its mounts, and the superblock's name is a C
            // string. The mount is in a box, which `Attached` drops last.
            sysfs: unsafe {
                let name = CStr::from_char_ptr((&raw const (*sb).s_id).cast());
                sysfs::Entry::new([T::NAME, SYSFS_TWIN], name, &*mount, T::ATTRIBUTES)
            }?,
            reporter: setup.reporter,
            delayed_work: setup.delayed_work,
            accounts: setup.accounts,
            encoding: setup.encoding,
            ioend_queue,
            mount,
        };
        let attached = KBox::into_raw(KBox::new(attached, GFP_KERNEL)?);
        // SAFETY: With its private pointer set, the superblock is one of `T` until `detach`, which
        // disables the work, the reporter and the accounts. Making the root takes over the reference to its
        // inode, even on failure.
        unsafe {
            (*sb).s_fs_info = attached.cast();
            (*attached).delayed_work.enable();
            (*attached).reporter.enable(sb);
            (*attached).accounts.enable();
            bindings::generic_set_sb_d_ops(sb);
            let root = T::root(Exclusive::from_raw(sb), log)?;
            (*sb).s_root = bindings::d_make_root(root.into_raw());
            (!(*sb).s_root.is_null()).then_some(()).ok_or(ENOMEM)
        }
    }

    unsafe extern "C" fn reconfigure(context: *mut bindings::fs_context) -> c_int {
        let flag = bindings::SB_RDONLY as u32;
        // SAFETY: The VFS lends us the context and holds the lock of the mounted superblock.
        let ((options, log), sb, asked, synced) = unsafe {
            let sb = (*(*context).root).d_sb;
            let asked =
                ((*context).sb_flags_mask & flag != 0).then(|| (*context).sb_flags & flag != 0);
            let synced = to_result(bindings::sync_filesystem(sb));
            (
                Self::parts(context),
                Exclusive::<T>::from_raw(sb),
                asked,
                synced,
            )
        };
        let read_only = asked.unwrap_or(sb.is_read_only());
        // A volume that can no longer be written must still be able to become read-only.
        let synced = if read_only { Ok(()) } else { synced };
        to_errno(synced.and_then(|()| T::remount(sb, options, read_only, log)))
    }
}
