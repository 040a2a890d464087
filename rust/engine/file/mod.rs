// SPDX-License-Identifier: GPL-2.0

//! The contents of a file, from the reservation of its blocks to its deletion.
//!
//! These operations combine the [allocators](super::alloc), the [extent tree](super::map) and the
//! [orphans](super::orphans). Each function that takes a transaction is one bounded step.

pub mod convert;
pub mod data;
pub mod delete;
pub mod in_flight;
pub mod inline;
pub mod preferred;
pub mod quota_file;
pub mod truncate;
