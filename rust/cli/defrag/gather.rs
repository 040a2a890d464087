// SPDX-License-Identifier: GPL-2.0

//! Carrying out the packer's moves, with as many files in each call as the module takes.

use std::io;
use std::os::fd::AsRawFd;

use kinfs_core::abi::{GatherPart, GATHER_MAX_BYTES, GATHER_MAX_PARTS};

use super::mover::is_out_of_space;
use super::packing::Move;
use crate::mounted::Mounted;
use crate::sys;
use crate::tree::Item;

/// What has gone wrong with some moves.
#[derive(Default)]
pub struct Trouble {
    /// The items that could not be moved.
    pub failures: Vec<(usize, io::Error)>,
    /// A place was not free, and the moves from there on were left out.
    pub is_out_of_space: bool,
}

/// It fails if the volume takes no more moves at all.
pub fn carry_out(volume: &Mounted, items: &[Item], mut moves: &[Move]) -> io::Result<Trouble> {
    let mut trouble = Trouble::default();
    while let Some(first) = moves.first() {
        let is_dir = items[first.item].entry.is_dir;
        let call;
        (call, moves) = moves.split_at(match is_dir {
            true => moves.iter().take_while(|it| it.item == first.item).count(),
            false => call_len(
                items,
                moves,
                u64::from(GATHER_MAX_BYTES) / volume.block_size,
            ),
        });
        let result = match is_dir {
            true => move_directory(&items[first.item], call),
            false => move_files(volume, items, call, &mut trouble.failures),
        };
        match result {
            Ok(()) => {}
            Err(error) if is_out_of_space(&error) => {
                trouble.is_out_of_space = true;
                break;
            }
            Err(error) if error.raw_os_error() == Some(libc::ENOTTY) => {
                return Err(io::Error::other("the module is older than this command"))
            }
            Err(error) if is_dir => trouble.failures.push((first.item, error)),
            Err(error) => return Err(error),
        }
    }
    Ok(trouble)
}

/// How many of `moves`, which start with one of a file, follow one another within one call's limits.
fn call_len(items: &[Item], moves: &[Move], most_blocks: u64) -> usize {
    let start = moves[0].to.range.start;
    let pairs = moves.windows(2).take(GATHER_MAX_PARTS as usize - 1);
    let joined = pairs.take_while(|pair| {
        let (last, next) = (pair[0].to.range, pair[1].to.range);
        last.end() == next.start
            && next.end().since(start) <= most_blocks
            && !items[pair[1].item].entry.is_dir
    });
    1 + joined.count()
}

/// A directory has no holes, so its first move is all that there is.
fn move_directory(item: &Item, moves: &[Move]) -> io::Result<()> {
    sys::gather_directory(&item.entry.open(false)?, moves[0].to.range)
}

fn move_files(
    volume: &Mounted,
    items: &[Item],
    moves: &[Move],
    failures: &mut Vec<(usize, io::Error)>,
) -> io::Result<()> {
    let mut opened = Vec::new();
    for step in moves {
        match items[step.item].entry.open(true) {
            Ok(file) => opened.push((step, file)),
            Err(error) => failures.push((step.item, error)),
        }
    }
    for run in opened.chunk_by(|one, next| one.0.to.range.end() == next.0.to.range.start) {
        let parts = run.iter().map(|(step, file)| GatherPart {
            fd: file.as_raw_fd() as u32,
            error: 0,
            logical: step.to.logical,
            len: step.to.range.len,
        });
        let start = run[0].0.to.range.start;
        let outcomes = sys::gather_files(&volume.handle, start, parts)?;
        let errors = outcomes.into_iter().map(Result::err);
        failures
            .extend((run.iter().zip(errors)).filter_map(|(it, error)| Some((it.0.item, error?))));
    }
    Ok(())
}
