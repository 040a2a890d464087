// SPDX-License-Identifier: GPL-2.0

//! `kinfs defrag`: making files contiguous, and putting a directory's files side by side.
//!
//! [`space`], [`clearing`], [`bundles`] and [`packing`] choose places and touch nothing. A file is moved
//! only once a donor owns all of its new place, and only if that is better than its old one.

pub mod bundles;
pub mod clearing;
mod force;
mod gather;
mod inodes;
mod log;
mod mover;
pub mod packing;
mod related;
pub mod space;

use std::collections::btree_map::{BTreeMap, Entry as Slot};
use std::collections::HashSet;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use kinfs_core::ondisk::{Block, BlockRange};

use crate::layout::Layout;
use crate::mounted::Mounted;
use crate::progress::Progress;
use crate::tree::Tree;
use crate::walk::{Entry, Family, Walker};
use crate::{sys, Context, Error, Outcome, Result};
use force::Census;
pub(crate) use inodes::scattered;
use log::{Log, Skip};
use mover::{is_out_of_space, Donor};
pub(crate) use related::goal;
use space::FreeSpace;

/// How many places are tried for a file while other writers keep taking them.
const ATTEMPTS: usize = 4;

#[derive(Clone, Copy)]
pub struct Options {
    pub related: bool,
    pub inodes: bool,
    pub force: bool,
    pub dry_run: bool,
}

/// The work on one volume.
struct Defragmenter<'a> {
    volume: Mounted,
    options: Options,
    progress: &'a Progress,
    log: &'a mut Log,
    /// What is free and under no rule, as far as is known.
    free: FreeSpace,
    census: Option<Census>,
    /// Files that have refused to be moved.
    pinned: HashSet<(u64, u64)>,
    /// A number of blocks for which no room could be made in so many runs.
    hopeless: Option<(u64, u64)>,
}

pub fn run(paths: &[PathBuf], options: Options) -> Result<Outcome> {
    let (progress, mut log, mut walker) =
        (Progress::with_lines(), Log::default(), Walker::default());
    log.forced = options.force;
    progress.start("finding files", 0);
    let mut volumes = BTreeMap::new();
    let fstypes: &[_] = match options.dry_run {
        true => &["kinfs", "ext4"],
        false => &["kinfs"],
    };
    for path in paths {
        let status = fs::symlink_metadata(path).about(path)?;
        if status.is_symlink() {
            walker.walk(path, drop)?;
            continue;
        }
        let (_, tree) = match volumes.entry(status.dev()) {
            Slot::Occupied(known) => known.into_mut(),
            Slot::Vacant(new) => new.insert((Mounted::open(path, fstypes)?, Tree::default())),
        };
        walker.walk(path, |family: Family| {
            progress.advance(family.files.len() as u64);
            tree.add(family);
        })?;
    }
    for (is_given, option) in [(options.force, "--force"), (options.inodes, "--inodes")] {
        if is_given && !options.dry_run {
            (volumes.values()).try_for_each(|it| require_privilege(&it.0, option))?;
        }
    }
    for (path, error) in walker.failures {
        log.skipped(&path, error.into());
    }
    for (volume, mut tree) in volumes.into_values() {
        let top = volume.top.clone();
        let defragmenter = Defragmenter {
            volume,
            options,
            progress: &progress,
            log: &mut log,
            free: FreeSpace::default(),
            census: None,
            pinned: HashSet::new(),
            hopeless: None,
        };
        defragmenter.run(&mut tree).about(&top)?;
    }
    Ok(log.finish(options.dry_run))
}

/// An empty rule is refused in any case, but first for want of the privilege.
fn require_privilege(volume: &Mounted, option: &str) -> Result<()> {
    match sys::send_rule(&volume.handle, sys::RuleRequest::Hold, sys::Rule::default()) {
        Err(error) if error.raw_os_error() == Some(libc::EPERM) => Err(Error::about(
            &volume.top,
            format!("{option} needs CAP_SYS_ADMIN"),
        )),
        _ => Ok(()),
    }
}

/// What is free and under no rule.
fn free_space(volume: &Mounted) -> io::Result<FreeSpace> {
    // This gives cached data its blocks, and makes those that were freed available.
    sys::sync_volume(&volume.handle)?;
    let mut free: FreeSpace = volume.space_map()?.free.into_iter().collect();
    (volume.rules()?.iter()).for_each(|rule| free.take(rule.range()));
    Ok(free)
}

