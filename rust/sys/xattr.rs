// SPDX-License-Identifier: GPL-2.0

//! Extended attributes, and the labels that security modules give new inodes.

use core::marker::PhantomData;
use core::ops::Range;
use core::ptr::{null, slice_from_raw_parts, slice_from_raw_parts_mut};

use kernel::error::to_result;

use super::inode::{Inode, NewInode, Owner};
use super::prelude::*;
use super::{bindings, to_errno, FileSystem, Types};

/// The start of an attribute's name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Prefix {
    /// `user.`
    User,
    /// `trusted.`
    Trusted,
    /// `security.`
    Security,
    /// `gnu.`
    Hurd,
    /// The access list, whose name is all prefix. It is only listed here.
    AccessAcl,
    /// The default list, likewise.
    DefaultAcl,
}

impl Prefix {
    const WITH_HANDLER: [Self; 4] = [Self::User, Self::Trusted, Self::Security, Self::Hurd];

    const fn text(self) -> &'static CStr {
        match self {
            Self::User => c"user.",
            Self::Trusted => c"trusted.",
            Self::Security => c"security.",
            Self::Hurd => c"gnu.",
            Self::AccessAcl => c"system.posix_acl_access",
            Self::DefaultAcl => c"system.posix_acl_default",
        }
    }
}

/// The name of an attribute.
#[derive(Clone, Copy)]
pub struct Name<'a> {
    /// What stands for its prefix.
    pub prefix: Prefix,
    /// The rest.
    pub suffix: &'a [u8],
}

/// What a change expects to find.
#[derive(Clone, Copy)]
pub enum Expect {
    /// The attribute may or may not exist.
    Any,
    /// It does not: `XATTR_CREATE`.
    Absent,
    /// It does: `XATTR_REPLACE`.
    Present,
}

/// Takes names for `listxattr`.
pub struct Names<'a> {
    buffer: &'a mut [u8],
    len: usize,
}

impl Names<'_> {
    /// Counts `name`, and copies it if it fits. This neither sleeps nor takes a lock.
    pub fn push(&mut self, name: Name<'_>) {
        for part in [name.prefix.text().to_bytes(), name.suffix, &[0]] {
            if let Some(room) = self.buffer.get_mut(self.len..self.len + part.len()) {
                room.copy_from_slice(part);
            }
            self.len += part.len();
        }
    }
}

