// SPDX-License-Identifier: GPL-2.0

//! Quotas: the engine's [accounts](crate::engine::inode::quota), joined to the kernel's quota code.
//!
//! In the [lock order](crate::fs) that code's locks come after the `InodeInfo`s that an operation
//! changes, and the `InodeInfo` of a quota file after those.

pub(super) mod accounts;
pub(super) mod files;
pub(super) mod project;

use core::cell::Cell;

use super::error::refusal;
use super::inode::Locked;
use super::{Inode, Kinfs, SuperBlock, Transaction};
use crate::engine::file::quota_file;
use crate::ondisk::{Flaw, Ino};
use crate::sys::buffer::Buffer;
use crate::sys::prelude::*;
use crate::sys::quota::{Kind, QuotaOps, Work};
use crate::sys::superblock::Exclusive;

/// Locks a quota file, after as many as the four inodes of a rename.
fn lock(file: &Inode) -> Locked<'_> {
    Locked::new(file, 4)
}

impl QuotaOps for Kinfs {
    type Transaction<'v> = Transaction<'v>;

    fn transact(sb: &SuperBlock, work: Work, run: &dyn Fn(&Transaction<'_>) -> Result) -> Result {
        let (volume, outcome) = (&sb.mount().volume, Cell::new(Ok(())));
        let credits = match work {
            Work::Insert => quota_file::insert_credits(volume),
            Work::Rewrite => quota_file::REWRITE_CREDITS,
        };
        let ended = volume.transact_with_retry(credits, |tx| {
            outcome.set(run(tx));
            outcome.get().map_err(refusal)
        });
        outcome.get().and(ended.map_err(Error::from))
    }

    fn read_quota(file: &Inode, offset: u64, out: &mut [u8]) -> Result<usize> {
        Ok(quota_file::read(
            &file.mount().volume,
            &lock(file),
            offset,
            out,
        )?)
    }

    fn write_quota(tx: &Transaction<'_>, file: &Inode, offset: u64, bytes: &[u8]) -> Result {
        let mut core = lock(file);
        let written = quota_file::write(tx, &mut core, offset, bytes);
        file.set_size(core.record.size);
        Ok(written?)
    }

    fn quota_block(file: &Inode, offset: u64) -> Result<Buffer> {
        quota_file::block_at(&file.mount().volume, &lock(file), offset)?.ok_or(EUCLEAN)
    }

    fn overwrite_quota(tx: &Transaction<'_>, block: &Buffer, offset: u64, bytes: &[u8]) -> Result {
        Ok(quota_file::overwrite(tx, block, offset, bytes)?)
    }

    fn report_quota(file: &Inode) {
        let volume = &file.mount().volume;
        if !volume.store().has_stopped() {
            volume.damaged_inode(Ino(file.number() as u32), Flaw::QuotaFile);
        }
    }

    fn quota_on(sb: &Exclusive<Self>, file: &Inode, load: &dyn Fn() -> Result) -> Result {
        if !sb.mount().settings.lock().quota().allows_quotaon() {
            return Err(EINVAL);
        }
        if sb.is_read_only() {
            return Err(EROFS);
        }
        files::turn_on(file, load)
    }

    fn quota_off(sb: &Exclusive<Self>, kind: Kind) -> Result {
        // Delayed blocks are counted on the disk only once they have been allocated.
        if sb.quota_file(kind).is_some() && !sb.is_read_only() {
            sb.write_out();
        }
        files::turn_off(sb, kind)
    }

    fn project(inode: &Inode) -> u32 {
        project::of(inode)
    }

    fn set_project(inode: &Inode, project: u32) -> Result {
        project::set(inode, project)
    }
}
