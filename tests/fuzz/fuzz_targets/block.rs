// SPDX-License-Identifier: GPL-2.0

//! Any bytes as one block of metadata, with its checksum repaired.

#![no_main]

use kinfs_tests::mutate::{blocks, specimens};

libfuzzer_sys::fuzz_target!(init: { specimens(); }, |input: &[u8]| {
    blocks::run(input);
});
