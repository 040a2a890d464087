// SPDX-License-Identifier: GPL-2.0

//! The defragmenter's plans, played out on a model of a volume.

use kinfs_cli::defrag::clearing::{plan, Clearing, Piece};
use kinfs_cli::defrag::space::FreeSpace;
use kinfs_cli::layout::{Extent, Layout, Scatter};
use kinfs_core::ondisk::{Block, BlockRange};
use kinfs_tests::Rng;

fn run(start: u64, len: u64) -> BlockRange {
    BlockRange::new(Block(start), len)
}

#[derive(Clone, Copy)]
enum Part {
    Free(u64),
    File(u64),
    Fixed(u64),
}

#[derive(Default)]
struct Model {
    is_free: Vec<bool>,
    free: FreeSpace,
    pieces: Vec<Piece>,
}

impl Model {
    fn new(parts: impl IntoIterator<Item = Part>) -> Self {
        let mut model = Self::default();
        for (file, part) in parts.into_iter().enumerate() {
            let (Part::Free(len) | Part::File(len) | Part::Fixed(len)) = part;
            let range = run(model.is_free.len() as u64, len);
            model
                .is_free
                .resize(range.end().0 as usize, matches!(part, Part::Free(_)));
            match part {
                Part::Free(_) => model.free.give(range),
                Part::File(_) => model.pieces.push(Piece { range, file }),
                Part::Fixed(_) => {}
            }
        }
        model
    }

    fn flip(&mut self, ranges: &[BlockRange], from: bool) {
        for block in ranges.iter().flat_map(|range| range.blocks()) {
            assert_eq!(self.is_free[block.0 as usize], from, "block {block}");
            self.is_free[block.0 as usize] = !from;
        }
    }

    /// Plans, and proves that each move finds its place free and that the room is free at the end.
    fn clear(mut self, need: u64, most: u64) -> Option<Clearing> {
        let clearing = plan(&self.free, &self.pieces, need, most)?;
        let total = |ranges: &[BlockRange]| ranges.iter().map(|it| it.len).sum::<u64>();
        for step in &clearing.moves {
            assert!(self.pieces.contains(&step.piece));
            let mut at = vec![step.piece.range];
            for next in [step.via.clone(), vec![step.to]]
                .into_iter()
                .filter(|it| !it.is_empty())
            {
                assert_eq!(total(&next), total(&at));
                self.flip(&next, true);
                self.flip(&std::mem::replace(&mut at, next), false);
            }
        }
        self.flip(&clearing.room, true);
        assert!(total(&clearing.room) == need && clearing.room.len() as u64 <= most);
        let is_guarded = |room: &BlockRange| clearing.windows.iter().any(|it| it.covers(*room));
        assert!(clearing.room.iter().all(is_guarded));
        Some(clearing)
    }
}

#[test]
fn pieces_that_fit_the_holes_leave() {
    let model = Model::new([Part::File(32), Part::File(32), Part::Free(32)].repeat(600));
    let clearing = model.clear(6144, 1).unwrap();
    assert_eq!(clearing.moves.len(), 128);
    assert!(clearing
        .moves
        .iter()
        .all(|it| !clearing.windows[0].overlaps(it.to)));
}

#[test]
fn pieces_that_fit_no_hole_slide() {
    let model = Model::new([Part::File(64), Part::Free(32)].repeat(600));
    let clearing = model.clear(6144, 1).unwrap();
    assert_eq!(clearing.moves.len(), 191);
    assert_eq!(
        clearing
            .moves
            .iter()
            .filter(|it| !it.via.is_empty())
            .count(),
        1
    );
}

#[test]
fn the_window_with_the_least_to_move_is_chosen() {
    use Part::{File, Fixed, Free};
    let model = Model::new([
        Free(4),
        File(4),
        Free(4),
        Fixed(1),
        Free(5),
        File(1),
        Free(5),
    ]);
    assert_eq!(model.clear(11, 1).unwrap().room, [run(13, 11)]);
}

#[test]
fn what_cannot_move_divides_the_room() {
    let stretch = [Part::Free(8), Part::File(2), Part::Free(8), Part::Fixed(1)];
    assert_eq!(Model::new(stretch.repeat(4)).clear(30, 1), None);
    assert_eq!(
        Model::new(stretch.repeat(4))
            .clear(30, 9)
            .unwrap()
            .room
            .len(),
        2
    );
    assert_eq!(Model::new(stretch.repeat(4)).clear(65, 9), None);
}

#[test]
fn random_volumes_get_sound_plans() {
    let (mut rng, mut planned) = (Rng(1), 0);
    for _ in 0..500 {
        let part = |_| match (rng.below(40), 1 + rng.below(20) as u64) {
            (0, len) => Part::Fixed(len),
            (1..=14, len) => Part::Free(len),
            (_, len) => Part::File(len * (1 + len % 3)),
        };
        let model = Model::new((0..120).map(part));
        let (need, most) = (1 + rng.below(400) as u64, 1 + rng.below(3) as u64);
        planned += usize::from(model.clear(need, most).is_some());
    }
    assert!(planned > 300, "{planned}");
}

#[test]
fn free_space_joins_splits_and_chooses() {
    let mut free: FreeSpace = [run(0, 4), run(4, 6), run(100, 30), run(200, 8)]
        .into_iter()
        .collect();
    free.take(run(110, 5));
    free.take(run(50, 50));
    let runs = [run(0, 10), run(100, 10), run(115, 15), run(200, 8)];
    assert_eq!(free.runs().collect::<Vec<_>>(), runs);
    assert_eq!(free.tightest(7), Some(run(200, 7)));
    assert_eq!(free.nearest(9, Block(190)), Some(run(115, 9)));
    assert_eq!(
        free.fewest(20, Block(0), 2),
        Some(vec![run(100, 5), run(115, 15)])
    );
    assert_eq!(free.fewest(26, Block(0), 2), None);
    assert_eq!(free.fewest(1, Block(0), 0), None);
    assert_eq!(
        free.pack(&[3, 4], Block(0)),
        Some(vec![run(0, 3), run(3, 4)])
    );
    assert_eq!(
        free.pack(&[9, 5, 9], Block(0)),
        Some(vec![run(115, 9), run(124, 5), run(100, 9)])
    );
    assert_eq!(free.pack(&[16], Block(0)), None);
}

#[test]
fn a_layout_keeps_its_holes_when_it_moves() {
    let layout = |extents: &[(u64, u64, u64)]| {
        Layout::new(extents.iter().map(|&(logical, start, len)| Extent {
            logical,
            range: run(start, len),
        }))
    };
    let file = layout(&[(0, 50, 2), (2, 10, 2), (9, 12, 3)]);
    assert_eq!(file.pieces().collect::<Vec<_>>(), [run(50, 2), run(10, 5)]);
    assert_eq!(file.within(run(11, 2)), layout(&[(3, 11, 1), (9, 12, 1)]));
    let moved = file.poured_into(&[run(100, 5), run(200, 9)]);
    assert_eq!(moved, layout(&[(0, 100, 4), (9, 104, 1), (10, 200, 2)]));
    let scatter = Scatter {
        blocks: 7,
        runs: 2,
        span: 42,
        travel: 42,
    };
    assert_eq!(Scatter::of(file.pieces()), scatter);
}
