//! The paper's API: links, read sections, batches of updates, the heap under them, and roots.

mod batch;
pub(crate) mod block;
mod changes;
mod guard;
mod heap;
pub(crate) mod link;
mod quiescence;
pub(crate) mod raw;
mod root;
mod roots;
pub(crate) mod slabs;
mod usage;
mod writer;

pub use batch::{Batch, Tracking};
pub use guard::Guard;
pub use link::{Link, LinkWord, Object, Shared};
pub use quiescence::LogicalTime;
pub use root::Root;
pub(crate) use roots::{KnownRoots, RootEntry, RootKind};
pub use usage::HeapUsage;
pub(crate) use writer::Writer;
