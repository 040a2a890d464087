// SPDX-License-Identifier: GPL-2.0

//! The block device under a mount, read through the buffer cache.
//!
//! Lock order: a folio of the device's cache, or a block's [contents](super::contents_lock), and
//! then the block's `BH_Lock`.

use core::ops::{Deref, Range};

use kernel::error::to_result;
use kernel::str::CString;
use kernel::sync::atomic::{atomic_load, Acquire, AtomicFlag, Relaxed, Release};
use kernel::sync::Arc;

use super::bindings;
use super::bio::{plugged, InFlight, OrGap, Read, GFP_SPECULATIVE, MAX_PIECES};
use super::buffer::{Buffer, Head};
use super::contents_lock::ContentsLocks;
use super::prelude::*;
use super::task::{allocating, NoFsScope};

/// An allocation that fails in the middle of a transaction would stop the journal.
const GFP_NEEDED: bindings::gfp_t =
    bindings::GFP_NOFS | bindings::__GFP_MOVABLE | bindings::__GFP_NOFAIL;

/// Up to so many cached bytes are read again, into spare pages, to save a request.
const MAX_GAP: usize = 64 << 10;

/// An open block device.
///
/// # Invariants
///
/// It owns a count on `file`, which keeps the device open, and one on `module`, which keeps the
/// callbacks of its bios and its journal loaded.
struct Open {
    file: *mut bindings::file,
    bdev: *mut bindings::block_device,
    module: *mut bindings::module,
    name: CString,
    in_flight: InFlight,
    locks: ContentsLocks,
    /// A [`Claim`] exists.
    is_claimed: AtomicFlag,
}

// SAFETY: A block device and its cache may be used and closed by any task.
unsafe impl Send for Open {}

// SAFETY: A block device and its cache may be used by many tasks at once.
unsafe impl Sync for Open {}

impl Open {
    fn drop_cache(&self) -> Result {
        self.in_flight.wait();
        // SAFETY: By the invariants the device is open.
        unsafe {
            let result = to_result(bindings::sync_blockdev(self.bdev));
            bindings::invalidate_bdev(self.bdev);
            result
        }
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        // The next mount, by any driver, must find none of our bits in `b_state`. Failed writes
        // have been reported.
        let _ = self.drop_cache();
        // SAFETY: By the invariants both counts are ours.
        unsafe {
            bindings::fput(self.file);
            bindings::module_put(self.module);
        }
    }
}

/// The block device under a mount.
///
/// It keeps the device open by itself, so it does not depend on the life of the superblock. A
/// mount has one, and a second inside its [`Claim`].
pub struct Device {
    open: Arc<Open>,
    block_size: u32,
}

/// A device, for the one journal that may hold its buffers.
///
/// # Invariants
///
/// It is the only `Claim` on the device, whose block size does not change while it lives.
pub(super) struct Claim(Device);

impl Deref for Claim {
    type Target = Device;

    fn deref(&self) -> &Device {
        &self.0
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.open.is_claimed.store(false, Release);
    }
}

/// One block of a device, past its cache. It keeps the device open, and each call waits for it.
pub struct UncachedBlock {
    open: Arc<Open>,
    sector: u64,
    size: usize,
}

impl UncachedBlock {
    /// The name of the device.
    pub fn device_name(&self) -> &str {
        self.open.name.to_str().unwrap_or("?")
    }

    fn zeros(&self) -> Result<KVec<u8>> {
        let size = self.size;
        Ok(allocating(size, |flags| KVec::from_elem(0, size, flags))?)
    }

    fn transfer(&self, memory: &mut KVec<u8>, operation: bindings::req_op) -> Result {
        let (data, len) = (memory.as_mut_ptr().cast(), memory.len());
        if len != self.size {
            return Err(EINVAL);
        }
        // SAFETY: The device is open, and the memory is from kmalloc and ours until the call returns.
        to_result(unsafe {
            bindings::bdev_rw_virt(self.open.bdev, self.sector, data, len, operation)
        })
    }

    /// What the device holds there.
    pub fn read(&self) -> Result<KVec<u8>> {
        let mut memory = self.zeros()?;
        self.transfer(&mut memory, bindings::req_op_REQ_OP_READ)?;
        Ok(memory)
    }

    /// Writes `contents`, which are as long as the block.
    pub fn write(&self, contents: &mut KVec<u8>) -> Result {
        self.transfer(contents, bindings::req_op_REQ_OP_WRITE)
    }
}

