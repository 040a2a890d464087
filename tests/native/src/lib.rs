// SPDX-License-Identifier: GPL-2.0

//! Support shared by the native tests.

mod disk;
pub mod mutate;
mod rng;

pub use disk::{hog, Disk};
pub use rng::Rng;
