// SPDX-License-Identifier: GPL-2.0

//! Each kind of volume is read, resealed and rebuilt.

use crate::image::{Image, Piece, Survey};
use crate::support::{superblock_of, Scratch};
use kinfs_core::ondisk::dirent::Leaf;
use kinfs_core::ondisk::features::{Feature, Obstacle, Verdict};
use kinfs_core::ondisk::group::GroupDesc;
use kinfs_core::ondisk::inode::Inode;
use kinfs_core::ondisk::xattr::{namespace, Table, Value, XattrBlock};
use kinfs_core::ondisk::{bitmap, extent, htree, Block, BlockRange, Flaw, Geometry};

macro_rules! variants {
    ($($name:ident: $options:literal $(, $tuning:literal)?;)*) => {$(
        #[test]
        fn $name() {
            check($options, concat!($($tuning)?));
        }
    )*};
}

variants! {
    blocks_1k: "-b 1024 -O orphan_file,metadata_csum_seed";
    blocks_2k: "-b 2048";
    blocks_4k: "-b 4096 -O orphan_file";
    blocks_64k: "-b 65536 -O ^has_journal";
    blocks_64k_without_checksums: "-b 65536 -O ^has_journal,^metadata_csum";
    inodes_128: "-b 1024 -I 128";
    inodes_1024: "-b 1024 -I 1024";
    descriptors_32: "-b 1024 -O ^64bit";
    descriptors_128: "-b 1024 -E desc_size=128";
    crc16: "-b 1024 -O ^metadata_csum,uninit_bg";
    crc16_descriptors_32: "-b 1024 -O ^metadata_csum,uninit_bg,^64bit";
    no_checksums: "-b 1024 -O ^metadata_csum,^uninit_bg,orphan_file";
    seed_after_uuid_change: "-b 1024 -O metadata_csum_seed", "ssv uuid random";
    no_flex_bg_odd_groups: "-b 1024 -g 3000 -O ^flex_bg";
    meta_bg: "-b 1024 -g 512 -O meta_bg,^resize_inode";
    meta_bg_all_backups: "-b 1024 -g 512 -O meta_bg,^resize_inode,^sparse_super";
    sparse_super2: "-b 1024 -g 2048 -O sparse_super2";
    large_dir: "-b 1024 -O large_dir";
    bigalloc: "-b 1024 -C 4096 -O bigalloc";
    bigalloc_meta_bg: "-b 1024 -C 2048 -g 256 -O bigalloc,meta_bg,^resize_inode";
    block_maps: "-b 1024 -O ^extent,^64bit,^metadata_csum,^huge_file,^flex_bg";
    no_file_types_or_index: "-b 1024 -O ^filetype,^dir_index";
    unsigned_tea: "-b 1024", "ssv def_hash_version tea\nssv flags 2";
    signed_legacy: "-b 1024", "ssv def_hash_version legacy\nssv flags 1";
}

fn check(options: &str, tuning: &str) {
    let scratch = Scratch::new();
    let files = scratch.populate(options, tuning);
    let mut image = Image::new(scratch.load());
    let survey = image.survey();
    assert!(survey.files == files, "the files read back differently");
    let indexed = survey
        .pieces
        .iter()
        .any(|(piece, _)| matches!(piece, Piece::Index(..)));
    assert_eq!(indexed, image.geometry.has(Feature::DIR_INDEX));
    check_xattrs(&image, &survey);
    check_groups(&image, &scratch);

    for (piece, place) in &survey.pieces {
        let old = image.bytes[place.clone()].to_vec();
        let new = &mut image.bytes[place.clone()];
        piece.set_checksum(&image.geometry, new).unwrap();
        assert!(*new == *old, "sealing changed {piece:?}");
        rebuild(&image.geometry, *piece, &old, new).unwrap();
    }
    scratch.store(&image.bytes);
    scratch.fsck();
    assert!(
        image.survey().files == files,
        "rebuilding changed the files"
    );
}

fn check_xattrs(image: &Image, survey: &Survey) {
    let ino = survey.inos[&b"/sparse"[..]];
    let in_inode = Table::in_inode(&image.geometry, &image.bytes[image.slot(ino)]);
    let block = XattrBlock::new(image.block(image.inode(ino).xattr_block.unwrap()));
    let tables = || in_inode.into_iter().chain([block.table()]);
    let find = |namespace, name: &[u8]| tables().find_map(|table| table.find(namespace, name));
    assert_eq!(
        tables().try_for_each(|table| table.verify(&image.geometry)),
        Ok(())
    );
    assert_eq!(in_inode.is_some(), image.geometry.inode_size() > 128);
    assert_eq!(block.refcount(), 1);
    assert_eq!(
        find(namespace::USER, b"short"),
        Some(Value::Inline(b"value"))
    );
    assert_eq!(
        find(namespace::TRUSTED, b"long"),
        Some(Value::Inline(&[b'v'; 900]))
    );
    assert_eq!(find(namespace::USER, b"long"), None);
}

