// SPDX-License-Identifier: GPL-2.0

//! Multiple mount protection: keeping other machines from writing a shared disk.
//!
//! Whoever writes the volume keeps changing the sequence number in one block, past any cache. A
//! newcomer takes over only if that number stands still, and then only if its own stays there.
//!
//! Nothing is locked under [`Protection::lease`].

use core::fmt;

use kernel::sync::atomic::{AtomicFlag, Relaxed};
use kernel::time::Delta;

use super::Disk;
use crate::ondisk::mmp::{self, Mmp, CHECK_SECONDS};
use crate::ondisk::superblock::Superblock;
use crate::ondisk::{Flaw, Geometry, Seed};
use crate::runtime::{mutex, share, Arc, Mutex};
use crate::sys::delayed_work::DelayedWork;
use crate::sys::device::UncachedBlock;
use crate::sys::periodic::{Periodic, Tick};
use crate::sys::prelude::*;
use crate::sys::{self, log, task};

/// The seconds between two changes if the superblock names none.
const DEFAULT_SECONDS: u16 = 5;

/// Why a volume cannot be claimed.
pub(crate) enum Denied {
    /// This block shows its holder.
    InUse(KVec<u8>),
    Fsck,
    Damaged(Flaw),
    Failed(Error),
}

impl Denied {
    pub(crate) fn errno(&self) -> Error {
        match self {
            Self::InUse(_) | Self::Fsck => EBUSY,
            Self::Damaged(Flaw::Checksum) => EBADMSG,
            Self::Damaged(_) => EUCLEAN,
            Self::Failed(error) => *error,
        }
    }
}

impl From<Error> for Denied {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl fmt::Display for Denied {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::InUse(block) => {
                let holder = Mmp::verified(block, None).map(Mmp::holder);
                let (node, device) = holder.unwrap_or_default();
                let (node, device) = (node.escape_ascii(), device.escape_ascii());
                write!(f, "the volume is in use as {device} on the machine {node}")
            }
            Self::Fsck => f.write_str(
                "e2fsck has the volume; if it has died, 'tune2fs -f -E clear_mmp' frees that",
            ),
            Self::Damaged(flaw) => write!(f, "the mmp block is damaged: {flaw}; run e2fsck"),
            Self::Failed(error) => write!(f, "cannot claim the volume through mmp ({error:?})"),
        }
    }
}

/// This mount's hold on the block. Dropping it marks the volume as free.
struct Lease {
    block: UncachedBlock,
    seed: Option<Seed>,
    seconds: u16,
    /// What was last written or, after a failed write, what was to be.
    own: KVec<u8>,
    /// The sequence number of the last write that has succeeded.
    written: u32,
    is_lost: Arc<AtomicFlag>,
    delayed_work: Arc<DelayedWork>,
    has_warned: bool,
}

/// Reads and verifies the block, and returns it with its sequence number.
fn read(block: &UncachedBlock, seed: Option<Seed>) -> Result<(KVec<u8>, u32), Denied> {
    let bytes = block.read()?;
    let mmp = Mmp::verified(&bytes, seed).map_err(Denied::Damaged)?;
    let sequence = mmp.sequence();
    Ok((bytes, sequence))
}

impl Lease {
    fn write(&mut self, sequence: u32) -> Result {
        let mmp = Mmp::of_mut(&mut self.own).map_err(|_| EIO)?;
        mmp.stamp(sequence, sys::seconds_now(), self.seed);
        self.block.write(&mut self.own)?;
        self.written = sequence;
        Ok(())
    }

    /// Fails with [`Denied::InUse`] if somebody else has written the block since this mount did.
    fn check(&self) -> Result<(), Denied> {
        let (bytes, sequence) = read(&self.block, self.seed)?;
        let view = |bytes| Mmp::verified(bytes, None).map_err(Denied::Damaged);
        let (found, own) = (view(&bytes)?, view(&self.own)?);
        // A write that has failed may have reached the disk all the same.
        match found.holder() == own.holder() && [self.written, own.sequence()].contains(&sequence) {
            true => Ok(()),
            false => Err(Denied::InUse(bytes)),
        }
    }

    fn log(&self, message: fmt::Arguments<'_>) {
        log::error(format_args!(
            "kinfs ({}): {message}",
            self.block.device_name()
        ));
    }
}

