// SPDX-License-Identifier: GPL-2.0

use kinfs_core::engine::alloc::rules::{Rule, Writers};
use kinfs_core::engine::resize::{self, Stage, Stop};
use kinfs_core::engine::{Error, Store};
use kinfs_core::ondisk::{Block, BlockRange, Ino};

use crate::host::Killed;
use crate::support::*;

/// Shrinks across descriptor blocks and into a group, grows back, and lets resize2fs do the same.
fn there_and_back(options: &str, mib: u64) {
    let disk = format(options, mib, mib);
    let fs = disk.open();
    let (whole, group) = (
        fs.geometry().block_count(),
        u64::from(fs.geometry().blocks_per_group()),
    );
    populate(&fs, "head");
    beyond(&fs, whole - 6 * group, || populate(&fs, "tail"));
    // The cut goes through this one.
    let size = whole / 3 / group * group + group * 3 / 4;
    beyond(&fs, size - 100, || populate(&fs, "middle"));
    let (before, usage) = (Manifest::of(&fs), fs.usage());

    let plan = resize(&disk, &fs, size);
    assert!(
        plan.size == size && plan.blocks > 500 && plan.inodes > 10,
        "{plan:?}"
    );
    before.expect(&fs);
    check_backup(&disk, &fs);
    let short = cut(&disk, &fs);
    short.fsck();
    before.expect(&short.open_read_only());
    let (status, text) = short.run("resize2fs", &format!("-f image {whole}"));
    assert_eq!(status, 0, "{text}");
    before.expect(&short.open_read_only());

    resize(&disk, &fs, whole);
    check_backup(&disk, &fs);
    assert_eq!(fs.usage().free_inodes, usage.free_inodes);
    before.expect(&fs);
    beyond(&fs, whole - 3 * group, || populate(&fs, "again"));
    let before = Manifest::of(&fs);
    resize(&disk, &fs, whole / 2);
    before.expect(&fs);
}

macro_rules! layouts {
    ($($name:ident: $options:expr,)*) => {$(
        #[test]
        fn $name() {
            there_and_back(&format!("{SMALL} {}", $options), 36);
        }
    )*};
}

layouts! {
    with_the_usual_features: "",
    with_few_reserved_descriptor_blocks: "-E resize=65536",
    with_one_flex_group: "-G 64",
    without_a_resize_inode: "-O ^resize_inode",
    without_sparse_super: "-O ^resize_inode,^sparse_super",
    without_64bit: "-O ^64bit",
    without_filetype: "-O ^filetype",
    with_inline_data: "-O inline_data",
    with_meta_bg: "-O ^resize_inode,meta_bg",
    with_sparse_super2: "-O sparse_super2",
    with_uninit_bg: "-O ^metadata_csum,^metadata_csum_seed,uninit_bg",
    without_checksums: "-O ^metadata_csum,^metadata_csum_seed,^uninit_bg",
}

#[test]
fn without_flex_bg() {
    there_and_back(&SMALL.replace("-G 4", "-O ^flex_bg"), 36);
}

#[test]
fn with_large_blocks() {
    there_and_back(
        "-g 512 -i 65536 -J size=4,location=300 -G 4 -E resize=65536",
        48,
    );
}

#[test]
fn a_stop_at_any_turn_leaves_a_valid_volume_and_the_next_run_finishes() {
    let disk = format(SMALL, 20, 20);
    let fs = disk.open();
    beyond(&fs, 16_000, || populate(&fs, "tail"));
    let (before, mut stops) = (Manifest::of(&fs), 0);
    loop {
        // Each run gets further, since it finds less to do.
        let (host, mut turns) = (bench(&disk, &fs), 0..20 + stops);
        *host.on_turn.borrow_mut() = Box::new(move |_| turns.next().is_some());
        match resize::run(&host, 8193) {
            Ok(_) => break,
            Err(stop) => assert_eq!(stop, Stop::Host(Killed)),
        }
        check(&disk, &fs);
        before.expect(&fs);
        stops += 1;
    }
    assert!(stops > 5, "{stops}");
    assert_eq!(fs.geometry().block_count(), 8193);
    check(&disk, &fs);
    before.expect(&fs);
}

