// SPDX-License-Identifier: GPL-2.0

//! Creating, linking, removing and renaming.

use std::collections::BTreeMap;

use kinfs_core::engine::dir::Cookies;
use kinfs_core::engine::namespace::{self, Prepare};
use kinfs_core::engine::{xattr, Error, Inode, Result, Transaction};
use kinfs_core::image::Image;
use kinfs_core::ondisk::inode::{flags, Timestamp, MAX_LINKS};
use kinfs_core::ondisk::Ino;
use kinfs_tests::{Disk, Rng};

use crate::support::*;

/// A volume, and the entries that each of its directories should have.
struct World {
    fs: Fs,
    rng: Rng,
    pool: Vec<Name>,
    dirs: BTreeMap<Ino, Names>,
    refusals: usize,
}

impl World {
    fn new(fs: Fs, seed: u64) -> Self {
        let top = fs.make(Ino::ROOT, b"top", DIR, None).unwrap();
        let mut rng = Rng(seed);
        Self {
            fs,
            pool: names(&mut rng, 16, 1, 255),
            rng,
            dirs: BTreeMap::from([(top, Names::new())]),
            refusals: 0,
        }
    }

    fn pick(&mut self) -> (Ino, Name, Option<Ino>) {
        let bound = 1 + self.rng.below(self.dirs.len());
        let (&dir, entries) = self.dirs.iter().nth(self.rng.below(bound)).unwrap();
        let name = self.pool[self.rng.below(self.pool.len())].clone();
        let ino = entries.get(&name).copied();
        (dir, name, ino)
    }

    fn set(&mut self, dir: Ino, name: &Name, ino: Option<Ino>) {
        let entries = self.dirs.get_mut(&dir).unwrap();
        match ino {
            Some(ino) => entries.insert(name.clone(), ino),
            None => entries.remove(name),
        };
    }

    fn holds(&self, ancestor: Ino, dir: Ino) -> bool {
        let mut children = self.dirs.get(&ancestor).into_iter().flat_map(Names::values);
        ancestor == dir || children.any(|&child| self.holds(child, dir))
    }

    fn has_entries(&self, ino: Ino) -> bool {
        self.dirs
            .get(&ino)
            .is_some_and(|entries| !entries.is_empty())
    }

    /// The value of an operation that either goes through, is refused as `expected`, or lacks space.
    fn outcome<T>(&mut self, result: Result<T>, expected: Option<Error>) -> Option<T> {
        match result.as_ref().err() {
            Some(Error::NoSpace) => self.refusals += 1,
            error => assert_eq!(error.copied(), expected),
        }
        result.ok()
    }

    fn create(&mut self) {
        let (dir, name, taken) = self.pick();
        let mode = [FILE, DIR, LINK, 0o010644][self.rng.below(4)];
        let len = [1, 59, 60, 1023][self.rng.below(4)];
        let target = (mode == LINK).then(|| self.rng.name(len));
        let made = self.fs.make(dir, &name, mode, target.as_deref());
        let Some(ino) = self.outcome(made, taken.map(|_| Error::Exists)) else {
            return;
        };
        self.set(dir, &name, Some(ino));
        if mode == DIR {
            self.dirs.insert(ino, Names::new());
        }
        if let Some(target) = target {
            assert_eq!(
                *namespace::read_link(&self.fs.vol, &self.fs.inode(ino)).unwrap(),
                *target
            );
        }
    }

    fn link(&mut self) {
        let ((.., Some(ino)), (dir, name, taken)) = (self.pick(), self.pick()) else {
            return;
        };
        let refusal = self.dirs.get(&ino).map(|_| Error::Invalid);
        let linked = self.fs.link(dir, &name, ino);
        if self
            .outcome(linked, refusal.or(taken.map(|_| Error::Exists)))
            .is_some()
        {
            self.set(dir, &name, Some(ino));
        }
    }

    fn remove(&mut self) {
        let (dir, name, Some(ino)) = self.pick() else {
            return;
        };
        if self.has_entries(ino) {
            return assert_eq!(self.fs.remove(dir, &name), Err(Error::NotEmpty));
        }
        self.fs.remove(dir, &name).unwrap();
        self.set(dir, &name, None);
        self.dirs.remove(&ino);
    }

    fn rename(&mut self) {
        let ((from, old, Some(ino)), (to, new, other)) = (self.pick(), self.pick()) else {
            return;
        };
        let how = [How::Plain, How::Whiteout, How::Exchange]
            [self.rng.below(2 + usize::from(other.is_some()))];
        // What the VFS turns away.
        if self.holds(ino, to) || other.is_some_and(|other| other == ino || self.holds(other, from))
        {
            return;
        }
        let replaced = other.filter(|_| how != How::Exchange);
        let refusal = replaced.and_then(|other| {
            if self.dirs.contains_key(&other) != self.dirs.contains_key(&ino) {
                return Some(Error::Invalid);
            }
            self.has_entries(other).then_some(Error::NotEmpty)
        });
        let renamed = self.fs.rename((from, &old), (to, &new), how);
        let Some(whiteout) = self.outcome(renamed, refusal) else {
            return;
        };
        assert_eq!(whiteout.is_some(), how == How::Whiteout);
        self.set(to, &new, Some(ino));
        self.set(
            from,
            &old,
            if how == How::Exchange {
                other
            } else {
                whiteout
            },
        );
        replaced.map(|other| self.dirs.remove(&other));
    }

