//! Heaps that are big, full and old.

#[path = "../common/mod.rs"]
mod common;
mod cost;
mod deaths;
mod flushes;
mod full;
mod large;
mod space;
mod sweeps;

use bounded_incoherence::HashMap;
use common::*;

type Bytes = HashMap<u64, [u8]>;
