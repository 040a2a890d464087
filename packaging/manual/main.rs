// SPDX-License-Identifier: GPL-2.0

//! Writes the man pages' Markdown and the shell completions into a folder that is laid out as
//! /usr/share is.

mod pages;

use std::path::PathBuf;
use std::{env, fs, io};

use clap_complete::Shell;
use kinfs_cli::args;

fn completions(shell: Shell) -> Vec<u8> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut args::command(), "kinfs", &mut script);
    script
}

fn main() -> io::Result<()> {
    let share = env::args_os().nth(1).map(PathBuf::from);
    let share = share.ok_or_else(|| io::Error::other("usage: manual FOLDER"))?;
    let files = [
        ("man/man8", "kinfs.8.md", pages::command().into_bytes()),
        ("man/man5", "kinfs.5.md", pages::filesystem().into_bytes()),
        (
            "bash-completion/completions",
            "kinfs",
            completions(Shell::Bash),
        ),
        ("zsh/site-functions", "_kinfs", completions(Shell::Zsh)),
        (
            "fish/vendor_completions.d",
            "kinfs.fish",
            completions(Shell::Fish),
        ),
    ];
    for (folder, name, contents) in files {
        fs::create_dir_all(share.join(folder))?;
        fs::write(share.join(folder).join(name), contents)?;
    }
    Ok(())
}
