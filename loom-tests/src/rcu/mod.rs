//! The shipped read and write sides, over a heap and a table of roots that are stood in for.

#![allow(dead_code)]

#[path = "../../../src/rcu/batch.rs"]
mod batch;
#[path = "../../../src/rcu/block.rs"]
mod block;
#[path = "../../../src/rcu/changes.rs"]
mod changes;
#[path = "../../../src/rcu/guard.rs"]
mod guard;
#[path = "../../../src/rcu/link.rs"]
mod link;
#[path = "../../../src/rcu/quiescence.rs"]
mod quiescence;
#[path = "../../../src/rcu/writer.rs"]
mod writer;

pub(crate) mod heap;
mod roots;

pub(crate) use batch::Batch;
pub(crate) use guard::Guard;
pub(crate) use link::{Link, LinkWord, RawLink};
pub(crate) use roots::{KnownRoots, RootEntry, RootKind};
pub(crate) use writer::Writer;
