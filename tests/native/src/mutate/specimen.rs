// SPDX-License-Identifier: GPL-2.0

//! Small volumes that have one of everything, in several layouts.

use std::fs::{self, File};
use std::os::unix::fs::{symlink, FileExt};
use std::path::Path;
use std::sync::{Mutex, OnceLock};

use kinfs_core::engine::xattr::acl::{tag, NO_ID};
use kinfs_core::engine::{dir, namespace, orphans, Store};
use kinfs_core::ondisk::inode::Timestamp;
use kinfs_core::ondisk::superblock::{self, Superblock};
use kinfs_core::ondisk::{Geometry, Ino};

use super::records::Census;
use crate::Disk;

/// What a specimen has beside the common tree.
#[derive(Clone, Copy, PartialEq)]
enum Extra {
    /// Two levels of extent nodes, and two of a directory's index.
    Depth,
    /// Block maps, on a volume that has got `extent` since.
    BlockMaps,
    Orphans,
    DirtyJournal,
}

struct Layout {
    name: &'static str,
    block_size: u64,
    has_checksums: bool,
    options: &'static str,
    extras: &'static [Extra],
}

const LAYOUTS: [Layout; 9] = [
    Layout {
        name: "usual",
        block_size: 1024,
        has_checksums: true,
        options: "",
        extras: &[Extra::Orphans],
    },
    Layout {
        name: "deep",
        block_size: 1024,
        has_checksums: false,
        options: "-O uninit_bg,large_dir",
        extras: &[Extra::Depth],
    },
    Layout {
        name: "wide",
        block_size: 4096,
        has_checksums: true,
        options: "-I 512",
        extras: &[],
    },
    Layout {
        name: "ext3",
        block_size: 1024,
        has_checksums: false,
        options: "-I 128 -O ^extent,^64bit,^flex_bg,^huge_file,^dir_index,^orphan_file",
        extras: &[Extra::BlockMaps, Extra::Orphans],
    },
    Layout {
        name: "dirty",
        block_size: 4096,
        has_checksums: false,
        options: "-O meta_bg",
        extras: &[Extra::DirtyJournal],
    },
    Layout {
        name: "inline",
        block_size: 1024,
        has_checksums: true,
        options: "-O inline_data",
        extras: &[],
    },
    Layout {
        name: "unjournaled",
        block_size: 1024,
        has_checksums: false,
        options: "-O ^has_journal,^orphan_file,inline_data,sparse_super2",
        extras: &[],
    },
    Layout {
        name: "clustered",
        block_size: 1024,
        has_checksums: true,
        options: "-O bigalloc,ea_inode -C 2048",
        extras: &[],
    },
    Layout {
        name: "quota",
        block_size: 1024,
        has_checksums: true,
        options: "-O quota,project",
        extras: &[],
    },
];

/// A sound volume, and what is in use on it.
pub struct Specimen {
    pub name: &'static str,
    /// The whole device.
    pub bytes: Vec<u8>,
    pub(super) geometry: Geometry,
    pub(super) census: Census,
    /// A copy of the device, for code that takes a path.
    pub(super) file: OnceLock<Mutex<File>>,
}

/// One specimen of each layout. They are made on the first call, and alike but for their times.
pub fn specimens() -> &'static [Specimen] {
    static ALL: OnceLock<Vec<Specimen>> = OnceLock::new();
    ALL.get_or_init(|| LAYOUTS.iter().map(Layout::make).collect())
}

impl Layout {
    fn has(&self, extra: Extra) -> bool {
        self.extras.contains(&extra)
    }

    fn make(&self) -> Specimen {
        // The least journal is 1024 blocks, and may take half of a volume.
        let disk = Disk::blank(if self.block_size == 1024 { 4 } else { 10 });
        self.plant(&disk.folder().join("tree"));
        let checksums = match self.has_checksums {
            true => "",
            false => "-O ^metadata_csum,^metadata_csum_seed",
        };
        disk.mkfs(&format!(
            "-b {} -g 1024 -N 256 -O ^resize_inode {checksums} {} -d tree -E no_copy_xattrs",
            self.block_size, self.options
        ));
        self.decorate(&disk);
        let (status, text) = disk.run("e2fsck", "-fyD image");
        assert!(status <= 1, "{}: {text}", self.name);
        if self.has(Extra::Orphans) {
            leave_orphans(&disk);
        }
        if self.has(Extra::DirtyJournal) {
            self.leave_commits(&disk);
        }

        let bytes = fs::read(disk.path()).unwrap();
        let superblock = Superblock::from_bytes(&bytes[superblock::OFFSET..]).unwrap();
        let mut specimen = Specimen {
            name: self.name,
            geometry: superblock.try_into().unwrap(),
            bytes,
            census: Census::default(),
            file: OnceLock::new(),
        };
        specimen.census = Census::of(&specimen);
        specimen
    }

