// SPDX-License-Identifier: GPL-2.0

//! What becomes of each inode number that the fast commits name, and of each orphan.
//!
//! No tag says that an inode was deleted: it has just lost its last name. Its number may then have
//! gone to a new inode, any number of times, of which only the last can still have a name.

use core::ops::{Deref, DerefMut};

use super::blocks::Change;
use super::contradiction;
use super::replay::Logged;
use crate::engine::inode::Record;
use crate::engine::{Result, Store, Volume};
use crate::ondisk::fast_commit::Tag;
use crate::ondisk::inode::{self, FileType};
use crate::ondisk::{Flaw, Geometry, Ino};
use crate::runtime::{boxed, sort_by, Boxed, Vec};

/// The last [`Tag::Inode`] of a number.
pub(super) struct Snapshot<'a> {
    pub(super) slot: &'a [u8],
    pub(super) record: Record,
    /// The fast commit that it is in.
    pub(super) commit: u32,
}

impl<'a> Snapshot<'a> {
    /// The slot's own checksum also covers bytes that are not logged. The tail's stands for it.
    #[inline(never)]
    fn new(geometry: &Geometry, ino: Ino, slot: &'a [u8], commit: u32) -> Result<Boxed<Self>> {
        let mut whole = Vec::filled(0, geometry.inode_size())?;
        let start = whole.get_mut(..slot.len());
        (start.ok_or(contradiction(ino, Flaw::InodeSize))?).copy_from_slice(slot);
        let record = inode::set_checksum(geometry, &mut whole, ino)
            .and_then(|()| Record::decode(geometry, &whole, ino))
            .map_err(|flaw| contradiction(ino, flaw))?;
        Ok(boxed(Self {
            slot,
            record,
            commit,
        })?)
    }
}

/// One inode number.
#[derive(Default)]
pub(super) struct File<'a> {
    pub(super) ino: Ino,
    /// The type of the inode that has the number on the volume: the *old* one.
    pub(super) old: Option<FileType>,
    /// How many names the old inode has on the volume.
    pub(super) old_names: u32,
    /// Whether the old inode is an orphan that nothing here has finished.
    pub(super) is_orphan: bool,
    pub(super) snapshot: Option<Boxed<Snapshot<'a>>>,
    /// The first fast commit about the *new* inode, if the number has gone to one.
    pub(super) new_since: Option<u32>,
    /// How many names the replay adds, to the new inode or else to the old.
    pub(super) new_names: u32,
    /// What has to change in the mapping of that inode.
    pub(super) changes: Vec<Change>,
    /// Whether that inode is a directory that has been given its name.
    pub(super) is_linked: bool,
    /// Whether the replay has removed a name of the old inode.
    has_lost_names: bool,
    /// Whether there is a [`Tag::Create`] for the last inode, so that all its names are logged.
    is_created: bool,
    /// Whether a name was added or removed after the snapshot.
    is_snapshot_outdated: bool,
    /// The generation that the tags so far leave.
    generation: u32,
    /// The number of names that they leave, as far as they are logged.
    names: u32,
    /// Whether that has been none since the last snapshot.
    was_nameless: bool,
}

impl<'a> File<'a> {
    #[inline(never)]
    fn load<S: Store>(volume: &Volume<S>, ino: Ino) -> Result<Self> {
        if ino == Ino::ROOT || !volume.geometry().is_ordinary_ino(ino) {
            return Err(contradiction(ino, Flaw::InodeNumber));
        }
        let mut file = Self {
            ino,
            ..Self::default()
        };
        if volume.is_allocated(ino)? {
            let record = &volume.load_boxed(ino)?.record;
            (file.old, file.generation) = (record.file_type(), record.generation);
            file.old_names = match record.is_dir() {
                true => record.links.min(1).into(),
                false => record.links.into(),
            };
        }
        (file.names, file.was_nameless) = (file.old_names, file.old_names == 0);
        Ok(file)
    }

    fn follow(&mut self, geometry: &Geometry, (commit, tag): Logged<'a>) -> Result {
        match tag {
            Tag::Create(_) => (self.names, self.is_created) = (1, true),
            Tag::Link(_) => {
                self.names += 1;
                self.is_snapshot_outdated = true;
            }
            Tag::Unlink(_) => {
                self.names = self.names.saturating_sub(1);
                self.was_nameless |= self.names == 0;
                self.is_snapshot_outdated = true;
            }
            Tag::Inode(ino, slot) => {
                let snapshot = Snapshot::new(geometry, ino, slot, commit)?;
                let generation = snapshot.record.generation;
                // Without checksums, `chattr -v` can give an inode another generation.
                let may_be_reused = self.was_nameless || geometry.seed().is_some();
                let is_free = self.old.is_none() && self.snapshot.is_none();
                if is_free || (generation != self.generation && may_be_reused) {
                    (self.new_since, self.is_created) = (Some(commit), false);
                }
                (self.generation, self.snapshot) = (generation, Some(snapshot));
                (self.was_nameless, self.is_snapshot_outdated) = (self.names == 0, false);
            }
            _ => {}
        }
        Ok(())
    }

