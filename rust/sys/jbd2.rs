// SPDX-License-Identifier: GPL-2.0

//! The kernel's journal, jbd2.
//!
//! A handle comes before the contents of any block, whose [lock](super::contents_lock) is not held
//! across a call that takes a [`Buffer`]. The other locks are jbd2's own.

use core::mem::ManuallyDrop;

use kernel::error::{from_err_ptr, to_result};
use kernel::sync::atomic::{Atomic, Relaxed, Release};

use super::bindings;
use super::buffer::{Buffer, Head};
use super::device::{Claim, Device};
use super::ordered::{Failure, Ordered, Unsent};
use super::prelude::*;
use super::rcu::Rcu;

/// How many more credits are asked for when a handle has used up its own.
const EXTRA_CREDITS: c_int = 8;

/// How often loading may go through the log. A replay makes three passes, and reads ahead in each.
const LOAD_LAPS: i64 = 32;

/// How many blocks are looked at for fast commits. One would do if it could not be damaged.
const FAST_COMMIT_PROBES: c_ulong = 16;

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

/// Given a block of the area for fast commits and the number of the commit that would have come
/// next, says whether there are any to replay.
pub type HasFastCommits = fn(&[u8], u32) -> bool;

/// What a replay does about fast commits.
#[derive(Clone, Copy)]
pub enum FastCommits {
    /// It fails with `EOPNOTSUPP`, and leaves the device untouched.
    Refuse(HasFastCommits),
    /// It replays the commits before them, and leaves the journal as it is.
    Keep(HasFastCommits),
    /// It does not look for any.
    Discard,
}

/// What [`Unloaded::load`] comes to.
pub enum Outcome {
    /// The log is empty, and takes new commits.
    Running(Journal),
    /// Fast commits were [kept](FastCommits::Keep). This is the commit that would have come next.
    Kept(u32),
}

/// Where a log is.
struct Place {
    runs: KVVec<Run>,
    /// The superblock of the place before this one. jbd2 tests features there without a lock.
    _former: Option<Head>,
}

/// What jbd2's callbacks need.
struct Log {
    fast_commits: FastCommits,
    /// The commit that would have come next if fast commits are being kept, and otherwise -1.
    kept: Atomic<i64>,
    place: Rcu<Place>,
    /// How many more blocks jbd2 may map. Nothing else ends its scan of a log that a damaged
    /// transaction fills all the way round.
    maps_left: Atomic<i64>,
}

/// What a writable journal's format must provide for.
#[derive(Clone, Copy)]
pub struct Format {
    /// Block numbers above 2^32.
    pub wide_blocks: bool,
    /// A checksum on every block.
    pub checksums: bool,
}

/// A journal whose superblock has been read, and whose log has not.
///
/// # Invariants
///
/// `raw` is a live journal on `device`, and its private pointer is to `log`.
pub struct Unloaded {
    raw: *mut bindings::journal_t,
    log: KBox<Log>,
    ordered: Pin<KBox<Ordered>>,
    device: Claim,
}

// SAFETY: jbd2 does its own locking.
unsafe impl Send for Unloaded {}

// SAFETY: jbd2 does its own locking.
unsafe impl Sync for Unloaded {}

