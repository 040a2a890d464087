// SPDX-License-Identifier: GPL-2.0

//! What a growth and a cut both record of a new shape: the superblock and the resize inode.
//!
//! That inode owns the reserved descriptor blocks. Its one doubly indirect block points to the
//! primary ones, and each of those lists its copies.

use super::{Host, Step};
use crate::engine::alloc::blocks::{Contents, GROUP_CREDITS};
use crate::engine::buffer::{Editable, Verifier};
use crate::engine::inode::{slot, Record, STORE_CREDITS};
use crate::engine::{Credits, Inode, Result, Store, Transaction, Volume};
use crate::ondisk::blockmap::{Pointers, DIRECT};
use crate::ondisk::inode::stored_i_block;
use crate::ondisk::superblock::Superblock;
use crate::ondisk::{Block, BlockRange, Flaw, Geometry, Group, Ino, Structure};
use crate::runtime::{Boxed, Vec};

/// A block that is copied or written whole, with whatever checksums it needs already in it.
#[derive(Clone, Copy)]
pub(super) struct Plain(pub(super) Structure);

impl Verifier for Plain {
    fn structure(&self) -> Structure {
        self.0
    }

    fn identity(&self) -> u32 {
        0
    }

    fn verify(&self, _: &Geometry, _: &[u8]) -> core::result::Result<(), Flaw> {
        Ok(())
    }

    /// No tag, so that the next reader verifies the block as its own kind.
    fn verified_tag(&self) -> u32 {
        0
    }
}

impl Editable for Plain {
    fn set_checksum(&self, _: &Geometry, _: &mut [u8]) {}
}

/// Replaces the contents of `scratch` with those of `block`, unverified.
pub(super) fn copy_out<S: Store>(
    volume: &Volume<S>,
    block: Block,
    structure: Structure,
    scratch: &mut Vec<u8>,
) -> Result {
    use crate::engine::store::Buffer;
    scratch.truncate(0);
    scratch.reserve(volume.geometry().block_size())?;
    Ok(scratch.extend_from_slice(&volume.readahead().fetch(block, structure)?.bytes())?)
}

/// Gives `block` the contents that `fill` makes of zeros. It takes one credit.
pub(super) fn overwrite<S: Store>(
    tx: &Transaction<'_, S>,
    block: Block,
    structure: Structure,
    fill: impl FnOnce(&mut [u8]),
) -> Result {
    fill(&mut tx.edit(&tx.get_create_access(block, Plain(structure))?)?);
    Ok(())
}

/// Runs `work`, which changes the volume's shape, in a transaction, and then empties the journal.
///
/// A mount reads the superblock and the descriptors before it replays, and ext4 then keeps that
/// number of groups. So the superblock in place must never count a group whose descriptor is not in
/// place, nor one that a replay removes. `leader` is the block that has to be there first. It is
/// written before the commit, and an earlier commit holds what it was, for a crash in between.
pub(super) fn switch<H: Host>(
    host: &H,
    (leader, structure): (Block, Structure),
    credits: Credits,
    work: impl FnOnce(&Transaction<'_, H::Store>) -> Result,
) -> Step<H> {
    let volume = host.volume();
    let keep =
        |tx: &Transaction<'_, H::Store>| tx.edit(&tx.read(leader, Plain(structure))?).map(drop);
    host.checkpoint()?;
    volume.transact(Credits::blocks(1), keep)?;
    volume.store().commit_all()?;
    volume.transact(credits, |tx| {
        // This keeps the earlier commit in the journal, and makes any failure stop the journal.
        keep(tx)?;
        work(tx)?;
        host.write_early(leader)
    })?;
    host.checkpoint()
}

/// The resize inode's doubly indirect block, if it has that and nothing else.
pub(super) fn table_of_tables<S: Store>(volume: &Volume<S>) -> Result<Option<Block>> {
    let block = volume.inode_slot(Ino::RESIZE)?;
    let root = stored_i_block(slot(volume.geometry(), &block.bytes(), Ino::RESIZE));
    let pointers = Pointers::new(&root);
    let is_sound = |&table: &Block| {
        pointers.iter().flatten().count() == 1
            && volume.check_owned(BlockRange::new(table, 1)).is_ok()
    };
    Ok(pointers.get(DIRECT + 1).filter(is_sound))
}

/// The groups that have a copy of the reserved descriptor blocks.
fn backups(geometry: &Geometry) -> impl Iterator<Item = Group> + '_ {
    geometry
        .groups()
        .skip(1)
        .filter(|&group| geometry.has_super(group))
}

