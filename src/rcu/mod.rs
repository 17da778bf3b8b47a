//! The paper's API: links, read sections, and batches of updates.

mod batch;
mod changes;
pub(crate) mod chores;
mod guard;
pub(crate) mod link;
mod objects;
mod owned;
mod quiescence;
pub(crate) mod raw;
pub(crate) mod recovery;
mod room;
mod settle;
mod state;
mod writer;

pub use batch::{Batch, Tracking};
pub(crate) use changes::Mark;
pub(crate) use guard::NO_PLACE;
pub use guard::{Guard, enter_from_c};
pub use link::{Link, LinkWord, Object, Shared};
pub use owned::OwnedGuard;
pub(crate) use owned::SpareSlots;
pub use quiescence::LogicalTime;
pub(crate) use state::Rcu;
