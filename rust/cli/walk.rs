// SPDX-License-Identifier: GPL-2.0

//! Finding the files under a path, without following a symlink or entering another mount.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::{DirEntryExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use crate::{mounts, Context, Result};

/// An inode, as the walk saw it.
#[derive(Clone)]
pub struct Entry {
    pub path: PathBuf,
    /// The device and the inode.
    pub id: (u64, u64),
    /// In units of 512 bytes.
    pub sectors: u64,
    pub size: u64,
    pub links: u32,
    pub owner: u32,
    pub is_dir: bool,
}

impl Entry {
    fn new(path: PathBuf, status: &Metadata) -> Self {
        Self {
            path,
            id: (status.dev(), status.ino()),
            sectors: status.blocks(),
            size: status.len(),
            links: status.nlink() as u32,
            owner: status.uid(),
            is_dir: status.is_dir(),
        }
    }

    /// Opens a regular file or a directory, unless its path has come to mean another.
    pub fn open(&self, write: bool) -> io::Result<File> {
        let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK | libc::O_NOCTTY;
        let file = File::options()
            .read(true)
            .write(write)
            .custom_flags(flags)
            .open(&self.path)?;
        let status = file.metadata()?;
        let is_alike = if self.is_dir {
            status.is_dir()
        } else {
            status.is_file()
        };
        match is_alike && (status.dev(), status.ino()) == self.id {
            true => Ok(file),
            false => Err(io::Error::other("another file has taken its place")),
        }
    }
}

/// A path under `top` for each of the inodes `inos` of the same volume that has one there.
pub fn find(top: &Path, inos: &HashSet<u64>) -> HashMap<u64, PathBuf> {
    let (mut found, mut seen) = (HashMap::new(), HashSet::new());
    let Ok(device) = fs::metadata(top).map(|status| status.dev()) else {
        return found;
    };
    let mut waiting = vec![top.to_path_buf()];
    while let Some(directory) = waiting.pop().filter(|_| found.len() < inos.len()) {
        for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
            if inos.contains(&entry.ino()) {
                found.entry(entry.ino()).or_insert_with(|| entry.path());
            }
            let is_own = || entry.metadata().is_ok_and(|status| status.dev() == device);
            let is_dir = entry.file_type().is_ok_and(|kind| kind.is_dir());
            if is_dir && is_own() && seen.insert(entry.ino()) {
                waiting.push(entry.path());
            }
        }
    }
    found
}

/// One directory's files in the order of `readdir`, or a file that was named by itself.
pub struct Family {
    pub directory: Option<Entry>,
    pub files: Vec<Entry>,
    /// All its entries, in that order.
    pub children: Vec<Child>,
}

pub enum Child {
    /// The next of the family's files.
    File,
    /// The next family that the walk gives, after all that is under the earlier children.
    Directory,
    Other(Box<Entry>),
}

/// It remembers what it has found, so that no inode comes up twice.
#[derive(Default)]
pub struct Walker {
    seen: HashSet<(u64, u64)>,
    /// What could not be read.
    pub failures: Vec<(PathBuf, io::Error)>,
}

impl Walker {
    pub fn walk(&mut self, top: &Path, mut visit: impl FnMut(Family)) -> Result<()> {
        let status = fs::symlink_metadata(top).about(top)?;
        if !status.is_dir() && !status.is_file() {
            let why = match status.is_symlink() {
                true => "a symbolic link is not followed",
                false => "not a regular file or a directory",
            };
            self.failures.push((top.into(), io::Error::other(why)));
            return Ok(());
        }
        if !self.is_new(&status) {
            return Ok(());
        }
        if status.is_file() {
            visit(Family {
                directory: None,
                files: vec![Entry::new(top.into(), &status)],
                children: vec![Child::File],
            });
            return Ok(());
        }
        // A bind mount has the same device number, so only the table of mounts shows it.
        let real = fs::canonicalize(top).about(top)?;
        let inside = |mount: mounts::Mount| Some(top.join(mount.point.strip_prefix(&real).ok()?));
        let points: HashSet<_> = mounts::all()?.into_iter().filter_map(inside).collect();
        let mut waiting = vec![Entry::new(top.into(), &status)];
        while let Some(directory) = waiting.pop() {
            let (mut files, mut children, depth) = (Vec::new(), Vec::new(), waiting.len());
            for (path, child) in self.children(&directory.path, &points) {
                if child.dev() != status.dev() || !self.is_new(&child) {
                    continue;
                }
                let entry = Entry::new(path, &child);
                children.push(if child.is_dir() {
                    waiting.push(entry);
                    Child::Directory
                } else if child.is_file() {
                    files.push(entry);
                    Child::File
                } else {
                    Child::Other(Box::new(entry))
                });
            }
            waiting[depth..].reverse();
            visit(Family {
                directory: Some(directory),
                files,
                children,
            });
        }
        Ok(())
    }

    fn is_new(&mut self, status: &Metadata) -> bool {
        self.seen.insert((status.dev(), status.ino()))
    }

    fn children(
        &mut self,
        directory: &Path,
        except: &HashSet<PathBuf>,
    ) -> Vec<(PathBuf, Metadata)> {
        let listed = fs::read_dir(directory).and_then(Iterator::collect::<io::Result<Vec<_>>>);
        let mut children = Vec::new();
        for entry in self.or_note(directory, listed).unwrap_or_default() {
            let path = entry.path();
            if !except.contains(&path) {
                let status = self.or_note(&path, entry.metadata());
                children.extend(status.map(|status| (path, status)));
            }
        }
        children
    }

    /// Notes a failure, unless it only says that the file has been deleted meanwhile.
    fn or_note<T>(&mut self, path: &Path, result: io::Result<T>) -> Option<T> {
        match result {
            Ok(value) => return Some(value),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => self.failures.push((path.into(), error)),
        }
        None
    }
}
