// SPDX-License-Identifier: GPL-2.0

//! Escaping, pictures and exit statuses.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use kinfs_cli::json::Json;
use kinfs_cli::report::histogram::Histogram;
use kinfs_cli::report::map::{BlockMap, Use};
use kinfs_cli::resize::{parse_size, Size};
use kinfs_cli::text::{bytes, escape_bytes, exact_size};
use kinfs_core::ondisk::{Block, BlockRange};

use crate::kinfs;

#[test]
fn names_are_escaped_without_loss() {
    assert_eq!(escape_bytes("naïve file".as_bytes()), "naïve file");
    assert_eq!(
        escape_bytes(b"a\n\x1b[0m\x7f\xff\xc3"),
        r"a\x0a\x1b[0m\x7f\xff\xc3"
    );
    assert_eq!(
        escape_bytes("\u{9b}\u{202e}".as_bytes()),
        r"\xc2\x9b\xe2\x80\xae"
    );
    assert_eq!(escape_bytes(br"\x0a"), r"\\x0a");
    assert_eq!(Json::from("\"\\\n").to_string(), r#""\"\\\u000a""#);
}

#[test]
fn sizes_are_read_as_people_type_them() {
    for (text, size) in [
        ("4096", 4096),
        ("1k", 1 << 10),
        ("2560M", 2560 << 20),
        ("2.5G", 2560 << 20),
        (".5GiB", 512 << 20),
        ("20T", 20 << 40),
        ("0.001K", 1),
        ("20GB", 20_000_000_000),
        ("1.5kb", 1500),
        ("+10G", 110 << 30),
        ("-10G", 90 << 30),
        ("-1T", 0),
        ("50%", 50 << 30),
        ("+12.5%", 225 << 29),
        ("-25%", 75 << 30),
        ("+16777215T", u64::MAX - (1 << 40) + 1 + (100 << 30)),
        ("99999999999%", u64::MAX),
    ] {
        assert_eq!(
            parse_size(text).unwrap().bytes(100 << 30),
            Some(size),
            "{text}"
        );
    }
    assert_eq!(parse_size("MAX"), Ok(Size::Max));
    let huge = "9".repeat(50);
    let bad = [
        "",
        "G",
        ".",
        "--1G",
        "+",
        "+max",
        "%",
        "1G%",
        "1B",
        "é",
        "1 G",
        "1GBi",
        "1ib",
        "1P",
        "1.2.3G",
        "1e3",
        "1é",
        "16777216T",
        &huge,
    ];
    for text in bad {
        assert!(parse_size(text).is_err(), "{text}");
    }
}

#[test]
fn an_exact_size_can_be_typed_back() {
    assert_eq!(exact_size(2560 << 20), "2560M (2.5 GiB)");
    for size in [0, 1 << 10, 1025 << 10, 3 << 30, 1 << 60] {
        let text = exact_size(size);
        let word = text.split(' ').next().unwrap();
        assert_eq!(parse_size(word).unwrap().bytes(0), Some(size), "{text}");
    }
}

#[test]
fn sizes_have_a_decimal_only_if_they_need_one() {
    let shown = [0, 1023, 1024, 1536, 24 << 20, u64::MAX].map(bytes);
    assert_eq!(
        shown,
        ["0 B", "1023 B", "1 KiB", "1.5 KiB", "24 MiB", "16.0 EiB"]
    );
}

#[test]
fn a_histogram_accumulates() {
    let mut histogram = Histogram::default();
    [1, 1, 3, 4, 9]
        .into_iter()
        .for_each(|value| histogram.add(value, 1));
    let rows = [(1, 2, 2), (4, 2, 4), (16, 1, 5)]
        .map(|(a, b, c)| format!(r#"{{"up_to":{a},"count":{b},"cumulative":{c}}}"#));
    assert_eq!(
        histogram.json().to_string(),
        format!("[{}]", rows.join(","))
    );
    assert_eq!(
        (histogram.count(), histogram.sum(), histogram.max()),
        (5, 18, 9)
    );
}

#[test]
fn the_map_shows_as_free_only_what_is_wholly_free() {
    let mut map = BlockMap::new(44);
    for (start, len, usage) in [
        (0, 8, Use::Metadata),
        (8, 15, Use::Free),
        (23, 1, Use::Fragmented),
        (24, 8, Use::Contiguous),
        (40, 4, Use::Free),
    ] {
        map.add(BlockRange::new(Block(start), len), usage);
    }
    assert_eq!(map.text(false).lines().next(), Some("  m·x█▒·"));
    assert!(map.svg("<a&b>", &[]).contains(">&lt;a&amp;b&gt;</text>"));
}

#[test]
fn errors_have_their_statuses_and_come_as_json_too() {
    kinfs_cli::args::command().debug_assert();
    assert_eq!(kinfs(["--help"]).0, 0);
    assert_eq!(kinfs(["defrag"]).0, 2);
    assert_eq!(kinfs(["rule", "add", "/", "1", "many"]).0, 2);
    let (status, text) = kinfs(["defrag", "/proc/version"]);
    assert!(status == 1 && text.contains("mounted as kinfs"), "{text}");
    let (status, text) = kinfs([&b"check"[..], b"--json", b"/no\n\xff"].map(OsStr::from_bytes));
    let wanted = r#"{"error":"/no\\x0a\\xff: No such file or directory"}"#;
    assert_eq!((status, text.lines().next()), (1, Some(wanted)));
}
