//! The process-local primitives under the protocol. The loom models put their own in this place.

use crossbeam_epoch::{self as epoch, Atomic, Owned};
pub(crate) use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering, fence};
pub(crate) use std::sync::{Arc, Condvar, Mutex, MutexGuard};

/// A list that only grows, and whose readers never wait for a thread that is adding to it.
pub(crate) struct GrowingList<T>(Atomic<Vec<T>>);

impl<T: Clone + Send + Sync + 'static> GrowingList<T> {
    pub(crate) fn new() -> Self {
        GrowingList(Atomic::new(Vec::new()))
    }

    pub(crate) fn read<R>(&self, read: impl FnOnce(&[T]) -> R) -> R {
        let pin = epoch::pin();
        // SAFETY: the pointer is never null, and a replaced list is destroyed only after `pin` ends.
        read(unsafe { self.0.load(Ordering::Acquire, &pin).deref() })
    }

    pub(crate) fn push(&self, item: T) {
        let pin = epoch::pin();
        loop {
            let old = self.0.load(Ordering::Acquire, &pin);
            // SAFETY: as in `read`.
            let new = Owned::new([unsafe { old.deref() }, std::slice::from_ref(&item)].concat());
            if self
                .0
                .compare_exchange(old, new, Ordering::AcqRel, Ordering::Acquire, &pin)
                .is_ok()
            {
                // SAFETY: this thread alone unlinked `old`.
                return unsafe { pin.defer_destroy(old) };
            }
        }
    }
}

impl<T> Drop for GrowingList<T> {
    fn drop(&mut self) {
        // SAFETY: the pointer is not null, and `&mut self` shows that nobody is reading.
        drop(unsafe { std::mem::take(&mut self.0).into_owned() });
    }
}
