// SPDX-License-Identifier: GPL-2.0

//! The kernel's atomics, under the names of `core`'s, which the host uses in their place.

pub use core::sync::atomic::Ordering;

use kernel::sync::atomic::{Acquire, Atomic, Full, Relaxed, Release};

/// A full barrier, whatever the ordering.
#[inline]
pub fn fence(_: Ordering) {
    crate::sys::smp_mb();
}

/// Calls `$method` with the kernel's ordering for `$order` as its last argument.
macro_rules! ordered {
    ($order:expr, $atomic:expr, $method:ident($($argument:expr),*)) => {
        match $order {
            Ordering::Relaxed => $atomic.$method($($argument,)* Relaxed),
            Ordering::Acquire => $atomic.$method($($argument,)* Acquire),
            Ordering::Release => $atomic.$method($($argument,)* Release),
            _ => $atomic.$method($($argument,)* Full),
        }
    };
}

macro_rules! atomics {
    ($($name:ident($value:ty))*) => {$(
        #[doc = concat!("An atomic `", stringify!($value), "`.")]
        #[derive(Debug)]
        pub struct $name(Atomic<$value>);

        #[expect(missing_docs, reason = "the methods are `core`'s")]
        impl $name {
            pub const fn new(value: $value) -> Self {
                Self(Atomic::new(value))
            }

            #[inline]
            pub fn load(&self, order: Ordering) -> $value {
                match order {
                    Ordering::Relaxed => self.0.load(Relaxed),
                    _ => self.0.load(Acquire),
                }
            }

            #[inline]
            pub fn store(&self, value: $value, order: Ordering) {
                match order {
                    Ordering::Relaxed => self.0.store(value, Relaxed),
                    _ => self.0.store(value, Release),
                }
            }

            #[inline]
            pub fn swap(&self, value: $value, order: Ordering) -> $value {
                ordered!(order, self.0, xchg(value))
            }

            /// A failure is always relaxed.
            #[inline]
            pub fn compare_exchange(
                &self,
                old: $value,
                new: $value,
                order: Ordering,
                _failure: Ordering,
            ) -> Result<$value, $value> {
                ordered!(order, self.0, cmpxchg(old, new))
            }

            #[inline]
            pub fn fetch_update(
                &self,
                order: Ordering,
                load: Ordering,
                mut change: impl FnMut($value) -> Option<$value>,
            ) -> Result<$value, $value> {
                loop {
                    let old = self.load(load);
                    let new = change(old).ok_or(old)?;
                    if self.compare_exchange(old, new, order, load).is_ok() {
                        return Ok(old);
                    }
                }
            }
        }

        impl Default for $name {
            fn default() -> Self {
                Self::new(Default::default())
            }
        }
    )*};
}

macro_rules! arithmetic {
    ($($name:ident($value:ty))*) => {$(
        #[expect(missing_docs, reason = "the methods are `core`'s")]
        impl $name {
            #[inline]
            pub fn fetch_add(&self, value: $value, order: Ordering) -> $value {
                ordered!(order, self.0, fetch_add(value))
            }

            #[inline]
            pub fn fetch_sub(&self, value: $value, order: Ordering) -> $value {
                self.fetch_add(value.wrapping_neg(), order)
            }

            pub fn fetch_max(&self, value: $value, order: Ordering) -> $value {
                let raised = |old| (old < value).then_some(value);
                (self.fetch_update(order, Ordering::Relaxed, raised)).unwrap_or_else(|old| old)
            }

            pub fn fetch_min(&self, value: $value, order: Ordering) -> $value {
                let lowered = |old| (old > value).then_some(value);
                (self.fetch_update(order, Ordering::Relaxed, lowered)).unwrap_or_else(|old| old)
            }
        }
    )*};
}

atomics!(AtomicBool(bool) AtomicU32(u32) AtomicU64(u64) AtomicI64(i64) AtomicUsize(usize));
arithmetic!(AtomicU32(u32) AtomicU64(u64) AtomicI64(i64) AtomicUsize(usize));
