//! The native half of the Python package. `_native.pyi` describes it to its users.
//!
//! Two rules keep it free of deadlocks: no Python code runs under a mutex or in a read section, and
//! whatever may wait for another thread or node runs without the GIL.

mod buffer;
mod cell;
mod channel;
mod errors;
mod handle;
mod interrupt;
mod lock;
mod map;
mod node;
mod pool;
mod reservation;
mod store;
mod view;
mod wait;

use pyo3::prelude::*;

#[pymodule(gil_used = true)]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    handle::watch_forks()?;
    bounded_incoherence::__private::give_up_when(interrupt::is_interrupted);
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<view::View>()?;
    module.add_class::<cell::Cell>()?;
    module.add_class::<channel::Receiver>()?;
    module.add_class::<channel::Sender>()?;
    module.add_class::<lock::Lock>()?;
    module.add_class::<map::Map>()?;
    module.add_class::<node::Node>()?;
    module.add_class::<pool::Pool>()?;
    module.add_class::<reservation::Arriving>()?;
    module.add_class::<reservation::Reservation>()?;
    module.add_class::<store::Store>()
}
