// SPDX-License-Identifier: GPL-2.0

//! `--related`: the [packer](super::packing) at work on a volume that others go on using.

use std::collections::HashSet;
use std::io;

use kinfs_core::ondisk::Block;

use super::bundles::{self, blocks, is_packed, pieces, Bundle, Scale};
use super::log::Skip;
use super::packing::{self, moves_into, Move};
use super::space::FreeSpace;
use super::{free_space, gather, start_of, Defragmenter, ATTEMPTS};
use crate::layout::{Layout, Scatter};
use crate::sys;
use crate::tree::{Item, Tree};

/// How many places in a row may turn out to be taken before a pass is given up.
const MOST_REFUSALS: u32 = 8;

/// The items that cannot be moved. The files among them have been reported.
type Refusing = HashSet<usize>;

/// Where the packing of `tree` starts: a reader comes from the first directory's own block.
pub fn goal(tree: &Tree) -> Block {
    let first = tree.layouts.iter().find(|layout| layout.blocks() > 0);
    first.map_or(Block(0), start_of)
}

impl Defragmenter<'_> {
    /// Returns the files that need nothing more, or have been reported as skipped.
    pub(super) fn pack(&mut self, tree: &mut Tree) -> io::Result<HashSet<usize>> {
        let (mut refusing, block_size) = (Refusing::new(), self.volume.block_size);
        self.progress
            .start("locating files", tree.items.len() as u64);
        for item in 0..tree.items.len() {
            // A file that cannot be read is left for the pass over single files to report.
            let _ = tree.locate(&self.volume, item);
            self.progress.advance(1);
        }
        let original = tree.layouts.clone();
        for _ in 0..ATTEMPTS {
            self.refresh()?;
            let bundles = self.admit(tree, &mut refusing);
            if self.pass(tree, &bundles, &mut refusing)? {
                break;
            }
            for item in bundles.iter().flat_map(Bundle::members) {
                let _ = tree.locate(&self.volume, item);
            }
        }
        let groups = bundles::groups(tree, block_size, |it| !refusing.contains(&it));
        let directories: Vec<_> = tree.folders.iter().filter_map(|it| it.directory).collect();
        for (&directory, group) in directories.iter().zip(&groups) {
            if self.options.force && !group.is_empty() && !is_packed(&tree.layouts, group) {
                self.force(tree, group, &mut refusing)?;
            }
            self.report(tree, &original, directory, group);
        }
        let is_whole = |&item: &usize| tree.layouts[item].piece_count() == 1;
        let mut settled = refusing;
        settled.extend(groups.into_iter().flatten().filter(is_whole));
        Ok(settled)
    }

    /// The bundles to move, without the items that would refuse.
    fn admit(&mut self, tree: &Tree, refusing: &mut Refusing) -> Vec<Bundle> {
        let mut tried = HashSet::new();
        loop {
            let wanted = |item| !refusing.contains(&item);
            let bundles = bundles::find(tree, self.volume.block_size, wanted);
            let known = refusing.len();
            // Only now are files opened for writing, since that wakes whoever watches them.
            for item in bundles.iter().flat_map(Bundle::members) {
                if let Some(Err(error)) = tried.insert(item).then(|| may_move(&tree.items[item])) {
                    self.refuse(tree, refusing, item, error);
                }
            }
            if refusing.len() == known {
                return bundles;
            }
        }
    }

    fn refuse(&mut self, tree: &Tree, refusing: &mut Refusing, item: usize, error: io::Error) {
        let entry = &tree.items[item].entry;
        // Files are packed for whoever may write them, also in directories that must stay.
        let is_expected = match error.raw_os_error() {
            Some(libc::EACCES | libc::EPERM | libc::EOPNOTSUPP) => entry.is_dir,
            code => code == Some(libc::ENOENT),
        };
        if refusing.insert(item) && !is_expected {
            self.log.skipped(&entry.path, error.into());
        }
    }

    /// Moves `bundles`, and says whether all went as planned.
    fn pass(
        &mut self,
        tree: &mut Tree,
        bundles: &[Bundle],
        refusing: &mut Refusing,
    ) -> io::Result<bool> {
        let (volume, progress, is_dry) = (&self.volume, self.progress, self.options.dry_run);
        progress.start(
            "packing",
            (bundles
                .iter()
                .map(|it| blocks(&tree.layouts, &it.members())))
            .sum(),
        );
        let (start, items) = ((std::mem::take(&mut self.free), goal(tree)), &tree.items);
        let (mut failures, mut parked, mut refusals, mut is_exact) = (Vec::new(), 0, 0, true);
        let mut mover = |moves: &[Move]| {
            let mut is_refused = refusals >= MOST_REFUSALS;
            for some in moves.chunks(256) {
                if !is_dry && !is_refused {
                    let trouble = gather::carry_out(volume, items, some)?;
                    is_refused = trouble.is_out_of_space;
                    failures.extend(trouble.failures);
                }
                let len = |it: &Move| it.to.range.len;
                let (parking, rest): (Vec<_>, Vec<_>) = some.iter().partition(|it| it.is_parking);
                parked += parking.iter().map(len).sum::<u64>() * u64::from(!is_refused);
                progress.advance(rest.iter().map(len).sum());
            }
            is_exact &= !is_refused;
            refusals = if is_refused { refusals + 1 } else { 0 };
            (is_refused && refusals < MOST_REFUSALS)
                .then(|| free_space(volume))
                .transpose()
        };
        let scale = Scale::of_data(volume.block_size);
        self.free = packing::pack(&mut tree.layouts, bundles, start, scale, &mut mover)?;
        self.log.parked(parked * self.volume.block_size);
        is_exact &= failures.is_empty();
        for (item, error) in failures {
            self.refuse(tree, refusing, item, error);
        }
        Ok(is_exact)
    }

    /// Packs `group` into room that is made by moving other files.
    fn force(
        &mut self,
        tree: &mut Tree,
        group: &[usize],
        refusing: &mut Refusing,
    ) -> io::Result<()> {
        let need = blocks(&tree.layouts, group);
        if self.free.longest() >= need {
            return Ok(());
        }
        let Some(room) = self.make_room(need, 1)? else {
            return Ok(());
        };
        let sizes: Vec<_> = group.iter().map(|&it| tree.layouts[it].blocks()).collect();
        let places = FreeSpace::from_iter(room.places.clone()).pack(&sizes, Block(0));
        let placed: Vec<_> = group
            .iter()
            .copied()
            .zip(places.into_iter().flatten())
            .collect();
        let moves =
            (placed.iter()).flat_map(|&(it, place)| moves_into(it, &tree.layouts[it], place));
        if !self.options.dry_run {
            let trouble = gather::carry_out(&self.volume, &tree.items, &moves.collect::<Vec<_>>())?;
            for (item, error) in trouble.failures {
                self.refuse(tree, refusing, item, error);
            }
        }
        for (item, place) in placed {
            let new = tree.layouts[item].poured_into(&[place]);
            let old = std::mem::replace(&mut tree.layouts[item], new);
            if !self.options.dry_run {
                let _ = tree.locate(&self.volume, item);
            }
            self.follow(&tree.items[item].entry, &old, &tree.layouts[item]);
        }
        Ok(())
    }

    /// Logs what has become of a `directory` and of its `group`, since they were at `original`.
    fn report(&mut self, tree: &Tree, original: &[Layout], directory: usize, group: &[usize]) {
        let (layouts, block_size) = (&tree.layouts, self.volume.block_size);
        let has_moved = |&item: &usize| layouts[item] != original[item];
        let size = |item: usize| layouts[item].blocks() * block_size;
        if has_moved(&directory) && size(directory) > 0 {
            self.log.moved_directory(size(directory));
        }
        for item in group.iter().copied().filter(has_moved) {
            let [before, after] = [original, layouts].map(|it| it[item].piece_count());
            (self.log).moved(&tree.items[item].entry.path, size(item), before, after);
        }
        let [before, after] = [original, layouts].map(|it| Scatter::of(pieces(it, group)));
        let path = &tree.items[directory].entry.path;
        if group.iter().any(has_moved) {
            self.log.packed(path, block_size, before, after);
        } else if group.len() > 1
            && !is_packed(layouts, group)
            && !Scale::of_data(block_size).is_tolerable(layouts, group)
        {
            self.log.skipped(path, Skip::NoRoom);
        }
    }
}

/// Fails as the module would, so that a dry run foretells it.
fn may_move(item: &Item) -> io::Result<()> {
    let errno = match &item.entry {
        entry if !entry.is_dir => entry.open(true).map(|_| libc::EOPNOTSUPP)?,
        entry if ![0, entry.owner].contains(&sys::user()) => {
            return Err(io::Error::from_raw_os_error(libc::EACCES))
        }
        _ => libc::EPERM,
    };
    match item.can_move() {
        true => Ok(()),
        false => Err(io::Error::from_raw_os_error(errno)),
    }
}