impl Tick for Lease {
    fn tick(&mut self) -> Option<u16> {
        // A block that cannot be read is written all the same, which keeps others out.
        if let Err(holder @ Denied::InUse(_)) = self.check() {
            self.log(format_args!("mmp: {holder} now, so this mount shuts down"));
            self.is_lost.store(true, Relaxed);
            self.delayed_work.request_within(Delta::ZERO);
            return None;
        }
        let has_failed = self.write((self.written + 1) % mmp::FSCK).is_err();
        if has_failed && !self.has_warned {
            self.log(format_args!(
                "mmp: cannot write its block, so others can mount the volume"
            ));
        }
        self.has_warned = has_failed;
        Some(self.seconds)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        // If this fails or is left out, the next mount only has to wait.
        if !self.is_lost.load(Relaxed) && self.check().is_ok() {
            let _ = self.write(mmp::CLEAN);
        }
    }
}

/// Whether this mount has the volume to itself.
pub(crate) struct Protection {
    lease: Mutex<Option<Periodic<Lease>>>,
    is_lost: Arc<AtomicFlag>,
    delayed_work: Arc<DelayedWork>,
}

impl Protection {
    pub(super) fn new(delayed_work: Arc<DelayedWork>) -> Result<Self> {
        Ok(Self {
            lease: mutex!(None)?,
            is_lost: share(AtomicFlag::new(false))?,
            delayed_work,
        })
    }

    pub(crate) fn is_claimed(&self) -> bool {
        self.lease.lock().is_some()
    }

    /// Whether another machine has taken the volume from this mount.
    pub(crate) fn is_lost(&self) -> bool {
        self.is_lost.load(Relaxed)
    }
}

/// Where a volume's block is, and the seconds between its changes.
#[derive(Clone, Copy)]
pub(crate) struct Place(u64, u16);

impl Place {
    /// That of a volume with the feature `mmp`.
    pub(crate) fn of(superblock: &Superblock) -> Option<Self> {
        let seconds = match superblock.mmp_interval() {
            0 => DEFAULT_SECONDS,
            seconds => seconds.min(*CHECK_SECONDS.end()),
        };
        superblock.mmp_block().map(|block| Self(block.0, seconds))
    }
}

impl Disk {
    /// Takes the volume for this mount. After a crash of its last holder that takes many seconds.
    #[inline(never)]
    pub(crate) fn claim(
        &self,
        geometry: &Geometry,
        Place(number, seconds): Place,
    ) -> Result<(), Denied> {
        if !geometry.is_valid_block(crate::ondisk::Block(number)) {
            return Err(Denied::Damaged(Flaw::OutsideVolume));
        }
        let (block, seed) = (self.device.uncached(number), geometry.seed());
        let (mut own, found) = read(&block, seed)?;
        let mmp = Mmp::of_mut(&mut own).map_err(Denied::Damaged)?;
        let patience = match found {
            mmp::CLEAN => 0,
            mmp::FSCK => return Err(Denied::Fsck),
            _ => mmp.patience(seconds),
        };
        if patience > 0 {
            self.log_notice(format_args!(
                "mmp: waiting {patience} s for signs of another mount"
            ));
            task::sleep_interruptible(patience)?;
        }
        match read(&block, seed)? {
            (_, sequence) if sequence == found => {}
            (bytes, _) => return Err(Denied::InUse(bytes)),
        }
        let check_seconds = (2 * seconds).clamp(*CHECK_SECONDS.start(), *CHECK_SECONDS.end());
        mmp.set_holder(
            &task::node_name(),
            self.device.name().as_bytes(),
            check_seconds,
        );
        let sequence = sys::random() % mmp::FSCK;
        let mut lease = Lease {
            block,
            seed,
            seconds,
            own,
            written: sequence,
            is_lost: self.mmp.is_lost.clone(),
            delayed_work: self.mmp.delayed_work.clone(),
            has_warned: false,
        };
        lease.write(sequence)?;
        // Of several who have waited at once, the last to write gets the volume.
        task::sleep_interruptible(patience)?;
        lease.check()?;
        *self.mmp.lease.lock() = Some(Periodic::start(lease)?);
        Ok(())
    }

    /// Lets other machines have a volume that this mount has stopped writing.
    ///
    /// One whose journal has stopped stays claimed until the unmount, which records the cause.
    pub(crate) fn release_claim(&self) {
        if self.mmp.is_claimed() && !self.has_stopped() {
            let _no_work = self.pending.mutex.lock();
            self.forbid_recording();
            let lease = self.mmp.lease.lock().take();
            drop(lease);
        }
    }
}