impl Device {
    /// # Safety
    ///
    /// `sb` is being filled, has its device open, and has had no `Device` yet.
    pub(super) unsafe fn new(sb: *mut bindings::super_block) -> Result<Self> {
        let (in_flight, locks) = (InFlight::new()?, ContentsLocks::new()?);
        // SAFETY: The superblock is the caller's, and has counts on its file and its module. Its
        // name is a C string.
        let (open, block_size) = unsafe {
            let name = CString::try_from(CStr::from_char_ptr((&raw const (*sb).s_id).cast()))?;
            let module = (*(*sb).s_type).owner;
            bindings::__module_get(module);
            // INVARIANT: This takes both counts.
            let open = Open {
                file: bindings::hold_file((*sb).s_bdev_file),
                bdev: (*sb).s_bdev,
                module,
                name,
                in_flight,
                locks,
                is_claimed: AtomicFlag::new(false),
            };
            (open, (*sb).s_blocksize as u32)
        };
        Ok(Self {
            open: Arc::new(open, GFP_KERNEL)?,
            block_size,
        })
    }

    /// Fails with `EBUSY` if the device has a journal already.
    pub(super) fn claim(&self) -> Result<Claim> {
        if self.open.is_claimed.xchg(true, Acquire) {
            return Err(EBUSY);
        }
        // INVARIANT: The flag keeps out a second claim, and `set_block_size`.
        Ok(Claim(Self {
            open: self.open.clone(),
            block_size: self.block_size,
        }))
    }

    /// The device, which is open for as long as `self` lives.
    pub(super) fn as_raw(&self) -> *mut bindings::block_device {
        self.open.bdev
    }

    /// The buffer head of `buffer`, if that is in this device's cache, and so fit for I/O.
    ///
    /// It is not if it is another device's, or from before a change of the block size.
    pub(super) fn head_of(&self, buffer: &Buffer) -> Result<*mut bindings::buffer_head> {
        let head = buffer.head.as_raw();
        // SAFETY: The buffer keeps its head alive. Leaving the cache clears `b_bdev`.
        let bdev = unsafe { atomic_load(&raw mut (*head).b_bdev, Relaxed) };
        (bdev == self.as_raw()).then_some(head).ok_or(EINVAL)
    }

    /// The name, such as `sda1`.
    pub fn name(&self) -> &str {
        self.open.name.to_str().unwrap_or("?")
    }

    /// The size in bytes.
    pub fn size(&self) -> u64 {
        // SAFETY: `self` keeps the device open.
        unsafe { bindings::bdev_nr_bytes(self.as_raw()) as u64 }
    }

    /// Whether writes are refused.
    pub fn is_read_only(&self) -> bool {
        // SAFETY: `self` keeps the device open.
        unsafe { bindings::bdev_read_only(self.as_raw()) }
    }

    /// Whether the queue says `rotational`.
    pub fn rotates(&self) -> bool {
        // SAFETY: `self` keeps the device open.
        unsafe { bindings::bdev_rotates(self.as_raw()) }
    }

    /// Whether any cgroup has ever set an `io.max` for the disk.
    pub fn is_throttled(&self) -> bool {
        // SAFETY: `self` keeps the device open.
        unsafe { bindings::bdev_is_throttled(self.as_raw()) }
    }

    /// The least that can be read or written, in bytes.
    pub fn sector_size(&self) -> u32 {
        // SAFETY: `self` keeps the device open.
        unsafe { bindings::bdev_logical_block_size(self.as_raw()) }
    }

    /// What memory for direct I/O must be aligned to.
    pub fn memory_alignment(&self) -> u32 {
        // SAFETY: `self` keeps the device open.
        unsafe { bindings::bdev_dma_alignment(self.as_raw()) as u32 + 1 }
    }

    /// The size of the cache's blocks.
    pub fn block_size(&self) -> u32 {
        self.block_size
    }

    /// Changes the size of the blocks in the cache and in `sb`, unless the device has a journal.
    ///
    /// # Safety
    ///
    /// `sb` is being filled by the caller.
    pub(super) unsafe fn set_block_size(
        &mut self,
        sb: *mut bindings::super_block,
        size: u32,
    ) -> Result {
        // SAFETY: The superblock is the caller's.
        let is_its_device = unsafe { (*sb).s_bdev_file } == self.open.file;
        if !is_its_device || self.open.is_claimed.load(Acquire) {
            return Err(EBUSY);
        }
        self.open.in_flight.wait();
        // SAFETY: The superblock is the caller's, and the kernel checks the size. Without a claim
        // this is the only `Device`, so no I/O starts meanwhile. A `Buffer` that is left keeps its
        // memory, and `head_of` refuses it from now on.
        if unsafe { bindings::sb_set_blocksize(sb, size as c_int) } == 0 {
            return Err(EINVAL);
        }
        self.block_size = size;
        Ok(())
    }

