// SPDX-License-Identifier: GPL-2.0

//! Putting quota files to use: the hidden ones of the feature `quota`, and those that have names.
//!
//! The caller holds `s_umount`, which comes before all of the [lock order](crate::fs).

use crate::engine::file::quota_file;
use crate::engine::inode::STORE_CREDITS;
use crate::fs::error::failure;
use crate::fs::file::iomap;
use crate::fs::inode::{self, iget, State};
use crate::fs::mount::options::quota::QuotaSettings;
use crate::fs::{Inode, InodeRef, Kinfs};
use crate::ondisk::features::Feature;
use crate::ondisk::inode::flags;
use crate::ondisk::{Block, Flaw, Ino};
use crate::sys::prelude::*;
use crate::sys::quota::{Format, Kind};
use crate::sys::sync::Access;

type Exclusive = crate::sys::superblock::Exclusive<Kinfs>;

/// What keeps programs from changing a file with a name while it is in use, as under ext4.
const IN_USE: u32 = flags::IMMUTABLE | flags::NOATIME;

fn are_hidden(sb: &Exclusive) -> bool {
    sb.mount().volume.geometry().has(Feature::QUOTA)
}

/// Whether any kind of quota is on or suspended.
pub(crate) fn any_in_use(sb: &Exclusive) -> bool {
    (Kind::ALL.into_iter()).any(|kind| sb.quota_file(kind).is_some())
}

/// Turns on what was suspended, and each hidden file. It only reads.
pub(crate) fn start(sb: &Exclusive, settings: &QuotaSettings) -> Result {
    let started = sb.resume_quotas().and_then(|()| {
        let inos = sb.mount().volume.geometry().quota_inos();
        let mut hidden = Kind::ALL.into_iter().zip(inos);
        hidden.try_for_each(|(kind, ino)| match (ino, sb.quota_file(kind)) {
            (Some(ino), None) => load_hidden(sb, kind, ino, settings.enforces(kind)),
            _ => Ok(()),
        })
    });
    started.inspect_err(|_| _ = sb.suspend_quotas())
}

fn load_hidden(sb: &Exclusive, kind: Kind, ino: Ino, enforce: bool) -> Result {
    let volume = &sb.mount().volume;
    if !volume.geometry().may_hold_quotas(kind as usize, ino) {
        return Err(volume.damaged_inode(ino, Flaw::InodeNumber).into());
    }
    let file = iget::get(sb, ino, None)?;
    if !file.is_regular() || file.info().has_flag(flags::INLINE_DATA) {
        return Err(volume.damaged_inode(ino, Flaw::QuotaFile).into());
    }
    file.info().write_unstored().set_exempt(true);
    sb.load_quota(&file, kind, Format::V1, enforce)
}

/// Gives extents to the hidden files that have block maps, so that they can grow.
///
/// A file that there is no room for keeps its map, and takes no more new ids than it has room for.
pub(crate) fn convert_hidden(sb: &Exclusive) {
    for file in Kind::ALL.into_iter().filter_map(|kind| sb.quota_file(kind)) {
        let _locked = file.lock(Access::Exclusive);
        let _ = iomap::ensure_extents(&file);
    }
}

/// Runs `work`, which finishes orphans, with the files that `usrjquota=` and `grpjquota=` name on.
///
/// As under ext4 they are off again afterwards, until `quotaon`.
pub(crate) fn with_journaled<T>(
    sb: &Exclusive,
    settings: &QuotaSettings,
    work: impl FnOnce() -> Result<T>,
) -> Result<T> {
    if are_hidden(sb) {
        return work();
    }
    for (kind, name, format) in settings.journaled_files() {
        let load =
            |file: InodeRef<'_>| turn_on(&file, &|| sb.load_quota(&file, kind, format, true));
        if let Err(error) = find(sb, name).and_then(load) {
            (sb.mount().volume.store()).log_error(format_args!(
                "cannot use the quota file {} ({error:?}); run quotacheck",
                name.escape_ascii()
            ));
        }
    }
    let value = work();
    stop(sb);
    value
}

fn find<'a>(sb: &'a Exclusive, name: &[u8]) -> Result<InodeRef<'a>> {
    let root = iget::get(sb, Ino::ROOT, None)?;
    let _locked = root.lock(Access::Shared);
    iget::child(sb, &root, name)?.ok_or(ENOENT)
}

/// Takes a file that has a name away from programs, and has `load` put it to use.
pub(super) fn turn_on(file: &Inode, load: &dyn Fn() -> Result) -> Result {
    if !file.is_regular() {
        return Err(EACCES);
    }
    let locked = file.lock(Access::Exclusive);
    if file.info().read().is_exempt() || file.is_swap_file() || inode::is_journal(file) {
        return Err(EBUSY);
    }
    iomap::ensure_extents(file)?;
    let before = file.info().read().record.flags & IN_USE;
    set_flags(file, IN_USE)?;
    let taken = take_over(file);
    drop(locked);
    taken.and_then(|()| load()).inspect_err(|_| {
        file.info().write_unstored().set_exempt(false);
        // It can only fail on a volume that nobody writes to any more.
        let _ = set_flags(file, before);
    })
}

/// Has the block cache show what programs have written to `file`, which is immutable by now.
fn take_over(file: &Inode) -> Result {
    let volume = &file.mount().volume;
    file.wait_for_direct_io();
    file.write_and_wait(0..u64::MAX)?;
    file.info().set_state(State::BypassedStaging);
    let mut core = file.info().write_unstored();
    core.set_exempt(true);
    let read = |block: Block| (volume.store().device.read_uncached(block.0)).map_err(failure);
    Ok(quota_file::refresh(volume, &core, read)?)
}

fn set_flags(file: &Inode, flags: u32) -> Result {
    inode::change(file, STORE_CREDITS, |tx, core| {
        core.record.flags = (core.record.flags & !IN_USE) | flags;
        core.record.ctime = file.set_ctime_now().into();
        tx.store_inode(core)
    })
}

/// Turns `kind` off, and gives its file back to programs if it has a name.
pub(super) fn turn_off(sb: &Exclusive, kind: Kind) -> Result {
    let (disk, file) = (sb.mount().volume.store(), sb.quota_file(kind));
    sb.unload_quota(kind)?;
    let Some(file) = file.filter(|_| !are_hidden(sb)) else {
        return Ok(());
    };
    let _locked = file.lock(Access::Exclusive);
    // On a read-only mount the file stays immutable, as under ext4. The journal is empty there.
    let given_back = disk.check_writable().map_or(Ok(()), |()| {
        // The blocks are file data from now on, so neither a checkpoint nor a replay may write them.
        disk.journal.while_empty(|| Ok(()))?;
        file.set_mtime(file.now());
        set_flags(&file, 0)
    });
    file.truncate_pagecache(0..u64::MAX);
    file.info().write_unstored().set_exempt(false);
    given_back
}

/// Turns all quotas off. A failure has stopped the journal, and has been logged.
pub(crate) fn stop(sb: &Exclusive) {
    for kind in Kind::ALL {
        let _ = turn_off(sb, kind);
    }
}
