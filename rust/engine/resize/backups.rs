// SPDX-License-Identifier: GPL-2.0

//! Bringing the copies of the superblock and of the descriptors up to date.

use super::shape::{copy_out, overwrite};
use super::{Host, Step};
use crate::engine::{Credits, OpenVolume, Result, Store};
use crate::ondisk::superblock::Superblock;
use crate::ondisk::{Block, BlockRange, Group, Structure};
use crate::runtime::Vec;

/// Writes every copy through the journal, so that none shows what was never committed.
#[inline(never)]
pub(super) fn write<H: Host>(host: &H) -> Step<H> {
    let (volume, geometry) = (host.volume(), host.volume().geometry());
    let (mut scratch, bad) = (Vec::new(), volume.bad_blocks()?);
    // The journal would stop at a block that cannot be written, and so would its replay.
    let is_sound = |block| bad.count(BlockRange::new(block, 1)) == 0;
    for group in geometry.groups().skip(1) {
        let [superblock, descriptors, _] = geometry.base_parts(group);
        if superblock.is_empty() && descriptors.is_empty() {
            continue;
        }
        let _writable = host.keep_writable_to_the_end()?;
        if !superblock.is_empty() && is_sound(superblock.start) {
            copy_superblock(volume, group, superblock.start, &mut scratch)?;
        }
        for (copy, index) in descriptors.blocks().zip(0u32..) {
            let member = match geometry.is_in_meta_group(group) {
                true => group,
                false => Group(index.saturating_mul(geometry.descs_per_block())),
            };
            let primary = geometry.desc_location(member).0;
            if primary != copy && is_sound(copy) {
                copy_descriptors(volume, primary, copy, &mut scratch)?;
            }
        }
    }
    host.checkpoint()
}

fn copy_superblock<S: Store>(
    volume: &OpenVolume<S>,
    group: Group,
    copy: Block,
    scratch: &mut Vec<u8>,
) -> Result {
    let (primary, offset) = volume.geometry().superblock_location();
    volume.transact(Credits::blocks(1), |tx| {
        copy_out(tx, primary, Structure::Superblock, scratch)?;
        let source = scratch.iter().skip(offset).take(size_of::<Superblock>());
        overwrite(tx, copy, Structure::Superblock, |bytes| {
            bytes
                .iter_mut()
                .zip(source)
                .for_each(|(to, from)| *to = *from);
            if let Ok(superblock) = Superblock::from_bytes_mut(bytes) {
                superblock.make_backup(group);
            }
        })
    })
}

fn copy_descriptors<S: Store>(
    volume: &OpenVolume<S>,
    primary: Block,
    copy: Block,
    scratch: &mut Vec<u8>,
) -> Result {
    volume.transact(Credits::blocks(1), |tx| {
        copy_out(tx, primary, Structure::GroupDescriptor, scratch)?;
        overwrite(tx, copy, Structure::GroupDescriptor, |bytes| {
            bytes.copy_from_slice(scratch)
        })
    })
}
