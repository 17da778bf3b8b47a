//! RCU-like shared memory for nodes whose caches are not coherent.
//!
//! Nodes read shared structures from their own caches, with no flush and no fence. In exchange, a
//! read may be out of date by a bounded time, about a millisecond. It is never torn, and never of
//! freed memory.
//!
#![doc = include_str!("../docs/guide.md")]

#[cfg(not(all(
    target_os = "linux",
    target_endian = "little",
    target_pointer_width = "64",
    any(target_arch = "x86_64", target_arch = "aarch64")
)))]
compile_error!("bounded-incoherence runs only on Linux, on x86-64 and aarch64");

// Lets `#[derive(Plain)]` name this crate from inside it.
extern crate self as bounded_incoherence;

mod cache;
mod collections;
mod error;
mod heap;
mod migrate;
mod names;
mod node;
mod observe;
mod plain;
mod pool;
mod rcu;
#[cfg(feature = "rmc")]
pub mod rmc;
#[cfg(not(feature = "rmc"))]
#[allow(dead_code, reason = "an evictor only reads the books of remote memory")]
mod rmc {
    mod locks;
    pub(crate) mod remains;
    mod stock;
    mod words;
}
mod runtime;
mod store;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod survey;
mod sync;
mod testing;

use cache::words;
use testing::{crash, shim};

/// Derives [`Plain`](trait@Plain) for a `#[repr(C)]` struct.
pub use bounded_incoherence_derive::Plain;
pub use cache::Flush;
pub use collections::*;
pub use error::{Error, Result};
pub use heap::HeapUsage;
pub use migrate::MigrationOptions;
pub use names::{NameInfo, Root};
pub use node::{Backend, Counters, Hook, Invalidation, NodeOptions, Stale};
pub use observe::{Access, Checker, Race, RaceKind};
pub use plain::Plain;
#[cfg(feature = "rmc")]
#[doc(hidden)]
pub use pool::numa;
pub use pool::{Host, Pool, PoolOptions, Rack};
pub use rcu::{Batch, Guard, Link, LogicalTime, Object, OwnedGuard, Shared, Tracking};
pub use runtime::{Node, WatchEvent, Watcher, emulate, emulate_hosts};
pub use store::{Arriving, Pinned, Reservation, Store, StoreOptions, StoreStats};
#[cfg(feature = "cli")]
#[doc(hidden)]
pub use survey::measure;
pub use sync::*;
#[cfg(feature = "faults")]
#[doc(hidden)]
pub use testing::faults;

/// What the derive, the bindings and `bi-graph` need. Not a stable interface.
#[doc(hidden)]
pub mod __private {
    pub use crate::cache::cpu::prefetch;
    pub use crate::node::thread_slots::ThisThread;
    pub use crate::node::wait::give_up_when;
    pub use crate::plain::Shape;
    pub use crate::rcu::{LinkWord, enter_from_c};
}

/// Runs the code in the manual.
#[cfg(doctest)]
mod manual {
    #[doc = include_str!("../README.md")]
    struct Readme;
    #[doc = include_str!("../docs/testing.md")]
    struct Testing;
    #[doc = include_str!("../docs/remote-memory.md")]
    struct RemoteMemory;
}
