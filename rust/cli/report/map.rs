// SPDX-License-Identifier: GPL-2.0

//! A picture of what a volume's blocks are used for.

use kinfs_core::ondisk::{Block, BlockRange};

const TEXT_COLUMNS: usize = 64;
const SVG_COLUMNS: usize = 128;
const CELLS: u64 = 8192;
const CELLS_PER_LETTER: usize = 8;

#[derive(Clone, Copy)]
pub enum Use {
    Free,
    Metadata,
    Contiguous,
    Fragmented,
    /// Whatever is not known to be one of the others.
    Other,
}

struct Style {
    name: &'static str,
    letter: char,
    ansi: u8,
    colour: &'static str,
}

/// In the order of [`Use`].
const STYLES: [Style; 5] = [
    Style {
        name: "free",
        letter: '·',
        ansi: 2,
        colour: "#e8e8e8",
    },
    Style {
        name: "metadata",
        letter: 'm',
        ansi: 35,
        colour: "#aa3377",
    },
    Style {
        name: "contiguous",
        letter: '█',
        ansi: 34,
        colour: "#4477aa",
    },
    Style {
        name: "fragmented",
        letter: 'x',
        ansi: 31,
        colour: "#ee7733",
    },
    Style {
        name: "other files",
        letter: '▒',
        ansi: 39,
        colour: "#999999",
    },
];

/// Blocks for each [`Use`].
type Cell = [u64; STYLES.len()];

pub struct BlockMap {
    blocks_per_cell: u64,
    cells: Vec<Cell>,
}

impl BlockMap {
    pub fn new(blocks: u64) -> Self {
        let blocks_per_cell = blocks.div_ceil(CELLS).max(1);
        let starts = (0..blocks).step_by(blocks_per_cell as usize);
        let cells = starts.map(|start| [0, 0, 0, 0, blocks_per_cell.min(blocks - start)]);
        Self {
            blocks_per_cell,
            cells: cells.collect(),
        }
    }

    pub fn add(&mut self, range: BlockRange, usage: Use) {
        let size = self.blocks_per_cell;
        for index in range.start.0 / size..range.end().0.div_ceil(size) {
            let part = range.intersect(BlockRange::new(Block(index * size), size));
            if let Some((cell, part)) = self.cells.get_mut(index as usize).zip(part) {
                cell[Use::Other as usize] = cell[Use::Other as usize].saturating_sub(part.len);
                cell[usage as usize] += part.len;
            }
        }
    }

    pub fn blocks_per_letter(&self) -> u64 {
        self.blocks_per_cell * CELLS_PER_LETTER as u64
    }

    pub fn text(&self, in_colour: bool) -> String {
        let letter = |style: &Style| match in_colour {
            true => format!("\x1b[{}m{}\x1b[0m", style.ansi, style.letter),
            false => style.letter.into(),
        };
        let mut text = String::new();
        for row in self.cells.chunks(TEXT_COLUMNS * CELLS_PER_LETTER) {
            let letters = row.chunks(CELLS_PER_LETTER).map(|it| letter(style_of(it)));
            text += &format!("  {}\n", letters.collect::<String>());
        }
        let legend = STYLES
            .iter()
            .map(|it| format!("  {} {}", letter(it), it.name));
        text.extend(legend);
        text + "\n"
    }

    /// `title` and `notes` hold no control characters.
    pub fn svg(&self, title: &str, notes: &[String]) -> String {
        const SIDE: usize = 7;
        const MARGIN: usize = 16;
        const LINE: usize = 20;
        let top = MARGIN + LINE;
        let legend = top + self.cells.len().div_ceil(SVG_COLUMNS) * SIDE + LINE;
        let (width, height) = (
            SVG_COLUMNS * SIDE + 2 * MARGIN,
            legend + notes.len() * LINE + MARGIN,
        );
        let label = |x: usize, y: usize, words: &str| {
            let words = words
                .replace('&', "&amp;")
                .replace('<', "&lt;")
                .replace('>', "&gt;");
            format!("<text x='{x}' y='{y}'>{words}</text>\n")
        };
        let patch = |x: usize, y: usize, cells: usize, colour: &str| {
            let (width, height) = (cells * SIDE, SIDE - 1);
            format!("<rect x='{x}' y='{y}' width='{width}' height='{height}' fill='{colour}'/>\n")
        };
        let mut svg = format!(
            "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {width} {height}' \
             font-family='sans-serif' font-size='13'>\n\
             <rect width='100%' height='100%' fill='white'/>\n"
        );
        svg += &label(MARGIN, top - 10, title);
        for (row, cells) in self.cells.chunks(SVG_COLUMNS).enumerate() {
            let colours: Vec<_> = cells.iter().map(|&it| style_of(&[it]).colour).collect();
            let mut x = MARGIN;
            for run in colours.chunk_by(|a, b| a == b) {
                svg += &patch(x, top + row * SIDE, run.len(), run[0]);
                x += run.len() * SIDE;
            }
        }
        for (x, style) in (MARGIN..).step_by(130).zip(&STYLES) {
            svg += &patch(x, legend - SIDE, 2, style.colour);
            svg += &label(x + 3 * SIDE, legend, style.name);
        }
        for (y, note) in (legend + LINE..).step_by(LINE).zip(notes) {
            svg += &label(MARGIN, y, note);
        }
        svg + "</svg>\n"
    }
}

/// The commonest use other than none, so that only what is wholly free looks it.
fn style_of(cells: &[Cell]) -> &'static Style {
    let blocks = |usage: &usize| cells.iter().map(|cell| cell[*usage]).sum::<u64>();
    let commonest = (1..STYLES.len()).max_by_key(blocks);
    &STYLES[commonest.filter(|usage| blocks(usage) > 0).unwrap_or(0)]
}
