// SPDX-License-Identifier: GPL-2.0

//! Scratch volumes for the engine to run on, with e2fsprogs as the judge.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use kinfs_core::engine::volume::counters::Claim;
use kinfs_core::engine::{Inode, OpenVolume, Store};
use kinfs_core::image::{open_volume, Image};
use kinfs_core::ondisk::Ino;

/// A folder with a volume in it, removed when dropped.
pub struct Disk(PathBuf);

impl Disk {
    /// Runs `mke2fs -t ext4 OPTIONS` on a sparse file of `mib` MiB.
    ///
    /// Blocks are 4 KiB and inodes 256 bytes unless `options` says otherwise.
    pub fn new(options: &str, mib: u64) -> Self {
        let disk = Self::blank(mib);
        disk.mkfs(options);
        disk
    }

    /// A file of `mib` MiB with no volume in it yet.
    pub fn blank(mib: u64) -> Self {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let name = format!(
            "kinfs-{}-{}",
            std::process::id(),
            NEXT.fetch_add(1, Relaxed)
        );
        let disk = Self(std::env::temp_dir().join(name));
        fs::create_dir(&disk.0).unwrap();
        let image = File::create(disk.path()).unwrap();
        image.set_len(mib << 20).unwrap();
        disk
    }

    /// Makes the volume. Its UUID and hash seed are fixed, so that a run can be repeated.
    pub fn mkfs(&self, options: &str) {
        const ID: &str = "6b696e66-7300-4000-8000-000000000001";
        // mke2fs heeds only the last -E.
        let (mut plain, mut extended) = (String::new(), format!("hash_seed={ID}"));
        let mut words = options.split_whitespace();
        while let Some(word) = words.next() {
            match word {
                "-E" => extended += &format!(",{}", words.next().unwrap()),
                _ => plain += &format!(" {word}"),
            }
        }
        let size = if plain.contains("-b") { "" } else { "-b 4096" };
        let args = format!(
            "-qF -t ext4 -O orphan_file,metadata_csum_seed -I 256 -U {ID} {size} {plain} \
             -E lazy_journal_init=1,{extended} image"
        );
        let (status, text) = self.run("mke2fs", &args);
        assert_eq!(status, 0, "mke2fs {args}:\n{text}");
    }

    /// A second volume with what this one's file holds now.
    pub fn copy(&self) -> Self {
        let copy = Self::blank(0);
        let args = format!("--sparse=always image {}", copy.path().display());
        assert_eq!(self.run("cp", &args).0, 0);
        copy
    }

    /// Makes `count` empty files named `f0`, `f1`… in the root, and returns their inodes.
    pub fn add_files(&self, count: usize) -> Vec<Ino> {
        let lines = (0..count).map(|n| format!("write /dev/null f{n}\n"));
        let report = self.debugfs(&lines.collect::<Vec<_>>().concat());
        let numbers = report
            .lines()
            .filter_map(|line| line.strip_prefix("Allocated inode: "));
        let files: Vec<_> = numbers.map(|number| Ino(number.parse().unwrap())).collect();
        assert_eq!(files.len(), count, "{report}");
        files
    }

    /// The folder that tools run in. The volume is the file `image` in it.
    pub fn folder(&self) -> &Path {
        &self.0
    }

    /// The volume's file.
    pub fn path(&self) -> PathBuf {
        self.0.join("image")
    }

    /// Opens the volume for writing. Dropping it is a crash.
    pub fn open(&self) -> OpenVolume<Image> {
        open_volume(self.path(), true).unwrap()
    }

    /// Opens the volume for reading.
    pub fn open_read_only(&self) -> OpenVolume<Image> {
        open_volume(self.path(), false).unwrap()
    }

    /// Commits, brings the superblock up to date, and fails on damage or if e2fsck objects.
    pub fn check(&self, volume: &OpenVolume<Image>) {
        assert_eq!(volume.store().take_damage(), []);
        volume.store().commit_all().unwrap();
        volume.write_superblock(|_| {}).unwrap();
        self.fsck();
    }

    /// Like [`Disk::check`], but e2fsck may advise a smaller extent tree.
    pub fn check_loosely(&self, volume: &OpenVolume<Image>) {
        assert_eq!(volume.store().take_damage(), []);
        volume.store().commit_all().unwrap();
        volume.write_superblock(|_| {}).unwrap();
        let (status, text) = self.run("e2fsck", "-fn -E no_optimize_extents image");
        assert!(status == 0 && !text.contains('?'), "e2fsck:\n{text}");
    }

    /// [`Disk::check`], and the end of the volume.
    pub fn close(&self, volume: OpenVolume<Image>) {
        self.check(&volume);
    }

    /// Fails if `e2fsck -fn` prints anything beyond its passes and its summary.
    pub fn fsck(&self) {
        let (status, text) = self.run("e2fsck", "-fn image");
        let routine = |line: &str| {
            line.is_empty()
                || ["e2fsck ", "Pass ", "image: "]
                    .iter()
                    .any(|start| line.starts_with(start))
        };
        assert!(status == 0 && text.lines().all(routine), "e2fsck:\n{text}");
    }

    /// Runs debugfs commands, one a line, with leave to write.
    pub fn debugfs(&self, script: &str) -> String {
        fs::write(self.0.join("script"), script).unwrap();
        let (status, text) = self.run("debugfs", "-w -f script image");
        assert_eq!(status, 0, "debugfs:\n{text}");
        text
    }

    /// Runs a tool in the folder, and returns its status and all that it printed.
    pub fn run(&self, tool: &str, args: &str) -> (i32, String) {
        let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap());
        let output = Command::new(tool)
            .args(args.split_whitespace())
            .env("PATH", path)
            .env("LC_ALL", "C")
            .current_dir(&self.0)
            .output()
            .unwrap_or_else(|error| panic!("cannot run {tool}: {error}"));
        let text = [output.stdout, output.stderr].concat();
        let status = output.status.code().unwrap_or(-1);
        (status, String::from_utf8_lossy(&text).into_owned())
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}

/// Reserves every block that `volume` has available, and returns the reservation's owner.
pub fn hog(volume: &OpenVolume<Image>) -> Inode {
    let mut owner = Inode::default();
    let _ = volume.reserve(&mut owner, u32::MAX, Claim::Essential);
    owner
}
