// SPDX-License-Identifier: GPL-2.0

//! A mounted volume with one call for each operation.
//!
//! Every call loads its inodes afresh, so a change that is not stored is noticed.

use std::collections::BTreeMap;

use kinfs_core::engine::dir::{self, Cookies, Listing};
use kinfs_core::engine::file::delete;
use kinfs_core::engine::inode::Record;
use kinfs_core::engine::map::{self, Mapping};
use kinfs_core::engine::namespace::{self, Rename, Target};
use kinfs_core::engine::{Inode, OpenVolume, Result, Store};
use kinfs_core::image::Image;
use kinfs_core::ondisk::inode::Timestamp;
use kinfs_core::ondisk::{Block, FileBlock, Ino};
use kinfs_tests::{Disk, Rng};

pub const NOW: Timestamp = Timestamp {
    seconds: 1_700_000_000,
    nanos: 0,
};
pub const FILE: u16 = 0o100644;
pub const DIR: u16 = 0o040755;
pub const LINK: u16 = 0o120777;
pub const WHITEOUT: u16 = 0o020000;

pub type Name = Vec<u8>;
pub type Names = BTreeMap<Name, Ino>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum How {
    Plain,
    Exchange,
    Whiteout,
}

pub struct Fs {
    pub vol: OpenVolume<Image>,
    pub disk: Disk,
}

impl Fs {
    pub fn new(options: &str, mib: u64) -> Self {
        Self::mount(Disk::new(options, mib))
    }

    pub fn with_hash(options: &str, hash: &str) -> Self {
        let disk = Disk::new(options, 32);
        disk.debugfs(&format!("ssv def_hash_version {hash}"));
        Self::mount(disk)
    }

    pub fn mount(disk: Disk) -> Self {
        Self {
            vol: disk.open(),
            disk,
        }
    }

    pub fn check(&self) {
        self.disk.check(&self.vol);
    }

    pub fn unmount(self) -> Disk {
        self.check();
        self.disk
    }

    pub fn inode(&self, ino: Ino) -> Inode {
        self.vol.load_inode(ino).unwrap()
    }

    pub fn blocks(&self, dir: Ino) -> u64 {
        self.inode(dir).record.size >> self.vol.geometry().block_bits()
    }

    pub fn block(&self, dir: Ino, at: u32) -> Block {
        match map::lookup(&self.vol, &self.inode(dir), FileBlock(at)).unwrap() {
            Mapping::Mapped(extent) => extent.start.plus((at - extent.logical.0).into()),
            hole => panic!("{hole:?}"),
        }
    }

    /// How many index blocks lead to a leaf.
    pub fn levels(&self, dir: Ino) -> u8 {
        use kinfs_core::engine::store::Buffer;
        if !dir::is_indexed(&self.vol, &self.inode(dir)) {
            return 0;
        }
        let root = self.vol.store().read(self.block(dir, 0)).unwrap();
        let bytes = root.bytes();
        kinfs_core::ondisk::htree::Node::root(&*bytes).indirect_levels() + 1
    }

    /// The free blocks and inodes, as e2fsck has checked them.
    pub fn free(&self) -> (u64, u32) {
        self.check();
        let counts = self
            .vol
            .superblock(|sb| (sb.free_blocks(), sb.free_inodes()));
        counts.unwrap()
    }

    pub fn record(&self, mode: u16) -> Record {
        Record::new(self.vol.geometry(), mode, 7, NOW)
    }

    pub fn lookup(&self, dir: Ino, name: &[u8]) -> Option<Ino> {
        dir::lookup(&self.vol, &self.inode(dir), name).unwrap()
    }

    pub fn make(&self, dir: Ino, name: &[u8], mode: u16, target: Option<&[u8]>) -> Result<Ino> {
        let mut dir = self.inode(dir);
        let made = self
            .vol
            .transact_with_retry(namespace::create_credits(&self.vol), |tx| {
                namespace::create(tx, &mut dir, Some(name), self.record(mode), target, NOW)
            });
        made.map(|inode| inode.ino)
    }

    /// A new directory, and a file outside it for its entries to name.
    pub fn dir_and_file(&self) -> (Ino, Ino) {
        let make = |name, mode| self.make(Ino::ROOT, name, mode, None).unwrap();
        (make(b"d", DIR), make(b"f", FILE))
    }

    pub fn link(&self, dir: Ino, name: &[u8], ino: Ino) -> Result {
        let (mut dir, mut inode) = (self.inode(dir), self.inode(ino));
        self.vol
            .transact_with_retry(namespace::link_credits(&self.vol), |tx| {
                namespace::link(tx, &mut dir, name, &mut inode, NOW)
            })
    }

    pub fn link_all(&self, dir: Ino, names: &[Name], ino: Ino) {
        names
            .iter()
            .for_each(|name| self.link(dir, name, ino).unwrap());
    }

    pub fn remove(&self, dir: Ino, name: &[u8]) -> Result {
        let mut inode = self.inode(self.lookup(dir, name).expect("no such name"));
        let mut dir = self.inode(dir);
        self.vol
            .transact(namespace::unlink_credits(&self.vol), |tx| {
                match inode.record.is_dir() {
                    true => namespace::rmdir(tx, &mut dir, name, &mut inode, NOW),
                    false => namespace::unlink(tx, &mut dir, name, &mut inode, NOW),
                }
            })?;
        self.evict(inode);
        Ok(())
    }

