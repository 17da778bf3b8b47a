//! RCU-like shared memory for nodes whose caches are not coherent.

#[cfg(feature = "rmc")]
pub mod rmc;