    fn plant(&self, tree: &Path) {
        for folder in ["a/b/c", "empty", "many"] {
            fs::create_dir_all(tree.join(folder)).unwrap();
        }
        let block = self.block_size;
        for (name, size) in [
            ("tiny", 20),
            ("short", 100),
            ("plain", 3 * block + 7),
            ("a/b/leaf", block),
            ("a/listed", 2 * block),
            ("a/filed", 2 * block),
            ("a/cut", 20 * block),
        ] {
            fs::write(tree.join(name), vec![b'k'; size as usize]).unwrap();
        }
        fs::hard_link(tree.join("plain"), tree.join("a/again")).unwrap();
        symlink("tiny", tree.join("fast")).unwrap();
        symlink("x".repeat(70), tree.join("slow")).unwrap();

        let (teeth, names) = match self.has(Extra::Depth) {
            true => (345, 390),
            false => (9, block / 100),
        };
        // These lie under two and three levels of a block map.
        let far = [300, 66_000].iter().filter(|_| self.has(Extra::BlockMaps));
        let comb = File::create(tree.join("comb")).unwrap();
        for tooth in (0..teeth).map(|tooth| 2 * tooth).chain(far.copied()) {
            comb.write_all_at(b"tooth", tooth * block).unwrap();
        }
        for number in 0..names {
            fs::hard_link(tree.join("tiny"), tree.join(format!("many/{number:0250}"))).unwrap();
        }
    }

    fn decorate(&self, disk: &Disk) {
        let mut acl = 2u32.to_le_bytes().to_vec();
        for (tag, id) in [
            (tag::USER_OBJ, NO_ID),
            (tag::USER, 1000),
            (tag::GROUP_OBJ, NO_ID),
            (tag::MASK, NO_ID),
            (tag::OTHER, NO_ID),
        ] {
            acl.extend([tag.to_le_bytes(), 7u16.to_le_bytes()].concat());
            acl.extend(id.to_le_bytes());
        }
        fs::write(disk.folder().join("acl"), acl).unwrap();
        fs::write(disk.folder().join("value"), [b'v'; 1020]).unwrap();
        let mut script = format!(
            "mknod pipe p\n\
             ea_set plain user.near 1\n\
             ea_set plain user.far {far}\n\
             ea_set comb trusted.far {far}\n\
             ea_set -f acl plain system.posix_acl_access\n\
             ea_set -f acl a system.posix_acl_default\n",
            far = "v".repeat(400)
        );
        if self.options.contains("ea_inode") {
            script += "ea_set -f value short user.large\n";
        } else if self.has(Extra::BlockMaps) {
            script += "feature extent\n";
        } else {
            script += "fallocate plain 4 9\n";
        }
        disk.debugfs(&script);
    }

    /// Logs the first blocks as they are, and a revoke.
    fn leave_commits(&self, disk: &Disk) {
        let block = superblock::OFFSET as u64 / self.block_size;
        assert_eq!(block, 0, "debugfs takes the contents from the file's start");
        disk.debugfs("jo\njw -b 0,1 image\njw -r 2000,2001\njw -b 0 image\njc\n");
    }
}

/// Leaves an orphan to delete and one to truncate on the list, and one in the orphan file.
fn leave_orphans(disk: &Disk) {
    let volume = disk.open();
    let load = |dir: Ino, name: &str| {
        let dir = volume.load_inode(dir).unwrap();
        let ino = dir::lookup(&volume, &dir, name.as_bytes()).unwrap();
        volume.load_inode(ino.unwrap()).unwrap()
    };
    let credits = namespace::credits(&volume);
    let unlink = |name: &str| {
        let (mut dir, now) = (load(Ino::ROOT, "a"), Timestamp::default());
        let mut file = load(dir.ino, name);
        volume.transact(credits, |tx| {
            namespace::unlink(tx, &mut dir, name.as_bytes(), &mut file, now)
        })
    };
    unlink("listed").unwrap();
    let mut cut = load(load(Ino::ROOT, "a").ino, "cut");
    cut.record.size = 1500;
    let listed = volume.transact(credits, |tx| {
        orphans::add(tx, &mut cut)?;
        tx.store_inode(&mut cut)
    });
    listed.unwrap();
    orphans::begin_writing(&volume).unwrap();
    unlink("filed").unwrap();
    volume.store().commit_all().unwrap();
}
