// SPDX-License-Identifier: GPL-2.0

//! `kinfs report`: how fragmented files, directories and free space are, and what to do.

pub mod histogram;
pub mod map;
mod scan;
mod verdict;

use std::cmp::Reverse;
use std::fs;
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};

use crate::json::{object, Json};
use crate::layout::Scatter;
use crate::mounted::{Mounted, SpaceMap};
use crate::progress::Progress;
use crate::text::{bytes, count, describe, escape};
use crate::tree::Tree;
use crate::walk::{Family, Walker};
use crate::{Context, Outcome, Result, Status};
use histogram::Histogram;
use map::{BlockMap, Use};
use verdict::Verdict;

/// How many of the worst files and directories are named.
const WORST: usize = 10;

struct Survey {
    volume: Mounted,
    tree: Tree,
    blocks: u64,
    map: BlockMap,
    /// Files by their extents, free blocks by the length of their run, directories by their runs.
    files: Histogram,
    free: Histogram,
    directories: Histogram,
    empty_files: u64,
    worst_files: Vec<(String, Scatter)>,
    worst_directories: Vec<(String, Scatter)>,
    skipped: Vec<(PathBuf, io::Error)>,
}

pub fn run(path: &Path, svg: Option<&Path>) -> Result<Outcome> {
    let volume = Mounted::open(path, &["kinfs", "ext4"])?;
    let space = volume.space_map().about(path)?;
    let mut survey = Survey::of_space(volume, &space);
    let (mut walker, progress) = (Walker::default(), Progress::new());
    progress.start("files", 0);
    walker.walk(path, |family| survey.add(family, &progress))?;
    survey.skipped.extend(walker.failures);
    let verdict = Verdict::of(&survey.volume, &space, &survey.tree).about(path)?;
    if let Some(file) = svg {
        let line = |(name, it): &(String, Scatter)| format!("{name}: {}", count(it.runs, "extent"));
        let notes: Vec<_> = survey.worst_files.iter().map(line).collect();
        fs::write(file, survey.map.svg(&escape(path), &notes)).about(file)?;
    }
    Ok(Outcome {
        status: if survey.skipped.is_empty() {
            Status::Success
        } else {
            Status::Partial
        },
        text: survey.text() + &verdict.text(path),
        json: survey.json(path, &verdict),
    })
}

fn rank(worst: &mut Vec<(String, Scatter)>, path: &Path, scatter: Scatter) {
    if scatter.runs > worst.get(WORST - 1).map_or(1, |last| last.1.runs) {
        worst.push((escape(path), scatter));
        worst.sort_by_key(|it| Reverse(it.1.runs));
        worst.truncate(WORST);
    }
}

impl Survey {
    fn of_space(volume: Mounted, space: &SpaceMap) -> Self {
        let (mut map, mut free) = (BlockMap::new(space.blocks), Histogram::default());
        for &run in &space.free {
            map.add(run, Use::Free);
            free.add(run.len, run.len);
        }
        space
            .fixed
            .iter()
            .for_each(|&run| map.add(run, Use::Metadata));
        Self {
            volume,
            tree: Tree::default(),
            blocks: space.blocks,
            map,
            files: Histogram::default(),
            free,
            directories: Histogram::default(),
            empty_files: 0,
            worst_files: Vec::new(),
            worst_directories: Vec::new(),
            skipped: Vec::new(),
        }
    }

