// SPDX-License-Identifier: GPL-2.0

//! The names: each one that a tag mentions is removed, and added again if its last tag says so.
//!
//! Links are counted from that, not taken from the logged inodes. ext4 copies those at another
//! moment than it lists the names, and logs no directory after it is made. The first tags may also
//! tell of changes that the last commit holds already.

use super::contradiction;
use super::files::Files;
use super::replay::Logged;
use crate::engine::dir::{self, Child};
use crate::engine::{Error, Inode, Result, Store, Transaction, Volume};
use crate::ondisk::fast_commit::{Dentry, Tag};
use crate::ondisk::inode::{FileType, Timestamp, MAX_LINKS};
use crate::ondisk::name::Naming;
use crate::ondisk::{Flaw, Ino};
use crate::runtime::{sort_by, Boxed, Vec};

/// What a tag says of a name.
#[derive(Clone, Copy)]
pub(super) struct Name<'a> {
    entry: Dentry<'a>,
    exists: bool,
    /// The place of the tag in the log, and the number of its fast commit.
    position: (usize, u32),
}

impl Name<'_> {
    fn key(&self) -> (Ino, &[u8]) {
        (self.entry.parent, self.entry.name)
    }
}

/// Removes the names that the tags mention, and returns those to add, in the order of the log.
#[inline(never)]
pub(super) fn remove_old<'a, S: Store>(
    tx: &Transaction<'_, S>,
    log: &[Logged<'a>],
    files: &mut Files<'_>,
    now: Timestamp,
) -> Result<Vec<Name<'a>>> {
    let mut new = Vec::new();
    for history in list(log)?.chunk_by(|one, other| one.key() == other.key()) {
        let Some(&last) = history.last() else {
            continue;
        };
        let file = files.expect(last.entry.ino)?;
        // An inode is not logged if it is deleted while the fast commit with its name is made.
        if last.exists && file.file_type().is_some() {
            file.new_names += 1;
            new.push(last)?;
        }
        let Some(mut dir) = load_dir(tx, last.entry.parent)? else {
            continue;
        };
        let Some(ino) = dir::lookup(tx, &dir, last.entry.name)? else {
            continue;
        };
        if !history.iter().any(|name| name.entry.ino == ino) {
            return Err(contradiction(ino, Flaw::WrongInode));
        }
        let file = files.expect(ino)?;
        file.lose_name()?;
        dir::remove(tx, &mut dir, last.entry.name, ino)?;
        if file.old == Some(FileType::Directory) && dir.record.links > 2 {
            dir.record.links -= 1;
        }
        touch(&mut dir, now);
        tx.store_inode(&mut dir)?;
    }
    files.iter_mut().try_for_each(|file| file.settle())?;
    sort_by(&mut new, |one, other| one.position.cmp(&other.position));
    Ok(new)
}

/// The tags about names, with those about one name together and in order.
fn list<'a>(log: &[Logged<'a>]) -> Result<Vec<Name<'a>>> {
    let mut names = Vec::new();
    for (index, &(commit, tag)) in log.iter().enumerate() {
        if let Tag::Create(entry) | Tag::Link(entry) | Tag::Unlink(entry) = tag {
            if dir::check_name(entry.name).is_err() || !Naming::default().allows(entry.name) {
                return Err(contradiction(entry.ino, Flaw::Name));
            }
            names.push(Name {
                entry,
                exists: !matches!(tag, Tag::Unlink(_)),
                position: (index, commit),
            })?;
        }
    }
    sort_by(&mut names, |one, other| {
        (one.key(), one.position).cmp(&(other.key(), other.position))
    });
    Ok(names)
}

/// The inode `ino`, if that is a directory with a name.
#[inline(never)]
fn load_dir<S: Store>(volume: &Volume<S>, ino: Ino) -> Result<Option<Boxed<Inode>>> {
    if !volume.geometry().is_ordinary_ino(ino) || !volume.is_allocated(ino)? {
        return Ok(None);
    }
    let inode = volume.load_boxed(ino)?;
    Ok((inode.record.is_dir() && inode.record.links > 0).then_some(inode))
}

