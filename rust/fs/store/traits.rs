// SPDX-License-Identifier: GPL-2.0

//! The engine's traits `Store`, `Handle` and `Buffer`, on a [`Disk`].
//!
//! The contents of a block are last in the [lock order](crate::fs).

use kernel::sync::atomic::Relaxed;

use super::{journal, Disk};
use crate::engine::buffer::WriteAccess;
use crate::engine::inode::quota::{Account, Booking, Limits, Owners};
use crate::engine::store::{self, Commit, Credits, Store};
use crate::engine::trace::Event;
use crate::engine::{self, Damage};
use crate::fs::error::{failure, refusal};
use crate::fs::quota::accounts;
use crate::fs::Transaction;
use crate::ondisk::{Block, BlockRange, Flaw, Ino};
use crate::sys::buffer::{Buffer, Bytes, BytesMut};
use crate::sys::ordered::{Failure, Unsent};
use crate::sys::task::{self, Capability};

impl store::Buffer for Buffer {
    type Bytes<'a> = Bytes<'a>;
    type BytesMut<'a> = BytesMut<'a>;

    fn block(&self) -> Block {
        Block(self.number())
    }

    fn bytes(&self) -> Bytes<'_> {
        self.bytes()
    }

    fn bytes_mut(&self, _: WriteAccess) -> BytesMut<'_> {
        self.bytes_mut()
    }

    fn peek(&self, offset: usize) -> u32 {
        self.peek(offset)
    }

    fn verified_tag(&self) -> u32 {
        self.verified_tag()
    }

    fn set_verified_tag(&self, tag: u32) {
        self.set_verified_tag(tag);
    }

    fn claim_prefetched(&self) -> bool {
        self.claim_prefetched()
    }
}

/// A place in the running commit.
pub(crate) struct Handle<'a> {
    disk: &'a Disk,
    handle: journal::Handle<'a>,
}

impl Handle<'_> {
    /// Sends `write`, and has the commit wait for it if the journal [can](journal::Journal::can_order).
    pub(crate) fn order(&self, write: Unsent) {
        if let journal::Handle::Jbd2(handle) = &self.handle {
            handle.order(write);
        }
    }

    /// Notes that this transaction has undone what depended on an ordered write.
    pub(crate) fn excuse(&self, failure: Failure) {
        if let journal::Handle::Jbd2(handle) = &self.handle {
            handle.excuse(failure);
        }
    }
}

impl store::Handle for Handle<'_> {
    type Buffer = Buffer;

    fn commit(&self) -> Commit {
        self.handle.commit()
    }

    fn get_write_access(&self, buffer: &Buffer) -> engine::Result {
        self.handle.get_write_access(buffer).map_err(failure)
    }

    fn get_create_access(&self, block: Block) -> engine::Result<Buffer> {
        let buffer = self.disk.device.getblk(block.0).map_err(failure)?;
        self.get_write_access(&buffer)?;
        buffer.bytes_mut().fill(0);
        Ok(buffer)
    }

    fn dirty(&self, buffer: &Buffer) {
        if let Err(error) = self.handle.dirty_metadata(buffer) {
            self.disk.abort(failure(error));
        }
    }

    fn revoke(&self, block: Block) -> engine::Result {
        self.handle.revoke(block.0).map_err(failure)
    }

    fn freed(&self, blocks: BlockRange) {
        self.disk.pending.note_freed(self.commit(), blocks);
    }

    fn finish(self) -> engine::Result {
        if self.handle.needs_timer() {
            self.disk.pending.note_change();
        }
        self.handle.stop().map_err(failure)
    }
}

impl Store for Disk {
    const VERIFIES_WRITES: bool = cfg!(any(CONFIG_KASAN, CONFIG_PROVE_LOCKING));

    type Buffer = Buffer;
    type Handle<'a> = Handle<'a>;

    fn read(&self, block: Block) -> engine::Result<Buffer> {
        self.check_alive()?;
        self.device.read(block.0).map_err(|error| {
            self.warn(format_args!("cannot read block {block}"));
            failure(error)
        })
    }

    fn cached(&self, block: Block) -> Option<Buffer> {
        self.device.cached(block.0)
    }

    fn cached_by_anybody(&self, block: Block) -> Option<Buffer> {
        self.device.cached_by_anybody(block.0)
    }

    fn is_cached(&self, block: Block) -> bool {
        self.device.is_cached(block.0)
    }

    fn prefetch(&self, range: BlockRange) -> Option<u64> {
        self.trace_prefetch(range, self.device.prefetch(range.start.0..range.end().0))
    }

    fn write_now(&self, buffer: &Buffer) -> engine::Result {
        self.device.write_now(buffer).map_err(failure)
    }

    fn begin(&self, credits: Credits) -> engine::Result<Handle<'_>> {
        self.check_writable()?;
        let handle = self.journal.start(credits);
        Ok(Handle {
            disk: self,
            handle: handle.map_err(failure)?,
        })
    }

    fn is_committed(&self, commit: Commit) -> bool {
        self.journal.is_committed(commit)
    }

    fn commit_all(&self) -> engine::Result {
        self.journal.commit(None).map(drop).map_err(failure)
    }

    fn abort(&self, cause: engine::Error) {
        self.stop(cause);
    }

    fn report(&self, damage: Damage) {
        // A bitmap that is set aside has just been reported as a failed read.
        if damage.flaw != Flaw::Unreadable || damage.block != self.figures().errors.last.block {
            self.handle_damage(damage);
        }
    }

    fn report_failed_read(&self, damage: Damage) {
        self.handle_damage(damage);
    }

    fn report_full_index(&self, dir: Ino, has_large_dir: bool) {
        let cure = match has_large_dir {
            true => "remove names, or compact it with 'e2fsck -D'",
            false => "'tune2fs -O large_dir' makes room, without a remount",
        };
        self.warn(format_args!("directory {dir} has a full index; {cure}"));
    }

    fn request_background_work(&self) {
        self.pending.resume();
    }

    fn trace(&self, event: Event) {
        self.trace_event(event);
    }

    fn may_use_reserve(&self) -> bool {
        let [uid, gid] = self.reserve_owners.each_ref().map(|id| id.load(Relaxed));
        // Group 0 is the field's default, and grants nothing.
        task::is_user(uid)
            || (gid != 0 && task::is_in_group(gid))
            || task::is_capable(Capability::Resource)
    }

    fn has_quotas(&self) -> bool {
        self.accounts.is_on()
    }

    fn open_account(tx: &Transaction<'_>, owners: Owners) -> engine::Result<Account> {
        accounts::open(tx.store(), Some(tx), owners).map_err(refusal)
    }

    fn is_current(account: &Account) -> bool {
        accounts::is_current(account)
    }

    fn reserve_quota(account: &mut Account, bytes: u64, limits: Limits) -> engine::Result {
        accounts::reserve(account, bytes, limits)
    }

    fn book(tx: &Transaction<'_>, account: &mut Account, what: Booking) -> engine::Result {
        accounts::book(tx, account, what)
    }

    fn casefold(&self, name: &[u8], out: &mut [u8]) -> Option<usize> {
        self.encoding.as_ref()?.casefold(name, out)
    }

    fn rotates(&self) -> bool {
        self.device.rotates()
    }

    fn spare_memory(&self) -> u64 {
        crate::sys::available_memory()
    }

    fn cpu(&self) -> u32 {
        task::cpu()
    }
}