    fn add(&mut self, family: Family, progress: &Progress) {
        let (mut all, first) = (Vec::new(), self.tree.items.len());
        let directory = family.directory.as_ref().map(|it| it.path.clone());
        self.tree.add(family);
        for item in first..self.tree.items.len() {
            let located = self.tree.locate(&self.volume, item);
            let entry = &self.tree.items[item].entry;
            // The walk reports a directory that cannot be read.
            if entry.is_dir {
                continue;
            }
            progress.advance(1);
            if let Err(error) = located {
                self.skipped.push((entry.path.clone(), error));
                continue;
            }
            let pieces: Vec<_> = self.tree.layouts[item].pieces().collect();
            let runs = pieces.len() as u64;
            match runs {
                0 => self.empty_files += 1,
                _ => self.files.add(runs, 1),
            }
            let usage = if runs > 1 {
                Use::Fragmented
            } else {
                Use::Contiguous
            };
            pieces.iter().for_each(|&piece| self.map.add(piece, usage));
            all.extend(&pieces);
            rank(
                &mut self.worst_files,
                &entry.path,
                Scatter {
                    runs,
                    ..Scatter::of(pieces)
                },
            );
        }
        if let Some(directory) = directory.as_ref().filter(|_| !all.is_empty()) {
            let scatter = Scatter::of(all);
            self.directories.add(scatter.runs, 1);
            rank(&mut self.worst_directories, directory, scatter);
        }
    }

    fn text(&self) -> String {
        let size = |blocks: u64| bytes(blocks * self.volume.block_size);
        let plain = |number: u64| number.to_string();
        let worst = |list: &[(String, Scatter)], noun| {
            let line = |(name, it): &(String, Scatter)| {
                let (runs, blocks, span) = (count(it.runs, noun), size(it.blocks), size(it.span));
                format!("  {name}: {blocks} in {runs} across {span}\n")
            };
            list.iter().map(line).collect::<String>()
        };
        let skipped = |(path, error): &(PathBuf, io::Error)| {
            format!("{}: skipped: {}\n", escape(path), describe(error))
        };
        let in_colour = io::stdout().is_terminal() && std::env::var_os("NO_COLOR").is_none();
        let (files, free, directories) = (&self.files, &self.free, &self.directories);
        [
            format!(
                "Files: {} with data in {}, and {} without\n",
                files.count(),
                count(files.sum(), "extent"),
                self.empty_files
            ),
            files.table(["extents", "files"], plain),
            worst(&self.worst_files, "extent"),
            format!(
                "\nDirectories: {} with data, whose files lie in {}\n",
                directories.count(),
                count(directories.sum(), "run")
            ),
            directories.table(["runs", "directories"], plain),
            worst(&self.worst_directories, "run"),
            format!(
                "\nFree space: {} of {} in {}, the longest {}\n",
                size(free.sum()),
                size(self.blocks),
                count(free.count(), "run"),
                size(free.max())
            ),
            free.table(["length", "runs"], size),
            format!(
                "\nBlock map: {} a cell\n",
                size(self.map.blocks_per_letter())
            ),
            self.map.text(in_colour),
            self.skipped.iter().map(skipped).collect(),
        ]
        .concat()
    }

    fn json(&self, path: &Path, verdict: &Verdict) -> Json {
        let worst = |list: &[(String, Scatter)], runs| {
            Json::list(list.iter().map(|(name, it)| {
                Json::object([
                    ("path", name.as_str().into()),
                    (runs, it.runs.into()),
                    ("blocks", it.blocks.into()),
                    ("span", it.span.into()),
                ])
            }))
        };
        let skipped = self.skipped.iter().map(|(path, error)| {
            object! { "path": escape(path), "message": describe(error) }
        });
        object! {
            "path": escape(path),
            "block_size": self.volume.block_size,
            "blocks": self.blocks,
            "files": object! {
                "count": self.files.count(),
                "empty": self.empty_files,
                "extents": self.files.sum(),
                "histogram": self.files.json(),
                "worst": worst(&self.worst_files, "extents"),
            },
            "directories": object! {
                "count": self.directories.count(),
                "runs": self.directories.sum(),
                "histogram": self.directories.json(),
                "worst": worst(&self.worst_directories, "runs"),
            },
            "free": object! {
                "blocks": self.free.sum(),
                "runs": self.free.count(),
                "longest": self.free.max(),
                "histogram": self.free.json(),
            },
            "skipped": Json::list(skipped),
            "verdict": verdict.json(),
        }
    }
}
