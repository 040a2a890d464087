// SPDX-License-Identifier: GPL-2.0

//! Names and numbers as words.

use std::fmt::Write;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use kinfs_core::ondisk::BlockRange;

pub fn escape(path: &Path) -> String {
    escape_bytes(path.as_os_str().as_bytes())
}

/// A name that is safe to show, and that `printf %b` turns back into its bytes.
pub fn escape_bytes(name: &[u8]) -> String {
    let mut text = String::new();
    let hex = |text: &mut String, bytes: &[u8]| {
        for byte in bytes {
            let _ = write!(text, "\\x{byte:02x}");
        }
    };
    for chunk in name.utf8_chunks() {
        for letter in chunk.valid().chars() {
            match letter {
                '\\' => text.push_str("\\\\"),
                _ if is_unsafe(letter) => hex(&mut text, letter.to_string().as_bytes()),
                _ => text.push(letter),
            }
        }
        hex(&mut text, chunk.invalid());
    }
    text
}

/// Controls, what breaks or reorders a line, and what XML forbids.
fn is_unsafe(letter: char) -> bool {
    letter.is_control()
        || matches!(
            letter,
            '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}'
        )
        || matches!(letter, '\u{2066}'..='\u{2069}' | '\u{fffe}' | '\u{ffff}')
}

/// An error without its number.
pub fn describe(error: &io::Error) -> String {
    let text = error.to_string();
    text.split(" (os error").next().unwrap_or_default().into()
}

pub fn count(number: u64, noun: &str) -> String {
    let after_consonant = |stem: &&str| !stem.ends_with(['a', 'e', 'o', 'u']);
    match (number, noun.strip_suffix('y').filter(after_consonant)) {
        (1, _) => format!("1 {noun}"),
        (_, Some(stem)) => format!("{number} {stem}ies"),
        (_, None) => format!("{number} {noun}s"),
    }
}

/// Such as "block 7" or "blocks 7-9".
pub fn span(noun: &str, range: BlockRange) -> String {
    match range.len {
        0 | 1 => format!("{noun} {}", range.start),
        _ => format!("{noun}s {}-{}", range.start, range.end().0 - 1),
    }
}

pub fn bytes(size: u64) -> String {
    let power = size.max(1).ilog2() / 10;
    let unit = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power as usize];
    let scale = 1 << (10 * power);
    let decimals = usize::from(size % scale != 0);
    format!("{:.decimals$} {unit}", size as f64 / scale as f64)
}

/// A whole number of KiB in the form that `kinfs resize` takes, and rounded too if that is long.
pub fn exact_size(size: u64) -> String {
    let power = (size.trailing_zeros() / 10).clamp(1, 4);
    let (number, unit) = (
        size >> (10 * power),
        ["K", "M", "G", "T"][power as usize - 1],
    );
    match number < 1024 {
        true => format!("{number}{unit}"),
        false => format!("{number}{unit} ({})", bytes(size)),
    }
}

/// `part` of `whole`; all of it, if there is nothing.
pub fn share(part: u64, whole: u64) -> f64 {
    match whole {
        0 => 1.0,
        _ => (part as f64 / whole as f64).min(1.0),
    }
}

pub fn bar(share: f64, width: usize) -> String {
    let filled = (share * width as f64) as usize;
    "█".repeat(filled) + &"░".repeat(width - filled)
}
