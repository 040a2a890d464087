// SPDX-License-Identifier: GPL-2.0

//! Inodes on their way into the VFS: read from the disk, or created.

use core::mem::ManuallyDrop;
use core::ops::Deref;
use core::ptr::NonNull;

use kernel::error::to_result;
use kernel::page::PAGE_SHIFT;

use super::{set, Inode, InodeRef, Status};
use crate::sys::attr::IdMap;
use crate::sys::prelude::*;
use crate::sys::superblock::SuperBlock;
use crate::sys::{attr, bindings, dir, file, iomap, namei, FileSystem, Types};

const MINOR_BITS: u32 = 20;

/// The outcome of looking for an inode in memory.
pub enum Found<'a, T: Types> {
    /// It was there.
    Cached(InodeRef<'a, T>),
    /// It was not. Others who look for it wait until this is published or dropped.
    Missing(NewInode<'a, T>),
}

/// Whose a new inode is, and what it is.
#[derive(Clone, Copy)]
pub struct Owner<'a> {
    /// How the mount maps the caller's ids.
    pub idmap: &'a IdMap,
    /// The type and permissions.
    pub mode: u16,
    /// The name that it gets, on which a security label may depend.
    pub(in crate::sys) name: Option<&'a bindings::qstr>,
}

/// An inode that nobody else can reach yet.
///
/// # Invariants
///
/// If `hashed`, the inode is in the VFS's table and marked as new.
pub struct NewInode<'a, T: Types> {
    inode: ManuallyDrop<InodeRef<'a, T>>,
    hashed: bool,
}

impl<T: FileSystem> SuperBlock<T> {
    /// The inode `number`, if it is in memory and neither on its way in nor out. It never waits.
    pub fn cached_inode(&self, number: u64) -> Option<InodeRef<'_, T>> {
        // SAFETY: The superblock is alive. RCU keeps what the search finds from being freed, and
        // `igrab` returns null or that inode, counted.
        let inode = unsafe {
            let _rcu = kernel::sync::rcu::read_lock();
            let found = NonNull::new(bindings::find_inode_by_ino_rcu(self.as_raw(), number))?;
            InodeRef::from_raw(self, bindings::igrab(found.as_ptr()))?
        };
        // SAFETY: The inode is alive.
        unsafe { bindings::inode_is_ready(inode.as_raw()) }.then_some(inode)
    }

    /// Looks for the inode `number` in memory.
    pub fn find_inode(&self, number: u64) -> Result<Found<'_, T>> {
        // SAFETY: The superblock is alive, and the call returns null or a counted inode of it.
        let inode =
            unsafe { InodeRef::from_raw(self, bindings::iget_locked(self.as_raw(), number)) };
        let inode = inode.ok_or(ENOMEM)?;
        // SAFETY: The inode is alive.
        Ok(match unsafe { bindings::inode_is_new(inode.as_raw()) } {
            false => Found::Cached(inode),
            // INVARIANT: `iget_locked` has entered it in the table, marked as new.
            true => Found::Missing(NewInode {
                inode: ManuallyDrop::new(inode),
                hashed: true,
            }),
        })
    }
}

impl<'a, T: FileSystem> NewInode<'a, T> {
    /// An inode without a number, with the owner, mode and times of a new child of `dir`.
    ///
    /// With `bsd_groups` it always has the directory's group, and never inherits the set-gid bit.
    pub fn child_of(dir: &'a Inode<T>, owner: Owner<'_>, bsd_groups: bool) -> Result<Self> {
        // SAFETY: The superblock is alive, and the call returns null or a counted inode of it.
        let inode = unsafe { InodeRef::from_raw(dir.sb(), bindings::new_inode(dir.sb().as_raw())) };
        let inode = inode.ok_or(ENOMEM)?;
        let raw = inode.as_raw();
        // SAFETY: All three are alive, and the new inode is ours alone.
        unsafe {
            bindings::inode_init_owner(owner.idmap.as_raw(), raw, dir.as_raw(), owner.mode);
            if bsd_groups {
                (*raw).i_mode = owner.mode;
                bindings::i_gid_write(raw, dir.status().gid);
            }
            bindings::simple_inode_init_ts(raw);
        }
        // INVARIANT: It is not `hashed`.
        Ok(Self {
            inode: ManuallyDrop::new(inode),
            hashed: false,
        })
    }

    /// Sets the mode, the owner and the times.
    pub fn set_status(&mut self, status: &Status) {
        set!(self, i_mode, status.mode);
        set!(self, i_atime_sec, status.atime.seconds);
        set!(self, i_atime_nsec, status.atime.nanos);
        self.set_mtime(status.mtime);
        self.set_ctime(status.ctime);
        // SAFETY: The inode is ours alone.
        unsafe {
            bindings::i_uid_write(self.as_raw(), status.uid);
            bindings::i_gid_write(self.as_raw(), status.gid);
        }
    }