    /// Writes out the cache, and drops the blocks that nobody holds, with their verified tags.
    pub fn drop_cache(&self) -> Result {
        self.open.drop_cache()
    }

    /// Puts every write that has completed on stable storage.
    pub fn flush(&self) -> Result {
        // SAFETY: `self` keeps the device open.
        to_result(unsafe { bindings::blkdev_issue_flush(self.as_raw()) })
    }

    /// The sectors of 512 bytes that anybody has written, as `/proc/diskstats` counts them.
    pub fn sectors_written(&self) -> u64 {
        // SAFETY: `self` keeps the device open.
        unsafe { bindings::bdev_sectors_written(self.as_raw()) }
    }

    /// The device's number, as user space knows it.
    pub fn number(&self) -> u32 {
        // SAFETY: `self` keeps the device open.
        unsafe { bindings::bdev_user_number(self.as_raw()) }
    }

    /// The fewest bytes worth discarding, if the device can discard.
    pub fn discard_granularity(&self) -> Option<u32> {
        // SAFETY: `self` keeps the device open.
        unsafe {
            (bindings::bdev_max_discard_sectors(self.as_raw()) > 0)
                .then(|| bindings::bdev_discard_granularity(self.as_raw()))
        }
    }

    /// Tells the device that `bytes` hold nothing, and waits.
    pub fn discard(&self, bytes: Range<u64>) -> Result {
        let first = bytes.start >> bindings::SECTOR_SHIFT;
        let count = (bytes.end >> bindings::SECTOR_SHIFT).saturating_sub(first);
        // SAFETY: `self` keeps the device open, and the block layer checks the range.
        to_result(unsafe {
            bindings::blkdev_issue_discard(self.as_raw(), first, count, bindings::GFP_NOFS)
        })
    }

    /// Fills `bytes` with zeros, past the cache, and waits.
    pub fn zero(&self, bytes: Range<u64>) -> Result {
        let first = bytes.start >> bindings::SECTOR_SHIFT;
        let count = (bytes.end >> bindings::SECTOR_SHIFT).saturating_sub(first);
        let (gfp, flags) = (bindings::GFP_NOFS, bindings::BLKDEV_ZERO_NOUNMAP);
        // SAFETY: `self` keeps the device open, and the block layer checks the range.
        to_result(unsafe {
            bindings::blkdev_issue_zeroout(self.as_raw(), first, count, gfp, flags)
        })
    }

    pub(super) fn find(&self, block: u64) -> Option<Head> {
        let size = self.block_size();
        // SAFETY: `self` keeps the device open, and the call returns null or a counted head.
        unsafe {
            Head::from_raw(bindings::__find_get_block_nonatomic(
                self.as_raw(),
                block,
                size,
            ))
        }
    }

    fn get(&self, block: u64, gfp: bindings::gfp_t) -> Option<Head> {
        let size = self.block_size();
        if block >= self.size() >> size.trailing_zeros() {
            return None;
        }
        // SAFETY: `self` keeps the device open, and the call returns null or a counted head.
        unsafe { Head::from_raw(bindings::bdev_getblk(self.as_raw(), block, size, gfp)) }
    }

    /// Returns `block`, reading it unless it is cached.
    pub fn read(&self, block: u64) -> Result<Buffer> {
        self.get(block, GFP_NEEDED)
            .ok_or(EIO)?
            .read(&self.open.locks)
    }

    /// Returns `block` without reading it. Its contents are zeros or whatever was cached.
    pub fn getblk(&self, block: u64) -> Result<Buffer> {
        Ok(self
            .get(block, GFP_NEEDED)
            .ok_or(EIO)?
            .getblk(&self.open.locks))
    }

