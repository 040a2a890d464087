// SPDX-License-Identifier: GPL-2.0

//! Inodes entering and leaving memory.
//!
//! A directory's `InodeInfo` is unlocked before the search for its child, which can wait for an
//! eviction and so for a transaction. See the [lock order](crate::fs).

use kernel::sync::atomic::Relaxed;

use super::State;
use crate::engine::file::{data, delete};
use crate::engine::inode::locality::LocalityGroup;
use crate::engine::{self, dir, namespace};
use crate::fs::{inode, Inode, InodeRef, Kinfs, SuperBlock};
use crate::ondisk::inode::flags;
use crate::ondisk::{Flaw, Ino};
use crate::runtime::Arc;
use crate::sys::inode::{Found, NewInode};
use crate::sys::prelude::*;
use crate::sys::seconds_now;

/// Looks in memory for the inode that has the number `ino` on the disk.
pub(crate) fn find(sb: &SuperBlock, ino: Ino) -> Result<Found<'_, Kinfs>> {
    let aliases = sb.mount().volume.aliases();
    loop {
        let shown = aliases.shown(ino);
        // An alias ends before its inode has left the VFS's table, which this search waits for.
        match sb.find_inode(shown.0.into())? {
            _ if aliases.shown(ino) != shown => {}
            Found::Missing(_) if shown != ino => return Err(ESTALE),
            found => return Ok(found),
        }
    }
}

/// Returns the inode of a file handle. One that has an alias answers to both its handles.
pub(crate) fn by_handle(sb: &SuperBlock, ino: Ino, generation: u32) -> Result<InodeRef<'_>> {
    let volume = &sb.mount().volume;
    if !volume.geometry().is_nameable_ino(ino) && !volume.aliases().contains(ino) {
        return Err(ESTALE);
    }
    match find(sb, ino)? {
        Found::Cached(inode) => {
            let matches = match inode.number() == u64::from(ino.0) {
                true => inode.generation() == generation,
                false => inode.info().read().record.generation == generation,
            };
            matches.then_some(inode).ok_or(ESTALE)
        }
        Found::Missing(new) if volume.has_inode(ino, generation)? => read(new, None),
        Found::Missing(_) => Err(ESTALE),
    }
}

/// Returns the inode `ino`, which has a name in the directory of `locality`.
pub(crate) fn get(
    sb: &SuperBlock,
    ino: Ino,
    locality: Option<Arc<LocalityGroup>>,
) -> Result<InodeRef<'_>> {
    match find(sb, ino)? {
        Found::Cached(inode) => Ok(inode),
        Found::Missing(new) => read(new, locality),
    }
}

/// An inode's number, and the locality group of the directory that has its name.
type Entry = (Ino, Option<Arc<LocalityGroup>>);

/// Returns the inode that `search` finds in `dir`. The caller's `i_rwsem` keeps the entry there.
fn through<'a>(
    sb: &'a SuperBlock,
    dir: &Inode,
    search: impl Fn(&engine::Inode) -> engine::Result<Option<Entry>>,
) -> Result<Option<InodeRef<'a>>> {
    let renumbered = &dir.mount().renumbered;
    loop {
        let core = dir.info().read();
        let Some((ino, locality)) = search(&core)? else {
            return Ok(None);
        };
        let before = renumbered.load(Relaxed);
        drop(core);
        // A shrink that renumbers the inode keeps its old number claimed, or leading to the inode,
        // until it has changed both the directory entry and `renumbered`.
        match find(sb, ino)? {
            _ if renumbered.load(Relaxed) != before => {}
            Found::Cached(inode) => return Ok(Some(inode)),
            Found::Missing(new) => return read(new, locality).map(Some),
        }
    }
}

/// Returns the inode that has `name` in `dir`, whose `i_rwsem` is held.
pub(crate) fn child<'a>(
    sb: &'a SuperBlock,
    dir: &Inode,
    name: &[u8],
) -> Result<Option<InodeRef<'a>>> {
    let volume = &dir.mount().volume;
    through(sb, dir, |core| match dir::lookup(volume, core, name)? {
        Some(ino) if ino == core.ino => Err(volume.damaged_inode(ino, Flaw::InodeNumber)),
        found => Ok(found.map(|ino| (ino, core.locality.clone()))),
    })
}

/// Like [`child`], for a name that is not stored as it is given.
pub(crate) fn matching<'a>(dir: &'a Inode, query: dir::Query<'_>) -> Result<Option<InodeRef<'a>>> {
    through(dir.sb(), dir, |core| {
        let found = dir::resolve(&dir.mount().volume, core, query)?;
        Ok(found.map(|entry| (entry.ino, core.locality.clone())))
    })
}

/// Returns the directory that holds `dir`, whose `i_rwsem` is held.
pub(crate) fn parent(dir: &Inode) -> Result<InodeRef<'_>> {
    let volume = &dir.mount().volume;
    through(dir.sb(), dir, |core| {
        Ok(Some((dir::parent(volume, core)?, None)))
    })?
    .ok_or(ENOENT)
}

/// Fills an inode that was not in memory from the disk, and lets others have it.
pub(crate) fn read(
    mut new: NewInode<'_, Kinfs>,
    locality: Option<Arc<LocalityGroup>>,
) -> Result<InodeRef<'_>> {
    let (volume, ino) = (&new.mount().volume, Ino(new.number() as u32));
    let mut core = volume.load_inode(ino)?;
    if core.record.links == 0 {
        return Err(volume.damaged_inode(ino, Flaw::LinkCount).into());
    }
    if core.record.has_flag(flags::EA_INODE) {
        return Err(volume.damaged_inode(ino, Flaw::InodeFlags).into());
    }
    if core.record.is_fast_symlink() && !core.record.has_flag(flags::ENCRYPT) {
        let target = namespace::read_link(volume, &core)?;
        new.set_link(&target)?;
    }
    core.locality = core.locality.or(locality);
    new.set_status(&inode::status_of(&core.record));
    publish(new, core)
}

/// Lets others have an inode that has its number and status.
pub(crate) fn publish(mut new: NewInode<'_, Kinfs>, core: engine::Inode) -> Result<InodeRef<'_>> {
    if !core.may_have_xattrs() {
        new.set_no_acls();
    }
    let (generation, device) = (core.record.generation, core.record.device());
    inode::install(&new, core);
    new.publish(generation, device)
}

/// Lets go of an inode whose page cache is gone, and deletes it if it has no links.
pub(crate) fn evict(inode: &Inode) {
    let mount = inode.mount();
    data::forget(&mount.volume, &mut inode.info().write_unstored());
    if inode.info().has_state(State::BypassedStaging) {
        // Only this state kept reads of the file from stale pages in the staging area.
        inode.sb().staging().clear();
    }
    let ino = inode.info().read().ino;
    if inode.links() == 0 {
        delete(inode, ino);
    }
    inode.info().write_unstored().close_account();
    (mount.volume.aliases()).remove(ino, Ino(inode.number() as u32));
}

fn delete(inode: &Inode, ino: Ino) {
    let volume = &inode.mount().volume;
    let _thawed = inode.sb().start_intwrite();
    let (credits, now) = (delete::credits(volume), seconds_now());
    let deleted = inode::change_in_steps(inode, credits, |tx, core| delete::step(tx, core, now));
    if deleted.is_err() && volume.store().check_writable().is_ok() {
        // It stays an orphan, for the next mount or e2fsck to finish.
        (volume.store()).log_error(format_args!("cannot free the deleted inode {ino}"));
        if deleted == Err(EIO) {
            volume.damaged_inode(ino, Flaw::Unreadable);
        }
    }
}
