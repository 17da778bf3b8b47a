//! Nodes that die, stop or misbehave, and pools that are damaged.

mod actor;
#[path = "../common/mod.rs"]
mod common;
mod crashes;
mod damage;
mod guards;
mod peers;
mod processes;
mod stops;

use actor::Actor;
use common::*;
