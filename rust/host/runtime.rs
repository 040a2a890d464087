// SPDX-License-Identifier: GPL-2.0

//! The host's stand-ins for the kernel services that shared code uses.

use std::ops::{Deref, DerefMut};
use std::sync::PoisonError;
pub use std::sync::{atomic, Arc, MutexGuard};

/// Continues a CRC-32C from `seed`, inverting neither input nor output, as the kernel's does.
#[inline]
pub fn crc32c(seed: u32, bytes: &[u8]) -> u32 {
    !crc32c::crc32c_append(!seed, bytes)
}

/// Sorts `items`, in place and not stably.
pub fn sort_by<T>(items: &mut [T], compare: impl Fn(&T, &T) -> std::cmp::Ordering) {
    items.sort_unstable_by(compare);
}

/// Memory ran out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AllocError;

/// A vector whose growth can fail.
#[derive(Debug)]
pub struct Vec<T>(std::vec::Vec<T>);

impl<T> Vec<T> {
    /// An empty vector, which holds no memory.
    pub const fn new() -> Self {
        Self(std::vec::Vec::new())
    }

    /// Makes room for `additional` more items.
    pub fn reserve(&mut self, additional: usize) -> Result<(), AllocError> {
        self.0.try_reserve(additional).map_err(|_| AllocError)
    }

    /// Appends `item`.
    pub fn push(&mut self, item: T) -> Result<(), AllocError> {
        self.insert(self.0.len(), item)
    }

    /// Inserts `item` at `index`, or at the end if that is sooner.
    pub fn insert(&mut self, index: usize, item: T) -> Result<(), AllocError> {
        self.reserve(1)?;
        self.0.insert(index.min(self.0.len()), item);
        Ok(())
    }

    /// Removes the item at `index`.
    pub fn remove(&mut self, index: usize) -> Option<T> {
        (index < self.0.len()).then(|| self.0.remove(index))
    }

    /// Removes the last item.
    pub fn pop(&mut self) -> Option<T> {
        self.0.pop()
    }

    /// Keeps the first `len` items.
    pub fn truncate(&mut self, len: usize) {
        self.0.truncate(len);
    }

    /// Gives back the room for more items.
    pub fn shrink_to_fit(&mut self) {
        self.0.shrink_to_fit();
    }

    /// Keeps the items that `keep` accepts.
    pub fn retain(&mut self, keep: impl FnMut(&mut T) -> bool) {
        self.0.retain_mut(keep);
    }
}

impl<T: Clone> Vec<T> {
    /// A vector of `len` copies of `item`.
    pub fn filled(item: T, len: usize) -> Result<Self, AllocError> {
        let mut vec = Self::new();
        vec.reserve(len)?;
        vec.0.resize(len, item);
        Ok(vec)
    }

    /// Appends copies of `items`.
    pub fn extend_from_slice(&mut self, items: &[T]) -> Result<(), AllocError> {
        self.reserve(items.len())?;
        self.0.extend_from_slice(items);
        Ok(())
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
    Ok(Arc::new(value))
}

/// A value on the heap.
pub type Boxed<T> = Box<T>;

/// Puts `value` on the heap.
pub fn boxed<T>(value: T) -> Result<Boxed<T>, AllocError> {
    Ok(Box::new(value))
}

/// Takes `value` off the heap.
#[expect(clippy::boxed_local, reason = "it stands in for the kernel's")]
pub fn unboxed<T>(value: Boxed<T>) -> T {
    *value
}

/// A value that is read without a lock in the kernel, and replaced whole.
pub struct Rcu<T>(std::sync::RwLock<Box<T>>);

impl<T> Rcu<T> {
    /// Publishes `value`.
    pub fn new(value: Box<T>) -> Self {
        Self(std::sync::RwLock::new(value))
    }

    /// Lends out the value. `look` must not sleep.
    pub fn read<R>(&self, look: impl FnOnce(&T) -> R) -> R {
        look(&self.0.read().unwrap_or_else(PoisonError::into_inner))
    }

    /// The value, while there is no reader.
    pub fn get_mut(&mut self) -> &mut T {
        self.0.get_mut().unwrap_or_else(PoisonError::into_inner)
    }

    /// Publishes `value`, and frees the old one once its readers are done.
    pub fn replace(&self, value: Box<T>) {
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = value;
    }
}

/// A cell that is filled at most once, and read without a lock.
pub struct Once<T>(std::sync::OnceLock<T>);

impl<T> Once<T> {
    /// The value, if there is one.
    #[inline]
    pub fn get(&self) -> Option<&T> {
        self.0.get()
    }

    /// Fills the cell, unless it is full.
    pub fn set(&self, value: T) {
        let _ = self.0.set(value);
    }
}

impl<T> Default for Once<T> {
    fn default() -> Self {
        Self(std::sync::OnceLock::new())
    }
}

/// A sleeping lock. [`mutex!`] makes one.
pub struct Mutex<T>(std::sync::Mutex<T>);

impl<T> Mutex<T> {
    #[doc(hidden)]
    pub fn new(value: T) -> Result<Self, AllocError> {
        Ok(Self(std::sync::Mutex::new(value)))
    }

    /// Waits for the lock.
    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Takes the lock if it is free.
    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        self.0.try_lock().ok()
    }
}

/// Makes a [`Mutex`]. It is a macro so that each use is a class of its own to the kernel's lockdep.
macro_rules! mutex {
    ($value:expr) => {
        $crate::runtime::Mutex::new($value)
    };
}
pub(crate) use mutex;
