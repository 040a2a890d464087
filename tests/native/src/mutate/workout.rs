// SPDX-License-Identifier: GPL-2.0

//! Mounting a mutant through the engine, as the module would, and using all that is on it.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use kinfs_core::engine::dir::{self, Cookies, Listing};
use kinfs_core::engine::file::delete;
use kinfs_core::engine::inode::Record;
use kinfs_core::engine::map::{self, Item};
use kinfs_core::engine::namespace::{self, Rename, Target};
use kinfs_core::engine::recovery;
use kinfs_core::engine::xattr::{self, acl, Expect};
use kinfs_core::engine::{orphans, Damage, Error, Inode, Result, Store};
use kinfs_core::ondisk::features::Verdict;
use kinfs_core::ondisk::inode::{flags, FileType};
use kinfs_core::ondisk::superblock::{self, Superblock};
use kinfs_core::ondisk::{Block, BlockRange, FileBlock, Flaw, Geometry, Ino};

use super::files::{self, OpenVolume, NOW};
use super::memory::Memory;
use super::Mutant;
use crate::Rng;

/// How many names of a directory are used. They follow one another, so their leaves empty.
const NAMES_PER_DIRECTORY: usize = 16;

/// How a mutant fared.
#[derive(Debug, Default)]
pub struct Outcome {
    pub mounted: bool,
    /// The inodes that were reached.
    pub inodes: usize,
    /// The inodes that were deleted.
    pub deleted: usize,
    pub damage: Option<Damage>,
}

/// Mounts, walks, writes, renames and deletes. Errors are expected; a panic is a finding.
pub fn work_out(mutant: &Mutant<'_>) -> Outcome {
    work_out_and(mutant, |_| ())
}

/// The device as [`work_out`] leaves it.
pub fn after_workout(mutant: &Mutant<'_>) -> Vec<u8> {
    let mut device = mutant.read(0..mutant.specimen.bytes.len());
    work_out_and(mutant, |store| {
        for (block, bytes) in store.cached_blocks() {
            device[block.0 as usize * bytes.len()..][..bytes.len()].copy_from_slice(&bytes);
        }
    });
    device
}

fn work_out_and(mutant: &Mutant<'_>, finally: impl FnOnce(&Memory<'_>)) -> Outcome {
    let (volume, root, is_writable) = match mount(mutant) {
        Ok(mounted) => mounted,
        Err(_) => return Outcome::default(),
    };
    let mut tree = Tree {
        volume: &volume,
        rng: Rng(mutant.plan.into()),
        inodes: [(Ino::ROOT, root)].into(),
        names: Vec::new(),
        deleted: 0,
    };
    let is_writable = is_writable && start_writing(&volume).is_ok();
    tree.walk();
    let inodes = tree.inodes.len();
    if is_writable {
        tree.change_inodes();
        tree.rename();
        tree.remove_all();
        let _ = (volume.store().commit_all()).and_then(|()| orphans::end_writing(&volume, |_| ()));
    }
    volume.store().refuel();
    let whole = BlockRange::new(Block(0), volume.geometry().block_count());
    let _ = volume.fsmap(whole, |_| ControlFlow::<()>::Continue(()));
    volume.usage();
    finally(volume.store());
    Outcome {
        mounted: true,
        inodes,
        deleted: tree.deleted,
        damage: volume.store().first_damage(),
    }
}

