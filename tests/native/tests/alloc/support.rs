// SPDX-License-Identifier: GPL-2.0

//! Whole operations, one transaction each.

use std::ops::Deref;

use kinfs_core::engine::alloc::blocks::{Allocation, AllocationRequest, Contents, GROUP_CREDITS};
use kinfs_core::engine::inode::{Record, STORE_CREDITS};
use kinfs_core::engine::map::{self, Extent};
use kinfs_core::engine::volume::counters::Claim;
use kinfs_core::engine::{namespace, Inode, OpenVolume, Result};
use kinfs_core::image::Image;
use kinfs_core::ondisk::inode::Timestamp;
use kinfs_core::ondisk::{BlockRange, FileBlock, Group, Ino};
use kinfs_tests::{worn, Disk};

pub const FILE: u16 = 0o100644;
pub const DIR: u16 = 0o040755;
const NOW: Timestamp = Timestamp {
    seconds: 1_700_000_000,
    nanos: 0,
};

/// Options for groups of 1 MiB, four to a flex group. On 16 MiB each has 128 inodes.
pub const SMALL_GROUPS: &str = "-b 1024 -g 1024 -G 4 -N 2048 -O ^resize_inode -J size=1";

pub struct Fs(pub OpenVolume<Image>);

/// An inode and its one name.
pub struct Node {
    pub inode: Inode,
    pub name: String,
}

impl Node {
    pub fn ino(&self) -> Ino {
        self.inode.ino
    }
}

impl Deref for Fs {
    type Target = OpenVolume<Image>;

    fn deref(&self) -> &OpenVolume<Image> {
        &self.0
    }
}

pub fn request(need: u32) -> AllocationRequest {
    AllocationRequest {
        logical: None,
        need,
        want: need,
        shared: 0,
        goal: None,
        prealloc: BlockRange::default(),
    }
}

impl Fs {
    /// With an area of 16 inodes for each directory.
    pub fn open(disk: &Disk) -> (Self, Node) {
        let fs = Self(disk.open());
        fs.set_dir_reserve(Some(16));
        let root = fs.load(Ino::ROOT, "");
        (fs, root)
    }

    pub fn load(&self, ino: Ino, name: &str) -> Node {
        Node {
            inode: self.load_inode(ino).unwrap(),
            name: name.into(),
        }
    }

    pub fn group_of(&self, node: &Node) -> Group {
        self.geometry().group_of_ino(node.ino())
    }

    /// The group and the number in it of the area of 16 that holds `node`.
    pub fn area_of(&self, node: &Node) -> (Group, u32) {
        let (group, index) = self.geometry().ino_position(node.ino());
        (group, index / 16)
    }

    pub fn make(&self, dir: &mut Node, name: impl ToString, mode: u16) -> Result<Node> {
        let name = name.to_string();
        let inode = self.transact_with_retry(namespace::create_credits(self), |tx| {
            let record = Record::new(self.geometry(), mode, 1, NOW);
            namespace::create(tx, &mut dir.inode, Some(name.as_bytes()), record, None, NOW)
        })?;
        Ok(Node { inode, name })
    }

    pub fn file(&self, dir: &mut Node, name: impl ToString) -> Node {
        self.make(dir, name, FILE).unwrap()
    }

    pub fn dir(&self, dir: &mut Node, name: impl ToString) -> Node {
        self.make(dir, name, DIR).unwrap()
    }

    pub fn remove(&self, dir: &mut Node, Node { mut inode, name }: Node) {
        worn::remove(self, &mut dir.inode, &name, &mut inode);
    }

    /// Reserves and allocates up to `demand.need` blocks, and maps them `gap` past the file's end.
    pub fn append(
        &self,
        file: &mut Node,
        gap: u32,
        request: AllocationRequest,
    ) -> Result<Allocation> {
        let (inode, bits) = (&mut file.inode, self.geometry().block_bits());
        let logical = FileBlock((inode.record.size >> bits) as u32 + gap);
        let credits = map::step_credits(self) + GROUP_CREDITS + STORE_CREDITS;
        self.transact_with_retry(credits, |tx| {
            let need = tx.reserve(inode, request.need, Claim::Ordinary)?;
            let allocation = tx.allocate_data(inode, AllocationRequest { need, ..request });
            let granted = allocation.map_or(0, |allocation| allocation.blocks.len);
            tx.unreserve(inode, u64::from(need) - granted);
            let blocks = allocation?.blocks;
            let extent = Extent {
                logical,
                start: blocks.start,
                len: blocks.len as u32,
                unwritten: false,
            };
            let mapped = map::insert(tx, inode, extent);
            match mapped {
                Ok(()) => inode.record.size = u64::from(extent.end().0) << bits,
                Err(_) => tx.free_blocks(inode, blocks, Contents::Data)?,
            }
            tx.store_inode(inode).and(mapped).and(allocation)
        })
    }

    /// All that `node` maps, tree nodes included.
    pub fn items(&self, node: &Node) -> Vec<map::Item> {
        let mut items = Vec::new();
        let all = map::for_each(self, &node.inode, FileBlock(0)..FileBlock::END, |item| {
            items.push(item);
            Ok(std::ops::ControlFlow::Continue(()))
        });
        all.map(|()| items).unwrap()
    }
}
