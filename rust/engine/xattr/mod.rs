// SPDX-License-Identifier: GPL-2.0

//! Extended attributes: in the inode's slot while they fit, and then in one block.
//!
//! The caller's lock on the inode keeps [`set`] apart from every other use of its attributes.

pub mod acl;
mod block;
mod large;
mod relocate;

use core::ops::Range;

use super::inode::slot;
use super::{Credits, Error, Inode, Result, Store, Transaction, Volume};
use crate::ondisk::features::Feature;
use crate::ondisk::inode::BASE_SIZE;
pub use crate::ondisk::xattr::namespace;
use crate::ondisk::xattr::{self, Entry, Table, Value, XattrBlock};
use crate::ondisk::{Flaw, Geometry};
use crate::runtime::{sort_by, Vec};
pub(super) use block::Sharing;
pub use block::{pin, release, RELEASE_CREDITS};
pub use relocate::{BlockCopy, MOVE_CREDITS};

/// Journal credits for [`set`]: replacing the block, the superblock for `ext_attr`, and the inode.
pub const SET_CREDITS: Credits = block::REPLACE_CREDITS.and(Credits::blocks(2));

/// The longest name, without the part that its namespace stands for.
pub const MAX_NAME: usize = 255;

/// The longest value that Linux passes on. The kernel allocates whatever size it is told.
pub const MAX_VALUE: usize = 1 << 16;

/// What [`set`] expects to find.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expect {
    /// The attribute may or may not exist.
    Any,
    /// It does not, or else [`Error::Exists`]: `XATTR_CREATE`.
    Absent,
    /// It does, or else [`Error::NotFound`]: `XATTR_REPLACE`.
    Present,
}

fn in_slot<'a>(
    geometry: &Geometry,
    slot: &'a [u8],
) -> core::result::Result<Option<Table<'a>>, Flaw> {
    let table = Table::in_inode(geometry, slot);
    table.map_or(Ok(()), |table| table.verify(geometry))?;
    Ok(table)
}

/// Shows `visit` the slot's table and then the block's, until it returns something.
fn search<S: Store, T>(
    volume: &Volume<S>,
    inode: &Inode,
    mut visit: impl FnMut(Table<'_>) -> Option<T>,
) -> Result<Option<T>> {
    let (geometry, ino) = (volume.geometry(), inode.ino);
    if inode.has_slot_xattrs {
        let table_block = volume.inode_slot(ino)?;
        let found = in_slot(geometry, slot(geometry, &table_block.bytes(), ino))
            .map(|table| table.and_then(&mut visit));
        if let Some(found) = found.map_err(|flaw| volume.damaged_inode(ino, flaw))? {
            return Ok(Some(found));
        }
    }
    let block = block::read(volume, inode)?;
    Ok(block.and_then(|block| visit(XattrBlock::new(&*block.bytes()).table())))
}

/// Returns the size of an attribute's value, and copies it to `buffer` if it fits there.
pub fn get<S: Store>(
    volume: &Volume<S>,
    inode: &Inode,
    namespace: u8,
    name: &[u8],
    buffer: &mut [u8],
) -> Result<usize> {
    let found = search(volume, inode, |table| {
        Some(match table.find(namespace, name)? {
            Value::Inline(value) => {
                if let Some(buffer) = buffer.get_mut(..value.len()) {
                    buffer.copy_from_slice(value);
                }
                (value.len(), None)
            }
            Value::Inode { ino, size } => (size as usize, Some(ino)),
        })
    })?;
    let (size, holder) = found.ok_or(Error::NotFound)?;
    if size > MAX_VALUE {
        return Err(Error::TooBig);
    }
    if let (Some(holder), Some(buffer)) = (holder, buffer.get_mut(..size)) {
        large::read(volume, inode, holder, buffer)?;
    }
    Ok(size)
}

/// Gives `each` the namespace and name of every attribute, while a block's contents are locked.
pub fn list<S: Store>(
    volume: &Volume<S>,
    inode: &Inode,
    mut each: impl FnMut(u8, &[u8]),
) -> Result {
    let visit = |table: Table<'_>| {
        (table.entries()).for_each(|entry| each(entry.namespace, entry.name));
        None::<()>
    };
    search(volume, inode, visit).map(drop)
}

