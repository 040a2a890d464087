// SPDX-License-Identifier: GPL-2.0

//! The kernel's journal, jbd2.

use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use kernel::error::{from_err_ptr, to_result};

use super::bindings;
use super::buffer::{Buffer, Head};
use super::device::Device;
use super::prelude::*;

/// How many more credits are asked for when a handle has used up its own.
const EXTRA_CREDITS: c_int = 8;

/// How often loading may go through the log. A replay makes three passes, and reads ahead in each.
const LOAD_LAPS: u64 = 32;

/// Consecutive blocks of the log that are consecutive on the device.
#[derive(Clone, Copy)]
pub struct Run {
    /// The first block in the log.
    pub logical: u64,
    /// The first block on the device.
    pub start: u64,
    /// The number of blocks.
    pub len: u64,
}

/// Given the first block of the area for fast commits and the number of the commit that would have
/// come next, says whether there are any to replay.
pub type HasFastCommits = fn(&[u8], u32) -> bool;

/// What jbd2's callbacks need.
struct Log {
    has_fast_commits: HasFastCommits,
    runs: KVVec<Run>,
    /// How many more blocks jbd2 may map. Nothing else ends its scan of a log that a damaged
    /// transaction fills all the way round.
    allowance: AtomicU64,
}

/// What a writable journal's format must provide for.
#[derive(Clone, Copy)]
pub struct Format {
    /// Block numbers above 2^32.
    pub wide_blocks: bool,
    /// A checksum on every block.
    pub checksums: bool,
}

/// A journal in the blocks of the device that it protects.
///
/// # Invariants
///
/// `raw` is a live journal on an open device, and its private pointer is to `log`.
pub struct Journal {
    raw: *mut bindings::journal_t,
    loaded: bool,
    log: KBox<Log>,
}

// SAFETY: jbd2 does its own locking.
unsafe impl Send for Journal {}

// SAFETY: jbd2 does its own locking.
unsafe impl Sync for Journal {}

#[expect(
    clippy::missing_safety_doc,
    reason = "only the kernel calls the callbacks"
)]
impl Journal {
    /// Reads the superblock of the log that lies in `runs`, which are in order and leave no gap.
    ///
    /// It takes no reference to `device`, so whatever holds both drops the journal first.
    pub fn open(
        device: &Device,
        runs: KVVec<Run>,
        has_fast_commits: HasFastCommits,
    ) -> Result<Self> {
        let (first, last) = runs.first().zip(runs.last()).ok_or(EINVAL)?;
        let len = c_int::try_from(last.logical + last.len).map_err(|_| EINVAL)?;
        let (start, bdev, size) = (first.start, device.as_raw(), device.block_size() as c_int);
        let allowance = AtomicU64::new(LOAD_LAPS * len as u64);
        let log = KBox::new(
            Log {
                has_fast_commits,
                runs,
                allowance,
            },
            GFP_KERNEL,
        )?;
        // SAFETY: The device is open. Nothing maps a block before the hook is set.
        let raw = unsafe {
            let raw = from_err_ptr(bindings::jbd2_journal_init_dev(
                bdev, bdev, start, len, size,
            ))?;
            (*raw).j_private = core::ptr::from_ref::<Log>(&log).cast_mut().cast();
            (*raw).j_bmap = Some(Self::map);
            (*raw).j_fc_replay_callback = Some(Self::refuse_fast_commits);
            (*raw).j_flags |= (bindings::JBD2_BARRIER | bindings::JBD2_CYCLE_RECORD) as c_ulong;
            raw
        };
        let journal = Self {
            raw,
            loaded: false,
            log,
        };
        // jbd2 takes a third of the whole length for a commit, and warns if it cannot get that.
        // SAFETY: The journal is alive.
        let has_room = unsafe { (*raw).j_first <= (*raw).j_total_len as c_ulong / 2 };
        has_room.then_some(journal).ok_or(EINVAL)
    }

