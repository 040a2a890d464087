// SPDX-License-Identifier: GPL-2.0

//! The parts of the `kinfs` command. Documentation/command.md is its manual.
//!
//! Each subcommand is a module with a function that returns an [`Outcome`], and a row in [`args`].

pub mod args;
mod check;
pub mod defrag;
pub mod json;
pub mod layout;
mod mounted;
mod mounts;
mod progress;
pub mod report;
mod rule;
mod stats;
#[allow(unsafe_code)]
mod sys;
pub mod text;
mod walk;

use std::fmt::{self, Display};
use std::io;
use std::path::Path;

use json::{object, Json};

/// The exit status. clap exits with 2 on bad usage.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Success = 0,
    Failed = 1,
    /// Some files were skipped.
    Partial = 3,
    /// The number is e2fsck's for the same case.
    Damaged = 4,
    NeedsRecovery = 5,
}

/// What a subcommand has to say, in both forms.
pub struct Outcome {
    pub status: Status,
    pub text: String,
    pub json: Json,
}

/// Why a subcommand could not do its work.
#[derive(Debug)]
pub struct Error(String);

pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    fn about(path: &Path, why: impl Display) -> Self {
        Self(format!("{}: {why}", text::escape(path)))
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl From<Error> for Outcome {
    fn from(error: Error) -> Self {
        Self {
            status: Status::Failed,
            text: String::new(),
            json: object! { "error": error.0 },
        }
    }
}

/// Names the path that an error is about.
trait Context<T> {
    fn about(self, path: &Path) -> Result<T>;
}

impl<T> Context<T> for io::Result<T> {
    fn about(self, path: &Path) -> Result<T> {
        self.map_err(|error| Error::about(path, text::describe(&error)))
    }
}
