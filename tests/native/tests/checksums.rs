// SPDX-License-Identifier: GPL-2.0

//! Amending a checksum gives what computing it again would.

use kinfs_core::ondisk::checksum::amend;
use kinfs_core::runtime::crc32c;
use kinfs_tests::Rng;

#[test]
fn an_amended_checksum_is_that_of_the_new_message() {
    let mut rng = Rng(7);
    for len in [1, 63, 64, 1016, 4096, 65536] {
        let mut message = rng.bytes(len);
        let mut sum = crc32c(!0, &message);
        for _ in 0..50 {
            let start = rng.below(len);
            let part = start..start + rng.below((len - start).min(300) + 1);
            let new = rng.bytes(part.len());
            sum ^= amend(&mut message, part.clone(), |message| {
                message[part].copy_from_slice(&new);
            });
            assert_eq!(sum, crc32c(!0, &message), "{len} bytes");
        }
    }
}