/// The bytes of the device that the slot's table takes, if it has an attribute.
pub fn slot_bytes<S: Store>(volume: &Volume<S>, inode: &Inode) -> Result<Option<Range<u64>>> {
    let (geometry, ino) = (volume.geometry(), inode.ino);
    let is_used = in_slot(
        geometry,
        slot(geometry, &volume.inode_slot(ino)?.bytes(), ino),
    )
    .map(|table| table.is_some_and(|table| table.entries().next().is_some()));
    let is_used = is_used.map_err(|flaw| volume.damaged_inode(ino, flaw))?;
    Ok(volume.inode_block(ino).filter(|_| is_used).map(|block| {
        let start = (block.0 << geometry.block_bits()) + geometry.inode_location(ino).1 as u64;
        let fields = BASE_SIZE as u64 + u64::from(inode.record.extra_isize);
        start + fields..start + geometry.inode_size() as u64
    }))
}

/// A copy of one table, less the attribute that is being set.
struct Draft<'a> {
    entries: Vec<Entry<'a>>,
    removed: Option<Value<'a>>,
}

impl<'a> Draft<'a> {
    fn new(table: Option<Table<'a>>, namespace: u8, name: &[u8]) -> Result<Self> {
        let (mut entries, mut removed) = (Vec::new(), None);
        for entry in table.into_iter().flat_map(Table::entries) {
            if (entry.namespace, entry.name) == (namespace, name) {
                removed = removed.or(Some(entry.value));
            } else {
                entries.push(entry)?;
            }
        }
        Ok(Self { entries, removed })
    }

    fn with(&self, entry: Entry<'a>) -> impl Iterator<Item = Entry<'a>> + '_ {
        self.entries.iter().copied().chain([entry])
    }

    fn write_to_block<S: Store>(&mut self, tx: &Transaction<'_, S>, inode: &mut Inode) -> Result {
        sort_by(&mut self.entries, |one, other| one.key().cmp(&other.key()));
        block::replace(tx, inode, &self.entries)
    }

    fn write_to_slot<S: Store>(&self, tx: &Transaction<'_, S>, inode: &mut Inode) -> Result {
        let (ino, table_block) = (inode.ino, tx.inode_slot(inode.ino)?);
        inode.has_slot_xattrs = true;
        let written =
            xattr::write_in_inode(&mut tx.edit(&table_block)?, self.entries.iter().copied());
        written.map_err(|flaw| tx.damaged_inode(ino, flaw))
    }
}

/// Copies of an inode's slot and of its block, which is empty if it has none.
struct Tables {
    slot: Vec<u8>,
    block: Vec<u8>,
}

impl Tables {
    /// It pins both, and first gives the inode the fields that it lacks if they fit.
    fn read<S: Store>(tx: &Transaction<'_, S>, inode: &mut Inode) -> Result<Self> {
        let (geometry, ino) = (tx.geometry(), inode.ino);
        tx.pin_inode(inode)?;
        block::pin(tx, inode)?;
        if inode.is_narrow(geometry) {
            tx.store_inode(inode)?;
        }
        let (mut slot_copy, mut block) = (Vec::new(), Vec::new());
        slot_copy.reserve(geometry.inode_size())?;
        slot_copy.extend_from_slice(slot(geometry, &tx.inode_slot(ino)?.bytes(), ino))?;
        if let Some(stored) = block::read(tx, inode)? {
            block.reserve(geometry.block_size())?;
            block.extend_from_slice(&stored.bytes())?;
        }
        Ok(Self {
            slot: slot_copy,
            block,
        })
    }

    /// The table of the slot and that of the block, less one attribute.
    fn drafts<S: Store>(
        &self,
        volume: &Volume<S>,
        inode: &Inode,
        namespace: u8,
        name: &[u8],
    ) -> Result<(Draft<'_>, Draft<'_>)> {
        let near = in_slot(volume.geometry(), &self.slot);
        let near = near.map_err(|flaw| volume.damaged_inode(inode.ino, flaw))?;
        let far = (!self.block.is_empty()).then(|| Table::in_block(&self.block));
        Ok((
            Draft::new(near, namespace, name)?,
            Draft::new(far, namespace, name)?,
        ))
    }
}

