// SPDX-License-Identifier: GPL-2.0

//! Damaged metadata is named for what it is, and never causes a panic.

use crate::image::{Image, Piece};
use crate::support::{Rng, Scratch};
use kinfs_core::engine::buffer::Verifier;
use kinfs_core::ondisk::blockmap::{Path, Pointers};
use kinfs_core::ondisk::dirent::Leaf;
use kinfs_core::ondisk::group::GroupDesc;
use kinfs_core::ondisk::inode::Inode;
use kinfs_core::ondisk::orphan::OrphanBlock;
use kinfs_core::ondisk::superblock::Superblock;
use kinfs_core::ondisk::xattr::{Table, XattrBlock};
use kinfs_core::ondisk::{extent, htree, FileBlock, Flaw, Geometry, Group, Ino, Structure};
use std::collections::BTreeMap;
use std::hint::black_box;

/// A volume's geometry, and the first piece of each kind on it, by name.
fn samples(options: &str) -> (Geometry, BTreeMap<&'static str, (Piece, Vec<u8>)>) {
    let scratch = Scratch::new();
    scratch.populate(&format!("-b 1024 {options}"), "");
    let (image, mut samples) = (Image::new(scratch.load()), BTreeMap::new());
    for (piece, place) in image.survey().pieces {
        let name = match piece {
            Piece::Superblock => "superblock",
            Piece::Descriptor(_) => "descriptor",
            Piece::Inode(ino) if image.inode(ino).xattr_block.is_some() => "inode",
            Piece::Inode(_) => continue,
            Piece::Extents(_, 0) => "extents",
            Piece::Extents(..) => "extent index",
            Piece::Pointers => "pointers",
            Piece::Leaf(_) => "leaf",
            Piece::Index(_, FileBlock(0)) => "root",
            Piece::Index(..) => "interior",
            Piece::Xattrs(_) => "xattrs",
            Piece::Orphans(..) => "orphans",
        };
        samples
            .entry(name)
            .or_insert((piece, image.bytes[place].to_vec()));
    }
    (image.geometry, samples)
}

#[test]
fn checksums_notice_a_flipped_bit() {
    let (geometry, samples) = samples("-O orphan_file");
    assert_eq!(samples.len(), 10);
    for (name, (piece, mut bytes)) in samples {
        bytes[16] ^= 1;
        assert_eq!(
            piece.verify(&geometry, &bytes),
            Err(Flaw::Checksum),
            "{name}"
        );
        piece.set_checksum(&geometry, &mut bytes).unwrap();
        assert_ne!(
            piece.verify(&geometry, &bytes),
            Err(Flaw::Checksum),
            "{name}"
        );
    }
}

