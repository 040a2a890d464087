// SPDX-License-Identifier: GPL-2.0

//! The ioctls: kinfs's own, which `include/kinfs.h` declares, and those that it shares with ext4.
//!
//! [`IoctlState`] says where its two mutexes come in the [lock order](crate::fs).

mod flags;
mod fsmap;
mod gather;
mod move_extents;
mod preference;
mod resize;
mod resizer;
mod rules;
mod volume;

pub(super) use preference::Preference;

use self::resizer::Progress;
use super::inode::State;
use super::{File, Inode, Kinfs};
use crate::abi;
use crate::engine::alloc::rules::Holder;
use crate::runtime::{mutex, Mutex, Vec};
use crate::sys::ioctl::{Argument, IoctlOps};
use crate::sys::prelude::*;
use crate::sys::task::{self, Capability};

/// What the ioctls keep for a volume.
pub(super) struct IoctlState {
    /// Nothing is locked under it.
    preferences: Mutex<Vec<Preference>>,
    /// Whether a resize or a renumbering is running. A change of the label or the UUID holds the
    /// mutex while it writes the superblock's backups, so it comes before a transaction.
    is_resizing: Mutex<bool>,
    progress: Progress,
}

impl IoctlState {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            preferences: mutex!(Vec::new())?,
            is_resizing: mutex!(false)?,
            progress: Progress::new(),
        })
    }
}

fn require_admin() -> Result {
    task::is_capable(Capability::Admin)
        .then_some(())
        .ok_or(EPERM)
}

fn holder(file: &File) -> Holder {
    Holder(file.identity())
}

impl IoctlOps for Kinfs {
    fn ioctl(file: &File, command: u32, argument: Argument) -> Result {
        let inode = file.inode();
        let command = match task::is_32_bit() {
            true => abi::from_compat(command),
            false => command,
        };
        match command {
            abi::ADD_GLOBAL_RULE => rules::add(file, argument, None),
            abi::HOLD_GLOBAL_RULE => rules::add(file, argument, Some(holder(file))),
            abi::CLEAR_GLOBAL_RULE => rules::clear(file, argument),
            abi::LIST_GLOBAL_RULES => rules::list(file, argument),
            abi::ADD_INODE_RULE => preference::set(file, argument),
            abi::RESIZE => resize::run(file, argument),
            abi::RESIZE_STATUS => resize::status(file, argument),
            abi::RESIZE_OBSTACLES => resize::list_obstacles(file, argument),
            abi::RESIZE_FS => resize::grow(file, argument),
            abi::RENUMBER => resize::renumber(file, argument),
            abi::GATHER_FILES => gather::files(file, argument),
            abi::GATHER_DIRECTORY => gather::directory(file, argument),
            abi::MOVE_EXT => move_extents::run(file, argument),
            abi::GETFSMAP => fsmap::run(&inode.mount().volume, argument),
            abi::MIGRATE => flags::migrate(file),
            abi::GETVERSION | abi::EXT4_GETVERSION => argument.write(&inode.generation()),
            abi::ALLOC_DA_BLKS if !file.is_owned_by_caller() => Err(EACCES),
            abi::ALLOC_DA_BLKS => {
                let _writing = file.want_write()?;
                inode.write_and_wait(0..u64::MAX)
            }
            abi::SHUTDOWN => volume::shut_down(inode.sb(), argument),
            abi::TRIM => volume::trim(&inode.mount().volume, argument),
            abi::GETFSLABEL => volume::label(&inode.mount().volume, argument),
            abi::SETFSLABEL => volume::set_label(file, argument),
            abi::GETFSUUID => volume::uuid(&inode.mount().volume, argument),
            abi::SETFSUUID => volume::set_uuid(file, argument),
            abi::GET_PWSALT => argument.write(&super::inode::crypt::password_salt(file)?),
            _ => Err(ENOTTY),
        }
    }

    fn forget(file: &File) {
        if file.inode().info().has_state(State::HasHeldRule) {
            preference::forget(file);
            rules::forget(file);
        }
    }

    fn flags(inode: &Inode) -> u32 {
        flags::visible(inode)
    }

    fn set_flags(inode: &Inode, flags: u32) -> Result {
        flags::set(inode, flags)
    }
}
