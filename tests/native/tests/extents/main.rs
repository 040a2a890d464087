// SPDX-License-Identifier: GPL-2.0

//! Extent trees and block maps, against a model and with e2fsck as the judge.

mod blockmaps;
mod convert;
mod damage;
mod file;
mod random;
mod shape;
