// SPDX-License-Identifier: GPL-2.0

//! Shrinking and growing, with e2fsprogs as the judge.

mod growing;
mod host;
mod refusals;
mod shrinking;
mod support;