fn reserved(geometry: &Geometry) -> BlockRange {
    let [.., reserved] = geometry.base_parts(Group(0));
    reserved
}

pub(super) fn set_pointer(table: &mut [u8], index: usize, block: Block) {
    if let Some(pointer) = table.chunks_exact_mut(4).nth(index) {
        pointer.copy_from_slice(&(block.0 as u32).to_le_bytes());
    }
}

/// Whether the resize inode of a volume of this shape can point to all that it has to.
pub(super) fn is_addressable(geometry: &Geometry) -> bool {
    let is_near = |group| geometry.base_metadata(group).end().0 <= 1 << 32;
    geometry.reserved_desc_blocks() == 0
        || (backups(geometry).all(is_near)
            && backups(geometry).count() <= geometry.block_size() / 4)
}

/// Journal credits for [`Shape::record`]: the `reserved` GDT blocks, the resize inode's doubly
/// indirect block and the superblock; that inode; and freeing that block if the inode goes.
pub(super) fn credits(reserved: u32) -> Credits {
    Credits::blocks(reserved + 2) + STORE_CREDITS + GROUP_CREDITS + Credits::revokes(1)
}

/// How many reserved blocks of the shape `new` have to be listed anew, if all of `old` are right.
pub(super) fn relisted(old: &Geometry, new: &Geometry) -> u32 {
    let kept = (reserved(new).intersect(reserved(old))).filter(|_| backups(old).eq(backups(new)));
    (reserved(new).len - kept.map_or(0, |kept| kept.len)) as u32
}

/// The shape that one cut to `size` blocks gives a volume of the shape `old`.
///
/// Removing a backup changes the list in every reserved block. If a transaction of `most_credits`
/// cannot hold that, some of those are freed, and a later growth turns to `meta_bg` sooner.
pub(super) fn after_cut(old: &Geometry, size: u64, most_credits: u32) -> Geometry {
    let mut new = old.resized(size);
    // The bitmaps are those of the first group, the backups, and the last two flex groups.
    let bitmaps = GROUP_CREDITS.times(backups(&new).count() as u32 + 3);
    let loses_backup = old.has_resize_inode() && !backups(old).eq(backups(&new));
    if loses_backup && (credits(new.reserved_desc_blocks()) + bitmaps).blocks > most_credits {
        new.limit_reserved_desc_blocks(most_credits / 2);
    }
    new
}

/// The share of a volume that is for privileged users.
#[derive(Clone, Copy)]
pub(super) struct Share {
    part: u64,
    whole: u64,
}

impl Share {
    pub(super) fn of<S: Store>(volume: &Volume<S>) -> Result<Self> {
        let whole = volume.geometry().block_count();
        let part = volume
            .superblock(Superblock::reserved_blocks)?
            .min(whole / 2);
        Ok(Self { part, whole })
    }

    fn apply(self, size: u64) -> u64 {
        // Dropping low bits of the ratio keeps the product in 64 bits.
        let excess = size.leading_zeros() + self.part.leading_zeros();
        let excess = u64::BITS.saturating_sub(excess);
        let scaled = ((self.part >> excess) * size).checked_div(self.whole >> excess);
        scaled.unwrap_or(0).min(size / 2)
    }
}

/// A shape that a volume is about to have.
pub(super) struct Shape {
    pub(super) geometry: Geometry,
    /// The resize inode and its doubly indirect block, if they have to change.
    owner: Option<(Boxed<Inode>, Block)>,
    backups: Vec<Group>,
    /// The reserved blocks that do not list their copies rightly yet.
    unlisted: Vec<Block>,
}