    pub fn rename(&self, from: (Ino, &[u8]), to: (Ino, &[u8]), how: How) -> Result<Option<Ino>> {
        let mut inode = self.inode(self.lookup(from.0, from.1).expect("no such name"));
        let mut other = self.lookup(to.0, to.1).map(|ino| self.inode(ino));
        let (mut from_dir, mut to_dir) = (self.inode(from.0), self.inode(to.0));
        let record = self.record(WHITEOUT);
        let whiteout =
            self.vol
                .transact_with_retry(namespace::rename_credits(&self.vol), |tx| {
                    let request = Rename {
                        from_dir: &mut from_dir,
                        from_name: from.1.into(),
                        to_dir: (from.0 != to.0).then_some(&mut to_dir),
                        to_name: to.1.into(),
                        inode: &mut inode,
                        target: match &mut other {
                            None => Target::Vacant,
                            Some(other) if how == How::Exchange => Target::Exchange(other),
                            Some(other) => Target::Replace(other),
                        },
                        whiteout: (how == How::Whiteout).then_some(&record),
                    };
                    namespace::rename(tx, request, NOW)
                })?;
        other.into_iter().for_each(|inode| self.evict(inode));
        Ok(whiteout.map(|inode| inode.ino))
    }

    /// Lets go of an inode, which deletes it if it has no name.
    pub fn evict(&self, mut inode: Inode) {
        assert_eq!(inode.is_orphan(), inode.record.links == 0);
        let mut done = inode.record.links > 0;
        while !done {
            let credits = delete::credits(&self.vol);
            let step = self
                .vol
                .transact(credits, |tx| delete::step(tx, &mut inode, NOW.seconds));
            done = step.unwrap();
        }
    }

    /// All the entries but `.` and `..`, each of which has to be listed once.
    pub fn list(&self, dir: Ino) -> Names {
        let listed = Cursor::new(dir, Cookies::Wide)
            .read(self, usize::MAX)
            .unwrap();
        let mut names: Names = listed.iter().cloned().collect();
        assert_eq!(names.len(), listed.len(), "an entry was listed twice");
        assert_eq!(names.remove(&b"."[..]), Some(dir));
        assert_eq!(names.remove(&b".."[..]), self.lookup(dir, b".."));
        names
    }

    /// Fails unless listing, lookups and emptiness all agree with `model`.
    pub fn expect(&self, dir: Ino, model: &Names) {
        assert!(self.list(dir) == *model, "the listing differs");
        let inode = self.inode(dir);
        assert_eq!(dir::is_empty(&self.vol, &inode), Ok(model.is_empty()));
        for (name, &ino) in model {
            assert_eq!(dir::lookup(&self.vol, &inode, name), Ok(Some(ino)));
        }
    }
}

/// An open directory.
pub struct Cursor {
    dir: Ino,
    cookies: Cookies,
    pub listing: Listing,
    pub position: u64,
}

impl Cursor {
    pub fn new(dir: Ino, cookies: Cookies) -> Self {
        Self {
            dir,
            cookies,
            listing: Listing::default(),
            position: 0,
        }
    }

    /// One `getdents` into a buffer with room for `room` entries.
    pub fn read(&mut self, fs: &Fs, room: usize) -> Result<Vec<(Name, Ino)>> {
        let (dir, mut out) = (fs.inode(self.dir), Vec::new());
        let end = dir::end(&fs.vol, &dir, self.cookies);
        loop {
            self.listing
                .fill(&fs.vol, &dir, self.position, self.cookies)?;
            if self.listing.is_empty() {
                return Ok(out);
            }
            for entry in self.listing.entries() {
                assert!(self.position <= entry.position && entry.position <= entry.next);
                assert!(entry.next <= end);
                self.position = entry.position;
                if out.len() == room {
                    return Ok(out);
                }
                out.push((entry.name.to_vec(), entry.ino));
                self.position = entry.next;
            }
        }
    }
}

/// `count` different names, each at least `shortest` bytes long and at most `longest`.
pub fn names(rng: &mut Rng, count: usize, shortest: usize, longest: usize) -> Vec<Name> {
    let name = |index: usize| {
        let len = shortest + rng.below(longest - shortest + 1);
        let mut name = index.to_string().into_bytes();
        name.extend(rng.name(len.saturating_sub(name.len())));
        name
    };
    (0..count).map(name).collect()
}

/// Up to 4096 names with one TEA hash: the top bits of two key words cancel out.
pub fn colliding(locality: u8, count: usize) -> Vec<Name> {
    let name = |index: usize| {
        let mut name = vec![b'a' + locality; 96];
        for pair in (0..12).filter(|pair| (index >> pair) & 1 == 1) {
            name[8 * pair] ^= 0x80;
            name[8 * pair + 4] ^= 0x80;
        }
        name
    };
    (0..count).map(name).collect()
}

pub fn shuffle<T>(rng: &mut Rng, items: &mut [T]) {
    (1..items.len()).for_each(|index| items.swap(index, rng.below(index + 1)));
}

pub fn all_naming(names: &[Name], ino: Ino) -> Names {
    names.iter().map(|name| (name.clone(), ino)).collect()
}