#[test]
fn what_is_made_meanwhile_stays_out_of_the_tail_whatever_rules_are_cleared() {
    let disk = format(SMALL, 20, 20);
    let fs = disk.open();
    beyond(&fs, 16_000, || populate(&fs, "tail"));
    let (host, expected) = (bench(&disk, &fs), Manifest::of(&fs).0.len() + 40);
    let mut count = 0;
    *host.on_turn.borrow_mut() = Box::new(move |fs| {
        if fs.rules().list().unwrap().is_empty() || count == 40 {
            return true;
        }
        fs.rules()
            .clear(BlockRange::new(Block(0), fs.geometry().block_count()))
            .unwrap();
        let ino = make(fs, find(fs, "tail/a/b"), &count.to_string(), FILE, None);
        assert!(ino.0 <= 8 * 32);
        fill(fs, ino, 0..5, false);
        count += 1;
        true
    });
    resize::run(&host, 8193).unwrap();
    assert_eq!(Manifest::of(&fs).0.len(), expected);
    check(&disk, &fs);
}

#[test]
fn only_what_is_in_the_tail_is_copied_and_all_of_it_is_counted() {
    let disk = format(SMALL, 20, 20);
    let fs = disk.open();
    fill(
        &fs,
        make(&fs, Ino::ROOT, "stays", FILE, None),
        0..300,
        false,
    );
    beyond(&fs, 16_000, || {
        let ino = make(&fs, Ino::ROOT, "moves", FILE, None);
        fill(&fs, ino, 0..300, false);
        fill(&fs, ino, 300..400, true);
    });
    let (host, stays) = (bench(&disk, &fs), find(&fs, "stays"));
    resize::run(&host, 8193).unwrap();
    assert_eq!((host.copied.get(), find(&fs, "stays")), (300, stays));
    assert_eq!(
        host.progress.take(),
        [(Stage::Inodes, 1, 1), (Stage::Blocks, 400, 400)]
    );
    check(&disk, &fs);
}

#[test]
fn links_that_do_not_fit_in_memory_take_several_walks() {
    let disk = format(SMALL, 20, 20);
    let fs = disk.open();
    beyond(&fs, 16_000, || {
        let dirs = ["one", "two", "three"].map(|name| make(&fs, Ino::ROOT, name, DIR, None));
        for name in (0..40).map(|number| number.to_string()) {
            let ino = make(&fs, dirs[0], &name, FILE, None);
            dirs[1..].iter().for_each(|&dir| link(&fs, dir, &name, ino));
        }
    });
    let (before, mut host) = (Manifest::of(&fs), bench(&disk, &fs));
    host.names = 16;
    resize::run(&host, 8193).unwrap();
    check(&disk, &fs);
    before.expect(&fs);
}

#[test]
fn a_shared_xattr_block_stays_shared() {
    let disk = format(
        &format!("{SMALL} -O ^metadata_csum,^metadata_csum_seed"),
        20,
        20,
    );
    let fs = disk.open();
    let names = ["a", "b", "c"];
    make(&fs, Ino::ROOT, "a", FILE, None);
    beyond(&fs, 16_000, || {
        make(&fs, Ino::ROOT, "b", FILE, None);
        set_xattr(&fs, make(&fs, Ino::ROOT, "c", FILE, None), "far", &[7; 500]);
    });
    let block_of = |fs: &Fs, name| {
        fs.load_inode(find(fs, name))
            .unwrap()
            .record
            .xattr_block
            .unwrap()
    };
    let old = block_of(&fs, "c");
    disk.close(fs);
    let share = |name| format!("sif {name} file_acl {old}\nsif {name} blocks 2\n");
    disk.debugfs(&format!(
        "{}{}zap_block -o 4 -l 1 -p 3 {old}\n",
        share("a"),
        share("b")
    ));
    disk.fsck();

    let fs = disk.open();
    let before = Manifest::of(&fs);
    resize(&disk, &fs, 8193);
    before.expect(&fs);
    assert_eq!(
        names.map(|name| block_of(&fs, name)),
        [block_of(&fs, "a"); 3]
    );
}

