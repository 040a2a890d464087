// SPDX-License-Identifier: GPL-2.0

//! The image store: what it keeps, what it counts and what it refuses.

use kinfs_core::engine::store::{Buffer, Handle};
use kinfs_core::engine::{Credits, Error, OpenVolume, Store};
use kinfs_core::image::Image;
use kinfs_core::ondisk::{Block, BlockRange, Ino};
use kinfs_tests::Disk;

const FREE: Block = Block(3000);

fn chown_root(volume: &OpenVolume<Image>, uid: u32) -> Result<(), Error> {
    let mut root = volume.load_inode(Ino::ROOT)?;
    root.record.uid = uid;
    volume.transact(Credits::blocks(1), |tx| tx.store_inode(&mut root))
}

#[test]
fn only_commits_reach_the_file() {
    let disk = Disk::new("", 16);
    let volume = disk.open();
    chown_root(&volume, 7).unwrap();
    disk.check(&volume);
    chown_root(&volume, 8).unwrap();
    volume.store().abort(Error::Io);
    assert_eq!(volume.store().commit_all(), Err(Error::ReadOnly));

    let volume = disk.open_read_only();
    assert_eq!(volume.load_inode(Ino::ROOT).unwrap().record.uid, 7);
    assert_eq!(chown_root(&volume, 9), Err(Error::ReadOnly));
    assert_eq!(volume.write_superblock(|_| {}), Err(Error::ReadOnly));
}

#[test]
fn a_prefetch_is_one_request_and_its_failure_is_forgotten() {
    let disk = Disk::new("", 16);
    let (image, range) = (disk.open().into_store(), BlockRange::new(FREE, 8));
    image.fail_reads(BlockRange::new(FREE, 1));
    image.prefetch(range);
    assert_eq!(image.read(FREE).err(), Some(Error::Io));
    image.heal();
    image.take_traffic();
    assert_eq!(image.prefetch(range), Some(8));
    assert!(image.read(FREE.plus(7)).unwrap().claim_prefetched());
    let traffic = image.take_traffic();
    assert_eq!((traffic.reads, traffic.bytes_read), (1, 8 * 4096));
}

#[test]
fn each_broken_rule_panics() {
    type Breach = fn(&Image, &<Image as Store>::Handle<'_>);
    let breaches: [(&str, Breach); 9] = [
        ("block credits", |_, handle| {
            (0..2).for_each(|n| handle.dirty(&handle.get_create_access(FREE.plus(n)).unwrap()));
        }),
        ("revoke credits", |_, handle| {
            (0..3).for_each(|n| handle.revoke(FREE.plus(n)).unwrap());
        }),
        ("revoked twice", |_, handle| {
            (0..2).for_each(|_| handle.revoke(FREE).unwrap());
        }),
        ("without write access", |image, _| {
            image.read(FREE).unwrap().overwrite().fill(1);
        }),
        ("not journaled", |_, handle| {
            drop(handle.get_create_access(FREE))
        }),
        ("is locked while", |image, _| {
            let [one, other] = [FREE, FREE.plus(1)].map(|block| image.read(block).unwrap());
            drop((one.bytes(), other.bytes()));
        }),
        ("store is called", |image, _| {
            let buffer = image.read(FREE).unwrap();
            let _held = buffer.bytes();
            image.is_cached(FREE);
        }),
        ("inside a transaction", |image, _| {
            drop(image.begin(Credits::default()));
        }),
        ("a replay", |image, handle| {
            handle.dirty(&handle.get_create_access(FREE).unwrap());
            image.write_data(FREE, b"data").unwrap();
        }),
    ];
    let disk = Disk::new("", 16);
    for (words, breach) in breaches {
        let image = disk.open().into_store();
        let credits = Credits::blocks(1) + Credits::revokes(2);
        let thread = std::thread::spawn(move || breach(&image, &image.begin(credits).unwrap()));
        let message = thread.join().unwrap_err().downcast::<String>();
        let message = message.map_or_else(|any| (*any.downcast::<&str>().unwrap()).into(), |s| *s);
        assert!(message.contains(words), "{message}");
    }
}
