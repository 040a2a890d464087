// SPDX-License-Identifier: GPL-2.0

//! Reading ahead: what to ask the device for before anybody needs it.
//!
//! Metadata and data each have a [`Budget`](budget::Budget), which decides how wide a window to
//! read around a miss. [`plan`] turns a window into requests.

pub mod budget;
pub mod data;
mod density;
mod metadata;
pub mod plan;
mod taken;

use super::alloc::fences::Fence;
use super::{Result, Store, Volume};
use crate::ondisk::Geometry;
use crate::runtime::atomic::{AtomicU64, Ordering::Relaxed};
use crate::runtime::{boxed, Boxed};
use budget::Budget;
use data::Readers;
use density::Density;

/// The widest window of metadata unless another is asked for: about what one request of single
/// pages can carry.
pub const METADATA_KIB: u32 = 1024;

/// The same for file data, whose pages mostly follow one another in memory.
pub const DATA_KIB: u32 = 2048;

/// The widest window that can be asked for.
pub const MAX_KIB: u32 = 16 * 1024;

/// A hard disk transfers this much in a fraction of a turn.
const ROTATING_BRIDGE_KIB: u32 = 256;

/// The state of readahead on one volume. Races on it cost at most a request.
pub(super) struct State {
    metadata: Budget,
    data: Budget,
    readers: Readers,
    data_misses: Density,
    metadata_misses: Density,
    taken: taken::Taken,
    /// The pages that have a block of the bad-block list. A disk can take seconds to fail one.
    pub(super) bad_blocks: Fence,
    /// For inode tables and for other metadata, the end of the last full window that was read.
    fronts: [AtomicU64; 2],
    block_bits: u32,
}

/// The readahead of one volume.
pub struct Readahead<'v, S: Store> {
    volume: &'v Volume<S>,
    state: &'v State,
}

impl<'v, S: Store> Readahead<'v, S> {
    pub(super) fn new(volume: &'v Volume<S>, state: &'v State) -> Self {
        Self { volume, state }
    }

    /// For inode tables, directories, tree nodes and bitmaps.
    pub fn metadata(&self) -> &'v Budget {
        &self.state.metadata
    }

    /// For the contents of small files.
    pub fn data(&self) -> &'v Budget {
        &self.state.data
    }

    /// Sets the widest windows, in KiB. 0 turns that kind of readahead off.
    pub fn set_windows(&self, metadata_kib: u32, data_kib: u32) {
        self.state.set_windows(metadata_kib, data_kib);
    }

    /// The most blocks to have read on a guess. More would be dropped before their turn came.
    fn room(&self) -> u64 {
        (self.volume.store().spare_memory() / 4) >> self.state.block_bits
    }

    /// The widest gap among file data that is cheaper to read through than to skip on this device.
    fn data_bridge(&self) -> u64 {
        match self.volume.store().rotates() {
            true => self.state.blocks(ROTATING_BRIDGE_KIB),
            false => self.state.bridge(),
        }
    }
}

impl State {
    #[inline(never)]
    pub(super) fn new(geometry: &Geometry) -> Result<Boxed<Self>> {
        let readahead = Self {
            metadata: Budget::default(),
            data: Budget::default(),
            readers: Readers::default(),
            data_misses: Density::new()?,
            metadata_misses: Density::new()?,
            taken: taken::Taken::new()?,
            bad_blocks: Fence::default(),
            fronts: Default::default(),
            block_bits: geometry.block_bits(),
        };
        readahead.set_windows(METADATA_KIB, DATA_KIB);
        Ok(boxed(readahead)?)
    }

    fn set_windows(&self, metadata_kib: u32, data_kib: u32) {
        self.metadata.set_widest(self.blocks(metadata_kib));
        self.data.set_widest(self.blocks(data_kib));
        for front in &self.fronts {
            front.store(0, Relaxed);
        }
    }

    fn blocks(&self, kib: u32) -> u64 {
        (u64::from(kib) << 10) >> self.block_bits
    }

    /// The widest gap that is cheaper to read through than to skip with a second request.
    fn bridge(&self) -> u64 {
        self.blocks(64)
    }
}
