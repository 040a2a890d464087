// SPDX-License-Identifier: GPL-2.0

//! The inodes: deleting those without a name, and giving the others what is logged of them.
//!
//! A snapshot's block count, extent root and xattr block speak of metadata that never reached the
//! disk, so those stay as the replay makes them.

use super::blocks::{self, Wanted, ALL};
use super::contradiction;
use super::files::{File, Snapshot};
use crate::engine::file::{delete, inline};
use crate::engine::inode::Record;
use crate::engine::{dir, orphans, Inode, Result, Store, Transaction};
use crate::ondisk::extent::empty_root;
use crate::ondisk::inode::{flags, FileType, Timestamp, BASE_SIZE};
use crate::ondisk::{FileBlock, Flaw};

/// The flags that say what `i_block` and the blocks hold.
const LAYOUT: u32 = flags::EXTENTS | flags::INLINE_DATA | flags::INDEX;

/// Takes from the old inode of `file` all that it loses.
///
/// An orphan is left to the mount, which frees it in steps of any number, unless its number or
/// its blocks are needed. If they are, ext4 has freed it within one commit too.
#[inline(never)]
pub(super) fn take_away<S: Store>(
    tx: &Transaction<'_, S>,
    file: &mut File<'_>,
    wanted: &Wanted,
    now: Timestamp,
) -> Result {
    if file.old.is_none() {
        return Ok(());
    }
    let mut inode = tx.load_boxed(file.ino)?;
    if !file.keeps_old() {
        if inode.record.is_dir() && inode.record.links > 0 && !dir::is_empty(tx, &inode)? {
            return Err(contradiction(file.ino, Flaw::LinkCount));
        }
        inode.record.links = 0;
        file.is_orphan = file.links() == 0 && !wanted.are_held_by(tx, &inode, ALL)?;
        if !file.is_orphan {
            while !delete::step(tx, &mut inode, now.seconds)? {}
            return Ok(());
        }
    } else if let Some(logged) = file.logged() {
        // What lies past its end on the volume may be a direct write that has ended since.
        let has_left = inode.record.is_inline() && !logged.is_inline();
        file.is_orphan = false;
        if has_left && file.old == Some(FileType::Regular) {
            inline::truncate(tx, &mut inode, 0)?;
        }
        blocks::take_away(tx, &mut inode, &file.changes, now)?;
    } else if file.is_orphan && inode.record.links == 0 {
        // A file without a name gets one only with a snapshot.
        return Err(contradiction(file.ino, Flaw::LinkCount));
    } else if file.is_orphan {
        let past_end = blocks::end_of(tx.geometry(), &inode.record)..FileBlock::END;
        if wanted.are_held_by(tx, &inode, past_end.clone())? {
            blocks::remove(tx, &mut inode, past_end)?;
        }
    }
    tx.store_inode(&mut inode)
}

/// Makes or updates the inode of `file`, if it ends with a name.
#[inline(never)]
pub(super) fn put<S: Store>(tx: &Transaction<'_, S>, file: &File<'_>) -> Result {
    if file.links() == 0 {
        return Ok(());
    }
    let mut inode = match &file.snapshot {
        Some(snapshot) if file.is_new() => {
            tx.take_inode(file.ino, snapshot.record.is_dir())?;
            let mut inode = Inode::boxed(tx.geometry(), file.ino, blank(&snapshot.record))?;
            tx.store_new_inode(&mut inode)?;
            inode
        }
        _ => tx.load_boxed(file.ino)?,
    };
    if let Some(snapshot) = &file.snapshot {
        restore(tx, &mut inode, snapshot, file.is_new())?;
    }
    if !inode.record.is_dir() {
        inode.record.links = file.links() as u16;
    }
    blocks::put(tx, &mut inode, &file.changes)?;
    tx.store_inode(&mut inode)
}

/// A new inode like `logged`, with nothing in it but a link's target or a device's number.
#[inline(never)]
fn blank(logged: &Record) -> Record {
    let mut record = Record {
        links: 1 + u16::from(logged.is_dir()),
        sectors: 0,
        xattr_block: None,
        flags: logged.flags & !LAYOUT,
        ..logged.clone()
    };
    if logged.is_dir() || logged.maps_blocks() {
        (record.size, record.i_block) = (0, empty_root());
        record.flags |= flags::EXTENTS;
    }
    record
}

/// Gives `inode` the attributes in `snapshot`, and its contents if those are inline.
#[inline(never)]
fn restore<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    snapshot: &Snapshot<'_>,
    is_new: bool,
) -> Result {
    let (own, logged) = (&inode.record, &snapshot.record);
    let is_regular = logged.file_type() == Some(FileType::Regular);
    let has_contents = logged.is_inline() && (is_regular || (is_new && !logged.is_dir()));
    // A change of xattrs makes an ordinary commit. But ext4 also moves them, to widen the fields.
    if has_contents && logged.xattr_block != own.xattr_block {
        return Err(contradiction(inode.ino, Flaw::XattrValue));
    }
    let (layout, len) = match has_contents {
        true => (logged, snapshot.slot.len()),
        false => (
            own,
            BASE_SIZE + usize::from(own.extra_isize.min(logged.extra_isize)),
        ),
    };
    let record = Record {
        size: if is_regular { logged.size } else { own.size },
        links: own.links,
        sectors: own.sectors,
        xattr_block: own.xattr_block,
        dtime: 0,
        flags: (logged.flags & !LAYOUT) | (layout.flags & LAYOUT),
        extra_isize: layout.extra_isize,
        i_block: layout.i_block,
        ..logged.clone()
    };
    inode.record = record;
    // This is for what a record leaves in the slot: the project, and the rest of inline contents.
    let block = tx.inode_slot(inode.ino)?;
    let mut slot = tx.edit(&block)?;
    let pairs = slot.iter_mut().zip(snapshot.slot).take(len);
    pairs.skip(BASE_SIZE).for_each(|(to, from)| *to = *from);
    Ok(())
}

/// Makes the old inode of `file` an orphan, if the mount is to finish it.
#[inline(never)]
pub(super) fn leave_orphan<S: Store>(tx: &Transaction<'_, S>, file: &File<'_>) -> Result {
    if !file.is_orphan {
        return Ok(());
    }
    let mut inode = tx.load_boxed(file.ino)?;
    orphans::add(tx, &mut inode)?;
    tx.store_inode(&mut inode)
}
