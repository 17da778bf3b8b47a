//! What a Python object holds: something that any thread may close, and no forked child may touch.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use pyo3::exceptions::PyMemoryError;
use pyo3::prelude::*;

use crate::errors::{ClosedError, ForkedError};

static FORKS: AtomicU64 = AtomicU64::new(0);

pub(crate) fn watch_forks() -> PyResult<()> {
    extern "C" fn in_child() {
        FORKS.fetch_add(1, Relaxed);
    }
    // SAFETY: the handler neither locks nor allocates, and Python never unloads an extension.
    match unsafe { libc::pthread_atfork(None, None, Some(in_child)) } {
        0 => Ok(()),
        _ => Err(PyMemoryError::new_err("cannot register a fork handler")),
    }
}

pub(crate) fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A value of the process that made it. A child leaks it, since a thread that the child does not have
/// may hold a mutex in it.
pub(crate) struct Unforked<T> {
    value: Option<T>,
    forks: u64,
}

impl<T> Unforked<T> {
    pub(crate) fn new(value: T) -> Unforked<T> {
        Unforked {
            value: Some(value),
            forks: FORKS.load(Relaxed),
        }
    }

    #[inline]
    pub(crate) fn get(&self) -> PyResult<&T> {
        match &self.value {
            Some(value) if self.forks == FORKS.load(Relaxed) => Ok(value),
            _ => Err(ForkedError::new_err(
                "this belongs to the parent process; a forked child must open the pool and join it itself",
            )),
        }
    }

    /// For a destructor. A child gets nothing.
    pub(crate) fn take(&mut self) -> Option<T> {
        if self.forks != FORKS.load(Relaxed) {
            std::mem::forget(self.value.take());
        }
        self.value.take()
    }
}

impl<T> Drop for Unforked<T> {
    fn drop(&mut self) {
        self.take();
    }
}

type Slot<T> = Mutex<Option<Arc<T>>>;

pub(crate) trait Close: Send + Sync {
    fn close(&self);
}

impl<T: Send + Sync + ?Sized> Close for Slot<T> {
    fn close(&self) {
        // Dropping may leave the pool, so the mutex is released first.
        let value = locked(self).take();
        drop(value);
    }
}

/// Each call works on its own reference, so closing never takes anything from under one.
pub(crate) struct Handle<T: Send + Sync + ?Sized> {
    slot: Unforked<Arc<Slot<T>>>,
    noun: &'static str,
}

/// Dropping a structure may wait for this node's writer, or leave the pool.
pub(crate) fn without_the_gil(drop: impl FnOnce() + Send) {
    Python::try_attach(|py| py.detach(drop));
}

impl<T: Send + Sync + ?Sized> Drop for Handle<T> {
    fn drop(&mut self) {
        if let Some(value) = self.slot.take().and_then(|slot| locked(&slot).take()) {
            without_the_gil(|| drop(value));
        }
    }
}

impl<T: Send + Sync + ?Sized + 'static> Handle<T> {
    pub(crate) fn new(noun: &'static str, value: Arc<T>) -> Handle<T> {
        let slot = Unforked::new(Arc::new(Mutex::new(Some(value))));
        Handle { slot, noun }
    }

    #[inline]
    pub(crate) fn get(&self) -> PyResult<Arc<T>> {
        let value = locked(self.slot.get()?).clone();
        value.ok_or_else(|| self.closed())
    }

    /// Empties the handle, unless something else has a reference too.
    pub(crate) fn take_if_sole(&self) -> PyResult<Option<T>>
    where
        T: Sized,
    {
        let mut slot = locked(self.slot.get()?);
        match Arc::try_unwrap(slot.take().ok_or_else(|| self.closed())?) {
            Ok(value) => Ok(Some(value)),
            Err(shared) => {
                *slot = Some(shared);
                Ok(None)
            }
        }
    }

    /// In a forked child this does nothing, so that leaving a `with` block is no error there.
    pub(crate) fn close(&self, py: Python<'_>) {
        if let Ok(slot) = self.slot.get() {
            py.detach(|| slot.close());
        }
    }

    pub(crate) fn closer(&self) -> PyResult<Weak<dyn Close>> {
        let slot: Weak<Slot<T>> = Arc::downgrade(self.slot.get()?);
        Ok(slot)
    }

    #[cold]
    fn closed(&self) -> PyErr {
        ClosedError::new_err(format!("the {} is closed", self.noun))
    }
}