    fn run(&mut self, rounds: usize) {
        for _ in 0..rounds {
            for _ in 0..2000 {
                match self.rng.below(10) {
                    0..3 => self.create(),
                    3 => self.link(),
                    4..6 => self.remove(),
                    _ => self.rename(),
                }
            }
            self.dirs
                .iter()
                .for_each(|(&dir, entries)| self.fs.expect(dir, entries));
            self.fs.check();
        }
    }
}

#[test]
fn random_operations_follow_the_model() {
    let volumes = [
        "-b 1024",
        "-b 1024 -I 128 -O ^dir_index,^filetype",
        "-b 2048 -O ^flex_bg",
    ];
    for (seed, options) in (0..).zip(volumes) {
        let mut world = World::new(Fs::new(&format!("{options} -N 4096"), 32), seed);
        world.run(3);
        assert_eq!(world.refusals, 0);
    }
}

#[test]
fn inline_directories_follow_the_model() {
    let unchecked = ",^metadata_csum,^metadata_csum_seed -I 1024";
    for (seed, options) in (20..).zip(["", ",^dir_index -I 512", unchecked]) {
        let fs = Fs::new(&format!("-b 1024 -N 4096 -O inline_data{options}"), 32);
        let mut world = World::new(fs, seed);
        // Some directories have to outgrow their inodes, whatever the size of those.
        world.pool = names(&mut world.rng, 16, 1, 60 << (seed - 20));
        world.run(3);
        let is_inline = |&dir: &Ino| world.fs.inode(dir).record.is_inline();
        let inline = world.dirs.keys().filter(|dir| is_inline(dir)).count();
        assert!(0 < inline && inline < world.dirs.len(), "{inline}");
    }
}

#[test]
fn an_inline_directory_keeps_its_positions_when_it_gets_a_block() {
    for options in ["-O inline_data", "-O inline_data,^dir_index"] {
        let fs = Fs::new(options, 16);
        let ((dir, file), pool) = (fs.dir_and_file(), names(&mut Rng(2), 40, 4, 4));
        fs.link_all(dir, &pool[..9], file);
        assert_eq!(fs.inode(dir).record.size, 120);
        let mut cursor = Cursor::new(dir, Cookies::Wide);
        let mut listed = cursor.read(&fs, 8).unwrap();
        fs.link_all(dir, &pool[9..], file);
        assert!(!fs.inode(dir).record.is_inline());
        listed.extend(cursor.read(&fs, usize::MAX).unwrap());
        for name in &pool[..9] {
            assert_eq!(listed.iter().filter(|it| it.0 == *name).count(), 1);
        }
        fs.check();
    }
}

#[test]
fn running_out_of_blocks_or_inodes_changes_nothing() {
    for (seed, inodes) in [(10, 2048), (11, 64)] {
        let fs = Fs::new(&format!("-b 1024 -N {inodes}"), 4);
        let (dir, file) = fs.dir_and_file();
        let pool = names(&mut Rng(seed), 10_000, 255, 255);
        let full = pool
            .iter()
            .position(|name| fs.link(dir, name, file).is_err());
        for name in &pool[full.unwrap() - 600..full.unwrap()] {
            fs.remove(dir, name).unwrap();
        }
        let mut world = World::new(fs, seed);
        world.run(4);
        assert!(world.refusals > 100, "{}", world.refusals);
    }
}

#[test]
fn a_refused_inode_gives_back_its_blocks_and_attributes() {
    let fs = Fs::new("-b 1024", 16);
    fs.dir_and_file();
    let before = fs.free();
    let create = |name: &[u8], verdict: Result| {
        let mut label = |tx: &Transaction<'_, Image>, inode: &mut Inode| {
            let user = xattr::namespace::USER;
            xattr::set(
                tx,
                inode,
                user,
                b"label",
                Some(&[1; 500]),
                xattr::Expect::Any,
            )
            .and(verdict)
        };
        let credits =
            namespace::create_credits(&fs.vol) + xattr::SET_CREDITS + xattr::RELEASE_CREDITS;
        fs.vol.transact(credits, |tx| {
            let (root, label): (_, Prepare<'_, _>) = (&mut fs.inode(Ino::ROOT), &mut label);
            let made = namespace::create_with(
                tx,
                root,
                Some(name.into()),
                fs.record(DIR),
                None,
                NOW,
                Some(label),
            );
            made.map(|inode| inode.ino)
        })
    };
    assert_eq!(create(b"d", Ok(())), Err(Error::Exists));
    assert_eq!(create(b"new", Err(Error::NoSpace)), Err(Error::NoSpace));
    assert_eq!(fs.free(), before);
    let ino = create(b"new", Ok(())).unwrap();
    assert!(fs.inode(ino).record.xattr_block.is_some());
    assert_eq!(fs.free(), (before.0 - 2, before.1 - 1));
}

