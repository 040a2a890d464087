// SPDX-License-Identifier: GPL-2.0

//! That an operation reads no more of a long directory than of a short one.

use kinfs_core::engine::{dir, namespace, Error, Inode};
use kinfs_tests::Rng;

use crate::support::{all_naming, names, shuffle, Fs, Name, Names, NOW};

/// Links or unlinks `name`, in a directory that stays in memory.
fn toggle(fs: &Fs, [dir, file]: &mut [Inode; 2], name: &Name, is_there: bool) -> Result<(), Error> {
    (fs.vol).transact(namespace::credits(&fs.vol), |tx| match is_there {
        true => namespace::unlink(tx, dir, name, file, NOW),
        false => namespace::link(tx, dir, name, file, NOW),
    })
}

/// The read requests of `work`, if no block stays in the cache.
fn reads(fs: &Fs, work: impl FnOnce()) -> u64 {
    fs.check();
    fs.vol.readahead().set_windows(0, 0);
    fs.vol.store().set_forgetful(true);
    fs.vol.store().take_traffic();
    work();
    fs.vol.store().set_forgetful(false);
    fs.vol.store().take_traffic().reads
}

#[test]
fn a_long_directory_without_an_index_follows_the_model_and_is_not_scanned() {
    let (fs, mut rng) = (Fs::new("-b 1024 -O ^dir_index", 32), Rng(1));
    let (dir, file) = fs.dir_and_file();
    let (mut inodes, mut model) = ([dir, file].map(|ino| fs.inode(ino)), Names::new());
    let pool = names(&mut rng, 6000, 3, 80);
    for _ in 0..30_000 {
        let name = &pool[rng.below(pool.len())];
        let found = dir::lookup(&fs.vol, &inodes[0], name);
        assert_eq!(found, Ok(model.get(name).copied()));
        let is_there = model.remove(name).is_some();
        if is_there {
            assert_eq!(toggle(&fs, &mut inodes, name, false), Err(Error::Exists));
        } else {
            model.insert(name.clone(), file);
        }
        toggle(&fs, &mut inodes, name, is_there).unwrap();
    }
    fs.expect(dir, &model);
    // Each name has had the first room that there was.
    let bytes: usize = model.keys().map(|name| 12 + name.len()).sum();
    assert!((100..bytes as u64 / 1024 * 4 / 3).contains(&fs.blocks(dir)));

    let look_up =
        || (pool[..100].iter()).for_each(|name| _ = dir::lookup(&fs.vol, &inodes[0], name));
    look_up();
    let count = reads(&fs, look_up);
    assert!(count < 3 * 100, "{count} reads");
}

#[test]
fn an_index_that_ext4_has_emptied_is_not_searched_whole() {
    let counts = [1000, 10_000].map(|count| {
        let (fs, mut rng) = (Fs::new("-b 1024", 64), Rng(2));
        let (dir, file) = fs.dir_and_file();
        let mut pool = names(&mut rng, count, 200, 200);
        pool.iter_mut()
            .flatten()
            .for_each(|byte| *byte = b'a' + *byte % 26);
        fs.link_all(dir, &pool, file);
        // Like ext4, debugfs leaves the leaves in the index.
        shuffle(&mut rng, &mut pool);
        let lines =
            (pool.drain(20..)).map(|name| format!("unlink <{dir}>/{}\n", name.escape_ascii()));
        let script = lines.collect::<String>().replace(&format!("<{dir}>/"), "");
        let disk = fs.unmount();
        disk.debugfs(&format!(
            "cd <{dir}>\n{script}sif <{file}> links_count 21\n"
        ));

        let fs = Fs::mount(disk);
        fs.expect(dir, &all_naming(&pool, file));
        let mut inodes = [dir, file].map(|ino| fs.inode(ino));
        let count = reads(&fs, || {
            (pool.iter()).for_each(|name| toggle(&fs, &mut inodes, name, true).unwrap());
        });
        fs.check();
        count
    });
    assert!(counts[1] < 2 * counts[0], "{counts:?} reads");
}
