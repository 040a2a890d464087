// SPDX-License-Identifier: GPL-2.0

//! The system calls that `std` lacks. This is the only unsafe code in the command.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;

use kinfs_core::abi::{self, MapHead, MapRecord, MoveExtent, ResizeStatus, RuleList};
pub use kinfs_core::abi::{Resize, Rule};
use kinfs_core::ondisk::{Block, BlockRange};
use libc::{Ioctl, _IOWR};

/// The records fetched by one call.
const BATCH: usize = 128;

fn checked(result: libc::c_int) -> io::Result<()> {
    match result {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}

/// # Safety
///
/// `request` touches no memory beyond `argument`, and any bytes are a valid `T`.
unsafe fn ioctl<T>(file: &File, request: Ioctl, argument: &mut T) -> io::Result<()> {
    // SAFETY: the descriptor is open, and the caller vouches for the argument.
    checked(unsafe { libc::ioctl(file.as_raw_fd(), request, std::ptr::from_mut(argument)) })
}

/// A head that is followed by as many records as it says there is room for.
#[repr(C)]
struct WithRecords<H, R, const N: usize>(H, [R; N]);

/// What to do with a [`Rule`], by the number of its ioctl.
#[derive(Clone, Copy)]
#[repr(u32)]
pub enum RuleRequest {
    Add = abi::ADD_GLOBAL_RULE,
    Clear = abi::CLEAR_GLOBAL_RULE,
    Prefer = abi::ADD_INODE_RULE,
    /// Adds it until the descriptor closes.
    Hold = abi::HOLD_GLOBAL_RULE,
}

pub fn send_rule(file: &File, request: RuleRequest, mut rule: Rule) -> io::Result<()> {
    // SAFETY: each of these requests reads one rule.
    unsafe { ioctl(file, request as Ioctl, &mut rule) }
}

pub fn list_rules(file: &File) -> io::Result<Vec<Rule>> {
    let head = RuleList {
        capacity: abi::MAX_RULES,
        count: 0,
    };
    let mut list = WithRecords(head, [Rule::default(); abi::MAX_RULES as usize]);
    // SAFETY: `capacity` is the number of records that follow it.
    unsafe { ioctl(file, abi::LIST_GLOBAL_RULES as Ioctl, &mut list) }?;
    Ok(list.1.into_iter().take(list.0.count as usize).collect())
}

/// The flags of a [`Resize`].
#[derive(Clone, Copy)]
#[repr(u32)]
pub enum ResizeMode {
    Change = 0,
    DryRun = abi::RESIZE_DRY_RUN,
    Minimum = abi::RESIZE_MINIMUM,
}

/// Returns the module's answer, which a refusal has too.
pub fn resize(file: &File, mode: ResizeMode, blocks: u64) -> (Resize, io::Result<()>) {
    let mut request = Resize {
        blocks,
        flags: mode as u32,
        ..Resize::default()
    };
    // SAFETY: the request reads and writes one `struct kinfs_resize`.
    let result = unsafe { ioctl(file, abi::RESIZE as Ioctl, &mut request) };
    (request, result)
}

/// The first inodes that cannot move out of the way of a size, and how many there are in all.
pub fn list_obstacles(file: &File, blocks: u64) -> io::Result<(Vec<abi::ListedObstacle>, u64)> {
    const MOST: usize = 4096;
    let head = abi::ObstacleList {
        blocks,
        capacity: MOST as u32,
        count: 0,
    };
    let mut list = WithRecords(head, [abi::ListedObstacle::default(); MOST]);
    // SAFETY: `capacity` is the number of records that follow it.
    unsafe { ioctl(file, abi::RESIZE_OBSTACLES as Ioctl, &mut list) }?;
    let listed = list.1.into_iter().take(list.0.count as usize);
    Ok((listed.collect(), list.0.count.into()))
}

pub fn resize_status(file: &File) -> io::Result<ResizeStatus> {
    let mut status = ResizeStatus::default();
    // SAFETY: the request writes one `struct kinfs_resize_status`.
    unsafe { ioctl(file, abi::RESIZE_STATUS as Ioctl, &mut status) }?;
    Ok(status)
}

#[repr(C)]
#[derive(Default)]
struct Fiemap {
    start: u64,
    length: u64,
    flags: u32,
    mapped: u32,
    count: u32,
    reserved: u32,
}

/// `struct fiemap_extent`, in bytes.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct FileExtent {
    pub logical: u64,
    pub physical: u64,
    pub length: u64,
    reserved64: [u64; 2],
    flags: u32,
    reserved: [u32; 3],
}

