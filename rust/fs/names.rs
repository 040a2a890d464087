// SPDX-License-Identifier: GPL-2.0

//! Looking up, making, removing and moving names.

use kernel::prelude::*;

use super::node::{self, Locked};
use super::{load, mapping, Inode, InodeRef, Kinfs};
use crate::engine::inode::Record;
use crate::engine::namespace::{self, Target};
use crate::engine::{self, dir};
use crate::ondisk::dirent::MAX_NAME_LEN;
use crate::ondisk::inode::{Timestamp, ROOT_SIZE};
use crate::ondisk::Flaw;
use crate::sys::inode::{NewInode, Owner};
use crate::sys::namespace::{Contents, NamespaceOps, Rename};
use crate::sys::random;

type Place<'a> = crate::sys::namespace::Place<'a, Kinfs>;

/// An inode that exists in memory, and the record that will put it on the disk.
struct Newborn {
    inode: NewInode<Kinfs>,
    record: Record,
}

impl Newborn {
    /// Does all that can run out of memory, before anything is changed.
    fn new(dir: &Inode, owner: Owner<'_>, contents: Contents<'_>) -> Result<Self> {
        let geometry = dir.mount().volume.geometry();
        let mut inode = NewInode::child_of(dir, owner)?;
        let status = inode.status();
        let mut record = Record::new(geometry, status.mode, random(), status.ctime.into());
        node::set_status(&mut record, &status);
        match contents {
            Contents::Device(major, minor) => record.set_device(major, minor),
            Contents::Link(target) if target.len() >= geometry.block_size() => {
                return Err(ENAMETOOLONG);
            }
            Contents::Link(target) if target.len() < ROOT_SIZE => inode.set_link(target)?,
            Contents::Link(_) | Contents::Empty => {}
        }
        Ok(Self { inode, record })
    }

    /// Joins the inode in memory to the one that the engine has made.
    fn publish(mut self, dir: &Inode, core: engine::Inode) -> Result<InodeRef> {
        if self.inode.set_number(core.ino.0.into()).is_ok() {
            return load::publish(self.inode, core);
        }
        // Either a file handle has led somebody to the new inode first, or the bitmap was wrong.
        let found = load::inode(dir.sb(), core.ino, core.family)?;
        if found.node().read().record.generation == core.record.generation {
            return Ok(found);
        }
        let volume = &dir.mount().volume;
        let damage = volume.damaged_inode(core.ino, Flaw::FreedTwice);
        engine::Store::abort(volume.store(), damage);
        Err(damage.into())
    }
}

impl NamespaceOps for Kinfs {
    fn lookup(Place { dir, name }: Place<'_>) -> Result<Option<InodeRef>> {
        let volume = &dir.mount().volume;
        if name.len() > MAX_NAME_LEN {
            return Err(ENAMETOOLONG);
        }
        let core = dir.node().read();
        let Some(ino) = dir::lookup(volume, &core, name)? else {
            return Ok(None);
        };
        if ino == core.ino {
            return Err(volume.damaged_inode(ino, Flaw::InodeNumber).into());
        }
        let family = core.family.clone();
        drop(core);
        load::inode(dir.sb(), ino, family).map(Some)
    }

    fn create(
        dir: &Inode,
        name: Option<&[u8]>,
        owner: Owner<'_>,
        contents: Contents<'_>,
    ) -> Result<InodeRef> {
        mapping::ensure_extents(dir)?;
        let new = Newborn::new(dir, owner, contents)?;
        let target = match contents {
            Contents::Link(target) => Some(target),
            _ => None,
        };
        let credits = namespace::create_credits(&dir.mount().volume);
        let core = node::change(dir, credits, |tx, dir| {
            namespace::create(tx, dir, name, new.record.clone(), target, new.record.ctime)
        })?;
        let inode = new.publish(dir, core)?;
        node::sync_if_asked(dir)?;
        Ok(inode)
    }

    fn link(Place { dir, name }: Place<'_>, inode: &Inode) -> Result {
        mapping::ensure_extents(dir)?;
        let credits = namespace::link_credits(&dir.mount().volume);
        node::change(dir, credits, |tx, core| {
            namespace::link(tx, core, name, &mut Locked::new(inode, 1), dir.now().into())
        })?;
        node::sync_if_asked(dir)
    }

    fn remove(Place { dir, name }: Place<'_>, inode: &Inode) -> Result {
        let credits = namespace::unlink_credits(&dir.mount().volume);
        let remove = match inode.is_dir() {
            true => namespace::rmdir,
            false => namespace::unlink,
        };
        node::change(dir, credits, |tx, core| {
            remove(tx, core, name, &mut Locked::new(inode, 1), dir.now().into())
        })?;
        node::sync_if_asked(dir)
    }

    fn rename(from: Place<'_>, to: Place<'_>, inode: &Inode, how: Rename<'_, Self>) -> Result {
        mapping::ensure_extents(to.dir)?;
        let (target, exchange, whiteout) = match how {
            Rename::Move { target, whiteout } => (target, false, whiteout),
            Rename::Exchange(target) => (Some(target), true, None),
        };
        if target.is_some() && inode.is_regular() {
            // Programs replace a file this way without fsync. The new data must not come later.
            inode.write_and_wait_quietly()?;
        }
        let whiteout = whiteout.map(|owner| Newborn::new(from.dir, owner, Contents::Device(0, 0)));
        let whiteout = whiteout.transpose()?;
        let other_dir = (!core::ptr::eq(from.dir, to.dir)).then_some(to.dir);
        let now: Timestamp = from.dir.now().into();
        let credits = namespace::rename_credits(&from.dir.mount().volume);
        let made = node::change(from.dir, credits, |tx, from_dir| {
            // Only a holder of both directories' `i_rwsem` locks two, so their order is free.
            let mut to_dir = other_dir.map(|dir| Locked::new(dir, 1));
            let mut moved = Locked::new(inode, 2);
            let mut target = target.map(|target| Locked::new(target, 3));
            let request = namespace::Rename {
                from_dir,
                from_name: from.name,
                to_dir: to_dir.as_deref_mut(),
                to_name: to.name,
                inode: &mut moved,
                target: match target.as_deref_mut() {
                    None => Target::Vacant,
                    Some(target) if exchange => Target::Exchange(target),
                    Some(target) => Target::Replace(target),
                },
                whiteout: whiteout.as_ref().map(|new| new.record.clone()),
            };
            namespace::rename(tx, request, now)
        })?;
        if let Some((new, core)) = whiteout.zip(made) {
            // The rename has happened whatever comes of this; the next lookup reads the whiteout.
            let _ = new.publish(from.dir, core);
        }
        node::sync_if_asked(from.dir)?;
        other_dir.map_or(Ok(()), node::sync_if_asked)
    }
}
