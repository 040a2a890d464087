// SPDX-License-Identifier: GPL-2.0

//! The blocks in an image's cache.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::rules;
use crate::engine::buffer::WriteAccess;
use crate::engine::store::Buffer;
use crate::ondisk::Block;

/// A block in the cache.
#[derive(Clone)]
pub struct Cached(Arc<Inner>);

struct Inner {
    block: Block,
    bytes: RwLock<Box<[u8]>>,
    tag: AtomicU32,
    prefetched: AtomicBool,
}

/// The contents of a [`Cached`] block, locked for reading.
pub struct Contents<'a>(RwLockReadGuard<'a, Box<[u8]>>);

/// The contents of a [`Cached`] block, locked for a change.
pub struct ContentsMut<'a> {
    block: Block,
    bytes: RwLockWriteGuard<'a, Box<[u8]>>,
    changed: bool,
}

impl Cached {
    pub(super) fn new(block: Block, bytes: Box<[u8]>, prefetched: bool) -> Self {
        Self(Arc::new(Inner {
            block,
            bytes: RwLock::new(bytes),
            tag: AtomicU32::new(0),
            prefetched: AtomicBool::new(prefetched),
        }))
    }

    /// Whether anything beside the cache refers to the block.
    pub(super) fn is_shared(&self) -> bool {
        Arc::strong_count(&self.0) > 1
    }

    /// Locks the contents for a change past the engine's guard, which the store's rules still see.
    pub fn overwrite(&self) -> ContentsMut<'_> {
        rules::hold(self.0.block);
        ContentsMut {
            block: self.0.block,
            bytes: self.0.bytes.write().unwrap_or_else(PoisonError::into_inner),
            changed: false,
        }
    }

    pub(super) fn snapshot(&self) -> Vec<u8> {
        self.bytes().to_vec()
    }
}

impl Buffer for Cached {
    type Bytes<'a> = Contents<'a>;
    type BytesMut<'a> = ContentsMut<'a>;

    fn block(&self) -> Block {
        self.0.block
    }

    fn bytes(&self) -> Contents<'_> {
        rules::hold(self.0.block);
        Contents(self.0.bytes.read().unwrap_or_else(PoisonError::into_inner))
    }

    fn bytes_mut(&self, _: WriteAccess) -> ContentsMut<'_> {
        self.overwrite()
    }

    fn verified_tag(&self) -> u32 {
        self.0.tag.load(SeqCst)
    }

    fn set_verified_tag(&self, tag: u32) {
        self.0.tag.store(tag, SeqCst);
    }

    fn claim_prefetched(&self) -> bool {
        self.0.prefetched.swap(false, SeqCst)
    }
}

impl Deref for ContentsMut<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

impl DerefMut for ContentsMut<'_> {
    fn deref_mut(&mut self) -> &mut [u8] {
        if !std::mem::replace(&mut self.changed, true) {
            rules::changed(self.block);
        }
        &mut self.bytes
    }
}

impl Drop for ContentsMut<'_> {
    fn drop(&mut self) {
        rules::let_go();
    }
}

impl Deref for Contents<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Contents<'_> {
    fn drop(&mut self) {
        rules::let_go();
    }
}
