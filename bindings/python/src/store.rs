//! The store of large values.

use std::sync::Arc;

use bounded_incoherence as bi;
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict, PyMapping, PyString, PyTuple};

use crate::buffer::Borrowed;
use crate::errors::OrRaise;
use crate::handle::Handle;
use crate::interrupt::{interruptible, interruptible_once};
use crate::node::Node;
use crate::reservation::{Arriving, Reservation};
use crate::view::View;
use crate::wait::{SLICE, wait_for_some};

/// Large values that any node puts, reads in place and evicts. Keys are `str` or `bytes`.
#[pyclass(frozen, weakref, module = "bounded_incoherence")]
pub(crate) struct Store(Handle<bi::Store>);

/// Both types are immutable, so the bytes can be used without the GIL.
fn key_of<'a>(key: &'a Bound<'_, PyAny>) -> PyResult<&'a [u8]> {
    if let Ok(text) = key.cast::<PyString>() {
        Ok(text.to_str()?.as_bytes())
    } else if let Ok(bytes) = key.cast::<PyBytes>() {
        Ok(bytes.as_bytes())
    } else {
        let text = format!("a key is str or bytes, not {}", key.get_type().name()?);
        Err(PyTypeError::new_err(text))
    }
}

impl Store {
    fn with_key<T: Send>(
        &self,
        key: &Bound<'_, PyAny>,
        call: impl Fn(&bi::Store, &[u8]) -> bi::Result<T> + Sync,
    ) -> PyResult<T> {
        let (store, bytes) = (self.0.get()?, key_of(key)?);
        interruptible(key.py(), || call(&store, bytes))
    }

    fn with_keys<T: Send>(
        &self,
        keys: &Bound<'_, PyAny>,
        call: impl Fn(&bi::Store, &[&[u8]]) -> bi::Result<T> + Sync,
    ) -> PyResult<T> {
        if keys.is_instance_of::<PyString>() || keys.is_instance_of::<PyBytes>() {
            return Err(PyTypeError::new_err("expected several keys, not one"));
        }
        let objects = all_of(keys)?;
        let bytes = objects.iter().map(key_of).collect::<PyResult<Vec<_>>>()?;
        let store = self.0.get()?;
        interruptible_once(keys.py(), || call(&store, &bytes))
    }
}

/// Unlike `collect`, this does not allocate what an object's length hint claims.
pub(crate) fn all_of<'py>(iterable: &Bound<'py, PyAny>) -> PyResult<Vec<Bound<'py, PyAny>>> {
    let mut items = Vec::new();
    for item in iterable.try_iter()? {
        items.push(item?);
    }
    Ok(items)
}

pub(crate) type Pair<'py> = (Bound<'py, PyAny>, Bound<'py, PyAny>);

pub(crate) fn pairs_of<'py>(iterable: &Bound<'py, PyAny>) -> PyResult<Vec<Pair<'py>>> {
    let pair = |item: &Bound<'py, PyAny>| item.extract::<Pair<'py>>();
    match iterable.cast::<PyMapping>() {
        Ok(mapping) => all_of(mapping.items()?.as_any())?
            .iter()
            .map(pair)
            .collect(),
        Err(_) => all_of(iterable)?.iter().map(pair).collect(),
    }
}

#[pymethods]
impl Store {
    #[new]
    #[pyo3(signature = (node, name, *, capacity = None, eviction = None))]
    fn new(
        py: Python<'_>,
        node: &Node,
        name: &str,
        capacity: Option<usize>,
        eviction: Option<bool>,
    ) -> PyResult<Store> {
        let mut options = bi::StoreOptions::new();
        if let Some(bytes) = capacity {
            options = options.capacity(bytes);
        }
        if let Some(enabled) = eviction {
            options = options.eviction(enabled);
        }
        let open = |node: &bi::Node| bi::Store::attach(node, name, &options).map(Arc::new);
        node.attach(py, "store", open).map(Store)
    }

    /// Copies in any contiguous buffer. Returns false if the key has a value already, which stays.
    fn put(&self, key: &Bound<'_, PyAny>, value: &Bound<'_, PyAny>) -> PyResult<bool> {
        let value = Borrowed::of(value)?;
        let bytes = value.bytes();
        self.with_key(key, |store, key| store.put(key, bytes))
    }

    /// A read-only view of the value, with no copy, or `None`.
    fn get(&self, key: &Bound<'_, PyAny>) -> PyResult<Option<View>> {
        self.with_key(key, |store, key| Ok(store.get(key)?.map(View::of)))
    }

    /// Takes a value out, and returns whether it was there. Its views stay valid.
    fn remove(&self, key: &Bound<'_, PyAny>) -> PyResult<bool> {
        self.with_key(key, |store, key| store.remove(key))
    }

