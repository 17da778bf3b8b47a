//! Remote memory: borrow memory from other nodes and use it with plain loads and stores.
//!
//! Borrowed memory is one node's alone, so it needs no coherence: caches are flushed only when it
//! changes hands or is frozen. Each node starts a [`Controller`], which lends what the node
//! donates and makes its [`Region`]s. A region is an allocator.
//!
//! ```
//! use bounded_incoherence::emulate;
//! use bounded_incoherence::rmc::allocator_api2::vec::Vec;
//! use bounded_incoherence::rmc::{Controller, ControllerOptions, RegionOptions};
//!
//! // Node 0 takes no part: in an address, 0 stands for local memory.
//! let [_, donor, borrower] = emulate()?;
//! let donor = Controller::start(&donor, &ControllerOptions::new().donate(16 << 20))?;
//! let borrower = Controller::start(&borrower, &ControllerOptions::new())?;
//!
//! let region = borrower.region(&RegionOptions::new())?;
//! let mut squares = Vec::new_in(&region);
//! squares.extend((0..1000_u64).map(|n| n * n));
//! assert_eq!(region.extents()[0].donor, 1);
//!
//! // The read-only phase: any node may now read the slice through its own cache.
//! region.publish("squares", squares);
//! let frozen = region.freeze("tables")?;
//! let view = donor.view(2, "tables")?;
//! assert_eq!(view.get::<u64>("squares")?[12], 144);
//! # Ok::<(), bounded_incoherence::rmc::Error>(())
//! ```
//!
//! The nodes must be processes of one user under one kernel, since a donation is a memfd.

mod address;
mod board;
mod borrower;
mod controller;
mod donation;
mod donor;
mod error;
mod frozen;
mod global;
mod heap;
mod ledger;
mod link;
mod manifest;
mod memory;
mod options;
mod placement;
mod region;
mod view;
mod window;

pub use allocator_api2;

pub use address::{Address, AddressMap};
pub use board::{NodeStatus, status};
#[cfg(feature = "cli")]
#[doc(hidden)]
pub use borrower::Loan;
pub use controller::Controller;
pub use error::{Error, Refused, Result};
pub use frozen::Frozen;
pub use global::GlobalRegion;
pub use options::{ControllerOptions, RegionOptions};
pub use placement::{Placement, Topology};
pub use region::{Extent, Region};
pub use view::View;

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Memory is donated and lent in multiples of this many bytes. Sizes are rounded up to it.
pub const GRAIN: usize = 64 << 10;
const HUGE_PAGE: usize = 2 << 20;

/// No user's code runs under these mutexes, so poison has nothing to tell.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Rounds up to whole grains, or down where that would overflow.
fn whole_grains(bytes: usize) -> usize {
    bytes.saturating_add(GRAIN - 1) / GRAIN * GRAIN
}
