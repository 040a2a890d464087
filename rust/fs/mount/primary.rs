// SPDX-License-Identifier: GPL-2.0

//! Reading the primary superblock, before there is a volume to read it through.

use super::refuse;
use crate::engine::Damage;
use crate::fs::Setup;
use crate::ondisk::features::Verdict;
use crate::ondisk::inode::{Timestamp, BASE_SIZE};
use crate::ondisk::superblock::{self, Superblock};
use crate::ondisk::{Block, Flaw, Geometry, Ino, Structure};
use crate::sys::device::Device;
use crate::sys::mount::Limits;
use crate::sys::prelude::*;

/// A verified copy of the primary superblock.
pub(super) struct Primary {
    bytes: KVec<u8>,
    geometry: Geometry,
}

impl Primary {
    /// Reads it, checks that kinfs can use the volume, and gives `device` its block size.
    pub(super) fn read(setup: &Setup<'_>, device: &mut Device) -> Result<Self> {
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
                    ino: Ino(0),
                    flaw,
                };
                let error = crate::engine::Error::Damaged(damage).into();
                return Err(refuse(device, log, error, format_args!("{damage}")));
            }
        };

        if let Some(lack) = super::naming::obstacle(&geometry) {
            return Err(refuse(device, log, EINVAL, format_args!("{lack}")));
        }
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

    pub(super) fn superblock(&self) -> Result<&Superblock> {
        Superblock::from_bytes(&self.bytes).map_err(|_| EINVAL)
    }

    pub(super) fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    pub(super) fn limits(&self) -> Result<Limits> {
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
