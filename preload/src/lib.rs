//! The malloc interposer of `bi rmc run`: it keeps a program's heap in borrowed memory.
//!
//! It is no node of the pool. Like a process in the paper, it asks its node (the broker, in `bi`)
//! to reserve memory, and maps what it is given. It starts no thread, keeps no descriptor open and
//! never allocates for itself.
//!
//! | module | job |
//! |---|---|
//! | `malloc` | the C functions |
//! | `thread` | each thread's cache of small blocks |
//! | `heap` | dlmalloc arenas, and large blocks |
//! | `space` | address windows, and the borrowed extents behind them |
//! | `limit` | staying within `ulimit -v` |
//! | `broker` | requests to the broker |
//! | `fork`, `pause`, `stack` | a heap of its own for each child |
//! | `protection` | keeping what `mprotect` has set across a fork |
//! | `exec` | the same treatment for the programs that it starts |
//!
//! Locks are taken in this order: arenas by index, then the space, then the protections.

#![cfg(all(target_os = "linux", target_arch = "x86_64", target_env = "gnu"))]

mod broker;
mod exec;
mod fork;
mod heap;
mod limit;
mod malloc;
mod pause;
mod protection;
mod space;
mod stack;
mod sys;
mod thread;
#[path = "../../src/bin/bi/rmc/wire.rs"]
mod wire;

use std::ffi::c_void;

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = start;

extern "C" fn start() {
    // Read the environment before the program can change it.
    broker::settings();
    exec::resolve();
    fork::register();
    warn_of_another_malloc();
}

/// An executable's own `malloc` comes before ours in the search order.
fn warn_of_another_malloc() {
    // SAFETY: these are the process's malloc and free, with their C signatures.
    unsafe {
        let find = |name: &std::ffi::CStr| libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr());
        let malloc: extern "C" fn(usize) -> *mut c_void = std::mem::transmute(find(c"malloc"));
        let free: extern "C" fn(*mut c_void) = std::mem::transmute(find(c"free"));
        let block = malloc(1);
        if !block.is_null() && space::window_of(block.cast()).is_none() {
            sys::warn("this program has a malloc of its own, so its heap is in local memory");
        }
        free(block);
    }
}
