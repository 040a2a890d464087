// SPDX-License-Identifier: GPL-2.0

//! The block device under a mount, read through the buffer cache.

use core::ops::Range;

use kernel::error::to_result;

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

/// The block device under a mount.
///
/// # Invariants
///
/// `superblock` is alive and holds its device open.
pub struct Device {
    superblock: *mut bindings::super_block,
    in_flight: InFlight,
    locks: ContentsLocks,
}

// SAFETY: A block device and its cache may be used by any task.
unsafe impl Send for Device {}

// SAFETY: A block device and its cache may be used by many tasks at once.
unsafe impl Sync for Device {}

impl Device {
    /// # Safety
    ///
    /// The result is dropped before `superblock` gives up its device.
    pub(super) unsafe fn new(superblock: *mut bindings::super_block) -> Result<Self> {
        Ok(Self {
            superblock,
            in_flight: InFlight::new()?,
            locks: ContentsLocks::new()?,
        })
    }

    pub(super) fn as_raw(&self) -> *mut bindings::block_device {
        // SAFETY: The superblock is alive.
        unsafe { (*self.superblock).s_bdev }
    }

    pub(super) fn c_name(&self) -> &CStr {
        // SAFETY: The superblock is alive, and its name is a C string that does not change.
        unsafe { CStr::from_char_ptr((&raw const (*self.superblock).s_id).cast()) }
    }

    /// The name, such as `sda1`.
    pub fn name(&self) -> &str {
        self.c_name().to_str().unwrap_or("?")
    }

    /// The size in bytes.
    pub fn size(&self) -> u64 {
        // SAFETY: The device is open.
        unsafe { bindings::bdev_nr_bytes(self.as_raw()) as u64 }
    }

    /// Whether writes are refused.
    pub fn is_read_only(&self) -> bool {
        // SAFETY: The device is open.
        unsafe { bindings::bdev_read_only(self.as_raw()) }
    }

    /// The least that can be read or written, in bytes.
    pub fn sector_size(&self) -> u32 {
        // SAFETY: The device is open.
        unsafe { bindings::bdev_logical_block_size(self.as_raw()) }
    }

    /// What memory for direct I/O must be aligned to.
    pub fn memory_alignment(&self) -> u32 {
        // SAFETY: The device is open.
        unsafe { bindings::bdev_dma_alignment(self.as_raw()) as u32 + 1 }
    }

    /// The size of the cache's blocks.
    pub fn block_size(&self) -> u32 {
        // SAFETY: The superblock is alive.
        unsafe { (*self.superblock).s_blocksize as u32 }
    }

    /// Changes the size of the cache's blocks. No [`Buffer`] may be left.
    pub fn set_block_size(&mut self, size: u32) -> Result {
        self.in_flight.wait();
        // SAFETY: The superblock is alive. The kernel checks the size.
        match unsafe { bindings::sb_set_blocksize(self.superblock, size as c_int) } {
            0 => Err(EINVAL),
            _ => Ok(()),
        }
    }

    /// Writes out the cache and forgets it, with every mark on its blocks.
    pub fn drop_cache(&self) -> Result {
        self.in_flight.wait();
        // SAFETY: The device is open.
        let result = to_result(unsafe { bindings::sync_blockdev(self.as_raw()) });
        // SAFETY: The device is open.
        unsafe { bindings::invalidate_bdev(self.as_raw()) };
        result
    }

    /// Puts every write that has completed on stable storage.
    pub fn flush(&self) -> Result {
        // SAFETY: The device is open.
        to_result(unsafe { bindings::blkdev_issue_flush(self.as_raw()) })
    }

    /// The device's number, as user space knows it.
    pub fn number(&self) -> u32 {
        // SAFETY: The device is open.
        unsafe { bindings::bdev_user_number(self.as_raw()) }
    }

    /// The fewest bytes worth discarding, if the device can discard.
    pub fn discard_granularity(&self) -> Option<u32> {
        // SAFETY: The device is open.
        unsafe {
            (bindings::bdev_max_discard_sectors(self.as_raw()) > 0)
                .then(|| bindings::bdev_discard_granularity(self.as_raw()))
        }
    }