fn check_groups(image: &Image, scratch: &Scratch) {
    let geometry = &image.geometry;
    let layout = scratch.layout();
    assert_eq!(layout.len(), geometry.group_count() as usize);
    for (group, (has_super, last_base_block)) in geometry.groups().zip(layout) {
        let (range, desc) = (geometry.group_range(group), image.desc(group));
        let end = last_base_block.map_or(range.start, |block| Block(block + 1));
        assert_eq!(geometry.has_super(group), has_super, "group {group}");
        assert_eq!(
            geometry.base_metadata(group),
            BlockRange::between(range.start, end),
            "group {group}"
        );
        assert_eq!(
            geometry.block_position(range.start.plus(range.len - 1)),
            (group, range.len as u32 - 1)
        );
        assert_eq!(geometry.ino_position(geometry.ino_at(group, 7)), (group, 7));

        let mut resealed = desc;
        if !desc.block_uninit {
            let bits = image.block(desc.block_bitmap);
            assert_eq!(
                bitmap::count_zeros(bits, 0, geometry.clusters_per_group()),
                desc.free_blocks
            );
            assert_eq!(desc.verify_block_bitmap(geometry, bits), Ok(()));
            resealed.set_block_bitmap_checksum(geometry, bits);
        }
        if !desc.inode_uninit {
            let bits = image.block(desc.inode_bitmap);
            assert_eq!(
                bitmap::count_zeros(bits, 0, geometry.inodes_per_group()),
                desc.free_inodes
            );
            assert_eq!(desc.verify_inode_bitmap(geometry, bits), Ok(()));
            resealed.set_inode_bitmap_checksum(geometry, bits);
        }
        assert_eq!(resealed, desc);
    }
}

/// Writes `new` afresh from the decoded contents of `old`.
fn rebuild(geometry: &Geometry, piece: Piece, old: &[u8], new: &mut [u8]) -> Result<(), Flaw> {
    match piece {
        Piece::Descriptor(group) => {
            new.fill(0);
            GroupDesc::decode(geometry, old, group)?.encode(geometry, new, group)?;
            assert_eq!(new, old);
        }
        Piece::Inode(ino) => {
            let inode = Inode::decode(geometry, old, ino)?;
            inode.encode(geometry, new, ino)?;
            assert_eq!(new, old);
            if Table::in_inode(geometry, old).is_none() {
                new.fill(0xa5);
                inode.encode_new(geometry, new, ino)?;
                assert_eq!(Inode::decode(geometry, new, ino)?, inode);
            }
        }
        Piece::Extents(_, depth) => {
            let (old, mut new) = (extent::Node::new(old), extent::Node::init(&mut *new, depth));
            if old.is_leaf() {
                old.extents()
                    .rev()
                    .try_for_each(|extent| new.insert(0, extent))?;
            } else {
                old.indexes()
                    .rev()
                    .try_for_each(|index| new.insert(0, index))?;
            }
        }
        Piece::Leaf(_) => {
            let mut new = Leaf::init(geometry, &mut *new)?;
            Leaf::new(geometry, old)
                .entries()
                .try_fold(0, |room, entry| {
                    new.insert_at(room, entry.name, entry.ino, entry.file_type)
                })?;
        }
        Piece::Index(_, block) => {
            let node = htree::Node::at(block, old);
            let mut new = if block.0 == 0 {
                let [own, parent] = Leaf::new(geometry, old).dots()?.map(|entry| entry.ino);
                let mut root =
                    htree::Node::init_root(geometry, &mut *new, own, parent, node.algorithm()?)?;
                root.set_indirect_levels(node.indirect_levels())?;
                root
            } else {
                htree::Node::init_interior(geometry, &mut *new)?
            };
            node.entries()
                .try_for_each(|entry| new.insert(new.len(), entry))?;
        }
        Piece::Superblock | Piece::Pointers | Piece::Xattrs(_) | Piece::Orphans(..) => {}
    }
    piece.set_checksum(geometry, new)
}

#[test]
fn verdicts_name_the_feature() {
    use {Obstacle::*, Verdict::*};
    for (options, tuning, verdict) in [
        ("", "", ReadWrite),
        ("-O fast_commit,orphan_file,large_dir", "", ReadWrite),
        ("", "ssv feature_compat 0x4000003c", ReadWrite),
        ("-O ^has_journal", "", ReadWrite),
        ("-O ^extent,^64bit", "", ReadOnly(Absent("extent"))),
        ("-O bigalloc", "", ReadOnly(Present("bigalloc"))),
        ("-O ea_inode", "", ReadOnly(Present("ea_inode"))),
        ("-O quota", "", ReadWrite),
        ("-O project", "", ReadWrite),
        ("", "feature mmp", ReadWrite),
        ("", "feature read-only", ReadOnly(Present("read-only"))),
        (
            "",
            "feature FEATURE_R30",
            ReadOnly(UnknownRoCompat(1 << 30)),
        ),
        ("-O inline_data", "", ReadWrite),
        ("-O verity,encrypt,casefold", "", ReadWrite),
        (
            "-O bigalloc",
            "feature dirdata",
            Refused(Present("dirdata")),
        ),
        ("", "ssv journal_inum 0", Refused(ExternalJournal)),
        ("", "feature FEATURE_I30", Refused(UnknownIncompat(1 << 30))),
    ] {
        let scratch = Scratch::new();
        scratch.mkfs(options);
        scratch.debugfs(tuning);
        assert_eq!(
            superblock_of(&scratch.load()).verdict(),
            verdict,
            "{options} {tuning}"
        );
    }
}