    /// Puts `buffer`, and every write that has completed, on stable storage.
    pub fn write_now(&self, buffer: &Buffer) -> Result {
        let head = self.head_of(buffer)?;
        let flags = bindings::req_op_REQ_OP_WRITE
            | bindings::REQ_SYNC
            | bindings::REQ_META
            | bindings::REQ_PREFLUSH
            | bindings::REQ_FUA;
        // The buffer is not marked dirty on the way, since a stopped journal may still hold it.
        let _unchanged = buffer.bytes();
        // SAFETY: The head is in the cache of an open device, and `bh_end_write` undoes the lock.
        unsafe {
            bindings::lock_buffer(head);
            bindings::bh_submit(head, flags, Some(bindings::bh_end_write));
            bindings::wait_on_buffer(head);
        }
        match buffer.has_failed() {
            true => Err(EIO),
            false => Ok(()),
        }
    }

    /// `block`, for reads and writes that go past the cache.
    pub fn uncached(&self, block: u64) -> UncachedBlock {
        UncachedBlock {
            open: self.open.clone(),
            sector: block << (self.block_size().trailing_zeros() - bindings::SECTOR_SHIFT),
            size: self.block_size() as usize,
        }
    }

    /// What the device itself holds in `block`, whatever the cache does.
    pub fn read_uncached(&self, block: u64) -> Result<KVec<u8>> {
        self.uncached(block).read()
    }

    /// Writes `contents`, and zeros after them, to `block`, past the cache, and waits.
    pub fn write_uncached(&self, block: u64, contents: &[u8]) -> Result {
        let block = self.uncached(block);
        let mut memory = block.zeros()?;
        (memory.iter_mut().zip(contents)).for_each(|(to, from)| *to = *from);
        block.write(&mut memory)
    }

    /// Returns `block` if it is cached or on its way, after waiting for it.
    pub fn cached(&self, block: u64) -> Option<Buffer> {
        self.find(block)?.wait_uptodate(&self.open.locks).ok()
    }

    /// Like [`Device::cached`], but also for a page that a read of the device has left without
    /// buffer heads. [`Device::read`] would take that for the block's contents.
    pub fn cached_by_anybody(&self, block: u64) -> Option<Buffer> {
        let head = self.get(block, GFP_NEEDED)?;
        head.wait_uptodate(&self.open.locks).ok()
    }

    /// Whether `block` is cached or on its way.
    pub fn is_cached(&self, block: u64) -> bool {
        self.find(block).is_some_and(|head| head.is_cached())
    }

    /// Starts reading those of `blocks` that nobody has, and returns how many that is.
    ///
    /// Returns `None` if memory is short.
    pub fn prefetch(&self, blocks: Range<u64>) -> Option<u64> {
        let end = (blocks.end).min(self.size() >> self.block_size().trailing_zeros());
        plugged(|| {
            let firsts = (blocks.start..end).step_by(MAX_PIECES);
            let batches = firsts.map(|first| first..end.min(first + MAX_PIECES as u64));
            batches.map(|batch| self.prefetch_batch(batch)).sum()
        })
    }

    fn prefetch_batch(&self, blocks: Range<u64>) -> Option<u64> {
        // Getting a buffer takes its folio's lock, whose holder may wait for a buffer. So all are
        // got before any is locked.
        let count = (blocks.end - blocks.start) as usize;
        let _scope = NoFsScope::enter();
        let mut heads = KVec::with_capacity(count, GFP_KERNEL).ok()?;
        for block in blocks.clone() {
            heads
                .push_within_capacity(self.get(block, GFP_SPECULATIVE)?)
                .ok()?;
        }
        let size = self.block_size() as usize;
        let (mut rest, mut started) = (heads.as_slice(), 0);
        let next_wanted = |heads: &[Head]| heads.iter().position(|head| !head.is_cached());
        while let Some(cached) = next_wanted(rest) {
            rest = rest.get(cached..).unwrap_or_default();
            let position = (blocks.end - rest.len() as u64) * size as u64;
            let mut read = Read::new(rest.len())?;
            while let Some((head, after)) = rest.split_first() {
                rest = after;
                let bridges = || next_wanted(after).is_some_and(|gap| gap * size < MAX_GAP);
                if let Some(locked) = head.try_lock_for_read() {
                    read.push(OrGap::Wanted(locked));
                    started += 1;
                } else if let Some(gap) = bridges().then(|| OrGap::gap(size)).flatten() {
                    read.push(gap);
                } else {
                    break;
                }
            }
            // SAFETY: `Open` waits for `in_flight` before it closes the device.
            unsafe {
                Read::submit(
                    read,
                    self.as_raw(),
                    position,
                    bindings::REQ_META,
                    &self.open.in_flight,
                );
            }
        }
        Some(started)
    }
}
