// SPDX-License-Identifier: GPL-2.0

//! The replay of fast commits, on logs that are written here as ext4 writes them.

mod damage;
mod interrupted;
mod log;
mod outcomes;
mod support;
mod writer;
