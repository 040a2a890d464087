// SPDX-License-Identifier: GPL-2.0

//! Adding, changing and removing entries.

use super::blocks::{
    append, change, damaged, is_hashed, is_indexed, DirBlock, Kind, Purpose, Reader, FIRST,
};
use super::inline::{self, Inline};
use super::names::{naming, Names};
use super::path::Path;
use super::search::{is_empty, parent, Found};
use super::{check_name, grow, name_cache, shrink};
use crate::engine::{Error, Inode, Result, Store, Transaction};
use crate::ondisk::dirent::{capacity, Leaf, Probe};
use crate::ondisk::htree::MAX_LEVELS;
use crate::ondisk::inode::{flags, FileType};
use crate::ondisk::name::{Name, Naming};
use crate::ondisk::{FileBlock, Flaw, Ino};

/// The inode number and file type in a directory entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Child {
    /// The number.
    pub ino: Ino,
    /// The type.
    pub file_type: Option<FileType>,
}

impl From<&Inode> for Child {
    fn from(inode: &Inode) -> Self {
        Self {
            ino: inode.ino,
            file_type: inode.record.file_type(),
        }
    }
}

/// Where in a leaf a new entry fits.
#[derive(Clone, Copy)]
enum Room {
    At(usize),
    /// After the entries have been packed.
    Scattered,
}

/// What the search for a new entry's place came to.
enum Place<S: Store> {
    In(FileBlock, DirBlock<S>, Room),
    FullLeaf(Path),
    FullLinear,
}

impl<S: Store> Reader<'_, S> {
    fn room_in(&self, at: FileBlock, block: &DirBlock<S>, name: Name<'_>) -> Result<Option<Room>> {
        let (geometry, bytes) = (self.geometry(), block.bytes());
        let leaf = self.leaf(&*bytes);
        match leaf.probe(name) {
            Probe::Found(_) => Err(Error::Exists),
            // Nothing may come between `.` and `..`.
            Probe::Room(offset) if (at, offset) != (FIRST, 0) => Ok(Some(Room::At(offset))),
            // Where positions are offsets, entries have to stay where they are.
            _ if !is_hashed(geometry, self.dir) => Ok(None),
            _ => {
                let fits = leaf.used() + name.record_len() <= capacity(geometry);
                Ok(fits.then_some(Room::Scattered))
            }
        }
    }

    fn place(&self, name: Name<'_>) -> Result<Place<S>> {
        let names = Names::of(self.vol, self.dir)?;
        let exact = names.matcher(name.into())?;
        if self.is_indexed() {
            let path = Path::to_name(self, &exact)?;
            if path.continues() && self.find_from(path, &exact)?.is_some() {
                return Err(Error::Exists);
            }
            let block = path.leaf(self)?;
            let room = self.room_in(path.last().child, &block, name)?;
            return Ok(room.map_or(Place::FullLeaf(path), |room| {
                Place::In(path.last().child, block, room)
            }));
        }
        if let Some(table) = self.name_table() {
            if self.find_linear(&exact)?.is_some() {
                return Err(Error::Exists);
            }
            let found = self.scan_from(table.first_room(name.bytes), |at, block| {
                table.note_full_before(name.bytes, at);
                Ok((self.room_in(at, &block, name)?).map(|room| Place::In(at, block, room)))
            })?;
            return Ok(found.unwrap_or(Place::FullLinear));
        }
        let mut place = Place::FullLinear;
        self.scan_linear(|at, block| {
            self.count_block_read();
            if let (Some(room), Place::FullLinear) = (self.room_in(at, &block, name)?, &place) {
                place = Place::In(at, block, room);
            }
            Ok(None::<()>)
        })?;
        Ok(place)
    }

    /// Finds the entry that the caller knows to be there.
    fn expect(&self, name: Name<'_>, ino: Ino) -> Result<Found<S>> {
        check_name(name.bytes)?;
        match self.find(name.into())? {
            Some(found) if found.ino == ino => Ok(found),
            Some(found) => Err(damaged(self.vol, &found.block, Flaw::WrongInode)),
            None => Err(Error::NotFound),
        }
    }
}

