// SPDX-License-Identifier: GPL-2.0

//! The system calls that `std` lacks. This is the only unsafe code in the command.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use libc::{Ioctl, _IOR, _IOW, _IOWR};

/// The records fetched by one call.
const BATCH: usize = 128;

/// `KINFS_MAX_RULES`.
const MAX_RULES: usize = 1024;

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

/// `struct kinfs_listed_rule`, and `struct kinfs_alloc_rule`, which ignores the last field.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Rule {
    pub start: u64,
    pub len: u64,
    pub advisory: u32,
    pub held: u32,
}

/// What to do with a [`Rule`], by the number of its ioctl.
#[derive(Clone, Copy)]
pub enum RuleRequest {
    Add = 16,
    Clear = 17,
    Prefer = 18,
    /// Adds it until the descriptor closes.
    Hold = 80,
}

pub fn send_rule(file: &File, request: RuleRequest, mut rule: Rule) -> io::Result<()> {
    // SAFETY: each of these requests reads one rule.
    unsafe { ioctl(file, _IOW::<Rule>(b'f'.into(), request as u32), &mut rule) }
}

pub fn list_rules(file: &File) -> io::Result<Vec<Rule>> {
    let mut list = WithRecords([MAX_RULES as u32, 0], [Rule::default(); MAX_RULES]);
    // SAFETY: the head's first word is the number of records that follow it.
    unsafe { ioctl(file, _IOWR::<[u32; 2]>(b'f'.into(), 81), &mut list) }?;
    Ok(list.1.into_iter().take(list.0[1] as usize).collect())
}

/// `struct kinfs_resize`.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Resize {
    pub blocks: u64,
    flags: u32,
    pub obstacle: u32,
    pub inode: u64,
    pub moved_blocks: u64,
    pub moved_inodes: u64,
}

/// The flags of a [`Resize`].
#[derive(Clone, Copy)]
pub enum ResizeMode {
    Change = 0,
    DryRun = 1,
    Minimum = 2,
}

/// Returns the module's answer, which a refusal has too.
pub fn resize(file: &File, mode: ResizeMode, blocks: u64) -> (Resize, io::Result<()>) {
    let mut request = Resize {
        blocks,
        flags: mode as u32,
        ..Resize::default()
    };
    // SAFETY: the request reads and writes one `struct kinfs_resize`.
    let result = unsafe { ioctl(file, _IOWR::<Resize>(b'f'.into(), 82), &mut request) };
    (request, result)
}

/// `struct kinfs_resize_status`.
#[repr(C)]
#[derive(Default)]
pub struct ResizeStatus {
    pub blocks: u64,
    pub done: u64,
    pub total: u64,
    pub stage: u32,
    reserved: u32,
}

pub fn resize_status(file: &File) -> io::Result<ResizeStatus> {
    let mut status = ResizeStatus::default();
    // SAFETY: the request writes one `struct kinfs_resize_status`.
    unsafe { ioctl(file, _IOR::<ResizeStatus>(b'f'.into(), 83), &mut status) }?;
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

#[repr(C)]
#[derive(Default)]
struct FsmapHead {
    flags: [u32; 2],
    count: u32,
    entries: u32,
    reserved: [u64; 6],
    keys: [VolumeExtent; 2],
}

/// `struct fsmap`, in bytes.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct VolumeExtent {
    device: u32,
    flags: u32,
    pub physical: u64,
    pub owner: u64,
    offset: u64,
    pub length: u64,
    reserved: [u64; 3],
}

impl VolumeExtent {
    pub const FREE: u64 = 1;
    /// Some file's. Every other owner is a kind of fixed metadata.
    pub const UNKNOWN: u64 = 2;
}

pub fn volume_extents(file: &File, mut visit: impl FnMut(&VolumeExtent)) -> io::Result<()> {
    const LAST: u32 = 0x20;
    let mut low = VolumeExtent::default();
    let high = VolumeExtent {
        device: !0,
        flags: !0,
        physical: !0,
        owner: !0,
        offset: !0,
        ..low
    };
    loop {
        let head = FsmapHead {
            count: 8 * BATCH as u32,
            keys: [low, high],
            ..FsmapHead::default()
        };
        let mut map = WithRecords(head, [VolumeExtent::default(); 8 * BATCH]);
        // SAFETY: `count` is the number of records that follow the head.
        unsafe { ioctl(file, _IOWR::<FsmapHead>(b'X'.into(), 59), &mut map) }?;
        let found = &map.1[..map.0.entries as usize];
        found.iter().for_each(&mut visit);
        match found.last() {
            Some(&last) if last.flags & LAST == 0 => low = last,
            _ => return Ok(()),
        }
    }
}

#[repr(C)]
struct MoveExtent {
    reserved: u32,
    donor_fd: u32,
    start: u64,
    donor_start: u64,
    len: u64,
    moved: u64,
}

/// Gives `file` the donor's blocks at the same positions, and keeps its contents.
///
/// Returns how many blocks changed hands, which after an error may be some.
pub fn move_extent(file: &File, donor: &File, start: u64, len: u64) -> (u64, io::Result<()>) {
    let donor_fd = donor.as_raw_fd() as u32;
    let mut request = MoveExtent {
        reserved: 0,
        donor_fd,
        start,
        donor_start: start,
        len,
        moved: 0,
    };
    // SAFETY: the request reads and writes one `struct move_extent`.
    let result = unsafe { ioctl(file, _IOWR::<MoveExtent>(b'f'.into(), 15), &mut request) };
    (request.moved, result)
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
