// SPDX-License-Identifier: GPL-2.0

//! Writes of file data that a commit waits for, as under ext4's `data=ordered`.
//!
//! Such a write is held back for a moment, so that it can share a request with those that follow.
//! Sending it and seeing it end take no transaction and no folio lock, so the commit can do both.
//!
//! If it fails, its commit would show blocks that hold something else. That commit is then never
//! written, unless the filesystem has undone the change in it.

use core::ptr::{from_mut, from_ref};

use kernel::alloc::flags::GFP_NOWAIT;
use kernel::sync::atomic::{Acquire, Atomic, Full, Relaxed};
use kernel::sync::{new_mutex, Mutex};
use kernel::time::msecs_to_jiffies;
use kernel::types::Opaque;

use super::bindings;
use super::bio::plugged;
use super::prelude::*;
use super::task::NoFsScope;
use super::writeback::IoendQueue;

/// How long the first write waits for others.
const DELAY_MS: u32 = 100;

/// Writes are sent at once when so many wait, or if one is this large by itself.
const MOST_HELD: usize = 256;
const LARGE_BYTES: u32 = 256 << 10;

/// Takes back a change that depended on a bio which has failed.
pub(super) type Undo = unsafe fn(*mut bindings::bio, Failure);

/// A bio that is ready to be sent. Dropping it sends it.
///
/// # Invariants
///
/// `bio` is ours and has not been submitted. `undo` may be called on it until it has ended.
pub struct Unsent {
    bio: *mut bindings::bio,
    undo: Option<Undo>,
    /// Taken beforehand, so that ordering the write cannot fail.
    room: Option<KBox<core::mem::MaybeUninit<Write>>>,
}

impl Unsent {
    /// # Safety
    ///
    /// The invariants hold, unless this returns `None`, which leaves the bio to the caller.
    pub(super) unsafe fn new(bio: *mut bindings::bio, undo: Option<Undo>) -> Option<Self> {
        let _scope = NoFsScope::enter();
        let room = Some(KBox::new_uninit(GFP_KERNEL).ok()?);
        Some(Self { bio, undo, room })
    }
}

// SAFETY: A bio may be submitted by any task.
unsafe impl Send for Unsent {}

impl Drop for Unsent {
    fn drop(&mut self) {
        // SAFETY: By the invariants the bio is ours to submit.
        unsafe { bindings::blk_crypto_submit_bio(self.bio) }
    }
}

/// A failed write, which stops its commit unless it is given to
/// [`Handle::excuse`](super::jbd2::Handle::excuse).
pub struct Failure {
    ordered: *const Ordered,
    tid: u32,
}

/// What a bio's `bi_private` points to from its ordering to its end.
struct Write {
    undoing: bindings::work_struct,
    ordered: *const Ordered,
    tid: u32,
    bio: *mut bindings::bio,
    undo: Option<Undo>,
    end: bindings::bio_end_io_t,
    private: *mut c_void,
}

/// Counts of writes, which wrap around.
struct Counts {
    begun: Atomic<i32>,
    ended: Atomic<i32>,
}

impl Counts {
    const fn new() -> Self {
        Self {
            begun: Atomic::new(0),
            ended: Atomic::new(0),
        }
    }

    /// Waits until as many have ended as have begun by now.
    fn wait(&self) {
        // SAFETY: An `atomic_t` is an `int`.
        unsafe { bindings::wait_for_count(self.ended.as_ptr().cast(), self.begun.load(Acquire)) }
    }

    /// # Safety
    ///
    /// `counts` is alive until this has counted.
    unsafe fn end(counts: *const Self) {
        // SAFETY: The caller says so. Waking uses the address only as a key.
        unsafe {
            let ended = &raw const (*counts).ended;
            (*ended).fetch_add(1, Full);
            bindings::wake_up_var(ended.cast_mut().cast());
        }
    }
}

/// The writes of one commit.
struct Commit {
    writes: Counts,
    failures: Atomic<i32>,
}

