// SPDX-License-Identifier: GPL-2.0

//! `kinfs resize`: the module does the work, and this puts its answers into words.

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use kinfs_core::engine::resize::{Obstacle, Stage};

use crate::json::{object, Json};
use crate::mounted::Mounted;
use crate::progress::Progress;
use crate::sys::{self, Resize, ResizeMode};
use crate::text::{bytes, count, escape, exact_size};
use crate::{walk, Context, Error, Outcome, Result, Status};

const POLL: Duration = Duration::from_millis(200);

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
    (Obstacle::Journal, "journal", "the journal is in the way"),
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
    (Obstacle::InUse, "in_use", "% has to move, and is in use"),
    (
        Obstacle::SmallJournal,
        "small_journal",
        "the journal is too small for so large a step",
    ),
    (
        Obstacle::NoJournal,
        "no_journal",
        "the volume has no journal; tune2fs -j adds one",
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

const STAGES: [(Stage, &str); 3] = [
    (Stage::Inodes, "renumbering inodes"),
    (Stage::Blocks, "moving blocks"),
    (Stage::Groups, "adding groups"),
];

/// The size to give a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Size {
    Bytes(u64),
    /// All that the device and the format allow.
    Max,
}

/// Reads `max`, or a number of bytes such as `2.5G`.
pub fn parse_size(text: &str) -> std::result::Result<Size, &'static str> {
    const EXPECTED: &str = "expected max, or a number with K, M, G or T, such as 2.5G";
    let text = text.to_ascii_lowercase();
    if text == "max" {
        return Ok(Size::Max);
    }
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let is_unit = |letter: &&str| unit.strip_suffix("ib").unwrap_or(unit) == *letter;
    let power = match unit {
        "" => 0,
        _ => {
            1 + ["k", "m", "g", "t"]
                .iter()
                .position(is_unit)
                .ok_or(EXPECTED)?
        }
    };
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits = format!("{whole}{fraction}");
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err(EXPECTED);
    }
    let exact = || {
        let scaled = digits
            .parse::<u128>()
            .ok()?
            .checked_mul(1 << (10 * power))?;
        u64::try_from(scaled / 10u128.checked_pow(fraction.len() as u32)?).ok()
    };
    exact()
        .map(Size::Bytes)
        .ok_or("the number has too many digits")
}

struct Target<'a> {
    path: &'a Path,
    volume: Mounted,
}

impl<'a> Target<'a> {
    fn open(path: &'a Path) -> Result<Self> {
        let mut volume = Mounted::open(path, &["kinfs"])?;
        // An open file in the tail would be an inode in use.
        volume.handle = File::open(&volume.top).about(&volume.top)?;
        Ok(Self { path, volume })
    }

    fn size(&self) -> Result<u64> {
        let status = sys::resize_status(&self.volume.handle).about(self.path)?;
        Ok(status.blocks * self.volume.block_size)
    }

    /// The module's answer, and whether it is a refusal.
    fn ask(&self, mode: ResizeMode, blocks: u64) -> Result<(Resize, bool)> {
        let handle = &self.volume.handle;
        let (reply, result) = with_progress(handle, || sys::resize(handle, mode, blocks));
        let why = match result.as_ref().map_err(io::Error::raw_os_error) {
            Ok(()) => return Ok((reply, false)),
            Err(_) if reply.obstacle != 0 => return Ok((reply, true)),
            Err(Some(libc::EPERM)) => "resizing needs CAP_SYS_ADMIN",
            Err(Some(libc::EBUSY)) => "the volume is being resized already",
            Err(_) => return result.map(|()| (reply, false)).about(self.path),
        };
        Err(Error::about(self.path, why))
    }

