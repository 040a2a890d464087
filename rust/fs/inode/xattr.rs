// SPDX-License-Identifier: GPL-2.0

//! Extended attributes and POSIX ACLs, of existing inodes and of new ones.

use super::{node, Inode, Kinfs, Transaction};
use crate::engine::xattr::{self, acl, namespace, Expect};
use crate::engine::{self, Error::NotFound};
use crate::ondisk::Flaw;
use crate::runtime::Vec;
use crate::sys::acl::{Acl, AclOps, Entry, Kind};
use crate::sys::inode::{NewInode, Owner};
use crate::sys::prelude::*;
use crate::sys::task::{self, Capability};
use crate::sys::xattr::{self as vfs, Family, Name, Names, Place, XattrOps};

fn namespace_of(family: Family) -> u8 {
    match family {
        Family::User => namespace::USER,
        Family::Trusted => namespace::TRUSTED,
        Family::Security => namespace::SECURITY,
        Family::Hurd => namespace::HURD,
        Family::AccessAcl => namespace::ACL_ACCESS,
        Family::DefaultAcl => namespace::ACL_DEFAULT,
    }
}

fn family_of(namespace: u8) -> Option<Family> {
    Some(match namespace {
        namespace::USER => Family::User,
        namespace::TRUSTED => Family::Trusted,
        namespace::SECURITY => Family::Security,
        namespace::HURD => Family::Hurd,
        namespace::ACL_ACCESS => Family::AccessAcl,
        namespace::ACL_DEFAULT => Family::DefaultAcl,
        _ => return None,
    })
}

fn name_of(kind: Kind) -> Name<'static> {
    let family = match kind {
        Kind::Access => Family::AccessAcl,
        Kind::Default => Family::DefaultAcl,
    };
    Name {
        family,
        suffix: b"",
    }
}

fn encode(acl: &Acl) -> engine::Result<Vec<u8>> {
    acl::encode((acl.entries()).map(|Entry { tag, perm, id }| acl::Entry { tag, perm, id }))
}

fn errno(error: engine::Error) -> Error {
    match error {
        NotFound => ENODATA,
        engine::Error::TooBig => E2BIG,
        error => error.into(),
    }
}

fn set(
    tx: &Transaction<'_>,
    core: &mut engine::Inode,
    name: Name<'_>,
    value: Option<&[u8]>,
    expect: Expect,
) -> engine::Result {
    xattr::set(
        tx,
        core,
        namespace_of(name.family),
        name.suffix,
        value,
        expect,
    )
}

