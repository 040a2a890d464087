// SPDX-License-Identifier: GPL-2.0

//! One walk of the tree, which renumbers the inodes of the tail that it finds.
//!
//! A directory moves before its children, so that they are placed with it. Mount points hide nothing
//! from this walk, but a rename can, and the next walk makes up for that.

use super::renumber::{self, Name};
use super::{Host, Step, Tail};
use crate::engine::dir::{self, Cookies, Listed, Listing};
use crate::ondisk::name::Naming;
use crate::ondisk::Ino;
use crate::runtime::atomic::Ordering::Relaxed;
use crate::runtime::{sort_by, Vec};

/// How many directories may be made during a walk before it leaves the rest to the next.
const NEW_DIRECTORIES: u64 = 1 << 16;

/// A directory, and how far its listing has got.
struct Frame<H: Host> {
    dir: H::Inode,
    listing: Listing,
    position: u64,
}

struct Walk<'a, H: Host> {
    host: &'a H,
    tail: &'a Tail,
    /// The directories to list, with the next one last.
    stack: Vec<Frame<H>>,
    /// How many more it may enter. Nothing else ends the walk of a damaged tree that has a loop.
    allowance: u64,
    /// The names so far of the files that have several.
    linked: Vec<Name<H>>,
    /// Files above this have been left to a later walk, to keep those few.
    last_linked: Ino,
}

#[inline(never)]
pub(super) fn run<H: Host>(host: &H, tail: &Tail) -> Step<H> {
    let volume = host.volume();
    let counts = volume
        .groups
        .iter()
        .map(|info| info.directories.load(Relaxed));
    let mut walk = Walk {
        host,
        tail,
        stack: Vec::new(),
        allowance: counts.map(u64::from).sum::<u64>() + NEW_DIRECTORIES,
        linked: Vec::new(),
        last_linked: Ino(u32::MAX),
    };
    walk.enter(host.get(Ino::ROOT)?)?;
    while let Some(frame) = walk.stack.pop() {
        host.pause()?;
        walk.list_some(frame)?;
    }
    walk.sort_linked();
    for names in walk.linked.chunk_by(|one, other| one.ino == other.ino) {
        (names.first()).map_or(Ok(()), |first| renumber::run(host, first.ino, names))?;
    }
    Ok(())
}

impl<H: Host> Walk<'_, H> {
    fn enter(&mut self, dir: H::Inode) -> Step<H> {
        // Holding on to one that is still in the tail would leave it with an alias.
        let is_settled =
            (self.host).read(&dir, |dir| dir.record.is_dir() && !self.tail.holds(dir.ino));
        if is_settled && self.allowance > 0 {
            self.allowance -= 1;
            self.stack.push(Frame {
                dir,
                listing: Listing::default(),
                position: 0,
            })?;
        }
        Ok(())
    }

    /// Sees to a batch of entries, and puts the directory back under its subdirectories.
    fn list_some(&mut self, mut frame: Frame<H>) -> Step<H> {
        let (host, volume, depth) = (self.host, self.host.volume(), self.stack.len());
        let dir_ino = host.read(&frame.dir, |dir| {
            (frame
                .listing
                .fill(volume, dir, frame.position, Cookies::Wide))
            .map(|()| dir.ino)
        })?;
        if frame.listing.is_empty() {
            return Ok(());
        }
        for entry in frame.listing.entries() {
            frame.position = entry.next;
            if dir::check_name(entry.name).is_ok() {
                self.visit(&frame.dir, dir_ino, entry)?;
            }
        }
        Ok(self.stack.insert(depth, frame)?)
    }

    fn visit(&mut self, dir: &H::Inode, dir_ino: Ino, entry: Listed<'_>) -> Step<H> {
        let (host, volume, ino) = (self.host, self.host.volume(), entry.ino);
        let is_dir = renumber::is_directory(volume, ino, entry.file_type)?;
        if self.tail.holds(ino) {
            let mut name = Vec::new();
            name.extend_from_slice(entry.name)?;
            let stores_hashes = host.read(dir, |dir| Naming::of(dir.record.flags).stores_hashes());
            let name = Name {
                ino,
                dir: dir.clone(),
                dir_ino,
                name,
                hash: stores_hashes.then_some(entry.hash),
            };
            match renumber::peek(volume, ino)? {
                (false, 2..) => self.remember(name)?,
                _ => renumber::run(host, ino, &[name])?,
            }
        }
        match is_dir {
            true => (host.lookup(dir, entry.name)?).map_or(Ok(()), |child| self.enter(child)),
            false => Ok(()),
        }
    }

    fn remember(&mut self, name: Name<H>) -> Step<H> {
        if self.linked.len() >= self.host.most_names() {
            self.sort_linked();
            let middle = self.linked.get(self.linked.len() / 2);
            let last = Ino(middle.map_or(0, |name| name.ino.0 - 1));
            self.linked.retain(|name| name.ino <= last);
            self.last_linked = last;
        }
        if name.ino <= self.last_linked {
            self.linked.push(name)?;
        }
        Ok(())
    }

    /// Puts each file's names together, once each.
    fn sort_linked(&mut self) {
        fn key<H: Host>(name: &Name<H>) -> (Ino, Ino, &[u8]) {
            (name.ino, name.dir_ino, &name.name)
        }
        sort_by(&mut self.linked, |one, other| key(one).cmp(&key(other)));
        let mut kept = 0;
        for index in 0..self.linked.len() {
            let last = usize::checked_sub(kept, 1).and_then(|last| self.linked.get(last));
            if last.map(key) != self.linked.get(index).map(key) {
                self.linked.swap(kept, index);
                kept += 1;
            }
        }
        self.linked.truncate(kept);
    }
}
