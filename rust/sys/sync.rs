// SPDX-License-Identifier: GPL-2.0

//! The kernel's reader-writer semaphore, which `kernel::sync` lacks.

use core::cell::UnsafeCell;
use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};

use kernel::types::Opaque;

use super::bindings;
use super::prelude::*;

/// A held semaphore. Dropping it releases the semaphore.
///
/// # Invariants
///
/// This task holds `semaphore`, for writing if `exclusive`, and the semaphore outlives `'a`.
#[must_use]
pub struct Held<'a> {
    semaphore: *mut bindings::rw_semaphore,
    exclusive: bool,
    _lifetime: PhantomData<&'a ()>,
}

/// How to take a semaphore.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// Beside other readers.
    Shared,
    /// Alone.
    Exclusive,
}

impl Held<'_> {
    /// # Safety
    ///
    /// The caller has just taken `semaphore` with `access`, and it outlives the result.
    unsafe fn new(semaphore: *mut bindings::rw_semaphore, access: Access) -> Self {
        // INVARIANT: The caller says so.
        Self {
            semaphore,
            exclusive: access == Access::Exclusive,
            _lifetime: PhantomData,
        }
    }

    /// Whether this is `semaphore`, held with at least `access`.
    pub(super) fn covers(&self, semaphore: *mut bindings::rw_semaphore, access: Access) -> bool {
        self.semaphore == semaphore && (self.exclusive || access == Access::Shared)
    }

    /// Waits for `semaphore`. A task that holds several of a kind gives each its own `level`.
    ///
    /// # Safety
    ///
    /// `semaphore` is initialised and outlives the result.
    pub(super) unsafe fn take(
        semaphore: *mut bindings::rw_semaphore,
        access: Access,
        level: u8,
    ) -> Self {
        // SAFETY: The caller vouches for the semaphore.
        unsafe {
            match access {
                Access::Shared => bindings::down_read(semaphore),
                Access::Exclusive => bindings::rwsem_write_nested(semaphore, level.into()),
            }
            Self::new(semaphore, access)
        }
    }

    /// Takes `semaphore` if that needs no waiting.
    ///
    /// # Safety
    ///
    /// As for [`Held::take`].
    pub(super) unsafe fn try_take(
        semaphore: *mut bindings::rw_semaphore,
        access: Access,
    ) -> Option<Self> {
        // SAFETY: The caller vouches for the semaphore.
        let taken = unsafe {
            match access {
                Access::Shared => bindings::down_read_trylock(semaphore),
                Access::Exclusive => bindings::down_write_trylock(semaphore),
            }
        };
        // SAFETY: It has just been taken, and the caller vouches for its life.
        (taken != 0).then(|| unsafe { Self::new(semaphore, access) })
    }
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        // SAFETY: By the invariants it is held, in this way.
        unsafe {
            match self.exclusive {
                true => bindings::up_write(self.semaphore),
                false => bindings::up_read(self.semaphore),
            }
        }
    }
}

/// A value that many may read or one may change.
///
/// # Invariants
///
/// `semaphore` is initialised, and `value` is reached only through a guard that holds it.
#[pin_data]
pub struct RwLock<T> {
    #[pin]
    semaphore: Opaque<bindings::rw_semaphore>,
    value: UnsafeCell<T>,
}

// SAFETY: The semaphore may be released anywhere once nobody holds it.
unsafe impl<T: Send> Send for RwLock<T> {}

// SAFETY: The semaphore lets in either many `&T` or one `&mut T`.
unsafe impl<T: Send + Sync> Sync for RwLock<T> {}

impl<T> RwLock<T> {
    /// Makes an open lock.
    pub fn new(value: T) -> impl PinInit<Self> {
        // INVARIANT: The semaphore is initialised here.
        pin_init!(Self {
            // SAFETY: `slot` is where the semaphore will stay.
            semaphore <- Opaque::ffi_init(|slot| unsafe { bindings::rwsem_init(slot) }),
            value: UnsafeCell::new(value),
        })
    }

    /// Waits until there is no writer.
    pub fn read(&self) -> ReadGuard<'_, T> {
        // SAFETY: The semaphore is initialised by the invariants, and lives as long as `self`.
        let held = unsafe { Held::take(self.semaphore.get(), Access::Shared, 0) };
        ReadGuard(&self.value, held)
    }

    /// Waits until there is nobody. A task that holds several gives each its own `level`.
    pub fn write(&self, level: u8) -> WriteGuard<'_, T> {
        // SAFETY: The semaphore is initialised by the invariants, and lives as long as `self`.
        let held = unsafe { Held::take(self.semaphore.get(), Access::Exclusive, level) };
        WriteGuard(&self.value, held)
    }
}

/// Shared access to the value in a [`RwLock`].
pub struct ReadGuard<'a, T>(&'a UnsafeCell<T>, #[allow(dead_code)] Held<'a>);

/// Sole access to the value in a [`RwLock`].
pub struct WriteGuard<'a, T>(&'a UnsafeCell<T>, #[allow(dead_code)] Held<'a>);

impl<T> Deref for ReadGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: By the invariants of `RwLock`, the shared hold keeps writers out.
        unsafe { &*self.0.get() }
    }
}

impl<T> Deref for WriteGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: By the invariants of `RwLock`, the exclusive hold keeps everybody else out.
        unsafe { &*self.0.get() }
    }
}

impl<T> DerefMut for WriteGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: By the invariants of `RwLock`, the exclusive hold keeps everybody else out.
        unsafe { &mut *self.0.get() }
    }
}
