// SPDX-License-Identifier: GPL-2.0

//! The volume that an argument stands for, and what its module answers.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, IsTerminal, Write};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use kinfs_core::engine::resize::Stage;

use crate::json::Json;
use crate::mounted::Mounted;
use crate::progress::Progress;
use crate::sys::{self, Resize, ResizeMode};
use crate::text::{describe, escape};
use crate::{mounts, Context, Error, Result};

const POLL: Duration = Duration::from_millis(200);

const STAGES: [(Stage, &str); 4] = [
    (Stage::Journal, "moving the journal"),
    (Stage::Inodes, "renumbering inodes"),
    (Stage::Blocks, "moving blocks"),
    (Stage::Groups, "adding groups"),
];

pub struct Target {
    pub volume: Mounted,
    /// The device and the mount point, for messages.
    name: PathBuf,
    /// The argument, if that is only some part of the volume.
    part: Option<PathBuf>,
}

/// Where the device with this number is mounted as kinfs, and not covered by another mount.
fn mount_point_of(path: &Path, device: u64) -> Result<PathBuf> {
    let is_visible = |point: &PathBuf| fs::metadata(point).is_ok_and(|at| at.dev() == device);
    let mut mounts = mounts::all()?.into_iter();
    let found =
        mounts.find(|it| it.device == device && it.fstype == "kinfs" && is_visible(&it.point));
    (found.map(|it| it.point)).ok_or_else(|| Error::about(path, "not mounted as kinfs"))
}

impl Target {
    /// `path` is a block device, or any file or directory of a volume.
    pub fn open(path: &Path) -> Result<Self> {
        let status = fs::metadata(path).about(path)?;
        let is_device = status.file_type().is_block_device();
        let real = match is_device {
            true => mount_point_of(path, status.rdev())?,
            false => fs::canonicalize(path).about(path)?,
        };
        let mut volume = Mounted::open(if is_device { &real } else { path }, &["kinfs"])?;
        // An open file in the tail would keep its old number on show.
        volume.handle = File::open(&volume.top).about(&volume.top)?;
        // A bind mount of a directory is as much a part as that directory.
        let is_whole = real == volume.top
            || (real == volume.mount.point && volume.mount.root == Path::new("/"));
        let mut name = OsString::from(&volume.mount.source);
        name.extend([" on ".as_ref(), volume.top.as_os_str()]);
        Ok(Self {
            volume,
            name: name.into(),
            part: (!is_device && !is_whole).then(|| path.into()),
        })
    }

    /// One line about the volume.
    pub fn say(&self, words: &str) -> String {
        format!("{}: {words}\n", escape(&self.name))
    }

    /// What names the volume in JSON.
    pub fn fields(&self) -> [(&'static str, Json); 2] {
        [
            ("device", escape(&self.volume.mount.source).into()),
            ("mount", escape(&self.volume.top).into()),
        ]
    }

    pub fn error(&self, why: &str) -> Error {
        Error::about(&self.name, why).with(self.fields())
    }

    /// If the argument is no mount point, asks on a terminal whether to go on, and warns elsewhere.
    pub fn confirm(&self, change: &str) -> Result<()> {
        let Some(part) = &self.part else {
            return Ok(());
        };
        let (part, name) = (escape(part), escape(&self.name));
        let (fact, mut out) = (format!("{part} is only a part of {name}"), io::stderr());
        if !(io::stdin().is_terminal() && out.is_terminal()) {
            let _ = writeln!(out, "kinfs: warning: {fact}; resizing that whole volume");
            return Ok(());
        }
        let _ = write!(out, "{fact}. Resize that whole volume {change}? [y/N] ");
        let mut answer = String::new();
        let _ = io::stdin().read_line(&mut answer);
        match answer.trim().to_ascii_lowercase().as_str() {
            "y" | "yes" => Ok(()),
            _ => Err(self.error("not resized")),
        }
    }

    /// The present size in bytes.
    pub fn size(&self) -> Result<u64> {
        let status = sys::resize_status(&self.volume.handle).about(&self.name)?;
        Ok(status.blocks * self.volume.block_size)
    }

    /// The module's answer, and whether it is a refusal.
    pub fn ask(&self, mode: ResizeMode, blocks: u64) -> Result<(Resize, bool)> {
        let handle = &self.volume.handle;
        let (reply, result) = with_progress(handle, || sys::resize(handle, mode, blocks));
        let error = match result {
            Ok(()) => return Ok((reply, false)),
            Err(_) if reply.obstacle != 0 => return Ok((reply, true)),
            Err(error) => error,
        };
        Err(match error.raw_os_error() {
            Some(libc::EPERM) => self.error("resizing needs CAP_SYS_ADMIN"),
            Some(libc::EBUSY) => self.error("the volume is being resized already"),
            _ => self.error(&describe(&error)),
        })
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
