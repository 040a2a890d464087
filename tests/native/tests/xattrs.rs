// SPDX-License-Identifier: GPL-2.0

//! Extended attributes against a model, e2fsck and debugfs.

use std::collections::BTreeMap;
use std::fs;

use kinfs_core::engine::inode::STORE_CREDITS;
use kinfs_core::engine::store::Buffer;
use kinfs_core::engine::xattr::namespace::{ACL_ACCESS, SECURITY, TRUSTED, USER};
use kinfs_core::engine::xattr::{self, acl, Expect};
use kinfs_core::engine::{Error, Inode, OpenVolume, Store};
use kinfs_core::image::Image;
use kinfs_core::ondisk::features::Feature;
use kinfs_core::ondisk::xattr::XattrBlock;
use kinfs_core::ondisk::{Flaw, Ino};
use kinfs_tests::{Disk, Rng};

type Key = (u8, Vec<u8>);
type Model = BTreeMap<Key, Vec<u8>>;

const PREFIXES: [(u8, &str); 3] = [
    (USER, "user."),
    (TRUSTED, "trusted."),
    (SECURITY, "security."),
];

fn set(
    volume: &OpenVolume<Image>,
    inode: &mut Inode,
    (namespace, name): (u8, &[u8]),
    value: Option<&[u8]>,
    expect: Expect,
) -> Result<(), Error> {
    volume.transact_with_retry(xattr::SET_CREDITS, |tx| {
        let outcome = xattr::set(tx, inode, namespace, name, value, expect);
        tx.store_inode(inode).and(outcome)
    })
}

fn get(volume: &OpenVolume<Image>, inode: &Inode, key: &Key) -> Result<Vec<u8>, Error> {
    let mut value = vec![0; xattr::get(volume, inode, key.0, &key.1, &mut [])?];
    xattr::get(volume, inode, key.0, &key.1, &mut value).map(|_| value)
}

fn read_all(volume: &OpenVolume<Image>, inode: &Inode) -> Model {
    let mut keys = Vec::new();
    xattr::list(volume, inode, |namespace, name| {
        keys.push((namespace, name.to_vec()))
    })
    .unwrap();
    let pair = |key: &Key| (key.clone(), get(volume, inode, key).unwrap());
    let all: Model = keys.iter().map(pair).collect();
    assert_eq!(all.len(), keys.len(), "a name is listed twice");
    assert!(all.is_empty() || inode.may_have_xattrs());
    all
}

fn full_name((namespace, name): &Key) -> String {
    let prefix = PREFIXES.iter().find(|row| row.0 == *namespace).unwrap().1;
    format!("{prefix}{}", String::from_utf8_lossy(name))
}

fn assert_debugfs_sees(disk: &Disk, file: &str, model: &Model) {
    let fetch = |(n, key)| format!("ea_get -f value{n} {file} {}\n", full_name(key));
    let script: String = model.keys().enumerate().map(fetch).collect();
    let report = disk.debugfs(&format!("{script}ea_list {file}\n"));
    let listed = report.lines().filter(|line| line.starts_with("  "));
    assert_eq!(listed.count(), model.len(), "{report}");
    for (n, value) in model.values().enumerate() {
        assert_eq!(
            &fs::read(disk.folder().join(format!("value{n}"))).unwrap(),
            value
        );
    }
}

/// The room that `model` would take in a block of its own.
fn block_space(model: &Model) -> usize {
    let size = |(key, value): (&Key, &Vec<u8>)| {
        16 + key.1.len().next_multiple_of(4) + value.len().next_multiple_of(4)
    };
    36 + model.iter().map(size).sum::<usize>()
}

