// SPDX-License-Identifier: GPL-2.0

//! All that programs can see of a volume.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use kinfs_core::engine::dir::{self, Cookies, Listing};
use kinfs_core::engine::inode::Record;
use kinfs_core::engine::map::{self, Item};
use kinfs_core::engine::xattr::{self, namespace::SYSTEM};
use kinfs_core::engine::{namespace, Inode};
use kinfs_core::ondisk::inode::FileType;
use kinfs_core::ondisk::{FileBlock, Ino};

use crate::tree::Fs;

/// For each path, all that a program can see of it, and the first path of the same inode.
#[derive(PartialEq)]
pub struct Manifest(pub BTreeMap<String, (Record, String, Vec<u8>)>);

impl Manifest {
    pub fn of(fs: &Fs) -> Self {
        let (mut all, mut first_paths) = (BTreeMap::new(), BTreeMap::new());
        let mut waiting = BTreeMap::from([(String::new(), Ino::ROOT)]);
        while let Some((path, ino)) = waiting.pop_first() {
            let inode = fs.load_inode(ino).unwrap();
            let (mut listing, mut position) = (Listing::default(), 0);
            while inode.record.is_dir() {
                listing.fill(fs, &inode, position, Cookies::Wide).unwrap();
                if listing.is_empty() {
                    break;
                }
                for entry in listing.entries() {
                    position = entry.next;
                    if dir::check_name(entry.name).is_ok() {
                        waiting.insert(format!("{path}/{}", entry.name.escape_ascii()), entry.ino);
                    }
                }
            }
            let blank = Record::default();
            let (root, xattr_block, sectors, generation, flags) = (blank.i_block, None, 0, 0, 0);
            let record = Record {
                i_block: root,
                xattr_block,
                sectors,
                generation,
                flags,
                ..inode.record
            };
            let first = first_paths.entry(ino).or_insert(path.clone()).clone();
            all.insert(path, (record, first, contents(fs, &inode)));
        }
        Self(all)
    }

    pub fn expect(&self, fs: &Fs) {
        let now = Self::of(fs);
        assert!(self.0.keys().eq(now.0.keys()), "the names differ");
        for (path, facts) in &self.0 {
            assert!(now.0[path] == *facts, "{path} differs");
        }
    }
}

fn contents(fs: &Fs, inode: &Inode) -> Vec<u8> {
    let (mut all, mut names) = (Vec::new(), Vec::new());
    xattr::list(fs, inode, |space, name| names.push((space, name.to_vec()))).unwrap();
    // An inline directory has inode numbers there.
    names.retain(|(space, _)| *space != SYSTEM || !inode.record.is_dir());
    for (space, name) in names {
        let mut value = [0; 1024];
        let len = xattr::get(fs, inode, space, &name, &mut value).unwrap();
        all.extend([&name, &value[..len]].concat());
    }
    match inode.record.file_type().unwrap() {
        FileType::Symlink => all.extend(namespace::read_link(fs, inode).unwrap().iter()),
        FileType::Regular => map::for_each(fs, inode, FileBlock(0)..FileBlock::END, |item| {
            if let Item::Extent(extent) = item {
                for (block, at) in extent.range().blocks().zip(extent.logical.0..) {
                    let mut bytes =
                        vec![0; usize::from(!extent.unwritten) * fs.geometry().block_size()];
                    fs.store().read_data(block, &mut bytes)?;
                    all.extend_from_slice(&at.to_le_bytes());
                    all.extend_from_slice(&bytes);
                }
            }
            Ok(ControlFlow::Continue(()))
        })
        .unwrap(),
        _ => {}
    }
    all
}
