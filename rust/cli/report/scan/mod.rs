// SPDX-License-Identifier: GPL-2.0

//! What a cold `tar` of a tree would read. It plays the scan through, and reads nothing.
//!
//! Under kinfs the requests come from the readahead that Documentation/layout.md describes, which
//! [`budget`], [`data`] and [`metadata`] follow rule by rule. Under ext4 each file, each block of a
//! directory and each stretch of an inode table is read by itself.

mod budget;
mod data;
mod metadata;

use std::collections::{HashMap, HashSet};
use std::fs;
use std::ops::Range;

use kinfs_core::engine::readahead::{DATA_KIB, METADATA_KIB};
use kinfs_core::ondisk::BlockRange;

use crate::defrag::space::FreeSpace;
use crate::layout::Layout;
use crate::mounted::{Mounted, Tables};
use crate::tree::{Kind, Tree, Visit};
use data::Data;
use metadata::Metadata;

/// What `tar` asks for at a time.
const READ_BYTES: u64 = 10 << 10;

/// The extents that an inode holds without a node.
const INODE_EXTENTS: usize = 4;

/// ext4's default for `inode_readahead_blks`.
const EXT4_TABLE_BLOCKS: u64 = 32;

/// The settings that shape a scan's requests. Lengths are in blocks.
#[derive(Clone, Copy)]
pub struct Machine {
    block_size: u64,
    /// The widest windows of kinfs, and that of the kernel within one file.
    data_window: u64,
    metadata_window: u64,
    file_window: u64,
    /// The widest gaps that are read through.
    bridge: u64,
    data_bridge: u64,
    longest_request: u64,
    memory: u64,
}

/// Requests, and the blocks that they read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cost {
    pub requests: u64,
    pub blocks: u64,
}

/// A tree as it is, or as a command would leave it.
pub struct Scene<'a> {
    pub tree: &'a Tree,
    pub scan: &'a [Visit<'a>],
    pub layouts: &'a [Layout],
    /// The inodes that have other numbers than the tree says.
    pub renumbered: &'a HashMap<u64, u64>,
    /// What is free, and what is fixed metadata.
    pub free: &'a FreeSpace,
    pub fixed: &'a FreeSpace,
    pub tables: &'a Tables,
}

impl Machine {
    /// Where the system does not say, it takes the kernel's defaults.
    pub fn of(volume: &Mounted) -> Self {
        let (mount, block_size) = (&volume.mount, volume.block_size);
        let blocks = |kib: Option<u64>, usual| (kib.unwrap_or(usual) << 10) / block_size;
        let rotates = mount.queue("rotational") == Some(1);
        let info = fs::read_to_string("/proc/meminfo").unwrap_or_default();
        let available = info.lines().find_map(|it| it.strip_prefix("MemAvailable:"));
        let available = available.and_then(|it| it.split_whitespace().next()?.parse().ok());
        Self {
            block_size,
            data_window: blocks(mount.number("data_readahead"), DATA_KIB.into()),
            metadata_window: blocks(mount.number("meta_readahead"), METADATA_KIB.into()),
            file_window: blocks(mount.queue("read_ahead_kb"), 128),
            bridge: blocks(None, 64),
            data_bridge: blocks(None, if rotates { 256 } else { 64 }),
            longest_request: blocks(mount.queue("max_sectors_kb"), 1280).max(1),
            memory: blocks(available, 1 << 20),
        }
    }

    fn blocks(&self, kib: u64) -> u64 {
        (kib << 10) / self.block_size
    }

    fn read(&self, cost: &mut Cost, blocks: u64) {
        cost.requests += blocks.div_ceil(self.longest_request);
        cost.blocks += blocks;
    }

    /// The parts of a file of `len` blocks that the kernel asks for, in windows that widen.
    fn file_windows(&self, len: u64) -> impl Iterator<Item = Range<u64>> {
        let asked = READ_BYTES.div_ceil(self.block_size);
        let most = self.file_window.max(asked);
        let widen = move |width: u64, fast_below| match width < fast_below {
            true => (4 * width).min(most),
            false => (2 * width).min(most),
        };
        let first = 0..widen(asked.next_power_of_two(), most / 32 + 1);
        let next = move |last: &Range<u64>| {
            Some(last.end..last.end + widen(last.end - last.start, most / 16))
        };
        std::iter::successors(Some(first), next).take_while(move |window| window.start < len)
    }
}

