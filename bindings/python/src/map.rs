//! The maps of strings and bytes. `maps.py` makes mappings of them.

use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::Arc;

use bounded_incoherence::{self as bi, AsData};
use pyo3::exceptions::PyKeyError;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyString};

use crate::errors::OrRaise;
use crate::handle::Handle;
use crate::interrupt::interruptible;
use crate::lock::Lock;
use crate::node::Node;
use crate::store::{Pair, pairs_of};

type Object<'py> = Bound<'py, PyAny>;
type Ends<'a, 'py> = [Option<&'a Object<'py>>; 2];

/// `str` or `bytes`. Both are immutable, so they can be borrowed without the GIL.
trait Kind: bi::Data + ToOwned<Owned: Send> + Ord {
    fn of<'a>(object: &'a Object<'_>) -> PyResult<&'a Self>;
    /// Runs no Python code, not even the collector.
    fn object<'py>(&self, py: Python<'py>) -> Object<'py>;
}

impl Kind for str {
    #[inline]
    fn of<'a>(object: &'a Object<'_>) -> PyResult<&'a str> {
        object.cast::<PyString>()?.to_str()
    }

    fn object<'py>(&self, py: Python<'py>) -> Object<'py> {
        PyString::new(py, self).into_any()
    }
}

impl Kind for [u8] {
    #[inline]
    fn of<'a>(object: &'a Object<'_>) -> PyResult<&'a [u8]> {
        Ok(object.cast::<PyBytes>()?.as_bytes())
    }

    fn object<'py>(&self, py: Python<'py>) -> Object<'py> {
        PyBytes::new(py, self).into_any()
    }
}

fn object<'py, T: Kind + ?Sized>(py: Python<'py>, owned: &T::Owned) -> Object<'py> {
    AsData::<T>::as_data(owned).object(py)
}

trait AnyMap: Send + Sync {
    fn get<'py>(&self, key: &Object<'py>) -> PyResult<Option<Object<'py>>>;
    fn contains(&self, key: &Object<'_>) -> PyResult<bool>;
    fn remove<'py>(&self, key: &Object<'py>) -> PyResult<Option<Object<'py>>>;
    fn extend(&self, py: Python<'_>, pairs: &[Pair<'_>]) -> PyResult<()>;
    fn keys<'py>(&self, py: Python<'py>, limit: usize) -> PyResult<Vec<Object<'py>>>;
    fn items<'py>(&self, py: Python<'py>, ends: Ends<'_, '_>) -> PyResult<Vec<Pair<'py>>>;
    fn len(&self) -> bi::Result<usize>;
    fn clear(&self) -> bi::Result<()>;
    fn get_or_insert<'py>(&self, key: &Object<'py>, new: &Object<'_>) -> PyResult<Object<'py>>;
    fn take_over(&self) -> bi::Result<()>;
}

struct Opened<M> {
    node: bi::Node,
    map: M,
}