impl FileExtent {
    pub fn is_unwritten(&self) -> bool {
        self.flags & 0x800 != 0
    }
}

/// The extents that have a place, after cached data has been given one.
pub fn file_extents(file: &File) -> io::Result<Vec<FileExtent>> {
    const SYNC: u32 = 1;
    const LAST: u32 = 1;
    const UNKNOWN_OR_INLINE: u32 = 0x202;
    let (mut all, mut start) = (Vec::new(), 0);
    loop {
        let (length, count) = (u64::MAX - start, BATCH as u32);
        let head = Fiemap {
            start,
            length,
            flags: SYNC,
            count,
            ..Fiemap::default()
        };
        let mut map = WithRecords(head, [FileExtent::default(); BATCH]);
        // SAFETY: `count` is the number of records that follow the head.
        unsafe { ioctl(file, _IOWR::<Fiemap>(b'f'.into(), 11), &mut map) }?;
        let found = &map.1[..map.0.mapped as usize];
        all.extend(found.iter().filter(|it| it.flags & UNKNOWN_OR_INLINE == 0));
        match found.last() {
            Some(last) if last.flags & LAST == 0 => start = last.logical + last.length,
            _ => return Ok(all),
        }
    }
}

pub fn volume_extents(file: &File, mut visit: impl FnMut(&MapRecord)) -> io::Result<()> {
    let mut low = MapRecord::default();
    let high = MapRecord {
        device: !0,
        flags: !0,
        physical: !0,
        owner: !0,
        offset: !0,
        ..low
    };
    loop {
        let head = MapHead {
            count: 8 * BATCH as u32,
            keys: [low, high],
            ..MapHead::default()
        };
        let mut map = WithRecords(head, [MapRecord::default(); 8 * BATCH]);
        // SAFETY: `count` is the number of records that follow the head.
        unsafe { ioctl(file, abi::GETFSMAP as Ioctl, &mut map) }?;
        let found = &map.1[..map.0.entries as usize];
        found.iter().for_each(&mut visit);
        match found.last() {
            Some(&last) if last.flags & abi::FMR_OF_LAST == 0 => low = last,
            _ => return Ok(()),
        }
    }
}

/// Gives `file` the donor's blocks at the same positions, and keeps its contents.
///
/// Returns how many blocks changed hands, which after an error may be some.
pub fn move_extent(file: &File, donor: &File, start: u64, len: u64) -> (u64, io::Result<()>) {
    let donor_fd = donor.as_raw_fd() as u32;
    let mut request = MoveExtent {
        reserved: 0,
        donor_fd,
        orig_start: start,
        donor_start: start,
        len,
        moved_len: 0,
    };
    // SAFETY: the request reads and writes one `struct move_extent`.
    let result = unsafe { ioctl(file, abi::MOVE_EXT as Ioctl, &mut request) };
    (request.moved_len, result)
}

