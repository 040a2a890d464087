// SPDX-License-Identifier: GPL-2.0

//! The shape of the tree: everything hangs from the root, by as many names as it counts.

use std::collections::HashMap;

use kinfs_core::ondisk::features::Feature;
use kinfs_core::ondisk::inode::MAX_LINKS;
use kinfs_core::ondisk::Ino;

use super::findings::Kind;
use super::inodes::Role;
use super::Checker;

impl Checker<'_> {
    pub(super) fn check_links(&mut self) {
        if !self.contents.directories.contains_key(&Ino::ROOT) {
            self.flag(Kind::Connectivity, Ino::ROOT, "the root is not a directory");
        } else if !self.contents.has_lost_and_found {
            self.findings.note("the root has no lost+found".into());
        }
        self.check_parents();
        self.check_cycles();
        self.check_link_counts();
    }

    fn check_parents(&mut self) {
        for (&ino, directory) in &self.contents.directories {
            let parent = directory.parent.or((ino == Ino::ROOT).then_some(ino));
            let message = match (parent, directory.dot_dot) {
                (None, _) => "no directory has an entry for this one".into(),
                (Some(parent), Some(named)) if named != parent => {
                    format!("its .. is inode {named}, but it is in inode {parent}")
                }
                _ => continue,
            };
            self.findings.add(Kind::Connectivity, Some(ino), message);
        }
    }

    /// Climbs from each directory until it meets one that a climb has passed: its own, in a cycle.
    fn check_cycles(&mut self) {
        let directories = &self.contents.directories;
        let mut climbed_from = HashMap::new();
        for &start in directories.keys() {
            let mut next = Some(start);
            while let Some(ino) = next {
                if let Some(&earlier) = climbed_from.get(&ino) {
                    if earlier == start {
                        (self.findings).add(
                            Kind::Connectivity,
                            Some(ino),
                            "it is its own ancestor",
                        );
                    }
                    break;
                }
                climbed_from.insert(ino, start);
                next = directories.get(&ino).and_then(|directory| directory.parent);
            }
        }
    }

    fn check_link_counts(&mut self) {
        for (ino, state) in self.inodes.iter(self.geometry) {
            let (links, names) = (state.links, state.names);
            // A directory that once had too many links to count goes on saying 1.
            let is_uncounted = state.is_dir()
                && links == 1
                && self.geometry.has(Feature::DIR_NLINK)
                && (state.is_indexed || names > MAX_LINKS.into());
            if !matches!(state.role, Role::Named(_)) || is_uncounted || names == links.into() {
                continue;
            }
            if names == 0 {
                let message = "it is in use, but in no directory";
                self.findings.add(Kind::Connectivity, Some(ino), message);
            } else {
                let message = format!("it counts {links} links, but has {names}");
                self.findings.add(Kind::LinkCount, Some(ino), message);
            }
        }
    }
}