/// The volume, its root, and whether it may be written. The journal is not replayed.
fn mount<'a>(mutant: &'a Mutant<'a>) -> Result<(OpenVolume<'a>, Inode, bool)> {
    let bytes = mutant.read(superblock::OFFSET..superblock::OFFSET + superblock::SIZE);
    let superblock = Superblock::from_bytes(&bytes).unwrap();
    let geometry = Geometry::try_from(superblock).map_err(|_| Error::Invalid)?;
    let blocks = mutant.specimen.bytes.len() as u64 >> geometry.block_bits();
    if matches!(superblock.verdict(), Verdict::Refused(_)) || blocks < geometry.block_count() {
        return Err(Error::Invalid);
    }
    let mut volume = OpenVolume::open(Memory::new(mutant, geometry.block_size()), superblock)?;
    if let Some(ino) = superblock.journal_ino() {
        let (journal, mut runs) = (volume.load_inode(ino)?, Vec::new());
        map::for_each(&volume, &journal, FileBlock(0)..FileBlock::END, |item| {
            if let Item::Extent(extent) = item {
                runs.push(extent.range());
            }
            Ok(ControlFlow::Continue(()))
        })?;
        runs.into_iter().try_for_each(|run| volume.protect(run))?;
    }
    let root = load(&volume, Ino::ROOT)?;
    match root.record.is_dir() {
        true => Ok((volume, root, superblock.verdict() == Verdict::ReadWrite)),
        false => Err(Error::Invalid),
    }
}

fn start_writing(volume: &OpenVolume<'_>) -> Result {
    recovery::finish_all(volume, NOW.seconds)?;
    orphans::begin_writing(volume)
}

fn load(volume: &OpenVolume<'_>, ino: Ino) -> Result<Inode> {
    let inode = volume.load_inode(ino)?;
    match inode.record.links == 0 || inode.record.has_flag(flags::EA_INODE) {
        true => Err(volume.damaged_inode(ino, Flaw::LinkCount)),
        false => Ok(inode),
    }
}

#[derive(Clone)]
struct Name {
    dir: Ino,
    text: Vec<u8>,
    ino: Ino,
}

/// What the VFS would keep: one copy of each inode, and one name of each directory.
struct Tree<'v, 'a> {
    volume: &'v OpenVolume<'a>,
    rng: Rng,
    inodes: BTreeMap<Ino, Inode>,
    /// A directory's name comes before those in it, until something is renamed.
    names: Vec<Name>,
    deleted: usize,
}

