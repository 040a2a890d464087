// SPDX-License-Identifier: GPL-2.0

//! What each inode owns: extent trees, block maps and xattr blocks.
//!
//! The trees of many inodes are read together, one level in each sweep.

use std::collections::{BTreeMap, HashSet};
use std::mem::take;

use kinfs_core::engine::inode::Record;
use kinfs_core::engine::readahead::plan::bridged;
use kinfs_core::ondisk::blockmap::{Pointers, DIRECT, MAX_DEPTH};
use kinfs_core::ondisk::extent::{Extent, Node};
use kinfs_core::ondisk::features::Feature;
use kinfs_core::ondisk::inode::{flags, FileType};
use kinfs_core::ondisk::xattr::{Table, Value, XattrBlock};
use kinfs_core::ondisk::{Block, BlockRange, FileBlock, Flaw, Geometry, Group, Ino};

use super::findings::Kind;
use super::{Checker, Claim};
use crate::text::span;

/// For each xattr block, how many owners it says that it has, and those that were found.
#[derive(Default)]
pub struct XattrBlocks(BTreeMap<Block, Sharing>);

struct Sharing {
    stored: u32,
    found: u32,
    first_owner: Ino,
}

/// What a block that is still to be read should hold.
#[derive(Clone, Copy)]
enum Expected {
    /// A node for the file blocks from `first` up to `end`.
    Node {
        depth: u16,
        first: FileBlock,
        end: FileBlock,
    },
    /// Pointers for the file blocks from `first` on, with `depth` levels of them below.
    Pointers {
        depth: u32,
        first: u64,
    },
    /// The resize inode's pointers to the reserved descriptor blocks.
    Reserve,
    Xattrs,
}

/// An inode whose blocks are being gathered.
pub struct Owner {
    pub ino: Ino,
    pub record: Record,
    pub extents: Vec<Extent>,
    nodes: Vec<Block>,
    wanted: Vec<(Block, Expected)>,
    /// Blocks that it is charged for without owning them alone.
    charged: u64,
    /// Part of the mapping is unknown, so sizes and counts prove nothing.
    is_partial: bool,
}

impl Owner {
    fn add_node(&mut self, node: Node<&[u8]>, end: FileBlock) {
        if node.is_leaf() {
            return self.extents.extend(node.extents());
        }
        for (position, index) in node.indexes().enumerate() {
            let (depth, first) = (node.depth() - 1, index.logical);
            let end = node.key(position + 1).unwrap_or(end);
            (self.wanted).push((index.child, Expected::Node { depth, first, end }));
        }
    }

    /// Adds a pointer to the file blocks from `first` on, with `depth` pointer blocks below it.
    fn add_pointer(&mut self, block: Block, depth: u32, first: u64) -> Result<(), Flaw> {
        if let Some(depth) = depth.checked_sub(1) {
            self.wanted
                .push((block, Expected::Pointers { depth, first }));
            return Ok(());
        }
        let logical = FileBlock(first.try_into().map_err(|_| Flaw::FileSize)?);
        match self.extents.last_mut() {
            Some(last) if last.end() == logical && last.range().end() == block => last.len += 1,
            _ => self.extents.push(Extent {
                logical,
                start: block,
                len: 1,
                unwritten: false,
            }),
        }
        Ok(())
    }

    fn add_root(&mut self, geometry: &Geometry) -> Result<(), Flaw> {
        let root = self.record.i_block;
        if self.record.has_flag(flags::EXTENTS) {
            Node::new(&root).verify_root(geometry)?;
            self.add_node(Node::new(&root), FileBlock::END);
            return Ok(());
        }
        let pointers = Pointers::new(&root);
        pointers.verify(geometry)?;
        if self.ino == Ino::RESIZE {
            let block = pointers.get(DIRECT + 1).ok_or(Flaw::NoSuchEntry)?;
            self.wanted.push((block, Expected::Reserve));
            return Ok(());
        }
        let mut first = 0;
        for slot in 0..DIRECT + MAX_DEPTH {
            let depth = (slot + 1).saturating_sub(DIRECT) as u32;
            if let Some(block) = pointers.get(slot) {
                self.add_pointer(block, depth, first)?;
            }
            first += reach(geometry, depth);
        }
        Ok(())
    }