impl Shape {
    /// Reads all that recording the shape `geometry` needs.
    pub(super) fn new<S: Store>(volume: &Volume<S>, geometry: Geometry) -> Result<Self> {
        let old = volume.geometry();
        let mut shape = Self {
            owner: None,
            backups: Vec::new(),
            unlisted: Vec::new(),
            geometry,
        };
        if !old.has_resize_inode() {
            return Ok(shape);
        }
        let new = &shape.geometry;
        if new.reserved_desc_blocks() > 0 {
            backups(new).try_for_each(|group| shape.backups.push(group))?;
        }
        let has_same_backups = backups(old).eq(shape.backups.iter().copied());
        if !has_same_backups || reserved(old) != reserved(new) || !new.has_resize_inode() {
            let missing = || volume.damaged_inode(Ino::RESIZE, Flaw::NoSuchEntry);
            let table = table_of_tables(volume)?.ok_or_else(missing)?;
            shape.owner = Some((volume.load_boxed(Ino::RESIZE)?, table));
            // Not every mkfs fills in each list, and e2fsck does not look at them all.
            let mut scratch = Vec::new();
            volume.store().prefetch(reserved(old));
            for block in reserved(new).blocks() {
                let may_be_right = has_same_backups && reserved(old).contains(block);
                if may_be_right {
                    copy_out(volume, block, Structure::IndirectBlock, &mut scratch)?;
                }
                let listed = Pointers::new(&scratch).iter().flatten();
                if !may_be_right || !listed.eq(shape.copies_of(block)) {
                    shape.unlisted.push(block)?;
                }
            }
        }
        Ok(shape)
    }

    /// Where the copies of a reserved block are.
    fn copies_of(&self, block: Block) -> impl Iterator<Item = Block> + '_ {
        let group_size = u64::from(self.geometry.blocks_per_group());
        (self.backups.iter()).map(move |group| block.plus(u64::from(group.0) * group_size))
    }

    /// Journal credits for [`Shape::record`] of this shape.
    pub(super) fn credits(&self) -> Credits {
        credits(self.unlisted.len() as u32)
    }

    /// Writes the superblock and the resize inode of a volume that has adopted the shape.
    ///
    /// It had `old_overhead` blocks of fixed metadata before.
    pub(super) fn record<S: Store>(
        &mut self,
        tx: &Transaction<'_, S>,
        share: Share,
        old_overhead: u64,
    ) -> Result {
        for &block in self.unlisted.iter() {
            overwrite(tx, block, Structure::IndirectBlock, |list| {
                for (index, copy) in self.copies_of(block).enumerate() {
                    set_pointer(list, index, copy);
                }
            })?;
        }
        let (geometry, reserved) = (&self.geometry, reserved(&self.geometry));
        match &mut self.owner {
            Some((inode, table)) if geometry.has_resize_inode() => {
                let (first, last_slot) = (
                    geometry.desc_location(Group(0)).0,
                    geometry.block_size() / 4 - 1,
                );
                let slot = |block: Block| block.since(first) as usize & last_slot;
                overwrite(tx, *table, Structure::IndirectBlock, |table| {
                    for block in reserved.blocks() {
                        set_pointer(table, slot(block), block);
                    }
                })?;
                // The size has to cover the last copy of the list in the last slot.
                let lists = reserved.blocks().map(slot).max().map_or(0, |last| last + 1);
                let blocks = DIRECT + lists * (last_slot + 1) + self.backups.len();
                let size = (blocks as u64) << geometry.block_bits();
                inode.record.size = inode.record.size.max(size);
                inode.record.sectors = 0;
                inode.charge(geometry, 1 + reserved.len * (1 + self.backups.len() as u64));
                tx.store_inode(inode)?;
            }
            Some((inode, table)) => {
                tx.free_blocks(inode, BlockRange::new(*table, 1), Contents::Metadata)?;
                inode.record = Record::default();
                tx.store_new_inode(inode)?;
            }
            None => {}
        }
        let ((free_blocks, free_inodes), overhead) =
            (tx.groups.free_counts(), tx.system_zones.blocks());
        tx.edit_superblock(|superblock| {
            superblock.set_shape(geometry, share.apply(geometry.block_count()));
            superblock.change_overhead(overhead, old_overhead);
            superblock.set_free_counts(free_blocks, free_inodes as u32);
        })?;
        tx.root_reserve();
        Ok(())
    }
}
