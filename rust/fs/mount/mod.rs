// SPDX-License-Identifier: GPL-2.0

//! From a device to an open volume, with its journal replayed.
//!
//! A remount takes `Mount::settings`, then the mutex of the pending work. See the
//! [lock order](crate::fs).

mod export;
mod naming;
pub(super) mod options;
mod primary;
mod super_ops;
mod sysfs;
mod writable;

use core::fmt::Arguments;

use kernel::sync::atomic::{Atomic, AtomicFlag};
use kernel::types::ScopeGuard;

use self::options::{Opt, Options, Settings};
use self::primary::Primary;
use self::writable::Start;
use super::inode::iget;
use super::quota::files;
use super::store::journal::{self, Loaded, Recovery};
use super::store::mmp::Place;
use super::store::{log_error, Disk};
use super::{ioctl, InodeRef, Kinfs, Mount, Setup, Volume};
use crate::engine::recovery;
use crate::ondisk::features::Feature;
use crate::ondisk::superblock::Superblock;
use crate::ondisk::Ino;
use crate::runtime::mutex;
use crate::sys::device::Device;
use crate::sys::fs_parser::Parameters;
use crate::sys::log::MountLog;
use crate::sys::mount::MountOps;
use crate::sys::prelude::*;
use crate::sys::superblock::Exclusive;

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

/// Claims a volume with `mmp` if the mount will write to it, and says whether it has done so now.
#[inline(never)]
fn claim(setup: &Setup<'_>, disk: &Disk, primary: &Primary) -> Result<bool> {
    let (superblock, device) = (primary.superblock()?, &disk.device);
    let writes = !device.is_read_only() && (!setup.is_read_only() || superblock.needs_recovery());
    let Some(place) = Place::of(superblock).filter(|_| writes && !disk.mmp.is_claimed()) else {
        return Ok(false);
    };
    let claimed = disk.claim(primary.geometry(), place).map(|()| true);
    claimed.map_err(|denied| refuse(device, setup.log, denied.errno(), format_args!("{denied}")))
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
        if !no_recovery && claim(setup, &disk, &primary)? {
            // The last holder may have written since the superblock was read.
            disk.device.drop_cache()?;
            continue;
        }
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

/// Why quotas have failed to start with `error`.
fn no_quotas(error: Error) -> &'static str {
    match error == ESRCH {
        true => "the volume has quotas, and the kernel lacks the module quota_v2",
        false => "a quota file is damaged or cannot be read; run e2fsck",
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
        naming::set_up(setup, &mut volume, primary.superblock()?)?;
        volume.spare_bad_blocks();
        setup.describe(&primary.limits()?);
        let mut settings = Settings::of_volume(volume.store(), primary.superblock()?);
        settings.update(options);
        if let Some(conflict) = settings.quota().conflict(volume.geometry()) {
            let device = &volume.store().device;
            return Err(refuse(
                device,
                setup.log,
                EINVAL,
                format_args!("{conflict}"),
            ));
        }
        setup.offer_quotas(volume.geometry().has(Feature::QUOTA));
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

    fn root<'a>(sb: &'a Exclusive<Self>, log: &MountLog) -> Result<InodeRef<'a>> {
        let volume = &sb.mount().volume;
        let refuse =
            |error, reason| refuse(&volume.store().device, log, error, format_args!("{reason}"));
        let root = iget::get(sb, Ino::ROOT, None)
            .and_then(|root| root.is_dir().then_some(root).ok_or(EUCLEAN))
            .map_err(|error| refuse(error, "the root directory is damaged; run e2fsck"))?;
        // Like ext4, a read-only mount finishes the recovery from a crash if the device lets it.
        let unfinished =
            volume.superblock(Superblock::needs_recovery)? || recovery::has_leftovers(volume)?;
        let is_ours = !volume.geometry().has(Feature::MMP) || volume.store().mmp.is_claimed();
        let can_write = is_ours && writable::obstacle_to_writing(volume)?.is_none();
        if !sb.is_read_only() || (unfinished && can_write) {
            let quotas = sb.mount().settings.lock().quota();
            match files::start(sb, &quotas) {
                Err(error) if !sb.is_read_only() => return Err(refuse(error, no_quotas(error))),
                // What is on a damaged volume can still be read. Its orphans wait for e2fsck.
                Err(_) => {
                    volume.store().release_claim();
                    return Ok(root);
                }
                Ok(()) => {}
            }
            writable::start_writing(volume, Start::Mount(sb, &quotas))
                .map_err(|error| refuse(error, "cannot prepare the volume for writing"))?;
            if sb.is_read_only() {
                files::stop(sb);
                writable::stop_writing(volume)?;
            }
        }
        // Like ext4, it also records the errors that it finds.
        if can_write {
            volume.store().allow_recording();
        }
        if sb.is_read_only() {
            volume.store().release_claim();
        }
        Ok(root)
    }

    fn remount(sb: &Exclusive<Self>, options: &Options, read_only: bool, log: &MountLog) -> Result {
        let Mount {
            volume, settings, ..
        } = sb.mount();
        let refuse = |error, what: &str, reason: Arguments<'_>| {
            (volume.store()).log_error(format_args!("cannot remount{what}: {reason}"));
            if log.is_private() {
                log.error(format_args!("kinfs: {reason}"));
            }
            Err(error)
        };
        let mut wanted = settings.lock().clone();
        if wanted.would_change_quotas(options) && files::any_in_use(sb) {
            return refuse(EINVAL, "", format_args!("quotas are in use"));
        }
        wanted.update(options);
        let quotas = wanted.quota();
        if let Some(conflict) = quotas.conflict(volume.geometry()) {
            return refuse(EINVAL, "", format_args!("{conflict}"));
        }
        if read_only && !sb.is_read_only() {
            sb.suspend_quotas()?;
            writable::stop_writing(volume)?;
            volume.store().release_claim();
        } else if !read_only && (sb.is_read_only() || volume.store().has_stopped()) {
            let deny = |error, reason: Arguments<'_>| refuse(error, " for writing", reason);
            let refuse = |reason: Arguments<'_>| deny(EROFS, reason);
            if let Some(obstacle) = writable::obstacle_to_writing(volume)? {
                return refuse(format_args!("{obstacle}"));
            }
            if recovery::has_leftovers(volume)? {
                return refuse(format_args!("it has orphans to finish; unmount it first"));
            }
            let disk = volume.store();
            let place = volume.superblock(Place::of)?;
            let claim = ScopeGuard::new(|| disk.release_claim());
            if let Some(place) = place.filter(|_| !disk.mmp.is_claimed()) {
                if let Err(denied) = disk.claim(volume.geometry(), place) {
                    return deny(denied.errno(), format_args!("{denied}"));
                }
                if !disk.is_superblock_current()? {
                    return refuse(format_args!(
                        "another machine has changed it; unmount it first"
                    ));
                }
            }
            if let Err(error) = files::start(sb, &quotas) {
                return refuse(format_args!("{}", no_quotas(error)));
            }
            claim.dismiss();
            writable::start_writing(volume, Start::Mount(sb, &quotas))?;
        }
        let mut settings = settings.lock();
        *settings = wanted;
        settings.apply(sb.mount());
        Ok(())
    }
}
