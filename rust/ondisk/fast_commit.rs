// SPDX-License-Identifier: GPL-2.0

//! Fast commits: changes that ext4 logs in a form of its own, after the journal's last commit.
//!
//! They lie in an [`area`] at the end of the journal, as a series of [`Tag`]s, none of which
//! crosses a block. A head opens the area, and a tail with a checksum ends each fast commit. Both
//! name the journal's next commit, which makes all of them obsolete once it is written.

use core::mem::offset_of;
use core::ops::Range;

use zerocopy::big_endian::U32 as BigU32;

use super::dirent::MAX_NAME_LEN;
use super::extent::{Entry as _, Extent, Slot};
use super::inode::BASE_SIZE;
use super::raw::{at, at_mut, layout, require, span, U16, U32};
use super::{FileBlock, Flaw, Ino, Seed};

const TAG_ADD_RANGE: u16 = 1;
const TAG_DEL_RANGE: u16 = 2;
const TAG_CREAT: u16 = 3;
const TAG_LINK: u16 = 4;
const TAG_UNLINK: u16 = 5;
const TAG_INODE: u16 = 6;
const TAG_PAD: u16 = 7;
const TAG_TAIL: u16 = 8;
const TAG_HEAD: u16 = 9;

/// The length of the area, where the journal's superblock gives none.
const DEFAULT_BLOCKS: u32 = 256;

/// Either of the journal's features that give its superblock a checksum.
const INCOMPAT_CSUM: u32 = 0x8 | 0x10;

layout! {
    /// `ext4_fc_tl`. A value of `len` bytes follows it.
    struct Header[4] {
        tag: U16,
        len: U16,
    }
}

layout! {
    struct Head[8] {
        features: U32,
        commit: U32,
    }
}

layout! {
    /// Padding follows it, to the end of the block.
    struct Tail[8] {
        commit: U32,
        checksum: U32,
    }
}

layout! {
    struct AddRange[16] {
        ino: U32,
        extent: Slot,
    }
}

layout! {
    struct DelRange[12] {
        ino: U32,
        start: U32,
        len: U32,
    }
}

layout! {
    /// The name follows it.
    struct DentryInfo[8] {
        parent: U32,
        ino: U32,
    }
}

layout! {
    /// What fast commits have to do with in `journal_superblock_t`.
    struct JournalSuperblock[1024] {
        _header: [u8; 16],
        maxlen: BigU32,
        first: BigU32,
        sequence: BigU32,
        start: BigU32,
        _errno_and_compat: [u8; 8],
        feature_incompat: BigU32,
        _before_num_fc_blks: [u8; 40],
        num_fc_blks: BigU32,
        _before_checksum: [u8; 164],
        checksum: BigU32,
        _users: [u8; 768],
    }
}

/// A directory entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dentry<'a> {
    /// The directory.
    pub parent: Ino,
    /// What the name stands for.
    pub ino: Ino,
    /// From 1 to 255 bytes, which are not checked further.
    pub name: &'a [u8],
}

