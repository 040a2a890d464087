// SPDX-License-Identifier: GPL-2.0

//! Packing a directory's files side by side, in the order in which `readdir` lists them.

use std::collections::HashSet;
use std::fs::File;
use std::io;
use std::path::Path;

use kinfs_core::ondisk::BlockRange;

use super::force::Room;
use super::log::Skip;
use super::mover::is_out_of_space;
use super::space::FreeSpace;
use super::{start_of, Defragmenter, ATTEMPTS};
use crate::layout::{Layout, Scatter};
use crate::walk::Entry;

/// The largest file that is packed. Reading a larger one takes far longer than the seek to it.
const MEMBER_BYTES: u64 = 16 << 20;

/// Files count as packed while gaps add no more than this part to their size.
const SLACK_SHARE: u64 = 8;

struct Member<'a> {
    entry: &'a Entry,
    layout: Layout,
}

fn scatter(members: &[Member<'_>]) -> Scatter {
    Scatter::of(members.iter().flat_map(|member| member.layout.pieces()))
}

fn is_packed(members: &[Member<'_>]) -> bool {
    let Scatter { blocks, span, .. } = scatter(members);
    let are_whole = members.iter().all(|it| it.layout.piece_count() == 1);
    members.len() < 2 || (are_whole && span <= blocks + blocks / SLACK_SHARE)
}

impl Defragmenter<'_> {
    /// Returns the files that need nothing more, or have been reported as skipped.
    pub(super) fn pack(&mut self, directory: &Path, files: &[Entry]) -> HashSet<(u64, u64)> {
        let mut members: Vec<_> = files.iter().filter_map(|it| self.member(it)).collect();
        let mut settled = HashSet::new();
        if !is_packed(&members) {
            members.retain(|member| match member.entry.open(true) {
                Ok(_) => true,
                Err(error) => {
                    self.log.skipped(&member.entry.path, error.into());
                    settled.insert(member.entry.id);
                    false
                }
            });
        }
        if !is_packed(&members) {
            let before = scatter(&members);
            match self.pack_members(directory, &mut members, &mut settled) {
                Ok(()) => {
                    self.log
                        .packed(directory, self.volume.block_size, before, scatter(&members))
                }
                Err(why) => self.log.skipped(directory, why),
            }
        }
        let whole = members.iter().filter(|it| it.layout.piece_count() == 1);
        settled.extend(whole.map(|member| member.entry.id));
        settled
    }

    /// A file that cannot be read is left for the pass over single files to report.
    fn member<'e>(&self, entry: &'e Entry) -> Option<Member<'e>> {
        let layout = self.volume.layout(&entry.open(false).ok()?).ok()?;
        let size = layout.blocks() * self.volume.block_size;
        (1..=MEMBER_BYTES)
            .contains(&size)
            .then_some(Member { entry, layout })
    }

    fn pack_members(
        &mut self,
        directory: &Path,
        members: &mut [Member<'_>],
        settled: &mut HashSet<(u64, u64)>,
    ) -> Result<(), Skip> {
        let mut done = 0;
        for _ in 0..ATTEMPTS {
            let (places, _room) = self.choose_places(directory, members, done)?;
            for place in places {
                let member = &mut members[done];
                match self.move_member(member, place) {
                    Ok(()) => {}
                    Err(error) if is_out_of_space(&error) => break,
                    Err(error) => {
                        self.log.skipped(&member.entry.path, error.into());
                        settled.insert(member.entry.id);
                    }
                }
                done += 1;
                (self.progress).show_aside("packing", done as u64, members.len() as u64);
            }
            if done == members.len() {
                return Ok(());
            }
            self.census = None;
            self.refresh()?;
        }
        Err(io::Error::from_raw_os_error(libc::ENOSPC).into())
    }

    /// Places for the members after the first `done`, which are better than those that they have.
    fn choose_places(
        &mut self,
        directory: &Path,
        members: &[Member<'_>],
        done: usize,
    ) -> Result<(Vec<BlockRange>, Option<Room>), Skip> {
        let (placed, rest) = members.split_at(done);
        let sizes: Vec<_> = rest.iter().map(|member| member.layout.blocks()).collect();
        // A reader comes from the directory's own block.
        let own = File::open(directory).and_then(|it| self.volume.layout(&it));
        let own = own.ok().filter(|layout| layout.blocks() > 0);
        let last = placed.last().map(|member| &member.layout);
        let goal = start_of(last.or(own.as_ref()).unwrap_or(&rest[0].layout));

        let need = sizes.iter().sum();
        let room = match self.options.force && self.free.longest() < need {
            true => self.make_room(need, 1)?,
            false => None,
        };
        let places = match &room {
            Some(room) => FreeSpace::from_iter(room.places.clone()).pack(&sizes, goal),
            None => self.free.pack(&sizes, goal),
        };
        let now = scatter(rest);
        let is_better = |places: &Vec<BlockRange>| {
            let then = Scatter::of(places.iter().copied());
            then.runs == 1 || (then.runs < now.runs && then.travel < now.travel)
        };
        Ok((places.filter(is_better).ok_or(Skip::NoRoom)?, room))
    }

    fn move_member(&mut self, member: &mut Member<'_>, place: BlockRange) -> io::Result<()> {
        let file = member.entry.open(true)?;
        let layout = self.volume.layout(&file)?;
        if layout.blocks() > place.len {
            return Err(io::Error::from_raw_os_error(libc::EBUSY));
        }
        let before = member.layout.piece_count();
        member.layout = self.relocate(member.entry, &file, &layout, &[place], before)?;
        Ok(())
    }
}
