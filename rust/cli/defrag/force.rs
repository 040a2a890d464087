// SPDX-License-Identifier: GPL-2.0

//! Making room by moving other files: carrying out a [`Clearing`].

use std::collections::{BTreeSet, HashMap, HashSet};
use std::fs::File;
use std::io;

use kinfs_core::ondisk::BlockRange;

use super::clearing::{self, Clearing, Move, Piece};
use super::mover::{is_out_of_space, Donor};
use super::Defragmenter;
use crate::sys::{self, Rule, RuleRequest};
use crate::walk::{Entry, Walker};

/// How many plans are begun before a volume that keeps changing is given up.
const ATTEMPTS: usize = 4;

/// The volume's files and their pieces.
#[derive(Default)]
pub struct Census {
    files: Vec<Entry>,
    pieces: Vec<Piece>,
    /// The new places of files that have been moved whole since `pieces` was last used.
    relocated: HashMap<(u64, u64), Vec<BlockRange>>,
}

/// Free blocks that other writers keep out of, until this is dropped or the process ends.
pub struct Room {
    pub places: Vec<BlockRange>,
    _rules: File,
}

impl Defragmenter<'_> {
    /// Frees `need` blocks in at most `most` runs, if it can be done.
    pub(super) fn make_room(&mut self, need: u64, most: u64) -> io::Result<Option<Room>> {
        // Failing for this size once, it would only cost a walk to fail for a larger one.
        if most == 0 || self.hopeless.is_some_and(|it| need >= it.0 && most <= it.1) {
            return Ok(None);
        }
        for _ in 0..ATTEMPTS {
            let Some(clearing) = self.plan_clearing(need, most)? else {
                self.hopeless = Some((need, most));
                return Ok(None);
            };
            // The rules are advisory, so that they cost no other writer an ENOSPC.
            let rules = File::open(&self.volume.top)?;
            for &window in clearing.windows.iter().filter(|_| !self.options.dry_run) {
                sys::send_rule(&rules, RuleRequest::Hold, Rule::new(window, true))?;
            }
            if self.clear(&clearing.moves)? {
                return Ok(Some(Room {
                    places: clearing.room,
                    _rules: rules,
                }));
            }
            self.census = None;
        }
        Ok(None)
    }

    fn plan_clearing(&mut self, need: u64, most: u64) -> io::Result<Option<Clearing>> {
        if self.census.is_none() {
            self.census = Some(self.take_census()?);
        }
        self.refresh()?;
        let census = self.census.get_or_insert_default();
        census.catch_up();
        let Census { files, pieces, .. } = census;
        loop {
            pieces.retain(|piece| !self.pinned.contains(&files[piece.file].id));
            let Some(clearing) = clearing::plan(&self.free, pieces, need, most) else {
                return Ok(None);
            };
            // Only now are files opened for writing, since that wakes whoever watches them.
            let moved: BTreeSet<_> = clearing.moves.iter().map(|it| it.piece.file).collect();
            let refusing = moved
                .iter()
                .map(|&it| &files[it])
                .filter(|it| it.open(true).is_err());
            let refusing: HashSet<_> = refusing.map(|entry| entry.id).collect();
            if refusing.is_empty() {
                return Ok(Some(clearing));
            }
            self.pinned.extend(refusing);
        }
    }

    fn take_census(&self) -> io::Result<Census> {
        let rules = self.volume.rules()?;
        let mut census = Census::default();
        let walked = Walker::default().walk(&self.volume.top, |family| {
            for entry in family.files.into_iter().filter(|entry| entry.sectors > 0) {
                let layout = entry.open(false).and_then(|file| self.volume.layout(&file));
                let (layout, file) = (layout.unwrap_or_default(), census.files.len());
                let unruled = layout
                    .pieces()
                    .filter(|&it| !rules.iter().any(|rule| rule.range().overlaps(it)));
                census
                    .pieces
                    .extend(unruled.map(|range| Piece { range, file }));
                census.files.push(entry);
            }
        });
        walked.map_err(|error| io::Error::other(error.to_string()))?;
        Ok(census)
    }

    /// Returns whether every move was made. If not, the volume has changed under the plan.
    fn clear(&mut self, moves: &[Move]) -> io::Result<bool> {
        for (done, step) in moves.iter().enumerate() {
            let Some(census) = &self.census else {
                return Ok(false);
            };
            let entry = &census.files[step.piece.file];
            match self.shift(entry, step) {
                Ok(()) => {}
                Err(error) if is_out_of_space(&error) => return Ok(false),
                Err(error) if matches!(error.raw_os_error(), Some(libc::EIO | libc::EROFS)) => {
                    return Err(error)
                }
                Err(_) => {
                    self.pinned.insert(entry.id);
                    return Ok(false);
                }
            }
            self.log
                .displaced(entry.id, step.piece.range.len * self.volume.block_size);
            self.free.give(step.piece.range);
            self.free.take(step.to);
            self.progress
                .show_aside("making room", done as u64 + 1, moves.len() as u64);
        }
        if let Some(census) = &mut self.census {
            census.follow(moves);
        }
        Ok(true)
    }

    fn shift(&self, entry: &Entry, step: &Move) -> io::Result<()> {
        if self.options.dry_run {
            return Ok(());
        }
        let (volume, file) = (&self.volume, entry.open(true)?);
        let layout = volume.layout(&file)?;
        let part = layout.within(step.piece.range);
        // If the file has grown at either end of the piece, the move would split it there.
        if !part.extents().is_empty() && !layout.pieces().any(|it| it == step.piece.range) {
            return Err(io::Error::other("it has changed"));
        }
        let go = |places: &[BlockRange]| {
            Donor::new(volume, &entry.path, &part, places)?.donate(volume, &file, |_| ())
        };
        if step.via.is_empty() {
            return go(&[step.to]);
        }
        let result = go(&step.via).and_then(|()| go(&[step.to]));
        if result.is_err() {
            // Its old place is still under the rule, and there it is in one piece again.
            let _ = go(&[step.piece.range]);
        }
        result
    }
}

impl Census {
    fn follow(&mut self, moves: &[Move]) {
        let moved: HashMap<_, _> = moves.iter().map(|it| (it.piece.range, it.to)).collect();
        for piece in &mut self.pieces {
            piece.range = moved.get(&piece.range).copied().unwrap_or(piece.range);
        }
    }

    /// Notes that a file now lies in `places`.
    pub fn relocate(&mut self, entry: &Entry, places: &[BlockRange]) {
        self.relocated.insert(entry.id, places.to_vec());
    }

    fn catch_up(&mut self) {
        let (files, relocated) = (&self.files, std::mem::take(&mut self.relocated));
        self.pieces
            .retain(|piece| !relocated.contains_key(&files[piece.file].id));
        for (file, entry) in files.iter().enumerate() {
            let places = relocated.get(&entry.id).into_iter().flatten();
            self.pieces
                .extend(places.map(|&range| Piece { range, file }));
        }
    }
}