    unsafe extern "C" fn map(journal: *mut bindings::journal_t, block: *mut u64) -> c_int {
        // SAFETY: The private pointer is by the invariants, and jbd2 lends us `block`.
        let (log, block) = unsafe { (&*(*journal).j_private.cast::<Log>(), &mut *block) };
        let (runs, allowance) = (&log.runs, &log.allowance);
        if (allowance.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1))).is_err() {
            return EUCLEAN.to_errno();
        }
        let index = runs.partition_point(|run| run.logical + run.len <= *block);
        match runs.get(index).filter(|run| run.logical <= *block) {
            Some(run) => {
                *block = run.start + (*block - run.logical);
                0
            }
            None => EIO.to_errno(),
        }
    }

    /// Whether the log holds commits that may not have reached their places.
    pub fn has_commits(&self) -> bool {
        // SAFETY: The journal and its superblock are alive.
        unsafe { (*(*self.raw).j_superblock).s_start != 0 }
    }

    /// Ends a recovery in its first pass, which writes nothing.
    unsafe extern "C" fn refuse_fast_commits(
        journal: *mut bindings::journal_t,
        first: *mut bindings::buffer_head,
        _pass: bindings::passtype,
        _index: c_int,
        next_commit: u32,
    ) -> c_int {
        // SAFETY: The private pointer is by the invariants, and jbd2 lends us a block that it read.
        let (log, block) = unsafe {
            let block = core::slice::from_raw_parts((*first).b_data.cast(), (*first).b_size);
            (&*(*journal).j_private.cast::<Log>(), block)
        };
        match (log.has_fast_commits)(block, next_commit) {
            true => EOPNOTSUPP.to_errno(),
            false => bindings::JBD2_FC_REPLAY_STOP as c_int,
        }
    }

    /// Replays the log, or discards it unless `replay`, and starts the commit thread.
    ///
    /// Fails with `EOPNOTSUPP`, and with the device untouched, if there are fast commits to replay.
    pub fn load(&mut self, replay: bool) -> Result {
        if self.loaded {
            return Err(EINVAL);
        }
        // SAFETY: The journal is alive and not loaded.
        unsafe {
            if !replay {
                to_result(bindings::jbd2_journal_wipe(self.raw, 1))?;
            }
            to_result(bindings::jbd2_journal_load(self.raw))?;
        }
        self.log.allowance.store(u64::MAX, Relaxed);
        self.loaded = true;
        Ok(())
    }

    /// Chooses the format of the commits to come. The log must be empty.
    pub fn set_format(&self, format: Format) -> Result {
        use bindings::{
            JBD2_FEATURE_COMPAT_CHECKSUM as OLD_CHECKSUM, JBD2_FEATURE_INCOMPAT_64BIT as WIDE,
            JBD2_FEATURE_INCOMPAT_ASYNC_COMMIT as ASYNC, JBD2_FEATURE_INCOMPAT_CSUM_V2 as CSUM_V2,
            JBD2_FEATURE_INCOMPAT_CSUM_V3 as CSUM_V3, JBD2_FEATURE_INCOMPAT_REVOKE as REVOKE,
        };
        let chosen = |on, feature| if on { feature } else { 0 };
        let set = REVOKE | chosen(format.wide_blocks, WIDE) | chosen(format.checksums, CSUM_V3);
        let clear = ASYNC | CSUM_V2 | (CSUM_V3 & !set);
        // SAFETY: The journal is alive.
        let accepted = unsafe {
            let (compat, clear) = (OLD_CHECKSUM as c_ulong, clear as c_ulong);
            bindings::jbd2_journal_clear_features(self.raw, compat, 0, clear);
            bindings::jbd2_journal_set_features(self.raw, 0, 0, set as c_ulong)
        };
        (accepted != 0).then_some(()).ok_or(EINVAL)
    }

    /// Sets how long a change may wait for its commit, and whether commits flush the disk's cache.
    pub fn configure(&self, commit_seconds: u32, barriers: bool) {
        let interval = commit_seconds as c_ulong * bindings::JIFFIES_PER_SECOND as c_ulong;
        let barrier = bindings::JBD2_BARRIER as c_ulong;
        // SAFETY: The journal is alive, and these fields are under its state lock.
        unsafe {
            let lock = &raw mut (*self.raw).j_state_lock;
            bindings::lock_for_writing(lock);
            (*self.raw).j_commit_interval = interval;
            (*self.raw).j_flags &= !barrier;
            (*self.raw).j_flags |= if barriers { barrier } else { 0 };
            bindings::unlock_for_writing(lock);
        }
    }

    /// Whether an earlier mount stopped the journal with an error.
    pub fn has_old_error(&self) -> bool {
        // SAFETY: The journal is alive.
        unsafe { bindings::jbd2_journal_errno(self.raw) != 0 }
    }

    /// Forgets that error, once it is recorded elsewhere.
    pub fn clear_old_error(&self) {
        if self.has_old_error() {
            // SAFETY: The journal is alive.
            unsafe {
                bindings::jbd2_journal_clear_err(self.raw);
                bindings::jbd2_journal_update_sb_errno(self.raw);
            }
        }
    }

    /// The most blocks that a handle starts with room for.
    pub fn most_credits(&self) -> u32 {
        // SAFETY: The journal is alive, and the field is constant once it is loaded.
        let whole = unsafe { (*self.raw).j_max_transaction_buffers };
        whole as u32 / 2
    }

    /// Joins the running commit, with room to change `blocks` and to revoke `revokes`.
    pub fn start(&self, blocks: u32, revokes: u32) -> Result<Handle<'_>> {
        let most = self.most_credits();
        if !self.loaded || super::task::is_in_transaction() {
            return Err(EDEADLK);
        }
        // Credits are worst cases. On a tiny journal a handle starts with less and asks for more.
        let (blocks, revokes) = (
            blocks.clamp(1, most.max(1)) as c_int,
            revokes.min(most * 32) as c_int,
        );
        let gfp = bindings::GFP_NOFS | bindings::__GFP_NOFAIL;
        loop {
            // SAFETY: The journal is loaded, and the task is in no other transaction.
            let raw = from_err_ptr(unsafe {
                bindings::jbd2__journal_start(self.raw, blocks, 0, revokes, gfp, 0, 0)
            });
            // The handle itself is allocated without those flags, and writeback cannot try again.
            if raw != Err(ENOMEM) {
                return raw.map(|raw| Handle {
                    raw,
                    _journal: PhantomData,
                });
            }
            super::task::wait_for_memory();
        }
    }

    /// Whether the commit `tid` is on the disk.
    pub fn is_committed(&self, tid: u32) -> bool {
        // SAFETY: The journal is alive.
        unsafe { bindings::jbd2_transaction_committed(self.raw, tid) != 0 }
    }

    /// Puts the commit `tid` on the disk, and says whether that flushed the disk's cache just now.
    pub fn commit(&self, tid: u32) -> Result<bool> {
        if self.is_committed(tid) {
            return self.check().map(|()| false);
        }
        // SAFETY: The journal is alive, and `tid` is running or being committed.
        unsafe {
            let flushes = bindings::jbd2_trans_will_send_data_barrier(self.raw, tid) != 0;
            to_result(bindings::jbd2_complete_transaction(self.raw, tid))?;
            self.check().map(|()| flushes)
        }
    }

    /// Starts committing, and returns the newest commit if it is not on the disk yet.
    pub fn start_commit(&self) -> Option<u32> {
        let mut tid = 0;
        // SAFETY: The journal is alive.
        let any = unsafe { bindings::jbd2_journal_start_commit(self.raw, &mut tid) };
        (any != 0).then_some(tid)
    }

    /// Keeps new transactions out, empties the log into its places, and then runs `work`.
    pub fn while_empty<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        // SAFETY: The journal is alive, and is unlocked again below.
        let flushed = unsafe {
            bindings::jbd2_journal_lock_updates(self.raw);
            to_result(bindings::jbd2_journal_flush(self.raw, 0))
        };
        // A failure to mark the log as empty only stops the journal.
        let result = flushed.and(self.check()).and_then(|()| work());
        // SAFETY: It was locked above.
        unsafe { bindings::jbd2_journal_unlock_updates(self.raw) };
        result
    }

    /// Stops the journal for good. It records `cause` for the next mount, unless that is `ESHUTDOWN`.
    pub fn abort(&self, cause: Error) {
        // SAFETY: The journal is alive.
        unsafe { bindings::jbd2_journal_abort(self.raw, cause.to_errno()) }
    }

    /// Fails with `EIO` if the journal has stopped.
    pub fn check(&self) -> Result {
        // SAFETY: The journal is alive.
        match unsafe { bindings::is_journal_aborted(self.raw) } {
            0 => Ok(()),
            _ => Err(EIO),
        }
    }
}

