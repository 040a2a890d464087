// SPDX-License-Identifier: GPL-2.0

//! Looking up, making, removing and moving names.
//!
//! The [lock order](crate::fs) is the VFS's `i_rwsem`s, `rename_mutex`, a transaction, the
//! directories' `InodeInfo`s, and then those of the inodes that they name.

use super::file::{iomap, replace};
use super::inode::new::NewInode;
use super::inode::{self, iget, Locked};
use super::names::{self, DirName, Stored};
use super::quota::{accounts, project};
use super::{Inode, InodeRef, Kinfs, Transaction};
use crate::engine::namespace::{self, Target};
use crate::engine::xattr;
use crate::ondisk::dirent::MAX_NAME_LEN;
use crate::runtime::boxed;
use crate::sys::inode::Owner;
use crate::sys::namei::{Contents, NameiOps, Rename};
use crate::sys::prelude::*;

impl NameiOps for Kinfs {
    fn lookup(given @ DirName { dir, name, .. }: DirName<'_>) -> Result<Option<InodeRef<'_>>> {
        if name.len() > MAX_NAME_LEN {
            return Err(ENAMETOOLONG);
        }
        match names::is_plain(given) {
            true => iget::child(dir.sb(), dir, name),
            false => names::search(given, |query| iget::matching(dir, query)),
        }
    }

    fn create<'a>(
        dir: &'a Inode,
        name: Option<DirName<'_>>,
        owner: Owner<'_>,
        contents: Contents<'_>,
    ) -> Result<InodeRef<'a>> {
        iomap::ensure_extents(dir)?;
        let stored = name.map(Stored::for_new_entry).transpose()?;
        let name = stored.as_ref().map(Stored::name);
        let mut new = NewInode::new(dir, owner, contents)?;
        let ciphertext = new.ciphertext.take();
        let _held = new.hold_quotas()?;
        let target = match contents {
            Contents::Link(target) => Some(ciphertext.as_deref().unwrap_or(target)),
            _ => None,
        };
        // Journal credits for the inode and its name, and for its context, label and ACLs, which share the
        // inode and one xattr block.
        let credits = namespace::create_credits(&dir.mount().volume) + xattr::SET_CREDITS;
        let core = inode::with_new_ctime([name.and(Some(dir))], |now| {
            inode::change_allocating(dir, credits, |tx, dir| {
                let record = new.record.clone();
                let mut prepare = |tx: &Transaction<'_>, core: &mut _| new.prepare(tx, core);
                namespace::create_with(tx, dir, name, record, target, now, Some(&mut prepare))
            })
        });
        let core = core.map_err(|error| new.explain(error))?;
        let inode = NewInode::publish(new, dir, core)?;
        inode::sync_if_asked(dir)?;
        Ok(inode)
    }

    fn link(given @ DirName { dir, .. }: DirName<'_>, inode: &Inode) -> Result {
        let stored = Stored::for_new_entry(given)?;
        project::check_entry(dir, inode)?;
        iomap::ensure_extents(dir)?;
        let credits = namespace::link_credits(&dir.mount().volume);
        inode::with_new_ctime([Some(dir), Some(inode)], |now| {
            inode::change_allocating(dir, credits, |tx, core| {
                namespace::link(tx, core, stored.name(), &mut Locked::new(inode, 1), now)
            })
        })?;
        inode::sync_if_asked(dir)
    }

    fn remove(given @ DirName { dir, .. }: DirName<'_>, inode: &Inode) -> Result {
        let stored = Stored::of_entry(given)?;
        replace::hurry(inode);
        let credits = namespace::unlink_credits(&dir.mount().volume);
        let remove = match inode.is_dir() {
            true => namespace::rmdir,
            false => namespace::unlink,
        };
        inode::with_new_ctime([Some(dir), Some(inode)], |now| {
            inode::change(dir, credits, |tx, core| {
                remove(tx, core, stored.name(), &mut Locked::new(inode, 1), now)
            })
        })?;
        inode::sync_if_asked(dir)
    }

    fn rename(from: DirName<'_>, to: DirName<'_>, inode: &Inode, how: Rename<'_, Self>) -> Result {
        let (target, exchange, whiteout) = match how {
            Rename::Move { target, whiteout } => (target, false, whiteout),
            Rename::Exchange(target) => (Some(target), true, None),
        };
        project::check_entry(to.dir, inode)?;
        if let Some(target) = target.filter(|_| exchange) {
            project::check_entry(from.dir, target)?;
        }
        iomap::ensure_extents(to.dir)?;
        accounts::attach(to.dir)?;
        let from_name = Stored::of_entry(from)?;
        let to_name = match target {
            Some(_) => Stored::of_entry(to)?,
            None => Stored::for_new_entry(to)?,
        };
        if let Some(target) = target {
            // Evicting it waits for its writes.
            replace::hurry(target);
            if inode.is_regular() {
                replace::secure(inode, true)?;
            }
        }
        let whiteout = whiteout.map(|owner| NewInode::new(from.dir, owner, Contents::Device(0, 0)));
        let mut whiteout = whiteout.transpose()?;
        let _held = whiteout.as_ref().map(|new| new.hold_quotas()).transpose()?;
        let record = whiteout.as_ref().map(|new| boxed(new.record.clone()));
        let record = record.transpose()?;
        let other_dir = (!core::ptr::eq(from.dir, to.dir)).then_some(to.dir);
        // Journal credits for the rename, and for the label and ACL of a whiteout.
        let credits = namespace::rename_credits(&from.dir.mount().volume) + xattr::SET_CREDITS;
        // Such renames lock the `InodeInfo`s of two unrelated directories, in no fixed order. The
        // VFS runs moves between directories one at a time, but not exchanges within one.
        let swaps_dirs = exchange && inode.is_dir() && target.is_some_and(Inode::is_dir);
        let _alone =
            (other_dir.is_some() || swaps_dirs).then(|| from.dir.mount().rename_mutex.lock());
        let mut rename = |tx: &Transaction<'_>, from_dir: &mut _, now| {
            let mut to_dir = other_dir.map(|dir| Locked::new(dir, 1));
            let mut moved = Locked::new(inode, 2);
            let mut target = target.map(|target| Locked::new(target, 3));
            let request = namespace::Rename {
                from_dir,
                from_name: from_name.name(),
                to_dir: to_dir.as_deref_mut(),
                to_name: to_name.name(),
                inode: &mut moved,
                target: match target.as_deref_mut() {
                    None => Target::Vacant,
                    Some(target) if exchange => Target::Exchange(target),
                    Some(target) => Target::Replace(target),
                },
                whiteout: record.as_deref(),
            };
            let mut prepare = |tx: &Transaction<'_>, core: &mut _| {
                whiteout
                    .as_mut()
                    .map_or(Ok(()), |new| new.prepare(tx, core))
            };
            namespace::rename_with(tx, request, now, Some(&mut prepare))
        };
        let made = inode::with_new_ctime([Some(from.dir), other_dir, Some(inode), target], |now| {
            inode::change_allocating(from.dir, credits, |tx, from_dir| rename(tx, from_dir, now))
        });
        let made =
            made.map_err(|error| whiteout.as_ref().map_or(error, |new| new.explain(error)))?;
        if let Some((new, core)) = whiteout.zip(made) {
            // The rename has happened whatever comes of this; the next lookup reads the whiteout.
            let _ = NewInode::publish(new, from.dir, core);
        }
        inode::sync_if_asked(from.dir)?;
        other_dir.map_or(Ok(()), inode::sync_if_asked)
    }
}
