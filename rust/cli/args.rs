// SPDX-License-Identifier: GPL-2.0

//! The command line.

use std::path::{Path, PathBuf};

use clap::{arg, value_parser, Arg, ArgMatches, Command};
use kinfs_core::ondisk::{Block, BlockRange};

use crate::rule::{self, Change};
use crate::{check, defrag, report, resize, stats, Outcome, Result};

const STATUSES: &str = "\
Exit status:
  0  done; for check, the volume is clean
  1  failed
  2  bad usage
  3  some files were skipped
  4  check found damage
  5  check needs the journal replayed first";

pub fn command() -> Command {
    let path = |arg: Arg| arg.value_parser(value_parser!(PathBuf));
    let mount = || path(arg!(<MOUNT> "Any file or directory of the volume"));
    let dry_run = || arg!(-n --"dry-run" "Say what would be done, and change nothing");
    let change = |name, about| {
        Command::new(name).about(about).args([
            mount(),
            arg!(<START> "The first block").value_parser(value_parser!(u64)),
            arg!(<LENGTH> "The number of blocks").value_parser(value_parser!(u64)),
            dry_run(),
        ])
    };
    let subcommands = [
        Command::new("defrag").about("Make files contiguous").args([
            path(arg!(<PATH>... "Files, or directories to descend into")),
            arg!(-r --related "Also pack each directory's files next to each other, and the directories"),
            arg!(-i --inodes "With --related, also give scattered inodes new numbers (needs root)")
                .requires("related"),
            arg!(-f --force "Move other files away where free space is fragmented (needs root)"),
            dry_run(),
        ]),
        Command::new("resize")
            .about("Shrink or grow a mounted volume")
            .args([
                path(arg!(<MOUNT> "The volume's mount point, or its device")),
                arg!([SIZE] "Such as 2.5G, 20GB, +10G, -10G or 50%; or max for the whole device")
                    .allow_hyphen_values(true)
                    .value_parser(resize::parse_size)
                    .required_unless_present("minimum"),
                dry_run(),
                arg!(-m --minimum "Print the smallest size possible, and change nothing")
                    .conflicts_with("SIZE"),
            ]),
        Command::new("report")
            .about("Show how fragmented files, directories and free space are, and what to do about it")
            .arg(path(arg!(<PATH> "A file, or a directory to descend into")))
            .arg(path(
                arg!(--svg <FILE> "Also draw the block map in this file"),
            )),
        Command::new("stats")
            .about("Show a volume's state and errors, and the counters of readahead and inode reservation")
            .arg(mount()),
        Command::new("rule")
            .about("Keep allocation out of ranges of blocks")
            .subcommand_required(true)
            .subcommands([
                change(
                    "add",
                    "Add a rule, which lasts until the volume is unmounted",
                )
                .arg(arg!(--advisory "Use the range last, instead of never")),
                change("clear", "Take a range out of every rule"),
                Command::new("list").about("List the rules").arg(mount()),
            ]),
        Command::new("check")
            .about("Check an unmounted volume. It repairs nothing: that is left to e2fsck")
            .arg(path(arg!(<DEVICE> "A block device or an image file"))),
    ];
    Command::new("kinfs")
        .about(env!("CARGO_PKG_DESCRIPTION"))
        .version(env!("CARGO_PKG_VERSION"))
        .after_help(STATUSES)
        .subcommand_required(true)
        .arg_required_else_help(true)
        .arg(arg!(--json "Print one JSON object instead of text").global(true))
        .subcommands(subcommands)
}

pub fn run(matches: &ArgMatches) -> Result<Outcome> {
    match matches.subcommand().expect("clap requires a subcommand") {
        ("defrag", args) => {
            let paths: Vec<_> = args
                .get_many("PATH")
                .into_iter()
                .flatten()
                .cloned()
                .collect();
            let options = defrag::Options {
                related: args.get_flag("related"),
                inodes: args.get_flag("inodes"),
                force: args.get_flag("force"),
                dry_run: args.get_flag("dry-run"),
            };
            defrag::run(&paths, options)
        }
        ("resize", args) => match args.get_one("SIZE") {
            Some(&size) => resize::run(path(args, "MOUNT"), size, args.get_flag("dry-run")),
            None => resize::minimum(path(args, "MOUNT")),
        },
        ("report", args) => {
            let svg = args.get_one::<PathBuf>("svg");
            report::run(path(args, "PATH"), svg.map(PathBuf::as_path))
        }
        ("stats", args) => stats::run(path(args, "MOUNT")),
        ("rule", args) => run_rule(args),
        ("check", args) => check::run(path(args, "DEVICE")),
        (name, _) => unreachable!("clap knows no subcommand {name}"),
    }
}

fn run_rule(matches: &ArgMatches) -> Result<Outcome> {
    let (name, args) = matches.subcommand().expect("clap requires a subcommand");
    let change = match name {
        "add" => Change::Add {
            advisory: args.get_flag("advisory"),
        },
        "clear" => Change::Clear,
        _ => return rule::list(path(args, "MOUNT")),
    };
    let number = |name| *args.get_one::<u64>(name).expect("clap requires it");
    let range = BlockRange::new(Block(number("START")), number("LENGTH"));
    rule::change(path(args, "MOUNT"), change, range, args.get_flag("dry-run"))
}

fn path<'a>(args: &'a ArgMatches, name: &str) -> &'a Path {
    args.get_one::<PathBuf>(name).expect("clap requires it")
}
