// SPDX-License-Identifier: GPL-2.0

//! The on-disk format code, judged by e2fsprogs and by simple models.

mod damage;
mod fields;
mod image;
mod models;
mod support;
mod variants;
