// SPDX-License-Identifier: GPL-2.0

//! The man pages. Their usage comes from the command's parser, and their prose from the manual.

use clap::{Arg, Command};
use kinfs_cli::args;

use crate::roff::Page;

const COMMAND: &str = include_str!("../../Documentation/command.md");
const FEATURES: &str = include_str!("../../Documentation/features.md");
const IOCTLS: &str = include_str!("../../Documentation/ioctls.md");
const OPTIONS: &str = include_str!("../../Documentation/options.md");

/// kinfs(8).
pub fn command() -> String {
    let mut kinfs = args::command().disable_help_subcommand(true);
    kinfs.build();
    let mut page = Page::new(8, &about(&kinfs));
    page.markdown(
        "# Synopsis\n\
         `kinfs` [*OPTION*]... *COMMAND* [*ARGUMENT*]...\\\n\
         `mkfs.kinfs` [*OPTION OF MKE2FS*]... *DEVICE*\\\n\
         `fsck.kinfs` [*OPTION OF E2FSCK*]... *DEVICE*",
    );
    page.section("Options");
    list_arguments(&mut page, kinfs.get_arguments());
    page.section("Commands");
    list_commands(&mut page, &kinfs, "kinfs");
    page.section("Description");
    page.markdown(COMMAND.split_once('\n').map_or("", |(_title, rest)| rest));
    see_also(&mut page, "`kinfs`(5), `e2fsck`(8), `mke2fs`(8)");
    page.finish()
}

/// kinfs(5).
pub fn filesystem() -> String {
    let mut page = Page::new(5, "a driver for ext4 volumes that hold many small files");
    for chapter in [FEATURES, OPTIONS, IOCTLS] {
        page.markdown(chapter);
    }
    see_also(&mut page, "`kinfs`(8), `ext4`(5), `fstab`(5), `mount`(8)");
    page.finish()
}

fn about(command: &Command) -> String {
    command
        .get_about()
        .map(ToString::to_string)
        .unwrap_or_default()
}

fn list_commands(page: &mut Page, command: &Command, name: &str) {
    for command in command.get_subcommands() {
        let name = format!("{name} {}", command.get_name());
        if command.has_subcommands() {
            list_commands(page, command, &name);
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
        page.term(&usage, &about(command));
        page.indented(|page| list_arguments(page, own));
    }
}

fn list_arguments<'a>(page: &mut Page, arguments: impl IntoIterator<Item = &'a Arg>) {
    for arg in arguments {
        let short = arg.get_short().filter(|_| arg.get_long().is_some());
        let short = short
            .map(|letter| format!("-{letter}, "))
            .unwrap_or_default();
        let help = arg.get_help().map(ToString::to_string).unwrap_or_default();
        page.term(&format!("{short}{arg}"), &help);
    }
}

fn see_also(page: &mut Page, others: &str) {
    page.markdown(&format!(
        "# See also\n{others}\n\nThe whole manual, with installing.md and the other pages that \
         are named here, is in *share/doc/kinfs-tools* or *share/doc/kinfs* under the prefix."
    ));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn kinfs_8_lists_nested_commands_with_their_arguments() {
        let page = command().replace(r"\-", "-");
        for usage in [
            "kinfs defrag [--related] [--force] [--dry-run] <PATH>...",
            "kinfs rule add [--dry-run] [--advisory] <MOUNT> <START> <LENGTH>",
            "-r, --related",
            "--json",
        ] {
            assert!(page.contains(&format!(".TP\n\\fB{usage}")), "{usage}");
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
