//! The malloc interposer of `bi rmc run`: it keeps a program's heap in borrowed memory.
//!
//! It is no node of the pool. Like a process in the paper, it asks its node (the broker, in `bi`)
//! to reserve memory, and maps what it is given. It starts no thread, keeps no descriptor open and
//! never allocates for itself. Once it has started, it grows with memory calls and a futex alone.
//!
//! | module | job |
//! |---|---|
//! | `malloc` | the C functions |
//! | `thread` | each thread's cache of small blocks |
//! | `arena`, `blocks` | the heaps, which are the library's `heap`; large blocks |
//! | `windows` | their addresses |
//! | `space`, `extents` | the memory behind addresses |
//! | `sources` | mapping a donor's memory with no descriptor |
//! | `settings`, `broker` | finding the broker, and asking it |
//! | `fork`, `copy`, `stacks` | a heap of its own for each child |
//! | `join` | waiting for a thread across a fork |
//! | `mappings` | the program's own memory calls |
//! | `syscall` | the same calls when made by number, and noticing a sandbox |
//! | `limit` | staying within `ulimit -v` |
//! | `rebind` | libraries that would find glibc's `free` first |
//! | `exec` | the same treatment for the programs that it starts |
//!
//! Locks are taken in this order: arenas by index, the large blocks, then the space.

#![cfg(all(target_os = "linux", target_arch = "x86_64", target_env = "gnu"))]
// With `std`, every program would load an unwinder too. Only a build that aborts can do without.
#![cfg_attr(panic = "abort", no_std)]

mod arena;
mod blocks;
mod broker;
mod copy;
mod exec;
mod extents;
mod fork;
#[path = "../../src/rmc/heap/mod.rs"]
mod heap;
mod join;
mod limit;
mod locks;
mod malloc;
mod mappings;
mod rebind;
mod settings;
mod sources;
mod space;
mod stacks;
mod sys;
mod syscall;
mod thread;
mod windows;
#[path = "../../src/bin/bi/rmc/wire.rs"]
mod wire;

// Before glibc 2.34, `openpty` is in libutil.
#[link(name = "util")]
#[link(name = "c")]
unsafe extern "C" {}

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = start;

#[unsafe(no_mangle)]
static BI_PRELOAD_MARK: [u8; wire::MARK.len()] = wire::MARK;

/// Does all that the program could later make impossible.
extern "C" fn start() {
    if space::lock().borrows_mappings() {
        mappings::borrow_from_now_on();
    }
    exec::resolve();
    join::resolve();
    syscall::resolve();
    fork::register();
    if !rebind::is_the_malloc() {
        sys::warn("this program has a malloc of its own, so its heap is in local memory");
    }
}

#[cfg(panic = "abort")]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    sys::abort("the interposer has failed; the program may have damaged its heap")
}
