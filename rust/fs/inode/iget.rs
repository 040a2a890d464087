// SPDX-License-Identifier: GPL-2.0

//! Inodes entering and leaving memory.

use kernel::sync::atomic::Relaxed;

use super::node::{self, Mark};
use super::{Inode, InodeRef, Kinfs, SuperBlock};
use crate::engine::family::Family;
use crate::engine::{self, data, delete, dir, namespace};
use crate::ondisk::inode::flags;
use crate::ondisk::{Flaw, Ino};
use crate::runtime::Arc;
use crate::sys::inode::{Found, NewInode};
use crate::sys::prelude::*;
use crate::sys::seconds_now;

/// Returns the inode `ino`, which has a name in the directory of `family`.
pub(super) fn inode(
    sb: &SuperBlock,
    ino: Ino,
    family: Option<Arc<Family>>,
) -> Result<InodeRef<'_>> {
    match sb.find_inode(ino.0.into())? {
        Found::Cached(inode) => Ok(inode),
        Found::Missing(new) => read(new, family),
    }
}

/// An inode's number, and the family of the directory that has its name.
type Entry = (Ino, Option<Arc<Family>>);

/// Returns the inode that `search` finds in `dir`. The caller's `i_rwsem` keeps the entry there.
fn through<'a>(
    sb: &'a SuperBlock,
    dir: &Inode,
    search: impl Fn(&engine::Inode) -> engine::Result<Option<Entry>>,
) -> Result<Option<InodeRef<'a>>> {
    let renumbered = &dir.mount().renumbered;
    loop {
        let core = dir.node().read();
        let Some((ino, family)) = search(&core)? else {
            return Ok(None);
        };
        let before = renumbered.load(Relaxed);
        drop(core);
        // A shrink keeps the old number claimed until it has changed the entry and the count.
        match sb.find_inode(ino.0.into())? {
            _ if renumbered.load(Relaxed) != before => {}
            Found::Cached(inode) => return Ok(Some(inode)),
            Found::Missing(new) => return read(new, family).map(Some),
        }
    }
}

/// Returns the inode that has `name` in `dir`, whose `i_rwsem` is held.
pub(super) fn child<'a>(
    sb: &'a SuperBlock,
    dir: &Inode,
    name: &[u8],
) -> Result<Option<InodeRef<'a>>> {
    let volume = &dir.mount().volume;
    through(sb, dir, |core| match dir::lookup(volume, core, name)? {
        Some(ino) if ino == core.ino => Err(volume.damaged_inode(ino, Flaw::InodeNumber)),
        found => Ok(found.map(|ino| (ino, core.family.clone()))),
    })
}

/// Returns the directory that holds `dir`, whose `i_rwsem` is held.
pub(super) fn parent(dir: &Inode) -> Result<InodeRef<'_>> {
    let volume = &dir.mount().volume;
    through(dir.sb(), dir, |core| {
        Ok(Some((dir::parent(volume, core)?, None)))
    })?
    .ok_or(ENOENT)
}

/// Fills an inode that was not in memory from the disk, and lets others have it.
pub(super) fn read(
    mut new: NewInode<'_, Kinfs>,
    family: Option<Arc<Family>>,
) -> Result<InodeRef<'_>> {
    let (volume, ino) = (&new.mount().volume, Ino(new.number() as u32));
    let mut core = volume.load_inode(ino)?;
    if core.record.links == 0 {
        return Err(volume.damaged_inode(ino, Flaw::LinkCount).into());
    }
    if core.record.has_flag(flags::EA_INODE) {
        return Err(volume.damaged_inode(ino, Flaw::InodeFlags).into());
    }
    if core.record.is_fast_symlink() {
        let target = namespace::read_link(volume, &core)?;
        new.set_link(&target)?;
    }
    core.family = core.family.or(family);
    new.set_status(&node::status_of(&core.record));
    publish(new, core)
}

/// Lets others have an inode that has its number and status.
pub(super) fn publish(mut new: NewInode<'_, Kinfs>, core: engine::Inode) -> Result<InodeRef<'_>> {
    if !core.may_have_xattrs() {
        new.set_no_acls();
    }
    let (generation, device) = (core.record.generation, core.record.device());
    node::install(&new, core);
    new.publish(generation, device)
}

/// Lets go of an inode whose page cache is gone, and deletes it if it has no links.
pub(super) fn evict(inode: &Inode) {
    let mount = inode.mount();
    data::forget(&mount.volume, &mut inode.node().write_unstored());
    if inode.node().is(Mark::Unstaged) {
        // The mark was all that kept reads of this file from what was staged before those writes.
        inode.sb().staging().clear();
    }
    if inode.links() > 0 {
        return;
    }
    let _thawed = inode.sb().keep_thawed();
    let (credits, now) = (delete::credits(&mount.volume), seconds_now());
    let deleted = node::change_in_steps(inode, credits, |tx, core| delete::step(tx, core, now));
    if deleted.is_err() && mount.volume.store().check_writable().is_ok() {
        // It stays an orphan, for the next mount or e2fsck to finish.
        let ino = Ino(inode.number() as u32);
        (mount.volume.store()).log_error(format_args!("cannot free the deleted inode {ino}"));
        if deleted == Err(EIO) {
            mount.volume.damaged_inode(ino, Flaw::Unreadable);
        }
    }
}
