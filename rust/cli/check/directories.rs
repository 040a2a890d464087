// SPDX-License-Identifier: GPL-2.0

//! Directories and their indexes, and the few other files whose contents have a format.

use std::collections::BTreeMap;
use std::mem::take;

use kinfs_core::engine::inode::Record;
use kinfs_core::ondisk::dirent::{Entry, Leaf};
use kinfs_core::ondisk::hash::Hasher;
use kinfs_core::ondisk::htree::{self, looks_interior, Node};
use kinfs_core::ondisk::inode::{flags, FileType};
use kinfs_core::ondisk::name::Naming;
use kinfs_core::ondisk::orphan::OrphanBlock;
use kinfs_core::ondisk::{inline, BlockRange, FileBlock, Flaw, Geometry, Ino, Seed};

use super::findings::Kind;
use super::inodes::Role;
use super::mapping::Owner;
use super::sweep::Visit;
use super::Checker;
use crate::text::escape_bytes;

const JOURNAL_MAGIC: u32 = 0xc03b_3998;

#[derive(Default)]
pub struct Contents {
    jobs: Vec<(BlockRange, Job)>,
    /// The inline directories, each as the block that it would become.
    unfolded: Vec<(Ino, Vec<u8>)>,
    pub directories: BTreeMap<Ino, Directory>,
    pub has_journal: bool,
    pub has_lost_and_found: bool,
}

#[derive(Clone, Copy)]
enum Job {
    Directory(Ino, FileBlock),
    Symlink(Ino, u64, bool),
    Orphans(Ino, Option<Seed>),
    Journal(Ino),
}

pub struct Directory {
    naming: Naming,
    seed: Option<Seed>,
    /// The directory that has an entry for it.
    pub parent: Option<Ino>,
    /// What its `..` says.
    pub dot_dot: Option<Ino>,
    index: Option<Box<Index>>,
}

/// What is kept of an indexed directory's blocks, which arrive in any order.
struct Index {
    hasher: Hasher,
    naming: Naming,
    levels: u8,
    /// Leaves were hashed before the root named another function than the volume's usual one.
    is_stale: bool,
    blocks: BTreeMap<FileBlock, Summary>,
}

enum Summary {
    /// The lowest and the highest hash, if it has any names.
    Leaf(Option<(u32, u32)>),
    Node(Vec<htree::Entry>),
    /// Already reported.
    Damaged,
}

impl Index {
    fn summarise(&mut self, logical: FileBlock, leaf: &Leaf<&[u8]>) {
        let hashes = leaf.entries().filter_map(|entry| {
            let hash = match entry.hash {
                Some(stored) => stored,
                None if !self.naming.is_casefolded => self.hasher.hash(entry.name),
                None if entry.name.is_ascii() => self.hasher.hash(&entry.name.to_ascii_lowercase()),
                // Only the kernel has the tables to fold this name.
                None => return None,
            };
            Some(hash.major)
        });
        let bounds = (hashes.map(|it| (it, it))).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
        self.blocks.insert(logical, Summary::Leaf(bounds));
    }

    /// Checks that each block is reached once, at the right depth, by the hashes that it holds.
    fn verify(mut self, geometry: &Geometry) -> Result<(), String> {
        if self
            .blocks
            .values()
            .any(|it| matches!(it, Summary::Damaged))
        {
            return Ok(());
        }
        let mut waiting = vec![(FileBlock(0), self.levels + 1, 0, u32::MAX)];
        while let Some((block, height, low, high)) = waiting.pop() {
            let fault = match self.blocks.remove(&block) {
                None => "is missing, or is in the index twice",
                Some(Summary::Node(entries)) if height > 0 => {
                    for (position, entry) in entries.iter().enumerate() {
                        let end = entries.get(position + 1).map_or(high, |next| next.hash);
                        let bounds = (entry.hash.max(low), end.min(high));
                        waiting.push((entry.child, height - 1, bounds.0, bounds.1));
                    }
                    continue;
                }
                // Without checksums, an empty leaf may still hold what it had as a node.
                Some(Summary::Node(_)) if geometry.seed().is_none() => continue,
                Some(Summary::Leaf(bounds)) if height == 0 => match bounds {
                    Some((min, max)) if min < low & !1 || max > high & !1 => {
                        "has names that the index would not find"
                    }
                    _ => continue,
                },
                Some(_) => "is at the wrong depth",
            };
            return Err(format!("block {block} of the directory {fault}"));
        }
        match self.blocks.keys().next() {
            Some(block) => Err(format!(
                "block {block} of the directory is not in the index"
            )),
            None => Ok(()),
        }
    }
}

