// SPDX-License-Identifier: GPL-2.0

//! From a device to an open volume, with its journal replayed.

use core::fmt::Arguments;

use kernel::sync::atomic::{Atomic, AtomicFlag};

use super::disk::{log_error, Disk};
use super::journal::{self, Loaded, Recovery};
use super::options::{self, Opt, Options, Settings};
use super::{lifecycle, load, InodeRef, Kinfs, Mount, SuperBlock, Volume};
use crate::engine::{orphans, Damage};
use crate::ondisk::features::Verdict;
use crate::ondisk::inode::{Timestamp, BASE_SIZE};
use crate::ondisk::superblock::{self, Superblock};
use crate::ondisk::{Block, Flaw, Geometry, Ino, Structure};
use crate::runtime::mutex;

use crate::sys::device::Device;
use crate::sys::fs_parser::Parameters;
use crate::sys::log::MountLog;
use crate::sys::mount::{Limits, MountOps, Setup};
use crate::sys::prelude::*;

/// Tells both the administrator and the kernel log why a mount fails, and returns `error`.
fn refuse(device: &Device, log: &MountLog, error: Error, reason: Arguments<'_>) -> Error {
    // The callers' reasons blame the volume.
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

/// A verified copy of the primary superblock.
struct Primary {
    bytes: KVec<u8>,
    geometry: Geometry,
}

impl Primary {
    /// Reads it, checks that kinfs can use the volume, and gives `device` its block size.
    fn read(setup: &Setup<'_>, device: &mut Device) -> Result<Self> {
        let log = setup.log;
        let size = device.sector_size().max(superblock::SIZE as u32);
        setup.set_block_size(device, size)?;
        let (block, offset) = (
            superblock::OFFSET / size as usize,
            superblock::OFFSET % size as usize,
        );
        let buffer = (device.read(block as u64))
            .map_err(|e| refuse(device, log, e, format_args!("cannot read the superblock")))?;
        let mut bytes = KVec::with_capacity(superblock::SIZE, GFP_KERNEL)?;
        let stored = offset..offset + superblock::SIZE;
        bytes.extend_from_slice(buffer.bytes().get(stored).unwrap_or_default(), GFP_KERNEL)?;
        drop(buffer);

        let checked = Superblock::from_bytes(&bytes).and_then(|superblock| {
            superblock.verify()?;
            // What an unknown feature does to the other fields is unknown too.
            Ok(match superblock.verdict() {
                Verdict::Refused(obstacle) => Err(obstacle),
                _ => Ok(Geometry::try_from(superblock)?),
            })
        });
        let geometry = match checked {
            Ok(Ok(geometry)) => geometry,
            Ok(Err(obstacle)) => {
                return Err(refuse(device, log, EINVAL, format_args!("{obstacle}")))
            }
            Err(Flaw::Magic) => {
                return Err(refuse(
                    device,
                    log,
                    EINVAL,
                    format_args!("not an ext4 volume"),
                ));
            }
            Err(flaw) => {
                let damage = Damage {
                    structure: Structure::Superblock,
                    block: Block(block as u64),
                    flaw,
                };
                let error = crate::engine::Error::Damaged(damage).into();
                return Err(refuse(device, log, error, format_args!("{damage}")));
            }
        };

        let (has, needs) = (
            device.size() >> geometry.block_bits(),
            geometry.block_count(),
        );
        if has < needs {
            return Err(refuse(
                device,
                log,
                EINVAL,
                format_args!("the volume has {needs} blocks, but the device only {has}"),
            ));
        }
        let size = geometry.block_size();
        setup.set_block_size(device, size as u32).map_err(|error| {
            refuse(
                device,
                log,
                error,
                format_args!("blocks of {size} bytes do not suit this device or kernel"),
            )
        })?;
        Ok(Self { bytes, geometry })
    }

    fn superblock(&self) -> Result<&Superblock> {
        Superblock::from_bytes(&self.bytes).map_err(|_| EINVAL)
    }

    fn limits(&self) -> Result<Limits> {
        let (last_second, nanoseconds_per_tick) = match self.geometry.inode_size() > BASE_SIZE {
            true => (Timestamp::MAX_SECONDS, 1),
            false => (Timestamp::MAX_BASE_SECONDS, 1_000_000_000),
        };
        Ok(Limits {
            magic: superblock::MAGIC.into(),
            uuid: self.superblock()?.uuid(),
            max_file_size: self.geometry.max_file_size(),
            seconds: Timestamp::MIN_SECONDS..=last_second,
            nanoseconds_per_tick,
        })
    }
}

/// Opens the volume on `disk`, replays its journal unless `no_recovery`, and gets that ready.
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
        let mut volume = Volume::open(disk, superblock)?;
        // Nothing is read ahead until the options have had their say.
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
        let disk = Disk::new(setup.device()?, setup.chores())?;
        let (volume, primary) = open(setup, disk, options.has(Opt::NoRecovery))?;
        setup.describe(&primary.limits()?);
        let mut settings = Settings::of_volume(volume.store(), primary.superblock()?);
        settings.update(options);
        if !setup.is_read_only() {
            if let Some(obstacle) = lifecycle::obstacle_to_writing(&volume)? {
                (volume.store()).log_notice(format_args!("mounting read-only: {obstacle}"));
                if setup.log.is_private() {
                    (setup.log).warning(format_args!("kinfs: mounting read-only: {obstacle}"));
                }
                setup.set_read_only();
            }
        }
        // glibc reports ext4's limit on links only for a device that has an entry in `/sys/fs/ext4`.
        setup.list_in_sysfs(c"ext4", &volume.store().device);
        let mount = Mount {
            gathering: AtomicFlag::new(false),
            moving: mutex!(())?,
            settings: mutex!(settings)?,
            inherits_group: AtomicFlag::new(false),
            renumbered: Atomic::new(0),
            ioctls: super::ioctl::State::new()?,
            volume,
        };
        mount.settings.lock().apply(&mount);
        // It is verified now, before tune2fs can be halfway through a change.
        mount.volume.superblock(|_| ())?;
        Ok(KBox::new(mount, GFP_KERNEL)?)
    }

    fn root<'a>(sb: &'a SuperBlock, log: &MountLog) -> Result<InodeRef<'a>> {
        let volume = &sb.mount().volume;
        let refuse =
            |error, reason| refuse(&volume.store().device, log, error, format_args!("{reason}"));
        let root = load::inode(sb, Ino::ROOT, None)
            .and_then(|root| root.is_dir().then_some(root).ok_or(EUCLEAN))
            .map_err(|error| refuse(error, "the root directory is damaged; run e2fsck"))?;
        // Like ext4, a read-only mount finishes the recovery from a crash if the device lets it.
        let unfinished =
            volume.superblock(Superblock::needs_recovery)? || orphans::has_leftovers(volume)?;
        if !sb.is_read_only() || (unfinished && lifecycle::obstacle_to_writing(volume)?.is_none()) {
            lifecycle::start_writing(volume, lifecycle::Start::Mount)
                .map_err(|error| refuse(error, "cannot prepare the volume for writing"))?;
            if sb.is_read_only() {
                lifecycle::stop_writing(volume)?;
            }
        }
        Ok(root)
    }

    fn remount(sb: &SuperBlock, options: &Options, read_only: bool, log: &MountLog) -> Result {
        let Mount {
            volume, settings, ..
        } = sb.mount();
        if read_only && !sb.is_read_only() {
            lifecycle::stop_writing(volume)?;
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
            if let Some(obstacle) = lifecycle::obstacle_to_writing(volume)? {
                return refuse(format_args!("{obstacle}"));
            }
            if orphans::has_leftovers(volume)? {
                return refuse(format_args!("it has orphans to finish; unmount it first"));
            }
            lifecycle::start_writing(volume, lifecycle::Start::Mount)?;
        }
        let mut settings = settings.lock();
        settings.update(options);
        settings.apply(sb.mount());
        Ok(())
    }
}