pub(crate) fn start_of(layout: &Layout) -> Block {
    layout.pieces().next().unwrap_or_default().start
}

impl Defragmenter<'_> {
    fn run(mut self, tree: &mut Tree) -> io::Result<()> {
        self.free = free_space(&self.volume)?;
        let packed = match self.options.related {
            true => self.pack(tree)?,
            false => HashSet::new(),
        };
        self.log.examined += tree.files().count() as u64;
        let rest = tree.files().filter(|it| !packed.contains(it));
        let rest: Vec<_> = rest.map(|it| &tree.items[it].entry).collect();
        (self.progress).start("defragmenting", rest.iter().map(|it| it.sectors).sum());
        for entry in rest.into_iter().filter(|it| it.sectors > 0) {
            if let Err(why) = self.defragment(entry) {
                self.log.skipped(&entry.path, why);
            }
            self.progress.advance(entry.sectors);
        }
        if self.options.inodes {
            self.renumber(tree)?;
        }
        // Gathering and renumbering wait for no commit.
        sys::sync_volume(&self.volume.handle)
    }

    /// In a dry run the model is all there is of the moves so far, so it stays.
    fn refresh(&mut self) -> io::Result<()> {
        if !self.options.dry_run {
            self.free = free_space(&self.volume)?;
        }
        Ok(())
    }

    fn defragment(&mut self, entry: &Entry) -> std::result::Result<(), Skip> {
        let before = self.volume.layout(&entry.open(false)?)?.piece_count();
        if before <= 1 {
            return Ok(());
        }
        let file = entry.open(true)?;
        let mut attempts = 1..;
        loop {
            match self.improve(entry, &file, before) {
                Err(Skip::Failed(error))
                    if is_out_of_space(&error) && attempts.next() < Some(ATTEMPTS) =>
                {
                    self.census = None;
                    self.refresh()?
                }
                other => return other,
            }
        }
    }

    fn improve(
        &mut self,
        entry: &Entry,
        file: &File,
        before: u64,
    ) -> std::result::Result<(), Skip> {
        let mut layout = self.volume.layout(file)?;
        let (need, pieces) = (layout.blocks(), layout.piece_count());
        if pieces <= 1 {
            return Ok(());
        }
        let mut places = self.free.fewest(need, start_of(&layout), pieces - 1);
        let to_beat = places.as_ref().map_or(pieces, |it| it.len() as u64);
        let room = match self.options.force {
            true => self.make_room(need, to_beat - 1)?,
            false => None,
        };
        if let Some(room) = &room {
            // Some of the pieces that were moved away may have been its own.
            layout = self.volume.layout(file)?;
            places = Some(room.places.clone());
        } else if self.options.force && to_beat > 1 {
            places = self.free.fewest(need, start_of(&layout), pieces - 1);
        }
        self.relocate(entry, file, &layout, &places.ok_or(Skip::NoRoom)?, before)?;
        Ok(())
    }

    /// Moves a whole file, which had `before` extents, from `layout` to `places`.
    fn relocate(
        &mut self,
        entry: &Entry,
        file: &File,
        layout: &Layout,
        places: &[BlockRange],
        before: u64,
    ) -> io::Result<()> {
        let (volume, size) = (&self.volume, layout.blocks());
        let mut after = layout.poured_into(places);
        if !self.options.dry_run {
            let mut done = 0;
            Donor::new(volume, &entry.path, layout, places)?.donate(volume, file, |moved| {
                done += moved;
                if done < size {
                    self.progress.show_aside("moving a large file", done, size);
                }
            })?;
            after = volume.layout(file)?;
        }
        self.follow(entry, layout, &after);
        let size = size * self.volume.block_size;
        (self.log).moved(&entry.path, size, before, after.piece_count());
        Ok(())
    }

    /// Notes that a whole file has moved from `old` to `new`.
    fn follow(&mut self, entry: &Entry, old: &Layout, new: &Layout) {
        self.free.extend(old.pieces());
        let pieces: Vec<_> = new.pieces().collect();
        pieces.iter().for_each(|&piece| self.free.take(piece));
        if let Some(census) = &mut self.census {
            census.relocate(entry, &pieces);
        }
    }
}
