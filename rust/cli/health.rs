// SPDX-License-Identifier: GPL-2.0

//! The state of a mounted volume and its errors, as `/sys/fs/kinfs` has them.

use std::fs;
use std::path::Path;

use crate::json::{object, Json};
use crate::text::count;

pub struct Health {
    state: String,
    errors: u64,
    first: Option<Fault>,
    last: Option<Fault>,
}

/// The first or the last error.
struct Fault {
    time: u64,
    errcode: u64,
    ino: u64,
    block: u64,
    func: String,
}

impl Health {
    /// That of the volume on `device`, if sysfs is mounted and the module is new enough.
    pub fn of_device(device: u64) -> Option<Self> {
        let (major, minor) = (libc::major(device), libc::minor(device));
        let disk = fs::read_link(format!("/sys/dev/block/{major}:{minor}")).ok()?;
        let folder = Path::new("/sys/fs/kinfs").join(disk.file_name()?);
        Self::read(|file| Some(fs::read_to_string(folder.join(file)).ok()?.trim().into()))
    }

    /// Gathers it from the line that `read` finds in each file.
    pub fn read(read: impl Fn(&str) -> Option<String>) -> Option<Self> {
        let fault = |which| {
            let text = |field| read(&format!("{which}_error_{field}"));
            let number = |field| text(field)?.parse().ok();
            Some(Fault {
                time: number("time").filter(|&time| time != 0)?,
                errcode: number("errcode")?,
                ino: number("ino")?,
                block: number("block")?,
                func: text("func")?,
            })
        };
        Some(Self {
            state: read("state")?,
            errors: read("errors_count")?.parse().ok()?,
            first: fault("first"),
            last: fault("last"),
        })
    }

    /// It in words, at the time `now`.
    pub fn text(&self, now: u64) -> String {
        let advice = match self.state.as_str() {
            "errors" => " (unmount the volume soon, and run e2fsck)",
            "emergency_ro" => " (an error has ended all writing; unmount it and run e2fsck)",
            "shutdown" => " (nothing can be read or written; unmount it)",
            _ => "",
        };
        let mut text = format!("State: {}{advice}\n", self.state);
        text += &format!("Errors since the last e2fsck: {}\n", self.errors);
        for (label, fault) in [("first", &self.first), ("last", &self.last)] {
            if let Some(fault) = fault {
                text += &format!("  {label:<7}{}\n", fault.text(now));
            }
        }
        text
    }

    pub fn state(&self) -> &str {
        &self.state
    }

    pub fn errors(&self) -> Json {
        let [first, last] = [&self.first, &self.last].map(|it| it.as_ref().map(Fault::json));
        object! { "count": self.errors, "first": first, "last": last }
    }
}

impl Fault {
    fn text(&self, now: u64) -> String {
        let kind = match self.errcode {
            2 => "input/output error",
            3 => "out of memory",
            4 => "bad checksum",
            5 => "corruption",
            _ => "error",
        };
        let mut text = format!("{kind} in {}", self.func);
        for (noun, number) in [("inode", self.ino), ("block", self.block)] {
            if number != 0 {
                text += &format!(", {noun} {number}");
            }
        }
        format!("{text}, {} ago", age(now.saturating_sub(self.time)))
    }

    fn json(&self) -> Json {
        object! {
            "time": self.time,
            "errcode": self.errcode,
            "ino": self.ino,
            "block": self.block,
            "func": self.func.as_str(),
        }
    }
}

fn age(seconds: u64) -> String {
    let units = [(86_400, "day"), (3600, "hour"), (60, "minute")];
    let unit = units.into_iter().find(|&(length, _)| seconds >= length);
    let (length, noun) = unit.unwrap_or((1, "second"));
    count(seconds / length, noun)
}
