// SPDX-License-Identifier: GPL-2.0

//! `kinfs check` on seeded mutants.

use std::ffi::OsStr;
use std::panic::catch_unwind;

use kinfs_cli::{args, Status};
use kinfs_tests::mutate::Mutant;

const MUTANTS: u64 = 400;

fn check(mutant: &Mutant<'_>) -> Status {
    mutant.as_file(|path| {
        let words = [OsStr::new("kinfs"), OsStr::new("check"), path.as_os_str()];
        let outcome = args::run(&args::command().get_matches_from(words));
        outcome.map_or(Status::Failed, |outcome| outcome.status)
    })
}

#[test]
fn the_check_survives_seeded_mutants() {
    let damaged = (0..MUTANTS).filter(|&seed| {
        let mutant = Mutant::from_recipe(&Mutant::recipe(seed));
        let status = catch_unwind(|| check(&mutant));
        status.unwrap_or_else(|_| panic!("seed {seed}: {mutant}")) == Status::Damaged
    });
    // The specimens that need recovery are not checked.
    let damaged = damaged.count() as u64;
    assert!(damaged > MUTANTS / 4, "{damaged}");
}