fn touch(dir: &mut Inode, now: Timestamp) {
    (dir.record.mtime, dir.record.ctime) = (now, now);
    dir.record.version = dir.record.version.wrapping_add(1);
}

/// Adds `names`, whose inodes are stored, and gives each new directory its `.` and `..`.
#[inline(never)]
pub(super) fn add_new<S: Store>(
    tx: &Transaction<'_, S>,
    names: &[Name<'_>],
    files: &mut Files<'_>,
    now: Timestamp,
) -> Result {
    for name in names {
        let (Dentry { parent, ino, .. }, commit) = (name.entry, name.position.1);
        // A directory gets its name before any entry, so the names can form no loop.
        let (is_reachable, has_times) = files.find(parent).map_or((true, false), |parent| {
            let has_times = (parent.snapshot.as_ref()).is_some_and(|it| it.commit >= commit);
            (parent.is_linked || parent.old_names > 0, has_times)
        });
        let file = files.expect(ino)?;
        let mut number = [0; NUMBERED_LEN];
        let (mut dir, name) = match load_dir(tx, parent)?.filter(|_| is_reachable) {
            Some(dir) => (dir, name.entry.name),
            // ext4 forgets to log a new directory that is dropped from its cache in time.
            None => (
                lost_and_found(tx)?,
                numbered(&mut number, ino, name.position.0),
            ),
        };
        let file_type = file.file_type();
        if file_type == Some(FileType::Directory) {
            adopt(tx, &mut dir, ino, file.is_new())?;
            file.is_linked = true;
        }
        dir::add(tx, &mut dir, name, Child { ino, file_type }).map_err(|error| match error {
            Error::Exists => contradiction(ino, Flaw::WrongInode),
            error => error,
        })?;
        if !has_times {
            touch(&mut dir, now);
        }
        tx.store_inode(&mut dir)?;
    }
    Ok(())
}

/// Makes the directory `ino` a child of `parent` in all but its entry there.
#[inline(never)]
fn adopt<S: Store>(tx: &Transaction<'_, S>, parent: &mut Inode, ino: Ino, is_new: bool) -> Result {
    let mut dir = tx.load_boxed(ino)?;
    if is_new {
        dir::init(tx, &mut dir, parent.ino)?;
        tx.store_inode(&mut dir)?;
    } else if dir::parent(tx, &dir)? != parent.ino {
        // Moving a directory makes an ordinary commit.
        return Err(contradiction(ino, Flaw::DotEntries));
    }
    // A count of one means too many to count.
    parent.record.links = match parent.record.links {
        links @ 2..MAX_LINKS => links + 1,
        _ => 1,
    };
    Ok(())
}

/// Where a file goes whose directory is not there.
#[inline(never)]
fn lost_and_found<S: Store>(volume: &Volume<S>) -> Result<Boxed<Inode>> {
    let root = load_dir(volume, Ino::ROOT)?.ok_or(contradiction(Ino::ROOT, Flaw::FileType))?;
    let found = dir::lookup(volume, &root, b"lost+found")?;
    let found = found.map_or(Ok(None), |ino| load_dir(volume, ino))?;
    Ok(found.unwrap_or(root))
}

const NUMBERED_LEN: usize = "#4294967295.4294967295".len();

/// A name such as `#12.7`, for the inode and the tag with these numbers.
fn numbered(buffer: &mut [u8; NUMBERED_LEN], ino: Ino, tag: usize) -> &[u8] {
    let from_last = |number: u32| {
        let rests =
            core::iter::successors(Some(number), |rest| Some(rest / 10).filter(|&it| it > 0));
        rests.map(|rest| b'0' + (rest % 10) as u8)
    };
    let from_last = (from_last(tag as u32).chain(*b".")).chain(from_last(ino.0).chain(*b"#"));
    let filled = buffer.iter_mut().rev().zip(from_last);
    let len = filled.map(|(to, from)| *to = from).count();
    buffer.get(NUMBERED_LEN - len..).unwrap_or_default()
}
