// SPDX-License-Identifier: GPL-2.0

//! The inode tables: each inode's own fields, and what is remembered of it.

use kinfs_core::engine::inode::Record;
use kinfs_core::ondisk::features::Feature;
use kinfs_core::ondisk::inode::{self, flags, FileType};
use kinfs_core::ondisk::xattr;
use kinfs_core::ondisk::{Block, BlockRange, Flaw, Geometry, Group, Ino};

use super::findings::Kind;
use super::mapping::Owner;
use super::sweep::Visit;
use super::Checker;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Role {
    #[default]
    Free,
    /// In use, but not to be named by a directory.
    Internal,
    /// In use, but already reported as beyond decoding.
    Broken,
    Named(FileType),
}

#[derive(Clone, Copy, Default)]
pub struct State {
    pub role: Role,
    pub is_indexed: bool,
    pub links: u16,
    /// The directory entries found for it.
    pub names: u32,
}

impl State {
    pub fn is_dir(&self) -> bool {
        self.role == Role::Named(FileType::Directory)
    }
}

/// For each group, a state for each slot up to the last that is in use.
#[derive(Default)]
pub struct Table(Vec<Vec<State>>);

impl Table {
    pub fn of(&self, group: Group) -> &[State] {
        self.0.get(group.0 as usize).map_or(&[], Vec::as_slice)
    }

    fn set(&mut self, geometry: &Geometry, ino: Ino, state: State) {
        let (Group(group), index) = geometry.ino_position(ino);
        let (group, index) = (group as usize, index as usize);
        self.0.resize(self.0.len().max(group + 1), Vec::new());
        let states = &mut self.0[group];
        states.resize(states.len().max(index + 1), State::default());
        states[index] = state;
    }

    pub fn get(&mut self, geometry: &Geometry, ino: Ino) -> Option<&mut State> {
        let (group, index) = geometry.ino_position(ino);
        self.0.get_mut(group.0 as usize)?.get_mut(index as usize)
    }

    pub fn iter<'a>(&'a self, geometry: &'a Geometry) -> impl Iterator<Item = (Ino, State)> + 'a {
        geometry.groups().flat_map(move |group| {
            let numbers = (0..).map(move |index| geometry.ino_at(group, index));
            numbers.zip(self.of(group).iter().copied())
        })
    }

    /// The reserved inodes count as in use whatever they hold.
    pub fn runs_in_use(&self, geometry: &Geometry) -> Vec<BlockRange> {
        let number = |ino: Ino| Block(ino.0.into());
        let mut runs = vec![BlockRange::between(Block(1), number(geometry.first_ino()))];
        for (ino, _) in self.iter(geometry).filter(|it| it.1.role != Role::Free) {
            match runs.last_mut() {
                Some(last) if last.end() == number(ino) => last.len += 1,
                _ => runs.push(BlockRange::new(number(ino), 1)),
            }
        }
        runs
    }
}