/// The ordered writes of one journal.
///
/// # Invariants
///
/// `inode` and `timer` are initialised. Each [`Write`] is counted in `settled` until it has ended
/// and been undone, and dropping this waits for that.
#[pin_data(PinnedDrop)]
#[repr(C)]
pub(super) struct Ordered {
    /// Filing this in a transaction has jbd2 call [`Ordered::wait`] before its commit record.
    #[pin]
    inode: Opaque<bindings::jbd2_inode>,
    #[pin]
    timer: Opaque<bindings::delayed_work>,
    #[pin]
    held: Mutex<KVec<Unsent>>,
    /// One commit runs while the one before is written, so even and odd numbers take turns.
    commits: [Commit; 2],
    settled: Counts,
    queue: IoendQueue,
}

#[expect(
    clippy::missing_safety_doc,
    reason = "only the kernel calls the callbacks"
)]
impl Ordered {
    /// # Safety
    ///
    /// `device` is open for as long as the result lives.
    pub(super) unsafe fn new(device: *mut bindings::block_device) -> Result<Pin<KBox<Self>>> {
        let commit = || Commit {
            writes: Counts::new(),
            failures: Atomic::new(0),
        };
        // INVARIANT: The fields are initialised where they will stay, and there is no write.
        let ordered = try_pin_init!(Self {
            // SAFETY: The device has an inode, which jbd2 only names in its messages.
            inode <- Opaque::ffi_init(|inode| unsafe {
                bindings::jbd2_journal_init_jbd_inode(inode, (*(*device).bd_mapping).host);
            }),
            // SAFETY: `timer` is where the item will stay.
            timer <- Opaque::ffi_init(|timer| unsafe {
                bindings::delayed_work_init(timer, Some(Self::expire));
            }),
            held <- new_mutex!(KVec::new()),
            commits: [commit(), commit()],
            settled: Counts::new(),
            queue: IoendQueue::new(c"kinfs-ordered")?,
        });
        KBox::pin_init(ordered, GFP_KERNEL)
    }

    fn commit(&self, tid: u32) -> &Commit {
        &self.commits[tid as usize % 2]
    }

    /// # Safety
    ///
    /// `handle` is started on the journal of `self`, in the commit `tid`.
    pub(super) unsafe fn add(&self, handle: *mut bindings::handle_t, tid: u32, mut write: Unsent) {
        // SAFETY: The caller says so. It fails only if the journal has stopped.
        unsafe { bindings::jbd2_journal_inode_ranged_wait(handle, self.inode.get(), 0, 1) };
        let (Some(room), bio) = (write.room.take(), write.bio) else {
            return;
        };
        // INVARIANT: The write is counted.
        self.settled.begun.fetch_add(1, Full);
        self.commit(tid).writes.begun.fetch_add(1, Full);
        // SAFETY: By the invariants of `Unsent` the bio is ours.
        let size = unsafe {
            let noted = Write {
                undoing: Default::default(),
                ordered: self,
                tid,
                bio,
                undo: write.undo,
                end: (*bio).bi_end_io.replace(Self::end),
                private: (*bio).bi_private,
            };
            (*bio).bi_private = KBox::into_raw(KBox::write(room, noted)).cast();
            (*bio).bi_iter.bi_size
        };
        let mut held = self.held.lock();
        // Reclaim may need the held writes to end, and they cannot be sent without this lock.
        if held.reserve(1, GFP_NOWAIT).is_err() {
            return;
        }
        let _ = held.push_within_capacity(write);
        let (queue, timer) = (self.queue.as_raw(), self.timer.get());
        // SAFETY: By the invariants the item is initialised.
        unsafe {
            match held.len() >= MOST_HELD || size >= LARGE_BYTES {
                true => bindings::mod_delayed_work(queue, timer, 0),
                false => bindings::queue_delayed_work(queue, timer, msecs_to_jiffies(DELAY_MS)),
            }
        };
    }

