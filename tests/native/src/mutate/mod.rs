// SPDX-License-Identifier: GPL-2.0

//! Damaging volumes on purpose: for the fuzz targets, the native tests and the guest alike.
//!
//! A [`Specimen`] is a small volume and a list of the records that are in use on it. A [`Mutant`]
//! changes fields of those records and repairs their checksums, so that the damage gets as far as
//! the code that has to cope with it.

pub mod blocks;
mod files;
mod forms;
mod memory;
mod mutant;
mod records;
mod specimen;
mod workout;

pub use mutant::Mutant;
pub use specimen::{specimens, Specimen};
pub use workout::{after_workout, work_out, Outcome};