impl Scene<'_> {
    fn ino(&self, visit: &Visit<'_>) -> u64 {
        let ino = visit.entry.id.1;
        self.renumbered.get(&ino).copied().unwrap_or(ino)
    }

    /// What the kernel asks the driver for to read a file, each with its position in that.
    fn reads(&self, machine: &Machine, item: usize) -> Vec<(u64, BlockRange)> {
        let (mut extents, mut reads) = (self.layouts[item].extents(), Vec::new());
        let unwritten = &self.tree.items[item].unwritten;
        let is_written = |at: u64| {
            let next = unwritten.get(unwritten.partition_point(|it| it.end <= at));
            next.is_none_or(|it| it.start > at)
        };
        let end_of = |it: &crate::layout::Extent| it.logical + it.range.len;
        for window in machine.file_windows(extents.last().map_or(0, end_of)) {
            extents = &extents[extents.partition_point(|it| end_of(it) <= window.start)..];
            for extent in extents.iter().take_while(|it| it.logical < window.end) {
                let (start, end) = (
                    extent.logical.max(window.start),
                    end_of(extent).min(window.end),
                );
                let first = extent.range.start.plus(start - extent.logical);
                reads.extend(
                    is_written(start).then_some((start, BlockRange::new(first, end - start))),
                );
            }
        }
        reads
    }

    /// The blocks of a visit that either driver reads alone: extent nodes, or a long link's target.
    fn single_blocks(&self, machine: &Machine, visit: &Visit<'_>) -> u64 {
        match visit.kind {
            Kind::File(item) | Kind::Directory(item) => match self.layouts[item].extents().len() {
                ..=INODE_EXTENTS => 0,
                extents => (extents as u64).div_ceil(machine.block_size / 12 - 1),
            },
            Kind::Other => (visit.entry.sectors > 0).into(),
        }
    }

    pub fn under_kinfs(&self, machine: &Machine) -> Cost {
        let (mut data, mut metadata) = (Data::new(machine, self), Metadata::new(machine, self));
        let mut children = HashMap::<_, Vec<_>>::new();
        for visit in self.scan {
            let parent = visit.parent.map(|parent| parent.id);
            children.entry(parent).or_default().push(visit);
        }
        let mut singles = 0;
        for visit in self.scan {
            metadata.read_inode(self.ino(visit));
            singles += self.single_blocks(machine, visit);
            match visit.kind {
                Kind::File(item) => data.read_file(visit, &self.reads(machine, item)),
                Kind::Directory(item) => {
                    let below = children.remove(&Some(visit.entry.id)).unwrap_or_default();
                    let listing = Listing {
                        entries: entries_guessed(visit.entry.size.max(machine.block_size)),
                        subdirectories: below.iter().filter(|it| it.entry.is_dir).count() as u64,
                    };
                    let inos = below.iter().map(|it| self.ino(it));
                    metadata.list(&self.layouts[item], listing, inos);
                    data.expect(listing);
                }
                Kind::Other => {}
            }
        }
        let (data, metadata) = (data.cost(), metadata.cost());
        Cost {
            requests: data.requests + metadata.requests + singles,
            blocks: data.blocks + metadata.blocks + singles,
        }
    }

    pub fn under_ext4(&self, machine: &Machine) -> Cost {
        let (mut cost, mut stretches) = (Cost::default(), HashSet::new());
        for visit in self.scan {
            if stretches.insert(self.tables.block_of(self.ino(visit)) / EXT4_TABLE_BLOCKS) {
                // The block that is needed is sent last, so those on either side of it are apart.
                cost.requests += 2;
                cost.blocks += EXT4_TABLE_BLOCKS;
            }
            let mut singles = self.single_blocks(machine, visit);
            match visit.kind {
                Kind::File(item) => (self.reads(machine, item).iter())
                    .for_each(|(_, blocks)| machine.read(&mut cost, blocks.len)),
                Kind::Directory(item) => singles += self.layouts[item].blocks(),
                Kind::Other => {}
            }
            cost.requests += singles;
            cost.blocks += singles;
        }
        cost
    }
}

/// What kinfs knows of a directory when it is first listed.
#[derive(Clone, Copy)]
struct Listing {
    entries: u64,
    subdirectories: u64,
}

/// How many entries kinfs takes a directory of `size` bytes to have.
fn entries_guessed(size: u64) -> u64 {
    size / 32
}
