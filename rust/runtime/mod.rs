// SPDX-License-Identifier: GPL-2.0

//! The kernel services that code shared with the host uses; `host/runtime.rs` is its twin.
//!
//! That code runs under locks that reclaim may need, so no allocation here enters a filesystem.

pub mod atomic;

use core::ops::{Deref, DerefMut};

pub use kernel::alloc::AllocError;
use kernel::prelude::*;
pub use kernel::sync::{Arc, MutexGuard};

pub use crate::sys::rcu::Rcu;
use crate::sys::task::allocating;
pub use crate::sys::{crc32c, sort_by};

/// A vector whose growth can fail.
#[derive(Debug)]
pub struct Vec<T>(KVVec<T>);

impl<T> Vec<T> {
    /// An empty vector, which holds no memory.
    pub const fn new() -> Self {
        Self(KVVec::new())
    }

    /// Makes room for `additional` more items.
    pub fn reserve(&mut self, additional: usize) -> Result<(), AllocError> {
        if self.0.capacity() - self.0.len() >= additional {
            return Ok(());
        }
        let len = self.0.len().saturating_add(additional);
        allocating(len.saturating_mul(size_of::<T>()), |flags| {
            self.0.reserve(additional, flags)
        })
    }

    /// Appends `item`.
    pub fn push(&mut self, item: T) -> Result<(), AllocError> {
        self.reserve(1)?;
        self.0.push_within_capacity(item).map_err(|_| AllocError)
    }

    /// Inserts `item` at `index`, or at the end if that is sooner.
    pub fn insert(&mut self, index: usize, item: T) -> Result<(), AllocError> {
        self.reserve(1)?;
        let inserted = self.0.insert_within_capacity(index.min(self.0.len()), item);
        inserted.map_err(|_| AllocError)
    }

    /// Removes the item at `index`.
    pub fn remove(&mut self, index: usize) -> Option<T> {
        self.0.remove(index).ok()
    }

    /// Removes the last item.
    pub fn pop(&mut self) -> Option<T> {
        self.0.pop()
    }

    /// Keeps the first `len` items.
    pub fn truncate(&mut self, len: usize) {
        self.0.truncate(len);
    }

    /// Gives back the room for more items, if there is memory for a smaller copy.
    pub fn shrink_to_fit(&mut self) {
        let bytes = size_of_val::<[T]>(&self.0);
        let _ = allocating(bytes, |flags| self.0.shrink_to(0, flags));
    }

    /// Keeps the items that `keep` accepts.
    pub fn retain(&mut self, keep: impl FnMut(&mut T) -> bool) {
        self.0.retain(keep);
    }
}

impl<T: Clone> Vec<T> {
    /// A vector of `len` copies of `item`.
    pub fn filled(item: T, len: usize) -> Result<Self, AllocError> {
        allocating(len.saturating_mul(size_of::<T>()), |flags| {
            KVVec::from_elem(item, len, flags).map(Self)
        })
    }

    /// Appends copies of `items`.
    pub fn extend_from_slice(&mut self, items: &[T]) -> Result<(), AllocError> {
        self.reserve(items.len())?;
        self.0.extend_from_slice(items, GFP_KERNEL)
    }
}

impl<T> Default for Vec<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Deref for Vec<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T> DerefMut for Vec<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

/// Puts `value` behind a reference count.
pub fn share<T>(value: T) -> Result<Arc<T>, AllocError> {
    allocating(size_of::<T>(), |flags| Arc::new(value, flags))
}

/// A value on the heap.
pub type Boxed<T> = KBox<T>;

/// Puts `value` on the heap.
pub fn boxed<T>(value: T) -> Result<Boxed<T>, AllocError> {
    allocating(size_of::<T>(), |flags| KBox::new(value, flags))
}

/// Takes `value` off the heap.
pub fn unboxed<T>(value: Boxed<T>) -> T {
    KBox::into_inner(value)
}

/// A cell that is filled at most once, and read without a lock.
pub struct Once<T>(kernel::sync::SetOnce<T>);

impl<T> Once<T> {
    /// The value, if there is one.
    #[inline]
    pub fn get(&self) -> Option<&T> {
        self.0.as_ref()
    }

    /// Fills the cell, unless it is full.
    pub fn set(&self, value: T) {
        self.0.populate(value);
    }
}

impl<T> Default for Once<T> {
    fn default() -> Self {
        Self(kernel::sync::SetOnce::new())
    }
}

/// A sleeping lock. [`mutex!`] makes one.
pub struct Mutex<T>(Pin<KBox<kernel::sync::Mutex<T>>>);

impl<T> Mutex<T> {
    #[doc(hidden)]
    pub fn new(init: impl PinInit<kernel::sync::Mutex<T>>) -> Result<Self, AllocError> {
        allocating(size_of::<T>(), |flags| KBox::pin_init(init, flags))
            .map(Self)
            .map_err(|_| AllocError)
    }

    /// Waits for the lock.
    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock()
    }

    /// Takes the lock if it is free.
    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        self.0.try_lock()
    }
}

/// Makes a [`Mutex`]. It is a macro so that each use is a class of its own to lockdep.
macro_rules! mutex {
    ($value:expr) => {
        $crate::runtime::Mutex::new(kernel::new_mutex!($value))
    };
}
pub(crate) use mutex;
