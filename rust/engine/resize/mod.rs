// SPDX-License-Identifier: GPL-2.0

//! Changing the size of a volume that is in use.
//!
//! A shrink closes the tail to new blocks and inodes, moves out the fixed metadata that stays, gives
//! its inodes new numbers, moves its blocks out, and cuts it off.
//! A growth adds the groups of one descriptor block at a time. Each transaction
//! leaves a valid volume, and nothing else records the progress: running it again finishes the job.
//!
//! The defragmenter borrows two of the parts: it [gathers](gather) blocks, and [renumbers](renumber()) inodes.
//!
//! The caller runs one resize of a volume at a time. Its parts are kept from being inlined, so that
//! their frames do not add up on the kernel's stack.

mod backups;
mod blocks;
mod cut;
mod donor;
pub mod gather;
mod grow;
mod handover;
mod hidden;
mod host;
mod journal;
mod limits;
mod obstacles;
mod renumber;
mod shape;
mod steps;
mod tables;
mod walk;

pub use host::{Found, Host, Stage};
pub use limits::{immovable, largest, smallest};
pub use renumber::child as renumber;

use super::alloc::rules::{Holder, Rule, Writers};
use super::{Error, Store, Volume};
use crate::ondisk::{Block, BlockRange, Geometry, Group, Ino};
use crate::runtime::atomic::Ordering::Relaxed;

/// How many passes may move nothing before a shrink gives up. A rename can hide a file from one.
const IDLE_PASSES: u32 = 4;

/// Why a size cannot be reached. The numbers are those of `include/kinfs.h`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// The device is too small.
    Device = 1,
    /// The volume's block or inode numbers would overflow, or new groups cannot be laid out.
    Format = 2,
    /// The blocks in use would not fit.
    Data = 3,
    /// The inodes in use would not fit.
    Inodes = 4,
    /// The journal lies beyond it, and has a name or would end up in too many pieces.
    Journal = 5,
    /// A bad block lies beyond it, or a block of a reserved inode that kinfs does not know.
    Hidden = 6,
    /// A bitmap or inode table of a group that would stay lies beyond it, and no free run holds it.
    Tables = 7,
    /// `stable_inodes` forbids renumbering an inode.
    StableInodes = 8,
    /// An inode has more names and subdirectories than one transaction can change.
    Names = 9,
    /// Blocks that have to move are in use as swap space.
    InUse = 10,
    /// Not even the smallest step towards it fits in one transaction.
    SmallJournal = 11,
    /// Without a journal, a crash in a shrink could lose files.
    NoJournal = 12,
    /// The volume has had errors, or its reserved descriptor blocks have no owner.
    Unsound = 13,
    /// The tail has blocks or inodes in use that belong to no file that could be found.
    Leftovers = 14,
}

/// Why a size cannot be reached, and what can.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Refusal {
    /// The cause.
    pub obstacle: Obstacle,
    /// The inode that it is about.
    pub ino: Option<Ino>,
    /// The nearest size in blocks that it is not in the way of.
    pub nearest: u64,
}

/// Why a resize has stopped. The volume is valid, at the old size or on the way to the new one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop<E> {
    /// The size cannot be reached.
    Refused(Refusal),
    /// The engine failed.
    Failed(Error),
    /// The [`Host`] failed, or was told to stop.
    Host(E),
}

impl<E> From<Error> for Stop<E> {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl<E> From<Refusal> for Stop<E> {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl<E> From<crate::runtime::AllocError> for Stop<E> {
    fn from(error: crate::runtime::AllocError) -> Self {
        Self::Failed(error.into())
    }
}

/// The result of a part of a resize.
pub type Step<H, T = ()> = Result<T, Stop<<H as Host>::Error>>;

/// A size that nothing is known to be in the way of, and the work of reaching it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Plan {
    /// The size in blocks. It is less than was asked for if the last group would be of no use.
    pub size: u64,
    /// The blocks to move.
    pub blocks: u64,
    /// The inodes to renumber.
    pub inodes: u64,
}

/// What a shrink to some size takes away.
#[derive(Clone, Copy)]
struct Tail {
    blocks: BlockRange,
    first_group: Group,
    /// The highest inode number that stays.
    last_kept: Ino,
}

impl Tail {
    fn new(geometry: &Geometry, size: u64) -> Self {
        let resized = geometry.resized(size);
        Self {
            blocks: BlockRange::between(Block(size), Block(geometry.block_count())),
            first_group: Group(resized.group_count()),
            last_kept: Ino(resized.inode_count()),
        }
    }

    fn holds(&self, ino: Ino) -> bool {
        ino > self.last_kept
    }

    /// The groups that go whole.
    fn groups(&self, geometry: &Geometry) -> impl DoubleEndedIterator<Item = Group> {
        (self.first_group.0..geometry.group_count()).map(Group)
    }

    fn used_inodes<S: Store>(&self, volume: &Volume<S>) -> u64 {
        let count = volume.geometry().inodes_per_group();
        let infos = volume.groups.iter().skip(self.first_group.0 as usize);
        let used = infos.map(|info| count.saturating_sub(info.free_inodes.load(Relaxed)));
        used.map(u64::from).sum()
    }

