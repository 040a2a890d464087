// SPDX-License-Identifier: GPL-2.0

//! Giving an inode the number that a new one would get, in one transaction.
//!
//! Changing a name takes the inode that it stands for. So while an unused inode is claimed, its
//! names stay as they are, and so do the entries of a directory. One that is in use is locked
//! instead, as for `unlink` or `rmdir`. It stays in memory, and its old number becomes its
//! [alias](crate::engine::inode::aliases).

use core::cell::RefCell;

use super::{limits, Found, Host, Obstacle, Step, Tail};
use crate::engine::alloc::inodes::FREE_CREDITS;
use crate::engine::dir::{self, Child, Cookies, Listing};
use crate::engine::inode::{slot, STORE_CREDITS};
use crate::engine::{orphans, Credits, Error, Inode, Result, Store, Transaction, Volume};
use crate::ondisk::features::Feature;
use crate::ondisk::hash::NameHash;
use crate::ondisk::inode::{flags, stored_use, FileType};
use crate::ondisk::name::{self, Naming};
use crate::ondisk::{Flaw, Ino};
use crate::runtime::{boxed, Boxed, Vec};

/// A name that an inode had when its directory was listed.
pub(super) struct Name<H: Host> {
    pub(super) ino: Ino,
    pub(super) dir: H::Inode,
    pub(super) dir_ino: Ino,
    pub(super) name: Vec<u8>,
    /// Its hash, if the directory stores that. Without it a search would read every leaf.
    pub(super) hash: Option<NameHash>,
}

impl<H: Host> Name<H> {
    fn stored(&self) -> name::Name<'_> {
        name::Name {
            bytes: &self.name,
            hash: self.hash,
        }
    }

    fn is_current(&self, host: &H) -> Result<bool> {
        host.read(&self.dir, |dir| match dir.record.links {
            0 => Ok(false),
            _ => Ok(dir::resolve(host.volume(), dir, self.stored().into())?
                .is_some_and(|entry| entry.ino == self.ino)),
        })
    }
}

/// The inode to renumber, whose names nobody else can change.
enum Subject<'a, H: Host> {
    Unused(&'a RefCell<Inode>),
    InUse(&'a H::Inode),
}

impl<H: Host> Subject<'_, H> {
    fn read<T>(&self, host: &H, look: impl FnOnce(&Inode) -> T) -> T {
        match self {
            Self::Unused(inode) => look(&inode.borrow()),
            Self::InUse(inode) => host.read(inode, look),
        }
    }

    fn write<T>(&self, host: &H, change: impl FnOnce(&mut Inode) -> T) -> T {
        match self {
            Self::Unused(inode) => change(&mut inode.borrow_mut()),
            Self::InUse(inode) => host.write(inode, change),
        }
    }
}

/// Journal credits for renumbering: allocating one inode, freeing another, storing both, moving an
/// orphan entry, and the blocks of so many directory `entries`.
pub(super) fn credits<S: Store>(volume: &Volume<S>, entries: u32) -> Credits {
    volume.inode_credits()
        + FREE_CREDITS
        + STORE_CREDITS.times(2)
        + orphans::CREDITS.times(2)
        + dir::RETARGET_CREDITS.times(entries)
}

/// Whether the slot of `ino` holds a directory, and its link count. Both may be changing.
pub(super) fn peek<S: Store>(volume: &Volume<S>, ino: Ino) -> Result<(bool, u16)> {
    let block = volume.inode_slot(ino)?;
    let (mode, links) = stored_use(slot(volume.geometry(), &block.bytes(), ino));
    Ok((
        FileType::from_mode(mode) == Some(FileType::Directory),
        links,
    ))
}

/// Renumbers the inodes of the tail that have no name and are still in use.
#[inline(never)]
pub(super) fn unlinked<H: Host>(host: &H, tail: &Tail) -> Step<H> {
    let volume = host.volume();
    for group in tail.groups(volume.geometry()) {
        for &ino in volume.allocated_in(group)?.iter() {
            host.pause()?;
            if let (_, 0) = peek(volume, ino)? {
                run(host, ino, &[])?;
            }
        }
    }
    Ok(())
}

/// Renumbers `ino`, if `names`, which differ from one another, include all that it has now.
pub(super) fn run<H: Host>(host: &H, ino: Ino, names: &[Name<H>]) -> Step<H> {
    let _writable = host.keep_writable()?;
    match claim(host, ino)? {
        Found::Cached(inode) => {
            let is_dir = host.read(&inode, |inode| inode.record.is_dir());
            let parent = names.first().filter(|_| is_dir);
            let _parent = parent.map(|name| host.lock_parent(&name.dir));
            renumber_in_use(host, &inode, ino, names)
        }
        Found::Absent(_claim) => renumber_unused(host, ino, names),
    }
}

