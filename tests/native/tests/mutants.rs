// SPDX-License-Identifier: GPL-2.0

//! A seeded sample of what the fuzz targets do.

use std::fs;
use std::panic::catch_unwind;

use kinfs_core::ondisk::Flaw;
use kinfs_tests::mutate::{after_workout, blocks, specimens, work_out, Mutant};
use kinfs_tests::{Disk, Rng};

const MUTANTS: u64 = 2000;

#[test]
fn a_sound_specimen_is_sound_after_the_workout() {
    for specimen in specimens() {
        let (mutant, name) = (Mutant::of(specimen), specimen.name);
        let outcome = work_out(&mutant);
        println!("{name}: {outcome:?}");
        assert_eq!(outcome.damage, None, "{name}");
        assert!(outcome.inodes >= 15, "{name}: {outcome:?}");
        // That one is read-only, and nothing here replays the other's journal.
        if !["clustered", "dirty"].contains(&name) {
            assert!(outcome.deleted >= 15, "{name}: {outcome:?}");
            let disk = Disk::blank(0);
            fs::write(disk.path(), after_workout(&mutant)).unwrap();
            if name == "quota" {
                // Only the kernel keeps the usage.
                disk.run("tune2fs", "-f -O ^quota,^project image");
            }
            disk.fsck();
        }
    }
}

#[test]
fn the_engine_survives_seeded_mutants() {
    let (mut mounted, mut damaged, mut bad_checksums) = (0, 0, 0);
    for seed in 0..MUTANTS {
        let mutant = Mutant::from_recipe(&Mutant::recipe(seed));
        let outcome = catch_unwind(|| work_out(&mutant));
        let outcome = outcome.unwrap_or_else(|_| panic!("seed {seed}: {mutant}"));
        let flaw = outcome.damage.map(|damage| damage.flaw);
        mounted += u64::from(outcome.mounted);
        damaged += u64::from(flaw.is_some());
        bad_checksums += u64::from(flaw == Some(Flaw::Checksum));
    }
    println!("{mounted} mounted, {damaged} with damage, {bad_checksums} of it in a checksum");
    assert!(mounted > MUTANTS / 2 && damaged > mounted / 3 && bad_checksums < damaged / 5);
}

#[test]
fn a_block_that_verifies_still_does_after_an_edit() {
    let (mut rng, mut verdicts) = (Rng(0), [0; 2]);
    for sample in blocks::samples() {
        for _ in 0..50 {
            let mut input = sample.clone();
            input[2..blocks::HEADER].copy_from_slice(&rng.bytes(2));
            for _ in 0..rng.below(4) {
                // Most of what steers a parser is near the start.
                let reach = [48, 256, usize::MAX][rng.below(3)].min(input.len() - blocks::HEADER);
                input[blocks::HEADER + rng.below(reach)] = [0, 4, 0xff][rng.below(3)];
            }
            verdicts[usize::from(blocks::run(&input))] += 1;
        }
    }
    let [refused, verified] = verdicts;
    assert!(
        verified > refused && refused > verified / 10,
        "{verdicts:?}"
    );
}
