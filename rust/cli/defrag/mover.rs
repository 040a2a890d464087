// SPDX-License-Identifier: GPL-2.0

//! Moving blocks of a file to chosen places.
//!
//! A donor file takes the places and then trades blocks with the file, which the module does without
//! changing a byte or a time. The donor never has a name, so it goes with the process.

use std::fs::File;
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use kinfs_core::ondisk::BlockRange;

use crate::layout::{Extent, Layout};
use crate::mounted::Mounted;
use crate::sys::{self, Rule, RuleRequest};

/// How much one call moves, which is how long the file's writers may have to wait.
const STEP_BYTES: u64 = 16 << 20;

/// A file with no name that owns the new places.
pub struct Donor {
    file: File,
    layout: Layout,
}

pub fn is_out_of_space(error: &io::Error) -> bool {
    error.raw_os_error() == Some(libc::ENOSPC)
}

impl Donor {
    /// Takes `places` for the blocks of `part`, of the file at `path`. ENOSPC if they are not free.
    pub fn new(
        volume: &Mounted,
        path: &Path,
        part: &Layout,
        places: &[BlockRange],
    ) -> io::Result<Self> {
        let donor = Self {
            file: unnamed_near(volume, path)?,
            layout: part.poured_into(places),
        };
        for extent in donor.layout.extents() {
            donor.take(volume, extent).or_else(|error| {
                if !is_out_of_space(&error) {
                    return Err(error);
                }
                // Blocks that an earlier move freed can be had only after a commit.
                sys::sync_volume(&volume.handle)?;
                donor.take(volume, extent)
            })?;
        }
        match volume.layout(&donor.file)? == donor.layout {
            true => Ok(donor),
            false => Err(io::Error::from_raw_os_error(libc::ENOSPC)),
        }
    }

    fn take(&self, volume: &Mounted, extent: &Extent) -> io::Result<()> {
        sys::send_rule(
            &self.file,
            RuleRequest::Prefer,
            Rule::new(extent.range, false),
        )?;
        let size = volume.block_size;
        sys::allocate(&self.file, extent.logical * size, extent.range.len * size)
    }

    /// Gives `file` the places, and frees the blocks that it had. `advance` is told of each step.
    pub fn donate(
        self,
        volume: &Mounted,
        file: &File,
        mut advance: impl FnMut(u64),
    ) -> io::Result<()> {
        let step = STEP_BYTES / volume.block_size;
        for extent in self.layout.extents() {
            let end = extent.logical + extent.range.len;
            for start in (extent.logical..end).step_by(step as usize) {
                let (moved, result) =
                    sys::move_extent(file, &self.file, start, step.min(end - start));
                advance(moved);
                match result {
                    // The file has been cut short meanwhile, and the rest needs no place.
                    Err(_) if file.metadata()?.len() <= start * volume.block_size => return Ok(()),
                    other => other?,
                }
            }
        }
        Ok(())
    }
}

/// Creates a file in the directory of `path`, or in the nearest above it that allows that.
fn unnamed_near(volume: &Mounted, path: &Path) -> io::Result<File> {
    let mut options = File::options();
    options
        .read(true)
        .write(true)
        .mode(0o600)
        .custom_flags(libc::O_TMPFILE);
    let real = path.canonicalize()?;
    let above = real.ancestors().skip(1).take_while(|it| {
        it.metadata()
            .is_ok_and(|status| status.dev() == volume.mount.device)
    });
    let mut result = Err(io::ErrorKind::NotFound.into());
    for directory in above.chain([volume.top.as_path()]) {
        result = options.open(directory);
        if !result
            .as_ref()
            .is_err_and(|it| it.kind() == io::ErrorKind::PermissionDenied)
        {
            break;
        }
    }
    result
}
