// SPDX-License-Identifier: GPL-2.0

//! What each thread holds and has promised, and a panic for each promise that it breaks.

use std::cell::RefCell;
use std::collections::BTreeSet;

use crate::engine::Credits;
use crate::ondisk::Block;

#[derive(Default)]
struct Thread {
    cpu: u32,
    holding: Option<Block>,
    handle: Option<Account>,
    /// Changed, and neither journaled nor written in place since.
    unsaved: BTreeSet<Block>,
}

struct Account {
    credits: Credits,
    writable: BTreeSet<Block>,
    revokes: u32,
}

thread_local! {
    static THREAD: RefCell<Thread> = RefCell::default();
}

/// Like `assert!`, but lets an earlier panic unwind.
macro_rules! rule {
    ($holds:expr, $($message:tt)*) => {
        assert!($holds || std::thread::panicking(), $($message)*)
    };
}

/// Sets the CPU that the calling thread appears to run on, which starts as 0.
pub fn set_cpu(cpu: u32) {
    THREAD.with_borrow_mut(|thread| thread.cpu = cpu);
}

pub(super) fn cpu() -> u32 {
    THREAD.with_borrow(|thread| thread.cpu)
}

pub(super) fn hold(block: Block) {
    if let Some(held) = THREAD.with_borrow_mut(|thread| thread.holding.replace(block)) {
        rule!(false, "block {block} is locked while block {held} is held");
    }
}

pub(super) fn let_go() {
    THREAD.with_borrow_mut(|thread| thread.holding = None);
}

pub(super) fn store_called() {
    if let Some(held) = THREAD.with_borrow(|thread| thread.holding) {
        rule!(false, "the store is called while block {held} is held");
    }
}

pub(super) fn changed(block: Block) {
    THREAD.with_borrow_mut(|thread| {
        let writable = |account: &Account| account.writable.contains(&block);
        rule!(
            thread.handle.as_ref().is_none_or(writable),
            "block {block} is changed without write access"
        );
        thread.unsaved.insert(block);
    });
}

pub(super) fn written(block: Block) {
    THREAD.with_borrow_mut(|thread| thread.unsaved.remove(&block));
}

/// Checks that the thread may wait for a commit.
pub(super) fn outside_transaction() {
    THREAD.with_borrow(|thread| {
        rule!(
            thread.handle.is_none(),
            "a transaction or a commit is started inside a transaction"
        );
        rule!(
            thread.unsaved.is_empty(),
            "{:?} changed outside a transaction",
            thread.unsaved
        );
    });
}

pub(super) fn begin(credits: Credits) {
    let account = Account {
        credits,
        writable: BTreeSet::new(),
        revokes: 0,
    };
    THREAD.with_borrow_mut(|thread| thread.handle = Some(account));
}

fn account(act: impl FnOnce(&mut Account)) {
    THREAD.with_borrow_mut(|thread| match &mut thread.handle {
        Some(account) => act(account),
        None => rule!(false, "a handle is used by a thread that did not begin it"),
    });
}

/// jbd2 charges nothing for a block that the commit has already, but nobody can count on that.
pub(super) fn get_write_access(block: Block) {
    account(|account| {
        account.writable.insert(block);
        rule!(
            account.writable.len() <= account.credits.blocks as usize,
            "{} block credits are too few for {:?}",
            account.credits.blocks,
            account.writable
        );
    });
}

pub(super) fn dirty(block: Block) {
    account(|account| {
        rule!(
            account.writable.contains(&block),
            "block {block} is journaled without write access"
        );
    });
    written(block);
}

pub(super) fn revoke(block: Block) {
    account(|account| {
        account.revokes += 1;
        rule!(
            account.revokes <= account.credits.revokes,
            "{} revoke credits are too few",
            account.credits.revokes
        );
    });
    written(block);
}

pub(super) fn end() {
    let unsaved = THREAD.with_borrow_mut(|thread| {
        thread.handle = None;
        std::mem::take(&mut thread.unsaved)
    });
    rule!(unsaved.is_empty(), "{unsaved:?} changed but not journaled");
}

/// Forgets the thread's changes, which a stopped journal keeps off the disk.
pub(super) fn forgive() {
    THREAD.with_borrow_mut(|thread| thread.unsaved.clear());
}
