// SPDX-License-Identifier: GPL-2.0

//! `kinfs defrag`: making files contiguous, and putting a directory's files side by side.
//!
//! [`space`] and [`clearing`] choose places and touch nothing. A file is moved only once a donor owns
//! all of its new place, and only if that is better than its old one.

pub mod clearing;
mod force;
mod log;
mod mover;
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
use crate::walk::{Entry, Family, Walker};
use crate::{sys, Context, Error, Outcome, Result};
use force::Census;
use log::{Log, Skip};
use mover::{is_out_of_space, Donor};
use space::FreeSpace;

/// How many places are tried for a file while other writers keep taking them.
const ATTEMPTS: usize = 4;

#[derive(Clone, Copy)]
pub struct Options {
    pub related: bool,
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
    let (progress, mut log, mut walker) = (Progress::new(), Log::default(), Walker::default());
    log.forced = options.force;
    progress.start("finding files", 0);
    let mut volumes = BTreeMap::new();
    for path in paths {
        let status = fs::symlink_metadata(path).about(path)?;
        if status.is_symlink() {
            walker.walk(path, drop)?;
            continue;
        }
        let (_, families) = match volumes.entry(status.dev()) {
            Slot::Occupied(known) => known.into_mut(),
            Slot::Vacant(new) => new.insert((Mounted::open(path, &["kinfs"])?, Vec::new())),
        };
        walker.walk(path, |family: Family| {
            progress.advance(family.files.len() as u64);
            families.push(family);
        })?;
    }
    if options.force && !options.dry_run {
        volumes
            .values()
            .try_for_each(|it| require_privilege(&it.0))?;
    }
    for (path, error) in walker.failures {
        log.skipped(&path, error.into());
    }
    for (volume, families) in volumes.into_values() {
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
        defragmenter.run(&families).about(&top)?;
    }
    Ok(log.finish(options.dry_run))
}

/// An empty rule is refused in any case, but first for want of the privilege.
fn require_privilege(volume: &Mounted) -> Result<()> {
    match sys::send_rule(&volume.handle, sys::RuleRequest::Hold, sys::Rule::default()) {
        Err(error) if error.raw_os_error() == Some(libc::EPERM) => {
            Err(Error::about(&volume.top, "--force needs CAP_SYS_ADMIN"))
        }
        _ => Ok(()),
    }
}

fn start_of(layout: &Layout) -> Block {
    layout.pieces().next().unwrap_or_default().start
}

impl Defragmenter<'_> {
    fn run(mut self, families: &[Family]) -> io::Result<()> {
        self.load_free_space()?;
        let files = families.iter().flat_map(|family| &family.files);
        self.progress
            .start("defragmenting", files.map(|it| it.sectors).sum());
        for family in families {
            self.log.examined += family.files.len() as u64;
            let packed = match &family.directory {
                Some(directory) if self.options.related => self.pack(directory, &family.files),
                _ => HashSet::new(),
            };
            for entry in family.files.iter().filter(|it| it.sectors > 0) {
                if !packed.contains(&entry.id) {
                    if let Err(why) = self.defragment(entry) {
                        self.log.skipped(&entry.path, why);
                    }
                }
                self.progress.advance(entry.sectors);
            }
        }
        Ok(())
    }

    fn load_free_space(&mut self) -> io::Result<()> {
        // This gives cached data its blocks, and makes those that were freed available.
        sys::sync_volume(&self.volume.handle)?;
        self.free = self.volume.space_map()?.free.into_iter().collect();
        for rule in sys::list_rules(&self.volume.handle)? {
            self.free.take(rule.range());
        }
        Ok(())
    }

    /// In a dry run the model is all there is of the moves so far, so it stays.
    fn refresh(&mut self) -> io::Result<()> {
        match self.options.dry_run {
            true => Ok(()),
            false => self.load_free_space(),
        }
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
    ) -> io::Result<Layout> {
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
        layout.pieces().for_each(|piece| self.free.give(piece));
        let pieces: Vec<_> = after.pieces().collect();
        pieces.iter().for_each(|&piece| self.free.take(piece));
        if let Some(census) = &mut self.census {
            census.relocate(entry, &pieces);
        }
        self.log.moved(
            &entry.path,
            size * volume.block_size,
            before,
            after.piece_count(),
        );
        Ok(after)
    }
}