#[expect(
    clippy::missing_safety_doc,
    reason = "only the kernel calls the callbacks"
)]
impl Unloaded {
    /// Reads the superblock of the log that lies in `runs`, which are in order and leave no gap.
    ///
    /// Fails with `EBUSY` if `device` has a journal already.
    pub fn open(device: &Device, runs: KVVec<Run>, fast_commits: FastCommits) -> Result<Self> {
        let device = device.claim()?;
        let (first, last) = runs.first().zip(runs.last()).ok_or(EINVAL)?;
        let len = c_int::try_from(last.logical + last.len).map_err(|_| EINVAL)?;
        let (start, bdev, size) = (first.start, device.as_raw(), device.block_size() as c_int);
        let maps_left = Atomic::new(LOAD_LAPS * i64::from(len));
        let place = Place {
            runs,
            _former: None,
        };
        let log = KBox::new(
            Log {
                fast_commits,
                kept: Atomic::new(-1),
                place: Rcu::new(KBox::new(place, GFP_KERNEL)?),
                maps_left,
            },
            GFP_KERNEL,
        )?;
        // SAFETY: The claim keeps the device open, and is dropped last.
        let ordered = unsafe { Ordered::new(bdev) }?;
        // SAFETY: The claim keeps the device open. Nothing maps a block before the hook is set.
        let raw = unsafe {
            let raw = from_err_ptr(bindings::jbd2_journal_init_dev(
                bdev, bdev, start, len, size,
            ))?;
            (*raw).j_private = core::ptr::from_ref::<Log>(&log).cast_mut().cast();
            (*raw).j_bmap = Some(Self::map);
            (*raw).j_fc_replay_callback = Some(Self::look_for_fast_commits);
            (*raw).j_finish_inode_data_buffers = Some(Ordered::wait);
            (*raw).j_flags |= (bindings::JBD2_BARRIER | bindings::JBD2_CYCLE_RECORD) as c_ulong;
            raw
        };
        // INVARIANT: The journal was made on this device and given this `log` above.
        let journal = Self {
            raw,
            log,
            ordered,
            device,
        };
        // jbd2 takes a third of the whole length for a commit, and warns if it cannot get that.
        // SAFETY: By the invariants the journal is alive.
        let has_room = unsafe { (*raw).j_first <= (*raw).j_total_len as c_ulong / 2 };
        has_room.then_some(journal).ok_or(EINVAL)
    }

