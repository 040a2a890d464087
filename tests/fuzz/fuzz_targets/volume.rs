// SPDX-License-Identifier: GPL-2.0

//! A recipe for a damaged volume, which the engine then uses or `kinfs check` checks.

#![no_main]

use std::ffi::OsStr;

use kinfs_cli::args;
use kinfs_tests::mutate::{specimens, work_out, Mutant};

/// A check takes a file and system calls, so it gets only one plan in so many.
const CHECK_SHARE: u16 = 8;

libfuzzer_sys::fuzz_target!(init: { specimens(); }, |recipe: &[u8]| {
    let mutant = Mutant::from_recipe(recipe);
    if mutant.plan % CHECK_SHARE != 0 {
        work_out(&mutant);
        return;
    }
    mutant.as_file(|path| {
        let words = [OsStr::new("kinfs"), OsStr::new("check"), path.as_os_str()];
        let _ = args::run(&args::command().get_matches_from(words));
    });
});
