// SPDX-License-Identifier: GPL-2.0

//! A mounted volume, with its ioctls in blocks.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use kinfs_core::abi::{FMR_OWN_FREE, FMR_OWN_UNKNOWN};
use kinfs_core::ondisk::{Block, BlockRange};

use crate::layout::{Extent, Layout};
use crate::mounts::{self, Mount};
use crate::sys;
use crate::{Context, Error, Result};

pub struct Mounted {
    pub mount: Mount,
    /// The mount point that shows the most of the volume.
    pub top: PathBuf,
    /// Some file or directory of it.
    pub handle: File,
    pub block_size: u64,
}

/// What a volume's blocks are used for. The rest belongs to files.
#[derive(Default)]
pub struct SpaceMap {
    pub blocks: u64,
    pub free: Vec<BlockRange>,
    pub fixed: Vec<BlockRange>,
    /// Two kinds of those.
    inode_tables: Vec<BlockRange>,
    block_bitmaps: Vec<BlockRange>,
}

/// The owners that both drivers give inode tables and block bitmaps in `FS_IOC_GETFSMAP`.
const INODE_TABLE: u64 = ((b'X' as u64) << 32) | 5;
const BLOCK_BITMAP: u64 = ((b'f' as u64) << 32) | 3;

/// How a volume keeps its inodes, as far as that shows to a user who cannot read the device.
pub struct Tables {
    /// Those of the whole volume.
    pub blocks: u64,
    pub inodes_per_block: u64,
    pub used_inodes: u64,
    inodes_per_group: u64,
    blocks_per_group: u64,
    groups_per_flex: u64,
    runs: Vec<BlockRange>,
}

impl Tables {
    /// The blocks of one group's table.
    pub fn table_blocks(&self) -> u64 {
        self.inodes_per_group.div_ceil(self.inodes_per_block)
    }

    /// The block of the inode `ino`, if all tables followed one another.
    pub fn block_of(&self, ino: u64) -> u64 {
        ino.saturating_sub(1) / self.inodes_per_block
    }

    pub fn flex_group_of_ino(&self, ino: u64) -> u64 {
        ino.saturating_sub(1) / self.inodes_per_group / self.groups_per_flex
    }

    /// The flex group of `block`, and where its metadata area starts: after the leading tables.
    pub fn metadata_area(&self, block: Block) -> (u64, Block) {
        let len = self.blocks_per_group * self.groups_per_flex;
        let start = Block(block.0 / len * len);
        let middle = start.plus(len.min(self.blocks.saturating_sub(start.0)) / 2);
        let leading = &self.runs[..self.runs.partition_point(|it| it.end() < middle)];
        (
            block.0 / len,
            leading.last().map_or(start, |it| it.end().max(start)),
        )
    }
}

fn append(list: &mut Vec<BlockRange>, range: BlockRange) {
    match list.last_mut() {
        Some(last) if last.end() == range.start => last.len += range.len,
        _ => list.push(range),
    }
}

impl Mounted {
    /// Opens the volume that holds `path`, if it is mounted as one of `fstypes`.
    pub fn open(path: &Path, fstypes: &[&str]) -> Result<Self> {
        let (status, real) = (
            fs::metadata(path).about(path)?,
            fs::canonicalize(path).about(path)?,
        );
        let mut mounts = mounts::all()?;
        mounts.retain(|it| it.device == status.dev() && fstypes.contains(&it.fstype.as_str()));
        let above = mounts.iter().filter(|mount| real.starts_with(&mount.point));
        let Some(mount) = above.max_by_key(|mount| mount.point.as_os_str().len()) else {
            let why = format!(
                "not on a volume that is mounted as {}",
                fstypes.join(" or ")
            );
            return Err(Error::about(path, why));
        };
        let is_visible =
            |it: &&Mount| fs::metadata(&it.point).is_ok_and(|at| at.dev() == it.device);
        let widest = (mounts.iter().filter(is_visible)).min_by_key(|it| it.root.as_os_str().len());
        // Opening a device or a pipe would reach something else than the volume.
        let is_plain = status.is_file() || status.is_dir();
        let handle = File::options()
            .read(true)
            .custom_flags(libc::O_NONBLOCK)
            .open(if is_plain { &real } else { &mount.point })
            .about(path)?;
        Ok(Self {
            top: widest.unwrap_or(mount).point.clone(),
            mount: mount.clone(),
            block_size: sys::block_size(&handle).about(path)?,
            handle,
        })
    }