#[test]
fn random_changes_match_a_model() {
    let variants = [
        "",
        "-b 1024",
        "-b 1024 -I 128",
        "-I 1024 -O ^metadata_csum,^metadata_csum_seed",
    ];
    for (seed, options) in (0..).zip(variants) {
        let (mut rng, disk) = (Rng(seed), Disk::new(options, 16));
        let ino = disk.add_files(1)[0];
        disk.debugfs("ea_set f0 user.é theirs\n");
        let volume = disk.open();
        let (empty, block_size) = (volume.usage(), volume.geometry().block_size());
        let mut inode = volume.load_inode(ino).unwrap();
        let had_block = u64::from(inode.record.xattr_block.is_some());
        let mut model = Model::from([((USER, "é".into()), b"theirs".to_vec())]);
        let mut refusals = 0;
        for round in 1..=1500 {
            let name = ["é", "a", "bb", "ab", "ccccc", &"n".repeat(200)][rng.below(6)].to_owned();
            let key = (PREFIXES[rng.below(3)].0, name.into_bytes());
            let most = [1, 30, 100, block_size / 2, block_size + 9][rng.below(5)];
            let len = rng.below(most);
            let value = (!rng.one_in(3)).then(|| rng.bytes(len));
            let expect = [Expect::Any, Expect::Absent, Expect::Present][rng.below(3)];
            let mut wanted = model.clone();
            let existed = match &value {
                Some(value) => wanted.insert(key.clone(), value.clone()),
                None => wanted.remove(&key),
            };
            let outcome = set(
                &volume,
                &mut inode,
                (key.0, &key.1),
                value.as_deref(),
                expect,
            );
            match (expect, existed) {
                (Expect::Absent, Some(_)) => assert_eq!(outcome, Err(Error::Exists)),
                (Expect::Present, None) => assert_eq!(outcome, Err(Error::NotFound)),
                _ if outcome == Err(Error::NoSpace) => {
                    assert!(value.is_some() && block_space(&wanted) > block_size);
                    refusals += 1;
                }
                _ => model = outcome.map(|()| wanted).unwrap(),
            }
            assert_eq!(read_all(&volume, &inode), model, "seed {seed}");
            if let Some(block) = inode.record.xattr_block {
                let bytes = volume.store().read(block).unwrap().bytes().to_vec();
                let block = XattrBlock::new(bytes);
                let entries: Vec<_> = block.table().entries().collect();
                assert!(entries.is_sorted_by_key(|e| (e.namespace, e.name.len(), e.name)));
            }
            if round % 300 == 0 {
                disk.check(&volume);
                assert_debugfs_sees(&disk.copy(), "f0", &model);
            }
        }
        assert!(refusals > 0);
        for key in model.keys() {
            set(&volume, &mut inode, (key.0, &key.1), None, Expect::Present).unwrap();
        }
        assert_eq!(volume.usage().free_blocks, empty.free_blocks + had_block);
        disk.close(volume);
    }
}

#[test]
fn a_small_value_stays_in_the_inode_and_turns_the_feature_on() {
    let disk = Disk::new("-O ^ext_attr", 16);
    let volume = disk.open();
    let mut root = volume.load_inode(Ino::ROOT).unwrap();
    // 256 bytes less the fields, two marks, an entry and a name.
    for (len, in_block) in [(68, false), (69, true), (68, false)] {
        set(
            &volume,
            &mut root,
            (USER, b"name"),
            Some(&vec![7; len]),
            Expect::Any,
        )
        .unwrap();
        assert_eq!(root.record.xattr_block.is_some(), in_block);
        disk.check(&volume);
    }
    assert!(disk.open().geometry().has(Feature::EXT_ATTR));
    for key in [(0, &b""[..]), (USER, b"a\0b"), (USER, &[b'n'; 256])] {
        assert_eq!(
            set(&volume, &mut root, key, Some(b"v"), Expect::Any),
            Err(Error::Invalid)
        );
    }
}

/// Files that share one block, as ext4 leaves those with equal attributes.
fn sharers(count: usize) -> (Disk, Vec<Ino>) {
    let disk = Disk::new("", 16);
    let files = disk.add_files(count);
    disk.debugfs(&format!("ea_set f0 user.shared {}\n", "s".repeat(300)));
    let first = disk.open().load_inode(files[0]).unwrap();
    let block = first.record.xattr_block.unwrap();
    let share = |n| format!("sif f{n} file_acl {block}\nsif f{n} blocks 8\n");
    disk.debugfs(&(1..count).map(share).collect::<String>());
    let (_, report) = disk.run("e2fsck", "-fy image");
    assert!(report.contains(&format!("should be {count}")), "{report}");
    (disk, files)
}

#[test]
fn sharers_leave_a_block_at_once_without_harm_to_each_other() {
    let (original, files) = sharers(8);
    for round in 0..8 {
        let disk = original.copy();
        let volume = &disk.open();
        let before = volume.usage().free_blocks;
        let start = &std::sync::Barrier::new(files.len());
        std::thread::scope(|scope| {
            for (n, &ino) in files.iter().enumerate() {
                scope.spawn(move || {
                    let mut inode = volume.load_inode(ino).unwrap();
                    let mut model = read_all(volume, &inode);
                    start.wait();
                    if (n + round) % 2 == 0 {
                        let value = vec![n as u8; 200];
                        set(
                            volume,
                            &mut inode,
                            (USER, b"own"),
                            Some(&value),
                            Expect::Any,
                        )
                        .unwrap();
                        model.insert((USER, b"own".into()), value);
                    } else {
                        let released =
                            volume.transact(xattr::RELEASE_CREDITS + STORE_CREDITS, |tx| {
                                xattr::release(tx, &mut inode)?;
                                tx.store_inode(&mut inode)
                            });
                        released.unwrap();
                        model.clear();
                    }
                    assert_eq!(read_all(volume, &inode), model);
                });
            }
        });
        assert_eq!(volume.usage().free_blocks, before + 1 - 4);
        disk.check(volume);
    }
}