impl<'a> Tree<'_, 'a> {
    /// Runs one operation on distinct inodes, and deletes those that it leaves without a name.
    fn with<const N: usize, T>(
        &mut self,
        inos: [Ino; N],
        work: impl FnOnce(&OpenVolume<'a>, &mut [Inode; N], &mut Rng) -> Result<T>,
    ) -> Option<T> {
        let is_at_hand =
            |at| self.inodes.contains_key(&inos[at]) && !inos[..at].contains(&inos[at]);
        if !(0..N).all(is_at_hand) {
            return None;
        }
        let (volume, mut inodes) = (
            self.volume,
            inos.map(|ino| self.inodes.remove(&ino).unwrap()),
        );
        volume.store().refuel();
        let result = work(volume, &mut inodes, &mut self.rng);
        for mut inode in inodes {
            if inode.record.links > 0 {
                self.inodes.insert(inode.ino, inode);
                continue;
            }
            let deleted = files::in_steps(volume, &mut inode, |tx, inode| {
                delete::step(tx, inode, NOW.seconds)
            });
            self.deleted += usize::from(deleted.is_ok());
        }
        if self.rng.one_in(16) {
            let _ = volume.store().commit_all();
        }
        result.ok()
    }

    fn walk(&mut self) {
        let mut pending = vec![Ino::ROOT];
        while let Some(ino) = pending.pop() {
            self.with([ino], |volume, [inode], _| read_xattrs(volume, inode));
            let names = self.with([ino], |volume, [inode], rng| {
                match inode.record.file_type() {
                    Some(FileType::Directory) => return list(volume, inode, rng),
                    Some(FileType::Symlink) => drop(namespace::read_link(volume, inode)?),
                    Some(FileType::Regular) => files::read(volume, inode)?,
                    _ => {}
                }
                Ok(Vec::new())
            });
            for text in names.unwrap_or_default() {
                pending.extend(self.look_up(ino, text));
            }
        }
    }

    /// Notes a name, and returns its inode if that is new.
    fn look_up(&mut self, dir: Ino, text: Vec<u8>) -> Option<Ino> {
        let ino = self.with([dir], |volume, [dir], _| dir::lookup(volume, dir, &text))??;
        let known = self.inodes.get(&ino).map(|inode| inode.record.is_dir());
        if known.is_none() {
            let mut inode = load(self.volume, ino).ok()?;
            inode.locality = inode.locality.or(self.inodes[&dir].locality.clone());
            self.inodes.insert(ino, inode);
        }
        if known != Some(true) {
            self.names.push(Name { dir, text, ino });
        }
        known.is_none().then_some(ino)
    }

    fn change_inodes(&mut self) {
        let mut last_file = None;
        for ino in self.inodes.keys().copied().collect::<Vec<_>>() {
            self.with([ino], |volume, [inode], rng| set_xattr(volume, inode, rng));
            match self.inodes[&ino].record.file_type() {
                Some(FileType::Directory) => {
                    for _ in 0..=self.rng.below(5) {
                        let kinds = [FileType::Regular, FileType::Directory, FileType::Symlink];
                        let kind = kinds[self.rng.below(3)];
                        self.create(ino, kind);
                    }
                }
                Some(FileType::Regular) => {
                    for _ in 0..3 {
                        self.with([ino], |volume, [file], rng| {
                            files::change(volume, file, rng)
                        });
                    }
                    if let Some(donor) = last_file.replace(ino) {
                        self.with([ino, donor], |volume, both, _| {
                            files::exchange(volume, both)
                        });
                    }
                }
                _ => {}
            }
        }
    }

    fn new_name(&mut self) -> Vec<u8> {
        let len = [5, 40, 255, 255][self.rng.below(4)];
        self.rng.name(len)
    }

    fn create(&mut self, dir: Ino, kind: FileType) -> Option<Ino> {
        let text = self.new_name();
        let inode = self.with([dir], |volume, [dir], rng| {
            files::make_changeable(volume, dir)?;
            let generation = rng.below(1 << 32) as u32;
            let record = Record::new(volume.geometry(), kind.mode_bits(), generation, NOW);
            let target = (kind == FileType::Symlink).then_some(&text[..]);
            volume.transact_with_retry(namespace::credits(volume), |tx| {
                namespace::create(tx, dir, Some(&text), record.clone(), target, NOW)
            })
        })?;
        let ino = inode.ino;
        if self.inodes.contains_key(&ino) {
            let damage = self.volume.damaged_inode(ino, Flaw::FreedTwice);
            self.volume.store().abort(damage);
            return None;
        }
        self.inodes.insert(ino, inode);
        self.names.push(Name { dir, text, ino });
        Some(ino)
    }

    /// Moves names into a new directory, which lies below nothing that moves.
    fn rename(&mut self) {
        let count = self.names.len();
        let Some(harbour) = self.create(Ino::ROOT, FileType::Directory) else {
            return;
        };
        let mut last: Option<usize> = None;
        for at in 0..count {
            if !self.rng.one_in(4) {
                continue;
            }
            let from = self.names[at].clone();
            // The VFS refuses a swap with an ancestor, which only a directory can be.
            let is_file = |name: &Name| self.inodes.get(&name.ino).is_some_and(is_not_dir);
            let target = last.filter(|&last| is_file(&self.names[last]) && self.rng.one_in(2));
            let Some(target) = target else {
                let text = self.new_name();
                let moved = self.with([from.dir, harbour, from.ino], |volume, [a, b, inode], _| {
                    move_name(volume, (a, &from.text), (b, &text), inode, Target::Vacant)
                });
                if moved.is_some() {
                    (self.names[at].dir, self.names[at].text) = (harbour, text);
                    last = Some(at);
                }
                continue;
            };
            let (to, swaps) = (self.names[target].clone(), self.rng.one_in(2));
            let inos = [from.dir, harbour, from.ino, to.ino];
            let moved = self.with(inos, |volume, [a, b, inode, other], _| {
                let target = match swaps {
                    true => Target::Exchange(other),
                    false => Target::Replace(other),
                };
                move_name(volume, (a, &from.text), (b, &to.text), inode, target)
            });
            if moved.is_some() {
                (self.names[at].ino, self.names[target].ino) = (to.ino, from.ino);
            }
        }
    }

    fn remove_all(&mut self) {
        // A directory that a rename has filled again is empty by the next round.
        for _ in 0..3 {
            for name in std::mem::take(&mut self.names).into_iter().rev() {
                let removed = self.with([name.dir, name.ino], |volume, [dir, inode], _| {
                    let remove = match inode.record.is_dir() {
                        true => namespace::rmdir,
                        false => namespace::unlink,
                    };
                    let credits = namespace::credits(volume);
                    volume.transact(credits, |tx| remove(tx, dir, &name.text, inode, NOW))
                });
                if removed.is_none() {
                    self.names.insert(0, name);
                }
            }
        }
    }
}

