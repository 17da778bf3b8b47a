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
//! By default a donation is a memfd, for processes of one user on one host. A [`Source`] lends to
//! other hosts.

mod address;
mod board;
mod borrower;
mod borrowing;
mod controller;
mod donation;
mod donor;
mod error;
mod frozen;
mod global;
mod heap;
mod holdings;
mod keeper;
mod ledger;
mod link;
mod loan;
mod locks;
mod manifest;
mod memfd;
mod memory;
mod options;
mod peers;
mod placement;
mod region;
pub(crate) mod remains;
mod server;
mod start;
mod status;
mod stock;
mod view;
mod window;
mod words;

pub use allocator_api2;

pub use address::{Address, AddressMap};
pub use controller::Controller;
pub use error::{Error, Refused, Result};
pub use frozen::Frozen;
pub use global::GlobalRegion;
pub use options::{ControllerOptions, RegionOptions, Source};
pub use placement::{Placement, Topology};
pub use region::{Extent, Region};
pub use status::{NodeStatus, status};
pub use view::View;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub use {borrower::Supply, borrower::Wanted, loan::Loan};

use std::hash::{BuildHasher, RandomState};
use std::sync::{Mutex, MutexGuard, PoisonError};

/// Memory is donated and lent in multiples of this many bytes. Sizes are rounded up to it. A DAX
/// device that is aligned to 2 MiB, and a [`Source`] of more than 4 GiB other than a memfd, are lent
/// in multiples of 2 MiB.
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

fn random() -> u64 {
    RandomState::new().hash_one((std::process::id(), std::time::SystemTime::now()))
}
