// SPDX-License-Identifier: GPL-2.0

//! Positions stay valid while entries come and go.

use std::collections::BTreeSet;

use kinfs_core::engine::dir::{self, Cookies, Listing};
use kinfs_tests::Rng;

use crate::support::*;

/// Lists a directory of `lasting` names while `passing` ones flood in and out.
///
/// No name may come twice, and none that was there throughout may be missed.
fn list_during_changes(
    fs: &Fs,
    cookies: Cookies,
    lasting: &[Name],
    passing: &[Name],
    keep_state: bool,
) {
    let (mut rng, (dir, file)) = (Rng(lasting.len() as u64), fs.dir_and_file());
    fs.link_all(dir, lasting, file);
    let (mut cursor, mut seen, mut present) = (Cursor::new(dir, cookies), BTreeSet::new(), 0);
    for round in 0.. {
        let batch = cursor
            .read(fs, 1 + rng.below(1 + lasting.len() / 8))
            .unwrap();
        if batch.is_empty() {
            break;
        }
        for (name, _) in batch {
            assert!(seen.insert(name), "a name was listed twice");
        }
        if !keep_state {
            cursor.listing = Listing::default();
        }
        let wanted = if round % 3 == 2 {
            0
        } else {
            rng.below(passing.len())
        };
        fs.link_all(dir, &passing[present.min(wanted)..wanted], file);
        for name in &passing[wanted.min(present)..present] {
            fs.remove(dir, name).unwrap();
        }
        present = wanted;
    }
    assert!(lasting.iter().all(|name| seen.contains(name)));
    fs.check();
}

#[test]
fn positions_survive_indexing_splitting_and_shrinking() {
    let cases = [
        ("-b 1024", Cookies::Wide, 12),
        ("-b 1024", Cookies::Narrow, 12),
        ("-b 1024", Cookies::Wide, 300),
        ("-b 1024", Cookies::Narrow, 300),
        ("-b 1024 -O ^dir_index", Cookies::Narrow, 100),
    ];
    for (options, cookies, count) in cases {
        let mut rng = Rng(count as u64);
        let (lasting, passing) = (
            names(&mut rng, count, 4, 16),
            names(&mut rng, 500, 100, 255),
        );
        list_during_changes(&Fs::new(options, 16), cookies, &lasting, &passing, false);
    }
}

#[test]
fn an_open_listing_resumes_inside_a_run_of_equal_hashes() {
    for cookies in [Cookies::Wide, Cookies::Narrow] {
        let mut lasting: Vec<Name> = (0..5)
            .flat_map(|locality| colliding(locality, 120))
            .collect();
        let mut rng = Rng(1);
        shuffle(&mut rng, &mut lasting);
        let passing = lasting.split_off(300);
        list_during_changes(
            &Fs::with_hash("-b 1024", "tea"),
            cookies,
            &lasting,
            &passing,
            true,
        );
    }
}

#[test]
fn a_run_of_thousands_is_listed_in_bounded_batches() {
    let (fs, mut rng) = (Fs::with_hash("", "tea"), Rng(2));
    let ((dir, file), mut pool) = (fs.dir_and_file(), colliding(0, 2500));
    pool.extend(names(&mut rng, 200, 8, 8));
    shuffle(&mut rng, &mut pool);
    fs.link_all(dir, &pool, file);
    assert!(fs.list(dir) == all_naming(&pool, file));

    let (mut listing, mut position, mut longest) = (Listing::default(), 0, 0);
    while position < dir::end(&fs.vol, &fs.inode(dir), Cookies::Wide) {
        listing
            .fill(&fs.vol, &fs.inode(dir), position, Cookies::Wide)
            .unwrap();
        longest = longest.max(
            listing
                .entries()
                .inspect(|entry| position = entry.next)
                .count(),
        );
    }
    assert_eq!(longest, 1024);
    fs.check();
}

#[test]
fn any_position_lists_the_entries_from_there_on() {
    for options in ["-b 1024", "-b 1024 -O ^dir_index"] {
        let (fs, mut rng) = (Fs::new(options, 16), Rng(3));
        let (dir, file) = fs.dir_and_file();
        fs.link_all(dir, &names(&mut rng, 150, 1, 60), file);
        for cookies in [Cookies::Wide, Cookies::Narrow] {
            let (mut cursor, mut all) = (Cursor::new(dir, cookies), Vec::new());
            loop {
                cursor.read(&fs, 0).unwrap();
                let position = cursor.position;
                let Some(entry) = cursor.read(&fs, 1).unwrap().pop() else {
                    break;
                };
                all.push((position, entry));
            }
            assert_eq!((all.len(), all[0].0, all[1].0), (152, 0, 1));

            let end = dir::end(&fs.vol, &fs.inode(dir), cookies);
            assert!(end < 1 << if cookies == Cookies::Wide { 63 } else { 31 });
            let near = all
                .iter()
                .flat_map(|&(position, _)| [position, position + 1]);
            for position in near.chain([end - 1, end, end + 1, u64::MAX]) {
                cursor.listing = Default::default();
                cursor.position = position;
                let rest = all.iter().filter(|(at, _)| *at >= position);
                let listed = cursor.read(&fs, usize::MAX).unwrap();
                assert!(listed.iter().eq(rest.map(|(_, entry)| entry)));
            }
        }
    }
}