#[test]
fn each_flaw_is_named() {
    let (geometry, samples) = samples("-O orphan_file");
    let cases: &[(&str, usize, &[u8], Flaw)] = &[
        ("superblock", 0x00, &[1], Flaw::InodeCount),
        ("superblock", 0x04, &[0; 4], Flaw::BlockCount),
        ("superblock", 0x14, &[0], Flaw::FirstBlock),
        ("superblock", 0x18, &[7], Flaw::BlockSize),
        ("superblock", 0x20, &[0; 4], Flaw::GroupSize),
        ("superblock", 0x28, &[0; 4], Flaw::GroupSize),
        ("superblock", 0x38, &[0], Flaw::Magic),
        ("superblock", 0x4c, &[2], Flaw::Revision),
        ("superblock", 0x58, &[1], Flaw::InodeSize),
        ("superblock", 0xce, &[0xff; 2], Flaw::DescriptorTable),
        ("superblock", 0xfe, &[48], Flaw::DescriptorSize),
        ("superblock", 0x175, &[2], Flaw::ChecksumType),
        ("descriptor", 0x00, &[2, 0], Flaw::GroupLayout),
        ("descriptor", 0x28, &[1], Flaw::OutsideVolume),
        ("descriptor", 0x0e, &[0xff; 2], Flaw::FreeCount),
        ("inode", 0x01, &[0xf0], Flaw::FileType),
        ("inode", 0x23, &[0x10], Flaw::InodeFlags),
        ("inode", 0x6b, &[1], Flaw::OutsideVolume),
        ("inode", 0x6f, &[0x80], Flaw::FileSize),
        ("inode", 0x80, &[132], Flaw::ExtraSize),
        ("extents", 0, &[0], Flaw::Magic),
        ("extents", 2, &[85], Flaw::EntryCount),
        ("extents", 4, &[85], Flaw::EntryLimit),
        ("extents", 6, &[1], Flaw::Depth),
        ("extents", 12, &[0xff; 4], Flaw::ExtentLength),
        ("extents", 16, &[0, 0], Flaw::ExtentLength),
        ("extents", 18, &[1], Flaw::OutsideVolume),
        ("extents", 24, &[0; 4], Flaw::EntryOrder),
        ("extent index", 2, &[0], Flaw::EntryCount),
        ("extent index", 16, &[1, 0, 0, 0], Flaw::OutsideVolume),
        ("leaf", 3, &[1], Flaw::InodeNumber),
        ("leaf", 4, &[0], Flaw::RecordLength),
        ("leaf", 4, &[13], Flaw::RecordLength),
        ("leaf", 4, &[0, 4], Flaw::RecordLength),
        ("leaf", 6, &[5], Flaw::NameLength),
        ("leaf", 8, b"/", Flaw::Name),
        ("leaf", 1019, &[0], Flaw::MissingTail),
        ("root", 8, b"x", Flaw::DotEntries),
        ("root", 28, &[9], Flaw::HashVersion),
        ("root", 29, &[12], Flaw::IndexHeader),
        ("root", 30, &[2], Flaw::Depth),
        ("root", 32, &[124], Flaw::EntryLimit),
        ("root", 34, &[0], Flaw::EntryCount),
        ("root", 36, &[0; 4], Flaw::IndexChild),
        ("interior", 0, &[1], Flaw::IndexHeader),
        ("interior", 24, &[0; 4], Flaw::EntryOrder),
        ("xattrs", 4, &[0], Flaw::XattrHeader),
        ("xattrs", 32, &[0, 0], Flaw::NameLength),
        ("xattrs", 34, &[40, 0], Flaw::XattrValue),
        ("xattrs", 36, &[12], Flaw::XattrValue),
        ("xattrs", 40, &[0xff; 4], Flaw::XattrValue),
        ("orphans", 1016, &[0], Flaw::Magic),
    ];
    for &(name, offset, patch, flaw) in cases {
        let (piece, mut bytes) = samples[name].clone();
        bytes[offset..][..patch.len()].copy_from_slice(patch);
        // Some damage leaves no place for a checksum; the verifier has to say so first.
        let _ = piece.set_checksum(&geometry, &mut bytes);
        assert_eq!(
            piece.verify(&geometry, &bytes),
            Err(flaw),
            "{name} at {offset}"
        );
    }
}

#[test]
fn garbage_never_panics() {
    let mut rng = Rng(7);
    for options in [
        "-O orphan_file",
        "-O ^metadata_csum,uninit_bg,^extent,^64bit,meta_bg,^resize_inode",
    ] {
        let (geometry, samples) = samples(options);
        for (name, (piece, original)) in samples {
            let (mut accepted, mut refused) = (0, 0);
            for round in 0..5000 {
                let mut bytes = if round % 50 == 0 {
                    rng.bytes(original.len())
                } else {
                    original.clone()
                };
                for _ in 0..=rng.below(4) {
                    // Most of what steers a parser is near the start.
                    let reach = [48, 384, usize::MAX][rng.below(3)].min(bytes.len());
                    bytes[rng.below(reach)] = [0, 0xff, 4, rng.below(256) as u8][rng.below(4)];
                }
                if round % 70 == 0 {
                    bytes.truncate(rng.below(original.len()));
                }
                let _ = piece.set_checksum(&geometry, &mut bytes);
                match piece.verify(&geometry, &bytes) {
                    Ok(()) => accepted += 1,
                    Err(_) => refused += 1,
                }
                // Even a refused block must be safe to handle.
                let _ = exercise(&geometry, piece, &mut bytes, rng.below(5));
            }
            assert!(
                accepted > 0 && refused > 0,
                "{name}: {accepted} accepted, {refused} refused"
            );
        }
    }
}

