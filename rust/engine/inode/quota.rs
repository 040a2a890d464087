// SPDX-License-Identifier: GPL-2.0

//! What an inode counts for in the quotas of its user, its group and its project.
//!
//! The store keeps the quotas, and gives each inode that needs one an [`Account`]. Two rules keep
//! them right, whatever an operation does to the inode in between:
//!
//! 1. Storing an inode books the change in its `i_blocks`, in the same transaction. So the usage on
//!    the disk is the sum of the inodes on the disk after every commit.
//! 2. The account has the inode's reservation of blocks reserved too, without the extent nodes.
//!    A limit can refuse only [`Claim::Ordinary`](crate::engine::volume::counters::Claim), so never
//!    writeback, and the nodes can take an owner a little past it.

use core::any::Any;

use super::Inode;
use crate::engine::{Credits, Error, Result, Store, Transaction, Volume};
use crate::ondisk::features::Feature;
use crate::runtime::Boxed;

/// Journal credits that each transaction gets while quotas are on: an entry in each of three files
/// for each of the three inodes that a rename can change, and the superblock's mark of errors.
pub const CREDITS: Credits = Credits::blocks(3 * 3 + 1);

const SECTOR_BITS: u32 = 9;

/// An inode's link to the quotas of its [`Owners`]. Only the store knows what it is.
pub type Account = Boxed<dyn Any + Send + Sync>;

/// Those whom an inode is charged to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Owners {
    /// The user.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// The project.
    pub projid: u32,
}

/// Whether a limit can refuse a change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limits {
    /// It can, with [`Error::OverQuota`].
    Enforced,
    /// It cannot.
    Waived,
}

/// A change to the usage on the disk. Sizes are in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Booking {
    /// More space, which is taken from the account's reservation as far as that goes, or less.
    Space(i64),
    /// One more inode.
    AddInode(Limits),
    /// One inode fewer.
    RemoveInode,
    /// The inode, so much space and the reservation go to other owners, if their limits allow.
    Transfer(Owners, u64),
}

/// What an inode keeps for quotas.
#[derive(Debug, Default)]
pub(in crate::engine) struct Quota {
    account: Option<Account>,
    /// `i_blocks` as it is in the slot.
    booked: u64,
    /// It is a new inode that has not been counted.
    is_uncounted: bool,
    /// It counts for nobody, as a quota file that is in use.
    is_exempt: bool,
}

impl Quota {
    /// That of an inode with this `i_blocks` in its slot.
    pub(super) fn new(booked: u64) -> Self {
        Self {
            booked,
            ..Self::default()
        }
    }
}

impl Inode {
    /// Whether the inode counts for nobody, though it has a number that a user's file can have.
    pub fn is_exempt(&self) -> bool {
        self.quota.is_exempt
    }

    /// Stops or starts counting the changes to the inode. What it has now stays as it is counted.
    pub fn set_exempt(&mut self, is_exempt: bool) {
        (self.quota.is_exempt, self.quota.account) = (is_exempt, None);
    }

    /// Lets go of the account. This may sleep, so it comes before the inode is dropped.
    pub fn close_account(&mut self) {
        self.quota.account = None;
    }
}

impl<S: Store> Volume<S> {
    /// The project of an inode whose slot has `projid`.
    pub fn project(&self, projid: u32) -> u32 {
        match self.geometry().has(Feature::PROJECT) {
            true => projid,
            false => 0,
        }
    }

    /// Those whom an inode with this record is charged to.
    pub fn owners(&self, record: &super::Record) -> Owners {
        Owners {
            uid: record.uid,
            gid: record.gid,
            projid: self.project(record.projid),
        }
    }

    fn counts(&self, inode: &Inode) -> bool {
        self.store().has_quotas()
            && !inode.is_exempt()
            && self.geometry().is_ordinary_ino(inode.ino)
    }

    /// Whether `inode` counts for a quota that it has no link to.
    pub fn lacks_account(&self, inode: &Inode) -> bool {
        self.counts(inode) && !(inode.quota.account.as_ref()).is_some_and(S::is_current)
    }

    /// Gives `inode` an account that was opened for its owners. Limits hold only from then on.
    pub fn set_account(&self, inode: &mut Inode, account: Account) {
        inode.quota.account = Some(account);
        self.follow_reservation(inode);
    }