impl Checker<'_> {
    /// Adds to `owners` the inodes that have more blocks to be read.
    pub(super) fn read_table_block(
        &mut self,
        group: Group,
        visit: &Visit<'_>,
        owners: &mut Vec<Owner>,
    ) {
        let geometry = self.geometry;
        let first = visit.index as u32 * geometry.inodes_per_block();
        let opened = first..self.opened(group);
        let is_bad = self
            .special
            .bad_blocks
            .count(BlockRange::new(visit.block, 1))
            > 0;
        for (index, slot) in opened.zip(visit.bytes.chunks(geometry.inode_size())) {
            let ino = geometry.ino_at(group, index);
            if is_bad && inode::stored_use(slot).1 == 0 {
                // e2fsck marks these as in use, so that no file gets one.
                let state = State {
                    role: Role::Internal,
                    ..State::default()
                };
                self.inodes.set(geometry, ino, state);
            } else if let Some(record) = self.read_slot(ino, slot) {
                let value_blocks = self.check_inode_xattrs(ino, slot);
                if record.is_inline() {
                    self.read_inline(ino, &record, slot);
                }
                owners.extend(self.adopt(ino, record, value_blocks));
            }
        }
        self.progress.advance(geometry.inodes_per_block().into());
    }

    /// Returns the inode in `slot`, if it is in use and sound enough to own blocks.
    fn read_slot(&mut self, ino: Ino, slot: &[u8]) -> Option<Record> {
        let (mode, links) = inode::stored_use(slot);
        let is_reserved = !self.geometry.is_nameable_ino(ino);
        if ino == Ino::BAD_BLOCKS {
            return Some(Record {
                mode: FileType::Regular.mode_bits(),
                i_block: inode::stored_i_block(slot),
                ..Record::default()
            });
        }
        if links == 0 || (is_reserved && mode == 0) {
            self.check_free_slot(ino, slot, mode);
            return None;
        }
        let decoded = Record::decode(self.geometry, slot, ino);
        let role = match &decoded {
            Err(_) => Role::Broken,
            Ok(record) if is_reserved || record.has_flag(flags::EA_INODE) => Role::Internal,
            Ok(record) => record.file_type().map_or(Role::Broken, Role::Named),
        };
        let state = State {
            role,
            is_indexed: decoded.as_ref().is_ok_and(|it| it.has_flag(flags::INDEX)),
            links,
            names: 0,
        };
        self.inodes.set(self.geometry, ino, state);
        let record = decoded
            .map_err(|flaw| self.flag(Kind::Inode, ino, flaw))
            .ok()?;
        if let Some(fault) = fault_in(self.geometry, &record) {
            self.flag(Kind::Inode, ino, fault);
        }
        Some(record)
    }

    fn check_free_slot(&mut self, ino: Ino, slot: &[u8], mode: u16) {
        if slot[..inode::BASE_SIZE].iter().all(|&byte| byte == 0) {
            return;
        }
        let dtime = inode::stored_dtime(slot);
        // Only a volume with few inodes can tell a link of the orphan list from a time.
        let is_link = (1..self.geometry.inode_count().min(1 << 29)).contains(&dtime);
        if Record::decode(self.geometry, slot, ino) == Err(Flaw::Checksum) {
            self.flag(Kind::Inode, ino, Flaw::Checksum);
        } else if is_link {
            self.flag(Kind::Inode, ino, "left over from a broken list of orphans");
        } else if mode != 0 && dtime == 0 && self.geometry.is_ordinary_ino(ino) {
            self.flag(Kind::Inode, ino, "it has no links, but was never deleted");
        }
    }

    /// Returns the blocks of the values that are kept in other inodes.
    fn check_inode_xattrs(&mut self, ino: Ino, slot: &[u8]) -> u64 {
        let Some(table) = xattr::Table::in_inode(self.geometry, slot) else {
            return 0;
        };
        if let Err(flaw) = table.verify(self.geometry) {
            self.flag(Kind::Xattr, ino, flaw);
        }
        self.value_blocks(table)
    }
}

fn fault_in(geometry: &Geometry, record: &Record) -> Option<&'static str> {
    let lacks = |flag, feature| record.has_flag(flag) && !geometry.has(feature);
    let is_symlink = record.file_type() == Some(FileType::Symlink);
    let is_node = !record.maps_blocks() && !record.is_inline() && !is_symlink;
    let target = link_len(record.has_flag(flags::ENCRYPT), &record.i_block);
    Some(if record.dtime != 0 {
        "it is in use, but has a time of deletion"
    } else if lacks(flags::EXTENTS, Feature::EXTENTS)
        || lacks(flags::INDEX, Feature::DIR_INDEX)
        || lacks(flags::EA_INODE, Feature::EA_INODE)
    {
        Flaw::InodeFlags.as_str()
    } else if record.is_large_file() && !geometry.has(Feature::LARGE_FILE) {
        "it has 2 GiB or more, but the volume lacks large_file"
    } else if record.has_flag(flags::INDEX) && !record.is_dir() {
        "it is marked as indexed, but is no directory"
    } else if (is_node || is_symlink) && record.has_flag(flags::IMMUTABLE | flags::APPEND) {
        "only files and directories can be immutable or append-only"
    } else if is_node && record.size != 0 {
        "it is a device, a pipe or a socket, but has a size"
    } else if record.is_fast_symlink()
        && (target != Some(record.size) || record.has_flag(flags::EXTENTS))
    {
        Flaw::LinkTarget.as_str()
    } else {
        return None;
    })
}

/// The length of the target that `bytes` start with. Ciphertext follows its own length.
pub(super) fn link_len(is_encrypted: bool, bytes: &[u8]) -> Option<u64> {
    match is_encrypted {
        true => Some(2 + u64::from(u16::from_le_bytes(*bytes.first_chunk()?))),
        false => Some(bytes.iter().position(|&byte| byte == 0)? as u64),
    }
}
