// SPDX-License-Identifier: GPL-2.0

//! What a cold scan of a tree costs, what it would cost after each command, and which to run.
//!
//! The commands' own planners say where everything would be, and [`scan`](super::scan) what reading
//! it there would take.

use std::collections::HashMap;
use std::io;
use std::path::Path;

use super::scan::{Cost, Machine, Scene};
use crate::defrag::bundles::{self, Scale};
use crate::defrag::packing::{self, Move};
use crate::defrag::space::FreeSpace;
use crate::defrag::{goal, scattered, start_of};
use crate::json::{object, Json};
use crate::layout::Layout;
use crate::mounted::{Mounted, SpaceMap};
use crate::text::{bytes, count, escape};
use crate::tree::Tree;

/// A command is advised if it saves this part of the requests that are left without it...
const WORTHWHILE_SHARE: u64 = 4;

/// ...and at least so many.
const WORTHWHILE_REQUESTS: u64 = 16;

/// A command, and what it would do.
struct Remedy {
    command: &'static str,
    after: Cost,
    moved_blocks: u64,
    renumbered: u64,
}

pub struct Verdict {
    block_size: u64,
    /// What a scan costs now, if the volume is mounted as ext4.
    under_ext4: Option<Cost>,
    under_kinfs: Cost,
    /// Each does all that the one before it does.
    remedies: [Remedy; 3],
}

/// Where a tree is on the way through some commands.
#[derive(Clone)]
struct State {
    layouts: Vec<Layout>,
    /// What is free, and what of that is under no rule.
    free: FreeSpace,
    usable: FreeSpace,
    moved_blocks: u64,
}

impl State {
    /// What plain `kinfs defrag` does.
    fn defragment(&mut self, tree: &Tree) {
        for item in tree.files().filter(|&it| tree.items[it].can_move()) {
            let layout = &mut self.layouts[item];
            let (need, most) = (layout.blocks(), layout.piece_count().saturating_sub(1));
            let places = (most > 0).then(|| self.usable.fewest(need, start_of(layout), most));
            if let Some(places) = places.flatten() {
                self.usable.extend(layout.pieces());
                places.iter().for_each(|&place| self.usable.take(place));
                *layout = layout.poured_into(&places);
                self.moved_blocks += need;
            }
        }
    }

    /// What `--related` does before that.
    fn pack(&mut self, tree: &Tree, block_size: u64) -> io::Result<()> {
        let bundles = bundles::find(tree, block_size, |it| tree.items[it].can_move());
        let mut count = |moves: &[Move]| {
            self.moved_blocks += moves.iter().map(|it| it.to.range.len).sum::<u64>();
            Ok(None)
        };
        let (start, scale) = (
            (self.usable.clone(), goal(tree)),
            Scale::of_data(block_size),
        );
        self.usable = packing::pack(&mut self.layouts, &bundles, start, scale, &mut count)?;
        Ok(())
    }

    /// Brings `free` up to date, once items have left the places that `tree` has for them.
    fn settle(mut self, tree: &Tree) -> Self {
        (self.free).extend(tree.layouts.iter().flat_map(Layout::pieces));
        (self.layouts.iter().flat_map(Layout::pieces)).for_each(|piece| self.free.take(piece));
        self
    }
}

