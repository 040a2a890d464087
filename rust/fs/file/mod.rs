// SPDX-License-Identifier: GPL-2.0

//! Opening, reading, writing and syncing files.
//!
//! The [lock order](crate::fs) is `i_rwsem`, `invalidate_lock`, a folio, a transaction, the
//! `InodeInfo`.

mod direct;
pub(super) mod enospc;
mod fallocate;
mod inline;
pub(super) mod iomap;
mod neighbours;
pub(super) mod replace;
mod verity;
mod writeback;

use core::ops::Range;

use super::inode::{self, attr, State};
use super::{ioctl, File, Kinfs};
use crate::ondisk::inode::flags;
use crate::sys::fault::{Fault, Outcome};
use crate::sys::file::{Fallocate, FileOps};
use crate::sys::prelude::*;
use crate::sys::sync::{Access, Held};

pub(super) type Io<'a> = crate::sys::io::Io<'a, Kinfs>;

/// Does what comes before any write, and says whether there is anything to write.
///
/// The lock is exclusive if the write starts beyond the file's end.
pub(super) fn prepare_write(io: &mut Io<'_>, locked: &Held<'_>) -> Result<bool> {
    let inode = io.file().inode();
    if inode.is_immutable() {
        return Err(EPERM);
    }
    replace::hurry(inode);
    if !io.check_write(locked)? {
        return Ok(false);
    }
    if !inode.info().has_flag(flags::EXTENTS) {
        io.may_wait()?;
        iomap::ensure_writable(inode, io.bytes())?;
    }
    if io.bytes().start > inode.size() {
        io.may_wait()?;
        attr::zero_past_end(inode, io.bytes().start)?;
    }
    io.note_modified(locked)?;
    if let Some(preference) = ioctl::Preference::of_caller(inode) {
        io.may_wait()?;
        preference.fill_holes(inode, &io.bytes())?;
    }
    Ok(true)
}

/// Copies a write that has been prepared into the page cache.
pub(super) fn copy_to_cache(io: &mut Io<'_>, locked: &Held<'_>) -> Result<usize> {
    let copied = io.write_cached(locked);
    writeback::end_append(io.file().inode()).and(copied)
}

fn write_cached(io: &mut Io<'_>) -> Result<usize> {
    let locked = io.lock(Access::Exclusive)?;
    if !prepare_write(io, &locked)? {
        return Ok(0);
    }
    let count = copy_to_cache(io, &locked)?;
    drop(locked);
    io.sync_if_asked(count)
}

impl FileOps for Kinfs {
    fn check_readable(file: &File) -> Result {
        Ok(file.inode().mount().volume.store().check_alive()?)
    }

    fn release(file: &File) {
        let inode = file.inode();
        if !file.is_writable() {
            return;
        }
        inline::try_move_in(inode);
        if inode.info().clear_state(State::Replaced) && inode.links() > 0 {
            let locked = inode.try_lock(Access::Exclusive);
            // An error stays with the file, for the next fsync.
            let _ = replace::secure(inode, locked.is_some());
        }
    }

    fn page_mkwrite<'a>(fault: &'a Fault<'_, Self>) -> Result<Outcome<'a>> {
        let inode = fault.inode();
        if inode.is_immutable() {
            return Err(EPERM);
        }
        inode.mount().volume.store().check_writable()?;
        inline::keep_out(inode);
        iomap::ensure_writable(inode, fault.page())?;
        // The page may have blocks though another in its folio can get none.
        enospc::retry_on_enospc(inode, || fault.dirty_folio())
            .or_else(|_| fault.retry_with_small_folio())
    }

    fn read(io: &mut Io<'_>) -> Result<usize> {
        if io.may_wait().is_err() || io.waits_on_a_queue() {
            io.file()
                .inode()
                .info()
                .set_state(State::ReadsWithoutWaiting);
        }
        match io.is_direct() {
            true => direct::read(io),
            false => io.read_cached(),
        }
    }

    fn write(io: &mut Io<'_>) -> Result<usize> {
        io.file().inode().mount().volume.store().check_writable()?;
        let written = match io.is_direct() {
            true => direct::write(io),
            // A write to the cache always may have to wait, so trying again would never help.
            false if io.may_wait().is_err() => Err(EOPNOTSUPP),
            false => write_cached(io),
        };
        match written {
            Err(error) if error == ENOSPC || error == EDQUOT => inline::overwrite(io, error),
            written => written,
        }
    }

    fn fsync(file: &File, bytes: Range<u64>, data_only: bool) -> Result {
        let inode = file.inode();
        replace::hurry(inode);
        inline::try_move_in(inode);
        // A commit to a disk that has just failed would stop the journal, and so every other file.
        file.write_and_wait(bytes)?;
        if !data_only && !inode.sb().is_read_only() {
            inode::store_if_changed(inode).map_err(|_| EIO)?;
        }
        inode::make_durable(inode)
    }

    fn fallocate(file: &File, what: Fallocate, bytes: Range<u64>) -> Result {
        replace::hurry(file.inode());
        fallocate::run(file, what, bytes)
    }
}