fn exercise(
    geometry: &Geometry,
    piece: Piece,
    bytes: &mut [u8],
    position: usize,
) -> Result<(), Flaw> {
    match piece {
        Piece::Superblock => {
            exercise_geometry(&Geometry::try_from(Superblock::from_bytes(bytes)?)?)
        }
        Piece::Descriptor(group) => {
            GroupDesc::decode(geometry, bytes, group)?.encode(geometry, bytes, group)?;
        }
        Piece::Inode(ino) => {
            black_box(
                Table::in_inode(geometry, bytes)
                    .map(|table| (table.verify(geometry), table.entries().count())),
            );
            let inode = Inode::decode(geometry, bytes, ino)?;
            let _ = black_box((
                inode.device(),
                extent::Node::new(&inode.i_block).verify_root(geometry),
            ));
            inode.encode(geometry, bytes, ino)?;
            assert_eq!(
                Inode::decode(geometry, bytes, ino).map(|again| again.size),
                Ok(inode.size)
            );
        }
        Piece::Extents(..) => {
            let mut node = extent::Node::new(bytes);
            black_box((
                node.search(FileBlock(99)),
                node.extents().map(|extent| extent.end()).max(),
            ));
            let _ = node.index(0).map(|index| node.insert(position, index));
            let _ = node.remove(position);
            node.move_tail(position, &mut extent::Node::new(extent::empty_root()))?;
        }
        Piece::Pointers => drop(black_box(Pointers::new(bytes).run(position))),
        Piece::Leaf(_) => {
            let mut leaf = Leaf::new(geometry, bytes);
            let _ = black_box((leaf.probe(b"name"), leaf.used(), leaf.dots()));
            let _ = leaf.insert(b"name", Ino(12), None);
            let _ = leaf.remove(position * 12);
            leaf.retain(|entry| entry.name.len() != position)?;
        }
        Piece::Index(_, block) => {
            let mut node = htree::Node::at(block, bytes);
            let _ = node
                .get(node.search(1 << 31))
                .map(|entry| node.insert(position, entry));
            let _ = node.remove(position);
            node.move_tail(
                position,
                &mut htree::Node::init_interior(geometry, [0; 1024])?,
            )?;
        }
        Piece::Xattrs(_) => drop(black_box(XattrBlock::new(bytes).table().entries().count())),
        Piece::Orphans(..) => OrphanBlock::new(bytes).set(position, None, None)?,
    }
    Ok(())
}

fn exercise_geometry(geometry: &Geometry) {
    let last = Group(geometry.group_count() - 1);
    assert_eq!(geometry.group_range(last).end().0, geometry.block_count());
    assert_eq!(geometry.group_of_ino(Ino(geometry.inode_count())), last);
    for group in [Group(0), last, Group(u32::MAX)] {
        black_box((
            geometry.desc_location(group),
            geometry.base_metadata(group),
            geometry.ino_at(group, 9),
        ));
    }
    black_box((
        geometry.inode_location(Ino(0)),
        geometry.max_file_size(),
        geometry.groups_per_flex(),
    ));
    black_box(Path::to(geometry, FileBlock::END).map(|path| path.steps().last()));
}

#[test]
fn no_identity_gives_one_structure_the_stamp_of_another() {
    #[derive(Clone, Copy)]
    struct Expected(Structure, u32);
    impl Verifier for Expected {
        fn structure(&self) -> Structure {
            self.0
        }
        fn identity(&self) -> u32 {
            self.1
        }
        fn verify(&self, _: &Geometry, _: &[u8]) -> Result<(), Flaw> {
            Ok(())
        }
    }
    // A link's block passes whatever it holds, and an inode's generation picks its identity.
    let link = Expected(Structure::SymlinkBlock, 0).verified_tag();
    let node = |identity| Expected(Structure::ExtentNode, identity).verified_tag();
    assert_ne!(node(node(0) ^ link), link);
    let varying = (0..1 << 16).fold(0, |bits, identity| bits | (node(identity) ^ node(0)));
    assert_ne!((node(0) ^ link) & !varying, 0);
}