    pub(super) fn is_new(&self) -> bool {
        self.new_since.is_some()
    }

    /// The last record that is logged.
    pub(super) fn logged(&self) -> Option<&Record> {
        self.snapshot.as_ref().map(|snapshot| &snapshot.record)
    }

    /// The type of the inode that the number ends with.
    pub(super) fn file_type(&self) -> Option<FileType> {
        self.logged().map_or(self.old, Record::file_type)
    }

    /// How many names the inode ends with. The old names have been removed.
    pub(super) fn links(&self) -> u32 {
        self.old_names + self.new_names
    }

    /// Whether the old inode is still there at the end, with a name.
    pub(super) fn keeps_old(&self) -> bool {
        self.links() > 0 && !self.is_new()
    }

    /// Counts the removal of a name of the old inode.
    pub(super) fn lose_name(&mut self) -> Result {
        let left = self.old_names.checked_sub(1);
        self.old_names = left.ok_or(contradiction(self.ino, Flaw::LinkCount))?;
        self.has_lost_names = true;
        Ok(())
    }

    /// Checks that the tags go with the old inode, once all names are counted.
    pub(super) fn settle(&mut self) -> Result {
        // A replay by ext4 that was cut short can have written an inode, but not its entries.
        if self.is_created && !self.is_new() {
            (self.old_names, self.has_lost_names) = (0, false);
        }
        let most = match self.file_type() {
            Some(FileType::Directory) => 1,
            _ => inode::MAX_LINKS.into(),
        };
        // It can also have counted the removal of a name, but left the entry.
        let is_short = self.logged().is_some_and(|logged| {
            let is_current = !self.is_snapshot_outdated && !self.is_new() && !logged.is_dir();
            is_current && self.has_lost_names && self.links() < logged.links.into()
        });
        let is_long_link = self.file_type() == Some(FileType::Symlink)
            && self.logged().is_some_and(Record::maps_blocks);
        if self.links() > most || (self.is_new() && self.old_names > 0) || is_short {
            Err(contradiction(self.ino, Flaw::LinkCount))
        } else if self.keeps_old() && self.file_type() != self.old {
            Err(contradiction(self.ino, Flaw::FileType))
        } else if self.links() > 0 && self.is_new() && is_long_link {
            // The target was to go through the journal. ext4 makes an ordinary commit for any link.
            Err(contradiction(self.ino, Flaw::LinkTarget))
        } else {
            Ok(())
        }
    }
}

/// The files, in the order of their numbers.
pub(super) struct Files<'a>(Vec<File<'a>>);

impl<'a> Files<'a> {
    #[inline(never)]
    pub(super) fn of<S: Store>(
        volume: &Volume<S>,
        log: &[Logged<'a>],
        orphans: &[Ino],
    ) -> Result<Self> {
        let (mut inos, mut files) = (Vec::new(), Self(Vec::new()));
        inos.extend_from_slice(orphans)?;
        (log.iter().filter_map(|(_, tag)| tag.ino())).try_for_each(|ino| inos.push(ino))?;
        sort_by(&mut inos, Ord::cmp);
        for &ino in inos.chunk_by(PartialEq::eq).filter_map(<[Ino]>::first) {
            files.0.push(File::load(volume, ino)?)?;
        }
        for &ino in orphans {
            files.expect(ino)?.is_orphan = true;
        }
        for &logged in log {
            if let Some(ino) = logged.1.ino() {
                files.expect(ino)?.follow(volume.geometry(), logged)?;
            }
        }
        Ok(files)
    }

    pub(super) fn find(&mut self, ino: Ino) -> Option<&mut File<'a>> {
        let index = self.0.binary_search_by_key(&ino, |file| file.ino).ok()?;
        self.0.get_mut(index)
    }

    /// Like [`Files::find`], for a number that has to be there.
    pub(super) fn expect(&mut self, ino: Ino) -> Result<&mut File<'a>> {
        self.find(ino).ok_or(contradiction(ino, Flaw::WrongInode))
    }
}

impl<'a> Deref for Files<'a> {
    type Target = [File<'a>];

    fn deref(&self) -> &[File<'a>] {
        &self.0
    }
}

impl DerefMut for Files<'_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}
