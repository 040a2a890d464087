// SPDX-License-Identifier: GPL-2.0

//! Opening the volume, if it can be checked.

use std::fs::{self, File};
use std::io::{ErrorKind, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

use kinfs_core::engine::alloc::fences::Fence;
use kinfs_core::engine::{Error as EngineError, OpenVolume};
use kinfs_core::image::Image;
use kinfs_core::ondisk::features::Verdict;
use kinfs_core::ondisk::superblock::{self, Superblock};
use kinfs_core::ondisk::{Block, Flaw, Geometry, Ino};

use super::findings::Kind;
use crate::{mounts, sys, Context, Error, Result};

/// What the check needs of the superblock beside the geometry.
pub struct Special {
    pub journal: Option<Ino>,
    pub orphan_file: Option<Ino>,
    pub mmp_block: Option<Block>,
    pub free_blocks: u64,
    pub free_inodes: u32,
    pub has_errors: bool,
    pub bad_blocks: Fence,
}

pub enum Opened {
    Volume(Box<OpenVolume<Image>>, Special),
    /// Until it is recovered, the volume may look damaged without being so.
    NeedsRecovery,
    /// Everything else depends on what is damaged.
    Unusable(Kind, String),
}

pub fn open(path: &Path) -> Result<Opened> {
    let mut file = open_unmounted(path)?;
    // The sweeps know what they need. The kernel's guesses would only add to it.
    sys::advise_random(&file);
    let size = file.seek(SeekFrom::End(0)).about(path)?;
    let foreign = || Error::about(path, "not an ext2, ext3 or ext4 volume");
    let mut bytes = [0; superblock::SIZE];
    match file.read_exact_at(&mut bytes, superblock::OFFSET as u64) {
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Err(foreign()),
        other => other.about(path)?,
    }
    let sb = Superblock::from_bytes(&bytes).map_err(|_| foreign())?;
    let flawed = |flaw: Flaw| Opened::Unusable(Kind::Superblock, flaw.to_string());
    match (sb.verify(), sb.verdict()) {
        (Err(Flaw::Magic), _) => return Err(foreign()),
        (Err(flaw), _) => return Ok(flawed(flaw)),
        (_, Verdict::Refused(why)) => {
            return Err(Error::about(path, format!("{why}; use e2fsck -fn")))
        }
        _ => {}
    }
    let geometry = match Geometry::try_from(sb) {
        Ok(geometry) => geometry,
        Err(flaw) => return Ok(flawed(flaw)),
    };
    if sb.needs_recovery() || sb.orphan_present() || sb.last_orphan().is_some() {
        return Ok(Opened::NeedsRecovery);
    }
    let (needed, present) = (geometry.block_count(), size >> geometry.block_bits());
    if needed > present {
        let why = format!("the volume has {needed} blocks, but the device only {present}");
        return Ok(Opened::Unusable(Kind::Superblock, why));
    }
    let mut special = Special {
        bad_blocks: Fence::default(),
        journal: sb.journal_ino(),
        orphan_file: sb.orphan_file_ino(),
        mmp_block: sb.mmp_block(),
        free_blocks: sb.free_blocks(),
        free_inodes: sb.free_inodes(),
        has_errors: sb.has_errors(),
    };
    let image = Image::new(file.try_clone().about(path)?, geometry.block_size(), false);
    let opened = OpenVolume::open(image, sb);
    if let Ok(volume) = &opened {
        volume.readahead().set_windows(0, 0);
        // If the list is damaged, the check of its inode says so.
        special.bad_blocks = volume.bad_blocks().unwrap_or_default();
    }
    // Only sweeps read from here on. The page cache would cut their requests into smaller ones.
    sys::bypass_cache(&file, geometry.block_size());
    match opened {
        Ok(volume) => Ok(Opened::Volume(Box::new(volume), special)),
        Err(EngineError::Damaged(damage)) => Ok(Opened::Unusable(Kind::Group, damage.to_string())),
        Err(error) => Err(Error::about(path, error)),
    }
}

fn open_unmounted(path: &Path) -> Result<File> {
    let status = fs::metadata(path).about(path)?;
    let busy = || Error::about(path, "it is mounted or in use; unmount it first");
    if status.file_type().is_block_device() {
        // This fails on a mounted device, and keeps it from being mounted during the check.
        let mut exclusive = File::options();
        return match exclusive.read(true).custom_flags(libc::O_EXCL).open(path) {
            Err(error) if error.raw_os_error() == Some(libc::EBUSY) => Err(busy()),
            other => other.about(path),
        };
    }
    if !status.is_file() {
        return Err(Error::about(path, "not a block device or an image file"));
    }
    let mounts = mounts::all().unwrap_or_default();
    let mut images = (mounts.iter()).filter_map(|mount| fs::metadata(mount.loop_file()?).ok());
    if images.any(|image| (image.dev(), image.ino()) == (status.dev(), status.ino())) {
        return Err(busy());
    }
    File::open(path).about(path)
}