/// `$entries` gives those between two ends, if the map has an order.
macro_rules! any_map {
    ($map:ident, $open:ident, |$this:ident, $ends:pat_param, $guard:ident| $entries:expr) => {
        fn $open<K: Kind + ?Sized, V: Kind + ?Sized>(
            node: &bi::Node,
            name: &str,
            lock: Option<&bi::Lock>,
            create: Option<bool>,
        ) -> bi::Result<Arc<dyn AnyMap>> {
            let map = match (create, lock) {
                (Some(false), _) => bi::$map::<K, V>::open(node, name),
                (Some(true), None) => bi::$map::create(node, name),
                (Some(true), Some(lock)) => bi::$map::create_locked(node, name, lock),
                (None, None) => bi::$map::open_or_create(node, name),
                (None, Some(lock)) => bi::$map::open_or_create_locked(node, name, lock),
            }?;
            let node = node.clone();
            Ok(Arc::new(Opened { node, map }))
        }

        impl<K: Kind + ?Sized, V: Kind + ?Sized> AnyMap for Opened<bi::$map<K, V>> {
            fn get<'py>(&self, key: &Object<'py>) -> PyResult<Option<Object<'py>>> {
                let (py, key, guard) = (key.py(), K::of(key)?, self.node.bi_enter());
                let value = self.map.read(key, &guard).or_raise()?;
                Ok(value.map(|value| value.object(py)))
            }

            fn contains(&self, key: &Object<'_>) -> PyResult<bool> {
                self.map.contains_key(K::of(key)?).or_raise()
            }

            fn remove<'py>(&self, key: &Object<'py>) -> PyResult<Option<Object<'py>>> {
                let (py, key) = (key.py(), K::of(key)?);
                let old = interruptible(py, || self.map.remove(key))?;
                Ok(old.map(|old| object::<V>(py, &old)))
            }

            fn extend(&self, py: Python<'_>, pairs: &[Pair<'_>]) -> PyResult<()> {
                let mut entries = Vec::new();
                for (key, value) in pairs {
                    entries.push((K::of(key)?, V::of(value)?));
                }
                let write = || match entries[..] {
                    [(key, value)] => self.map.put(key, value).map(drop),
                    _ => self.map.extend(entries.iter().copied()),
                };
                interruptible(py, write)
            }

            fn keys<'py>(&self, py: Python<'py>, limit: usize) -> PyResult<Vec<Object<'py>>> {
                let copy = || -> bi::Result<Vec<K::Owned>> {
                    let guard = self.node.bi_enter();
                    let entries = self.map.iter(&guard).take(limit);
                    entries.map(|entry| Ok(K::to_owned(entry?.0))).collect()
                };
                let keys = py.detach(copy).or_raise()?;
                Ok(keys.iter().map(|key| object::<K>(py, key)).collect())
            }

            fn items<'py>(&self, py: Python<'py>, ends: Ends<'_, '_>) -> PyResult<Vec<Pair<'py>>> {
                let [start, stop] = ends.map(|end| end.map(K::of).transpose());
                let $ends = (
                    start?.map_or(Unbounded, Included),
                    stop?.map_or(Unbounded, Excluded),
                );
                let copy = || -> bi::Result<Vec<(K::Owned, V::Owned)>> {
                    let ($this, $guard) = (&self.map, self.node.bi_enter());
                    let owned = |(key, value): (&K, &V)| (K::to_owned(key), V::to_owned(value));
                    $entries.map(|entry| entry.map(owned)).collect()
                };
                let items = py.detach(copy).or_raise()?.into_iter();
                let pair = |(key, value)| (object::<K>(py, &key), object::<V>(py, &value));
                Ok(items.map(pair).collect())
            }

            fn len(&self) -> bi::Result<usize> {
                self.map.len()
            }

            fn clear(&self) -> bi::Result<()> {
                self.map.clear()
            }

            fn get_or_insert<'py>(
                &self,
                key: &Object<'py>,
                new: &Object<'_>,
            ) -> PyResult<Object<'py>> {
                let (py, key, new) = (key.py(), K::of(key)?, V::of(new)?);
                let value = interruptible(py, || self.map.get_or_insert_with(key, || new))?;
                Ok(object::<V>(py, &value))
            }

            fn take_over(&self) -> bi::Result<()> {
                self.map.take_over()
            }
        }
    };
}

any_map!(HashMap, open_hashed, |map, _, guard| map.iter(&guard));
any_map!(OrderedMap, open_ordered, |map, ends, guard| map
    .range::<&K>(ends, &guard));

/// What `HashMap` and `OrderedMap` have in common.
#[pyclass(
    frozen,
    weakref,
    generic,
    subclass,
    mapping,
    module = "bounded_incoherence._native"
)]
pub(crate) struct Map(Handle<dyn AnyMap>);

fn missing(key: &Object<'_>) -> PyErr {
    PyKeyError::new_err((key.clone().unbind(),))
}

