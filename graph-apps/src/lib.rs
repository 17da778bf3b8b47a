//! Graph algorithms over a pool.

pub mod input;