    unsafe extern "C" fn map(journal: *mut bindings::journal_t, block: *mut u64) -> c_int {
        // SAFETY: The private pointer is by the invariants, and jbd2 lends us `block`.
        let (log, block) = unsafe { (&*(*journal).j_private.cast::<Log>(), &mut *block) };
        if log.maps_left.fetch_sub(1, Relaxed) <= 0 {
            return EUCLEAN.to_errno();
        }
        let run = log.place.read(|Place { runs, .. }| {
            let index = runs.partition_point(|run| run.logical + run.len <= *block);
            runs.get(index).copied()
        });
        match run.filter(|run| run.logical <= *block) {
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

    /// jbd2 calls this with the blocks of the area in turn, at the end of its first pass, which
    /// writes nothing, and of its last.
    unsafe extern "C" fn look_for_fast_commits(
        journal: *mut bindings::journal_t,
        head: *mut bindings::buffer_head,
        pass: bindings::passtype,
        index: c_int,
        next_commit: u32,
    ) -> c_int {
        const STOP: c_int = bindings::JBD2_FC_REPLAY_STOP as c_int;
        // SAFETY: The private pointer is by the invariants, and jbd2 lends us a block that it read.
        let (log, block, len) = unsafe {
            let block = core::slice::from_raw_parts((*head).b_data.cast(), (*head).b_size);
            let len = (*journal).j_fc_last.saturating_sub((*journal).j_fc_first);
            (&*(*journal).j_private.cast::<Log>(), block, len)
        };
        if pass != bindings::passtype_PASS_SCAN {
            // After the replay jbd2 would give the log the next number, and so drop the fast commits.
            // It does not if the superblock says that the log is empty. Failing here would do too,
            // but would hide the errors of the replay.
            if log.kept.load(Relaxed) >= 0 {
                // SAFETY: The superblock is alive, and only this task uses the journal so far.
                unsafe { (*(*journal).j_superblock).s_start = 0 };
            }
            return STOP;
        }
        match log.fast_commits {
            FastCommits::Discard => STOP,
            FastCommits::Refuse(has_any) if has_any(block, next_commit) => EOPNOTSUPP.to_errno(),
            FastCommits::Keep(has_any) if has_any(block, next_commit) => {
                log.kept.store(next_commit.into(), Relaxed);
                STOP
            }
            _ if index as c_ulong + 1 >= len.min(FAST_COMMIT_PROBES) => STOP,
            _ => bindings::JBD2_FC_REPLAY_CONTINUE as c_int,
        }
    }

    /// Replays the log, or discards it unless `replay`, and starts the commit thread.
    pub fn load(self, replay: bool) -> Result<Outcome> {
        let raw = self.raw;
        // SAFETY: By the invariants the journal is alive, and it has its superblock until it fails.
        let (superblock, block) = unsafe { ((*raw).j_superblock, (*raw).j_blk_offset) };
        let _superblock_head = self.device.find(block).ok_or(EIO)?;
        if let FastCommits::Keep(_) = self.log.fast_commits {
            // Keeping them changes the superblock for a while, and nothing may write it meanwhile.
            // SAFETY: The claim keeps the device open.
            to_result(unsafe { bindings::sync_blockdev(self.device.as_raw()) })?;
        }
        // SAFETY: The count on its head keeps the superblock alive.
        let before = unsafe { ((*superblock).s_start, (*superblock).s_feature_incompat) };
        // SAFETY: By the invariants the journal is alive. It is loaded only here, which consumes
        // it.
        let loaded = unsafe {
            if !replay {
                to_result(bindings::jbd2_journal_wipe(raw, 1))?;
            }
            to_result(bindings::jbd2_journal_load(raw))
        };
        let Ok(next_commit) = u32::try_from(self.log.kept.load(Relaxed)) else {
            loaded?;
            self.log.maps_left.store(i64::MAX, Relaxed);
            // INVARIANT: It has just been loaded.
            return Ok(Outcome::Running(Journal(self)));
        };
        // A journal that has stopped is destroyed without a write, and the cache gets back the
        // superblock that the device has.
        // SAFETY: The journal and its superblock are alive, and the flags are under the state lock.
        // Without a transaction, the commit thread leaves the superblock alone.
        unsafe {
            let lock = &raw mut (*raw).j_state_lock;
            bindings::lock_for_writing(lock);
            (*raw).j_flags |= bindings::JBD2_ABORT as c_ulong;
            bindings::unlock_for_writing(lock);
            ((*superblock).s_start, (*superblock).s_feature_incompat) = before;
        }
        loaded.map(|()| Outcome::Kept(next_commit))
    }
}

impl Drop for Unloaded {
    fn drop(&mut self) {
        self.ordered.settle();
        // SAFETY: By the invariants the journal is ours. The other fields are dropped after it.
        unsafe { bindings::jbd2_journal_destroy(self.raw) };
    }
}

/// A journal in the blocks of the device that it protects.
///
/// # Invariants
///
/// It has been loaded, so its commit thread runs.
pub struct Journal(Unloaded);

impl Journal {
    fn raw(&self) -> *mut bindings::journal_t {
        self.0.raw
    }

    /// Chooses the format of the commits to come. Those in progress are finished first.
    pub fn set_format(&self, format: Format) -> Result {
        use bindings::{
            JBD2_FEATURE_COMPAT_CHECKSUM as OLD_CHECKSUM, JBD2_FEATURE_INCOMPAT_64BIT as WIDE,
            JBD2_FEATURE_INCOMPAT_ASYNC_COMMIT as ASYNC, JBD2_FEATURE_INCOMPAT_CSUM_V2 as CSUM_V2,
            JBD2_FEATURE_INCOMPAT_CSUM_V3 as CSUM_V3, JBD2_FEATURE_INCOMPAT_REVOKE as REVOKE,
        };
        let chosen = |on, feature| if on { feature } else { 0 };
        let set = REVOKE | chosen(format.wide_blocks, WIDE) | chosen(format.checksums, CSUM_V3);
        let clear = ASYNC | CSUM_V2 | (CSUM_V3 & !set);
        self.while_locked(|| {
            // A commit sizes its descriptor blocks by the features.
            if self.start_commit().is_some() {
                self.flush()?;
            }
            // SAFETY: By the invariants the journal is loaded. It has no transaction, and none can
            // start.
            let accepted = unsafe {
                let (compat, clear) = (OLD_CHECKSUM as c_ulong, clear as c_ulong);
                bindings::jbd2_journal_clear_features(self.raw(), compat, 0, clear);
                bindings::jbd2_journal_set_features(self.raw(), 0, 0, set as c_ulong)
            };
            (accepted != 0).then_some(()).ok_or(EINVAL)
        })
    }

    /// Sets how long a change may wait for its commit, and whether commits flush the disk's cache.
    pub fn configure(&self, commit_seconds: u32, barriers: bool) {
        let interval = commit_seconds as c_ulong * bindings::JIFFIES_PER_SECOND as c_ulong;
        let barrier = bindings::JBD2_BARRIER as c_ulong;
        // SAFETY: The journal is alive, and these fields are under its state lock.
        unsafe {
            let lock = &raw mut (*self.raw()).j_state_lock;
            bindings::lock_for_writing(lock);
            (*self.raw()).j_commit_interval = interval;
            (*self.raw()).j_flags &= !barrier;
            (*self.raw()).j_flags |= if barriers { barrier } else { 0 };
            bindings::unlock_for_writing(lock);
        }
    }

    /// Whether an earlier mount stopped the journal with an error.
    pub fn has_old_error(&self) -> bool {
        // SAFETY: By the invariants the journal is loaded.
        unsafe { bindings::jbd2_journal_errno(self.raw()) != 0 }
    }

    /// Forgets that error, once it is recorded elsewhere.
    pub fn clear_old_error(&self) {
        if self.has_old_error() {
            // SAFETY: By the invariants the journal is loaded.
            unsafe {
                bindings::jbd2_journal_clear_err(self.raw());
                bindings::jbd2_journal_update_sb_errno(self.raw());
            }
        }
    }

    /// The most blocks that a handle starts with room for.
    pub fn most_credits(&self) -> u32 {
        // SAFETY: The journal is alive, and the field is constant once it is loaded.
        let whole = unsafe { (*self.raw()).j_max_transaction_buffers };
        whole as u32 / 2
    }

    /// Joins the running commit, with room to change `blocks` and to revoke `revokes`.
    pub fn start(&self, blocks: u32, revokes: u32) -> Result<Handle<'_>> {
        let most = self.most_credits();
        if super::task::is_in_transaction() {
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
                bindings::jbd2__journal_start(self.raw(), blocks, 0, revokes, gfp, 0, 0)
            });
            // The handle itself is allocated without those flags, and writeback cannot try again.
            if raw != Err(ENOMEM) {
                // INVARIANT: The task had no handle, and has just started this one.
                return raw.map(|raw| Handle {
                    raw,
                    device: &self.0.device,
                    ordered: &self.0.ordered,
                });
            }
            super::task::memalloc_retry_wait();
        }
    }

    /// Whether the commit `tid` is on the disk.
    pub fn is_committed(&self, tid: u32) -> bool {
        // SAFETY: By the invariants the journal is loaded.
        unsafe { bindings::jbd2_transaction_committed(self.raw(), tid) != 0 }
    }

    /// Puts the commit `tid` on the disk, and says whether that flushed the disk's cache just now.
    pub fn commit(&self, tid: u32) -> Result<bool> {
        if self.is_committed(tid) {
            return self.check().map(|()| false);
        }
        // SAFETY: By the invariants the journal is loaded. jbd2 ignores a `tid` from the future.
        unsafe {
            let flushes = bindings::jbd2_trans_will_send_data_barrier(self.raw(), tid) != 0;
            to_result(bindings::jbd2_complete_transaction(self.raw(), tid))?;
            self.check().map(|()| flushes)
        }
    }

    /// Sends the [ordered](super::ordered) writes that are being held back.
    pub fn send_ordered(&self) {
        self.0.ordered.send();
    }

    /// Waits for the ordered writes, so that one which fails can be undone before its commit starts.
    pub fn settle_ordered(&self) {
        self.0.ordered.settle();
    }

    /// Starts committing, and returns the newest commit if it is not on the disk yet.
    pub fn start_commit(&self) -> Option<u32> {
        let mut tid = 0;
        // SAFETY: By the invariants the journal is loaded.
        let any = unsafe { bindings::jbd2_journal_start_commit(self.raw(), &mut tid) };
        (any != 0).then_some(tid)
    }

    /// Waits for the open handles, and keeps new ones out while `work` runs.
    fn while_locked<T>(&self, work: impl FnOnce() -> T) -> T {
        // SAFETY: By the invariants the journal is loaded. It is unlocked again below.
        unsafe { bindings::jbd2_journal_lock_updates(self.raw()) };
        let value = work();
        // SAFETY: It was locked above.
        unsafe { bindings::jbd2_journal_unlock_updates(self.raw()) };
        value
    }

    /// Commits and checkpoints everything. It is for use in [`Journal::while_locked`].
    fn flush(&self) -> Result {
        // SAFETY: By the invariants the journal is loaded.
        let flushed = to_result(unsafe { bindings::jbd2_journal_flush(self.raw(), 0) });
        // A failure to mark the log as empty only stops the journal.
        flushed.and(self.check())
    }

    /// Keeps new transactions out, checkpoints the whole log, and then runs `work`.
    pub fn while_empty<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.while_locked(|| self.flush().and_then(|()| work()))
    }

    /// Like [`Journal::while_empty`]. If `work` succeeds, the log goes on in `runs`, which are in
    /// order, leave no gap and hold no commit, and its superblock is written there.
    pub fn move_to(&self, runs: KVVec<Run>, work: impl FnOnce() -> Result) -> Result {
        let (raw, device) = (self.raw(), &self.0.device);
        let (first, last) = runs.first().zip(runs.last()).ok_or(EINVAL)?;
        // SAFETY: The journal is alive, and the field is constant once it is loaded.
        if last.logical + last.len < u64::from(unsafe { (*raw).j_total_len }) {
            return Err(EINVAL);
        }
        let (start, superblock) = (first.start, device.getblk(first.start)?);
        let head = device.find(start).ok_or(EIO)?;
        let place = Place {
            runs,
            _former: None,
        };
        let mut place = KBox::new(place, GFP_KERNEL)?;
        self.while_empty(|| {
            work()?;
            // SAFETY: By the invariants the journal is loaded. It has no transaction, so jbd2 changes
            // its superblock only under one of these mutexes, which it takes in this order. Both
            // buffers are a block long. The journal's count on the old head keeps that alive for
            // those who have just read the pointer, and it gets ours on the new one.
            unsafe {
                bindings::lock_mutex(&raw mut (*raw).j_checkpoint_mutex);
                bindings::lock_mutex(&raw mut (*raw).j_abort_mutex);
                let (old, new) = ((*raw).j_sb_buffer, head.into_raw());
                let mut bytes = superblock.bytes_mut();
                core::ptr::copy((*old).b_data.cast(), bytes.as_mut_ptr(), bytes.len());
                drop(bytes);
                place._former = Head::from_raw(old);
                (*raw).j_sb_buffer = new;
                Atomic::from_ptr(&raw mut (*raw).j_superblock).store((*new).b_data.cast(), Release);
                (*raw).j_blk_offset = start;
                bindings::unlock_mutex(&raw mut (*raw).j_abort_mutex);
                bindings::unlock_mutex(&raw mut (*raw).j_checkpoint_mutex);
            }
            self.0.log.place.replace(place);
            // SAFETY: By the invariants the journal is loaded. This writes the whole superblock.
            unsafe { bindings::jbd2_journal_update_sb_errno(raw) };
            self.check()
        })
    }

    /// Stops the journal for good. It records `cause` for the next mount, unless that is `ESHUTDOWN`.
    pub fn abort(&self, cause: Error) {
        // SAFETY: By the invariants the journal is loaded.
        unsafe { bindings::jbd2_journal_abort(self.raw(), cause.to_errno()) }
    }

    /// Fails with `EIO` if the journal has stopped.
    pub fn check(&self) -> Result {
        // SAFETY: By the invariants the journal is loaded.
        match unsafe { bindings::is_journal_aborted(self.raw()) } {
            0 => Ok(()),
            _ => Err(EIO),
        }
    }
}