    /// Tells the device that `bytes` hold nothing, and waits.
    pub fn discard(&self, bytes: Range<u64>) -> Result {
        let first = bytes.start >> bindings::SECTOR_SHIFT;
        let count = (bytes.end >> bindings::SECTOR_SHIFT).saturating_sub(first);
        // SAFETY: The device is open, and the block layer checks the range.
        to_result(unsafe {
            bindings::blkdev_issue_discard(self.as_raw(), first, count, bindings::GFP_NOFS)
        })
    }

    /// Fills `bytes` with zeros, past the cache, and waits.
    pub fn zero(&self, bytes: Range<u64>) -> Result {
        let first = bytes.start >> bindings::SECTOR_SHIFT;
        let count = (bytes.end >> bindings::SECTOR_SHIFT).saturating_sub(first);
        let (gfp, flags) = (bindings::GFP_NOFS, bindings::BLKDEV_ZERO_NOUNMAP);
        // SAFETY: The device is open, and the block layer checks the range.
        to_result(unsafe {
            bindings::blkdev_issue_zeroout(self.as_raw(), first, count, gfp, flags)
        })
    }

    pub(super) fn find(&self, block: u64) -> Option<Head> {
        let size = self.block_size();
        // SAFETY: The device is open, and the call returns null or a counted head.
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
        // SAFETY: The device is open, and the call returns null or a counted head.
        unsafe { Head::from_raw(bindings::bdev_getblk(self.as_raw(), block, size, gfp)) }
    }

    /// Returns `block`, reading it unless it is cached.
    pub fn read(&self, block: u64) -> Result<Buffer> {
        self.get(block, GFP_NEEDED).ok_or(EIO)?.read(&self.locks)
    }

    /// Returns `block` without reading it. Its contents are zeros or whatever was cached.
    pub fn adopt(&self, block: u64) -> Result<Buffer> {
        Ok(self.get(block, GFP_NEEDED).ok_or(EIO)?.adopt(&self.locks))
    }

    /// Reads or writes `block`, past the cache, and waits. `memory` is as long as a block.
    fn transfer(&self, block: u64, memory: &mut KVec<u8>, operation: bindings::req_op) -> Result {
        let sector = block << (self.block_size().trailing_zeros() - bindings::SECTOR_SHIFT);
        let (data, len) = (memory.as_mut_ptr().cast(), memory.len());
        // SAFETY: The device is open, and the memory is from kmalloc and ours until the call returns.
        to_result(unsafe { bindings::bdev_rw_virt(self.as_raw(), sector, data, len, operation) })
    }

    fn zeroed_block(&self) -> Result<KVec<u8>> {
        let size = self.block_size() as usize;
        Ok(allocating(size, |flags| KVec::from_elem(0, size, flags))?)
    }

    /// What the device itself holds in `block`, whatever the cache does.
    pub fn read_uncached(&self, block: u64) -> Result<KVec<u8>> {
        let mut memory = self.zeroed_block()?;
        self.transfer(block, &mut memory, bindings::req_op_REQ_OP_READ)?;
        Ok(memory)
    }

    /// Writes `contents`, and zeros after them, to `block`, past the cache, and waits.
    pub fn write_uncached(&self, block: u64, contents: &[u8]) -> Result {
        let mut memory = self.zeroed_block()?;
        (memory.iter_mut().zip(contents)).for_each(|(to, from)| *to = *from);
        self.transfer(block, &mut memory, bindings::req_op_REQ_OP_WRITE)
    }

    /// Returns `block` if it is cached or on its way, after waiting for it.
    pub fn cached(&self, block: u64) -> Option<Buffer> {
        self.find(block)?.settle(&self.locks).ok()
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
                if let Some(vacant) = head.lock_if_vacant() {
                    read.push(OrGap::Wanted(vacant));
                    started += 1;
                } else if let Some(gap) = bridges().then(|| OrGap::gap(size)).flatten() {
                    read.push(gap);
                } else {
                    break;
                }
            }
            // SAFETY: The device is open until `self` is dropped, which waits for `in_flight`.
            unsafe {
                Read::submit(
                    read,
                    self.as_raw(),
                    position,
                    bindings::REQ_META,
                    &self.in_flight,
                );
            }
        }
        Some(started)
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        // The next mount, by any driver, must find none of our marks. Failed writes were reported.
        let _ = self.drop_cache();
    }
}
