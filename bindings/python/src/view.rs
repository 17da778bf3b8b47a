//! Bytes in the pool, as a Python buffer.

use std::ffi::c_int;
use std::sync::Arc;

use bounded_incoherence as bi;
use pyo3::exceptions::PyTypeError;
use pyo3::ffi;
use pyo3::prelude::*;
use pyo3::types::PyMemoryView;

use crate::buffer::{Borrowed, not_contiguous};
use crate::errors::UsageError;
use crate::handle::{Unforked, without_the_gil};

/// Bytes in the pool. They stay for as long as this object lives.
//
// There is no way to release one early. `torch.frombuffer` and `numpy.ndarray` keep the object but end
// their export at once, so a count of exports would not show that they still use the bytes.
#[pyclass(frozen, weakref, module = "bounded_incoherence")]
pub(crate) struct View {
    owner: Unforked<Arc<dyn Send + Sync>>,
    address: usize,
    len: usize,
    /// False only for the buffer of a reservation.
    #[pyo3(get)]
    readonly: bool,
}

impl View {
    pub(crate) fn of(value: bi::Pinned) -> View {
        let span = Span::of(&value);
        // SAFETY: the bytes of a pinned value stay, and do not move with it.
        unsafe { View::new(Arc::new(value), span, true) }
    }

    /// # Safety
    ///
    /// While `owner` lives, `span` may be read, and also written unless it is `readonly`.
    pub(crate) unsafe fn new(owner: Arc<dyn Send + Sync>, span: Span, readonly: bool) -> View {
        View {
            owner: Unforked::new(owner),
            address: span.address,
            len: span.len,
            readonly,
        }
    }
}

impl Drop for View {
    fn drop(&mut self) {
        // The end of a pin waits for nothing, unless its node has been closed and now leaves.
        if let Some(owner) = self.owner.take().filter(|_| !self.readonly) {
            without_the_gil(|| drop(owner));
        }
    }
}

/// Where some bytes lie.
#[derive(Clone, Copy)]
pub(crate) struct Span {
    address: usize,
    len: usize,
}

impl Span {
    pub(crate) fn of(bytes: &[u8]) -> Span {
        Span {
            address: bytes.as_ptr() as usize,
            len: bytes.len(),
        }
    }

    pub(crate) fn of_mut(bytes: &mut [u8]) -> Span {
        Span {
            address: bytes.as_mut_ptr() as usize,
            len: bytes.len(),
        }
    }
}

#[pymethods]
impl View {
    unsafe fn __getbuffer__(
        this: Bound<'_, Self>,
        buffer: *mut ffi::Py_buffer,
        flags: c_int,
    ) -> PyResult<()> {
        let view = this.get();
        // SAFETY: Python gives a buffer to fill, which must name no object after a failure.
        unsafe { (*buffer).obj = std::ptr::null_mut() };
        view.owner.get()?;
        let (start, len, readonly) = (view.address as _, view.len as _, view.readonly.into());
        // SAFETY: the buffer gets a reference to this object, whose owner keeps the bytes.
        match unsafe { ffi::PyBuffer_FillInfo(buffer, this.as_ptr(), start, len, readonly, flags) }
        {
            0 => Ok(()),
            _ => Err(PyErr::fetch(this.py())),
        }
    }

    /// The address of the first byte, to give to a device.
    #[getter]
    fn address(&self) -> PyResult<usize> {
        self.owner.get().map(|_| self.address)
    }

    /// Copies all of the bytes to a contiguous buffer of the same length, without the GIL.
    fn copy_to(&self, destination: &Bound<'_, PyAny>) -> PyResult<()> {
        self.owner.get()?;
        let target = Borrowed::plain(destination)?;
        let (from, to, len) = (self.address, target.buffer.buf as usize, self.len);
        if !target.is_in_order(b'C') {
            return Err(not_contiguous());
        } else if target.buffer.readonly != 0 {
            return Err(PyTypeError::new_err("the destination is read-only"));
        } else if target.buffer.len as usize != len {
            let room = target.buffer.len;
            let text = format!("cannot copy {len} bytes to a buffer of {room}");
            return Err(UsageError::new_err(text));
        }
        // SAFETY: both have `len` bytes until this returns. They may overlap.
        let copy = || unsafe { std::ptr::copy(from as *const u8, to as *mut u8, len) };
        destination.py().detach(copy);
        Ok(())
    }

    /// A copy, as `bytes(view)` makes.
    fn tobytes<'py>(this: &Bound<'py, Self>) -> PyResult<Bound<'py, PyAny>> {
        PyMemoryView::from(this.as_any())?.call_method0("tobytes")
    }

    /// The number of bytes, as `len(view)` gives.
    #[getter]
    fn nbytes(&self) -> usize {
        self.len
    }

    fn __len__(&self) -> usize {
        self.len
    }

    fn __getitem__<'py>(
        this: &Bound<'py, Self>,
        index: &Bound<'py, PyAny>,
    ) -> PyResult<Bound<'py, PyAny>> {
        PyMemoryView::from(this.as_any())?.get_item(index)
    }

    fn __setitem__(
        this: &Bound<'_, Self>,
        index: &Bound<'_, PyAny>,
        value: &Bound<'_, PyAny>,
    ) -> PyResult<()> {
        PyMemoryView::from(this.as_any())?.set_item(index, value)
    }

    fn __eq__(this: &Bound<'_, Self>, other: &Bound<'_, PyAny>) -> PyResult<Py<PyAny>> {
        let bytes = PyMemoryView::from(this.as_any())?;
        Ok(bytes.call_method1("__eq__", (other,))?.unbind())
    }

    fn __repr__(&self) -> String {
        let kind = if self.readonly {
            "read-only"
        } else {
            "writable"
        };
        format!("<View of {} bytes, {kind}>", self.len)
    }
}
