//! Loom's primitives, in the place of the library's `shim`. Each keeps the ordering it is given.

use std::cell::RefCell;
use std::sync::LockResult;
use std::time::Duration;

pub(crate) use loom::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
pub(crate) use loom::sync::{Mutex, MutexGuard};
pub(crate) use std::sync::Arc;

pub(crate) use crate::machine::fences::fence;

/// Promises what the shipped list does: a push releases, and a read acquires.
pub(crate) struct GrowingList<T> {
    items: RefCell<Vec<T>>,
    len: AtomicUsize,
}

impl<T: Clone> GrowingList<T> {
    pub(crate) fn new() -> Self {
        GrowingList {
            items: RefCell::default(),
            len: AtomicUsize::new(0),
        }
    }

    pub(crate) fn read<R>(&self, read: impl FnOnce(&[T]) -> R) -> R {
        let len = self.len.load(Ordering::Acquire);
        let items = self.items.borrow()[..len].to_vec();
        read(&items)
    }

    pub(crate) fn push(&self, item: T) {
        // Loom switches threads only before an atomic operation, so these two are one step.
        self.len.fetch_add(1, Ordering::AcqRel);
        self.items.borrow_mut().push(item);
    }
}

#[derive(Default)]
pub(crate) struct Condvar(loom::sync::Condvar);

impl Condvar {
    /// Never times out, so that a lost wake-up is a deadlock, which loom reports.
    pub(crate) fn wait_timeout_while<'a, T>(
        &self,
        mut guard: MutexGuard<'a, T>,
        _timeout: Duration,
        mut condition: impl FnMut(&mut T) -> bool,
    ) -> LockResult<(MutexGuard<'a, T>, ())> {
        while condition(&mut guard) {
            guard = self.0.wait(guard).unwrap();
        }
        Ok((guard, ()))
    }

    pub(crate) fn notify_all(&self) {
        self.0.notify_all();
    }
}
