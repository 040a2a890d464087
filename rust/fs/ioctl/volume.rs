// SPDX-License-Identifier: GPL-2.0

//! The ioctls about a volume as a whole: shutting down, trimming, the label and the UUID.
//!
//! The [lock order](crate::fs) is write access to the mount, `is_resizing`, a transaction.

use super::require_admin;
use crate::abi::{self, SHUTDOWN_DEFAULT, SHUTDOWN_LOGFLUSH, SHUTDOWN_NOLOGFLUSH};
use crate::engine::{Credits, Store};
use crate::fs::store::discard::discard_next;
use crate::fs::{File, SuperBlock, Volume};
use crate::ondisk::features::Feature;
use crate::ondisk::superblock::{Superblock, LABEL_SIZE};
use crate::ondisk::{Block, BlockRange};
use crate::sys::ioctl::Argument;
use crate::sys::prelude::*;
use crate::sys::task::cond_resched_killable;

const UUID_SIZE: u32 = 16;

pub(super) fn shut_down(sb: &SuperBlock, argument: Argument) -> Result {
    require_admin()?;
    let disk = sb.mount().volume.store();
    let is_running = disk.check_writable().is_ok();
    match argument.read()? {
        SHUTDOWN_DEFAULT if is_running => sb.while_frozen(|| disk.shut_down())?,
        // A journal that cannot commit is no reason to keep going.
        SHUTDOWN_LOGFLUSH if is_running => drop(disk.commit_all()),
        SHUTDOWN_DEFAULT | SHUTDOWN_LOGFLUSH | SHUTDOWN_NOLOGFLUSH => {}
        _ => return Err(EINVAL),
    }
    disk.shut_down();
    Ok(())
}

pub(super) fn trim(volume: &Volume, argument: Argument) -> Result {
    require_admin()?;
    let (disk, geometry) = (volume.store(), volume.geometry());
    let granularity = disk.device.discard_granularity();
    let granularity = (granularity.filter(|_| geometry.cluster_bits() == 0)).ok_or(EOPNOTSUPP)?;
    // Without a replay, the bitmaps may show blocks as free that are not.
    if !disk.journal.is_loaded() && geometry.has(Feature::HAS_JOURNAL) {
        return Err(EROFS);
    }
    let mut request: abi::TrimRange = argument.read()?;
    let bits = geometry.block_bits();
    let within = BlockRange::new(Block(request.start >> bits), request.len >> bits);
    if within.is_empty()
        || within.start.0 >= geometry.block_count()
        || request.minlen >> bits > geometry.blocks_per_group().into()
    {
        return Err(EINVAL);
    }
    let least = (request.minlen.max(granularity.into()) >> bits).max(1) as u32;
    disk.check_alive()?;
    disk.commit_all()?;
    request.len = 0;
    for group in volume.groups_of(within) {
        let mut rest = within;
        while let Some(run) =
            cond_resched_killable().and_then(|()| discard_next(volume, group, rest, least))?
        {
            request.len += run.len << bits;
            rest = BlockRange::between(run.end(), rest.end());
        }
    }
    argument.write(&request)
}

pub(super) fn label(volume: &Volume, argument: Argument) -> Result {
    let mut text = [0u8; LABEL_SIZE + 1];
    volume.superblock(|superblock| {
        (text.iter_mut().zip(superblock.label())).for_each(|(to, from)| *to = *from);
    })?;
    argument.write(&text)
}

pub(super) fn set_label(file: &File, argument: Argument) -> Result {
    require_admin()?;
    let text: [u8; LABEL_SIZE + 1] = argument.read()?;
    let label = CStr::from_bytes_until_nul(&text).map_err(|_| EINVAL)?;
    update_superblocks(file, |superblock| superblock.set_label(label.to_bytes()))
}

pub(super) fn uuid(volume: &Volume, argument: Argument) -> Result {
    let head: abi::FsUuid = argument.read()?;
    if head.len != 0 {
        if head.len < UUID_SIZE || head.flags != 0 {
            return Err(EINVAL);
        }
        let uuid = volume.superblock(Superblock::uuid)?;
        argument.at(size_of::<abi::FsUuid>()).write(&uuid)?;
    }
    argument.write(&UUID_SIZE)
}

pub(super) fn set_uuid(file: &File, argument: Argument) -> Result {
    require_admin()?;
    let has = |feature| file.inode().mount().volume.geometry().has(feature);
    let has_checksums = has(Feature::UNINIT_BG) || has(Feature::METADATA_CSUM);
    // Only metadata_csum can take its seed from elsewhere than the UUID.
    let has_own_seed = has(Feature::METADATA_CSUM) && has(Feature::CSUM_SEED);
    if (has_checksums && !has_own_seed) || has(Feature::STABLE_INODES) {
        return Err(EOPNOTSUPP);
    }
    let head: abi::FsUuid = argument.read()?;
    if (head.len, head.flags) != (UUID_SIZE, 0) {
        return Err(EINVAL);
    }
    let uuid = argument.at(size_of::<abi::FsUuid>()).read()?;
    update_superblocks(file, |superblock| superblock.set_uuid(uuid))
}

/// Changes the superblock through the journal, and then its copies.
fn update_superblocks(file: &File, change: impl Fn(&mut Superblock)) -> Result {
    let _writing = file.want_write()?;
    let mount = file.inode().mount();
    let (volume, is_resizing) = (&mount.volume, mount.ioctls.is_resizing.lock());
    if *is_resizing {
        return Err(EBUSY);
    }
    // The one journal credit is for the superblock. Its backups are written in place.
    volume.transact(Credits::blocks(1), |tx| tx.edit_superblock(&change))?;
    volume.store().make_durable(None)?;
    volume.write_backups(&change)?;
    volume.store().flush()
}