    fn used_blocks<S: Store>(&self, volume: &Volume<S>) -> super::Result<u64> {
        use super::alloc::block_group::BlockGroup;
        let infos = volume.groups.iter().skip(self.first_group.0 as usize);
        let free: u64 = infos
            .map(|info| u64::from(info.free_blocks.load(Relaxed)))
            .sum();
        let last = Group(self.first_group.0.saturating_sub(1));
        let own = volume.geometry().group_range(last);
        let cut_off = BlockGroup::lock(volume, last)?.with_bitmap(|used| {
            let kept = self.blocks.start.since(own.start) as u32;
            crate::ondisk::bitmap::count_zeros(used, kept, own.len as u32)
        });
        let unused = free + u64::from(cut_off) + volume.system_zones.count(self.blocks);
        Ok(self.blocks.len.saturating_sub(unused))
    }
}

/// Checks that the volume can have `size` blocks. It changes nothing but what is cached.
#[inline(never)]
pub fn plan<H: Host>(host: &H, size: u64) -> Step<H, Plan> {
    let volume = host.volume();
    let size = limits::check(host, size)?;
    if size >= volume.geometry().block_count() {
        return Ok(Plan {
            size,
            ..Plan::default()
        });
    }
    let tail = Tail::new(volume.geometry(), size);
    let in_tail = |run| tail.blocks.intersect(run).map_or(0, |part| part.len);
    let fixed = obstacles::fixed_to_move(volume, &handover::Log::of(volume)?, &tail, in_tail);
    Ok(Plan {
        size,
        blocks: tail.used_blocks(volume)? + fixed,
        inodes: tail.used_inodes(volume),
    })
}

/// Gives the volume `size` blocks. On return its journal holds nothing from beyond the new end.
pub fn run<H: Host>(host: &H, size: u64) -> Step<H, Plan> {
    let (volume, plan) = (host.volume(), plan(host, size)?);
    let resized = match plan.size < volume.geometry().block_count() {
        true => shrink(host, &plan),
        false => grow::run(host, plan.size),
    };
    (volume.allocator).set_open_groups(volume.geometry().group_count());
    let reopened = volume.rules().refit();
    // One that has stopped early may have moved or cut something too. This is also all that is left
    // of a resize that a crash cut short at its very end.
    let backed_up = backups::write(host);
    if let Err(Stop::Failed(Error::NoSpace)) = resized {
        // Others have taken the room meanwhile.
        limits::check(host, size)?;
    }
    resized?;
    reopened?;
    backed_up.map(|()| plan)
}

fn shrink<H: Host>(host: &H, plan: &Plan) -> Step<H> {
    let volume = host.volume();
    let tail = Tail::new(volume.geometry(), plan.size);
    let rule = Rule {
        range: tail.blocks,
        is_mandatory: true,
        holder: Some(Holder::SHRINK),
    };
    // From here on, no inode that is still being made has its number or a block in the tail.
    host.while_idle(|| {
        volume.allocator.set_open_groups(tail.first_group.0);
        volume.rules().add(rule, Writers::Drained)
    })??;
    move_fixed(host, &tail)?;
    // Inodes go first, since blocks are placed near their inode.
    let inodes = || Ok(tail.used_inodes(volume));
    let pass = || walk::run(host, &tail).and_then(|()| renumber::unlinked(host, &tail));
    if !empty(host, Stage::Inodes, inodes, pass)? {
        return Err(limits::no_change(volume, Obstacle::Leftovers).into());
    }
    let used = || tail.used_blocks(volume);
    if !empty(host, Stage::Blocks, used, || blocks::run(host, &tail))? {
        return Err(limits::no_change(volume, Obstacle::Leftovers).into());
    }
    cut_in_steps(host, plan.size)
}

/// These go before any file, while the free runs are long.
fn move_fixed<H: Host>(host: &H, tail: &Tail) -> Step<H> {
    // The backups name the old places, which files may get after a crash.
    if tables::run(host, tail)? {
        backups::write(host)?;
    }
    let has_moved = journal::run(host, tail)?;
    hidden::run(host, tail)?;
    match has_moved {
        true => backups::write(host),
        false => Ok(()),
    }
}

fn cut_in_steps<H: Host>(host: &H, size: u64) -> Step<H> {
    let (volume, geometry) = (host.volume(), host.volume().geometry());
    while geometry.block_count() > size {
        let from = geometry.block_count();
        match steps::next(host, from, size)? {
            next if next < from => cut::run(host, &Tail::new(geometry, next))?,
            _ => return Err(limits::too_few_credits(volume, from).into()),
        }
    }
    Ok(())
}

/// Repeats `pass` until nothing is `left`, or it makes no difference, and says which.
fn empty<H: Host>(
    host: &H,
    stage: Stage,
    left: impl Fn() -> super::Result<u64>,
    pass: impl Fn() -> Step<H>,
) -> Step<H, bool> {
    let (mut least, mut idle) = (left()?, 0);
    host.begin(stage, least);
    while least > 0 && idle < IDLE_PASSES {
        pass()?;
        let now = left()?;
        if now < least {
            (least, idle) = (now, 0);
        } else {
            idle += 1;
            host.wait()?;
        }
    }
    Ok(least == 0)
}
