// SPDX-License-Identifier: GPL-2.0

//! Listing directories, and the readahead that a first listing starts.
//!
//! The VFS holds `i_rwsem`, which is first in the [lock order](crate::fs). The directory's
//! `InodeInfo` is locked only to fill the listing, since copying entries out can fault.

use super::inode::State;
use super::{File, Kinfs};
use crate::engine::dir::{self, Cookies, Listing};
use crate::ondisk::name::is_dots;
use crate::sys::dir::{DirOps, Emitter};
use crate::sys::fscrypt::NameBuffer;
use crate::sys::prelude::*;
use crate::sys::task;

fn cookies(file: &File) -> Cookies {
    match file.wants_narrow_positions() {
        true => Cookies::Narrow,
        false => Cookies::Wide,
    }
}

impl DirOps for Kinfs {
    type Listing = Listing;

    fn readdir(file: &File, listing: &mut Listing, out: &mut Emitter) -> Result {
        let (info, volume) = (file.inode().info(), &file.inode().mount().volume);
        let (is_first, start) = (!info.has_state(State::Listed), out.position());
        if is_first && start == 0 {
            volume.readahead().expect_scan(&info.read());
        }
        let mut plaintext = NameBuffer::for_listing(file.inode())?;
        loop {
            listing.fill(volume, &info.read(), out.position(), cookies(file))?;
            if listing.is_empty() {
                info.set_state(State::Listed);
                out.set_position(dir::end(volume, &info.read(), cookies(file)).max(start));
                return Ok(());
            }
            if is_first {
                volume
                    .readahead()
                    .read_ahead_inodes(&info.read(), listing.children());
            }
            for entry in listing.entries() {
                let mode = entry.file_type.map_or(0, |kind| kind.mode_bits());
                out.set_position(entry.position);
                let name = match plaintext.as_mut().filter(|_| !is_dots(entry.name)) {
                    Some(room) => room.decrypt(entry.name, (entry.hash.major, entry.hash.minor))?,
                    None => entry.name,
                };
                if !out.emit(name, volume.aliases().shown(entry.ino).0.into(), mode) {
                    return Ok(());
                }
                out.set_position(entry.next);
            }
            if task::fatal_signal_pending() {
                return Err(ERESTARTSYS);
            }
            task::cond_resched();
        }
    }

    fn end(file: &File) -> u64 {
        let inode = file.inode();
        dir::end(&inode.mount().volume, &inode.info().read(), cookies(file))
    }
}
