// SPDX-License-Identifier: GPL-2.0

//! Looking up, making, removing and moving names.

use kernel::sync::atomic::Relaxed;

use super::node::{self, Locked};
use super::xattr::Heritage;
use super::{load, mapping, Inode, InodeRef, Kinfs, Transaction};
use crate::engine::inode::Record;
use crate::engine::namespace::{self, Target};
use crate::engine::{self, xattr};
use crate::ondisk::dirent::MAX_NAME_LEN;
use crate::ondisk::inode::ROOT_SIZE;
use crate::ondisk::Flaw;
use crate::sys::inode::{NewInode, Owner};
use crate::sys::namespace::{Contents, NamespaceOps, Rename};
use crate::sys::prelude::*;
use crate::sys::random;

type Place<'a> = crate::sys::namespace::Place<'a, Kinfs>;

/// An inode that exists in memory, and the record that will put it on the disk.
struct Newborn<'a, 'o> {
    inode: NewInode<'a, Kinfs>,
    record: Record,
    heritage: Heritage<'a, 'o>,
}

impl<'a, 'o> Newborn<'a, 'o> {
    /// Does all that can run out of memory, before anything is changed.
    fn new(dir: &'a Inode, owner: Owner<'o>, contents: Contents<'_>) -> Result<Self> {
        let geometry = dir.mount().volume.geometry();
        let mut inode = NewInode::child_of(dir, owner, dir.mount().inherits_group.load(Relaxed))?;
        let heritage = Heritage::new(dir, owner, &mut inode)?;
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
        Ok(Self {
            inode,
            record,
            heritage,
        })
    }

    /// Gives the inode that the engine has just made its attributes.
    fn prepare(&mut self, tx: &Transaction<'_>, core: &mut engine::Inode) -> engine::Result {
        self.heritage.bestow(tx, &mut self.inode, core)
    }

    /// Joins the inode in memory to the one that the engine has made.
    fn publish(mut self, dir: &'a Inode, core: engine::Inode) -> Result<InodeRef<'a>> {
        if self.inode.claim_number().is_ok() {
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
    fn lookup(Place { dir, name }: Place<'_>) -> Result<Option<InodeRef<'_>>> {
        if name.len() > MAX_NAME_LEN {
            return Err(ENAMETOOLONG);
        }
        load::child(dir.sb(), dir, name)
    }

    fn create<'a>(
        dir: &'a Inode,
        name: Option<&[u8]>,
        owner: Owner<'_>,
        contents: Contents<'_>,
    ) -> Result<InodeRef<'a>> {
        mapping::ensure_extents(dir)?;
        let mut new = Newborn::new(dir, owner, contents)?;
        let target = match contents {
            Contents::Link(target) => Some(target),
            _ => None,
        };
        let credits = namespace::create_credits(&dir.mount().volume) + xattr::SET_CREDITS;
        let core = node::touching([name.and(Some(dir))], |now| {
            node::grow(dir, credits, |tx, dir| {
                let record = new.record.clone();
                let mut prepare = |tx: &Transaction<'_>, core: &mut _| new.prepare(tx, core);
                namespace::create_with(tx, dir, name, record, target, now, Some(&mut prepare))
            })
        });
        let core = core.map_err(|error| new.heritage.explain(error))?;
        let inode = new.publish(dir, core)?;
        node::sync_if_asked(dir)?;
        Ok(inode)
    }

    fn link(Place { dir, name }: Place<'_>, inode: &Inode) -> Result {
        mapping::ensure_extents(dir)?;
        let credits = namespace::link_credits(&dir.mount().volume);
        node::touching([Some(dir), Some(inode)], |now| {
            node::grow(dir, credits, |tx, core| {
                namespace::link(tx, core, name, &mut Locked::new(inode, 1), now)
            })
        })?;
        node::sync_if_asked(dir)
    }

    fn remove(Place { dir, name }: Place<'_>, inode: &Inode) -> Result {
        let credits = namespace::unlink_credits(&dir.mount().volume);
        let remove = match inode.is_dir() {
            true => namespace::rmdir,
            false => namespace::unlink,
        };
        node::touching([Some(dir), Some(inode)], |now| {
            node::change(dir, credits, |tx, core| {
                remove(tx, core, name, &mut Locked::new(inode, 1), now)
            })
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
            inode.write_and_wait(0..u64::MAX)?;
        }
        let whiteout = whiteout.map(|owner| Newborn::new(from.dir, owner, Contents::Device(0, 0)));
        let mut whiteout = whiteout.transpose()?;
        let other_dir = (!core::ptr::eq(from.dir, to.dir)).then_some(to.dir);
        let credits = namespace::rename_credits(&from.dir.mount().volume) + xattr::SET_CREDITS;
        // These lock two directories of which neither holds the other, in no fixed order. The VFS
        // runs moves between directories one at a time, but not exchanges within one.
        let swaps_dirs = exchange && inode.is_dir() && target.is_some_and(Inode::is_dir);
        let _alone = (other_dir.is_some() || swaps_dirs).then(|| from.dir.mount().moving.lock());
        let mut rename = |tx: &Transaction<'_>, from_dir: &mut _, now| {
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
            let mut prepare = |tx: &Transaction<'_>, core: &mut _| {
                whiteout
                    .as_mut()
                    .map_or(Ok(()), |new| new.prepare(tx, core))
            };
            namespace::rename_with(tx, request, now, Some(&mut prepare))
        };
        let made = node::touching([Some(from.dir), other_dir, Some(inode), target], |now| {
            node::grow(from.dir, credits, |tx, from_dir| rename(tx, from_dir, now))
        });
        let made = made.map_err(|error| {
            whiteout
                .as_ref()
                .map_or(error, |new| new.heritage.explain(error))
        })?;
        if let Some((new, core)) = whiteout.zip(made) {
            // The rename has happened whatever comes of this; the next lookup reads the whiteout.
            let _ = new.publish(from.dir, core);
        }
        node::sync_if_asked(from.dir)?;
        other_dir.map_or(Ok(()), node::sync_if_asked)
    }
}
