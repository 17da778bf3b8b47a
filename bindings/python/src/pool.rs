//! The shared memory.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bounded_incoherence as bi;
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::errors::OrRaise;
use crate::handle::Handle;
use crate::interrupt::interruptible;
use crate::node::Node;
use crate::wait::{FOREVER, duration};

/// The shared memory. It pickles as its path.
#[pyclass(frozen, weakref, module = "bounded_incoherence")]
pub(crate) struct Pool(Handle<bi::Pool>);

impl Pool {
    pub(crate) fn of(pool: bi::Pool) -> Pool {
        Pool(Handle::new("pool", Arc::new(pool)))
    }

    /// The path is made absolute, so that it still names the pool after `chdir`.
    fn opened(
        py: Python<'_>,
        path: PathBuf,
        open: impl FnOnce(PathBuf) -> bi::Result<bi::Pool> + Send,
    ) -> PyResult<Pool> {
        let path = std::path::absolute(&path).unwrap_or(path);
        py.detach(|| open(path)).or_raise().map(Pool::of)
    }
}

fn options(size: usize, nodes: Option<usize>) -> bi::PoolOptions {
    let options = bi::PoolOptions::new(size);
    match nodes {
        Some(nodes) => options.nodes(nodes),
        None => options,
    }
}

#[pymethods]
impl Pool {
    /// Creates a pool of `size` bytes. It never overwrites one.
    #[staticmethod]
    #[pyo3(signature = (path, size, *, nodes = None))]
    fn create(py: Python<'_>, path: PathBuf, size: usize, nodes: Option<usize>) -> PyResult<Pool> {
        Pool::opened(py, path, |path| {
            bi::Pool::create(path, &options(size, nodes))
        })
    }

    /// Opens the pool at `path`.
    #[staticmethod]
    fn open(py: Python<'_>, path: PathBuf) -> PyResult<Pool> {
        Pool::opened(py, path, bi::Pool::open)
    }

    /// Opens the pool at `path`, or creates it. One that exists keeps its own size.
    #[staticmethod]
    #[pyo3(signature = (path, size, *, nodes = None))]
    fn open_or_create(
        py: Python<'_>,
        path: PathBuf,
        size: usize,
        nodes: Option<usize>,
    ) -> PyResult<Pool> {
        Pool::opened(py, path, |path| {
            bi::Pool::open_or_create(path, &options(size, nodes))
        })
    }

    /// Creates a pool in ordinary memory, which goes away with its last user.
    #[staticmethod]
    #[pyo3(signature = (size, *, nodes = None))]
    fn anonymous(py: Python<'_>, size: usize, nodes: Option<usize>) -> PyResult<Pool> {
        let pool = py.detach(|| bi::Pool::anonymous(&options(size, nodes)));
        pool.or_raise().map(Pool::of)
    }

    /// Joins as node `id`, or under the lowest free one. With no `period`, there is no engine thread.
    #[pyo3(signature = (id = None, *, emulated = false, period = Some(0.001), timeout = Some(5.0), host_name = None))]
    fn join(
        &self,
        py: Python<'_>,
        id: Option<usize>,
        emulated: bool,
        period: Option<f64>,
        timeout: Option<f64>,
        host_name: Option<String>,
    ) -> PyResult<Node> {
        let mut options = bi::NodeOptions::new().timeout(timeout.map_or(Ok(FOREVER), duration)?);
        options = match period {
            Some(period) => options.period(duration(period)?),
            None => options.on_demand(),
        };
        if emulated {
            options = options.backend(bi::Backend::Emulated);
        }
        if let Some(name) = host_name {
            options = options.host_name(name);
        }
        let pool = self.0.get()?;
        let node = interruptible(py, || match id {
            Some(id) => pool.join(id, &options),
            None => pool.join_any(&options),
        });
        node.map(Node::of)
    }

    /// A path that `Pool.open` accepts.
    #[getter]
    fn path(&self) -> PyResult<PathBuf> {
        Ok(Path::to_owned(self.0.get()?.path()))
    }

    /// The size in bytes.
    #[getter]
    fn size(&self) -> PyResult<usize> {
        Ok(self.0.get()?.size())
    }

    /// The number of node ids.
    #[getter]
    fn nodes(&self) -> PyResult<usize> {
        Ok(self.0.get()?.nodes())
    }

    /// The name of each structure, with its type as Rust spells it.
    fn names(&self, py: Python<'_>) -> PyResult<BTreeMap<String, String>> {
        let pool = self.0.get()?;
        let names = py.detach(|| pool.names()).or_raise()?.into_iter();
        Ok(names.map(|info| (info.name, info.type_text)).collect())
    }

    /// Deletes the pool's file, or erases the header on a device. It refuses while there are members.
    fn remove(&self, py: Python<'_>) -> PyResult<()> {
        let pool = self.0.get()?;
        interruptible(py, || pool.remove())
    }

    /// Closes this handle. Nodes that joined through it go on.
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

    fn __repr__(&self) -> String {
        let describe =
            |pool: Arc<bi::Pool>| format!("<Pool {:?} of {} bytes>", pool.path(), pool.size());
        self.0.get().map_or("<Pool, closed>".into(), describe)
    }

    fn __reduce__<'py>(&self, py: Python<'py>) -> PyResult<(Bound<'py, PyAny>, (PathBuf,))> {
        let open = py.import("bounded_incoherence")?.getattr("_open_pool")?;
        Ok((open, (self.path()?,)))
    }
}
