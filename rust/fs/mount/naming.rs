// SPDX-License-Identifier: GPL-2.0

//! What a volume with `casefold` or `encrypt` needs of the kernel.

use kernel::page::PAGE_SIZE;

use super::refuse;
use crate::fs::{Setup, Volume};
use crate::ondisk::features::Feature;
use crate::ondisk::superblock::Superblock;
use crate::ondisk::Geometry;
use crate::sys::fscrypt;
use crate::sys::prelude::*;
use crate::sys::unicode::{self, Encoding};

/// Why this kernel cannot read the names on a volume.
pub(super) fn obstacle(geometry: &Geometry) -> Option<&'static str> {
    let has_encrypt = geometry.has(Feature::ENCRYPT);
    if geometry.has(Feature::CASEFOLD) && !unicode::IS_SUPPORTED {
        Some("the feature casefold needs a kernel with CONFIG_UNICODE")
    } else if has_encrypt && !fscrypt::IS_SUPPORTED {
        Some("the feature encrypt needs Linux 7.3 or later, with CONFIG_FS_ENCRYPTION")
    } else if has_encrypt && geometry.block_size() > PAGE_SIZE {
        Some("the feature encrypt needs blocks no larger than a page")
    } else {
        None
    }
}

/// Loads the volume's encoding, if it has one.
pub(super) fn set_up(
    setup: &mut Setup<'_>,
    volume: &mut Volume,
    superblock: &Superblock,
) -> Result {
    if !volume.geometry().has(Feature::CASEFOLD) {
        return Ok(());
    }
    let loaded = superblock.encoding().ok_or(EINVAL).and_then(|encoding| {
        setup.set_encoding(Encoding::load(encoding.version)?, encoding.is_strict);
        Encoding::load(encoding.version)
    });
    let reason = format_args!("the kernel has no tables for the encoding of casefold");
    let encoding = loaded.map_err(|error| refuse(&volume.store().device, setup.log, error, reason));
    volume.store_mut().encoding = Some(encoding?);
    Ok(())
}
