//! The two ends of a channel.

use std::sync::{Arc, Mutex};

use bounded_incoherence as bi;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyTuple};

use crate::buffer::Borrowed;
use crate::handle::Handle;
use crate::node::Node;
use crate::wait::wait_with;

/// The sending end of a bounded queue of messages from one node to another.
#[pyclass(frozen, weakref, module = "bounded_incoherence")]
pub(crate) struct Sender(Handle<Mutex<bi::Sender>>);

#[pymethods]
impl Sender {
    #[new]
    #[pyo3(signature = (node, name, peer, capacity = 65536))]
    fn new(
        py: Python<'_>,
        node: &Node,
        name: &str,
        peer: usize,
        capacity: usize,
    ) -> PyResult<Sender> {
        let open = |node: &bi::Node| {
            bi::Sender::attach(node, name, peer, capacity).map(|end| Arc::new(Mutex::new(end)))
        };
        node.attach(py, "sender", open).map(Sender)
    }

    /// Sends any contiguous buffer, and waits for room if it must.
    #[pyo3(signature = (message, timeout = None))]
    fn send(&self, message: &Bound<'_, PyAny>, timeout: Option<f64>) -> PyResult<()> {
        let (end, borrowed) = (self.0.get()?, Borrowed::of(message)?);
        let bytes = borrowed.bytes();
        wait_with(message.py(), timeout, &end, |end, slice| {
            end.send(bytes, slice)
        })
    }

    /// Closes this end. What it sent can still be received.
    fn close(&self, py: Python<'_>) {
        self.0.close(py);
    }

    fn __enter__(this: Py<Self>) -> Py<Self> {
        this
    }

    #[pyo3(signature = (*_exception))]
    fn __exit__(&self, _exception: &Bound<'_, PyTuple>) {
        self.close(_exception.py());
    }
}

/// The receiving end of a channel.
#[pyclass(frozen, weakref, module = "bounded_incoherence")]
pub(crate) struct Receiver(Handle<Mutex<bi::Receiver>>);

#[pymethods]
impl Receiver {
    #[new]
    #[pyo3(signature = (node, name, peer, capacity = 65536))]
    fn new(
        py: Python<'_>,
        node: &Node,
        name: &str,
        peer: usize,
        capacity: usize,
    ) -> PyResult<Receiver> {
        let open = |node: &bi::Node| {
            bi::Receiver::attach(node, name, peer, capacity).map(|end| Arc::new(Mutex::new(end)))
        };
        node.attach(py, "receiver", open).map(Receiver)
    }

    /// Waits for the next message.
    #[pyo3(signature = (timeout = None))]
    fn recv<'py>(&self, py: Python<'py>, timeout: Option<f64>) -> PyResult<Bound<'py, PyBytes>> {
        let end = self.0.get()?;
        let message = wait_with(py, timeout, &end, |end, slice| {
            end.recv(slice).map(<[u8]>::to_vec)
        })?;
        Ok(PyBytes::new(py, &message))
    }

    /// Closes this end.
    fn close(&self, py: Python<'_>) {
        self.0.close(py);
    }

    fn __enter__(this: Py<Self>) -> Py<Self> {
        this
    }

    #[pyo3(signature = (*_exception))]
    fn __exit__(&self, _exception: &Bound<'_, PyTuple>) {
        self.close(_exception.py());
    }
}
