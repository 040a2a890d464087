// SPDX-License-Identifier: GPL-2.0

//! Telling directories that fill in turn from those that fill in one go.
//!
//! Unless `dir_reserve` is given, new inodes are packed one after another into an area that all
//! directories share. That keeps together whatever is made in one go, and wastes no table block. A
//! directory that keeps coming back after others have had their turn gets areas of its own.

use crate::ondisk::{Geometry, Group, Ino};
use crate::runtime::atomic::{AtomicU32, Ordering::Relaxed};

/// So many interruptions show that a directory fills in turn with others.
const TURNS: u8 = 4;

/// One interruption by so many inodes shows it by itself.
const LONG_TURN: u32 = 32;

/// The inode that was last packed, for each of a few groups. Races on it cost a part of an area.
pub(super) struct LastPacked([AtomicU32; 64]);

impl LastPacked {
    pub(super) const fn new() -> Self {
        Self([const { AtomicU32::new(0) }; 64])
    }

    fn slot(&self, group: Group) -> Option<&AtomicU32> {
        self.0.get(group.0 as usize % self.0.len())
    }

    /// An inode of the area that `group` shares.
    pub(super) fn get(&self, geometry: &Geometry, group: Group) -> Option<Ino> {
        let ino = Ino(self.slot(group)?.load(Relaxed));
        (geometry.is_valid_ino(ino) && geometry.group_of_ino(ino) == group).then_some(ino)
    }

    pub(super) fn set(&self, geometry: &Geometry, ino: Ino) {
        if let Some(slot) = self.slot(geometry.group_of_ino(ino)) {
            slot.store(ino.0, Relaxed);
        }
    }
}

/// How a directory has been filled.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Turns {
    /// The file that it packed last.
    pub(super) last: Option<Ino>,
    interruptions: u8,
}

impl Turns {
    /// Whether it has earned areas of its own.
    pub(super) fn is_in_turn(self) -> bool {
        self.interruptions >= TURNS
    }

    /// Notes that it needs another file, now that `newest` is the last to be packed in its group.
    pub(super) fn come_back(&mut self, newest: Ino) {
        let more = match self.last.take().map_or(0, |last| last.0.abs_diff(newest.0)) {
            0 => 0,
            1..LONG_TURN => 1,
            _ => TURNS,
        };
        self.interruptions = self.interruptions.saturating_add(more);
    }

    /// Notes a new subdirectory. Coming back from it is how any tree is copied, and is no turn.
    pub(super) fn descend(&mut self) {
        if !self.is_in_turn() {
            *self = Self::default();
        }
    }
}