/// Runs `work` in a transaction, and stores the inode with a new ctime unless it is refused.
fn change(
    inode: &Inode,
    work: impl Fn(&Transaction<'_>, &mut engine::Inode) -> engine::Result,
) -> Result {
    let changed = node::grow(inode, xattr::SET_CREDITS, |tx, core| {
        work(tx, core)?;
        core.record.ctime = inode.touch().into();
        tx.store_inode(core)
    });
    changed.map_err(|error| if error == ENOENT { ENODATA } else { error })?;
    node::sync_if_asked(inode)
}

impl XattrOps for Kinfs {
    fn locate_xattrs(inode: &Inode) -> Result<Option<Place>> {
        let (volume, core) = (&inode.mount().volume, inode.node().read());
        if let Some(bytes) = xattr::slot_bytes(volume, &core)? {
            return Ok(Some(Place::Inode(bytes)));
        }
        let bits = inode.block_bits();
        let block = core.record.xattr_block.map(|block| block.0 << bits);
        Ok(block.map(|start| Place::Block(start..start.saturating_add(1 << bits))))
    }

    fn xattr(inode: &Inode, name: Name<'_>, buffer: &mut [u8]) -> Result<usize> {
        // A security module that is labelling a child asks again for a directory's label that it
        // could not read before. The task holds that directory's lock.
        if task::is_in_transaction() {
            return Err(EDEADLK);
        }
        let (volume, core) = (&inode.mount().volume, inode.node().read());
        volume.store().check_alive()?;
        xattr::get(
            volume,
            &core,
            namespace_of(name.family),
            name.suffix,
            buffer,
        )
        .map_err(errno)
    }

    fn set_xattr(
        inode: &Inode,
        name: Name<'_>,
        value: Option<&[u8]>,
        expect: vfs::Expect,
    ) -> Result {
        let expect = match expect {
            vfs::Expect::Any => Expect::Any,
            vfs::Expect::Absent => Expect::Absent,
            vfs::Expect::Present => Expect::Present,
        };
        change(inode, |tx, core| set(tx, core, name, value, expect))
    }

    fn list_xattrs(inode: &Inode, out: &mut Names<'_>) -> Result {
        let (volume, core) = (&inode.mount().volume, inode.node().read());
        // Asking for a privilege is audited, so it is done only where the answer matters.
        let mut has_trusted = false;
        xattr::list(volume, &core, |namespace, _| {
            has_trusted |= namespace == namespace::TRUSTED
        })?;
        let is_trusted = has_trusted && task::is_capable(Capability::Admin);
        Ok(xattr::list(volume, &core, |namespace, suffix| {
            let visible = |&family: &Family| family != Family::Trusted || is_trusted;
            if let Some(family) = family_of(namespace).filter(visible) {
                out.push(Name { family, suffix });
            }
        })?)
    }
}

impl AclOps for Kinfs {
    fn acl(inode: &Inode, kind: Kind) -> Result<Option<Acl>> {
        let (volume, core) = (&inode.mount().volume, inode.node().read());
        let namespace = namespace_of(name_of(kind).family);
        let mut value = match xattr::get(volume, &core, namespace, b"", &mut []) {
            Err(NotFound) | Ok(0) => return Ok(None),
            size => Vec::filled(0, size?)?,
        };
        xattr::get(volume, &core, namespace, b"", &mut value)?;
        let entries = acl::decode(&value);
        let entries = entries.map_err(|_| volume.damaged_inode(core.ino, Flaw::XattrValue))?;
        Acl::new(entries.map(|acl::Entry { tag, perm, id }| Entry { tag, perm, id }))
    }

    fn set_acl(inode: &Inode, kind: Kind, acl: Option<&Acl>, mode: u16) -> Result {
        let value = acl.map(encode).transpose()?;
        change(inode, |tx, core| {
            set(tx, core, name_of(kind), value.as_deref(), Expect::Any)?;
            core.record.mode = mode;
            inode.set_mode(mode);
            Ok(())
        })
    }
}

/// The attributes that a new inode gets from its directory and from the security modules.
pub(super) struct Heritage<'a, 'o> {
    dir: &'a Inode,
    owner: Owner<'o>,
    acls: [(Kind, Option<Vec<u8>>); 2],
    /// Why a security module refused the inode. The engine's errors cannot say.
    veto: Option<Error>,
}

impl<'a, 'o> Heritage<'a, 'o> {
    /// Also settles the mode of `inode`.
    pub(super) fn new(
        dir: &'a Inode,
        owner: Owner<'o>,
        inode: &mut NewInode<'_, Kinfs>,
    ) -> Result<Self> {
        let encoded = |(kind, acl): (Kind, Option<Acl>)| -> Result<_> {
            Ok((kind, acl.as_ref().map(encode).transpose()?))
        };
        let [default, access] = inode.inherit_acls(dir)?;
        Ok(Self {
            dir,
            owner,
            acls: [encoded(default)?, encoded(access)?],
            veto: None,
        })
    }

    /// Writes the attributes, in the transaction that makes the inode.
    pub(super) fn bestow(
        &mut self,
        tx: &Transaction<'_>,
        inode: &mut NewInode<'_, Kinfs>,
        core: &mut engine::Inode,
    ) -> engine::Result {
        // Labels are read at every first lookup, so they have the first claim on the inode's slot.
        let mut stored = Ok(());
        inode.set_identity(core.ino.0.into(), core.record.generation);
        let labelled = inode.label(self.dir, self.owner, &mut |name, value| {
            stored = set(tx, core, name, Some(value), Expect::Any);
            Ok(stored?)
        });
        stored?;
        self.veto = labelled.err();
        labelled.map_err(|_| engine::Error::Invalid)?;
        for (kind, value) in &self.acls {
            if let Some(value) = value {
                set(tx, core, name_of(*kind), Some(value), Expect::Any)?;
            }
        }
        Ok(())
    }

    /// The errno for a creation that ended with `error`.
    pub(super) fn explain(&self, error: Error) -> Error {
        self.veto.unwrap_or(error)
    }
}
