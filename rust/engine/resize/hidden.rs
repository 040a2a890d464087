// SPDX-License-Identifier: GPL-2.0

//! Moving the orphan file, and the one block that the resize inode has to itself.

use super::donor::{self, runs_of, Donor};
use super::handover::{write_through, Handover, Log};
use super::shape::{self, copy_out, overwrite};
use super::{obstacles, renumber, Host, Step, Tail};
use crate::engine::alloc::blocks::{Contents, GROUP_CREDITS};
use crate::engine::inode::STORE_CREDITS;
use crate::engine::orphans::file;
use crate::engine::volume::counters::Claim;
use crate::engine::{Credits, Error, Inode, Store};
use crate::ondisk::blockmap::DIRECT;
use crate::ondisk::{BlockRange, Flaw, Ino, Structure};
use crate::runtime::Vec;

pub(super) fn run<H: Host>(host: &H, tail: &Tail) -> Step<H> {
    let volume = host.volume();
    if volume.geometry().has_resize_inode() {
        move_table_of_tables(host, tail)?;
    }
    let Some(mut file) = file::load(volume)? else {
        return Ok(());
    };
    if tail.holds(file.ino) {
        renumber_orphan_file(host, &mut file)?;
    }
    if obstacles::end_of(volume, &file)? > tail.blocks.start {
        donor::with(host, Some(&file), |donor| move_orphans(host, &file, donor))?;
    }
    Ok(())
}

#[inline(never)]
fn move_table_of_tables<H: Host>(host: &H, tail: &Tail) -> Step<H> {
    let volume = host.volume();
    let Some(old) = shape::table_of_tables(volume)?.filter(|&old| tail.blocks.contains(old)) else {
        return Ok(());
    };
    let (_writable, mut contents) = (host.keep_writable()?, Vec::new());
    let mut inode = volume.load_boxed(Ino::RESIZE)?;
    copy_out(volume, old, Structure::IndirectBlock, &mut contents)?;
    let credits = GROUP_CREDITS.times(2) + Credits::blocks(1) + Credits::revokes(1) + STORE_CREDITS;
    Ok(volume.transact_with_retry(credits, |tx| {
        tx.pin_inode(&inode)?;
        // It lies before the old one, so a pointer of 32 bits reaches it.
        let new = tx.allocate_metadata(&mut inode, None, Claim::Ordinary)?;
        overwrite(tx, new, Structure::IndirectBlock, |bytes| {
            bytes.copy_from_slice(&contents)
        })?;
        shape::set_pointer(&mut inode.record.i_block, DIRECT + 1, new);
        let old = BlockRange::new(old, 1);
        tx.free_blocks(&mut inode, old, Contents::Metadata)?;
        tx.store_inode(&mut inode)
    })?)
}

#[inline(never)]
fn renumber_orphan_file<H: Host>(host: &H, file: &mut Inode) -> Step<H> {
    let (volume, old, _writable) = (host.volume(), file.ino, host.keep_writable()?);
    let root = host.get(Ino::ROOT)?;
    // The one entry to change is the superblock's.
    Ok(volume.transact(renumber::credits(volume, 1), |tx| {
        tx.pin_inode(file)?;
        let new = host.write(&root, |root| tx.allocate_inode(root, None, false))?;
        tx.edit_superblock(|superblock| superblock.set_orphan_file_ino(new))?;
        tx.geometry().set_orphan_file_ino(new);
        renumber::copy(tx, file, new)?;
        renumber::vacate(tx, old, false)
    })?)
}

#[inline(never)]
fn move_orphans<H: Host>(host: &H, file: &Inode, donor: &mut Donor<'_, H>) -> Step<H> {
    let (volume, log) = (host.volume(), Log::of(host.volume())?);
    let blocks = u32::try_from(file.record.size >> volume.geometry().block_bits());
    let blocks = blocks.map_err(|_| Error::TooBig)?;
    donor.fill(blocks, |_| {})?;
    let (old, new) = (runs_of(volume, file, blocks)?, donor.runs()?);
    old.iter().for_each(|&run| _ = volume.store().prefetch(run));
    host.while_empty(|| {
        let (mut places, mut bytes) = (new.iter().flat_map(|run| run.blocks()), Vec::new());
        file::each_page(volume, file, |page| {
            let missing = || volume.damaged_inode(file.ino, Flaw::FileSize);
            let place = places.next().ok_or_else(missing)?;
            page.copy_for(volume, place, &mut bytes)?;
            write_through(host, place, &bytes)
        })?;
        let mut handover = Handover::new(host);
        donor.let_go(&mut handover)?;
        let old = donor.give_to(&mut handover, file)?;
        donor.receive(handover, old, |it| it.carry_out(&log))?;
        volume.orphans.file.relocate(&new);
        Ok(())
    })
}