    fn __contains__(&self, key: &Bound<'_, PyAny>) -> PyResult<bool> {
        self.with_key(key, |store, key| store.contains(key))
    }

    /// As `put` for each item of a mapping, or pair of key and value. After an error, some may have been put.
    fn put_many(&self, entries: &Bound<'_, PyAny>) -> PyResult<Vec<bool>> {
        let pairs = pairs_of(entries)?;
        let mut borrowed = Vec::new();
        for (key, value) in &pairs {
            borrowed.push((key_of(key)?, Borrowed::of(value)?));
        }
        let bytes = borrowed.iter().map(|(key, value)| (*key, value.bytes()));
        let (store, bytes) = (self.0.get()?, bytes.collect::<Vec<_>>());
        interruptible_once(entries.py(), || store.put_many(bytes))
    }

    /// As `get` for each key.
    fn get_many(&self, keys: &Bound<'_, PyAny>) -> PyResult<Vec<Option<View>>> {
        let values = self.with_keys(keys, |store, keys| store.get_many(keys))?;
        Ok(values.into_iter().map(|it| it.map(View::of)).collect())
    }

    /// As `in` for each key.
    fn contains_many(&self, keys: &Bound<'_, PyAny>) -> PyResult<Vec<bool>> {
        self.with_keys(keys, |store, keys| store.contains_many(keys))
    }

    /// As `remove` for each key.
    fn remove_many(&self, keys: &Bound<'_, PyAny>) -> PyResult<Vec<bool>> {
        self.with_keys(keys, |store, keys| store.remove_many(keys))
    }

    /// Counts as a use of each key, so that its value is evicted later. It reads none.
    fn touch_many(&self, keys: &Bound<'_, PyAny>) -> PyResult<()> {
        self.with_keys(keys, |store, keys| store.touch_many(keys))
    }

    /// The keys, as bytes and in no order.
    fn keys<'py>(&self, py: Python<'py>) -> PyResult<Vec<Bound<'py, PyBytes>>> {
        let store = self.0.get()?;
        let keys = py.detach(|| store.keys()).or_raise()?;
        Ok(keys.iter().map(|key| PyBytes::new(py, key)).collect())
    }

    /// Takes room for a value to fill in place. `None` if the key has a value already.
    fn reserve(&self, key: &Bound<'_, PyAny>, size: usize) -> PyResult<Option<Reservation>> {
        let reservation = self.with_key(key, |store, key| store.reserve(key, size))?;
        Ok(reservation.map(Reservation::of))
    }

    /// Waits for a value that is complete or has been published in part. `None` if none comes.
    #[pyo3(signature = (key, timeout = None))]
    fn follow(&self, key: &Bound<'_, PyAny>, timeout: Option<f64>) -> PyResult<Option<Arriving>> {
        let (store, bytes) = (self.0.get()?, key_of(key)?);
        let found = wait_for_some(key.py(), timeout, SLICE, |slice| store.follow(bytes, slice))?;
        Ok(found.map(Arriving::of))
    }

    /// The addresses of all values and reservations, as a start and an end, to register with a device.
    fn address_range(&self) -> PyResult<(usize, usize)> {
        let range = self.0.get()?.address_range();
        Ok((range.start as usize, range.end as usize))
    }

    /// Maps all of the store's pages now, so that no later put or get takes a page fault.
    fn prefault(&self, py: Python<'_>) -> PyResult<()> {
        const STEP: usize = 64 << 20;
        let store = self.0.get()?;
        let range = store.address_range();
        // SAFETY: it only reads a setting.
        let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
        let (start, end) = (range.start as usize / page * page, range.end as usize);
        for from in (start..end).step_by(STEP) {
            let len = STEP.min(end - from);
            py.detach(|| {
                // SAFETY: `store` keeps the range mapped, and this advice changes no byte of it.
                match unsafe { libc::madvise(from as _, len, libc::MADV_POPULATE_WRITE) } {
                    0 => Ok(()),
                    _ => Err(std::io::Error::last_os_error()),
                }
            })?;
            py.check_signals()?;
        }
        Ok(())
    }

    /// The store's figures, over all nodes.
    fn stats<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let store = self.0.get()?;
        let (stats, figures) = (py.detach(|| store.stats()).or_raise()?, PyDict::new(py));
        macro_rules! copy {
            ($($field:ident)*) => { $(figures.set_item(stringify!($field), stats.$field)?;)* };
        }
        copy!(capacity_bytes values value_bytes used_bytes reserved_bytes pinned_bytes);
        copy!(hits misses puts evictions);
        Ok(figures)
    }

    /// Closes this handle. Its views and reservations stay valid.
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