/// Renumbers the inode that has `name` in `dir`. One that has other names is [`Error::TooManyLinks`].
///
/// The caller runs no resize meanwhile, and no other renumbering.
#[inline(never)]
pub fn child<H: Host>(host: &H, dir: &H::Inode, name: &[u8]) -> Step<H> {
    let (volume, geometry) = (host.volume(), host.volume().geometry());
    dir::check_name(name)?;
    if !Naming::default().allows(name) {
        return Err(Error::Invalid.into());
    }
    // The caller's name is not the one that an encrypted directory stores.
    let is_encrypted = host.read(dir, |dir| dir.record.has_flag(flags::ENCRYPT));
    if is_encrypted || geometry.has(Feature::STABLE_INODES) || !geometry.has(Feature::HAS_JOURNAL) {
        return Err(Error::Unsupported.into());
    }
    let _writable = host.keep_writable()?;
    // Outside a shrink's tail the number could be freed and taken again, by an inode that has its
    // name and is not in the VFS's table yet. This lock keeps the name as it is.
    let _parent = host.lock_parent(dir);
    let (dir_ino, found) = host.read(dir, |dir| match dir.record.links {
        0 => (dir.ino, Ok(None)),
        _ => (dir.ino, dir::lookup(volume, dir, name)),
    });
    let ino = found?.ok_or(Error::NotFound)?;
    if ino == dir_ino || ino == Ino::ROOT {
        return Err(volume.damaged_inode(dir_ino, Flaw::InodeNumber).into());
    } else if !geometry.is_ordinary_ino(ino) {
        return Err(Error::Invalid.into());
    }
    let mut names = [Name {
        ino,
        dir: dir.clone(),
        dir_ino,
        name: Vec::new(),
        hash: None,
    }];
    let [only] = &mut names;
    only.name.extend_from_slice(name)?;
    match claim(host, ino)? {
        Found::Cached(inode) => renumber_in_use(host, &inode, ino, &names)?,
        Found::Absent(_claim) => renumber_unused(host, ino, &names)?,
    }
    let [only] = &names;
    match only.is_current(host)? {
        true => Err(Error::TooManyLinks.into()),
        false => Ok(()),
    }
}

/// Drops `ino` from memory and claims it, unless it is in use.
fn claim<H: Host>(host: &H, ino: Ino) -> Step<H, Found<H>> {
    match host.find(ino)? {
        Found::Cached(inode) => host.evict(inode).and_then(|()| host.find(ino)),
        absent => Ok(absent),
    }
}

fn renumber_unused<H: Host>(host: &H, ino: Ino, names: &[Name<H>]) -> Step<H> {
    match load_unused(host.volume(), ino)? {
        Some(inode) => renumber(host, &Subject::Unused(&inode), names),
        None => Ok(()),
    }
}

#[inline(never)]
fn load_unused<S: Store>(volume: &Volume<S>, ino: Ino) -> Result<Option<Boxed<RefCell<Inode>>>> {
    let inode = volume.load_named_inode(ino)?.map(RefCell::new);
    Ok(inode.map(boxed).transpose()?)
}

/// The caller has locked the parent of a directory.
fn renumber_in_use<H: Host>(host: &H, inode: &H::Inode, ino: Ino, names: &[Name<H>]) -> Step<H> {
    let (number, is_dir) = host.read(inode, |inode| (inode.ino, inode.record.is_dir()));
    if number != ino {
        // It has moved already, and was found by its alias.
        return Ok(());
    }
    if let Some(name) = names.first().filter(|_| is_dir) {
        // Only a child may be locked under a directory.
        if !name.is_current(host)? {
            return Ok(());
        }
        host.read(inode, |dir| check_parent(host.volume(), dir, name.dir_ino))?;
    }
    let _locked = host.lock(inode);
    host.volume().aliases().make_room()?;
    renumber(host, &Subject::InUse(inode), names)
}

fn renumber<H: Host>(host: &H, subject: &Subject<'_, H>, names: &[Name<H>]) -> Step<H> {
    let (volume, mut current) = (host.volume(), Vec::new());
    let (old, is_dir, links) =
        subject.read(host, |it| (it.ino, it.record.is_dir(), it.record.links));
    for name in names {
        if name.is_current(host)? {
            current.push(name)?;
        }
    }
    if current.len() != usize::from(if is_dir { links.min(1) } else { links }) {
        return Ok(());
    }
    let (near, children) = match current.first() {
        Some(name) if is_dir => (name.dir.clone(), subdirectories(host, subject, name)?),
        Some(name) => (name.dir.clone(), Vec::new()),
        None => (host.get(Ino::ROOT)?, Vec::new()),
    };
    let entries = u32::try_from(current.len() + children.len() + usize::from(is_dir));
    let credits = credits(volume, entries.unwrap_or(u32::MAX));
    if credits.blocks > host.most_credits() {
        return Err(limits::keeping(volume, Obstacle::Names, old).into());
    }
    volume.transact(credits, |tx| {
        let new = host.write(&near, |dir| tx.allocate_inode(dir, None, is_dir))?;
        if let Subject::InUse(_) = subject {
            tx.aliases().add(new, old)?;
        }
        let child = subject.write(host, |inode| copy(tx, inode, new))?;
        // The names change last, since they are what lets others reach the new inode.
        let retargeted = retarget(host, tx, (old, child), &current, &children);
        host.note_renumbered();
        retargeted?;
        // Once it is free, a new inode may take the old number.
        tx.aliases().remove_number(old);
        vacate(tx, old, is_dir)
    })?;
    host.advance(1);
    Ok(())
}

