// SPDX-License-Identifier: GPL-2.0

//! Support shared by the native tests.

mod disk;
mod manifest;
pub mod mutate;
mod rng;
pub mod tree;
pub mod worn;

pub use disk::{hog, Disk};
pub use manifest::Manifest;
pub use rng::Rng;
