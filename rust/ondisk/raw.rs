// SPDX-License-Identifier: GPL-2.0

//! Checked access to little-endian structures inside byte slices.

use super::Flaw;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

pub(super) use zerocopy::little_endian::{U16, U32, U64};

/// Declares a structure exactly as it lies on disk, and asserts its size.
macro_rules! layout {
    ($(#[$meta:meta])* $vis:vis struct $name:ident[$size:expr] { $($fields:tt)* }) => {
        $(#[$meta])*
        #[derive(
            Clone,
            zerocopy_derive::FromBytes,
            zerocopy_derive::Immutable,
            zerocopy_derive::IntoBytes,
            zerocopy_derive::KnownLayout,
            zerocopy_derive::Unaligned,
        )]
        #[repr(C)]
        $vis struct $name { $($fields)* }

        const _: () = assert!(core::mem::size_of::<$name>() == $size);
    };
}
pub(super) use layout;

/// The `T` that starts at `offset`.
#[inline]
pub(super) fn at<T>(bytes: &[u8], offset: usize) -> Result<&T, Flaw>
where
    T: FromBytes + Immutable + KnownLayout,
{
    let rest = bytes.get(offset..).ok_or(Flaw::Truncated)?;
    let (value, _) = T::ref_from_prefix(rest).map_err(|_| Flaw::Truncated)?;
    Ok(value)
}

/// The `T` that starts at `offset`, for writing.
#[inline]
pub(super) fn at_mut<T>(bytes: &mut [u8], offset: usize) -> Result<&mut T, Flaw>
where
    T: FromBytes + IntoBytes + KnownLayout,
{
    let rest = bytes.get_mut(offset..).ok_or(Flaw::Truncated)?;
    let (value, _) = T::mut_from_prefix(rest).map_err(|_| Flaw::Truncated)?;
    Ok(value)
}

/// The `len` bytes that start at `offset`.
#[inline]
pub(super) fn span(bytes: &[u8], offset: usize, len: usize) -> Result<&[u8], Flaw> {
    bytes
        .get(offset..)
        .and_then(|rest| rest.get(..len))
        .ok_or(Flaw::Truncated)
}

/// The `len` bytes that start at `offset`, for writing.
#[inline]
pub(super) fn span_mut(bytes: &mut [u8], offset: usize, len: usize) -> Result<&mut [u8], Flaw> {
    bytes
        .get_mut(offset..)
        .and_then(|rest| rest.get_mut(..len))
        .ok_or(Flaw::Truncated)
}

/// Copies as much of `from` as fits in `to`.
#[inline]
pub(super) fn copy_prefix(to: &mut [u8], from: &[u8]) {
    let len = to.len().min(from.len());
    if let (Some(to), Some(from)) = (to.get_mut(..len), from.get(..len)) {
        to.copy_from_slice(from);
    }
}

/// Fails with `flaw` unless `condition` holds.
#[inline]
pub(super) fn require(condition: bool, flaw: Flaw) -> Result<(), Flaw> {
    if condition {
        Ok(())
    } else {
        Err(flaw)
    }
}

/// Joins the halves of a 64-bit field.
#[inline]
pub(super) fn join64(lo: U32, hi: impl Into<u32>) -> u64 {
    u64::from(lo.get()) | (u64::from(hi.into()) << 32)
}

/// Joins the halves of a 32-bit field.
#[inline]
pub(super) fn join32(lo: U16, hi: U16) -> u32 {
    u32::from(lo.get()) | (u32::from(hi.get()) << 16)
}

/// The low and high halves of a 64-bit field.
#[inline]
pub(super) fn split64(value: u64) -> (U32, U32) {
    (U32::new(value as u32), U32::new((value >> 32) as u32))
}

/// The low and high parts of a 48-bit field.
#[inline]
pub(super) fn split48(value: u64) -> (U32, U16) {
    (U32::new(value as u32), U16::new((value >> 32) as u16))
}

/// The low and high halves of a 32-bit field.
#[inline]
pub(super) fn split32(value: u32) -> (U16, U16) {
    (U16::new(value as u16), U16::new((value >> 16) as u16))
}
