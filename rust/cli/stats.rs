// SPDX-License-Identifier: GPL-2.0

//! `kinfs stats`: the state of one mount, and the module's counters for it.

use std::fs;
use std::path::Path;
use std::time::UNIX_EPOCH;

use crate::health::Health;
use crate::json::{object, Json};
use crate::mounted::Mounted;
use crate::text::{bytes, escape, share};
use crate::{mounts, Context, Error, Outcome, Result, Status};

pub fn run(path: &Path) -> Result<Outcome> {
    let volume = Mounted::open(path, &["kinfs"])?;
    let source = Path::new("/proc/self/mountstats");
    let table = fs::read(source).about(source)?;
    // Of several mounts on one point, the last is the one that shows.
    let mut lines = table.rsplit(|&byte| byte == b'\n');
    let counters = lines.find_map(|line| counters_in(line, &volume.mount.point));
    let counters = counters.filter(|counters| !counters.is_empty());
    let counters = counters.ok_or_else(|| Error::about(path, "the module shows no counters"))?;
    let get = |name: &str| counters.iter().find(|it| it.0 == name).map_or(0, |it| it.1);

    let row = |[a, b, c, d, e]: [&str; 5]| format!("{a:<12}{b:>12}{c:>12}{d:>12}{e:>10}\n");
    let health = Health::of_device(volume.mount.device);
    let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    let mut text = (health.as_ref()).map_or_else(String::new, |it| it.text(now) + "\n");
    text += &row(["Readahead", "read", "used", "wasted", "hit rate"]);
    for (label, kind) in [("  metadata", "meta"), ("  data", "data")] {
        let blocks = ["read", "used", "wasted"].map(|what| get(&format!("{kind}_ahead_{what}")));
        let [read, used, wasted] = blocks.map(|it| bytes(it.saturating_mul(volume.block_size)));
        let rate = match blocks {
            [0, ..] => "-".into(),
            [read, used, _] => format!("{:.0}%", 100.0 * share(used, read)),
        };
        text += &row([label, &read, &used, &wasted, &rate]);
    }
    text += "\nInode reservation\n";
    for (label, name) in [
        ("areas reserved", "areas_reserved"),
        ("inodes in their directory's area", "inodes_in_area"),
        ("inodes in a run of free ones", "inodes_in_run"),
        ("inodes anywhere else", "inodes_anywhere"),
    ] {
        text += &format!("  {label:<34}{:>12}\n", get(name));
    }
    let fields = counters.iter().map(|&(name, value)| (name, value.into()));
    Ok(Outcome {
        status: Status::Success,
        text,
        json: object! {
            "mount": escape(&volume.mount.point),
            "state": health.as_ref().map(Health::state),
            "errors": health.as_ref().map(Health::errors),
            "counters": Json::object(fields),
        },
    })
}

/// The `name=value` words after "device D mounted on POINT with fstype T".
fn counters_in<'a>(line: &'a [u8], point: &Path) -> Option<Vec<(&'a str, u64)>> {
    let mut words = line.split(u8::is_ascii_whitespace);
    let counter = |word| {
        let (name, value) = std::str::from_utf8(word).ok()?.split_once('=')?;
        Some((name, value.parse().ok()?))
    };
    (mounts::unescape(words.nth(4)?) == point).then(|| words.filter_map(counter).collect())
}