    /// Keeps a symlink's target in memory, where path walks need no lock for it.
    pub fn set_link(&mut self, target: &[u8]) -> Result {
        let mut link = KVec::with_capacity(target.len() + 1, GFP_KERNEL)?;
        link.extend_from_slice(target, GFP_KERNEL)?;
        link.push(0, GFP_KERNEL)?;
        // SAFETY: The inode is ours alone.
        unsafe { (*self.slot()).link = link };
        Ok(())
    }

    /// Gives a created inode its number and generation.
    pub fn set_identity(&mut self, number: u64, generation: u32) {
        if !self.hashed {
            set!(self, i_ino, number);
            set!(self, i_generation, generation);
        }
    }

    /// Enters a created inode in the VFS's table. It fails if an inode in use has the same number.
    ///
    /// This waits for the number's last owner to leave memory, so the caller is in no transaction.
    pub fn claim_number(&mut self) -> Result {
        if self.hashed {
            return Err(EINVAL);
        }
        // SAFETY: The inode is ours alone and is not in the table.
        let inserted = to_result(unsafe { bindings::insert_inode_locked(self.as_raw()) });
        // INVARIANT: On success it is in the table, marked as new.
        self.hashed = inserted.is_ok();
        inserted
    }

    /// Installs the operations that go with the mode. `device` is a major and a minor number.
    fn install(&mut self, generation: u32, device: (u32, u32)) {
        let (inode, mode) = (self.as_raw(), self.status().mode);
        // SAFETY: The inode is ours alone, and the tables are static.
        unsafe {
            (*inode).i_generation = generation;
            (*inode).i_op = &attr::Table::<T>::SPECIAL;
            match u32::from(mode) & bindings::S_IFMT {
                bindings::S_IFREG => {
                    (*inode).i_op = &attr::Table::<T>::REGULAR;
                    (*inode).__bindgen_anon_3.i_fop = &file::Table::<T>::OPERATIONS;
                    (*inode).i_data.a_ops = &iomap::Table::<T>::ADDRESS_SPACE;
                    // Folios may be of any size that holds a whole block.
                    let order = self.block_bits().saturating_sub(PAGE_SHIFT as u32);
                    bindings::mapping_set_folio_min_order(&raw mut (*inode).i_data, order);
                }
                bindings::S_IFDIR => {
                    (*inode).i_op = &namei::Table::<T>::OPERATIONS;
                    (*inode).__bindgen_anon_3.i_fop = &dir::Table::<T>::OPERATIONS;
                }
                bindings::S_IFLNK => {
                    (*inode).i_op = &attr::Table::<T>::SYMLINK;
                    let link = &mut (*self.slot()).link;
                    if let Some(len) = link.iter().position(|&byte| byte == 0) {
                        bindings::inode_set_cached_link(inode, link.as_mut_ptr(), len as c_int);
                    }
                }
                _ => bindings::init_special_inode(inode, mode, (device.0 << MINOR_BITS) | device.1),
            }
        }
    }

    /// Lets others have an inode that has its number. `device` is a major and a minor number.
    pub fn publish(mut self, generation: u32, device: (u32, u32)) -> Result<InodeRef<'a, T>> {
        if !self.hashed {
            return Err(EINVAL);
        }
        self.install(generation, device);
        let mut this = ManuallyDrop::new(self);
        // SAFETY: By the invariants the inode is marked as new. `this` is not used again.
        unsafe {
            bindings::unlock_new_inode(this.as_raw());
            Ok(ManuallyDrop::take(&mut this.inode))
        }
    }
}

/// Splits the kernel's number of a device into major and minor.
pub(in crate::sys) fn split_device(device: bindings::dev_t) -> (u32, u32) {
    (device >> MINOR_BITS, device & ((1 << MINOR_BITS) - 1))
}

impl<T: Types> Deref for NewInode<'_, T> {
    type Target = Inode<T>;

    fn deref(&self) -> &Inode<T> {
        &self.inode
    }
}

impl<T: Types> Drop for NewInode<'_, T> {
    fn drop(&mut self) {
        // SAFETY: The reference is ours. A bad inode is freed without a call to the filesystem.
        unsafe {
            let inode = ManuallyDrop::take(&mut self.inode);
            if self.hashed {
                bindings::iget_failed(inode.into_raw());
            } else {
                bindings::make_bad_inode(inode.as_raw());
            }
        }
    }
}