/// A place in the running commit.
///
/// # Invariants
///
/// `raw` is this task's only handle, started on the journal that has `device` and `ordered`.
pub struct Handle<'a> {
    raw: *mut bindings::handle_t,
    device: &'a Device,
    ordered: &'a Ordered,
}

impl Handle<'_> {
    /// The number of the commit.
    pub fn tid(&self) -> u32 {
        // SAFETY: A started handle keeps its transaction alive.
        unsafe { (*(*self.raw).__bindgen_anon_1.h_transaction).t_tid }
    }

    fn extend(&self, blocks: c_int, revokes: c_int) -> Result {
        // SAFETY: By the invariants the handle is started.
        match unsafe { bindings::jbd2_journal_extend(self.raw, blocks, revokes) } {
            1 => Err(ENOSPC),
            other => to_result(other),
        }
    }

    /// Announces a change to `buffer`, whose contents are not locked.
    pub fn get_write_access(&self, buffer: &Buffer) -> Result {
        let head = self.device.head_of(buffer)?;
        // SAFETY: By the invariants the handle is started, and the head is on its journal's device.
        unsafe {
            if bindings::jbd2_handle_buffer_credits(self.raw) <= 0 {
                self.extend(EXTRA_CREDITS, 0)?;
            }
            to_result(bindings::jbd2_journal_get_write_access(self.raw, head))
        }
    }

    /// Journals a change to `buffer`. It fails unless this commit has write access to it.
    pub fn dirty_metadata(&self, buffer: &Buffer) -> Result {
        let head = self.device.head_of(buffer)?;
        // SAFETY: By the invariants the handle is started, and the head is on its journal's device.
        // jbd2 looks at the journal head to check for write access. Without that access a
        // checkpoint could free the journal head meanwhile, so a count is held on it.
        unsafe {
            let journal_head = bindings::jbd2_journal_grab_journal_head(head);
            if journal_head.is_null() {
                return Err(EUCLEAN);
            }
            let result = bindings::jbd2_journal_dirty_metadata(self.raw, head);
            bindings::jbd2_journal_put_journal_head(journal_head);
            to_result(result)
        }
    }

    /// Keeps every logged copy of `block` from being replayed or written.
    pub fn revoke(&self, block: u64) -> Result {
        // SAFETY: By the invariants the handle is started.
        if unsafe { (*self.raw).h_revoke_credits } <= 0 {
            self.extend(0, EXTRA_CREDITS)?;
        }
        let head = self
            .device
            .find(block)
            .map_or(core::ptr::null_mut(), Head::into_raw);
        // SAFETY: The handle has a credit. The head is null or on the journal's device, and the
        // call takes over its count.
        to_result(unsafe { bindings::jbd2_journal_revoke(self.raw, block, head) })
    }

    /// Sends `write` soon, and has this commit wait for it.
    pub fn order(&self, write: Unsent) {
        // SAFETY: By the invariants the handle is started, on the journal of `ordered`.
        unsafe { self.ordered.add(self.raw, self.tid(), write) }
    }

    /// Notes that this transaction has undone what depended on a write that failed.
    pub fn excuse(&self, failure: Failure) {
        self.ordered.excuse(self.tid(), failure);
    }

    /// Leaves the commit, and fails if the journal has stopped.
    pub fn stop(self) -> Result {
        // SAFETY: By the invariants the handle is started, and is not used again.
        to_result(unsafe { bindings::jbd2_journal_stop(ManuallyDrop::new(self).raw) })
    }
}

impl Drop for Handle<'_> {
    fn drop(&mut self) {
        // SAFETY: By the invariants the handle is started, and is not used again.
        unsafe { bindings::jbd2_journal_stop(self.raw) };
    }
}
