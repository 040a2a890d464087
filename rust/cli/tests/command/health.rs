// SPDX-License-Identifier: GPL-2.0

//! What `kinfs stats` makes of the files in sysfs.

use kinfs_cli::health::Health;

/// The health of a volume whose files are `name=line` in `files`.
fn health(files: &str) -> Option<Health> {
    Health::read(|name| {
        let mut lines = files.split(',').filter_map(|it| it.trim().split_once('='));
        lines.find(|it| it.0 == name).map(|it| it.1.into())
    })
}

#[test]
fn a_sound_volume_has_no_first_or_last_error() {
    let sound = health("state=ok, errors_count=0, first_error_time=0, last_error_time=0").unwrap();
    assert_eq!(
        sound.text(5),
        "State: ok\nErrors since the last e2fsck: 0\n"
    );
    assert_eq!(
        sound.errors().to_string(),
        r#"{"count":0,"first":null,"last":null}"#
    );
}

#[test]
fn errors_are_told_with_their_place_and_age() {
    let sick = health(
        "state=errors, errors_count=7,
         first_error_time=1000, first_error_errcode=4, first_error_ino=12, first_error_block=99,
         first_error_func=directory block,
         last_error_time=900000, last_error_errcode=16, last_error_ino=0, last_error_block=0,
         last_error_func=ext4_put_super",
    );
    // The clock has been set back since the last error.
    let text = sick.unwrap().text(200_000);
    assert_eq!(
        text.lines().skip(1).collect::<Vec<_>>(),
        [
            "Errors since the last e2fsck: 7",
            "  first  bad checksum in directory block, inode 12, block 99, 2 days ago",
            "  last   error in ext4_put_super, 0 seconds ago",
        ]
    );
}

#[test]
fn missing_or_garbled_files_give_no_verdict() {
    assert!(health("").is_none());
    assert!(health("state=ok, errors_count=many").is_none());
}
