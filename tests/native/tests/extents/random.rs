// SPDX-License-Identifier: GPL-2.0

//! Random changes, compared with the model.

use kinfs_core::engine::map::Mapping;
use kinfs_core::engine::{Error, Result, Store};
use kinfs_core::ondisk::BlockRange;
use kinfs_tests::{hog, Rng};

use crate::file::{File, ALL};

fn move_blocks(file: &mut File, rng: &mut Rng, logical: u32, len: u32) -> Result {
    let Mapping::Mapped(old) = file.lookup(logical)? else {
        return Ok(());
    };
    let new = file.allocate(len.min(old.len))?;
    let replaced = file.replace(logical, new, rng.one_in(2));
    file.free(replaced.map_or(new, |()| BlockRange::new(old.start, new.len)));
    replaced
}

fn change(file: &mut File, rng: &mut Rng, span: usize) -> Result {
    let longest = if rng.one_in(100) { span / 8 } else { 6 };
    let (start, len) = (rng.below(span) as u32, 1 + rng.below(longest) as u32);
    let range = start..start + len;
    let result = match rng.below(200) {
        0 => file.open_hole(range.clone()),
        1 => (file.remove(range.clone())).and_then(|_| file.collapse(range.clone())),
        2..20 => move_blocks(file, rng, start, len),
        20..60 => file.remove(range.clone()).map(drop),
        60..110 => file.mark_written(range.clone()),
        _ => file.try_fill(range.clone(), !rng.one_in(4)),
    };
    file.compare(start.saturating_sub(8)..range.end + 8);
    result
}

fn assert_merged_and_folded(file: &File) {
    let (extents, nodes) = file.items(ALL).unwrap();
    for pair in extents.windows(2) {
        let continues = pair[0].end() == pair[1].logical
            && pair[0].range().end() == pair[1].start
            && pair[0].unwritten == pair[1].unwritten;
        assert!(!continues, "{pair:?} could be one extent");
    }
    assert!(extents.len() > 4 || nodes.is_empty());
}

/// Returns the greatest depth reached.
fn run(seed: u64, span: usize, changes: u32, check_every: u32) -> u16 {
    let (mut file, mut rng) = (File::new("-g 1024", 32), Rng(seed));
    let (free, mut deepest) = (file.volume.usage().free_blocks, 0);
    for count in 1..=changes {
        change(&mut file, &mut rng, span).unwrap();
        if count % check_every == 0 {
            assert_merged_and_folded(&file);
            deepest = deepest.max(file.shape().0);
        }
        if count % (changes / 4) == 0 {
            file.check_loosely();
            file.volume.store().drop_caches();
        }
    }
    file.remove(ALL).unwrap();
    assert_eq!(file.volume.usage().free_blocks, free);
    file.check();
    deepest
}

#[test]
fn a_file_that_keeps_outgrowing_its_inode() {
    assert_eq!(run(1, 16, 3000, 1), 1);
}

#[test]
fn a_file_of_a_few_leaves() {
    assert!(run(2, 1000, 6000, 10) >= 1);
}

#[test]
fn a_file_of_many_leaves() {
    assert_eq!(run(3, 12_000, 8000, 200), 2);
}

#[test]
fn a_volume_with_almost_no_space() {
    let (mut file, mut rng) = (File::new("", 16), Rng(4));
    let mut refusals = 0;
    for _ in 0..6000 {
        file.volume.store().commit_all().unwrap();
        let mut hog = hog(&file.volume);
        let spare = rng.below(8) as u32;
        file.volume.unreserve(&mut hog, spare.into());
        if let Err(error) = change(&mut file, &mut rng, 3000) {
            assert_eq!(error, Error::NoSpace);
            refusals += 1;
        }
        file.volume.unreserve(&mut hog, u64::MAX);
    }
    assert!(refusals > 100);
    file.check_loosely();
}
