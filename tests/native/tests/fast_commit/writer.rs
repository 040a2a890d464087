// SPDX-License-Identifier: GPL-2.0

//! A stand-in for ext4: the engine makes random changes that it never commits, and they are logged.

use std::collections::BTreeMap;
use std::ops::Range;

use kinfs_core::engine::file::delete;
use kinfs_core::engine::inode::{slot, Record, STORE_CREDITS};
use kinfs_core::engine::map::{self, Mapping};
use kinfs_core::engine::{namespace, Inode};
use kinfs_core::ondisk::inode::BASE_SIZE;
use kinfs_core::ondisk::{FileBlock, Ino};
use kinfs_tests::tree::{self, Fs, DIR, FILE, NOW};
use kinfs_tests::{Manifest, Rng};

use crate::log::{Log, CREAT, LINK, UNLINK};
use crate::support::{mkfs, promised, Crashed};

/// The bytes that ext4 logs of an inode.
pub fn fields(fs: &Fs, ino: Ino) -> Vec<u8> {
    let record = fs.load_inode(ino).unwrap().record;
    let whole = slot(fs.geometry(), &fs.inode_slot(ino).unwrap().bytes(), ino).to_vec();
    match record.is_inline() {
        true => whole,
        false => whole[..BASE_SIZE + usize::from(record.extra_isize)].to_vec(),
    }
}

#[derive(Clone)]
struct Name {
    parent: Ino,
    name: String,
    ino: Ino,
    is_dir: bool,
}

struct Writer<'a> {
    fs: &'a Fs,
    rng: Rng,
    log: Log,
    names: Vec<Name>,
    /// The changes of names since the last fast commit.
    queued: Vec<(u16, Name)>,
    /// The files that have changed since then, each with the span of its changed blocks.
    changed: BTreeMap<Ino, Range<u32>>,
}

