//! A gather-apply-scatter graph engine whose nodes share vertex data through a pool, without
//! cache coherence. The binary `bi-graph` runs its four built-in [`apps`].
//!
//! To write an algorithm of your own, implement [`VertexProgram`]. Then [`main`] turns it into a
//! command like `bi-graph`, with a process for each node, and [`run`] runs it on threads.
//!
//! ```no_run
#![doc = include_str!("../examples/widest_path.rs")]
//! ```
//!
//! Some types implement `clap`'s traits for the command line. That is not a stable interface.

pub mod apps;
mod cli;
mod engine;
mod error;
mod exchange;
pub mod input;
mod launch;
mod memory;
mod partition;
mod program;

/// The runtime underneath, for the [`Plain`](bounded_incoherence::Plain) that a [`VertexProgram`]'s values need.
pub use bounded_incoherence;
pub use cli::{bi_graph, main};
pub use engine::{Backend, Config, Outcome, Stats, SyncMode, run};
pub use error::Error;
pub use partition::Partition;
pub use program::{Round, Schedule, Vertex, VertexProgram};
