//! Reading the buffers of Python's objects.

use std::ffi::{CStr, c_char, c_int};

use pyo3::exceptions::{PyBufferError, PyMemoryError, PyTypeError};
use pyo3::ffi;
use pyo3::prelude::*;

/// The bytes of a Python object, which can be neither freed nor resized while this lives.
pub(crate) struct Borrowed<'py> {
    /// Boxed, since an exporter may point its fields at each other.
    pub(crate) buffer: Box<ffi::Py_buffer>,
    /// The elements in C's order, if they lie in Fortran's.
    transposed: Option<Vec<u8>>,
    _attached: Python<'py>,
}

impl<'py> Borrowed<'py> {
    fn request(object: &Bound<'py, PyAny>, flags: c_int) -> PyResult<Borrowed<'py>> {
        let (py, mut buffer) = (object.py(), Box::new(ffi::Py_buffer::new()));
        // SAFETY: the thread is attached, and both pointers are valid.
        if unsafe { ffi::PyObject_GetBuffer(object.as_ptr(), &mut *buffer, flags) } < 0 {
            return Err(PyErr::fetch(py));
        }
        Ok(Borrowed {
            buffer,
            transposed: None,
            _attached: py,
        })
    }

    /// Refuses elements that are pointers into this process.
    pub(crate) fn plain(object: &Bound<'py, PyAny>) -> PyResult<Borrowed<'py>> {
        let (borrowed, has_objects) = match Borrowed::request(object, ffi::PyBUF_RECORDS_RO) {
            Ok(borrowed) => {
                let has_objects = borrowed.has_objects();
                (borrowed, has_objects)
            }
            // NumPy has no format for dates, nor for strings of varying length.
            Err(error) => {
                let dtype = object.getattr("dtype").map_err(|_| error)?;
                let has_objects = dtype.getattr("hasobject")?.is_truthy()?;
                (Borrowed::request(object, ffi::PyBUF_STRIDES)?, has_objects)
            }
        };
        match has_objects {
            true => Err(PyTypeError::new_err(
                "the buffer holds Python objects, not plain bytes",
            )),
            false => Ok(borrowed),
        }
    }

    fn has_objects(&self) -> bool {
        // SAFETY: the exporter has set it to null, or to a C string that lasts until the release.
        let format =
            (!self.buffer.format.is_null()).then(|| unsafe { CStr::from_ptr(self.buffer.format) });
        // The names of fields stand between colons.
        let parts = format
            .map_or(&[][..], CStr::to_bytes)
            .split(|byte| *byte == b':');
        parts.step_by(2).any(|codes| codes.contains(&b'O'))
    }

    pub(crate) fn is_in_order(&self, order: u8) -> bool {
        // SAFETY: the exporter has filled it in.
        unsafe { ffi::PyBuffer_IsContiguous(&*self.buffer, order as c_char) != 0 }
    }

    /// Its bytes are those of `bytes(object)`.
    pub(crate) fn of(object: &Bound<'py, PyAny>) -> PyResult<Borrowed<'py>> {
        let mut borrowed = Borrowed::plain(object)?;
        if borrowed.is_in_order(b'C') {
            return Ok(borrowed);
        } else if !borrowed.is_in_order(b'F') {
            return Err(not_contiguous());
        }
        let (source, mut copy) = (&*borrowed.buffer, Vec::<u8>::new());
        let len = source.len as usize;
        (copy.try_reserve_exact(len)).map_err(|error| PyMemoryError::new_err(error.to_string()))?;
        // SAFETY: `copy` has room for all of the bytes, which the call writes unless it fails.
        unsafe {
            let target = copy.as_mut_ptr().cast();
            if ffi::PyBuffer_ToContiguous(target, source, source.len, b'C' as c_char) < 0 {
                return Err(PyErr::fetch(object.py()));
            }
            copy.set_len(len);
        }
        borrowed.transposed = Some(copy);
        Ok(borrowed)
    }

    /// Only for copying: another thread may be writing these bytes.
    pub(crate) fn bytes(&self) -> &[u8] {
        match (&self.transposed, self.buffer.len as usize) {
            (Some(copy), _) => copy,
            (None, 0) => &[],
            // SAFETY: the exporter keeps so many contiguous bytes there until the release.
            (None, len) => unsafe { std::slice::from_raw_parts(self.buffer.buf.cast(), len) },
        }
    }
}

pub(crate) fn not_contiguous() -> PyErr {
    PyBufferError::new_err(
        "the buffer is not contiguous in C's order; numpy.ascontiguousarray makes one that is",
    )
}

impl Drop for Borrowed<'_> {
    fn drop(&mut self) {
        // SAFETY: it was filled in, and this type cannot be sent to a detached closure.
        unsafe { ffi::PyBuffer_Release(&mut *self.buffer) }
    }
}
