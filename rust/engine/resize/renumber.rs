// SPDX-License-Identifier: GPL-2.0

//! Giving an inode of the tail a number before it, in one transaction.
//!
//! Changing a name takes the inode that it stands for. So while the inode is claimed, its names stay
//! as they are, and so do the entries of a directory. No directory needs locking for longer than it
//! takes to change one entry.

use super::{limits, Found, Host, Obstacle, Step, Tail};
use crate::engine::alloc::inodes::FREE_CREDITS;
use crate::engine::dir::{self, Child, Cookies, Listing};
use crate::engine::inode::{slot, Record, STORE_CREDITS};
use crate::engine::{Credits, Inode, Result, Store, Transaction, Volume};
use crate::ondisk::inode::{flags, stored_use, FileType};
use crate::ondisk::{Flaw, Ino};
use crate::runtime::{boxed, Boxed, Vec};

/// How many times an inode that is in use is waited for.
const PATIENCE: u32 = 200;

/// A name that an inode had when its directory was listed.
pub(super) struct Name<H: Host> {
    pub(super) ino: Ino,
    pub(super) dir: H::Inode,
    pub(super) dir_ino: Ino,
    pub(super) name: Vec<u8>,
}

/// Journal credits for renumbering: allocating one inode, freeing another, storing both, and the
/// blocks of so many directory `entries`.
pub(super) fn credits<S: Store>(volume: &Volume<S>, entries: u32) -> Credits {
    volume.inode_credits()
        + FREE_CREDITS
        + STORE_CREDITS.times(2)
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

/// Drops `ino` from memory, and lends `work` a claim on it, while the volume is kept writable.
fn with_claim<H: Host>(host: &H, ino: Ino, work: impl FnOnce(H::Claim) -> Step<H>) -> Step<H> {
    for _ in 0..PATIENCE {
        let turn = host.keep_writable()?;
        let mut found = host.find(ino)?;
        if let Found::Cached(inode) = found {
            host.evict(inode)?;
            found = host.find(ino)?;
        }
        if let Found::Absent(claim) = found {
            return work(claim);
        }
        drop(found);
        drop(turn);
        host.wait()?;
    }
    Err(limits::keeping(host.volume(), Obstacle::InUse, ino).into())
}

/// Fails on the highest inode of the tail that is in use.
#[inline(never)]
pub(super) fn check_unused<H: Host>(host: &H, tail: &Tail) -> Step<H> {
    let volume = host.volume();
    for group in tail.groups(volume.geometry()).rev() {
        for &ino in volume.allocated_in(group)?.iter().rev() {
            with_claim(host, ino, |_| Ok(()))?;
        }
    }
    Ok(())
}

/// Renumbers the inode of `names`, which differ from one another, if they are all that it has now.
pub(super) fn run<H: Host>(host: &H, names: &[Name<H>]) -> Step<H> {
    let (volume, Some(first)) = (host.volume(), names.first()) else {
        return Ok(());
    };
    with_claim(host, first.ino, |claim| {
        let Some(mut old) = load_named(volume, first.ino)? else {
            return Ok(());
        };
        let mut current = Vec::new();
        for name in names {
            if host.read(&name.dir, |dir| dir::lookup(volume, dir, &name.name))? == Some(old.ino) {
                current.push(name)?;
            }
        }
        let is_dir = old.record.is_dir();
        if current.len() != if is_dir { 1 } else { old.record.links.into() } {
            return Ok(());
        }
        let children = match is_dir {
            true => subdirectories(host, &old, first.dir_ino)?,
            false => Vec::new(),
        };
        let entries = u32::try_from(current.len() + children.len() + usize::from(is_dir));
        let credits = credits(volume, entries.unwrap_or(u32::MAX));
        if credits.blocks > host.most_credits() {
            return Err(limits::keeping(volume, Obstacle::Names, old.ino).into());
        }
        let moved = volume.transact(credits, |tx| {
            change(host, tx, &mut old, &current, &children)
        });
        host.release_renumbered(claim);
        moved?;
        host.advance(1);
        Ok(())
    })
}

#[inline(never)]
fn load_named<S: Store>(volume: &Volume<S>, ino: Ino) -> Result<Option<Boxed<Inode>>> {
    Ok(volume.load_named_inode(ino)?.map(boxed).transpose()?)
}

/// Stores `old` as `ino`, in a slot that has `contents`.
#[inline(never)]
fn store_copy<S: Store>(tx: &Transaction<'_, S>, old: &Inode, ino: Ino, contents: &[u8]) -> Result {
    // With the same seed, the checksums of all its blocks stay right.
    let mut record = old.record.clone();
    if let Some(seed) = tx.geometry().seed() {
        record.generation = seed.generation_for(ino, old.ino, record.generation);
    }
    tx.edit(&tx.inode_slot(ino)?)?.copy_from_slice(contents);
    tx.store_inode(&mut Inode {
        ino,
        record,
        ..Inode::default()
    })
}

/// The subdirectories of `dir`, after a check of its `..` and of theirs.
fn subdirectories<H: Host>(host: &H, dir: &Inode, parent: Ino) -> Step<H, Vec<H::Inode>> {
    let volume = host.volume();
    let check_parent = |dir: &Inode, parent| match dir::parent(volume, dir)? == parent {
        true => Ok(()),
        false => Err(volume.damaged_inode(dir.ino, Flaw::DotEntries)),
    };
    check_parent(dir, parent)?;
    let (mut children, mut listing, mut position) = (Vec::new(), Listing::default(), 0);
    // One more than a transaction can change is enough to refuse.
    while children.len() <= host.most_credits() as usize {
        listing.fill(volume, dir, position, Cookies::Wide)?;
        if listing.is_empty() {
            break;
        }
        for entry in listing.entries() {
            position = entry.next;
            if dir::check_name(entry.name).is_ok()
                && is_directory(volume, entry.ino, entry.file_type)?
            {
                let child = host.get(entry.ino)?;
                host.read(&child, |child| check_parent(child, dir.ino))?;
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

/// The names change last, since they are what lets others reach the new inode.
fn change<H: Host>(
    host: &H,
    tx: &Transaction<'_, H::Store>,
    old: &mut Inode,
    names: &[&Name<H>],
    children: &[H::Inode],
) -> Result {
    let (geometry, is_dir) = (tx.geometry(), old.record.is_dir());
    let (Some(first), mut contents) = (names.first(), Vec::new()) else {
        return Ok(());
    };
    contents.reserve(geometry.inode_size())?;
    contents.extend_from_slice(slot(geometry, &tx.inode_slot(old.ino)?.bytes(), old.ino))?;

    let ino = host.write(&first.dir, |dir| tx.allocate_inode(dir, None, is_dir))?;
    if is_dir {
        dir::set_own_number(tx, old, ino)?;
    }
    store_copy(tx, old, ino, &contents)?;
    let child = Child {
        ino,
        file_type: old.record.file_type(),
    };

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
    let set_parent = |child| edit(child, &|child| dir::set_parent(tx, child, ino));
    let retarget = |name: &&Name<H>| {
        edit(&name.dir, &|dir| {
            dir::retarget(tx, dir, &name.name, old.ino, child)
        })
    };
    let changed = (children.iter().try_for_each(set_parent))
        .and_then(|()| names.iter().try_for_each(retarget));
    // All of these were there a moment ago, and it is too late to refuse.
    changed.map_err(|error| match error.is_failure() {
        true => error,
        false => tx.damaged_inode(old.ino, Flaw::NoSuchEntry),
    })?;

    old.record = Record::default();
    tx.store_new_inode(old)?;
    tx.free_inode(old.ino, is_dir)
}
