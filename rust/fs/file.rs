// SPDX-License-Identifier: GPL-2.0

//! Opening, reading, writing and syncing files.

use core::ops::Range;

use super::node::{self, Mark};
use super::{attr, direct, fallocate, inline, ioctl, mapping, File, Inode, Kinfs};
use crate::ondisk::inode::flags;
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
    if !io.check_write(locked)? {
        return Ok(false);
    }
    if !inode.node().has_flag(flags::EXTENTS) {
        io.may_wait()?;
        mapping::ensure_extents(inode)?;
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

fn write_cached(io: &mut Io<'_>) -> Result<usize> {
    io.may_wait()?;
    let locked = io.lock(Access::Exclusive)?;
    if !prepare_write(io, &locked)? {
        return Ok(0);
    }
    let count = io.write_cached(&locked)?;
    drop(locked);
    io.sync_if_asked(count)
}

impl FileOps for Kinfs {
    fn check_readable(file: &File) -> Result {
        // Nothing here verifies such a file's contents.
        if file.inode().node().has_flag(flags::VERITY) {
            return Err(EOPNOTSUPP);
        }
        Ok(file.inode().mount().volume.store().check_alive()?)
    }

    fn release(file: &File) {
        let inode = file.inode();
        if !file.is_writable() {
            return;
        }
        inline::try_move_in(inode);
        if inode.node().unmark(Mark::Replaced) && inode.links() > 0 {
            // Programs rewrite a file without fsync. No later commit may show it empty. An error
            // stays with the file, for the next fsync.
            let _ = inode.write_and_wait_quietly();
        }
    }

    fn prepare_fault(inode: &Inode) -> Result {
        inode.mount().volume.store().check_writable()?;
        inline::keep_out(inode);
        mapping::ensure_extents(inode)
    }

    fn read(io: &mut Io<'_>) -> Result<usize> {
        match io.is_direct() {
            true => direct::read(io),
            false => io.read_cached(),
        }
    }

    fn write(io: &mut Io<'_>) -> Result<usize> {
        io.file().inode().mount().volume.store().check_writable()?;
        if io.is_direct() {
            match direct::write(io) {
                // Cached pages that could not be dropped are in the way.
                Err(error) if error == ENOTBLK => {}
                result => return result,
            }
            let count = write_cached(io)?;
            let end = io.bytes().start;
            io.file().write_and_wait(end - count as u64..end)?;
            return Ok(count);
        } else if io.may_wait().is_err() {
            // A write to the cache always may have to, so trying again would never help.
            return Err(EOPNOTSUPP);
        }
        write_cached(io)
    }

    fn fsync(file: &File, bytes: Range<u64>, data_only: bool) -> Result {
        let inode = file.inode();
        inline::try_move_in(inode);
        // A commit to a disk that has just failed would stop the journal, and so every other file.
        file.write_and_wait(bytes)?;
        if !data_only && !inode.sb().is_read_only() {
            node::store_if_changed(inode).map_err(|_| EIO)?;
        }
        node::make_durable(inode)
    }

    fn fallocate(file: &File, what: Fallocate, bytes: Range<u64>) -> Result {
        fallocate::run(file, what, bytes)
    }
}
