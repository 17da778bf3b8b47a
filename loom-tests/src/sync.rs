//! The shipped channel and lock, whole.

#![allow(dead_code)]

#[path = "../../src/sync/channel.rs"]
pub(crate) mod channel;
#[path = "../../src/sync/lock/mod.rs"]
pub(crate) mod lock;
#[path = "../../src/sync/peer.rs"]
mod peer;
#[path = "../../src/sync/waiting.rs"]
mod waiting;
