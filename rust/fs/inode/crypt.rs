// SPDX-License-Identifier: GPL-2.0

//! An inode's encryption context, which is a hidden xattr.
//!
//! The [lock order](crate::fs) is `i_rwsem`, a transaction, the `InodeInfo`.

use crate::engine::xattr::{self, namespace, Expect};
use crate::engine::{self, dir, Credits};
use crate::fs::file::iomap;
use crate::fs::{inode, File, Inode, Kinfs, SuperBlock, Transaction};
use crate::ondisk::features::Feature;
use crate::ondisk::inode::flags;
use crate::ondisk::name::Naming;
use crate::ondisk::superblock::Superblock;
use crate::ondisk::Ino;
use crate::sys::fscrypt::CryptOps;
use crate::sys::prelude::*;
use crate::sys::random;

const NAME: &[u8] = b"c";

/// Sets the context. It takes [`xattr::SET_CREDITS`], and the caller stores the inode.
pub(super) fn store(
    tx: &Transaction<'_>,
    core: &mut engine::Inode,
    context: &[u8],
) -> engine::Result {
    xattr::set(
        tx,
        core,
        namespace::ENCRYPTION,
        NAME,
        Some(context),
        Expect::Any,
    )
}

/// The volume's salt for passwords. The first call makes one, and returns when that is on the disk.
pub(crate) fn password_salt(file: &File) -> Result<[u8; 16]> {
    let (sb, volume) = (file.inode().sb(), &file.inode().mount().volume);
    if !Kinfs::has_encryption(sb) {
        return Err(EOPNOTSUPP);
    }
    if volume.superblock(Superblock::password_salt)? == [0; 16] {
        let (_writing, salt) = (file.want_write()?, core::array::from_fn(|_| random() as u8));
        // Journal credits for the superblock.
        volume.transact(Credits::blocks(1), |tx| {
            tx.edit_superblock(|superblock| {
                if superblock.password_salt() == [0; 16] {
                    superblock.set_password_salt(salt);
                }
            })
        })?;
    }
    if !sb.is_read_only() {
        volume.store().make_durable(None)?;
    }
    Ok(volume.superblock(Superblock::password_salt)?)
}

impl CryptOps for Kinfs {
    fn has_encryption(sb: &SuperBlock) -> bool {
        let volume = &sb.mount().volume;
        volume.follow_superblock().is_ok() && volume.geometry().has(Feature::ENCRYPT)
    }

    fn has_stable_inodes(sb: &SuperBlock) -> bool {
        sb.mount().volume.geometry().has(Feature::STABLE_INODES)
    }

    fn get_context(inode: &Inode, out: &mut [u8]) -> Result<usize> {
        let (volume, core) = (&inode.mount().volume, inode.info().read());
        match xattr::get(volume, &core, namespace::ENCRYPTION, NAME, out) {
            Err(engine::Error::NotFound) => Err(ENODATA),
            found => Ok(found?),
        }
    }

    fn set_context(inode: &Inode, context: &[u8]) -> Result {
        // e2fsck has to be able to put a plain `lost+found` there.
        if inode.info().read().ino == Ino::ROOT {
            return Err(EPERM);
        }
        // The kernel's cipher takes at most a page at a time.
        if inode.info().has_flag(flags::DAX) || 1 << inode.block_bits() > kernel::page::PAGE_SIZE {
            return Err(EOPNOTSUPP);
        }
        iomap::ensure_extents(inode)?;
        let credits = dir::add_credits(&inode.mount().volume) + xattr::SET_CREDITS;
        inode::change_allocating(inode, credits, |tx, core| {
            let plain = Naming::of(core.record.flags);
            let encrypted = Naming {
                is_encrypted: true,
                ..plain
            };
            // An inline directory first gets a block, which leaves the slot to the context.
            xattr::pin(tx, core)?;
            dir::set_naming(tx, core, encrypted)?;
            let stored = tx.attempt(|| store(tx, core, context));
            if stored.is_err() {
                core.record.flags &= !flags::ENCRYPT;
            }
            tx.store_inode(core).and(stored)
        })?;
        inode::sync_if_asked(inode)
    }

    fn is_empty_dir(inode: &Inode) -> bool {
        dir::is_empty(&inode.mount().volume, &inode.info().read()) == Ok(true)
    }
}