    pub fn is_kinfs(&self) -> bool {
        self.mount.fstype == "kinfs"
    }

    pub fn rules(&self) -> io::Result<Vec<sys::Rule>> {
        match self.is_kinfs() {
            true => sys::list_rules(&self.handle),
            false => Ok(Vec::new()),
        }
    }

    /// Where a file is. Blocks past its end are left out: they hold nothing and cannot be moved.
    pub fn layout(&self, file: &File) -> io::Result<Layout> {
        self.layout_and_unwritten(file).map(|found| found.0)
    }

    /// Like [`Mounted::layout`], with the blocks of the file that are only preallocated.
    pub fn layout_and_unwritten(&self, file: &File) -> io::Result<(Layout, Vec<Range<u64>>)> {
        let end = file.metadata()?.len().div_ceil(self.block_size);
        let mut unwritten = Vec::new();
        let extents = sys::file_extents(file)?.into_iter().filter_map(|found| {
            let (logical, range) = (
                found.logical / self.block_size,
                self.blocks(found.physical, found.length),
            );
            let len = range.len.min(end.saturating_sub(logical));
            unwritten.extend(found.is_unwritten().then_some(logical..logical + len));
            (len > 0).then_some(Extent {
                logical,
                range: BlockRange { len, ..range },
            })
        });
        Ok((Layout::new(extents), unwritten))
    }

    pub fn tables(&self, map: &SpaceMap) -> io::Result<Tables> {
        let total = |runs: &[BlockRange]| runs.iter().map(|run| run.len).sum::<u64>().max(1);
        let ((inodes, free), groups) = (sys::inodes(&self.handle)?, total(&map.block_bitmaps));
        let (usual, first) = (8 * self.block_size, map.block_bitmaps.first());
        Ok(Tables {
            blocks: map.blocks,
            inodes_per_block: inodes.div_ceil(total(&map.inode_tables)).max(1),
            used_inodes: inodes.saturating_sub(free),
            inodes_per_group: (inodes / groups).max(1),
            blocks_per_group: match map.blocks.saturating_sub(1).div_ceil(usual) == groups {
                true => usual,
                false => map.blocks.div_ceil(groups).max(1),
            },
            groups_per_flex: first.map_or(1, |run| run.len.next_power_of_two()),
            runs: map.inode_tables.clone(),
        })
    }

    pub fn space_map(&self) -> io::Result<SpaceMap> {
        let mut map = SpaceMap::default();
        sys::volume_extents(&self.handle, |found| {
            let range = self.blocks(found.physical, found.length);
            map.blocks = map.blocks.max(range.end().0);
            let list = match u32::try_from(found.owner) {
                Ok(FMR_OWN_FREE) => &mut map.free,
                // Some file's. Every other owner is a kind of fixed metadata.
                Ok(FMR_OWN_UNKNOWN) => return,
                _ => &mut map.fixed,
            };
            append(list, range);
            match found.owner {
                INODE_TABLE => append(&mut map.inode_tables, range),
                BLOCK_BITMAP => append(&mut map.block_bitmaps, range),
                _ => {}
            }
        })?;
        Ok(map)
    }

    fn blocks(&self, offset: u64, len: u64) -> BlockRange {
        BlockRange::new(
            Block(offset / self.block_size),
            len.div_ceil(self.block_size),
        )
    }
}
