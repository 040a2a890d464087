// SPDX-License-Identifier: GPL-2.0

//! The allocators: that they are right, with e2fsck as the judge, and where they put things.

mod blocks;
mod groups;
mod index;
mod inodes;
mod packing;
mod reservation;
mod rules;
mod support;
