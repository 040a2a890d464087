// SPDX-License-Identifier: GPL-2.0

//! A volume's delayed work item, which can be disabled, unlike the kernel crate's.

use kernel::sync::Arc;
use kernel::time::{msecs_to_jiffies, Delta};
use kernel::types::Opaque;

use super::prelude::*;
use super::superblock::SuperBlock;
use super::{bindings, FileSystem};

/// Asks for calls of [`SuperOps::run_delayed_work`](super::superblock::SuperOps::run_delayed_work).
///
/// # Invariants
///
/// `work` is initialised. It is enabled only while `superblock` is a [`SuperBlock`] of the type that
/// `new` was given, and what is attached to that holds a reference to this.
#[pin_data]
#[repr(C)]
pub struct DelayedWork {
    #[pin]
    work: Opaque<bindings::delayed_work>,
    superblock: *mut bindings::super_block,
}

// SAFETY: A work item may be queued by any task.
unsafe impl Send for DelayedWork {}

// SAFETY: A work item may be queued by many tasks at once.
unsafe impl Sync for DelayedWork {}

#[expect(
    clippy::missing_safety_doc,
    reason = "only the kernel calls the callbacks"
)]
impl DelayedWork {
    /// Requests are ignored until [`DelayedWork::enable`].
    pub(super) fn new<T: FileSystem>(superblock: *mut bindings::super_block) -> Result<Arc<Self>> {
        // SAFETY: `work` is where the item will stay.
        let work = Opaque::ffi_init(|work| unsafe {
            bindings::delayed_work_init(work, Some(Self::run::<T>));
            bindings::disable_delayed_work_sync(work);
        });
        // INVARIANT: The item is initialised, and disabled.
        Arc::pin_init(pin_init!(Self { work <- work, superblock }), GFP_KERNEL)
    }

    /// # Safety
    ///
    /// The invariants hold from now until [`DelayedWork::disable`].
    pub(super) unsafe fn enable(&self) {
        // SAFETY: By the invariants the item is initialised.
        unsafe { bindings::enable_delayed_work(self.work.get()) };
    }

    /// Waits for a call in progress, and ignores requests from now on.
    pub(super) fn disable(&self) {
        // SAFETY: By the invariants the item is initialised.
        unsafe { bindings::disable_delayed_work_sync(self.work.get()) };
    }

    /// Asks for a call in a second, unless one is due already. The caller may hold any lock.
    pub fn request(&self) {
        self.request_within(Delta::from_secs(1));
    }

    /// Like [`DelayedWork::request`], but sooner if `delay` is less than a second.
    pub fn request_within(&self, delay: Delta) {
        let jiffies = msecs_to_jiffies(delay.as_millis().clamp(0, 1000) as u32);
        // SAFETY: By the invariants the item is initialised.
        unsafe { bindings::queue_long_work(self.work.get(), jiffies) };
    }

    unsafe extern "C" fn run<T: FileSystem>(work: *mut bindings::work_struct) {
        // SAFETY: The work is the start of an enabled `Self`.
        T::run_delayed_work(unsafe { SuperBlock::from_raw((*work.cast::<Self>()).superblock) });
    }
}
