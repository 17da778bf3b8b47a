//! The library's errors as exceptions.

use bounded_incoherence as bi;
use pyo3::exceptions::PyOSError;
use pyo3::{PyErr, PyResult, import_exception};

import_exception!(bounded_incoherence.errors, ClosedError);
import_exception!(bounded_incoherence.errors, Error);
import_exception!(bounded_incoherence.errors, EvictedError);
import_exception!(bounded_incoherence.errors, ExistsError);
import_exception!(bounded_incoherence.errors, ForkedError);
import_exception!(bounded_incoherence.errors, FullError);
import_exception!(bounded_incoherence.errors, NotFoundError);
import_exception!(bounded_incoherence.errors, PeerGoneError);
import_exception!(bounded_incoherence.errors, PoolError);
import_exception!(bounded_incoherence.errors, TimedOutError);
import_exception!(bounded_incoherence.errors, UsageError);

pub(crate) fn exception(error: bi::Error) -> PyErr {
    use bi::Error::*;
    let text = error.to_string();
    match error {
        Io { source, .. } => match source.raw_os_error() {
            Some(number) => PyOSError::new_err((number, text)),
            None => PyOSError::new_err(text),
        },
        NotAPool { .. }
        | Incomplete { .. }
        | Truncated { .. }
        | NewerVersion { .. }
        | OlderVersion { .. }
        | Removed
        | Damaged { .. } => PoolError::new_err(text),
        AlreadyExists { .. }
        | RootExists { .. }
        | NodeTaken { .. }
        | HostNameTaken { .. }
        | AlreadyOpen { .. } => ExistsError::new_err(text),
        FileSystemFull { .. }
        | NoFreeId { .. }
        | TooManyRoots { .. }
        | HeapFull { .. }
        | StoreFull { .. } => FullError::new_err(text),
        InvalidArgument { .. }
        | WrongRootType { .. }
        | WrongPool
        | NotOwner { .. }
        | InsideSection => UsageError::new_err(text),
        Reentered => UsageError::new_err("this thread holds the lock already"),
        NoSuchRoot { .. } => NotFoundError::new_err(text),
        Lagging { .. } | TimedOut { .. } => TimedOutError::new_err(text),
        PeerGone { .. } | Abandoned { .. } => PeerGoneError::new_err(text),
        Evicted { .. } => EvictedError::new_err(text),
        Forked => ForkedError::new_err(text),
        _ => Error::new_err(text),
    }
}

pub(crate) trait OrRaise<T> {
    fn or_raise(self) -> PyResult<T>;
}

impl<T> OrRaise<T> for bi::Result<T> {
    #[inline]
    fn or_raise(self) -> PyResult<T> {
        self.map_err(exception)
    }
}
