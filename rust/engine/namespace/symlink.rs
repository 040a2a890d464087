// SPDX-License-Identifier: GPL-2.0

//! The targets of symbolic links: in the inode if they are short, otherwise in one block.

use crate::engine::buffer::{Editable, Verifier};
use crate::engine::file::inline;
use crate::engine::inode::Record;
use crate::engine::map::{self, Mapping};
use crate::engine::volume::counters::Claim;
use crate::engine::{Error, Inode, Result, Store, Transaction, Volume};
use crate::ondisk::extent::{empty_root, Extent};
use crate::ondisk::inode::{flags, FileType, I_BLOCK_SIZE};
use crate::ondisk::{FileBlock, Flaw, Geometry, Structure};
use crate::runtime::Vec;

/// A block that holds a target. It is journaled, and has no checksum.
#[derive(Clone, Copy)]
struct TargetBlock;

impl Verifier for TargetBlock {
    fn structure(&self) -> Structure {
        Structure::SymlinkBlock
    }

    fn identity(&self) -> u32 {
        0
    }

    fn verify(&self, _: &Geometry, _: &[u8]) -> core::result::Result<(), Flaw> {
        Ok(())
    }
}

impl Editable for TargetBlock {
    fn set_checksum(&self, _: &Geometry, _: &mut [u8]) {}
}

/// Checks that `target` can be stored, with a NUL after it. Ciphertext may have others.
pub(super) fn check_target(geometry: &Geometry, link: &Record, target: &[u8]) -> Result {
    if target.len() >= geometry.block_size() {
        Err(Error::TooBig)
    } else if target.is_empty() || (target.contains(&0) && !link.has_flag(flags::ENCRYPT)) {
        Err(Error::Invalid)
    } else {
        Ok(())
    }
}

fn copy_prefix(to: &mut [u8], from: &[u8]) {
    to.iter_mut().zip(from).for_each(|(to, from)| *to = *from);
}

/// Gives the new link `inode` a target that has passed [`check_target`].
pub(super) fn write_target<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    target: &[u8],
) -> Result {
    inode.record.size = target.len() as u64;
    if target.len() < I_BLOCK_SIZE {
        inode.record.i_block = [0; I_BLOCK_SIZE];
        copy_prefix(&mut inode.record.i_block, target);
        return Ok(());
    }
    inode.record.flags |= flags::EXTENTS;
    inode.record.i_block = empty_root();
    let start = tx.allocate_metadata(inode, None, Claim::Ordinary)?;
    let extent = Extent {
        logical: FileBlock(0),
        start,
        len: 1,
        unwritten: false,
    };
    map::insert(tx, inode, extent)?;
    let block = tx.get_create_access(start, TargetBlock)?;
    copy_prefix(&mut tx.edit(&block)?, target);
    Ok(())
}

/// The target of the symbolic link `inode`, without a NUL.
pub fn read_link<S: Store>(vol: &Volume<S>, inode: &Inode) -> Result<Vec<u8>> {
    let record = &inode.record;
    if record.file_type() != Some(FileType::Symlink) {
        return Err(Error::Invalid);
    }
    let malformed = || vol.damaged_inode(inode.ino, Flaw::LinkTarget);
    if record.size >= vol.geometry().block_size() as u64 {
        return Err(malformed());
    }
    let mut target = Vec::filled(0, record.size as usize)?;
    if target.len() < I_BLOCK_SIZE {
        copy_prefix(&mut target, &record.i_block);
    } else if record.is_inline() {
        copy_prefix(&mut target, &inline::read(vol, inode)?);
    } else if let Mapping::Mapped(extent) = map::lookup(vol, inode, FileBlock(0))? {
        if !extent.unwritten {
            let block = vol.read_for(inode.ino, extent.start, TargetBlock)?;
            copy_prefix(&mut target, &block.bytes());
        }
    }
    check_target(vol.geometry(), record, &target).map_err(|_| malformed())?;
    Ok(target)
}