/// One record of the area. Each tells an outcome, not the operation that led to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tag<'a> {
    /// The file maps these blocks, whatever it had there.
    AddRange(Ino, Extent),
    /// The file has a hole from this block on, for so many.
    DelRange(Ino, FileBlock, u32),
    /// A new inode, whose [`Tag::Inode`] comes before this, has its first name.
    Create(Dentry<'a>),
    /// An inode has another name.
    Link(Dentry<'a>),
    /// An inode has lost a name.
    Unlink(Dentry<'a>),
    /// The inode's slot to the end of its fields; or all of it, if the contents are inline.
    Inode(Ino, &'a [u8]),
    /// The rest of the block is unused.
    Pad,
    /// The end of a fast commit.
    Tail {
        /// The journal's next commit.
        commit: u32,
        /// The CRC-32C of all since the last tail, up to this field.
        checksum: u32,
    },
    /// The start of the area.
    Head {
        /// What a reader has to know. No feature has been defined.
        features: u32,
        /// The journal's next commit.
        commit: u32,
    },
}

/// The `T` that is all of `value`.
fn whole<T>(value: &[u8]) -> Result<&T, Flaw>
where
    T: zerocopy::FromBytes + zerocopy::Immutable + zerocopy::KnownLayout,
{
    T::ref_from_bytes(value).map_err(|_| Flaw::RecordLength)
}

impl<'a> Dentry<'a> {
    fn decode(value: &'a [u8]) -> Result<Self, Flaw> {
        let info: &DentryInfo = at(value, 0)?;
        let name = value.get(size_of::<DentryInfo>()..).unwrap_or_default();
        require((1..=MAX_NAME_LEN).contains(&name.len()), Flaw::NameLength)?;
        Ok(Self {
            parent: Ino(info.parent.get()),
            ino: Ino(info.ino.get()),
            name,
        })
    }
}

impl<'a> Tag<'a> {
    fn decode(tag: u16, value: &'a [u8]) -> Result<Self, Flaw> {
        Ok(match tag {
            TAG_ADD_RANGE => {
                let range: &AddRange = whole(value)?;
                Self::AddRange(Ino(range.ino.get()), Extent::decode(range.extent))
            }
            TAG_DEL_RANGE => {
                let range: &DelRange = whole(value)?;
                let start = FileBlock(range.start.get());
                Self::DelRange(Ino(range.ino.get()), start, range.len.get())
            }
            TAG_CREAT => Self::Create(Dentry::decode(value)?),
            TAG_LINK => Self::Link(Dentry::decode(value)?),
            TAG_UNLINK => Self::Unlink(Dentry::decode(value)?),
            TAG_INODE => {
                let slot = value.get(size_of::<U32>()..).unwrap_or_default();
                require(slot.len() >= BASE_SIZE, Flaw::InodeSize)?;
                Self::Inode(Ino(at::<U32>(value, 0)?.get()), slot)
            }
            TAG_PAD => Self::Pad,
            TAG_TAIL => {
                let tail: &Tail = at(value, 0)?;
                let (commit, checksum) = (tail.commit.get(), tail.checksum.get());
                Self::Tail { commit, checksum }
            }
            TAG_HEAD => {
                let head: &Head = whole(value)?;
                let (features, commit) = (head.features.get(), head.commit.get());
                Self::Head { features, commit }
            }
            _ => return Err(Flaw::Magic),
        })
    }

    /// The inode that the tag is about.
    pub fn ino(self) -> Option<Ino> {
        match self {
            Self::AddRange(ino, _) | Self::DelRange(ino, ..) | Self::Inode(ino, _) => Some(ino),
            Self::Create(entry) | Self::Link(entry) | Self::Unlink(entry) => Some(entry.ino),
            Self::Pad | Self::Tail { .. } | Self::Head { .. } => None,
        }
    }
}

/// The tags of `block`, each with those of its bytes that count for the checksum. A flaw is the last.
pub fn tags(mut block: &[u8]) -> impl Iterator<Item = Result<(Tag<'_>, &[u8]), Flaw>> {
    core::iter::from_fn(move || {
        let bytes = core::mem::take(&mut block);
        let header: &Header = at(bytes, 0).ok()?;
        let value = span(bytes, size_of::<Header>(), header.len.get().into());
        Some(value.and_then(|value| {
            let tag = Tag::decode(header.tag.get(), value)?;
            let len = size_of::<Header>().saturating_add(value.len());
            let summed = match tag {
                Tag::Tail { .. } => const { size_of::<Header>() + offset_of!(Tail, checksum) },
                _ => len,
            };
            block = bytes.get(len..).unwrap_or_default();
            Ok((tag, span(bytes, 0, summed)?))
        }))
    })
}

/// Whether `block` has the head or a tail of fast commits that `commit` would have made obsolete.
pub fn is_pending(block: &[u8], commit: u32) -> bool {
    tags(block).any(|tag| match tag {
        Ok((Tag::Head { commit: own, .. } | Tag::Tail { commit: own, .. }, _)) => own == commit,
        _ => false,
    })
}

/// The start of the area that holds whole fast commits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Committed {
    /// How many there are.
    pub commits: u32,
    /// How many tags they have.
    pub tags: usize,
    /// How many blocks those lie in.
    pub blocks: usize,
}

/// Why the fast commits of an area cannot be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unusable {
    /// The head asks for these features.
    Features(u32),
    /// The one with this number, from 1, is not valid, though it was finished.
    Damaged(u32),
}

/// The search for the end of the fast commits. It is fed every block of the area in turn.
///
/// A crash can leave the last one torn, with or without its tail. But each begins only when the one
/// before it is on the disk, so an invalid one that another follows has been damaged since.
pub struct Scan {
    commit: u32,
    checksum: Seed,
    seen: Committed,
    committed: Committed,
    /// Something was not valid, so nothing that follows counts.
    has_ended: bool,
    /// A tail of `commit` has been met that did not count.
    has_stray_tail: bool,
    unusable: Option<Unusable>,
}

impl Scan {
    /// A search for those that `commit` would have made obsolete.
    pub fn new(commit: u32) -> Self {
        Self {
            commit,
            checksum: Seed(0),
            seen: Committed::default(),
            committed: Committed::default(),
            has_ended: false,
            has_stray_tail: false,
            unusable: None,
        }
    }

    /// Takes the next block.
    pub fn feed(&mut self, block: &[u8]) {
        self.seen.blocks = self.seen.blocks.saturating_add(1);
        for tag in tags(block) {
            match tag {
                Ok((tag, summed)) => self.take(tag, summed),
                Err(_) => (self.has_ended, self.checksum) = (true, Seed(0)),
            }
        }
    }

    fn take(&mut self, tag: Tag<'_>, summed: &[u8]) {
        self.checksum = self.checksum.feed(summed);
        self.seen.tags = self.seen.tags.saturating_add(1);
        self.has_ended |= (self.seen.tags == 1) != matches!(tag, Tag::Head { .. });
        match tag {
            Tag::Head { commit, .. } if commit != self.commit => self.has_ended = true,
            Tag::Head { features, .. } if features != 0 && !self.has_ended => {
                self.unusable = Some(Unusable::Features(features));
            }
            Tag::Tail { commit, checksum } => {
                let is_whole = core::mem::replace(&mut self.checksum, Seed(0)) == Seed(checksum);
                self.has_ended |= !is_whole || commit != self.commit;
                if !self.has_ended {
                    self.seen.commits = self.seen.commits.saturating_add(1);
                    self.committed = self.seen;
                } else if commit == self.commit {
                    if is_whole || self.has_stray_tail {
                        let number = self.committed.commits.saturating_add(1);
                        self.unusable.get_or_insert(Unusable::Damaged(number));
                    }
                    self.has_stray_tail = true;
                }
            }
            _ => {}
        }
    }

    /// Whether no further block can add a fast commit.
    pub fn has_ended(&self) -> bool {
        self.has_ended
    }

    /// What there is to replay.
    pub fn finish(self) -> Result<Committed, Unusable> {
        self.unusable.map_or(Ok(self.committed), Err)
    }
}

/// Which blocks of the journal with this `superblock` are for its commits, and which for fast ones.
pub fn area(superblock: &[u8]) -> Result<(Range<u32>, Range<u32>), Flaw> {
    let superblock: &JournalSuperblock = at(superblock, 0)?;
    let (first, end) = (superblock.first.get(), superblock.maxlen.get());
    let len = match superblock.num_fc_blks.get() {
        0 => DEFAULT_BLOCKS,
        len => len,
    };
    let last = end.checked_sub(len).filter(|&last| last > first);
    // The first block after the commits is never used.
    last.map(|last| (first..last, last.saturating_add(1)..end))
        .ok_or(Flaw::BlockCount)
}

/// Has the journal's `superblock` pass over the commits before `commit`, which are in their places.
///
/// A replay then finds no commit where it starts, and goes on to the fast commits.
pub fn skip_to(superblock: &mut [u8], commit: u32) -> Result<(), Flaw> {
    let fields: &mut JournalSuperblock = at_mut(superblock, 0)?;
    fields.sequence.set(commit);
    if fields.feature_incompat.get() & INCOMPAT_CSUM != 0 {
        fields.checksum.set(0);
        let checksum = Seed::INITIAL.feed(zerocopy::IntoBytes::as_bytes(&*fields));
        fields.checksum.set(checksum.0);
    }
    Ok(())
}

/// Has the journal's `superblock` say that there is nothing to replay. Its checksum is not set.
pub fn mark_empty(superblock: &mut [u8]) -> Result<(), Flaw> {
    at_mut(superblock, 0).map(|fields: &mut JournalSuperblock| fields.start.set(0))
}
