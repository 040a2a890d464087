// SPDX-License-Identifier: GPL-2.0

//! The host's stand-ins for the kernel services that shared code uses.

/// Continues a CRC-32C from `seed`, inverting neither input nor output, as the kernel's does.
#[inline]
pub fn crc32c(seed: u32, bytes: &[u8]) -> u32 {
    !crc32c::crc32c_append(!seed, bytes)
}
