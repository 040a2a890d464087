// SPDX-License-Identifier: GPL-2.0

//! All that a walk has found on one volume, with where it lies.

use std::io;
use std::ops::Range;

use kinfs_core::ondisk::inode::flags::{APPEND, EXTENTS, IMMUTABLE, JOURNAL_DATA};

use crate::layout::Layout;
use crate::mounted::Mounted;
use crate::sys;
use crate::walk::{Child, Entry, Family};

/// A regular file or a directory.
pub struct Item {
    pub entry: Entry,
    /// Those that `lsattr` shows.
    flags: u32,
    /// The blocks of the file that are preallocated, and are never read from the device.
    pub unwritten: Vec<Range<u64>>,
}

/// A [`Family`], by the numbers of its items.
pub struct Folder {
    pub directory: Option<usize>,
    pub files: Range<usize>,
    children: Vec<Child>,
}

#[derive(Default)]
pub struct Tree {
    pub items: Vec<Item>,
    /// For each item; empty until [`Tree::locate`].
    pub layouts: Vec<Layout>,
    /// Each comes before its subdirectories.
    pub folders: Vec<Folder>,
}

/// An inode that a scan comes to.
#[derive(Clone, Copy)]
pub struct Visit<'t> {
    pub entry: &'t Entry,
    /// The directory that has its name, unless the walk began with it.
    pub parent: Option<&'t Entry>,
    pub kind: Kind,
}

/// What it is, with the number of its item.
#[derive(Clone, Copy)]
pub enum Kind {
    File(usize),
    Directory(usize),
    Other,
}

impl Item {
    pub fn has_extents(&self) -> bool {
        self.flags & (EXTENTS | JOURNAL_DATA) == EXTENTS
    }

    /// Whether the module would move it for root.
    pub fn can_move(&self) -> bool {
        self.has_extents() && self.flags & (IMMUTABLE | APPEND) == 0
    }
}

impl Tree {
    /// Takes the families of walks in the order in which those give them.
    pub fn add(&mut self, family: Family) {
        let directory = family.directory.is_some().then_some(self.items.len());
        let first = self.items.len() + usize::from(directory.is_some());
        let entries = family.directory.into_iter().chain(family.files);
        self.items.extend(entries.map(|entry| Item {
            entry,
            flags: 0,
            unwritten: Vec::new(),
        }));
        self.layouts.resize(self.items.len(), Layout::default());
        self.folders.push(Folder {
            directory,
            files: first..self.items.len(),
            children: family.children,
        });
    }

    pub fn files(&self) -> impl Iterator<Item = usize> + '_ {
        self.folders.iter().flat_map(|folder| folder.files.clone())
    }

    /// Finds out where an item is now. After an error it has no blocks.
    pub fn locate(&mut self, volume: &Mounted, index: usize) -> io::Result<()> {
        let (item, layout) = (&mut self.items[index], &mut self.layouts[index]);
        *layout = Layout::default();
        let file = item.entry.open(false)?;
        item.flags = sys::flags(&file)?;
        (*layout, item.unwritten) = volume.layout_and_unwritten(&file)?;
        Ok(())
    }

    /// Everything in the order of `tar`: that of `readdir`, and into each directory at once.
    pub fn scan(&self) -> Vec<Visit<'_>> {
        let (mut visits, mut open) = (Vec::new(), Vec::new());
        let mut folders = self.folders.iter();
        let file = |index: usize| (&self.items[index].entry, Kind::File(index));
        loop {
            let (parent, child) = match open.last_mut() {
                Some((parent, children, _)) => (*parent, Iterator::next(children)),
                None => (None, Some(&Child::Directory)),
            };
            let found = match child {
                None => open.pop().and(None),
                Some(Child::File) => (open.last_mut())
                    .and_then(|(.., files)| Iterator::next(files))
                    .map(file),
                Some(Child::Other(entry)) => Some((&**entry, Kind::Other)),
                Some(Child::Directory) => {
                    let Some(folder) = folders.next() else {
                        return visits;
                    };
                    let own = folder.directory.map(|it| &self.items[it].entry);
                    open.push((own, folder.children.iter(), folder.files.clone()));
                    own.zip(folder.directory.map(Kind::Directory))
                }
            };
            visits.extend(found.map(|(entry, kind)| Visit {
                entry,
                parent,
                kind,
            }));
        }
    }
}