/// How attributes are stored. The VFS has checked permissions, and holds `i_rwsem` for a change.
pub trait XattrOps: Types {
    /// Returns the size of a value, and copies it to `buffer` if it fits there.
    fn xattr(inode: &Inode<Self>, name: Name<'_>, buffer: &mut [u8]) -> Result<usize>;

    /// Sets an attribute, or removes it if there is no `value`.
    fn set_xattr(
        inode: &Inode<Self>,
        name: Name<'_>,
        value: Option<&[u8]>,
        expect: Expect,
    ) -> Result;

    /// Gives `out` the names that the caller may know of.
    fn list_xattrs(inode: &Inode<Self>, out: &mut Names<'_>) -> Result;

    /// Where the attributes start, if there are any.
    fn locate_xattrs(inode: &Inode<Self>) -> Result<Option<Location>>;
}

/// The bytes of the device that hold attributes.
pub enum Location {
    /// The end of the inode's record.
    Inode(Range<u64>),
    /// A block.
    Block(Range<u64>),
}

/// Answers a FIEMAP that asks for the attributes instead of the data.
///
/// # Safety
///
/// `out` is that call's.
pub(super) unsafe fn fiemap<T: FileSystem>(
    inode: &Inode<T>,
    out: *mut bindings::fiemap_extent_info,
    start: u64,
    mut len: u64,
) -> Result {
    let known = bindings::FIEMAP_FLAG_XATTR;
    // SAFETY: By the caller's promise.
    to_result(unsafe { bindings::fiemap_prep(inode.as_raw(), out, start, &mut len, known) })?;
    let (bytes, flags) = match T::locate_xattrs(inode)? {
        Some(Location::Inode(bytes)) => (bytes, bindings::FIEMAP_EXTENT_DATA_INLINE),
        Some(Location::Block(bytes)) => (bytes, 0),
        None => return Ok(()),
    };
    let (size, flags) = (
        bytes.end - bytes.start,
        flags | bindings::FIEMAP_EXTENT_LAST,
    );
    if start >= size {
        return Ok(());
    }
    // SAFETY: By the caller's promise.
    to_result(unsafe { bindings::fiemap_fill_next_extent(out, 0, bytes.start, size, flags) })
}

type Keep<'a> = &'a mut dyn FnMut(Name<'_>, &[u8]) -> Result;

impl<T: Types> NewInode<'_, T> {
    /// Gives `keep` each attribute that the security modules want on this child of `dir`.
    ///
    /// The inode has its identity, which EVM signs.
    pub fn label(&mut self, dir: &Inode<T>, owner: Owner<'_>, mut keep: Keep<'_>) -> Result {
        /// # Safety
        ///
        /// `label` is an array that ends without a name, and `keep` is the closure.
        unsafe extern "C" fn each(
            _inode: *mut bindings::inode,
            mut label: *const bindings::xattr,
            keep: *mut c_void,
        ) -> c_int {
            // SAFETY: `keep` is the closure, and the array ends with an entry that has no name.
            unsafe {
                while !(*label).name.is_null() {
                    let name = Name {
                        prefix: Prefix::Security,
                        suffix: CStr::from_char_ptr((*label).name).to_bytes(),
                    };
                    let value = bytes((*label).value, (*label).value_len).unwrap_or_default();
                    if let Err(error) = (*keep.cast::<Keep<'_>>())(name, value) {
                        return error.to_errno();
                    }
                    label = label.add(1);
                }
            }
            0
        }
        let name = owner.name.map_or(null(), core::ptr::from_ref);
        let (inode, keep) = (self.as_raw(), (&raw mut keep).cast());
        // SAFETY: All are alive for the call, and the name may be null.
        to_result(unsafe {
            bindings::security_inode_init_security(inode, dir.as_raw(), name, Some(each), keep)
        })
    }
}

/// # Safety
///
/// `start` is null, or `len` bytes there can be read for `'a`.
unsafe fn bytes<'a>(start: *const c_void, len: usize) -> Option<&'a [u8]> {
    // SAFETY: The caller says so.
    unsafe { slice_from_raw_parts(start.cast::<u8>(), len).as_ref() }
}

/// Runs `fill` on a caller's buffer. One without room asks only for the size.
///
/// # Safety
///
/// `start` is null, or `len` bytes there are ours to write.
unsafe fn answer(
    start: *mut u8,
    len: usize,
    fill: impl FnOnce(&mut [u8]) -> Result<usize>,
) -> isize {
    // SAFETY: The caller says so.
    let buffer = unsafe { slice_from_raw_parts_mut(start, len).as_mut() }.unwrap_or_default();
    match fill(buffer) {
        Ok(size) if size > buffer.len() && !buffer.is_empty() => ERANGE.to_errno() as isize,
        Ok(size) => isize::try_from(size).unwrap_or(E2BIG.to_errno() as isize),
        Err(error) => error.to_errno() as isize,
    }
}

/// The callbacks. The VFS gives each a live inode or a positive dentry of `T`, and lends it the rest.
pub(super) struct Table<T>(PhantomData<T>);

#[expect(
    clippy::missing_safety_doc,
    reason = "only the kernel calls the callbacks"
)]
impl<T: FileSystem> Table<T> {
    pub(super) const HANDLERS: &'static [*const bindings::xattr_handler] = &[
        &const { Self::handler(0) },
        &const { Self::handler(1) },
        &const { Self::handler(2) },
        &const { Self::handler(3) },
        null(),
    ];

    const fn handler(index: usize) -> bindings::xattr_handler {
        bindings::xattr_handler {
            name: null(),
            prefix: kernel::str::as_char_ptr_in_const_context(Prefix::WITH_HANDLER[index].text()),
            flags: index as c_int,
            list: None,
            get: Some(Self::get),
            set: Some(Self::set),
        }
    }

    /// # Safety
    ///
    /// `handler` is one of `HANDLERS`, and `suffix` is a C string for `'a`.
    unsafe fn name<'a>(handler: *const bindings::xattr_handler, suffix: *const c_char) -> Name<'a> {
        // SAFETY: The caller says so, and a handler's flags are its index.
        unsafe {
            Name {
                prefix: *Prefix::WITH_HANDLER.get_unchecked((*handler).flags as usize),
                suffix: CStr::from_char_ptr(suffix).to_bytes(),
            }
        }
    }

    unsafe extern "C" fn get(
        handler: *const bindings::xattr_handler,
        _dentry: *mut bindings::dentry,
        inode: *mut bindings::inode,
        suffix: *const c_char,
        buffer: *mut c_void,
        len: usize,
    ) -> c_int {
        // SAFETY: See `Table`.
        unsafe {
            let (inode, name) = (Inode::from_raw(inode), Self::name(handler, suffix));
            if !buffer.is_null() {
                // Callers in the kernel may pass memory that was never initialised.
                buffer.cast::<u8>().write_bytes(0, len);
            }
            let size = answer(buffer.cast(), len, |buffer| T::xattr(inode, name, buffer));
            c_int::try_from(size).unwrap_or(E2BIG.to_errno())
        }
    }

    unsafe extern "C" fn set(
        handler: *const bindings::xattr_handler,
        _idmap: *mut bindings::mnt_idmap,
        _dentry: *mut bindings::dentry,
        inode: *mut bindings::inode,
        suffix: *const c_char,
        value: *const c_void,
        len: usize,
        flags: c_int,
    ) -> c_int {
        // SAFETY: See `Table`.
        let (inode, name, value) = unsafe {
            (
                Inode::from_raw(inode),
                Self::name(handler, suffix),
                bytes(value, len),
            )
        };
        let expect = match flags as u32 & (bindings::XATTR_CREATE | bindings::XATTR_REPLACE) {
            0 => Expect::Any,
            bindings::XATTR_CREATE => Expect::Absent,
            bindings::XATTR_REPLACE => Expect::Present,
            // One of the two must fail.
            _ => return to_errno(T::xattr(inode, name, &mut []).and(Err(EEXIST))),
        };
        to_errno(T::set_xattr(inode, name, value, expect))
    }

    pub(super) unsafe extern "C" fn list(
        dentry: *mut bindings::dentry,
        buffer: *mut c_char,
        len: usize,
    ) -> isize {
        // SAFETY: See `Table`.
        unsafe {
            let inode = Inode::from_raw((*dentry).d_inode);
            answer(buffer, len, |buffer| {
                let mut names = Names { buffer, len: 0 };
                T::list_xattrs(inode, &mut names).map(|()| names.len)
            })
        }
    }
}