#[test]
fn a_full_volume_refuses_a_copy_and_changes_nothing() {
    let (disk, files) = sharers(2);
    let volume = disk.open();
    let mut inode = volume.load_inode(files[0]).unwrap();
    let before = read_all(&volume, &inode);
    kinfs_tests::hog(&volume);
    let grown = set(
        &volume,
        &mut inode,
        (USER, b"more"),
        Some(&[1; 200]),
        Expect::Any,
    );
    assert_eq!(grown, Err(Error::NoSpace));
    assert_eq!(read_all(&volume, &inode), before);
    set(
        &volume,
        &mut inode,
        (USER, b"shared"),
        None,
        Expect::Present,
    )
    .unwrap();
    assert_eq!(
        read_all(&volume, &volume.load_inode(files[1]).unwrap()),
        before
    );
    disk.close(volume);
}

#[test]
fn a_damaged_block_is_reported() {
    let (disk, files) = sharers(2);
    let key = (USER, b"shared".to_vec());
    let block = disk.open().load_inode(files[0]).unwrap().record.xattr_block;
    disk.debugfs(&format!(
        "zap_block -o 99 -l 1 -p 1 {}\nsif f1 file_acl 1\n",
        block.unwrap()
    ));
    let volume = disk.open();
    for (&ino, flaw) in files.iter().zip([Flaw::Checksum, Flaw::OverMetadata]) {
        let outcome = get(&volume, &volume.load_inode(ino).unwrap(), &key);
        assert!(matches!(outcome, Err(Error::Damaged(damage)) if damage.flaw == flaw));
    }
}

#[test]
fn a_value_in_an_inode_of_its_own_is_read_and_checked() {
    let disk = Disk::new("-b 1024 -O ea_inode", 16);
    let (ino, value) = (disk.add_files(1)[0], Rng(1).bytes(1020));
    fs::write(disk.folder().join("value"), &value).unwrap();
    disk.debugfs("ea_set -f value f0 user.large\n");
    let read = || {
        let volume = disk.open_read_only();
        get(
            &volume,
            &volume.load_inode(ino).unwrap(),
            &(USER, b"large".into()),
        )
    };
    assert_eq!(read(), Ok(value));
    disk.debugfs(&format!(
        "zap_block -f <{}> -o 5 -l 9 -p 1 0\n",
        ino.plus(1)
    ));
    assert!(matches!(read(), Err(Error::Damaged(damage)) if damage.flaw == Flaw::Checksum));
}

#[test]
fn acls_have_the_form_that_debugfs_gives_them() {
    use acl::{tag, NO_ID};
    let entries = [
        (tag::USER_OBJ, 7, NO_ID),
        (tag::USER, 6, 70_000),
        (tag::GROUP_OBJ, 5, NO_ID),
        (tag::GROUP, 4, 0),
        (tag::MASK, 7, NO_ID),
        (tag::OTHER, 0, NO_ID),
    ]
    .map(|(tag, perm, id)| acl::Entry { tag, perm, id });
    let mut as_user_sees_it = 2u32.to_le_bytes().to_vec();
    for entry in entries {
        as_user_sees_it.extend([entry.tag, entry.perm].map(u16::to_le_bytes).concat());
        as_user_sees_it.extend(entry.id.to_le_bytes());
    }
    let disk = Disk::new("", 16);
    fs::write(disk.folder().join("acl"), as_user_sees_it).unwrap();
    disk.debugfs("ea_set -f acl / system.posix_acl_access\n");
    let volume = disk.open();
    let root = volume.load_inode(Ino::ROOT).unwrap();
    let stored = get(&volume, &root, &(ACL_ACCESS, Vec::new())).unwrap();

    assert_eq!(acl::encode(entries.into_iter()).unwrap()[..], stored);
    assert!(acl::decode(&stored).unwrap().eq(entries));
    let unknown_tag = [&stored[..], &[3, 0, 0, 0]].concat();
    for malformed in [&stored[..3], &stored[..14], &stored[8..], &unknown_tag] {
        assert_eq!(acl::decode(malformed).err(), Some(Error::Invalid));
    }
}