/// Gives the new directory `dir`, which is stored and has an empty extent tree, its `.` and `..`.
pub fn init<S: Store>(tx: &Transaction<'_, S>, dir: &mut Inode, parent: Ino) -> Result {
    if dir.record.size != 0 {
        return Err(Error::Invalid);
    }
    if inline::init(tx, dir, parent)? {
        return Ok(());
    }
    let (_, block) = append(tx, dir, Kind::Leaf)?;
    change(tx, &block, |bytes| {
        Leaf::init_first(tx.geometry(), bytes, dir.ino, parent).map(drop)
    })
}

/// Adds an entry. After a refusal the directory has the same names, but may have grown.
///
/// In a directory that folds case, the caller knows that no entry has the name in another form.
pub fn add<'n, S: Store>(
    tx: &Transaction<'_, S>,
    dir: &mut Inode,
    name: impl Into<Name<'n>>,
    child: Child,
) -> Result {
    let (name, naming) = (name.into(), naming(dir));
    check_name(name.bytes)?;
    if !naming.allows(name.bytes) || name.hash.is_some() != naming.stores_hashes() {
        return Err(Error::Invalid);
    }
    if dir.record.is_inline() && add_inline(tx, dir, name.bytes, child)? {
        return Ok(());
    }
    // Each round but the last adds a block, and at most one is needed for each level.
    for _ in 0..=MAX_LEVELS {
        if tx.attempt(|| add_or_grow(tx, dir, name, child))? {
            return Ok(());
        }
    }
    Err(tx.damaged_inode(dir.ino, Flaw::NodeFull))
}

/// Adds an entry to an inline directory and returns true, or else moves that to a block.
#[inline(never)]
fn add_inline<S: Store>(
    tx: &Transaction<'_, S>,
    dir: &mut Inode,
    name: &[u8],
    child: Child,
) -> Result<bool> {
    Inline::of(tx, dir)?.map_or(Ok(false), |inline| inline.add(tx, dir, name, child))
}

/// Looks for room for `name`, in a frame that is off the stack before the directory grows.
#[inline(never)]
fn find_place<S: Store>(tx: &Transaction<'_, S>, dir: &Inode, name: Name<'_>) -> Result<Place<S>> {
    Reader::new(tx, dir, Purpose::Search)?.place(name)
}

/// Adds an entry and returns true, or else takes one step towards room for it.
fn add_or_grow<S: Store>(
    tx: &Transaction<'_, S>,
    dir: &mut Inode,
    name: Name<'_>,
    child: Child,
) -> Result<bool> {
    let geometry = tx.geometry();
    let place = find_place(tx, dir, name)?;
    if !matches!(place, Place::In(..)) && is_hashed(geometry, dir) {
        name_cache::forget(dir);
    }
    match place {
        Place::In(at, block, room) => {
            if !is_hashed(geometry, dir) {
                // An index from before `dir_index` was turned off is about to be wrong.
                dir.record.flags &= !flags::INDEX;
            }
            name_cache::added(dir, name.bytes, at);
            return change(tx, &block, |bytes| {
                let mut leaf = Leaf::new(geometry, bytes).with(naming(dir));
                let offset = match room {
                    Room::At(offset) => offset,
                    Room::Scattered => leaf.retain(|_| true)?,
                };
                leaf.insert_at(offset, name, child.ino, child.file_type)?;
                Ok(true)
            });
        }
        Place::FullLeaf(path) => grow::make_room(tx, dir, &path)?,
        Place::FullLinear if is_hashed(geometry, dir) => grow::make_index(tx, dir)?,
        Place::FullLinear => {
            let (_, block) = append(tx, dir, Kind::Leaf)?;
            change(tx, &block, |bytes| Leaf::init(geometry, bytes).map(drop))?;
        }
    }
    Ok(false)
}

/// Checks that there is an entry `name` and that it names `ino`.
///
/// It pins what [`remove`] and [`retarget`] have to read.
pub fn check_entry<S: Store>(
    tx: &Transaction<'_, S>,
    dir: &Inode,
    name: Name<'_>,
    ino: Ino,
) -> Result {
    if let Some(inline) = Inline::of(tx, dir)? {
        return inline.expect(name.bytes, ino).map(drop);
    }
    Reader::pinning(tx, dir)?.expect(name, ino).map(drop)
}