impl Writer<'_> {
    fn pick(&mut self, is_dir: bool) -> Option<Name> {
        let all: Vec<_> = self.names.iter().filter(|it| it.is_dir == is_dir).collect();
        (!all.is_empty()).then(|| all[self.rng.below(all.len())].clone())
    }

    /// A name that is not in use. They are few, so that each is used again.
    fn free_name(&mut self) -> (Ino, String) {
        loop {
            let parent = self.pick(true).filter(|_| self.rng.one_in(2));
            let parent = parent.map_or(Ino::ROOT, |dir| dir.ino);
            let name = format!("{:1$}", self.rng.below(60), [1, 200][self.rng.below(2)]);
            if !(self.names.iter()).any(|it| it.parent == parent && it.name == name) {
                return (parent, name);
            }
        }
    }

    fn touch(&mut self, ino: Ino, blocks: Range<u32>) {
        let span = self.changed.entry(ino).or_default();
        *span = match (Range::is_empty(span), blocks.is_empty()) {
            (true, _) => blocks,
            (_, true) => span.clone(),
            _ => span.start.min(blocks.start)..span.end.max(blocks.end),
        };
    }

    fn add_name(&mut self, tag: u16, name: Name) {
        if !name.is_dir {
            self.touch(name.ino, 0..0);
        }
        self.queued.push((tag, name.clone()));
        self.names.push(name);
    }

    fn create(&mut self, is_dir: bool) {
        let (fs, (parent, name)) = (self.fs, self.free_name());
        let (mode, generation) = ([FILE, DIR][usize::from(is_dir)], self.rng.below(1 << 32));
        let record = Record::new(fs.geometry(), mode, generation as u32, NOW);
        let mut dir = fs.load_inode(parent).unwrap();
        let made = fs.transact(namespace::create_credits(fs), |tx| {
            namespace::create(tx, &mut dir, Some(name.as_bytes()), record, None, NOW)
        });
        let ino = made.unwrap().ino;
        let name = Name {
            parent,
            name,
            ino,
            is_dir,
        };
        self.add_name(CREAT, name);
    }

    fn link(&mut self, old: &Name) {
        let ((parent, name), ino, is_dir) = (self.free_name(), old.ino, false);
        tree::link(self.fs, parent, &name, ino);
        let name = Name {
            parent,
            name,
            ino,
            is_dir,
        };
        self.add_name(LINK, name);
    }

    fn remove(&mut self, old: Name) {
        if self.names.iter().any(|it| it.parent == old.ino) {
            return;
        }
        let fs = self.fs;
        let [mut dir, mut inode] = [old.parent, old.ino].map(|ino| fs.load_inode(ino).unwrap());
        let remove = [namespace::unlink, namespace::rmdir][usize::from(old.is_dir)];
        let removed = fs.transact(namespace::unlink_credits(fs), |tx| {
            remove(tx, &mut dir, old.name.as_bytes(), &mut inode, NOW)
        });
        removed.unwrap();
        (self.names).retain(|it| (it.parent, &it.name) != (old.parent, &old.name));
        self.touch(old.ino, 0..0);
        if inode.record.links == 0 {
            let mut step = || {
                fs.transact(delete::credits(fs), |tx| {
                    delete::step(tx, &mut inode, NOW.seconds)
                })
            };
            while !step().unwrap() {}
            self.changed.remove(&old.ino);
            (self.queued).retain(|(tag, name)| (*tag, name.ino) != (CREAT, old.ino));
        }
        self.queued.push((UNLINK, old));
    }

    fn change(&self, ino: Ino, blocks: Range<u32>, change: impl FnOnce(&mut Inode)) {
        let (fs, mut is_done) = (self.fs, false);
        let mut inode = fs.load_inode(ino).unwrap();
        change(&mut inode);
        while !is_done {
            let step = fs.transact(map::remove_credits(fs) + STORE_CREDITS, |tx| {
                let blocks = FileBlock(blocks.start)..FileBlock(blocks.end);
                is_done = map::remove(tx, &mut inode, blocks)?;
                tx.store_inode(&mut inode)
            });
            step.unwrap();
        }
    }

    fn step(&mut self) {
        let Some(file) = self.pick(false) else {
            return self.create(false);
        };
        let (ino, start) = (file.ino, self.rng.below(200) as u32);
        let blocks = start..start + 1 + self.rng.below(12) as u32;
        match self.rng.below(16) {
            0 => self.create(false),
            1 => self.create(true),
            2 => self.link(&file),
            3 => self.remove(file),
            4 => drop(self.pick(true).map(|dir| self.remove(dir))),
            5 => {
                self.link(&file);
                self.remove(file);
            }
            6 => {
                let size = u64::from(start) << self.fs.geometry().block_bits();
                self.change(ino, start..u32::MAX, |inode| inode.record.size = size);
                self.touch(ino, start..u32::MAX);
            }
            7 | 8 => {
                self.change(ino, blocks.clone(), |inode| inode.record.uid = start);
                self.touch(ino, blocks);
            }
            9 => (0..12).for_each(|n| self.write(ino, start + 2 * n..start + 2 * n + 1, false)),
            kind => self.write(ino, blocks, kind < 12),
        }
    }

    fn write(&mut self, ino: Ino, blocks: Range<u32>, is_unwritten: bool) {
        tree::fill(self.fs, ino, blocks.clone(), is_unwritten);
        self.touch(ino, blocks);
    }

    fn log_ranges(&mut self, ino: Ino) {
        let inode = self.fs.load_inode(ino).unwrap();
        let Range { mut start, end } = self.changed.get(&ino).cloned().unwrap_or_default();
        while start < end {
            let found = map::lookup(self.fs, &inode, FileBlock(start)).unwrap();
            let len = found.blocks().min(end - start);
            match found {
                Mapping::Mapped(extent) => self.log.add_range(ino, map::Extent { len, ..extent }),
                Mapping::Hole { .. } => self.log.del_range(ino, start, len),
            };
            start += len;
        }
    }

    fn fast_commit(&mut self) {
        for (tag, name) in std::mem::take(&mut self.queued) {
            if tag == CREAT {
                self.log.inode(name.ino, &fields(self.fs, name.ino));
                self.log_ranges(name.ino);
            }
            self.log.name(tag, name.parent, &name.name, name.ino);
        }
        for ino in self.changed.clone().into_keys() {
            self.log_ranges(ino);
            self.log.inode(ino, &fields(self.fs, ino));
        }
        self.changed.clear();
        self.log.tail();
    }
}

/// A volume that crashed after about `steps` changes, the log of those, and what it promises.
pub fn crash(options: &str, seed: u64, steps: usize) -> (Crashed, Log, Manifest) {
    let disk = mkfs(options);
    let fs = disk.open();
    let mut writer = Writer {
        fs: &fs,
        rng: Rng(seed),
        log: Log::default(),
        names: Vec::new(),
        queued: Vec::new(),
        changed: BTreeMap::new(),
    };
    (0..150).for_each(|_| writer.step());
    fs.store().checkpoint().unwrap();
    // ext4 can log the last changes of a commit once more.
    let repeated = writer.rng.below(4);
    (writer.queued).drain(..writer.queued.len().saturating_sub(repeated));
    writer.changed.clear();
    for _ in 0..steps {
        writer.step();
        if writer.rng.one_in(12) {
            writer.fast_commit();
        }
    }
    writer.fast_commit();
    let (log, wanted) = (writer.log, promised(&fs));
    drop(fs);
    (Crashed::new(disk, &log), log, wanted)
}