fn check_parent<S: Store>(volume: &Volume<S>, dir: &Inode, parent: Ino) -> Result {
    match dir::parent(volume, dir)? == parent {
        true => Ok(()),
        false => Err(volume.damaged_inode(dir.ino, Flaw::DotEntries)),
    }
}

/// The subdirectories of `dir`, which has `name`, after a check of its `..` and of theirs.
#[inline(never)]
fn subdirectories<H: Host>(
    host: &H,
    dir: &Subject<'_, H>,
    name: &Name<H>,
) -> Step<H, Vec<H::Inode>> {
    let volume = host.volume();
    dir.read(host, |dir| check_parent(volume, dir, name.dir_ino))?;
    let (mut children, mut listing, mut position) = (Vec::new(), Listing::default(), 0);
    // One more than a transaction can change is enough to refuse.
    while children.len() <= host.most_credits() as usize {
        dir.read(host, |dir| {
            listing.fill(volume, dir, position, Cookies::Wide)
        })?;
        if listing.is_empty() {
            break;
        }
        for entry in listing.entries() {
            position = entry.next;
            if dir::check_name(entry.name).is_ok()
                && is_directory(volume, entry.ino, entry.file_type)?
            {
                let child = host.get(entry.ino)?;
                host.read(&child, |child| check_parent(volume, child, name.ino))?;
                children.push(child)?;
            }
        }
        host.pause()?;
    }
    Ok(children)
}

/// Whether an entry for `ino`, which may say what its type is, names a directory.
pub(super) fn is_directory<S: Store>(
    volume: &Volume<S>,
    ino: Ino,
    said: Option<FileType>,
) -> Result<bool> {
    match said {
        Some(file_type) => Ok(file_type == FileType::Directory),
        None => Ok(peek(volume, ino)?.0),
    }
}

/// Gives `inode` the number `new`, and stores it in that slot with all that its old one holds.
#[inline(never)]
pub(super) fn copy<S: Store>(
    tx: &Transaction<'_, S>,
    inode: &mut Inode,
    new: Ino,
) -> Result<Child> {
    let (geometry, was_orphan) = (tx.geometry(), inode.is_orphan());
    orphans::remove(tx, inode)?;
    if inode.record.is_dir() && inode.record.links > 0 {
        dir::set_own_number(tx, inode, new)?;
    }
    let (block, mut contents) = (tx.inode_slot(inode.ino)?, Vec::new());
    contents.reserve(geometry.inode_size())?;
    contents.extend_from_slice(slot(geometry, &block.bytes(), inode.ino))?;
    tx.edit(&tx.inode_slot(new)?)?.copy_from_slice(&contents);
    inode.set_number(geometry, new);
    if was_orphan {
        orphans::add(tx, inode)?;
    }
    tx.store_inode(inode)?;
    Ok(Child {
        ino: new,
        file_type: inode.record.file_type(),
    })
}

/// Empties and frees the slot that an inode has left.
#[inline(never)]
pub(super) fn vacate<S: Store>(tx: &Transaction<'_, S>, ino: Ino, is_dir: bool) -> Result {
    tx.store_new_inode(&mut Inode {
        ino,
        ..Inode::default()
    })?;
    tx.free_inode(ino, is_dir)
}

/// Points the `..` of `children`, and `names`, from `old` to `new`.
fn retarget<H: Host>(
    host: &H,
    tx: &Transaction<'_, H::Store>,
    (old, new): (Ino, Child),
    names: &[&Name<H>],
    children: &[H::Inode],
) -> Result {
    // An inline directory has its entries in its inode.
    let edit = |dir: &H::Inode, change: &dyn Fn(&mut Inode) -> Result| {
        host.write(dir, |dir| {
            change(dir)?;
            match dir.record.has_flag(flags::INLINE_DATA) {
                true => tx.store_inode(dir),
                false => Ok(()),
            }
        })
    };
    let set_parent = |child| edit(child, &|child| dir::set_parent(tx, child, new.ino));
    let rename = |name: &&Name<H>| {
        edit(&name.dir, &|dir| {
            dir::retarget(tx, dir, name.stored(), old, new)
        })
    };
    let changed =
        (children.iter().try_for_each(set_parent)).and_then(|()| names.iter().try_for_each(rename));
    // All of these were there a moment ago, and it is too late to refuse.
    changed.map_err(|error| match error.is_failure() {
        true => error,
        false => tx.damaged_inode(old, Flaw::NoSuchEntry),
    })
}