/// The inode that `..` names. It pins what [`set_parent`] has to read.
pub fn pin_parent<S: Store>(tx: &Transaction<'_, S>, dir: &Inode) -> Result<Ino> {
    match dir.record.is_inline() {
        true => parent(tx, dir),
        false => Ok(Reader::pinning(tx, dir)?.dot_dot()?.2),
    }
}

/// Removes the entry `name`, which names `ino`, and frees the blocks that this leaves unused.
pub fn remove<'n, S: Store>(
    tx: &Transaction<'_, S>,
    dir: &mut Inode,
    name: impl Into<Name<'n>>,
    ino: Ino,
) -> Result {
    let name = name.into();
    if let Some(inline) = Inline::of(tx, dir)? {
        let offset = inline.expect(name.bytes, ino)?;
        return inline.change(tx, dir, |view| view.remove(offset));
    }
    let found = Reader::new(tx, dir, Purpose::Search)?.expect(name, ino)?;
    let emptied = change(tx, &found.block, |bytes| {
        let mut leaf = Leaf::new(tx.geometry(), bytes).with(naming(dir));
        leaf.remove(found.offset)?;
        Ok(leaf.is_empty())
    })?;
    drop(found.block);
    name_cache::removed(dir, found.at);
    match found.path {
        _ if !emptied || !dir.has_extents() => Ok(()),
        Some(path) => {
            name_cache::forget(dir);
            shrink::prune(tx, dir, &path)
        }
        None if is_indexed(tx.geometry(), dir) => Ok(()),
        None => shrink::trim_linear(tx, dir),
    }
}

/// Points the entry `name`, which names `old`, to `new`.
pub fn retarget<'n, S: Store>(
    tx: &Transaction<'_, S>,
    dir: &mut Inode,
    name: impl Into<Name<'n>>,
    old: Ino,
    new: Child,
) -> Result {
    let name = name.into();
    if let Some(inline) = Inline::of(tx, dir)? {
        let offset = inline.expect(name.bytes, old)?;
        return inline.change(tx, dir, |view| {
            view.set_inode(offset, new.ino, new.file_type)
        });
    }
    let found = Reader::new(tx, dir, Purpose::Search)?.expect(name, old)?;
    change(tx, &found.block, |bytes| {
        Leaf::new(tx.geometry(), bytes).set_inode(found.offset, new.ino, new.file_type)
    })
}

/// Points `..` to `parent`.
pub fn set_parent<S: Store>(tx: &Transaction<'_, S>, dir: &mut Inode, parent: Ino) -> Result {
    if let Some(inline) = Inline::of(tx, dir)? {
        return inline.change(tx, dir, |view| view.set_parent(parent));
    }
    let (block, offset, _) = Reader::new(tx, dir, Purpose::Search)?.dot_dot()?;
    change(tx, &block, |bytes| {
        Leaf::new(tx.geometry(), bytes).set_inode(offset, parent, Some(FileType::Directory))
    })
}

/// Changes how the empty directory `dir` stores and compares names. If it becomes encrypted, that takes
/// the credits of [`add`].
///
/// An index that is left over cannot change to stored hashes or back, and counts as contents then.
pub fn set_naming<S: Store>(tx: &Transaction<'_, S>, dir: &mut Inode, new: Naming) -> Result {
    let changes_index = naming(dir).stores_hashes() != new.stores_hashes();
    if !is_empty(tx, dir)? || (changes_index && dir.record.has_flag(flags::INDEX)) {
        return Err(Error::NotEmpty);
    }
    if let Some(inline) = Inline::of(tx, dir)?.filter(|_| new.is_encrypted) {
        inline.unfold_empty(tx, dir)?;
    }
    let flag = |is_set, flag| if is_set { flag } else { 0 };
    dir.record.flags &= !(flags::ENCRYPT | flags::CASEFOLD);
    dir.record.flags |=
        flag(new.is_encrypted, flags::ENCRYPT) | flag(new.is_casefolded, flags::CASEFOLD);
    Ok(())
}
