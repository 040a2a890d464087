// SPDX-License-Identifier: GPL-2.0

//! Scratch volumes made by e2fsprogs, and a seeded source of numbers.

use kinfs_core::ondisk::superblock::{self, Superblock};
use kinfs_core::ondisk::Geometry;
use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{symlink, FileExt};
use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

/// The contents of each file and the target of each link, by path.
pub type Files = BTreeMap<Vec<u8>, Vec<u8>>;

pub use kinfs_tests::Rng;

/// A folder with an image file in it, removed when dropped.
pub struct Scratch(PathBuf);

impl Scratch {
    pub fn new() -> Self {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let name = format!(
            "format-{}-{}",
            std::process::id(),
            NEXT.fetch_add(1, Ordering::Relaxed)
        );
        let path = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join(name);
        fs::create_dir_all(path.join("tree")).unwrap();
        Self(path)
    }

    /// Runs a tool in the folder, and returns its output if its status is at most `worst`.
    fn run(&self, tool: &str, args: &str, worst: i32) -> String {
        let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap());
        let output = Command::new(tool)
            .args(args.split_whitespace())
            .env("PATH", path)
            .env("E2FSPROGS_SKIP_PROGRESS", "1")
            .current_dir(&self.0)
            .output()
            .unwrap_or_else(|error| panic!("cannot run {tool}: {error}"));
        let text = String::from_utf8_lossy(&output.stdout).into_owned();
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code().is_some_and(|code| code <= worst),
            "{tool} {args}:\n{text}{errors}"
        );
        text
    }

    /// The features on which releases of mke2fs disagree are off unless `options` asks for them.
    pub fn mkfs(&self, options: &str) {
        self.run(
            "mke2fs",
            &format!(
                "-qF -t ext4 -O ^orphan_file,^metadata_csum_seed {options} -d tree image 24000K"
            ),
            0,
        );
    }

    pub fn debugfs(&self, script: impl AsRef<[u8]>) -> String {
        fs::write(self.0.join("script"), script).unwrap();
        self.run("debugfs", "-w -f script image", 0)
    }

    /// Lets e2fsck change the volume, which gives every large directory an index.
    pub fn repair(&self) -> String {
        self.run("e2fsck", "-fyD image", 1)
    }

    /// Fails if e2fsck would ask anything. Its status alone lets some problems pass.
    pub fn fsck(&self) {
        let report = self.run("e2fsck", "-fn image", 0);
        assert!(!report.contains('?'), "{report}");
    }

    /// For each group, whether it has a superblock and the last block of that and the descriptors.
    pub fn layout(&self) -> Vec<(bool, Option<u64>)> {
        let report = self.run("dumpe2fs", "image", 0);
        let group = |text: &str| {
            let (base, _) = text.split_once("Block bitmap at").unwrap();
            let (_, base) = base.split_once('\n').unwrap();
            let numbers = base.split(|c: char| !c.is_ascii_digit());
            (
                base.contains("superblock"),
                numbers.filter_map(|number| number.parse().ok()).max(),
            )
        };
        let (_, groups) = report.split_once("\nGroup 0:").unwrap();
        groups.split("\nGroup ").map(group).collect()
    }

    pub fn load(&self) -> Vec<u8> {
        fs::read(self.0.join("image")).unwrap()
    }

    pub fn store(&self, image: &[u8]) {
        fs::write(self.0.join("image"), image).unwrap();
    }

    /// Makes a volume whose trees are two levels deep with 1 KiB blocks, and returns what is in it.
    pub fn populate(&self, options: &str, tuning: &str) -> Files {
        let (mut rng, mut files) = (Rng(1), Files::new());
        let host = |path: &[u8]| self.0.join("tree").join(OsStr::from_bytes(&path[1..]));
        fs::create_dir(host(b"/many")).unwrap();
        for number in 0..600 {
            let path = [b"/many/", &rng.name(255 - number % 100)[..]].concat();
            let data = rng.bytes(if number % 100 == 0 { 5000 } else { 0 });
            fs::write(host(&path), &data).unwrap();
            files.insert(path, data);
        }
        for (path, len) in [(b"/fast", 59), (b"/slow", 60)] {
            let target = rng.name(len);
            symlink(OsStr::from_bytes(&target), host(path)).unwrap();
            files.insert(path.to_vec(), target);
        }
        let (sparse, mut data) = (File::create(host(b"/sparse")).unwrap(), Vec::new());
        for piece in 0..350 {
            data.resize(piece * 8192, 0);
            let bytes = rng.bytes(1024);
            sparse.write_all_at(&bytes, data.len() as u64).unwrap();
            data.extend(bytes);
        }
        files.insert(b"/sparse".to_vec(), data);

        self.mkfs(&format!("-N 1024 {options}"));
        let long = "v".repeat(900);
        self.debugfs(format!(
            "{tuning}\nea_set /sparse user.short value\nea_set /sparse trusted.long {long}\n"
        ));
        self.repair();
        files
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}

pub fn superblock_of(image: &[u8]) -> &Superblock {
    Superblock::from_bytes(&image[superblock::OFFSET..]).unwrap()
}

pub fn empty_geometry(options: &str) -> Geometry {
    let scratch = Scratch::new();
    scratch.mkfs(options);
    superblock_of(&scratch.load()).try_into().unwrap()
}
