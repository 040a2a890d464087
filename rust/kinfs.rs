// SPDX-License-Identifier: GPL-2.0

//! kinfs: an ext4 driver that keeps related things close together on disk.

use kernel::prelude::*;

#[forbid(unsafe_code)]
pub mod abi;
#[forbid(unsafe_code)]
pub mod engine;
#[deny(unsafe_code)]
mod fs;
#[forbid(unsafe_code)]
pub mod ondisk;
#[forbid(unsafe_code)]
pub mod runtime;
pub mod sys;

module! {
    type: Module,
    name: "kinfs",
    description: "ext4 driver that keeps related things close together on disk",
    license: "GPL",
    alias: ["fs-kinfs"],
}

struct Module {
    _filesystem: sys::mount::Registration<fs::Kinfs>,
}

impl kernel::Module for Module {
    fn init(module: &'static ThisModule) -> Result<Self> {
        Ok(Self {
            _filesystem: sys::mount::Registration::new(module)?,
        })
    }
}
