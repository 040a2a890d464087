// SPDX-License-Identifier: GPL-2.0

//! A value that is read under RCU, and replaced whole.

use core::marker::PhantomData;

use kernel::sync::atomic::{Acquire, Atomic, Full};
use kernel::sync::rcu;

use super::bindings;
use super::prelude::*;

/// A value that is read under RCU, and replaced whole.
///
/// # Invariants
///
/// `current` is from [`KBox::into_raw`]. A box that it has held is freed only after a grace period,
/// or once `self` is borrowed no more.
pub struct Rcu<T> {
    current: Atomic<*mut T>,
    _owned: PhantomData<KBox<T>>,
}

// SAFETY: It owns a `T`.
unsafe impl<T: Send> Send for Rcu<T> {}

// SAFETY: Any task may get a `&T` through it, or drop the `T` that another has put in.
unsafe impl<T: Send + Sync> Sync for Rcu<T> {}

impl<T> Rcu<T> {
    /// Publishes `value`.
    pub fn new(value: KBox<T>) -> Self {
        // INVARIANT: The pointer is from a box.
        Self {
            current: Atomic::new(KBox::into_raw(value)),
            _owned: PhantomData,
        }
    }

    /// Lends out the value, in a read-side critical section: `look` must not sleep.
    #[inline]
    pub fn read<R>(&self, look: impl FnOnce(&T) -> R) -> R {
        let _section = rcu::read_lock();
        // SAFETY: By the invariants the box outlives the critical section.
        look(unsafe { &*self.current.load(Acquire) })
    }

    /// The value, while there is no reader.
    pub fn get_mut(&mut self) -> &mut T {
        // SAFETY: By the invariants it is a live box, and `self` is borrowed exclusively.
        unsafe { &mut **self.current.get_mut() }
    }

    /// Publishes `value`, and frees the old one once its readers are done.
    pub fn replace(&self, value: KBox<T>) {
        // INVARIANT: The new pointer is from a box, and the old one is freed after a grace period.
        let old = self.current.xchg(KBox::into_raw(value), Full);
        // SAFETY: The exchange made the box ours, and nobody reads it after the grace period.
        unsafe {
            bindings::synchronize_rcu_expedited();
            drop(KBox::from_raw(old));
        }
    }
}

impl<T> Drop for Rcu<T> {
    fn drop(&mut self) {
        // SAFETY: By the invariants it is from a box, which nobody borrows now.
        drop(unsafe { KBox::from_raw(*self.current.get_mut()) });
    }
}
