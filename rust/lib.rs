// SPDX-License-Identifier: GPL-2.0

//! The parts of kinfs that need no kernel, built for the host.
//!
//! Kbuild compiles the same files into the module, under a different crate root. Whatever they need
//! from their surroundings they take from `crate::runtime`, which each root supplies.

pub mod abi;
pub mod engine;
#[path = "host/image/mod.rs"]
pub mod image;
pub mod ondisk;
#[path = "host/runtime.rs"]
pub mod runtime;
