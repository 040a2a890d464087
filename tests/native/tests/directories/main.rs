// SPDX-License-Identifier: GPL-2.0

//! Directories and the operations on names, against models and with e2fsck as the judge.

mod damage;
mod entries;
mod listing;
mod namespace;
mod scale;
mod support;