    /// The obstacle of a reply in words, and its fields in JSON.
    fn obstacle(&self, reply: &Resize) -> (String, [(&'static str, Json); 3]) {
        let known = OBSTACLES.iter().find(|it| it.0 as u32 == reply.obstacle);
        let (name, words) = known.map_or(("unknown", "the module refuses"), |it| (it.1, it.2));
        let inode = Some(reply.inode).filter(|&inode| inode != 0);
        let is_named = ["stable_inodes", "names", "in_use"].contains(&name);
        let path = inode.filter(|_| is_named);
        let path = path.and_then(|inode| walk::find(&self.volume.top, inode).map(|it| escape(&it)));
        let subject = match &path {
            Some(path) => format!("inode {} ({path})", reply.inode),
            None => format!("inode {}", reply.inode),
        };
        let fields = [
            ("obstacle", name.into()),
            ("inode", inode.into()),
            ("path", path.into()),
        ];
        (words.replace('%', &subject), fields)
    }

    fn refusal(&self, reply: &Resize) -> Error {
        let (why, fields) = self.obstacle(reply);
        let nearest = reply.blocks * self.volume.block_size;
        let is_any_size = [Obstacle::NoJournal, Obstacle::Unsound, Obstacle::Leftovers]
            .iter()
            .any(|&it| it as u32 == reply.obstacle);
        let advice = match is_any_size {
            true => String::new(),
            false => format!("; the nearest size that works is {}", exact_size(nearest)),
        };
        Error::about(self.path, format!("cannot resize: {why}{advice}"))
            .with(fields)
            .with([("nearest_bytes", nearest.into())])
    }
}

/// Runs `work`, and shows meanwhile how far the module says it is.
fn with_progress<T>(volume: &File, work: impl FnOnce() -> T) -> T {
    thread::scope(|scope| {
        let (_working, ended) = mpsc::channel::<()>();
        scope.spawn(move || {
            let progress = Progress::new();
            while ended.recv_timeout(POLL) == Err(RecvTimeoutError::Timeout) {
                let status = sys::resize_status(volume).unwrap_or_default();
                if let Some((_, label)) = STAGES.iter().find(|it| it.0 as u32 == status.stage) {
                    progress.show_aside(label, status.done, status.total);
                }
            }
        });
        work()
    })
}

pub fn run(path: &Path, size: Size, dry_run: bool) -> Result<Outcome> {
    let target = Target::open(path)?;
    let (old, block_size) = (target.size()?, target.volume.block_size);
    let blocks = match size {
        Size::Bytes(bytes) => bytes / block_size,
        Size::Max => target.ask(ResizeMode::DryRun, u64::MAX)?.0.blocks,
    };
    let (mode, resize) = match dry_run {
        true => (ResizeMode::DryRun, "would resize"),
        false => (ResizeMode::Change, "resized"),
    };
    let (reply, is_refused) = target.ask(mode, blocks)?;
    if is_refused {
        return Err(target.refusal(&reply));
    }
    let (new, moved_bytes) = (reply.blocks * block_size, reply.moved_blocks * block_size);
    let mut text = match new == old {
        true => format!("the size stays {}", exact_size(new)),
        false => format!("{resize} from {} to {}", bytes(old), exact_size(new)),
    };
    if new < old {
        let inodes = count(reply.moved_inodes, "inode");
        text += &format!(", moving {} and renumbering {inodes}", bytes(moved_bytes));
    }
    Ok(Outcome {
        status: Status::Success,
        text: text + "\n",
        json: object! {
            "dry_run": dry_run,
            "old_bytes": old,
            "new_bytes": new,
            "moved_bytes": moved_bytes,
            "moved_inodes": reply.moved_inodes,
        },
    })
}

pub fn minimum(path: &Path) -> Result<Outcome> {
    let target = Target::open(path)?;
    let (reply, is_refused) = target.ask(ResizeMode::Minimum, 0)?;
    if is_refused {
        return Err(target.refusal(&reply));
    }
    let (size, (why, fields)) = (
        reply.blocks * target.volume.block_size,
        target.obstacle(&reply),
    );
    Ok(Outcome {
        status: Status::Success,
        text: format!("{}; below that, {why}\n", exact_size(size)),
        json: Json::object([("minimum_bytes", size.into())].into_iter().chain(fields)),
    })
}
