// SPDX-License-Identifier: GPL-2.0

//! Copying between places on a device, past every cache.

use core::ops::Range;
use core::ptr::null_mut;

use kernel::error::to_result;
use kernel::page::PAGE_SIZE;

use super::bindings;
use super::bio::{plugged, MAX_PIECES};
use super::device::Device;
use super::prelude::*;

/// Memory that a copy passes through. Only the device touches it.
pub struct BounceBuffer(VVec<u8>);

impl BounceBuffer {
    /// Room for `size` bytes.
    pub fn new(size: usize) -> Result<Self> {
        Ok(Self(VVec::with_capacity(size, GFP_KERNEL)?))
    }

    /// Reads the sectors of `from` one after another, writes them over those of `to`, and waits.
    pub fn copy(&mut self, device: &Device, from: &[Range<u64>], to: &[Range<u64>]) -> Result {
        let total = |runs: &[Range<u64>]| {
            let lens = runs.iter().map(|run| run.end.saturating_sub(run.start));
            lens.fold(0, u64::saturating_add)
        };
        let sector_bits = device.sector_size().trailing_zeros();
        let is_aligned = |run: &Range<u64>| (run.start | run.end).trailing_zeros() >= sector_bits;
        if !(from.iter().all(is_aligned) && to.iter().all(is_aligned))
            || total(from) != total(to)
            || total(from) > self.0.capacity() as u64
        {
            return Err(EINVAL);
        }
        // SAFETY: Both lists fit, and the read fills all that the write sends.
        unsafe {
            self.transfer(device, from, bindings::req_op_REQ_OP_READ)?;
            self.transfer(device, to, bindings::req_op_REQ_OP_WRITE)
        }
    }

    /// # Safety
    ///
    /// `runs` are whole sectors, and their lengths add up to no more than the capacity.
    unsafe fn transfer(
        &mut self,
        device: &Device,
        runs: &[Range<u64>],
        operation: bindings::blk_opf_t,
    ) -> Result {
        let (mut memory, flags) = (self.0.as_mut_ptr(), operation | bindings::REQ_SYNC);
        let mut last: *mut bindings::bio = null_mut();
        // SAFETY: The device is open, and an allocation that may wait cannot fail. The memory is
        // from vmalloc and long enough. Each bio is chained to the next, so none outlives the last.
        unsafe {
            plugged(|| {
                for mut run in runs.iter().cloned() {
                    while !run.is_empty() {
                        let pages = ((run.end - run.start) as usize).div_ceil(PAGE_SIZE) + 1;
                        let vectors = pages.min(MAX_PIECES) as u16;
                        let bio = bindings::bio_alloc(
                            device.as_raw(),
                            vectors,
                            flags,
                            bindings::GFP_NOFS,
                        );
                        (*bio).bi_iter.bi_sector = run.start >> bindings::SECTOR_SHIFT;
                        let mut added = 1;
                        while added > 0 && !run.is_empty() {
                            let len = (run.end - run.start).min(PAGE_SIZE as u64) as c_uint;
                            added = bindings::bio_add_vmalloc_chunk(bio, memory.cast(), len);
                            memory = memory.add(added as usize);
                            run.start += u64::from(added);
                        }
                        if !last.is_null() {
                            bindings::bio_chain(last, bio);
                            bindings::submit_bio(last);
                        }
                        last = bio;
                    }
                }
            });
            if last.is_null() {
                return Ok(());
            }
            let status = bindings::submit_bio_wait(last);
            bindings::bio_put(last);
            to_result(status)
        }
    }
}
