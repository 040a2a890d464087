// SPDX-License-Identifier: GPL-2.0

//! Progress on standard error: a bar on a terminal, and elsewhere a line now and then.

use std::cell::Cell;
use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use crate::text::{bar, share};

const REDRAW: Duration = Duration::from_millis(100);
const ERASE_LINE: &str = "\r\x1b[K";

/// The time before the first line. It doubles with each, up to the second.
const FIRST_PAUSE: Duration = Duration::from_secs(5);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// Dropping it erases the bar.
pub struct Progress {
    has_bar: bool,
    /// The label and the total.
    stage: Cell<(&'static str, u64)>,
    done: Cell<u64>,
    drawn: Cell<Option<Instant>>,
    /// If it writes lines, when the pause before the next began, and its length.
    pause: Cell<Option<(Instant, Duration)>>,
}

impl Progress {
    /// One that is silent without a terminal.
    pub fn new() -> Self {
        let is_dumb = std::env::var_os("TERM").is_some_and(|term| term == "dumb");
        Self {
            has_bar: io::stderr().is_terminal() && !is_dumb,
            stage: Cell::default(),
            done: Cell::default(),
            drawn: Cell::default(),
            pause: Cell::default(),
        }
    }

    /// One that writes lines where it cannot draw a bar.
    pub fn with_lines() -> Self {
        let progress = Self::new();
        let first = (Instant::now(), FIRST_PAUSE);
        progress.pause.set((!progress.has_bar).then_some(first));
        progress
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
        let share = share(done, total);
        let line = match (self.pause.get(), total) {
            (Some((since, pause)), _) if since.elapsed() >= pause => {
                let next = (Instant::now(), LONGEST_PAUSE.min(2 * pause));
                self.pause.set(Some(next));
                match total {
                    0 => format!("kinfs: progress: {label}: {done}\n"),
                    _ => format!("kinfs: progress: {label}: {:.0}%\n", share * 100.0),
                }
            }
            _ if !self.has_bar || self.drawn.get().is_some_and(|at| at.elapsed() < REDRAW) => {
                return
            }
            (_, 0) => format!("{ERASE_LINE}{label}: {done}"),
            _ => format!(
                "{ERASE_LINE}{label} {} {:3.0}%",
                bar(share, 30),
                share * 100.0
            ),
        };
        self.drawn.set(self.has_bar.then(Instant::now));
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
