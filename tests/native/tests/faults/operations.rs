// SPDX-License-Identifier: GPL-2.0

//! The volumes to fail on, and one operation of each kind.

use std::fs;
use std::ops::Range;

use kinfs_core::engine::dir::{Cookies, Listing};
use kinfs_core::engine::file::convert::Conversion;
use kinfs_core::engine::file::data::{self, Zeroing};
use kinfs_core::engine::file::delete;
use kinfs_core::engine::file::in_flight::{self, Write, Writer};
use kinfs_core::engine::file::truncate;
use kinfs_core::engine::inode::{Record, STORE_CREDITS};
use kinfs_core::engine::map::{self, Shift};
use kinfs_core::engine::namespace::{self, Rename, Target};
use kinfs_core::engine::xattr::namespace::USER;
use kinfs_core::engine::xattr::{self, Expect};
use kinfs_core::engine::{Credits, Inode, Result, Transaction};
use kinfs_core::image::Image;
use kinfs_core::ondisk::{FileBlock, Ino};
use kinfs_tests::tree::{fill, find, link, make, populate, Fs, DIR, FILE, LINK, NOW};
use kinfs_tests::Disk;

type Tx<'a> = Transaction<'a, Image>;

pub const LAYOUTS: [&str; 2] = ["-O inline_data", "-O ^orphan_file,^flex_bg"];

/// What an operation that fails may leave.
#[derive(PartialEq)]
pub enum Outcome {
    WholeOrNothing,
    /// Those of its transactions that succeeded.
    Steps,
}

pub struct Operation {
    pub name: &'static str,
    /// The inodes that it is lent.
    pub paths: &'static [&'static str],
    pub outcome: Outcome,
    pub run: fn(&Fs, &mut Vec<Inode>) -> Result,
}

/// A volume with one of everything, a tree of three levels, an index of two, and a block map.
pub fn specimen(layout: &str) -> Disk {
    let disk = Disk::new(&format!("-b 1024 -g 1024 -N 256 -J size=1 {layout}"), 6);
    fs::write(disk.folder().join("data"), vec![1; 300 << 10]).unwrap();
    disk.debugfs("feature -extent\nwrite data mapped\nfeature extent");
    let fs = disk.open();
    populate(&fs, "top");
    let deep = make(&fs, Ino::ROOT, "deep", FILE, None);
    (0..400).for_each(|index| fill(&fs, deep, 4 * index..4 * index + 3, index % 5 == 0));
    let wide = make(&fs, Ino::ROOT, "wide", DIR, None);
    let other = make(&fs, wide, "other", FILE, None);
    (0..400).for_each(|index| link(&fs, wide, &format!("{index:0250}"), other));
    make(&fs, Ino::ROOT, "empty", DIR, None);
    fill(&fs, make(&fs, Ino::ROOT, "donor", FILE, None), 0..40, false);
    assert!(!fs.load_inode(find(&fs, "mapped")).unwrap().has_extents());
    disk.close(fs);
    disk
}

fn blocks(range: Range<u32>) -> Range<FileBlock> {
    FileBlock(range.start)..FileBlock(range.end)
}

fn steps(fs: &Fs, credits: Credits, mut step: impl FnMut(&Tx<'_>) -> Result<bool>) -> Result {
    while !fs.transact_with_retry(credits, &mut step)? {}
    Ok(())
}

fn create(fs: &Fs, dir: &mut Inode, name: Option<&str>, mode: u16) -> Result<Inode> {
    let target = (mode == LINK).then_some(&[b'x'; 200][..]);
    let mut label = |tx: &Tx<'_>, inode: &mut _| {
        xattr::set(tx, inode, USER, b"label", Some(&[7; 300]), Expect::Any)
    };
    fs.transact_with_retry(namespace::create_credits(fs) + xattr::SET_CREDITS, |tx| {
        let (name, record) = (
            name.map(Into::into),
            Record::new(fs.geometry(), mode, 1, NOW),
        );
        namespace::create_with(tx, dir, name, record, target, NOW, Some(&mut label))
            .map(|made| *made)
    })
}

fn add_link(fs: &Fs, dir: &mut Inode, name: &str, inode: &mut Inode) -> Result {
    fs.transact_with_retry(namespace::link_credits(fs), |tx| {
        namespace::link(tx, dir, name.as_bytes(), inode, NOW)
    })
}

fn unlink(fs: &Fs, inodes: &mut [Inode], name: &[u8]) -> Result {
    let [dir, inode] = inodes else { unreachable!() };
    fs.transact(namespace::unlink_credits(fs), |tx| {
        match inode.record.is_dir() {
            true => namespace::rmdir(tx, dir, name, inode, NOW),
            false => namespace::unlink(tx, dir, name, inode, NOW),
        }
    })
}

