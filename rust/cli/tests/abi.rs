// SPDX-License-Identifier: GPL-2.0

//! Has the C compiler check `abi.rs` against `include/kinfs.h` and the kernel's headers.

use std::io::Write;
use std::mem::offset_of;
use std::process::{Command, Stdio};

use kinfs_core::abi::{
    self, FsUuid, Gather, GatherDirectory, GatherPart, ListedObstacle, MapHead, MapRecord,
    MoveExtent, ObstacleList, Resize, ResizeStatus, Rule, RuleList, TrimRange,
};
use kinfs_core::engine::resize::{Obstacle, Stage};

const HEADER: &str = include_str!("../../../include/kinfs.h");

/// A C expression, and the value that Rust has for it.
type Fact = (String, usize);

fn size_of_field<S, F>(_: fn(&S) -> &F) -> usize {
    size_of::<F>()
}

/// The size of a structure, and the offset and size of each field, whose C name has `prefix`.
macro_rules! layout {
    ($rust:ty, $c:literal, $prefix:literal: $($field:ident)*) => {{
        let mut facts = vec![(format!("sizeof(struct {})", $c), size_of::<$rust>())];
        $(
            let name = concat!($prefix, stringify!($field));
            facts.push((format!("offsetof(struct {}, {name})", $c), offset_of!($rust, $field)));
            let size = size_of_field(|it: &$rust| &it.$field);
            facts.push((format!("sizeof(((struct {} *)0)->{name})", $c), size));
        )*
        facts
    }};
}

fn layouts() -> Vec<Fact> {
    [
        layout!(Rule, "kinfs_alloc_rule", "": start len alloc_flag),
        layout!(Rule, "kinfs_listed_rule", "": start len alloc_flag held),
        layout!(RuleList, "kinfs_rule_list", "": capacity count),
        vec![(
            "offsetof(struct kinfs_rule_list, rules)".into(),
            size_of::<RuleList>(),
        )],
        layout!(Resize, "kinfs_resize", "": blocks flags obstacle inode moved_blocks moved_inodes),
        layout!(ResizeStatus, "kinfs_resize_status", "": blocks done total stage reserved),
        layout!(ListedObstacle, "kinfs_listed_obstacle", "": blocks inode obstacle reserved),
        layout!(ObstacleList, "kinfs_obstacle_list", "": blocks capacity count),
        layout!(GatherPart, "kinfs_gather_part", "": fd error logical len),
        layout!(Gather, "kinfs_gather", "": start count flags),
        layout!(GatherDirectory, "kinfs_gather_directory", "": start len),
        layout!(MoveExtent, "move_extent", "":
            reserved donor_fd orig_start donor_start len moved_len),
        layout!(MapRecord, "fsmap", "fmr_": device flags physical owner offset length reserved),
        layout!(MapHead, "fsmap_head", "fmh_": iflags oflags count entries reserved keys),
        layout!(TrimRange, "fstrim_range", "": start len minlen),
        layout!(FsUuid, "fsuuid", "fsu_": len flags),
    ]
    .concat()
}

fn constants() -> Vec<Fact> {
    let enumerators = [
        ("KINFS_OBSTACLE_NONE", 0),
        ("KINFS_OBSTACLE_DEVICE", Obstacle::Device as u32),
        ("KINFS_OBSTACLE_FORMAT", Obstacle::Format as u32),
        ("KINFS_OBSTACLE_DATA", Obstacle::Data as u32),
        ("KINFS_OBSTACLE_INODES", Obstacle::Inodes as u32),
        ("KINFS_OBSTACLE_JOURNAL", Obstacle::Journal as u32),
        ("KINFS_OBSTACLE_HIDDEN", Obstacle::Hidden as u32),
        ("KINFS_OBSTACLE_TABLES", Obstacle::Tables as u32),
        (
            "KINFS_OBSTACLE_STABLE_INODES",
            Obstacle::StableInodes as u32,
        ),
        ("KINFS_OBSTACLE_NAMES", Obstacle::Names as u32),
        ("KINFS_OBSTACLE_IN_USE", Obstacle::InUse as u32),
        (
            "KINFS_OBSTACLE_SMALL_JOURNAL",
            Obstacle::SmallJournal as u32,
        ),
        ("KINFS_OBSTACLE_NO_JOURNAL", Obstacle::NoJournal as u32),
        ("KINFS_OBSTACLE_UNSOUND", Obstacle::Unsound as u32),
        ("KINFS_OBSTACLE_LEFTOVERS", Obstacle::Leftovers as u32),
        ("KINFS_STAGE_NONE", 0),
        ("KINFS_STAGE_INODES", Stage::Inodes as u32),
        ("KINFS_STAGE_BLOCKS", Stage::Blocks as u32),
        ("KINFS_STAGE_GROUPS", Stage::Groups as u32),
        ("KINFS_STAGE_JOURNAL", Stage::Journal as u32),
    ];
    let all = [abi::COMMANDS, abi::VALUES, &enumerators].concat();
    all.into_iter()
        .map(|(name, value)| (name.into(), value as usize))
        .collect()
}

/// Returns the compiler's complaints unless all `facts` hold.
fn compile(facts: &[Fact]) -> Result<(), String> {
    let headers = ["stddef.h", "linux/ext4.h", "linux/fs.h", "linux/fsmap.h"];
    let mut source = headers.map(|name| format!("#include <{name}>\n")).concat() + HEADER;
    for (expression, value) in facts {
        source += &format!("_Static_assert({expression} == {value}ull, \"{expression}\");\n");
    }
    let mut compiler = Command::new("cc")
        .args(["-fsyntax-only", "-x", "c", "-"])
        .stdin(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    compiler
        .stdin
        .take()
        .unwrap()
        .write_all(source.as_bytes())
        .unwrap();
    let output = compiler.wait_with_output().unwrap();
    match output.status.success() {
        true => Ok(()),
        false => Err(String::from_utf8_lossy(&output.stderr).into()),
    }
}

#[test]
fn numbers_sizes_and_offsets_are_those_of_the_headers() {
    if let Err(complaints) = compile(&[constants(), layouts()].concat()) {
        panic!("{complaints}");
    }
}

#[test]
fn a_wrong_number_is_noticed() {
    let complaints = compile(&[("KINFS_IOC_RESIZE".into(), abi::RESIZE_STATUS as usize)]);
    assert!(complaints.unwrap_err().contains("KINFS_IOC_RESIZE"));
}

#[test]
fn every_constant_and_structure_of_kinfs_h_is_checked() {
    let checked = [constants(), layouts()].concat();
    let is_checked = |text: &str| checked.iter().any(|(expression, _)| expression == text);
    for line in HEADER.lines() {
        let expression = match line.split_whitespace().collect::<Vec<_>>()[..] {
            ["#define", name, _, ..] => name.into(),
            [name, ..] if name.starts_with("KINFS_") => name.trim_end_matches(',').into(),
            ["struct", name, "{"] => format!("sizeof(struct {name})"),
            _ => continue,
        };
        assert!(is_checked(&expression), "{expression} is not checked");
    }
}
