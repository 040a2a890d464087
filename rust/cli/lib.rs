// SPDX-License-Identifier: GPL-2.0

//! The parts of the `kinfs` command. Documentation/command.md is its manual.
//!
//! Each subcommand is a module with a function that returns an [`Outcome`], and a row in [`args`].

pub mod args;
mod check;
pub mod defrag;
pub mod health;
mod holders;
pub mod json;
pub mod layout;
mod mounted;
mod mounts;
mod progress;
pub mod report;
pub mod resize;
mod rule;
mod stats;
#[allow(unsafe_code)]
mod sys;
pub mod text;
mod tree;
mod walk;

use std::fmt::{self, Display};
use std::io;
use std::path::Path;

use json::Json;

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
pub struct Error {
    message: String,
    /// What JSON has beside the message.
    fields: Vec<(&'static str, Json)>,
}

pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    fn about(path: &Path, why: impl Display) -> Self {
        Self {
            message: format!("{}: {why}", text::escape(path)),
            fields: Vec::new(),
        }
    }

    fn with(mut self, fields: impl IntoIterator<Item = (&'static str, Json)>) -> Self {
        self.fields.extend(fields);
        self
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl From<Error> for Outcome {
    fn from(error: Error) -> Self {
        Self {
            status: Status::Failed,
            text: String::new(),
            json: Json::object(
                [("error", error.message.into())]
                    .into_iter()
                    .chain(error.fields),
            ),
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