fn remove(fs: &Fs, inodes: &mut [Inode], name: &[u8]) -> Result {
    unlink(fs, inodes, name)?;
    steps(fs, delete::credits(fs), |tx| {
        delete::step(tx, &mut inodes[1], NOW.seconds)
    })
}

/// Removes the first `count` long names in the order of the index, so that its leaves empty.
fn drain(fs: &Fs, inodes: &mut [Inode], count: usize) -> Result {
    for _ in 0..count {
        let mut listing = Listing::default();
        listing.fill(fs, &inodes[0], 0, Cookies::Wide)?;
        let entry = listing.entries().find(|entry| entry.name.len() > 100);
        if let Some(entry) = entry {
            unlink(fs, inodes, entry.name)?;
        }
    }
    Ok(())
}

/// The inodes are the two directories, the one that moves, and the one in its way if there is one.
fn rename(fs: &Fs, inodes: &mut [Inode], from: &str, to: &str, swaps: bool) -> Result {
    let [from_dir, to_dir, inode, rest @ ..] = inodes else {
        unreachable!()
    };
    let whiteout = Record::new(fs.geometry(), 0o020000, 1, NOW);
    fs.transact_with_retry(namespace::rename_credits(fs), |tx| {
        let request = Rename {
            from_dir,
            from_name: from.into(),
            to_dir: Some(to_dir),
            to_name: to.into(),
            inode,
            whiteout: rest.is_empty().then_some(&whiteout),
            target: match rest.first_mut() {
                None => Target::Vacant,
                Some(other) if swaps => Target::Exchange(other),
                Some(other) => Target::Replace(other),
            },
        };
        namespace::rename(tx, request, NOW).map(drop)
    })
}

fn set_xattr(fs: &Fs, inode: &mut Inode, value: Option<&[u8]>) -> Result {
    fs.transact_with_retry(xattr::SET_CREDITS, |tx| {
        xattr::set(tx, inode, USER, b"far", value, Expect::Any)?;
        tx.store_inode(inode)
    })
}

fn allocate(fs: &Fs, inode: &mut Inode, range: Range<u32>) -> Result {
    let mut rest = blocks(range);
    steps(fs, data::preallocate_credits(fs), |tx| {
        rest.start = data::preallocate(tx, inode, rest.clone())?;
        Ok(rest.is_empty())
    })
}

/// Takes the one block at `block` from a write to its end.
fn write(fs: &Fs, inode: &mut Inode, block: u32) -> Result {
    let (blocks, writer) = (blocks(block..block + 1), Writer(1));
    if let data::Part::Hole(_) = data::lookup(fs, inode, blocks.start)? {
        data::delay(fs, inode, blocks.start, 1)?;
        fs.transact_with_retry(data::credits(fs), |tx| {
            data::allocate(tx, inode, blocks.clone(), false)
        })?;
    }
    in_flight::begin(
        fs,
        inode,
        Write {
            writer,
            blocks,
            is_new: false,
            extends: false,
        },
    )?;
    let bytes = u64::from(block) << 10..u64::from(block + 1) << 10;
    let marked = fs.transact(data::credits(fs), |tx| data::mark_written(tx, inode, bytes));
    in_flight::end(fs, inode, writer);
    marked.map(drop)
}

fn zero(fs: &Fs, inode: &mut Inode, range: Range<u32>) -> Result {
    let mut rest = blocks(range);
    steps(fs, data::credits(fs), |tx| {
        let Zeroing::Reached(block) = data::zero(tx, inode, rest.clone())? else {
            unreachable!()
        };
        rest.start = block;
        Ok(rest.is_empty())
    })
}

fn truncate(fs: &Fs, inode: &mut Inode, size: u64) -> Result {
    let (_slot, old) = (fs.inode_slot(inode.ino)?, inode.record.size);
    let _nodes = map::preload(fs, inode, blocks((size >> 10) as u32..u32::MAX))?;
    steps(fs, data::remove_credits(fs), |tx| {
        truncate::step(tx, inode, (old, size))
    })
}

fn insert_range(fs: &Fs, inode: &mut Inode, hole: Range<u32>) -> Result {
    let _slot = fs.inode_slot(inode.ino)?;
    let _nodes = map::preload(fs, inode, blocks(hole.start - 1..u32::MAX))?;
    let (mut growth, mut shift) = (hole.len() as u64 * 1024, Shift::insert(blocks(hole)));
    steps(fs, map::step_credits(fs) + STORE_CREDITS, |tx| {
        let done = map::shift(tx, inode, &mut shift)?;
        inode.record.size += std::mem::take(&mut growth);
        tx.store_inode(inode).map(|()| done)
    })
}

fn exchange(fs: &Fs, inodes: &mut [Inode]) -> Result {
    let [file, donor] = inodes else {
        unreachable!()
    };
    let pairs = map::pairs(fs, (file, blocks(405..406)), (donor, FileBlock(7)))?;
    fs.transact_with_retry(map::exchange_credits(fs), |tx| {
        map::exchange(tx, file, donor, pairs[0])
    })
}

