// SPDX-License-Identifier: GPL-2.0

//! Shrinking and growing, with e2fsprogs as the judge.

mod fixed;
mod growing;
mod host;
mod in_use;
mod refusals;
mod shrinking;
mod support;
