// SPDX-License-Identifier: GPL-2.0

//! Building a tree of files through the engine. Every call loads its inodes afresh.

use std::ops::ControlFlow;

use kinfs_core::engine::file::data;
use kinfs_core::engine::inode::Record;
use kinfs_core::engine::map::{self, Item};
use kinfs_core::engine::xattr::namespace::USER;
use kinfs_core::engine::xattr::{self, Expect};
use kinfs_core::engine::{dir, namespace, OpenVolume};
use kinfs_core::image::Image;
use kinfs_core::ondisk::inode::Timestamp;
use kinfs_core::ondisk::{Block, FileBlock, Ino};

pub const NOW: Timestamp = Timestamp {
    seconds: 1_700_000_000,
    nanos: 7,
};
pub const FILE: u16 = 0o100644;
pub const DIR: u16 = 0o040755;
pub const LINK: u16 = 0o120777;
const PIPE: u16 = 0o010600;

pub type Fs = OpenVolume<Image>;

pub fn make(fs: &Fs, dir: Ino, name: &str, mode: u16, target: Option<&[u8]>) -> Ino {
    let mut dir = fs.load_inode(dir).unwrap();
    let made = fs.transact_with_retry(namespace::create_credits(fs), |tx| {
        let record = Record::new(fs.geometry(), mode, 77, NOW);
        namespace::create(tx, &mut dir, Some(name.as_bytes()), record, target, NOW)
    });
    made.unwrap().ino
}

pub fn link(fs: &Fs, dir: Ino, name: &str, ino: Ino) {
    let [mut dir, mut inode] = [dir, ino].map(|ino| fs.load_inode(ino).unwrap());
    let linked = fs.transact_with_retry(namespace::link_credits(fs), |tx| {
        namespace::link(tx, &mut dir, name.as_bytes(), &mut inode, NOW)
    });
    linked.unwrap();
}

pub fn find(fs: &Fs, path: &str) -> Ino {
    path.split('/').fold(Ino::ROOT, |dir, name| {
        dir::lookup(fs, &fs.load_inode(dir).unwrap(), name.as_bytes())
            .unwrap()
            .unwrap()
    })
}

pub fn remove(fs: &Fs, name: &str) {
    let [mut dir, mut inode] = [Ino::ROOT, find(fs, name)].map(|ino| fs.load_inode(ino).unwrap());
    crate::worn::remove(fs, &mut dir, name, &mut inode);
}

/// Gives `blocks` of a file a place, and contents that no other block has unless `is_unwritten`.
pub fn fill(fs: &Fs, ino: Ino, blocks: std::ops::Range<u32>, is_unwritten: bool) {
    let (mut inode, bits) = (fs.load_inode(ino).unwrap(), fs.geometry().block_bits());
    let (range, credits) = (
        FileBlock(blocks.start)..FileBlock(blocks.end),
        data::credits(fs),
    );
    let mut at = range.start;
    while at < range.end {
        at = (fs.transact_with_retry(credits, |tx| {
            data::allocate(tx, &mut inode, at..range.end, true)
        }))
        .unwrap();
    }
    data::forget(fs, &mut inode);
    if is_unwritten {
        return;
    }
    let written = map::for_each(fs, &inode, range, |item| {
        if let Item::Extent(extent) = item {
            let block = |block: Block| block.0.to_le_bytes().repeat(1 << (bits - 3));
            let bytes: Vec<_> = extent.range().blocks().map(block).collect();
            fs.store().write_data(extent.start, &bytes.concat())?;
        }
        Ok(ControlFlow::Continue(()))
    });
    written.unwrap();
    let mut bytes = u64::from(blocks.start) << bits..u64::from(blocks.end) << bits;
    while !bytes.is_empty() {
        bytes.start = (fs.transact_with_retry(credits, |tx| {
            data::mark_written(tx, &mut inode, bytes.clone())
        }))
        .unwrap();
    }
}

pub fn set_xattr(fs: &Fs, ino: Ino, name: &str, value: &[u8]) {
    let mut inode = fs.load_inode(ino).unwrap();
    let set = fs.transact_with_retry(xattr::SET_CREDITS, |tx| {
        xattr::set(
            tx,
            &mut inode,
            USER,
            name.as_bytes(),
            Some(value),
            Expect::Any,
        )?;
        tx.store_inode(&mut inode)
    });
    set.unwrap();
}

/// Makes the directory `name`, with every kind of inode and of block in it.
pub fn populate(fs: &Fs, name: &str) {
    let top = make(fs, Ino::ROOT, name, DIR, None);
    let nested = make(fs, make(fs, top, "a", DIR, None), "b", DIR, None);
    let file = |dir, name: &str, blocks| {
        let ino = make(fs, dir, name, FILE, None);
        fill(fs, ino, 0..blocks, false);
        ino
    };
    file(nested, "long", 250);
    let linked = file(top, "linked", 3);
    link(fs, nested, "again", linked);
    link(fs, Ino::ROOT, &format!("{name}-linked"), linked);

    let sparse = make(fs, top, "sparse", FILE, None);
    (0..100).for_each(|index| fill(fs, sparse, 2 * index..2 * index + 1, index % 3 == 0));
    fill(fs, file(top, "ahead", 2), 2..40, true);

    let indexed = make(fs, top, "indexed", DIR, None);
    let other = file(indexed, "other", 1);
    (0..60).for_each(|index| link(fs, indexed, &format!("{index:0200}"), other));
    make(fs, indexed, "under", DIR, None);

    make(fs, top, "short", LINK, Some(b"linked"));
    make(fs, top, "slow", LINK, Some(&[b'x'; 300]));
    let pipe = make(fs, top, "pipe", PIPE, None);
    for ino in [top, linked, pipe] {
        set_xattr(fs, ino, "near", b"in the inode");
        set_xattr(fs, ino, "far", &[ino.0 as u8; 500]);
    }
}