fn convert(fs: &Fs, inode: &mut Inode) -> Result {
    let _tables = map::preload(fs, inode, blocks(0..u32::MAX))?;
    let mut conversion = Conversion::new(fs, inode)?;
    while !fs.transact_with_retry(conversion.credits(fs), |tx| conversion.step(tx, inode, NOW))? {}
    Ok(())
}

macro_rules! operations {
    ($($name:literal $outcome:ident $paths:tt $run:expr;)*) => {
        &[$(Operation { name: $name, outcome: Outcome::$outcome, paths: &$paths, run: $run }),*]
    };
}

pub const OPERATIONS: &[Operation] = operations! {
    "create" WholeOrNothing ["wide"] |fs, it| create(fs, &mut it[0], Some("new"), FILE).map(drop);
    "mkdir" WholeOrNothing ["top"] |fs, it| create(fs, &mut it[0], Some("new"), DIR).map(drop);
    "symlink" WholeOrNothing ["empty"] |fs, it| create(fs, &mut it[0], Some("new"), LINK).map(drop);
    "split leaves" Steps ["wide"] |fs, it| {
        (0..6).try_for_each(|n| create(fs, &mut it[0], Some(&format!("{n:0240}")), FILE).map(drop))
    };
    "make an index" Steps ["empty"] |fs, it| {
        (0..5).try_for_each(|n| create(fs, &mut it[0], Some(&format!("{n:0240}")), FILE).map(drop))
    };
    "link temporary files" Steps ["top"] |fs, it| {
        let mut files = [create(fs, &mut it[0], None, FILE)?, create(fs, &mut it[0], None, FILE)?];
        fs.store().checkpoint()?;
        add_link(fs, &mut it[0], "first", &mut files[0])?;
        add_link(fs, &mut it[0], "second", &mut files[1])
    };
    "link" WholeOrNothing ["wide", "deep"] |fs, it| {
        let [dir, file] = &mut it[..] else { unreachable!() };
        add_link(fs, dir, "new", file)
    };
    "unlink" WholeOrNothing ["top", "top/linked"] |fs, it| unlink(fs, it, b"linked");
    "empty leaves" Steps ["wide", "wide/other"] |fs, it| drain(fs, it, 8);
    "empty an index" Steps ["top/indexed", "top/indexed/other"] |fs, it| drain(fs, it, 60);
    "delete a tree" Steps ["", "deep"] |fs, it| remove(fs, it, b"deep");
    "delete a block map" Steps ["", "mapped"] |fs, it| remove(fs, it, b"mapped");
    "delete xattrs" Steps ["top", "top/pipe"] |fs, it| remove(fs, it, b"pipe");
    "rmdir" Steps ["", "empty"] |fs, it| remove(fs, it, b"empty");
    "move a directory" WholeOrNothing ["top", "wide", "top/indexed"] |fs, it| {
        rename(fs, it, "indexed", "new", false)
    };
    "replace" WholeOrNothing ["top", "", "top/sparse", "deep"] |fs, it| {
        rename(fs, it, "sparse", "deep", false)
    };
    "exchange" WholeOrNothing ["top", "", "top/a", "wide"] |fs, it| rename(fs, it, "a", "wide", true);
    "new xattr block" WholeOrNothing ["deep"] |fs, it| set_xattr(fs, &mut it[0], Some(&[1; 600]));
    "change xattr" WholeOrNothing ["top"] |fs, it| set_xattr(fs, &mut it[0], Some(&[1; 600]));
    "remove xattr" WholeOrNothing ["top"] |fs, it| set_xattr(fs, &mut it[0], None);
    "fallocate" Steps ["deep"] |fs, it| allocate(fs, &mut it[0], 330..345);
    "write a hole" Steps ["deep"] |fs, it| write(fs, &mut it[0], 335);
    "append" Steps ["deep"] |fs, it| write(fs, &mut it[0], 1599);
    "write unwritten" WholeOrNothing ["deep"] |fs, it| write(fs, &mut it[0], 21);
    "zero" Steps ["deep"] |fs, it| zero(fs, &mut it[0], 329..342);
    "punch" Steps ["deep"] |fs, it| {
        steps(fs, data::remove_credits(fs), |tx| data::punch(tx, &mut it[0], blocks(5..700)))
    };
    "truncate" WholeOrNothing ["deep"] |fs, it| truncate(fs, &mut it[0], 9 << 10);
    "truncate a block map" WholeOrNothing ["mapped"] |fs, it| truncate(fs, &mut it[0], 20 << 10);
    "insert range" WholeOrNothing ["deep"] |fs, it| insert_range(fs, &mut it[0], 901..910);
    "move extents" WholeOrNothing ["deep", "donor"] |fs, it| exchange(fs, it);
    "convert" WholeOrNothing ["mapped"] |fs, it| convert(fs, &mut it[0]);
};
