// SPDX-License-Identifier: GPL-2.0

//! From a device to an open volume, with its journal replayed.
//!
//! A remount takes `Mount::settings`, then the mutex of the pending work. See the
//! [lock order](crate::fs).

mod export;
pub(super) mod options;
mod primary;
mod super_ops;
mod sysfs;
mod writable;

use core::fmt::Arguments;

use kernel::sync::atomic::{Atomic, AtomicFlag};

use self::options::{Opt, Options, Settings};
use self::primary::Primary;
use super::inode::iget;
use super::store::journal::{self, Loaded, Recovery};
use super::store::{log_error, Disk};
use super::{ioctl, InodeRef, Kinfs, Mount, SuperBlock, Volume};
use crate::engine::recovery;
use crate::ondisk::superblock::Superblock;
use crate::ondisk::Ino;
use crate::runtime::mutex;
use crate::sys::device::Device;
use crate::sys::fs_parser::Parameters;
use crate::sys::log::MountLog;
use crate::sys::mount::{MountOps, Setup};
use crate::sys::prelude::*;

/// Tells both the administrator and the kernel log why a mount fails, and returns `error`.
fn refuse(device: &Device, log: &MountLog, error: Error, reason: Arguments<'_>) -> Error {
    // The caller's `reason` blames the volume, which is not at fault if memory ran out.
    let reason = match error == ENOMEM {
        true => format_args!("out of memory"),
        false => reason,
    };
    log_error(device, format_args!("cannot mount: {reason}"));
    // For a read-only device mount(8) has words of its own, which scripts look for.
    if log.is_private() && error != EROFS {
        log.error(format_args!("kinfs: {reason}"));
    }
    error
}

/// Opens the volume on `disk`. Unless `no_recovery`, it loads the journal and replays it.
fn open(setup: &Setup<'_>, mut disk: Disk, no_recovery: bool) -> Result<(Volume, Primary)> {
    let mut recovery = match no_recovery {
        true => Recovery::Skip,
        false => Recovery::Replay,
    };
    let refuse =
        |device: &Device, error, why: &str| refuse(device, setup.log, error, format_args!("{why}"));
    loop {
        let primary = Primary::read(setup, &mut disk.device)?;
        let superblock = primary.superblock()?;
        disk.bookkeeping.start_from(superblock);
        let mut volume = Volume::open(disk, superblock)?;
        // Nothing is read ahead until the options have set the readahead windows.
        volume.readahead().set_windows(0, 0);
        if let Loaded::Ready = journal::load(&mut volume, superblock, recovery, refuse)? {
            return Ok((volume, primary));
        }
        disk = volume.into_store();
        disk.log_notice(format_args!("replayed the journal"));
        disk.device.drop_cache()?;
        recovery = Recovery::Done;
    }
}

impl MountOps for Kinfs {
    const NAME: &'static CStr = c"kinfs";

    type Options = Options;

    fn parameters() -> &'static Parameters {
        &options::PARAMETERS
    }

    fn parse(options: &mut Options, key: &CStr, value: Option<&CStr>, log: &MountLog) -> Result {
        options.parse(key, value, Some(log))
    }

    fn mount(setup: &mut Setup<'_>, options: &Options) -> Result<KBox<Mount>> {
        let disk = Disk::new(setup)?;
        let (mut volume, primary) = open(setup, disk, options.has(Opt::NoRecovery))?;
        volume.spare_bad_blocks();
        setup.describe(&primary.limits()?);
        let mut settings = Settings::of_volume(volume.store(), primary.superblock()?);
        settings.update(options);
        if !setup.is_read_only() {
            if let Some(obstacle) = writable::obstacle_to_writing(&volume)? {
                (volume.store()).log_notice(format_args!("mounting read-only: {obstacle}"));
                if setup.log.is_private() {
                    (setup.log).warning(format_args!("kinfs: mounting read-only: {obstacle}"));
                }
                setup.set_read_only();
            }
        }
        let mount = Mount {
            is_writing_neighbours: AtomicFlag::new(false),
            rename_mutex: mutex!(())?,
            unreadable: mutex!(crate::runtime::Vec::new())?,
            settings: mutex!(settings)?,
            inherits_group: AtomicFlag::new(false),
            auto_da_alloc: AtomicFlag::new(true),
            renumbered: Atomic::new(0),
            ioctls: ioctl::IoctlState::new()?,
            volume,
        };
        mount.settings.lock().apply(&mount);
        // The cached superblock is verified now, before tune2fs can be halfway through changing it.
        mount.volume.superblock(|_| ())?;
        Ok(KBox::new(mount, GFP_KERNEL)?)
    }

    fn root<'a>(sb: &'a SuperBlock, log: &MountLog) -> Result<InodeRef<'a>> {
        let volume = &sb.mount().volume;
        let refuse =
            |error, reason| refuse(&volume.store().device, log, error, format_args!("{reason}"));
        let root = iget::get(sb, Ino::ROOT, None)
            .and_then(|root| root.is_dir().then_some(root).ok_or(EUCLEAN))
            .map_err(|error| refuse(error, "the root directory is damaged; run e2fsck"))?;
        // Like ext4, a read-only mount finishes the recovery from a crash if the device lets it.
        let unfinished =
            volume.superblock(Superblock::needs_recovery)? || recovery::has_leftovers(volume)?;
        let can_write = writable::obstacle_to_writing(volume)?.is_none();
        if !sb.is_read_only() || (unfinished && can_write) {
            writable::start_writing(volume, writable::Start::Mount)
                .map_err(|error| refuse(error, "cannot prepare the volume for writing"))?;
            if sb.is_read_only() {
                writable::stop_writing(volume)?;
            }
        }
        // Like ext4, it also records the errors that it finds.
        if can_write {
            volume.store().allow_recording();
        }
        Ok(root)
    }

    fn remount(sb: &SuperBlock, options: &Options, read_only: bool, log: &MountLog) -> Result {
        let Mount {
            volume, settings, ..
        } = sb.mount();
        if read_only && !sb.is_read_only() {
            writable::stop_writing(volume)?;
        } else if !read_only && (sb.is_read_only() || volume.store().has_stopped()) {
            let refuse = |reason: Arguments<'_>| {
                volume
                    .store()
                    .log_error(format_args!("cannot remount for writing: {reason}"));
                if log.is_private() {
                    log.error(format_args!("kinfs: {reason}"));
                }
                Err(EROFS)
            };
            if let Some(obstacle) = writable::obstacle_to_writing(volume)? {
                return refuse(format_args!("{obstacle}"));
            }
            if recovery::has_leftovers(volume)? {
                return refuse(format_args!("it has orphans to finish; unmount it first"));
            }
            writable::start_writing(volume, writable::Start::Mount)?;
        }
        let mut settings = settings.lock();
        settings.update(options);
        settings.apply(sb.mount());
        Ok(())
    }
}
