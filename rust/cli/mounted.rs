// SPDX-License-Identifier: GPL-2.0

//! A mounted volume, with its ioctls in blocks.

use std::fs::{self, File};
use std::io;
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

    /// Where a file is. Blocks past its end are left out: they hold nothing and cannot be moved.
    pub fn layout(&self, file: &File) -> io::Result<Layout> {
        let end = file.metadata()?.len().div_ceil(self.block_size);
        let extents = sys::file_extents(file)?.into_iter().filter_map(|found| {
            let (logical, range) = (
                found.logical / self.block_size,
                self.blocks(found.physical, found.length),
            );
            let len = range.len.min(end.saturating_sub(logical));
            (len > 0).then_some(Extent {
                logical,
                range: BlockRange { len, ..range },
            })
        });
        Ok(Layout::new(extents))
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
            match list.last_mut() {
                Some(last) if last.end() == range.start => last.len += range.len,
                _ => list.push(range),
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