    fn add_block(&mut self, geometry: &Geometry, what: Expected, bytes: &[u8]) -> Result<(), Flaw> {
        let require = |holds: bool, flaw| if holds { Ok(()) } else { Err(flaw) };
        match what {
            Expected::Node { depth, first, end } => {
                let node = Node::new(bytes);
                let seed = geometry.inode_seed(self.ino, self.record.generation);
                node.verify(geometry, seed, depth)?;
                let reached = match node.is_leaf() {
                    true => node.extents().next_back().map(Extent::end),
                    false => node.indexes().next_back().map(|it| it.logical.plus(1)),
                };
                require(!node.is_empty(), Flaw::EntryCount)?;
                let fits = node.key(0) == Some(first) && reached <= Some(end);
                require(fits, Flaw::EntryOrder)?;
                self.add_node(node, end);
            }
            Expected::Pointers { depth, first } => {
                Pointers::new(bytes).verify(geometry)?;
                for (slot, pointer) in (0..).zip(Pointers::new(bytes).iter()) {
                    if let Some(block) = pointer {
                        self.add_pointer(block, depth, first + slot * reach(geometry, depth))?;
                    }
                }
            }
            Expected::Reserve => {
                let reserve = geometry.base_metadata(Default::default());
                let mut blocks = Pointers::new(bytes).iter().flatten();
                require(blocks.all(|it| reserve.contains(it)), Flaw::DescriptorTable)?;
                let last = Pointers::new(bytes)
                    .iter()
                    .enumerate()
                    .filter(|it| it.1.is_some())
                    .last();
                let lists = last.map_or(0, |(slot, _)| slot as u64 + 1);
                let first_of_last = DIRECT as u64 + lists * reach(geometry, 1);
                let covers = self.record.size >> geometry.block_bits() >= first_of_last;
                let has_backups = geometry.group_count() > 1 && geometry.has_super(Group(1));
                require(covers || lists == 0 || !has_backups, Flaw::FileSize)?;
            }
            Expected::Xattrs => {}
        }
        Ok(())
    }
}

/// The file blocks under a pointer with `depth` pointer blocks below it.
fn reach(geometry: &Geometry, depth: u32) -> u64 {
    1 << ((geometry.block_bits() - 2) * depth)
}

