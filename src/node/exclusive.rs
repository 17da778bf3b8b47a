//! A mutex that gives an error, not a deadlock, to the thread that holds it already.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{PoisonError, TryLockError};

use super::thread_slots::thread_token;
use crate::shim::{Mutex, MutexGuard};
use crate::{Error, Result};

/// It ignores poison: its users stay consistent wherever their callers' code can panic.
#[derive(Default)]
pub(crate) struct Exclusive<T> {
    value: Mutex<T>,
    holder: AtomicUsize,
}

pub(crate) struct ExclusiveGuard<'a, T> {
    value: MutexGuard<'a, T>,
    holder: &'a AtomicUsize,
}

impl<T> Exclusive<T> {
    pub(crate) fn new(value: T) -> Exclusive<T> {
        Exclusive {
            value: Mutex::new(value),
            holder: AtomicUsize::new(0),
        }
    }

    pub(crate) fn refuse_holder(&self) -> Result<()> {
        if self.holder.load(Ordering::Relaxed) == thread_token() {
            Err(Error::Reentered)
        } else {
            Ok(())
        }
    }

    pub(crate) fn lock(&self) -> Result<ExclusiveGuard<'_, T>> {
        self.refuse_holder()?;
        Ok(self.guard(self.value.lock().unwrap_or_else(PoisonError::into_inner)))
    }

    pub(crate) fn try_lock(&self) -> Option<ExclusiveGuard<'_, T>> {
        match self.value.try_lock() {
            Ok(value) => Some(self.guard(value)),
            Err(TryLockError::Poisoned(poison)) => Some(self.guard(poison.into_inner())),
            Err(TryLockError::WouldBlock) => None,
        }
    }

    fn guard<'a>(&'a self, value: MutexGuard<'a, T>) -> ExclusiveGuard<'a, T> {
        self.holder.store(thread_token(), Ordering::Relaxed);
        ExclusiveGuard {
            value,
            holder: &self.holder,
        }
    }
}

impl<T> Deref for ExclusiveGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> DerefMut for ExclusiveGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}

impl<T> Drop for ExclusiveGuard<'_, T> {
    fn drop(&mut self) {
        self.holder.store(0, Ordering::Relaxed);
    }
}
