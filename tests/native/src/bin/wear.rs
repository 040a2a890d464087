// SPDX-License-Identifier: GPL-2.0

//! Makes a new volume look old, for the benchmark.

use std::process::ExitCode;
use std::{env, io};

use kinfs_core::image::open_volume;
use kinfs_tests::worn;

const USAGE: &str = "\
usage: wear scatter IMAGE PERCENT LEAST MOST   mark PERCENT as used, between free runs of LEAST to MOST blocks
       wear age IMAGE PERCENT ROUNDS           fill PERCENT with files, and replace a tenth ROUNDS times";

fn main() -> io::Result<ExitCode> {
    let args: Vec<String> = env::args().skip(1).collect();
    let number = |text: &str| text.parse::<u32>().map_err(io::Error::other);
    match args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["scatter", image, percent, least, most] => {
            let runs = number(least)?..=number(most)?;
            worn::scatter(image.as_ref(), |_| true, 100 - number(percent)?, runs);
        }
        ["age", image, percent, rounds] => {
            let volume = open_volume(image, true)?;
            worn::age(&volume, number(percent)?.into(), number(rounds)?);
        }
        _ => {
            eprintln!("{USAGE}");
            return Ok(ExitCode::from(2));
        }
    }
    Ok(ExitCode::SUCCESS)
}
