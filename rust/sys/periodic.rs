// SPDX-License-Identifier: GPL-2.0

//! Work that repeats on time, whatever the rest of a volume's background work is waiting for.

use core::cell::UnsafeCell;

use kernel::time::msecs_to_jiffies;
use kernel::types::Opaque;

use super::bindings;
use super::prelude::*;

/// What a [`Periodic`] does.
pub trait Tick: Send + 'static {
    /// Does the work once, in a task of its own, and returns the seconds until the next time.
    fn tick(&mut self) -> Option<u16>;
}

#[pin_data]
#[repr(C)]
struct Item<T> {
    #[pin]
    work: Opaque<bindings::delayed_work>,
    value: UnsafeCell<T>,
}

/// Ticks a value from now on. Dropping it waits for a tick in progress, and then drops the value.
///
/// # Invariants
///
/// The work is initialised, and only it uses the value.
pub struct Periodic<T: Tick>(Pin<KBox<Item<T>>>);

// SAFETY: Any task may disable the work, and the value is `Send`.
unsafe impl<T: Tick> Send for Periodic<T> {}

#[expect(
    clippy::missing_safety_doc,
    reason = "only the kernel calls the callback"
)]
impl<T: Tick> Periodic<T> {
    /// The first tick is at once.
    pub fn start(value: T) -> Result<Self> {
        // SAFETY: `work` is where the item will stay.
        let work = Opaque::ffi_init(|work| unsafe {
            bindings::delayed_work_init(work, Some(Self::run));
        });
        let value = UnsafeCell::new(value);
        let item = KBox::pin_init(pin_init!(Item { work <- work, value }), GFP_KERNEL)?;
        // SAFETY: The work is initialised, and `drop` disables it.
        unsafe { bindings::queue_long_work(item.work.get(), 0) };
        // INVARIANT: Nothing else has the item.
        Ok(Self(item))
    }

    unsafe extern "C" fn run(work: *mut bindings::work_struct) {
        // SAFETY: The work is the start of a live item, and never runs twice at once.
        unsafe {
            let item = &*work.cast::<Item<T>>();
            if let Some(seconds) = (*item.value.get()).tick() {
                let jiffies = msecs_to_jiffies(u32::from(seconds) * 1000);
                bindings::queue_long_work(item.work.get(), jiffies);
            }
        }
    }
}

impl<T: Tick> Drop for Periodic<T> {
    fn drop(&mut self) {
        // SAFETY: By the invariants the work is initialised.
        unsafe { bindings::disable_delayed_work_sync(self.0.work.get()) };
    }
}
