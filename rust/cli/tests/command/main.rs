// SPDX-License-Identifier: GPL-2.0

//! What can be tested of the command without a kernel.

mod check;
mod health;
mod output;
mod packing;
mod planning;

use std::ffi::OsStr;
use std::process::Command;

/// Runs the command, and returns its status and all that it printed.
fn kinfs(args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> (i32, String) {
    let output = Command::new(env!("CARGO_BIN_EXE_kinfs"))
        .args(args)
        .output()
        .unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    (output.status.code().unwrap(), text)
}
