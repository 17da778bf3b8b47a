//! The maps, the lock and delegation, on emulated nodes unless a test says otherwise.

#[path = "../common/mod.rs"]
mod common;
mod delegation;
mod flushes;
mod lock;
mod memory;
mod methods;
mod misuse;
mod model;
mod outbox;
mod processes;
mod staged;
mod stand_ins;
mod support;
mod threads;
