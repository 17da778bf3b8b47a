//! The lock between nodes.

use std::cell::RefCell;
use std::sync::Arc;

use bounded_incoherence as bi;
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::errors::UsageError;
use crate::handle::{Handle, Unforked};
use crate::node::Node;
use crate::wait::{FOREVER, SLICE, busy, wait_for_some};

/// A lock for the threads of all nodes. It is not reentrant.
#[pyclass(frozen, weakref, module = "bounded_incoherence")]
pub(crate) struct Lock {
    pub(crate) handle: Handle<bi::Lock>,
    /// Tells its guard from those of other locks, also once the handle is closed.
    identity: Unforked<Arc<()>>,
}

/// The guard borrows the lock, so it comes first and is dropped first.
struct Held {
    guard: bi::LockGuard<'static>,
    _lock: Arc<bi::Lock>,
    identity: Arc<()>,
}

thread_local! {
    /// A guard must stay on its thread, and a Python object does not.
    static HELD: RefCell<Vec<Unforked<Held>>> = const { RefCell::new(Vec::new()) };
}

fn guard_in<'h>(held: &'h Unforked<Held>, lock: &Arc<()>) -> Option<&'h bi::LockGuard<'static>> {
    let held = held.get().ok()?;
    Arc::ptr_eq(&held.identity, lock).then_some(&held.guard)
}

fn not_held() -> PyErr {
    UsageError::new_err("this thread does not hold the lock")
}

fn is_main_thread(py: Python<'_>) -> PyResult<bool> {
    let threading = py.import("threading")?;
    let main = threading.call_method0("main_thread")?.getattr("ident")?;
    main.eq(threading.call_method0("get_ident")?)
}

#[pymethods]
impl Lock {
    #[new]
    #[pyo3(signature = (node, name, *, create = None))]
    fn new(py: Python<'_>, node: &Node, name: &str, create: Option<bool>) -> PyResult<Lock> {
        let handle = node.attach(py, "lock", |node| {
            let lock = match create {
                Some(true) => bi::Lock::create(node, name, ()),
                Some(false) => bi::Lock::open(node, name),
                None => bi::Lock::open_or_create(node, name, ()),
            };
            lock.map(Arc::new)
        })?;
        let identity = Unforked::new(Arc::new(()));
        Ok(Lock { handle, identity })
    }

    /// Waits for the lock, and returns true. After `timeout` it raises, where `threading`'s gives false.
    #[pyo3(signature = (*, timeout = None))]
    fn acquire(&self, py: Python<'_>, timeout: Option<f64>) -> PyResult<bool> {
        let (lock, identity) = (self.handle.get()?, self.identity.get()?);
        // Each attempt queues anew, and only the main thread has signals to answer.
        let slice = if is_main_thread(py)? { SLICE } else { FOREVER };
        let attempt = |slice| {
            // SAFETY: `Held` keeps the lock where it is until after the guard has been dropped.
            let guard = unsafe { &*Arc::as_ptr(&lock) }.lock(slice)?;
            let held = Unforked::new(Held {
                guard,
                _lock: lock.clone(),
                identity: identity.clone(),
            });
            HELD.with_borrow_mut(|all| all.push(held));
            Ok(Some(true))
        };
        wait_for_some(py, timeout, slice, attempt)?.ok_or_else(busy)
    }

    /// Releases the lock, which this thread has acquired through this object.
    fn release(&self, py: Python<'_>) -> PyResult<()> {
        let identity = self.identity.get()?;
        let is_it = |held: &Unforked<Held>| guard_in(held, identity).is_some();
        let was_held = py.detach(|| {
            HELD.with_borrow_mut(|all| all.iter().position(is_it).map(|at| all.remove(at)))
                .is_some()
        });
        match was_held {
            true => Ok(()),
            false => Err(not_held()),
        }
    }

    /// For the thread that holds the lock: the id of the previous holder if that died with it.
    #[getter]
    fn abandoned_by(&self) -> PyResult<Option<usize>> {
        let identity = self.identity.get()?;
        let of = |held: &Unforked<Held>| guard_in(held, identity).map(|it| it.abandoned_by());
        (HELD.with_borrow(|all| all.iter().find_map(of))).ok_or_else(not_held)
    }

    fn __enter__(this: Bound<'_, Self>) -> PyResult<Bound<'_, Self>> {
        this.get().acquire(this.py(), None).map(|_| this)
    }

    #[pyo3(signature = (*_exception))]
    fn __exit__(&self, _exception: &Bound<'_, PyTuple>) -> PyResult<()> {
        self.release(_exception.py())
    }
}
