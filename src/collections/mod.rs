//! Shared structures that need no `unsafe` from their users.

mod cell;

pub use cell::Cell;
