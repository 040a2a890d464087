// SPDX-License-Identifier: GPL-2.0

//! A seeded search for an accepted write that lack of space can fail.
//!
//! A guest cannot choose the order in which writes reach the device and end. This can, and it takes
//! every available block away whenever the engine is to finish a write.

mod cache;
mod world;

use std::panic::{catch_unwind, AssertUnwindSafe};

use kinfs_core::engine::map::worst_case;
use kinfs_core::ondisk::extent::{empty_root, Node};
use kinfs_tests::Rng;
use world::{Layout, World};

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

#[test]
fn no_accepted_write_is_lost() {
    let layouts = Layout::all();
    let first = setting("SPACE_SEED", 0);
    let mut zeroings = 0;
    for seed in first..first + setting("SPACE_SEEDS", 120) {
        let layout = &layouts[seed as usize % layouts.len()];
        let run = catch_unwind(AssertUnwindSafe(|| World::run(layout, Rng(seed))));
        zeroings += run.unwrap_or_else(|_| panic!("SPACE_SEED={seed} fails"));
    }
    assert!(zeroings > 0, "no write ever lacked its nodes");
}

#[test]
fn a_file_reserves_few_nodes_for_many_blocks() {
    let root = empty_root();
    let nodes = |entries| worst_case(4096, Node::new(&root[..]), entries);
    assert_eq!([0, 4, 5, 338].map(nodes), [0, 0, 1, 1]);
    assert!(nodes(1 << 20) < (1 << 20) / 80);
}
