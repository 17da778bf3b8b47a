//! A member of a pool.

use std::sync::{Arc, Mutex, Weak};

use bounded_incoherence as bi;
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::handle::{Close, Handle, locked};
use crate::interrupt::interruptible;
use crate::pool::Pool;
use crate::wait::wait;

/// One member of a pool, for any number of threads.
#[pyclass(frozen, weakref, module = "bounded_incoherence")]
pub(crate) struct Node {
    pub(crate) handle: Handle<bi::Node>,
    structures: Mutex<Vec<Weak<dyn Close>>>,
}

impl Node {
    pub(crate) fn of(node: bi::Node) -> Node {
        Node {
            handle: Handle::new("node", Arc::new(node)),
            structures: Mutex::default(),
        }
    }

    /// Opens a structure without the GIL. It closes with this node.
    pub(crate) fn attach<T: Send + Sync + ?Sized + 'static>(
        &self,
        py: Python<'_>,
        noun: &'static str,
        open: impl Fn(&bi::Node) -> bi::Result<Arc<T>> + Sync,
    ) -> PyResult<Handle<T>> {
        let node = self.handle.get()?;
        let handle = Handle::new(noun, interruptible(py, || open(&node))?);
        let mut structures = locked(&self.structures);
        if structures.len() == structures.capacity() {
            structures.retain(|structure| structure.strong_count() > 0);
        }
        structures.push(handle.closer()?);
        // Another thread may have closed the node meanwhile.
        self.handle.get().map(|_| handle)
    }

    fn call<T: Send>(&self, py: Python<'_>, call: fn(&bi::Node) -> bi::Result<T>) -> PyResult<T> {
        let node = self.handle.get()?;
        interruptible(py, || call(&node))
    }
}

#[pymethods]
impl Node {
    /// The id under which it joined.
    #[getter]
    fn id(&self) -> PyResult<usize> {
        Ok(self.handle.get()?.id())
    }

    /// A new handle to its pool.
    #[getter]
    fn pool(&self) -> PyResult<Pool> {
        Ok(Pool::of(self.handle.get()?.pool().clone()))
    }

    /// The ids of the members, after evicting any that are proven dead.
    fn members(&self, py: Python<'_>) -> PyResult<Vec<usize>> {
        self.call(py, bi::Node::members)
    }

    /// Raises if this node was evicted, or the pool is damaged or removed.
    fn health(&self, py: Python<'_>) -> PyResult<()> {
        self.call(py, bi::Node::health)
    }

    /// Runs an engine pass: afterwards this node sees every update that had finished.
    fn reader_engine(&self, py: Python<'_>) -> PyResult<()> {
        self.call(py, bi::Node::reader_engine)
    }

    /// Ends this emulated node as SIGKILL would, for a test.
    fn kill(&self, py: Python<'_>) -> PyResult<()> {
        self.call(py, bi::Node::kill)
    }

    /// Waits until every member sees all of this node's updates.
    #[pyo3(signature = (timeout = None))]
    fn wait_until_visible(&self, py: Python<'_>, timeout: Option<f64>) -> PyResult<()> {
        let node = self.handle.get()?;
        wait(py, timeout, |slice| node.wait_until_visible(slice))
    }

    /// Waits until some node has created `name`.
    #[pyo3(signature = (name, timeout = None))]
    fn wait_for_root(&self, py: Python<'_>, name: &str, timeout: Option<f64>) -> PyResult<()> {
        let node = self.handle.get()?;
        wait(py, timeout, |slice| node.wait_for_root(name, slice))
    }

    /// Removes the name of a structure of any type, and returns whether there was one. Handles that
    /// are open go on working, and the memory returns after the last.
    fn remove_name(&self, py: Python<'_>, name: &str) -> PyResult<bool> {
        let node = self.handle.get()?;
        interruptible(py, || node.remove_name(name))
    }

    /// Closes all that was opened through it. It leaves the pool once its last view is gone too.
    fn close(&self, py: Python<'_>) {
        if self.handle.get().is_ok() {
            self.handle.close(py);
            let structures = std::mem::take(&mut *locked(&self.structures));
            let open = structures.iter().filter_map(Weak::upgrade);
            py.detach(|| open.for_each(|structure| structure.close()));
        }
    }

    fn __repr__(&self) -> String {
        let describe =
            |node: Arc<bi::Node>| format!("<Node {} of {:?}>", node.id(), node.pool().path());
        self.handle.get().map_or("<Node, closed>".into(), describe)
    }

    fn __enter__(this: Py<Self>) -> Py<Self> {
        this
    }

    #[pyo3(signature = (*_exception))]
    fn __exit__(&self, _exception: &Bound<'_, PyTuple>) {
        self.close(_exception.py());
    }
}
