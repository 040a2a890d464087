// SPDX-License-Identifier: GPL-2.0

//! Extended attributes and POSIX ACLs.
//!
//! The [lock order](crate::fs) is the VFS's `i_rwsem`, a transaction, the `InodeInfo`.

use crate::engine::xattr::{self, acl, namespace, Expect};
use crate::engine::Error::NotFound;
use crate::engine::{self};
use crate::fs::{inode, Inode, Kinfs, Transaction};
use crate::ondisk::Flaw;
use crate::runtime::Vec;
use crate::sys::acl::{Acl, AclOps, Entry, Kind};
use crate::sys::prelude::*;
use crate::sys::task::{self, Capability};
use crate::sys::xattr::{self as vfs, Location, Name, Names, Prefix, XattrOps};

fn namespace_of(prefix: Prefix) -> u8 {
    match prefix {
        Prefix::User => namespace::USER,
        Prefix::Trusted => namespace::TRUSTED,
        Prefix::Security => namespace::SECURITY,
        Prefix::Hurd => namespace::HURD,
        Prefix::AccessAcl => namespace::ACL_ACCESS,
        Prefix::DefaultAcl => namespace::ACL_DEFAULT,
    }
}

fn prefix_of(namespace: u8) -> Option<Prefix> {
    Some(match namespace {
        namespace::USER => Prefix::User,
        namespace::TRUSTED => Prefix::Trusted,
        namespace::SECURITY => Prefix::Security,
        namespace::HURD => Prefix::Hurd,
        namespace::ACL_ACCESS => Prefix::AccessAcl,
        namespace::ACL_DEFAULT => Prefix::DefaultAcl,
        _ => return None,
    })
}

pub(super) fn name_of(kind: Kind) -> Name<'static> {
    let prefix = match kind {
        Kind::Access => Prefix::AccessAcl,
        Kind::Default => Prefix::DefaultAcl,
    };
    Name {
        prefix,
        suffix: b"",
    }
}

pub(super) fn encode(acl: &Acl) -> engine::Result<Vec<u8>> {
    acl::encode((acl.entries()).map(|Entry { tag, perm, id }| acl::Entry { tag, perm, id }))
}

fn errno(error: engine::Error) -> Error {
    match error {
        NotFound => ENODATA,
        engine::Error::TooBig => E2BIG,
        error => error.into(),
    }
}

pub(super) fn set(
    tx: &Transaction<'_>,
    core: &mut engine::Inode,
    name: Name<'_>,
    value: Option<&[u8]>,
    expect: Expect,
) -> engine::Result {
    xattr::set(
        tx,
        core,
        namespace_of(name.prefix),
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
    let changed = inode::change_allocating(inode, xattr::SET_CREDITS, |tx, core| {
        work(tx, core)?;
        core.record.ctime = inode.set_ctime_now().into();
        tx.store_inode(core)
    });
    changed.map_err(|error| if error == ENOENT { ENODATA } else { error })?;
    inode::sync_if_asked(inode)
}

impl XattrOps for Kinfs {
    fn locate_xattrs(inode: &Inode) -> Result<Option<Location>> {
        let (volume, core) = (&inode.mount().volume, inode.info().read());
        if let Some(bytes) = xattr::slot_bytes(volume, &core)? {
            return Ok(Some(Location::Inode(bytes)));
        }
        let bits = inode.block_bits();
        let block = core.record.xattr_block.map(|block| block.0 << bits);
        Ok(block.map(|start| Location::Block(start..start.saturating_add(1 << bits))))
    }

    fn xattr(inode: &Inode, name: Name<'_>, buffer: &mut [u8]) -> Result<usize> {
        // While it labels a new inode, a security module may ask for the label of the directory,
        // whose `InodeInfo` this task has locked.
        if task::is_in_transaction() {
            return Err(EDEADLK);
        }
        let (volume, core) = (&inode.mount().volume, inode.info().read());
        volume.store().check_alive()?;
        xattr::get(
            volume,
            &core,
            namespace_of(name.prefix),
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
        let (volume, core) = (&inode.mount().volume, inode.info().read());
        // Asking for a privilege is audited, so it is done only where the answer matters.
        let mut has_trusted = false;
        xattr::list(volume, &core, |namespace, _| {
            has_trusted |= namespace == namespace::TRUSTED
        })?;
        let is_trusted = has_trusted && task::is_capable(Capability::Admin);
        Ok(xattr::list(volume, &core, |namespace, suffix| {
            let visible = |&prefix: &Prefix| prefix != Prefix::Trusted || is_trusted;
            if let Some(prefix) = prefix_of(namespace).filter(visible) {
                out.push(Name { prefix, suffix });
            }
        })?)
    }
}

impl AclOps for Kinfs {
    fn acl(inode: &Inode, kind: Kind) -> Result<Option<Acl>> {
        let (volume, core) = (&inode.mount().volume, inode.info().read());
        let namespace = namespace_of(name_of(kind).prefix);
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
