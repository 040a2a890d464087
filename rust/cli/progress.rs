// SPDX-License-Identifier: GPL-2.0

//! A progress bar on standard error, if that is a terminal.

use std::cell::Cell;
use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use crate::text::{bar, share};

const REDRAW: Duration = Duration::from_millis(100);
const ERASE_LINE: &str = "\r\x1b[K";

/// Dropping it erases the bar.
pub struct Progress {
    is_shown: bool,
    /// The label and the total.
    stage: Cell<(&'static str, u64)>,
    done: Cell<u64>,
    drawn: Cell<Option<Instant>>,
}

impl Progress {
    pub fn new() -> Self {
        let is_dumb = std::env::var_os("TERM").is_some_and(|term| term == "dumb");
        Self {
            is_shown: io::stderr().is_terminal() && !is_dumb,
            stage: Cell::default(),
            done: Cell::default(),
            drawn: Cell::default(),
        }
    }

    /// Begins a stage. With a `total` of 0, a count is shown instead of a bar.
    pub fn start(&self, label: &'static str, total: u64) {
        self.stage.set((label, total));
        self.done.set(0);
        self.advance(0);
    }

    pub fn advance(&self, amount: u64) {
        let done = self.done.get() + amount;
        self.done.set(done);
        let (label, total) = self.stage.get();
        self.show_aside(label, done, total);
    }

    /// Shows how far something is, and leaves the stage as it is.
    pub fn show_aside(&self, label: &str, done: u64, total: u64) {
        if !self.is_shown || self.drawn.get().is_some_and(|at| at.elapsed() < REDRAW) {
            return;
        }
        self.drawn.set(Some(Instant::now()));
        let line = match total {
            0 => format!("{ERASE_LINE}{label}: {done}"),
            _ => {
                let share = share(done, total);
                format!(
                    "{ERASE_LINE}{label} {} {:3.0}%",
                    bar(share, 30),
                    share * 100.0
                )
            }
        };
        let _ = io::stderr().write_all(line.as_bytes());
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.drawn.get().is_some() {
            let _ = io::stderr().write_all(ERASE_LINE.as_bytes());
        }
    }
}