impl Checker<'_> {
    /// Notes which of an inode's blocks are to be read.
    pub(super) fn expect_contents(&mut self, owner: &Owner) {
        let (ino, record, geometry) = (owner.ino, &owner.record, self.geometry);
        let seed = geometry.inode_seed(ino, record.generation);
        if record.is_dir() {
            let index = record.has_flag(flags::INDEX).then(|| {
                Box::new(Index {
                    hasher: Hasher::default_for(geometry),
                    naming: Naming::of(record.flags),
                    levels: 0,
                    is_stale: false,
                    blocks: BTreeMap::new(),
                })
            });
            let directory = Directory {
                naming: Naming::of(record.flags),
                seed,
                parent: None,
                dot_dot: None,
                index,
            };
            self.contents.directories.insert(ino, directory);
        }
        for extent in owner.extents.iter().filter(|extent| !extent.unwritten) {
            let (all, first) = (extent.range(), BlockRange::new(extent.start, 1));
            let opens = extent.logical == FileBlock(0);
            self.contents.jobs.push(if record.is_dir() {
                (all, Job::Directory(ino, extent.logical))
            } else if Some(ino) == self.special.orphan_file {
                (all, Job::Orphans(ino, seed))
            } else if opens && Some(ino) == self.special.journal {
                (first, Job::Journal(ino))
            } else if opens && record.file_type() == Some(FileType::Symlink) {
                (
                    first,
                    Job::Symlink(ino, record.size, record.has_flag(flags::ENCRYPT)),
                )
            } else {
                break;
            });
        }
    }

    /// Checks the contents that lie in `slot`. A directory's names wait until all inodes are known.
    pub(super) fn read_inline(&mut self, ino: Ino, record: &Record, slot: &[u8]) {
        let geometry = self.geometry;
        let read = inline::tail(geometry, slot).and_then(|tail| {
            let contents = [&record.i_block, tail].concat();
            let target = contents.split(|&byte| byte == 0).next().unwrap_or_default();
            match record.file_type() {
                Some(FileType::Regular) => Ok(()),
                Some(FileType::Symlink) if target.len() as u64 >= record.size => Ok(()),
                Some(FileType::Symlink) => Err(Flaw::LinkTarget),
                Some(FileType::Directory) if contents.len() as u64 == record.size => {
                    let view = inline::Directory::new(geometry, &contents);
                    let mut block = vec![0; geometry.block_size()];
                    view.verify()?;
                    view.unfold(ino, &mut block)?;
                    Leaf::new(geometry, &mut block)
                        .set_checksum(geometry.inode_seed(ino, record.generation))?;
                    self.contents.unfolded.push((ino, block));
                    Ok(())
                }
                Some(FileType::Directory) => Err(Flaw::FileSize),
                _ => Err(Flaw::InodeFlags),
            }
        });
        if let Err(flaw) = read {
            self.flag(Kind::Inode, ino, format_args!("its inline data: {flaw}"));
        }
    }

    pub(super) fn check_contents(&mut self) {
        for (dir, block) in take(&mut self.contents.unfolded) {
            if let Err((kind, flaw)) = self.read_directory_block(dir, FileBlock(0), &block) {
                self.flag(kind, dir, flaw);
            }
        }
        let jobs = take(&mut self.contents.jobs);
        (self.progress).start("directories", jobs.iter().map(|job| job.0.len).sum());
        self.sweep(jobs.clone(), |this, &job, visit| {
            this.read_contents(job, &visit);
            this.progress.advance(1);
        });
        self.hash_again(jobs);
        for (&ino, directory) in &mut self.contents.directories {
            if let Some(Err(fault)) = directory.index.take().map(|it| it.verify(self.geometry)) {
                self.findings.add(Kind::Index, Some(ino), fault);
            }
        }
        if let Some(ino) = self.special.journal.filter(|_| !self.contents.has_journal) {
            self.flag(Kind::Journal, ino, "the journal is missing");
        }
    }

    fn index_of(&mut self, dir: Ino) -> Option<&mut Index> {
        self.contents
            .directories
            .get_mut(&dir)?
            .index
            .as_deref_mut()
    }

    fn hash_again(&mut self, jobs: Vec<(BlockRange, Job)>) {
        let stale = jobs.into_iter().filter_map(|(range, job)| match job {
            Job::Directory(dir, first) if self.index_of(dir)?.is_stale => {
                Some((range, (dir, first)))
            }
            _ => None,
        });
        let stale = stale.collect();
        self.sweep(stale, |this, &(dir, first), visit| {
            let (logical, leaf) = (
                first.plus(visit.index as u32),
                Leaf::new(this.geometry, visit.bytes),
            );
            if let Some(index) = this.index_of(dir) {
                if let Some(Summary::Leaf(_)) = index.blocks.get(&logical) {
                    index.summarise(logical, &leaf);
                }
            }
        });
    }

    fn read_contents(&mut self, job: Job, visit: &Visit<'_>) {
        let (block, bytes) = (visit.block, visit.bytes);
        match job {
            Job::Directory(dir, first) => {
                let logical = first.plus(visit.index as u32);
                if let Err((kind, flaw)) = self.read_directory_block(dir, logical, bytes) {
                    self.flag(kind, dir, format_args!("block {block}: {flaw}"));
                    if let Some(index) = self.index_of(dir) {
                        index.blocks.insert(logical, Summary::Damaged);
                    }
                }
            }
            Job::Symlink(ino, size, is_encrypted) => {
                if super::inodes::link_len(is_encrypted, bytes) != Some(size) {
                    self.flag(Kind::Inode, ino, Flaw::LinkTarget);
                }
            }
            Job::Orphans(ino, seed) => {
                let orphans = OrphanBlock::new(bytes);
                if let Err(flaw) = orphans.verify(seed, block) {
                    self.flag(
                        Kind::Inode,
                        ino,
                        format_args!("orphan block {block}: {flaw}"),
                    );
                } else if orphans.entries().next().is_some() {
                    self.flag(
                        Kind::Inode,
                        ino,
                        "it lists orphans that no mount would release",
                    );
                }
            }
            Job::Journal(ino) => {
                self.contents.has_journal = true;
                if let Some(fault) = journal_fault(bytes) {
                    self.flag(Kind::Journal, ino, fault);
                }
            }
        }
    }

    fn read_directory_block(
        &mut self,
        dir: Ino,
        logical: FileBlock,
        bytes: &[u8],
    ) -> Result<(), (Kind, Flaw)> {
        let (geometry, is_first) = (self.geometry, logical == FileBlock(0));
        let Some(directory) = self.contents.directories.get_mut(&dir) else {
            return Ok(());
        };
        let leaf = Leaf::new(geometry, bytes).with(directory.naming);
        let node = Node::at(logical, bytes);
        let as_leaf = |seed| {
            leaf.verify(geometry, seed)
                .map_err(|it| (Kind::Directory, it))
        };
        let verdict = match directory.index.as_deref_mut() {
            Some(index) if is_first || looks_interior(bytes) => {
                match node.verify(geometry, directory.seed) {
                    Ok(()) => {
                        if let Ok(algorithm) = node.algorithm() {
                            index.is_stale = algorithm != index.hasher.algorithm();
                            index.hasher = Hasher::new(geometry, algorithm);
                            index.levels = node.indirect_levels();
                        }
                        (index.blocks).insert(logical, Summary::Node(node.entries().collect()));
                        Ok(())
                    }
                    Err(_) if !is_first && geometry.seed().is_none() => {
                        index.summarise(logical, &leaf);
                        Ok(())
                    }
                    Err(flaw) => Err((Kind::Index, flaw)),
                }
            }
            Some(index) => as_leaf(directory.seed).map(|()| index.summarise(logical, &leaf)),
            None => as_leaf(directory.seed),
        };
        // The names of a damaged block still count, or each of its files would be reported too.
        let dots = leaf.dots().ok().filter(|_| is_first);
        directory.dot_dot = dots.map(|dots| dots[1].ino).or(directory.dot_dot);
        let mut names = Vec::new();
        for (position, entry) in leaf.entries().enumerate() {
            self.read_entry(dir, entry, dots.is_some() && position < 2);
            names.push(entry.name);
        }
        verdict?;
        names.sort_unstable();
        if let Some(pair) = names.windows(2).find(|pair| pair[0] == pair[1]) {
            let message = format!("it has two entries named {}", escape_bytes(pair[0]));
            self.flag(Kind::Directory, dir, message);
        }
        if is_first && dots.is_none_or(|dots| dots[0].ino != dir) {
            return Err((Kind::Directory, Flaw::DotEntries));
        }
        Ok(())
    }

    fn read_entry(&mut self, dir: Ino, entry: Entry<'_>, is_dot: bool) {
        if let Err(fault) = self.count_entry(dir, entry, is_dot) {
            let (name, ino) = (escape_bytes(entry.name), entry.ino);
            let message = format!("its entry {name} for inode {ino} {fault}");
            self.flag(Kind::Directory, dir, message);
        }
    }

    fn count_entry(
        &mut self,
        dir: Ino,
        entry: Entry<'_>,
        is_dot: bool,
    ) -> Result<(), &'static str> {
        let state = self.inodes.get(self.geometry, entry.ino);
        let state = state
            .filter(|it| it.role != Role::Free)
            .ok_or("names a free inode")?;
        state.names = state.names.saturating_add(1);
        let file_type = match state.role {
            Role::Named(file_type) => file_type,
            Role::Broken => return Ok(()),
            _ => return Err("names an internal inode"),
        };
        if !is_dot && matches!(entry.name, b"." | b"..") {
            return Err("is out of place");
        }
        if let Some(child) = self
            .contents
            .directories
            .get_mut(&entry.ino)
            .filter(|_| !is_dot)
        {
            if child.parent.is_some() || entry.ino == Ino::ROOT {
                return Err("is a second name for a directory");
            }
            child.parent = Some(dir);
            self.contents.has_lost_and_found |= dir == Ino::ROOT && entry.name == b"lost+found";
        }
        match entry.file_type {
            Some(stored) if stored != file_type => Err("has the wrong file type"),
            _ => Ok(()),
        }
    }
}

/// Checks the superblock of jbd2, whose fields are big-endian, in a volume that needs no recovery.
fn journal_fault(block: &[u8]) -> Option<&'static str> {
    const CHECKSUMMED: u32 = 0x18;
    let word = |at: usize| u32::from_be_bytes([0, 1, 2, 3].map(|byte| block[at + byte]));
    let (magic, kind, block_size, start) = (word(0), word(4), word(0xc), word(0x1c));
    let (incompat, checksum) = (word(0x28), word(0xfc));
    let parts = [&block[..0xfc], &[0; 4], &block[0x100..1024]];
    if magic != JOURNAL_MAGIC || !(3..=4).contains(&kind) || block_size as usize != block.len() {
        Some("the journal's superblock is malformed")
    } else if incompat & CHECKSUMMED != 0
        && parts.into_iter().fold(Seed::INITIAL, Seed::feed).0 != checksum
    {
        Some(Flaw::Checksum.as_str())
    } else {
        (start != 0).then_some("the journal has transactions that no mount would replay")
    }
}