    /// Sends the writes that are being held back.
    pub(super) fn send(&self) {
        let held = core::mem::take(&mut *self.held.lock());
        plugged(|| drop(held));
    }

    /// Waits for the writes so far, and for the undoing of those that fail.
    pub(super) fn settle(&self) {
        if self.settled.ended.load(Acquire) != self.settled.begun.load(Acquire) {
            self.send();
            self.settled.wait();
        }
    }

    /// Lets the commit `tid` be written in spite of `failure`, if it is that commit's.
    pub(super) fn excuse(&self, tid: u32, failure: Failure) {
        if failure.ordered == from_ref(self) && failure.tid == tid {
            self.commit(tid).failures.fetch_sub(1, Full);
        }
    }

    unsafe extern "C" fn expire(timer: *mut bindings::work_struct) {
        // SAFETY: The work is the start of the `timer` of a live `Self`.
        unsafe {
            (*timer
                .byte_sub(core::mem::offset_of!(Self, timer))
                .cast::<Self>())
            .send()
        }
    }

    /// jbd2's `j_finish_inode_data_buffers`.
    pub(super) unsafe extern "C" fn wait(inode: *mut bindings::jbd2_inode) -> c_int {
        // SAFETY: The only inode that is ever filed is the start of a live `Self`. It is in the
        // transaction that jbd2 is committing.
        let (ordered, transaction) = unsafe { (&*inode.cast::<Self>(), (*inode).i_transaction) };
        // SAFETY: That transaction is alive.
        let (tid, journal) = unsafe { ((*transaction).t_tid, (*transaction).t_journal) };
        ordered.send();
        ordered.commit(tid).writes.wait();
        if ordered.commit(tid).failures.load(Acquire) == 0 {
            return 0;
        }
        // SAFETY: The journal is alive.
        unsafe { bindings::jbd2_journal_abort(journal, EIO.to_errno()) };
        EIO.to_errno()
    }

    /// Runs in an interrupt.
    unsafe extern "C" fn end(bio: *mut bindings::bio) {
        // SAFETY: `add` left the write in the bio, and by the invariants it keeps `ordered` alive.
        unsafe {
            let write = &mut *(*bio).bi_private.cast::<Write>();
            (*bio).bi_private = write.private;
            let ordered = &*write.ordered;
            let needs_undoing = (*bio).bi_status != 0 && write.undo.is_some();
            let commit = ordered.commit(write.tid);
            commit.failures.add(needs_undoing.into(), Relaxed);
            Counts::end(&commit.writes);
            if !needs_undoing {
                return Self::hand_back(from_mut(write));
            }
            bindings::work_init(&raw mut write.undoing, Some(Self::undo));
            bindings::queue_work(ordered.queue.as_raw(), &raw mut write.undoing);
        }
    }

    unsafe extern "C" fn undo(work: *mut bindings::work_struct) {
        let _scope = NoFsScope::enter();
        // SAFETY: The work is in a write whose bio has failed, and has not been handed back.
        unsafe {
            let write = kernel::container_of!(work, Write, undoing);
            let (ordered, tid) = ((*write).ordered, (*write).tid);
            if let Some(undo) = (*write).undo {
                undo((*write).bio, Failure { ordered, tid });
            }
            Self::hand_back(write);
        }
    }

    /// # Safety
    ///
    /// The device is done with the bio of `write`, which is the caller's to free.
    unsafe fn hand_back(write: *mut Write) {
        // SAFETY: The caller says so. `ordered` is alive until the write has been counted.
        unsafe {
            let write = KBox::<Write>::from_raw(write);
            if let Some(end) = write.end {
                end(write.bio);
            }
            Counts::end(&raw const (*write.ordered).settled);
        }
    }
}

#[pinned_drop]
impl PinnedDrop for Ordered {
    fn drop(self: Pin<&mut Self>) {
        self.settle();
        // SAFETY: By the invariants the item is initialised.
        unsafe { bindings::disable_delayed_work_sync(self.timer.get()) };
    }
}