/// Moves up to `GATHER_MAX_PARTS` parts of files side by side, and returns how each has fared.
pub fn gather_files(
    volume: &File,
    start: Block,
    parts: impl Iterator<Item = abi::GatherPart>,
) -> io::Result<Vec<io::Result<()>>> {
    let head = abi::Gather {
        start: start.0,
        ..abi::Gather::default()
    };
    let room = [abi::GatherPart::default(); abi::GATHER_MAX_PARTS as usize];
    let mut request = WithRecords(head, room);
    for (slot, part) in request.1.iter_mut().zip(parts) {
        *slot = part;
        request.0.count += 1;
    }
    // SAFETY: `count` is no more than the number of records that follow it.
    unsafe { ioctl(volume, abi::GATHER_FILES as Ioctl, &mut request) }?;
    let outcome = |part: &abi::GatherPart| match part.error {
        0 => Ok(()),
        errno => Err(io::Error::from_raw_os_error(errno as i32)),
    };
    Ok((request.1.iter().take(request.0.count as usize).map(outcome)).collect())
}

pub fn gather_directory(dir: &File, place: BlockRange) -> io::Result<()> {
    let (start, len) = (place.start.0, place.len);
    let mut request = abi::GatherDirectory { start, len };
    // SAFETY: the request reads one `struct kinfs_gather_directory`.
    unsafe { ioctl(dir, abi::GATHER_DIRECTORY as Ioctl, &mut request) }
}

/// Gives the inode that has `name` in `dir` a new number.
pub fn renumber(dir: &File, name: &OsStr) -> io::Result<()> {
    let mut request: abi::Name = [0; size_of::<abi::Name>()];
    (request.iter_mut().zip(name.as_bytes())).for_each(|(slot, &byte)| *slot = byte);
    // SAFETY: the request reads one name.
    unsafe { ioctl(dir, abi::RENUMBER as Ioctl, &mut request) }
}

/// The flags that `lsattr` shows.
pub fn flags(file: &File) -> io::Result<u32> {
    let mut flags = [0u32; 2];
    // SAFETY: the request writes one int, though its number says that it is a long.
    unsafe { ioctl(file, libc::FS_IOC_GETFLAGS, &mut flags) }?;
    Ok(flags[0])
}

/// How many inodes the volume has, and how many of those are free.
pub fn inodes(file: &File) -> io::Result<(u64, u64)> {
    let mut counts = MaybeUninit::<libc::statvfs64>::uninit();
    // SAFETY: the call writes one `struct statvfs64`, all of it if it succeeds.
    let counts = unsafe {
        checked(libc::fstatvfs64(file.as_raw_fd(), counts.as_mut_ptr()))?;
        counts.assume_init()
    };
    Ok((counts.f_files, counts.f_ffree))
}

/// The effective user.
pub fn user() -> u32 {
    // SAFETY: the call takes no argument.
    unsafe { libc::geteuid() }
}

pub fn block_size(file: &File) -> io::Result<u64> {
    let mut size: libc::c_int = 0;
    // SAFETY: FIGETBSZ writes one int.
    unsafe { ioctl(file, libc::_IO(0, 2), &mut size) }?;
    Ok(size as u64)
}

pub fn allocate(file: &File, offset: u64, len: u64) -> io::Result<()> {
    // SAFETY: the call takes no pointer.
    checked(unsafe { libc::fallocate64(file.as_raw_fd(), 0, offset as i64, len as i64) })
}

pub fn sync_volume(file: &File) -> io::Result<()> {
    // SAFETY: the call takes no pointer.
    checked(unsafe { libc::syncfs(file.as_raw_fd()) })
}

/// Makes reads of a block device bypass the cache, if it can read `block_size` bytes that way.
pub fn bypass_cache(device: &File, block_size: usize) {
    let mut sector: libc::c_int = 0;
    // SAFETY: BLKSSZGET writes one int.
    let is_device = unsafe { ioctl(device, libc::BLKSSZGET, &mut sector) }.is_ok();
    if is_device && sector as usize <= block_size {
        // SAFETY: the call takes no pointer.
        unsafe { libc::fcntl(device.as_raw_fd(), libc::F_SETFL, libc::O_DIRECT) };
    }
}

/// Turns the kernel's readahead off for this descriptor.
pub fn advise_random(file: &File) {
    // SAFETY: the call takes no pointer.
    unsafe { libc::posix_fadvise(file.as_raw_fd(), 0, 0, libc::POSIX_FADV_RANDOM) };
}
