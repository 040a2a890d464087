// SPDX-License-Identifier: GPL-2.0

//! POSIX access control lists.

use core::marker::PhantomData;
use core::ptr::{null_mut, NonNull};

use kernel::error::to_result;

use super::inode::{Inode, NewInode};
use super::prelude::*;
use super::{bindings, to_errno, FileSystem, Types};

/// What a list is for.
#[derive(Clone, Copy)]
pub enum Kind {
    /// It says who may use the inode.
    Access,
    /// The directory's new children start with it.
    Default,
}

impl Kind {
    fn from_raw(kind: c_int) -> Result<Self> {
        match kind as u32 {
            bindings::ACL_TYPE_ACCESS => Ok(Self::Access),
            bindings::ACL_TYPE_DEFAULT => Ok(Self::Default),
            _ => Err(EINVAL),
        }
    }
}

/// One entry of a list.
#[derive(Clone, Copy)]
pub struct Entry {
    /// Whom it is for: `ACL_USER_OBJ` and so on.
    pub tag: u16,
    /// The read, write and execute bits.
    pub perm: u16,
    /// The user or group, if the tag has one.
    pub id: u32,
}

/// A counted reference to a list, which never changes.
///
/// # Invariants
///
/// It owns one count on the list, all of whose entries are initialised.
pub struct Acl(NonNull<bindings::posix_acl>);

impl Acl {
    /// A list of `entries`, or none if there are none.
    pub fn new(mut entries: impl Iterator<Item = Entry> + Clone) -> Result<Option<Self>> {
        let count = entries.clone().count();
        if count == 0 {
            return Ok(None);
        }
        // SAFETY: It has no requirements.
        let raw = unsafe { bindings::posix_acl_alloc(count.try_into()?, bindings::GFP_NOFS) };
        let raw = NonNull::new(raw).ok_or(ENOMEM)?;
        // INVARIANT: A new list has one count. It is handed out only once every entry is written.
        let acl = Self(raw);
        for index in 0..count {
            // A clone of an iterator need not be as long as the original.
            let Entry { tag, perm, id } = entries.next().ok_or(EINVAL)?;
            let mut entry = bindings::posix_acl_entry {
                e_tag: tag as i16,
                e_perm: perm,
                ..Default::default()
            };
            entry.__bindgen_anon_1.e_uid = bindings::kuid_t { val: id };
            // SAFETY: The list is ours alone, and has room for `count` entries.
            unsafe { acl.first().add(index).write(entry) };
        }
        Ok(Some(acl))
    }

    fn first(&self) -> *mut bindings::posix_acl_entry {
        // SAFETY: By the invariants the list is alive.
        unsafe { (&raw mut (*self.0.as_ptr()).a_entries).cast() }
    }

    /// The entries, in order.
    pub fn entries(&self) -> impl Iterator<Item = Entry> + '_ {
        // SAFETY: By the invariants the list is alive.
        let count = unsafe { bindings::posix_acl_count(self.0.as_ptr()) };
        (0..count as usize).map(|index| {
            // SAFETY: The list has this entry. Its id is set if its tag has one, and is the same
            // number whether a user's or a group's.
            unsafe {
                let entry = self.first().add(index);
                let (tag, perm) = ((*entry).e_tag as u16, (*entry).e_perm);
                let id = match tag.into() {
                    bindings::ACL_USER | bindings::ACL_GROUP => (*entry).__bindgen_anon_1.e_uid.val,
                    _ => u32::MAX,
                };
                Entry { tag, perm, id }
            }
        })
    }

    fn into_raw(self) -> *mut bindings::posix_acl {
        core::mem::ManuallyDrop::new(self).0.as_ptr()
    }
}

impl Drop for Acl {
    fn drop(&mut self) {
        // SAFETY: By the invariants the count is ours.
        unsafe { bindings::posix_acl_release(self.0.as_ptr()) }
    }
}

impl<T: Types> NewInode<'_, T> {
    /// Cuts the mode down by the default list of `dir`, or else by the umask, and returns the lists
    /// that the inode starts with. The caller is in no transaction.
    pub fn inherit_acls(&mut self, dir: &Inode<T>) -> Result<[(Kind, Option<Acl>); 2]> {
        let (mut default, mut access) = (null_mut(), null_mut());
        // SAFETY: The inode is ours alone and `dir` is alive. We get a count on each list.
        to_result(unsafe {
            let mode = &raw mut (*self.as_raw()).i_mode;
            bindings::posix_acl_create(dir.as_raw(), mode, &mut default, &mut access)
        })?;
        // INVARIANT: The call has made whole lists, and given us their counts.
        let own = |raw| NonNull::new(raw).map(Acl);
        Ok([(Kind::Default, own(default)), (Kind::Access, own(access))])
    }

    /// Spares the VFS from asking for lists that the inode does not have.
    pub fn set_no_acls(&mut self) {
        // SAFETY: The inode is ours alone, and has no list cached.
        unsafe { bindings::cache_no_acl(self.as_raw()) }
    }
}

/// How lists are stored.
pub trait AclOps: Types {
    /// Reads a list.
    fn acl(inode: &Inode<Self>, kind: Kind) -> Result<Option<Acl>>;

    /// Stores or removes a list, and gives the inode the `mode` that goes with it.
    fn set_acl(inode: &Inode<Self>, kind: Kind, acl: Option<&Acl>, mode: u16) -> Result;
}

/// The callbacks, each of which the VFS gives a live inode or a positive dentry of `T`.
pub(super) struct Table<T>(PhantomData<T>);

#[expect(
    clippy::missing_safety_doc,
    reason = "only the kernel calls the callbacks"
)]
impl<T: FileSystem> Table<T> {
    pub(super) unsafe extern "C" fn get(
        inode: *mut bindings::inode,
        kind: c_int,
        under_rcu: bool,
    ) -> *mut bindings::posix_acl {
        if under_rcu {
            return ECHILD.to_ptr();
        }
        // SAFETY: See `Table`.
        let inode = unsafe { Inode::from_raw(inode) };
        let acl = Kind::from_raw(kind).and_then(|kind| T::acl(inode, kind));
        acl.map_or_else(Error::to_ptr, |acl| acl.map_or(null_mut(), Acl::into_raw))
    }

    pub(super) unsafe extern "C" fn set(
        idmap: *mut bindings::mnt_idmap,
        dentry: *mut bindings::dentry,
        mut acl: *mut bindings::posix_acl,
        raw_kind: c_int,
    ) -> c_int {
        // SAFETY: See `Table`.
        let inode = unsafe { Inode::<T>::from_raw((*dentry).d_inode) };
        to_errno(Kind::from_raw(raw_kind).and_then(|kind| {
            let mut mode = inode.status().mode;
            match kind {
                Kind::Default if !inode.is_dir() => {
                    return acl.is_null().then_some(()).ok_or(EACCES)
                }
                // SAFETY: The VFS lends us the map and the list, which the call only forgets if the
                // mode can say it all.
                Kind::Access if !acl.is_null() => to_result(unsafe {
                    bindings::posix_acl_update_mode(idmap, inode.as_raw(), &mut mode, &mut acl)
                })?,
                _ => {}
            }
            // INVARIANT: The list is the VFS's, whose count is borrowed and never dropped.
            let lent = NonNull::new(acl).map(|acl| core::mem::ManuallyDrop::new(Acl(acl)));
            T::set_acl(inode, kind, lent.as_deref(), mode)?;
            // SAFETY: The inode is alive, and the cache takes a count of its own.
            unsafe { bindings::set_cached_acl(inode.as_raw(), raw_kind, acl) };
            Ok(())
        }))
    }
}
