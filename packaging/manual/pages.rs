// SPDX-License-Identifier: GPL-2.0

//! The Markdown that pandoc makes the man pages from. Their usage comes from the command's parser,
//! and their prose from the manual.

use clap::builder::StyledStr;
use clap::{Arg, Command};
use kinfs_cli::args;

const COMMAND: &str = include_str!("../../Documentation/command.md");
const FEATURES: &str = include_str!("../../Documentation/features.md");
const IOCTLS: &str = include_str!("../../Documentation/ioctls.md");
const OPTIONS: &str = include_str!("../../Documentation/options.md");

/// kinfs(8).
pub fn command() -> String {
    let mut kinfs = args::command().disable_help_subcommand(true);
    kinfs.build();
    let body = format!(
        "# Synopsis\n\
         `kinfs` [*OPTION*]... *COMMAND* [*ARGUMENT*]...\\\n\
         `mkfs.kinfs` [*OPTION OF MKE2FS*]... *DEVICE*\\\n\
         `fsck.kinfs` [*OPTION OF E2FSCK*]... *DEVICE*\n\n\
         # Options\n{}# Commands\n{}# Description\n{}",
        list_arguments(kinfs.get_arguments()),
        list_commands(&kinfs, "kinfs"),
        COMMAND.split_once('\n').map_or("", |(_title, rest)| rest),
    );
    let others = "`kinfs`(5), `e2fsck`(8), `mke2fs`(8)";
    page(8, &escape(kinfs.get_about()), &body, others)
}

/// kinfs(5).
pub fn filesystem() -> String {
    let summary = "a driver for ext4 volumes that hold many small files";
    let others = "`kinfs`(8), `ext4`(5), `fstab`(5), `mount`(8)";
    page(5, summary, &[FEATURES, OPTIONS, IOCTLS].join("\n"), others)
}

fn page(section: u8, summary: &str, body: &str, others: &str) -> String {
    let version = env!("CARGO_PKG_VERSION");
    let header = match section {
        5 => "File Formats Manual",
        _ => "System Manager's Manual",
    };
    format!(
        "---\ntitle: KINFS\nsection: {section}\nheader: {header}\nfooter: kinfs {version}\n---\n\
         # Name\nkinfs - {summary}\n\n{body}\n\
         # See also\n{others}\n\nThe whole manual, with installing.md and the other pages that \
         are named here, is in *share/doc/kinfs-tools* or *share/doc/kinfs* under the prefix.\n"
    )
}

fn list_commands(parent: &Command, name: &str) -> String {
    let mut list = String::new();
    for command in parent.get_subcommands() {
        let name = format!("{name} {}", command.get_name());
        if command.has_subcommands() {
            list += &list_commands(command, &name);
            continue;
        }
        let is_own = |arg: &&Arg| !arg.is_global_set() && arg.get_id() != "help";
        let mut own: Vec<_> = command.get_arguments().filter(is_own).collect();
        own.sort_by_key(|arg| arg.is_positional());
        let usage = own.iter().fold(name, |usage, arg| {
            match arg.is_positional() || arg.is_required_set() {
                true => format!("{usage} {arg}"),
                false => format!("{usage} [{arg}]"),
            }
        });
        let about = escape(command.get_about());
        list += &definition(&usage, &format!("{about}\n\n{}", list_arguments(own)));
    }
    list
}

fn list_arguments<'a>(arguments: impl IntoIterator<Item = &'a Arg>) -> String {
    let entries = arguments.into_iter().map(|arg| {
        let term = match arg.get_short().zip(arg.get_long()) {
            Some((letter, _)) => format!("-{letter}, {arg}"),
            None => arg.to_string(),
        };
        definition(&term, &escape(arg.get_help()))
    });
    entries.collect()
}

/// An item of a definition list.
fn definition(term: &str, text: &str) -> String {
    format!("`{term}`\n:   {}\n\n", text.replace('\n', "\n    "))
}

/// Keeps clap's plain text from being read as markup.
fn escape(text: Option<&StyledStr>) -> String {
    let text = text.map(ToString::to_string).unwrap_or_default();
    let escaped = text.chars().map(|c| match c.is_ascii_punctuation() {
        true => format!("\\{c}"),
        false => c.to_string(),
    });
    escaped.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn kinfs_8_lists_nested_commands_with_their_arguments() {
        let page = command();
        for usage in [
            "kinfs defrag [--related] [--inodes] [--force] [--dry-run] <PATH>...",
            "kinfs rule add [--dry-run] [--advisory] <MOUNT> <START> <LENGTH>",
            "-r, --related",
            "--json",
        ] {
            assert!(page.contains(&format!("`{usage}`\n")), "{usage}");
        }
    }

    /// The module's parser needs a kernel to compile, so its words are read from its source.
    #[test]
    fn the_manual_names_every_word_that_the_option_parser_knows() {
        let is_letter = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || "_-".contains(c);
        let between = |text: &'static str, quote| text.split(quote).skip(1).step_by(2);
        let known: Vec<_> = between(include_str!("../../rust/fs/mount/options/table.rs"), '"')
            .filter(|word| !word.is_empty() && word.chars().all(is_letter))
            .collect();
        assert!(known.contains(&"dir_reserve") && known.contains(&"usrquota"));
        let named: Vec<_> = between(OPTIONS, '`')
            .flat_map(|code| code.split(|c| !is_letter(c)))
            .collect();
        let missing: Vec<_> = known.iter().filter(|word| !named.contains(word)).collect();
        assert!(missing.is_empty(), "options.md lacks {missing:?}");
    }
}
