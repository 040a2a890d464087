// SPDX-License-Identifier: GPL-2.0

//! The processes that hold inodes, as far as `/proc` shows them.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

#[derive(Clone)]
pub struct Process {
    pub pid: u64,
    pub name: Vec<u8>,
}

/// For each of `inos` on `device`, those who have it open or mapped, or as a working or root directory.
pub fn find(device: u64, inos: &HashSet<u64>) -> HashMap<u64, Vec<Process>> {
    let mut found = HashMap::<_, Vec<_>>::new();
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    for entry in entries.take_while(|_| !inos.is_empty()) {
        let Some(pid) = entry.file_name().to_str().and_then(|it| it.parse().ok()) else {
            continue;
        };
        let mut name = fs::read(entry.path().join("comm")).unwrap_or_default();
        name.pop();
        let process = Process { pid, name };
        for ino in held(&entry.path(), device).intersection(inos) {
            found.entry(*ino).or_default().push(process.clone());
        }
    }
    found
}

/// The inodes on `device` that the process with this folder holds. One that has ended holds none.
fn held(process: &Path, device: u64) -> HashSet<u64> {
    let descriptors = fs::read_dir(process.join("fd")).into_iter().flatten();
    let links = (descriptors.flatten().map(|entry| entry.path()))
        .chain(["cwd", "root"].map(|link| process.join(link)));
    let open = links.filter_map(|link| fs::metadata(link).ok());
    let maps = fs::read(process.join("maps")).unwrap_or_default();
    (open.map(|status| (status.dev(), status.ino())))
        .chain(String::from_utf8_lossy(&maps).lines().filter_map(mapped))
        .filter_map(|(on, ino)| (on == device).then_some(ino))
        .collect()
}

/// The device and the inode in a line of `maps`.
fn mapped(line: &str) -> Option<(u64, u64)> {
    let mut words = line.split_whitespace().skip(3);
    let (major, minor) = words.next()?.split_once(':')?;
    let [major, minor] = [major, minor].map(|number| u32::from_str_radix(number, 16).ok());
    Some((libc::makedev(major?, minor?), words.next()?.parse().ok()?))
}