fn is_not_dir(inode: &Inode) -> bool {
    !inode.record.is_dir()
}

fn move_name(
    volume: &OpenVolume<'_>,
    (from_dir, from_name): (&mut Inode, &[u8]),
    (to_dir, to_name): (&mut Inode, &[u8]),
    inode: &mut Inode,
    target: Target<'_>,
) -> Result {
    files::make_changeable(volume, to_dir)?;
    let request = Rename {
        from_dir,
        from_name: from_name.into(),
        to_dir: Some(to_dir),
        to_name: to_name.into(),
        inode,
        target,
        whiteout: None,
    };
    let credits = namespace::credits(volume);
    volume.transact(credits, |tx| namespace::rename(tx, request, NOW).map(drop))
}

/// Lists all of a directory, and returns some of its names.
fn list(volume: &OpenVolume<'_>, dir: &Inode, rng: &mut Rng) -> Result<Vec<Vec<u8>>> {
    let cookies = [Cookies::Wide, Cookies::Narrow][rng.below(2)];
    let (mut listing, mut position, mut names) = (Listing::default(), 0, Vec::new());
    volume.readahead().expect_scan(dir);
    // The names from before an error are still worth trying.
    while listing.fill(volume, dir, position, cookies).is_ok() && !listing.is_empty() {
        volume
            .readahead()
            .read_ahead_inodes(dir, listing.children());
        for entry in listing.entries() {
            assert!(position <= entry.position && entry.position <= entry.next);
            position = entry.next;
            if entry.name != b"." && entry.name != b".." {
                names.push(entry.name.to_vec());
            }
        }
    }
    let skipped = rng.below(names.len().saturating_sub(NAMES_PER_DIRECTORY) + 1);
    names.drain(..skipped);
    names.truncate(NAMES_PER_DIRECTORY);
    Ok(names)
}

fn xattr_names(volume: &OpenVolume<'_>, inode: &Inode) -> Result<Vec<(u8, Vec<u8>)>> {
    let mut names = Vec::new();
    xattr::list(volume, inode, |space, name| {
        names.push((space, name.into()))
    })?;
    // The others have no handler in the VFS.
    names.retain(|(space, _)| matches!(space, 1..=4 | 6));
    Ok(names)
}

fn read_xattrs(volume: &OpenVolume<'_>, inode: &Inode) -> Result {
    for (space, name) in xattr_names(volume, inode)? {
        let mut value = vec![0; xattr::get(volume, inode, space, &name, &mut [])?];
        xattr::get(volume, inode, space, &name, &mut value)?;
        let _ = acl::decode(&value).map(Iterator::count);
    }
    Ok(())
}

fn set_xattr(volume: &OpenVolume<'_>, inode: &mut Inode, rng: &mut Rng) -> Result {
    let old = xattr_names(volume, inode)?.pop().filter(|_| rng.one_in(2));
    let value = vec![b'w'; [0, 10, 300][rng.below(3)]];
    let value = old.is_none().then_some(&value[..]);
    let (space, name) = old.unwrap_or((xattr::namespace::USER, b"new".into()));
    volume.transact_with_retry(xattr::SET_CREDITS, |tx| {
        xattr::set(tx, inode, space, &name, value, Expect::Any)?;
        tx.store_inode(inode)
    })
}