impl Verdict {
    pub fn of(volume: &Mounted, space: &SpaceMap, tree: &Tree) -> io::Result<Self> {
        let (machine, tables, scan) = (Machine::of(volume), volume.tables(space)?, tree.scan());
        let mut now = State {
            layouts: tree.layouts.clone(),
            free: space.free.iter().copied().collect(),
            usable: FreeSpace::default(),
            moved_blocks: 0,
        }
        .settle(tree);
        now.usable = now.free.clone();
        (volume.rules()?.iter()).for_each(|rule| now.usable.take(rule.range()));
        let (mut whole, mut packed) = (now.clone(), now.clone());
        whole.defragment(tree);
        packed.pack(tree, volume.block_size)?;
        packed.defragment(tree);
        let (whole, packed) = (whole.settle(tree), packed.settle(tree));

        // New numbers follow one another, and any unused stretch of the tables stands for them.
        let last = scan.iter().map(|it| it.entry.id.1).max().unwrap_or(0);
        let chosen = scattered(&scan, volume, &tables);
        let renumbered = (chosen.iter().map(|it| it.entry.id.1)).zip(last + 1..);
        let (renumbered, same) = (renumbered.collect(), HashMap::new());

        let fixed = space.fixed.iter().copied().collect();
        let scene = Scene {
            tree,
            scan: &scan,
            layouts: &now.layouts,
            renumbered: &same,
            free: &now.free,
            fixed: &fixed,
            tables: &tables,
        };
        let remedy = |command, state: &State, renumbered: &HashMap<_, _>| Remedy {
            command,
            after: Scene {
                layouts: &state.layouts,
                free: &state.free,
                renumbered,
                ..scene
            }
            .under_kinfs(&machine),
            moved_blocks: state.moved_blocks,
            renumbered: renumbered.len() as u64,
        };
        Ok(Self {
            block_size: volume.block_size,
            under_ext4: (!volume.is_kinfs()).then(|| scene.under_ext4(&machine)),
            under_kinfs: scene.under_kinfs(&machine),
            remedies: [
                remedy("kinfs defrag", &whole, &same),
                remedy("kinfs defrag --related", &packed, &same),
                remedy("kinfs defrag --related --inodes", &packed, &renumbered),
            ],
        })
    }

    /// The mildest command that leaves nothing worthwhile to a stronger one.
    fn advice(&self) -> Option<&Remedy> {
        let (mut advice, mut left) = (None, self.under_kinfs);
        for remedy in &self.remedies {
            if is_worthwhile(left, remedy.after) {
                (advice, left) = (Some(remedy), remedy.after);
            }
        }
        advice
    }

    pub fn text(&self, path: &Path) -> String {
        let size = |blocks: u64| bytes(blocks * self.block_size);
        let cost = |it: Cost| {
            format!(
                "about {} ({})",
                count(it.requests, "request"),
                size(it.blocks)
            )
        };
        let work = |remedy: &Remedy| match (remedy.moved_blocks, remedy.renumbered) {
            (0, 0) => "moves nothing".into(),
            (blocks, 0) => format!("moves {}", size(blocks)),
            (blocks, inodes) => format!("moves {} and {}", size(blocks), count(inodes, "inode")),
        };
        let (name, now) = (escape(path), self.under_ext4.unwrap_or(self.under_kinfs));
        let mut text = format!(
            "\nVerdict: a cold scan of {name}, as by tar, takes {}\n",
            cost(now)
        );
        if self.under_ext4.is_some() {
            text += &format!("  mounted as kinfs: {}\n", cost(self.under_kinfs));
        }
        for remedy in &self.remedies {
            let (command, after) = (remedy.command, cost(remedy.after));
            text += &format!("  after {command}, which {}: {after}\n", work(remedy));
        }
        let saved = now.requests.saturating_sub(self.under_kinfs.requests);
        let mount = format!(
            "Mount it as kinfs, to save about {}",
            count(saved, "request")
        );
        text + &match (self.advice(), is_worthwhile(now, self.under_kinfs)) {
            (Some(it), _) if self.under_ext4.is_some() => {
                format!("{mount}, and then run: {} {name}\n", it.command)
            }
            (Some(it), _) => format!("Run: {} {name}\n", it.command),
            (None, true) => format!("{mount}. Nothing is worth moving.\n"),
            (None, false) => "Nothing is worth moving.\n".into(),
        }
    }

    pub fn json(&self) -> Json {
        let size = |blocks: u64| blocks * self.block_size;
        let cost = |it: Cost| object! { "requests": it.requests, "read_bytes": size(it.blocks) };
        let remedies = self.remedies.iter().map(|it| {
            object! {
                "command": it.command,
                "requests": it.after.requests,
                "read_bytes": size(it.after.blocks),
                "moved_bytes": size(it.moved_blocks),
                "renumbered_inodes": it.renumbered,
            }
        });
        object! {
            "mounted_as": if self.under_ext4.is_some() { "ext4" } else { "kinfs" },
            "now": cost(self.under_ext4.unwrap_or(self.under_kinfs)),
            "as_kinfs": cost(self.under_kinfs),
            "after": Json::list(remedies),
            "advice": self.advice().map(|it| it.command),
        }
    }
}

fn is_worthwhile(before: Cost, after: Cost) -> bool {
    let least = WORTHWHILE_REQUESTS.max(before.requests / WORTHWHILE_SHARE);
    before.requests >= after.requests + least
}