impl Drop for Journal {
    fn drop(&mut self) {
        // SAFETY: The journal is ours, and no handle borrows it.
        unsafe { bindings::jbd2_journal_destroy(self.raw) };
    }
}

/// A place in the running commit.
///
/// # Invariants
///
/// `raw` is this task's only handle.
pub struct Handle<'a> {
    raw: *mut bindings::handle_t,
    _journal: PhantomData<&'a Journal>,
}

impl Handle<'_> {
    /// The number of the commit.
    pub fn tid(&self) -> u32 {
        // SAFETY: A started handle keeps its transaction alive.
        unsafe { (*(*self.raw).__bindgen_anon_1.h_transaction).t_tid }
    }

    fn extend(&self, blocks: c_int, revokes: c_int) -> Result {
        // SAFETY: The handle is started.
        match unsafe { bindings::jbd2_journal_extend(self.raw, blocks, revokes) } {
            1 => Err(ENOSPC),
            other => to_result(other),
        }
    }

    /// Announces a change to `buffer`, whose contents are not locked.
    pub fn declare(&self, buffer: &Buffer) -> Result {
        // SAFETY: The handle is started and the buffer is alive.
        unsafe {
            if bindings::jbd2_handle_buffer_credits(self.raw) <= 0 {
                self.extend(EXTRA_CREDITS, 0)?;
            }
            to_result(bindings::jbd2_journal_get_write_access(
                self.raw,
                buffer.head.as_raw(),
            ))
        }
    }

    /// Journals a change to a declared buffer.
    pub fn dirty(&self, buffer: &Buffer) -> Result {
        // SAFETY: The handle is started and the buffer is alive.
        to_result(unsafe { bindings::jbd2_journal_dirty_metadata(self.raw, buffer.head.as_raw()) })
    }

    /// Keeps every logged copy of `block` from being replayed or written.
    pub fn revoke(&self, device: &Device, block: u64) -> Result {
        // SAFETY: The handle is started.
        if unsafe { (*self.raw).h_revoke_credits } <= 0 {
            self.extend(0, EXTRA_CREDITS)?;
        }
        let head = device
            .find(block)
            .map_or(core::ptr::null_mut(), Head::into_raw);
        // SAFETY: The handle has a credit, and the call takes over the count on the head.
        to_result(unsafe { bindings::jbd2_journal_revoke(self.raw, block, head) })
    }

    /// Leaves the commit, and fails if the journal has stopped.
    pub fn stop(self) -> Result {
        // SAFETY: The handle is started, and is not used again.
        to_result(unsafe { bindings::jbd2_journal_stop(ManuallyDrop::new(self).raw) })
    }
}

impl Drop for Handle<'_> {
    fn drop(&mut self) {
        // SAFETY: The handle is started, and is not used again.
        unsafe { bindings::jbd2_journal_stop(self.raw) };
    }
}