#[test]
fn a_temporary_file_is_an_orphan_until_it_is_linked() {
    let fs = Fs::new("", 16);
    let (mut root, credits) = (fs.inode(Ino::ROOT), namespace::credits(&fs.vol));
    let made = fs.vol.transact(credits, |tx| {
        namespace::create(tx, &mut root, None, fs.record(FILE), None, NOW)
    });
    let mut inode = made.unwrap();
    assert!(inode.is_orphan() && fs.inode(inode.ino).record.links == 0);

    let later = Timestamp {
        seconds: NOW.seconds + 1,
        nanos: 5,
    };
    let linked = fs.vol.transact(credits, |tx| {
        namespace::link(tx, &mut root, b"f", &mut inode, later)
    });
    assert_eq!((linked, inode.is_orphan()), (Ok(()), false));
    let (dir, file) = (fs.inode(Ino::ROOT).record, fs.inode(inode.ino).record);
    assert_eq!(
        [dir.mtime, dir.ctime, file.ctime, file.mtime],
        [later, later, later, NOW]
    );
    fs.check();
}

#[test]
fn children_inherit_flags() {
    let disk = Disk::new("", 16);
    let inherited = flags::NOATIME | flags::DIRSYNC;
    let all = inherited | flags::TOPDIR | flags::EXTENTS;
    disk.debugfs(&format!("sif / flags {all}"));
    let fs = Fs::mount(disk);
    let (dir, file) = fs.dir_and_file();
    assert_eq!(fs.inode(dir).record.flags, inherited | flags::EXTENTS);
    assert_eq!(fs.inode(file).record.flags, flags::NOATIME | flags::EXTENTS);
}

#[test]
fn link_counts_stop_at_the_limit() {
    for (options, outcome) in [("", Ok(1)), ("-O ^dir_nlink", Err(Error::TooManyLinks))] {
        let fs = Fs::new(options, 16);
        let ((dir, file), pool) = (fs.dir_and_file(), names(&mut Rng(1), 100, 100, 100));
        fs.link_all(dir, &pool, file);
        let disk = fs.unmount();
        let almost = MAX_LINKS - 1;
        disk.debugfs(&format!(
            "sif d links_count {almost}\nsif f links_count {almost}"
        ));
        let fs = Fs::mount(disk);
        assert_eq!(fs.link(dir, b"last", file), Ok(()));
        assert_eq!(fs.link(dir, b"over", file), Err(Error::TooManyLinks));

        let mkdir = |name| {
            fs.make(dir, name, DIR, None)
                .map(|_| fs.inode(dir).record.links)
        };
        assert_eq!(mkdir(b"a"), Ok(MAX_LINKS));
        assert_eq!(mkdir(b"b"), outcome);
        if outcome.is_ok() {
            // Only a directory with an index may leave its links uncounted.
            fs.list(dir)
                .keys()
                .for_each(|name| fs.remove(dir, name).unwrap());
            assert_eq!((fs.inode(dir).record.links, fs.levels(dir)), (1, 1));
        }
    }
}

#[test]
fn impossible_names_and_targets_are_refused() {
    let fs = Fs::new("-b 1024", 16);
    let before = fs.free();
    let make = |name: &[u8], mode, target: Option<&[u8]>| fs.make(Ino::ROOT, name, mode, target);
    for name in [&b""[..], b".", b"..", b"a/b", b"a\0"] {
        assert_eq!(make(name, FILE, None), Err(Error::Invalid));
    }
    assert_eq!(make(&[b'a'; 256], FILE, None), Err(Error::TooBig));
    assert_eq!(make(b"a", LINK, Some(&[b'a'; 1024])), Err(Error::TooBig));
    for (mode, target) in [
        (LINK, None),
        (LINK, Some(&b""[..])),
        (FILE, Some(b"a")),
        (0, None),
    ] {
        assert_eq!(make(b"a", mode, target), Err(Error::Invalid));
    }
    assert_eq!(fs.free(), before);
}

#[test]
fn any_operation_fits_in_the_smallest_journal() {
    // jbd2 lets one handle have a quarter of a journal of 1024 blocks; half of that is to spare.
    let fs = Fs::new("-b 1024 -I 1024 -O large_dir", 512);
    let credits = namespace::credits(&fs.vol);
    assert!(credits.blocks <= 128, "{credits:?}");
}