#[pymethods]
impl Map {
    /// `is_text` says it of the keys and of the values.
    #[new]
    fn new(
        py: Python<'_>,
        node: &Node,
        name: &str,
        is_ordered: bool,
        is_text: (bool, bool),
        lock: Option<&Lock>,
        create: Option<bool>,
    ) -> PyResult<Map> {
        let open = match (is_ordered, is_text) {
            (false, (true, true)) => open_hashed::<str, str>,
            (false, (true, false)) => open_hashed::<str, [u8]>,
            (false, (false, true)) => open_hashed::<[u8], str>,
            (false, (false, false)) => open_hashed::<[u8], [u8]>,
            (true, (true, true)) => open_ordered::<str, str>,
            (true, (true, false)) => open_ordered::<str, [u8]>,
            (true, (false, true)) => open_ordered::<[u8], str>,
            (true, (false, false)) => open_ordered::<[u8], [u8]>,
        };
        let lock = lock.map(|lock| lock.handle.get()).transpose()?;
        node.attach(py, "map", |node| open(node, name, lock.as_deref(), create))
            .map(Map)
    }

    /// The value of `key`, at most one engine pass old, or else `default`.
    #[pyo3(signature = (key, default = None, /))]
    fn get<'py>(
        &self,
        key: &Object<'py>,
        default: Option<Object<'py>>,
    ) -> PyResult<Option<Object<'py>>> {
        Ok(self.0.get()?.get(key)?.or(default))
    }

    /// Removes every entry.
    fn clear(&self, py: Python<'_>) -> PyResult<()> {
        let map = self.0.get()?;
        interruptible(py, || map.clear())
    }

    /// The value of `key`, which is first given `default` if it has none. Callers that race all get
    /// the same one.
    #[pyo3(signature = (key, default, /))]
    fn setdefault<'py>(&self, key: &Object<'py>, default: &Object<'py>) -> PyResult<Object<'py>> {
        self.0.get()?.get_or_insert(key, default)
    }

    /// Makes this node the writer, in place of one that has left or died.
    fn take_over(&self, py: Python<'_>) -> PyResult<()> {
        let map = self.0.get()?;
        interruptible(py, || map.take_over())
    }

    fn __getitem__<'py>(&self, key: &Object<'py>) -> PyResult<Object<'py>> {
        self.0.get()?.get(key)?.ok_or_else(|| missing(key))
    }

    fn __setitem__<'py>(&self, key: Object<'py>, value: Object<'py>) -> PyResult<()> {
        self.0.get()?.extend(key.py(), &[(key, value)])
    }

    fn __delitem__(&self, key: &Object<'_>) -> PyResult<()> {
        self._remove(key)?.map(drop).ok_or_else(|| missing(key))
    }

    fn __contains__(&self, key: &Object<'_>) -> PyResult<bool> {
        self.0.get()?.contains(key)
    }

    fn __len__(&self, py: Python<'_>) -> PyResult<usize> {
        let map = self.0.get()?;
        py.detach(|| map.len()).or_raise()
    }

    fn _remove<'py>(&self, key: &Object<'py>) -> PyResult<Option<Object<'py>>> {
        self.0.get()?.remove(key)
    }

    fn _extend(&self, pairs: &Object<'_>) -> PyResult<()> {
        self.0.get()?.extend(pairs.py(), &pairs_of(pairs)?)
    }

    #[pyo3(signature = (limit = None))]
    fn _keys<'py>(&self, py: Python<'py>, limit: Option<usize>) -> PyResult<Vec<Object<'py>>> {
        self.0.get()?.keys(py, limit.unwrap_or(usize::MAX))
    }

    #[pyo3(signature = (start = None, stop = None))]
    fn _items<'py>(
        &self,
        py: Python<'py>,
        start: Option<&Object<'py>>,
        stop: Option<&Object<'py>>,
    ) -> PyResult<Vec<Pair<'py>>> {
        self.0.get()?.items(py, [start, stop])
    }
}
