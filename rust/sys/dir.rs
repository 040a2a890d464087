// SPDX-License-Identifier: GPL-2.0

//! Open directories.
//!
//! Lock order: the VFS's `i_rwsem`, the open directory's mutex, the filesystem's own locks.

use core::marker::PhantomData;

use kernel::sync::{new_mutex, Mutex};

use super::file::{self, File};
use super::prelude::*;
use super::{bindings, task, to_errno, FileSystem, Types};

/// Takes entries for `getdents`.
///
/// # Invariants
///
/// The context is lent to it for as long as it lives.
pub struct Emitter(*mut bindings::dir_context);

impl Emitter {
    /// Where the listing is.
    pub fn position(&self) -> u64 {
        // SAFETY: By the invariants the context is ours.
        unsafe { (*self.0).pos as u64 }
    }

    /// Moves the listing.
    pub fn set_position(&mut self, position: u64) {
        // SAFETY: By the invariants the context is ours.
        unsafe { (*self.0).pos = position as i64 };
    }

    /// Offers the entry at the current position, and says whether there was room for it.
    ///
    /// `mode` is the type's bits, or 0. This may fault on user memory, so no lock may be held.
    pub fn emit(&mut self, name: &[u8], inode: u64, mode: u16) -> bool {
        if name.len() > bindings::NAME_MAX as usize || task::check_may_fault().is_err() {
            return false;
        }
        let (text, len, kind) = (name.as_ptr(), name.len() as c_int, c_uint::from(mode >> 12));
        // SAFETY: By the invariants the context is ours, and its actor takes any name of that
        // length.
        unsafe {
            let (actor, position) = ((*self.0).actor, (*self.0).pos);
            actor.is_some_and(|actor| actor(self.0, text, len, position, inode, kind))
        }
    }
}

/// How directories are listed.
pub trait DirOps: Types {
    /// What an open directory keeps between calls. A seek resets it.
    type Listing: Default + Send + Unpin;

    /// Offers entries to `out` from its position on, until it is full or there are no more.
    fn readdir(dir: &File<Self>, listing: &mut Self::Listing, out: &mut Emitter) -> Result;

    /// The position after the last entry, which is also the greatest that can be sought.
    fn end(dir: &File<Self>) -> u64;
}

/// The callbacks, each of which the VFS gives an open directory of `T`. Its private pointer is a
/// boxed, locked `T::Listing`.
pub(super) struct Table<T>(PhantomData<T>);

#[expect(
    clippy::missing_safety_doc,
    reason = "only the kernel calls the callbacks"
)]
impl<T: FileSystem> Table<T> {
    pub(super) const OPERATIONS: bindings::file_operations = bindings::file_operations {
        open: Some(Self::open),
        release: Some(Self::release),
        llseek: Some(Self::llseek),
        read: Some(bindings::generic_read_dir),
        iterate_shared: Some(Self::iterate),
        ..file::Table::<T>::COMMON
    };

    unsafe extern "C" fn open(_inode: *mut bindings::inode, file: *mut bindings::file) -> c_int {
        let listing = KBox::pin_init(new_mutex!(T::Listing::default()), GFP_KERNEL);
        // SAFETY: The file is ours alone. The lock stays in its box until `release`.
        to_errno(listing.map(|listing| unsafe {
            (*file).private_data = KBox::into_raw(Pin::into_inner_unchecked(listing)).cast();
        }))
    }

    unsafe extern "C" fn release(_inode: *mut bindings::inode, file: *mut bindings::file) -> c_int {
        // SAFETY: See `Table`.
        T::forget(unsafe { File::from_raw(file) });
        // SAFETY: See `Table`. This is the last call on the file.
        drop(unsafe { KBox::<Mutex<T::Listing>>::from_raw((*file).private_data.cast()) });
        0
    }

    unsafe extern "C" fn llseek(file: *mut bindings::file, offset: i64, whence: c_int) -> i64 {
        // SAFETY: See `Table`.
        unsafe {
            if (offset, whence as u32) != (0, bindings::SEEK_CUR) {
                let listing = &*(*file).private_data.cast::<Mutex<T::Listing>>();
                *listing.lock() = T::Listing::default();
            }
            let end = T::end(File::from_raw(file)) as i64;
            bindings::generic_file_llseek_size(file, offset, whence, end, end)
        }
    }

    unsafe extern "C" fn iterate(
        file: *mut bindings::file,
        context: *mut bindings::dir_context,
    ) -> c_int {
        // SAFETY: See `Table`.
        let (dir, listing) = unsafe {
            let listing = &*(*file).private_data.cast::<Mutex<T::Listing>>();
            (File::from_raw(file), listing)
        };
        // INVARIANT: The filesystem only borrows the emitter, for this call.
        to_errno(T::readdir(dir, &mut listing.lock(), &mut Emitter(context)))
    }
}
