// SPDX-License-Identifier: GPL-2.0

//! The `kinfs` command.

use std::io::{self, ErrorKind, Write};
use std::process::ExitCode;

use kinfs_cli::{args, Outcome, Status};

fn main() -> ExitCode {
    let matches = args::command().get_matches();
    let outcome = args::run(&matches).unwrap_or_else(|error| {
        let _ = writeln!(io::stderr(), "kinfs: {error}");
        Outcome::from(error)
    });
    let output = match matches.get_flag("json") {
        true => format!("{}\n", outcome.json),
        false => outcome.text,
    };
    match io::stdout().write_all(output.as_bytes()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            let _ = writeln!(io::stderr(), "kinfs: cannot write the output: {error}");
            ExitCode::from(Status::Failed as u8)
        }
        _ => ExitCode::from(outcome.status as u8),
    }
}
