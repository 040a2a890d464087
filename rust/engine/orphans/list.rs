// SPDX-License-Identifier: GPL-2.0

//! The list of orphans that starts in the superblock and runs through each inode's `dtime`.
//!
//! Taking an inode off changes the link of another, whose in-core copy is out of reach. A link
//! therefore lives only in the inode's slot, and storing a listed inode leaves it as it is. The
//! links on the disk go one way, so memory has them both ways, as ext4's `s_orphan` does.

use crate::engine::inode::slot;
use crate::engine::{Result, Store, Transaction};
use crate::ondisk::inode::{set_stored_dtime, stored_dtime};
use crate::ondisk::superblock::Superblock;
use crate::ondisk::{Flaw, Ino};
use crate::runtime::{mutex, Mutex, Vec};

/// The place of one orphan in [`Members::links`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::engine) struct Member(u32);

#[derive(Clone, Copy)]
struct Link {
    ino: Ino,
    /// Towards the superblock.
    previous: Option<Member>,
    /// Away from it; or, in a vacant place, the next vacant one.
    next: Option<Member>,
}

/// The listed inodes that are in core.
#[derive(Default)]
struct Members {
    links: Vec<Link>,
    head: Option<Member>,
    vacant: Option<Member>,
}

impl Members {
    fn link(&mut self, member: Option<Member>) -> Option<&mut Link> {
        self.links.get_mut(member?.0 as usize)
    }

    /// The inode whose `dtime` leads to `member`, unless the superblock does.
    fn previous(&mut self, member: Member) -> Option<Ino> {
        let previous = self.link(Some(member))?.previous;
        Some(self.link(previous)?.ino)
    }

    fn push_front(&mut self, ino: Ino) -> Result<Member> {
        let (previous, next) = (None, self.head);
        let link = Link {
            ino,
            previous,
            next,
        };
        let member = self.vacant.unwrap_or(Member(self.links.len() as u32));
        match self.link(Some(member)) {
            Some(place) => self.vacant = core::mem::replace(place, link).next,
            None => self.links.push(link)?,
        }
        if let Some(next) = self.link(next) {
            next.previous = Some(member);
        }
        Ok(*self.head.insert(member))
    }

    fn remove(&mut self, member: Member) {
        let vacant = self.vacant.replace(member);
        let Some(link) = self.link(Some(member)) else {
            return;
        };
        let (previous, next) = (link.previous, core::mem::replace(&mut link.next, vacant));
        if let Some(next) = self.link(next) {
            next.previous = previous;
        }
        match self.link(previous) {
            Some(previous) => previous.next = next,
            None if next.is_some() => self.head = next,
            None => *self = Self::default(),
        }
    }
}

/// The list in memory. Its lock also covers every link on the disk.
pub(in crate::engine) struct List(Mutex<Members>);

impl List {
    pub(super) fn new() -> Result<Self> {
        Ok(Self(mutex!(Members::default())?))
    }

    /// Takes charge of the head that an earlier mount left.
    pub(in crate::engine) fn adopt(&self, head: Ino) -> Result<Member> {
        self.disown();
        self.0.lock().push_front(head)
    }

    /// Forgets a head that could not be finished.
    pub(in crate::engine) fn disown(&self) {
        *self.0.lock() = Members::default();
    }
}

fn link<S: Store>(tx: &Transaction<'_, S>, ino: Ino, next: Option<Ino>) -> Result {
    let block = tx.inode_slot(ino)?;
    let linked = set_stored_dtime(&mut tx.edit(&block)?, next.map_or(0, |next| next.0));
    linked.map_err(|flaw| tx.damaged_inode(ino, flaw))
}

pub(super) fn add<S: Store>(tx: &Transaction<'_, S>, ino: Ino) -> Result<Member> {
    let mut members = tx.orphans.list.0.lock();
    members.links.reserve(1)?;
    link(tx, ino, tx.superblock(Superblock::last_orphan)?)?;
    tx.edit_superblock(|superblock| superblock.set_last_orphan(Some(ino)))?;
    members.push_front(ino)
}

/// Pins the slot that links to `member`. One that comes to do so later is in the running commit.
pub(super) fn pin<S: Store>(tx: &Transaction<'_, S>, member: Member) -> Result {
    let mut members = tx.orphans.list.0.lock();
    (members.previous(member)).map_or(Ok(()), |previous| tx.pin(&tx.inode_slot(previous)?))
}

pub(super) fn remove<S: Store>(tx: &Transaction<'_, S>, ino: Ino, member: Member) -> Result {
    let mut members = tx.orphans.list.0.lock();
    if members
        .link(Some(member))
        .is_none_or(|link| link.ino != ino)
    {
        return Err(tx.damaged_inode(ino, Flaw::NoSuchEntry));
    }
    let next = stored_dtime(slot(tx.geometry(), &tx.inode_slot(ino)?.bytes(), ino));
    let next = (next != 0).then_some(Ino(next));
    match members.previous(member) {
        Some(previous) => link(tx, previous, next)?,
        None => tx.edit_superblock(|superblock| superblock.set_last_orphan(next))?,
    }
    members.remove(member);
    Ok(())
}
