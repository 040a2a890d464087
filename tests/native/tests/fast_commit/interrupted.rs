// SPDX-License-Identifier: GPL-2.0

//! A replay that a crash or a failing disk cuts short.

use kinfs_core::image::Fault;
use kinfs_tests::Rng;

use crate::writer::crash;

#[test]
fn a_second_replay_finishes_the_first() {
    let (crashed, _, wanted) = crash("-b 1024", 1, 100);
    let (_, requests) = crashed.requests(&crashed.store()).unwrap();
    let (mut rng, mut with_fast_commits) = (Rng(1), Vec::new());
    for unflushed in requests.split(Option::is_none) {
        for share in [2, 10] {
            let cut = crashed.copy();
            let kept = unflushed.iter().flatten().filter(|_| !rng.one_in(share));
            kept.for_each(|(block, bytes)| cut.write(*block, bytes));
            cut.expect(&wanted);
        }
        (unflushed.iter().flatten()).for_each(|(block, bytes)| crashed.write(*block, bytes));
        with_fast_commits.push(crashed.has_fast_commits());
    }
    assert_eq!(with_fast_commits, [true, true, false, false]);
}

#[test]
fn a_failed_read_refuses_the_replay_or_changes_nothing_of_it() {
    let (crashed, ..) = crash("-b 1024", 2, 60);
    let store = crashed.store();
    let sound = crashed.requests(&store).unwrap();
    let mut refused = 0;
    for spared in 0..store.take_traffic().reads {
        let store = crashed.store();
        store.fail_read_after(spared, Fault::ForGood);
        match crashed.requests(&store) {
            Ok(outcome) => assert!(outcome == sound, "read {spared}"),
            Err(_) => refused += 1,
        }
    }
    assert!(refused > 10);
}
