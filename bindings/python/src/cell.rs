//! One shared number.

use std::sync::Arc;

use bounded_incoherence as bi;
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;

use crate::errors::{OrRaise, UsageError};
use crate::handle::Handle;
use crate::interrupt::interruptible;
use crate::lock::Lock;
use crate::node::Node;

trait AnyCell: Send + Sync {
    fn load(&self, py: Python<'_>) -> PyResult<Py<PyAny>>;
    fn store(&self, value: &Bound<'_, PyAny>) -> PyResult<()>;
    fn take_over(&self) -> bi::Result<()>;
}

impl<T> AnyCell for bi::Cell<T>
where
    T: bi::Plain
        + Copy
        + Send
        + Sync
        + for<'py> IntoPyObject<'py>
        + for<'py> FromPyObjectOwned<'py>,
{
    fn load(&self, py: Python<'_>) -> PyResult<Py<PyAny>> {
        self.get().or_raise()?.into_py_any(py)
    }

    fn store(&self, value: &Bound<'_, PyAny>) -> PyResult<()> {
        let number = value.extract::<T>().map_err(Into::<PyErr>::into)?;
        interruptible(value.py(), || self.set(number))
    }

    fn take_over(&self) -> bi::Result<()> {
        bi::Cell::take_over(self)
    }
}

/// One number that its creator, or the holder of its lock, replaces, and every node reads.
#[pyclass(frozen, weakref, generic, module = "bounded_incoherence")]
pub(crate) struct Cell(Handle<dyn AnyCell>);

#[pymethods]
impl Cell {
    #[new]
    #[pyo3(signature = (node, name, initial, *, dtype = None, lock = None, create = None))]
    fn new(
        node: &Node,
        name: &str,
        initial: &Bound<'_, PyAny>,
        dtype: Option<&str>,
        lock: Option<&Lock>,
        create: Option<bool>,
    ) -> PyResult<Cell> {
        let lock = lock.map(|lock| lock.handle.get()).transpose()?;
        let usual = match initial.hasattr("__index__")? {
            true => "i64",
            false => "f64",
        };
        macro_rules! attach_as_one_of {
            ($($number:ident)*) => {
                match dtype.unwrap_or(usual) {
                    $(stringify!($number) => {
                        let value: $number = initial.extract()?;
                        node.attach(initial.py(), "cell", |node| {
                            let cell = match (create, &lock) {
                                (Some(false), _) => bi::Cell::open(node, name),
                                (Some(true), None) => bi::Cell::create(node, name, value),
                                (None, None) => bi::Cell::open_or_create(node, name, value),
                                (Some(true), Some(lock)) => bi::Cell::create_locked(node, name, value, lock),
                                (None, Some(lock)) => bi::Cell::open_or_create_locked(node, name, value, lock),
                            }?;
                            Ok(Arc::new(cell) as Arc<dyn AnyCell>)
                        })
                    })*
                    other => Err(UsageError::new_err(format!(
                        "a cell's dtype is one of {}, not {other:?}",
                        [$(stringify!($number)),*].join(", ")
                    ))),
                }
            };
        }
        attach_as_one_of!(i32 u32 i64 u64 f32 f64).map(Cell)
    }

    /// The value, at most one engine pass old.
    fn get(&self, py: Python<'_>) -> PyResult<Py<PyAny>> {
        self.0.get()?.load(py)
    }

    /// Replaces the value. If the cell has a lock, this takes it, unless this thread holds it.
    fn set(&self, value: &Bound<'_, PyAny>) -> PyResult<()> {
        self.0.get()?.store(value)
    }

    /// Makes this node the writer, in place of one that has left or died.
    fn take_over(&self, py: Python<'_>) -> PyResult<()> {
        let cell = self.0.get()?;
        interruptible(py, || cell.take_over())
    }
}
