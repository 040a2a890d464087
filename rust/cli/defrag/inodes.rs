// SPDX-License-Identifier: GPL-2.0

//! `--inodes`: giving the inodes of a tree the numbers that a new copy of it would get.

use std::collections::HashSet;
use std::fs::File;
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};

use kinfs_core::engine::readahead::METADATA_KIB;

use super::log::Skip;
use super::Defragmenter;
use crate::mounted::{Mounted, Tables};
use crate::sys;
use crate::tree::{Kind, Tree, Visit};
use crate::walk::Entry;

/// The inodes of `scan` that are worth a new number, in its order.
///
/// They are judged by the windowful. One that is spread over more than twice the table blocks that it
/// needs moves whole, but for files with several names.
pub fn scattered<'t>(scan: &[Visit<'t>], volume: &Mounted, tables: &Tables) -> Vec<Visit<'t>> {
    let (per_block, is_dir) = (tables.inodes_per_block, |it: &&Visit<'_>| it.entry.is_dir);
    let can_move = |it: &&Visit<'_>| it.parent.is_some() && (is_dir(it) || it.entry.links == 1);
    let movable: Vec<_> = scan.iter().filter(can_move).copied().collect();
    let window = (u64::from(METADATA_KIB) << 10) / volume.block_size * per_block;
    let area = volume.mount.number("dir_reserve").unwrap_or(0);
    let is_scattered = |some: &&[Visit<'_>]| {
        let used: HashSet<_> = (some.iter().map(|it| (it.entry.id.1 - 1) / per_block)).collect();
        let needed = some.len() as u64 + area * some.iter().filter(is_dir).count() as u64;
        used.len() as u64 > 2 * (needed.div_ceil(per_block) + 1)
    };
    let chunks = movable.chunks(window as usize);
    chunks.filter(is_scattered).flatten().copied().collect()
}

/// Opens a directory that may have a new number by now.
fn open_renumbered(entry: &Entry) -> io::Result<File> {
    let flags = libc::O_DIRECTORY | libc::O_NOFOLLOW;
    let file = (File::options().read(true).custom_flags(flags)).open(&entry.path)?;
    match file.metadata()?.dev() == entry.id.0 {
        true => Ok(file),
        false => Err(io::ErrorKind::NotFound.into()),
    }
}

impl Defragmenter<'_> {
    /// This comes last, since the tree knows its files by their numbers.
    pub(super) fn renumber(&mut self, tree: &Tree) -> io::Result<()> {
        let tables = self.volume.tables(&self.volume.space_map()?)?;
        let chosen = scattered(&tree.scan(), &self.volume, &tables);
        self.progress.start("renumbering", chosen.len() as u64);
        let mut open = None::<((u64, u64), File)>;
        for visit in chosen {
            self.progress.advance(1);
            let (Some(parent), Some(name)) = (visit.parent, visit.entry.path.file_name()) else {
                continue;
            };
            let mut renumber = || {
                let dir = match open.take() {
                    Some(known) if known.0 == parent.id => known,
                    _ => (parent.id, open_renumbered(parent)?),
                };
                sys::renumber(&open.insert(dir).1, name)
            };
            let result = if self.options.dry_run {
                Ok(())
            } else {
                renumber()
            };
            let Err(error) = result else {
                self.log.renumbered += 1;
                continue;
            };
            let is_dir = matches!(visit.kind, Kind::Directory(_));
            match error.raw_os_error() {
                // It has been deleted or linked meanwhile.
                None | Some(libc::ENOENT | libc::EMLINK) => {}
                // It has more subdirectories than one transaction can change.
                Some(libc::EOPNOTSUPP) if is_dir => {}
                Some(libc::EOPNOTSUPP | libc::EBUSY | libc::ENOSPC | libc::EROFS) => {
                    self.log.skipped(&parent.path, Skip::Renumbering(error));
                    break;
                }
                _ => self.log.skipped(&visit.entry.path, error.into()),
            }
        }
        Ok(())
    }
}
