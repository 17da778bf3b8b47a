//! A value that is filled in place, from its writer's side and from a reader's.

use std::sync::{Arc, Mutex};

use bounded_incoherence as bi;
use pyo3::exceptions::PyBufferError;
use pyo3::prelude::*;

use crate::errors::OrRaise;
use crate::handle::{Handle, Unforked, locked};
use crate::interrupt::interruptible_once;
use crate::view::{Span, View};
use crate::wait::wait_with;

/// Room for one value. As a context manager it seals, or gives the room back after an exception.
#[pyclass(frozen, weakref, module = "bounded_incoherence")]
pub(crate) struct Reservation {
    /// Each of its views has a reference too.
    handle: Handle<Mutex<bi::Reservation>>,
    len: usize,
}

impl Reservation {
    pub(crate) fn of(reservation: bi::Reservation) -> Reservation {
        Reservation {
            len: reservation.len(),
            handle: Handle::new("reservation", Arc::new(Mutex::new(reservation))),
        }
    }
}

fn still_exported() -> PyErr {
    PyBufferError::new_err(
        "the reservation's buffer is still in use: delete it, and each array or memoryview made from it",
    )
}

#[pymethods]
impl Reservation {
    /// A writable view of the bytes that have not been published.
    fn buffer(&self, py: Python<'_>) -> PyResult<View> {
        let shared = self.handle.get()?;
        let span = py.detach(|| Span::of_mut(locked(&shared).unpublished()));
        // SAFETY: the room stays while `shared` does, and neither `publish` nor `seal` runs while
        // there is such a reference.
        Ok(unsafe { View::new(shared, span, false) })
    }

    /// Lets readers that follow the key have the first `size` bytes.
    fn publish(&self, py: Python<'_>, size: usize) -> PyResult<()> {
        let shared = self.handle.get()?;
        py.detach(|| {
            // A view whose reference is not counted here gets its bytes after this turn.
            let mut reservation = locked(&shared);
            match Arc::strong_count(&shared) {
                // The handle's, and this call's.
                2 if self.handle.get().is_ok() => reservation.publish(size).or_raise(),
                _ => Err(still_exported()),
            }
        })
    }

    /// Adds the value to the store. Returns false if the key has got another meanwhile.
    fn seal(&self, py: Python<'_>) -> PyResult<bool> {
        let sole = self.handle.take_if_sole()?.ok_or_else(still_exported)?;
        let reservation = sole.into_inner().unwrap_or_else(|it| it.into_inner());
        interruptible_once(py, || reservation.seal())
    }

    /// Gives the room back, once its last view is gone. After `seal` it does nothing.
    fn abort(&self, py: Python<'_>) {
        self.handle.close(py);
    }

    fn __len__(&self) -> usize {
        self.len
    }

    fn __bool__(&self) -> bool {
        true
    }

    fn __enter__(this: Py<Self>) -> Py<Self> {
        this
    }

    fn __exit__(
        &self,
        kind: &Bound<'_, PyAny>,
        _value: &Bound<'_, PyAny>,
        _traceback: &Bound<'_, PyAny>,
    ) -> PyResult<()> {
        if kind.is_none() && self.handle.get().is_ok() {
            self.seal(kind.py())?;
        }
        self.abort(kind.py());
        Ok(())
    }
}

/// A value whose writer may still be filling it.
#[pyclass(frozen, weakref, module = "bounded_incoherence")]
pub(crate) struct Arriving {
    shared: Unforked<Arc<Mutex<bi::Arriving>>>,
    len: usize,
}

impl Arriving {
    pub(crate) fn of(arriving: bi::Arriving) -> Arriving {
        Arriving {
            len: arriving.len(),
            shared: Unforked::new(Arc::new(Mutex::new(arriving))),
        }
    }
}

#[pymethods]
impl Arriving {
    /// Waits until the first `size` bytes have been published, and returns a view of them.
    #[pyo3(signature = (size, timeout = None))]
    fn wait_for(&self, py: Python<'_>, size: usize, timeout: Option<f64>) -> PyResult<View> {
        let shared = self.shared.get()?;
        let span = wait_with(py, timeout, shared, |arriving, slice| {
            arriving.wait_for(size, slice).map(Span::of)
        })?;
        // SAFETY: what has arrived stays where it is, under the pin that `shared` has.
        Ok(unsafe { View::new(shared.clone(), span, true) })
    }

    fn __len__(&self) -> usize {
        self.len
    }

    fn __bool__(&self) -> bool {
        true
    }
}