/// Like [`set`], for an attribute that can be nowhere but in the slot.
pub(super) fn set_in_slot<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    (namespace, name): (u8, &[u8]),
    value: Option<&[u8]>,
) -> Result {
    let (geometry, ino) = (tx.geometry(), inode.ino);
    let mut old = Vec::new();
    old.reserve(geometry.inode_size())?;
    old.extend_from_slice(slot(geometry, &tx.inode_slot(ino)?.bytes(), ino))?;
    let table = in_slot(geometry, &old).map_err(|flaw| tx.damaged_inode(ino, flaw))?;
    let mut draft = Draft::new(table, namespace, name)?;
    if let Some(value) = value.map(Value::Inline) {
        let entry = Entry {
            namespace,
            name,
            value,
        };
        if !xattr::fits_in_inode(&old, draft.with(entry)) {
            return Err(Error::NoSpace);
        }
        draft.entries.push(entry)?;
    } else if draft.removed.is_none() {
        return Ok(());
    }
    draft.write_to_slot(tx, inode)
}

/// Sets an attribute, or removes it if `value` is `None`. The caller stores the inode.
///
/// A new inode must be in its slot already. A refusal changes nothing.
pub fn set<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    namespace: u8,
    name: &[u8],
    value: Option<&[u8]>,
    expect: Expect,
) -> Result {
    let geometry = tx.geometry();
    if namespace == 0 || name.len() > MAX_NAME || name.contains(&0) {
        return Err(Error::Invalid);
    }
    if geometry.has(Feature::EA_INODE) {
        return Err(Error::Unsupported);
    }

    let old = Tables::read(tx, inode)?;
    let (mut near, mut far) = old.drafts(tx, inode, namespace, name)?;
    let old_slot = &old.slot;

    let (old, new) = (near.removed.or(far.removed), value.map(Value::Inline));
    match (expect, old) {
        (Expect::Absent, Some(_)) => return Err(Error::Exists),
        (Expect::Present, None) => return Err(Error::NotFound),
        _ if old == new => return Ok(()),
        _ => {}
    }
    let (mut near_changed, mut far_changed) = (near.removed.is_some(), far.removed.is_some());
    if let Some(value) = new {
        let entry = Entry {
            namespace,
            name,
            value,
        };
        if xattr::fits_in_inode(old_slot, near.with(entry)) {
            near.entries.push(entry)?;
            near_changed = true;
        } else if xattr::fits_in_block(geometry, far.with(entry)) {
            far.entries.push(entry)?;
            far_changed = true;
        } else {
            return Err(Error::NoSpace);
        }
    }

    // The block goes first, since only it can be refused.
    if far_changed {
        far.write_to_block(tx, inode)?;
    }
    if near_changed {
        near.write_to_slot(tx, inode)?;
    }
    tx.require_feature(Feature::EXT_ATTR)
}

/// Moves attributes from the slot to the block, until the inode has room for all its fields.
///
/// It takes [`SET_CREDITS`], and stores the inode. A refusal changes nothing.
pub fn make_room_for_fields<S: Store>(tx: &Transaction<'_, S>, inode: &mut Inode) -> Result {
    let geometry = tx.geometry();
    let old = Tables::read(tx, inode)?;
    // No attribute has this name.
    let (mut near, mut far) = old.drafts(tx, inode, 0, b"")?;
    let missing = geometry
        .extra_isize()
        .saturating_sub(inode.record.extra_isize);
    let narrowed = old
        .slot
        .get(..old.slot.len().saturating_sub(missing.into()));
    // The contents of an inline file cannot leave the slot.
    let rank = |entry: &Entry<'_>| (entry.namespace != namespace::SYSTEM, entry.size());
    sort_by(&mut near.entries, |one, other| rank(one).cmp(&rank(other)));
    let before = near.entries.len();
    while !xattr::fits_in_inode(narrowed.unwrap_or_default(), near.entries.iter().copied()) {
        let Some(entry) = near.entries.pop().filter(|entry| rank(entry).0) else {
            return Err(Error::NoSpace);
        };
        far.entries.push(entry)?;
    }
    if near.entries.len() < before {
        if !xattr::fits_in_block(geometry, far.entries.iter().copied()) {
            return Err(Error::NoSpace);
        }
        far.write_to_block(tx, inode)?;
        near.write_to_slot(tx, inode)?;
    }
    tx.store_inode(inode)
}
