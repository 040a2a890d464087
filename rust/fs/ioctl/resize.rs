// SPDX-License-Identifier: GPL-2.0

//! `KINFS_IOC_RESIZE`, its progress, `EXT4_IOC_RESIZE_FS` and `KINFS_IOC_RENUMBER`.
//!
//! The mutex `is_resizing` is held only to change that flag. See the [lock order](crate::fs).

use kernel::sync::atomic::Relaxed;
use kernel::types::ScopeGuard;

use super::require_admin;
use super::resizer::{Progress, Resizer};
use crate::abi::{self, RESIZE_DRY_RUN, RESIZE_MINIMUM};
use crate::engine::resize::{self, Host, Obstacle, Plan, Refusal, Step, Stop};
use crate::fs::store::lazy_init::LazyInit;
use crate::fs::File;
use crate::sys::ioctl::Argument;
use crate::sys::prelude::*;
use crate::sys::task::{self, Capability};

/// Makes every other resize or renumbering `EBUSY` for as long as the result lives.
fn exclude_others(file: &File) -> Result<impl Drop + '_> {
    let state = &file.inode().mount().ioctls;
    if core::mem::replace(&mut *state.is_resizing.lock(), true) {
        return Err(EBUSY);
    }
    Ok(ScopeGuard::new(|| {
        state.progress.stage.store(0, Relaxed);
        *state.is_resizing.lock() = false;
    }))
}

/// Lends `work` the volume's only resizer.
fn alone<T>(
    file: &File,
    work: impl FnOnce(&Resizer<'_>) -> Result<T, Stop<Error>>,
) -> Result<T, Stop<Error>> {
    let _alone = exclude_others(file)?;
    let resizer = Resizer::new(file, &file.inode().mount().ioctls.progress)?;
    drop(resizer.keep_writable()?);
    work(&resizer)
}

fn change<'a>(resizer: &Resizer<'a>, size: u64) -> Step<Resizer<'a>, Plan> {
    let volume = resizer.volume();
    let old = volume.geometry().block_count();
    let outcome = resize::run(resizer, size);
    let new = volume.geometry().block_count();
    if new != old {
        (volume.store().pending).change_lazy_init(LazyInit::restart);
        (volume.store()).log_notice(format_args!("resized from {old} to {new} blocks"));
    }
    outcome
}

pub(super) fn errno(stop: Stop<Error>) -> Error {
    use Obstacle::*;
    match stop {
        Stop::Host(error) => error,
        Stop::Failed(error) => error.into(),
        Stop::Refused(refusal) => match refusal.obstacle {
            Device | Data | Inodes | Journal | Hidden | Tables => ENOSPC,
            Format => EFBIG,
            InUse => EBUSY,
            StableInodes | Names | SmallJournal | NoJournal => EOPNOTSUPP,
            Unsound | Leftovers => EUCLEAN,
        },
    }
}

/// The number that programs see for the inode of a refusal, or 0.
fn shown_inode(file: &File, refusal: Refusal) -> u64 {
    let aliases = file.inode().mount().volume.aliases();
    refusal.ino.map_or(0, |ino| aliases.shown(ino).0.into())
}

fn describe(file: &File, refusal: Refusal) -> abi::Resize {
    abi::Resize {
        blocks: refusal.nearest,
        obstacle: refusal.obstacle as u32,
        inode: shown_inode(file, refusal),
        ..abi::Resize::default()
    }
}

#[inline(never)]
pub(super) fn run(file: &File, argument: Argument) -> Result {
    require_admin()?;
    let abi::Resize { blocks, flags, .. } = argument.read()?;
    if ![0, RESIZE_DRY_RUN, RESIZE_MINIMUM].contains(&flags) {
        return Err(EINVAL);
    }
    let outcome = alone(file, |resizer| {
        // Dirty data is written out first, so that its blocks are counted where they lie.
        file.inode().sb().sync()?;
        let plan = match flags {
            RESIZE_MINIMUM => return resize::smallest(resizer).map(|it| describe(file, it)),
            RESIZE_DRY_RUN => resize::plan(resizer, blocks)?,
            _ => change(resizer, blocks)?,
        };
        Ok(abi::Resize {
            blocks: plan.size,
            moved_blocks: plan.blocks,
            moved_inodes: plan.inodes,
            ..abi::Resize::default()
        })
    });
    let reply = match outcome {
        Ok(reply) => reply,
        Err(Stop::Refused(refusal)) => describe(file, refusal),
        Err(_) => abi::Resize::default(),
    };
    argument.write(&abi::Resize { flags, ..reply })?;
    outcome.map(drop).map_err(errno)
}

pub(super) fn list_obstacles(file: &File, argument: Argument) -> Result {
    require_admin()?;
    let asked: abi::ObstacleList = argument.read()?;
    let (mut out, mut count) = (argument.at(size_of::<abi::ObstacleList>()), 0u32);
    let mut written = Ok(());
    let mut visit = |found: Refusal| {
        if count < asked.capacity && written.is_ok() {
            written = out.write(&abi::ListedObstacle {
                blocks: found.nearest,
                inode: shown_inode(file, found),
                obstacle: found.obstacle as u32,
                reserved: 0,
            });
            out = out.at(size_of::<abi::ListedObstacle>());
        }
        count = count.saturating_add(1);
        Ok(())
    };
    let listed = alone(file, |resizer| {
        resize::immovable(resizer, asked.blocks, &mut visit)
    });
    listed.map_err(errno)?;
    written?;
    argument.write(&abi::ObstacleList { count, ..asked })
}

/// As under ext4, this only grows a volume.
pub(super) fn grow(file: &File, argument: Argument) -> Result {
    if !task::is_capable(Capability::Resource) {
        return Err(EPERM);
    }
    let size: u64 = argument.read()?;
    let grown = alone(file, |resizer| {
        if size < resizer.volume().geometry().block_count() {
            return Err(EINVAL.into());
        }
        change(resizer, size)
    });
    grown.map(drop).map_err(errno)
}

#[inline(never)]
pub(super) fn renumber(file: &File, argument: Argument) -> Result {
    require_admin()?;
    let (dir, name) = (file.inode(), argument.read::<abi::Name>()?);
    let len = name.iter().position(|&byte| byte == 0);
    let name = len.and_then(|len| name.get(..len)).ok_or(ENAMETOOLONG)?;
    if !dir.is_dir() {
        return Err(ENOTDIR);
    }
    let dir = dir.sb().cached_inode(dir.number()).ok_or(ESTALE)?;
    let (_alone, progress) = (exclude_others(file)?, Progress::new());
    resize::renumber(&Resizer::without_copying(file, &progress)?, &dir, name).map_err(errno)
}

pub(super) fn status(file: &File, argument: Argument) -> Result {
    let mount = file.inode().mount();
    let progress = &mount.ioctls.progress;
    argument.write(&abi::ResizeStatus {
        blocks: mount.volume.geometry().block_count(),
        done: progress.done.load(Relaxed),
        total: progress.total.load(Relaxed),
        stage: progress.stage.load(Relaxed),
        reserved: 0,
    })
}