impl Checker<'_> {
    /// Starts on an inode's blocks. Returns it if some have to be read first.
    pub(super) fn adopt(&mut self, ino: Ino, record: Record, charged: u64) -> Option<Owner> {
        let xattrs = record.xattr_block.map(|block| (block, Expected::Xattrs));
        let mut owner = Owner {
            ino,
            record,
            extents: Vec::new(),
            nodes: Vec::new(),
            wanted: xattrs.into_iter().collect(),
            charged,
            is_partial: false,
        };
        if owner.record.maps_blocks() {
            if let Err(flaw) = owner.add_root(self.geometry) {
                owner.is_partial = true;
                self.flag(Kind::Mapping, ino, flaw);
            }
        }
        if owner.wanted.is_empty() {
            self.finish(owner);
            return None;
        }
        Some(owner)
    }

    pub(super) fn resolve(&mut self, mut owners: Vec<Owner>) {
        // Reading a block only once keeps a tree that points into itself from multiplying.
        let mut seen = HashSet::new();
        loop {
            let mut jobs = Vec::new();
            for (index, owner) in owners.iter_mut().enumerate() {
                for (block, what) in take(&mut owner.wanted) {
                    if !matches!(what, Expected::Xattrs) {
                        owner.nodes.push(block);
                        if !seen.insert(block) {
                            owner.is_partial = true;
                            continue;
                        }
                    }
                    jobs.push((BlockRange::new(block, 1), (index, what)));
                }
            }
            if jobs.is_empty() {
                break;
            }
            self.sweep(jobs, |this, &(index, what), visit| {
                let (owner, block) = (&mut owners[index], visit.block);
                if let Expected::Xattrs = what {
                    owner.charged += this.read_xattr_block(owner.ino, block, visit.bytes);
                } else if let Err(flaw) = owner.add_block(this.geometry, what, visit.bytes) {
                    owner.is_partial = true;
                    this.flag(
                        Kind::Mapping,
                        owner.ino,
                        format_args!("block {block}: {flaw}"),
                    );
                }
            });
        }
        owners.into_iter().for_each(|owner| self.finish(owner));
    }

    /// Returns the blocks that an owner is charged for it.
    fn read_xattr_block(&mut self, owner: Ino, block: Block, bytes: &[u8]) -> u64 {
        let (view, range) = (XattrBlock::new(bytes), BlockRange::new(block, 1));
        let (range, stored) = (self.clusters(range), view.refcount());
        let new = Sharing {
            stored,
            found: 0,
            first_owner: owner,
        };
        let sharing = self.xattr_blocks.0.entry(block).or_insert(new);
        sharing.found += 1;
        if sharing.found == 1 {
            self.claims.push(Claim { range, owner });
            if let Err(flaw) = view.verify(self.geometry, block) {
                self.flag(Kind::Xattr, owner, format_args!("block {block}: {flaw}"));
            }
        }
        range.len + self.value_blocks(view.table())
    }

    /// The blocks of the values that `table` keeps in inodes of their own.
    pub(super) fn value_blocks(&self, table: Table<'_>) -> u64 {
        let blocks = |size: u32| u64::from(size).div_ceil(self.geometry.block_size() as u64);
        let each = table.entries().map(|entry| match entry.value {
            Value::Inode { size, .. } => self.clusters(BlockRange::new(Block(0), blocks(size))).len,
            Value::Inline(_) => 0,
        });
        each.sum()
    }

    pub(super) fn check_xattr_sharing(&mut self) {
        for (
            block,
            Sharing {
                stored,
                found,
                first_owner,
            },
        ) in take(&mut self.xattr_blocks.0)
        {
            if stored != found {
                let message = format!("block {block} counts {stored} owners, but has {found}");
                self.flag(Kind::Xattr, first_owner, message);
            }
        }
    }

    fn finish(&mut self, mut owner: Owner) {
        owner.extents.sort_unstable_by_key(|extent| extent.logical);
        let (ino, owned) = (owner.ino, self.claim(&owner));
        let has_own_rules = ino == Ino::BAD_BLOCKS || ino == Ino::RESIZE;
        if !owner.is_partial && !has_own_rules {
            let stored = owner.record.sectors;
            let counted = (owned + owner.charged) << (self.geometry.block_bits() - 9);
            if stored != counted {
                let message = format!("it counts {stored} sectors, but has {counted}");
                self.flag(Kind::BlockCount, ino, message);
            }
            if let Some(fault) = size_fault(self.geometry, &owner) {
                self.flag(Kind::Inode, ino, fault);
            }
        }
        // A mapping that names the same blocks over and over would take for ever to read.
        let mapped: u64 = owner.extents.iter().map(|it| u64::from(it.len)).sum();
        if mapped > self.geometry.block_count() {
            owner.extents.clear();
        }
        self.expect_contents(&owner);
    }

    /// Returns how many blocks `owner` has claimed.
    fn claim(&mut self, owner: &Owner) -> u64 {
        let nodes = owner.nodes.iter().map(|&node| BlockRange::new(node, 1));
        let mut ranges: Vec<_> = owner
            .extents
            .iter()
            .map(|it| it.range())
            .chain(nodes)
            .collect();
        ranges.sort_unstable();
        if let Some(twice) = ranges
            .windows(2)
            .find_map(|pair| pair[0].intersect(pair[1]))
        {
            if !self.geometry.has(Feature::SHARED_BLOCKS) {
                let message = format!("it owns {} twice", span("block", twice));
                self.flag(Kind::SharedBlocks, owner.ino, message);
            }
        }
        let blocks = ranges.iter().map(|range| range.len).sum();
        let clusters = bridged(ranges.iter().map(|&range| self.clusters(range)), 0);
        let claims: Vec<_> = clusters
            .map(|range| Claim {
                range,
                owner: owner.ino,
            })
            .collect();
        self.claims.extend(&claims);
        match self.geometry.cluster_bits() {
            0 => blocks,
            _ => claims.iter().map(|claim| claim.range.len).sum(),
        }
    }
}

fn size_fault(geometry: &Geometry, owner: &Owner) -> Option<String> {
    let (size, bits) = (owner.record.size, geometry.block_bits());
    let written = owner.extents.iter().filter(|extent| !extent.unwritten);
    let end = written
        .clone()
        .next_back()
        .map_or(0, |it| u64::from(it.end().0));
    let is_dense = written.map(|it| u64::from(it.len)).sum::<u64>() == end;
    let fits = match owner.record.file_type()? {
        _ if owner.record.is_inline() => true,
        FileType::Directory if !is_dense || end == 0 => {
            return Some(Flaw::DirectoryHole.to_string())
        }
        FileType::Directory => size == end << bits,
        FileType::Symlink if !owner.record.is_fast_symlink() => end == 1 && size != 0,
        // Its Merkle tree lies past its end.
        FileType::Regular if owner.record.has_flag(flags::VERITY) => end << bits > size,
        _ => end.saturating_sub(1) << bits <= size,
    };
    (!fits).then(|| format!("its size is {size}, but its blocks end at {}", end << bits))
}
