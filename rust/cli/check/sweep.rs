// SPDX-License-Identifier: GPL-2.0

//! Reading many blocks in the order of their places, in few requests.

use kinfs_core::engine::readahead::plan::bridged;
use kinfs_core::ondisk::{Block, BlockRange};

use super::findings::Kind;
use super::Checker;

/// The widest gap that is read through. A hard disk passes it in about the time of a seek.
const BRIDGE_BYTES: u64 = 1 << 20;

/// The longest request, which is all that a sweep holds of the device.
const REQUEST_BYTES: u64 = 8 << 20;

/// Direct reads need an aligned buffer, and huge pages make for longer requests.
const ALIGNMENT: usize = 2 << 20;

/// One block of a job.
pub struct Visit<'a> {
    pub block: Block,
    /// Its distance from the start of the job's range.
    pub index: u64,
    pub bytes: &'a [u8],
}

impl Checker<'_> {
    /// Shows `visit` each block of each job. Those that cannot be read are reported instead.
    pub(super) fn sweep<T>(
        &mut self,
        mut jobs: Vec<(BlockRange, T)>,
        mut visit: impl FnMut(&mut Self, &T, Visit<'_>),
    ) {
        jobs.sort_by_key(|job| job.0);
        let (bits, size) = (self.geometry.block_bits(), self.geometry.block_size());
        let mut spans = bridged(jobs.iter().map(|job| job.0), BRIDGE_BYTES >> bits);
        let (mut span, mut held) = (BlockRange::default(), BlockRange::default());
        let mut memory = vec![0u8; REQUEST_BYTES as usize + ALIGNMENT];
        let skip = memory.as_ptr().addr().wrapping_neg() % ALIGNMENT;
        let (buffer, mut is_sound) = (&mut memory[skip..], true);
        let store = self.volume.store();
        for (range, job) in &jobs {
            for block in range.blocks() {
                if block >= span.end() {
                    span = spans.next().unwrap_or(*range);
                }
                if !held.contains(block) {
                    held =
                        BlockRange::new(block, span.end().since(block).min(REQUEST_BYTES >> bits));
                    let request = &mut buffer[..held.len as usize * size];
                    is_sound = store.read_data(block, request).is_ok();
                }
                let bytes = &mut buffer[block.since(held.start) as usize * size..][..size];
                // One bad sector fails a whole request, and may lie in a gap.
                if is_sound || store.read_data(block, bytes).is_ok() {
                    let index = block.since(range.start);
                    visit(
                        self,
                        job,
                        Visit {
                            block,
                            index,
                            bytes,
                        },
                    );
                } else {
                    let message = format!("block {block} cannot be read");
                    self.findings.add(Kind::Unreadable, None, message);
                }
            }
        }
    }
}
