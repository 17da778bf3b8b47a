//! The maps, the lock and delegation, on emulated nodes unless a test says otherwise.

mod delegation;
mod lock;
mod memory;
mod misuse;
mod model;
mod processes;
mod staged;
mod support;
mod threads;