    /// Has the account of `inode` reserve what the inode has reserved, or allocated since its store.
    #[inline(never)]
    fn reserve_quota(&self, inode: &mut Inode, limits: Limits) -> Result {
        let blocks = (inode.reservation.blocks()).saturating_sub(inode.reservation.nodes());
        let unbooked = inode.record.sectors.saturating_sub(inode.quota.booked);
        let bytes =
            (blocks << self.geometry().block_bits()).saturating_add(unbooked << SECTOR_BITS);
        let account = inode.quota.account.as_mut();
        account.map_or(Ok(()), |account| S::reserve_quota(account, bytes, limits))
    }

    /// Keeps rule 2 after a change that no limit can refuse.
    #[inline]
    pub(in crate::engine) fn follow_reservation(&self, inode: &mut Inode) {
        if inode.quota.account.is_some() {
            // Only a limit can refuse it.
            let _ = self.reserve_quota(inode, Limits::Waived);
        }
    }

    /// Gives back what is over a limit of the `blocks` that `inode` has just reserved.
    ///
    /// It returns how many are left, which is at least half of what the limits allow.
    #[inline]
    pub(in crate::engine) fn keep_within_quota(
        &self,
        inode: &mut Inode,
        mut blocks: u64,
    ) -> Result<u64> {
        while inode.quota.account.is_some() && self.reserve_quota(inode, Limits::Enforced).is_err()
        {
            self.release_reserved(inode, blocks.div_ceil(2));
            blocks /= 2;
            if blocks == 0 {
                return Err(Error::OverQuota);
            }
        }
        Ok(blocks)
    }
}

impl<S: Store> Transaction<'_, S> {
    /// Makes `booking` in the account of `inode`, if that counts for any quota.
    ///
    /// Most inodes have got their account before the transaction. If another cannot get one now, it
    /// is too late to refuse, so the usage is left for e2fsck to correct.
    #[inline(never)]
    fn book(&self, inode: &mut Inode, booking: Booking) -> Result {
        if !self.counts(inode) {
            return Ok(());
        }
        if self.lacks_account(inode) {
            match S::open_account(self, self.owners(&inode.record)) {
                Ok(account) => self.set_account(inode, account),
                Err(_) => return self.note_leak(),
            }
        }
        let account = inode.quota.account.as_mut();
        account.map_or(Ok(()), |account| S::book(self, account, booking))
    }

    /// Keeps rule 1 for an inode that has just been stored.
    #[inline]
    pub(super) fn book_space(&self, inode: &mut Inode) -> Result {
        let sectors = inode.record.sectors.wrapping_sub(inode.quota.booked) as i64;
        if sectors == 0 {
            return Ok(());
        }
        let booked = match self.store().has_quotas() {
            true => self.book(inode, Booking::Space(sectors << SECTOR_BITS)),
            false => Ok(()),
        };
        inode.quota.booked = inode.record.sectors;
        self.follow_reservation(inode);
        booked
    }

    /// An account for an inode that is about to be made from `record`, if quotas are on.
    pub(in crate::engine) fn account_for(&self, record: &super::Record) -> Result<Option<Account>> {
        let open = || S::open_account(self, self.owners(record));
        self.store().has_quotas().then(open).transpose()
    }

    /// Counts a new inode, unless a limit refuses it.
    pub(in crate::engine) fn admit_inode(
        &self,
        inode: &mut Inode,
        account: Option<Account>,
    ) -> Result {
        inode.quota.account = account;
        let admitted = self.book(inode, Booking::AddInode(Limits::Enforced));
        inode.quota.is_uncounted = admitted.is_err();
        admitted
    }

    /// Counts a new inode that is for the volume's own use, whatever the limits are.
    pub(super) fn count_inode(&self, inode: &mut Inode) -> Result {
        self.book(inode, Booking::AddInode(Limits::Waived))
    }

    /// Stops counting an inode that has no blocks left, and is about to be freed.
    pub(in crate::engine) fn discount_inode(&self, inode: &mut Inode) -> Result {
        // A damaged `i_blocks` may not have come down to zero, and is booked as it is.
        self.book_space(inode)?;
        if !inode.quota.is_uncounted {
            self.book(inode, Booking::RemoveInode)?;
        }
        inode.close_account();
        Ok(())
    }

    /// Charges `inode` to `owners` from now on, unless their limits refuse it. The caller stores it.
    pub fn transfer(&self, inode: &mut Inode, owners: Owners) -> Result {
        if owners != self.owners(&inode.record) {
            let bytes = inode.quota.booked << SECTOR_BITS;
            self.book(inode, Booking::Transfer(owners, bytes))?;
            let record = &mut inode.record;
            (record.uid, record.gid, record.projid) = (owners.uid, owners.gid, owners.projid);
        }
        Ok(())
    }
}
