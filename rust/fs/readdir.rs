// SPDX-License-Identifier: GPL-2.0

//! Listing directories, and the readahead that a first listing starts.

use super::node::Mark;
use super::{File, Kinfs};
use crate::engine::dir::{self, Cookies, Listing};
use crate::sys::dir::{DirOps, Emitter};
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

    fn list(file: &File, listing: &mut Listing, out: &mut Emitter) -> Result {
        let (node, volume) = (file.inode().node(), &file.inode().mount().volume);
        let (is_first, start) = (!node.is(Mark::Listed), out.position());
        if is_first && start == 0 {
            volume.expect_scan(&node.read());
        }
        loop {
            listing.fill(volume, &node.read(), out.position(), cookies(file))?;
            if listing.is_empty() {
                node.mark(Mark::Listed);
                out.set_position(dir::end(volume, &node.read(), cookies(file)).max(start));
                return Ok(());
            }
            if is_first {
                volume.read_ahead_inodes(&node.read(), listing.children());
            }
            for entry in listing.entries() {
                let mode = entry.file_type.map_or(0, |kind| kind.mode_bits());
                out.set_position(entry.position);
                if !out.emit(entry.name, entry.ino.0.into(), mode) {
                    return Ok(());
                }
                out.set_position(entry.next);
            }
            if task::is_killed() {
                return Err(ERESTARTSYS);
            }
            task::yield_if_due();
        }
    }

    fn end(file: &File) -> u64 {
        let inode = file.inode();
        dir::end(&inode.mount().volume, &inode.node().read(), cookies(file))
    }
}
