// SPDX-License-Identifier: GPL-2.0

//! The calling task.

use core::fmt;

use kernel::alloc::flags::__GFP_NOWARN;
use kernel::alloc::Flags;
use kernel::types::NotThreadSafe;

use super::bindings;
use super::compat::__GFP_NOFAIL;
use super::prelude::*;

/// A privilege.
#[derive(Clone, Copy)]
pub enum Capability {
    /// `CAP_SYS_ADMIN`.
    Admin = bindings::CAP_SYS_ADMIN as isize,
    /// `CAP_SYS_RESOURCE`.
    Resource = bindings::CAP_SYS_RESOURCE as isize,
}

/// Whether the caller has `capability` in the initial user namespace.
pub fn is_capable(capability: Capability) -> bool {
    // SAFETY: The number is that of a capability.
    unsafe { bindings::capable(capability as i32) }
}

/// Whether the caller accesses files as `uid`.
pub fn is_user(uid: u32) -> bool {
    // SAFETY: It has no requirements.
    unsafe { bindings::has_fsuid(uid) }
}

/// Whether the caller is in the group `gid`.
pub fn is_in_group(gid: u32) -> bool {
    // SAFETY: It has no requirements.
    unsafe { bindings::in_group_p(bindings::kgid_t { val: gid }) != 0 }
}

/// The caller's thread id.
pub fn id() -> u32 {
    current!().pid() as u32
}

/// The id that all threads of the caller's process share.
pub fn process() -> u32 {
    current!().group_leader().pid() as u32
}

/// The name of a task. It is shown with escapes, since a task can call itself anything.
pub struct Comm([u8; 16]);

impl fmt::Display for Comm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = self.0.split(|&byte| byte == 0).next();
        name.unwrap_or_default().escape_ascii().fmt(f)
    }
}

/// The caller's name.
pub fn comm() -> Comm {
    let mut name = [0; 16];
    // SAFETY: The pointer and the length are those of an array.
    unsafe { bindings::current_comm(name.as_mut_ptr(), name.len()) };
    Comm(name)
}

/// The name of this machine, with NULs after it.
pub fn node_name() -> [u8; 65] {
    let mut name = [0; 65];
    // SAFETY: The pointer and the length are those of an array.
    unsafe { bindings::node_name(name.as_mut_ptr(), name.len()) };
    name
}

/// Sleeps for `seconds`, and fails with `EINTR` if it is woken sooner, as by a signal.
pub fn sleep_interruptible(seconds: u32) -> Result {
    // SAFETY: It has no requirements.
    match unsafe { bindings::sleep_interruptible(seconds) } {
        0 => Ok(()),
        _ => Err(EINTR),
    }
}

/// The CPU that the caller is on for the moment.
pub fn cpu() -> u32 {
    kernel::cpu::CpuId::current().as_u32()
}

/// Whether the caller has been sent a signal that ends it.
pub fn fatal_signal_pending() -> bool {
    // SAFETY: It has no requirements.
    unsafe { bindings::fatal_signal_pending() }
}

/// Whether the caller is in a transaction of a journal.
pub fn is_in_transaction() -> bool {
    // SAFETY: It has no requirements.
    unsafe { bindings::in_transaction() }
}

/// Fails with `EDEADLK` in a transaction. It comes before anything that may fault on user memory.
///
/// A fault can enter another filesystem, which would take `current->journal_info` for its own.
pub(super) fn check_may_fault() -> Result {
    match is_in_transaction() {
        true => Err(EDEADLK),
        false => Ok(()),
    }
}

/// Whether the caller is a 32-bit program.
pub fn is_32_bit() -> bool {
    // SAFETY: It has no requirements.
    unsafe { bindings::in_compat_syscall() }
}

/// Lets another task run if one is due. Long loops call it.
pub fn cond_resched() {
    // SAFETY: It has no requirements.
    unsafe { bindings::cond_resched() }
}

/// Lets a long system call be preempted, and fails with `EINTR` once its caller is killed.
pub fn cond_resched_killable() -> Result {
    cond_resched();
    match fatal_signal_pending() {
        true => Err(EINTR),
        false => Ok(()),
    }
}

/// Pauses before another try at an allocation that has failed.
pub fn memalloc_retry_wait() {
    // SAFETY: It has no requirements.
    unsafe { bindings::memalloc_retry_wait(bindings::GFP_NOFS) }
}

/// Runs `allocate`, which takes about `bytes`, without reclaiming memory through any filesystem.
///
/// In a transaction a modest allocation waits rather than fails, since that would stop the journal.
/// Any other failure is for the caller to report, so the allocator does not warn.
pub fn allocating<T>(bytes: usize, allocate: impl FnOnce(Flags) -> T) -> T {
    const MODEST: usize = 64 << 10;

    let _scope = NoFsScope::enter();
    allocate(match bytes <= MODEST && is_in_transaction() {
        true => GFP_KERNEL | __GFP_NOFAIL,
        false => GFP_KERNEL | __GFP_NOWARN,
    })
}

/// While this lives, the caller's allocations do not reclaim memory through any filesystem.
pub struct NoFsScope(u32, NotThreadSafe);

impl NoFsScope {
    /// Enters the scope.
    pub fn enter() -> Self {
        // SAFETY: `drop` restores the flags, in the same task since the type is not `Send`.
        Self(unsafe { bindings::memalloc_nofs_save() }, NotThreadSafe)
    }
}

impl Drop for NoFsScope {
    fn drop(&mut self) {
        // SAFETY: These are the flags that this task saved.
        unsafe { bindings::memalloc_nofs_restore(self.0) }
    }
}

/// While this lives, the caller [is in a transaction](is_in_transaction) that is not jbd2's.
pub(super) struct TransactionScope {
    _no_reclaim: NoFsScope,
}

impl TransactionScope {
    /// The caller is in no transaction yet.
    pub(super) fn enter() -> Self {
        let _no_reclaim = NoFsScope::enter();
        // SAFETY: Only another filesystem would follow the pointer. Reclaim enters none in this
        // scope, and `check_may_fault` keeps page faults out of it.
        unsafe { bindings::set_transaction(core::ptr::dangling_mut()) };
        Self { _no_reclaim }
    }
}

impl Drop for TransactionScope {
    fn drop(&mut self) {
        // SAFETY: It was null before.
        unsafe { bindings::set_transaction(core::ptr::null_mut()) }
    }
}
