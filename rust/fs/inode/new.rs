// SPDX-License-Identifier: GPL-2.0

//! A new inode, with the ACLs and the encryption that it inherits, and its security label.
//!
//! The xattrs are stored in the transaction that makes the inode, under the lock of its directory's
//! `InodeInfo`. See the [lock order](crate::fs).

use kernel::sync::atomic::Relaxed;

use super::xattr::{encode, name_of, set};
use super::{crypt, iget};
use crate::engine;
use crate::engine::inode::Record;
use crate::engine::xattr::Expect;
use crate::fs::quota::{accounts, project};
use crate::fs::{Inode, InodeRef, Kinfs, Transaction};
use crate::ondisk::inode::{flags, I_BLOCK_SIZE};
use crate::ondisk::Flaw;
use crate::runtime::{boxed, unboxed, Boxed, Vec};
use crate::sys::acl::{Acl, Kind};
use crate::sys::inode::Owner;
use crate::sys::namei::Contents;
use crate::sys::prelude::*;
use crate::sys::{self, random};

/// An inode that exists in memory, and the record that will put it on the disk.
pub(crate) struct NewInode<'a, 'o> {
    inode: sys::inode::NewInode<'a, Kinfs>,
    pub(crate) record: Record,
    /// What an encrypted symlink stores in place of its target.
    pub(crate) ciphertext: Option<KVec<u8>>,
    inherited: Inherited<'a, 'o>,
}

impl<'a, 'o> NewInode<'a, 'o> {
    /// Does all that can run out of memory, before anything is changed.
    #[inline(never)]
    pub(crate) fn new(
        dir: &'a Inode,
        owner: Owner<'o>,
        contents: Contents<'_>,
    ) -> Result<Boxed<Self>> {
        let geometry = dir.mount().volume.geometry();
        let mut inode =
            sys::inode::NewInode::child_of(dir, owner, dir.mount().inherits_group.load(Relaxed))?;
        let inherited = Inherited::new(dir, owner, &mut inode)?;
        let status = inode.status();
        let mut record = Record::new(geometry, status.mode, random(), status.ctime.into());
        super::set_status(&mut record, &status);
        record.projid = project::inherited(dir).unwrap_or(0);
        if inode.inherit_encryption(dir)? {
            record.flags |= flags::ENCRYPT;
        }
        let mut ciphertext = None;
        match contents {
            Contents::Device(major, minor) => record.set_device(major, minor),
            Contents::Link(target) if target.len() >= geometry.block_size() => {
                return Err(ENAMETOOLONG);
            }
            Contents::Link(target) if inode.is_encrypted() => {
                ciphertext = Some(inode.encrypt_link(dir, target)?);
            }
            Contents::Link(target) if target.len() < I_BLOCK_SIZE => inode.set_link(target)?,
            Contents::Link(_) | Contents::Empty => {}
        }
        Ok(boxed(Self {
            inode,
            record,
            ciphertext,
            inherited,
        })?)
    }

    /// Keeps the quotas of its owners in memory, for as long as the result lives.
    pub(crate) fn hold_quotas(&self) -> Result<impl Sized + use<'a>> {
        let volume = &self.inherited.dir.mount().volume;
        accounts::hold(volume.store(), volume.owners(&self.record))
    }

    /// Stores the inherited xattrs of the inode that the engine has just made.
    pub(crate) fn prepare(
        &mut self,
        tx: &Transaction<'_>,
        core: &mut engine::Inode,
    ) -> engine::Result {
        self.inherited
            .store_acls_and_label(tx, &mut self.inode, core)
    }

    /// The errno for a creation that ended with `error`: a security module's, if one refused it.
    pub(crate) fn explain(&self, error: Error) -> Error {
        self.inherited.label_error.unwrap_or(error)
    }

    /// Joins the inode in memory to the one that the engine has made.
    #[inline(never)]
    pub(crate) fn publish(
        new: Boxed<Self>,
        dir: &'a Inode,
        core: Boxed<engine::Inode>,
    ) -> Result<InodeRef<'a>> {
        let (mut new, core) = (unboxed(new), unboxed(core));
        if new.inode.claim_number().is_ok() {
            return iget::publish(new.inode, core);
        }
        // The number is in the VFS's table already. Either a file handle has led somebody to the
        // new inode first, or the inode bitmap showed an inode in use as free.
        let found = iget::get(dir.sb(), core.ino, core.locality)?;
        if found.info().read().record.generation == core.record.generation {
            return Ok(found);
        }
        let volume = &dir.mount().volume;
        let damage = volume.damaged_inode(core.ino, Flaw::FreedTwice);
        engine::Store::abort(volume.store(), damage);
        Err(damage.into())
    }
}

/// The attributes that a new inode gets from its directory and from the security modules.
struct Inherited<'a, 'o> {
    dir: &'a Inode,
    owner: Owner<'o>,
    acls: [(Kind, Option<Vec<u8>>); 2],
    /// Why fscrypt or a security module refused the inode. The engine's errors cannot say.
    label_error: Option<Error>,
}

impl<'a, 'o> Inherited<'a, 'o> {
    /// Works out the ACLs, and cuts the mode of `inode` down by the default ACL or the umask.
    fn new(
        dir: &'a Inode,
        owner: Owner<'o>,
        inode: &mut sys::inode::NewInode<'_, Kinfs>,
    ) -> Result<Self> {
        let encoded = |(kind, acl): (Kind, Option<Acl>)| -> Result<_> {
            Ok((kind, acl.as_ref().map(encode).transpose()?))
        };
        let [default, access] = inode.inherit_acls(dir)?;
        Ok(Self {
            dir,
            owner,
            acls: [encoded(default)?, encoded(access)?],
            label_error: None,
        })
    }

    /// Stores the security label and the ACLs, in the transaction that makes the inode.
    fn store_acls_and_label(
        &mut self,
        tx: &Transaction<'_>,
        inode: &mut sys::inode::NewInode<'_, Kinfs>,
        core: &mut engine::Inode,
    ) -> engine::Result {
        // The context and the label are read at every first use, so they get the room in the inode.
        let mut stored = Ok(());
        inode.set_identity(core.ino.0.into(), core.record.generation);
        let encrypted = inode.store_context(&mut |context| {
            stored = crypt::store(tx, core, context);
            Ok(stored?)
        });
        stored?;
        self.label_error = encrypted.err();
        encrypted.map_err(|_| engine::Error::Invalid)?;
        let labelled = inode.label(self.dir, self.owner, &mut |name, value| {
            stored = set(tx, core, name, Some(value), Expect::Any);
            Ok(stored?)
        });
        stored?;
        self.label_error = labelled.err();
        labelled.map_err(|_| engine::Error::Invalid)?;
        for (kind, value) in &self.acls {
            if let Some(value) = value {
                set(tx, core, name_of(*kind), Some(value), Expect::Any)?;
            }
        }
        Ok(())
    }
}
