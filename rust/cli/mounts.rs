// SPDX-License-Identifier: GPL-2.0

//! The table of mounts.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use crate::{Context, Result};

#[derive(Clone)]
pub struct Mount {
    pub device: u64,
    /// The directory of the volume that is mounted.
    pub root: PathBuf,
    pub point: PathBuf,
    pub fstype: String,
    /// The name that the device was mounted by.
    pub source: PathBuf,
    /// Those of the filesystem, between commas.
    options: String,
}

pub fn all() -> Result<Vec<Mount>> {
    let path = Path::new("/proc/self/mountinfo");
    let table = fs::read(path).about(path)?;
    Ok(table
        .split(|&byte| byte == b'\n')
        .filter_map(parse)
        .collect())
}

fn parse(line: &[u8]) -> Option<Mount> {
    let words: Vec<_> = line.split(|&byte| byte == b' ').collect();
    let (major, minor) = std::str::from_utf8(words.get(2)?).ok()?.split_once(':')?;
    let mut last = words.iter().skip_while(|&&word| word != b"-").skip(1);
    let (fstype, source) = (last.next()?, last.next()?);
    Some(Mount {
        device: libc::makedev(major.parse().ok()?, minor.parse().ok()?),
        root: unescape(words.get(3)?),
        point: unescape(words.get(4)?),
        fstype: String::from_utf8_lossy(fstype).into(),
        source: unescape(source),
        options: String::from_utf8_lossy(last.next().unwrap_or(&&b""[..])).into(),
    })
}

/// Undoes the kernel's octal escapes.
pub fn unescape(mut word: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    loop {
        let byte;
        (byte, word) = match *word {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', ref rest @ ..] => {
                (((a & 7) << 6) | ((b & 7) << 3) | (c & 7), rest)
            }
            [byte, ref rest @ ..] => (byte, rest),
            [] => return OsString::from_vec(bytes).into(),
        };
        bytes.push(byte);
    }
}

impl Mount {
    /// The value of an option that is a number.
    pub fn number(&self, option: &str) -> Option<u64> {
        let mut options = self.options.split(',').filter_map(|it| it.split_once('='));
        options.find(|it| it.0 == option)?.1.parse().ok()
    }

    /// A setting of the device's request queue, which for a partition is its disk's.
    pub fn queue(&self, setting: &str) -> Option<u64> {
        let (major, minor) = (libc::major(self.device), libc::minor(self.device));
        let read = |up| {
            fs::read_to_string(format!(
                "/sys/dev/block/{major}:{minor}/{up}queue/{setting}"
            ))
        };
        read("").or_else(|_| read("../")).ok()?.trim().parse().ok()
    }

    /// The file behind the device, if that is a loop device.
    pub fn loop_file(&self) -> Option<PathBuf> {
        let (major, minor) = (libc::major(self.device), libc::minor(self.device));
        let mut name =
            fs::read(format!("/sys/dev/block/{major}:{minor}/loop/backing_file")).ok()?;
        name.pop();
        Some(OsString::from_vec(name).into())
    }
}
