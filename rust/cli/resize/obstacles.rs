// SPDX-License-Identifier: GPL-2.0

//! What is in the way of a size, in words and in JSON.

use std::collections::HashSet;

use kinfs_core::abi::ListedObstacle;
use kinfs_core::engine::resize::Obstacle;

use crate::holders::{self, Process};
use crate::json::{object, Json};
use crate::mounted::Mounted;
use crate::sys::{self, Resize};
use crate::text::{escape, escape_bytes, exact_size};
use crate::walk;

/// Each obstacle's name in JSON, and what is said of it. `%` stands for the inode.
const OBSTACLES: [(Obstacle, &str, &str); 14] = [
    (Obstacle::Device, "device", "the device is too small"),
    (
        Obstacle::Format,
        "format",
        "the volume's format cannot describe that size",
    ),
    (Obstacle::Data, "data", "the data would not fit"),
    (
        Obstacle::Inodes,
        "inodes",
        "the inodes in use would not fit",
    ),
    (
        Obstacle::Journal,
        "journal",
        "the journal cannot move, since it has a name or free space is in too many pieces",
    ),
    (Obstacle::Hidden, "hidden", "the system's % is in the way"),
    (
        Obstacle::Tables,
        "tables",
        "the bitmaps and inode tables that have to stay would not fit",
    ),
    (
        Obstacle::StableInodes,
        "stable_inodes",
        "the feature stable_inodes forbids renumbering %",
    ),
    (
        Obstacle::Names,
        "names",
        "% has more names or subdirectories than one transaction can change",
    ),
    (
        Obstacle::InUse,
        "in_use",
        "% has to move, and is in use as swap space",
    ),
    (
        Obstacle::SmallJournal,
        "small_journal",
        "the journal is too small for the next step",
    ),
    (
        Obstacle::NoJournal,
        "no_journal",
        "a shrink needs a journal; tune2fs -j adds one",
    ),
    (
        Obstacle::Unsound,
        "unsound",
        "the volume has errors; unmount it and run e2fsck",
    ),
    (
        Obstacle::Leftovers,
        "leftovers",
        "some blocks or inodes have no file; try again, or run e2fsck",
    ),
];

/// Whether the obstacle with this number is one of `kinds`.
pub fn is_among(obstacle: u32, kinds: &[Obstacle]) -> bool {
    kinds.iter().any(|&kind| kind as u32 == obstacle)
}

/// The reason for a reply of the module's.
pub struct Explanation {
    /// Its main obstacle.
    pub why: String,
    /// A line for each inode that cannot move, each after a line break.
    pub list: String,
    pub fields: Vec<(&'static str, Json)>,
}

/// Puts `reply` into words, and lists every inode that is in the way of `blocks`.
pub fn explain(volume: &Mounted, reply: &Resize, blocks: u64) -> Explanation {
    use Obstacle::{Device, Format, InUse, Names, StableInodes};
    let (listed, count) = match is_among(reply.obstacle, &[Device, Format]) {
        true => Default::default(),
        // If that fails, the main obstacle is still worth telling.
        false => sys::list_obstacles(&volume.handle, blocks).unwrap_or_default(),
    };
    let main = ListedObstacle {
        blocks: reply.blocks,
        inode: reply.inode,
        obstacle: reply.obstacle,
        reserved: 0,
    };
    let files = (listed.iter().chain([&main]))
        .filter(|it| is_among(it.obstacle, &[StableInodes, Names, InUse]));
    let files: HashSet<_> = files.map(|it| it.inode).collect();
    let paths = walk::find(&volume.top, &files);
    let processes = holders::find(volume.mount.device, &files);

    let describe = |found: &ListedObstacle| {
        let known = OBSTACLES.iter().find(|it| it.0 as u32 == found.obstacle);
        let (name, words) = known.map_or(("unknown", "the module refuses"), |it| (it.1, it.2));
        let path = paths.get(&found.inode).map(|path| escape(path));
        let subject = match &path {
            Some(path) => format!("inode {} ({path})", found.inode),
            None => format!("inode {}", found.inode),
        };
        let fields = vec![
            ("obstacle", name.into()),
            ("inode", Some(found.inode).filter(|&it| it != 0).into()),
            ("path", path.into()),
        ];
        (words.replace('%', &subject), fields)
    };
    let (mut list, mut objects) = (String::new(), Vec::new());
    for found in &listed {
        let ((words, mut fields), bytes) = (describe(found), found.blocks * volume.block_size);
        let held_by = processes.get(&found.inode).map_or(&[][..], Vec::as_slice);
        list += &format!(
            "\n  below {}: {words}{}",
            exact_size(bytes),
            name_all(held_by)
        );
        let json = |it: &Process| object! { "pid": it.pid, "name": escape_bytes(&it.name) };
        fields.push(("nearest_bytes", bytes.into()));
        fields.push(("processes", Json::list(held_by.iter().map(json))));
        objects.push(Json::object(fields));
    }
    if count > listed.len() as u64 {
        list += &format!("\n  and {} more", count - listed.len() as u64);
    }
    let (why, mut fields) = describe(&main);
    fields.push(("obstacle_count", count.into()));
    fields.push(("obstacles", Json::list(objects)));
    Explanation { why, list, fields }
}

fn name_all(processes: &[Process]) -> String {
    let name = |it: &Process| format!("{} ({})", escape_bytes(&it.name), it.pid);
    match processes.iter().map(name).collect::<Vec<_>>().join(", ") {
        names if names.is_empty() => names,
        names => format!("; held by {names}"),
    }
}