#[test]
fn block_mapped_files_and_directories_move() {
    let disk = format(&format!("{SMALL} -O ^extent,^64bit,^orphan_file"), 20, 20);
    let bytes = |len: u32| (0..len << 8).flat_map(u32::to_le_bytes).collect::<Vec<_>>();
    std::fs::write(disk.folder().join("filler"), bytes(9000)).unwrap();
    std::fs::write(disk.folder().join("large"), bytes(2600)).unwrap();
    let target = "x".repeat(200);
    disk.debugfs(&format!(
        "write filler filler\nwrite large large\nmkdir dir\nsymlink dir/link {target}\n\
         write script dir/small\nrm filler\nfeature extent\n"
    ));
    let fs = disk.open();
    let before = Manifest::of(&fs);
    assert!(resize(&disk, &fs, 9217).blocks > 2600);
    before.expect(&fs);
}

#[test]
fn a_block_that_cannot_be_read_stops_the_shrink_and_not_the_journal() {
    let disk = format(SMALL, 20, 20);
    let fs = disk.open();
    beyond(&fs, 17_500, || {
        fill(&fs, make(&fs, Ino::ROOT, "file", FILE, None), 0..50, false)
    });
    let (before, inode) = (Manifest::of(&fs), fs.load_inode(find(&fs, "file")).unwrap());
    let first = kinfs_core::ondisk::extent::Node::new(&inode.record.i_block)
        .extent(0)
        .unwrap();
    fs.store().fail_reads(first.range());
    assert_eq!(
        resize::run(&bench(&disk, &fs), 8193),
        Err(Stop::Failed(Error::Io))
    );
    assert_eq!(fs.store().commit_all(), Ok(()));
    fs.store().heal();
    check(&disk, &fs);
    resize(&disk, &fs, 8193);
    before.expect(&fs);
}

#[test]
fn rules_end_where_the_volume_does() {
    let disk = format(SMALL, 20, 20);
    let fs = disk.open();
    let rule = |len| Rule {
        range: BlockRange::new(Block(8000), len),
        is_mandatory: true,
        holder: None,
    };
    fs.rules().add(rule(5000), Writers::Drained).unwrap();
    resize::run(&bench(&disk, &fs), 8700).unwrap();
    resize::run(&bench(&disk, &fs), 20_000).unwrap();
    assert_eq!(*fs.rules().list().unwrap(), [rule(700)]);
    fs.rules().clear(rule(700).range).unwrap();
    check(&disk, &fs);
}

/// Fills the volume under an advisory rule, and counts the other free blocks when that is first
/// broken.
fn free_when_advice_is_broken(fs: &Fs) -> u64 {
    use kinfs_core::engine::alloc::block_group::BlockGroup;
    use kinfs_core::engine::alloc::fences::Reach;
    use kinfs_core::engine::alloc::rules::{Rule, Writers};
    use kinfs_core::engine::Store;
    use kinfs_core::ondisk::{Block, BlockRange};

    let file = make(fs, Ino::ROOT, "filler", FILE, None);
    let rule = Rule {
        range: BlockRange::new(Block(0), 4097),
        is_mandatory: false,
        holder: None,
    };
    fs.rules().add(rule, Writers::Drained).unwrap();
    let free_in = |range, reach| -> u64 {
        let groups = fs.geometry().groups();
        let locked = groups.map(|group| BlockGroup::lock(fs, group).unwrap());
        locked
            .map(|it| it.runs(range, reach).map(|run| run.len).sum::<u64>())
            .sum()
    };
    fs.store().commit_all().unwrap();
    let (before, mut at) = (free_in(rule.range, Reach::Everywhere), 0);
    while free_in(rule.range, Reach::Everywhere) == before {
        fill(fs, file, at..at + 16, true);
        fs.store().commit_all().unwrap();
        at += 16;
    }
    let whole = BlockRange::new(Block(0), fs.geometry().block_count());
    free_in(whole, Reach::Open)
}

#[test]
fn the_index_forgets_the_groups_that_are_cut_off() {
    let disk = format(SMALL, 16, 16);
    assert_eq!(free_when_advice_is_broken(&disk.open()), 0);

    let disk = format(SMALL, 64, 64);
    let fs = disk.open();
    let mut next = kinfs_core::ondisk::Group(0);
    while let Some(group) = fs.survey_next(next).unwrap() {
        next = group;
    }
    resize(&disk, &fs, (16 << 10) + 1);
    assert_eq!(free_when_advice_is_broken(&fs), 0);
}
